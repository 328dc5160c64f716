"""Made-up hosts and tenants. The same seed gives the same cloud."""

import itertools
import math
import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from statistics import fmean

from freqctl.demo.cluster import HostSetup
from freqctl.demo.world import Lifetime
from freqctl.model import VM, Host, MeasuredCurve, PowerCurve

IO_BOUND = (0.01, 0.08)  # ranges of β
STEADY = (0.1, 0.3)
CPU_BOUND = (0.7, 0.98)
DAILY_SWING = 0.3  # VMs arrive this much faster than usual at the peak of the day
PEAK_HOUR = 14
LOAD_CHANGE_S = 7200  # the mean time between two changes of a VM's load
BURST_S = 900  # on average


@dataclass(frozen=True, slots=True)
class Project:
    name: str
    weight: int  # its share of new VMs
    flavors: tuple[tuple[int, int], ...]  # cores and GB
    loads: tuple[tuple[float, float], ...]  # a change of load draws β from one of these ranges
    burst_every_s: float | None = None  # on average, a VM turns CPU-bound for `BURST_S`
    disk_gb: float = 0.0  # local, for each core


WEB = Project("web", 15, ((1, 2), (1, 4), (1, 4)), (IO_BOUND,))
STORAGE = Project("storage", 8, ((1, 4), (2, 8)), (IO_BOUND,))
RENDER = Project("render", 1, ((4, 16),), (CPU_BOUND,))
BUILDS = Project("builds", 1, ((2, 4),), (IO_BOUND, CPU_BOUND))
APPS = Project("apps", 6, ((2, 4), (4, 8), (4, 16)), (IO_BOUND,), burst_every_s=6 * 3600)
DATABASES = Project("databases", 2, ((4, 16), (8, 32)), (STEADY,))
CI = Project("ci", 2, ((4, 8), (8, 16)), (IO_BOUND,), burst_every_s=2 * 3600, disk_gb=5)


@dataclass(frozen=True, slots=True, kw_only=True)
class Profile:
    """A kind of cloud: its hosts and its tenants."""

    host_sizes: tuple[tuple[int, int], ...]  # cores and GB, in turn
    projects: tuple[Project, ...]
    # What hosts start with, in turn: tenants boot VMs in batches, so each has one project's. The
    # number is how full it is against the mean. The light ones are there to be consolidated.
    first_vms: tuple[tuple[Project, float], ...]


PAPER = Profile(
    host_sizes=((4, 16), (8, 32), (4, 16)),
    projects=(WEB, STORAGE, RENDER, BUILDS),
    first_vms=(
        (WEB, 2),
        (STORAGE, 1.4),
        (RENDER, 2),
        (STORAGE, 0.5),
        (WEB, 0.5),
        (BUILDS, 1),
        (WEB, 0),
    ),
)
PRIVATE = Profile(
    host_sizes=((32, 384), (48, 512)),
    projects=(APPS, DATABASES, CI),
    first_vms=((APPS, 1.6), (DATABASES, 1), (APPS, 1), (CI, 0.8), (APPS, 0.6)),
)
PROFILES = {"paper": PAPER, "private": PRIVATE}


def hosts(
    sites: Sequence[str],
    per_site: int,
    steps_mhz: tuple[int, ...],
    curve: PowerCurve,
    profile: Profile = PAPER,
) -> list[Host]:
    return [
        Host(
            name=f"{site}-{number:02}",
            site=site,
            cores=cores,
            ram_gb=gb,
            steps_mhz=steps_mhz,
            curve=curve,
        )
        for site in sites
        for number, (cores, gb) in zip(range(1, per_site + 1), itertools.cycle(profile.host_sizes))
    ]


def as_private_cloud(plain: Sequence[Host]) -> tuple[list[Host], dict[str, HostSetup]]:
    """Overcommit the hosts, and give them disks, racks and curves shaped like measured ones.

    Of every eight, the first also runs Ceph, and the last is kept for a pool of its own.
    """
    made, setups = [], {}
    for number, host in enumerate(plain):
        has_ceph, pool = number % 8 == 0, "gpu" if number % 8 == 7 else ""
        speeds = [mhz / host.max_mhz for mhz in host.steps_mhz]
        idle_w = [(90 + host.cores) * (0.95 + 0.05 * speed) for speed in speeds]
        peak_w = [w + host.cores * (1.5 + 5 * s**2.5) for w, s in zip(idle_w, speeds, strict=True)]
        made.append(
            replace(
                host,
                cpu_ratio=4,
                disk_gb=900,
                pool=pool,
                own_cores=3 if has_ceph else 0,
                curve=MeasuredCurve(host.steps_mhz, tuple(idle_w), tuple(peak_w)),
            )
        )
        setups[host.name] = HostSetup(
            zone=host.site,
            aggregates=frozenset({f"rack-{number // 4 + 1}", pool or "general"}),
            services=("ceph-osd",) if has_ceph else (),
        )
    return made, setups


