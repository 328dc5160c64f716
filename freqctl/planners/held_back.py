"""Which limit stands in the way of a saving, and how much it holds back."""

from dataclasses import replace

import numpy as np

from freqctl.model import Planner, Snapshot
from freqctl.planners._cloud import Cloud, Tradeoffs, overcommits
from freqctl.planners.rounds import plan_round

_WORTH_SAYING = 0.01  # of the cloud's cost
POWER_OFF = "power_off"  # no host can be switched off


def name_of(option: str) -> str:
    """What an operator would have to change."""
    if option == POWER_OFF:
        return "keeping every host on ([power] driver, [controller] power_mode)"
    return f"[limits] {option}"


def held_back(planner: Planner, snapshot: Snapshot) -> dict[str, float]:
    """What would be saved each hour without each limit, if that is over 1% of the cost.

    The keys are names in [limits], or `POWER_OFF`, the dearest first. The round is planned once
    with no limit on migrations, and once more for each limit that can bind: two to six rounds'
    work. `migrations_per_hour` is charged with what an hour's budget leaves undone, and
    `max_overload` with all headroom above the VMs' usual load.
    """
    limits = snapshot.limits
    free = replace(limits, migrations=None, migrations_per_hour=None)
    without = {}
    regions = {site.region for site in snapshot.sites}
    if not limits.cross_site and len(regions) < len(snapshot.sites):
        without["cross_site"] = replace(free, cross_site=True)
    if limits.max_slowdown is not None:
        without["max_slowdown"] = replace(free, max_slowdown=None)
    if snapshot.margin and overcommits(snapshot):
        without["max_overload"] = replace(free, max_overload=0.5)
    looser = {option: replace(snapshot, limits=each) for option, each in without.items()}
    if not any(host.powers_off for host in snapshot.hosts):
        hosts = tuple(replace(host, powers_off=not host.stale) for host in snapshot.hosts)
        looser[POWER_OFF] = replace(snapshot, limits=free, hosts=hosts)
    if not looser and limits.migrations is None:
        return {}

    cost = _cost_per_h(planner, replace(snapshot, limits=free))
    found = {option: cost - _cost_per_h(planner, each) for option, each in looser.items()}
    if limits.migrations is not None:
        bound = _cost_per_h(planner, replace(snapshot, limits=limits.after_migrations(0)))
        found["migrations_per_hour"] = bound - cost
    dearest_first = sorted(found.items(), key=lambda item: -item[1])
    return {option: per_h for option, per_h in dearest_first if per_h > _WORTH_SAYING * abs(cost)}


def _cost_per_h(planner: Planner, snapshot: Snapshot) -> float:
    """Energy, carbon and lost revenue, once a round's plan has been carried out."""
    plan, cloud = plan_round(planner, snapshot), Cloud(snapshot)
    cloud.carry_out(plan)
    rows = np.arange(len(cloud.hosts))
    tradeoffs = Tradeoffs(cloud, rows)
    return float(tradeoffs.costs_per_h()[rows, tradeoffs.steps_of(plan.caps_mhz)].sum())
