"""`freqctl host`, `freqctl explain` and `freqctl place`."""

import textwrap
from argparse import Namespace

from freqctl.client import Client
from freqctl.cmd.commands import (
    Subparsers,
    _output,
    add_command,
    add_noun,
    add_period_options,
    bounded,
    period_query,
)
from freqctl.cmd.commands._output import Columns, Row, cell
from freqctl.errors import FreqctlError


def _state(host: Row) -> str:
    remarks = {
        "stale": host["stale"],
        "overloaded": host["overloaded"],
        "held out": host["held_out"],
        "held on": host["held_on"],
        "out of scope": not host["in_scope"],
    }
    shown = ", ".join(remark for remark, applies in remarks.items() if applies)
    return f"{host['state']} ({shown})" if shown else str(host["state"])


_COLUMNS: Columns = {
    "Host": "name",
    "Site": "site",
    "State": _state,
    "VMs": "vm_count",
    "Mean β": lambda h: h["mean_beta"] and round(h["mean_beta"], 2),
    "Cores": lambda h: f"{h['used_cores']:g}/{h['cores']:g}",
    "RAM GB": lambda h: f"{h['used_ram_gb']:.0f}/{h['ram_gb']:.0f}",
    "Cap MHz": "cap_mhz",
    "Max MHz": "max_mhz",
    "Watts": lambda h: None if h["watts"] is None else round(h["watts"]),
    "From": "watts_source",
}


def register(subparsers: Subparsers) -> None:
    verbs = add_noun(subparsers, "host", "list and show hosts, wake one, or take one down")
    parser = add_command(verbs, "list", "list hosts", _list)
    parser.add_argument("--site")
    parser.add_argument("--state", choices=["on", "off", "maintenance", "down"])
    add_command(verbs, "show", "show a host", _show).add_argument("host")
    parser = add_command(verbs, "energy", "show what a host drew, and what that cost", _energy)
    parser.add_argument("host")
    parser.add_argument("--daily", action="store_true", help="a line for each UTC day, not hour")
    add_period_options(parser, "96 lines before the end")

    text = "lift a host's cap, and leave it and its VMs alone"
    parser = add_command(verbs, "maintenance", text, _maintenance)
    parser.add_argument("host")
    either = parser.add_mutually_exclusive_group()
    either.add_argument("--reason", default="")
    either.add_argument("--end", action="store_true", help="give it back to the controller")

    text = "wake hosts that freqctl switched off, and keep them on until they are released"
    parser = add_command(verbs, "wake", text, _wake)
    which = parser.add_mutually_exclusive_group(required=True)
    which.add_argument("host", nargs="?")
    which.add_argument("--all", action="store_true", help="every host")
    either = parser.add_mutually_exclusive_group()
    either.add_argument("--reason", default="")
    either.add_argument("--release", action="store_true", help="let them be switched off again")

    text = "show what each frequency saves and loses on a host, and why one won"
    add_command(subparsers, "explain", text, _explain).add_argument("host")

    parser = add_command(subparsers, "place", "ask where a new VM should go", _place)
    parser.add_argument("--cores", type=bounded(int, 1), required=True)
    parser.add_argument("--ram-gb", type=bounded(float, 0, 1_000_000), required=True)
    parser.add_argument("--site", help="only this site")
    parser.add_argument(
        "--count", type=bounded(int, 1), default=1, help="how many such VMs; a line for each"
    )


def _list(client: Client, args: Namespace) -> None:
    hosts = client.items("hosts", {"site": args.site, "state": args.state})
    _output.show_list(args, hosts, _COLUMNS)


def _show(client: Client, args: Namespace) -> None:
    _output.show_one(args, client.get("hosts", args.host))


