"""Best Cost Fit: the paper's Algorithm 1, the VM migration stage."""

import heapq
from bisect import bisect_left, insort
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice
from operator import itemgetter

import numpy as np

from freqctl.model import VM, Placer, Plan, Snapshot
from freqctl.model.numbers import Floats, Ints, Mask
from freqctl.model.rules import CORES, RAM_GB, ROOM_TOLERANCE, size_of
from freqctl.planners._cloud import Cloud, Tradeoffs
from freqctl.planners._tables import NOWHERE, ints

HOSTS_TO_DRAIN = 4  # how many of the emptiest hosts are tried one by one
LEAST_SAVING = 1e-9  # an hour; less is a rounding error

Entry = tuple[float, float, float, int]  # free cores, free RAM, cost, host
_FREE_CORES = itemgetter(0)
_GRAIN = 1e6  # room is compared in millionths, so that rounding errors break no tie


class BCF:
    """Empties hosts whose utilisation is under `threshold`, and packs the fullest first."""

    def __init__(self, *, threshold: float = 0.5) -> None:
        self._threshold = threshold

    def plan(self, snapshot: Snapshot) -> Plan:
        return self._place(snapshot).plan()

    def placer(self, snapshot: Snapshot) -> Placer:
        return self._host_lists(Cloud(snapshot), [])

    def _algorithm_1(self, cloud: Cloud, lifted: list[VM]) -> bool:
        """Place the waiting and the `lifted` VMs.

        Give up if a lifted VM is left without a host, or if too many of them change hosts.
        """
        for vm in lifted:
            cloud.lift(vm)
        waiting = [vm for vm in cloud.waiting if not cloud.has_changed(vm)]
        to_alloc = sorted(waiting + lifted, key=largest_first)
        if not to_alloc:
            return True
        lists = self._host_lists(cloud, to_alloc)
        budget, migrations = cloud.snapshot.limits.migrations, 0
        for vm in to_alloc:
            host = lists.first_fit(vm)
            if host is None and vm.host is None and cloud.keeps_headroom:
                host = lists.first_fit(vm, headroom=False)  # a new VM is served all the same
            if host is not None:
                lists.put(vm, host)
            elif vm.host is not None:
                return False
            if budget is not None and vm.host is not None:
                migrations += host != cloud.home_of(vm)
                if migrations > budget:
                    return False
        return True

    def _host_lists(self, cloud: Cloud, vms: list[VM]) -> "HostLists":
        """Empty hosts go by cores descending, RAM descending, cost ascending, then name."""
        hosts, cost = cloud.hosts, cloud.per_it_kwh
        dearer_sites = (cost[:, None] < cost).sum(axis=1)
        preference = hosts.size_rank * len(cost) + dearer_sites[hosts.site]
        return HostLists(cloud, vms, cost[hosts.site], preference)

    def _place(self, snapshot: Snapshot) -> Cloud:
        """Run Algorithm 1, and again with fewer VMs lifted for as long as it breaks a rule."""
        cloud = Cloud(snapshot)
        underutilised = self._underutilised(cloud)
        for lifted in _vms_to_lift(cloud, underutilised):
            if self._algorithm_1(cloud, lifted) and _moves_pay(cloud):
                break
            cloud.undo_changes()
        else:
            self._algorithm_1(cloud, [])
        if not cloud.plan().migrations:
            self._drain(cloud, underutilised)
        return cloud

    def _underutilised(self, cloud: Cloud) -> Ints:
        """The hosts under the threshold that can be emptied and switched off, emptiest first."""
        utilisation = cloud.utilisation()
        found = (cloud.count > 0) & (utilisation < self._threshold) & cloud.hosts.powers_off
        found[cloud.homes[~cloud.may_leave()]] = False
        hosts = np.flatnonzero(found & (cloud.snapshot.limits.migrations != 0))
        return hosts[np.argsort(utilisation[hosts].round(9), kind="stable")]

    def _drain(self, cloud: Cloud, underutilised: Ints) -> None:
        """Move what the budget covers of one host whose VMs all fit on other hosts in use."""
        limits = cloud.snapshot.limits
        if not cloud.overcommits:
            most = limits.hourly_migrations
            underutilised = underutilised[cloud.count[underutilised] > (most or np.inf)]
        for host in underutilised[:HOSTS_TO_DRAIN].tolist():
            vms = sorted(_vms_on(cloud, [host]), key=largest_first)
            if len(vms) < cloud.count[host]:
                continue  # it has just been given a new VM
            for vm in vms:
                cloud.lift(vm)
            lists, moved = self._host_lists(cloud, vms), 0
            for vm in vms:
                if (target := lists.first_fit(vm, or_empty=False)) is None:
                    break
                lists.put(vm, target)
                moved += 1
            kept = len(vms[: limits.migrations]) if moved == len(vms) else 0
            for vm in vms[kept:]:
                cloud.put(vm, host)
            if kept:
                self._algorithm_1(cloud, [])  # there may be room now for a VM that had none
                return


