"""The report of `freqctl evaluate`, with a section for each experiment."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import median_low

from freqctl.model import Host, MeasuredCurve, Tariff
from freqctl.scenario import Scenario
from freqctl.simulator import comparison
from freqctl.simulator.comparison import LABELS, Table, change
from freqctl.simulator.evaluation import Experiment, Result
from freqctl.simulator.report import charts, figures
from freqctl.simulator.report.charts import Figure, Grid
from freqctl.simulator.report.page import Section, render
from freqctl.simulator.run import Totals

# The paper's totals. The report shows them beside ours, none of which is computed from them.
TABLE_II = {
    "it_kwh": {"bfd": 21261.16, "bcf": 16226.87, "bcffs": 15028.00},
    "it_cost": {"bfd": 1002.19, "bcf": 735.29, "bcffs": 674.14},
    "total_kwh": {"bfd": 25443.02, "bcf": 19477.54, "bcffs": 18043.00},
    "energy_cost": {"bfd": 1193.82, "bcf": 878.80, "bcffs": 805.86},
    "revenue": {"bfd": 62995.63, "bcf": 62995.63, "bcffs": 62977.79},
}
REVENUE_LOSS = {
    planner: TABLE_II["revenue"]["bcf"] - revenue
    for planner, revenue in TABLE_II["revenue"].items()
}

_SCALING = "What frequency scaling adds: bcffs against bcf"

_TENTHS = [n / 10 for n in range(11)]


def _percent(part: float, whole: float) -> float:
    return 100 * part / abs(whole) if whole else 0.0


@dataclass(frozen=True)
class _Sweep:
    """One experiment's results, for charts and tables. Each list has an item for each point."""

    points: Sequence[Result]

    @property
    def labels(self) -> list[str]:
        return [point.setting.label for point in self.points]

    @property
    def values(self) -> list[float]:
        return [point.setting.value or 0.0 for point in self.points]

    def by_planner(self, total: Callable[[Totals], float]) -> dict[str, list[float]]:
        planners = self.points[0].runs
        return {name: [total(point.totals[name]) for point in self.points] for name in planners}

    def energy_costs(self) -> dict[str, list[float]]:
        return self.by_planner(lambda totals: totals.energy_cost)

    def net_changes(self, planner: str = "bcffs", baseline: str = "bcf") -> list[str]:
        costs = self.by_planner(lambda totals: totals.net_cost)
        return list(map(change, costs[planner], costs[baseline]))

    def scaling(self) -> dict[str, list[float]]:
        """What frequency scaling adds: bcffs against bcf, which places VMs alike."""
        pairs = [(point.totals["bcf"], point.totals["bcffs"]) for point in self.points]
        return {
            "energy cost saved": [bcf.energy_cost - bcffs.energy_cost for bcf, bcffs in pairs],
            "revenue lost": [bcffs.revenue_loss for _, bcffs in pairs],
            "net saving": [bcf.net_cost - bcffs.net_cost for bcf, bcffs in pairs],
        }

    def table(
        self,
        heading: str,
        total: str = "energy_cost",
        planner: str = "bcffs",
        baseline: str = "bcf",
    ) -> Table:
        """Every planner's `total`, and how `planner` fares against `baseline`."""
        amounts = self.by_planner(lambda totals: totals.named()[total])
        losses = self.by_planner(lambda totals: totals.named()["revenue_loss"])[planner]
        columns = {
            heading: self.labels,
            **{f"{LABELS[total]}, {name}": _money(each) for name, each in amounts.items()},
            f"Revenue lost, {planner}": _money(losses),
            f"Net cost, {planner} against {baseline}": self.net_changes(planner, baseline),
        }
        # A VM that waits costs nothing, so a planner that serves less looks cheaper.
        unserved = self.by_planner(lambda totals: totals.unserved_vm_hours)
        if any(map(any, unserved.values())):
            columns[f"Unserved VM-hours, {' / '.join(unserved)}"] = [
                " / ".join(f"{hours:,.0f}" for hours in point)
                for point in zip(*unserved.values(), strict=True)
            ]
        return Table(list(columns), list(zip(*columns.values(), strict=True)))


def _money(amounts: Sequence[float]) -> list[str]:
    return [f"{amount:,.2f}" for amount in amounts]


