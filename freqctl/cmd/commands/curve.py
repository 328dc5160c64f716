"""`freqctl curve fit`."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from freqctl.cmd.commands import Subparsers, add_noun
from freqctl.cmd.commands._output import print_json, print_notes, print_table

if TYPE_CHECKING:
    from freqctl.model.curve_fit import CurveFit

_BUSY_SLACK = 0.1  # this far outside the readings, a prediction needs no warning


def register(subparsers: Subparsers) -> None:
    verbs = add_noun(subparsers, "curve", "work with power curves")
    fit = verbs.add_parser(
        "fit",
        help="fit a power curve to a file of readings",
        description="Fit a power curve to a CSV file of mhz,busy,watts, as the controller does "
        "for a host. busy is the share of all CPU time that is in use, from 0 to 1.",
    )
    fit.add_argument("samples", metavar="SAMPLES.csv", type=Path)
    output = fit.add_mutually_exclusive_group()
    output.add_argument(
        "--predict",
        metavar="POINTS.csv",
        type=Path,
        help="print mhz,busy,watts for each mhz,busy row of this file",
    )
    output.add_argument("--json", action="store_true", help="print the curve as JSON")
    fit.set_defaults(run=_fit)


def _fit(args: argparse.Namespace) -> int:
    from dataclasses import asdict

    from freqctl.model.curve_fit import fit_curve

    mhz, busy, watts = _read(args.samples, "mhz", "busy", "watts")
    fit = fit_curve(mhz, busy, watts)
    if fit.outliers:
        print_notes([f"{args.samples}: left out {fit.outliers} readings far from the rest"])
    if args.predict:
        _predict(fit, args.predict)
    elif args.json:
        print_json(asdict(fit))
    else:
        _describe(fit, len(watts))
    return 0


def _read(path: Path, *columns: str) -> list[list[float]]:
    from freqctl.scenario.layout import SHARE, Range
    from freqctl.scenario.sheet import Sheet

    bounds = {"mhz": Range(10, 20_000), "busy": SHARE, "watts": Range(0.1, 100_000)}
    sheet = Sheet(path, columns)
    if "watts" in columns:
        sheet.require_rows("reading")
    values = [sheet.numbers(column, bounds[column]) for column in columns]
    print_notes(sheet.notes())
    return values


def _predict(fit: "CurveFit", path: Path) -> None:
    from freqctl.model.curve_fit import SAME_MHZ
    from freqctl.model.power import AWAKE_LOAD

    points = list(zip(*_read(path, "mhz", "busy"), strict=True))
    lowest, highest = fit.curve.mhz[0], fit.curve.mhz[-1]
    awake = [(mhz, busy) for mhz, busy in points if busy >= AWAKE_LOAD or not fit.curve.empty_w]
    if any(not lowest - SAME_MHZ <= mhz <= highest + SAME_MHZ for mhz, _ in awake):
        span = f"{lowest:g} to {highest:g} MHz"
        print_notes([f"{path}: the readings span {span}; points beyond get the nearer end's watts"])
    least, most = fit.least_busy, fit.most_busy
    if any(not least - _BUSY_SLACK <= busy <= most + _BUSY_SLACK for _, busy in awake):
        print_notes([f"{path}: the readings are {least:.0%} to {most:.0%} busy; beyond is a guess"])
    print("mhz,busy,watts")
    for mhz, busy in points:
        print(f"{mhz:.15g},{busy:.15g},{fit.curve.watts_at(mhz, busy):.2f}")


def _describe(fit: "CurveFit", readings: int) -> None:
    curve = fit.curve
    loads = {"IDLE W": 0.0, f"W AT {curve.knee:.0%} BUSY": curve.knee, "PEAK W": 1.0}
    rows = [
        {"MHZ": round(mhz)}
        | {
            heading: f"{curve.watts_at(mhz, load) if load else curve.idle_at(mhz):.1f}"
            for heading, load in loads.items()
        }
        for mhz in curve.mhz
    ]
    print_table(rows, {heading: heading for heading in rows[0]})
    print()
    if curve.empty_w is not None:
        print(f"With nothing to run it sleeps, and draws {curve.empty_w:.1f} W.")
    print(
        f"The mean error is {fit.error:.1%}, over {readings - fit.outliers} readings "
        f"from {fit.least_busy:.0%} to {fit.most_busy:.0%} busy."
    )
