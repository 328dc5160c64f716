"""Sends reports to the controller, each interval once, and decides when the next is due."""

import random
from collections.abc import Callable, Sequence
from typing import Protocol

from freqctl import protocol
from freqctl.protocol import Interval, Reply, Report, Status
from freqctl_agent.clock import Clock
from freqctl_agent.errors import AgentError
from freqctl_agent.host_warnings import HostWarnings
from freqctl_agent.options import Settings
from freqctl_agent.reporting.controller_time import ClockOffset
from freqctl_agent.reporting.spool import Spool

_LONGEST_BACK_OFF_S = 900
_RENEWALS_PER_LEASE = 3
_JITTER = 0.2  # so that hosts which started together, or were turned away together, drift apart


class Unreachable(AgentError):
    """No controller took the report, for a reason that does not lie in its intervals."""


class Busy(Unreachable):
    def __init__(self, message: str, retry_after_s: float | None) -> None:
        super().__init__(message)
        self.retry_after_s = retry_after_s


class Refused(AgentError):
    """The controller will never take this report as it is."""


class Link(Protocol):
    def send(self, report: Report) -> Reply:
        """Raises `Unreachable`, `Busy` or `Refused`."""


class Reporter:
    """For one thread. `on_reply` also gets the monotonic time at which the report was sent."""

    def __init__(
        self,
        settings: Settings,
        clock: Clock,
        link: Link,
        warnings: HostWarnings,
        status: Callable[[], Status],
        on_reply: Callable[[Reply, int], None],
    ) -> None:
        self._settings = settings
        self._clock = clock
        self._link = link
        self._warnings = warnings
        self._status = status
        self._on_reply = on_reply
        self.spool = Spool(settings, clock, warnings)
        self.is_connected = False
        self._clock_offset = ClockOffset()
        self._batch_size = protocol.MAX_INTERVALS
        self._quiet_until_ms = 0
        self._busy_answers = 0

    def keep(self, intervals: Sequence[Interval]) -> None:
        self.spool.add(intervals, self._clock_offset.offset_ms)

    def report(self) -> float:
        """Send one report, unless told to keep quiet; return the seconds until the next is due."""
        period_s = self._settings.report_s
        quiet_s = (self._quiet_until_ms - self._clock.monotonic_ms()) / 1000
        if quiet_s > 0:
            return min(quiet_s, period_s)
        # A backlog is not read and sent over and over to a controller that is away or overloaded.
        most = self._batch_size if self.is_connected else 1
        self.is_connected = False
        try:
            reply = self._deliver(self.spool.peek(most))
        except (Unreachable, Refused) as error:
            self._warnings.put("controller", f"Reports do not get through: {error}")
            return min(self._back_off(error), period_s) if isinstance(error, Busy) else period_s
        self.is_connected, self._busy_answers = True, 0
        self._warnings.clear("controller")
        if len(self.spool):
            return 0
        if reply.cap_khz is not None:
            period_s = min(period_s, max(reply.lease_s / _RENEWALS_PER_LEASE, period_s / 10))
        return period_s * (1 - _JITTER * random.random())

    def _deliver(self, batch: Sequence[Interval]) -> Reply:
        try:
            reply = self._send(batch)
        except Refused as error:
            if not batch:
                raise
            # This keeps the lease alive, and fails too if the fault is not in the intervals.
            reply = self._send([])
            self._narrow_down(len(batch), error)
        else:
            self.spool.confirm(len(batch))
            if len(batch) == self._batch_size:
                self._batch_size = min(self._batch_size * 2, protocol.MAX_INTERVALS)
        return reply

    def _narrow_down(self, count: int, error: Refused) -> None:
        """Halve the batch until the interval at fault stands alone."""
        self._batch_size = max(1, count // 2)
        if count == 1:
            self.spool.set_aside_oldest(str(error))

    def _send(self, batch: Sequence[Interval]) -> Reply:
        report = Report(protocol.VERSION, self._settings.host, self._status(), tuple(batch))
        sent_ms = self._clock.monotonic_ms()
        reply = self._link.send(report)
        self._clock_offset.learn(reply.now_ms, sent_ms, self._clock.monotonic_ms())
        self._on_reply(reply, sent_ms)
        return reply

    def _back_off(self, error: Busy) -> float:
        self._busy_answers += 1
        wait_s = error.retry_after_s or self._settings.report_s * 2 ** min(self._busy_answers, 3)
        wait_s = min(wait_s, _LONGEST_BACK_OFF_S) * (1 + _JITTER * random.random())
        self._quiet_until_ms = self._clock.monotonic_ms() + int(wait_s * 1000)
        return wait_s