def evaluation_report(results: Sequence[Result], currency: str) -> str:
    def sweep(experiment: Experiment) -> _Sweep:
        return _Sweep([result for result in results if result.setting.experiment is experiment])

    (base,) = sweep(Experiment.AGGREGATE).points
    sections = [
        _aggregate(base, currency),
        _models(base, currency),
        _cloud_size(sweep(Experiment.SIZE), currency),
        _utilisation(sweep(Experiment.UTILISATION), currency),
        _fixed_prices(sweep(Experiment.FIXED_PRICES), currency),
        _fixed_beta(sweep(Experiment.BETA), currency),
        _pricing(sweep(Experiment.PRICING), currency),
        _shortcuts(base, sweep(Experiment.SHORTCUT)),
        _price_level(sweep(Experiment.PRICE_LEVEL), currency),
        _migration_limits(sweep(Experiment.LIMITS), currency),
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
        planner: [_percent(each.named()[name], bfd.named()[name]) for name in TABLE_II]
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


def _shortcuts(base: Result, sweep: _Sweep) -> Section:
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
            _power_surface(scenario),
            _price_surface(scenario, tariff, currency),
            figures.beta_distribution(scenario),
            figures.beta_against_frequency("bcffs", base.runs["bcffs"], scenario),
        ],
    )


def _cloud_size(sweep: _Sweep, currency: str) -> Section:
    costs, hosts = sweep.energy_costs(), sweep.values
    savings = {
        planner: [_percent(bfd - cost, bfd) for cost, bfd in zip(each, costs["bfd"], strict=True)]
        for planner, each in costs.items()
        if planner != "bfd"
    }
    return Section(
        "Cloud size",
        "Hosts and VMs grow together. The paper finds that savings grow with the cloud, and that "
        f"their share stays about the same. Here bcffs saves from {min(savings['bcffs']):.1f}% to "
        f"{max(savings['bcffs']):.1f}% of bfd’s energy cost.",
        figures=[
            charts.lines("Energy cost", hosts, costs, currency, "hosts"),
            charts.lines("Energy cost saved against bfd", hosts, savings, "%", "hosts"),
        ],
        tables=[sweep.table("Size")],
    )


def _utilisation(sweep: _Sweep, currency: str) -> Section:
    x_label = "mean share of the fleet that is asked for, %"
    percents, saved = [100 * share for share in sweep.values], sweep.scaling()["net saving"]
    groups = [f"{each:.0f}" for each in percents]
    return Section(
        "Utilisation",
        "The same hosts take more and more VMs. The paper finds that scaling saves more as the "
        "cloud fills, and loses no revenue to speak of. Here its net saving goes from "
        f"{saved[0]:z,.2f} to {saved[-1]:z,.2f} {currency}.",
        figures=[
            charts.lines("Energy cost", percents, sweep.energy_costs(), currency, x_label),
            charts.bars(_SCALING, groups, sweep.scaling(), currency, x_label),
        ],
        tables=[sweep.table("Utilisation")],
    )


def _fixed_prices(sweep: _Sweep, currency: str) -> Section:
    costs, x_label = sweep.energy_costs(), "electricity prices"
    effect = {name: change(variable, fixed) for name, (fixed, variable) in costs.items()}
    return Section(
        "Fixed against variable electricity prices",
        "A fixed price is the site’s mean over the run. The paper finds lower costs with variable "
        "prices, and that bcffs saves with both. Here variable prices change the energy cost of "
        f"bcffs by {effect['bcffs']}, and that of bfd, which ignores prices, by {effect['bfd']}.",
        figures=[
            charts.bars("Energy cost", sweep.labels, costs, currency, x_label),
            _scaling_bars(sweep, currency, x_label),
        ],
        tables=[sweep.table("Prices")],
    )


def _fixed_beta(sweep: _Sweep, currency: str) -> Section:
    betas, changes = sweep.values, sweep.net_changes()
    return Section(
        "CPU-boundedness",
        "Every VM has the same β. In the paper, most of the saving is lost as β rises from 0.05 to "
        f"0.2. Here scaling changes the net cost by {changes[0]} at {betas[0]:g}, and by "
        f"{changes[-1]} at {betas[-1]:g}.",
        figures=[
            charts.lines("Energy cost", betas, sweep.energy_costs(), currency, "β"),
            charts.lines(_SCALING, betas, sweep.scaling(), currency, "β"),
        ],
        tables=[sweep.table("β")],
    )


