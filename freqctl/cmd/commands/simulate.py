"""`freqctl simulate`."""

import argparse
import gc
import textwrap
from pathlib import Path

from freqctl.cmd.commands import Subparsers, bounded
from freqctl.cmd.commands._output import print_notes
from freqctl.cmd.commands._simulation import (
    add_config,
    load_options,
    print_comparison,
    progress_bar,
)
from freqctl.simulator import rare_collections


def register(subparsers: Subparsers) -> None:
    parser = subparsers.add_parser(
        "simulate",
        help="replay a scenario through planners and compare their costs",
        description="Replay a scenario through each planner. The first is the baseline.",
    )
    parser.add_argument("scenario", type=Path, metavar="SCENARIO", help="the scenario's folder")
    parser.add_argument(
        "--planner",
        action="append",
        required=True,
        metavar="NAME",
        help="bfd, bcf, bcffs, leastcost, a plugin's name, or recorded (the cloud as it ran "
        "without freqctl); repeat it to compare",
    )
    parser.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="where to write summary.json, report.html and PLANNER/schedule.csv",
    )
    add_config(parser)
    parser.add_argument(
        "--price",
        type=bounded(float, 0, 1_000_000),
        metavar="PER_KWH",
        help="a flat price for every site, in place of the scenario's",
    )
    parser.add_argument(
        "--migrations-per-hour", type=bounded(int, 0), metavar="N", help="the most in any hour"
    )
    parser.add_argument(
        "--max-overload",
        type=bounded(float, 0, 1),
        metavar="SHARE",
        help="the share of VM time that may be spent on overloaded hosts (default: 0.001)",
    )
    parser.add_argument("--no-cross-site", action="store_true", help="move no VM between sites")
    parser.add_argument("--no-report", action="store_true", help="do not write report.html")
    parser.set_defaults(run=_simulate)


@rare_collections()
def _simulate(args: argparse.Namespace) -> int:
    from freqctl import scenario as scenarios
    from freqctl.planners import BUILT_IN
    from freqctl.simulator import comparison, options, outputs, replay

    notes: list[str] = []
    conf = load_options(args, notes)
    scenario = scenarios.read(args.scenario, conf, notes, price_per_kwh=args.price)
    planners = {name: options.build_planner(conf, name, scenario) for name in args.planner}
    terms = options.terms(conf, args.migrations_per_hour, args.no_cross_site, args.max_overload)
    outputs.prepare(args.out)
    print_notes(notes)

    runs, held_back = {}, []
    for name, planner in planners.items():
        with progress_bar(name) as progress:
            runs[name] = replay.simulate(scenario, name, planner, terms, progress)
        # This plans further rounds, which a plugin that keeps state would take for real ones.
        if name in BUILT_IN:
            held_back += comparison.held_back_savings(
                name, planner, runs[name], conf.model.currency
            )
    outputs.write_runs(args.out, runs)
    if not args.no_report:
        from freqctl.simulator.report.simulation import simulation_report

        title = args.scenario.resolve().name
        page = simulation_report(title, scenario, runs, terms, conf.model.currency, held_back)
        outputs.write_report(args.out, page)

    totals = {name: each.totals for name, each in runs.items()}
    print_comparison(comparison.compare(totals))
    print(f"\nAll figures are modelled, and money is in {conf.model.currency}.")
    for sentence in [*comparison.assumptions(scenario, terms, totals), *held_back]:
        print(textwrap.fill(sentence, 100, initial_indent="- ", subsequent_indent="  "))
    print(f"See {args.out / (outputs.SUMMARY if args.no_report else outputs.REPORT)}")
    print_notes(comparison.warnings(totals, terms.limits.max_overload))
    gc.freeze()  # the process ends now, and searching all that it holds for cycles takes long
    return 0
