"""Finds the moves that are worth a try. Each estimate assumes that nothing else moves."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from freqctl.model.numbers import Floats
from freqctl.planners._hosts import Ints, Mask
from freqctl.planners.leastcost._estimates import Bidders, all_offers, lowest_offers
from freqctl.planners.leastcost._market import SLACK, Market
from freqctl.planners.leastcost._rates import CORES, RAM_GB

# Bounds on a round's work. Later rounds reach what this one leaves.
_PAIRS = 10_000_000  # of a VM and a host
_WAY_MAKERS = 1000  # in each zone
_WAY_TAKERS = 256  # in all


class Lead(NamedTuple):
    """Send each of these VMs, in turn, to its best offer."""

    gain_per_move: float
    offer_under: float  # if the first VM's offer has risen to this, the gain is gone
    numbers: tuple[int, ...] = ()  # of the VMs
    empties: int | None = None  # or, in their place, all VMs of this host


def leads(market: Market, movable: Mask, least_gain: float) -> Iterator[Lead]:
    """`movable` is over the placed VMs. Gains are an hour's, beyond `least_gain` for each move."""
    cloud = market.cloud
    numbers = _worth_a_look(market, movable)
    zones = cloud.zone[cloud.homes[numbers]]
    for zone in np.unique(zones):
        here = numbers[zones == zone]
        cores, ram_gb = market.demands[here, : RAM_GB + 1].min(axis=0) - SLACK
        has_room = (market.free[CORES] >= cores) & (market.free[RAM_GB] >= ram_gb)
        hosts = np.flatnonzero((cloud.zone == zone) & market.listed & has_room)
        if len(hosts):
            prospects = _Prospects(market, here, hosts, least_gain)
            yield from prospects.single_moves()
            yield from prospects.emptied_hosts()
            yield from prospects.chains(1 + _WAY_TAKERS * len(here) // len(numbers))


class _Prospects:
    """For some VMs of one zone: what their hosts would gain without them, and their best offers."""

    def __init__(self, market: Market, numbers: Ints, hosts: Ints, least_gain: float) -> None:
        self._market = market
        self._numbers = numbers
        self._vacated = Bidders.without(market, numbers)
        self._homes = self._vacated.hosts
        self._least_gain = least_gain
        self._relief = market.net[self._homes] - self._vacated.net - least_gain
        self._offer = lowest_offers(market, numbers, Bidders.as_they_are(market, hosts))
        self._gain = self._relief - self._offer

    def single_moves(self) -> Iterator[Lead]:
        for at in np.flatnonzero(self._gain > 0).tolist():
            yield Lead(self._gain.item(at), self._relief.item(at), (self._numbers.item(at),))

    def emptied_hosts(self) -> Iterator[Lead]:
        market = self._market
        count = np.bincount(self._homes, minlength=len(market.net))
        elsewhere = np.bincount(self._homes, self._offer + self._least_gain, len(count))
        gain = market.net - market.net_if_empty - elsewhere
        highest = np.full(len(count), -np.inf)
        np.maximum.at(highest, self._homes, self._offer)
        for host in np.flatnonzero((gain > 0) & (count == market.cloud.count) & (count > 1)):
            yield Lead(gain[host] / count[host], highest[host] + gain[host], empties=int(host))

    def chains(self, most: int) -> Iterator[Lead]:
        """One VM makes way, at a loss if need be, and another takes its place."""
        market, numbers, vacated = self._market, self._numbers, self._vacated
        makers = np.argsort(-self._gain)[:_WAY_MAKERS]
        dearness = _dearness(
            market, self._relief, market.typical.slots_for(market.demands[numbers])
        )
        takers = np.argsort(-dearness)[:most]
        # Each vacated host's offers include the cost of housing the VM that made way.
        net = (market.net[self._homes] - self._offer - self._least_gain)[makers]
        bidders = Bidders(
            self._homes[makers], vacated.table[..., makers], vacated.free[:, makers], net
        )
        gains = self._relief[takers, None] - all_offers(market, numbers[takers], bidders)
        alone = np.maximum(self._gain[takers], 0)
        for taker, maker, gain in _pair_off(gains, alone):
            chain = numbers.item(makers[maker]), numbers.item(takers[taker])
            yield Lead(gain / 2, self._offer.item(makers[maker]) + gain, chain)


def _pair_off(gains: Floats, least: Floats) -> Iterator[tuple[int, int, float]]:
    """Rows, best first, each take their best free column if it gains more than their `least`."""
    best = gains.max(axis=1)
    rows = np.flatnonzero(best > least)
    for row in rows[np.argsort(-best[rows])].tolist():
        column = int(gains[row].argmax())
        if (gain := gains.item(row, column)) > least.item(row):
            yield row, column, gain
            gains[:, column] = -np.inf


def _worth_a_look(market: Market, movable: Mask) -> Ints:
    """All movable VMs; in a large cloud, those of the hosts that cost most for what they hold."""
    cloud, numbers = market.cloud, np.flatnonzero(movable)
    most = max(1, _PAIRS // int(market.listed.sum()))
    if len(numbers) <= most:
        return numbers
    slots = cloud.by_home(market.typical.slots_for(market.demands[: len(movable)]))
    hosts, host = np.unique(cloud.homes[numbers], return_inverse=True)
    dearness = _dearness(market, (market.cost - market.cost_if_empty)[hosts], slots[hosts])
    return numbers[np.lexsort((host, -dearness[host]))[:most]]


def _dearness(market: Market, cost: Floats, slots: Floats) -> Floats:
    """Cost for each slot, beyond the lowest, times a share that changes with the snapshot's time.

    Without that share, the same hopeless candidates could take up every round.
    """
    per_slot = cost / np.maximum(slots, 1e-9)
    seed = abs(int(market.cloud.snapshot.time.timestamp()))
    excess: Floats = per_slot - per_slot.min() + 0.01 * abs(market.room.slot_price)
    return excess * np.random.default_rng(seed).random(len(cost))
