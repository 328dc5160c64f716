"""The `CloudDriver` for libvirt."""

import time
from collections.abc import Callable, Collection, Sequence

from freqctl.clock import to_ms
from freqctl.drivers.cloud import (
    CloudError,
    Inventory,
    MigrationRefused,
    Move,
    MoveState,
    MoveStatus,
)
from freqctl.drivers.cloud.libvirt.connection import Connect, TimedConnection
from freqctl.drivers.cloud.libvirt.domain import Domain, Job, MigrationNote, State
from freqctl.drivers.cloud.libvirt.host_files import HostFiles
from freqctl.drivers.cloud.libvirt.inventory import InventoryReader
from freqctl.drivers.cloud.libvirt.migration import (
    MigrationThread,
    ObservedStatus,
    observe_migration,
)
from freqctl.drivers.cloud.libvirt.settings import Hypervisor
from freqctl.model import Snapshot
from freqctl.model.rules import Occupancy


class LibvirtDriver:
    def __init__(
        self,
        hosts: Sequence[Hypervisor],
        connect: Connect,
        host_files: HostFiles,
        timeout_s: float,
        monotonic: Callable[[], float] = time.monotonic,
    ) -> None:
        self._reader = InventoryReader(hosts, connect, host_files, timeout_s)
        self._connect, self._host_files = connect, host_files
        self._timeout_s, self._monotonic = timeout_s, monotonic
        self._threads: dict[str, MigrationThread] = {}  # the last for each VM
        self._uncertain: dict[Move, tuple[MoveState, float]] = {}  # a status, and since when

    def inventory(self) -> Inventory:
        bound_for = self._bound_for()
        inventory = self._reader.read_all(bound_for)
        for vm in self._threads.keys() - self._reader.vms.keys() - bound_for.keys():
            del self._threads[vm]
        return inventory

    def inventory_of(self, hosts: Collection[str]) -> Inventory:
        return self._reader.read(set(hosts), self._bound_for())

    def _bound_for(self) -> dict[str, str]:
        """The target of each VM that this process is migrating."""
        return {vm: each.move.target for vm, each in self._threads.items() if each.is_alive()}

    def start_migration(self, move: Move) -> None:
        if reason := self._why_not(move):
            raise MigrationRefused(reason)
        source, target = self._reader.hosts[move.source], self._reader.hosts[move.target]
        domain = self._reader.vms[move.vm].home.domain
        note = MigrationNote(
            target=move.target, sent_ms=to_ms(move.sent_at), autostart=domain.autostart
        )
        self._connection_to(move.source).call(lambda host: host.write_note(move.vm, note))
        thread = MigrationThread(
            move, note, target.route, lambda: self._connect(source.uri), self._timeout_s
        )
        self._threads[move.vm] = thread
        thread.start()

    def _why_not(self, move: Move) -> str | None:
        """libvirt has no scheduler to say no: it would overfill the target."""
        known = self._reader.vms.get(move.vm)
        # A second copy of the VM, or the rest of its group, may be on any host.
        is_plain = known and not known.claims and not known.home.domain.settings.group
        inventory = self.inventory_of((move.source, move.target)) if is_plain else self.inventory()
        hosts = {listed.host.name: listed for listed in inventory.hosts}
        located, target = self._reader.vms.get(move.vm), hosts.get(move.target)
        if located is None or located.home.host != move.source:
            return f"it is not on {move.source}"
        if target is None or move.target == move.source:
            return f"{move.target} is not another [hypervisor:NAME]"
        if not target.up:
            return f"{move.target} does not answer"
        if target.disabled_by:
            return f"{move.target} is disabled by {target.disabled_by}"
        now = Snapshot(
            time=move.sent_at,
            sites=(),
            hosts=tuple(listed.host for listed in inventory.hosts),
            vms=inventory.vms,
        )
        return located.why_immovable() or Occupancy(now).why_no_room(located.as_vm(), move.target)

    def migration_status(self, move: Move) -> MoveStatus:
        thread = self._thread(move)
        if thread and thread.is_alive():
            if thread.is_aborted:  # the abort may have come before there was a job to end
                self.abort_migration(move)
            return MoveStatus(MoveState.RUNNING)
        observed = self._observe(move, thread.failure if thread else None)

        state, since = self._uncertain.pop(move, (None, 0.0))
        if observed.is_certain:
            return observed.status
        if state is not observed.status.state:
            since = self._monotonic()
        self._uncertain[move] = (observed.status.state, since)
        # A migration begins within one time-out of its note, or never.
        has_lasted = self._monotonic() - since > 2 * self._timeout_s
        return observed.status if has_lasted else MoveStatus(MoveState.RUNNING)

    def _observe(self, move: Move, failure: MoveStatus | None) -> ObservedStatus:
        # The source first: a domain that has left it is by then on the target.
        source, source_error = self._find(move.source, move.vm)
        target, target_error = self._find(move.target, move.vm)
        runs_on_target = target and target.state is State.RUNNING and target.job is Job.NONE
        if source_error and not runs_on_target:
            raise source_error
        if target_error and not (source and source.is_active):
            raise target_error
        observed = observe_migration(move, source, target, failure) or self._observe_other_hosts(
            move, failure
        )
        if target and observed.status.state is MoveState.DONE:
            self._tidy(move, source, target)
        return observed

    def _find(self, host: str, vm: str) -> tuple[Domain | None, CloudError | None]:
        try:
            return self._connection_to(host).call(lambda connection: connection.domain(vm)), None
        except CloudError as error:
            return None, error

    def _observe_other_hosts(self, move: Move, failure: MoveStatus | None) -> ObservedStatus:
        host = next((vm.host for vm in self.inventory().vms if vm.id == move.vm), None)
        if host is None:
            return ObservedStatus(MoveStatus(MoveState.GONE, failure.reason if failure else ""))
        reason = f"something else has moved it to {host}"
        return ObservedStatus(MoveStatus(MoveState.ERROR, reason), is_certain=False)

    def _tidy(self, move: Move, source: Domain | None, target: Domain) -> None:
        """Leave a persistent domain defined once, and starting with its host if it did before."""
        if not (target.persistent and target.note and target.note.is_of(move)):
            return
        if target.note.autostart and not target.autostart:
            self._connection_to(move.target).call(lambda host: host.set_autostart(move.vm))
        if source:  # its libvirtd stopped before the last step
            self._connection_to(move.source).call(lambda host: host.undefine(move.vm))

    def abort_migration(self, move: Move) -> None:
        if thread := self._thread(move):
            thread.is_aborted = True
        connection = self._connection_to(move.source)
        domain = connection.call(lambda host: host.domain(move.vm))
        if domain and domain.note and domain.note.is_of(move) and not domain.note.failure:
            connection.call(lambda host: host.abort_migration(move.vm))

    def disable_host(self, host: str) -> None:
        self._host_files.disable(self._known(host))

    def enable_host(self, host: str) -> None:
        self._host_files.enable(self._known(host))

    def close(self) -> None:
        """Migrations go on."""
        for connection in self._reader.connections.values():
            connection.close()

    def _known(self, host: str) -> str:
        if host not in self._reader.hosts:
            raise CloudError(f"there is no section [hypervisor:{host}]")
        return host

    def _connection_to(self, host: str) -> TimedConnection:
        return self._reader.connections[self._known(host)]

    def _thread(self, move: Move) -> MigrationThread | None:
        thread = self._threads.get(move.vm)
        return thread if thread and thread.note.is_of(move) else None
