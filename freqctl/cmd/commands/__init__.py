"""The subcommands of `freqctl`, and the flags that they share.

Each module has `register(subparsers)`, which adds its parsers and sets `run(args) -> int` as their
default. All of them are imported at every start, so they import what is heavy inside `run`.
"""

import argparse
import math
import os
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import TypeAlias, TypeVar

from freqctl import client
from freqctl.client import Client
from freqctl.errors import InputError

Subparsers: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"

_DEFAULT_URL = "http://127.0.0.1:9393"
CLOUD_HELP = "log in to this cloud of clouds.yaml, and find the controller in its catalog"

Run = Callable[[Client, argparse.Namespace], int | None]

_Number = TypeVar("_Number", int, float)


def add_noun(subparsers: Subparsers, name: str, text: str) -> Subparsers:
    """A command such as `host`, whose verbs follow."""
    parser = subparsers.add_parser(name, help=text, description=text)
    return parser.add_subparsers(title="commands", metavar="COMMAND", required=True)


def add_command(
    subparsers: Subparsers, name: str, text: str, run: Run, *, has_json: bool = True
) -> argparse.ArgumentParser:
    """A command that calls a controller. `run` is given a client of it."""
    parser = subparsers.add_parser(
        name, help=text, description=text, epilog="Without a cloud, the token is FREQCTL_TOKEN."
    )
    parser.add_argument(
        "--url",
        default=os.environ.get("FREQCTL_URL") or _DEFAULT_URL,
        help="the controller, or several with commas (default: FREQCTL_URL, or %(default)s)",
    )
    parser.add_argument(
        "--ca-file",
        default=os.environ.get("FREQCTL_CA_FILE"),
        help="the authority that signed its certificate (default: FREQCTL_CA_FILE)",
    )
    parser.add_argument("--os-cloud", metavar="NAME", help=CLOUD_HELP)
    if has_json:
        parser.add_argument("--json", action="store_true", help="print JSON, not a table")
    parser.set_defaults(default_url=parser.get_default("url"))
    parser.set_defaults(run=lambda args: run(_connect(args), args) or 0)
    return parser


def _connect(args: argparse.Namespace) -> Client:
    # The `openstack` command brings its own login.
    log_in = getattr(args, "log_in", None)
    if not log_in and not args.os_cloud:
        return Client(args.url.split(","), os.environ.get("FREQCTL_TOKEN"), args.ca_file)
    # A cloud's token goes only to its catalog's address, or to one that was typed with it.
    urls = None if args.url is args.default_url else args.url.split(",")
    log_in = log_in or partial(client.from_clouds_yaml, args.os_cloud)
    return client.through_keystone(log_in, urls, args.ca_file)


def bounded(kind: type[_Number], least: float, most: float = math.inf) -> Callable[[str], _Number]:
    """An argparse type."""

    def parse(text: str) -> _Number:
        try:
            if least <= (value := kind(text)) <= most:
                return value
        except ValueError:
            pass
        what = "a whole number" if kind is int else "a number"
        span = f"of {least:,} or more" if most == math.inf else f"from {least:,} to {most:,}"
        raise argparse.ArgumentTypeError(f"{text!r} is not {what} {span}")

    return parse


def utc_time(text: str) -> datetime:
    """An argparse type: an ISO date or time, which is in UTC unless it has an offset."""
    try:
        given = datetime.fromisoformat(text)
        return (given if given.tzinfo else given.replace(tzinfo=UTC)).astimezone(UTC)
    except (ValueError, OverflowError):
        example = "2026-03-01 or 2026-03-01T08:00+01:00"
        raise argparse.ArgumentTypeError(f"{text!r} is no time such as {example}") from None


def add_reader_options(parser: argparse.ArgumentParser, file: str = "the file") -> None:
    """The flags that say what a downloaded file leaves open, for `reader.checked_hints`."""
    add = parser.add_argument_group(f"what {file} does not say").add_argument
    add("--column", metavar="NAME", help="the column, or the heading of the rows, with the values")
    add(
        "--where",
        metavar="COLUMN=VALUE",
        action="append",
        default=[],
        help="read only these rows, or sheet=NAME or file=NAME; may be repeated",
    )
    add("--timezone", metavar="ZONE", help="such as UTC or Europe/Berlin")
    add("--unit", metavar="UNIT", help="such as EUR/MWh, USD/kWh, C, F or g/kWh")
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="for dates such as 01/02/2025")
    add("--decimal", choices=("point", "comma"), help="for numbers such as 1,234")
    add("--stamps", choices=("start", "end"), help="which end of its interval a time marks")
    add("--period-minutes", metavar="N", type=bounded(int, 1, 60), help="of numbered periods")
    add("--encoding", metavar="NAME", help="a code page, such as cp1250")


def _month(text: str) -> tuple[datetime, datetime]:
    try:
        start = datetime.strptime(text, "%Y-%m").replace(tzinfo=UTC)
        return start, (start + timedelta(days=31)).replace(day=1)
    except (ValueError, OverflowError):
        raise argparse.ArgumentTypeError(f"{text!r} is no month such as 2026-03") from None


def add_period_options(parser: argparse.ArgumentParser, default_start: str) -> None:
    parser.add_argument(
        "--start",
        type=utc_time,
        metavar="TIME",
        help=f"in ISO 8601; UTC unless it has an offset (default: {default_start})",
    )
    parser.add_argument(
        "--end", type=utc_time, metavar="TIME", help="exclusive (default: as far as is charged)"
    )
    parser.add_argument("--month", type=_month, metavar="YYYY-MM", help="one month, in UTC")


def period_query(args: argparse.Namespace) -> dict[str, str | None]:
    """The span of time that `add_period_options` was given, as the API takes it."""
    if args.month and (args.start or args.end):
        raise InputError("give either --month, or --start and --end")
    start, end = args.month or (args.start, args.end)
    if start and end and start > end:
        raise InputError("--start is later than --end")
    return {"start": start and start.isoformat(), "end": end and end.isoformat()}
