"""`freqctl plan`."""

from argparse import Namespace

from freqctl.client import Client
from freqctl.cmd.commands import Subparsers, _output, add_command, add_noun
from freqctl.cmd.commands._output import Columns, Row, cell


def _change(fall: float, places: int, unit: str = "") -> str:
    """In words, since a saving or a loss below zero is easily misread."""
    if not round(fall, places):
        return "the same"
    return f"{abs(fall):.{places}f}{unit} {'less' if fall > 0 else 'more'}"


_FIGURES: Columns = {
    "Power": lambda row: _change(row["saved_w"], 0, " W"),
    "Energy cost/h": lambda row: _change(row["saved_per_h"], 4),
    "Revenue/h": lambda row: _change(row["lost_per_h"], 4),
}


def register(subparsers: Subparsers) -> None:
    verbs = add_noun(subparsers, "plan", "list, show, approve and reject plans")
    parser = add_command(verbs, "list", "list the newest plans", _list)
    parser.add_argument("--state", help="such as pending, running or failed")
    parser.add_argument("--limit", type=int, default=20, help="how many (default: %(default)s)")
    for verb, text, run in (
        ("show", "show a plan's steps, with what each saves and loses", _show),
        ("approve", "start a pending plan", _decide),
        ("reject", "turn down a pending plan", _decide),
    ):
        parser = add_command(verbs, verb, text, run)
        parser.add_argument("plan", type=int, help="its id")
        parser.set_defaults(verb=verb)


def _list(client: Client, args: Namespace) -> None:
    plans = client.get("plans", query={"state": args.state, "limit": args.limit})["plans"]
    columns: Columns = {
        "Plan": "id",
        "Made": lambda plan: _output.moment(plan["created"]),
        "Cause": "cause",
        "State": "state",
        "Steps": lambda plan: [f"{n} {action}" for action, n in plan["step_counts"].items()],
    }
    _output.show_list(args, plans, {**columns, **_FIGURES})


def _describe(step: Row) -> str:
    match step["action"]:
        case "cap" if step["mhz"]:
            return f"cap {step['host']} at {step['mhz']} MHz"
        case "cap":
            return f"lift the cap of {step['host']}"
        case "place":
            return f"place {step['vm_name'] or step['vm']} on {step['host']}"
        case "migrate":
            verb = "relief: move" if step["purpose"] == "relief" else "move"
            return f"{verb} {step['vm_name'] or step['vm']} from {step['source']} to {step['host']}"
    return f"{step['action'].replace('_', ' ')} {step['host']}"


def _show(client: Client, args: Namespace) -> None:
    plan = client.get("plans", args.plan)
    if args.json:
        _output.print_json(plan)
        return
    state = f"{plan['state']} ({cell(plan['reason'])})" if plan["reason"] else plan["state"]
    print(f"Plan {plan['id']} by {plan['planner']}, {_output.moment(plan['created'])}: {state}\n")
    columns: Columns = {"#": "number", "Step": _describe, "After": "needs", **_FIGURES}
    _output.print_table(plan["steps"], {**columns, "State": "state", "Reason": "reason"})
    cost, revenue = (
        _change(plan[key], 4, f" {plan['currency']}") for key in ("saved_per_h", "lost_per_h")
    )
    print(
        f"\nAgainst doing nothing, each hour's energy costs {cost} and its revenue is {revenue}; "
        f"its moves cost {cell(plan['one_off_cost'])} once. All modelled."
    )


def _decide(client: Client, args: Namespace) -> None:
    plan = client.call("POST", "plans", args.plan, args.verb)
    _output.show_outcome(args, plan, f"Plan {plan['id']} is {plan['state']}.")
