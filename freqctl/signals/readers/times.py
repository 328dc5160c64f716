"""Dates and times as they are written. Those without an offset come back naive."""

import re
import unicodedata
from collections.abc import Callable, Collection
from datetime import UTC, datetime, timedelta, tzinfo

from freqctl.signals.readers import limits, zones
from freqctl.signals.readers.cells import CellError
from freqctl.signals.readers.hints import DATE_ORDERS, Hints

_MONTH_NAMES = (  # in English and German, and short in Spanish, Italian and Portuguese
    "jan january januar ene gen",
    "feb february februar fev",
    "mar march mär märz mrz",
    "apr april abr",
    "may mai mag",
    "jun june juni giu",
    "jul july juli lug",
    "aug august ago",
    "sep sept september set",
    "oct october okt oktober ott out",
    "nov november",
    "dec december dez dezember dic",
)
_MONTHS = {name: n for n, names in enumerate(_MONTH_NAMES, start=1) for name in names.split()}
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_DATE = (
    r"(?P<a>\d{1,4})(?P<mark>[-/.]) ?(?P<b>\d{1,2})(?P=mark) ?(?P<c>\d{4}|\d{1,2})\.?"
    r"|(?P<day>\d{1,2})\.?[ -]?(?P<month>[a-zä]{3,9})\.?[ -]?(?P<year>\d{4}|\d\d)"
    r"|(?P<month2>[a-zä]{3,9})\.? (?P<day2>\d{1,2}),? (?P<year2>\d{4})"
)
_CLOCK = (  # 02* and 02X are the hour that comes twice
    r"(?P<hour>\d{1,2})[*x]?(?:[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d{1,9})?))?)?"
    r"(?: ?(?P<half>[ap])\.?m\.?| Uhr)?"
)
_ZONE = r" ?\(?(?P<zone>(?:UTC|GMT)? ?[+-]\d{1,2}(?::?\d\d)?|[a-z]{1,5})\)?"
_REGION = r"(?:\[[\w/+-]+\])?"  # Java and JavaScript add this after the offset
_WRITTEN = re.compile(
    rf"{_WEEKDAY}(?:{_DATE})(?:(?:T|,? |_){_CLOCK}(?:{_ZONE}{_REGION})?)?", re.I | re.A
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d:\d\d)?", re.A)
_COMPACT = re.compile(
    r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[T :]?(\d\d):?(\d\d)?:?(\d\d)?(Z)?)?(?:\.0)?", re.A
)
_UNIX = re.compile(r"(\d{9,10})(?:\.\d+)?|\d{12,13}(?:\.0+)?", re.A)
_DATE_MARKS = str.maketrans("−年月년월", "-----", "日일")
Note = Callable[[str], None]  # tells the user what was assumed
_ISO_EXAMPLE = "write it like 2025-01-31T13:00:00Z"


