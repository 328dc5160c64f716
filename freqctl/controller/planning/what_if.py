"""Follows the real cloud's VMs through two clouds that do not exist, to tell what freqctl is worth.

One is the baseline, which freqctl leaves alone. The other is the forecast, where it does all that
`auto` would. Each round compares their modelled power by site, and the ledger prices that.
"""

import logging
import zlib
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

import msgspec
from msgspec import Struct, msgpack

from freqctl.clock import HOUR_MS, from_ms
from freqctl.controller.planning import planner as planning
from freqctl.controller.planning import spares
from freqctl.controller.settings import Mode, Settings
from freqctl.controller.state import StoredState
from freqctl.db.hosts import HostRecord, Power
from freqctl.db.ledger.energy import Account
from freqctl.db.ledger.inventory import WhatIf
from freqctl.db.plans import Action, Step
from freqctl.model import VM, Host, HostState, Plan, Planner, Snapshot
from freqctl.model.rules import Occupancy
from freqctl.model.tradeoff import host_watts, revenue_loss_per_h, running_watts

LOG = logging.getLogger(__name__)

Places = dict[str, str]  # each VM's host


class _Forecast(Struct):
    places: Places
    power: dict[str, tuple[Power, int]] = {}  # of each host, and since when
    caps_mhz: dict[str, int] = {}
    moves: dict[str, tuple[int, str]] = {}  # when each VM last moved, and from where
    moves_ms: list[int] = []  # those of the last hour


class _Clouds(Struct):
    real: Places
    baseline: Places
    queued: set[str] = set()  # the new VMs whose site the cloud has left open
    forecast: _Forecast | None = None


