"""Takes samples of the VMs, the energy and the host's load, cut where the frequency changed."""

import math
import threading
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from freqctl.protocol import MAX_INTERVAL_MS, Interval
from freqctl_agent.beta import Sensitivity
from freqctl_agent.cpufreq.full_speed import DeliveredSpeed
from freqctl_agent.cpufreq.limiter import Limiter
from freqctl_agent.energy.host import HostEnergy
from freqctl_agent.guard import Contention
from freqctl_agent.guests import Activity, Guest, GuestSource, GuestsUnavailable, Tracker
from freqctl_agent.host_warnings import HostWarnings
from freqctl_agent.hostload import CpuTime, HostLoad, installed_cpus
from freqctl_agent.instructions import RateSource, Sensitivities
from freqctl_agent.lease import CapState, LeaseKeeper
from freqctl_agent.options import Settings
from freqctl_agent.sysfs import CPU, Sysfs
from freqctl_agent.usage import joined, mean, seconds_of, with_vms

_LONGEST_BLIND_MS = 900_000  # for how long usage waits for libvirt to say which VMs ran
_OWN_LOAD_SMOOTHING_S = 60  # so that a lull between two bursts does not pass for idleness
_MOMENT = 0.03  # of a sample: a cap that is changed after one sample reaches into the next


