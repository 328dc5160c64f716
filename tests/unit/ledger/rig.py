"""A ledger with a cloud to watch. Times are seconds since `START`."""

import random
from datetime import timedelta

import sqlalchemy as sa
from msgspec.structs import asdict

from freqctl.clock import to_ms
from freqctl.db.ledger.usage import Amounts
from freqctl.db.schema import ledger as tables
from freqctl.ledger import Ledger
from freqctl.ledger.query import bills, savings
from freqctl.model import VM, Costs, Host, Site, Snapshot
from freqctl.protocol import Beta, Interval, VMUsage
from tests.support import START

HOUR = 3600
YEAR = 365 * 24 * HOUR
NANO = 10**9


def ms(seconds):
    return to_ms(START) + round(seconds * 1000)


def moment(seconds):
    return START + timedelta(seconds=seconds)


def vm(id_="web", host="a", **more):
    """The model's worked example: 1 core and 16 GB, at 0.4558 an hour."""
    return VM(**{"id": id_, "cores": 1, "ram_gb": 16, "host": host, "project": "shop", **more})


def host(name, **more):
    return Host(**{"name": name, "site": "east", "cores": 4, "ram_gb": 32, **more})


def site(**more):
    return Site(**{"name": "east", "price_per_kwh": 0.1, "fixed_pue": 1.5, **more})


def usage(id_, beta=0.25, **more):
    return VMUsage(id_, None if beta is None else Beta(beta, beta), **more)


def interval(start, end, *vms, mhz=None, **more):
    vms = tuple(usage(one) if isinstance(one, str) else one for one in vms)
    cap_khz = mhz and mhz * 1000
    return Interval(
        ms(start), ms(end), **{"max_khz": 2_600_000, "cap_khz": cap_khz, **more}, vms=vms
    )


def amounts(owed):
    """The whole numbers behind a bill's decimals. A bill does not show β."""
    whole = {name: int((text or "0").replace(".", "")) for name, text in asdict(owed).items()}
    assert whole["charge"] == whole["list_price"] - whole["discount"]
    return Amounts(
        ms=whole["seconds"],
        **{f"{n}_ms": whole[f"{n}_seconds"] for n in ("unreported", "capped", "no_carbon")},
        list_nano=whole["list_price"],
        **{f"{n}_nano": whole[n] for n in whole if n.endswith(("discount", "_kwh", "_kg"))},
    )


class Rig:
    def __init__(self, database, conf):
        self.database, self.conf = database, conf
        self.seconds = 0
        self.hosts, self.sites, self.vms = [host("a"), host("b")], [site()], [vm()]
        self.costs, self.planned = Costs(), {}
        self.restart()

    def now(self):
        return moment(self.seconds)

    def restart(self, conf=None):
        self.ledger = Ledger(conf or self.conf, self, random.Random(1))

    def snapshot(self):
        cloud = {"sites": tuple(self.sites), "hosts": tuple(self.hosts), "vms": tuple(self.vms)}
        return Snapshot(time=self.now(), costs=self.costs, **cloud)

    def observe(self, *times, **changes):
        vars(self).update(changes)
        for self.seconds in times:
            with self.database.write() as connection:
                self.ledger.observe(connection, self.snapshot(), self.planned)

    def report(self, host, *intervals):
        with self.database.write() as connection:
            self.ledger.record(connection, {host: intervals})

    def settle(self):
        for _ in range(1000):
            if not self.ledger.settle(self.database.write, self.database.read):
                return
        raise AssertionError("settling never ends")

    def read(self, query, *args, start=None, end=None, **more):
        self.settle()
        ends = {"start_ms": start, "end_ms": end}
        more |= {name: ms(seconds) for name, seconds in ends.items() if seconds is not None}
        with self.database.read() as connection:
            found = query(connection, *args, **more)
            return list(found) if hasattr(found, "__next__") else found

    def bill(self, **choice):
        return self.read(bills.bill, **choice)

    def owed(self, **choice):
        return Amounts.total(
            amounts(line.owed) for line in self.bill(**{"start": 0, **choice}).lines
        )

    def savings(self, **choice):
        site = choice.pop("site", None)
        return self.read(savings.savings, self.read(savings.whole_periods, **choice), site)

    def spans(self, vm="web"):
        """(start, end, host, MHz) of each."""
        return [
            ((span.start_ms - ms(0)) / 1000, (span.end_ms - ms(0)) / 1000, stay.host, span.mhz)
            for span, stay, _ in self.read(bills.spans, vm)
        ]

    def rows(self, table):
        table = getattr(tables, table)
        with self.database.read() as connection:
            return connection.execute(sa.select(table).order_by(*table.primary_key)).all()
