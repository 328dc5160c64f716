"""Finds a table's column of values, and reads its numbers and their unit."""

import re
import shlex
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from freqctl.signals.readers import reshape
from freqctl.signals.readers.cells import is_missing, is_number, name_key, words
from freqctl.signals.readers.hints import SeveralSeries, listed, shown
from freqctl.signals.readers.table import Table
from freqctl.signals.readers.time_columns import TimeColumns, has_clock, says_place
from freqctl.signals.units import (
    LARGE_CURRENCIES,
    PLAUSIBLE,
    Quantity,
    Unit,
    parse_unit,
    split_unit,
)

_COUNTER_WORDS = {"id", "index", "nbr", "nr", "number", "sequence", "version"}
_GAP = re.compile(r"(?i)[-*./?#_]+|[mx]|n[dv]\.?|[a-z][./][a-z]\.?|nil|missing|no data")
_NINES = {
    float(f"{sign}{'9' * digits}{tail}")
    for sign in "+-"
    for digits in range(2, 8)
    for tail in ("", ".9", ".99")
}
_MONEY = r"[€$£]|[A-Z]{3}"
_AFFIXED = re.compile(
    rf"(?P<sign>[-−(]?)(?:(?P<before>{_MONEY})\s?)?(?P<number>[-−]?\d[\d.,'\s]*?)"
    rf"\s?(?P<after>{_MONEY}|°\s?[CF]|[^\d\s)]{{1,6}}\s?/\s?[kM]Wh)?(?P<close>\)?)"
)
_DOLLARS = ("USD", "CAD", "AUD", "NZD", "SGD", "HKD", "TWD", "MXN", "ARS", "CLP", "COP", "BRL")


def find_value_column(table: Table, when: TimeColumns) -> int:
    """The one column of values. Raises if the table has several series, in columns or in rows."""
    others = [i for i in range(len(table.names)) if i not in when.every]
    name = table.hints.column
    column = reshape.column_named(table, name, others) if name else _likeliest(table, others)
    _refuse_several_series(table, when, [i for i in others if i != column])
    return column


def _likeliest(table: Table, others: list[int]) -> int:
    hints, names = table.hints, table.names
    filters = {reshape.column_named(table, name, range(len(names))) for name, _ in hints.where}
    others = [i for i in others if i not in filters and not _only_counts(table, i)]
    likely, possible = _candidates(table, others)
    remedy = hints.remedy("column", "NAME")
    if len(likely or others) == 1:
        column = (likely or others)[0]
        if set(possible) - {column}:
            table.note(None, f"reading {table.label(column)}; for another column, {remedy}")
        return column
    if not likely:
        raise table.lacks(f"no values: no column holds plain numbers, among {listed(names)}")
    short = [reshape.short_name(names[index]) or str(index + 1) for index in likely]
    if len(set(short)) < len(short):
        short = [names[index] or str(index + 1) for index in likely]
    problem = f"several columns hold values; {remedy}, one of {listed(short)}"
    raise SeveralSeries(f"{table.where()}: {problem}")


def _only_counts(table: Table, column: int) -> bool:
    """An id, or the nameless index that pandas and R write."""
    if name := table.names[column]:
        return not _COUNTER_WORDS.isdisjoint(words(name)[-1:])
    cells = table.columns[column]
    counts = (list(map(str, range(first, first + len(cells)))) for first in (0, 1))
    return any(table.names) and list(cells) in counts


def _candidates(table: Table, others: list[int]) -> tuple[list[int], list[int]]:
    """The columns that most likely hold the values, and all that might."""
    hints, names = table.hints, table.names
    wanted = parse_unit(hints.unit).quantity if hints.unit else hints.quantity
    units = {index: split_unit(names[index])[1] for index in others}
    fitting = [i for i, unit in units.items() if unit and wanted in (None, unit.quantity)]
    numeric = [
        i for i in others if any(is_number(_split_affix(c)[0]) for c in set(table.columns[i]))
    ]
    # A bare name may hold the same quantity as its neighbour. `Humidity (%)` does not.
    bare = [i for i in others if not units[i] and not re.search(r"[(\[]", names[i])]
    tiers = ([i for i in fitting if i in numeric], fitting, [i for i in bare if i in numeric])
    likely = next(filter(None, tiers), numeric)
    # Open-Meteo's name for the air's temperature, beside the dew point and the like.
    likely = [i for i in likely if reshape.short_name(names[i]) == "temperature_2m"] or likely
    if likely and units[likely[0]]:
        return likely, [*fitting, *(index for index in bare if index in numeric)]
    # An empty or garbled column may be the one that was meant.
    filled = [i for i in bare if not all(map(is_missing, table.columns[i]))]
    texts = [i for i in filled if i not in numeric and re.match(r"\D+$", table.columns[i][0])]
    return likely, [i for i in bare if i not in texts]


