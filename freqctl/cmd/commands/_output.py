"""How commands print: tables for people, and JSON for programs."""

import argparse
import json
import re
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Any

Row = Mapping[str, Any]
Columns = Mapping[str, str | Callable[[Row], object]]  # heading -> a key, or how to get the cell


def cell(value: object) -> str:
    """Names come from tenants, so control characters never reach the terminal."""
    match value:
        case None | "" | []:
            return "-"
        case bool():
            return "yes" if value else "no"
        case float():
            return f"{value + 0.0:.0f}" if abs(value) >= 1000 else f"{value + 0.0:.4g}"
        case list():
            return ", ".join(map(cell, value))
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(value))


def moment(iso: str | None) -> str | None:
    """To the second."""
    return iso and f"{iso[:19]}Z"


def period_phrase(reply: Row) -> str:
    """The time that a reply covers, to follow a noun."""
    if reply["start"] == reply["end"]:
        return " in that time, so far"
    return f" from {moment(reply['start'])} to {moment(reply['end'])}"


def print_json(reply: object) -> None:
    print(json.dumps(reply, indent=2))


def print_table(rows: Iterable[Row], columns: Columns) -> None:
    from tabulate import tabulate

    values = [[row[c] if isinstance(c, str) else c(row) for c in columns.values()] for row in rows]
    if not values:
        print("(none)")
        return
    align = ["right" if _holds_numbers(column) else "left" for column in zip(*values, strict=True)]
    cells = [[cell(value) for value in row] for row in values]
    print(tabulate(cells, list(columns), disable_numparse=True, colalign=align))


def _holds_numbers(column: Sequence[object]) -> bool:
    """Also ones that a command has formatted, such as `+0.25` and `3.6%`."""
    if any(type(value) in (int, float, Decimal) for value in column):
        return True
    return all(re.fullmatch(r"[+-]?\d+\.\d+%?", str(value)) for value in column)


def print_fields(row: Row, leave_out: Sequence[str] = ()) -> None:
    width = max(map(len, row))
    for key, value in row.items():
        if key not in leave_out:
            print(f"{key:{width}}  {cell(value)}")


def show_list(args: argparse.Namespace, rows: Sequence[Row], columns: Columns) -> None:
    if args.json:
        print_json(rows)
    else:
        print_table(rows, columns)


def show_one(args: argparse.Namespace, row: Row) -> None:
    if args.json:
        print_json(row)
    else:
        print_fields(row)


def show_outcome(args: argparse.Namespace, reply: Row, sentence: str) -> None:
    if args.json:
        print_json(reply)
    else:
        print(sentence)


def print_notes(notes: Iterable[str]) -> None:
    for note in dict.fromkeys(notes):
        print(f"freqctl: note: {note}", file=sys.stderr)
