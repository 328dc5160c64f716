"""Prepares the snapshot that a planner sees, asks it, and does not take its answer on trust."""

from collections import defaultdict
from collections.abc import Set
from dataclasses import replace
from functools import cache
from typing import Any

from freqctl.controller.planning.history import StepHistory
from freqctl.controller.settings import Mode, Modes, Settings
from freqctl.controller.state import StoredState
from freqctl.db.hosts import Power
from freqctl.db.plans import Action, Purpose, StepState
from freqctl.errors import FreqctlError
from freqctl.model import VM, Host, HostState, Plan, Planner, Snapshot
from freqctl.model.rules import RESOURCES, violations
from freqctl.planners.rounds import plan_relief, plan_round


class UnsoundPlan(FreqctlError):
    """A planner's answer breaks a rule, so none of it is carried out."""


def ask(planner: Planner, snapshot: Snapshot) -> Plan:
    snapshot = stale_sites_dearest(snapshot)
    plan = plan_round(planner, snapshot)
    off = {host.name for host in snapshot.hosts if host.state is HostState.OFF}
    if off.intersection(plan.placements.values()):
        # A planner takes waking for instant. No tenant waits for a boot if a spare will do.
        awake = plan_round(planner, running_hosts_only(snapshot))
        if len(awake.placements) >= len(plan.placements):
            plan = awake
    if broken := violations(snapshot, plan):
        raise UnsoundPlan(f"the planner's answer breaks a rule: {broken[0]}")
    return plan


def relief(
    snapshot: Snapshot, state: StoredState, history: StepHistory, settings: Settings
) -> Plan:
    """The moves that overloaded hosts need, beyond those that are under way or have just ended."""
    under_way = [
        step
        for step in state.open_steps
        if step.action is Action.MIGRATE
        and (step.state is StepState.SENT or step.purpose is Purpose.RELIEF)
    ]
    eased = {step.source for step in under_way} | just_left(state, history, settings)
    names = {host.name for host in snapshot.hosts}
    if targets := {step.vm: step.host for step in under_way if step.host in names}:
        vms = (replace(vm, host=targets[vm.id]) if vm.id in targets else vm for vm in snapshot.vms)
        snapshot = replace(snapshot, vms=tuple(vms))
    hosts = (
        replace(host, overloaded=False) if host.overloaded and host.name in eased else host
        for host in snapshot.hosts
    )
    return plan_relief(replace(snapshot, hosts=tuple(hosts)))


def just_left(state: StoredState, history: StepHistory, settings: Settings) -> set[str | None]:
    """The hosts that a VM has just left, whose last report may still tell of the wait before."""
    return {
        step.source
        for step in history.last_moves.values()
        if state.seconds_since(step.finished_ms or 0) < settings.timing.period_s
    }


def for_planning(
    snapshot: Snapshot, state: StoredState, history: StepHistory, settings: Settings
) -> Snapshot:
    """Keeps a planner away from what running plans still need, and from what has just failed."""
    open_steps = state.open_steps
    leaving = {step.vm for step in open_steps if step.action is Action.MIGRATE}
    placing = {step.vm for step in open_steps if step.action is Action.PLACE}

    # The cloud holds room for a migration once it is sent. Until then that falls to us.
    targets = {step.vm: step.host for step in open_steps if step.state is StepState.PLANNED}
    promised: dict[str, list[VM]] = defaultdict(list)
    vms = []
    for vm in snapshot.vms:
        if vm.id in targets:
            promised[targets[vm.id]].append(vm)
        if vm.host is None and vm.id in placing:
            continue
        if vm.id in leaving or vm.id in history.resting_vms:
            vm = replace(vm, movable=False)
        elif vm.id in history.resting_pairs:
            vm = replace(vm, avoid=(vm.avoid | history.resting_pairs[vm.id]) - {vm.host})
        vms.append(vm)

    hosts = []
    for host in snapshot.hosts:
        if _is_unavailable(host.name, state, history, settings):
            host = replace(host, state=HostState.DOWN)
        hosts.append(_holding(host, promised[host.name]) if host.name in promised else host)

    waiting = sum(s.action is Action.MIGRATE and s.state is StepState.PLANNED for s in open_steps)
    limits = snapshot.limits.after_migrations(len(state.migrations_this_hour) + waiting)
    snapshot = replace(snapshot, hosts=tuple(hosts), vms=tuple(vms), limits=limits)
    return _avoiding(snapshot, history.resting_targets)


