"""Live migrations: they take time, hold room on both hosts, and can fail."""

import random
from collections import OrderedDict, deque
from dataclasses import dataclass, replace

from freqctl.clock import to_ms
from freqctl.demo.behaviour import Fault
from freqctl.demo.cluster import Cluster
from freqctl.demo.record import Request
from freqctl.drivers.cloud import CloudError, MigrationRefused, Move, MoveState, MoveStatus

REMEMBERED = 10_000  # migrations whose outcome can still be asked for
ABORT_S = 5.0

# The weights of the faults that `migration_failure_rate` draws from.
_USUAL_FAULTS = {Fault.REFUSE: 4, Fault.ROLL_BACK: 4, Fault.ERROR: 1, Fault.HANG: 1}
_DONE = MoveStatus(MoveState.DONE)
_ENDINGS: dict[Fault | None, MoveStatus] = {
    Fault.ROLL_BACK: MoveStatus(MoveState.ROLLED_BACK, "the memory copy did not converge"),
    Fault.ERROR: MoveStatus(MoveState.ERROR, "the hypervisor failed at the switch-over"),
}
_NO_ANSWER = "the fake cloud did not answer in time"


@dataclass
class _Migration:
    move: Move
    status: MoveStatus


def _key(move: Move) -> tuple[str, str, int]:
    if move.sent_at.tzinfo is None:
        raise CloudError("sent_at needs a time zone")
    return move.vm, move.target, to_ms(move.sent_at)  # the store keeps whole milliseconds


class Migrations:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._random = random.Random(f"migrations {cluster.behaviour.seed}")
        self._known: OrderedDict[tuple[str, str, int], _Migration] = OrderedDict()
        self._running: dict[str, _Migration] = {}
        self._injected: dict[str | None, deque[Fault]] = {}
        self._in_error: set[str] = set()
        self.refusals: dict[str, str] = {}  # by VM: a reason that no listing shows

    def holds(self, vm: str) -> bool:
        """Whether `vm` is migrating, or waits for repair after a migration."""
        return vm in self._running or vm in self._in_error

    def inject(self, fault: Fault, vm: str | None) -> None:
        self._injected.setdefault(vm, deque()).append(fault)

    def start(self, move: Move) -> None:
        key, refusal = _key(move), self._why_refused(move)
        fault = None if refusal else self._next_fault(move.vm)
        if fault is Fault.LOSE_REQUEST:
            raise CloudError(_NO_ANSWER)
        now_ms = self._cluster.timeline.now_ms
        self._cluster.recorder.add(Request(move=move, at_ms=now_ms, refusal=refusal))
        if refusal:
            raise MigrationRefused(refusal)
        migration = self._known[key] = _Migration(move, MoveStatus(MoveState.RUNNING))
        if len(self._known) > REMEMBERED:
            self._known.popitem(last=False)
        if fault is Fault.REFUSE:
            migration.status = MoveStatus(MoveState.REFUSED, "No valid host was found")
            return
        vm, behaviour = self._cluster.vms[move.vm], self._cluster.behaviour
        self._running[vm.id] = migration
        self._cluster.machines[move.target].arriving[vm.id] = vm
        if fault is not Fault.HANG:
            copied_gb = vm.ram_gb + vm.copied_disk_gb
            seconds = behaviour.migration_s + behaviour.migration_s_per_gb * copied_gb
            ending = _ENDINGS.get(fault, _DONE)
            self._cluster.timeline.after(seconds, lambda: self._end(migration, ending))
        if fault is Fault.LOSE_REPLY:
            raise CloudError(_NO_ANSWER)

    def status(self, move: Move) -> MoveStatus:
        if migration := self._known.get(_key(move)):
            return migration.status
        vm = self._cluster.vms.get(move.vm)
        if vm is None:
            return MoveStatus(MoveState.GONE, f"{move.vm} was deleted")
        if vm.host == move.source:
            return MoveStatus(MoveState.UNSEEN)
        if vm.host == move.target:
            return _DONE
        return MoveStatus(MoveState.REFUSED, f"{move.vm} is not on {move.source}")

    def abort(self, move: Move) -> None:
        """It may still finish first, as a real one may."""
        if migration := self._known.get(_key(move)):
            aborted = MoveStatus(MoveState.ROLLED_BACK, "it was aborted")
            self._cluster.timeline.after(ABORT_S, lambda: self._end(migration, aborted))

    def vm_deleted(self, vm: str) -> None:
        self._in_error.discard(vm)
        if vm in self._running:
            self._end(self._running[vm], MoveStatus(MoveState.GONE, f"{vm} was deleted"))

    def host_lost(self, host: str) -> None:
        for migration in list(self._running.values()):
            if host in (migration.move.source, migration.move.target):
                state = MoveState.ERROR if host == migration.move.source else MoveState.ROLLED_BACK
                self._end(migration, MoveStatus(state, f"{host} went down"))

    def _why_refused(self, move: Move) -> str | None:
        cluster = self._cluster
        vm, target = cluster.vms.get(move.vm), cluster.machines.get(move.target)
        if vm is None or target is None:
            return f"{move.vm if vm is None else move.target} could not be found"
        if vm.host is None or vm.host != move.source:
            return f"{vm.id} is not on {move.source}"
        if self.holds(vm.id):
            return f"{vm.id} is {'migrating' if vm.id in self._running else 'in error'}"
        source = cluster.machines[move.source]
        if source is target:
            return f"{vm.id} is on {target.name} already"
        if not (vm.running and vm.movable and source.up):
            return f"{vm.id} is stopped, locked, or on a host that is down"
        if source.region != target.region:
            return f"{target.name} is in another region"
        return cluster.why_not(vm, target) or self.refusals.get(vm.id)

    def _next_fault(self, vm: str) -> Fault | None:
        for key in (vm, None):
            if self._injected.get(key):
                return self._injected[key].popleft()
        if self._random.random() >= self._cluster.behaviour.migration_failure_rate:
            return None
        return self._random.choices(list(_USUAL_FAULTS), list(_USUAL_FAULTS.values()))[0]

    def _end(self, migration: _Migration, status: MoveStatus) -> None:
        if migration.status.state is not MoveState.RUNNING:
            return
        migration.status = status
        cluster, vm = self._cluster, migration.move.vm
        target = cluster.machines[migration.move.target]
        del self._running[vm], target.arriving[vm]
        if status.state is MoveState.DONE:
            cluster.put(replace(cluster.vms[vm], moved=cluster.timeline.now), target)
        elif status.state is MoveState.ERROR:
            self._in_error.add(vm)
            cluster.timeline.after(cluster.behaviour.repair_s, lambda: self._in_error.discard(vm))
