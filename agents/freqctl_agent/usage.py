"""Makes a report's intervals from samples, each of which is a short `Interval` itself.

An interval's energy is measured. Its split between idle, the host's own work and VMs is a model.
"""

from collections.abc import Iterable, Mapping, Sequence

from msgspec.structs import replace

from freqctl.protocol import MAX_INTERVAL_MS, Interval, VMUsage
from freqctl_agent.guests import Activity

_LEAST_BUSY_SHARE = 1e-4  # so that the frequency of an idle host has some weight


def seconds_of(sample: Interval) -> float:
    return (sample.end_ms - sample.start_ms) / 1000


def mean(weighted: Iterable[tuple[float | None, float]]) -> float | None:
    """The mean of the values that are known, from pairs of a value and its weight."""
    known = [(value, weight) for value, weight in weighted if value is not None]
    return sum(v * w for v, w in known) / sum(w for _, w in known) if known else None


def with_vms(sample: Interval, ran: Mapping[str, Activity], cpus: int) -> Interval:
    """A sample with the VMs that ran in it. They share its energy above idle by their CPU time."""
    vm_cores = sum(each.run_cores or 0 for each in ran.values())
    # The host's figure includes its VMs', but comes from a coarser counter.
    busy_cores = max((sample.busy_share or 0) * cpus, vm_cores) or 1

    def joules(cores: float) -> float | None:
        if sample.joules is None or sample.idle_joules is None:
            return None
        return (sample.joules - sample.idle_joules) * (cores / busy_cores)

    def at_full_speed(cores: float | None) -> float | None:
        return None if cores is None else cores * sample.speed

    vms = tuple(
        VMUsage(
            id=vm,
            beta=each.beta,
            busy_cores=at_full_speed(each.run_cores),
            wait_cores=at_full_speed(each.wait_cores),
            joules=joules(each.run_cores or 0),
        )
        for vm, each in ran.items()
    )
    return replace(sample, vms=vms, overhead_joules=joules(busy_cores - vm_cores))


def joined(samples: Iterable[Interval]) -> list[Interval]:
    """One interval for as long as the frequency and the VMs stay the same."""
    groups: list[list[Interval]] = []
    for sample in samples:
        if groups and _continues(groups[-1], sample):
            groups[-1].append(sample)
        else:
            groups.append([sample])
    return [_total(group) for group in groups]


def _continues(group: Sequence[Interval], sample: Interval) -> bool:
    first = group[0]
    return (
        (sample.max_khz, sample.cap_khz) == (first.max_khz, first.cap_khz)
        and (sample.joules is None) == (first.joules is None)
        and sample.start_ms == group[-1].end_ms
        and sample.end_ms - first.start_ms <= MAX_INTERVAL_MS
        and {vm.id for vm in sample.vms} == {vm.id for vm in first.vms}
    )


def _total(samples: Sequence[Interval]) -> Interval:
    seconds = [seconds_of(sample) for sample in samples]

    def over_time(values: Iterable[float | None]) -> float | None:
        found = mean(zip(values, seconds, strict=True))
        return None if found is None else round(found, 6)

    by_vm: dict[str, list[VMUsage]] = {}
    for vm in (vm for sample in samples for vm in sample.vms):
        by_vm.setdefault(vm.id, []).append(vm)
    delivered_khz = mean(
        (s.delivered_khz, seconds_of(s) * max(s.busy_share or 0, _LEAST_BUSY_SHARE))
        for s in samples
    )
    return replace(
        samples[0],
        end_ms=samples[-1].end_ms,
        joules=_sum([sample.joules for sample in samples]),
        idle_joules=_sum([sample.idle_joules for sample in samples]),
        overhead_joules=_sum([sample.overhead_joules for sample in samples]),
        vms=tuple(
            replace(
                own[-1],
                busy_cores=over_time(vm.busy_cores for vm in own),
                wait_cores=over_time(vm.wait_cores for vm in own),
                joules=_sum([vm.joules for vm in own]),
            )
            for own in by_vm.values()
        ),
        delivered_khz=round(delivered_khz) if delivered_khz else None,
        busy_share=over_time(sample.busy_share for sample in samples),
    )


def _sum(joules: Sequence[float | None]) -> float | None:
    return None if None in joules else sum(filter(None, joules), 0.0)