def _tidy(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(_DATE_MARKS)
    return " ".join(cell.split())


def split_range(cell: str) -> tuple[str, str]:
    """The two sides of `START - END`. A single time has an empty end."""
    start, _, end = re.sub(r"\s[-–]\s", " - ", cell).partition(" - ")
    return start.strip(), end.strip()


def is_written_time(cell: str) -> bool:
    return len(cell) < 120 and bool(_WRITTEN.fullmatch(_tidy(split_range(cell)[0])))


def is_time(cell: str) -> bool:
    return is_written_time(cell) or bool(_UNIX.fullmatch(cell) or _COMPACT.fullmatch(cell))


def _full_year(text: str) -> int:
    return int(text) + (0 if len(text) > 2 else 2000 if int(text) < 70 else 1900)


def _date(match: re.Match[str], order: str) -> datetime:
    if match["a"] is None:
        month = _MONTHS.get((match["month"] or match["month2"]).lower(), 0)
        year, day = match["year"] or match["year2"], match["day"] or match["day2"]
    else:
        parts = dict(zip("ymd" if len(match["a"]) > 2 else order, match.group(*"abc"), strict=True))
        year, month, day = parts["y"], int(parts["m"]), parts["d"]
    if len(year) not in (2, 4):
        raise ValueError(year)
    return datetime(_full_year(year), month, int(day))  # noqa: DTZ001


def _fits(match: re.Match[str], order: str) -> bool:
    try:
        _date(match, order)
    except ValueError:
        return False
    return True


def _date_order(matches: dict[str, re.Match[str]], hints: Hints, note: Note) -> str:
    """The one order of day, month and year that every date fits."""
    if hints.date_order:
        return hints.date_order
    dates = {m.group(*"abc"): (c, m) for c, m in matches.items() if m["a"] and len(m["a"]) <= 2}
    orders = list(DATE_ORDERS)
    for cell, match in dates.values():
        fitting = [order for order in orders if _fits(match, order)]
        if not fitting and any(_fits(match, order) for order in DATE_ORDERS):
            raise CellError(cell, f"has day and month in another order; {_ISO_EXAMPLE}")
        orders = fitting or orders
    for cell, match in dates.values():
        if len({_date(match, order) for order in orders if _fits(match, order)}) < 2:
            continue
        remedy = hints.remedy("date_order", " or ".join(orders), _ISO_EXAMPLE)
        if match["mark"] != "." or "dmy" not in orders:
            raise CellError(cell, f"leaves the order of day and month open; {remedy}")
        note(f"dates with dots are read as day.month.year; if they are not, {remedy}")
        break
    return orders[0]


def _written(cell: str, match: re.Match[str], order: str) -> datetime:
    hour, minute = int(match["hour"] or 0), int(match["minute"] or 0)
    second = float((match["second"] or "0").replace(",", "."))
    if match["half"]:
        if hour > 12:
            raise ValueError(hour)
        hour = hour % 12 + (12 if match["half"].lower() == "p" else 0)
    if minute > 59 or second >= 61 or (hour, minute, second) > (24, 0, 0):
        raise ValueError(hour)
    moment = _date(match, order) + timedelta(hours=hour, minutes=minute, seconds=second)
    if not match["zone"]:
        return moment
    if zone := zones.fixed_offset(match["zone"].strip()):
        return moment.replace(tzinfo=zone)
    raise CellError(cell, "has a zone that is unknown or ambiguous; write it like -06:00")


def _compact(cell: str) -> datetime | None:
    match = _COMPACT.fullmatch(cell)
    if match is None:
        return None
    year, month, day, hour, minute, second = (int(part or 0) for part in match.groups()[:6])
    try:
        return datetime(year, month, day, hour, minute, second, tzinfo=UTC if match[7] else None)
    except ValueError:
        return None


def _numeric(cell: str, compact: bool) -> datetime:
    if moment := compact and _compact(cell):
        return moment
    if match := _UNIX.fullmatch(cell):
        return datetime.fromtimestamp(float(cell) / (1 if match[1] else 1000), UTC)
    raise ValueError(cell)


def _parse_iso(cells: Collection[str]) -> dict[str, datetime] | None:
    """The fast way, for a column that is written as programs write it."""
    try:
        if all(map(_ISO.fullmatch, cells)):
            return dict(zip(cells, map(datetime.fromisoformat, cells), strict=True))
    except ValueError:
        pass
    return None


def _parse_any(cells: Collection[str], hints: Hints, note: Note) -> dict[str, datetime]:
    matches = {cell: match for cell in cells if (match := _WRITTEN.fullmatch(_tidy(cell[:120])))}
    order = _date_order(matches, hints, note)
    # 2024010100 is also a Unix time, in 2034, but a column of those is not all valid dates.
    numeric = [cell for cell in cells if cell not in matches]
    compact = 2 * sum(_compact(cell) is not None for cell in numeric) > len(numeric)
    moments = {}
    for cell in cells:
        try:
            match = matches.get(cell)
            moments[cell] = _written(cell, match, order) if match else _numeric(cell, compact)
        except (ValueError, OverflowError):
            raise CellError(cell, f"is not a date and time; {_ISO_EXAMPLE}") from None
    return moments


def parse(cells: Collection[str], hints: Hints, note: Note) -> dict[str, datetime]:
    """Each of one column's distinct cells as a time."""
    moments = _parse_iso(cells) or _parse_any(cells, hints, note)
    for cell, moment in moments.items():
        if not limits.FIRST_YEAR <= moment.year <= limits.LAST_YEAR:
            raise CellError(cell, f"is not between {limits.FIRST_YEAR} and {limits.LAST_YEAR}")
    return moments


def instants(wall: datetime, zone: tzinfo) -> list[datetime]:
    """When clocks in `zone` showed `wall`: never, once, or twice as they were put back."""
    early, late = wall.replace(tzinfo=zone), wall.replace(tzinfo=zone, fold=1)
    first, second = early.astimezone(UTC), late.astimezone(UTC)
    return [first] if first == second else [first, second] if first < second else []
