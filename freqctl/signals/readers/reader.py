"""Reads one time series from a file or a reply, whatever its format."""

import re
from collections.abc import Callable
from dataclasses import fields, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from freqctl.errors import ConfigError, InputError
from freqctl.signals.readers import csv_table, files, json_table, limits, reshape, xml_table, zones
from freqctl.signals.readers.hints import Hints, NoSeries, listed, shown
from freqctl.signals.readers.table import Table
from freqctl.signals.readers.time_columns import find_time_columns
from freqctl.signals.readers.timeline import read_timeline, to_series
from freqctl.signals.readers.values import find_value_column, read_values
from freqctl.signals.series import Reading, Series
from freqctl.signals.units import Quantity, parse_unit

_JSON = re.compile(r'(?://.*\n\s*)?(?:\{|\[\s*[\[\]{"]|\[\s*[-\d.]+\s*,)')
_XML = re.compile(r"<[?!]|<[\w:.-]+(?:\s|/?>\s*<|/>)")


def read_file(path: Path, hints: Hints) -> Reading:
    return read_data(files.read_bytes(path), str(path), hints)


def read_data(data: bytes, source: str, hints: Hints, depth: int = 0) -> Reading:
    if data.startswith(files.ZIP_MAGIC) and depth < 2:  # an archive may hold a workbook
        return _read_parts(data, source, hints, depth)
    table = reshape.to_long_form(_parse_table(data, source, hints))
    when = find_time_columns(table)
    column = find_value_column(table, when)
    values, unit = read_values(table, column, when)
    timeline = read_timeline(table, when, values, are_prices=unit.quantity == Quantity.PRICE)
    series = to_series(table, column, values, unit, timeline)
    return Reading(series, unit.currency, tuple(table.notes))


def _parse_table(data: bytes, source: str, hints: Hints) -> Table:
    notes: list[str] = []
    text = files.decode(data, source, hints, notes)
    # A document that was pasted from Markdown brings its code fences along.
    document = re.sub(r"\A```\w*\n", "", text.strip(), count=1).removesuffix("\n```").strip()
    is_xml = bool(_XML.match(document))
    if not is_xml and not _JSON.match(document):
        return csv_table.parse_table(text, source, hints, notes)
    if len(data) > limits.MAX_DOCUMENT_BYTES:
        most = limits.MAX_DOCUMENT_BYTES >> 20
        raise InputError(f"{source}: JSON or XML of more than {most} MiB; take a shorter period")
    parse = xml_table.parse_table if is_xml else json_table.parse_table
    return parse(document, source, hints, notes)


def _read_parts(data: bytes, source: str, hints: Hints, depth: int) -> Reading:
    """An archive's files or a workbook's sheets make one series, unless they contradict."""
    kind, parts = files.parts(data, source)
    choose = hints.remedy("where", f"{kind}=NAME", "keep one") + f", of {listed(parts)}"
    for wanted in (value.casefold() for name, value in hints.where if name.lower() == kind):
        parts = {name: read for name, read in parts.items() if name.casefold() == wanted}
    hints = replace(hints, where=tuple(each for each in hints.where if each[0].lower() != kind))
    readings, lacking = {}, []
    for name, read in parts.items():
        try:
            readings[name] = read_data(read(), f"{source}[{shown(name)[1:-1]}]", hints, depth + 1)
        except NoSeries as error:
            lacking.append(str(error))
        except InputError as error:
            if len(parts) > 1:
                error.args = (f"{error}. To read one {kind} only, {choose}",)
            raise
    if not readings:
        raise NoSeries("; ".join(lacking[:3]) or f"{source}: no such {kind}; {choose}")
    intervals = sorted({each for part in readings.values() for each in part.series.intervals()})
    currencies = {reading.currency for reading in readings.values()}
    if len(currencies) > 1 or any(b[0] < a[1] for a, b in pairwise(intervals)):
        if all(len(reading.series) == 1 for reading in readings.values()):
            choose = f"if each is one period, {hints.remedy('period_minutes', 'N')}; else {choose}"
        raise InputError(f"{source}: its {kind}s hold different series; {choose}")
    notes = [note for reading in readings.values() for note in reading.notes]
    notes += [f"left out {problem}" for problem in lacking]
    return Reading(Series.from_intervals(intervals), currencies.pop(), tuple(notes))


def _check_encoding(name: str) -> None:
    try:
        b"0".decode(name, errors="ignore")
    except (LookupError, ValueError):
        raise ValueError("not a known encoding; spell it like cp1250 or utf-8") from None


def checked_hints(
    option: Callable[[str], Any], prefix: str, quantity: Quantity | None = None
) -> Hints:
    """Hints from the user's options. `option` gives the value of each, by the hint's name."""
    names = {field.name for field in fields(Hints)} - {"where", "quantity", "prefix"}
    given: dict[str, Any] = {name: option(name) or None for name in names}
    hints = Hints(prefix=prefix, quantity=quantity, **given)
    checks = {"timezone": zones.parse_zone, "unit": parse_unit, "encoding": _check_encoding}
    for name, check in checks.items():
        try:
            if given[name]:
                check(given[name])
        except ValueError as error:
            raise ConfigError(f"{hints.option(name)}: {shown(given[name])} is {error}") from None
    if quantity and hints.unit and parse_unit(hints.unit).quantity != quantity:
        raise ConfigError(f"{hints.option('unit')}: {hints.unit} is not a unit of {quantity}")
    conditions = []
    for condition in option("where") or ():
        column, equals, value = condition.partition("=")
        if not equals:
            raise ConfigError(f"{hints.option('where')}: {shown(condition)} is not COLUMN=VALUE")
        conditions.append((column.strip(), value.strip()))
    return replace(hints, where=tuple(conditions))
