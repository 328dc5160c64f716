"""`freqctl bill`: prints what VMs owe as a table, or exports it."""

import csv
import io
import re
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal

from freqctl.client import Client, Json
from freqctl.cmd.commands import Subparsers, _output, add_command, add_period_options, period_query
from freqctl.cmd.commands._output import Columns, Row
from freqctl.errors import InputError

_HEAD = ("start", "end", "currency", "final")
_SPAN_FIELDS = (
    *("vm", "start", "end", "project", "site", "host", "cores", "ram_gb", "max_mhz", "mhz", "beta"),
    *("currency", "pricing", "base_price_per_h", "cpu_price_per_h", "ram_gb_price_per_h"),
    "base_mhz",
)
_PRICE_LIST_FIELDS = ("tariff", "flavor", "flavor_price_per_h", "flavor_cpu_price_per_h")

# Where the list separator is not a comma, a spreadsheet also begins a cell after `;` or a tab.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@\uff1d\uff0b\uff0d\uff20])")
_NAMES = ("vm", "name", "project", "site", "host", "flavor")


def _rounded(key: str, places: int, per: int = 1) -> Callable[[Row], Decimal | None]:
    return lambda row: None if row[key] is None else round(Decimal(row[key]) / per, places)


_MONEY: Columns = {
    "List price": _rounded("list_price", 4),
    "Discount": _rounded("discount", 4),
    "Charge": _rounded("charge", 4),
}
_LINE_COLUMNS: Columns = {
    "VM": "vm",
    "Name": "name",
    "Project": "project",
    "Hours": _rounded("seconds", 2, per=3600),
    "Capped": _rounded("capped_seconds", 2, per=3600),
    "Unreported": _rounded("unreported_seconds", 2, per=3600),
    **_MONEY,
    "kWh\nmeasured": _rounded("measured_kwh", 3),
    "kWh\nmodelled": _rounded("modelled_kwh", 3),
    "kWh\ncooling": _rounded("cooling_kwh", 3),
    "kg\nCO2e": _rounded("co2_kg", 3),
}
_SPAN_COLUMNS: Columns = {
    "Start": lambda span: _output.moment(span["start"]),
    "Seconds": _rounded("seconds", 3),
    "Site": "site",
    "Host": "host",
    "Cores": "cores",
    "RAM GB": "ram_gb",
    "MHz": lambda span: span["mhz"] or "unreported",
    "β": lambda span: None if span["beta"] is None else round(Decimal(span["beta"]), 3),
    **_MONEY,
}


def register(subparsers: Subparsers) -> None:
    text = "show or export what VMs owe"
    parser = add_command(subparsers, "bill", text, _bill, has_json=False)
    parser.add_argument("--project")
    parser.add_argument("--vm", help="its id")
    add_period_options(parser, "the first of the month in which it ends")
    parser.add_argument("--spans", action="store_true", help="itemise the charges of --vm")
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--format", choices=["table", "csv", "json", "cloudkitty"], default="table")
    form.add_argument(
        "--json", dest="format", action="store_const", const="json", help="as --format json"
    )


def _bill(client: Client, args: Namespace) -> None:
    if args.spans and (args.vm is None or args.format == "cloudkitty"):
        raise InputError("--spans needs --vm, and prints a table, CSV or JSON")
    bill = _fetch(client, {"project": args.project, "vm": args.vm, **period_query(args)})
    if args.spans:
        query = {"project": args.project, "start": bill["start"], "end": bill["end"]}
        pages = client.pages("bills", args.vm, "spans", query=query)
        bill["spans"] = [span for page in pages for span in page["spans"]]

    if args.format == "table":
        _print(bill)
    elif args.format == "json":
        _output.print_json(bill)
    elif args.format == "csv":
        sys.stdout.buffer.write(_as_csv(bill, args.vm))
    else:
        from msgspec import json

        from freqctl.ledger.cloudkitty import dataframes

        if not bill["final"]:
            warning = "this bill is not final, and CloudKitty counts a frame as often as it is sent"
            print(f"freqctl: {warning}", file=sys.stderr)
        sys.stdout.buffer.write(json.format(dataframes(bill)) + b"\n")


def _fetch(client: Client, query: dict[str, str | None]) -> Json:
    """A whole bill. Charging goes on meanwhile, so later pages ask for the first one's time."""
    pages = [client.get("bills", query=query)]
    head = {key: pages[0][key] for key in _HEAD}
    while (marker := pages[-1]["next"]) is not None:
        same_time = {**query, "start": head["start"], "end": head["end"], "marker": marker}
        pages.append(client.get("bills", query=same_time))
    lines = [line for page in pages for line in page["lines"]]
    return {**head, "lines": lines, "total": _total([page["subtotal"] for page in pages])}


def _as_csv(bill: Json, vm: str | None) -> bytes:
    if "spans" in bill:
        spans = ({"vm": vm, **_flat(span)} for span in bill["spans"])
        has_list = any(span["tariff"] == "list" for span in bill["spans"])
        more = _PRICE_LIST_FIELDS if has_list else ()
        return _csv_of([*_SPAN_FIELDS, *bill["total"], *more], spans)
    head = {key: bill[key] for key in _HEAD}
    lines = (head | _flat(line) for line in bill["lines"])
    return _csv_of(["vm", "name", "project", *_HEAD, *bill["total"]], lines)


def _print(bill: Json) -> None:
    if not bill["lines"]:
        print(f"No charges{_output.period_phrase(bill)}.")
        return
    standing = "final" if bill["final"] else "not final: late reports can still change it"
    print(f"Charges in {bill['currency']}{_output.period_phrase(bill)} ({standing})\n")
    if "spans" in bill:
        _output.print_table(map(_flat, bill["spans"]), _SPAN_COLUMNS)
        print()
    rows: Sequence[Row] = [_flat(line) for line in bill["lines"]]
    if len(rows) > 1:
        rows = [*rows, {"vm": "Total", "name": " ", "project": " ", **bill["total"]}]
    _output.print_table(rows, _LINE_COLUMNS)
    total = bill["total"]
    if Decimal(total["unreported_seconds"]):
        print("\nHours that no host reported are billed at the list price.")
    if total["co2_kg"] and Decimal(total["no_carbon_seconds"]):
        print("\nEmissions leave out the time at sites without a carbon figure.")


def _total(amounts: Sequence[Row]) -> dict[str, str | None]:
    """The sum of the API's `Owed` values. Amounts stay decimal from end to end."""
    known = {key: [Decimal(one[key]) for one in amounts if one[key]] for key in amounts[0]}
    return {key: f"{sum(values):f}" if values else None for key, values in known.items()}


def _flat(row: Row) -> dict[str, object]:
    """A line or a span, with what it owes beside its other fields."""
    return {key: value for key, value in row.items() if key != "owed"} | dict(row["owed"])


def _csv_of(columns: Sequence[str], rows: Iterable[Row]) -> bytes:
    """Tenants choose the names, so none may reach a spreadsheet as a formula."""
    text = io.StringIO()
    writer = csv.DictWriter(text, columns, extrasaction="ignore")
    writer.writeheader()
    for row in rows:
        names = {key: _FORMULA.sub(r"\1'", row[key]) for key in _NAMES if row.get(key)}
        flags = {key: str(value).lower() for key, value in row.items() if isinstance(value, bool)}
        writer.writerow({**row, **names, **flags})
    return text.getvalue().encode()
