"""`freqctl savings`: prints what each lever saved or would save, and what the meters show."""

from argparse import Namespace
from collections.abc import Sequence
from decimal import Decimal

from freqctl.client import Client
from freqctl.cmd.commands import Subparsers, _output, add_command, add_period_options, period_query
from freqctl.cmd.commands._output import Row

_LEVERS = {
    "caps": "Frequency caps",
    "power_off": "Hosts switched off",
    "placement": "Placement on hosts",
    "site": "Choice of site",
    "migrations": "Migrations",
    "saved": "Energy saved",
}
_DRAWN = {
    "billed": "On VMs' bills",
    "empty_hosts": "Empty hosts",
    "off_hosts": "Hosts that were off: BMCs and boots",
    "other": "On no bill otherwise",
    "total": "Total",
}


def register(subparsers: Subparsers) -> None:
    text = "show what was saved, or would have been"
    parser = add_command(subparsers, "savings", text, _savings)
    parser.add_argument("--site")
    add_period_options(parser, "the beginning")


def _savings(client: Client, args: Namespace) -> None:
    report = client.get("savings", query={"site": args.site, **period_query(args)})
    where = f" at {_output.cell(args.site)}" if args.site else ""
    if args.json:
        _output.print_json(report)
    elif not report["host_hours"]["total"]:
        print(f"Nothing is on record{where}{_output.period_phrase(report)}.")
    else:
        baseline, currency = report["left_alone"], report["currency"]
        print(f"Savings{where}{_output.period_phrase(report)}")
        print(f"Baseline {baseline['name']}: {baseline['meaning']}.\n")
        rows = _levers(report["levers"], "measured")
        rows.append(_row("The baseline's energy", baseline["energy"]))
        _print_figures("What was done", rows, currency)
        if report["forecast"]:
            _print_figures(
                "What would have been saved in auto", _levers(report["forecast"]), currency
            )
        if report["host_hours"]["capped"] or report["kinds"]:
            _print_trials(report)
        basis = "measured" if report["measured"]["it_kwh"] else "modelled"
        if basis == "measured" and report["modelled"]["unmetered_it_kwh"]:
            basis = "measured where metered"
        rows = [
            _row(name, report["drawn"][key], "modelled" if key == "off_hosts" else basis)
            for key, name in _DRAWN.items()
        ]
        _print_figures("What the hosts drew, with cooling", rows, currency)
        if report["demand_charges"]:
            _print_demand_charges(report["demand_charges"], currency)
        _print_coverage(report)


def _row(what: str, figures: Row, basis: str = "modelled") -> Row:
    return {"what": what, "kwh": None, "co2_kg": None, **figures, "basis": basis}


def _levers(levers: Row, revenue_basis: str = "modelled") -> list[Row]:
    demand = levers["demand_charge"]
    return [
        *(_row(name, levers[key]) for key, name in _LEVERS.items()),
        *([_row("Demand charge saved", {"cost": demand})] if demand else []),
        _row("Revenue given up", {"cost": -levers["revenue_given_up"]}, revenue_basis),
        _row("Net", {"cost": levers["net"]}),
    ]


