"""The fake cloud itself. It needs no thread: each call first catches up with the clock."""

import threading
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from typing import Literal

from freqctl.clock import Clock
from freqctl.demo.behaviour import Behaviour, Bmc, DriverBug, Fault
from freqctl.demo.cluster import Cluster, HostSetup, Machine, Power, Timeline
from freqctl.demo.migrations import Migrations
from freqctl.demo.record import Outage, Record, Switch
from freqctl.drivers.cloud import CloudError, Inventory, Move, MoveStatus
from freqctl.model import VM, Host


@dataclass(frozen=True, slots=True, kw_only=True)
class Lifetime:
    """What a tenant does with one VM."""

    vm: VM  # its `beta` is the true one; without a `host` that has room, it waits to be placed
    start: datetime
    end: datetime | None  # None for one that stays
    loads: tuple[tuple[datetime, float], ...] = ()  # when its β changes, and to what


@dataclass(frozen=True, slots=True, kw_only=True)
class HostTruth:
    """A host as it really is, whatever the controller believes."""

    power: Power
    up: bool
    mhz: int
    vms: tuple[VM, ...]  # those that run, with their true β
    own_cores: float
    services: tuple[str, ...]


class World:
    """The hosts and VMs, with the cloud's API, its BMCs and its faults. Thread-safe.

    A host's `state` is how it starts: OFF is switched off and disabled by freqctl, MAINTENANCE is
    disabled by an operator, and DOWN has crashed. `lives` are in the order of their starts, and
    may be endless.
    """

    def __init__(
        self,
        clock: Clock,
        hosts: Iterable[Host],
        vms: Iterable[VM] = (),
        behaviour: Behaviour | None = None,
        *,
        lives: Iterable[Lifetime] = (),
        regions: Mapping[str, str] | None = None,  # by site
        setups: Mapping[str, HostSetup] | None = None,  # by host
    ) -> None:
        self.clock = clock
        self.behaviour = behaviour or Behaviour()
        self.hosts = {host.name: host for host in hosts}
        self.host_names = frozenset(self.hosts)
        self._lock = threading.Lock()
        self._timeline = Timeline(clock.now())
        machines = [
            Machine.of(
                host, (regions or {}).get(host.site, ""), (setups or {}).get(name, HostSetup())
            )
            for name, host in self.hosts.items()
        ]
        self._cluster = Cluster(machines, self._timeline, self.behaviour)
        self._migrations = Migrations(self._cluster)
        self._reachable = True
        self._bugs: Counter[str] = Counter()
        self._late_boots: dict[str, VM | None] = {}
        for vm in vms:
            self._cluster.add(vm)
        self._lives = iter(lives)
        self._await_next_life()

    @contextmanager
    def _now(self) -> Iterator[Cluster]:
        with self._lock:
            self._timeline.advance(self.clock.now())
            yield self._cluster

    @contextmanager
    def _api(self, call: str) -> Iterator[Cluster]:
        with self._now() as cluster:
            self._raise_bug(call)
            if not self._reachable:
                raise CloudError("the fake cloud cannot be reached")
            yield cluster

    def _raise_bug(self, call: str) -> None:
        if self._bugs[call] > 0:
            self._bugs[call] -= 1
            raise DriverBug(f"the fake driver's {call} met something that it did not expect")

    # The cloud's API, as `CloudDriver` and its optional protocols describe it.

    def inventory(self) -> Inventory:
        with self._api("inventory"):
            return self._inventory()

    def _inventory(self) -> Inventory:
        return Inventory(
            hosts=tuple(machine.listed() for machine in self._cluster.machines.values()),
            vms=tuple(self._listed(vm) for vm in self._cluster.vms.values()),
        )

    def inventory_of(self, hosts: Collection[str]) -> Inventory:
        with self._api("inventory_of") as cluster:
            machines = [each for name, each in cluster.machines.items() if name in hosts]
            return Inventory(
                hosts=tuple(machine.listed() for machine in machines),
                vms=tuple(self._listed(vm) for machine in machines for vm in machine.vms.values()),
            )

    def _listed(self, vm: VM) -> VM:
        movable = vm.movable and vm.running and not self._migrations.holds(vm.id)
        return replace(vm, beta=1.0, peak_beta=None, busy_cores=None, movable=movable)

    def start_migration(self, move: Move) -> None:
        with self._api("start_migration"):
            self._migrations.start(move)

    def migration_status(self, move: Move) -> MoveStatus:
        with self._api("migration_status"):
            return self._migrations.status(move)

    def abort_migration(self, move: Move) -> None:
        with self._api("abort_migration"):
            self._migrations.abort(move)

    def disable_host(self, host: str) -> None:
        with self._api("disable_host") as cluster:
            machine = cluster.machine(host)
            machine.disabled_by = machine.disabled_by or "freqctl"
            self._timeline.after(1, partial(self._land_late_boot, "disable"))

    def enable_host(self, host: str) -> None:
        with self._api("enable_host") as cluster:
            machine = cluster.machine(host)
            if machine.disabled_by == "freqctl":
                machine.disabled_by = None

    def reclaim_host(self, host: str) -> None:
        with self._api("reclaim_host") as cluster:
            machine = cluster.machine(host)
            if machine.disabled_as_failed:
                machine.disabled_by, machine.disabled_as_failed = "freqctl", False

    def waiting_vms(self) -> frozenset[str]:
        with self._api("waiting_vms") as cluster:
            return frozenset(cluster.waiting)

    def place(self, vm: str, host: str) -> None:
        with self._api("place") as cluster:
            cluster.place(vm, host)

    # The hosts' BMCs. Like real ones, they neither know nor care what runs on the host.

    def bmc(self, host: str, call: str) -> Bmc:
        """How the host's BMC will answer `call`. The power driver acts that out."""
        with self._now() as cluster:
            self._raise_bug(call)
            return cluster.machine(host).bmc

    def is_on(self, host: str) -> bool:
        with self._now() as cluster:
            return cluster.machine(host).power is not Power.OFF

    def power_on(self, host: str) -> None:
        with self._now() as cluster:
            machine = cluster.machine(host)
            if machine.power is Power.OFF:
                self._switch(machine, Power.BOOTING, Power.ON, cluster.behaviour.boot_s)

    def shut_down(self, host: str) -> None:
        """A host that is booting or has crashed does not hear the request."""
        with self._now() as cluster:
            machine = cluster.machine(host)
            if not machine.up:
                return
            if vms := tuple(vm.id for vm in machine.claims):
                cluster.recorder.add(Outage(host=host, at_ms=self._timeline.now_ms, vms=vms))
            self._switch(machine, Power.SHUTTING_DOWN, Power.OFF, cluster.behaviour.shutdown_s)
            self._land_late_boot("shutdown")

    def _land_late_boot(self, after: str) -> None:
        for machine in self._cluster.machines.values():
            vm = self._late_boots.get(after)
            if (
                vm
                and machine.up
                and machine.disabled_by == "freqctl"
                and not machine.why_no_room(vm)
            ):
                self._cluster.add(replace(vm, host=machine.name))
                del self._late_boots[after]

    def _switch(self, machine: Machine, meanwhile: Power, then: Power, seconds: float) -> None:
        def become(power: Power) -> None:
            machine.power = power
            self._host_changed(machine)

        self._cluster.recorder.add(
            Switch(
                host=machine.name,
                on=then is Power.ON,
                at_ms=self._timeline.now_ms,
                own_cores=machine.host.own_cores,
                services=machine.setup.services,
            )
        )
        become(meanwhile)
        self._timeline.after(seconds, lambda: become(then))

    def _host_changed(self, machine: Machine) -> None:
        if not machine.up:
            self._migrations.host_lost(machine.name)
        self._cluster.host_changed(machine)
        after_s = self._cluster.behaviour.failure_monitor_s
        if after_s is not None and not machine.up:
            self._timeline.after(after_s, partial(_disable_if_still_down, machine, machine.downs))

    # What tenants do.

    def add_vm(self, vm: VM) -> None:
        """Without a host it waits to be placed."""
        with self._now() as cluster:
            cluster.add(vm)

    def delete_vm(self, vm: str) -> None:
        with self._now() as cluster:
            self._delete(cluster.vm(vm).id)

    def set_beta(self, vm: str, beta: float) -> None:
        with self._now() as cluster:
            cluster.change(vm, beta=beta)

    def set_running(self, vm: str, running: bool) -> None:
        with self._now() as cluster:
            cluster.change(vm, running=running)

    def _await_next_life(self) -> None:
        if life := next(self._lives, None):
            self._timeline.at(life.start, partial(self._begin_life, life))

    def _begin_life(self, life: Lifetime) -> None:
        self._await_next_life()
        cluster, vm = self._cluster, life.vm
        if vm.id in cluster.vms:  # added by hand, and then it is not ours to end
            return
        has_room = vm.host is not None and not cluster.machine(vm.host).why_no_room(vm)
        cluster.add(vm if has_room else replace(vm, host=None))
        for moment, beta in life.loads:
            self._timeline.at(moment, partial(self._change_load, vm.id, beta))
        if life.end is not None:
            self._timeline.at(life.end, partial(self._delete, vm.id))

    def _change_load(self, vm: str, beta: float) -> None:
        if vm in self._cluster.vms:
            self._cluster.change(vm, beta=beta)

    def _delete(self, vm: str) -> None:
        if vm in self._cluster.vms:
            self._migrations.vm_deleted(vm)
            self._cluster.remove(vm)

    # What operators do, and what goes wrong.

    def set_maintenance(self, host: str, on: bool) -> None:
        with self._now() as cluster:
            machine = cluster.machine(host)
            machine.disabled_by, machine.disabled_as_failed = "operator" if on else None, False

    def set_own_work(self, host: str, cores: float, services: tuple[str, ...] = ()) -> None:
        """What the host does besides running VMs: busy cores at full speed, and services."""
        with self._now() as cluster:
            machine = cluster.machine(host)
            machine.host = replace(machine.host, own_cores=cores)
            machine.setup = replace(machine.setup, services=services)

    def set_crashed(self, host: str, crashed: bool) -> None:
        """Its VMs stay listed on it, and run again when it is back."""
        with self._now() as cluster:
            machine = cluster.machine(host)
            machine.crashed = crashed
            self._host_changed(machine)

    def set_reachable(self, reachable: bool) -> None:
        """Take the cloud's API away, or bring it back. VMs and migrations go on."""
        with self._now():
            self._reachable = reachable

    def fail_migration(self, fault: Fault, vm: str | None = None) -> None:
        """The next migration of `vm`, or of any VM, meets `fault`. Calls queue up."""
        with self._now():
            self._migrations.inject(fault, vm)

    def refuse_migrations(self, vm: str, reason: str | None) -> None:
        """Every migration of `vm` is refused, as with a vTPM, until `reason` is None."""
        with self._now():
            self._migrations.refusals.pop(vm, None)
            if reason:
                self._migrations.refusals[vm] = reason

    def set_bmc(self, host: str, bmc: Bmc) -> None:
        with self._now() as cluster:
            cluster.machine(host).bmc = bmc

    def break_call(self, call: str, times: int = 1) -> None:
        """The next `times` calls of this method of either driver raise `DriverBug`."""
        with self._now():
            self._bugs[call] = times

    def boot_late(self, vm: VM | None, after: Literal["disable", "shutdown"]) -> None:
        """`vm` lands on a host that freqctl has disabled, as a boot that was under way does.

        It does so just after the next host is disabled, or while another host's BMC takes the next
        shutdown. None calls it off.
        """
        with self._now():
            self._late_boots[after] = vm

    # The truth, which the controller never sees.

    def truth(self, host: str) -> HostTruth:
        with self._now() as cluster:
            machine = cluster.machine(host)
            vms = tuple(vm for vm in machine.vms.values() if vm.running and machine.up)
            return HostTruth(
                power=machine.power,
                up=machine.up,
                mhz=machine.mhz,
                vms=vms,
                own_cores=machine.host.own_cores,
                services=machine.setup.services,
            )

    def true_inventory(self) -> Inventory:
        """What `inventory` would list if nothing were broken."""
        with self._now():
            return self._inventory()

    def caps_mhz(self) -> dict[str, int]:
        """The hosts that run below their maximum, and at what."""
        with self._now() as cluster:
            machines = cluster.machines.values()
            return {each.name: each.mhz for each in machines if each.mhz < each.host.max_mhz}

    def boots(self) -> dict[str, int]:
        """For each host that is up, a number that differs after each boot."""
        with self._now() as cluster:
            return {each.name: each.downs for each in cluster.machines.values() if each.up}

    def set_mhz(self, host: str, mhz: int) -> None:
        """The host's hardware tells what it runs at."""
        with self._now() as cluster:
            machine = cluster.machine(host)
            if mhz not in machine.host.steps_mhz:
                raise CloudError(f"{host} has no step of {mhz} MHz")
            if machine.up and machine.mhz != mhz:
                machine.mhz = mhz
                cluster.host_changed(machine)

    def record(self) -> Record:
        with self._now() as cluster:
            return cluster.recorder.read(self._timeline.now_ms)


def _disable_if_still_down(machine: Machine, downs: int) -> None:
    """As Masakari does, which cannot tell a host that was switched off from a dead one."""
    if not machine.up and machine.downs == downs and machine.disabled_by != "operator":
        machine.disabled_by, machine.disabled_as_failed = "operator", True
