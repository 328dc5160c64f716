"""The fake cloud's state: its time, its hosts, which VM is on which, and its own scheduler."""

import heapq
import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from enum import StrEnum
from typing import Any, Literal

from freqctl.clock import to_ms
from freqctl.demo.behaviour import Behaviour, Bmc
from freqctl.demo.record import Recorder
from freqctl.drivers.cloud import CloudError, CloudHost
from freqctl.model import VM, Host, HostState
from freqctl.model.rules import ROOM_TOLERANCE


class Timeline:
    """Future events. Each runs at its own time, however seldom the world is looked at."""

    def __init__(self, now: datetime) -> None:
        self.now = now
        self._events: list[tuple[datetime, int, Callable[[], None]]] = []
        self._order = itertools.count()

    @property
    def now_ms(self) -> int:
        return to_ms(self.now)

    def at(self, moment: datetime, event: Callable[[], None]) -> None:
        heapq.heappush(self._events, (max(moment, self.now), next(self._order), event))

    def after(self, seconds: float, event: Callable[[], None]) -> None:
        self.at(self.now + timedelta(seconds=seconds), event)

    def advance(self, moment: datetime) -> None:
        """Run all that is due by `moment`. Time never goes back."""
        while self._events and self._events[0][0] <= max(moment, self.now):
            self.now, _, event = heapq.heappop(self._events)
            event()
        self.now = max(moment, self.now)


class Power(StrEnum):
    ON = "on"
    SHUTTING_DOWN = "shutting down"
    OFF = "off"
    BOOTING = "booting"


@dataclass(frozen=True, slots=True, kw_only=True)
class HostSetup:
    """What the operator has made of a host, besides what `Host` holds."""

    zone: str = ""
    aggregates: frozenset[str] = frozenset()
    services: tuple[str, ...] = ()  # that its agent finds


@dataclass(kw_only=True)
class Machine:
    """One host: its power, and the room that is left on it."""

    host: Host  # its `own_cores` is its true load besides the VMs
    region: str
    setup: HostSetup
    mhz: int
    power: Power
    crashed: bool
    disabled_by: Literal["freqctl", "operator"] | None
    disabled_as_failed: bool = False
    bmc: Bmc = Bmc()
    downs: int = 0  # how often it has gone down, which tells one boot from the next
    vms: dict[str, VM] = field(default_factory=dict)
    arriving: dict[str, VM] = field(default_factory=dict)  # these hold room on their sources too

    @classmethod
    def of(cls, host: Host, region: str, setup: HostSetup) -> "Machine":
        machine = cls(
            host=host,
            region=region,
            setup=setup,
            mhz=host.max_mhz,
            power=Power.OFF if host.state is HostState.OFF else Power.ON,
            crashed=host.state is HostState.DOWN,
            disabled_by="freqctl" if host.state is HostState.OFF else None,
        )
        if host.state is HostState.MAINTENANCE:
            machine.disabled_by = "operator"
        return machine

    @property
    def name(self) -> str:
        return self.host.name

    @property
    def up(self) -> bool:
        return self.power is Power.ON and not self.crashed

    @property
    def claims(self) -> list[VM]:
        return [*self.vms.values(), *self.arriving.values()]

    @property
    def free_cores(self) -> float:
        return self.host.offered_cores - self.host.held_cores - sum(vm.cores for vm in self.claims)

    @property
    def free_ram_gb(self) -> float:
        taken_gb = sum(vm.ram_gb for vm in self.claims)
        return self.host.offered_ram_gb - self.host.held_ram_gb - taken_gb

    def why_no_room(self, vm: VM) -> str | None:
        if vm.cores > self.free_cores + ROOM_TOLERANCE:
            return f"{self.name} has {self.free_cores:g} free cores, and needs {vm.cores:g}"
        if vm.ram_gb > self.free_ram_gb + ROOM_TOLERANCE:
            return f"{self.name} has {self.free_ram_gb:g} GB free, and needs {vm.ram_gb:g}"
        if vm.disk_gb and self.host.disk_gb is not None:
            free_gb = self.host.disk_gb - self.host.held_disk_gb
            free_gb -= sum(each.disk_gb for each in self.claims)
            if vm.disk_gb > free_gb + ROOM_TOLERANCE:
                return f"{self.name} has {free_gb:g} GB of disk free, and needs {vm.disk_gb:g}"
        return None

    def why_not(self, vm: VM) -> str | None:
        """Why the cloud's scheduler would not send `vm` here, server groups aside."""
        host = self.host
        if not self.up:
            return f"{self.name} is down"
        if self.disabled_by:
            return f"{self.name} is disabled"
        if self.name in vm.avoid or (vm.sites is not None and host.site not in vm.sites):
            return f"{vm.id} may not run on {self.name}"
        most_cores, most_gb = host.max_vm_cores or vm.cores, host.max_vm_ram_gb or vm.ram_gb
        if vm.cores > most_cores or vm.ram_gb > most_gb:
            return f"{self.name} takes no VM of that size"
        return self.why_no_room(vm)

    def listed(self) -> CloudHost:
        """What a cloud knows of it. Frequencies and power are for the agent to tell."""
        host, arriving = self.host, self.arriving.values()
        capacity = Host(
            name=host.name,
            site=host.site,
            cores=host.cores,
            ram_gb=host.ram_gb,
            cpu_ratio=host.cpu_ratio,
            ram_ratio=host.ram_ratio,
            held_cores=host.held_cores + sum(vm.cores for vm in arriving),
            held_ram_gb=host.held_ram_gb + sum(vm.ram_gb for vm in arriving),
            disk_gb=host.disk_gb,
            held_disk_gb=host.held_disk_gb + sum(vm.disk_gb for vm in arriving),
            pool=host.pool,
            max_vm_cores=host.max_vm_cores,
            max_vm_ram_gb=host.max_vm_ram_gb,
        )
        return CloudHost(
            host=capacity,
            region=self.region,
            up=self.up,
            disabled_by=self.disabled_by,
            disabled_reason="a failure monitor found it down" if self.disabled_as_failed else "",
            disabled_as_failed=self.disabled_as_failed,
            zone=self.setup.zone,
            aggregates=self.setup.aggregates,
        )


