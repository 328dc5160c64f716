"""Step 1: the price to judge each site by, and the fee for moving a VM.

A price is taken to be the usual one for its hour of the day, plus a drift that lasts for a day or
two, plus a surprise that is gone within hours. It is averaged over the time that a VM will stay.
"""

from dataclasses import dataclass
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from freqctl.model import Site, Snapshot
from freqctl.model.numbers import Floats, Ints, Mask
from freqctl.model.power import MB_PER_GB
from freqctl.model.rules import RAM_GB
from freqctl.model.snapshot import JOULES_PER_KWH
from freqctl.planners._cloud import Cloud
from freqctl.planners._tables import NOWHERE, floats

BARRED = 1e12  # the cost of what is not allowed; infinity would not survive a matrix product

HOURS_AHEAD = 168
_HISTORY_H = 336
_DAY_H = 24
_SPIKE_SHARE = 0.05  # the highest and the lowest prices say little about the usual level
_SPIKE_SIZE = 4  # nor does a departure of over this many times the mean one say more of the drift
_DRIFT_SEEN_IN_H = 6
_DRIFT_KEPT = 0.6  # how much of the last hours' departure from the usual carries on
_DRIFT_FADES_H = 40
_SURPRISE_KEPT_PER_H = 0.6

_AGE_SAMPLE = 1000
_LEAST_STAY_H = 1.25  # even where moves are free, many VMs stay for another hour
_TURN_SHARE = 0.08  # the budget goes to the worst placed VMs, so they wait less than a full turn
_USUAL_PRICE_GAP = 0.3  # what a move between sites saves, as a share of the VM's energy bill

_REPACK_LASTS_H = 8  # arrivals and departures undo what a move within a site has gained


def forecast(site: Site) -> Floats:
    """The price in each of the next `HOURS_AHEAD` hours; the first is the present one."""
    past = floats(site.past_prices[-_HISTORY_H:])
    known = np.array((site.price_per_kwh, *site.day_ahead_prices))[:HOURS_AHEAD]
    usual_day = _usual_day(past) if len(past) else np.full(_DAY_H, known.mean())
    usual = usual_day.take(np.arange(-len(past), HOURS_AHEAD) % _DAY_H)

    seen = np.concatenate([past, known])
    departures = seen - usual[: len(seen)]
    drift, later = _drift(departures), np.arange(1, HOURS_AHEAD - len(known) + 1)
    expected = usual[len(seen) :] + drift * np.exp(-later / _DRIFT_FADES_H)
    expected += (departures[-1] - drift) * _SURPRISE_KEPT_PER_H**later
    return np.concatenate([known, expected])


def _usual_day(past: Floats) -> Floats:
    """The usual price at each hour of the day, starting with the present one."""
    ordered, spikes = np.sort(past), int(len(past) * _SPIKE_SHARE)
    calm = past.clip(ordered[spikes], ordered[-1 - spikes])
    days = len(calm) // _DAY_H
    if not days:
        return np.full(_DAY_H, calm.mean())
    by_hour = calm[-days * _DAY_H :].reshape(days, _DAY_H).mean(axis=0)
    level = by_hour.mean()
    round_the_clock = np.concatenate([by_hour[-1:], by_hour, by_hour[:1]])
    # Much of a shape is chance, so neighbouring hours are blended, and a few days count for less.
    shape = np.convolve(round_the_clock, (0.25, 0.5, 0.25), "valid") - level
    return np.asarray(level + shape * days / (days + 0.5))


def _drift(departures: Floats) -> float:
    most = _SPIKE_SIZE * np.abs(departures[:-1]).sum() / len(departures)
    weights = np.exp(np.arange(-len(departures), 0) / _DRIFT_SEEN_IN_H)
    return _DRIFT_KEPT * float(departures.clip(-most, most) @ weights / weights.sum())


@dataclass(frozen=True, slots=True)
class Settings:
    """The options of the same names in `[planner]`."""

    min_stay_h: float
    lifetime_h: float
    min_saving: float


@dataclass(frozen=True, slots=True, kw_only=True)
class ExpectedPrices:
    per_it_kwh: Floats  # expected at each site, with cooling and carbon
    stay_h: float  # until a VM ends, or moves to another site
    lifetime_h: float


