"""Books what each host drew and saved to accounts, and adds the hosts up by site.

A saving here is the model's figure without freqctl, less the same model's figure with it. Only a
host that is off goes by its meter. What meters show of caps is kept apart, with each trial.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from freqctl.clock import HOUR_MS, from_ms, to_ms
from freqctl.db.ledger import PPM, storable
from freqctl.db.ledger.energy import (
    ASSUMED,
    CALIBRATED,
    LEAST_IDLE_MS,
    Account,
    Demand,
    Entry,
    Figures,
    HostSums,
    Point,
)
from freqctl.db.ledger.inventory import SiteFacts, Version
from freqctl.db.ledger.trials import Outcome, Trial
from freqctl.ledger import timeline
from freqctl.ledger.settle.segments import Segment, site_means
from freqctl.ledger.timeline import QUARTER_MS, Quarter
from freqctl.model import Contract, HostState
from freqctl.model.contract import QUARTER_H
from freqctl.model.power import asleep
from freqctl.model.snapshot import JOULES_PER_KWH

_Booked = tuple[Account, Figures]
_Sites = Mapping[str, Sequence[Version[SiteFacts]]]
_DRAWN = (Account.METERED, Account.UNMETERED, Account.STANDBY)
_SAVED = (Account.CAPS, Account.POWER_OFF, Account.PLACEMENT, Account.SITE)


class Standby(NamedTuple):
    """What switching a host off does not save."""

    bmc_w: float
    boot_joules: float


def book(
    segments: Iterable[Segment], idle_w: float | None, standby: Standby
) -> tuple[list[Entry], HostSums]:
    """One host's entries by quarter, and its hour. `idle_w` is what its meter showed earlier."""
    found, hour = defaultdict(list), HostSums()
    for segment in segments:
        if hour.idle_ms >= LEAST_IDLE_MS:
            idle_w = hour.idle_joules * 1000 / hour.idle_ms
        booked = [*_drawn(segment), *_saved(segment, idle_w), *_standby(segment, standby)]
        start_ms, site = segment.quarter.start_ms, segment.facts.site
        curve = CALIBRATED if segment.facts.measured else ASSUMED
        for account, figures in booked:
            found[start_ms, site, account.value, curve].append(figures)
        hour = HostSums.total((hour, _host_sums(segment, booked)))
    return [(*key, Figures.total(parts)) for key, parts in found.items()], hour


def book_what_if(quarters: Sequence[Quarter], sites: _Sites, standby: Standby) -> list[Entry]:
    """The sites' own entries by quarter: the forecast, and what placement saved."""
    return [
        (quarter.start_ms, site, account, ASSUMED, figures)
        for quarter in quarters
        for site, versions in sites.items()
        for account, figures in _what_if(versions, quarter, standby)
    ]


def sum_by_site(
    entries: Iterable[Entry],
    quarters: Sequence[Quarter],
    sites: _Sites,
) -> tuple[list[Entry], list[Point]]:
    """An hour's entries by quarter as the sites' entries by period, and the sites' history."""
    by_period = defaultdict(list)
    it_joules: dict[tuple[int, str, str], float] = defaultdict(float)
    for quarter_ms, site, account, curve, figures in entries:
        if quarter := timeline.at(quarters, quarter_ms):
            by_period[quarter.period_ms, site, account, curve].append(figures)
            it_joules[quarter_ms, site, account] += figures.it_joules
    history = [
        Point(
            start_ms=start_ms,
            site=site,
            end_ms=end_ms,
            currency=rates.currency,
            price_per_kwh=means.price_per_kwh,
            temperature_c=means.temperature_c,
            pue=means.pue,
            measured_w=it_joules[start_ms, site, Account.METERED] / ((end_ms - start_ms) / 1000),
            modelled_w=it_joules[start_ms, site, Account.UNMETERED] / ((end_ms - start_ms) / 1000),
            carbon_g_per_kwh=means.carbon_g_per_kwh,
            stale=means.stale_share > 0,
        )
        for start_ms, end_ms, _, rates in quarters
        for site, versions in sites.items()
        if (means := site_means(versions, start_ms, end_ms))
    ]
    return [(*key, Figures.total(parts)) for key, parts in by_period.items()], history


