"""Turns the state that a planner wants into steps, each with its reasons and what it waits for."""

from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace

from freqctl.controller.planning import spares
from freqctl.controller.settings import PowerSettings
from freqctl.controller.state import StoredState
from freqctl.db.hosts import Power
from freqctl.db.plans import Action, Purpose, Step
from freqctl.db.types import storable
from freqctl.model import VM, HostState, Plan, Snapshot
from freqctl.model.rules import Occupancy
from freqctl.model.tradeoff import revenue_loss_per_h, running_watts, tradeoffs


@dataclass(slots=True)
class _Effect:
    """What one step saves and loses."""

    saved_w: float = 0.0
    saved_per_h: float = 0.0
    lost_per_h: float = 0.0


class PlanBuilder:
    """Collects steps, and keeps the cloud as they would leave it. `take` ends one plan."""

    def __init__(self, snapshot: Snapshot, state: StoredState, policy: PowerSettings) -> None:
        self._state = state
        self._policy = policy
        self._cloud = Occupancy(snapshot)
        self._leases_mhz = {
            host.name: mhz for host in snapshot.hosts if (mhz := state.host(host.name).lease_mhz)
        }
        waking = state.targets_of(Action.WAKE)
        self._off = {host.name for host in snapshot.hosts if host.state is HostState.OFF} - waking
        self._steps: list[Step] = []
        self._touching: dict[str, list[Step]] = defaultdict(list)
        # Hosts that an earlier plan is still changing, or that this one cannot bring to its end.
        self._unsettled = _hosts_of(state.open_steps)
        self._expecting = state.targets_of(Action.MIGRATE, Action.PLACE)

    def lift_caps(self, caps_mhz: Mapping[str, int]) -> None:
        """Raise every lease that is below the wanted cap."""
        for name, lease_mhz in list(self._leases_mhz.items()):
            host = self._cloud.hosts[name]
            wanted_mhz = caps_mhz.get(name, host.max_mhz)
            if wanted_mhz > lease_mhz or lease_mhz not in host.steps_mhz[:-1]:
                self._cap(name, wanted_mhz, Purpose.SERVICE)

    def transfer(self, snapshot: Snapshot, plan: Plan, purpose: Purpose) -> None:
        """Place and migrate, waking the targets that are off."""
        for vm, target in _in_safe_order(snapshot, plan):
            self._transfer(vm, target, Purpose.RELIEF if vm.id in plan.relief else purpose)
        for id_, target in {**plan.placements, **plan.migrations}.items():
            if (host := self._cloud.host_of(self._cloud.vms[id_])) != target:
                self._unsettled |= {target, host or target}

    def lower_caps(self, caps_mhz: Mapping[str, int]) -> None:
        """Cap each host once the VMs that the cap was chosen for are on it."""
        for name, mhz in caps_mhz.items():
            if mhz < self._mhz(name) and name not in self._unsettled:
                self._cap(name, mhz, Purpose.SAVING)

    def hold_ceilings(self, caps_mhz: Mapping[str, int]) -> None:
        """Cap hosts at once, even those that VMs are leaving. One that expects a VM must wait."""
        for name, mhz in caps_mhz.items():
            if mhz < self._mhz(name) and name not in self._expecting:
                self._cap(name, mhz, Purpose.SAVING)

    def wake(self, name: str, purpose: Purpose) -> None:
        """Call it once for a host at most, and only for one that is not running."""
        self._off.add(name)  # a host in maintenance is not listed as off, even if it is
        with self._changing(name) as effect:
            self._off.discard(name)
        if self._state.host(name).power is Power.OFF:
            self._add(Step(number=0, action=Action.WAKE, purpose=purpose, host=name), effect)

    def wake_spares(self, failed_bmcs: Container[str], purpose: Purpose) -> None:
        for name in spares.to_wake(self._cloud, self._off, self._state, self._policy, failed_bmcs):
            self.wake(name, purpose)

    def power_off_surplus(self, sites: Container[str]) -> None:
        for name in spares.to_power_off(self._cloud, self._off, self._state, self._policy):
            if name not in self._unsettled and self._cloud.hosts[name].site in sites:
                with self._changing(name) as effect:
                    self._off.add(name)
                self._add(Step(number=0, action=Action.POWER_OFF, host=name), effect)

    def take(self) -> list[Step]:
        """The steps so far. Later ones form another plan, which starts where these end."""
        steps, self._steps = self._steps, []
        self._touching.clear()
        self._unsettled |= _hosts_of(step for step in steps if step.vm)
        return steps

    def _transfer(self, vm: VM, target: str, purpose: Purpose) -> None:
        cloud, source = self._cloud, self._cloud.host_of(vm)
        if target in self._off:
            self.wake(target, purpose)
        with self._changing(target, source or target) as effect:
            cloud.put(vm, target)
        self._expecting.add(target)
        name = storable(vm.name) or None
        step = Step(
            number=0, action=Action.PLACE, purpose=purpose, host=target, vm=vm.id, vm_name=name
        )
        if source is not None:
            origin, site = (cloud.sites[cloud.hosts[name].site] for name in (source, target))
            disk_gb = vm.copied_disk_gb
            cost = cloud.snapshot.costs.of_migration(vm.ram_gb, origin, site, disk_gb)
            step = replace(
                step, action=Action.MIGRATE, source=source, disk_gb=disk_gb, one_off_cost=cost
            )
        # It waits for the target to be ready and to have room, and for its own first leg.
        # A new VM does not wait for a cap: the agent's guard lifts that within two samples.
        needs = [
            earlier
            for earlier in self._touching[target]
            if earlier.source == target
            or earlier.action is Action.WAKE
            or (earlier.action is Action.CAP and source is not None)
        ]
        needs += [earlier for earlier in self._touching[source or target] if earlier.vm == vm.id]
        self._add(step, effect, needs)

    def _cap(self, name: str, mhz: int, purpose: Purpose) -> None:
        host, snapshot = self._cloud.hosts[name], self._cloud.snapshot
        lease_mhz = mhz if mhz < host.max_mhz else None
        with self._changing(name) as effect:
            self._leases_mhz.pop(name, None)
            if lease_mhz is not None:
                self._leases_mhz[name] = lease_mhz
        step = Step(number=0, action=Action.CAP, purpose=purpose, host=name, mhz=lease_mhz)
        if vms := self._cloud.vms_on(name):
            site = self._cloud.sites[host.site]
            table = tradeoffs(host, vms, site, snapshot.costs, snapshot.limits)
            step = replace(step, tradeoffs=tuple(table))
        self._add(step, effect)

    def _add(self, step: Step, effect: _Effect, needs: Iterable[Step] | None = None) -> None:
        """By default a step waits for every move into and out of its host."""
        if needs is None:
            needs = (earlier for earlier in self._touching[step.host] if earlier.vm)
        numbers = tuple(sorted({earlier.number for earlier in needs}))
        step = replace(step, number=len(self._steps) + 1, needs=numbers, **asdict(effect))
        self._steps.append(step)
        for name in _hosts_of([step]):
            self._touching[name].append(step)

    def _mhz(self, name: str) -> int:
        return self._leases_mhz.get(name, self._cloud.hosts[name].max_mhz)

    @contextmanager
    def _changing(self, *names: str) -> Iterator[_Effect]:
        """Once the block ends, the effect is that of what the block did to these hosts."""
        effect = _Effect()
        self._tally(effect, names, +1)
        yield effect
        self._tally(effect, names, -1)

    def _tally(self, effect: _Effect, names: tuple[str, ...], sign: int) -> None:
        costs = self._cloud.snapshot.costs
        for name in set(names) - self._off:
            # An empty host draws its idle power until a step of its own switches it off.
            host = self._cloud.hosts[name]
            vms, mhz = self._cloud.vms_on(name), self._mhz(name)
            watts = running_watts(host, vms, mhz)
            per_kwh = costs.per_it_kwh(self._cloud.sites[host.site])
            effect.saved_w += sign * watts
            effect.saved_per_h += sign * watts / 1000 * per_kwh
            effect.lost_per_h -= sign * revenue_loss_per_h(host, vms, mhz, costs)


