"""Algorithm 1's two lists of hosts, kept in order so that no VM has to sort them again."""

import heapq
from bisect import bisect_left, insort
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice
from operator import itemgetter

import numpy as np

from freqctl.model import VM
from freqctl.model.numbers import Floats
from freqctl.model.rules import CORES, RAM_GB, ROOM_TOLERANCE, size_of
from freqctl.planners._cloud import Cloud
from freqctl.planners._hosts import Ints, Mask
from freqctl.planners._vms import NOWHERE

Entry = tuple[float, float, float, int]  # free cores, free RAM, cost, host
_FREE_CORES = itemgetter(0)
_GRAIN = 1e6  # room is compared in millionths, so that rounding errors break no tie


class HostLists:
    """Where Algorithm 1 looks for a host. It is also the `Placer` of the paper's planners."""

    def __init__(self, cloud: Cloud, cost: Floats, empty_order: Ints) -> None:
        self._cloud = cloud
        self._cost = cost
        self._empty_order = empty_order

        # One list for each zone, so that a lifted VM never scans hosts that it cannot reach.
        self._active: dict[int, list[Entry]] = defaultdict(list)
        active = np.flatnonzero(cloud.count)
        for zone in set(cloud.zone[active].tolist()):
            hosts = active[cloud.zone[active] == zone]
            cores, ram_gb = np.rint(cloud.free()[: RAM_GB + 1, hosts] * _GRAIN) / _GRAIN
            order = np.lexsort((cost[hosts], ram_gb, cores))
            columns = (column[order].tolist() for column in (cores, ram_gb, cost[hosts], hosts))
            self._active[zone] = list(zip(*columns, strict=True))
        self._entries = {entry[-1]: entry for entry in chain(*self._active.values())}
        self._last: tuple[Mask, int] | None = None

    def first_active(self, vm: VM, headroom: bool = True) -> int | None:
        """The first non-empty host that fits, by free cores, free RAM, cost and name."""
        allowed = self._allowed(vm, headroom)
        # Like VMs come in runs and share one mask. Hosts only fill up meanwhile, so the host
        # that was first for the last of them is still first if it has room.
        if self._last and self._last[0] is allowed:
            cores, ram_gb, _, host = self._entries[self._last[1]]
            if cores >= vm.cores and ram_gb >= vm.ram_gb:
                return host
        first = None
        for entries in self._within_reach_of(vm):
            at = _next_that_fits(entries, vm, allowed)
            if at is not None and (first is None or entries[at] < first):
                first = entries[at]
        self._last = (allowed, first[-1]) if first else None
        return first[-1] if first else None

    def first_fit(self, vm: VM, headroom: bool = True) -> int | None:
        """`first_active`, or else the first empty host that fits."""
        host = self.first_active(vm, headroom)
        if host is None:
            return next(self._empty_that_fit(vm, self._allowed(vm, headroom)), None)
        return host

    def put(self, vm: VM, host: int) -> None:
        source = self._cloud.put(vm, host)
        if source != NOWHERE:
            self._refile(source)
        self._refile(host)

    def rank(self, vm: VM, among: Collection[str] | None = None, limit: int = 10) -> list[str]:
        vm, hosts = replace(vm, host=None), self._cloud.hosts
        allowed = self._allowed(vm, headroom=False)
        if among is not None:
            allowed = allowed & hosts.named(among)
        scans = (_all_that_fit(entries, vm, allowed) for entries in self._within_reach_of(vm))
        active = (entry[-1] for entry in heapq.merge(*scans))
        best = islice(chain(active, self._empty_that_fit(vm, allowed)), limit)
        return [hosts.names[host] for host in best]

    def reserve(self, vm: VM, host: str) -> None:
        if host in self._cloud.hosts.row:
            self.put(replace(vm, host=None), self._cloud.hosts.row[host])

    def _allowed(self, vm: VM, headroom: bool) -> Mask:
        """Where `vm` may go by all but cores and RAM, which the lists answer for."""
        cloud = self._cloud
        allowed = cloud.open_to(vm)
        if any(size_of(vm)[RAM_GB + 1 :]):
            allowed = allowed & cloud.has_room_for(vm)
        if headroom and cloud.keeps_headroom:
            hosts = cloud.with_headroom_for(vm, np.flatnonzero(allowed & cloud.has_room_for(vm)))
            allowed = np.zeros_like(allowed)
            allowed[hosts] = True
        return allowed

    def _refile(self, host: int) -> None:
        entries = self._active[self._cloud.zone.item(host)]
        if old := self._entries.pop(host, None):
            del entries[bisect_left(entries, old)]
        if self._cloud.count.item(host):
            self._entries[host] = new = self._entry(host)
            insort(entries, new)

    def _entry(self, host: int) -> Entry:
        cloud = self._cloud
        cores = cloud.hosts.usable_cores.item(host) - cloud.used.item(CORES, host)
        ram_gb = cloud.hosts.usable_ram_gb.item(host) - cloud.used.item(RAM_GB, host)
        cost = self._cost.item(host)
        return round(cores * _GRAIN) / _GRAIN, round(ram_gb * _GRAIN) / _GRAIN, cost, host

    def _within_reach_of(self, vm: VM) -> Iterable[list[Entry]]:
        if vm.host is None:
            return self._active.values()
        return [self._active[self._cloud.zone.item(self._cloud.home_of(vm))]]

    def _empty_that_fit(self, vm: VM, allowed: Mask) -> Iterator[int]:
        fits = allowed & (self._cloud.count == 0) & self._cloud.has_room_for(vm)
        yield from map(int, self._empty_order[fits[self._empty_order]])


def _all_that_fit(entries: list[Entry], vm: VM, allowed: Mask) -> Iterator[Entry]:
    at = _next_that_fits(entries, vm, allowed)
    while at is not None:
        yield entries[at]
        at = _next_that_fits(entries, vm, allowed, at + 1)


def _next_that_fits(entries: list[Entry], vm: VM, allowed: Mask, start: int = 0) -> int | None:
    # Half the tolerance, because the entries are rounded.
    cores, ram_gb = vm.cores - ROOM_TOLERANCE / 2, vm.ram_gb - ROOM_TOLERANCE / 2
    at = bisect_left(entries, cores, start, key=_FREE_CORES)
    while at < len(entries):
        free_cores, free_ram_gb, _, host = entries[at]
        if free_ram_gb < ram_gb:
            at = bisect_left(entries, (free_cores, ram_gb), at)
        elif allowed[host]:
            return at
        else:
            at += 1
    return None
