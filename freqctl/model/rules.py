"""The placement rules, stated plainly. Planners follow them, and the controller checks again."""

import math
from collections import defaultdict
from collections.abc import Callable
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from freqctl.model import contention
from freqctl.model.plan import Plan
from freqctl.model.snapshot import VM, Host, HostState, Snapshot
from freqctl.model.tradeoff import too_slow_for

ROOM_TOLERANCE = 1e-6  # sums of fractional GB carry rounding errors


class Resource(NamedTuple):
    """Something that VMs take of a host. A VM that takes none fits a host that has none left."""

    vm_field: str  # says how much a VM takes
    shortage: str  # completes "The host has …"
    usable_on: Callable[[Host], float]  # what the snapshot's VMs may take in all

    @property
    def held_field(self) -> str:
        """Says how much of a host is kept for something else."""
        return f"held_{self.vm_field}"


# A row added here binds the placement rules and every planner.
RESOURCES = (
    Resource("cores", "too few free cores", lambda host: host.offered_cores - host.held_cores),
    Resource("ram_gb", "too little free RAM", lambda host: host.offered_ram_gb - host.held_ram_gb),
    Resource(
        "disk_gb",
        "too little free disk",
        lambda host: math.inf if host.disk_gb is None else host.disk_gb - host.held_disk_gb,
    ),
)
CORES, RAM_GB = 0, 1  # the two that the paper's formulas name

# What a VM takes of each resource.
size_of: Callable[[VM], tuple[float, ...]] = attrgetter(*(each.vm_field for each in RESOURCES))


