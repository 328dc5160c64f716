"""How long a VM will stay where it is put, and what energy will cost there meanwhile."""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from freqctl.model import Snapshot
from freqctl.model.numbers import Floats
from freqctl.planners._cloud import Cloud
from freqctl.planners._hosts import floats
from freqctl.planners.leastcost._forecast import HOURS_AHEAD, forecast

_AGE_SAMPLE = 1000
_LEAST_STAY_H = 1.25  # even where moves are free, many VMs stay for another hour
_TURN_SHARE = 0.08  # the budget goes to the worst placed VMs, so they wait less than a full turn
_USUAL_PRICE_GAP = 0.3  # what a move between sites saves, as a share of the VM's energy bill


@dataclass(frozen=True, slots=True)
class Settings:
    min_stay_h: float
    lifetime_h: float
    min_saving: float


@dataclass(frozen=True, slots=True, kw_only=True)
class Outlook:
    per_it_kwh: Floats  # expected at each site, with cooling and carbon
    stay_h: float  # until a VM ends, or moves to another site
    lifetime_h: float


def outlook(cloud: Cloud, settings: Settings, typical_ram_gb: float, typical_w: float) -> Outlook:
    costs, sites = cloud.snapshot.costs, cloud.sites
    by_hour = np.array([(forecast(s) + costs.carbon_per_kwh(s)) * costs.pue(s) for s in sites])
    lifetime_h = max(settings.lifetime_h, _mean_age_h(cloud.snapshot))
    for_life = by_hour @ _chance_of_staying(lifetime_h, 0)

    # A VM stays until it may move, until the budget gets round to it, and until a move has paid.
    fee = float(floats(costs.of_migration(typical_ram_gb, sites[0], s) for s in sites).max())
    saving_per_h = _USUAL_PRICE_GAP * typical_w / 1000 * float(np.abs(for_life).mean())
    payback_h = fee / max(saving_per_h, 1e-12)
    stay_h = min(
        lifetime_h, max(_LEAST_STAY_H, settings.min_stay_h, _turn_h(cloud.snapshot), payback_h)
    )
    for_stay = by_hour @ _chance_of_staying(stay_h, settings.min_stay_h)

    # It never leaves its zone, so zones are compared over its whole life.
    zone = cloud.zone_of_site
    if zone.any():
        for_stay += (np.bincount(zone, for_life - for_stay) / np.bincount(zone))[zone]
    return Outlook(per_it_kwh=for_stay, stay_h=stay_h, lifetime_h=lifetime_h)


def _mean_age_h(snapshot: Snapshot) -> float:
    """In a steady cloud, running VMs have as long to go, on average, as they have run."""
    sample = snapshot.vms[:: 1 + len(snapshot.vms) // _AGE_SAMPLE]
    ages = [snapshot.time - vm.started for vm in sample if vm.started]
    return min(sum(ages, timedelta()) / timedelta(hours=len(ages) or 1), HOURS_AHEAD)


def _turn_h(snapshot: Snapshot) -> float:
    """How long a VM waits for its turn if this round's budget comes every hour."""
    budget = snapshot.limits.migrations
    if budget is None:
        return 0
    return _TURN_SHARE * len(snapshot.vms) / budget if budget else HOURS_AHEAD


def _chance_of_staying(mean_h: float, least_h: float) -> Floats:
    """Weights for the coming hours: level for `least_h`, then falling off at a steady rate."""
    least_h = max(1, min(least_h, mean_h))
    more_h = max(0, mean_h - least_h)
    weights = (more_h / (1 + more_h)) ** np.maximum(0, np.arange(HOURS_AHEAD) + 1 - least_h)
    return np.asarray(weights / weights.sum())
