"""Runs a live migration, and tells its status from the domain on its source and on its target."""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass, replace

from freqctl.drivers.cloud import CloudError, MigrationRefused, Move, MoveState, MoveStatus
from freqctl.drivers.cloud.libvirt.connection import Connection
from freqctl.drivers.cloud.libvirt.domain import Domain, Job, MigrationNote, State
from freqctl.drivers.cloud.libvirt.settings import Route

LOG = logging.getLogger(__name__)


class MigrationThread(threading.Thread):
    """Waits in libvirt's migration call, to hear why it failed if it does.

    It has a connection of its own, as libvirtd serves only a few calls on each at a time.
    """

    def __init__(
        self,
        move: Move,
        note: MigrationNote,
        route: Route,
        connect: Callable[[], Connection],
        timeout_s: float,
    ) -> None:
        super().__init__(name=f"libvirt-move-{move.vm}", daemon=True)
        self.move, self.note = move, note
        self.failure: MoveStatus | None = None
        self.is_aborted = False
        self._route, self._connect = route, connect
        self._deadline = time.monotonic() + timeout_s

    def run(self) -> None:
        try:
            connection = self._connect()
        except CloudError as error:
            self.failure = MoveStatus(MoveState.REFUSED, str(error))
            return
        with closing(connection):
            try:
                self.failure = self._too_late() or connection.migrate(self.move.vm, self._route)
            except CloudError as error:
                LOG.warning("Lost sight of the migration of %s: %s", self.move.vm, error)
            if self.failure:
                with suppress(CloudError, MigrationRefused):  # the domain may be gone
                    connection.write_note(self.move.vm, replace(self.note, failure=self.failure))

    def _too_late(self) -> MoveStatus | None:
        # By now another controller may have concluded that it is not going to begin.
        if self.is_aborted or time.monotonic() > self._deadline:
            return MoveStatus(MoveState.REFUSED, f"{self.move.source} was too slow to begin it")
        return None


@dataclass(frozen=True, slots=True)
class ObservedStatus:
    """A migration's status, as its two hosts show it at one moment."""

    status: MoveStatus
    is_certain: bool = True  # otherwise a migration in progress can look like this for a moment


def _error(reason: str) -> ObservedStatus:
    return ObservedStatus(MoveStatus(MoveState.ERROR, reason), is_certain=False)


def _has_arrived(domain: Domain) -> bool:
    return domain.is_active and domain.job is not Job.INCOMING


def _on_source(move: Move, domain: Domain, failure: MoveStatus | None) -> ObservedStatus:
    note = domain.note if domain.note and domain.note.is_of(move) else None
    failure = failure or (note.failure if note else None)
    if domain.state in (State.STALLED, State.DIED) and domain.job is Job.NONE:
        cause = f" ({failure.reason})" if failure else ""
        return _error(f"it is {domain.state.value} on {move.source}{cause}")
    if failure:
        return ObservedStatus(failure)
    if note is None:
        return ObservedStatus(MoveStatus(MoveState.UNSEEN))
    reason = f"it ended while no controller was listening; see libvirt's log on {move.source}"
    return ObservedStatus(MoveStatus(MoveState.ROLLED_BACK, reason), is_certain=False)


def observe_migration(
    move: Move, source: Domain | None, target: Domain | None, failure: MoveStatus | None
) -> ObservedStatus | None:
    """None if neither host has the domain. `failure` is what libvirt told this process."""
    if source and source.job is Job.OUTGOING:
        note = source.note
        if note and note.is_of(move) and not (failure or note.failure):
            return ObservedStatus(MoveStatus(MoveState.RUNNING))
        return _on_source(move, source, failure)  # it is somebody else's migration
    if target and _has_arrived(target):
        if source and source.is_active:
            return _error(f"it is active on both {move.source} and {move.target}")
        if target.state is State.STALLED and target.job is Job.NONE:
            return _error(f"it is {target.state.value} on {move.target}")
        return ObservedStatus(MoveStatus(MoveState.DONE))
    if source:
        return _on_source(move, source, failure)
    if target is None:
        return None
    if target.state is State.OFF:  # its owner has stopped it since
        return ObservedStatus(MoveStatus(MoveState.DONE))
    return _error(f"it has left {move.source}, and is {target.state.value} on {move.target}")