class WhatIfClouds:
    def __init__(self, settings: Settings, planner: Planner, stored: bytes | None) -> None:
        self._settings, self._planner = settings, planner
        self._clouds: _Clouds | None = None
        try:
            if stored:
                self._clouds = msgpack.decode(zlib.decompress(stored), type=_Clouds)
        except (zlib.error, msgspec.DecodeError) as error:
            LOG.warning("The baseline starts again from where the VMs are now: %s", error)

    def to_bytes(self) -> bytes:
        return zlib.compress(msgpack.encode(self._clouds), level=1)

    def advance(
        self, snapshot: Snapshot, state: StoredState, moves: Iterable[Step], *, may_plan: bool
    ) -> dict[str, WhatIf]:
        """Bring both clouds up to a round, and compare them. `moves` are freqctl's recent ones."""
        real, modes = {vm.id: vm.host for vm in snapshot.vms if vm.host}, self._settings.modes
        clouds = self._clouds = self._clouds or _Clouds(real, real)
        steps = (*moves, *state.migrations_this_hour, *state.open_steps)
        ours = {(step.vm, step.host) for step in steps if step.action is Action.MIGRATE}
        # Whoever else moves a VM would have done so in any cloud.
        moved = {
            vm for vm, to in real.items() if clouds.real.get(vm, to) != to and (vm, to) not in ours
        }
        steers = {modes.placements, modes.migrations, modes.power} != {Mode.OBSERVE}
        clouds.baseline = _carried_over(clouds.baseline, snapshot, moved)
        if steers:
            _spread(snapshot, clouds.baseline, clouds.queued)
        clouds.baseline = real | clouds.baseline

        found = {site.name: WhatIf() for site in snapshot.sites}
        for site, (by_host, by_site) in _saved_w(snapshot, clouds.baseline, real).items():
            found[site].saved_w.update({Account.PLACEMENT: by_host, Account.SITE: by_site})
        if Mode.OBSERVE in (modes.caps, modes.migrations, modes.power):
            forecast = clouds.forecast = clouds.forecast or _Forecast(real)
            forecast.places = _carried_over(forecast.places, snapshot, moved)
            try:
                if may_plan:
                    self._plan(snapshot, state, forecast, clouds.queued, found)
            except Exception as error:  # it only informs, so the round goes on
                LOG.warning("The forecast stands still, as its planner failed: %r", error)
            self._foretell(snapshot, clouds.baseline, forecast, real | forecast.places, found)
        else:
            clouds.forecast = None
        clouds.real, clouds.queued = real, {vm.id for vm in snapshot.vms if vm.host is None}
        return found

    def _plan(
        self,
        real: Snapshot,
        state: StoredState,
        forecast: _Forecast,
        queued: Collection[str],
        found: Mapping[str, WhatIf],
    ) -> None:
        """A round of the forecast's cloud, in which every step succeeds."""
        now_ms, policy = state.now_ms, self._settings.power
        forecast.moves_ms = [ms for ms in forecast.moves_ms if 0 <= now_ms - ms < HOUR_MS]
        forecast.moves = {vm: move for vm, move in forecast.moves.items() if vm in forecast.places}
        forecast.places |= {
            vm.id: vm.host
            for vm in real.vms
            if vm.host and not vm.movable and vm.id not in forecast.places
        }
        used, records = set(forecast.places.values()), {}
        for host in real.hosts:
            power, since_ms = forecast.power.get(host.name, (Power.ON, now_ms))
            stays_off = power is Power.OFF and host.powers_off and host.name not in used
            power = Power.OFF if stays_off and host.in_service else Power.ON
            records[host.name] = HostRecord(host.name, power=power, power_since_ms=since_ms)
        state = replace(state, hosts=records, steps=[])
        snapshot = _as_foretold(real, forecast, queued, state, policy.min_off_s)
        windows = self._settings.migration_windows
        closed = {site.name for site in real.sites if not windows.are_open(site.name, real.time)}
        cloud, costs, placed = Occupancy(snapshot), real.costs, Plan()
        if any(vm.host is None for vm in snapshot.vms):  # as in a real round, these come first
            placed = planning.ask(self._planner, planning.without_migrations(snapshot))
            snapshot = planning.with_placements(snapshot, placed)
        plan = planning.ask(self._planner, planning.without_migrations_at(snapshot, closed))
        for id_, target in {**placed.placements, **plan.placements, **plan.migrations}.items():
            vm, site = cloud.vms[id_], cloud.sites[cloud.hosts[target].site]
            if vm.host:
                source = cloud.sites[cloud.hosts[vm.host].site]
                found[site.name].migration_joules += costs.migration.joules(vm.ram_gb)
                found[site.name].migration_cost += costs.of_migration(vm.ram_gb, source, site)
                forecast.moves[id_] = now_ms, vm.host
                forecast.moves_ms.append(now_ms)
            cloud.put(vm, target)
            forecast.places[id_] = target

        was_off = {name for name, record in records.items() if record.power is Power.OFF}
        off = was_off - set(forecast.places.values())
        off -= set(spares.to_wake(cloud, off, state, policy, ()))
        windows = self._settings.power_windows
        for name in spares.to_power_off(cloud, off, state, policy):
            # Moves and draining take time, so a host goes off in the round after it is emptied.
            if name not in used and windows.are_open(cloud.hosts[name].site, real.time):
                off.add(name)
        for name in was_off - off:
            found[cloud.hosts[name].site].boots += 1
        forecast.caps_mhz = dict(plan.caps_mhz)
        forecast.power = {
            name: (
                Power.OFF if name in off else Power.ON,
                now_ms if (name in off) != (name in was_off) else record.power_since_ms,
            )
            for name, record in records.items()
        }

    def _foretell(
        self,
        snapshot: Snapshot,
        baseline: Places,
        forecast: _Forecast,
        places: Places,
        found: Mapping[str, WhatIf],
    ) -> None:
        for site, (by_host, by_site) in _saved_w(snapshot, baseline, places).items():
            saved_w = {Account.FORECAST_PLACEMENT: by_host, Account.FORECAST_SITE: by_site}
            found[site].saved_w.update(saved_w.items())
        vms_on, capped_share = _by_host(snapshot, places), 1 - self._settings.held_out_share
        for host in snapshot.hosts:
            own, vms = found[host.site], vms_on[host.name]
            caps_w = own.saved_w.setdefault(Account.FORECAST_CAPS, 0.0)
            off_w = own.saved_w.setdefault(Account.FORECAST_POWER_OFF, 0.0)
            if vms and (mhz := forecast.caps_mhz.get(host.name)):
                less_w = _full_w(host, vms) - host_watts(host, vms, mhz)
                own.saved_w[Account.FORECAST_CAPS] = caps_w + capped_share * less_w
                own.lost_per_h += capped_share * revenue_loss_per_h(host, vms, mhz, snapshot.costs)
            elif not vms and Power.OFF in forecast.power.get(host.name, ()):
                less_w = _full_w(host, []) - self._settings.bmc_w
                own.saved_w[Account.FORECAST_POWER_OFF] = off_w + less_w


def _carried_over(places: Places, snapshot: Snapshot, moved: Collection[str]) -> Places:
    """The places of the VMs that are still there. One whose host has failed follows the real."""
    usable = {host.name for host in snapshot.hosts if host.in_service}
    kept = (
        (vm.id, places[vm.id] if places[vm.id] in usable and vm.id not in moved else vm.host)
        for vm in snapshot.vms
        if vm.id in places
    )
    return {vm: host for vm, host in kept if host}


