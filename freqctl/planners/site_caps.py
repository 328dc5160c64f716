"""Lowers caps until a site is under its ceiling, or under the peak that it has paid for.

The hosts that give up the least revenue for each kW go first. No cap slows a VM past its limit or
takes a host's headroom, so a site can stay over.
"""

from collections.abc import Mapping

import numpy as np

from freqctl.model import PowerTerms, Snapshot
from freqctl.model.numbers import Floats, Ints
from freqctl.planners._cloud import Cloud, Tradeoffs

_TIE = 1e-9  # an hour, for each core's worth of work that is delayed: it counts where caps are free
_PRICES = 1e-15, 1e12  # of a kW for an hour: the range that is searched
_HALVINGS = 30


def has_ceilings(snapshot: Snapshot) -> bool:
    return any(s.power_terms and s.power_terms.max_kw is not None for s in snapshot.sites)


def peak_price(terms: PowerTerms) -> float:
    """What an hour of a kW above the paid peak costs."""
    return terms.price_per_kw / max(1.0, terms.hours_left)


def lowered(cloud: Cloud, caps_mhz: Mapping[str, int], keep_peaks: bool = False) -> dict[str, int]:
    """The caps that ceilings need, and with `keep_peaks` those that a demand charge pays for."""
    hosts, caps, where = cloud.hosts, dict(caps_mhz), cloud.where()
    for number, site in enumerate(cloud.sites):
        if (terms := site.power_terms) is None:
            continue
        rows = np.flatnonzero((hosts.site == number) & (cloud.count > 0))
        tradeoffs, pue = Tradeoffs(cloud, rows, where), cloud.snapshot.costs.pue(site)
        kw = tradeoffs.watts / 1000 * pue * terms.meter_ratio
        steps = tradeoffs.steps_of(caps)
        lower = np.arange(kw.shape[1]) - steps[:, None]
        usable = (lower > 0) & tradeoffs.usable() & cloud.trusted[rows, None]
        tie = _TIE * (1 + tradeoffs.loads.work_cores[rows, None]) * hosts.stretch[rows]
        loss = np.where(usable | (lower == 0), tradeoffs.loss_per_h + tie, np.inf)

        besides_kw = unused_kw(cloud, number, terms)
        if keep_peaks and terms.price_per_kw:
            worth = peak_price(terms) + max(0, cloud.snapshot.costs.per_it_kwh(site)) / pue
            steps = _steps_under(terms.paid_kw - besides_kw, kw, loss, steps, worth)
        if terms.max_kw is not None:
            steps = _steps_under(terms.max_kw - besides_kw, kw, loss, steps, _PRICES[1])
        caps |= tradeoffs.caps_at(steps)
    return caps


def unused_kw(cloud: Cloud, site: int, terms: PowerTerms) -> float:
    """What a site draws besides its hosts that have VMs."""
    if terms.other_kw is not None:
        return terms.other_kw
    hosts = cloud.hosts
    rows = np.flatnonzero((hosts.site == site) & (cloud.count == 0) & ~hosts.powers_off)
    pue = cloud.snapshot.costs.pue(cloud.sites[site])
    return float(Tradeoffs(cloud, rows).watts[:, 0].sum()) / 1000 * pue


def _steps_under(most_kw: float, kw: Floats, loss: Floats, steps: Ints, worth: float) -> Ints:
    """The cheapest steps that draw at most `most_kw`, paying up to `worth` for each kW and hour."""
    rows = np.arange(len(kw))

    def at(price: float) -> Ints:
        return np.asarray(np.maximum((loss + price * kw).argmin(axis=1), steps))

    def excess_kw(chosen: Ints) -> float:
        return float(kw[rows, chosen].sum()) - most_kw

    if excess_kw(steps) <= 0:
        return steps
    cheap, over, under = _PRICES[0], steps, at(worth)
    if excess_kw(under) > 0:
        return under
    for _ in range(_HALVINGS):
        price = (cheap * worth) ** 0.5
        if excess_kw(chosen := at(price)) > 0:
            cheap, over = price, chosen
        else:
            worth, under = price, chosen
    # Like hosts step down at the same price, and only some of them need to.
    saved_kw = kw[rows, over] - kw[rows, under]
    return np.where(saved_kw.cumsum() - saved_kw < excess_kw(over), under, over)
