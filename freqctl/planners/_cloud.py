"""Which VM is where while a planner works, where else it may go, and what that costs.

This is `model.rules` and `model.tradeoff`, answered for all hosts at once.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from freqctl.model import VM, Plan, Snapshot, Tariff, contention, power
from freqctl.model.numbers import Floats, Ints, Mask
from freqctl.model.rules import CORES, RAM_GB, ROOM_TOLERANCE, size_of
from freqctl.planners._tables import (
    NOWHERE,
    SLACK,
    Loads,
    floats,
    host_table,
    ints,
    mask,
    sum_by_host,
    vm_table,
)

NO_ZONE = -1


def overcommits(snapshot: Snapshot) -> bool:
    """Whether a host can have more vCPUs than CPUs. If none can, there is no headroom to keep."""
    hosts = host_table(snapshot.hosts)
    _, used = vm_table(snapshot.vms).on_hosts(hosts)
    return bool((np.maximum(hosts.offered_cores, used[CORES]) > hosts.cores + ROOM_TOLERANCE).any())


class Cloud:
    """A snapshot as arrays, with the changes that have been planned so far."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot
        self.hosts = hosts = host_table(snapshot.hosts)
        by_name = {site.name: site for site in snapshot.sites}
        self.sites = [by_name[name] for name in hosts.site_names]
        self.per_it_kwh = floats(map(snapshot.costs.per_it_kwh, self.sites))  # of each site
        stale = hosts.stale | mask(site.stale for site in self.sites)[hosts.site]
        self.trusted = hosts.in_service & ~stale  # may be capped, and take part in moves
        self.zone_of_site = self._zones_of_sites()
        self.zone = np.where(self.trusted, self.zone_of_site[hosts.site], NO_ZONE)

        self.vms = vms = vm_table(snapshot.vms)
        self.placed, self.waiting = vms.placed, vms.waiting
        self.homes, used = vms.on_hosts(hosts)
        self.count = np.bincount(self.homes, minlength=len(hosts))  # of VMs
        self.used, self.free = used.copy(), hosts.usable - used  # by resource and host

        self.overcommits = overcommits(snapshot)
        self.tracks_cpu = self.overcommits or hosts.any_overloaded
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
        """What each VM adds to the costs of its host."""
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
        """The host of `vm` in the snapshot."""
        return NOWHERE if vm.host is None else self.hosts.row[vm.host]

    def host_of(self, vm: VM) -> int:
        """The host of `vm` after the changes so far."""
        change = self._changes.get(vm.id)
        return self.home_of(vm) if change is None else change[1]

    def has_changed(self, vm: VM) -> bool:
        return vm.id in self._changes

    def utilisation(self) -> Floats:
        hosts = self.hosts
        cores, ram_gb = self.used[CORES] / hosts.offered_cores, self.used[RAM_GB]
        return np.asarray(power.utilisation(cores, ram_gb / hosts.offered_ram_gb))

    def with_room_for(self, vm: VM, among: Mask) -> Mask:
        return _fits(vm, self.free, among)

    def has_room_on(self, host: int, vm: VM) -> bool:
        sizes = zip(self.free[:, host].tolist(), size_of(vm), strict=True)
        return all(free >= taken - SLACK for free, taken in sizes if taken)

    def cpu_of(self, vm: VM) -> Floats:
        """The `contention.cpu_demand` of `vm`, which need not be in the snapshot."""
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
        cpu = self.cpu.take(hosts, axis=1)
        cpu += self.cpu_of(vm)[:, None]
        lacking = self.lacking_cores(cpu, hosts)
        if self.hosts.any_overloaded:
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

    def may_be_capped(self) -> Ints:
        return np.flatnonzero((self.count > 0) & self.trusted)

    def may_leave(self) -> Mask:
        """Which of the `placed` VMs may migrate."""
        return np.asarray(self._may_move & (self.trusted & self.hosts.on)[self.homes])

    def open_to(self, vm: VM) -> Mask:
        """The hosts that would take `vm`, which is waiting or `may_leave`, if they were empty.

        Callers share the mask, and must not change it.
        """
        home = self.home_of(vm)
        zone = None if home == NOWHERE else self.zone.item(home)
        key = zone, vm.sites, size_of(vm)
        allowed = self._open_to.get(key)
        if allowed is None:
            allowed = self._open_to[key] = self._accepting(vm, zone)
        if vm.avoid:
            allowed = allowed & ~self.hosts.named(vm.avoid)
        if home != NOWHERE and not allowed[home]:
            # Staying breaks no rule but that of room.
            allowed = allowed | _fits(vm, self.hosts.usable, np.arange(len(allowed)) == home)
        return allowed & self._suits_group_of(vm) if vm.group else allowed

    def _accepting(self, vm: VM, zone: int | None) -> Mask:
        hosts = self.hosts
        allowed: Mask = hosts.in_service if zone is None else self.zone == zone
        if vm.sites is not None:
            allowed = allowed & mask(name in vm.sites for name in hosts.site_names)[hosts.site]
        return _fits(vm, hosts.largest_vm, allowed)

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
        """Move `vm` to `host`, and return where it was."""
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
                at = resource, host
                self.used[at] = used = self.used.item(at) + sign * taken
                self.free[at] = self.hosts.usable.item(at) - used
        if self.tracks_cpu:
            self.cpu[:, host] += sign * self.cpu_of(vm)
        if vm.group and sign > 0:
            self._members[vm.group.name].append(host)
        elif vm.group:
            self._members[vm.group.name].remove(host)

    def carry_out(self, plan: Plan) -> None:
        for id_, host in {**plan.placements, **plan.migrations}.items():
            self.put(self.vms.all[self.vms.number[id_]], self.hosts.row[host])

    def undo_changes(self) -> None:
        for vm, _ in list(self._changes.values()):
            self.put(vm, self.home_of(vm))

    def where(self) -> Ints:
        """The host of each VM after the changes so far, or NOWHERE."""
        where = np.concatenate([self.homes, ints(map(self.host_of, self.waiting))])
        if sources := {vm.host for vm, _ in self._changes.values() if vm.host}:
            numbers = np.flatnonzero(self.hosts.named(sources)[self.homes])
            where[numbers] = [self.host_of(self.placed[number]) for number in numbers.tolist()]
        return where

    def vms_once_moved(self) -> tuple[VM, ...]:
        """The snapshot's VMs after the migrations so far. Those that moved may not move again."""
        moved = {
            vm.id: replace(vm, host=self.hosts.names[host], movable=False)
            for vm, host in self._changes.values()
        }
        vms = tuple([moved.get(vm.id, vm) for vm in self.snapshot.vms])
        vm_table.remember(vms, self.vms.with_moved(moved.values()))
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


