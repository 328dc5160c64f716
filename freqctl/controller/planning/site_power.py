"""Meters each site that has a ceiling or a demand charge, and tells planners its terms.

Planners reckon with power curves. Each round sets those against the hosts' meters, so a ceiling is
kept in measured watts wherever there are any.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import sqlalchemy as sa

from freqctl.clock import HOUR_MS, from_ms, to_ms
from freqctl.controller.curves.learning import Curves
from freqctl.controller.planning.observer import Observation
from freqctl.controller.settings import Settings
from freqctl.controller.state import StoredState
from freqctl.controller.view import SitePower, View
from freqctl.db import site_power
from freqctl.db.hosts import Power
from freqctl.db.site_power import Peak
from freqctl.db.types import storable
from freqctl.ledger.timeline import QUARTER_MS, quarter_of
from freqctl.model import Contract, HostState, PowerTerms, Site
from freqctl.model.contract import QUARTER_H
from freqctl.model.tradeoff import revenue_loss_per_h

_AIM = 0.98  # of a ceiling, since load wavers between rounds
_LEAD_ROUNDS = 2  # a curtailment is acted on this early, so that it holds from its start


class SiteMeters:
    """One round's reading. All that outlasts the round is in the store."""

    def __init__(
        self, connection: sa.Connection, settings: Settings, state: StoredState, curves: Curves
    ) -> None:
        self._settings, self._state, self._curves = settings, state, curves
        self._before = site_power.get_peaks(connection)
        self._peaks: dict[str, Peak] = {}
        self._ceilings = defaultdict(list)
        soon_ms = state.now_ms + _LEAD_ROUNDS * settings.timing.period_s * 1000
        for each in site_power.open_curtailments(connection, state.now_ms):
            if each.start_ms <= soon_ms:
                self._ceilings[each.site].append(each.max_kw)

    def read(self, view: View, observation: Observation) -> View:
        """The view, with the power and the terms of the sites that have any."""
        sites, found = [], {}
        for site in view.snapshot.sites:
            contract = self._settings.contracts.get(site.name, Contract())
            ceilings = [contract.max_kw, *self._ceilings[storable(site.name)]]
            max_kw = min((kw for kw in ceilings if kw is not None), default=None)
            if max_kw is not None or contract.demand_price_per_kw_month:
                site, found[site.name] = self._read(site, contract, max_kw, view, observation)
            sites.append(site)
        if not found:
            return view
        return replace(view, snapshot=replace(view.snapshot, sites=tuple(sites)), site_power=found)

    def save(self, connection: sa.Connection) -> None:
        site_power.save_peaks(connection, self._peaks)
        site_power.prune_curtailments(connection, self._state.now_ms)

    def _read(
        self, site: Site, contract: Contract, max_kw: float | None, view: View, seen: Observation
    ) -> tuple[Site, SitePower]:
        drawn_w = metered_w = modelled_w = other_w = blocked_w = 0.0
        for host in (host for host in view.snapshot.hosts if host.site == site.name):
            record, vms = self._state.host(host.name), view.cloud.vms_on(host.name)
            agent = seen.agents.get(host.name)
            if (
                agent
                and self._state.seconds_since(agent.seen_ms) > self._settings.timing.agent_stale_s
            ):
                agent = None  # its cap has lapsed, or soon will
            if not vms and (record.power is Power.OFF or host.state is HostState.DOWN):
                other_w += self._settings.bmc_w * (record.power is Power.OFF)
                continue
            by_curve = view.modelled_watts(host, agent.cap_mhz if agent else None)
            by_meter = self._curves.metered_watts(host.name, agent) if agent else None
            watts = by_curve if by_meter is None else by_meter
            metered_w += by_meter or 0.0
            if not vms:
                other_w += watts
                continue
            drawn_w, modelled_w = drawn_w + watts, modelled_w + by_curve
            if agent and agent.status.cap_blocked and record.lease_mhz:
                blocked_w += max(0, by_curve - view.modelled_watts(host, record.lease_mhz))

        to_kw, ratio = (
            view.snapshot.costs.pue(site) / 1000,
            drawn_w / modelled_w if drawn_w and modelled_w else 1.0,
        )
        kw, now_ms = (drawn_w + other_w) * to_kw, self._state.now_ms
        peak = _advanced(self._before.get(storable(site.name)), kw, now_ms, contract)
        self._peaks[site.name] = peak
        terms = PowerTerms(
            max_kw=None if max_kw is None else _AIM * max_kw,
            paid_kw=peak.peak_kw,
            price_per_kw=contract.price_per_kw_month,
            hours_left=(to_ms(contract.month_of(from_ms(now_ms))[1]) - now_ms) / HOUR_MS,
            meter_ratio=ratio,
            # What a blocked cap would save must be found on other hosts.
            other_kw=(other_w + blocked_w * ratio) * to_kw,
        )
        site = replace(site, power_terms=terms)
        power = SitePower(
            kw=kw,
            metered_share=metered_w * to_kw / kw if kw else 0.0,
            ceiling_kw=max_kw,
            peak_kw=peak.peak_kw,
            planned_kw=kw,
            is_held=max_kw is not None and _kw_with(view, site, {}) > _AIM * max_kw,
        )
        return site, power