def _energy(client: Client, args: Namespace) -> None:
    query = {"step_s": str(86_400 if args.daily else 3600), **period_query(args)}
    reply = client.get("hosts", args.host, "history", query=query)
    columns: Columns = {
        "Start": lambda row: "Total" if row is reply["total"] else _output.moment(row["start"]),
        "Hours on": lambda row: f"{row['on_hours']:.2f}",
        "Capped": lambda row: f"{row['capped_hours']:.2f}",
        "Off": lambda row: f"{row['off_hours']:.2f}",
        "kWh\nmeasured": lambda row: f"{row['measured_kwh']:.3f}",
        "kWh\nmodelled": lambda row: f"{row['modelled_kwh']:.3f}",
        "kWh\ncooling": lambda row: f"{row['cooling_kwh']:.3f}",
        "kg\nCO2e": lambda row: f"{row['co2_kg']:.3f}",
        reply["currency"]: lambda row: f"{row['cost']:.4f}",
    }
    if args.json:
        _output.print_json(reply)
    else:
        _output.print_table([*reply["points"], reply["total"]], columns)


def _maintenance(client: Client, args: Namespace) -> None:
    method, body = ("DELETE", None) if args.end else ("PUT", {"reason": args.reason})
    host = client.call(method, "hosts", args.host, "maintenance", body=body)
    state = "out of" if args.end else "in"
    _output.show_outcome(args, host, f"{cell(host['name'])} is {state} maintenance.")


def _wake(client: Client, args: Namespace) -> None:
    method, body = ("DELETE", None) if args.release else ("PUT", {"reason": args.reason})
    reply = client.call(method, *(() if args.all else ("hosts", args.host)), "wake", body=body)
    who, option = ("Every host", "--all") if args.all else (cell(args.host),) * 2
    sentence = f"{who} may be switched off again."
    if not args.release:
        off = reply["off_hosts"] if args.all else int(reply["power"] in ("stopping", "off"))
        sentence = f"{who} stays on until `freqctl host wake {option} --release`."
        sentence += f" {off} will be woken; `freqctl host list` shows when." if off else ""
    _output.show_outcome(args, reply, sentence)


def _explain(client: Client, args: Namespace) -> None:
    reply = client.get("hosts", args.host, "explanation")
    if args.json:
        _output.print_json(reply)
        return
    host, currency = reply["host"], reply["currency"]
    beta = "" if host["mean_beta"] is None else f"mean β {host['mean_beta']:.2f}, "
    wait = "" if host["cpu_wait"] is None else f"CPU wait {host['cpu_wait']:.1%}, "
    print(
        f"{cell(host['name'])} at {cell(host['site'])}: {host['vm_count']} VMs, {beta}{wait}"
        f"{cell(reply['price_per_kwh'])} {currency}/kWh, PUE {reply['pue']:.2f}\n"
    )
    if reply["tradeoffs"]:
        _print_tradeoffs(reply["tradeoffs"], host["wanted_mhz"], currency)
        print("Modelled against full speed.\n")
    if about_curve := reply.get("about_curve"):  # an earlier controller has none
        print(textwrap.fill(cell(" ".join(about_curve)), 100), end="\n\n")
    print(textwrap.fill(cell(" ".join(reply["why"])), 100))


def _print_tradeoffs(rows: list[Row], wanted_mhz: int | None, currency: str) -> None:
    def remark(row: Row) -> str:
        if row["mhz"] == (wanted_mhz or rows[0]["mhz"]):
            return "<- chosen"
        return f"too slow for {row['too_slow_for']}" if row["too_slow_for"] else " "

    columns: Columns = {
        "MHz": "mhz",
        "Watts": lambda row: round(row["watts"]),
        f"Saved {currency}/h": lambda row: f"{row['saved_per_h']:.5f}",
        f"Lost {currency}/h": lambda row: f"{row['lost_per_h']:.5f}",
        "Net": lambda row: f"{row['saved_per_h'] - row['lost_per_h']:+.5f}",
        "Worst slowdown": lambda row: f"{row['worst_slowdown']:.1%}",
        "": remark,
    }
    _output.print_table(rows, columns)


def _place(client: Client, args: Namespace) -> None:
    body = {"cores": args.cores, "ram_gb": args.ram_gb, "site": args.site, "count": args.count}
    reply = client.call("POST", "placements", body=body)
    if args.json:
        _output.print_json(reply)
    else:
        for host in reply["placements"]:
            print(cell(host))
    if len(reply["placements"]) < args.count:
        raise FreqctlError(f"running hosts have room for {len(reply['placements'])} such VMs")