def _moves_pay(cloud: Cloud) -> bool:
    """Whether the migrations free a host, or save their own cost within an hour.

    The paper does not ask, so nor does this on its own terms: no budget and no measured curve.
    """
    snapshot, hosts = cloud.snapshot, cloud.hosts
    if cloud.overcommits:  # a host that its CPUs fill may stay under the threshold for ever
        return int(np.count_nonzero(cloud.count)) < _hosts_in_use(cloud.homes)
    if snapshot.limits.migrations is None and not hosts.measured.any():
        return True
    before, after = cloud.where(), cloud.where()
    before[len(cloud.homes) :] = after[len(cloud.homes) :] = NOWHERE  # new VMs are no part of it
    before[: len(cloud.homes)] = cloud.homes
    moved = np.flatnonzero(before != after)
    if not len(moved):
        return False
    if _hosts_in_use(after) < _hosts_in_use(before):
        return True
    fees = 0.0
    for number in moved.tolist():
        vm = cloud.placed[number]
        source, target = (cloud.sites[hosts.site[where[number]]] for where in (before, after))
        fees += abs(snapshot.costs.of_migration(vm.ram_gb, source, target, vm.copied_disk_gb))
    rows = ints({*before[moved].tolist(), *after[moved].tolist()})
    was, now = (
        Tradeoffs(cloud, rows, where).costs_per_h()[:, 0].sum() for where in (before, after)
    )
    return bool(was - now > fees + LEAST_SAVING)


def _hosts_in_use(where: Ints) -> int:
    return int(np.count_nonzero(np.bincount(where[where != NOWHERE])))


def _vms_to_lift(cloud: Cloud, underutilised: Ints) -> Iterator[list[VM]]:
    """The VMs of all underutilised hosts; then those of the emptiest that the budget covers."""
    count, budget = cloud.count[underutilised].tolist(), cloud.snapshot.limits.migrations
    if count:
        yield _vms_on(cloud, underutilised)
    if budget is not None and sum(count) > budget:
        covered = []
        for host, vms in zip(underutilised.tolist(), count, strict=True):
            if vms <= budget:
                covered.append(host)
                budget -= vms
        yield _vms_on(cloud, covered)


def largest_first(vm: VM) -> tuple[float, float, str]:
    return -vm.cores, -vm.ram_gb, vm.id


def _vms_on(cloud: Cloud, hosts: Ints | list[int]) -> list[VM]:
    chosen = np.zeros(len(cloud.hosts), np.bool_)
    chosen[hosts] = True
    return [cloud.placed[number] for number in np.flatnonzero(chosen[cloud.homes]).tolist()]


