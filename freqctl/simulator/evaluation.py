"""The paper's experiments, and some beyond it, on any scenario and on several cores."""

import multiprocessing
import signal
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, field, replace
from enum import StrEnum
from itertools import cycle, islice
from random import Random
from typing import Any, TypeVar

from oslo_config import cfg

from freqctl.conf import planner as planner_conf
from freqctl.conf.limits import REAL_CLOUD_MIGRATIONS_PER_HOUR
from freqctl.errors import FreqctlError
from freqctl.model import Host, Pricing
from freqctl.model.power import utilisation
from freqctl.scenario import Lifetime, Scenario, SiteInputs
from freqctl.signals.series import Series
from freqctl.simulator import options, replay
from freqctl.simulator.replay import Terms
from freqctl.simulator.run import Run, Totals

PAPER_PLANNERS = ("bfd", "bcf", "bcffs")
# As multiples of the scenario's. On Table I these are the paper's 200 to 1,200 hosts, with twice
# as many VMs.
HOST_MULTIPLES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6)
VM_MULTIPLES = (0.25, 0.5, 1, 1.5, 2)
BETAS = (0.01, 0.025, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3)
PRICE_MULTIPLES = (0.25, 0.5, 1, 2, 4, 8)
PRIVATE_CLOUD_SLOWDOWN = 0.05

T = TypeVar("T")


class Experiment(StrEnum):
    AGGREGATE = "aggregate"
    SHORTCUT = "shortcut"
    SIZE = "cloud_size"
    UTILISATION = "utilisation"
    FIXED_PRICES = "fixed_prices"
    BETA = "fixed_beta"
    PRICING = "pricing"
    PRICE_LEVEL = "price_level"
    LIMITS = "migration_limits"


@dataclass(frozen=True)
class Setting:
    """One point of an experiment, which each of `planners` runs."""

    experiment: Experiment
    label: str
    scenario: Scenario
    terms: Terms
    planners: Sequence[str]
    value: float | None = None  # of what the experiment varies, where that is a number
    options: Mapping[str, str] = field(default_factory=dict)  # in place of the planners' own


def settings(base: Scenario, terms: Terms, extra_planners: Sequence[str]) -> list[Setting]:
    planners = list(dict.fromkeys([*PAPER_PLANNERS, *extra_planners]))
    return [*_of_the_paper(base, terms, planners), *_beyond_the_paper(base, terms, planners)]


def _of_the_paper(base: Scenario, terms: Terms, planners: list[str]) -> Iterator[Setting]:
    yield Setting(Experiment.AGGREGATE, "as given", base, terms, planners)
    for multiple in HOST_MULTIPLES:
        cloud = _resized(base, hosts=multiple, vms=2 * multiple)
        label = f"{len(cloud.hosts):,} hosts, {len(cloud.lifetimes):,} VMs"
        yield Setting(Experiment.SIZE, label, cloud, terms, planners, len(cloud.hosts))
    for multiple in VM_MULTIPLES:
        cloud = base if multiple == 1 else _resized(base, hosts=1, vms=multiple)
        share = _mean_utilisation(cloud)
        label = f"{share:.0%}, {len(cloud.lifetimes):,} VMs"
        yield Setting(Experiment.UTILISATION, label, cloud, terms, planners, share)
    for label, cloud in (("fixed", _with_fixed_prices(base)), ("variable", base)):
        yield Setting(Experiment.FIXED_PRICES, label, cloud, terms, planners)
    for beta in BETAS:
        cloud = _with_fixed_beta(base, beta)
        yield Setting(Experiment.BETA, f"{beta:g}", cloud, terms, planners, beta)
    for pricing in Pricing:
        label, limits = pricing.value, terms.limits
        if pricing is Pricing.FIXED:
            limit = PRIVATE_CLOUD_SLOWDOWN if limits.max_slowdown is None else limits.max_slowdown
            label, limits = f"fixed, {limit * 100:g}% limit", replace(limits, max_slowdown=limit)
        costs = replace(terms.costs, tariff=replace(terms.costs.tariff, pricing=pricing))
        priced = replace(terms, costs=costs, limits=limits)
        yield Setting(Experiment.PRICING, label, base, priced, planners)


def _beyond_the_paper(base: Scenario, terms: Terms, planners: list[str]) -> Iterator[Setting]:
    for shortcut in ("none", "dominated", "stop"):
        options = {"shortcut": shortcut}
        yield Setting(Experiment.SHORTCUT, shortcut, base, terms, ["bcffs"], options=options)
    for multiple in PRICE_MULTIPLES:
        cloud = base if multiple == 1 else _with_scaled_prices(base, multiple)
        label = f"× {multiple:g}"
        yield Setting(Experiment.PRICE_LEVEL, label, cloud, terms, ["bcf", "bcffs"], multiple)
    budget, rivals = REAL_CLOUD_MIGRATIONS_PER_HOUR, list(dict.fromkeys([*planners, "leastcost"]))
    for label, migrations, cross_site in (
        (f"{budget}/h within sites", budget, False),
        (f"{budget}/h anywhere", budget, True),
        ("no limit", None, True),
    ):
        limits = replace(terms.limits, migrations=migrations, cross_site=cross_site)
        yield Setting(Experiment.LIMITS, label, base, replace(terms, limits=limits), rivals)


