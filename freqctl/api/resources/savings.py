"""Savings over HTTP: what the provider saved, and how far the figures can be trusted."""

from collections.abc import Mapping
from datetime import datetime
from functools import partial

from msgspec import Struct

from freqctl.api import policy
from freqctl.api.queries import StepQuery, TimeQuery, ms_of
from freqctl.api.routing import Call, Route
from freqctl.clock import HOUR_MS, from_ms
from freqctl.controller.requests.commands import NotFound
from freqctl.controller.settings import Mode
from freqctl.db.ledger import NANO, progress, trials
from freqctl.db.ledger.energy import Account, Figures, site_names
from freqctl.db.ledger.trials import Measure, Sums
from freqctl.ledger.query import savings
from freqctl.ledger.query.bills import Exact, exact
from freqctl.ledger.query.savings import Savings
from freqctl.ledger.trials import Estimate, by_measure, estimate, more_needed, net
from freqctl.model.snapshot import JOULES_PER_KWH
from freqctl.protocol import Name

_LEFT_ALONE = (
    "left-alone",
    "the same VMs, spread over the hosts as they came and never moved, with every host on and at "
    "full speed",
)
_SAME_HOSTS = (
    "always-on-full-speed",
    "the same VMs on the same hosts, with every host on and at full speed",
)


class Energy(Struct):
    """With cooling. `co2_kg` leaves out sites without a carbon feed; null if none has one."""

    kwh: float
    cost: float
    co2_kg: float | None


class Baseline(Struct):
    name: str
    meaning: str
    energy: Energy  # modelled


class Modelled(Struct):
    """What was saved with the VMs where they were: the baseline, less what hosts confirmed."""

    caps: Energy
    power_off: Energy
    migrations: Energy  # spent, so negative
    saved: Energy  # the sum of those three
    net: float  # `saved.cost`, less the measured `revenue_given_up`
    metered_it_kwh: float  # the model's figure for what the meters measured
    unmetered_it_kwh: float


class Measured(Struct):
    """From meters, and from the frequencies and βs that hosts confirmed."""

    it_kwh: float
    list_revenue: Exact
    revenue_given_up: Exact


class Planned(Struct):
    """Modelled: the caps that the planner wanted where the VMs really were, applied or not."""

    caps: Energy
    revenue_given_up: float
    net: float
    empty_hosts: Energy  # what hosts drew that were empty, and that freqctl can switch off


class HostHours(Struct):
    total: float
    capped: float
    off: float
    off_with_metered_idle: float  # the rest of `off` is credited by the host's power curve
    metered: float
    calibrated: float  # with a power curve measured on the host; the rest have the config's
    unreported: float  # taken to be at full speed
    stale_price: float  # priced at the last that was known
    no_carbon: float


class Levers(Struct):
    """Modelled, against `left-alone`. The first five add up to `saved`."""

    caps: Energy
    power_off: Energy  # by each host's own metered idle power, less its BMC and its boots
    placement: Energy  # by the hosts that the VMs were on
    site: Energy  # by the sites that they were at
    migrations: Energy  # spent, so negative
    saved: Energy
    revenue_given_up: float
    demand_charge: float  # saved by lower peaks, of all levers together; negative for higher ones
    net: float  # `saved.cost` and that, less the revenue


class DemandCharge(Struct):
    """A site's highest quarter of an hour so far in a billing month, with cooling."""

    site: str
    month_end: datetime
    peak_kw: float
    left_alone_kw: float  # modelled
    cost: float  # the share of the month's charge that falls in the report's time


class Confidence(Struct):
    """An estimate, and its 95% confidence interval."""

    value: float
    low: float
    high: float


class Waits(Struct):
    """The share of their time that the capped trials' vCPUs waited for a CPU."""

    with_caps: float
    without_caps: float
    added: Confidence


class Trials(Struct):
    """What caps saved by the meters, with cooling. The intervals are null while trials are few."""

    capped: int
    held_out: int
    capped_host_hours: float  # that they cover, of `host_hours.capped`
    modelled: Energy  # the model's figure for the same trials
    kwh: Confidence | None
    cost: Confidence | None
    co2_kg: Confidence | None
    revenue_given_up: float
    net: Confidence | None
    cpu_wait: Waits | None
    # How much longer, at this pace, until `kwh` is known to a tenth. Null if there is no telling.
    hours_needed: float | None


class Kind(Struct):
    name: str
    stopped_since: datetime | None  # as caps lose money there; a few trials are still capped
    trials: Trials


class Drawn(Struct):
    """Metered where there was a meter. The first four add up to `total`."""

    billed: Energy  # on the VMs' bills; its cost is at the mean price of the rest
    empty_hosts: Energy  # on, without a VM
    off_hosts: Energy  # their BMCs and boots
    other: Energy  # such as for VMs that the cloud does not list
    total: Energy


