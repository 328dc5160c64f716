"""`freqctl`, and how every program ends: with one line and an exit code, not a traceback."""

import argparse
import importlib
import os
import pkgutil
import signal
import sys
from collections.abc import Callable, Sequence
from importlib import metadata

from freqctl.cmd import commands
from freqctl.cmd.commands import CLOUD_HELP
from freqctl.errors import ConfigError, FreqctlError, InputError

EXIT_FAILED = 1
EXIT_BAD_INPUT = 2  # as argparse exits


def build_parser(program: str = "freqctl") -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=program, description="Operate a freqctl controller, or simulate one."
    )
    parser.add_argument("--version", action="version", version=metadata.version("freqctl"))
    parser.add_argument("--os-cloud", dest="cloud", metavar="NAME", help=CLOUD_HELP)
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in pkgutil.iter_modules(commands.__path__):
        if not module.name.startswith("_"):
            importlib.import_module(f"{commands.__name__}.{module.name}").register(subparsers)
    return parser


def run(args: argparse.Namespace) -> int:
    if "os_cloud" in args:  # it may stand before the command or after it
        args.os_cloud = args.os_cloud or args.cloud
    return guarded("freqctl", lambda: args.run(args))


def main(argv: Sequence[str] | None = None) -> int:
    return run(build_parser().parse_args(argv))


def guarded(program: str, action: Callable[[], int]) -> int:
    """Run `action`. An error may choose its exit code with an `exit_code` attribute."""
    try:
        code = action()
        sys.stdout.flush()
    except FreqctlError as error:
        print(f"{program}: {error}", file=sys.stderr)
        usual = EXIT_BAD_INPUT if isinstance(error, ConfigError | InputError) else EXIT_FAILED
        return getattr(error, "exit_code", usual)
    except BrokenPipeError:
        # The reader, such as `head`, has left. Keep Python from failing again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    except OSError as error:
        subject = f"{error.filename}: " if error.filename else ""
        print(f"{program}: {subject}{error.strerror or error}", file=sys.stderr)
        return EXIT_FAILED
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    return code
