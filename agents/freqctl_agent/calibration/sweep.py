"""Measures an empty host at several frequencies and loads."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass

from freqctl_agent.calibration import Measurement
from freqctl_agent.clock import Clock
from freqctl_agent.cpufreq.limiter import Limiter
from freqctl_agent.energy import Meter
from freqctl_agent.errors import AgentError
from freqctl_agent.guests import GuestSource, GuestsUnavailable
from freqctl_agent.host_warnings import first_few
from freqctl_agent.hostload import HostLoad

_FREQUENCIES = 6
_LOADS = (0, 1 / 3, 2 / 3, 1)
_SETTLING = 0.3  # of the time that a point is measured for
_TICK_S = 1.0  # between readings of the meter, and looks for VMs


class HasVMs(AgentError):
    """The host is not empty. The message names its VMs."""


@dataclass(frozen=True, kw_only=True)
class Sweep:
    limiter: Limiter
    meter: Meter | None
    guests: GuestSource | None  # None if the operator vouches that there are none
    host_load: HostLoad
    clock: Clock
    seconds: float
    cancelled: threading.Event

    @property
    def frequencies_khz(self) -> list[int]:
        return self.spread_khz(_FREQUENCIES)

    def spread_khz(self, most: int) -> list[int]:
        """Spread over the steps, from f_max down to the lowest."""
        steps = self.limiter.steps_khz
        last = len(steps) - 1
        picked = {steps[round(last * n / (most - 1))] for n in range(most) if steps}
        return sorted(picked, reverse=True)

    @property
    def duration_s(self) -> float:
        return len(self.frequencies_khz) * len(_LOADS) * (self.settling_s + self.seconds)

    @property
    def settling_s(self) -> float:
        return self.seconds * _SETTLING + (self.meter.lag_s if self.meter else 0)

    def check_empty(self) -> None:
        try:
            guests = self.guests.read() if self.guests else []
        except GuestsUnavailable as error:
            raise AgentError(
                f"cannot tell whether VMs run here, as {error}. On a host without libvirt, pass "
                "--no-libvirt"
            ) from error
        if guests:
            raise HasVMs(
                f"this host has VMs ({first_few([guest.id for guest in guests])}), and measuring "
                "would slow them; move them away, and keep new ones off the host"
            )

    def run(
        self, set_load: Callable[[float], None], on_point: Callable[[Measurement], None]
    ) -> list[Measurement]:
        """The limits are as they were when this ends, however it does."""
        self.check_empty()
        measurements = []
        try:
            for khz in self.frequencies_khz:
                for load in _LOADS:
                    self.settle(khz, load, set_load)
                    share, watts = self.measure()
                    if watts is None:
                        raise AgentError(
                            "the energy meter gives no possible values; see freqctl-agent probe"
                        )
                    measurements.append(Measurement(khz, share, watts))
                    on_point(measurements[-1])
        finally:
            self.limiter.restore()
        return measurements

    def settle(self, khz: int, load: float, set_load: Callable[[float], None]) -> None:
        """Go to a step and a load, and wait for them to show. The caller restores the limits."""
        self.limiter.apply(khz)
        set_load(load)
        self._watch(self.settling_s)

    def measure(self) -> tuple[float, float | None]:
        """The busy share and the watts over `seconds`."""
        start_ms, before = self.clock.monotonic_ms(), self.host_load()
        watts = self._watch(self.seconds)
        elapsed_s, after = (self.clock.monotonic_ms() - start_ms) / 1000, self.host_load()
        share = (after.busy_s - before.busy_s) / elapsed_s / after.cpus
        return min(1.0, max(0.0, share)), watts

    def _watch(self, seconds: float) -> float | None:
        """Let time pass, and return the mean power of the readings that were possible."""
        if self.meter:
            self.meter.joules(_TICK_S)  # so that the next reading starts here
        last_ms = self.clock.monotonic_ms()
        joules = metered_s = 0.0
        ticks = math.ceil(seconds / _TICK_S)
        for _ in range(ticks):
            if self.clock.wait(self.cancelled, seconds / ticks):
                raise AgentError("interrupted")
            self.check_empty()
            self.limiter.verify()
            now_ms = self.clock.monotonic_ms()
            tick_s, last_ms = (now_ms - last_ms) / 1000, now_ms
            if self.meter and (reading := self.meter.joules(tick_s)) is not None:
                joules, metered_s = joules + reading, metered_s + tick_s
        return joules / metered_s if metered_s else None