def _hosts_of(steps: Iterable[Step]) -> set[str]:
    return {name for step in steps for name in (step.host, step.source) if name}


def _in_safe_order(snapshot: Snapshot, plan: Plan) -> list[tuple[VM, str]]:
    """Each VM with its next host, in an order in which no move overfills one.

    A planner returns only the state to reach. A chain (A waits for B's room) needs the right order,
    and a cycle (A and B swap) needs one VM to step aside to a third host first. Moves for which
    there is no safe order are left out.
    """
    if not plan.placements and not plan.migrations:
        return []
    cloud = Occupancy(snapshot)
    waiting = {**plan.placements, **plan.migrations}
    ordered: list[tuple[VM, str]] = []
    stepped_aside: set[str] = set()

    def carry_out(vm: VM, target: str) -> None:
        ordered.append((vm, target))
        cloud.put(vm, target)

    while waiting:
        count = len(ordered)
        for id_, target in list(waiting.items()):
            if cloud.why_not(cloud.vms[id_], target) is None:
                carry_out(cloud.vms[id_], waiting.pop(id_))
        if len(ordered) == count:
            detour = _detour(cloud, waiting, stepped_aside)
            if detour is None:
                break
            stepped_aside.add(detour[0].id)
            carry_out(*detour)
    # Detours that did not get their VM through would move it for nothing.
    stranded = stepped_aside & waiting.keys()
    if not stranded:
        return ordered
    migrations = {id_: to for id_, to in plan.migrations.items() if id_ not in stranded}
    return _in_safe_order(snapshot, Plan(placements=plan.placements, migrations=migrations))


def _detour(cloud: Occupancy, waiting: dict[str, str], tried: set[str]) -> tuple[VM, str] | None:
    """The smallest VM that is in another's way, and a running host where it can wait."""
    wanted = set(waiting.values())
    blockers = [cloud.vms[id_] for id_ in waiting.keys() - tried]
    for vm in sorted(blockers, key=lambda vm: (vm.ram_gb, vm.id)):
        source = cloud.host_of(vm)
        if source is None or source not in wanted:
            continue
        site = cloud.hosts[source].site
        for host in sorted(cloud.hosts.values(), key=lambda h: (h.site != site, h.name in wanted)):
            is_other = host.name not in (source, waiting[vm.id])
            if is_other and host.state is HostState.ON and cloud.why_not(vm, host.name) is None:
                return vm, host.name
    return None