class Occupancy:
    """Which VM is where, starting from a snapshot, as moves are tried out one by one."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot
        self.sites = {site.name: site for site in snapshot.sites}
        self.hosts = {host.name: host for host in snapshot.hosts}
        self.vms = {vm.id: vm for vm in snapshot.vms}
        self._host_of: dict[str, str] = {}
        self._on: dict[str, dict[str, VM]] = {name: {} for name in self.hosts}
        self._members: dict[str, set[str]] = defaultdict(set)
        for vm in snapshot.vms:
            if vm.host is not None:
                self.put(vm, vm.host)

    def vms_on(self, host: str) -> list[VM]:
        return list(self._on[host].values())

    def host_of(self, vm: VM) -> str | None:
        return self._host_of.get(vm.id)

    def lift(self, vm: VM) -> None:
        host = self._host_of.pop(vm.id, None)
        if host is not None:
            del self._on[host][vm.id]
        if vm.group:
            self._members[vm.group.name].discard(vm.id)

    def put(self, vm: VM, host: str) -> None:
        self.lift(vm)
        self._host_of[vm.id] = host
        self._on[host][vm.id] = vm
        if vm.group:
            self._members[vm.group.name].add(vm.id)

    def is_stale(self, host: Host) -> bool:
        return host.stale or self.sites[host.site].stale

    def why_no_room(self, vm: VM, target: str) -> str | None:
        """Why `vm` cannot join the VMs that are on `target` now."""
        host = self.hosts[target]
        others = [size_of(other) for other in self._on[target].values() if other.id != vm.id]
        for resource, taken in zip(RESOURCES, zip(size_of(vm), *others, strict=True), strict=True):
            if taken[0] and sum(taken) > resource.usable_on(host) + ROOM_TOLERANCE:
                return f"{target} has {resource.shortage}"
        if vm.group is None:
            return None
        peers = [self._host_of[peer] for peer in self._members[vm.group.name] if peer != vm.id]
        if vm.group.together and any(peer != target for peer in peers):
            return f"group {vm.group.name} must share one host"
        if not vm.group.together and peers.count(target) >= vm.group.max_per_host:
            return f"{target} already holds its share of group {vm.group.name}"
        return None

    def has_headroom(self, name: str, *joining: VM, mhz: int | None = None) -> bool:
        """Whether a host keeps to `max_overload` at `mhz` (default: f_max), with `joining` too.

        This is no placement rule: a new VM is served even if no host has the headroom.
        """
        host, snapshot = self.hosts[name], self.snapshot
        vms = [vm for vm in (self._on[name] | {vm.id: vm for vm in joining}).values() if vm.running]
        vcpus = sum(vm.cores for vm in vms)
        if vcpus <= host.cores + ROOM_TOLERANCE:
            return True
        demand = np.sum([contention.cpu_demand(vm.cores, snapshot.usage_of(vm)) for vm in vms], 0)
        busy = host.own_cores + float(contention.needed_cores(demand, snapshot.margin))
        fits = busy <= host.cores * (mhz or host.max_mhz) / host.max_mhz + ROOM_TOLERANCE
        return fits or snapshot.limits.max_overload >= 1

    def why_barred(self, vm: VM, source: str | None, target: str) -> str | None:
        """Why `vm` may not go from `source` (None for a new VM) to `target`, room aside."""
        host = self.hosts[target]
        if not host.in_service:
            return f"{target} is out of service ({host.state})"
        if target in vm.avoid or (vm.sites is not None and host.site not in vm.sites):
            return f"it may not run on {target}"
        if vm.cores > (host.max_vm_cores or vm.cores) or vm.ram_gb > (
            host.max_vm_ram_gb or vm.ram_gb
        ):
            return f"{target} takes no VM of that size"
        return None if source is None else self._why_no_move(vm, self.hosts[source], host)

    def _why_no_move(self, vm: VM, source: Host, target: Host) -> str | None:
        if not (vm.movable and vm.running):
            return vm.why_immovable or "it must not move"
        if source.state is not HostState.ON:
            return f"{source.name} is out of service ({source.state})"
        for host in (source, target):
            if self.is_stale(host):
                return f"what is known of {host.name} is stale"
        if source.site != target.site and not self.snapshot.limits.cross_site:
            return "moves between sites are off"
        if self.sites[source.site].region != self.sites[target.site].region:
            return f"VMs cannot migrate from {source.site} to {target.site}"
        return None

    def why_not(self, vm: VM, target: str) -> str | None:
        """Why `vm` cannot go to `target` next, or None if it can."""
        return self.why_barred(vm, self.host_of(vm), target) or self.why_no_room(vm, target)

    def why_no_cap(self, name: str, mhz: int) -> str | None:
        host = self.hosts[name]
        if mhz not in host.steps_mhz:
            return f"it has no step of {mhz} MHz"
        if not host.in_service:
            return f"it is out of service ({host.state})"
        if self.is_stale(host):
            return "what is known of it is stale"
        if blocker := too_slow_for(host, self.vms_on(name), mhz, self.snapshot.limits):
            return f"{mhz} MHz would slow {blocker.id} past its limit"
        return None


def violations(snapshot: Snapshot, plan: Plan) -> list[str]:
    """Every rule that the state after `plan` breaks; empty for a sound plan."""
    cloud = Occupancy(snapshot)
    targets = {**plan.placements, **plan.migrations}
    unknown = (targets.keys() - cloud.vms.keys()) | (
        {*targets.values(), *plan.caps_mhz} - cloud.hosts.keys()
    )
    if unknown:
        return [f"{name} is not in the snapshot" for name in sorted(unknown)]

    found = [f"{id_} has a host already" for id_ in plan.placements if cloud.vms[id_].host]
    found += [
        f"{id_} cannot migrate to {target} from {cloud.vms[id_].host}"
        for id_, target in plan.migrations.items()
        if cloud.vms[id_].host in (None, target)
    ]
    budget = snapshot.limits.migrations
    if budget is not None and len(plan.migrations) > budget:
        found.append(f"{len(plan.migrations)} migrations exceed the limit of {budget}")
    for id_ in targets:
        cloud.lift(cloud.vms[id_])
    for id_, target in targets.items():
        vm = cloud.vms[id_]
        if reason := cloud.why_barred(vm, vm.host, target) or cloud.why_no_room(vm, target):
            found.append(f"{id_} to {target}: {reason}")
        cloud.put(vm, target)
    for name, mhz in plan.caps_mhz.items():
        if reason := cloud.why_no_cap(name, mhz):
            found.append(f"cap on {name}: {reason}")
    return found
