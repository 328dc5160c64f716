"""Prometheus metrics. Labels are sites and fixed words: never a host, a VM or a project."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import TypeVar

import sqlalchemy as sa
from prometheus_client import generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric

from freqctl.api import policy
from freqctl.api.resources.hosts import HostInfo, describe_hosts, total
from freqctl.api.routing import Call, Download, Route
from freqctl.clock import to_ms
from freqctl.controller.settings import Mode
from freqctl.controller.view import View
from freqctl.db import control, plans
from freqctl.db.control import Control
from freqctl.db.ledger import NANO
from freqctl.db.ledger.trials import Measure
from freqctl.db.plans import PlanState
from freqctl.ledger.query import savings
from freqctl.ledger.trials import estimate
from freqctl.model import HostState
from freqctl.signals.units import Quantity

_CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_Labels = TypeVar("_Labels", bound=tuple[str, ...])
_INPUTS = {
    Quantity.PRICE: ("site_price_per_kwh", "The price, in the configured currency."),
    Quantity.TEMPERATURE: ("site_temperature_celsius", "The outside temperature."),
    Quantity.CARBON: ("site_carbon_grams_per_kwh", "The grid's carbon intensity."),
}
_SITE_POWER = (
    ("site_demand_watts", "kw", "What counts for the contract: the hosts, with cooling."),
    ("site_ceiling_watts", "ceiling_kw", "The contract's ceiling, or a curtailment's."),
    ("site_over_ceiling_watts", "kw_over_ceiling", "By how much the site is over its ceiling."),
    ("site_peak_watts", "peak_kw", "The billing month's highest quarter of an hour so far."),
)


def _gauges(name: str, text: str, labels: Sequence[str], values: Mapping[_Labels, float]) -> Metric:
    family = GaugeMetricFamily(f"freqctl_{name}", text, labels=labels)
    for key, value in values.items():
        family.add_metric(key, value)
    return family


def _gauge(name: str, text: str, value: float) -> Metric:
    return _gauges(name, text, [], {(): value})


def _of_controller(connection: sa.Connection, state: Control, now_ms: int) -> Iterator[Metric]:
    yield _gauge("paused", "1 while paused, or stopped by failures.", state.paused is not None)
    yield _gauge("consecutive_failures", "Failed moves and power changes in a row.", state.failures)
    is_failing = state.executor_error is not None
    yield _gauge("executor_failing", "1 while the executor meets unexpected faults.", is_failing)
    errors = len(plans.unacknowledged_errors(connection))
    yield _gauge("migration_errors", "Migrations in error that nobody has acknowledged.", errors)
    is_renewing = now_ms <= state.caps_until_ms
    yield _gauge("rounds_current", "0 if no round has finished for three periods.", is_renewing)
    counts = {
        (each.value,): len(plans.newest(connection, each))
        for each in (PlanState.PENDING, PlanState.RUNNING)
    }
    yield _gauges("open_plans", "Plans that have not ended.", ["state"], counts)

    time = savings.whole_periods(connection)
    if time.currency is not None:
        report, against = savings.savings(connection, time), "so far, against always-on-full-speed"
        yield _gauge("modelled_saved_joules", f"Energy saved {against}.", report.saved.joules)
        yield _gauge("modelled_saved_cost", f"Money saved on energy {against}.", report.saved.cost)
        yield _gauge(
            "revenue_given_up", "Discounts granted so far.", report.billed.discount_nano / NANO
        )
        costs = {(lever,): figures.cost for lever, figures in report.levers.items()}
        if report.demand:
            costs[("demand_charge",)] = report.demand_saved
        yield _gauges(
            "lever_saved_cost", "Modelled money saved so far, against left-alone.", ["lever"], costs
        )
        if found := estimate(report.all_trials[Measure.COST]):
            text = "Money that caps saved so far by the meters, with its 95% interval."
            bounds = {("estimate",): found.value, ("low",): found.low, ("high",): found.high}
            yield _gauges("measured_caps_saved_cost", text, ["bound"], bounds)
        lag_s = (now_ms - time.end_ms) / 1000
        yield _gauge("ledger_lag_seconds", "How far charges are behind.", lag_s)


def _of_view(view: View, now_ms: int) -> Iterator[Metric]:
    modes = {(mode.value,): mode is view.modes.placements for mode in Mode}
    yield _gauges("mode", "1 for the mode that the leader is in.", ["mode"], modes)
    levers = {
        (lever, mode.value): mode is own
        for lever, own in asdict(view.modes).items()
        for mode in Mode
    }
    yield _gauges("lever_mode", "1 for the mode that a lever is in.", ["lever", "mode"], levers)
    resting = len(view.resting_vms.keys() & view.cloud.vms.keys())
    yield _gauge("vms_resting", "VMs that are left in place after a failed migration.", resting)
    held = {(option,): per_h for option, per_h in view.held_back_per_h.items()}
    yield _gauges("held_back_cost_per_hour", "What a limit costs, modelled.", ["option"], held)
    for name, field, text in _SITE_POWER:
        found = (((site,), getattr(power, field)) for site, power in view.site_power.items())
        yield _gauges(name, text, ["site"], {k: 1000 * kw for k, kw in found if kw is not None})
    age_s = (now_ms - to_ms(view.snapshot.time)) / 1000
    yield _gauge("last_round_age_seconds", "Time since the last finished round began.", age_s)
    stale = {(feed.site, feed.quantity.value): float(feed.stale) for feed in view.feeds}
    yield _gauges("feed_stale", "1 while a feed is out of date.", ["site", "quantity"], stale)
    for quantity, (name, text) in _INPUTS.items():
        feeds = (feed for feed in view.feeds if feed.quantity is quantity)
        values = {(feed.site,): feed.value for feed in feeds if feed.value is not None}
        yield _gauges(name, text, ["site"], values)


def _of_hosts(sites: Sequence[str], hosts: Sequence[HostInfo]) -> Iterator[Metric]:
    states = Counter((host.site, host.state) for host in hosts)
    counts = {(site, each.value): states[site, each] for site in sites for each in HostState}
    yield _gauges("hosts", "Hosts in each state.", ["site", "state"], counts)
    for name, text, chosen in (
        ("hosts_capped", "Hosts with a confirmed cap.", [h for h in hosts if h.cap_mhz]),
        (
            "hosts_stale",
            "Running hosts that are left alone for want of good reports.",
            [h for h in hosts if h.stale and h.state is HostState.ON],
        ),
        (
            "hosts_overloaded",
            "Hosts whose VMs wait for CPU, as measured.",
            [h for h in hosts if h.overloaded],
        ),
        (
            "hosts_power_failed",
            "Hosts whose last power change failed.",
            [h for h in hosts if h.power_failure],
        ),
        (
            "hosts_overridden",
            "Hosts on which something else overrides the cap.",
            [h for h in hosts if h.cap_blocked == "overridden"],
        ),
    ):
        found = Counter(host.site for host in chosen)
        yield _gauges(name, text, ["site"], {(site,): found[site] for site in sites})
    waits = {(site,): 0.0 for site in sites}
    waiting_vms = dict.fromkeys(waits, 0)
    for host in hosts:
        waits[(host.site,)] = max(waits[(host.site,)], host.cpu_wait or 0.0)
        waiting_vms[(host.site,)] += host.vm_count if host.overloaded else 0
    yield _gauges("worst_cpu_wait_ratio", "The longest wait for a CPU on a host.", ["site"], waits)
    yield _gauges("vms_on_overloaded_hosts", "VMs on overloaded hosts.", ["site"], waiting_vms)
    totals = {site: total([host for host in hosts if host.site == site]) for site in sites}
    yield _gauges("vms", "VMs.", ["site"], {(site,): t.vm_count for site, t in totals.items()})
    watts = {(site, "measured"): t.measured_w for site, t in totals.items()}
    watts |= {(site, "modelled"): t.modelled_w for site, t in totals.items()}
    yield _gauges("site_power_watts", "What the hosts draw.", ["site", "basis"], watts)


@dataclass(frozen=True)
class _Collected:
    metrics: Sequence[Metric]

    def collect(self) -> Sequence[Metric]:
        return self.metrics


def show_metrics(call: Call) -> Download:
    """Metrics for Prometheus. Only those of HTTP and the process differ between controllers."""
    services, now_ms = call.services, call.now_ms()
    with services.database.read() as connection:
        state = control.get(connection)
        view = services.views.get(connection, state.view_version)
        metrics = list(_of_controller(connection, state, now_ms))
    if view is not None:
        metrics += _of_view(view, now_ms)
        metrics += _of_hosts(
            list(view.cloud.sites), describe_hosts(call, view, view.snapshot.hosts)
        )
    metrics += call.metrics.collect()
    return Download(_CONTENT_TYPE, generate_latest(_Collected(metrics)))


ROUTES = [Route("GET", "/metrics", show_metrics, policy.READ_CLOUD, ("text/plain",))]
