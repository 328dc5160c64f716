"""What the rounds saw, with a row for each change: VMs' stays, hosts, sites and the tariff.

Settling runs minutes or days later, and goes by what was true at the time.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any, Generic, Literal, NamedTuple, TypeVar

import sqlalchemy as sa
from msgspec import Struct

from freqctl.db import bulk
from freqctl.db.ledger import Codec, storable
from freqctl.db.schema.ledger import FOREVER, facts, stays, tariffs, what_if
from freqctl.model import CubicCurve, HostState, MeasuredCurve, Pricing, Tariff
from freqctl.model.pricing import FlavorPrice

T = TypeVar("T")


class Stay(NamedTuple):
    """A VM's time on one host, with one size, flavor, name and project.

    The cloud lists it from `start_ms` to `end_ms`, which is billed with or without reports. It
    listed no such VM at `before_ms` and at `after_ms`; out to those, the host's reports decide.
    """

    id: int
    vm: str
    name: str
    project: str
    host: str
    site: str
    cores: float
    ram_gb: float
    before_ms: int
    start_ms: int
    end_ms: int = FOREVER
    after_ms: int = FOREVER
    migration_joules: float = 0.0  # modelled, of the migration that began this stay
    migration_cost: float = 0.0
    flavor: str = ""  # only of a flavor that has its own price


class HostFacts(Struct, frozen=True):
    """What it takes to model a host's power."""

    site: str
    state: HostState
    powers_off: bool
    cores: float
    ram_gb: float
    cpu_ratio: float
    ram_ratio: float
    own_cores: float
    max_mhz: int
    planned_mhz: int | None
    cubic: CubicCurve | None
    measured: MeasuredCurve | None
    booted_ms: int = 0  # the last round that found it on again, after freqctl had switched it off
    unmetered_w: float = 0.0


class WhatIf(Struct):
    """What a round found of a site by comparing its VMs' places with those in other clouds."""

    saved_w: dict[str, float] = {}  # by account
    lost_per_h: float = 0.0  # these four are the forecast's
    migration_joules: float = 0.0
    migration_cost: float = 0.0
    boots: int = 0


class SiteFacts(Struct, frozen=True):
    """What it takes to price a site's energy."""

    price_per_kwh: float
    temperature_c: float
    pue: float
    carbon_g_per_kwh: float | None
    stale: bool
    what_if: WhatIf | None = None


class Rates(NamedTuple):
    """A tariff with its numbers as the operator wrote them, not as binary fractions."""

    currency: str
    pricing: str
    base_per_h: str
    cpu_per_h: str
    ram_gb_per_h: str
    base_mhz: str
    flavors: bytes | None = None  # of a price list, as `_FLAVORS`


_FLAVORS = Codec(dict[str, tuple[str, str]])  # each one's price, and its part for the CPU


def rates_of(tariff: Tariff, currency: str) -> Rates:
    numbers = (tariff.base_per_h, tariff.cpu_per_h, tariff.ram_gb_per_h, tariff.base_mhz)
    base, cpu, ram_gb, base_mhz = (str(float(number)) for number in numbers)
    flavors = {
        storable(name): (str(float(per_h)), str(float(cpu_per_h)))
        for name, (per_h, cpu_per_h) in sorted(tariff.flavors.items())
    }
    listed = _FLAVORS.encode(flavors) if tariff.is_price_list else None
    return Rates(currency, tariff.pricing.value, base, cpu, ram_gb, base_mhz, listed)


@lru_cache(maxsize=16)
def tariff_of(rates: Rates, number: Callable[[str], Any] = float) -> Tariff:
    """The tariff again, with each of its numbers read by `number`."""
    numbers = (rates.base_per_h, rates.cpu_per_h, rates.ram_gb_per_h, rates.base_mhz)
    tariff = Tariff(Pricing(rates.pricing), *map(number, numbers))
    if rates.flavors is None:
        return tariff
    listed = _FLAVORS.decode(rates.flavors).items()
    flavors = {name: FlavorPrice(*map(number, prices)) for name, prices in listed}
    return replace(tariff, is_price_list=True, flavors=flavors)


class Version(NamedTuple, Generic[T]):
    """Facts or rates, and the time for which they held."""

    start_ms: int
    end_ms: int
    value: T


def _near(start_ms: int, end_ms: int) -> sa.ColumnElement[bool]:
    return (stays.c.after_ms > start_ms) & (stays.c.before_ms < end_ms)


def read_stays(
    connection: sa.Connection,
    by: Literal["host", "vm"],
    names: Collection[str],
    start_ms: int,
    end_ms: int,
) -> list[Stay]:
    """The stays of some hosts or VMs whose `before_ms` to `after_ms` reaches into a time."""
    query = stays.select().where(_near(start_ms, end_ms))
    return sorted(map(Stay._make, bulk.select(connection, query, stays.c[by], names)))


