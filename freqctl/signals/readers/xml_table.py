"""ENTSO-E's price documents (A44) as a table, with a row for each interval."""

import io
import re
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from xml.etree.ElementTree import Element, ParseError
from xml.parsers import expat

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from freqctl.clock import iso
from freqctl.errors import InputError
from freqctl.signals.readers import limits
from freqctl.signals.readers.cells import name_key
from freqctl.signals.readers.hints import Hints, shown
from freqctl.signals.readers.table import Table

_NAMES = ("start", "end", "price", "resolution", "unit", "area", "contract", "sequence")
_SEQUENCE = "classificationSequence_AttributeInstanceComponent.position"
_PRICES, _NO_DATA = "Publication_MarketDocument", "Acknowledgement_MarketDocument"
_NOT_PRICES = "XML, but not ENTSO-E's day-ahead prices (document type A44)"
_DAY_AHEAD = "A01"
_OMITS_REPEATS = "A03"


def parse_table(text: str, source: str, hints: Hints, notes: list[str]) -> Table:
    root = _load(text, source)
    if root.tag == _NO_DATA:
        reason = " ".join(root.findtext("Reason/text", "no reason given").split())[:300]
        raise InputError(f"{source}: no data; ENTSO-E answered {reason!r}")
    if _text(root, "type") not in ("A44", ""):
        raise InputError(f"{source}: {_NOT_PRICES}")
    rows: list[tuple[str, ...]] = []
    for number, series in enumerate(root.iterfind("TimeSeries"), start=1):
        try:
            rows += _series_rows(series, limits.MAX_POINTS - len(rows))
        except ValueError as error:
            raise InputError(f"{source}: TimeSeries {number}: {error}") from None
    table = Table(
        source=source,
        names=_NAMES,
        columns=[[row[index] for row in rows] for index in range(len(_NAMES))],
        lines=range(1, len(rows) + 1),
        row_name="point",
        header_line=0,
        hints=replace(hints, column="price"),
        notes=notes,
    )
    # The market's own auction is the day-ahead one with sequence 1. Others may run beside it.
    return _prefer(_prefer(table, "contract", _DAY_AHEAD), "sequence", "1")


def _load(text: str, source: str) -> Element:
    """Building the tree takes seconds for a large document, so the quick checks come first."""
    if re.match(r"(?i)<!doctype html|<html", text):
        raise InputError(f"{source}: this is a web page, not data; download the data itself")
    if text.count("<") > limits.MAX_PARTS:
        raise InputError(f"{source}: {limits.TOO_MANY_POINTS}")
    events = _events(text, source)
    _, root = next(events)  # a DOCTYPE comes before it, so from here on there are no entities
    if _plain_tag(root) not in (_PRICES, _NO_DATA):
        raise InputError(f"{source}: {_NOT_PRICES}")
    try:
        expat.ParserCreate().Parse(text, True)
    except expat.ExpatError as error:
        raise InputError(f"{source}:{error.lineno}: not well-formed XML: {error}") from None
    depth = 1
    for event, element in events:
        depth += 1 if event == "start" else -1
        if depth > limits.MAX_NESTING:
            raise InputError(f"{source}: {limits.TOO_DEEP}")
        element.tag = _plain_tag(element)
    return root


def _events(text: str, source: str) -> Iterator[tuple[str, Element]]:
    try:
        yield from iterparse(io.StringIO(text), ("start", "end"), forbid_dtd=True)
    except DefusedXmlException:
        raise InputError(f"{source}: XML with a DOCTYPE or entities is refused") from None
    except ParseError as error:
        raise InputError(f"{source}:{error.position[0]}: not well-formed XML: {error}") from None


def _plain_tag(element: Element) -> str:
    """Without its namespace, which changes with the version of the schema."""
    return element.tag.rpartition("}")[2]


def _text(element: Element, *path: str) -> str:
    return element.findtext("/".join(path), "").strip()


def _time(period: Element, side: str) -> datetime:
    text = _text(period, "timeInterval", side)
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(f"the period's {side}, {shown(text)}, is not a time") from None
    if moment.tzinfo is None or not limits.FIRST_YEAR <= moment.year <= limits.LAST_YEAR:
        raise ValueError(f"the period's {side}, {shown(text)}, has no zone or is far off")
    return moment


def _step(resolution: str) -> timedelta:
    match = re.fullmatch(r"PT([1-9][0-9]{0,3})([MH])", resolution)
    if not match:
        raise ValueError(f"the resolution {shown(resolution)} is not in minutes or hours")
    return timedelta(minutes=int(match[1]) * (60 if match[2] == "H" else 1))


def _prices(period: Element, count: int) -> dict[int, str]:
    prices: dict[int, str] = {}
    for point in period.iterfind("Point"):
        position, price = _text(point, "position"), _text(point, "price.amount")
        if not re.fullmatch("[0-9]{1,9}", position) or not 1 <= int(position) <= count:
            raise ValueError(f"the position {shown(position)} is not among the period's {count}")
        if prices.setdefault(int(position), price) != price:
            raise ValueError(f"the position {position} has two prices")
    return prices


def _series_rows(series: Element, room: int) -> list[tuple[str, ...]]:
    currency, per = _text(series, "currency_Unit.name"), _text(series, "price_Measure_Unit.name")
    about = (
        f"{currency}/{per}" if currency and per else "",
        _text(series, "in_Domain.mRID"),
        _text(series, "contract_MarketAgreement.type") or _DAY_AHEAD,
        _text(series, _SEQUENCE) or "1",
    )
    fills = _text(series, "curveType") == _OMITS_REPEATS
    rows: list[tuple[str, ...]] = []
    for period in series.iterfind("Period"):
        rows += [row + about for row in _period_rows(period, fills, room - len(rows))]
    return rows


def _period_rows(period: Element, fills: bool, room: int) -> Iterator[tuple[str, ...]]:
    resolution = _text(period, "resolution")
    start, step = _time(period, "start"), _step(resolution)
    count = (_time(period, "end") - start) // step
    if count > room:
        raise ValueError(limits.TOO_MANY_POINTS)
    prices, price = _prices(period, count), ""
    for index in range(count):
        price = prices.get(index + 1, price if fills else "")
        yield iso(start + index * step), iso(start + (index + 1) * step), price, resolution


def _prefer(table: Table, column: str, usual: str) -> Table:
    cells = table.texts(column)
    if set(cells) <= {usual} or any(name_key(name) == column for name, _ in table.hints.where):
        return table
    # Each of the market's days is a series of its own, so one that is missing leaves a hole.
    starts, ends = table.texts("start"), table.texts("end")
    rows = [row for row, cell in enumerate(cells) if cell == usual]
    covered = sorted((starts[row], ends[row]) for row in rows)
    other = min(cell for cell in cells if cell != usual)

    def is_in_hole(row: int) -> bool:
        index = bisect_left(covered, (ends[row], ""))
        return not index or covered[index - 1][1] <= starts[row]

    fills = column == "sequence" or not rows
    spare = [row for row, cell in enumerate(cells) if fills and cell == other and is_in_hole(row)]
    if spare:
        period = f"from {min(starts[r] for r in spare)} until {max(ends[r] for r in spare)}"
        problem = f"the day-ahead market's own auction, {column} {usual}, is missing {period}"
        table.note(None, f"{problem}; {column} {shown(other)[1:-1]} stands in for it")
    else:
        remedy = table.hints.remedy("where", f"{column}={shown(other)[1:-1]}", "")
        table.note(None, f"reading {column} {usual} only" + (remedy and f"; for another, {remedy}"))
    return table.only(sorted(rows + spare))
