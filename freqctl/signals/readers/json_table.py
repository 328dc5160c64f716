"""JSON as a table: records, or lists side by side, however deep in the document they lie."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from freqctl.errors import InputError
from freqctl.signals.readers import limits, times
from freqctl.signals.readers.cells import is_missing, is_number, words
from freqctl.signals.readers.hints import Hints, NoSeries, listed, shown
from freqctl.signals.readers.table import Table
from freqctl.signals.readers.time_columns import heads_hours
from freqctl.signals.units import split_unit

Columns = dict[str, Sequence[Any]]


def parse_table(text: str, source: str, hints: Hints, notes: list[str]) -> Table:
    _check_outline(text, source)
    document = _load(text, source)
    columns = _find_columns(document, source, hints, notes)
    about = document if isinstance(document, dict) else {}
    if licence := " ".join(_cell(about.get("license_info")).split()):
        notes.append(f"{source}: its licence: {licence[:500]!r}")
    if about.get("deprecated") is True:
        notes.append(f"{source}: the service calls this address deprecated, and may withdraw it")
    # Open-Meteo has this in the title rows of its CSV too.
    if offset := columns.pop("utc_offset_seconds", ()):
        columns.pop("timezone", None)
    return Table(
        source=source,
        names=list(columns),
        columns=[list(map(_cell, values)) for values in columns.values()],
        lines=range(1, _check_lengths(columns, source) + 1),
        row_name="item",
        header_line=0,
        titles=[["utc_offset_seconds"], [_cell(offset[0])]] if offset else [],
        hints=hints,
        notes=notes,
    )


def _cell(value: object) -> str:
    if isinstance(value, str):
        return value.strip()
    return "" if value is None else str(value).lower() if isinstance(value, bool) else "[nested]"


def _check_outline(text: str, source: str) -> None:
    """What shows without parsing, which takes seconds for a large document."""
    containers = text.count("{") + text.count("[")
    # Each point may be a record, inside a few more that frame them.
    if containers > limits.MAX_POINTS + limits.MAX_NESTING or text.count(",") > limits.MAX_PARTS:
        raise InputError(f"{source}: {limits.TOO_MANY_POINTS}")
    if not text.endswith(("}", "]")):
        last_line = text.count("\n") + 1
        raise InputError(
            f"{source}:{last_line}: not valid JSON: it does not end with }} or ]; "
            "if the download was cut short, fetch it again"
        )


def _load(text: str, source: str) -> Any:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found = dict(pairs)
        if len(found) < len(pairs) and (twice := [k for k, v in pairs if found[k] != v]):
            raise InputError(f"{source}: the key {shown(twice[0])} has two values; keep one")
        return found

    too_deep = InputError(f"{source}: {limits.TOO_DEEP}")
    try:
        # Numbers stay text, and so meet the same checks as a table's.
        document = json.loads(
            text, parse_float=str, parse_int=str, parse_constant=str, object_pairs_hook=unique
        )
    except json.JSONDecodeError as error:
        problem = f"not valid JSON at column {error.colno}: {error.msg}"
        raise InputError(f"{source}:{error.lineno}: {problem}") from None
    except RecursionError:
        raise too_deep from None
    level = [document]
    for _ in range(limits.MAX_NESTING):
        inner = (item.values() if isinstance(item, dict) else item for item in level)
        level = [item for items in inner for item in items if isinstance(item, dict | list)]
    if level:
        raise too_deep
    return document


def _find_columns(document: Any, source: str, hints: Hints, notes: list[str]) -> Columns:
    """Of the document's lists, the one with the most times. Lists of one shape count as one."""
    shapes: dict[frozenset[str], list[tuple[str, Columns]]] = defaultdict(list)
    cells = 0
    for path, own, around in _lists(document, "", {}, source):
        if not any(map(_holds_numbers, own.values())):
            continue
        rows = _check_lengths(own, source)
        # A date that stands over a list belongs to it only if it has no times of its own.
        is_timed = any(map(_holds_times, own.values()))
        around = {k: v for k, v in around.items() if not (is_timed and times.is_time(v))}
        if (cells := cells + rows * (len(own) + len(around))) > limits.MAX_CELLS:
            raise InputError(f"{source}: more than {limits.MAX_CELLS:,} cells")
        shapes[frozenset(own)].append((path, {k: [v] * rows for k, v in around.items()} | own))
    tables = {found[0][0]: _joined(found, source) for found in shapes.values()}
    wanted = set(words(hints.column or ""))

    def merit(path: str) -> tuple[bool, bool, bool, int]:
        columns = tables[path]
        timed = [cells for cells in columns.values() if _holds_times(cells)]
        is_wanted = any(wanted <= set(words(name)) for name in columns)
        is_summary = re.search("(?i)aggregate|average|summar|statistic", path)
        return bool(timed), is_wanted, not is_summary, max(map(len, timed), default=0)

    if not tables:
        fields = _fields(document) if isinstance(document, dict) else {}
        reasons = (_cell(fields.get(key)) for key in ("reason", "message", "detail", "error"))
        if reason := next(filter(None, reasons), ""):
            raise InputError(f"{source}: this is an error report, not data: {shown(reason)}")
        among = f" among {listed(document)}" if fields else ""
        raise NoSeries(f"{source}: there are no values, in any list of times{among}")
    best = max(tables, key=merit)
    if others := [path for path in tables if not best.startswith(path) and merit(path)[0]]:
        notes.append(f"{source}: reading the list {shown(best)}, and not {listed(others)}")
    columns = tables[best]
    if columns.keys() == {"millisUTC", "price"}:
        columns["price (USD ct/kWh)"] = columns.pop("price")  # ComEd names no unit
    if "carbonIntensity" in columns:
        columns["carbonIntensity (g/kWh)"] = columns.pop("carbonIntensity")  # nor Electricity Maps
    return columns


