"""The cloud at one moment: all that a planner sees."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from enum import StrEnum

from freqctl.model.contention import Usage, margin_for
from freqctl.model.contract import PowerTerms
from freqctl.model.power import MB_PER_GB, Cooling, CubicCurve, MigrationModel, PowerCurve
from freqctl.model.pricing import Tariff

PAPER_STEPS_MHZ = (1800, 2000, 2200, 2400, 2600)
JOULES_PER_KWH = 3.6e6


@dataclass(frozen=True, slots=True, kw_only=True)
class Site:
    """A data center. Prices are those of its contract, in the one currency that plans use."""

    name: str
    price_per_kwh: float
    temperature_c: float = 20.0
    fixed_pue: float | None = None  # for sites that are not cooled with outside air
    carbon_g_per_kwh: float | None = None
    region: str = ""  # VMs never migrate between regions
    stale: bool = False  # its inputs are out of date: no cap here, and no move to or from here
    past_prices: tuple[float, ...] = ()  # hourly, without gaps; the last is an hour ago
    day_ahead_prices: tuple[float, ...] = ()  # hourly; the first is an hour from now
    power_terms: PowerTerms | None = None  # None without a ceiling or a demand charge


class HostState(StrEnum):
    ON = "on"
    OFF = "off"  # freqctl switched it off, and will wake it if a plan uses it
    MAINTENANCE = "maintenance"  # the operator's: no cap, and no VM moves in or out
    DOWN = "down"  # unreachable; left alone likewise


@dataclass(frozen=True, slots=True, kw_only=True)
class Host:
    name: str
    site: str
    cores: float
    ram_gb: float
    cpu_ratio: float = 1.0  # overcommit: the host offers cores × cpu_ratio
    ram_ratio: float = 1.0
    held_cores: float = 0.0  # allocated to something other than the snapshot's VMs on this host
    held_ram_gb: float = 0.0
    disk_gb: float | None = None  # the local disk that it offers; None where disk is not counted
    held_disk_gb: float = 0.0
    max_vm_cores: float | None = None  # the largest single VM that it accepts
    max_vm_ram_gb: float | None = None
    steps_mhz: tuple[int, ...] = PAPER_STEPS_MHZ  # ascending; the last is f_max
    curve: PowerCurve = CubicCurve()
    unmetered_w: float = 0.0  # what it draws beyond its agent's meter, where that is RAPL
    own_cores: float = 0.0  # measured load besides its VMs, at full speed
    state: HostState = HostState.ON
    stale: bool = False  # its agent is silent: no cap and no move, though a new VM may land here
    powers_off: bool = True  # when empty; otherwise it draws its idle power
    overloaded: bool = False  # its VMs wait for CPU now, as measured
    pool: str = ""  # hosts that the cloud's scheduler cannot tell apart share one

    @property
    def max_mhz(self) -> int:
        return self.steps_mhz[-1]

    @property
    def offered_cores(self) -> float:
        return self.cores * self.cpu_ratio

    @property
    def offered_ram_gb(self) -> float:
        return self.ram_gb * self.ram_ratio

    @property
    def in_service(self) -> bool:
        return self.state in (HostState.ON, HostState.OFF)


@dataclass(frozen=True, slots=True, kw_only=True)
class Group:
    """A server group: its VMs share one host, or at most `max_per_host` of them do."""

    name: str
    together: bool = False
    max_per_host: int = 1


@dataclass(frozen=True, slots=True, kw_only=True)
class VM:
    id: str
    cores: float
    ram_gb: float
    host: str | None = None  # None while it waits to be placed
    beta: float = 1.0  # the mean over its vCPUs. Unknown is not idle
    peak_beta: float | None = None  # of its busiest vCPU, where that is known
    busy_cores: float | None = None  # measured CPU use at full speed, where that is known
    max_slowdown: float | None = None  # replaces `Limits.max_slowdown`
    disk_gb: float = 0.0  # what it takes of its host's `disk_gb`
    copied_disk_gb: float = 0.0  # what a migration must copy besides its RAM
    movable: bool = True
    why_immovable: str = ""  # for people, where the reason is known
    running: bool = True  # a stopped VM holds its room, but pays nothing and feels no cap
    sites: frozenset[str] | None = None  # the only sites where it may run
    avoid: frozenset[str] = frozenset()  # hosts where it must not go
    group: Group | None = None
    started: datetime | None = None
    moved: datetime | None = None  # when it last migrated
    moved_from: str | None = None  # the host that it left then, where that is known
    name: str = ""
    project: str = ""
    flavor: str = ""

    @property
    def guarded_beta(self) -> float:
        """The β that its slowdown limit applies to."""
        return self.beta if self.peak_beta is None else self.peak_beta

    @property
    def work_cores(self) -> float:
        """How many cores it keeps busy at full speed."""
        if not self.running:
            return 0.0
        return self.beta * self.cores if self.busy_cores is None else self.busy_cores


@dataclass(frozen=True, slots=True, kw_only=True)
class Costs:
    """The constants that turn energy and performance into money."""

    tariff: Tariff = Tariff()
    cooling: Cooling = Cooling()
    migration: MigrationModel = MigrationModel()
    transfer_per_gb: float = 0.0  # for traffic between sites
    carbon_per_tonne: float = 0.0

    def pue(self, site: Site) -> float:
        return self.cooling.ppue(site.temperature_c) if site.fixed_pue is None else site.fixed_pue

    def carbon_per_kwh(self, site: Site) -> float:
        return self.carbon_per_tonne * (site.carbon_g_per_kwh or 0.0) / 1e6

    def per_it_kwh(self, site: Site) -> float:
        """What a kWh drawn by a host costs now, with its cooling and its carbon."""
        return (site.price_per_kwh + self.carbon_per_kwh(site)) * self.pue(site)

    def of_migration(self, ram_gb: float, source: Site, target: Site, disk_gb: float = 0) -> float:
        """Its energy at the mean of the two prices, and its traffic if it leaves the site."""
        kwh = self.migration.joules(ram_gb, disk_gb) / JOULES_PER_KWH
        cost = kwh * (source.price_per_kwh + target.price_per_kwh) / 2
        if source.name != target.name:
            cost += self.transfer_per_gb * self.migration.traffic_mb(ram_gb, disk_gb) / MB_PER_GB
        return cost


@dataclass(frozen=True, slots=True, kw_only=True)
class Limits:
    """What binds every planner in this round. None is no limit."""

    migrations: int | None = None  # the most in this round
    cross_site: bool = True
    max_slowdown: float | None = None
    max_overload: float = 0.001  # the share of VM time on overloaded hosts; 1 is no limit
    migrations_per_hour: int | None = None  # the whole budget, if `migrations` is what is left

    @property
    def hourly_migrations(self) -> int | None:
        return self.migrations if self.migrations_per_hour is None else self.migrations_per_hour

    def after_migrations(self, used: int) -> "Limits":
        """The limits of a round, once `used` of the hour's migrations have been sent."""
        if (budget := self.hourly_migrations) is None:
            return self
        return replace(self, migrations=max(0, budget - used), migrations_per_hour=budget)

    def slowdown_for(self, vm: VM) -> float | None:
        return self.max_slowdown if vm.max_slowdown is None else vm.max_slowdown


@dataclass(frozen=True, slots=True, kw_only=True)
class Snapshot:
    time: datetime
    sites: tuple[Site, ...]
    hosts: tuple[Host, ...]
    vms: tuple[VM, ...]
    costs: Costs = Costs()
    limits: Limits = Limits()
    # `UsageHistory.annotate` fills in these two.
    usage: Mapping[str, Usage] = field(default_factory=dict, hash=False)  # by VM
    margin_correction: float = 0.0

    @property
    def margin(self) -> float:
        """The headroom that hosts keep, in standard deviations of their load."""
        return margin_for(self.limits.max_overload, self.margin_correction)

    def usage_of(self, vm: VM) -> Usage:
        """What `vm` will ask of its CPUs. Without a history, as much as it does now by its β."""
        if not vm.running:
            return Usage(0.0, peak=0.0)
        if self.limits.max_overload == 0:
            return Usage(vm.cores, peak=vm.cores, latest=vm.cores)
        return self.usage.get(vm.id) or Usage(vm.work_cores, 0.0, 0.0, 0.0, vm.cores, vm.work_cores)
