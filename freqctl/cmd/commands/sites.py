"""`freqctl site`."""

from argparse import Namespace

from freqctl.client import Client
from freqctl.cmd.commands import Subparsers, _output, add_command, add_noun, bounded, utc_time
from freqctl.cmd.commands._output import Columns, Row


def _inputs(site: Row) -> str:
    if site["stale"]:
        return "stale"
    return "generated" if any(feed["generated"] for feed in site["feeds"]) else "fresh"


_COLUMNS: Columns = {
    "Site": "name",
    "Price/kWh": "price_per_kwh",
    "Currency": "currency",
    "°C": "temperature_c",
    "PUE": "pue",
    "Inputs": _inputs,
    "Hosts": "host_count",
    "Capped": "capped_hosts",
    "Off": "off_hosts",
    "VMs": "vm_count",
    "Measured W": lambda site: round(site["measured_w"]),
    "Modelled W": lambda site: round(site["modelled_w"]),
}
_CURTAILMENT_COLUMNS: Columns = {
    "Curtailment": "id",
    "Site": "site",
    "Max kW": "max_kw",
    "From": lambda each: _output.moment(each["start"]),
    "Until": lambda each: _output.moment(each["end"]),
    "In force": "in_force",
    "By": "who",
    "Reason": "reason",
}
_FEED_COLUMNS: Columns = {
    "Input": "quantity",
    "Feed": "feed",
    "Value": "value",
    "Stale": "stale",
    "Last success": lambda feed: _output.moment(feed["last_success"]),
    "Last error": "last_error",
}


def register(subparsers: Subparsers) -> None:
    verbs = add_noun(subparsers, "site", "list and show sites, or lower one's ceiling")
    add_command(verbs, "list", "list sites", _list)
    add_command(verbs, "show", "show a site and its feeds", _show).add_argument("site")

    text = "lower a site's ceiling for some time, as a demand-response call asks"
    parser = add_command(verbs, "curtail", text, _curtail)
    parser.add_argument("site")
    kw = bounded(float, 0, 1_000_000)
    parser.add_argument("--max-kw", type=kw, required=True, help="of its hosts, with cooling")
    text = "in ISO 8601; UTC unless it has an offset (default: now)"
    parser.add_argument("--start", type=utc_time, metavar="TIME", help=text)
    either = parser.add_mutually_exclusive_group(required=True)
    either.add_argument("--minutes", type=bounded(int, 1), metavar="N", help="how long it lasts")
    either.add_argument("--until", type=utc_time, metavar="TIME")
    parser.add_argument("--reason", default="")
    parser = add_command(verbs, "release", "end a site's curtailments early", _release)
    parser.add_argument("site")
    parser.add_argument("--id", type=int, help="only this one (default: all, also those to come)")


def _list(client: Client, args: Namespace) -> None:
    _output.show_list(args, client.items("sites"), _COLUMNS)


def _show(client: Client, args: Namespace) -> None:
    site = client.get("sites", args.site)
    if args.json:
        _output.print_json(site)
        return
    power = {f"power_{name}": value for name, value in (site["power"] or {}).items()}
    parts = ["feeds", "contract", "power", "curtailments"]
    _output.print_fields({**site, **site["contract"], **power}, leave_out=parts)
    print_curtailments(site["curtailments"])
    print()
    _output.print_table(site["feeds"], _FEED_COLUMNS)
    _output.print_notes(_output.cell(n) for feed in site["feeds"] for n in feed.get("notes", ()))


def print_curtailments(curtailments: list[Row]) -> None:
    if curtailments:
        print()
        _output.print_table(curtailments, _CURTAILMENT_COLUMNS)


def _curtail(client: Client, args: Namespace) -> None:
    body = {
        "max_kw": args.max_kw,
        "start": args.start and args.start.isoformat(),
        "end": args.until and args.until.isoformat(),
        "duration_s": args.minutes and 60 * args.minutes,
        "reason": args.reason,
    }
    made = client.call("POST", "sites", args.site, "curtailments", body=body)
    start, end = (_output.moment(made[key]) for key in ("start", "end"))
    sentence = (
        f"Curtailment {made['id']}: {args.site} is to draw at most {args.max_kw:g} kW from {start} "
        f"until {end}. `freqctl status` will say if it does not."
    )
    _output.show_outcome(args, made, sentence)
    status = client.get("status")
    if status["paused"] or status["cap_mode"] != "auto":
        state = "paused" if status["paused"] else f"in {status['cap_mode']} mode for caps"
        _output.print_notes([f"the controller is {state}, so no cap will follow by itself"])


def _release(client: Client, args: Namespace) -> None:
    one = [] if args.id is None else [args.id]
    site = client.call("DELETE", "sites", args.site, "curtailments", *one)
    left = f" {len(site['curtailments'])} more stand." * bool(site["curtailments"])
    _output.show_outcome(args, site, f"Ended. Caps at {args.site} follow in the next round.{left}")