def _refuse_several_series(table: Table, when: TimeColumns, others: list[int]) -> None:
    """A long table has a series for each hub or site, told apart by one column."""
    rows_by_time = defaultdict(list)
    for row, time in enumerate(zip(*(table.columns[i] for i in when.stamp), strict=True)):
        rows_by_time[time].append(row)
    shared = [rows for rows in rows_by_time.values() if len(rows) > 1]
    is_long = 2 * len(shared) > len(rows_by_time) or any(len(rows) > 2 for rows in shared)
    keys = []  # the likeliest sorts first: named as a place, text, and of few values
    for index in others:
        cells = table.columns[index]
        is_text = not all(map(is_number, filter(None, set(cells[:1000]))))
        is_place = is_text and says_place(table.names[index])
        splits = is_long and any(len({cells[row] for row in rows}) > 1 for rows in shared)
        if splits or (is_place and len(set(map(name_key, set(cells))) - {""}) > 1):
            keys.append((not is_place, not is_text, len(set(cells)), index))
    if keys:
        key = min(keys)[-1]
        cells = table.columns[key]
        has_times = when.clock is not None or has_clock(table.columns[when.start])
        if not has_times and len(set(cells)) > 22 and all(re.match(r"\d\d?\D", c) for c in cells):
            problem = f"{table.label(key)} seems to hold times of day ({listed(cells, 3)})"
            raise table.error(None, f"{problem}; write them like 13:00")
        example = f"{table.names[key] or key + 1}={cells[0][:80]}"
        example = shlex.quote(example) if table.hints.prefix == "--" else example
        remedy = table.hints.remedy("where", example if example.isprintable() else "NAME")
        raise SeveralSeries(
            f"{table.where()}: there is a series for each {table.label(key)} ({listed(cells)}); "
            f"choose one: {remedy}",
        )


def read_values(
    table: Table, column: int, when: TimeColumns, default: Unit | None = None
) -> tuple[Sequence[float | None], Unit]:
    """A column's numbers as they are written, and their unit."""
    cells = table.columns[column]
    if gaps := {cell for cell in set(cells) if _GAP.fullmatch(cell)}:
        cells = ["" if cell in gaps else cell for cell in cells]
    affix = _split_affix(next((cell for cell in cells if not is_missing(cell)), ""))[1]
    unit = _find_unit(table, column, when, affix, default)
    if affix:
        # A cell with another affix keeps it, and so is refused.
        splits = zip(cells, map(_split_affix, cells), strict=True)
        cells = [number if found == affix else cell for cell, (number, found) in splits]
    table = table.with_column(column, table.names[column], cells)
    is_small = unit.quantity == Quantity.TEMPERATURE or unit.currency in LARGE_CURRENCIES
    values = table.optional_numbers(column, below_thousand=is_small)
    for mark in _gap_numbers(values, unit):
        table.note(values.index(mark), f"{mark:g} in {table.label(column)} is read as no value")
        values = [None if value == mark else value for value in values]
    return values, unit


def _split_affix(cell: str) -> tuple[str, str]:
    """The number, and the currency or the unit that a spreadsheet wrote beside it."""
    match = _AFFIXED.fullmatch(cell) if len(cell) < 50 else None
    if not match or bool(match["before"]) == bool(match["after"]):
        return cell, ""
    affix = match["before"] or match["after"]
    if not any(split_unit(f"({affix}{per})")[1] for per in ("", "/kWh")):
        return cell, ""
    return match["sign"] + match["number"] + match["close"], affix


def _gap_numbers(values: Sequence[float | None], unit: Unit) -> list[float]:
    """Numbers such as -999 that stand for a gap: they cannot be, or lie far from all others."""
    nines = _NINES.intersection(values)
    if not nines or not (others := [abs(v) for v in values if v is not None and v not in nines]):
        return []
    least, most = PLAUSIBLE[unit.quantity]
    # Markets do reach -99 and 9,999.
    below = -999 if unit.quantity == Quantity.PRICE else -99
    return [
        nine
        for nine in sorted(nines)
        if not least <= unit.convert(nine) <= most
        or (not below < nine < 99_999 and (below == -99 or abs(nine) > 2 * max(others)))
    ]


