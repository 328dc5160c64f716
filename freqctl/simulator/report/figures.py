"""What the reports of `simulate` and `evaluate` share."""

import math
from collections import Counter
from collections.abc import Mapping

from freqctl.model import Limits
from freqctl.scenario import Scenario
from freqctl.simulator.comparison import change
from freqctl.simulator.replay import Terms
from freqctl.simulator.report import charts
from freqctl.simulator.report.charts import Figure, Grid
from freqctl.simulator.report.page import Headline
from freqctl.simulator.run import BETA_BINS, Run, Totals

_MOST_FREQUENCY_ROWS = 14
_BIN_LABELS = [f"{n / BETA_BINS:g}" for n in range(BETA_BINS)]
_BETA_LABEL = f"β, in bins of {1 / BETA_BINS:g} from the value shown"


def introduce(scenario: Scenario) -> str:
    start, end = (f"{t.day} {t:%B %Y, %H:%M}" for t in (scenario.start, scenario.end))
    return f"The scenario has {scenario.size}, from {start} until {end} UTC. {scenario.description}"


def settings(terms: Terms, currency: str) -> dict[str, str]:
    costs, tariff, limit = terms.costs, terms.costs.tariff, terms.limits.max_slowdown
    return {
        "Pricing": f"{tariff.pricing}: {tariff.base_per_h:g} {currency} an hour for a VM, "
        f"{tariff.cpu_per_h:g} for a core and {tariff.ram_gb_per_h:g} for a GB",
        "Migrations": _migrations(terms.limits),
        "Traffic between sites": f"{costs.transfer_per_gb:g} {currency} a GB",
        "Carbon price": f"{costs.carbon_per_tonne:g} {currency} a tonne",
        "Slowdown limit": "none but a VM’s own" if limit is None else f"{limit:.1%}",
        "Overload limit": f"{100 * terms.limits.max_overload:g}% of VM time",
    }


def _migrations(limits: Limits) -> str:
    budget = "no limit" if limits.migrations is None else f"at most {limits.migrations:,} an hour"
    return f"{budget}, {'also' if limits.cross_site else 'but none'} between sites"


def headlines(totals: Mapping[str, Totals], currency: str) -> list[Headline]:
    first, baseline = next(iter(totals.items()))
    details = {
        name: f"{change(each.net_cost, baseline.net_cost)} against {first}"
        for name, each in totals.items()
    }
    details[first] = "the baseline" if len(totals) > 1 else ""
    for name, each in totals.items():
        overload = f"{each.overloaded_share:.3%} overloaded, worst load {each.worst_load:.0%}"
        overload = overload if each.overloaded_share else "never overloaded"
        details[name] = "; ".join(filter(None, [details[name], overload]))
    colours = charts.colours(totals)
    return [
        Headline(
            label=f"Net cost with {name}",
            value=f"{each.net_cost:,.2f} {currency}",
            detail=details[name],
            colour=colours[name],
        )
        for name, each in totals.items()
    ]


def net_cost(totals: Mapping[str, Totals], currency: str) -> Figure:
    runs = totals.values()
    parts = {
        "IT energy": [each.it_cost for each in runs],
        "cooling": [each.energy_cost - each.it_cost for each in runs],
        "migrations": [each.migration_cost for each in runs],
        "revenue lost": [each.revenue_loss for each in runs],
    }
    if any(each.carbon_cost for each in runs):
        parts["carbon"] = [each.carbon_cost for each in runs]
    if any(each.demand_cost for each in runs):
        parts["demand charge"] = [each.demand_cost for each in runs]
    return charts.stacks("What the net cost is made of", list(totals), parts, currency)


def beta_distribution(scenario: Scenario) -> Figure:
    betas = [lifetime.vm.beta for lifetime in scenario.lifetimes]
    counts = Counter(min(int(beta * BETA_BINS), BETA_BINS - 1) for beta in betas)
    return charts.bars(
        "How CPU-bound the VMs are",
        _BIN_LABELS,
        {f"mean β {sum(betas) / len(betas):.3f}": [counts[n] for n in range(BETA_BINS)]},
        "VMs",
        _BETA_LABEL,
    )


def beta_against_frequency(name: str, run: Run, scenario: Scenario) -> Figure:
    """The paper's bivariate histogram. A fleet with many steps gets bands of frequencies."""
    steps_mhz = {mhz for steps in {host.steps_mhz for host in scenario.hosts} for mhz in steps}
    band_mhz = 1
    if len(steps_mhz) > _MOST_FREQUENCY_ROWS:
        band_mhz = 100 * math.ceil((max(steps_mhz) - min(steps_mhz)) / _MOST_FREQUENCY_ROWS / 100)
    counts: Counter[tuple[int, int]] = Counter()
    for (beta_bin, mhz), count in run.occurrences.items():
        counts[min(beta_bin, BETA_BINS - 1), mhz // band_mhz] += count
    bands = sorted({mhz // band_mhz for mhz in steps_mhz})
    grid = Grid(
        columns=_BIN_LABELS,
        rows=[f"{band * band_mhz / 1000}" for band in bands],
        values=[[counts.get((n, band)) for n in range(BETA_BINS)] for band in bands],
        x_label=_BETA_LABEL,
        y_label="GHz"
        if band_mhz == 1
        else f"GHz, in bands of {band_mhz / 1000} from the value shown",
    )
    return charts.heatmap(
        f"The frequency that VMs of each β got from {name}",
        grid,
        "VM-hours",
        logarithmic=True,
        note="Counted each hour. The shades are logarithmic.",
    )