def _resized(scenario: Scenario, hosts: float, vms: float) -> Scenario:
    """With these multiples of its hosts and VMs: a random part of them, and copies beyond all."""

    def host_copy(host: Host, number: int) -> Host:
        return replace(host, name=f"{host.name}~{number}")

    def vm_copy(lifetime: Lifetime, number: int) -> Lifetime:
        vm = replace(lifetime.vm, id=f"{lifetime.vm.id}~{number}", group=None)
        return replace(lifetime, vm=vm, host=None)

    fleet = _multiple(scenario.hosts, hosts, host_copy)
    names = {host.name for host in fleet}
    lifetimes = tuple(
        lifetime if lifetime.host in names else replace(lifetime, host=None)
        for lifetime in _multiple(scenario.lifetimes, vms, vm_copy)
    )
    return replace(scenario, hosts=fleet, lifetimes=lifetimes)


def _multiple(items: Sequence[T], factor: float, copy: Callable[[T, int], T]) -> tuple[T, ...]:
    """`factor` times as many items. A smaller multiple is always part of a larger one."""
    dice = Random(0)
    shuffled = sorted(items, key=lambda _: dice.random())
    taken = islice(cycle(shuffled), max(1, round(len(items) * factor)))
    return tuple(item if n < len(items) else copy(item, n) for n, item in enumerate(taken))


def _with_fixed_beta(scenario: Scenario, beta: float) -> Scenario:
    lifetimes = (
        replace(lifetime, vm=replace(lifetime.vm, beta=beta, peak_beta=None), usage=())
        for lifetime in scenario.lifetimes
    )
    return replace(scenario, lifetimes=tuple(lifetimes))


def _with_fixed_prices(scenario: Scenario) -> Scenario:
    """Each site pays its own mean over the run."""

    def flat(prices: Series) -> Series:
        mean = prices.mean(scenario.start, scenario.end) or 0.0
        return replace(prices, values=(mean,) * len(prices))

    sites = (replace(site, prices=flat(site.prices), day_ahead=None) for site in scenario.sites)
    return replace(scenario, sites=tuple(sites))


def _with_scaled_prices(scenario: Scenario, factor: float) -> Scenario:
    def scaled(site: SiteInputs) -> SiteInputs:
        day_ahead = site.day_ahead.scaled(factor) if site.day_ahead else None
        return replace(site, prices=site.prices.scaled(factor), day_ahead=day_ahead)

    return replace(scenario, sites=tuple(map(scaled, scenario.sites)))


def _mean_utilisation(scenario: Scenario) -> float:
    """The share of the whole fleet that the VMs ask for, over the run."""
    length = scenario.end - scenario.start
    stays = [(each.vm, (each.end - each.start) / length) for each in scenario.lifetimes]
    return utilisation(
        sum(vm.cores * stay for vm, stay in stays) / sum(h.offered_cores for h in scenario.hosts),
        sum(vm.ram_gb * stay for vm, stay in stays) / sum(h.offered_ram_gb for h in scenario.hosts),
    )


@dataclass(frozen=True)
class Result:
    setting: Setting
    runs: Mapping[str, Run]  # by planner, without their schedules

    @property
    def totals(self) -> dict[str, Totals]:
        return {planner: run.totals for planner, run in self.runs.items()}


@dataclass(frozen=True)
class _Job:
    scenario: Scenario
    terms: replay.Terms
    planner: str
    options: Mapping[str, Any]

    @property
    def key(self) -> Hashable:
        """Several experiments include the scenario as it is. That runs once."""
        return id(self.scenario), self.terms, self.planner, repr(self.options)


def run_all(
    settings: Sequence[Setting],
    conf: cfg.ConfigOpts,
    processes: int,
    progress: Callable[[float], object],
) -> list[Result]:
    def job(setting: Setting, name: str) -> _Job:
        chosen = {**planner_conf.options(conf, name), **setting.options}
        return _Job(setting.scenario, setting.terms, name, chosen)

    wanted = [job(setting, name) for setting in settings for name in setting.planners]
    jobs = {each.key: each for each in wanted}
    runs: dict[Hashable, Run] = {}
    for key, run in zip(jobs, _results(list(jobs.values()), processes), strict=True):
        runs[key] = run
        progress(len(runs) / len(jobs))
    return [Result(s, {name: runs[job(s, name).key] for name in s.planners}) for s in settings]


def as_json(results: Sequence[Result]) -> dict[str, Any]:
    experiments: dict[str, list[dict[str, Any]]] = {}
    for result in results:
        totals = {planner: each.named() for planner, each in result.totals.items()}
        point = {"label": result.setting.label, "value": result.setting.value, "totals": totals}
        experiments.setdefault(result.setting.experiment, []).append(point)
    return {"version": 1, "experiments": experiments}


def _results(jobs: list[_Job], processes: int) -> Iterator[Run]:
    if processes == 1:
        yield from map(_run, jobs)
        return
    # Ctrl-C reaches the workers too. They end at once, and leave the message to this process.
    context, on_interrupt = multiprocessing.get_context("spawn"), (signal.SIGINT, signal.SIG_DFL)
    pool = ProcessPoolExecutor(processes, context, signal.signal, on_interrupt)
    try:
        yield from pool.map(_run, jobs)
    except BrokenProcessPool as error:
        raise FreqctlError("a simulation was killed; if memory ran out, lower --jobs") from error
    finally:
        pool.shutdown(cancel_futures=True)


def _run(job: _Job) -> Run:
    planner = options.planner_with(job.options, job.planner, job.scenario)
    return replace(
        replay.simulate(job.scenario, job.planner, planner, job.terms), schedule=(), snapshots=()
    )
