"""Tries other values for `leastcost`'s constants, on the weeks that are set aside for tuning.

    python benchmarks/tune.py [--data DIR ...] [CHANGE ...]

A CHANGE is `module.CONSTANT=value`, such as `hosts._GAP_FILLED=0.7`, or several joined by commas.
Each --data folder holds prices.csv and temperatures.csv for 2010; generated prices take a turn too.
The weeks lie in the first half of that year, clear of paper-week and modern-week. The script prints
the mean net cost as a share of `bcffs`'s, and each change's effect with its standard error.
"""

import argparse
import statistics
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from unittest import mock

from leastcost import SETTINGS, TARGETS, make_week

from freqctl.planners.bcffs import BCFFS
from freqctl.planners.leastcost import LeastCost
from freqctl.scenario import Scenario
from freqctl.scenario.generator import FLEETS
from freqctl.simulator.replay import Terms, simulate

NEW_YEAR = datetime(2010, 1, 1, tzinfo=UTC)
FIRST_DAYS = (*range(16, 52, 7), *range(67, 145, 7), 161, 168)


def tuning_weeks(args: argparse.Namespace) -> Iterator[Scenario]:
    whole, folders = FLEETS[args.fleet], [*args.data, None]
    fleet = replace(whole, hosts=round(whole.hosts * args.scale), vms=round(whole.vms * args.scale))
    for seed in range(args.weeks):
        # A stride of 7 spreads even a few weeks over the half-year.
        start = NEW_YEAR + timedelta(days=FIRST_DAYS[seed * 7 % len(FIRST_DAYS)])
        yield make_week(folders[seed % len(folders)], fleet, start, seed)


def net_costs(weeks: list[Scenario], terms: Terms, change: str = "") -> list[float]:
    with ExitStack() as patches:
        for name, value in (each.split("=") for each in change.split(",") if each):
            patches.enter_context(mock.patch(f"freqctl.planners.leastcost.{name}", number(value)))
        return [simulate(week, "leastcost", LeastCost(), terms).totals.net_cost for week in weeks]


def number(text: str) -> float:
    return int(text) if text.isdigit() else float(text)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("changes", nargs="*", metavar="CHANGE")
    parser.add_argument("--data", type=Path, action="append", default=[], metavar="DIR")
    parser.add_argument("--fleet", choices=TARGETS, default="paper")
    parser.add_argument("--setting", choices=SETTINGS, action="append", help="default: the fleet's")
    parser.add_argument("--weeks", type=int, default=20, help="at least 2")
    parser.add_argument("--scale", type=float, default=0.5, help="of the fleet and the budget")
    args = parser.parse_args()
    weeks = list(tuning_weeks(args))
    baselines = [simulate(week, "bcffs", BCFFS()).totals.net_cost for week in weeks]
    for setting in args.setting or TARGETS[args.fleet]:
        limits = SETTINGS[setting]
        if limits.migrations:
            limits = replace(limits, migrations=round(limits.migrations * args.scale))
        before = net_costs(weeks, Terms(limits=limits))
        shares = [cost / baseline for cost, baseline in zip(before, baselines, strict=True)]
        print(f"{setting}: {statistics.mean(shares):.4f}, at worst {max(shares):.3f}", flush=True)
        for change in args.changes:
            after = net_costs(weeks, Terms(limits=limits), change)
            effects = [(a - b) / c for a, b, c in zip(after, before, baselines, strict=True)]
            error = statistics.stdev(effects) / len(effects) ** 0.5
            print(f"  {statistics.mean(effects):+.4f} ± {error:.4f}  {change}", flush=True)


if __name__ == "__main__":
    main()
