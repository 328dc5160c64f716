"""`freqctl-agent`."""

import argparse
import logging
import math
import os
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

from freqctl_agent import version
from freqctl_agent.config import DEFAULT_PATH, print_sample
from freqctl_agent.errors import AgentError, ConfigError

_EXIT_FAILED, _EXIT_BAD_INPUT = 1, 2


def _seconds(text: str) -> float:
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not 0.1 <= seconds <= 3600:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number from 0.1 to 3600")
    return seconds


def _parser() -> argparse.ArgumentParser:
    common = argparse.ArgumentParser(add_help=False)
    common.add_argument(
        "--config",
        "--config-file",
        type=Path,
        metavar="FILE",
        default=argparse.SUPPRESS,  # or a command's default would replace what came before it
        help=f"the config file (default: {DEFAULT_PATH})",
    )
    parser = argparse.ArgumentParser(
        prog="freqctl-agent",
        description="Without a command, run the daemon: report this hypervisor's VMs and energy "
        "to the controller, and apply the frequency cap that it leases.",
        parents=[common],
    )
    parser.add_argument("--version", action="version", version=version())
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", dest="command")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text, parents=[common])

    sub = command("probe", "show as JSON what the agent can do on this host; change nothing")
    sub.add_argument("--sysfs-root", type=Path, metavar="DIR", help="stands for /sys")

    command("restore", "put back the limits that a killed agent left capped")

    def on_empty_host(name: str, text: str, seconds: float) -> argparse.ArgumentParser:
        sub = command(name, f"{text}, which must have no VMs")
        sub.add_argument(
            "--seconds",
            type=_seconds,
            default=seconds,
            help=f"how long to measure each point (default: {seconds:g})",
        )
        sub.add_argument(
            "--no-libvirt",
            action="store_true",
            help="vouch that no VM runs, on a host without libvirt",
        )
        return sub

    sub = on_empty_host("selftest", "show what each cap delivers and draws on this host", 4.0)
    sub.add_argument(
        "--out",
        type=Path,
        metavar="FILE",
        default=Path("freqctl-selftest.json"),
        help="the report, for a bug report (default: %(default)s)",
    )

    sub = on_empty_host("calibrate", "measure the power curve of this host", 10.0)
    sub.add_argument(
        "--allow-offline-cpus",
        action="store_true",
        help="vouch that the CPUs that are offline never run VMs",
    )

    command("sample-config", "print a config file that explains every option")
    return parser


def _run(args: argparse.Namespace) -> None:
    """Imports only the one command: a killed agent's cap stays until `restore` has started."""
    file = getattr(args, "config", None)
    match args.command:
        case "probe":
            from freqctl_agent.commands.probe import probe

            probe(file, args.sysfs_root)
        case "restore":
            from freqctl_agent.commands.restore import restore

            restore(file)
        case "calibrate":
            from freqctl_agent.commands.calibrate import calibrate

            calibrate(file, args.seconds, not args.no_libvirt, args.allow_offline_cpus)
        case "selftest":
            from freqctl_agent.commands.selftest import selftest

            selftest(file, args.out, args.seconds, not args.no_libvirt)
        case "sample-config":
            print_sample()
        case _:
            from freqctl_agent.commands.daemon import daemon

            daemon(file)


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error)


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    stamp = "" if "JOURNAL_STREAM" in os.environ else "%(asctime)s "
    logging.basicConfig(level=logging.INFO, format=f"{stamp}%(levelname)s %(message)s")
    try:
        _run(args)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the exit fails again
        return 128 + signal.SIGPIPE
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except (AgentError, OSError) as error:
        print(f"freqctl-agent: {_describe(error)}", file=sys.stderr)
        return _EXIT_BAD_INPUT if isinstance(error, ConfigError) else _EXIT_FAILED
    return 0