class SavingsReport(Struct):
    start: datetime
    end: datetime
    site: str | None
    currency: str
    final: bool
    mode: Mode  # the controller's, now
    baseline: Baseline  # of `modelled`
    modelled: Modelled
    measured: Measured
    planned: Planned
    host_hours: HostHours
    left_alone: Baseline  # of `levers` and `forecast`
    levers: Levers
    forecast: Levers | None  # what auto would have saved while some lever was only observed
    held_out_share: float  # the option, now
    trials: Trials
    kinds: list[Kind]
    drawn: Drawn
    demand_charges: list[DemandCharge]


class SavingsQuery(TimeQuery):
    site: Name | None = None


class SavingsPoint(Struct):
    start: datetime
    end: datetime
    left_alone: Energy
    levers: Levers
    forecast: Levers | None
    trials: Trials
    trials_so_far: Trials  # from the first point to this one


class SavingsHistory(Struct):
    currency: str
    points: list[SavingsPoint]


class SavingsHistoryQuery(StepQuery):
    site: Name | None = None


def require_site(call: Call, name: str | None) -> None:
    """Refuse a site that is unknown. One that has left the config still has a past."""
    if name is not None and f"site:{name}" not in call.services.conf:
        with call.services.database.read() as connection:
            if name not in site_names(connection):
                raise NotFound(f"there is no site {name}")


def _energy(report: Savings, figures: Figures) -> Energy:
    co2_kg = figures.co2_g / 1000 if report.knows_carbon else None
    return Energy(figures.joules / JOULES_PER_KWH, figures.cost, co2_kg)


def _host_hours(report: Savings) -> HostHours:
    hours = {account: figures.host_ms / HOUR_MS for account, figures in report.accounts.items()}
    return HostHours(
        total=hours[Account.BASELINE],
        capped=hours[Account.CAPS],
        off=hours[Account.POWER_OFF],
        off_with_metered_idle=hours[Account.IDLE_METERED],
        metered=hours[Account.METERED],
        calibrated=report.calibrated_ms / HOUR_MS,
        unreported=hours[Account.UNREPORTED],
        stale_price=hours[Account.STALE_PRICE],
        no_carbon=hours[Account.NO_CARBON],
    )


def _levers(
    report: Savings, parts: Mapping[str, Figures], given_up: float, demand: float
) -> Levers:
    saved = _energy(report, Figures.total(parts.values()))
    each = {lever: _energy(report, figures) for lever, figures in parts.items()}
    return Levers(
        **each,
        saved=saved,
        revenue_given_up=given_up,
        demand_charge=demand,
        net=saved.cost + demand - given_up,
    )


def _done(report: Savings) -> Levers:
    return _levers(report, report.levers, report.billed.discount_nano / NANO, report.demand_saved)


def _forecast(report: Savings) -> Levers | None:
    caps = report.accounts[Account.FORECAST_CAPS]
    return (
        _levers(report, report.forecast, caps.lost_revenue, report.demand_foretold)
        if caps.host_ms
        else None
    )


def _interval(found: Estimate | None, unit: float = 1.0) -> Confidence | None:
    return found and Confidence(found.value / unit, found.low / unit, found.high / unit)


def _trials(report: Savings, sums: Mapping[str, Sums], hours: float) -> Trials:
    joules, cost, co2 = (sums[each] for each in (Measure.JOULES, Measure.COST, Measure.CO2_G))
    modelled = Figures(joules=joules.modelled, cost=cost.modelled, co2_g=co2.modelled)
    waits, vcpu_s = None, sums[Measure.VCPU_S].observed
    if vcpu_s and (saved := _interval(estimate(sums[Measure.WAIT_S]), vcpu_s)):
        with_caps = sums[Measure.WAIT_S].observed / vcpu_s
        added = Confidence(0 - saved.value, 0 - saved.high, 0 - saved.low)
        waits = Waits(with_caps, max(0.0, with_caps + saved.value), added)
    more = more_needed(joules)
    return Trials(
        capped=round(joules.capped),
        held_out=round(joules.held_out),
        capped_host_hours=sums[Measure.CAPPED_S].observed / 3600,
        modelled=_energy(report, modelled),
        kwh=_interval(estimate(joules), JOULES_PER_KWH),
        cost=_interval(estimate(cost)),
        co2_kg=_interval(estimate(co2), 1000) if report.knows_carbon else None,
        revenue_given_up=sums[Measure.DISCOUNT].observed,
        net=_interval(net(sums)),
        cpu_wait=waits,
        hours_needed=None if more is None else more * hours,
    )


