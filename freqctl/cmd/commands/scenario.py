"""`freqctl scenario generate` and `freqctl scenario export`."""

import argparse
import shlex
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from freqctl.client import Client
from freqctl.clock import iso
from freqctl.cmd.commands import (
    Subparsers,
    add_command,
    add_noun,
    add_period_options,
    bounded,
    period_query,
)
from freqctl.cmd.commands._output import print_notes
from freqctl.cmd.commands._recipe import add_recipe, read_recipe
from freqctl.cmd.commands._simulation import add_config
from freqctl.errors import ConfigError

if TYPE_CHECKING:
    from freqctl.scenario import Scenario


def register(subparsers: Subparsers) -> None:
    verbs = add_noun(subparsers, "scenario", "make a scenario for `freqctl simulate`")

    generating = verbs.add_parser(
        "generate",
        help="build one from a seed",
        description="Build a scenario from a seed. The defaults are the paper's Table I.",
    )
    _add_out(generating)
    add_config(generating)
    add_recipe(generating)
    vms = generating.add_argument_group("other VMs").add_mutually_exclusive_group()
    vms.add_argument("--beta", type=bounded(float, 0, 1), help="give every VM this β")
    vms.add_argument(
        "--vm-trace",
        type=Path,
        nargs=2,
        metavar=("META", "SAMPLES"),
        help="take the VMs and their usage from the two CSV files of an OpenDC trace, "
        "such as Bitbrains'; --hours then defaults to its length",
    )
    generating.set_defaults(run=_generate)

    text = "save a running controller's fleet, VMs and prices"
    exporting = add_command(verbs, "export", text, _export, has_json=False)
    _add_out(exporting)
    add_period_options(exporting, "a week before the end")


def _add_out(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="a new folder")


def _generate(args: argparse.Namespace) -> int:
    from freqctl import conf as options
    from freqctl.scenario import generator, traces, writer

    if args.beta_traces and (args.beta is not None or args.vm_trace):
        raise ConfigError("--beta-traces: --beta and --vm-trace set β too; give one of the three")
    if args.vm_trace and args.vms:
        raise ConfigError("--vms: the VMs come from --vm-trace; give one of the two")
    writer.require_unused(args.out)
    conf, notes = options.load(args.config), list[str]()
    trace = traces.read_trace(args.vm_trace[0], args.vm_trace[1], notes) if args.vm_trace else None
    recipe = replace(read_recipe(args, conf, notes), fixed_beta=args.beta, trace=trace)
    scenario = generator.generate(recipe, conf)
    writer.write(scenario, args.out, conf)
    print_notes(notes)
    _print_written(scenario, args.out, "--planner bfd --planner bcffs --planner leastcost")
    return 0


def _export(client: Client, args: argparse.Namespace) -> None:
    from freqctl import conf as options
    from freqctl.scenario import layout, read, writer

    writer.require_unused(args.out)
    reply = client.request("GET", "scenario", query=period_query(args))
    files = writer.unpack(reply.content, reply.url)
    writer.save(files, args.out)
    conf = options.load([args.out / layout.OPTIONS] if layout.OPTIONS in files else [])
    _print_written(read(args.out, conf), args.out, "--planner recorded --planner leastcost")


def _print_written(scenario: "Scenario", folder: Path, planners: str) -> None:
    print(f"Wrote {scenario.size}, from {iso(scenario.start)} until {iso(scenario.end)}.")
    print(scenario.description)
    print(f"Next: freqctl simulate {shlex.quote(str(folder))} {planners} --out results")
