"""`freqctl evaluate`."""

import argparse
import os
from pathlib import Path

from freqctl.cmd.commands import Subparsers, bounded
from freqctl.cmd.commands._output import print_notes
from freqctl.cmd.commands._recipe import add_recipe, read_recipe, refuse_recipe
from freqctl.cmd.commands._simulation import (
    add_config,
    load_options,
    print_comparison,
    progress_bar,
)

_MOST_USUAL_JOBS = 8


def register(subparsers: Subparsers) -> None:
    parser = subparsers.add_parser(
        "evaluate",
        help="rerun the paper's evaluation and write it up with charts",
        description="Rerun the paper's experiments on a scenario, or on one that is generated.",
    )
    parser.add_argument(
        "scenario", type=Path, nargs="?", metavar="SCENARIO", help="a scenario's folder"
    )
    parser.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="where to write report.html and evaluation.json",
    )
    parser.add_argument(
        "--planner",
        action="append",
        default=[],
        metavar="NAME",
        help="run this one too in each of the paper's experiments; repeat it",
    )
    parser.add_argument(
        "--jobs",
        type=bounded(int, 1, 256),
        default=min(os.cpu_count() or 1, _MOST_USUAL_JOBS),
        metavar="N",
        help="how many simulations run at once (default: %(default)s)",
    )
    add_config(parser)
    add_recipe(parser)
    parser.set_defaults(run=_evaluate)


def _evaluate(args: argparse.Namespace) -> int:
    from freqctl import scenario as scenarios
    from freqctl.scenario.generator import generate
    from freqctl.simulator import evaluation, options, outputs
    from freqctl.simulator.report.evaluation import beside_the_paper, evaluation_report

    notes: list[str] = []
    conf = load_options(args, notes)
    if args.scenario:
        refuse_recipe(args)
        base = scenarios.read(args.scenario, conf, notes)
    else:
        base = generate(read_recipe(args, conf, notes), conf)
    for name in args.planner:
        options.build_planner(conf, name, base)  # a misspelt name should not wait for its turn
    outputs.prepare(args.out)
    print_notes(notes)

    settings = evaluation.settings(base, options.terms(conf), args.planner)
    with progress_bar("evaluate") as progress:
        results = evaluation.run_all(settings, conf, args.jobs, progress)
    outputs.write_json(args.out / outputs.EVALUATION, evaluation.as_json(results))
    outputs.write_report(args.out, evaluation_report(results, conf.model.currency))

    print_comparison(beside_the_paper(results[0]))
    print(f"\nAll figures are modelled. {base.description}".rstrip())
    print(f"See {args.out / outputs.REPORT} for every experiment.")
    return 0