def _drawn(report: Savings) -> Drawn:
    empty, off = report.accounts[Account.NO_VMS], report.accounts[Account.STANDBY]
    total, bills = report.total(Account.METERED, Account.UNMETERED, Account.STANDBY), report.billed
    rest = Figures(*(a - b - c for a, b, c in zip(total, empty, off, strict=True)))
    kwh_nano = bills.measured_kwh_nano + bills.modelled_kwh_nano + bills.cooling_kwh_nano
    joules = kwh_nano / NANO * JOULES_PER_KWH
    cost = rest.cost * joules / rest.joules if rest.joules else 0.0
    billed = Figures(joules=joules, cost=cost, co2_g=bills.co2_kg_nano / NANO * 1000)
    other = Figures(*(a - b for a, b in zip(rest, billed, strict=True)))
    return Drawn(*(_energy(report, figures) for figures in (billed, empty, off, other, total)))


def show_savings(call: Call, query: SavingsQuery) -> SavingsReport:
    """Show what each lever saved, what the meters show of caps, and what auto would have saved.

    The start and the end move back to a whole hour. Without them, it covers all time so far.
    """
    require_site(call, query.site)
    with call.services.database.read() as connection:
        time = savings.whole_periods(
            connection, start_ms=ms_of(query.start), end_ms=ms_of(query.end)
        )
        report = savings.savings(connection, time, query.site)
        standings = trials.read_standings(connection)
        hours = trials.count_hours(connection, query.site, time.start_ms, time.end_ms)
        final_ms = progress.read(connection).final_ms  # until a month is final, its peak can rise
    accounts, energy = report.accounts, partial(_energy, report)
    stopped = {kind: from_ms(each.since_ms) for kind, each in standings.items() if each.is_stopped}
    return SavingsReport(
        start=from_ms(time.start_ms),
        end=from_ms(time.end_ms),
        site=query.site,
        currency=time.currency or call.services.settings.currency,
        final=time.final and all(each.month_end_ms <= final_ms for each in report.demand),
        mode=call.services.settings.modes.caps,
        baseline=Baseline(*_SAME_HOSTS, energy(accounts[Account.BASELINE])),
        modelled=Modelled(
            caps=energy(accounts[Account.CAPS]),
            power_off=energy(accounts[Account.POWER_OFF]),
            migrations=energy(accounts[Account.MIGRATIONS]),
            saved=energy(report.saved),
            net=report.net,
            metered_it_kwh=accounts[Account.METERED_MODEL].it_joules / JOULES_PER_KWH,
            unmetered_it_kwh=accounts[Account.UNMETERED].it_joules / JOULES_PER_KWH,
        ),
        measured=Measured(
            it_kwh=accounts[Account.METERED].it_joules / JOULES_PER_KWH,
            list_revenue=exact(report.billed.list_nano),
            revenue_given_up=exact(report.billed.discount_nano),
        ),
        planned=Planned(
            caps=energy(accounts[Account.PLANNED_CAPS]),
            revenue_given_up=accounts[Account.PLANNED_CAPS].lost_revenue,
            net=report.planned_net,
            empty_hosts=energy(accounts[Account.EMPTY_HOSTS]),
        ),
        host_hours=_host_hours(report),
        left_alone=Baseline(*_LEFT_ALONE, energy(report.left_alone)),
        levers=_done(report),
        forecast=_forecast(report),
        held_out_share=call.services.settings.held_out_share,
        trials=_trials(report, report.all_trials, hours),
        kinds=[
            Kind(kind, stopped.get(kind), _trials(report, sums, hours))
            for kind, sums in report.trials.items()
        ],
        drawn=_drawn(report),
        demand_charges=[
            DemandCharge(
                d.site, from_ms(d.month_end_ms), d.kw, d.left_alone_kw, d.price_per_kw * d.kw
            )
            for d in report.demand
        ],
    )


def show_savings_history(call: Call, query: SavingsHistoryQuery) -> SavingsHistory:
    """Show each lever's saving and the measured one over time, oldest first.

    Without a start, it covers the last 96 steps. Steps without a record are left out.
    """
    require_site(call, query.site)
    with call.services.database.read() as connection:
        time = query.steps(connection)
        steps = savings.by_step(connection, time, query.site, query.step_ms)
    points, so_far, hours_so_far = [], by_measure(()), 0.0
    for ms, report in steps.items():
        (start, end), sums = query.ends(ms, time), report.all_trials
        hours = (end - start).total_seconds() / 3600 if report.trials else 0.0
        so_far, hours_so_far = by_measure([*so_far.items(), *sums.items()]), hours_so_far + hours
        modelled = _energy(report, report.left_alone), _done(report), _forecast(report)
        measured = _trials(report, sums, hours), _trials(report, so_far, hours_so_far)
        points.append(SavingsPoint(start, end, *modelled, *measured))
    return SavingsHistory(time.currency or call.services.settings.currency, points)


ROUTES = [
    Route("GET", "/v1/savings", show_savings, policy.READ_CLOUD),
    Route("GET", "/v1/savings/history", show_savings_history, policy.READ_CLOUD),
]
