"""The evaluation report's section for each experiment that varies one thing."""

from freqctl.simulator.comparison import change
from freqctl.simulator.report import charts
from freqctl.simulator.report.charts import Figure
from freqctl.simulator.report.page import Section
from freqctl.simulator.report.sweep import Sweep, percent

_SCALING = "What frequency scaling adds: bcffs against bcf"


def cloud_size(sweep: Sweep, currency: str) -> Section:
    costs, hosts = sweep.energy_costs(), sweep.values
    savings = {
        planner: [percent(bfd - cost, bfd) for cost, bfd in zip(each, costs["bfd"], strict=True)]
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


def utilisation(sweep: Sweep, currency: str) -> Section:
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


def fixed_prices(sweep: Sweep, currency: str) -> Section:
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


def fixed_beta(sweep: Sweep, currency: str) -> Section:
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


def pricing(sweep: Sweep, currency: str) -> Section:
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


def price_level(sweep: Sweep, currency: str) -> Section:
    x_label, bcf = "electricity prices", sweep.by_planner(lambda totals: totals.net_cost)["bcf"]
    shares = {"net saving": list(map(percent, sweep.scaling()["net saving"], bcf))}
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


def migration_limits(sweep: Sweep, currency: str) -> Section:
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


def _scaling_bars(sweep: Sweep, currency: str, x_label: str) -> Figure:
    return charts.bars(_SCALING, sweep.labels, sweep.scaling(), currency, x_label)
