"""Measures how much a busy VM's speed follows the frequency, from the instructions that it runs.

CPU time cannot tell a VM that computes from one that waits for memory. The instructions that it
runs in a second, at two frequencies, can.
"""

import contextlib
import re
from collections import deque
from collections.abc import Container, Mapping
from pathlib import Path
from typing import NamedTuple, Protocol

from freqctl_agent import perf
from freqctl_agent.beta import Sensitivity
from freqctl_agent.cpufreq.full_speed import ALIKE, SOONEST_CHECK_MS
from freqctl_agent.host_warnings import HostWarnings
from freqctl_agent.sysfs import Sysfs

COMPARISON_MS = 300_000  # between samples at another frequency
_QUICK_COMPARISONS = 3  # a minute apart, for a VM without an estimate
_PAIRS_KEPT, _PAIRS_NEEDED = 8, 3  # a comparison gives two: one on the way there, and one back
_PAIR_MS = 4 * COMPARISON_MS  # for how long a pair counts
_OTHER_WORK = 0.2  # a change of the rate at one frequency, which voids what was measured
_POSSIBLE = (-0.5, 1.5)  # outside, the work changed between the two samples
_LEAST_RUN_NS = 50_000_000
_SEARCH_READS = 12  # between searches of /proc for a VM that was not found
_VCPU_THREAD = re.compile(r"CPU [0-9]+/(KVM|TCG)")


class RateSource(Protocol):
    def read(self, vcpus: Mapping[str, int]) -> dict[str, float]:
        """For these VMs, the instructions in a second of run time since the last call.

        A VM that cannot be counted is left out.
        """

    def close(self) -> None: ...


class _Rate(NamedTuple):
    khz: int
    per_s: float
    at_ms: int


class _Pair(NamedTuple):
    share: float
    weight: float
    at_ms: int


def share_from_rates(one: tuple[int, float], other: tuple[int, float], full_khz: int) -> float:
    """The share of run time at full speed that stretches with 1 / f, from two (kHz, rate)."""
    (khz, rate), (other_khz, other_rate) = one, other
    cycles = (1 / rate - 1 / other_rate) / (1 / khz - 1 / other_khz)
    at_full = 1 / rate + cycles * (1 / full_khz - 1 / khz)
    return cycles / full_khz / at_full if at_full > 0 else float("inf")


class _Estimator:
    """One VM's sensitivity, from pairs of neighbouring samples at different frequencies."""

    __slots__ = ("_first_per_s", "_last", "_pairs", "quick_comparisons")

    def __init__(self) -> None:
        self._last: _Rate | None = None
        self._first_per_s = 0.0  # at the present frequency
        self._pairs: deque[_Pair] = deque(maxlen=_PAIRS_KEPT)
        self.quick_comparisons = _QUICK_COMPARISONS

    def observe(self, rate: _Rate, full_khz: int, neighbour_ms: float) -> None:
        last, self._last = self._last, rate
        while self._pairs and rate.at_ms - self._pairs[0].at_ms > _PAIR_MS:
            self._pairs.popleft()
        if last is None or rate.at_ms - last.at_ms > neighbour_ms:
            self._pairs.clear()
        elif (gap := abs(rate.khz - last.khz) / full_khz) >= ALIKE:
            share = share_from_rates(last[:2], rate[:2], full_khz)
            if _POSSIBLE[0] < share < _POSSIBLE[1]:
                self._pairs.append(_Pair(share, gap**2, rate.at_ms))  # noise falls with the gap
            else:
                self._pairs.clear()
        elif abs(rate.per_s / self._first_per_s - 1) <= _OTHER_WORK:
            return
        else:
            self._pairs.clear()
        self._first_per_s = rate.per_s

    @property
    def sensitivity(self) -> Sensitivity | None:
        if len(self._pairs) < _PAIRS_NEEDED:
            return None
        weights = sum(pair.weight for pair in self._pairs)
        mean = sum(pair.share * pair.weight for pair in self._pairs) / weights
        # The latest pair is the slowdown as it was just measured, so it is never averaged away.
        worst = max(mean, self._pairs[-1].share)
        return Sensitivity(*(min(1.0, max(0.0, share)) for share in (mean, worst)))


