"""Best Cost Fit with Frequency Scaling: Algorithm 1 from `bcf`, then the paper's Algorithm 2."""

from enum import StrEnum

import numpy as np

from freqctl.model import Plan, Site, Snapshot
from freqctl.model.numbers import Floats, Ints
from freqctl.planners._cloud import Cloud, Tradeoffs
from freqctl.planners._tables import sum_by_host
from freqctl.planners.bcf import BCF


class Shortcut(StrEnum):
    """What follows when not even the first step down pays on a host."""

    NONE = "none"  # every host is examined all the same
    DOMINATED = "dominated"  # hosts with higher β, lower price and lower temperature are skipped
    STOP = "stop"  # all later hosts are skipped


class BCFFS(BCF):
    def __init__(self, *, threshold: float = 0.5, shortcut: str = "none") -> None:
        super().__init__(threshold=threshold)
        self._shortcut = Shortcut(shortcut)

    def plan(self, snapshot: Snapshot) -> Plan:
        cloud = self._place(snapshot)
        return cloud.plan(_algorithm_2(cloud, self._shortcut))


def _algorithm_2(cloud: Cloud, shortcut: Shortcut) -> dict[str, int]:
    """Step each host down while that saves more in energy than it loses in revenue."""
    vms, where, count = cloud.vms, cloud.where(), len(cloud.hosts)
    beta_sum = sum_by_host(vms.beta * vms.running, where, count)
    mean_beta = (beta_sum / np.maximum(1, sum_by_host(vms.running, where, count))).round(12)
    rows = cloud.may_be_capped()
    rows = rows[np.argsort(mean_beta[rows], kind="stable")]

    tradeoffs = Tradeoffs(cloud, rows, where)
    # A negative price means f_max, also on a host that draws more when it is slower.
    en_savings = -np.diff(tradeoffs.watts) * (np.maximum(tradeoffs.per_it_kwh, 0) / 1000)
    pays = en_savings > np.diff(tradeoffs.loss_per_h)  # for each step down
    most_steps = tradeoffs.usable().sum(axis=1) - 1
    steps = np.minimum(np.logical_and.accumulate(pays, axis=1).sum(axis=1), most_steps)

    if shortcut is not Shortcut.NONE:
        examined = most_steps > 0  # a host that a limit keeps at f_max tells nothing of others
        sites = [cloud.sites[site] for site in cloud.hosts.site[rows[examined]].tolist()]
        steps[examined] = _cut_short(steps[examined], mean_beta[rows[examined]], sites, shortcut)
    return tradeoffs.caps_at(steps)


def _cut_short(steps: Ints, mean_beta: Floats, sites: list[Site], shortcut: Shortcut) -> Ints:
    """The hosts' steps down, with none for those that the shortcut skips."""
    if shortcut is Shortcut.STOP:
        return steps * np.logical_and.accumulate(steps > 0)
    infeasible: dict[str, tuple[Site, float]] = {}  # each site's first host on which no step paid
    for number, (site, beta) in enumerate(zip(sites, mean_beta.tolist(), strict=True)):
        if any(
            beta > other_beta
            and site.price_per_kwh < other.price_per_kwh
            and site.temperature_c < other.temperature_c
            for other, other_beta in infeasible.values()
        ):
            steps[number] = 0
        elif not steps[number]:
            infeasible.setdefault(site.name, (site, beta))
    return steps