def _check(vm: VM) -> VM:
    if not (vm.cores > 0 and vm.ram_gb > 0 and 0 <= vm.beta <= 1):
        raise CloudError(f"{vm.id} needs some cores, some RAM, and a β from 0 to 1")
    return vm


class Cluster:
    """The hosts and their VMs. A VM's `beta` is the true one, which agents have to measure."""

    def __init__(self, machines: Iterable[Machine], timeline: Timeline, behaviour: Behaviour):
        self.timeline = timeline
        self.behaviour = behaviour
        self.recorder = Recorder(behaviour.record_size)
        self.machines = {machine.name: machine for machine in machines}
        self.vms: dict[str, VM] = {}
        self.waiting: set[str] = set()

    def machine(self, name: str) -> Machine:
        if name not in self.machines:
            raise CloudError(f"the fake cloud has no host {name}")
        return self.machines[name]

    def vm(self, id_: str) -> VM:
        if id_ not in self.vms:
            raise CloudError(f"the fake cloud has no VM {id_}")
        return self.vms[id_]

    def add(self, vm: VM) -> None:
        """A VM that names a host is on it at once, whatever the host's state. Others wait."""
        if vm.id in self.vms:
            raise CloudError(f"the fake cloud has a VM {vm.id} already")
        _check(vm)
        if vm.host is None:
            self.vms[vm.id] = vm
            self.waiting.add(vm.id)
            self._schedule_later(vm.id)
            return
        machine = self.machine(vm.host)
        if reason := machine.why_no_room(vm):
            raise CloudError(f"cannot add {vm.id}: {reason}")
        self.put(replace(vm, started=vm.started or self.timeline.now), machine)

    def remove(self, id_: str) -> None:
        vm = self.vms.pop(id_)
        self.waiting.discard(id_)
        self.recorder.stops(id_, self.timeline.now_ms)
        if vm.host is not None:
            del self.machines[vm.host].vms[id_]

    def put(self, vm: VM, machine: Machine) -> None:
        if vm.id in self.vms:
            self.remove(vm.id)
        self.vms[vm.id] = machine.vms[vm.id] = replace(vm, host=machine.name)
        self._record(vm, machine)

    def change(self, id_: str, **fields: Any) -> None:
        before = self.vm(id_)
        vm = self.vms[id_] = _check(replace(before, **fields))
        if vm.host is not None:
            machine = self.machines[vm.host]
            machine.vms[id_] = vm
            if vm.running != before.running:
                self._record(vm, machine)

    def host_changed(self, machine: Machine) -> None:
        """Call when a host has come up, gone down or changed its frequency."""
        if not machine.up:
            machine.downs += 1
            machine.mhz = machine.host.max_mhz  # a cap does not outlive the kernel
        for vm in machine.vms.values():
            self._record(vm, machine)

    def _record(self, vm: VM, machine: Machine) -> None:
        if vm.running and machine.up:
            self.recorder.runs(vm, machine.name, machine.mhz, self.timeline.now_ms)
        else:
            self.recorder.stops(vm.id, self.timeline.now_ms)

    def why_not(self, vm: VM, target: Machine) -> str | None:
        """Why the scheduler would not send `vm` to `target`."""
        return target.why_not(vm) or self._why_group_forbids(vm, target)

    def _why_group_forbids(self, vm: VM, target: Machine) -> str | None:
        if vm.group is None:
            return None
        peers = [
            machine.name
            for machine in self.machines.values()
            for other in machine.claims
            if other.id != vm.id and other.group and other.group.name == vm.group.name
        ]
        if vm.group.together and set(peers) - {target.name}:
            return f"group {vm.group.name} must share one host"
        if not vm.group.together and peers.count(target.name) >= vm.group.max_per_host:
            return f"{target.name} holds its share of group {vm.group.name}"
        return None

    def place(self, id_: str, host: str) -> None:
        vm, machine = self.vm(id_), self.machine(host)
        if vm.host is not None:
            raise CloudError(f"{id_} is on {vm.host} already")
        if reason := self.why_not(vm, machine):
            raise CloudError(f"cannot boot {id_}: {reason}")
        self.put(replace(vm, started=self.timeline.now), machine)

    def _schedule_later(self, id_: str) -> None:
        self.timeline.after(self.behaviour.placement_timeout_s, lambda: self._schedule(id_))

    def _schedule(self, id_: str) -> None:
        """Spread VMs out, as Nova's default weighers do."""
        if id_ not in self.waiting:
            return
        vm = self.vms[id_]
        fitting = [machine for machine in self.machines.values() if not self.why_not(vm, machine)]
        if fitting:
            self.place(id_, max(fitting, key=lambda m: (m.free_ram_gb, m.free_cores)).name)
        else:
            self._schedule_later(id_)
