"""Planners side by side, and what their figures rest on, for the terminal and for reports."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from freqctl.model import CubicCurve, Host, MeasuredCurve, Planner
from freqctl.planners.held_back import held_back, name_of
from freqctl.scenario import Scenario
from freqctl.simulator.replay import Terms
from freqctl.simulator.run import Run, Totals

# The total, its label and its format.
_ROWS = (
    ("it_kwh", "IT energy (kWh)", ",.2f"),
    ("it_cost", "IT cost", ",.2f"),
    ("total_kwh", "Energy with cooling (kWh)", ",.2f"),
    ("energy_cost", "Energy cost", ",.2f"),
    ("demand_cost", "Demand charge", ",.2f"),
    ("site_hours_over_ceiling", "Site-hours over a ceiling", ",.2f"),
    ("emissions_kg", "Emissions (kg CO2e)", ",.1f"),
    ("carbon_cost", "Carbon cost", ",.2f"),
    ("revenue", "Revenue", ",.2f"),
    ("revenue_loss", "Revenue lost", ",.2f"),
    ("migrations", "Migrations", ",.0f"),
    ("cross_site_migrations", "Migrations between sites", ",.0f"),
    ("relief_migrations", "Migrations for relief", ",.0f"),
    ("migration_cost", "Migration cost", ",.2f"),
    ("unserved_vm_hours", "Unserved VM-hours", ",.1f"),
    ("peak_active_hosts", "Most hosts in use", ",.0f"),
    ("mean_slowdown", "Mean slowdown", ".2%"),
    ("max_slowdown", "Worst slowdown", ".1%"),
    ("vm_hours_over_limit", "VM-hours past their limit", ",.2f"),
    ("overloaded_share", "VM time on overloaded hosts", ".3%"),
    ("worst_load", "Worst load of a host", ".0%"),
    ("net_cost", "Net cost", ",.2f"),
)
LABELS = {name: label for name, label, _ in _ROWS}
_ONLY_IF_ANY = (
    "demand_cost",
    "site_hours_over_ceiling",
    "emissions_kg",
    "carbon_cost",
    "vm_hours_over_limit",
    "relief_migrations",
)


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    key_rows: Collection[str] = ()  # the labels of those that matter most


def change(value: float, baseline: float) -> str:
    """The change in percent. Less is negative, also where the baseline itself is negative."""
    if not baseline:
        return "n/a"
    share = round((value - baseline) / abs(baseline), 3)
    return f"{share:+.1%}" if share else "0.0%"


def compare(totals: Mapping[str, Totals]) -> Table:
    """The totals in a table, with the first planner as the baseline."""
    columns = [each.named() for each in totals.values()]
    rows = [
        [label, *(format(column[name], style) for column in columns)]
        for name, label, style in _ROWS
        if name not in _ONLY_IF_ANY or any(column.get(name) for column in columns)
    ]
    if len(columns) > 1:
        baseline, *others = (column["net_cost"] for column in columns)
        changes = (change(cost, baseline) for cost in others)
        rows.append([f"Net cost against {next(iter(totals))}", "", *changes])
    return Table(["", *totals], rows, key_rows=["Net cost"])


def warnings(totals: Mapping[str, Totals], max_overload: float = 1) -> list[str]:
    """What makes a planner look cheaper than it is."""
    found = [
        f"{name} left {each.unserved_vm_hours:,.2f} VM-hours unserved, which net cost leaves out."
        for name, each in totals.items()
        if each.unserved_vm_hours
    ]
    at_full_speed = [each.revenue + each.revenue_loss for each in totals.values()]
    if not found and (spread := round(max(at_full_speed) - min(at_full_speed), 2)):
        found.append(
            f"Revenue at full speed differs by {spread:,.2f} between the planners, since a VM pays "
            "more on a host with a higher top speed. Net cost leaves that out."
        )
    found += [
        f"With {name}, sites were over max_kw for {each.site_hours_over_ceiling:,.2f} hours in "
        f"all, by up to {each.worst_kw_over_ceiling:,.2f} kW."
        for name, each in totals.items()
        if each.site_hours_over_ceiling
    ]
    return found + [
        f"With {name}, VMs spent {each.overloaded_share:.3%} of their time on overloaded hosts; "
        f"max_overload is {max_overload:.3%}."
        for name, each in totals.items()
        if each.overloaded_share > max_overload
    ]


def held_back_savings(name: str, planner: Planner, run: Run, currency: str) -> list[str]:
    """What each limit holds back, as the mean over a few of the run's rounds."""
    per_h: dict[str, float] = defaultdict(float)
    for snapshot in run.snapshots:
        for option, amount in held_back(planner, snapshot).items():
            per_h[option] += amount / len(run.snapshots)
    return [
        f"With {name}, {name_of(option)} holds back about "
        f"{float(f'{amount:.2g}'):,g} {currency} an hour."
        for option, amount in sorted(per_h.items(), key=lambda item: -item[1])
    ]


def assumptions(scenario: Scenario, terms: Terms, totals: Mapping[str, Totals]) -> list[str]:
    """What the figures rest on, in sentences."""
    found = [_switching_off(scenario.hosts), *_power(scenario.hosts), _moves(terms, totals)]
    if steady := sum(not lifetime.usage for lifetime in scenario.lifetimes):
        vms = _some_of(steady, len(scenario.lifetimes), "VM")
        found.append(f"Usage is taken to be steady, with no bursts, for want of a trace ({vms}).")
    return found


def _switching_off(hosts: Sequence[Host]) -> str:
    if not (count := sum(host.powers_off for host in hosts)):
        return "Empty hosts stay on, and draw their idle power."
    return (
        f"Empty hosts switch off and wake at once ({_some_of(count, len(hosts), 'host')}), in the "
        "baseline too. A real cloud needs access to their BMCs for that."
    )


def _power(hosts: Sequence[Host]) -> list[str]:
    by_source: dict[str, list[Host]] = {}
    for host in hosts:
        if isinstance(host.curve, MeasuredCurve):
            source = "use, by the curves in curves.csv"
        elif host.curve == CubicCurve():
            source = "allocation, by the paper's curve for a small server of 2015"
        else:
            source = "allocation, by the paper's formula with the constants given"
        by_source.setdefault(source, []).append(host)
    found = []
    for source, alike in by_source.items():
        largest = max(alike, key=lambda host: (host.cores, host.ram_gb))
        curve, mhz = largest.curve, largest.max_mhz
        found.append(
            f"Power follows {source} ({_some_of(len(alike), len(hosts), 'host')}). The largest, "
            f"with {largest.cores:g} cores, draws {curve.idle_at(mhz):,.0f} W idle and "
            f"{curve.peak_at(mhz):,.0f} W full."
        )
    return found


def _moves(terms: Terms, totals: Mapping[str, Totals]) -> str:
    budget, per_gb = terms.limits.migrations, terms.costs.transfer_per_gb
    text = "Migrations take no time and never fail. "
    text += "Their number has no limit" if budget is None else f"The most is {budget:,} an hour"
    text += ", and each costs only its energy"
    text += f", plus {per_gb:g} a GB between sites." if per_gb else "."
    crossed = [
        f"{each.cross_site_migrations:,} of {each.migrations:,} with {name}"
        for name, each in totals.items()
        if each.cross_site_migrations
    ]
    if not crossed:
        return f"{text} None went between sites."
    free = "" if per_gb else ", with free traffic"
    return f"{text} Between sites{free}, which few clouds can do: {'; '.join(crossed)}."


def _some_of(count: int, total: int, noun: str) -> str:
    return f"every {noun}" if count == total else f"{count:,} of {total:,} {noun}s"
