"""Turns CPU counters into each VM's work, step by step and across the hosts that it was on.

Counters are subtracted here and not by `rate`, which guesses at a series' ends. What a counter
rose by is thus counted once and whole, however the scrapes fell.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from freqctl.assess.prometheus import Grid, Points, joined
from freqctl.assess.vm_exporters import CEILOMETER, EXPORTERS, Domain
from freqctl.model.numbers import Floats, Mask

_LONGEST_POLL_S = 900  # of Ceilometer, whose value the scrapes in between repeat
_MOST_OVERHEAD = 1.5  # QEMU's own threads count too, so a VM can use more than its vCPUs


@dataclass(slots=True, kw_only=True)
class Work:
    """One VM's work and host, in each step of a grid from `first` on. A size of 0 is unknown."""

    id: str
    has_uuid: bool
    cores: float
    ram_gb: float
    first: int
    busy_cores: Floats
    hosts: list[tuple[int, str]]  # from each step of the grid on; "" is unknown
    stopped: Mask
    bridged_steps: int = 0  # without a sample, though the counter tells their sum
    guessed_steps: int = 0
    resets: int = 0

    @property
    def stop(self) -> int:
        return self.first + len(self.busy_cores)

    def stays(self) -> Iterator[tuple[str, slice, Floats]]:
        """Each host that it was on, with the steps and the work there."""
        stops = [*(step for step, _ in self.hosts[1:]), self.stop]
        for (start, host), stop in zip(self.hosts, stops, strict=True):
            yield host, slice(start, stop), self.busy_cores[start - self.first : stop - self.first]

    def within(self, steps: range) -> "Work | None":
        first, stop = max(self.first, steps.start), min(self.stop, steps.stop)
        if first >= stop:
            return None
        part = slice(first - self.first, stop - self.first)
        hosts = [(max(at.start, first), x) for x, at, _ in self.stays() if at.stop > first]
        return replace(
            self,
            first=first,
            busy_cores=self.busy_cores[part],
            stopped=self.stopped[part],
            hosts=[(step, host) for step, host in hosts if step < stop],
        )


def by_host(vms: Sequence[Work], steps: int, of: str = "busy_cores") -> dict[str, Floats]:
    """The sum in each step of the VMs' `busy_cores`, `cores` or `ram_gb`, or their `count`."""
    sums: dict[str, Floats] = defaultdict(lambda: np.zeros(steps))
    for vm in vms:
        for host, stay, busy_cores in vm.stays():
            sums[host][stay] += busy_cores if of == "busy_cores" else getattr(vm, of, 1)
    return sums


def scraped_steps(
    domains: Iterable[Domain], heartbeats: Iterable[tuple[str, Points]], grid: Grid
) -> dict[str, Mask]:
    """For each host, the steps in which its exporter would have shown a VM."""
    scraped: dict[str, Mask] = defaultdict(lambda: np.zeros(grid.count, np.bool_))
    for domain in domains:
        scraped[domain.host][domain.counter.steps] |= np.isfinite(domain.counter.values)
    for host, beat in heartbeats:
        scraped[host][beat.steps] |= beat.values > 0
    return dict(scraped)


def work_of_vms(domains: Iterable[Domain], scraped: Mapping[str, Mask], grid: Grid) -> list[Work]:
    by_vm: dict[str, list[Domain]] = defaultdict(list)
    for domain in domains:
        by_vm[domain.uuid or domain.name].append(domain)
    return [
        _work(id_, parts, scraped, grid)
        for name in sorted(by_vm)
        for id_, parts in _namesakes_apart(name, by_vm[name], grid)
    ]


def carry_through_silence(
    vms: Sequence[Work],
    scraped: Mapping[str, Mask],
    steps: range,
    went_on: Callable[[str, slice, Sequence[Work]], bool],
) -> None:
    """VMs that were there when their exporter fell silent for good go on, at their mean use.

    So do those of an exporter that began late. Their hosts would otherwise pass for empty.
    `went_on` tells whether a host's VMs are likely to have run in the silent steps.
    """
    for at_end in (True, False):
        edges: dict[str, list[Work]] = defaultdict(list)
        for vm in vms:
            edges[vm.hosts[-1 if at_end else 0][1]].append(vm)
        for host, there in edges.items():
            seen = np.flatnonzero(scraped[host])
            edge = int(seen[-1]) + 1 if at_end else int(seen[0])
            missing = steps.stop - edge if at_end else edge - steps.start
            cut = [vm for vm in there if (vm.stop if at_end else vm.first) == edge]
            # One that began with its series shows that by a counter which starts from nothing.
            cut = [vm for vm in cut if at_end or vm.guessed_steps]
            silence = slice(edge, steps.stop) if at_end else slice(steps.start, edge)
            for vm in cut if cut and missing > 0 and went_on(host, silence, cut) else ():
                pad = (0, missing) if at_end else (missing, 0)
                vm.stopped = np.pad(vm.stopped, pad, "edge")
                vm.busy_cores = np.pad(vm.busy_cores, pad, "mean") * ~vm.stopped
                vm.first -= pad[0]
                vm.hosts[0] = vm.first, vm.hosts[0][1]
                vm.guessed_steps += missing


def _namesakes_apart(
    name: str, parts: list[Domain], grid: Grid
) -> Iterable[tuple[str, list[Domain]]]:
    """Without a UUID, a name that keeps working on two hosts at once is two VMs."""
    hosts = sorted({part.host for part in parts})
    if parts[0].uuid or len(hosts) == 1:
        return [(name, parts)]
    by_host = {host: [part for part in parts if part.host == host] for host in hosts}
    counters = (joined([part.counter for part in each]).on(grid) for each in by_host.values())
    working = np.sum([np.diff(counter) > 0 for counter in counters], axis=0)
    if np.sum(working > 1) <= max(2 * len(hosts), 0.2 * np.sum(working > 0)):
        return [(name, parts)]
    return [(f"{name}@{host}", each) for host, each in by_host.items()]