def _is_unavailable(
    name: str, state: StoredState, history: StepHistory, settings: Settings
) -> bool:
    record = state.host(name)
    if record.power is Power.OFF:
        return (
            settings.modes.power is Mode.OBSERVE
            or name in history.resting_bmcs
            or state.seconds_since(record.power_since_ms) < settings.power.min_off_s
        )
    return record.power in (Power.PARKING, Power.STOPPING)


def _holding(host: Host, vms: list[VM]) -> Host:
    """The host with room kept for these VMs."""
    held: dict[str, Any] = {}
    for resource in RESOURCES:
        taken = sum(getattr(vm, resource.vm_field) for vm in vms)
        held[resource.held_field] = getattr(host, resource.held_field) + taken
    return replace(host, **held)


def _avoiding(snapshot: Snapshot, hosts: Set[str]) -> Snapshot:
    """No running VM migrates to `hosts`."""
    if not hosts:
        return snapshot

    @cache  # VMs share these sets, which can be as large as the fleet
    def widened(avoid: frozenset[str], own: str | None) -> frozenset[str]:
        return avoid.union(hosts) - {own}

    vms = (
        replace(vm, avoid=widened(vm.avoid, vm.host if vm.host in hosts else None))
        if vm.host is not None and vm.movable
        else vm
        for vm in snapshot.vms
    )
    return replace(snapshot, vms=tuple(vms))


def without_migrations(snapshot: Snapshot) -> Snapshot:
    return replace(snapshot, limits=replace(snapshot.limits, migrations=0))


def without_migrations_at(snapshot: Snapshot, sites: Set[str]) -> Snapshot:
    if not sites:
        return snapshot
    if len(sites) == len(snapshot.sites):
        return without_migrations(snapshot)
    hosts = {host.name for host in snapshot.hosts if host.site in sites}
    vms = (replace(vm, movable=False) if vm.host in hosts else vm for vm in snapshot.vms)
    return _avoiding(replace(snapshot, vms=tuple(vms)), hosts)


def with_placements(snapshot: Snapshot, plan: Plan) -> Snapshot:
    """The snapshot once the plan's new VMs are booting."""
    if not plan.placements:
        return snapshot
    vms = (
        replace(vm, host=plan.placements[vm.id], movable=False) if vm.id in plan.placements else vm
        for vm in snapshot.vms
    )
    return replace(snapshot, vms=tuple(vms))


def as_power_allows(snapshot: Snapshot, modes: Modes) -> Snapshot:
    """Emptying a host saves nothing if its VMs really move, while its shutdown is only shown."""
    if modes.power is not Mode.OBSERVE or modes.migrations is Mode.OBSERVE:
        return snapshot
    return replace(snapshot, hosts=tuple(replace(h, powers_off=False) for h in snapshot.hosts))


def running_hosts_only(snapshot: Snapshot) -> Snapshot:
    hosts = (
        replace(host, state=HostState.DOWN) if host.state is HostState.OFF else host
        for host in snapshot.hosts
    )
    return replace(snapshot, hosts=tuple(hosts))


def stale_sites_dearest(snapshot: Snapshot) -> Snapshot:
    """A stale site has an old price, or 0 if it never had one. Neither should draw new VMs."""
    dearest = max((abs(site.price_per_kwh) for site in snapshot.sites), default=0)
    sites = (
        replace(site, price_per_kwh=2 * dearest, past_prices=(), day_ahead_prices=())
        if site.stale
        else site
        for site in snapshot.sites
    )
    return replace(snapshot, sites=tuple(sites))
