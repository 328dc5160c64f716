"""The options that choose a span of time."""

import argparse
from datetime import UTC, datetime, timedelta

from freqctl.cmd.commands._arguments import utc_time
from freqctl.cmd.commands._output import Row, moment
from freqctl.errors import InputError


def _month(text: str) -> tuple[datetime, datetime]:
    try:
        start = datetime.strptime(text, "%Y-%m").replace(tzinfo=UTC)
        return start, (start + timedelta(days=31)).replace(day=1)
    except (ValueError, OverflowError):
        raise argparse.ArgumentTypeError(f"{text!r} is no month such as 2026-03") from None


def add_options(parser: argparse.ArgumentParser, default_start: str) -> None:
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


def query(args: argparse.Namespace) -> dict[str, str | None]:
    if args.month and (args.start or args.end):
        raise InputError("give either --month, or --start and --end")
    start, end = args.month or (args.start, args.end)
    if start and end and start > end:
        raise InputError("--start is later than --end")
    return {"start": start and start.isoformat(), "end": end and end.isoformat()}


def phrase(reply: Row) -> str:
    """The time that a reply covers, to follow a noun."""
    if reply["start"] == reply["end"]:
        return " in that time, so far"
    return f" from {moment(reply['start'])} to {moment(reply['end'])}"
