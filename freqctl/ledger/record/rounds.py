"""Stores what has changed in the cloud since the last round: VMs, hosts, sites and the tariff."""

import logging
import math
import uuid
from collections.abc import Iterable, Mapping
from operator import attrgetter

from freqctl.clock import to_ms
from freqctl.db.ledger import Connection, inventory, progress, storable
from freqctl.db.ledger.inventory import (
    HOSTS,
    SITES,
    HostFacts,
    Rates,
    SiteFacts,
    Stay,
    WhatIf,
    rates_of,
)
from freqctl.ledger.record import clock_jumps
from freqctl.ledger.timeline import Margins, Tariffs, exact_iso
from freqctl.model import VM, CubicCurve, Host, HostState, MeasuredCurve, Snapshot

LOG = logging.getLogger(__name__)

_MAX_SIZE = 2**20  # cores or GB
_UNMETERED_STEP = 0.1  # a smaller change is not worth a row
_OWN_CORES_STEP = 0.5  # a host's own load wavers, and each change takes a row

# A change in any of these ends a stay, and begins the next.
_terms = attrgetter("name", "project", "host", "site", "cores", "ram_gb", "flavor")


class RoundRecorder:
    """Keeps the rows that have not ended in memory, so that a round writes only what changed."""

    def __init__(self, margins: Margins, currency: str) -> None:
        self._margins = margins
        self._currency = currency
        # The round that memory describes. If that was rolled back, or another leader has recorded
        # one since, the store names a different one.
        self._observation_id: str | None = None

    def record(
        self,
        connection: Connection,
        snapshot: Snapshot,
        planned_caps_mhz: Mapping[str, int],
        what_if: Mapping[str, WhatIf],
    ) -> None:
        now_ms = to_ms(snapshot.time)
        last = progress.read(connection, lock=True)
        if clock_jumps.was_a_jump(last, now_ms, self._margins):
            last = clock_jumps.undo(connection, last, now_ms)
        previous_ms = last.observed_ms
        if now_ms <= previous_ms:
            if previous_ms - now_ms > self._margins.skew_ms:
                until = exact_iso(previous_ms)
                LOG.warning(
                    "The clock is behind the ledger, which bills nothing more until %s", until
                )
            return

        remembered, self._observation_id = self._observation_id, None
        if remembered != last.observation_id:
            self._load(connection, previous_ms)
        if now_ms - previous_ms > self._margins.late_ms:
            self._end_all(connection, previous_ms, now_ms)
            previous_ms = now_ms
        self._change_stays(connection, snapshot, previous_ms)
        hosts = {}
        for host in snapshot.hosts:
            name = storable(host.name)
            hosts[name] = _host_facts(
                host, planned_caps_mhz.get(host.name), self._hosts.get(name), now_ms
            )
        rates = rates_of(snapshot.costs.tariff, self._currency)
        self._change_facts(connection, rates, hosts, _site_facts(snapshot, what_if), now_ms)

        id_, gap = uuid.uuid4().hex, clock_jumps.gap(last, now_ms)
        progress.update(connection, observed_ms=now_ms, observation_id=id_, **gap)
        self._observation_id = id_

    def _load(self, connection: Connection, previous_ms: int) -> None:
        self._stays = inventory.open_stays(connection)
        self._last_stay_id = inventory.last_stay_id(connection)
        self._rates = Tariffs(connection).rates_at(previous_ms)
        self._hosts, self._sites = HOSTS.current(connection), SITES.current(connection)

    def _end_all(self, connection: Connection, previous_ms: int, now_ms: int) -> None:
        """End every row at the last round: nobody can vouch for so long a silence after it."""
        if previous_ms:
            LOG.warning(
                "The time from %s to %s is not billed: no controller saw the cloud for more than "
                "[ledger] late_report_hours",
                exact_iso(previous_ms),
                exact_iso(now_ms),
            )
        self._end_stays(connection, list(self._stays), previous_ms, now_ms)
        # Just after it, so that if the silence was a clock's jump, undoing it reopens these rows.
        self._change_facts(connection, None, {}, {}, previous_ms + 1)

    def _change_facts(
        self,
        connection: Connection,
        rates: Rates | None,
        hosts: dict[str, HostFacts],
        sites: dict[str, SiteFacts],
        ms: int,
    ) -> None:
        inventory.change_tariff(connection, self._rates, rates, ms)
        HOSTS.change(connection, self._hosts, hosts, ms)
        SITES.change(connection, self._sites, sites, ms)
        self._rates, self._hosts, self._sites = rates, hosts, sites

    def _change_stays(self, connection: Connection, snapshot: Snapshot, previous_ms: int) -> None:
        now_ms = to_ms(snapshot.time)
        places = {host.name: (storable(host.name), storable(host.site)) for host in snapshot.hosts}
        running, begun, priced = set(), {}, snapshot.costs.tariff.flavors
        for vm in snapshot.vms:
            if not vm.running or vm.host not in places:
                continue
            host, site = places[vm.host]
            old, flavor = self._stays.get(vm.id), storable(vm.flavor) if vm.flavor in priced else ""
            terms = vm.name, vm.project, host, site, vm.cores, vm.ram_gb, flavor
            if old and _terms(old) == terms:
                running.add(vm.id)  # nearly every VM, in a transaction that reports wait for
            elif _has_a_size(vm):
                id_, name, project = map(storable, (vm.id, vm.name, vm.project))
                terms = (name, project, *terms[2:])
                running.add(id_)
                if (old := self._stays.get(id_)) is None or _terms(old) != terms:
                    stay = Stay(0, id_, *terms[:-1], previous_ms, now_ms, flavor=flavor)
                    begun[id_] = _with_its_beginning(stay, old, vm, snapshot)
        self._end_stays(connection, self._stays.keys() - running, previous_ms, now_ms)
        self._end_stays(connection, self._stays.keys() & begun.keys(), now_ms, now_ms)
        # Consecutive ids for a host's VMs keep their charges on the same pages.
        by_host = sorted(begun.values(), key=attrgetter("host"))
        new = [stay._replace(id=id_) for id_, stay in enumerate(by_host, self._last_stay_id + 1)]
        inventory.add_stays(connection, new)
        self._stays.update({stay.vm: stay for stay in new})
        self._last_stay_id += len(new)

    def _end_stays(
        self, connection: Connection, vms: Iterable[str], end_ms: int, after_ms: int
    ) -> None:
        inventory.end_stays(connection, [self._stays.pop(vm).id for vm in vms], end_ms, after_ms)


