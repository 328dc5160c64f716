"""One experiment's results, in the shapes that charts and tables take."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from freqctl.simulator.comparison import LABELS, Table, change
from freqctl.simulator.evaluation.runner import Result
from freqctl.simulator.totals import Totals


def percent(part: float, whole: float) -> float:
    return 100 * part / abs(whole) if whole else 0.0


@dataclass(frozen=True)
class Sweep:
    """Each list that it gives has an item for each point."""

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