def _find_unit(
    table: Table, column: int, when: TimeColumns, affix: str, default: Unit | None
) -> Unit:
    """What the file states, or else the user or the caller. `affix` stands beside each number."""
    hints, label = table.hints, table.label(column)
    given = parse_unit(hints.unit) if hints.unit else None
    stated = _stated_units(table, column, when, affix)
    if any(not stated[0].agrees_with(unit) for unit in stated):
        raise table.error(None, f"{label} has another unit than its rows; keep one")
    if stated and given and not stated[0].agrees_with(given):
        problem = f"the file gives {label} another unit than {hints.unit}"
        raise table.error(None, f"{problem}; leave out {hints.option('unit')}, or correct the file")
    units = [*stated, given] if given else stated or _units_in_titles(table, column)
    unit = units[0] if units else default
    if unit is None:
        remedy = hints.remedy("unit", "UNIT (such as EUR/MWh, USD/kWh, C, F or g/kWh)")
        raise table.error(None, f"{label} has no unit that is known; {remedy}")
    wanted = default.quantity if default else hints.quantity
    if wanted and unit.quantity != wanted:
        raise table.error(None, f"{label} is in a unit of {unit.quantity}, not of {wanted}")
    if unit.quantity != Quantity.PRICE:
        if affix and not _as_unit(affix):
            raise table.error(None, f"{label} holds money, not a {unit.quantity}")
        return unit
    return replace(unit, currency=_currency(table, column, units, affix, default))


def _stated_units(table: Table, column: int, when: TimeColumns, affix: str) -> list[Unit]:
    in_rows = _same_in_all_rows(table, "unit", column)
    found = (split_unit(table.names[column])[1], _as_unit(in_rows), _as_unit(affix))
    units = [unit for unit in found if unit]
    if in_rows and not units and not table.hints.unit:
        remedy = table.hints.remedy("unit", "UNIT", "spell it like EUR/MWh or °F")
        raise table.error(None, f"the unit {shown(in_rows)} is not known; {remedy}")
    # A unit in the corner, over the times, is meant for the whole table.
    corner = split_unit(table.names[when.start])[1]
    return units or ([corner] if corner else [])


def _units_in_titles(table: Table, column: int) -> list[Unit]:
    """The unit in the cell above the column's name, or else the only one that the titles give."""
    above = table.titles[-1] if table.titles else ()
    cells = [cell for row in table.titles for cell in row]
    if 0 < column < len(above) and split_unit(above[column])[1]:
        cells = [above[column]]
    found = {unit: cell for cell in cells if (unit := split_unit(cell)[1])}
    if len(found) > 1:
        remedy = table.hints.remedy("unit", "UNIT", "put each column's unit in its header")
        raise table.error(None, f"the rows above the header name several units; {remedy}")
    for cell in found.values():
        table.note(None, f"the unit is taken from the title {shown(cell)}")
    return list(found)


def _currency(
    table: Table, column: int, units: list[Unit], affix: str, default: Unit | None
) -> str | None:
    """All that the file and the user say must name one currency."""
    in_rows = name_key(_same_in_all_rows(table, "currency", column)).upper()
    remarks = re.findall(r"[(\[]([^()\[\]/]{1,4})[)\]]", table.names[column])
    beside = (_as_unit(f"{money}/kWh") for money in (affix, in_rows, *remarks) if money)
    codes = {unit.currency for unit in (*units, *beside) if unit and unit.currency}
    if len(codes) > 1:
        named = " and in ".join(sorted(codes))
        raise table.error(None, f"{table.label(column)} is said to be in {named}; keep one")
    code = codes.pop() if codes else default.currency if default else None
    if code and code not in _DOLLARS and "$" in table.names[column] + affix:
        problem = f"{table.label(column)} is in dollars, not in {code}"
        raise table.error(None, f"{problem}; name the currency in the header, like [USD/MWh]")
    return code


def _same_in_all_rows(table: Table, name: str, column: int) -> str:
    """What the column `name`, if there is one, says in the rows that have a value in `column`."""
    if not table.has(name):
        return ""
    rows = zip(table.texts(name), table.columns[column], strict=True)
    cells = dict.fromkeys(cell for cell, value in rows if cell and not is_missing(value))
    signs = set("".join(cells)) & {*"€$£"}
    if len({name_key(cell) or cell for cell in cells}) > 1 or len(signs) > 1:
        remedy = table.hints.remedy("where", f"{name}=VALUE", f"use one {name} throughout")
        raise table.error(None, f"the {name} changes from row to row ({listed(cells)}); {remedy}")
    return next(iter(cells), "")


def _as_unit(text: str) -> Unit | None:
    try:
        return parse_unit(text)
    except ValueError:
        return None
