"""`freqctl feed show`."""

import argparse
from decimal import Decimal
from pathlib import Path

from freqctl.clock import iso
from freqctl.cmd.commands import Subparsers, add_noun, add_reader_options
from freqctl.cmd.commands._output import print_notes


def register(subparsers: Subparsers) -> None:
    verbs = add_noun(subparsers, "feed", "read files of prices, temperatures or carbon")
    show = verbs.add_parser(
        "show",
        help="print a file as freqctl reads it",
        description="Print a CSV, Excel, JSON or ENTSO-E XML file, also a zipped one, as "
        "time,value: UTC interval starts, and values per kWh, in °C or in g/kWh.",
    )
    show.add_argument("file", metavar="FILE", type=Path)
    add_reader_options(show)
    show.set_defaults(run=_show)


def _show(args: argparse.Namespace) -> int:
    from freqctl.signals.readers import reader

    hints = reader.checked_hints(vars(args).get, prefix="--")
    reading = reader.read_file(args.file, hints)
    print_notes(reading.notes)
    print("time,value")
    for moment, value in reading.series:
        # Fifteen digits hide what dividing by 1000 leaves in the last bit. Adding 0 drops a -0.
        print(f"{iso(moment)},{Decimal(f'{value + 0:.15g}'):f}")
    return 0