def _first(cells: Sequence[Any]) -> list[str]:
    """A few, so that a fault in one is reported, and does not hide its list."""
    return list(islice((cell for cell in map(_cell, cells) if not is_missing(cell)), 5))


def _holds_times(cells: Sequence[Any]) -> bool:
    return any(map(times.is_time, _first(cells)))


def _holds_numbers(cells: Sequence[Any]) -> bool:
    return not _holds_times(cells) and any(map(is_number, _first(cells) or ["0"]))


def _fields(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """A record's single values. Those of inner records are named like `price.total`."""
    fields: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, dict):
            fields |= _fields(value, f"{prefix}{key}.")
        elif not isinstance(value, list):
            fields[key if key in ("unit", "currency") else prefix + key] = value
    return fields


def _lists(
    node: Any, path: str, around: dict[str, str], source: str
) -> Iterator[tuple[str, Columns, dict[str, str]]]:
    """Each list in `node`: its path, its columns, and the labels in the records around it."""
    if isinstance(node, dict) and (name := _name_of_keys(node)):
        items = ((at, v if isinstance(v, dict) else {"value": v}) for at, v in node.items())
        node = [{name: at, **record} for at, record in items]
    if isinstance(node, list):
        node = _named(node, ["time", "value"])
        if node and isinstance(node[0], dict):
            yield path, _records(node, source), around
            for record in node:
                if not {dict, list}.isdisjoint(map(type, record.values())):
                    yield from _lists(record, path, around, source)
    elif isinstance(node, dict):
        around = around | {key: cell for key, v in node.items() if (cell := _label(key, v))}
        plain: Columns = {
            k: v for k, v in node.items() if v and isinstance(v, list) and _is_plain(v)
        }
        if plain and not any(map(_holds_times, plain.values())):
            plain["period"] = [str(n + 1) for n in range(len(next(iter(plain.values()))))]
        if plain:
            yield path, plain, around
        for key, value in node.items():
            if key not in plain:
                inner = _with_units(value, node.get(f"{key}_units"))
                inner = _named(inner, node.get("columns", node.get("fields")))
                yield from _lists(inner, f"{path}.{key}".lstrip("."), around, source)


def _name_of_keys(record: dict[str, Any]) -> str:
    """What a record's keys are, if they are data themselves: times, or the periods of a day."""
    if record and all(map(times.is_time, record)):
        return "time"
    is_flat = len(record) > 2 and not any(isinstance(v, dict | list) for v in record.values())
    return "period" if is_flat and all(heads_hours("period", key) for key in record) else ""


def _named(rows: Any, names: Any) -> Any:
    """Rows that are lists, as records."""
    if not (isinstance(rows, list) and isinstance(names, list)):
        return rows
    if not all(isinstance(row, list) and len(row) == len(names) for row in rows):
        return rows
    names = [_cell(name.get("name") if isinstance(name, dict) else name) for name in names]
    return [dict(zip(names, row, strict=True)) for row in rows]


def _with_units(lists: Any, units: Any) -> Any:
    """Open-Meteo has the units of the lists in `hourly` in `hourly_units`."""
    if not (isinstance(lists, dict) and isinstance(units, dict)):
        return lists
    return {f"{k} ({units[k]})" if k in units and k != "time" else k: v for k, v in lists.items()}


def _is_plain(items: list[Any]) -> bool:
    return not isinstance(items[0], dict | list) and (_holds_times(items) or _holds_numbers(items))


def _label(key: str, value: object) -> str:
    """A text that says what the lists beside it are of. A number there is a mean or a count."""
    if not isinstance(value, str) or (key == "unit" and not split_unit(value)[1]):
        return ""
    is_label = key == "utc_offset_seconds" or times.is_time(value) or not is_number(value)
    return value if is_label else ""


def _records(records: Sequence[Any], source: str) -> Columns:
    for number, record in enumerate(records, start=1):
        if not isinstance(record, dict):
            raise InputError(f"{source}: item {number} is not a record with a time and a value")
    rows = list(map(_fields, records))
    keys = dict.fromkeys(key for row in rows for key in row)
    if len(keys) > limits.MAX_COLUMNS or len(keys) * len(rows) > limits.MAX_CELLS:
        raise InputError(f"{source}: the records have too many different keys")
    return {key: [row.get(key) for row in rows] for key in keys}


def _joined(lists: list[tuple[str, Columns]], source: str) -> Columns:
    """One below another. A column `list` has what differs in their paths, such as an area."""
    if len(lists) == 1:
        return lists[0][1]
    common = set.intersection(*(set(path.split(".")) for path, _ in lists))
    rows = []
    for path, columns in lists:
        label = ".".join(part for part in path.split(".") if part not in common)
        rows += [
            dict(zip(columns, row, strict=True)) | ({"list": label} if label else {})
            for row in zip(*columns.values(), strict=True)
        ]
    return _records(rows, source)


def _check_lengths(columns: Columns, source: str) -> int:
    lengths = {len(cells) for cells in columns.values()}
    if len(lengths) > 1:
        sizes = ", ".join(f"{shown(name)} has {len(columns[name])}" for name in list(columns)[-9:])
        raise InputError(f"{source}: the lists differ in length: {sizes}")
    if (count := max(lengths, default=0)) > limits.MAX_POINTS:
        raise InputError(f"{source}: {limits.TOO_MANY_POINTS}")
    return count
