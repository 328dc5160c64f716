"""What each cpufreq policy can do, and the caps that follow from it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from freqctl_agent.sysfs import CPU, CPUFREQ, Sysfs

GRID_KHZ = 100_000  # the steps of a driver that has no table
_TURBO_ENTRY_KHZ = 1000  # acpi-cpufreq lists Intel's whole turbo range as nominal + 1 MHz
_MOST_BOOST = 2  # times nominal, where the driver does not say; as on a 1.9 GHz Xeon with 3.8
_POSSIBLE_KHZ = range(10_000, 20_000_001)


@dataclass(frozen=True)
class Policy:
    name: str
    cpus: tuple[int, ...]
    driver: str
    hardware_min_khz: int
    hardware_max_khz: int
    table_khz: tuple[int, ...]  # ascending; empty if the driver takes any value
    floor_khz: int  # scaling_min_freq
    limit_khz: int  # scaling_max_freq, without any cap of the agent's
    global_limit_khz: int  # intel_pstate's max_perf_pct, which scaling_max_freq need not show
    governor: str = ""
    boost: int | None = None  # the driver's switch, if it has one
    bios_limit_khz: int | None = None  # the firmware's, while it lies below the top

    @property
    def has_turbo_entry(self) -> bool:
        return len(self.table_khz) > 1 and (
            self.table_khz[-1] - self.table_khz[-2] == _TURBO_ENTRY_KHZ
        )

    @property
    def top_khz(self) -> int:
        """What `scaling_max_freq` reads when nothing limits it."""
        return self.table_khz[-1] if self.table_khz else self.hardware_max_khz

    @property
    def may_hide_its_limit(self) -> bool:
        """`scaling_max_freq` shows the lower of the firmware's limit and the operator's."""
        if self.bios_limit_khz is None:
            return False
        fitting = (khz for khz in self.table_khz if khz <= self.bios_limit_khz)
        return self.limit_khz >= max(fitting, default=self.bios_limit_khz)

    @property
    def peak_khz(self) -> int:
        """The most that it can run at uncapped. A table leaves boost out."""
        limit_khz = min(self.limit_khz, self.bios_limit_khz or self.limit_khz)
        if not self.table_khz or limit_khz < self.top_khz or self.boost == 0:
            return self.max_khz
        if self.hardware_max_khz > self.top_khz:
            return self.hardware_max_khz
        return self.max_khz * _MOST_BOOST if self.boost or self.has_turbo_entry else self.max_khz

    @cached_property
    def steps_khz(self) -> tuple[int, ...]:
        """The caps to use, ascending and distinct in MHz. The last is f_max, and means no cap."""
        top = min(self.limit_khz, self.global_limit_khz, self.bios_limit_khz or self.limit_khz)
        if self.table_khz:
            # As a step, nominal under a turbo entry would seem to cost 0.05% and take all turbo.
            table = self.table_khz[:-1] if self.has_turbo_entry else self.table_khz
            top = max((khz for khz in table if khz <= top), default=table[0])
            lower = list({khz // 1000: khz for khz in table if khz // 1000 < top // 1000}.values())
        else:
            lower = list(range(GRID_KHZ, top - GRID_KHZ // 2, GRID_KHZ))
        floor = max(self.floor_khz, self.hardware_min_khz)
        return (*(khz for khz in lower if khz >= floor), top)

    @property
    def max_khz(self) -> int:
        return self.steps_khz[-1]

    def cap_for(self, host_cap_khz: int) -> int | None:
        """This policy's share of a host's cap: never slower, and None if it needs none."""
        return step_for(host_cap_khz, self.steps_khz)


def policy_folder(name: str) -> str:
    return f"{CPU}/{name}/cpufreq" if name.startswith("cpu") else f"{CPUFREQ}/{name}"


def limit_path(name: str) -> str:
    return f"{policy_folder(name)}/scaling_max_freq"


def policy_names(sysfs: Sysfs) -> list[str]:
    """`policyN`; or on a tree that has only `cpuN/cpufreq`, the first `cpuN` of each policy."""
    if names := sysfs.names(CPUFREQ, r"policy[0-9]+"):
        return names
    first_of: dict[object, str] = {}
    for name in sysfs.names(CPU, r"cpu[0-9]+"):
        if sysfs.names(f"{CPU}/{name}", "cpufreq"):
            first_of.setdefault(sysfs.numbers(f"{policy_folder(name)}/related_cpus") or name, name)
    return list(first_of.values())


def read_policies(sysfs: Sysfs) -> list[Policy]:
    """The policies that answer. One whose CPUs are all offline gives EBUSY."""
    percent = sysfs.number(f"{CPU}/intel_pstate/max_perf_pct") or 100
    boost = sysfs.number(f"{CPUFREQ}/boost")
    found = (_read_policy(sysfs, name, percent, boost) for name in policy_names(sysfs))
    return [policy for policy in found if policy]


def host_steps_khz(policies: Iterable[Policy]) -> tuple[int, ...]:
    """The steps of the fastest policy, down to the lowest that every policy can follow.

    A slower policy is capped only once a step is below it.
    """
    if not (ladders := [policy.steps_khz for policy in policies]):
        return ()
    *caps, top = max(ladders, key=lambda steps: (steps[-1], len(steps)))
    floor = max(steps[0] for steps in ladders)
    return (*(khz for khz in caps if khz >= floor), top)


def step_for(cap_khz: int | None, steps_khz: Sequence[int]) -> int | None:
    """The step that a cap stands for: rounded up, and None for full speed."""
    if cap_khz is None:
        return None
    return next((khz for khz in steps_khz[:-1] if khz >= cap_khz), None)


def _read_policy(sysfs: Sysfs, name: str, max_perf_pct: int, boost: int | None) -> Policy | None:
    def khz(file: str) -> int | None:
        value = sysfs.number(f"{folder}/{file}")
        return value if value is not None and value in _POSSIBLE_KHZ else None

    folder = policy_folder(name)
    limit, lowest = khz("scaling_max_freq"), khz("cpuinfo_min_freq")
    highest = khz("cpuinfo_max_freq")
    if limit is None or lowest is None or highest is None:
        return None
    table = set(sysfs.numbers(f"{folder}/scaling_available_frequencies"))
    bios_limit = khz("bios_limit")
    if boost != 0 and table and (own_boost := sysfs.number(f"{folder}/boost")) is not None:
        boost = own_boost
    return Policy(
        name=name,
        cpus=sysfs.numbers(f"{folder}/related_cpus"),
        driver=sysfs.text(f"{folder}/scaling_driver"),
        hardware_min_khz=lowest,
        hardware_max_khz=highest,
        table_khz=tuple(sorted(value for value in table if value in _POSSIBLE_KHZ)),
        floor_khz=khz("scaling_min_freq") or lowest,
        limit_khz=limit,
        global_limit_khz=max(lowest, highest * max_perf_pct // 100),
        governor=sysfs.text(f"{folder}/scaling_governor"),
        boost=boost,
        bios_limit_khz=bios_limit if bios_limit and bios_limit < max(table or [highest]) else None,
    )
