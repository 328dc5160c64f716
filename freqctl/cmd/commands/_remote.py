"""What the commands that talk to a controller share."""

import argparse
import os
from collections.abc import Callable
from typing import TYPE_CHECKING

from freqctl.cmd.commands import Subparsers

if TYPE_CHECKING:
    from freqctl.client import Client

_DEFAULT_URL = "http://127.0.0.1:9393"

Run = Callable[["Client", argparse.Namespace], int | None]


def add_command(
    subparsers: Subparsers, name: str, text: str, run: Run, *, has_json: bool = True
) -> argparse.ArgumentParser:
    parser = subparsers.add_parser(
        name, help=text, description=text, epilog="The token is read from FREQCTL_TOKEN."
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
    if has_json:
        parser.add_argument("--json", action="store_true", help="print JSON, not a table")

    def connect_and_run(args: argparse.Namespace) -> int:
        from freqctl.client import Client

        token = os.environ.get("FREQCTL_TOKEN")
        return run(Client(args.url.split(","), token, args.ca_file), args) or 0

    parser.set_defaults(run=connect_and_run)
    return parser