def expected_prices(
    cloud: Cloud, settings: Settings, mean_ram_gb: float, mean_w: float
) -> ExpectedPrices:
    costs, sites = cloud.snapshot.costs, cloud.sites
    by_hour = np.array([(forecast(s) + costs.carbon_per_kwh(s)) * costs.pue(s) for s in sites])
    lifetime_h = max(settings.lifetime_h, _mean_age_h(cloud.snapshot))
    for_life = by_hour @ _chance_of_staying(lifetime_h, 0)

    # A VM stays until it may move, until the budget gets round to it, and until a move has paid.
    fee = float(floats(costs.of_migration(mean_ram_gb, sites[0], s) for s in sites).max())
    saving_per_h = _USUAL_PRICE_GAP * mean_w / 1000 * float(np.abs(for_life).mean())
    payback_h = fee / max(saving_per_h, 1e-12)
    stay_h = min(
        lifetime_h, max(_LEAST_STAY_H, settings.min_stay_h, _turn_h(cloud.snapshot), payback_h)
    )
    for_stay = by_hour @ _chance_of_staying(stay_h, settings.min_stay_h)

    # It never leaves its zone, so zones are compared over its whole life.
    zone = cloud.zone_of_site
    if zone.any():
        for_stay += (np.bincount(zone, for_life - for_stay) / np.bincount(zone))[zone]
    return ExpectedPrices(per_it_kwh=for_stay, stay_h=stay_h, lifetime_h=lifetime_h)


def _mean_age_h(snapshot: Snapshot) -> float:
    """The running VMs' mean age. In a steady cloud they have as long again to go."""
    sample = snapshot.vms[:: 1 + len(snapshot.vms) // _AGE_SAMPLE]
    ages = [snapshot.time - vm.started for vm in sample if vm.started]
    return min(sum(ages, timedelta()) / timedelta(hours=len(ages) or 1), HOURS_AHEAD)


def _turn_h(snapshot: Snapshot) -> float:
    """How long a VM waits for its turn under the hourly budget."""
    budget = snapshot.limits.hourly_migrations
    if budget is None:
        return 0
    return _TURN_SHARE * len(snapshot.vms) / budget if budget else HOURS_AHEAD


def _chance_of_staying(mean_h: float, least_h: float) -> Floats:
    """Weights for the coming hours: level for `least_h`, then falling off at a steady rate."""
    least_h = max(1, min(least_h, mean_h))
    more_h = max(0, mean_h - least_h)
    weights = (more_h / (1 + more_h)) ** np.maximum(0, np.arange(HOURS_AHEAD) + 1 - least_h)
    return np.asarray(weights / weights.sum())


def fees_per_h(cloud: Cloud, expected: ExpectedPrices, left: Ints) -> tuple[Floats, Ints]:
    """`Costs.of_migration` for the placed VMs: rows by target site, and the row of each VM.

    A VM is barred from the site of the host that it has `left`, unless it is still at that site.
    """
    costs, count, site_of = cloud.snapshot.costs, len(cloud.sites), cloud.hosts.site
    # RAM and copied disk as one number, which sorts far faster than pairs do.
    sent = (cloud.vms.size[RAM_GB] + 1j * cloud.vms.copied_disk_gb)[: len(cloud.homes)]
    sizes, size = np.unique(sent, return_inverse=True)
    gb = sizes.real.tolist(), sizes.imag.tolist()
    former = site_of[np.where(left == NOWHERE, cloud.homes, left)]
    shape = max(1, len(sizes)), count, count
    traits = np.ravel_multi_index((size, site_of[cloud.homes], former), shape)
    kinds, kind = np.unique(traits, return_inverse=True)
    size, source, former = np.unravel_index(kinds, shape)
    kwh = floats(map(costs.migration.joules, *gb))[size, None] / JOULES_PER_KWH
    sent_gb = floats(map(costs.migration.traffic_mb, *gb))[size, None] / MB_PER_GB
    price = floats(site.price_per_kwh for site in cloud.sites)
    # A negative price must not make a move pay by itself.
    energy = kwh * np.maximum(0, price[source, None] + price) / 2
    within = energy / min(_REPACK_LASTS_H, expected.lifetime_h)
    across = (energy + costs.transfer_per_gb * sent_gb) / expected.stay_h
    across[np.arange(len(kinds)), former] = BARRED
    return np.where(source[:, None] == np.arange(count), within, across), kind


class RecentMoves(NamedTuple):
    """What its last migration forbids each placed VM."""

    settled: Mask  # it may move again
    left: Ints  # the host to which it may not return, nor to that host's site; or NOWHERE


def recent_moves(cloud: Cloud, min_stay_h: float) -> RecentMoves:
    """What keeps VMs from bouncing.

    After a move a VM stays for `min_stay_h`. For as long again it may move on, but not back. If it
    is not known where it came from, any move might be a return.
    """
    count, now = len(cloud.placed), cloud.snapshot.time
    settled, left = np.ones(count, np.bool_), np.full(count, NOWHERE, np.intp)
    may_move, may_return = (now - n * timedelta(hours=min_stay_h) for n in (1, 2))
    for number, vm in enumerate(cloud.placed):
        if vm.moved and vm.moved > may_return:
            left[number] = host = cloud.hosts.row.get(vm.moved_from or "", NOWHERE)
            settled[number] = vm.moved <= may_move and host != NOWHERE
    return RecentMoves(settled, left)
