"""Step 2: what each host costs an hour, and what its free room is worth to later VMs."""

import math

import numpy as np

from freqctl.model import contention, power
from freqctl.model.numbers import Floats
from freqctl.model.rules import CORES, RAM_GB
from freqctl.planners._cloud import Cloud
from freqctl.planners._hosts import Ints, Mask
from freqctl.planners._vms import Loads, revenue_loss_per_h
from freqctl.planners.leastcost.prices import BARRED

# The parts of a demand, after CORES and RAM_GB. ONE is always 1, and picks up the costs that do
# not depend on the VM.
WORK_CORES, BILLED_CORES, ONE = range(RAM_GB + 1, RAM_GB + 4)

_FLOOR = 0.1  # of the mean price. Watts never count for less, so hosts are packed at any price
_LEAST_PRICE = 1e-6
_LEAST_SIZE = 1e-6
_USUAL_SHARE_OF_PEAK = 0.7

_WAKING = 0.03  # as a share of a host's idle cost: a spare that is on comes before one that is off
_GROWTH = 1.1  # hosts are priced for this many times the present VMs
_GAP_FILLED = 0.8  # the share of its worth that a gap earns. Near 1, emptying hosts gains nothing
_HOST_FILLED = 0.45  # the same for an empty host. It must be less, or good hosts are never opened
_FIT_EXPONENT = 0.3  # a gap that a tenth of the VMs fit still has half its worth: many will pass
_CLEARLY_CHEAPER = 0.8  # than the dearest host that is needed
_BEND = 0.01
_CELLS = 4096


def demands(loads: Loads) -> Floats:
    """One demand in each row."""
    parts = loads.cores, loads.ram_gb, loads.work_cores, loads.billed_cores
    return np.stack([*parts, np.ones(len(loads.cores))], axis=1)


class MeanVM:
    """The cloud's mean VM. The room that it takes is called a slot."""

    def __init__(self, cloud: Cloud, demands: Floats) -> None:
        hosts = cloud.hosts
        self.demand: Floats = demands.mean(axis=0)
        self.cores = max(float(self.demand[CORES]), _LEAST_SIZE)
        self.ram_gb = max(float(self.demand[RAM_GB]), _LEAST_SIZE)
        fit = np.minimum(hosts.usable_cores / self.cores, hosts.usable_ram_gb / self.ram_gb)
        self.slots_per_cpu = np.zeros(len(hosts))  # of a core that is not needed as headroom
        if cloud.keeps_headroom:
            counts = np.geomspace(0.01, 10_000, 64)
            # A few VMs do most of the work. They are no reason to think every host short of CPU.
            cpu = np.outer(np.median(cloud.vm_cpu, axis=1), counts)
            by_cpu = np.interp(hosts.cores, contention.needed_cores(cpu, cloud.margin), counts)
            self.slots_per_cpu = by_cpu / hosts.cores
            fit = np.minimum(fit, self.slots_per_cpu * (hosts.cores - hosts.own_cores))
        self.slots: Floats = np.maximum(fit, _LEAST_SIZE)  # of each host
        at_peak_w = hosts.peak_w[:, 0] / np.maximum(self.slots, 1)
        self.watts = _USUAL_SHARE_OF_PEAK * float(np.median(at_peak_w))

    def slots_for(self, demands: Floats) -> Floats:
        return (demands[..., CORES] / self.cores + demands[..., RAM_GB] / self.ram_gb) / 2


def rates(cloud: Cloud, per_it_kwh: Floats, mean_vm: MeanVM) -> Floats:
    """The hourly cost of a unit of each part of a demand, by part, step and host.

    This is `model.tradeoff` multiplied out, at each site's expected price. It differs in one
    way: work past a host's cores still counts, so that overloading a host never looks free.
    """
    hosts, tariff = cloud.hosts, cloud.snapshot.costs.tariff
    floor = max(_FLOOR * float(np.abs(per_it_kwh).mean()), _LEAST_PRICE)
    per_wh = np.maximum(per_it_kwh, floor)[hosts.site] / 1000
    mhz = hosts.mhz.T
    at_full_load = (hosts.peak_w - hosts.idle_w).T * per_wh
    if hosts.is_shaped:  # a bent curve becomes the line from an idle host to a full one
        work_cores = hosts.own_cores + mean_vm.slots * mean_vm.demand[WORK_CORES]
        full = np.maximum(work_cores / hosts.cores * mhz[0] / mhz, _LEAST_SIZE)
        at_full_load *= power.bent(full, hosts.bend.T, hosts.knee.T) / full

    table = np.empty((ONE + 1, *mhz.shape))
    table[CORES] = at_full_load * (~hosts.measured / 2 / hosts.offered_cores)
    table[RAM_GB] = at_full_load * (~hosts.measured / 2 / hosts.offered_ram_gb)
    table[WORK_CORES] = at_full_load * (hosts.measured * mhz[0] / hosts.cores) / mhz
    table[BILLED_CORES] = revenue_loss_per_h(np.ones(len(hosts)), hosts.mhz, tariff).T
    table[ONE] = hosts.idle_w.T * per_wh + table[WORK_CORES] * hosts.own_cores
    table[ONE][1:, ~cloud.trusted] = BARRED

    # The part of a price that is under the floor is credited by the size of the VM, not by the
    # watts of its host. So a negative price draws VMs to a site, but waste there earns nothing.
    credit = np.maximum(floor - per_it_kwh, 0)[hosts.site] / 1000 * mean_vm.watts
    table[CORES] -= credit / 2 / mean_vm.cores
    table[RAM_GB] -= credit / 2 / mean_vm.ram_gb
    return table