def with_server_curves(plain: Sequence[Host], seed: int) -> list[Host]:
    """Give the hosts curves with a jump out of deep sleep and a bend, as measured servers have.

    Hosts of one size are of one model, and differ by a few percent, as two servers do.
    """
    made = []
    for host in plain:
        draw = random.Random(f"{seed} {host.name}")
        awake_w = (120 + host.cores) * draw.uniform(0.96, 1.04)
        work_w = (60 + 2.5 * host.cores) * draw.uniform(0.92, 1.08)
        speeds = [mhz / host.max_mhz for mhz in host.steps_mhz]
        idle_w = [awake_w * (0.95 + 0.05 * speed) for speed in speeds]
        peak_w = [w + work_w * (0.2 + 0.8 * s**3) for w, s in zip(idle_w, speeds, strict=True)]
        curve = MeasuredCurve(
            host.steps_mhz,
            tuple(idle_w),
            tuple(peak_w),
            bend=0.17,
            knee=0.55,
            empty_w=0.6 * awake_w,
        )
        made.append(replace(host, curve=curve))
    return made


class Demand:
    """Tenants who keep about the share `occupancy` of all cores allocated, outside the pools."""

    def __init__(
        self,
        hosts: Sequence[Host],
        occupancy: float,
        lifetime_s: float,
        seed: int,
        profile: Profile = PAPER,
    ):
        self._hosts = [host for host in hosts if not host.pool]
        self._pooled = frozenset(host.name for host in hosts if host.pool)
        self._profile = profile
        self._occupancy = occupancy
        self._lifetime_s = lifetime_s
        self._random = random.Random(f"tenants {seed}")
        self._numbers = itertools.count(1)

    def lives(self, start: datetime) -> Iterator[Lifetime]:
        """The VMs that are there at `start`, and then those that come, without end."""
        first = list(self._first_lives(start))
        yield from first
        cores = self._occupancy * sum(host.offered_cores for host in self._hosts)
        cores -= sum(life.vm.cores for life in first if life.end is None)
        projects = self._profile.projects
        weights = [project.weight for project in projects]
        mean_cores = fmean([fmean(cores for cores, _ in p.flavors) for p in projects], weights)
        population = cores / mean_cores
        moment = start
        while population > 0:
            rate = population / self._lifetime_s * _time_of_day_factor(moment)
            moment += timedelta(seconds=self._random.expovariate(rate))
            (project,) = self._random.choices(projects, weights)
            yield self._life(project, self._random.choice(project.flavors), moment)

    def _first_lives(self, start: datetime) -> Iterator[Lifetime]:
        for host, (project, fill) in zip(self._hosts, itertools.cycle(self._profile.first_vms)):
            share = min(1.0, fill * self._occupancy)
            cores, ram_gb = share * host.offered_cores, share * host.offered_ram_gb
            while fitting := [f for f in project.flavors if f[0] <= cores and f[1] <= ram_gb]:
                flavor = self._random.choice(fitting)
                cores, ram_gb = cores - flavor[0], ram_gb - flavor[1]
                life = self._life(project, flavor, start, host.name)
                # The first render farm stays, so that there are CPU-bound hosts at any hour.
                yield replace(life, end=None) if project is RENDER else life

    def _life(
        self, project: Project, flavor: tuple[int, int], start: datetime, host: str | None = None
    ) -> Lifetime:
        name = f"{project.name}-{next(self._numbers):04}"
        end = start + self._about(self._lifetime_s)
        loads, moment = [], start
        while (moment := moment + self._about(project.burst_every_s or LOAD_CHANGE_S)) < end:
            if project.burst_every_s:
                loads.append((moment, self._random.uniform(*CPU_BOUND)))
                moment = min(end, moment + self._about(BURST_S))
            loads.append((moment, self._beta(project)))
        cores, ram_gb = flavor
        vm = VM(
            id=name,
            name=name,
            project=project.name,
            flavor=f"c{cores}.m{ram_gb}",
            cores=cores,
            ram_gb=ram_gb,
            disk_gb=project.disk_gb * cores,
            copied_disk_gb=project.disk_gb * cores,
            beta=self._beta(project),
            host=host,
            avoid=self._pooled,
        )
        return Lifetime(vm=vm, start=start, end=end, loads=tuple(loads))

    def _about(self, mean_s: float) -> timedelta:
        return timedelta(seconds=self._random.expovariate(1 / mean_s))

    def _beta(self, project: Project) -> float:
        return self._random.uniform(*self._random.choice(project.loads))


def _time_of_day_factor(moment: datetime) -> float:
    hours_from_peak = moment.hour + moment.minute / 60 - PEAK_HOUR
    return 1 + DAILY_SWING * math.cos(hours_from_peak / 24 * math.tau)
