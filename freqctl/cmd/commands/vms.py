"""`freqctl vm`."""

from argparse import Namespace

from freqctl.client import Client
from freqctl.cmd.commands import Subparsers, _output, add_command, add_noun

_COLUMNS: _output.Columns = {
    "VM": "id",
    "Name": "name",
    "Project": "project",
    "Host": "host",
    "Cores": "cores",
    "RAM GB": "ram_gb",
    "β": lambda vm: f"{vm['beta']:.2f}" if vm["beta_measured"] else "unknown",
    "Slowdown": lambda vm: f"{vm['slowdown']:.1%}" if vm["running"] else "stopped",
    "Limit": lambda vm: None if vm["max_slowdown"] is None else f"{vm['max_slowdown']:.1%}",
    "Movable": "movable",
}


def register(subparsers: Subparsers) -> None:
    verbs = add_noun(subparsers, "vm", "list and show VMs")
    parser = add_command(verbs, "list", "list VMs", _list)
    parser.add_argument("--host")
    parser.add_argument("--project")
    add_command(verbs, "show", "show a VM", _show).add_argument("vm", help="its id")
    text = "say that a VM whose migration ended in error has been seen to"
    add_command(verbs, "acknowledge", text, _acknowledge).add_argument("vm", help="its id")


def _list(client: Client, args: Namespace) -> None:
    vms = client.items("vms", {"host": args.host, "project": args.project})
    _output.show_list(args, vms, _COLUMNS)


def _show(client: Client, args: Namespace) -> None:
    _output.show_one(args, client.get("vms", args.vm))


def _acknowledge(client: Client, args: Namespace) -> None:
    reply = client.call("POST", "vms", args.vm, "acknowledge")
    _output.show_outcome(args, reply, "Acknowledged.")
