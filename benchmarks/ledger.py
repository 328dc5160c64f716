"""What the ledger costs a controller: every host reports every 10 s, and a round comes each minute.

The clock is simulated, so the figures are CPU time as a share of the time that they cover. Each
round changes a few caps and moves a VM, and every VM's β changes with every report.
"""

import argparse
import random
import resource
import sys
import tempfile
import time
import uuid
from collections import defaultdict
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import sqlalchemy as sa

from freqctl import conf
from freqctl.clock import to_ms
from freqctl.db import Database, migrations
from freqctl.db.schema import ledger as tables
from freqctl.ledger import Ledger
from freqctl.ledger.query import bills
from freqctl.model import VM, Host, Site, Snapshot
from freqctl.protocol import Beta, Interval, VMUsage

REPORT_S, ROUND_S, VMS_PER_HOST, SITES = 10, 60, 20, 5
CAP_CHANGES = 0.03  # of the hosts, in each round
MAX_CORE_SHARE = {"record": 0.15, "observe": 0.02, "settle": 0.25}
MAX_ROWS_PER_VM_HOUR = 1.1


class Cloud:
    def __init__(self, hosts):
        self.time = datetime(2026, 1, 5, 0, 50, tzinfo=UTC)  # so that an hour turns
        self.chance = random.Random(1)
        self.hosts = [
            Host(name=f"host{n:04}", site=f"site{n % SITES}", cores=64, ram_gb=512)
            for n in range(hosts)
        ]
        self.vms = {host.name: [self._vm(host) for _ in range(VMS_PER_HOST)] for host in self.hosts}
        self.caps = {}

    def _vm(self, host):
        id_ = str(uuid.UUID(int=self.chance.getrandbits(128)))
        return VM(id=id_, name="web", project=f"p{id_[:2]}", cores=2, ram_gb=8, host=host.name)

    def now(self):
        return self.time

    def change(self):
        for host in self.chance.sample(self.hosts, round(len(self.hosts) * CAP_CHANGES)):
            self.caps[host.name] = self.chance.choice(host.steps_mhz)
        source, target = self.chance.sample(sorted(self.vms), 2)
        self.vms[target].append(replace(self.vms[source].pop(), host=target))

    def snapshot(self):
        draw = self.chance.random
        sites = (
            Site(name=f"site{n}", price_per_kwh=draw(), carbon_g_per_kwh=300) for n in range(SITES)
        )
        vms = tuple(vm for found in self.vms.values() for vm in found)
        return Snapshot(time=self.time, sites=tuple(sites), hosts=tuple(self.hosts), vms=vms)

    def interval(self, host):
        end_ms, draw = to_ms(self.time), self.chance.random
        vms = tuple(VMUsage(vm.id, Beta(draw(), 1.0), draw(), 50 * draw()) for vm in self.vms[host])
        cap_khz = self.caps.get(host, 2600) * 1000
        return Interval(end_ms - REPORT_S * 1000, end_ms, 2_600_000, cap_khz, 2500.0, vms=vms)


class Meter:
    def __init__(self, database):
        self.database = database
        self.cpu_s = defaultdict(float)
        self.longest_s = defaultdict(float)

    @contextmanager
    def cpu(self, what):
        began = time.thread_time()
        yield
        self.cpu_s[what] += time.thread_time() - began

    @contextmanager
    def write(self, what):
        began = time.thread_time()
        with self.database.write() as connection:
            yield connection
        self.longest_s[what] = max(self.longest_s[what], time.thread_time() - began)


def run(database, cloud, seconds):
    ledger, meter = Ledger(conf.load(), cloud), Meter(database)
    with database.write() as connection:  # the first round writes every VM, and is left out
        ledger.observe(connection, cloud.snapshot(), cloud.caps)
    for second in range(REPORT_S, seconds + 1, REPORT_S):
        cloud.time += timedelta(seconds=REPORT_S)
        reports = {host: [cloud.interval(host)] for host in cloud.vms}
        with meter.cpu("record"), database.write() as connection:
            for host, intervals in reports.items():
                ledger.record(connection, {host: intervals})
        if second % ROUND_S == 0:
            cloud.change()
            snapshot = cloud.snapshot()
            with meter.cpu("observe"), meter.write("observe") as connection:
                ledger.observe(connection, snapshot, cloud.caps)
        with meter.cpu("settle"):
            while ledger.settle(lambda: meter.write("settle"), database.read):
                pass
    return meter


def check_books(database, vms):
    """Return the misses."""
    began, lines, page = time.thread_time(), [], None
    with database.read() as connection:
        while page is None or page.next:
            page = bills.bill(connection, marker=page and page.next)
            lines += page.lines
        took_s = time.thread_time() - began
        period_ms = tables.charges.c.period_ms
        counts = sa.select(sa.func.count(), sa.func.count(period_ms.distinct()))
        rows, hours = connection.execute(counts).one()
    billed_ms = 1000 * sum(Decimal(line.owed.seconds) for line in lines)
    print(f"bill of {len(lines)} VMs: {took_s:.1f} s of CPU")
    print(f"rows of charges for a VM and hour: {rows / vms / hours:.3f}")
    checks = {
        "every second once": billed_ms == vms * (to_ms(page.end) - to_ms(page.start)) > 0,
        "every second reported": not any(Decimal(line.owed.unreported_seconds) for line in lines),
        "rows of charges": rows / vms / hours <= MAX_ROWS_PER_VM_HOUR,
    }
    return [name for name, holds in checks.items() if not holds]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hosts", type=int, default=2000)
    parser.add_argument("--minutes", type=int, default=70)
    parser.add_argument("--database", help="the URL of an empty database; by default, SQLite")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        database = Database(args.database or f"sqlite:///{folder}/store.sqlite")
        migrations.upgrade(database)
        meter = run(database, Cloud(args.hosts), args.minutes * 60)
        misses = check_books(database, args.hosts * VMS_PER_HOST)
    for what, cpu_s in meter.cpu_s.items():
        share = cpu_s / (args.minutes * 60)
        print(f"{what}: {share:.1%} of a core")
        if share > MAX_CORE_SHARE[what]:
            misses.append(what)
    for what, cpu_s in meter.longest_s.items():
        print(f"longest transaction of {what}: {cpu_s * 1000:.0f} ms of CPU")
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")
    return f"missed: {', '.join(misses)}" if misses else 0


if __name__ == "__main__":
    sys.exit(main())
