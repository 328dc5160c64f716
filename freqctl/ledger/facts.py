"""What the controller knew of each host and site, with a row for each change.

Settling runs minutes or days after the fact, and prices energy by what was true at the time.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Generic, TypeVar

import sqlalchemy as sa
from msgspec import Struct

from freqctl.db import bulk
from freqctl.db.schema import ledger as tables
from freqctl.db.schema.ledger import FOREVER
from freqctl.ledger import _sql
from freqctl.ledger._blobs import Codec
from freqctl.model import Costs, CubicCurve, Host, HostState, MeasuredCurve, Site

T = TypeVar("T")

_TABLE = tables.facts
_OWN_CORES_STEP = 0.5  # a host's own load wavers, and each change takes a row


class HostFacts(Struct, frozen=True):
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

    @classmethod
    def of(cls, host: Host, planned_mhz: int | None, before: "HostFacts | None") -> "HostFacts":
        curve = host.curve
        own_cores = float(host.own_cores) if isinstance(curve, MeasuredCurve) else 0.0
        if before and abs(own_cores - before.own_cores) < _OWN_CORES_STEP:
            own_cores = before.own_cores
        return cls(
            site=_sql.storable(host.site),
            state=host.state,
            powers_off=host.powers_off,
            cores=float(host.cores),
            ram_gb=float(host.ram_gb),
            cpu_ratio=float(host.cpu_ratio),
            ram_ratio=float(host.ram_ratio),
            own_cores=own_cores,
            max_mhz=int(host.max_mhz),
            planned_mhz=int(planned_mhz) if planned_mhz and planned_mhz < host.max_mhz else None,
            cubic=curve if isinstance(curve, CubicCurve) else None,
            measured=curve if isinstance(curve, MeasuredCurve) else None,
        )

    def host(self) -> Host:
        """As the model takes it. It draws its idle power when empty: only OFF draws nothing."""
        return Host(
            name="",
            site=self.site,
            cores=self.cores,
            ram_gb=self.ram_gb,
            cpu_ratio=self.cpu_ratio,
            ram_ratio=self.ram_ratio,
            own_cores=self.own_cores,
            steps_mhz=(self.max_mhz,),
            curve=self.measured or self.cubic or CubicCurve(),
            powers_off=False,
        )


class SiteFacts(Struct, frozen=True):
    price_per_kwh: float
    temperature_c: float
    pue: float
    carbon_g_per_kwh: float | None
    stale: bool

    @classmethod
    def of(cls, site: Site, costs: Costs) -> "SiteFacts | None":
        """None for a site whose figures are not numbers."""
        carbon = site.carbon_g_per_kwh
        numbers = float(site.price_per_kwh), float(site.temperature_c), float(costs.pue(site))
        if not all(map(math.isfinite, numbers)):
            return None
        known = carbon is not None and 0 <= carbon < math.inf
        return cls(*numbers, float(carbon or 0) if known else None, bool(site.stale))


@dataclass(frozen=True, slots=True)
class Version(Generic[T]):
    start_ms: int
    end_ms: int
    facts: T


class Kind(Generic[T]):
    """The rows of hosts, or those of sites."""

    def __init__(self, name: str, facts: type[T]) -> None:
        self._name = name
        self._codec = Codec(facts)
        self._rows = _TABLE.c.kind == name

    def current(self, connection: sa.Connection) -> dict[str, T]:
        query = sa.select(_TABLE.c.name, _TABLE.c.body).where(
            self._rows, _TABLE.c.end_ms == FOREVER
        )
        return {name: self._codec.decode(body) for name, body in connection.execute(query)}

    def change(
        self, connection: sa.Connection, old: Mapping[str, T], new: Mapping[str, T], now_ms: int
    ) -> None:
        for names in bulk.chunks(name for name in old if old[name] != new.get(name)):
            ended = (self._rows, _TABLE.c.name.in_(names), _TABLE.c.end_ms == FOREVER)
            connection.execute(_TABLE.update().where(*ended), {"end_ms": now_ms})
        common = {"kind": self._name, "start_ms": now_ms, "end_ms": FOREVER}
        rows = [
            {**common, "name": name, "body": self._codec.encode(facts)}
            for name, facts in new.items()
            if facts != old.get(name)
        ]
        bulk.insert(connection, _TABLE, rows)

    def names(self, connection: sa.Connection, since_ms: int) -> set[str]:
        query = sa.select(_TABLE.c.name).where(self._rows, _TABLE.c.end_ms > since_ms)
        return set(connection.scalars(query.distinct()))

    def versions(
        self, connection: sa.Connection, names: Collection[str], start_ms: int, end_ms: int
    ) -> defaultdict[str, list[Version[T]]]:
        query = (
            sa.select(_TABLE.c.name, _TABLE.c.start_ms, _TABLE.c.end_ms, _TABLE.c.body)
            .where(self._rows, _TABLE.c.end_ms > start_ms, _TABLE.c.start_ms < end_ms)
            .order_by(_TABLE.c.name, _TABLE.c.end_ms)
        )
        found = defaultdict(list)
        for chunk in bulk.chunks(names):
            for name, first, last, body in connection.execute(
                query.where(_TABLE.c.name.in_(chunk))
            ):
                found[name].append(Version(first, last, self._codec.decode(body)))
        return found

    def prune(self, connection: sa.Connection, names: Collection[str], final_ms: int) -> None:
        old = (self._rows, _TABLE.c.name.in_(names), _TABLE.c.end_ms <= final_ms)
        connection.execute(_TABLE.delete().where(*old))


HOSTS = Kind("host", HostFacts)
SITES = Kind("site", SiteFacts)
