"""Algorithm 1's two lists of hosts, kept in order so that no VM has to sort them again."""

import heapq
from bisect import bisect_left, insort
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from freqctl.model import VM
from freqctl.model.numbers import Floats
from freqctl.model.rules import ROOM_TOLERANCE
from freqctl.planners._cloud import Cloud
from freqctl.planners._hosts import Ints, Mask
from freqctl.planners._vms import NOWHERE

Entry = tuple[float, float, float, int]  # free cores, free RAM, cost, host
_GRAIN = 1e6  # room is compared in millionths, so that rounding errors break no tie


class Pools:
    """Where Algorithm 1 looks for a host. It is also the `Placer` of the paper's planners."""

    def __init__(self, cloud: Cloud, cost: Floats, empty_order: Ints) -> None:
        self._cloud = cloud
        self._cost = cost
        self._empty_order = empty_order
        self._empty_cores = cloud.hosts.usable_cores[empty_order] + ROOM_TOLERANCE
        self._empty_ram_gb = cloud.hosts.usable_ram_gb[empty_order] + ROOM_TOLERANCE
        self._is_empty = cloud.count[empty_order] == 0
        self._position = np.empty_like(empty_order)
        self._position[empty_order] = np.arange(len(empty_order))

        # One list for each zone, so that a lifted VM never scans hosts that it cannot reach.
        self._active: dict[int, list[Entry]] = defaultdict(list)
        active = np.flatnonzero(cloud.count)
        for zone in set(cloud.zone[active].tolist()):
            hosts = active[cloud.zone[active] == zone]
            cores = np.rint(cloud.free_cores()[hosts] * _GRAIN) / _GRAIN
            ram_gb = np.rint(cloud.free_ram_gb()[hosts] * _GRAIN) / _GRAIN
            order = np.lexsort((cost[hosts], ram_gb, cores))
            columns = (column[order].tolist() for column in (cores, ram_gb, cost[hosts], hosts))
            self._active[zone] = list(zip(*columns, strict=True))
        self._entries = {entry[-1]: entry for entry in chain(*self._active.values())}
        self._last: tuple[Mask, int] | None = None

    def first_active(self, vm: VM) -> int | None:
        """The first non-empty host that fits, by free cores, free RAM, cost and name."""
        allowed = self._cloud.open_to(vm)
        # Like VMs come in runs and share one mask. Hosts only fill up meanwhile, so the host
        # that was first for the last of them is still first if it has room.
        if self._last and self._last[0] is allowed:
            cores, ram_gb, _, host = self._entries[self._last[1]]
            if cores >= vm.cores and ram_gb >= vm.ram_gb:
                return host
        first = None
        for scan in self._scans(vm, allowed):
            if (entry := next(scan, None)) and (first is None or entry < first):
                first = entry
        self._last = (allowed, first[-1]) if first else None
        return first[-1] if first else None

    def first_empty(self, vm: VM) -> int | None:
        return next(self._empty_that_fit(vm, self._cloud.open_to(vm)), None)

    def put(self, vm: VM, host: int) -> None:
        source = self._cloud.host_of(vm)
        self._cloud.put(vm, host)
        if source != NOWHERE:
            self._refile(source)
        self._refile(host)

    def rank(self, vm: VM, among: Collection[str] | None = None, limit: int = 10) -> list[str]:
        vm, hosts = replace(vm, host=None), self._cloud.hosts
        allowed = self._cloud.open_to(vm)
        if among is not None:
            allowed = allowed & hosts.named(among)
        active = (entry[-1] for entry in heapq.merge(*self._scans(vm, allowed)))
        best = islice(chain(active, self._empty_that_fit(vm, allowed)), limit)
        return [hosts.names[host] for host in best]

    def reserve(self, vm: VM, host: str) -> None:
        if host in self._cloud.hosts.row:
            self.put(replace(vm, host=None), self._cloud.hosts.row[host])

    def _refile(self, host: int) -> None:
        entries = self._active[self._cloud.zone.item(host)]
        if old := self._entries.pop(host, None):
            del entries[bisect_left(entries, old)]
        if self._cloud.count.item(host):
            self._entries[host] = new = self._entry(host)
            insort(entries, new)
        self._is_empty[self._position.item(host)] = host not in self._entries

    def _entry(self, host: int) -> Entry:
        cloud = self._cloud
        cores = cloud.hosts.usable_cores.item(host) - cloud.used_cores.item(host)
        ram_gb = cloud.hosts.usable_ram_gb.item(host) - cloud.used_ram_gb.item(host)
        cost = self._cost.item(host)
        return round(cores * _GRAIN) / _GRAIN, round(ram_gb * _GRAIN) / _GRAIN, cost, host

    def _scans(self, vm: VM, allowed: Mask) -> list[Iterator[Entry]]:
        home = self._cloud.home_of(vm)
        if home != NOWHERE:
            return [_that_fit(self._active[self._cloud.zone.item(home)], vm, allowed)]
        return [_that_fit(entries, vm, allowed) for entries in self._active.values()]

    def _empty_that_fit(self, vm: VM, allowed: Mask) -> Iterator[int]:
        fit = self._is_empty & (self._empty_cores >= vm.cores) & (self._empty_ram_gb >= vm.ram_gb)
        hosts = self._empty_order[fit]
        yield from map(int, hosts[allowed[hosts]])


def _that_fit(entries: list[Entry], vm: VM, allowed: Mask) -> Iterator[Entry]:
    # Half the tolerance, because the entries are rounded.
    cores, ram_gb = vm.cores - ROOM_TOLERANCE / 2, vm.ram_gb - ROOM_TOLERANCE / 2
    position = bisect_left(entries, (cores,))
    while position < len(entries):
        entry = entries[position]
        if entry[1] < ram_gb:
            position = bisect_left(entries, (entry[0], ram_gb), position)
            continue
        if allowed[entry[-1]]:
            yield entry
        position += 1
