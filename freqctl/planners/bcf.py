"""Best Cost Fit: the paper's Algorithm 1, the VM migration stage."""

from collections.abc import Iterator

import numpy as np

from freqctl.model import VM, Placer, Plan, Snapshot
from freqctl.planners._cloud import Cloud
from freqctl.planners._hosts import HostTables, Mask
from freqctl.planners._pools import Pools


class BCF:
    """Empties hosts whose utilisation is under `threshold`, and packs the fullest first."""

    def __init__(self, *, threshold: float = 0.5) -> None:
        self._threshold = threshold
        self._tables = HostTables()

    def plan(self, snapshot: Snapshot) -> Plan:
        return self._place(snapshot).plan()

    def placer(self, snapshot: Snapshot) -> Placer:
        return self._pools(self._cloud(snapshot))

    def _algorithm_1(self, cloud: Cloud, lifted: list[VM]) -> bool:
        """Place the waiting and the `lifted` VMs.

        Give up if a lifted VM is left without a host, or if too many of them change hosts.
        """
        for vm in lifted:
            cloud.lift(vm)
        to_alloc = sorted(cloud.waiting + lifted, key=lambda vm: (-vm.cores, -vm.ram_gb, vm.id))
        if not to_alloc:
            return True
        pools, budget, migrations = self._pools(cloud), cloud.snapshot.limits.migrations, 0
        for vm in to_alloc:
            host = pools.first_active(vm)
            if host is None:
                host = pools.first_empty(vm)
            if host is not None:
                pools.put(vm, host)
            elif vm.host is not None:
                return False
            if budget is not None and vm.host is not None:
                migrations += host != cloud.home_of(vm)
                if migrations > budget:
                    return False
        return True

    def _pools(self, cloud: Cloud) -> Pools:
        """Empty hosts go by cores descending, RAM descending, cost ascending, then name."""
        hosts, cost = cloud.hosts, cloud.per_it_kwh
        return Pools(cloud, cost, np.lexsort((cost, -hosts.offered_ram_gb, -hosts.offered_cores)))

    def _place(self, snapshot: Snapshot) -> Cloud:
        """Run Algorithm 1, and again with fewer VMs lifted for as long as it breaks a rule."""
        cloud = self._cloud(snapshot)
        for lifted in self._vms_to_lift(cloud, snapshot.limits.migrations):
            if self._algorithm_1(cloud, lifted):
                return cloud
            cloud.undo_changes()
        self._algorithm_1(cloud, [])
        return cloud

    def _vms_to_lift(self, cloud: Cloud, budget: int | None) -> Iterator[list[VM]]:
        """Those of all underutilised hosts; then those of the emptiest that the budget covers."""
        utilisation, count = cloud.utilisation(), cloud.count.copy()
        underutilised = (count > 0) & (utilisation < self._threshold)
        if budget == 0 or not underutilised.any():
            return
        underutilised[cloud.homes[~cloud.may_leave()]] = False  # these cannot be emptied
        yield _vms_on(cloud, underutilised)

        if budget is not None and count[underutilised].sum() > budget:
            covered = np.zeros_like(underutilised)
            hosts = np.flatnonzero(underutilised)
            for host in hosts[np.argsort(utilisation[hosts].round(9), kind="stable")]:
                if count[host] <= budget:
                    covered[host] = True
                    budget -= int(count[host])
            yield _vms_on(cloud, covered)

    def _cloud(self, snapshot: Snapshot) -> Cloud:
        return Cloud(snapshot, self._tables.of(snapshot.hosts))


def _vms_on(cloud: Cloud, hosts: Mask) -> list[VM]:
    return [cloud.placed[number] for number in np.flatnonzero(hosts[cloud.homes]).tolist()]
