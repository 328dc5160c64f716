"""The simulated cloud: which VM is where, at what frequency, and how it came to be so.

A planner may be anyone's plugin, so no plan is carried out unchecked.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime
from typing import Literal, NamedTuple

from freqctl.clock import iso
from freqctl.errors import FreqctlError
from freqctl.model import VM, Host, Plan, Snapshot, rules

SHOWN_FAULTS = 3


class Action(NamedTuple):
    """One row of the schedule."""

    time: datetime
    action: Literal["place", "migrate", "frequency"]
    vm: str | None
    host: str
    mhz: int | None = None


class Cloud:
    def __init__(self, hosts: Iterable[Host]) -> None:
        self.hosts = {host.name: host for host in hosts}
        self.vms: dict[str, VM] = {}  # as a planner sees them, the waiting ones too
        self.waiting: set[str] = set()
        self.mhz = {name: host.max_mhz for name, host in self.hosts.items()}
        self.capped: set[str] = set()
        self.schedule: list[Action] = []
        # What the meter has not seen yet: the hosts to read again, and where VMs have gone.
        self.changed = {name for name, host in self.hosts.items() if not host.powers_off}
        self.moved: dict[str, str | None] = {}
        self._on: dict[str, dict[str, VM]] = defaultdict(dict)

    def vms_on(self, host: str) -> list[VM]:
        return list(self._on[host].values())

    def admit(self, vm: VM) -> None:
        self.vms[vm.id] = vm
        self.waiting.add(vm.id)

    def remove(self, vm_id: str) -> None:
        self._lift(self.vms.pop(vm_id))

    def set_estimate(self, vm_id: str, beta: float) -> None:
        self._store(replace(self.vms[vm_id], beta=beta))

    def place(self, now: datetime, vm_id: str, host: str) -> None:
        self._move(replace(self.vms[vm_id], host=host))
        self.schedule.append(Action(now, "place", vm_id, host))

    def set_mhz(self, now: datetime, host: str, mhz: int) -> None:
        self.mhz[host] = mhz
        if mhz == self.hosts[host].max_mhz:
            self.capped.remove(host)
        else:
            self.capped.add(host)
        self.changed.add(host)
        self.schedule.append(Action(now, "frequency", None, host, mhz))

    def apply(self, now: datetime, plan: Plan) -> None:
        """Carry out a whole plan at once."""
        for vm_id, host in sorted(plan.migrations.items()):
            vm = self.vms[vm_id]
            self._move(replace(vm, host=host, moved=now, moved_from=vm.host))
            self.schedule.append(Action(now, "migrate", vm_id, host))
        for vm_id, host in sorted(plan.placements.items()):
            self.place(now, vm_id, host)
        steps = {host: mhz for host, mhz in plan.caps_mhz.items() if mhz != self.mhz[host]}
        steps |= {host: self.hosts[host].max_mhz for host in self.capped.difference(plan.caps_mhz)}
        for host in sorted(steps):
            self.set_mhz(now, host, steps[host])

    def _move(self, vm: VM) -> None:
        self._lift(self.vms[vm.id])
        self._store(vm)
        assert vm.host is not None
        self.changed.add(vm.host)
        self.moved[vm.id] = vm.host

    def _lift(self, vm: VM) -> None:
        if vm.host is None:
            self.waiting.remove(vm.id)
        else:
            del self._on[vm.host][vm.id]
            self.changed.add(vm.host)
            self.moved[vm.id] = None

    def _store(self, vm: VM) -> None:
        self.vms[vm.id] = vm
        if vm.host is not None:
            self._on[vm.host][vm.id] = vm


class UnsoundPlanError(FreqctlError):
    """A planner broke a placement rule or a limit."""


class Checker:
    """`rules.violations`, on only that part of the cloud where something can have gone wrong.

    A cap that was sound stays so until its host gets a VM or one of its VMs gets a new β.
    """

    def __init__(self, planner: str, cloud: Cloud) -> None:
        self._planner, self._cloud = planner, cloud
        self._sound_caps: dict[str, set[int]] = defaultdict(set)

    def check_caps_again(self) -> None:
        self._sound_caps.clear()

    def require_sound(self, snapshot: Snapshot, plan: Plan) -> None:
        """Stop the run if `plan` breaks a rule. `snapshot` gives the time, sites and limits."""
        found = self.faults(snapshot, plan) if isinstance(plan, Plan) else ["it is not a Plan"]
        if found:
            more = f"; and {len(found) - SHOWN_FAULTS} more" if len(found) > SHOWN_FAULTS else ""
            raise UnsoundPlanError(
                f"planner {self._planner} made an unsound plan at {iso(snapshot.time)}: "
                f"{'; '.join(found[:SHOWN_FAULTS])}{more}. This is a fault in the planner"
            )

    def faults(self, snapshot: Snapshot, plan: Plan) -> list[str]:
        """The rules that `plan` breaks. If there are none, it is taken to be carried out."""
        sound = self._sound_caps
        for host in (*plan.placements.values(), *plan.migrations.values()):
            sound.pop(host, None)
        caps = {host: mhz for host, mhz in plan.caps_mhz.items() if mhz not in sound[host]}
        news = replace(plan, caps_mhz=caps)
        found = rules.violations(self._part_for(snapshot, news), news)
        if not found:
            for host, mhz in caps.items():
                sound[host].add(mhz)
        return found

    def _part_for(self, snapshot: Snapshot, plan: Plan) -> Snapshot:
        cloud, targets = self._cloud, {**plan.placements, **plan.migrations}
        hosts = {*targets.values(), *plan.caps_mhz} & cloud.hosts.keys()
        vms = {vm_id: cloud.vms[vm_id] for vm_id in targets if vm_id in cloud.vms}
        if groups := {vm.group.name for vm in vms.values() if vm.group}:
            vms |= {vm.id: vm for vm in cloud.vms.values() if vm.group and vm.group.name in groups}
        vms |= {vm.id: vm for host in hosts for vm in cloud.vms_on(host)}
        hosts |= {vm.host for vm in vms.values() if vm.host is not None}
        return replace(
            snapshot, hosts=tuple(cloud.hosts[host] for host in hosts), vms=tuple(vms.values())
        )
