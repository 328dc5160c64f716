"""Learns a host's full speed, which is what it delivers uncapped at its present load.

The driver's top step is not it: boost lies above that step on some hosts, and on others the top
step is a peak that only a few busy cores reach.
"""

import math
from collections import deque
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from freqctl.protocol import FrequencySource
from freqctl_agent.beta import BURST_SAMPLES
from freqctl_agent.cpufreq.counters import Counters, CpuSpeed, NoCounters, mean_khz
from freqctl_agent.cpufreq.limiter import Limiter
from freqctl_agent.host_warnings import HostWarnings
from freqctl_agent.sysfs import Sysfs

CHECK_MS = 600_000  # a capped host runs one sample at full speed this often
SOONEST_CHECK_MS = 60_000  # or this often, while its load keeps changing
ALIKE = 0.03  # frequencies that differ by less are the same
OFF_THE_CAP = 0.05  # by how much CPUs may miss a cap that works
_IGNORED_SAMPLES = 3  # in a row above the cap
_RETRY_SAMPLES = 12
_OTHER_LOAD = 0.15  # a change of the host's busy share
_SMOOTHING_MS = 30_000
_GRID_KHZ = 50_000  # each change of full speed is a new line on the bills
# A governor slows a CPU that is less busy than this, unless it is `performance`.
_FLAT_OUT_SHARE, _FLAT_OUT_SHARE_UNGOVERNED = 0.8, 0.2


@dataclass(frozen=True)
class Speed:
    """What the counters have shown. The defaults stand for a host without any."""

    full_khz: int | None = None
    ceiling_khz: int | None = None  # the most that one busy CPU gets uncapped at this load
    is_check_due: bool = False  # the next sample should run uncapped
    ignores_caps: bool = False


class FullSpeed:
    """For as long as the host's own limit, whose step is `top_khz`, stays the same."""

    def __init__(self, top_khz: int) -> None:
        self.top_khz = top_khz
        self.speed = Speed()
        self._mean_khz = self._busy_share = 0.0  # as last seen uncapped
        self._learned_ms = self._uncapped_ms = 0
        self._fastest_khz: deque[float] = deque(maxlen=BURST_SAMPLES)
        self._samples_above = 0
        self._was_above = False  # in the last capped sample, however long ago

    def observe(
        self,
        cpus: Sequence[CpuSpeed],
        flat_out: Sequence[CpuSpeed],
        cap_khz: int | None,
        busy_share: float,
        now_ms: int,
    ) -> None:
        """Take a sample with one cap throughout, or none. No governor slowed `flat_out`."""
        if not cpus:
            if now_ms - self._uncapped_ms > CHECK_MS:
                self.speed = Speed()
        elif cap_khz is None:
            self._learn(cpus, flat_out, busy_share, now_ms)
        else:
            self._watch(cpus, flat_out, cap_khz, busy_share, now_ms)

    def cap_in_effect(self, cap_khz: int | None, delivered_khz: int | None) -> int | None:
        """What a cap that read back did to the VMs: None if it did not slow them."""
        full_khz = self.speed.full_khz
        if cap_khz is None or full_khz is None:
            return cap_khz
        if self._was_above and delivered_khz:
            cap_khz = max(cap_khz, _on_grid(delivered_khz))
        return cap_khz if bites(cap_khz, full_khz) else None

    def _learn(
        self, cpus: Sequence[CpuSpeed], flat_out: Sequence[CpuSpeed], busy_share: float, now_ms: int
    ) -> None:
        self._uncapped_ms, self._samples_above = now_ms, 0
        age_ms = now_ms - self._learned_ms
        if self.speed.full_khz is None or abs(busy_share - self._busy_share) > _OTHER_LOAD:
            age_ms = CHECK_MS
        if age_ms >= CHECK_MS:
            self._fastest_khz.clear()
        if flat_out:
            self._fastest_khz.append(max(each.khz for each in flat_out))
        if flat_out or not self._fastest_khz:
            # What a governor chooses for light work is no measure of what the host can do.
            nominal_khz = 0 if flat_out else min(cpus[0].nominal_khz, self.top_khz)
            khz = max(mean_khz(flat_out or cpus) or 0, nominal_khz)
            self._mean_khz += -math.expm1(-age_ms / _SMOOTHING_MS) * (khz - self._mean_khz)
            self._busy_share, self._learned_ms = busy_share, now_ms
        full_khz = self.speed.full_khz
        if full_khz is None or abs(self._mean_khz / full_khz - 1) > ALIKE:
            is_top = abs(self._mean_khz - self.top_khz) < _GRID_KHZ
            full_khz = self.top_khz if is_top else _on_grid(self._mean_khz)
        ceiling_khz = None
        if self._fastest_khz:
            fastest_khz = _on_grid(max(self._fastest_khz))
            ceiling_khz = fastest_khz if bites(full_khz, fastest_khz) else full_khz
        self.speed = Speed(full_khz, ceiling_khz)

    def _watch(
        self,
        cpus: Sequence[CpuSpeed],
        flat_out: Sequence[CpuSpeed],
        cap_khz: int,
        busy_share: float,
        now_ms: int,
    ) -> None:
        full_khz = self.speed.full_khz
        self._was_above = (mean_khz(cpus) or 0) > cap_khz * (1 + OFF_THE_CAP)
        self._samples_above = self._samples_above + 1 if self._was_above else 0
        # The cap itself keeps CPUs busy for longer, by up to full / cap.
        is_lighter = busy_share < self._busy_share - _OTHER_LOAD
        is_heavier = busy_share > self._busy_share * (full_khz or 0) / cap_khz + _OTHER_LOAD
        is_below = (mean_khz(flat_out) or cap_khz) < cap_khz * (1 - OFF_THE_CAP)
        wait_ms = SOONEST_CHECK_MS if is_lighter or is_heavier or is_below else CHECK_MS
        self.speed = replace(
            self.speed,
            ceiling_khz=None if is_lighter else self.speed.ceiling_khz,  # fewer cores boost more
            is_check_due=full_khz is None or now_ms - self._uncapped_ms >= wait_ms,
            ignores_caps=self._samples_above >= _IGNORED_SAMPLES,
        )


