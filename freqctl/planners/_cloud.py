"""Which VM is where while a planner works: `model.rules`, answered for all hosts at once."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping
from functools import cached_property
from itertools import compress

import numpy as np

from freqctl.model import VM, Plan, Snapshot, power
from freqctl.model.numbers import Floats
from freqctl.planners._hosts import HostTable, Ints, Mask, floats, ints, mask
from freqctl.planners._loads import Loads, sum_by_host
from freqctl.planners._vms import NOWHERE, VMTable

NO_ZONE = -1


class Cloud:
    def __init__(self, snapshot: Snapshot, hosts: HostTable) -> None:
        self.snapshot = snapshot
        self.hosts = hosts
        by_name = {site.name: site for site in snapshot.sites}
        self.sites = [by_name[name] for name in hosts.site_names]
        self.per_it_kwh = floats(map(snapshot.costs.per_it_kwh, self.sites))[hosts.site]
        stale = hosts.stale | mask(site.stale for site in self.sites)[hosts.site]
        self.trusted = hosts.in_service & ~stale  # may be capped, and take part in moves
        self.zone_of_site = self._zones_of_sites()
        self.zone = np.where(self.trusted, self.zone_of_site[hosts.site], NO_ZONE)

        # The placed VMs are numbered from 0, and the waiting ones after them.
        vms = VMTable.of(snapshot.vms, hosts.row)
        waits = vms.home == NOWHERE
        self.placed = list(compress(snapshot.vms, (~waits).tolist()))
        self.waiting = list(compress(snapshot.vms, waits.tolist()))
        self.vms = vms = vms.take(np.argsort(waits, kind="stable"))
        self.homes = vms.home[: len(self.placed)].astype(np.intp)
        self.count = np.bincount(self.homes, minlength=len(hosts))
        self.used_cores = self.by_home(vms.cores)
        self.used_ram_gb = self.by_home(vms.ram_gb)

        self._changes: dict[str, tuple[VM, int]] = {}
        self._open_to: dict[Hashable, Mask] = {}
        self._members: dict[str, list[int]] = defaultdict(list)  # group -> a host for each VM
        self._may_move = (vms.movable * vms.running)[: len(self.placed)] > 0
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
        return power.utilisation(
            self.used_cores / hosts.offered_cores, self.used_ram_gb / hosts.offered_ram_gb
        )

    def free_cores(self) -> Floats:
        return self.hosts.usable_cores - self.used_cores

    def free_ram_gb(self) -> Floats:
        return self.hosts.usable_ram_gb - self.used_ram_gb

    def may_leave(self) -> Mask:
        """Which of the `placed` VMs may migrate."""
        return self._may_move & (self.trusted & self.hosts.on)[self.homes]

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
        self.used_cores[host] = self.used_cores.item(host) + sign * vm.cores
        self.used_ram_gb[host] = self.used_ram_gb.item(host) + sign * vm.ram_gb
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

    def plan(self, caps_mhz: Mapping[str, int] | None = None) -> Plan:
        """The changes so far, in the order in which they were made."""
        placements, migrations = {}, {}
        for vm, host in self._changes.values():
            if vm.host is None:
                placements[vm.id] = self.hosts.names[host]
            else:
                migrations[vm.id] = self.hosts.names[host]
        return Plan(placements=placements, migrations=migrations, caps_mhz=caps_mhz or {})
