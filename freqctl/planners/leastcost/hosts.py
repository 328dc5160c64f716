"""Step 2: what each host costs an hour, what its free room is worth, and what a peak costs."""

import math

import numpy as np

from freqctl.model import VM, PowerTerms, contention, power
from freqctl.model.numbers import Floats, Ints, Mask
from freqctl.model.rules import CORES, RAM_GB
from freqctl.planners._cloud import Cloud, revenue_loss_per_h
from freqctl.planners._tables import NOWHERE, Loads, floats
from freqctl.planners.leastcost.prices import BARRED, forecast
from freqctl.planners.site_caps import peak_price, unused_kw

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

_LEAST_SHED_KW = 0.1
_CEILING = 100  # a kW above it costs this many times the dearest site's


def demands(loads: Loads) -> Floats:
    """For each VM or host, a row with the parts of its demand: what `rates` puts a price on."""
    parts = loads.cores, loads.ram_gb, loads.work_cores, loads.billed_cores
    return np.stack([*parts, np.ones(len(loads.cores))], axis=1)


class MeanVM:
    """The cloud's mean VM. The room that it takes is called a slot."""

    def __init__(self, cloud: Cloud, demands: Floats) -> None:
        hosts = cloud.hosts
        self.demand: Floats = demands.mean(axis=0)
        self.cores = max(float(self.demand[CORES]), _LEAST_SIZE)
        self.ram_gb = max(float(self.demand[RAM_GB]), _LEAST_SIZE)
        fit = np.minimum(hosts.usable[CORES] / self.cores, hosts.usable[RAM_GB] / self.ram_gb)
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
    table[ONE][1:, np.flatnonzero(~cloud.trusted)] = BARRED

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
        half_empty = (cloud.count > 0) & (cloud.free >= cloud.used).all(axis=0)
        filled = np.where(half_empty, _GAP_FILLED, _HOST_FILLED)
        self.of_empty_hosts: Floats = filled * rent + _WAKING * idle * ~hosts.on
        self._slots_per_cpu = mean_vm.slots_per_cpu
        self._by_cores = _Gaps(demands[:, CORES], mean_vm.cores, hosts.usable[CORES].max())
        self._by_ram = _Gaps(demands[:, RAM_GB], mean_vm.ram_gb, hosts.usable[RAM_GB].max())

    def worth(self, hosts: Ints, cores: Floats, ram_gb: Floats, cpus: Floats | None) -> Floats:
        """What so much free room is worth on hosts in use. `cpus` are those beyond the headroom."""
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
        cells = amounts * self._cells_per_unit
        cells += 0.5
        return cells.astype(np.intp)