class Sensitivities:
    """Follows the busy VMs, and says when a sample at another frequency is due."""

    def __init__(self, source: RateSource, sample_s: float) -> None:
        self._source = source
        self._neighbour_ms = 3.5 * sample_s * 1000  # a change of cap spoils the sample between
        self._estimators: dict[str, _Estimator] = {}
        self._seen_ms: dict[str, int] = {}
        self._comparison_ms: int | None = None
        self._has_begun = self._was_steady = False  # a comparison, and the last sample

    def observe(
        self, vcpus: Mapping[str, int], khz: int | None, full_khz: int | None, now_ms: int
    ) -> dict[str, Sensitivity]:
        """End a sample of these VMs. `khz` is what busy CPUs delivered, if that was steady."""
        rates = self._source.read(vcpus)
        self._was_steady = khz is not None
        if khz and full_khz:
            for vm, per_s in rates.items():
                estimator = self._estimators.setdefault(vm, _Estimator())
                estimator.observe(_Rate(khz, per_s, now_ms), full_khz, self._neighbour_ms)
                self._seen_ms[vm] = now_ms
        for vm, seen_ms in list(self._seen_ms.items()):
            if vm not in rates or now_ms - seen_ms > self._neighbour_ms:
                del self._estimators[vm], self._seen_ms[vm]
        return {vm: found for vm, each in self._estimators.items() if (found := each.sensitivity)}

    def take_comparison(self, now_ms: int) -> bool:
        """Whether the next sample should run at another frequency than the usual one."""
        has_begun, self._has_begun = self._has_begun, False
        if has_begun and not self._was_steady:
            return True  # changing hundreds of policies took too much of the first sample
        if not self._estimators:
            return False
        eager = [e for e in self._estimators.values() if e.quick_comparisons and not e.sensitivity]
        wait_ms = SOONEST_CHECK_MS if eager else COMPARISON_MS
        if self._comparison_ms is not None and now_ms - self._comparison_ms < wait_ms:
            return False
        self._comparison_ms, self._has_begun = now_ms, True
        for each in self._estimators.values():
            each.quick_comparisons = (
                _QUICK_COMPARISONS if each.sensitivity else max(0, each.quick_comparisons - 1)
            )
        return True

    def close(self) -> None:
        self._source.close()


class _Threads:
    """The counters on one VM's vCPU threads."""

    def __init__(self, threads: list[int], event: perf.Event) -> None:
        self.groups: list[perf.Group] = []
        self._last = (0, 0)
        try:
            for thread in threads:
                self.groups.append(perf.Group([event], thread=thread))
        except OSError:
            self.close()
            raise

    def rate(self) -> float | None:
        """Only the time on a counter divides, so a guest's own use of the PMU does no harm."""
        counts = [group.read() for group in self.groups]
        now = sum(each.running_ns for each in counts), sum(each.values[0] for each in counts)
        ns, count = now[0] - self._last[0], now[1] - self._last[1]
        self._last = now
        return count / ns * 1e9 if ns >= _LEAST_RUN_NS and count > 0 else None

    def close(self) -> None:
        while self.groups:
            self.groups.pop().close()


class PerfRates:
    """`RateSource` on a real host: a perf counter on each vCPU thread of the VMs asked for.

    libvirt's own perf events are never used, as one that a CPU lacks keeps a VM from starting.
    """

    def __init__(
        self,
        proc_root: Path,
        sysfs: Sysfs,
        warnings: HostWarnings,
        event: perf.Event = perf.GUEST_INSTRUCTIONS,
    ) -> None:
        self._proc_root = proc_root
        self._sysfs = sysfs
        self._warnings = warnings
        self._event = event
        self._open: dict[str, _Threads] = {}
        self._reads_to_search = 0

    def read(self, vcpus: Mapping[str, int]) -> dict[str, float]:
        rates = {}
        for vm, threads in list(self._open.items()):
            with contextlib.suppress(OSError):
                if len(threads.groups) == vcpus.get(vm) and (rate := threads.rate()):
                    rates[vm] = rate
                    continue
            self._open.pop(vm).close()  # it is no longer busy, or its threads are others
        self._reads_to_search -= 1
        if self._reads_to_search <= 0 and (missing := vcpus.keys() - self._open.keys()):
            self._reads_to_search = _SEARCH_READS
            if fault := self._start({vm: vcpus[vm] for vm in missing}):
                self._warnings.put("instructions", f"β comes from CPU time alone, as {fault}.")
            else:
                self._warnings.clear("instructions")
        return rates

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1].close()

    def _start(self, vcpus: Mapping[str, int]) -> str | None:
        """Begin to count these VMs, or say why not."""
        for module in ("kvm_intel", "kvm_amd"):
            if self._sysfs.text(f"module/{module}/parameters/enable_mediated_pmu") in ("Y", "1"):
                return "counting would keep VMs from starting under KVM's mediated PMU"
        found = vcpu_threads(self._proc_root, vcpus)
        for vm, threads in found.items():
            try:
                if len(threads) == vcpus[vm]:
                    self._open[vm] = _Threads(threads, self._event)
            except ProcessLookupError:
                continue
            except OSError as error:
                return perf.remedy(error)
        return None if self._open else f"{self._proc_root} shows no busy VM's vCPU threads"


def vcpu_threads(proc_root: Path, wanted: Container[str]) -> dict[str, list[int]]:
    """By UUID, the vCPU threads of QEMU processes, as libvirt names them."""
    found = {}
    for process in proc_root.iterdir():
        with contextlib.suppress(OSError, ValueError, IndexError):
            if not (process.name.isdecimal() and _name(process).startswith(("qemu", "kvm"))):
                continue
            arguments = (process / "cmdline").read_text(errors="replace").split("\0")
            if (vm := arguments[arguments.index("-uuid") + 1]) in wanted:
                threads = (process / "task").iterdir()
                found[vm] = [int(t.name) for t in threads if _VCPU_THREAD.match(_name(t))]
    return found


def _name(task: Path) -> str:
    return (task / "comm").read_text(errors="replace")