def _spread(snapshot: Snapshot, places: Places, queued: Collection[str]) -> None:
    """Put each new VM on the host with the most free RAM, as Nova's own weighers do."""
    if not (new := [vm for vm in snapshot.vms if vm.host and vm.id not in places]):
        return
    cloud = Occupancy(replace(snapshot, vms=()))
    free_gb = {host.name: host.offered_ram_gb - host.held_ram_gb for host in snapshot.hosts}
    for vm in snapshot.vms:
        if name := places.get(vm.id):
            cloud.put(vm, name)
            free_gb[name] -= vm.ram_gb
    for vm in new:
        own = cloud.hosts[vm.host or ""]
        sites = _sites_open_to(vm, own, snapshot, queued)
        alike = [h.name for h in snapshot.hosts if h.pool == own.pool and h.site in sites]
        alike.sort(key=lambda name: -free_gb[name])
        fitting = (name for name in alike if not cloud.why_not(vm, name))
        name = places[vm.id] = next(fitting, own.name)
        cloud.put(vm, name)
        free_gb[name] -= vm.ram_gb


def _sites_open_to(vm: VM, own: Host, real: Snapshot, queued: Collection[str]) -> frozenset[str]:
    """A new VM's site is taken for its tenant's choice, unless the cloud asked us for a host."""
    if vm.id not in queued:
        return frozenset({own.site})
    return frozenset(site.name for site in real.sites) if vm.sites is None else vm.sites


def _as_foretold(
    real: Snapshot,
    forecast: _Forecast,
    queued: Collection[str],
    state: StoredState,
    min_off_s: float,
) -> Snapshot:
    """The forecast's cloud as a planner sees it. New VMs wait for a host there."""
    hosts, vms = {}, []
    for host in real.hosts:
        record, now = state.host(host.name), HostState.ON if host.in_service else host.state
        if record.power is Power.OFF:
            may_wake = state.seconds_since(record.power_since_ms) >= min_off_s
            now = HostState.OFF if may_wake else HostState.DOWN
        hosts[host.name] = replace(host, state=now, overloaded=False)
    for vm in real.vms:
        if vm.host and vm.id not in forecast.places:
            sites = _sites_open_to(vm, hosts[vm.host], real, queued)
            vms.append(replace(vm, host=None, sites=sites))
        elif move := forecast.moves.get(vm.id):
            moved, source = from_ms(move[0]), move[1]
            vms.append(replace(vm, host=forecast.places[vm.id], moved=moved, moved_from=source))
        elif vm.host is None and vm.id in forecast.places:
            # It would have its host by now. Until it really runs, it only holds room there.
            vms.append(replace(vm, host=forecast.places[vm.id], running=False))
        else:
            name = forecast.places.get(vm.id)
            vms.append(vm if name == vm.host else replace(vm, host=name))
    limits = real.limits.after_migrations(len(forecast.moves_ms))
    own = tuple(  # the real cloud's empty hosts are not this one's
        replace(site, power_terms=site.power_terms and replace(site.power_terms, other_kw=None))
        for site in real.sites
    )
    return replace(real, sites=own, hosts=tuple(hosts.values()), vms=tuple(vms), limits=limits)


def _by_host(snapshot: Snapshot, places: Places) -> dict[str, list[VM]]:
    found = defaultdict(list)
    for vm in snapshot.vms:
        if vm.running and vm.host:
            found[places[vm.id]].append(vm)
    return found


def _full_w(host: Host, vms: list[VM]) -> float:
    """What it draws when it is on and at full speed."""
    return running_watts(host, vms, host.max_mhz)


def _saved_w(snapshot: Snapshot, baseline: Places, places: Places) -> dict[str, list[float]]:
    """By site, the watts that `places` saves by its choice of hosts, and by its choice of sites.

    The second moves what each VM adds to its host from the baseline's site to its own, so it comes
    to 0 W over all sites. Only their prices, cooling and carbon make it a saving.
    """
    if places == baseline:
        return {}
    before, after = _by_host(snapshot, baseline), _by_host(snapshot, places)
    sites = {host.name: host.site for host in snapshot.hosts}
    found = {site: [0.0, 0.0] for site in sites.values()}
    for host in snapshot.hosts:
        vms = after[host.name]
        watts = _full_w(host, vms)
        found[host.site][0] += _full_w(host, before[host.name]) - watts
        if strangers := [vm for vm in vms if sites[baseline[vm.id]] != host.site]:
            cores = sum(vm.cores for vm in vms) or 1
            per_core_w = (watts - _full_w(host, [])) / cores
            for vm in strangers:
                for site, sign in ((sites[baseline[vm.id]], 1), (host.site, -1)):
                    found[site][0] -= sign * per_core_w * vm.cores
                    found[site][1] += sign * per_core_w * vm.cores
    return found
