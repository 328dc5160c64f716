"""Step 5: find the moves that are worth a try, try the best first, and keep those that pay.

Candidates come from the offers for many VMs at once. Each such estimate assumes that nothing else
moves, and leaves out the rarer placement rules.
"""

import heapq
import math
from collections import Counter
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from freqctl.model.numbers import Floats, Ints, Mask
from freqctl.model.rules import CORES, RAM_GB
from freqctl.planners._tables import SLACK
from freqctl.planners.leastcost.hosts import ONE, WORK_CORES
from freqctl.planners.leastcost.offers import Offers, PricedVM, TentativeMoves
from freqctl.planners.leastcost.prices import BARRED, Settings

# A bound on a round's work, in prices for one host at one step, and what a try costs besides.
_EFFORT = 120_000_000
_EFFORT_OF_A_TRY = 5000
_SECOND_PASS = 0.03  # follows a first that moved this share of the VMs
_NEARLY = 0.8  # a candidate that gains this share of the next one's estimate need not wait for it
_SURCHARGE = 2
_FAILURES = 4  # in a row, end a kind of move for this round where headroom is kept

# Bounds on a round's work. Later rounds reach what this one leaves.
_PAIRS = 10_000_000  # of a VM and a host
_WAY_MAKERS = 1000  # in each zone
_WAY_TAKERS = 256  # in all
_FEW_TAKERS = 32  # where headroom is kept
_CHEAPEST_HOSTS = 64  # show what a VM could save at best

Singles = NDArray[np.float32]

# Pairs of a VM and a host. Larger batches fall out of the CPU's cache, and wake BLAS threads.
_PAIRS_AT_ONCE = 40_000


class CandidateMove(NamedTuple):
    """A move that is worth a try: each of its VMs, in turn, goes to its best offer."""

    gain_per_move: float
    offer_under: float  # if the first VM's offer has risen to this, the gain is gone
    numbers: tuple[int, ...] = ()  # of the VMs
    empties: int | None = None  # or, in their place, all VMs of this host


def improve(offers: Offers, settings: Settings, budget: float) -> None:
    """Make up to `budget` moves that pay. Each fits once the earlier ones are done."""
    search = _Search(offers, settings, budget)
    if search.make_a_pass() > _SECOND_PASS * len(offers.cloud.placed):
        search.make_a_pass()  # the moves have opened room that the first estimates did not know of