def read_vms(
    connection: sa.Connection,
    start_ms: int,
    end_ms: int,
    *,
    project: str | None,
    vm: str | None,
    marker: str | None = None,
    limit: int,
) -> list[str]:
    """The ids that follow `marker`, of the VMs that have such stays."""
    query = sa.select(stays.c.vm).where(_near(start_ms, end_ms)).distinct().order_by(stays.c.vm)
    for column, name in ((stays.c.project, project), (stays.c.vm, vm)):
        if name is not None:
            query = query.where(column == storable(name))
    if marker is not None:
        query = query.where(stays.c.vm > storable(marker))
    return list(connection.scalars(query.limit(limit)))


def open_stays(connection: sa.Connection) -> dict[str, Stay]:
    query = stays.select().where(stays.c.after_ms == FOREVER)
    return {stay.vm: stay for stay in map(Stay._make, connection.execute(query))}


def last_stay_id(connection: sa.Connection) -> int:
    return connection.scalar(sa.select(sa.func.max(stays.c.id))) or 0


def add_stays(connection: sa.Connection, new: Iterable[Stay]) -> None:
    bulk.insert(connection, stays, [stay._asdict() for stay in new])


def end_stays(connection: sa.Connection, ids: Iterable[int], end_ms: int, after_ms: int) -> None:
    for chunk in bulk.chunks(sorted(ids)):
        ended = stays.update().where(stays.c.id.in_(chunk))
        connection.execute(ended, {"end_ms": end_ms, "after_ms": after_ms})


def read_tariffs(connection: sa.Connection) -> list[Version[Rates]]:
    rows = connection.execute(tariffs.select().order_by(tariffs.c.start_ms))
    return [Version(start_ms, end_ms, Rates(*rates)) for start_ms, end_ms, *rates in rows]


def change_tariff(connection: sa.Connection, old: Rates | None, new: Rates | None, ms: int) -> None:
    """Put `new` in force from `ms` on, unless it is already. With None, nothing is billed."""
    if new != old:
        connection.execute(tariffs.update().where(tariffs.c.end_ms == FOREVER), {"end_ms": ms})
        if new:
            row = {"start_ms": ms, "end_ms": FOREVER, **new._asdict()}
            connection.execute(tariffs.insert(), row)


def read_what_if(connection: sa.Connection) -> bytes | None:
    body: bytes | None = connection.scalar(sa.select(what_if.c.body))
    return body


def save_what_if(connection: sa.Connection, body: bytes) -> None:
    connection.execute(what_if.update().values(body=body))


class FactsTable(Generic[T]):
    """The hosts' or the sites' rows of `ledger_facts`."""

    def __init__(self, kind: str, value: type[T]) -> None:
        self._kind = kind
        self._codec = Codec(value)
        self._own = facts.c.kind == kind

    def current(self, connection: sa.Connection) -> dict[str, T]:
        query = sa.select(facts.c.name, facts.c.body).where(self._own, facts.c.end_ms == FOREVER)
        return {name: self._codec.decode(body) for name, body in connection.execute(query)}

    def change(
        self, connection: sa.Connection, old: Mapping[str, T], new: Mapping[str, T], ms: int
    ) -> None:
        for names in bulk.chunks(name for name in old if old[name] != new.get(name)):
            ended = self._own, facts.c.name.in_(names), facts.c.end_ms == FOREVER
            connection.execute(facts.update().where(*ended), {"end_ms": ms})
        common = {"kind": self._kind, "start_ms": ms, "end_ms": FOREVER}
        rows = [
            {**common, "name": name, "body": self._codec.encode(value)}
            for name, value in new.items()
            if value != old.get(name)
        ]
        bulk.insert(connection, facts, rows)

    def names(self, connection: sa.Connection, since_ms: int = 0) -> set[str]:
        query = sa.select(facts.c.name).where(self._own, facts.c.end_ms > since_ms)
        return set(connection.scalars(query.distinct()))

    def versions(
        self, connection: sa.Connection, names: Collection[str], start_ms: int, end_ms: int
    ) -> defaultdict[str, list[Version[T]]]:
        during = self._own, facts.c.end_ms > start_ms, facts.c.start_ms < end_ms
        query = facts.select().where(*during).order_by(facts.c.name, facts.c.end_ms)
        found = defaultdict(list)
        for _, name, first, last, body in bulk.select(connection, query, facts.c.name, names):
            found[name].append(Version(first, last, self._codec.decode(body)))
        return found

    def delete_before(self, connection: sa.Connection, names: Collection[str], ms: int) -> None:
        old = self._own, facts.c.name.in_(names), facts.c.end_ms <= ms
        connection.execute(facts.delete().where(*old))


HOSTS = FactsTable("host", HostFacts)
SITES = FactsTable("site", SiteFacts)