def demand_by_quarter(
    entries: Iterable[Entry],
    quarters: Sequence[Quarter],
    sites: _Sites,
    contracts: Mapping[str, Contract],
) -> list[Demand]:
    """The power of each site with a demand charge: as it was, and as it would have been."""
    charged = {storable(s): each for s, each in contracts.items() if each.price_per_kw_month}
    joules: dict[tuple[int, str, str], float] = defaultdict(float)
    known_ms: dict[tuple[int, str], int] = defaultdict(int)
    for start_ms, site, account, _, figures in entries if charged else ():
        joules[timeline.quarter_of(start_ms), site, account] += figures.joules
    for site in charged.keys() & sites.keys():
        for quarter in quarters:  # a change of the tariff cuts one in two
            ms = timeline.quarter_of(quarter.start_ms)
            known_ms[ms, site] += quarter.end_ms - quarter.start_ms
    found = []
    for (ms, site), span_ms in known_ms.items():
        drawn, saved, foretold = (
            sum(joules[ms, site, account] for account in accounts) / JOULES_PER_KWH / QUARTER_H
            for accounts in (_DRAWN, _SAVED, [f"forecast_{lever}" for lever in _SAVED])
        )
        start_ms, end_ms = map(to_ms, charged[site].month_of(from_ms(ms)))
        price = charged[site].price_per_kw_month * span_ms / (end_ms - start_ms)
        found.append(
            Demand(ms, site, end_ms, price, drawn, drawn + saved, drawn + saved - foretold)
        )
    return found


def _what_if(
    versions: Sequence[Version[SiteFacts]], quarter: Quarter, standby: Standby
) -> Iterator[tuple[str, Figures]]:
    """What each round found by comparing clouds, which holds until the next."""
    for version, first, last in timeline.during(versions, quarter.start_ms, quarter.end_ms):
        found, site, ms = version.value.what_if, site_means([version], first, last), last - first
        if found is None or site is None:
            continue
        for account, watts in found.saved_w.items():
            figures = site.priced(ms, watts * ms / 1000)
            if account == Account.FORECAST_CAPS:
                figures = figures._replace(lost_revenue=found.lost_per_h * ms / HOUR_MS)
            yield account, figures
        if first == version.start_ms and (found.migration_joules or found.boots):
            moves = site.priced(0, -found.migration_joules)._replace(cost=-found.migration_cost)
            yield Account.FORECAST_MIGRATIONS.value, moves
            boots = site.priced(0, -found.boots * standby.boot_joules)
            yield Account.FORECAST_POWER_OFF.value, boots


def _drawn(segment: Segment) -> Iterator[_Booked]:
    if not segment.is_on:
        return
    drawn = modelled = segment.priced(segment.modelled_joules(segment.cap_mhz))
    if (metered_joules := segment.metered_joules) is None:
        yield Account.UNMETERED, modelled
    else:
        rest_joules = segment.facts.unmetered_w * segment.ms / 1000
        drawn = segment.priced(metered_joules + rest_joules)
        yield Account.METERED, segment.priced(metered_joules)
        yield Account.METERED_MODEL, segment.priced(max(0.0, modelled.it_joules - rest_joules))
        if rest_joules:
            yield Account.UNMETERED, segment.site.priced(0, rest_joules)
    if not segment.claims:
        yield Account.NO_VMS, drawn
    if segment.run is None:
        yield Account.UNREPORTED, Figures(segment.ms)


def _saved(segment: Segment, idle_w: float | None) -> Iterator[_Booked]:
    facts, site = segment.facts, segment.site
    for stay in segment.arrivals:
        if stay.migration_joules:
            spent = site.priced(0, -stay.migration_joules)
            yield Account.MIGRATIONS, spent._replace(cost=-stay.migration_cost)
    if not segment.is_on and facts.state is HostState.DOWN:
        return  # it would have been down without freqctl too
    full_joules = segment.modelled_joules(None)
    # RAPL misses most of what switching off saves, so then the curve is the better guide.
    if not segment.is_on and idle_w is not None and not facts.unmetered_w:
        full_joules = idle_w * segment.ms / 1000
        yield Account.IDLE_METERED, Figures(segment.ms)
    yield Account.BASELINE, segment.priced(full_joules)
    if site.stale_share:
        yield Account.STALE_PRICE, Figures(segment.ms * site.stale_share)
    if site.no_carbon_share:
        yield Account.NO_CARBON, Figures(segment.ms * site.no_carbon_share)
    if not segment.is_on:
        yield Account.POWER_OFF, segment.priced(full_joules)
        return
    if segment.cap_mhz:
        yield Account.CAPS, segment.priced(full_joules - segment.modelled_joules(segment.cap_mhz))
    if facts.planned_mhz:
        saved = segment.priced(full_joules - segment.modelled_joules(facts.planned_mhz))
        lost = segment.lost_revenue(facts.planned_mhz)
        yield Account.PLANNED_CAPS, saved._replace(lost_revenue=lost)
    elif facts.powers_off and facts.state is HostState.ON and not segment.claims:
        yield Account.EMPTY_HOSTS, segment.priced(full_joules)