def _fits(vm: VM, room: Floats, among: Mask) -> Mask:
    """`room` is by resource and host."""
    for resource, taken in enumerate(size_of(vm)):
        if taken:
            among = among & (room[resource] >= taken - SLACK)
    return among


class Tradeoffs:
    """What the hosts `rows` draw and lose at each frequency. Arrays are by host and step.

    A host's first step is its f_max. VMs are on their hosts in `where`, or else in `cloud`.
    """

    def __init__(self, cloud: Cloud, rows: Ints, where: Ints | None = None) -> None:
        self._cloud, self.rows, hosts = cloud, rows, cloud.hosts
        self.loads = cloud.loads.by_host(cloud.where() if where is None else where, len(hosts))
        self.mhz = self._of_rows(hosts.mhz)
        self.per_it_kwh = cloud.per_it_kwh[hosts.site[rows], None]
        self.watts = self._watts()
        tariff = cloud.snapshot.costs.tariff
        self.loss_per_h = revenue_loss_per_h(self.loads.billed_cores[rows], self.mhz, tariff)

    def _of_rows(self, table: Floats) -> Floats:
        """`table[rows]`, laid out in memory as `table` is."""
        return table.T.take(self.rows, axis=1).T

    def _watts(self) -> Floats:
        """Eq. 2, for hosts that are on."""
        hosts, loads, rows, mhz = self._cloud.hosts, self.loads, self.rows, self.mhz
        load = power.utilisation(
            loads.cores[rows] / hosts.offered_cores[rows],
            loads.ram_gb[rows] / hosts.offered_ram_gb[rows],
        )[:, None]
        if (measured := hosts.measured[rows, None]).any():
            busy = (hosts.own_cores[rows] + loads.work_cores[rows]) / hosts.cores[rows]
            share = power.busy_share(np.minimum(1.0, busy)[:, None], mhz, mhz[:, :1])
            load = np.where(measured, share, load)
        line = self._of_rows(hosts.idle_w), self._of_rows(hosts.peak_w), load
        if hosts.is_shaped:
            shape = hosts.bend[rows], hosts.knee[rows], hosts.sleep_w[rows]
            return power.shaped_watts(*line, *shape)
        return power.watts(*line)

    def costs_per_h(self) -> Floats:
        """Energy, carbon and lost revenue. An empty host is off, if it can be."""
        is_on = (self.loads.cores > 0) | ~self._cloud.hosts.powers_off
        cost = self.watts / 1000 * self.per_it_kwh + self.loss_per_h
        return np.asarray(cost * is_on[self.rows, None])

    def usable(self) -> Mask:
        """The steps that a host has, and that no slowdown limit nor `max_overload` rules out."""
        cloud, rows = self._cloud, self.rows
        usable: Mask = self._of_rows(cloud.hosts.stretch) <= self.loads.max_stretch[rows, None]
        usable &= np.arange(self.mhz.shape[1]) < cloud.hosts.step_count[rows, None]
        return usable & cloud.headroom_steps(rows) if cloud.tracks_cpu else usable

    def steps_of(self, caps_mhz: Mapping[str, int]) -> Ints:
        """The step at which each host runs under these caps."""
        names = self._cloud.hosts.names
        caps = floats(caps_mhz.get(names[row], 0) for row in self.rows.tolist())
        return np.asarray((self.mhz == caps[:, None]).argmax(axis=1))

    def caps_at(self, steps: Ints) -> dict[str, int]:
        """The reverse of `steps_of`."""
        capped, names = np.flatnonzero(steps), self._cloud.hosts.names
        caps = self.mhz[capped, steps[capped]].astype(int).tolist()
        return dict(zip(map(names.__getitem__, self.rows[capped].tolist()), caps, strict=True))


def revenue_loss_per_h(billed_cores: Floats, mhz: Floats, tariff: Tariff) -> Floats:
    """`Tariff.loss_per_h` by host and step. A host's first step is its f_max."""
    lost_mhz: Floats = mhz[:, :1] - mhz
    priced_mhz = mhz[:, :1] if tariff.is_price_list else tariff.base_mhz
    return tariff.cpu_per_h * billed_cores[:, None] * lost_mhz / priced_mhz
