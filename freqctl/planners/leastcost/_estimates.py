"""`Market.offers` for many VMs at once. It leaves out the rarer placement rules."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from freqctl.model.numbers import Floats
from freqctl.planners._hosts import Ints
from freqctl.planners.leastcost._market import SLACK, Market
from freqctl.planners.leastcost._rates import BARRED, CORES, ONE, RAM_GB, WORK_CORES

Singles = NDArray[np.float32]

# Pairs of a VM and a host. Larger batches fall out of the CPU's cache, and wake BLAS threads.
_PAIRS_AT_ONCE = 40_000


class Bidders(NamedTuple):
    """Some hosts, with their columns of the market's arrays."""

    hosts: Ints
    table: Floats
    free: Floats
    net: Floats

    @classmethod
    def as_they_are(cls, market: Market, hosts: Ints) -> "Bidders":
        return cls(hosts, market.table[:, :, hosts], market.free[:, hosts], market.net[hosts])

    @classmethod
    def without(cls, market: Market, numbers: Ints) -> "Bidders":
        """The host of each of these VMs, once that VM has left."""
        hosts, demands = market.cloud.homes[numbers], market.demands[numbers]
        table = market.table[:, :, hosts]
        table[ONE] = market.costs_without(numbers)
        free = market.free[:, hosts] + demands[:, : WORK_CORES + 1].T
        net = table[ONE].min(axis=0) - market.room.worth(hosts, free[CORES], free[RAM_GB])
        alone = market.cloud.count[hosts] == 1
        return cls(hosts, table, free, np.where(alone, market.net_if_empty[hosts], net))


def lowest_offers(market: Market, numbers: Ints, bidders: Bidders) -> Floats:
    """For each of these placed VMs, the lowest offer of a bidder other than its own host."""
    lowest = np.empty(len(numbers))
    for batch, offers in _in_batches(market, numbers, bidders):
        lowest[batch] = offers.min(axis=1)
    return lowest


def all_offers(market: Market, numbers: Ints, bidders: Bidders) -> Singles:
    """By VM and bidder."""
    table = np.empty((len(numbers), len(bidders.hosts)), np.float32)
    for batch, offers in _in_batches(market, numbers, bidders):
        table[batch] = offers
    return table


def _in_batches(market: Market, numbers: Ints, bidders: Bidders) -> Iterator[tuple[Ints, Singles]]:
    demands, homes = market.demands[numbers], market.cloud.homes[numbers]
    table = np.ascontiguousarray(bidders.table.transpose(1, 0, 2), np.float32)
    # VMs of one size share most of the work, so they are priced in the same batch.
    by_size = np.lexsort((demands[:, CORES], demands[:, RAM_GB]))
    batch_size = 1 + _PAIRS_AT_ONCE // len(bidders.hosts)
    for start in range(0, len(numbers), batch_size):
        batch = by_size[start : start + batch_size]
        offers = _costs(market, numbers[batch], table, bidders.hosts)
        offers += _extras(market, numbers[batch], bidders)
        offers[homes[batch, None] == bidders.hosts] = BARRED
        if market.may_crowd:
            offers[demands[batch, WORK_CORES, None] - SLACK > bidders.free[WORK_CORES]] = BARRED
        yield batch, offers


def _costs(market: Market, numbers: Ints, table: Singles, hosts: Ints) -> Singles:
    """What each host would cost with each VM, at its cheapest step."""
    by_step = market.demands[numbers].astype(np.float32) @ table
    max_stretch = market.max_stretch[numbers]
    if np.isfinite(max_stretch).any():
        by_step[market.stretch[:, None, hosts] > max_stretch[:, None]] = BARRED
    costs: Singles = by_step.min(axis=0)
    return costs


def _extras(market: Market, numbers: Ints, bidders: Bidders) -> Singles:
    """The rest of each offer, set by the VM's size and site. `numbers` are in order of size."""
    sizes = market.demands[numbers, : RAM_GB + 1]
    is_first = np.append(True, (sizes[1:] != sizes[:-1]).any(axis=1))
    sizes, size = sizes[is_first], is_first.cumsum() - 1
    cores = bidders.free[CORES] - sizes[:, CORES, None]
    ram_gb = bidders.free[RAM_GB] - sizes[:, RAM_GB, None]
    room = market.room.worth(bidders.hosts, cores, ram_gb)
    by_size = np.where((cores >= -SLACK) & (ram_gb >= -SLACK), -room - bidders.net, BARRED)
    extras: Singles = by_size.astype(np.float32)[size]
    fees = market.fees(numbers).astype(np.float32)
    extras += fees.take(market.cloud.hosts.site[bidders.hosts], axis=1)
    return extras
