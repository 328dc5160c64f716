"""The planner that minimises net cost: energy, carbon, migrations and lost revenue.

Each module is a step of its description in docs/planners.md:

    prices    1. what energy will cost at each site while a VM stays there
    hosts     2. what each host costs at that price, and what its free room is worth
    offers    3. what each host would ask for one more VM
    arrivals  4. new VMs take the lowest offer
    moves     5. running VMs move where that pays

Caps come last, here. The constants were tuned with benchmarks/tune.py.
"""

import math

import numpy as np

from freqctl.model import Placer, Plan, Snapshot
from freqctl.planners import site_caps
from freqctl.planners._cloud import Cloud, Tradeoffs
from freqctl.planners.leastcost import arrivals, moves
from freqctl.planners.leastcost.offers import Offers
from freqctl.planners.leastcost.prices import Settings

__all__ = ["LeastCost"]

_LEAST_LOT = 0.25  # of the hourly budget


class LeastCost:
    """Chooses hosts and caps together. Its options are those of the same names in `[planner]`."""

    def __init__(
        self, *, min_stay_h: float = 1.0, lifetime_h: float = 48.0, min_saving: float = 0.02
    ) -> None:
        self._settings = Settings(min_stay_h, lifetime_h, min_saving)

    def plan(self, snapshot: Snapshot) -> Plan:
        if not (snapshot.hosts and snapshot.vms):
            return Plan()
        cloud = Cloud(snapshot)
        budget = math.inf if snapshot.limits.migrations is None else snapshot.limits.migrations
        # The hour's moves are spent in a few lots, since one move seldom empties a host.
        may_save = budget >= max(1, _LEAST_LOT * (snapshot.limits.hourly_migrations or 0))
        if cloud.waiting or may_save or (budget and site_caps.has_ceilings(snapshot)):
            offers = Offers(cloud, self._settings)
            left = arrivals.place_waiting(offers, budget)
            may_save = may_save or bool(offers.peaks and offers.peaks.is_over_a_ceiling)
            moves.improve(offers, self._settings, left if may_save else 0)
            arrivals.place_left_over(offers)
        caps = _cheapest_caps(cloud)
        if any(site.power_terms for site in cloud.sites):
            caps = site_caps.lowered(cloud, caps, keep_peaks=True)
        return cloud.plan(caps)

    def placer(self, snapshot: Snapshot) -> Placer:
        return arrivals.Placer(Cloud(snapshot), self._settings)


def _cheapest_caps(cloud: Cloud) -> dict[str, int]:
    """Each host's cheapest step at the present price, as a cap is free to change.

    A tie goes to the faster step.
    """
    tradeoffs = Tradeoffs(cloud, cloud.may_be_capped())
    cost = tradeoffs.watts / 1000 * np.maximum(tradeoffs.per_it_kwh, 0) + tradeoffs.loss_per_h
    return tradeoffs.caps_at(np.where(tradeoffs.usable(), cost, np.inf).argmin(axis=1))