class HostLists:
    """Algorithm 1's two lists, of hosts in use and empty ones, kept so that no VM sorts them again.

    It is also the `Placer` of the paper's planners.
    """

    def __init__(self, cloud: Cloud, vms: list[VM], cost: Floats, preference: Ints) -> None:
        """`vms` are all that will be placed, if known. Empty hosts go by highest `preference`."""
        self._cloud, self._cost = cloud, cost
        self._preference = (preference + 1).astype(np.int32)
        self._empty = self._preference * (cloud.count == 0)  # 0 for a host in use

        # Most hosts in use are too full for any of `vms`, and need no entry.
        cores, ram_gb = cloud.free[CORES], cloud.free[RAM_GB]
        listed = cloud.count > 0
        if vms:
            listed &= cores >= min(vm.cores for vm in vms) - ROOM_TOLERANCE
            listed &= ram_gb >= min(vm.ram_gb for vm in vms) - ROOM_TOLERANCE
        hosts = np.flatnonzero(listed)
        cores, ram_gb = (np.rint(free[hosts] * _GRAIN) / _GRAIN for free in (cores, ram_gb))
        order = np.lexsort((cost[hosts], ram_gb, cores))
        columns = (column[order].tolist() for column in (cores, ram_gb, cost[hosts], hosts))
        self._entries: dict[int, Entry] = {entry[-1]: entry for entry in zip(*columns, strict=True)}
        # One list for each zone, so that a lifted VM never scans hosts that it cannot reach.
        self._active: dict[int, list[Entry]] = defaultdict(list)
        for entry in self._entries.values():
            self._active[cloud.zone.item(entry[-1])].append(entry)
        self._last: tuple[Mask, int] | None = None

    def first_fit(self, vm: VM, headroom: bool = True, or_empty: bool = True) -> int | None:
        """The first that fits: hosts in use by free cores, RAM, cost and name, then empty ones."""
        allowed = self._allowed(vm, headroom)
        host = self._first_active(vm, allowed)
        if host is None and or_empty and len(empty := self._empty * allowed):
            first = int(empty.argmax())
            return first if empty[first] else None
        return host

    def _first_active(self, vm: VM, allowed: Mask) -> int | None:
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
        best = islice(chain(active, self._all_empty(allowed)), limit)
        return [hosts.names[host] for host in best]

    def reserve(self, vm: VM, host: str) -> None:
        if host in self._cloud.hosts.row:
            self.put(replace(vm, host=None), self._cloud.hosts.row[host])

    def _allowed(self, vm: VM, headroom: bool) -> Mask:
        """Where `vm` may go by all but cores and RAM, which the lists answer for."""
        cloud = self._cloud
        allowed = cloud.open_to(vm)
        if any(size_of(vm)[RAM_GB + 1 :]):
            allowed = cloud.with_room_for(vm, allowed)
        if headroom and cloud.keeps_headroom:
            hosts = cloud.with_headroom_for(vm, np.flatnonzero(cloud.with_room_for(vm, allowed)))
            allowed = np.zeros_like(allowed)
            allowed[hosts] = True
        return allowed

    def _refile(self, host: int) -> None:
        entries = self._active[self._cloud.zone.item(host)]
        if old := self._entries.pop(host, None):
            del entries[bisect_left(entries, old)]
        if self._cloud.count.item(host):
            free = self._cloud.free.item
            cores = round(free(CORES, host) * _GRAIN) / _GRAIN
            ram_gb = round(free(RAM_GB, host) * _GRAIN) / _GRAIN
            self._entries[host] = new = cores, ram_gb, self._cost.item(host), host
            insort(entries, new)
        self._empty[host] = 0 if host in self._entries else self._preference[host]

    def _within_reach_of(self, vm: VM) -> Iterable[list[Entry]]:
        if vm.host is None:
            return self._active.values()
        return [self._active[self._cloud.zone.item(self._cloud.home_of(vm))]]

    def _all_empty(self, allowed: Mask) -> Iterator[int]:
        hosts = np.flatnonzero(self._empty * allowed)
        yield from map(int, hosts[np.argsort(-self._empty[hosts], kind="stable")])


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
