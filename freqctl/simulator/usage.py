"""What the VMs really ask of their CPUs, and what their agents make of it."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np

from freqctl.model.numbers import Floats, Ints
from freqctl.scenario import Lifetime
from freqctl_agent.beta import MIN_SAMPLES

SAMPLE_S = 5.0  # the agent's defaults
SMOOTHING_S = 60.0
UNKNOWN_BETA = 1.0
LONGEST_STEP = timedelta(minutes=5)
_GAPS_SEEN = 100
NOWHERE = -1


class Workload:
    """Every VM of a scenario as arrays, with the present value of its trace if it has one."""

    def __init__(self, lifetimes: Sequence[Lifetime]) -> None:
        lifetimes = sorted(lifetimes, key=lambda lifetime: lifetime.vm.id)
        self.vms = vms = [lifetime.vm for lifetime in lifetimes]
        self.number = {vm.id: number for number, vm in enumerate(vms)}
        self.host = np.full(len(vms), NOWHERE, np.intp)
        self.cores, self.ram_gb = _array(vm.cores for vm in vms), _array(vm.ram_gb for vm in vms)
        self.running = _array(vm.running for vm in vms)
        self.beta = _array(vm.beta for vm in vms)
        self.guarded_beta = _array(vm.guarded_beta for vm in vms)
        self.work_cores = _array(vm.work_cores for vm in vms)

        self._changes: dict[datetime, list[tuple[int, float]]] = defaultdict(list)
        for number, lifetime in enumerate(lifetimes):
            for time, usage in lifetime.usage:
                self._changes[time].append((number, usage))
        self.change_times = sorted(self._changes)
        # How often traces were sampled. They hold only changes, and the first is a VM's start.
        gaps = (b[0] - a[0] for each in lifetimes for a, b in pairwise(each.usage[1:_GAPS_SEEN]))
        self.step = min(min(gaps, default=LONGEST_STEP), LONGEST_STEP)
        self._traced = np.array([bool(lifetime.usage) for lifetime in lifetimes])
        self._seen_s, self._estimate = np.zeros(len(vms)), np.zeros(len(vms))
        self._reported = np.full(len(vms), UNKNOWN_BETA)
        self._sampled_s, self._sampled_core_s = np.zeros(len(vms)), np.zeros(len(vms))

    def follow_traces(self, now: datetime) -> Ints:
        """Take the values that start `now`. Return the hosts on which that changes the load."""
        changes = np.array(self._changes.get(now, ())).reshape(-1, 2)
        numbers, usage = changes[:, 0].astype(np.intp), changes[:, 1]
        self.beta[numbers] = self.guarded_beta[numbers] = usage
        self.work_cores[numbers] = usage * self.cores[numbers] * self.running[numbers]
        hosts: Ints = self.host[numbers]
        return hosts.compress(hosts != NOWHERE)

    def run_for(self, seconds: float) -> None:
        """Let the agents watch. Their β does not depend on a cap, and is smoothed as they do it."""
        if not (seconds and self.change_times):
            return
        watched_s = seconds * (self.host != NOWHERE)
        self._seen_s += watched_s
        fading = -math.expm1(-seconds / SMOOTHING_S)
        weight = np.maximum(seconds / np.maximum(self._seen_s, seconds), fading) * (watched_s > 0)
        self._estimate += weight * (self.beta - self._estimate)
        self._sampled_s += watched_s
        self._sampled_core_s += watched_s * self.work_cores

    def new_betas(self) -> dict[str, float]:
        """The agents' estimates, for the traced VMs on which they have changed their minds."""
        known = self._traced & (self._seen_s >= MIN_SAMPLES * SAMPLE_S) & (self.host != NOWHERE)
        estimate = self._estimate.round(3)
        numbers = np.flatnonzero(known & (estimate != self._reported))
        self._reported[numbers] = estimate[numbers]
        return self._by_id(numbers, estimate[numbers])

    def take_sample(self) -> dict[str, float]:
        """The cores that each VM has wanted, on average, since the last sample."""
        numbers = np.flatnonzero(self._sampled_s)
        wanted = self._sampled_core_s[numbers] / self._sampled_s[numbers]
        self._sampled_s[:] = self._sampled_core_s[:] = 0
        return self._by_id(numbers, wanted)

    def _by_id(self, numbers: Ints, values: Floats) -> dict[str, float]:
        ids = [self.vms[number].id for number in numbers.tolist()]
        return dict(zip(ids, values.tolist(), strict=True))


def _array(values: Iterable[float]) -> Floats:
    return np.fromiter(values, np.float64)