def _work(id_: str, parts: list[Domain], scraped: Mapping[str, Mask], grid: Grid) -> Work:
    first = min(part.counter.first for part in parts)
    steps = slice(first, max(part.counter.steps.stop for part in parts))
    cores, size = max(part.cores for part in parts), steps.stop - first
    busy, where = np.full(size, np.nan), np.full(size, -1)
    seen, stopped = np.zeros(size, np.bool_), np.zeros(size, np.bool_)
    names, resets = sorted({part.host for part in parts}), 0
    parts.sort(key=lambda part: (EXPORTERS.index(part.exporter), part.host))
    for exporter, its in groupby(parts, key=lambda part: part.exporter):
        # Replicas and changed labels give several series of one counter.
        by_host = {host: list(each) for host, each in groupby(its, key=lambda part: part.host)}
        counters = np.array(
            [joined([part.counter for part in each]).on(grid)[steps] for each in by_host.values()]
        )
        sampled = np.isfinite(counters)
        if exporter is CEILOMETER:
            _forget_repeats(counters, _LONGEST_POLL_S // grid.step_s)
        rises = np.full_like(counters, np.nan)
        for row, host in enumerate(by_host):
            elsewhere = np.asarray((np.delete(counters, row, axis=0) > 0).any(axis=0))
            most_s = cores * _MOST_OVERHEAD * grid.step_s
            resets += _rise(counters[row], rises[row], elsewhere, scraped[host][steps], most_s)
        total = np.where(np.isnan(rises).all(axis=0), np.nan, np.nansum(rises, axis=0))
        # A state is known only for the whole time. The counter tells when it was that.
        was_stopped = any(part.was_stopped for each in by_host.values() for part in each)
        is_zero = sampled.any(axis=0) & (np.nansum(counters, axis=0) == 0) & ~(total > 0)
        is_off = ((total == 0) | is_zero) & was_stopped
        # Each step goes to the host that did the most of it.
        row_of = np.nan_to_num(rises, nan=-1) + sampled * 1e-9
        host_of = np.array([names.index(host) for host in by_host])[row_of.argmax(axis=0)]
        is_open = np.isnan(busy)
        where = np.where((where < 0) & (sampled.any(axis=0) | (total > 0)), host_of, where)
        busy[is_open], stopped[is_open] = total[is_open] / grid.step_s, is_off[is_open]
        seen |= sampled.any(axis=0)

    unknown = np.isnan(busy)
    known = busy[~unknown & ~stopped]
    busy[unknown] = np.where(stopped[unknown], 0.0, known.mean() if known.size else np.nan)
    where = where[np.maximum.accumulate(np.where(where >= 0, np.arange(size), 0))]
    moves = np.flatnonzero(np.diff(where, prepend=-2))
    return Work(
        id=id_,
        has_uuid=any(part.uuid for part in parts),
        cores=cores,
        ram_gb=max(part.ram_gb for part in parts),
        first=first,
        busy_cores=busy,
        hosts=[(first + int(step), names[where[step]]) for step in moves],
        stopped=stopped,
        bridged_steps=int(np.sum(~seen & ~unknown & (busy > 0))),
        guessed_steps=int(np.sum(unknown[first == 0 :])),
        resets=resets,
    )


def _forget_repeats(counters: Floats, longest: int) -> None:
    """Between polls the value stands still. A longer standstill is a VM that does nothing."""
    for counter in counters:
        seen = np.flatnonzero(np.isfinite(counter))
        is_fresh = np.diff(counter[seen], prepend=np.nan) != 0
        poll = np.cumsum(is_fresh) - 1
        lasted = np.diff(seen[is_fresh], append=seen[-1] + 1)
        counter[seen[~is_fresh & (lasted[poll] <= longest + 1)]] = np.nan


def _rise(counter: Floats, rise: Floats, elsewhere: Mask, is_watched: Mask, most_s: float) -> int:
    """Fill in `rise`, the CPU seconds of each step on one host. Return how often it was reset.

    `most_s` is what one step can hold, or 0 if the VM's size is unknown.
    """
    seen = np.flatnonzero(np.isfinite(counter))
    values, gaps = counter[seen], np.diff(seen)
    change = np.diff(values)
    away = np.cumsum(elsewhere & np.isnan(counter))
    went_away = np.diff(away[seen]) > 0
    is_reset = (change < 0) | went_away
    rise[seen[0] + 1 : seen[-1] + 1] = np.repeat(np.where(is_reset, np.nan, change / gaps), gaps)

    # A new QEMU counts from nothing. A larger first value holds work from before it was watched.
    most = most_s or 2 * np.max(change[~is_reset] / gaps[~is_reset], initial=0.0)
    if values[0] <= most:
        rise[seen[0]] = values[0]
    for before, after, was_away in zip(
        seen[:-1][is_reset], seen[1:][is_reset], went_away[is_reset], strict=True
    ):
        if not was_away:  # it was stopped, where its exporter ran meanwhile
            rise[before + 1 : after][is_watched[before + 1 : after]] = 0.0
        if counter[after] <= most:
            # A reboot also loses what was done since the last sample.
            is_reboot = after == before + 1 and counter[after] > 0
            rise[after] = np.fmax(counter[after], rise[before] if is_reboot else 0.0)
    return int(np.sum(is_reset & ~went_away))