class _Search:
    def __init__(self, offers: Offers, settings: Settings, budget: float) -> None:
        self._offers = offers
        self._least_gain = settings.min_saving * abs(offers.room.slot_price)
        self._budget = self._whole_budget = budget
        self._scarce = budget < len(offers.cloud.placed)
        effort = len(offers.stretch) * int(offers.listed.sum()) + _EFFORT_OF_A_TRY
        self._tries = _EFFORT // effort

    def make_a_pass(self) -> int:
        """Try the candidates, best first, and keep those that pay. Return how many VMs moved."""
        found, moved = self._find_candidates(), 0
        # By how much offers have risen since the estimates, at least, for each kind of VM.
        risen: dict[Hashable, float] = {}
        queue = sorted(
            (-candidate.gain_per_move, number, False) for number, candidate in enumerate(found)
        )
        failures: Counter[int] = Counter()  # of emptied hosts, single moves and chains
        patience = _FAILURES if self._offers.cloud.keeps_headroom else math.inf
        while queue and self._budget > 0:
            _, number, tried = heapq.heappop(queue)
            candidate = found[number]
            if failures[len(candidate.numbers)] >= patience:
                continue
            vms = self._vms(candidate) if tried or self._tries > 0 else []
            if not vms:
                continue
            kind, estimate = self._kind_of(vms[0]), candidate.gain_per_move * len(vms)
            if estimate <= risen.get(kind, 0) and not tried:
                continue

            self._tries -= len(vms)
            tentative = TentativeMoves(self._offers)
            possible = tentative.send(vms, candidate.offer_under)
            if moved and len(vms) == 1 and not possible:
                risen[kind] = estimate
            gain = self._gain(candidate, tentative) / len(vms) - self._least_gain
            if not possible or gain <= 0 or tentative.saving <= 0:
                tentative.undo()
                failures[len(candidate.numbers)] += 1
            elif self._scarce and queue and not tried and gain < _NEARLY * -queue[0][0]:
                tentative.undo()  # it gains less than was estimated, and waits its turn
                heapq.heappush(queue, (-gain, number, True))
            else:
                failures[len(candidate.numbers)] = 0
                moved += self._keep(tentative)
        return moved

    def _gain(self, candidate: CandidateMove, tentative: TentativeMoves) -> float:
        """What it gained. Where headroom makes room hard to value, a freed host always counts."""
        frees_a_host = candidate.empties is not None and tentative.before_opening is None
        if frees_a_host and self._offers.cloud.keeps_headroom:
            return max(tentative.gain, tentative.saving / 2)
        return tentative.gain

    def _find_candidates(self) -> list[CandidateMove]:
        offers = self._offers
        if self._budget <= 0 or self._tries <= 0 or not (movable := _movable(offers)).any():
            return []
        found = list(_candidate_moves(offers, movable, self._least_gain))
        # A host that takes a VM cannot be emptied in this round, so its first VM costs extra.
        offers.surcharge[:] = 0
        for candidate in found:
            if candidate.empties is not None and not self._scarce:
                offers.surcharge[candidate.empties] = _SURCHARGE * candidate.gain_per_move
        return found

    def _vms(self, candidate: CandidateMove) -> list[PricedVM]:
        """The VMs that it would move; none if one has moved already, or they are too many."""
        offers, cloud = self._offers, self._offers.cloud
        if candidate.empties is None:
            spent = any(cloud.has_changed(cloud.placed[number]) for number in candidate.numbers)
            if spent or len(candidate.numbers) > self._budget:
                return []
            return list(map(offers.priced, candidate.numbers))
        vms = offers.vms_on(candidate.empties).values()
        spent = any(cloud.has_changed(priced.vm) for priced in vms)
        # A host with more VMs than one round may move is emptied over several rounds.
        if spent or self._budget < len(vms) <= self._whole_budget:
            return []
        return offers.largest_first(vms)

    def _kind_of(self, priced: PricedVM) -> Hashable:
        """What VMs that compete for the same room have in common."""
        cloud, vm = self._offers.cloud, priced.vm
        return vm.cores, vm.ram_gb, cloud.zone.item(cloud.home_of(vm)), vm.sites, vm.group, vm.avoid

    def _keep(self, tentative: TentativeMoves) -> int:
        """Keep as many of its moves as the budget allows."""
        keep = int(min(self._budget, tentative.moves))
        if keep < tentative.moves and tentative.before_opening is not None:
            keep = min(keep, tentative.before_opening)  # or both hosts would be on for hours
        tentative.undo(keep)
        self._budget -= keep
        return keep


def _movable(offers: Offers) -> Mask:
    cloud = offers.cloud
    at_home: Mask = cloud.where()[: len(cloud.homes)] == cloud.homes
    return cloud.may_leave() & offers.recent.settled & at_home


