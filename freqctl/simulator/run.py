"""The result of one replay: its totals, its schedule and hourly samples. All of it is modelled."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from datetime import datetime

from freqctl.model import Snapshot
from freqctl.simulator.cloud import Action

BETA_BINS = 20


@dataclass(slots=True)
class Totals:
    """What a run cost and earned. docs/simulator.md describes each."""

    it_kwh: float = 0.0
    it_cost: float = 0.0
    total_kwh: float = 0.0  # with cooling, without migrations
    energy_cost: float = 0.0
    revenue: float = 0.0
    revenue_loss: float = 0.0  # against f_max
    migrations: int = 0
    cross_site_migrations: int = 0
    migration_cost: float = 0.0
    unserved_vm_hours: float = 0.0
    peak_active_hosts: int = 0
    vm_hours: float = 0.0  # served
    lost_vm_hours: float = 0.0  # the sum of slowdown × time
    max_slowdown: float = 0.0
    vm_hours_over_limit: float = 0.0
    overloaded_vm_hours: float = 0.0
    worst_load: float = 0.0  # of any host; only that of an overloaded one counts past 1
    relief_migrations: int = 0  # those of `migrations` that moved a VM off a host that lacked CPU
    emissions_kg: float | None = None  # None without carbon intensities
    carbon_cost: float = 0.0
    demand_cost: float = 0.0  # for each site's highest quarter of an hour
    site_hours_over_ceiling: float = 0.0
    worst_kw_over_ceiling: float = 0.0

    @property
    def net_cost(self) -> float:
        """What a planner minimises."""
        running = self.energy_cost + self.migration_cost + self.revenue_loss + self.carbon_cost
        return running + self.demand_cost

    @property
    def mean_slowdown(self) -> float:
        return self.lost_vm_hours / self.vm_hours if self.vm_hours else 0.0

    @property
    def overloaded_share(self) -> float:
        return self.overloaded_vm_hours / self.vm_hours if self.vm_hours else 0.0

    def named(self) -> dict[str, float]:
        """The totals as summary.json has them."""
        derived = "mean_slowdown", "overloaded_share", "net_cost"
        totals = asdict(self) | {name: getattr(self, name) for name in derived}
        del totals["lost_vm_hours"], totals["overloaded_vm_hours"]
        if self.emissions_kg is None:
            del totals["emissions_kg"], totals["carbon_cost"]
        # Running sums leave noise in the last digits, and may leave it just below zero.
        return {name: round(value, 9) + 0 for name, value in totals.items()}


@dataclass(frozen=True, slots=True, kw_only=True)
class Sample:
    """The cloud just after a round on the hour."""

    time: datetime
    it_kw: float
    net_cost: float  # so far
    active_hosts: int
    capped_hosts: int
    overloaded_share: float  # so far


@dataclass(frozen=True, kw_only=True)
class Run:
    totals: Totals
    schedule: Sequence[Action]
    samples: Sequence[Sample]
    site_kwh: Mapping[str, float]  # with cooling
    occurrences: Mapping[tuple[int, int], int]  # (⌊β × BETA_BINS⌋, MHz) -> VMs, hour by hour
    snapshots: Sequence[Snapshot] = ()  # those of a few rounds, spread over the run
    # The highest quarter of an hour of each site that has a ceiling or a demand charge.
    peak_kw: Mapping[str, float] = field(default_factory=dict)
