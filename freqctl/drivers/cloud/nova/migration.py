"""Finds a live migration again, from nothing but the `Move`, to tell how it stands or abort it.

Nova answers a request with no id, and writes its record a little later. Success and a VM in ERROR
show on the server itself. Only telling this move's record from an earlier one needs the time.
"""

import threading
from datetime import timedelta
from http import HTTPStatus
from itertools import takewhile

from freqctl.clock import Clock
from freqctl.drivers.cloud import CloudError, Move, MoveState, MoveStatus
from freqctl.drivers.cloud.nova.endpoint import Rejected
from freqctl.drivers.cloud.nova.records import Event, Migration, utc
from freqctl.drivers.cloud.nova.region import Region

# Nova stores whole seconds, and its API's clock may be a little ahead of its conductor's.
SLACK = timedelta(seconds=2)
# Nova marks the record as failed first, and writes down why afterwards.
WAIT_FOR_REASON = timedelta(seconds=10)
# Nova cannot abort a migration that it is still scheduling, which takes a few seconds.
SCHEDULING = timedelta(seconds=20)
POLL_S = 0.5

ABORTABLE = ("queued", "preparing", "running")
COMPLETED = ("completed", "done")
FAILED = ("error", "failed", "cancelled")


class MigrationCheck:
    """Reads a move's present status from Nova. `now` and `sent` are on Nova's clock."""

    def __init__(self, region: Region, move: Move, clock: Clock) -> None:
        self._region, self._move = region, move
        # The server is read first: once it is idle again, the record is sure to exist.
        self.server, date = region.server_and_date(move.vm)
        local_now = clock.now()
        self.now = date or local_now
        self.sent = self.now - (local_now - move.sent_at)

    def record(self) -> Migration | None:
        move, earliest = self._move, self.sent - SLACK
        records = self._region.live_migrations(move.vm)
        for record in takewhile(lambda each: utc(each.created_at) >= earliest, records):
            if record.source_compute == move.source and record.dest_compute in (None, move.target):
                return record
        return None

    def status(self) -> MoveStatus:
        server, move = self.server, self._move
        if server is None or server.task_state in ("deleting", "soft-deleting"):
            return MoveStatus(MoveState.GONE, "the server was deleted")
        if server.vm_state == "error":
            return self._broken(f"the server is in ERROR on {server.host}")
        if server.task_state == "migrating":
            return MoveStatus(MoveState.RUNNING)
        record = self.record()
        if record and record.status not in COMPLETED + FAILED:
            return MoveStatus(MoveState.RUNNING)  # the source is still cleaning up
        if server.host == move.target:
            if record and record.status == "error" and record.dest_compute:
                return self._broken("the server arrived, and then Nova failed to finish")
            return MoveStatus(MoveState.DONE)
        if record and record.status in FAILED:
            return self._failed(record)
        if record and utc(record.updated_at or record.created_at) > self.sent:
            return MoveStatus(MoveState.DONE, "something else has moved it on since")
        if server.host != move.source:
            return MoveStatus(MoveState.REFUSED, f"something else has moved it off {move.source}")
        return MoveStatus(MoveState.UNSEEN)

    def _broken(self, otherwise: str) -> MoveStatus:
        return MoveStatus(MoveState.ERROR, _failure(self._events()) or otherwise)

    def _failed(self, record: Migration) -> MoveStatus:
        events = self._events()
        is_fresh = self.now - utc(record.updated_at or record.created_at) < WAIT_FOR_REASON
        if is_fresh and any(event.result is None for event in events):
            return MoveStatus(MoveState.RUNNING)
        began = record.dest_compute is not None
        return MoveStatus(
            MoveState.ROLLED_BACK if began else MoveState.REFUSED,
            _failure(events) or f"Nova marked the migration as {record.status!r}, with no reason",
        )

    def _events(self) -> list[Event]:
        vm, earliest = self._move.vm, self.sent - SLACK
        actions = self._region.actions(vm)
        for action in takewhile(lambda each: utc(each.start_time) >= earliest, actions):
            if action.action == "live-migration":
                return self._region.action(vm, action.request_id).events
        return []


def _failure(events: list[Event]) -> str:
    failed = [event for event in events if event.result == "Error"]
    reasons = (" ".join((event.details or f"{event.event} failed").split()) for event in failed)
    return "; ".join(dict.fromkeys(reasons))


def abort(region: Region, move: Move, clock: Clock) -> None:
    record = _once_scheduled(region, move, clock)
    if record is None or record.status not in ABORTABLE:
        return
    try:
        region.abort(move.vm, record)
    except Rejected as error:
        ended = (HTTPStatus.BAD_REQUEST, HTTPStatus.NOT_FOUND, HTTPStatus.CONFLICT)
        if error.status not in ended:
            raise


def _once_scheduled(region: Region, move: Move, clock: Clock) -> Migration | None:
    """Wait for the move's record to pass the scheduler. None if the move is not under way."""
    while True:
        check = MigrationCheck(region, move, clock)
        if check.server is None or check.server.task_state != "migrating":
            return None
        record = check.record()
        if record and record.status != "accepted":
            return record
        since = utc(record.created_at) if record else check.sent
        if abs(check.now - since) > SCHEDULING:
            if record:
                raise CloudError(f"Nova is still scheduling {move.vm}, and cannot abort yet")
            return None  # the migration is someone else's
        clock.wait(threading.Event(), POLL_S)
