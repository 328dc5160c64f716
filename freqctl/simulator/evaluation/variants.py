"""A scenario with one thing changed."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import cycle, islice
from random import Random
from typing import TypeVar

from freqctl.model import Host
from freqctl.model.power import utilisation
from freqctl.scenario import Lifetime, Scenario, SiteInputs
from freqctl.signals.series import Series

T = TypeVar("T")


def resized(scenario: Scenario, hosts: float, vms: float) -> Scenario:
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
    """A smaller multiple is always part of a larger one."""
    dice = Random(0)
    shuffled = sorted(items, key=lambda _: dice.random())
    taken = islice(cycle(shuffled), max(1, round(len(items) * factor)))
    return tuple(item if n < len(items) else copy(item, n) for n, item in enumerate(taken))


def with_fixed_beta(scenario: Scenario, beta: float) -> Scenario:
    lifetimes = (
        replace(lifetime, vm=replace(lifetime.vm, beta=beta, peak_beta=None), usage=())
        for lifetime in scenario.lifetimes
    )
    return replace(scenario, lifetimes=tuple(lifetimes))


def with_fixed_prices(scenario: Scenario) -> Scenario:
    """Each site pays its own mean over the run."""

    def flat(prices: Series) -> Series:
        mean = prices.mean(scenario.start, scenario.end) or 0.0
        return replace(prices, values=(mean,) * len(prices))

    sites = (replace(site, prices=flat(site.prices), day_ahead=None) for site in scenario.sites)
    return replace(scenario, sites=tuple(sites))


def with_scaled_prices(scenario: Scenario, factor: float) -> Scenario:
    def scaled(site: SiteInputs) -> SiteInputs:
        day_ahead = site.day_ahead.scaled(factor) if site.day_ahead else None
        return replace(site, prices=site.prices.scaled(factor), day_ahead=day_ahead)

    return replace(scenario, sites=tuple(map(scaled, scenario.sites)))


def mean_utilisation(scenario: Scenario) -> float:
    """The share of the whole fleet that the VMs ask for, over the run."""
    length = scenario.end - scenario.start
    stays = [(each.vm, (each.end - each.start) / length) for each in scenario.lifetimes]
    return utilisation(
        sum(vm.cores * stay for vm, stay in stays) / sum(h.offered_cores for h in scenario.hosts),
        sum(vm.ram_gb * stay for vm, stay in stays) / sum(h.offered_ram_gb for h in scenario.hosts),
    )
