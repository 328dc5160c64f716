"""`freqctl status`, `freqctl pause`, `freqctl resume` and `freqctl audit`."""

from argparse import Namespace

from freqctl.client import Client
from freqctl.cmd.commands import Subparsers, _output, add_command
from freqctl.cmd.commands._output import Row, cell
from freqctl.cmd.commands.sites import print_curtailments

_EXIT_NEEDS_ATTENTION = 7


def register(subparsers: Subparsers) -> None:
    text = "show what the controller is doing, and what needs attention"
    parser = add_command(subparsers, "status", text, _status)
    parser.add_argument(
        "--check", action="store_true", help=f"exit with {_EXIT_NEEDS_ATTENTION} if anything does"
    )
    parser = add_command(subparsers, "pause", "stop acting, and lift every cap", _pause)
    parser.add_argument("--reason", default="")
    add_command(subparsers, "resume", "act again", _resume)
    parser = add_command(subparsers, "audit", "show who did what, and refused requests", _audit)
    parser.add_argument("--action", help="such as pause, approve or refused")
    parser.add_argument("--limit", type=int, default=50, help="how many (default: %(default)s)")


def _status(client: Client, args: Namespace) -> int:
    status = client.get("status")
    if args.json:
        _output.print_json(status)
    else:
        _print_status(status)
    return _EXIT_NEEDS_ATTENTION if args.check and status["attention"] else 0


def _print_status(status: Row) -> None:
    levers = {"caps": "cap_mode", "migrations": "migration_mode", "power": "power_mode"}
    own = [
        f"{name}: {status[key]}" for name, key in levers.items() if status[key] != status["mode"]
    ]
    _output.print_fields(
        {
            "Mode": [status["mode"], *own, *(["paused"] if status["paused"] else [])],
            "Cloud": status["cloud"] + (" (simulated)" if status["simulated"] else ""),
            "Planner": status["planner"],
            "Leader": status["leader"],
            "Last round": _output.moment(status["last_round"]),
            "Hosts": f"{status['host_count']}: {status['capped_hosts']} capped, "
            f"{status['off_hosts']} off, {status['overloaded_hosts']} overloaded",
            "VMs": status["vm_count"],
            "Frequency": f"{status['frequency_measured_hosts']} hosts measured, "
            f"{status['request_only_hosts']} known only by the request",
            "Power": f"{status['measured_w']:.0f} W measured, "
            f"{status['modelled_w']:.0f} W modelled",
        }
    )
    print_curtailments(status["curtailments"])
    if held_back := status["held_back_per_h"]:
        from freqctl.planners.held_back import name_of

        print("\nSavings that limits hold back, modelled:")
        for option, per_h in held_back.items():
            print(f"  {name_of(option)}: {cell(per_h)} {status['currency']} an hour")
    print("\nNeeds attention:" if status["attention"] else "\nNothing needs attention.")
    for item in status["attention"]:
        print(f"  {cell(item['message'])}")
    if hidden := status["attention_count"] - len(status["attention"]):
        print(f"  and {hidden} more")


def _pause(client: Client, args: Namespace) -> None:
    status = client.call("POST", "pause", body={"reason": args.reason})
    _output.show_outcome(args, status, "Paused. Each agent lifts its cap at its next report.")


def _resume(client: Client, args: Namespace) -> None:
    status = client.call("POST", "resume")
    _output.show_outcome(args, status, f"Resumed in {status['mode']} mode.")


def _audit(client: Client, args: Namespace) -> None:
    entries = client.get("audit", query={"action": args.action, "limit": args.limit})["entries"]
    columns: _output.Columns = {
        "Time": lambda entry: _output.moment(entry["time"]),
        "Who": "who",
        "Action": "action",
        "Subject": "subject",
        "Detail": "detail",
    }
    _output.show_list(args, entries, columns)