def _print_trials(report: Row) -> None:
    trials, currency = report["trials"], report["currency"]
    counts = f"{trials['capped']} capped quarters of an hour and {trials['held_out']} held out"
    if trials["kwh"]:
        rows = [_row("Energy saved, by the model", trials["modelled"])]
        for part, name in (("value", "Energy saved"), ("low", "  at least"), ("high", "  at most")):
            figures = {key: trials[key] and trials[key][part] for key in ("kwh", "co2_kg", "cost")}
            rows.append(_row(name, figures, "measured" if part == "value" else "95% interval"))
        _print_figures("Caps, by the meters", rows, currency)
        covered = trials["capped_host_hours"] / (report["host_hours"]["capped"] or 1)
        print(f"That is from {counts}, which cover {covered:.0%} of the capped time.")
        print(f"Less the discounts, it leaves {_interval(trials['net'], '.4f')} {currency}.")
    elif report["held_out_share"]:
        print(f"What caps save is not measured yet: metered hosts have had {counts}.")
    else:
        print("What caps save is not measured, since [ledger] held_out_share is 0.")
    if waits := trials["cpu_wait"]:
        print(
            f"vCPUs waited for a CPU {waits['with_caps']:.2%} of the time with caps, and "
            f"{waits['without_caps']:.2%} without: a change of {_interval(waits['added'], '+.2%')}."
        )
    if (hours := trials["hours_needed"]) and report["held_out_share"]:
        aim = "to know the saving to a tenth" if trials["kwh"] else "for a first interval"
        longer = f"{hours / 24:.0f} more days" if hours >= 48 else f"{hours:.1f} more hours"
        print(f"At this pace it takes about {longer} {aim}.")
    print()
    kinds = report["kinds"]
    if trials["kwh"] and (len(kinds) > 1 or kinds[0]["stopped_since"]):
        columns: _output.Columns = {
            "Kind of host": "name",
            "Held out": lambda kind: kind["trials"]["held_out"],
            f"Net {currency}, measured": lambda kind: _interval(kind["trials"]["net"], ".4f"),
            "Caps stopped since": lambda kind: _output.moment(kind["stopped_since"]),
        }
        _output.print_table(kinds, columns)
        print()


def _print_demand_charges(charges: Sequence[Row], currency: str) -> None:
    columns: _output.Columns = {
        "Demand charge at": "site",
        "Month ends": lambda each: _output.moment(each["month_end"]),
        "Peak kW": "peak_kw",
        "Baseline's, modelled": "left_alone_kw",
        f"{currency} for this time": "cost",
    }
    _output.print_table(charges, columns)
    print()


def _interval(interval: Row | None, form: str) -> str | None:
    if interval is None:
        return None
    return f"{interval['value']:{form}} ({interval['low']:{form}} to {interval['high']:{form}})"


def _print_figures(title: str, rows: Sequence[Row], currency: str) -> None:
    def rounded(value: float | None, places: int) -> Decimal | None:
        return None if value is None else round(Decimal(value), places) + 0  # no "-0.00"

    columns: _output.Columns = {
        title: "what",
        "kWh": lambda row: rounded(row["kwh"], 3),
        "kg CO2e": lambda row: rounded(row["co2_kg"], 3),
        currency: lambda row: rounded(row["cost"], 4),
        "Basis": "basis",
    }
    _output.print_table(rows, columns)
    print()


def _print_coverage(report: Row) -> None:
    """Say how much of the time had meters and calibrated curves, to judge the model by."""
    hours, measured_kwh = report["host_hours"], report["measured"]["it_kwh"]
    share = {key: f"{value / hours['total']:.0%}" for key, value in hours.items()}
    print(
        f"Of {hours['total']:.1f} host-hours, {share['capped']} were capped and {share['off']} off."
    )
    print(f"Power curves were measured for {share['calibrated']}, and assumed for the rest.")
    if measured_kwh:
        model_kwh = report["modelled"]["metered_it_kwh"]
        print(
            f"Meters covered {share['metered']} and showed {measured_kwh:.3f} kWh before cooling, "
            f"where the model gives {model_kwh:.3f} ({model_kwh / measured_kwh - 1:+.1%})."
        )
    else:
        print("No meter has checked the model.")
    hours = {**hours, "off": hours["off"] - hours["off_with_metered_idle"]}
    caveats = {
        "off": "were off before a meter had seen the host idle, and go by its curve",
        "unreported": "had no report, and count as full speed",
        "stale_price": "had stale inputs, and use the last known",
        "no_carbon": "had no carbon figure",
    }
    for key, caveat in caveats.items():
        if hours[key] >= 0.05:
            print(f"{hours[key]:.1f} host-hours {caveat}.")
