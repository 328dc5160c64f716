"""The report of `freqctl evaluate`."""

from collections.abc import Sequence

from freqctl.simulator import comparison
from freqctl.simulator.comparison import LABELS, Table, change
from freqctl.simulator.evaluation.experiments import Experiment
from freqctl.simulator.evaluation.paper import REVENUE_LOSS, TABLE_II
from freqctl.simulator.evaluation.runner import Result
from freqctl.simulator.report import charts, experiments, figures, surfaces
from freqctl.simulator.report.page import Section, render
from freqctl.simulator.report.sweep import Sweep, percent


def evaluation_report(results: Sequence[Result], currency: str) -> str:
    def sweep(experiment: Experiment) -> Sweep:
        return Sweep([result for result in results if result.setting.experiment is experiment])

    (base,) = sweep(Experiment.AGGREGATE).points
    sections = [
        _aggregate(base, currency),
        _models(base, currency),
        experiments.cloud_size(sweep(Experiment.SIZE), currency),
        experiments.utilisation(sweep(Experiment.UTILISATION), currency),
        experiments.fixed_prices(sweep(Experiment.FIXED_PRICES), currency),
        experiments.fixed_beta(sweep(Experiment.BETA), currency),
        experiments.pricing(sweep(Experiment.PRICING), currency),
        _shortcuts(base, sweep(Experiment.SHORTCUT)),
        experiments.price_level(sweep(Experiment.PRICE_LEVEL), currency),
        experiments.migration_limits(sweep(Experiment.LIMITS), currency),
        Section("Settings", facts=figures.settings(base.setting.terms, currency)),
    ]
    lead = (
        "The experiments of Lučanin, Pietri, Brandić and Sakellariou, “A Cloud Controller for "
        f"Performance-Based Pricing” (2015), rerun. {figures.introduce(base.setting.scenario)}"
    )
    headlines = figures.headlines(base.totals, currency)
    return render("The paper’s evaluation", lead, headlines, sections)


def beside_the_paper(base: Result) -> Table:
    ours = [totals.named() for totals in base.totals.values()]
    paper, theirs = TABLE_II | {"revenue_loss": REVENUE_LOSS}, list(REVENUE_LOSS)
    rows = []
    for name in (*paper, "migrations", "net_cost"):
        values = [*(totals[name] for totals in ours), *map(paper.get(name, {}).get, theirs)]
        style = "," if name == "migrations" else ",.2f"
        rows.append([LABELS[name], *("" if v is None else format(v, style) for v in values)])
    header = ["", *base.totals, *(f"paper {planner.upper()}" for planner in theirs)]
    return Table(header, rows, key_rows=[LABELS["energy_cost"]])


def _aggregate(base: Result, currency: str) -> Section:
    totals = base.totals
    bfd, bcf, bcffs = totals["bfd"], totals["bcf"], totals["bcffs"]
    relative = {
        planner: [percent(each.named()[name], bfd.named()[name]) for name in TABLE_II]
        for planner, each in totals.items()
    }
    groups = ["IT energy", "IT cost", "total energy", "energy cost", "revenue"]
    text = (
        f"The energy cost of bcffs is {change(bcffs.energy_cost, bfd.energy_cost)} against bfd and "
        f"{change(bcffs.energy_cost, bcf.energy_cost)} against bcf; the paper has -32% and -8%. "
        f"With lost revenue counted, it is {change(bcffs.net_cost, bcf.net_cost)} against bcf. "
        "The paper’s columns are its Table II, in USD, for a week of its own 2,000 hosts and 2,000 "
        "VMs on its own prices. For another scenario, compare only the shares."
    )
    return Section(
        "Energy cost and revenue",
        " ".join([text, *comparison.warnings(totals)]),
        figures=[
            charts.bars("Totals against those of bfd", groups, relative, "% of bfd"),
            figures.net_cost(totals, currency),
        ],
        tables=[beside_the_paper(base)],
    )


def _shortcuts(base: Result, sweep: Sweep) -> Section:
    bcf, rows = base.totals["bcf"], []
    for result in sweep.points:
        totals = result.totals["bcffs"]
        money = (f"{totals.named()[n]:,.2f}" for n in ("energy_cost", "revenue_loss", "net_cost"))
        rows.append([result.setting.label, *money, change(totals.energy_cost, bcf.energy_cost)])
    header = ["Shortcut", "Energy cost", "Revenue lost", "Net cost", "Energy cost against bcf"]
    return Section(
        "How early Algorithm 2 gives up",
        "Not in the paper. After a host on which no step down pays, “none” still examines every "
        "host, “dominated” skips hosts as the paper prints it, and “stop” skips all of higher β.",
        tables=[Table(header, rows)],
    )


def _models(base: Result, currency: str) -> Section:
    scenario, tariff = base.setting.scenario, base.setting.terms.costs.tariff
    return Section(
        "Power, price and the frequencies chosen",
        "In the paper, VMs of low β get low frequencies, and none of high β does.",
        figures=[
            surfaces.power(scenario),
            surfaces.price(scenario, tariff, currency),
            figures.beta_distribution(scenario),
            figures.beta_against_frequency("bcffs", base.runs["bcffs"], scenario),
        ],
    )