def with_caps(view: View, caps_mhz: Mapping[str, int]) -> View:
    """The view, with what each site will draw once these caps hold, and why they are there."""
    if not view.site_power:
        return view
    power = {
        name: replace(power, planned_kw=_kw_with(view, view.cloud.sites[name], caps_mhz))
        for name, power in view.site_power.items()
    }
    planned = caps_mhz.keys() - view.exploring_mhz.keys()
    for_peak = frozenset(name for name in planned if _is_for_peak(view, name, caps_mhz[name]))
    return replace(view, site_power=power, capped_for_peak=for_peak)


def _is_for_peak(view: View, name: str, mhz: int) -> bool:
    """A trial counts only energy, and would find that such a cap loses money."""
    host, costs = view.cloud.hosts[name], view.snapshot.costs
    site = view.cloud.sites[host.site]
    if not (site.power_terms and site.power_terms.price_per_kw):
        return False
    saved = (
        (view.modelled_watts(host, None) - view.modelled_watts(host, mhz))
        / 1000
        * costs.per_it_kwh(site)
    )
    return saved < revenue_loss_per_h(host, view.cloud.vms_on(name), mhz, costs)


def _kw_with(view: View, site: Site, caps_mhz: Mapping[str, int]) -> float:
    terms, pue = site.power_terms, view.snapshot.costs.pue(site)
    assert terms
    hosts = (h for h in view.snapshot.hosts if h.site == site.name and view.cloud.vms_on(h.name))
    watts = sum(view.modelled_watts(host, caps_mhz.get(host.name)) for host in hosts)
    return watts / 1000 * pue * terms.meter_ratio + (terms.other_kw or 0.0)


def _advanced(last: Peak | None, kw: float, now_ms: int, contract: Contract) -> Peak:
    """Take the mean of two readings for the time between them, unless nobody watched for long."""
    month_ms = to_ms(contract.month_of(from_ms(now_ms))[0])
    if last is None:
        return Peak(read_ms=now_ms, kw=kw)
    peak_kw, kwh = last.peak_kw * (last.read_ms >= month_ms), last.quarter_kwh
    if not 0 <= now_ms - last.read_ms <= QUARTER_MS:
        return Peak(read_ms=now_ms, kw=kw, peak_kw=peak_kw)
    mean_kw, since_ms = (last.kw + kw) / 2, last.read_ms
    if since_ms < (edge_ms := quarter_of(now_ms)):
        if edge_ms > month_ms:
            peak_kw = max(peak_kw, (kwh + mean_kw * (edge_ms - since_ms) / HOUR_MS) / QUARTER_H)
        kwh, since_ms = 0.0, edge_ms
    kwh += mean_kw * (now_ms - since_ms) / HOUR_MS
    return Peak(read_ms=now_ms, kw=kw, quarter_kwh=kwh, peak_kw=max(peak_kw, kwh / QUARTER_H))
