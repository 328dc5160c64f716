"""Step 5: find the moves that are worth a try, from the offers for many VMs at once.

Each estimate assumes that nothing else moves, and leaves out the rarer placement rules.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from freqctl.model.numbers import Floats
from freqctl.model.rules import CORES, RAM_GB
from freqctl.planners._cloud import SLACK
from freqctl.planners._hosts import Ints, Mask
from freqctl.planners.leastcost.hosts import ONE, WORK_CORES
from freqctl.planners.leastcost.offers import Offers
from freqctl.planners.leastcost.prices import BARRED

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
    """Send each of these VMs, in turn, to its best offer."""

    gain_per_move: float
    offer_under: float  # if the first VM's offer has risen to this, the gain is gone
    numbers: tuple[int, ...] = ()  # of the VMs
    empties: int | None = None  # or, in their place, all VMs of this host


def candidate_moves(offers: Offers, movable: Mask, least_gain: float) -> Iterator[CandidateMove]:
    """`movable` is over the placed VMs. Gains are an hour's, beyond `least_gain` for each move."""
    cloud = offers.cloud
    numbers = _shortlist(offers, movable)
    zones = cloud.zone[cloud.homes[numbers]]
    for zone in np.unique(zones):
        here = numbers[zones == zone]
        cores, ram_gb = offers.demands[here, : RAM_GB + 1].min(axis=0) - SLACK
        has_room = (offers.free[CORES] >= cores) & (offers.free[RAM_GB] >= ram_gb)
        hosts = np.flatnonzero((cloud.zone == zone) & offers.listed & has_room)
        if len(hosts):
            estimates = _Estimates(offers, here, hosts, least_gain)
            yield from estimates.single_moves()
            yield from estimates.emptied_hosts()
            takers = _FEW_TAKERS if cloud.keeps_headroom else _WAY_TAKERS
            yield from estimates.chains(1 + takers * len(here) // len(numbers))


class _Estimates:
    """For some VMs of one zone: what their hosts would gain without them, and their best offers."""

    def __init__(self, offers: Offers, numbers: Ints, hosts: Ints, least_gain: float) -> None:
        self._offers = offers
        self._numbers = numbers
        self._vacated = Targets.without(offers, numbers)
        self._homes = self._vacated.hosts
        self._least_gain = least_gain
        self._saved = offers.net[self._homes] - self._vacated.net - least_gain
        self._offer = lowest_offers(offers, numbers, Targets.as_they_are(offers, hosts))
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

    def chains(self, most: int) -> Iterator[CandidateMove]:
        """One VM makes way, at a loss if need be, and another takes its place."""
        offers, numbers, vacated = self._offers, self._numbers, self._vacated
        makers = np.argsort(-self._gain)[:_WAY_MAKERS]
        excess = _excess_cost(
            offers, self._saved, offers.mean_vm.slots_for(offers.demands[numbers])
        )
        takers = np.argsort(-excess)
        takers = takers[self._may_save[takers]][:most]
        if not len(takers):
            return
        # Each vacated host's offers include the cost of housing the VM that made way.
        net = (offers.net[self._homes] - self._offer - self._least_gain)[makers]
        cpu = None if vacated.cpu is None else vacated.cpu[:, makers]
        targets = Targets(
            self._homes[makers], vacated.table[..., makers], vacated.free[:, makers], net, cpu
        )
        gains = self._saved[takers, None] - all_offers(offers, numbers[takers], targets)
        alone = np.maximum(self._gain[takers], 0)
        for taker, maker, gain in _pair_off(gains, alone):
            chain = numbers.item(makers[maker]), numbers.item(takers[taker])
            yield CandidateMove(gain / 2, self._offer.item(makers[maker]) + gain, chain)


def _saved_at_best(offers: Offers, numbers: Ints, vacated: "Targets") -> Floats:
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


def _shortlist(offers: Offers, movable: Mask) -> Ints:
    """All movable VMs; in a large cloud, those of the hosts that cost most for what they hold."""
    cloud, numbers = offers.cloud, np.flatnonzero(movable)
    pairs = _PAIRS // 4 if cloud.keeps_headroom else _PAIRS  # the headroom of a pair takes longer
    most = max(1, pairs // int(offers.listed.sum()))
    if len(numbers) <= most:
        return numbers
    slots = cloud.by_home(offers.mean_vm.slots_for(offers.demands[: len(movable)]))
    hosts, host = np.unique(cloud.homes[numbers], return_inverse=True)
    excess = _excess_cost(offers, (offers.cost - offers.cost_if_empty)[hosts], slots[hosts])
    return numbers[np.lexsort((host, -excess[host]))[:most]]


def _excess_cost(offers: Offers, cost: Floats, slots: Floats) -> Floats:
    """Cost for each slot, beyond the lowest, times a share that changes with the snapshot's time.

    Without that share, the same hopeless candidates could take up every round.
    """
    per_slot = cost / np.maximum(slots, 1e-9)
    seed = abs(int(offers.cloud.snapshot.time.timestamp()))
    excess: Floats = per_slot - per_slot.min() + 0.01 * abs(offers.room.slot_price)
    return excess * np.random.default_rng(seed).random(len(cost))


class Targets(NamedTuple):
    """Some hosts, with their columns of the arrays of `Offers`."""

    hosts: Ints
    table: Floats
    free: Floats
    net: Floats
    cpu: Floats | None  # their summed CPU demand, where headroom is kept

    @classmethod
    def as_they_are(cls, offers: Offers, hosts: Ints) -> "Targets":
        cpu = offers.cloud.cpu[:, hosts] if offers.cloud.keeps_headroom else None
        return cls(hosts, offers.table[:, :, hosts], offers.free[:, hosts], offers.net[hosts], cpu)

    @classmethod
    def without(cls, offers: Offers, numbers: Ints) -> "Targets":
        """The host of each of these VMs, once that VM has left."""
        cloud, hosts = offers.cloud, offers.cloud.homes[numbers]
        table = offers.table[:, :, hosts]
        table[ONE] = offers.costs_without(numbers)
        free = offers.free[:, hosts] + cloud.vms.size[:, numbers]
        cpu = cloud.cpu[:, hosts] - cloud.vm_cpu[:, numbers] if cloud.keeps_headroom else None
        cpus = None if cpu is None else -cloud.lacking_cores(cpu, hosts)
        net = table[ONE].min(axis=0) - offers.room.worth(hosts, free[CORES], free[RAM_GB], cpus)
        alone = offers.cloud.count[hosts] == 1
        return cls(hosts, table, free, np.where(alone, offers.net_if_empty[hosts], net), cpu)


def lowest_offers(offers: Offers, numbers: Ints, targets: Targets) -> Floats:
    """For each of these placed VMs, the lowest offer of a target other than its own host."""
    lowest = np.empty(len(numbers))
    for batch, asked in _in_batches(offers, numbers, targets):
        lowest[batch] = asked.min(axis=1)
    return lowest


def all_offers(offers: Offers, numbers: Ints, targets: Targets) -> Singles:
    """By VM and target."""
    table = np.empty((len(numbers), len(targets.hosts)), np.float32)
    for batch, asked in _in_batches(offers, numbers, targets):
        table[batch] = asked
    return table


def _in_batches(offers: Offers, numbers: Ints, targets: Targets) -> Iterator[tuple[Ints, Singles]]:
    demands, homes = offers.demands[numbers], offers.cloud.homes[numbers]
    table = np.ascontiguousarray(targets.table.transpose(1, 0, 2), np.float32)
    # VMs of one size share most of the work, so they are priced in the same batch.
    by_size = np.lexsort((demands[:, CORES], demands[:, RAM_GB]))
    batch_size = 1 + _PAIRS_AT_ONCE // len(targets.hosts)
    for start in range(0, len(numbers), batch_size):
        batch = by_size[start : start + batch_size]
        asked = _costs(offers, numbers[batch], table, targets.hosts)
        asked += _extras(offers, numbers[batch], targets)
        asked[homes[batch, None] == targets.hosts] = BARRED
        yield batch, asked


def _costs(offers: Offers, numbers: Ints, table: Singles, hosts: Ints) -> Singles:
    """What each host would cost with each VM, at its cheapest step."""
    by_step = offers.demands[numbers].astype(np.float32) @ table
    max_stretch = offers.max_stretch[numbers]
    if np.isfinite(max_stretch).any():
        by_step[offers.stretch[:, None, hosts] > max_stretch[:, None]] = BARRED
    costs: Singles = by_step.min(axis=0)
    return costs


def _extras(offers: Offers, numbers: Ints, targets: Targets) -> Singles:
    """The rest of each offer, set by the VM's size and site. `numbers` are in order of size."""
    cloud, sizes = offers.cloud, offers.cloud.vms.size[:, numbers]
    is_first = np.append(True, (sizes[:, 1:] != sizes[:, :-1]).any(axis=0))
    sizes, size = sizes[:, is_first, None], is_first.cumsum() - 1
    left = targets.free[:, None] - sizes
    fits = ((left >= -SLACK) | (sizes == 0)).all(axis=0)
    cores, ram_gb, cpus = left[CORES], left[RAM_GB], None
    if targets.cpu is not None:  # then each VM is a size of its own
        cpu = targets.cpu[:, None] + cloud.vm_cpu[:, numbers, None]
        cpus = -cloud.lacking_cores(cpu, targets.hosts)
        fits = fits[size] & (cpus >= 0) & ~cloud.hosts.overloaded[targets.hosts]
        cores, ram_gb, size = cores[size], ram_gb[size], np.arange(len(numbers))
    room = offers.room.worth(targets.hosts, cores, ram_gb, cpus)
    extras: Singles = np.where(fits, -room - targets.net, BARRED).astype(np.float32)[size]
    fees = offers.fees(numbers).astype(np.float32)
    extras += fees.take(offers.cloud.hosts.site[targets.hosts], axis=1)
    return extras