def _has_a_size(vm: VM) -> bool:
    if 0 <= vm.cores <= _MAX_SIZE and 0 <= vm.ram_gb <= _MAX_SIZE:
        return True
    LOG.warning("VM %r is not billed: it has %s cores and %s GB", vm.id, vm.cores, vm.ram_gb)
    return False


def _with_its_beginning(stay: Stay, old: Stay | None, vm: VM, snapshot: Snapshot) -> Stay:
    """A new stay with the time at which its VM started, or the cost of the migration to it."""
    if old is None and vm.started and stay.before_ms <= to_ms(vm.started) < stay.start_ms:
        return stay._replace(start_ms=to_ms(vm.started))
    if old is None or old.host == stay.host:
        return stay
    sites, costs, cost = {site.name: site for site in snapshot.sites}, snapshot.costs, 0.0
    if target := sites.get(stay.site):
        cost = costs.of_migration(vm.ram_gb, sites.get(old.site, target), target)
    joules = costs.migration.joules(vm.ram_gb)
    return stay._replace(migration_joules=joules, migration_cost=cost if math.isfinite(cost) else 0)


def _host_facts(
    host: Host, planned_mhz: int | None, before: HostFacts | None, now_ms: int
) -> HostFacts:
    curve = host.curve
    own_cores = float(host.own_cores) if isinstance(curve, MeasuredCurve) else 0.0
    if before and abs(own_cores - before.own_cores) < _OWN_CORES_STEP:
        own_cores = before.own_cores
    unmetered_w = float(host.unmetered_w)
    if before and abs(unmetered_w - before.unmetered_w) < _UNMETERED_STEP * unmetered_w:
        unmetered_w = before.unmetered_w
    has_booted = before and before.state is HostState.OFF and host.state is HostState.ON
    return HostFacts(
        booted_ms=now_ms if has_booted else before.booted_ms if before else 0,
        site=storable(host.site),
        state=host.state,
        powers_off=host.powers_off,
        cores=float(host.cores),
        ram_gb=float(host.ram_gb),
        cpu_ratio=float(host.cpu_ratio),
        ram_ratio=float(host.ram_ratio),
        own_cores=own_cores,
        unmetered_w=unmetered_w,
        max_mhz=int(host.max_mhz),
        planned_mhz=int(planned_mhz) if planned_mhz and planned_mhz < host.max_mhz else None,
        cubic=curve if isinstance(curve, CubicCurve) else None,
        measured=curve if isinstance(curve, MeasuredCurve) else None,
    )


def _site_facts(snapshot: Snapshot, what_if: Mapping[str, WhatIf]) -> dict[str, SiteFacts]:
    """The facts of every site whose figures are numbers."""
    found = {}
    for site in snapshot.sites:
        pue, grams = snapshot.costs.pue(site), site.carbon_g_per_kwh
        numbers = float(site.price_per_kwh), float(site.temperature_c), float(pue)
        carbon = float(grams or 0) if grams is not None and 0 <= grams < math.inf else None
        if all(map(math.isfinite, numbers)):
            found[storable(site.name)] = SiteFacts(
                *numbers, carbon, bool(site.stale), what_if.get(site.name)
            )
    return found