class FreeRoom:
    """What free room is worth, priced as a power market prices power.

    Hosts are ranked by what a slot costs on them when they are full. The last one that the
    cloud's VMs would need sets the price of a slot. Room on a cheaper host is worth the difference.
    """

    def __init__(self, cloud: Cloud, rates: Floats, mean_vm: MeanVM, demands: Floats) -> None:
        hosts = cloud.hosts
        per_vm = np.tensordot(mean_vm.demand[:ONE], rates[:ONE], 1)
        when_full = rates[ONE] + per_vm * mean_vm.slots
        best_step = when_full.argmin(axis=0), np.arange(len(hosts))
        idle = rates[ONE, 0]
        per_slot = (when_full[best_step] - idle * hosts.left_when_empty) / mean_vm.slots

        ranked = np.flatnonzero(hosts.in_service & (mean_vm.slots > mean_vm.slots.max() / 1000))
        ranked = ranked[np.argsort(per_slot[ranked])]
        supply = mean_vm.slots[ranked].cumsum()
        needed = ranked[: 1 + np.searchsorted(supply, len(demands) * _GROWTH)]
        self.slot_price = float(per_slot[needed[-1]]) if len(needed) else 0.0

        # The cloud needs these whatever else happens. Emptying one would only have to be undone.
        self.best_hosts: Mask = per_slot < _CLEARLY_CHEAPER * self.slot_price

        self._per_free_slot: Floats = _GAP_FILLED * np.maximum(
            self.slot_price - per_vm[best_step], 0
        )
        rent = np.maximum(self.slot_price - per_slot, 0) * mean_vm.slots
        # Merging half-empty hosts loses no room, so it must lose none of the room's worth.
        half_empty = (cloud.count > 0) & (cloud.free() >= cloud.used).all(axis=0)
        filled = np.where(half_empty, _GAP_FILLED, _HOST_FILLED)
        self.of_empty_hosts: Floats = filled * rent + _WAKING * idle * ~hosts.on
        self._slots_per_cpu = mean_vm.slots_per_cpu
        self._by_cores = _Gaps(demands[:, CORES], mean_vm.cores, hosts.usable_cores.max())
        self._by_ram = _Gaps(demands[:, RAM_GB], mean_vm.ram_gb, hosts.usable_ram_gb.max())

    def worth(self, hosts: Ints, cores: Floats, ram_gb: Floats, cpus: Floats | None) -> Floats:
        """Of so much free room on hosts in use. `cpus` is what they have beyond their headroom."""
        slots = np.minimum(self._by_cores.slots(cores), self._by_ram.slots(ram_gb))
        if cpus is not None:
            slots = np.minimum(slots, np.maximum(cpus, 0) * self._slots_per_cpu[hosts])
        return np.multiply(slots, self._per_free_slot[hosts], out=slots)

    def worth_on(self, host: int, cores: float, ram_gb: float, cpus: float | None) -> float:
        """The same for one host, and faster."""
        slots = min(self._by_cores.slots_in(cores), self._by_ram.slots_in(ram_gb))
        if cpus is not None:
            slots = min(slots, max(cpus, 0) * self._slots_per_cpu.item(host))
        return slots * self._per_free_slot.item(host)


class _Gaps:
    """A table from free cores, or free RAM, to slots. Room that few VMs fit counts for less."""

    def __init__(self, sizes: Floats, mean_vm: float, most: float) -> None:
        most = max(most, mean_vm)
        # A power of two, so that the usual sizes have cells of their own.
        self._cells_per_unit = 2.0 ** math.floor(math.log2(_CELLS / most))
        free = np.arange(most * self._cells_per_unit + 1) / self._cells_per_unit
        cells = np.minimum(self._cell(sizes), len(free))
        share_that_fit = np.bincount(cells, minlength=len(free))[: len(free)].cumsum() / len(sizes)
        # A slight bend makes one large gap worth more than two small ones: ties go to fuller hosts.
        bend = 1 + _BEND * (free / most - 1)
        self._slots: Floats = free / mean_vm * share_that_fit**_FIT_EXPONENT * bend

    def slots(self, free: Floats) -> Floats:
        return self._slots.take(self._cell(free), mode="clip")

    def slots_in(self, free: float) -> float:
        return self._slots.item(max(0, int(free * self._cells_per_unit + 0.5)))

    def _cell(self, amounts: Floats) -> Ints:
        return (amounts * self._cells_per_unit + 0.5).astype(np.intp)