def _pricing(sweep: _Sweep, currency: str) -> Section:
    slowdowns = sweep.by_planner(lambda totals: 100 * totals.mean_slowdown)
    slowed = {name: each for name, each in slowdowns.items() if name not in ("bfd", "bcf")}
    changes = dict(zip(sweep.labels, sweep.net_changes(), strict=True))
    return Section(
        "What VMs pay for",
        "Under “performance” pricing a VM pays for its host’s frequency, and the paper finds that "
        f"scaling is then not feasible. Here it changes the net cost by {changes['performance']}, "
        f"against {changes['perceived']} under “perceived” pricing. Under “fixed” pricing, as in a "
        "private cloud, no revenue is lost, and only the slowdown limit holds scaling back.",
        figures=[
            _scaling_bars(sweep, currency, "pricing"),
            charts.bars("Mean slowdown of VMs", sweep.labels, slowed, "%", "pricing"),
        ],
        tables=[sweep.table("Pricing")],
    )


def _price_level(sweep: _Sweep, currency: str) -> Section:
    x_label, bcf = "electricity prices", sweep.by_planner(lambda totals: totals.net_cost)["bcf"]
    shares = {"net saving": list(map(_percent, sweep.scaling()["net saving"], bcf))}
    return Section(
        "When scaling pays",
        "Not in the paper. Electricity costs a multiple of the scenario’s, and VMs pay the same. "
        "A step down pays only where energy is dear beside what the VMs pay for their cores.",
        figures=[
            _scaling_bars(sweep, currency, x_label),
            charts.bars("As a share of bcf’s net cost", sweep.labels, shares, "%", x_label),
        ],
        tables=[sweep.table("Prices")],
    )


def _migration_limits(sweep: _Sweep, currency: str) -> Section:
    labels, x_label = sweep.labels, "migrations allowed"
    costs = sweep.by_planner(lambda totals: totals.net_cost)
    moves = sweep.by_planner(lambda totals: totals.migrations)
    return Section(
        "Limits on migrations, and leastcost",
        "Not in the paper, whose planners move any number of VMs between continents. leastcost "
        "chooses sites by their expected prices, and moves a VM only when it expects that to pay.",
        figures=[
            charts.bars("Net cost", labels, costs, currency, x_label),
            charts.bars("Migrations", labels, moves, "migrations", x_label),
        ],
        tables=[sweep.table("Migrations", "net_cost", planner="leastcost", baseline="bcffs")],
    )


def _scaling_bars(sweep: _Sweep, currency: str, x_label: str) -> Figure:
    return charts.bars(_SCALING, sweep.labels, sweep.scaling(), currency, x_label)


def _usual_host(scenario: Scenario) -> Host:
    kinds = Counter((host.curve, host.steps_mhz) for host in scenario.hosts)
    return max(scenario.hosts, key=lambda host: kinds[host.curve, host.steps_mhz])


def _grid(host: Host, values: list[list[float]], x_label: str) -> Grid:
    rows = [f"{mhz / 1000}" for mhz in host.steps_mhz]
    columns = [f"{tenth:g}" for tenth in _TENTHS]
    return Grid(columns=columns, rows=rows, values=values, x_label=x_label, y_label="GHz")


def _power_surface(scenario: Scenario) -> Figure:
    host = _usual_host(scenario)
    values = [[host.curve.watts_at(f, load) for load in _TENTHS] for f in host.steps_mhz]
    load = "busy share" if isinstance(host.curve, MeasuredCurve) else "utilisation"
    return charts.heatmap(
        "Power of a host that is on, in W (Eq. 1 and 2)",
        _grid(host, values, load),
        "W",
        note="The curve and the steps that most of the hosts have.",
    )


def _price_surface(scenario: Scenario, tariff: Tariff, currency: str) -> Figure:
    host = _usual_host(scenario)
    cores, ram_gb = median_low((each.vm.cores, each.vm.ram_gb) for each in scenario.lifetimes)
    top = float(host.max_mhz)
    values = [
        [tariff.price_per_h(cores, ram_gb, beta, float(mhz), top) for beta in _TENTHS]
        for mhz in host.steps_mhz
    ]
    return charts.heatmap(
        f"Price of a VM, in {currency} an hour (Eq. 3 and 4)",
        _grid(host, values, "β"),
        currency,
        note=f"A VM with {cores:g} vCPU and {ram_gb:g} GB, under {tariff.pricing} pricing.",
        style=".3f",
    )
