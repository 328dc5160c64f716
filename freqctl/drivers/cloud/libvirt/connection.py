"""A connection to one host's libvirt, and time-outs for its calls, which have none of their own."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Protocol, TypeVar

from freqctl.drivers.cloud import CloudError, MigrationRefused, MoveStatus
from freqctl.drivers.cloud.libvirt.domain import Domain, MigrationNote
from freqctl.drivers.cloud.libvirt.settings import Hypervisor, Route


@dataclass(frozen=True, slots=True)
class Size:
    cores: int
    ram_gb: float


class Connection(Protocol):
    """Any call may block for ever, or raise `CloudError`. Domains are named by their UUID."""

    def is_alive(self) -> bool: ...

    def size(self) -> Size: ...

    def domains(self) -> list[Domain]: ...

    def domain(self, id_: str) -> Domain | None: ...

    def write_note(self, id_: str, note: MigrationNote) -> None:
        """Raises `MigrationRefused` if the domain cannot take it."""

    def migrate(self, id_: str, route: Route) -> MoveStatus | None:
        """Return once the migration has ended: None if it worked, and otherwise how it failed."""

    def abort_migration(self, id_: str) -> None:
        """Does nothing unless the domain is migrating away."""

    def set_autostart(self, id_: str) -> None: ...

    def undefine(self, id_: str) -> None: ...

    def close(self) -> None: ...


Connect = Callable[[str], Connection]  # from a URI


T = TypeVar("T")

# A host that failed last time, as one that is switched off always has, gets only this long. Its
# call goes on unattended, and once one is in time the host gets the whole time-out again.
_SHORT_WAIT_S = 0.5
# A call that has been stuck for this many time-outs is left behind, and a new one is tried.
_STUCK_TIMEOUTS = 30


class TimedConnection:
    """Makes one call at a time to a host, in a thread that nobody has to wait for."""

    def __init__(self, host: Hypervisor, connect: Connect, timeout_s: float) -> None:
        self._host, self._connect, self._timeout_s = host, connect, timeout_s
        self._lock = threading.Lock()
        self._idle: Connection | None = None  # a call owns the connection while it runs
        self._busy_since: float | None = None
        self._failed = self._closed = False

    def call(self, work: Callable[[Connection], T]) -> T:
        return self.start(work)()

    def start(self, work: Callable[[Connection], T]) -> Callable[[], T]:
        """Begin `work`, and return a function that waits for its result."""
        future: Future[T] = Future()
        now = time.monotonic()
        with self._lock:
            wait_s = min(_SHORT_WAIT_S, self._timeout_s) if self._failed else self._timeout_s
            self._failed = True  # until the call proves otherwise
            if (
                self._busy_since is None
                or now - self._busy_since > _STUCK_TIMEOUTS * self._timeout_s
            ):
                connection, self._idle, self._busy_since = self._idle, None, now
                self._in_thread(lambda: self._run(work, connection, future, now))
            else:
                future.set_exception(TimeoutError())  # never queued: it must not happen later
        return lambda: self._result(future, now + wait_s)

    def close(self) -> None:
        with self._lock:
            connection, self._idle, self._closed = self._idle, None, True
        if connection:
            self._in_thread(connection.close)

    def _in_thread(self, target: Callable[[], None]) -> None:
        threading.Thread(target=target, name=f"libvirt-{self._host.name}", daemon=True).start()

    def _result(self, future: Future[T], deadline: float) -> T:
        try:
            return future.result(max(0.0, deadline - time.monotonic()))
        except TimeoutError:
            raise CloudError(f"libvirt on {self._host.name} does not answer in time") from None
        except MigrationRefused:
            raise
        except Exception as error:  # whatever one host's answer causes must not stop the rest
            cause = str(error) if isinstance(error, CloudError) else repr(error)
            raise CloudError(f"libvirt on {self._host.name}: {cause}") from error

    def _run(
        self,
        work: Callable[[Connection], T],
        connection: Connection | None,
        future: Future[T],
        started: float,
    ) -> None:
        try:
            if connection and not connection.is_alive():  # libvirtd has restarted
                connection.close()
                connection = None
            connection = connection or self._connect(self._host.uri)
            result = work(connection)
        except Exception as error:
            self._finish(connection, started)
            future.set_exception(error)
        else:
            self._finish(connection, started)
            future.set_result(result)

    def _finish(self, connection: Connection | None, started: float) -> None:
        is_alive = connection is not None and connection.is_alive()
        with self._lock:
            if self._busy_since == started:
                self._busy_since = None
                self._failed = not is_alive or time.monotonic() - started > self._timeout_s
                if is_alive and not self._closed:
                    self._idle = connection
                    return
        if connection:
            self._in_thread(connection.close)
