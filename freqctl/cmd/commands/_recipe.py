"""The options of `scenario generate` and `evaluate` that say what to generate."""

import argparse
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

from freqctl.cmd.commands import add_reader_options, bounded, utc_time
from freqctl.errors import ConfigError

if TYPE_CHECKING:
    from oslo_config import cfg

    from freqctl.scenario.generator import Recipe

_MOST_HOURS = 5 * 366 * 24


def _start(text: str) -> datetime:
    """Within the years that the readers take, with room for the history and the run."""
    start = utc_time(text)
    if not 1971 <= start.year <= 2090:
        raise argparse.ArgumentTypeError(f"{text!r} is not between the years 1971 and 2090")
    return start


def _site(text: str) -> str:
    if not text.strip() or not text.isprintable():
        raise argparse.ArgumentTypeError(f"{text!r} is not a name")
    return text.strip()


def add_recipe(parser: argparse.ArgumentParser) -> None:
    fleet = parser.add_argument_group("hosts and VMs")
    fleet.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")
    fleet.add_argument(
        "--fleet",
        choices=["paper", "modern"],
        default="paper",
        help="paper (the default) is Table I: 2,000 hosts of 1 to 4 cores and 2,000 VMs; "
        "modern has 600 hosts of 32 to 64 cores and 8,000 VMs",
    )
    for name in ("hosts", "vms"):
        fleet.add_argument(
            f"--{name}", type=bounded(int, 1, 2_000_000), metavar="N", help="replaces the fleet's"
        )
    fleet.add_argument(
        "--beta-traces",
        type=Path,
        metavar="PATH",
        help="fit the distribution of β to a folder or archive of traces in PlanetLab's format",
    )

    inputs = parser.add_argument_group(
        "prices and weather",
        "Each file has a time column and a column for each site, or is one that `freqctl feed "
        "show` reads, whose series then holds for every site.",
    )
    for name, what in (
        ("prices", "per kWh unless it says otherwise; generated without it"),
        ("temperatures", "in °C; generated without it"),
        ("carbon", "intensities in g/kWh"),
    ):
        inputs.add_argument(f"--{name}", type=Path, metavar="FILE", help=what)
    inputs.add_argument(
        "--site",
        action="append",
        default=[],
        type=_site,
        metavar="NAME",
        help="use only these sites; repeat it",
    )
    inputs.add_argument(
        "--start", type=_start, metavar="TIME", help="default: two weeks into the files"
    )
    inputs.add_argument(
        "--hours", type=bounded(int, 1, _MOST_HOURS), metavar="N", help="default: 168"
    )
    add_reader_options(parser, "the file of --prices")


def refuse_recipe(args: argparse.Namespace) -> None:
    """For a command that was given a scenario, so that nothing is generated."""
    parser = argparse.ArgumentParser()
    add_recipe(parser)
    for name, default in vars(parser.parse_args([])).items():
        if getattr(args, name) != default:
            option = f"--{name.replace('_', '-')}"
            raise ConfigError(f"{option}: it is for a generated scenario; drop it, or SCENARIO")


def read_recipe(args: argparse.Namespace, conf: "cfg.ConfigOpts", notes: list[str]) -> "Recipe":
    from freqctl.scenario import traces
    from freqctl.scenario.generator import FLEETS, Recipe
    from freqctl.scenario.sources import Sources
    from freqctl.signals.readers.reader import checked_hints
    from freqctl.signals.units import Quantity

    paths = {
        Quantity.PRICE: args.prices,
        Quantity.TEMPERATURE: args.temperatures,
        Quantity.CARBON: args.carbon,
    }
    hints = checked_hints(vars(args).get, "--", Quantity.PRICE)
    fleet = FLEETS[args.fleet]
    folder = args.beta_traces
    return Recipe(
        seed=args.seed,
        fleet=replace(fleet, hosts=args.hosts or fleet.hosts, vms=args.vms or fleet.vms),
        sources=Sources.read({k: v for k, v in paths.items() if v}, args.site, conf, notes, hints),
        start=args.start,
        hours=args.hours,
        mean_beta=traces.fit_mean_beta(folder) if folder else traces.PLANETLAB_MEAN_BETA,
    )