def _candidate_moves(offers: Offers, movable: Mask, least_gain: float) -> Iterator[CandidateMove]:
    """Moves of the `movable` VMs, with what each gains in an hour beyond `least_gain`."""
    cloud = offers.cloud
    # Chance shakes up the ranking, or the same hopeless candidates could take up every round.
    seed = abs(int(cloud.snapshot.time.timestamp()))
    luck = np.random.default_rng(seed).random(len(movable))
    numbers = _shortlist(offers, movable, luck)
    zones = cloud.zone[cloud.homes[numbers]]
    for zone in np.unique(zones):
        here = numbers[zones == zone]
        cores, ram_gb = cloud.vms.size[: RAM_GB + 1].take(here, axis=1).min(axis=1) - SLACK
        has_room = (cloud.free[CORES] >= cores) & (cloud.free[RAM_GB] >= ram_gb)
        hosts = np.flatnonzero((cloud.zone == zone) & offers.listed & has_room)
        if len(hosts):
            estimates = _Estimates(offers, here, hosts, least_gain)
            yield from estimates.single_moves()
            yield from estimates.emptied_hosts()
            takers = _FEW_TAKERS if cloud.keeps_headroom else _WAY_TAKERS
            yield from estimates.chains(1 + takers * len(here) // len(numbers), luck)


class _Estimates:
    """For some VMs of one zone: what their hosts would gain without them, and their best offers."""

    def __init__(self, offers: Offers, numbers: Ints, hosts: Ints, least_gain: float) -> None:
        self._offers = offers
        self._numbers = numbers
        self._vacated = _Targets.without(offers, numbers)
        self._homes = self._vacated.hosts
        self._least_gain = least_gain
        self._saved = offers.net[self._homes] - self._vacated.net - least_gain
        self._offer = _lowest_offers(offers, numbers, _Targets.all(offers).take(hosts))
        self._gain = self._saved - self._offer
        # Where CPU is shared out too, most gains are only in the worth of room, and save nothing.
        self._may_save = np.ones(len(numbers), np.bool_)
        if offers.cloud.keeps_headroom:
            self._may_save = _saved_at_best(offers, numbers, self._vacated) > least_gain

    def single_moves(self) -> Iterator[CandidateMove]:
        for at in np.flatnonzero((self._gain > 0) & self._may_save).tolist():
            yield CandidateMove(
                self._gain.item(at), self._saved.item(at), (self._numbers.item(at),)
            )

    def emptied_hosts(self) -> Iterator[CandidateMove]:
        offers = self._offers
        count = np.bincount(self._homes, minlength=len(offers.net))
        elsewhere = np.bincount(self._homes, self._offer + self._least_gain, len(count))
        gain = offers.net - offers.net_if_empty - elsewhere
        highest = np.full(len(count), -np.inf)
        np.maximum.at(highest, self._homes, self._offer)
        worth_trying = (gain > 0) & (count == offers.cloud.count) & (count > 1)
        if offers.cloud.keeps_headroom:
            worth_trying &= ~offers.room.best_hosts
        for host in np.flatnonzero(worth_trying):
            yield CandidateMove(
                gain[host] / count[host], highest[host] + gain[host], empties=int(host)
            )

    def chains(self, most: int, luck: Floats) -> Iterator[CandidateMove]:
        """One VM makes way, at a loss if need be, and another takes its place."""
        offers, numbers, vacated = self._offers, self._numbers, self._vacated
        makers = np.argsort(-self._gain)[:_WAY_MAKERS]
        slots = offers.mean_vm.slots_for(offers.demands.take(numbers, axis=0))
        takers = np.argsort(-_excess_cost(offers, self._saved, slots, luck))
        takers = takers[self._may_save[takers]][:most]
        if not len(takers):
            return
        # Each vacated host's offers include the cost of housing the VM that made way.
        net = offers.net[self._homes] - self._offer - self._least_gain
        targets = vacated._replace(net=net).take(makers)
        gains = self._saved[takers, None] - _all_offers(offers, numbers[takers], targets)
        alone = np.maximum(self._gain[takers], 0)
        for taker, maker, gain in _pair_off(gains, alone):
            chain = numbers.item(makers[maker]), numbers.item(takers[taker])
            yield CandidateMove(gain / 2, self._offer.item(makers[maker]) + gain, chain)


def _saved_at_best(offers: Offers, numbers: Ints, vacated: "_Targets") -> Floats:
    """What each VM would save on the host in use that runs it most cheaply, room aside."""
    cloud, homes = offers.cloud, vacated.hosts
    in_use = np.flatnonzero(cloud.count > 0)
    in_use = in_use[np.argsort(offers.table[WORK_CORES, 0, in_use])[:_CHEAPEST_HOSTS]]
    table = np.ascontiguousarray(offers.table[:, :, in_use].transpose(1, 0, 2), np.float32)
    added = (_costs(offers, numbers, table, in_use) - offers.cost[in_use]).min(axis=1)
    alone = cloud.count[homes] == 1
    left = np.where(alone, offers.cost_if_empty[homes], vacated.table[ONE].min(axis=0))
    return np.asarray(offers.cost[homes] - left - added)


def _pair_off(gains: Floats, least: Floats) -> Iterator[tuple[int, int, float]]:
    """Rows, best first, each take their best free column if it gains more than their `least`."""
    best = gains.max(axis=1)
    rows = np.flatnonzero(best > least)
    for row in rows[np.argsort(-best[rows])].tolist():
        column = int(gains[row].argmax())
        if (gain := gains.item(row, column)) > least.item(row):
            yield row, column, gain
            gains[:, column] = -np.inf


def _shortlist(offers: Offers, movable: Mask, luck: Floats) -> Ints:
    """All movable VMs; in a large cloud, those of the hosts that cost most for what they hold."""
    cloud, numbers = offers.cloud, np.flatnonzero(movable)
    pairs = _PAIRS // 4 if cloud.keeps_headroom else _PAIRS  # the headroom of a pair takes longer
    most = max(1, pairs // int(offers.listed.sum()))
    if len(numbers) <= most:
        return numbers
    slots = cloud.by_home(offers.mean_vm.slots_for(offers.demands[: len(movable)]))
    hosts, host = np.unique(cloud.homes[numbers], return_inverse=True)
    excess = _excess_cost(offers, (offers.cost - offers.cost_if_empty)[hosts], slots[hosts], luck)
    return numbers[np.lexsort((host, -excess[host]))[:most]]


def _excess_cost(offers: Offers, cost: Floats, slots: Floats, luck: Floats) -> Floats:
    """Cost for each slot, beyond the lowest, times a share from `luck`."""
    per_slot = cost / np.maximum(slots, 1e-9)
    excess: Floats = per_slot - per_slot.min() + 0.01 * abs(offers.room.slot_price)
    return excess * luck[: len(cost)]


class _Targets(NamedTuple):
    """Some hosts, with their columns of the arrays of `Offers`."""

    hosts: Ints
    table: Floats
    free: Floats
    net: Floats
    cpu: Floats | None  # their summed CPU demand, where headroom is kept

    @classmethod
    def all(cls, offers: Offers) -> "_Targets":
        cloud = offers.cloud
        cpu = cloud.cpu if cloud.keeps_headroom else None
        return cls(np.arange(len(offers.net)), offers.table, cloud.free, offers.net, cpu)

    def take(self, some: Ints) -> "_Targets":
        columns: list[Any] = [None if each is None else each.take(some, axis=-1) for each in self]
        return _Targets(*columns)

    @classmethod
    def without(cls, offers: Offers, numbers: Ints) -> "_Targets":
        """The host of each of these VMs, once that VM has left."""
        cloud, hosts = offers.cloud, offers.cloud.homes[numbers]
        table = offers.table.take(hosts, axis=2)
        table[ONE] = offers.costs_without(numbers)
        free = cloud.free.take(hosts, axis=1) + cloud.vms.size.take(numbers, axis=1)
        cpu = cloud.cpu[:, hosts] - cloud.vm_cpu[:, numbers] if cloud.keeps_headroom else None
        cpus = None if cpu is None else -cloud.lacking_cores(cpu, hosts)
        net = table[ONE].min(axis=0) - offers.room.worth(hosts, free[CORES], free[RAM_GB], cpus)
        alone = cloud.count[hosts] == 1
        return cls(hosts, table, free, np.where(alone, offers.net_if_empty[hosts], net), cpu)


def _lowest_offers(offers: Offers, numbers: Ints, targets: _Targets) -> Floats:
    """For each of these placed VMs, the lowest offer of a target other than its own host."""
    lowest = np.empty(len(numbers))
    for batch, asked in _in_batches(offers, numbers, targets):
        lowest[batch] = asked.min(axis=1)
    return lowest


def _all_offers(offers: Offers, numbers: Ints, targets: _Targets) -> Singles:
    """The offers for these placed VMs, by VM and target."""
    table = np.empty((len(numbers), len(targets.hosts)), np.float32)
    for batch, asked in _in_batches(offers, numbers, targets):
        table[batch] = asked
    return table


def _in_batches(offers: Offers, numbers: Ints, targets: _Targets) -> Iterator[tuple[Ints, Singles]]:
    cloud, sizes = offers.cloud, offers.cloud.vms.size
    homes, hosts = cloud.homes[numbers].astype(np.int32), targets.hosts.astype(np.int32)
    at_site = np.eye(len(cloud.sites), dtype=np.float32)[:, cloud.hosts.site[targets.hosts]]
    table = np.ascontiguousarray(targets.table.transpose(1, 0, 2), np.float32)
    # VMs of one size share most of the work, so they are priced in the same batch.
    by_size = np.lexsort((sizes[CORES][numbers], sizes[RAM_GB][numbers]))
    batch_size = 1 + _PAIRS_AT_ONCE // len(targets.hosts)
    for start in range(0, len(numbers), batch_size):
        batch = by_size[start : start + batch_size]
        asked = _costs(offers, numbers[batch], table, targets.hosts)
        fees = offers.fees(numbers[batch]).astype(np.float32) @ at_site
        asked += _by_size(offers, numbers[batch], targets) + fees
        asked[homes[batch, None] == hosts] = BARRED
        yield batch, asked


def _costs(offers: Offers, numbers: Ints, table: Singles, hosts: Ints) -> Singles:
    """What each host would cost with each VM, at its cheapest step."""
    by_step = offers.demands.take(numbers, axis=0).astype(np.float32) @ table
    max_stretch = offers.max_stretch[numbers]
    if np.isfinite(max_stretch).any():
        by_step[offers.stretch[:, None, hosts] > max_stretch[:, None]] = BARRED
    costs: Singles = by_step.min(axis=0)
    return costs


def _by_size(offers: Offers, numbers: Ints, targets: _Targets) -> Singles:
    """The part of each offer that the VM's size sets. `numbers` are in order of size."""
    cloud, sizes = offers.cloud, offers.cloud.vms.size.take(numbers, axis=1)
    is_first = np.ones(len(numbers), np.bool_)
    is_first[1:] = (sizes[:, 1:] != sizes[:, :-1]).any(axis=0)
    sizes, size = sizes.compress(is_first, axis=1)[..., None], is_first.cumsum() - 1
    fits = np.ones((sizes.shape[1], len(targets.hosts)), np.bool_)
    for free, taken in zip(targets.free, sizes, strict=True):
        if taken.any():
            fits &= np.maximum(free, 0) >= taken - SLACK
    cores, ram_gb = (targets.free[each] - sizes[each] for each in (CORES, RAM_GB))
    cpus = None
    if targets.cpu is not None:  # then each VM is a size of its own
        cpu = targets.cpu[:, None] + cloud.vm_cpu[:, numbers, None]
        cpus = -cloud.lacking_cores(cpu, targets.hosts)
        fits = fits[size] & (cpus >= 0) & ~cloud.hosts.overloaded[targets.hosts]
        cores, ram_gb, size = cores[size], ram_gb[size], np.arange(len(numbers))
    room = offers.room.worth(targets.hosts, cores, ram_gb, cpus)
    asked: Singles = np.where(fits, -room - targets.net, BARRED).astype(np.float32)
    return np.asarray(asked.take(size, axis=0))
