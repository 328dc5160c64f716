"""Step 3: each host's offer for a VM, which is what taking it would add to the host's cost."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from freqctl.model import VM
from freqctl.model.numbers import Floats, Ints, Mask
from freqctl.model.rules import CORES, RAM_GB
from freqctl.planners._cloud import Cloud
from freqctl.planners._tables import NOWHERE, SLACK, Loads, sum_by_host
from freqctl.planners.leastcost.hosts import ONE, FreeRoom, MeanVM, SitePeaks, demands, rates
from freqctl.planners.leastcost.prices import (
    BARRED,
    Settings,
    expected_prices,
    fees_per_h,
    recent_moves,
)

_CROWDED = 1e6  # added to an offer for each core of headroom that the host would lack

_MANY = 40  # from this many VMs on, those of one size follow each other without asking for offers


class PricedVM(NamedTuple):
    """A VM, with what its offers depend on."""

    vm: VM
    demand: Floats
    max_stretch: float
    fees: Floats | None = None  # for a move to each site; a new VM pays none
    left: int = NOWHERE  # the host to which it may not return


class Offers:
    """What each host costs, kept up to date as VMs are put on hosts.

    Every figure is expected money an hour, with each host at its cheapest step.
    `cost` is a host's energy and lost revenue. `net` is that, less the worth of its free room.
    A host's offer for a VM is how much its `net` would rise, plus the fee for the move.
    """

    def __init__(self, cloud: Cloud, settings: Settings) -> None:
        """The cloud must have a VM, placed or waiting."""
        self.cloud, hosts = cloud, cloud.hosts
        loads = Loads.expected(cloud.vms, cloud.snapshot)
        self.demands, self.max_stretch = demands(loads), loads.max_stretch
        self.mean_vm = MeanVM(cloud, self.demands)
        ahead = expected_prices(cloud, settings, self.mean_vm.ram_gb, self.mean_vm.watts)
        self.recent = recent_moves(cloud, settings.min_stay_h)
        self._fees, self._fee_row = fees_per_h(cloud, ahead, self.recent.left)
        self._rates = rates(cloud, ahead.per_it_kwh, self.mean_vm)
        self.room = FreeRoom(cloud, self._rates, self.mean_vm, self.demands)
        self.cost_if_empty = self._rates[ONE, 0] * hosts.left_when_empty
        self.net_if_empty = self.cost_if_empty - self.room.of_empty_hosts
        self.stretch = hosts.stretch.T

        on_hosts = loads.by_host(cloud.where(), len(hosts))
        self._load, self._max_stretch = demands(on_hosts), on_hosts.max_stretch

        # The rates, with each host's present load counted under ONE. A demand times this table
        # is what each host would cost at each step with that VM added.
        self.table = self._rates.copy()
        self.table[ONE] = np.einsum("psh,hp->sh", self._rates, self._load)
        np.putmask(self.table[ONE], self.stretch > self._max_stretch, BARRED)
        used = cloud.count > 0
        self.cost = np.where(used, self.table[ONE].min(axis=0), self.cost_if_empty)
        rows = np.arange(len(hosts))
        cpus = -cloud.lacking_cores(cloud.cpu, rows) if cloud.keeps_headroom else None
        worth = self.room.worth(rows, cloud.free[CORES], cloud.free[RAM_GB], cpus)
        self.net = np.where(used, self.cost - worth, self.net_if_empty)
        self.peaks = None
        if any(site.power_terms for site in cloud.sites):
            now = self._load, self.table[ONE]
            self.peaks = SitePeaks(cloud, self.mean_vm, ahead.per_it_kwh, *now)

        self.surcharge = np.zeros(len(hosts))  # on a host's next VM; see `moves`
        was_left = sum_by_host(np.ones(len(cloud.homes)), self.recent.left, len(hosts)) > 0
        self.listed, self._next_alike = _one_of_each_kind(hosts.kind, unique=used | was_left)
        self._by_home = np.argsort(cloud.homes, kind="stable")
        self._first_of_home = np.concatenate([[0], cloud.count.cumsum()])
        self._vms: dict[int, dict[str, PricedVM]] = {}

    def priced(self, number: int) -> PricedVM:
        placed, needs = self.cloud.placed, (self.demands[number], self.max_stretch.item(number))
        if number >= len(placed):
            return PricedVM(self.cloud.waiting[number - len(placed)], *needs)
        fees = self._fees[self._fee_row.item(number)]
        return PricedVM(placed[number], *needs, fees, self.recent.left.item(number))

    def fee(self, priced: PricedVM, host: int) -> float:
        if priced.fees is None:
            return 0.0
        return BARRED if host == priced.left else priced.fees.item(self.cloud.hosts.site.item(host))

    def fees(self, numbers: Ints) -> Floats:
        fees: Floats = self._fees.take(self._fee_row[numbers], axis=0)
        if self.peaks:
            homes, slots = self.cloud.homes[numbers], self.mean_vm.slots_for
            shares = slots(self.demands[numbers]) / np.maximum(slots(self._load[homes]), SLACK)
            fees += self.peaks.estimates(homes, shares)
        return fees

    def vms_on(self, host: int) -> dict[str, PricedVM]:
        vms = self._vms.get(host)
        if vms is None:
            numbers = self._by_home[self._first_of_home[host] : self._first_of_home[host + 1]]
            vms = {priced.vm.id: priced for priced in map(self.priced, numbers.tolist())}
            self._vms[host] = vms
        return vms

    def costs_without(self, numbers: Ints) -> Floats:
        """By step, what the host of each of these placed VMs would cost once that VM had left."""
        homes = self.cloud.homes
        hosts = homes[numbers]
        load = self._load.take(hosts, axis=0)
        load -= self.demands.take(numbers, axis=0)
        load[:, ONE] = 1
        by_step: Floats = np.einsum("psv,vp->sv", self._rates.take(hosts, axis=2), load)
        limit = self._max_stretch[hosts]
        if np.isfinite(limit).any():
            # When the strictest VM of a host leaves, the next strictest sets the limit.
            own = self.max_stretch[: len(homes)]
            by_home = np.append(own[np.lexsort((own, homes))], math.inf)
            first, end = self._first_of_home[hosts], self._first_of_home[hosts + 1]
            second = np.where(first + 1 < end, by_home[first + 1], math.inf)
            limit = np.where(own[numbers] <= limit, second, limit)
            by_step[self.stretch[:, hosts] > limit] = BARRED
        return by_step

    def largest_first(self, vms: Iterable[PricedVM]) -> list[PricedVM]:
        def order(priced: PricedVM) -> tuple[float, float, float, str]:
            vm = priced.vm
            slots = max(vm.cores / self.mean_vm.cores, vm.ram_gb / self.mean_vm.ram_gb)
            return -slots, -vm.ram_gb, vm.beta, vm.id

        return sorted(vms, key=order)

    def ask(self, priced: PricedVM, allowed: Mask) -> tuple[Ints, Floats]:
        """The `allowed` hosts that have room for `priced`, and their offers."""
        cloud, vm, cpus = self.cloud, priced.vm, None
        hosts = cloud.with_room_for(vm, allowed).nonzero()[0]
        asked = self._costs_with(priced, hosts)
        if cloud.keeps_headroom:
            cpus = -cloud.lacking_with(vm, hosts)
            asked += (cpus < 0) * (_CROWDED * (1 - cpus) if vm.host is None else BARRED)
        cores, ram_gb = cloud.free[CORES][hosts] - vm.cores, cloud.free[RAM_GB][hosts] - vm.ram_gb
        asked -= self.room.worth(hosts, cores, ram_gb, cpus)
        asked -= self.net[hosts]
        if priced.fees is not None:
            asked += priced.fees[self.cloud.hosts.site[hosts]]
        if self.peaks:
            load = self._load[hosts] + priced.demand
            load[:, ONE] = 1
            costs = np.einsum("p,psh->sh", priced.demand, self.table[:, :, hosts])
            costs[self.stretch[:, hosts] > priced.max_stretch] = BARRED
            asked += self.peaks.offers(vm, priced.demand, hosts, load, costs)
        if priced.left != NOWHERE:
            asked[hosts == priced.left] = BARRED
        return hosts, asked

    def _costs_with(self, priced: PricedVM, hosts: Ints) -> Floats:
        few = len(hosts) * 4 < len(self.net)  # or pricing all is faster than picking them out
        table = self.table.take(hosts, axis=2) if few else self.table
        # einsum, because `@` would wake BLAS threads, which stall on a busy machine.
        by_step = np.einsum("p,psh->sh", priced.demand, table)
        if priced.max_stretch < math.inf:
            stretch = self.stretch.take(hosts, axis=1) if few else self.stretch
            np.putmask(by_step, stretch > priced.max_stretch, BARRED)
        costs: Floats = np.minimum.reduce(by_step)
        return costs if few else costs[hosts]

    def best_host(
        self, priced: PricedVM, among: Mask | None = None, under: float = math.inf
    ) -> int | None:
        """The host with the lowest offer, other than its own. A move never crowds a host."""
        vm = priced.vm
        # A VM that must avoid a listed empty host may still take one like it.
        allowed = self.cloud.open_to(vm) & (True if vm.avoid else self.listed)
        if among is not None:
            allowed &= among
        if (here := self.cloud.host_of(vm)) != NOWHERE:
            allowed[here] = False
        hosts, asked = self.ask(priced, allowed)
        if vm.host is not None:
            under = min(under, BARRED / 2)
        if len(hosts) and asked[best := (asked + self.surcharge[hosts]).argmin()] < under:
            return int(hosts[best])
        return None

    def takes(self, priced: PricedVM, host: int) -> bool:
        """Whether `priced` may move to `host`."""
        cloud, vm = self.cloud, priced.vm
        return (
            cloud.has_room_on(host, vm)
            and self.fee(priced, host) < BARRED
            and bool(cloud.open_to(vm)[host] and len(cloud.with_headroom_for(vm, np.array([host]))))
        )

    def put(self, priced: PricedVM, host: int) -> None:
        if (source := self._shift(priced, host)) != NOWHERE:
            self._reprice(source)
        self._reprice(host)

    def put_all(self, moves: Iterable[tuple[PricedVM, int]]) -> None:
        """`put` for many VMs that have a host. It is faster, since each host is priced once."""
        changed = {each for priced, host in moves for each in (self._shift(priced, host), host)}
        for host in changed:
            self._reprice(host)

    def _shift(self, priced: PricedVM, host: int) -> int:
        """Move its load to `host`, and return where it was."""
        source = self.cloud.put(priced.vm, host)
        if source != NOWHERE:
            vms = self.vms_on(source)
            gone = vms.pop(priced.vm.id)
            if gone.max_stretch <= self._max_stretch.item(source) < math.inf:
                limits = (other.max_stretch for other in vms.values())
                self._max_stretch[source] = min(limits, default=math.inf)
            load = self._load[source, :ONE]
            load -= gone.demand[:ONE]
        vms = self.vms_on(host)
        if not vms:
            self.listed[host] = self.listed[self._next_alike.item(host)] = True
        vms[priced.vm.id] = priced
        self.surcharge[host] = 0
        if priced.max_stretch < self._max_stretch.item(host):
            self._max_stretch[host] = priced.max_stretch
        load = self._load[host, :ONE]
        load += priced.demand[:ONE]
        return source

    def _reprice(self, host: int) -> None:
        load = self._load[host]
        by_step = load @ self._rates[:, :, host]
        if self._max_stretch.item(host) < math.inf:
            by_step[self.stretch[:, host] > self._max_stretch[host]] = BARRED
        self.table[ONE, :, host] = by_step
        if self.peaks:
            self.peaks.count(np.array([host]), load[None], by_step[:, None])
        cloud, free = self.cloud, self.cloud.free.item
        if self._vms[host]:
            self.cost[host] = cost = min(by_step.tolist())
            cpus = -cloud.lacking_on(host) if cloud.keeps_headroom else None
            worth = self.room.worth_on(host, free(CORES, host), free(RAM_GB, host), cpus)
            self.net[host] = cost - worth
        else:
            self.cost[host], self.net[host] = self.cost_if_empty[host], self.net_if_empty[host]


def _one_of_each_kind(kind: Ints, unique: Mask) -> tuple[Mask, Ints]:
    """The hosts to ask for offers, and for each the one to ask next once it is in use.

    Empty hosts that differ only in name make the same offers, so only the first is asked.
    """
    empty = np.flatnonzero(~unique)
    empty = empty[np.argsort(kind[empty], kind="stable")]
    follows = np.diff(kind[empty], prepend=-1) == 0
    listed, next_alike = np.ones(len(kind), np.bool_), np.arange(len(kind))
    listed[empty[follows]] = False
    next_alike[empty[:-1][follows[1:]]] = empty[follows]
    return listed, next_alike


class TentativeMoves:
    """Moves whose gain is counted as they are made, and which can be taken back."""

    def __init__(self, offers: Offers) -> None:
        self._offers = offers
        self._made: list[tuple[PricedVM, int]] = []  # each VM, and the host that it left
        self.saving = 0.0  # an hour's, after the fees
        self.gain = 0.0  # the same, counting the worth of free room too
        self.before_opening: int | None = None  # how many moves came before one to an empty host

    @property
    def moves(self) -> int:
        return len(self._made)

    def send(self, vms: Sequence[PricedVM], under: float = math.inf) -> bool:
        """Move each VM to its best offer. False if one gets none, or the first none `under`."""
        offers, target, last_size = self._offers, None, None
        for priced in vms:
            size = priced.vm.cores, priced.vm.ram_gb
            follows = len(vms) >= _MANY and size == last_size
            if target is None or not (follows and offers.takes(priced, target)):
                target = offers.best_host(priced, under=under)
            if target is None:
                return False
            self._move(priced, target)
            last_size, under = size, math.inf
        return True

    def undo(self, keep: int = 0) -> None:
        """Take back all but the first `keep` moves."""
        self._offers.put_all(reversed(self._made[keep:]))
        del self._made[keep:]

    def _move(self, priced: PricedVM, target: int) -> None:
        offers, cloud = self._offers, self._offers.cloud
        source = cloud.host_of(priced.vm)
        if self.before_opening is None and cloud.count.item(target) == 0:
            self.before_opening = len(self._made)
        fee = offers.fee(priced, target)
        fee -= offers.peaks.cost(source) if offers.peaks else 0
        cost, net = offers.cost.item, offers.net.item
        self.saving += cost(source) + cost(target) - fee
        self.gain += net(source) + net(target) - fee
        offers.put(priced, target)
        peaks = offers.peaks.cost(source) if offers.peaks else 0
        self.saving -= cost(source) + cost(target) + peaks
        self.gain -= net(source) + net(target) + peaks
        self._made.append((priced, source))