class DeliveredSpeed:
    """Reads the counters once a sample, for `FullSpeed`. It only looks at `limiter`."""

    def __init__(self, wanted: str, sysfs: Sysfs, limiter: Limiter, warnings: HostWarnings) -> None:
        self._wanted = wanted
        self._sysfs = sysfs
        self._limiter = limiter
        self._warnings = warnings
        self._counters: Counters | None = None
        self._is_refused = False
        self._samples = 0
        self._full = FullSpeed(0)
        self.khz: int | None = None  # in the last sample
        self.flat_out_khz: int | None = None  # likewise, of busy CPUs, if the cap stayed the same

    @property
    def source(self) -> FrequencySource | None:
        counters = self._counters
        return counters.source if counters and self._full.speed.full_khz else None

    @property
    def speed(self) -> Speed:
        return self._full.speed

    def find_counters(self) -> None:
        """At the start, and whenever CPUs have come or gone."""
        self.close()
        refusals = []
        try:
            self._counters = Counters(self._sysfs, self._wanted)
        except NoCounters as error:
            refusals = [str(error)] if error.is_refused else []
        self._warnings.put("counters", *refusals)
        self._is_refused = bool(refusals)

    def read(self, seconds: float) -> list[CpuSpeed]:
        """End a sample."""
        cpus = self._counters.read(seconds) if self._counters else []
        self._samples += 1
        # The operator may have followed the warning, or a CPU has been offline between two samples.
        is_lacking = self._is_refused or len(cpus) < len(self._counters or ())
        if is_lacking and self._samples % _RETRY_SAMPLES == 0:
            self.find_counters()
        return cpus

    def learn(
        self,
        cpus: Sequence[CpuSpeed],
        caps_khz: Collection[int | None],
        busy_share: float,
        now_ms: int,
    ) -> None:
        """Take the sample that was just read, which ran under `caps_khz`."""
        self.khz, self.flat_out_khz = mean_khz(cpus), None
        policies, top_khz = self._limiter.policies, max(self._limiter.steps_khz, default=0)
        if top_khz != self._full.top_khz:
            self._full = FullSpeed(top_khz)
        if top_khz and len(caps_khz) == 1:
            [cap_khz] = caps_khz
            is_governed = any(policy.governor != "performance" for policy in policies)
            least = _FLAT_OUT_SHARE if is_governed else _FLAT_OUT_SHARE_UNGOVERNED
            flat_out = [each for each in cpus if each.busy_share >= least]
            self.flat_out_khz = mean_khz(flat_out)
            self._full.observe(cpus, flat_out, cap_khz, busy_share, now_ms)

    def cap_in_effect(self, cap_khz: int | None) -> int | None:
        return self._full.cap_in_effect(cap_khz, self.khz)

    def close(self) -> None:
        counters, self._counters = self._counters, None
        if counters:
            counters.close()


def bites(cap_khz: int, full_khz: int) -> bool:
    """Whether a cap lies far enough below full speed to be told from it."""
    return cap_khz < full_khz * (1 - ALIKE / 2)


def _on_grid(khz: float) -> int:
    return round(khz / _GRID_KHZ) * _GRID_KHZ