class Sampler:
    """One thread samples. Any may read its public attributes, or take the intervals."""

    def __init__(
        self,
        settings: Settings,
        sysfs: Sysfs,
        guests: GuestSource,
        host_load: HostLoad,
        keeper: LeaseKeeper,
        limiter: Limiter,
        warnings: HostWarnings,
        rates: RateSource | None,
    ) -> None:
        self._sysfs = sysfs
        self._guests = guests
        self._host_load = host_load
        self._keeper = keeper
        self._warnings = warnings
        self.tracker = Tracker(settings.beta_smoothing_s)
        self._sensitivities = Sensitivities(rates, settings.sample_s) if rates else None
        self.watts: float | None = None
        self.cpu_wait: float | None = None
        self._recorded: list[Interval] = []
        self._last_ms: int | None = None
        self._cpu_time = CpuTime(0.0, 1)
        self._own_cores = self._mean_own_cores = 0.0
        self._running: set[str] = set()
        self._waits: list[tuple[float, float] | None] = []  # core-seconds: in all, and waited
        self._lock = threading.Lock()
        self._waiting: list[Interval] = []  # the samples since the VMs were last seen
        self._online = sysfs.text(f"{CPU}/online")
        self._installed_cpus = installed_cpus(sysfs)
        self._cpus = 1  # that the last sample's `busy_share` is of
        self.energy = HostEnergy(settings, sysfs, limiter, warnings)
        self.delivered = DeliveredSpeed(settings.frequency_source, sysfs, limiter, warnings)

    @property
    def own_cores(self) -> float:
        return max(self._own_cores, self._mean_own_cores)

    def sample(self) -> None:
        guests = self._read_guests()
        history, now_ms = self._keeper.take_history()
        self._waiting += self._measure(history, now_ms)
        if guests is None:
            self._keeper.review(None, None, self.delivered.speed)
            self._note_wait(None)
            self._stop_waiting(now_ms)
        else:
            speed = mean((each.speed, seconds_of(each)) for each in self._waiting) or 1.0
            measured, is_comparison_due = self._count_instructions(now_ms)
            ran = self.tracker.observe(guests, now_ms, speed, measured)
            contention = self._measure_load(guests, ran, speed)
            self._keeper.review(
                self.tracker.worst_betas(), contention, self.delivered.speed, is_comparison_due
            )
            self._record(len(self._waiting), ran)

    def finish(self) -> None:
        """Take a last sample, and record all that still waits."""
        self.sample()
        self._record(len(self._waiting), {})

    def close(self) -> None:
        self.delivered.close()
        if self._sensitivities:
            self._sensitivities.close()

    def take_intervals(self) -> list[Interval]:
        """All that was sampled since the last call. `cpu_wait` then covers the same time."""
        with self._lock:
            samples, self._recorded = self._recorded, []
            waits, self._waits = self._waits, []
        if waits:
            known = [each for each in waits if each]
            total = sum(core_s for core_s, _ in known)
            self.cpu_wait = round(sum(waited for _, waited in known) / total, 6) if total else None
        return joined(samples)

    def _record(self, count: int, ran: Mapping[str, Activity]) -> None:
        """Give the oldest `count` of the waiting samples their VMs."""
        samples = [with_vms(sample, ran, self._cpus) for sample in self._waiting[:count]]
        with self._lock:
            self._recorded += samples
        del self._waiting[:count]

    def _count_instructions(self, now_ms: int) -> tuple[dict[str, Sensitivity], bool]:
        """What is known of the busy VMs, and whether a sample at another frequency is due."""
        if self._sensitivities is None:
            return {}, False
        khz, full_khz = self.delivered.flat_out_khz, self.delivered.speed.full_khz
        measured = self._sensitivities.observe(self.tracker.busy_vcpus(), khz, full_khz, now_ms)
        return measured, self._sensitivities.take_comparison(now_ms)

    def _measure_load(
        self, guests: Sequence[Guest], ran: Mapping[str, Activity], speed: float
    ) -> Contention | None:
        """Tell the host's own load from its VMs', and find how long those waited for a CPU."""
        before, self._running = self._running, {guest.id for guest in guests}
        cpus, seconds = self._cpu_time.cpus, sum(map(seconds_of, self._waiting))
        if not seconds:
            if not guests:  # nothing is measured yet, and unknown is not idle
                self._own_cores = min(cpus, self._cpu_time.load_average)
            return None
        busy_share = mean((each.busy_share, seconds_of(each)) for each in self._waiting) or 0.0
        runs = {vm: each.run_cores for vm, each in ran.items() if each.run_cores is not None}
        rest = max(0.0, busy_share * self._cpus - sum(runs.values())) * speed
        # The rest also holds the work of any VM that came, went or gave no counters.
        is_exact = before | self._running == runs.keys()
        self._own_cores = rest if is_exact else min(rest, self._own_cores)
        weight = -math.expm1(-seconds / _OWN_LOAD_SMOOTHING_S)
        self._mean_own_cores += weight * (self._own_cores - self._mean_own_cores)

        waits = [each.wait_cores for each in ran.values() if each.wait_cores is not None]
        if any(guest.is_running for guest in guests) and not waits:
            self._note_wait(None)
            return None
        wanted = sum(runs.values()) + sum(waits)
        self._note_wait((max(wanted, cpus) * seconds, sum(waits) * seconds))
        vcpus = sum(len(guest.vcpus) for guest in guests)
        return Contention(sum(waits) / max(wanted, cpus), wanted * speed, rest, vcpus, cpus)

    def _note_wait(self, wait: tuple[float, float] | None) -> None:
        with self._lock:
            self._waits.append(wait)

    def _read_guests(self) -> list[Guest] | None:
        try:
            guests = self._guests.read()
        except GuestsUnavailable as error:
            self._warnings.put("libvirt", f"No VM can be seen, as {error}.")
            return None
        if all(guest.shows_waiting for guest in guests):
            self._warnings.clear("libvirt")
        else:
            self._warnings.put(
                "libvirt",
                "libvirt gives no vcpu.N.delay, so β is too low for VMs that share CPUs. It needs "
                "libvirt 7.2 or later, and a kernel with CONFIG_SCHED_INFO.",
            )
        return guests

    def _stop_waiting(self, now_ms: int) -> None:
        """VMs that are there before and after a gap ran through it. Past a point, give up."""
        patience_ms = _LONGEST_BLIND_MS if self.tracker.worst_betas() else 0
        self._record(sum(each.end_ms <= now_ms - patience_ms for each in self._waiting), {})

    def _measure(self, history: Sequence[CapState], now_ms: int) -> list[Interval]:
        """The time since the last call, on the monotonic clock and as yet without its VMs."""
        start_ms, self._last_ms = self._last_ms, now_ms
        if start_ms == now_ms:
            return []
        cpu_time = self._host_load()
        busy_s, self._cpu_time = cpu_time.busy_s - self._cpu_time.busy_s, cpu_time
        if start_ms is None:
            self._find_counters()  # so that they start now
            return []
        seconds = (now_ms - start_ms) / 1000
        cores = min(max(0.0, busy_s / seconds), cpu_time.cpus)
        self._cpus = max(cpu_time.cpus, self._installed_cpus)  # Nova takes idle cores offline
        busy_share = cores / self._cpus
        parts = list(_cut(start_ms, now_ms, history))
        speeds = self.delivered.read(seconds)
        # CPUs slow down while a cap is being applied, and so before the history shows it.
        caps_khz = _caps_of(parts) | {self._keeper.settled_cap_khz()}
        self.delivered.learn(speeds, caps_khz, busy_share, now_ms)
        self.watts = watts = self.energy.read_watts(seconds, busy_share)
        online, self._online = self._online, self._sysfs.text(f"{CPU}/online")
        if online != self._online:
            self._installed_cpus = installed_cpus(self._sysfs)
            self._find_counters()
        samples = []
        for start, end, state in parts:
            joules = idle_joules = None
            if watts is not None:
                part_s, idle_w = (end - start) / 1000, self.energy.idle.watts_at(state.cap_khz)
                joules, idle_joules = watts * part_s, min(idle_w, watts) * part_s
            sample = Interval(
                start_ms=start,
                end_ms=end,
                max_khz=self.delivered.speed.full_khz or state.max_khz,
                cap_khz=self.delivered.cap_in_effect(state.cap_khz),
                joules=joules,
                idle_joules=idle_joules,
                delivered_khz=self.delivered.khz,
                busy_share=busy_share,
            )
            samples.append(sample)
        return samples

    def _find_counters(self) -> None:
        self.energy.find_meter()
        self.delivered.find_counters()


def _caps_of(parts: Sequence[tuple[int, int, CapState]]) -> set[int | None]:
    """The caps that held for more than a moment of a sample."""
    held_ms: Counter[int | None] = Counter()
    for start_ms, end_ms, state in parts:
        held_ms[state.cap_khz] += end_ms - start_ms
    return {khz for khz, ms in held_ms.items() if ms > _MOMENT * held_ms.total()}


def _cut(
    start_ms: int, end_ms: int, history: Sequence[CapState]
) -> Iterator[tuple[int, int, CapState]]:
    """Cut a sample where the frequency changed, and where an interval would be too long."""
    ends = [*(state.since_ms for state in history[1:]), end_ms]
    for state, until_ms in zip(history, ends, strict=True):
        while start_ms < until_ms:
            cut_ms = min(until_ms, start_ms + MAX_INTERVAL_MS)
            yield start_ms, cut_ms, state
            start_ms = cut_ms
