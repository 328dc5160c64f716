"""Which VM is where while a planner works: `model.rules`, answered for all hosts at once."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from freqctl.model import VM, Plan, Snapshot, contention, power
from freqctl.model.numbers import Floats
from freqctl.model.rules import CORES, RAM_GB, ROOM_TOLERANCE, size_of
from freqctl.planners._hosts import HostTable, Ints, Mask, floats, ints, mask
from freqctl.planners._vms import (
    NOWHERE,
    Loads,
    VMTable,
    revenue_loss_per_h,
    sum_by_host,
    usable_steps,
    watts,
)

NO_ZONE = -1
SLACK = ROOM_TOLERANCE / 2  # so that what fits here also fits by the rules, whatever the rounding
Table = TypeVar("Table")


class _LastTable(Generic[Table]):
    """Keeps the last table built: the steps of a round read the same tuples. It alters no plan."""

    def __init__(self, build: Callable[[Any, Table | None], Table]) -> None:
        self._build = build
        self._last: tuple[object, Table] = (), build((), None)

    def __call__(self, given: tuple[object, ...]) -> Table:
        known, table = self._last
        if known is not given and known != given:
            self._last = _, table = given, self._build(given, table)
        return table

    def remember(self, given: tuple[object, ...], table: Table) -> None:
        self._last = given, table


_host_table = _LastTable[HostTable](lambda hosts, earlier: HostTable(hosts))
_vm_table = _LastTable[VMTable](VMTable)


class Cloud:
    """A snapshot as arrays, with the changes that have been planned so far."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot
        self.hosts = hosts = _host_table(snapshot.hosts)
        by_name = {site.name: site for site in snapshot.sites}
        self.sites = [by_name[name] for name in hosts.site_names]
        self.per_it_kwh = floats(map(snapshot.costs.per_it_kwh, self.sites))[hosts.site]
        stale = hosts.stale | mask(site.stale for site in self.sites)[hosts.site]
        self.trusted = hosts.in_service & ~stale  # may be capped, and take part in moves
        self.zone_of_site = self._zones_of_sites()
        self.zone = np.where(self.trusted, self.zone_of_site[hosts.site], NO_ZONE)

        self.vms = vms = _vm_table(snapshot.vms)
        self.placed, self.waiting = vms.placed, vms.waiting
        self.homes = vms.homes(hosts)
        self.count = np.bincount(self.homes, minlength=len(hosts))
        self.used = np.array([self.by_home(taken) for taken in vms.size])  # by resource and host

        # Where no host can have more vCPUs than CPUs, there is no headroom to keep.
        most_vcpus = np.maximum(hosts.offered_cores, self.used[CORES])
        self.overcommits = bool((most_vcpus > hosts.cores + ROOM_TOLERANCE).any())
        self._any_overloaded = bool(hosts.overloaded.any())
        self.tracks_cpu = self.overcommits or self._any_overloaded
        self.keeps_headroom = self.tracks_cpu and snapshot.limits.max_overload < 1
        if self.tracks_cpu:
            self.vm_cpu = vms.cpu_demand(snapshot)
            self.cpu = np.array([self.by_home(part) for part in self.vm_cpu])  # of each host
        self.margin = snapshot.margin

        self._changes: dict[str, tuple[VM, int]] = {}
        self._open_to: dict[Hashable, Mask] = {}
        self._cpu_of: dict[tuple[str, float], Floats] = {}
        self._members: dict[str, list[int]] = defaultdict(list)  # group -> a host for each VM
        self._may_move = (vms.movable & vms.running)[: len(self.placed)]
        for number in np.flatnonzero(vms.in_group[: len(self.placed)]).tolist():
            group = self.placed[number].group
            assert group
            self._members[group.name].append(self.homes.item(number))
            if group.together:  # moving its VMs one at a time would part them
                self._may_move[number] = False

    @cached_property
    def loads(self) -> Loads:
        """Of each VM."""
        return Loads.of(self.vms, self.snapshot)

    def _zones_of_sites(self) -> Ints:
        """VMs migrate only within a zone: a region, or one site if moves between sites are off."""
        cross_site = self.snapshot.limits.cross_site
        zones: dict[str, int] = {}
        names = (site.region if cross_site else site.name for site in self.sites)
        return ints(zones.setdefault(name, len(zones)) for name in names)

    def by_home(self, values: Floats) -> Floats:
        """Sum a value of each VM over the hosts that the snapshot gives them."""
        return sum_by_host(values[: len(self.homes)], self.homes, len(self.hosts))

    def home_of(self, vm: VM) -> int:
        """Its host in the snapshot."""
        return NOWHERE if vm.host is None else self.hosts.row[vm.host]

    def host_of(self, vm: VM) -> int:
        """Its host after the changes so far."""
        change = self._changes.get(vm.id)
        return self.home_of(vm) if change is None else change[1]

    def has_changed(self, vm: VM) -> bool:
        return vm.id in self._changes

    def utilisation(self) -> Floats:
        hosts = self.hosts
        cores, ram_gb = self.used[CORES] / hosts.offered_cores, self.used[RAM_GB]
        return np.asarray(power.utilisation(cores, ram_gb / hosts.offered_ram_gb))

    def free(self) -> Floats:
        """By resource and host."""
        return np.asarray(self.hosts.usable - self.used)

    def has_room_for(self, vm: VM) -> Mask:
        fits = np.ones(len(self.hosts), np.bool_)
        for resource, taken in enumerate(size_of(vm)):
            if taken:
                fits &= self.hosts.usable[resource] - self.used[resource] >= taken - SLACK
        return fits

    def cpu_of(self, vm: VM) -> Floats:
        """Its `contention.cpu_demand`."""
        demand = self._cpu_of.get(key := (vm.id, vm.cores))
        if demand is None:
            demand = contention.cpu_demand(vm.cores * vm.running, self.snapshot.usage_of(vm))
            self._cpu_of[key] = demand
        return demand

    def lacking_cores(self, cpu: Floats, hosts: Ints | int, margin: float | None = None) -> Floats:
        """By how much `hosts` would fall short of their headroom with the summed demand `cpu`.

        At most 0 where they keep it, which they always do without more vCPUs than CPUs.
        """
        needed = contention.needed_cores(cpu, self.margin if margin is None else margin)
        needed = np.minimum(needed + self.hosts.own_cores[hosts], cpu[contention.VCPUS])
        lacking: Floats = needed - self.hosts.cores[hosts] - SLACK
        return lacking

    def lacking_on(self, host: int) -> float:
        return float(self.lacking_cores(self.cpu[:, host], host))

    def lacking_with(self, vm: VM, hosts: Ints) -> Floats:
        """`lacking_cores` with `vm` added. An overloaded host lacks at least all its cores."""
        lacking = self.lacking_cores(self.cpu[:, hosts] + self.cpu_of(vm)[:, None], hosts)
        if self._any_overloaded:
            lacking = np.where(
                self.hosts.overloaded[hosts],
                self.hosts.cores[hosts] + np.maximum(lacking, 0),
                lacking,
            )
        return lacking

    def with_headroom_for(self, vm: VM, hosts: Ints) -> Ints:
        """Those of `hosts` that could take `vm` too and keep to `max_overload`."""
        if not self.keeps_headroom:
            return hosts
        return hosts[self.lacking_with(vm, hosts) <= 0]

    def headroom_steps(self, rows: Ints) -> Mask:
        """By host and step, whether a cap leaves the headroom. An overloaded host gets none."""
        hosts, mhz = self.hosts, self.hosts.mhz[rows]
        allowed: Mask = (mhz == mhz[:, :1]) | ~hosts.overloaded[rows, None]
        if self.keeps_headroom:
            cpu, cores = self.cpu[:, rows], hosts.cores[rows, None]
            busy = contention.needed_cores(cpu, self.margin) + hosts.own_cores[rows]
            fits = busy[:, None] <= cores * mhz / mhz[:, :1] + SLACK
            allowed &= (
                fits | (cpu[contention.VCPUS, :, None] <= cores + SLACK) | (mhz == mhz[:, :1])
            )
        return allowed

    def usable_steps(self, loads: Loads, rows: Ints) -> Mask:
        """The steps that neither a slowdown limit nor `max_overload` rules out."""
        return usable_steps(self.hosts, loads, rows) & self.headroom_steps(rows)

    def costs_per_h(self, where: Ints) -> Floats:
        """Energy, carbon and lost revenue by host and step, with each VM on its host in `where`."""
        hosts, rows = self.hosts, np.arange(len(self.hosts))
        loads = self.loads.by_host(where, len(hosts))
        cost = watts(hosts, loads, rows) / 1000 * self.per_it_kwh[:, None]
        cost += revenue_loss_per_h(loads.billed_cores, hosts.mhz, self.snapshot.costs.tariff)
        return np.asarray(cost * ((loads.cores > 0) | ~hosts.powers_off)[:, None])

    def may_leave(self) -> Mask:
        """Which of the `placed` VMs may migrate."""
        return np.asarray(self._may_move & (self.trusted & self.hosts.on)[self.homes])

    def open_to(self, vm: VM) -> Mask:
        """The hosts where `vm` may be, room aside. It is waiting, or `may_leave`. Read only."""
        home = self.home_of(vm)
        zone = None if home == NOWHERE else self.zone.item(home)
        key = (zone, vm.sites, vm.cores, vm.ram_gb)
        allowed = self._open_to.get(key)
        if allowed is None:
            allowed = self._open_to[key] = self._accepting(vm, zone)
        if vm.avoid:
            allowed = allowed & ~self.hosts.named(vm.avoid)
        if home != NOWHERE and not allowed[home]:
            allowed = allowed.copy()
            allowed[home] = True  # staying breaks no rule
        return allowed & self._suits_group_of(vm) if vm.group else allowed

    def _accepting(self, vm: VM, zone: int | None) -> Mask:
        hosts = self.hosts
        allowed: Mask = hosts.in_service if zone is None else self.zone == zone
        if vm.sites is not None:
            allowed = allowed & mask(name in vm.sites for name in hosts.site_names)[hosts.site]
        return allowed & (hosts.max_vm_cores >= vm.cores) & (hosts.max_vm_ram_gb >= vm.ram_gb)

    def _suits_group_of(self, vm: VM) -> Mask:
        assert vm.group
        peers = Counter(self._members[vm.group.name]) - Counter([self.host_of(vm)])
        if vm.group.together and peers:
            suits = np.zeros(len(self.hosts), np.bool_)
            suits[list(peers)] = len(peers) == 1
        else:
            suits = np.ones(len(self.hosts), np.bool_)
            suits[[host for host, n in peers.items() if n >= vm.group.max_per_host]] = False
        return suits

    def lift(self, vm: VM) -> None:
        self.put(vm, NOWHERE)

    def put(self, vm: VM, host: int) -> int:
        """Return where it was."""
        home = self.home_of(vm)
        earlier, source = self._changes.pop(vm.id, (vm, home))
        if source != NOWHERE:
            self._count(earlier, source, -1)
        if host != NOWHERE:
            self._count(vm, host, +1)
        if host != home:
            self._changes[vm.id] = vm, host
        return source

    def _count(self, vm: VM, host: int, sign: int) -> None:
        self.count[host] = self.count.item(host) + sign  # twice as fast as +=
        for resource, taken in enumerate(size_of(vm)):
            if taken:
                self.used[resource, host] = self.used.item(resource, host) + sign * taken
        if self.tracks_cpu:
            self.cpu[:, host] += sign * self.cpu_of(vm)
        if vm.group and sign > 0:
            self._members[vm.group.name].append(host)
        elif vm.group:
            self._members[vm.group.name].remove(host)

    def undo_changes(self) -> None:
        for vm, _ in list(self._changes.values()):
            self.put(vm, self.home_of(vm))

    def where(self) -> Ints:
        """The host of each VM after the changes so far, or NOWHERE."""
        where = np.concatenate([self.homes, ints(map(self.host_of, self.waiting))])
        has_lost_a_vm = self.hosts.named({vm.host for vm, _ in self._changes.values() if vm.host})
        numbers = np.flatnonzero(has_lost_a_vm[self.homes])
        where[numbers] = [self.host_of(self.placed[number]) for number in numbers.tolist()]
        return where

    def vms_once_moved(self) -> tuple[VM, ...]:
        """The snapshot's VMs after the migrations so far. Those that moved may not move again."""
        moved = {
            vm.id: replace(vm, host=self.hosts.names[host], movable=False)
            for vm, host in self._changes.values()
        }
        vms = tuple([moved.get(vm.id, vm) for vm in self.snapshot.vms])
        _vm_table.remember(vms, self.vms.with_moved(moved.values()))
        return vms

    def plan(self, caps_mhz: Mapping[str, int] | None = None) -> Plan:
        """The changes so far, in the order in which they were made."""
        placements, migrations = {}, {}
        for vm, host in self._changes.values():
            if vm.host is None:
                placements[vm.id] = self.hosts.names[host]
            else:
                migrations[vm.id] = self.hosts.names[host]
        return Plan(placements=placements, migrations=migrations, caps_mhz=caps_mhz or {})
