"""The report of `freqctl simulate`."""

from collections.abc import Callable, Mapping, Sequence

from freqctl.scenario import Scenario
from freqctl.signals.series import HOUR, Series
from freqctl.simulator import comparison
from freqctl.simulator.replay import Terms
from freqctl.simulator.report import charts, figures
from freqctl.simulator.report.charts import Figure
from freqctl.simulator.report.page import Section, render
from freqctl.simulator.run import Run, Sample

_MOST_SITES = 8  # in one chart


def simulation_report(
    title: str,
    scenario: Scenario,
    runs: Mapping[str, Run],
    terms: Terms,
    currency: str,
    held_back: Sequence[str] = (),
) -> str:
    totals = {name: run.totals for name, run in runs.items()}
    # The sites that used the most energy, where a chart cannot show all.
    used = {s.name: sum(r.site_kwh.get(s.name, 0) for r in runs.values()) for s in scenario.sites}
    shown = sorted(sorted(used, key=used.__getitem__, reverse=True)[:_MOST_SITES])
    meaning = (
        "Net cost is energy, migrations and lost revenue, and carbon and demand charges if they "
        f"have a price. Money is in {currency}."
    )
    sections = [
        Section("What these figures assume", items=comparison.assumptions(scenario, terms, totals)),
        Section(
            "Totals",
            " ".join(
                [meaning, *comparison.warnings(totals, terms.limits.max_overload), *held_back]
            ),
            figures=[figures.net_cost(totals, currency), _energy_by_site(runs, shown)],
            tables=[comparison.compare(totals), *_peaks(scenario, runs)],
        ),
        Section("Over time", figures=_over_time(runs, currency)),
        _frequencies(scenario, runs),
        Section(
            "Inputs",
            figures=_inputs(scenario, next(iter(runs.values())), shown, currency),
            facts=figures.settings(terms, currency),
        ),
    ]
    return render(title, figures.introduce(scenario), figures.headlines(totals, currency), sections)


def _energy_by_site(runs: Mapping[str, Run], shown: list[str]) -> Figure:
    parts = {site: [run.site_kwh.get(site, 0.0) for run in runs.values()] for site in shown}
    rest = [sum(v for k, v in run.site_kwh.items() if k not in shown) for run in runs.values()]
    if any(rest):
        parts["all other sites"] = rest
    return charts.stacks("Where the energy was used", list(runs), parts, "kWh, with cooling")


def _peaks(scenario: Scenario, runs: Mapping[str, Run]) -> list[comparison.Table]:
    rows = [
        [
            site.name,
            "none" if site.contract.max_kw is None else f"{site.contract.max_kw:,.2f}",
            *(f"{run.peak_kw[site.name]:,.2f}" for run in runs.values()),
        ]
        for site in scenario.sites
        if all(site.name in run.peak_kw for run in runs.values())
    ]
    header = ["Highest quarter of an hour (kW)", "Ceiling", *runs]
    return [comparison.Table(header, rows)] if rows else []


def _over_time(runs: Mapping[str, Run], currency: str) -> list[Figure]:
    times_s = [sample.time.timestamp() for sample in next(iter(runs.values())).samples]

    def chart(title: str, unit: str, value: Callable[[Sample], float]) -> Figure:
        series = {name: list(map(value, run.samples)) for name, run in runs.items()}
        return charts.timeline(title, times_s, series, unit)

    found = [
        chart("Power of the hosts", "kW", lambda sample: sample.it_kw),
        chart("Net cost so far", currency, lambda sample: sample.net_cost),
        chart("Hosts in use", "hosts", lambda sample: sample.active_hosts),
        chart("Hosts below full speed", "hosts", lambda sample: sample.capped_hosts),
    ]
    if any(run.totals.overloaded_share for run in runs.values()):
        title = "VM time on overloaded hosts so far"
        found.append(chart(title, "%", lambda sample: 100 * sample.overloaded_share))
    return found


def _frequencies(scenario: Scenario, runs: Mapping[str, Run]) -> Section:
    scaled = [name for name, run in runs.items() if any(s.capped_hosts for s in run.samples)]
    others = [name for name in runs if name not in scaled]
    remarks = [f"No host was slowed by {' or '.join(others)}."] if others else []
    if traced := sum(bool(lifetime.usage) for lifetime in scenario.lifetimes):
        remarks.append(
            f"Of the VMs, {traced:,} have usage traces. Planners knew only the agent’s estimate "
            "of their β, and the slowdown in the totals is what the traces really suffered."
        )
    return Section(
        "Frequencies",
        " ".join(remarks),
        figures=[
            figures.beta_distribution(scenario),
            *(figures.beta_against_frequency(name, runs[name], scenario) for name in scaled),
        ],
    )


def _inputs(scenario: Scenario, run: Run, shown: list[str], currency: str) -> list[Figure]:
    times = [sample.time for sample in run.samples]
    sites = [site for site in scenario.sites if site.name in shown]
    note = "" if len(sites) == len(scenario.sites) else "Only the sites that used the most energy."
    found = []
    inputs: list[tuple[str, str, dict[str, Series | None]]] = [
        ("Electricity prices", f"{currency}/kWh", {s.name: s.prices for s in sites}),
        ("Outside temperatures", "°C", {s.name: s.temperatures for s in sites}),
        ("Carbon intensity", "g/kWh", {s.name: s.carbon for s in sites}),
    ]
    for title, unit, by_site in inputs:
        hourly = {
            name: [series.mean(time, time + HOUR) or 0.0 for time in times]
            for name, series in by_site.items()
            if series
        }
        if hourly:
            found.append(charts.timeline(title, [t.timestamp() for t in times], hourly, unit, note))
    return found