class SitePeaks:
    """What it costs, an hour, to take a site above its ceiling or the peak that it has paid for.

    Up to the month's peak so far, a kW costs only its energy. Each kW above adds its demand price,
    spread over the hours that the month has left. Above the ceiling, a kW outweighs any saving.
    """

    def __init__(
        self, cloud: Cloud, mean_vm: MeanVM, per_it_kwh: Floats, load: Floats, costs: Floats
    ) -> None:
        """`per_it_kwh` is what offers take a site's energy to cost. The rest is as for `count`."""
        self._cloud, self._site, model = cloud, cloud.hosts.site, cloud.snapshot.costs
        terms = [site.power_terms or PowerTerms() for site in cloud.sites]
        pue = floats(map(model.pue, cloud.sites))
        self._kw_rates = rates(cloud, np.ones(len(terms)), mean_vm)
        self._kw_rates *= (pue * floats(each.meter_ratio for each in terms))[self._site]
        self._kw_rates[BILLED_CORES] = 0
        self._if_empty = self._kw_rates[ONE, 0] * cloud.hosts.left_when_empty
        self._host_kw = np.where(cloud.count > 0, 0, self._if_empty)
        self._step = np.zeros(len(cloud.hosts), np.intp)
        self._kw = floats(unused_kw(cloud, *each) for each in enumerate(terms))
        self._paid_kw = floats(each.paid_kw for each in terms)
        self._max_kw = floats(np.inf if each.max_kw is None else each.max_kw for each in terms)
        self.count(np.arange(len(cloud.hosts)), load, costs)
        by_step = np.einsum("psh,hp->sh", self._kw_rates, load)
        sheds = self._host_kw - np.where(costs < BARRED / 2, by_step, np.inf).min(axis=0)
        sheds = np.bincount(self._site, sheds.clip(0) * (cloud.count > 0), len(terms))
        self._sheds_kw = np.maximum(sheds, _LEAST_SHED_KW)

        demand = floats(map(peak_price, terms))
        self._ceiling_price = _CEILING * max(np.abs(per_it_kwh).max() + demand.max(), 1e-3)
        # A peak stays for the rest of the month, so a gap in prices that will pass is no reason
        # to move a VM above it. The rows are for VMs from each site, and last for new VMs.
        lasting = floats(
            forecast(site)[: 1 + int(each.hours_left)].mean() + model.carbon_per_kwh(site)
            for site, each in zip(cloud.sites, terms, strict=True)
        )
        passing = per_it_kwh / pue - lasting
        gaps = np.maximum(passing[:, None] - passing, 0) * (demand > 0)
        self._peak_prices = np.vstack([demand + gaps, demand])

    @property
    def is_over_a_ceiling(self) -> bool:
        return bool((self._kw > self._max_kw).any())

    def cost(self, source: int) -> float:
        """What all sites' peaks cost now, at the prices for a move from the host `source`."""
        return float(self._costs(self._kw, self._prices_from(source)).sum())

    def count(self, hosts: Ints, load: Floats, costs: Floats) -> None:
        """Take note of what `hosts` now hold, by host and part, and of their costs by step."""
        self._step[hosts] = steps = costs.argmin(axis=0)
        in_use = self._cloud.count[hosts] > 0
        kw = np.where(in_use, self._draw(hosts, load, steps), self._if_empty[hosts])
        self._kw += np.bincount(self._site[hosts], kw - self._host_kw[hosts], len(self._kw))
        self._host_kw[hosts] = kw

    def offers(self, vm: VM, demand: Floats, hosts: Ints, load: Floats, costs: Floats) -> Floats:
        """What a VM's move to each of `hosts` adds. `load` and `costs` are theirs with it."""
        kw, source = self._kw.copy(), self._cloud.host_of(vm)
        if source != NOWHERE:
            freed = demand[:ONE] @ self._kw_rates[:ONE, self._step[source], source]
            if self._cloud.count[source] == 1:
                freed = self._host_kw[source] - self._if_empty[source]
            kw[self._site[source]] -= freed
        prices, sites = self._prices_from(source), self._site[hosts]
        added = self._draw(hosts, load, costs.argmin(axis=0)) - self._host_kw[hosts]
        once_left = self._costs(kw, prices)
        more = self._costs(kw[sites] + added, prices[sites], sites) - once_left[sites]
        return np.asarray(more + once_left.sum() - self.cost(source))

    def estimates(self, homes: Ints, shares: Floats) -> Floats:
        """By VM and site, roughly what a move there adds, for VMs with these shares of a host."""
        kw, source = (self._host_kw - self._if_empty)[homes] * shares, self._site[homes]
        prices, own = self._peak_prices[source], self._peak_prices[source, source]
        added = self._costs(self._kw + kw[:, None], prices) - self._costs(self._kw, prices)
        saved = self._costs(self._kw[source], own, source)
        saved -= self._costs(self._kw[source] - kw, own, source)
        return np.where(source[:, None] == np.arange(len(self._kw)), 0, added - saved[:, None])

    def _prices_from(self, source: int) -> Floats:
        return np.asarray(self._peak_prices[-1 if source == NOWHERE else self._site[source]])

    def _draw(self, hosts: Ints, load: Floats, steps: Ints) -> Floats:
        return np.asarray(np.einsum("ph,hp->h", self._kw_rates[:, steps, hosts], load))

    def _costs(self, kw: Floats, prices: Floats, sites: Ints | slice = slice(None)) -> Floats:
        cost = prices * np.maximum(kw - self._paid_kw[sites], 0)
        # Where all sites are over, each gets its share of the excess by what caps can take off.
        over = np.maximum(kw - self._max_kw[sites], 0)
        return np.asarray(cost + self._ceiling_price * over * (1 + over / self._sheds_kw[sites]))
