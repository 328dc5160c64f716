"""Builds a scenario from a seed. The same recipe always gives the same scenario."""

import math
import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import product
from typing import TypeVar

from oslo_config import cfg

from freqctl.conf import model
from freqctl.model import VM, Host
from freqctl.scenario.contents import Lifetime, Scenario
from freqctl.scenario.sources import Sources
from freqctl.scenario.traces import PLANETLAB_MEAN_BETA, VMTrace

WEEK_HOURS = 168
T = TypeVar("T")
Size = tuple[float, float]  # cores, and RAM in GB


@dataclass(frozen=True, kw_only=True)
class Fleet:
    """Each host and each VM takes one of the sizes, all of which are equally likely."""

    hosts: int
    vms: int
    host_sizes: Sequence[Size]
    vm_sizes: Sequence[Size]


FLEETS = {
    "paper": Fleet(
        hosts=2000,
        vms=2000,
        host_sizes=tuple(product(range(1, 5), range(16, 33))),
        vm_sizes=tuple(product([1], range(8, 33))),
    ),
    "modern": Fleet(
        hosts=600,
        vms=8000,
        host_sizes=((32, 128), (48, 256), (64, 256), (64, 512)),
        vm_sizes=(
            *((1, 2), (1, 4), (2, 4), (2, 8), (2, 8)),
            *((4, 8), (4, 16), (4, 32), (8, 32), (16, 64)),
        ),
    ),
}


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The defaults are the paper's Table I."""

    seed: int = 0
    fleet: Fleet = FLEETS["paper"]
    sources: Sources = Sources()
    start: datetime | None = None
    hours: int | None = None  # a week, or the length of `trace`
    mean_beta: float = PLANETLAB_MEAN_BETA
    fixed_beta: float | None = None  # for every VM, in place of the distribution
    trace: VMTrace | None = None  # real VMs, in place of the fleet's


def generate(recipe: Recipe, conf: cfg.ConfigOpts | None = None) -> Scenario:
    """`conf` gives the hosts their steps and their curve; without it they have the paper's."""
    hours = recipe.hours or (recipe.trace.hours if recipe.trace else WEEK_HOURS)
    start = recipe.start or recipe.sources.earliest_start(hours)
    end = start + timedelta(hours=hours)

    hosts = tuple(_hosts(recipe))
    if conf is not None:
        curve, steps_mhz = model.curve(conf), model.steps_mhz(conf)
        hosts = tuple(replace(host, curve=curve, steps_mhz=steps_mhz) for host in hosts)
    if recipe.trace:
        lifetimes = recipe.trace.shifted(start, end)
        origin = f"Hosts are generated from seed {recipe.seed}. VMs are from {recipe.trace.name}."
    else:
        lifetimes, fixed = tuple(_lifetimes(recipe, start, hours)), recipe.fixed_beta
        beta = f"a mean β of {recipe.mean_beta:.4g}" if fixed is None else f"every β at {fixed:g}"
        origin = f"Hosts and VMs are generated from seed {recipe.seed}, with {beta}."

    sources = replace(recipe.sources, sites=list({host.site for host in hosts}))
    return Scenario(
        sites=sources.between(start, end, recipe.seed),
        hosts=hosts,
        lifetimes=lifetimes,
        description=f"{origin} {sources.describe()}",
    )


class _Dice:
    """Uses only `random()`, the one method whose sequence Python promises to keep.

    Each purpose has dice of its own, so that more VMs leave the hosts as they were.
    """

    def __init__(self, seed: int, purpose: str) -> None:
        self._random = random.Random(f"{seed} {purpose}").random

    def pick(self, choices: Sequence[T]) -> T:
        return choices[int(self._random() * len(choices))]

    def exponential(self, mean: float) -> float:
        return -mean * math.log(1 - self._random())


def _hosts(recipe: Recipe) -> Iterator[Host]:
    dice, sites = _Dice(recipe.seed, "hosts"), sorted(recipe.sources.sites)
    for number in range(recipe.fleet.hosts):
        cores, ram_gb = dice.pick(recipe.fleet.host_sizes)
        site = sites[number % len(sites)]
        yield Host(name=f"h{number:05}", site=site, cores=cores, ram_gb=ram_gb)


def _lifetimes(recipe: Recipe, start: datetime, hours: int) -> Iterator[Lifetime]:
    """Boot times and durations are uniform over the run, and β is exponential, cut off at 1."""
    dice = _Dice(recipe.seed, "vms")
    for number in range(recipe.fleet.vms):
        cores, ram_gb = dice.pick(recipe.fleet.vm_sizes)
        boot = dice.pick(range(hours))
        end = min(hours, boot + 1 + dice.pick(range(hours)))
        # Drawn even if it is fixed, so that a seed's VMs stay the same.
        drawn = round(min(1.0, dice.exponential(recipe.mean_beta)), 4)
        beta = drawn if recipe.fixed_beta is None else recipe.fixed_beta
        vm = VM(id=f"v{number:06}", cores=cores, ram_gb=ram_gb, beta=beta)
        yield Lifetime(vm, start + timedelta(hours=boot), start + timedelta(hours=end))