def _standby(segment: Segment, standby: Standby) -> Iterator[_Booked]:
    joules = standby.boot_joules if segment.start_ms == segment.facts.booted_ms else 0.0
    if not segment.is_on and segment.facts.state is HostState.OFF:
        joules += standby.bmc_w * segment.ms / 1000
    if joules:
        yield Account.STANDBY, segment.site.priced(0, joules)
        yield Account.POWER_OFF, segment.site.priced(0, -joules)


def _host_sums(segment: Segment, booked: Iterable[_Booked]) -> HostSums:
    drawn = Figures.total(figures for account, figures in booked if account in _DRAWN)
    run, metered_joules, ms = segment.run, segment.metered_joules, segment.ms
    on_ms = ms if segment.is_on else 0
    is_idle = bool(metered_joules and run and not (run.vms or run.cap_mhz or segment.claims))
    return HostSums(
        on_ms=on_ms,
        off_ms=ms - on_ms if segment.facts.state is HostState.OFF else 0,
        capped_ms=ms if segment.cap_mhz else 0,
        metered_ms=0 if metered_joules is None else ms,
        idle_ms=ms if is_idle else 0,
        mhz_ms=(segment.cap_mhz or segment.host.max_mhz) * on_ms,
        work_ms=segment.work_share * on_ms,
        measured_joules=metered_joules or 0.0,
        modelled_joules=drawn.it_joules - (metered_joules or 0.0),
        idle_joules=(metered_joules or 0.0) * is_idle,
        joules=drawn.joules,
        cost=drawn.cost,
        co2_g=drawn.co2_g,
    )


def with_outcome(trial: Trial, segments: Iterable[Segment]) -> Trial:
    """A trial with what its host's segments show of it."""
    end_ms = trial.quarter_ms + QUARTER_MS
    within = (each for each in segments if trial.start_ms <= each.start_ms < end_ms)
    parts = [part for each in within if (part := _outcome(each))]
    return trial._replace(outcome=Outcome(*map(sum, zip(*parts, strict=True))) if parts else None)


def _outcome(segment: Segment) -> Outcome | None:
    run, joules, seconds = segment.run, segment.metered_joules, segment.ms / 1000
    if run is None or joules is None or (segment.claims and not run.vms):
        return None  # without a meter, or without sight of its VMs' work
    waits = sum(sums.wait_ppm_ms for sums in run.vms.values()) / PPM / (run.end_ms - run.start_ms)
    saved_joules = segment.modelled_joules(None) - segment.modelled_joules(segment.cap_mhz)
    per_w, modelled = segment.priced(seconds), segment.priced(saved_joules)
    return Outcome(
        seconds=seconds,
        it_joules=joules,
        work_s=segment.work_share * seconds,
        allocated_s=segment.allocated_share * seconds,
        asleep_s=asleep(segment.work_share) * seconds,
        capped_s=seconds if segment.cap_mhz else 0.0,
        cut_s=(1 - segment.speed) * seconds,
        vcpu_s=sum(vm.cores for vm in segment.vms) * seconds,
        wait_s=waits / segment.speed * seconds,  # agents scale it to full speed
        discount=segment.lost_revenue(segment.cap_mhz) if segment.cap_mhz else 0.0,
        joules_per_w=per_w.joules,
        cost_per_w=per_w.cost,
        co2_g_per_w=per_w.co2_g,
        modelled_joules=modelled.joules,
        modelled_cost=modelled.cost,
        modelled_co2_g=modelled.co2_g,
    )
