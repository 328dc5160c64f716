"""Where each VM ran and with what size, as the inventory showed it."""

import logging
import math
from collections.abc import Collection, Iterable
from typing import NamedTuple

import sqlalchemy as sa

from freqctl.clock import to_ms
from freqctl.db import bulk
from freqctl.db.schema import ledger as tables
from freqctl.db.schema.ledger import FOREVER
from freqctl.ledger import _sql
from freqctl.ledger.state import Margins
from freqctl.model import VM, Snapshot

LOG = logging.getLogger(__name__)

_TABLE = tables.stays
_MAX_SIZE = 2**20  # cores or GB


class Stay(NamedTuple):
    """A VM that ran on one host, with one size, name and project.

    The inventory vouches for `start_ms` to `end_ms`, which is billed with or without reports. It
    showed no such VM at `before_ms` and at `after_ms`; out to those, the host's word decides.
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
    end_ms: int
    after_ms: int
    migration_joules: float  # modelled, of the migration that began this stay
    migration_cost: float

    def credible(self, margins: Margins) -> tuple[int, int]:
        """The span in which the host is believed when it reports this VM."""
        return self.before_ms - margins.lag_ms, self.after_ms + margins.skew_ms


class _Seen(NamedTuple):
    """What stays the same throughout a stay."""

    name: str
    project: str
    host: str
    site: str
    cores: float
    ram_gb: float


def overlapping(
    connection: sa.Connection,
    column: str,
    names: Collection[str],
    start_ms: int,
    end_ms: int,
    margins: Margins,
) -> list[Stay]:
    """The stays of some hosts or some VMs that can have charges in a span."""
    query = _TABLE.select().where(
        _TABLE.c.after_ms > start_ms - margins.skew_ms, _TABLE.c.before_ms < end_ms + margins.lag_ms
    )
    return [
        Stay._make(row)
        for chunk in bulk.chunks(names)
        for row in connection.execute(query.where(_TABLE.c[column].in_(chunk)))
    ]


class OpenStays:
    """The stays that have not ended, held in memory so that a round writes only what changed."""

    def __init__(self, connection: sa.Connection) -> None:
        query = sa.select(*(_TABLE.c[name] for name in ("vm", "id", *_Seen._fields)))
        rows = connection.execute(query.where(_TABLE.c.after_ms == FOREVER))
        self._open = {row[0]: (row[1], _Seen._make(row[2:])) for row in rows}
        self._last_id: int = connection.scalar(sa.select(sa.func.max(_TABLE.c.id))) or 0

    def __len__(self) -> int:
        return len(self._open)

    def update(self, connection: sa.Connection, snapshot: Snapshot, previous_ms: int) -> None:
        now_ms = to_ms(snapshot.time)
        places = {
            host.name: (_sql.storable(host.name), _sql.storable(host.site))
            for host in snapshot.hosts
        }
        running, changed = set(), {}
        for vm in snapshot.vms:
            if not vm.running or vm.host not in places:
                continue
            host, site = places[vm.host]
            known = self._open.get(vm.id)
            if known and known[1] == (vm.name, vm.project, host, site, vm.cores, vm.ram_gb):
                running.add(vm.id)  # nearly every VM, in a transaction that reports wait for
            elif _has_a_size(vm):
                id_, name, project = map(_sql.storable, (vm.id, vm.name, vm.project))
                seen = _Seen(name, project, host, site, vm.cores, vm.ram_gb)
                running.add(id_)
                if id_ not in self._open or self._open[id_][1] != seen:
                    changed[id_] = vm, seen
        # Consecutive ids for a host's VMs keep their charges on the same pages.
        begun = [
            self._begin(id_, vm, seen, snapshot, previous_ms)
            for id_, (vm, seen) in sorted(changed.items(), key=lambda item: item[1][1].host)
        ]
        self.close(connection, self._open.keys() - running, previous_ms, now_ms)
        self.close(connection, self._open.keys() & changed.keys(), now_ms, now_ms)
        bulk.insert(connection, _TABLE, [stay._asdict() for stay in begun])
        self._open.update({stay.vm: (stay.id, changed[stay.vm][1]) for stay in begun})

    def close(
        self, connection: sa.Connection, vms: Iterable[str] | None, end_ms: int, after_ms: int
    ) -> None:
        """End the stays of `vms`, or all."""
        ids = sorted(self._open.pop(vm)[0] for vm in list(self._open if vms is None else vms))
        for chunk in bulk.chunks(ids):
            ended = _TABLE.update().where(_TABLE.c.id.in_(chunk))
            connection.execute(ended, {"end_ms": end_ms, "after_ms": after_ms})

    def _begin(self, id_: str, vm: VM, seen: _Seen, snapshot: Snapshot, previous_ms: int) -> Stay:
        start_ms = to_ms(snapshot.time)
        migration = 0.0, 0.0
        if id_ in self._open:
            if (earlier := self._open[id_][1]).host != seen.host:
                migration = _migration(snapshot, vm, earlier.site, seen.site)
        elif vm.started is not None and previous_ms < to_ms(vm.started) < start_ms:
            start_ms = to_ms(vm.started)
        self._last_id += 1
        return Stay(self._last_id, id_, *seen, previous_ms, start_ms, FOREVER, FOREVER, *migration)


def _has_a_size(vm: VM) -> bool:
    if 0 <= vm.cores <= _MAX_SIZE and 0 <= vm.ram_gb <= _MAX_SIZE:
        return True
    LOG.warning("VM %r is not billed: it has %s cores and %s GB", vm.id, vm.cores, vm.ram_gb)
    return False


def _migration(snapshot: Snapshot, vm: VM, source: str, target: str) -> tuple[float, float]:
    sites = {site.name: site for site in snapshot.sites}
    joules = snapshot.costs.migration.joules(vm.ram_gb)
    if target not in sites:
        return joules, 0.0
    cost = snapshot.costs.of_migration(vm.ram_gb, sites.get(source, sites[target]), sites[target])
    return joules, cost if math.isfinite(cost) else 0.0
