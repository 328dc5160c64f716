"""What `leastcost` costs, as a share of what `bcffs` costs with no limit on migrations.

    python benchmarks/leastcost.py [--paper-week DIR] [--modern-week DIR] [--data DIR ...]

The two named weeks are held against their targets. Then come weeks on which the planner was not
tuned: other seeds, and dates in the second half of 2010. Each --data folder holds prices.csv and
temperatures.csv for that year; without one, prices are generated. Everything here is simulated.
The exit code is 1 if a target is missed, if a VM-hour goes unserved that `bcffs` serves, or if a
held-out week costs more than with `bcffs`. tune.py has the weeks for tuning.
"""

import argparse
import random
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

from freqctl import conf, scenario
from freqctl.model import Limits, Plan, Snapshot
from freqctl.planners.bcffs import BCFFS
from freqctl.planners.leastcost import LeastCost
from freqctl.scenario.generator import FLEETS, Fleet, Recipe, generate
from freqctl.scenario.sources import Sources
from freqctl.signals.series import HOUR
from freqctl.signals.units import Quantity
from freqctl.simulator.replay import Terms, simulate

SETTINGS = {
    "20 an hour, within sites": Limits(migrations=20, cross_site=False),
    "20 an hour, anywhere": Limits(migrations=20),
    "no limit": Limits(),
    "no limit, within sites": Limits(cross_site=False),
}
TARGETS = {  # at most, and the aim
    "paper": {
        "20 an hour, within sites": (0.84, 0.78),
        "20 an hour, anywhere": (0.75, 0.68),
        "no limit": (0.54, 0.45),
    },
    "modern": {"20 an hour, within sites": (0.94, None), "no limit, within sites": (0.94, None)},
}
FIRST_HELD_OUT = datetime(2010, 7, 19, tzinfo=UTC)
FIRST_SEED = 100


class Clairvoyant(LeastCost):
    """Is told the week's coming prices. It shows what a perfect forecast would be worth."""

    def __init__(self, week: scenario.Scenario) -> None:
        super().__init__()
        self._week = week
        hours = [week.start + number * HOUR for number in range((week.end - week.start) // HOUR)]
        self._prices = {site.name: list(map(site.prices.at, hours)) for site in week.sites}

    def plan(self, snapshot: Snapshot) -> Plan:
        next_hour = (snapshot.time - self._week.start) // HOUR + 1
        sites = [
            replace(site, day_ahead_prices=tuple(self._prices[site.name][next_hour:]))
            for site in snapshot.sites
        ]
        return super().plan(replace(snapshot, sites=tuple(sites)))


def compare(
    name: str, week: scenario.Scenario, fleet: str, held_out: bool, foresight: bool
) -> bool:
    baseline = simulate(week, "bcffs", BCFFS()).totals
    print(f"{name}: bcffs costs {baseline.net_cost:.2f} with {baseline.migrations} migrations")
    all_met = True
    for setting, (most, aim) in TARGETS[fleet].items():
        planner = Clairvoyant(week) if foresight else LeastCost()
        limits = SETTINGS[setting]
        terms, began = Terms(limits=limits), time.process_time()
        totals = simulate(week, "leastcost", planner, terms).totals
        cpu_s, share = time.process_time() - began, totals.net_cost / baseline.net_cost
        bound = simulate(week, "bcffs", BCFFS(), terms).totals if limits != Limits() else baseline
        served = totals.unserved_vm_hours <= baseline.unserved_vm_hours
        met = served and share <= (1 if held_out else most)
        target = "under 1" if held_out else f"at most {most}" + (f", aim {aim}" if aim else "")
        print(
            f"  {setting:25}{share:6.3f} {totals.migrations:6} migrations, "
            f"{totals.unserved_vm_hours:g} VM-hours unserved, {cpu_s:4.1f} s of CPU; "
            f"bcffs under the same limits {bound.net_cost / baseline.net_cost:.3f}; "
            f"{target}: {'met' if met else 'MISSED'}",
            flush=True,
        )
        all_met &= met
    return all_met


def make_week(folder: Path | None, fleet: Fleet, start: datetime, seed: int) -> scenario.Scenario:
    """With six of the sites in `folder`, or with generated ones."""
    names = {Quantity.PRICE: "prices.csv", Quantity.TEMPERATURE: "temperatures.csv"}
    paths = {quantity: folder / name for quantity, name in names.items()} if folder else {}
    everywhere = Sources.read(paths, [], conf.load(), [])
    sites = random.Random(seed).sample(everywhere.sites, min(6, len(everywhere.sites)))
    sources = replace(everywhere, sites=sorted(sites))
    return generate(Recipe(seed=seed, fleet=fleet, sources=sources, start=start))


def held_out_weeks(folder: Path | None, count: int) -> Iterator[tuple[str, scenario.Scenario, str]]:
    """The two fleets take turns."""
    for number in range(count):
        fleet = list(TARGETS)[number % 2]
        start = FIRST_HELD_OUT + timedelta(days=number * 154 // count)
        name = f"{folder.name if folder else 'generated'} {start:%Y-%m-%d}, {fleet} fleet"
        yield name, make_week(folder, FLEETS[fleet], start, FIRST_SEED + number), fleet


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--paper-week", type=Path, metavar="DIR")
    parser.add_argument("--modern-week", type=Path, metavar="DIR")
    parser.add_argument("--data", type=Path, action="append", metavar="DIR")
    parser.add_argument("--weeks", type=int, default=6, help="held-out weeks for each --data")
    parser.add_argument("--foresight", action="store_true", help="tell the planner future prices")
    args = parser.parse_args()
    met = True
    for fleet, folder in (("paper", args.paper_week), ("modern", args.modern_week)):
        if folder:
            met &= compare(folder.name, scenario.read(folder), fleet, False, args.foresight)
    for folder in args.data or [None]:
        for name, week, fleet in held_out_weeks(folder, args.weeks):
            met &= compare(name, week, fleet, True, args.foresight)
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
