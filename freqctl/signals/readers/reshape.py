"""Brings a table into long form: only the rows that are wanted, each with one time and its date."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

from freqctl.signals.readers import limits, times
from freqctl.signals.readers.cells import is_number, name_key, words
from freqctl.signals.readers.hints import listed, shown
from freqctl.signals.readers.table import Table
from freqctl.signals.readers.time_columns import (
    TIME_OF_DAY,
    has_clock,
    heads_hours,
    marks_end,
    says_start,
)
from freqctl.signals.units import split_unit

YEAR = r"(?:19|20)\d\d(?:\.0)?"
_DATE_PARTS = (
    {"year", "yyyy", "yr", "jahr", "año", "ano", "anno", "année", "jaar", "rok", "年"},
    {"month", "mm", "mo", "monat", "mes", "mês", "mese", "mois", "maand", "月"},
    {"day", "dd", "dy", "tag", "día", "dia", "giorno", "jour", "dag", "日"},
)


def to_long_form(table: Table) -> Table:
    if not len(table):
        raise table.lacks("there are no values")
    for name, wanted in table.hints.where:
        table = _rows_where(table, column_named(table, name, range(len(table.names))), wanted)
    for step in (_rows_headed, with_whole_dates, _dated, _with_times_in_rows, _with_quarters):
        table = step(table)
    return table


def column_named(table: Table, name: str, among: Sequence[int]) -> int:
    """By its header, or else by its place, counted from 1."""
    places, is_loose = _fitting(name, [table.names[index] for index in among])
    placed = [index for index in among if name == str(index + 1)]
    nameless = [index for index in placed if not table.names[index]]
    found = nameless or [among[place] for place in places] or placed
    if len(found) > 1:
        names = listed(table.names[index] for index in found)
        raise table.error(None, f"{shown(name)} fits {len(found)} columns: {names}")
    if not found:
        names = listed(table.names[index] or str(index + 1) for index in among)
        raise table.lacks(f"no column {shown(name)}; choose from {names}")
    if is_loose and not nameless:
        table.note(None, f"{shown(name)} is taken to mean {table.label(found[0])}")
    return found[0]


def _fitting(name: str, headers: Sequence[str]) -> tuple[list[int], bool]:
    """The headers that fit `name` best, and whether they only begin with it."""
    key, wanted = name_key(name), words(name)
    # From the strictest to the loosest.
    tests: tuple[Callable[[str], bool], ...] = (
        lambda text: text == name,
        lambda text: name_key(text) == key,
        lambda t: key in map(name_key, (split_unit(t)[0], short_name(t), *t.split("."))),
        lambda text: words(text)[: len(wanted)] == wanted,
    )
    for test in tests if key else tests[:1]:
        if found := [index for index, text in enumerate(headers) if test(text)]:
            return found, test is tests[-1]
    return [], False


def short_name(name: str) -> str:
    return re.split(r" ?[(\[]", name)[0] or name


def _rows_where(table: Table, column: int, wanted: str) -> Table:
    cells = table.columns[column]
    # One hub may be spelled in several ways, and leaving some of its rows out would go unseen.
    spellings = {cell for cell in set(cells) if _folded(cell) == _folded(wanted)}
    rows = [row for row, cell in enumerate(cells) if cell in spellings]
    if not rows:
        problem = f"no row has {shown(wanted)} in {table.label(column)}"
        raise table.error(None, f"{problem}; choose from {listed(cells)}")
    return table.only(rows)


def _folded(cell: str) -> list[str]:
    return unicodedata.normalize("NFKC", cell).casefold().split()


def _rows_headed(table: Table) -> Table:
    """Where the series lie in rows, the name given for a column may be the heading of some."""
    name = table.hints.column
    if not name or name.isdigit() or _fitting(name, table.names)[0]:
        return table
    for column, cells in enumerate(table.columns):
        headings = [] if is_number(cells[0]) else list(dict.fromkeys(cells))[:10_000]
        if len(found := _fitting(name, headings)[0]) == 1:
            table = _rows_where(table, column, headings[found[0]])
            return replace(table, hints=replace(table.hints, column=None))
    if times_across(table.names):
        raise table.lacks(f"no row is headed {shown(name)}; choose from {listed(table.columns[0])}")
    return table


def with_whole_dates(table: Table) -> Table:
    """Where year, month and day have a column each, all three get the whole date."""
    names, columns = table.names, table.columns
    if not len(table) or any(times.is_written_time(cells[0]) for cells in columns):
        return table
    named = [[i for i, n in enumerate(names) if part & set(words(n))] for part in _DATE_PARTS]
    year = next((i for i, cells in enumerate(columns) if re.fullmatch(YEAR, cells[0])), None)
    if all(named):  # `Day`, and not `Day of week`
        parts = [min(found, key=lambda i: len(words(names[i]))) for found in named]
    elif year is None:
        return table
    else:  # side by side, with the year first or last
        parts = [0, 1, 2] if year == 2 else [year, year + 1, year + 2]
    if max(parts) >= len(columns) or not all(
        re.fullmatch(r"\w{1,9}(?:\.0)?", columns[i][0]) for i in parts
    ):
        return table
    dates = [
        f"{c} {b} {a}" if b.isalpha() else f"{a}/{b}/{c}/".replace(".0/", "/")[:-1]
        for a, b, c in zip(*(columns[i] for i in parts), strict=True)
    ]
    if not times.is_written_time(dates[0]):
        return table
    for index in parts:
        table = table.with_column(index, f"date {names[index]}".strip(), dates)
    return table


def _dated(table: Table) -> Table:
    """Gives each row the date that stands only in a title, or only in its day's first row."""
    firsts = [cells[0] for cells in table.columns]
    if not any(map(heads_hours, table.names, firsts)) or times_across(table.names):
        return table
    match [index for index, cell in enumerate(firsts) if times.is_time(cell)]:
        case [] if dates_in(table.titles):
            date = _date_in_titles(table)
            table.note(None, f"the date is taken from a title, {shown(date)}")
            return table.with_column(len(firsts), "date", [date] * len(table))
        case [index] if 2 * table.columns[index].count("") > len(table):
            above = ""
            dates = [above := cell or above for cell in table.columns[index]]
            return table.with_column(index, table.names[index], dates)
    return table


def _with_quarters(table: Table) -> Table:
    """A column of cells like H1Q1 becomes one of hours and one of quarters."""
    for index, cells in enumerate(table.columns):
        if all(re.fullmatch(r"H[0-9]{1,2} ?Q[1-4]", cell) for cell in cells):
            hours, quarters = _label_columns(cells).items()
            return table.with_column(index, *hours).with_column(len(table.names), *quarters)
    return table


def times_across(names: Sequence[str]) -> list[int]:
    """The columns that are headed by a run of days, times of day, or numbered hours or periods."""
    runs = defaultdict(list)  # by what is left of a name without its digits
    for index, name in enumerate(names):
        if len(name) < 40 and re.search("[0-9]", name):
            shape = re.sub(r"(?i)\d+(?:[ABX]\b|\*)?", "0", re.sub(r"(?i) ?[ap]m$", ":00", name))
            runs["date" if times.is_written_time(name) else shape.casefold()].append(index)
    shape, run = max(runs.items(), key=lambda item: len(item[1]), default=("", []))
    if shape == "date" or re.search("0:0|^0 ?[-–] ?0$", shape):
        return run if len({names[index] for index in run}) > (1 if shape == "date" else 2) else []
    counts = [int(re.findall("[0-9]+", names[index])[0]) for index in run]
    # `Hour 1 Predispatch` is a column of its own, and no hour of the day.
    is_hours = re.match(r"(?:he?|hr|hour\D*|hora|ora|stunde)\W?0(?! [a-z]{2})", shape)
    is_run = sorted(set(counts)) in (list(range(n, n + len(set(counts)))) for n in (0, 1))
    return run if is_run and len(set(counts)) >= (2 if is_hours else 23) and shape != "0.0" else []


def columns_across(table: Table) -> list[int]:
    """The columns that are times. Beside a column with the time of day, `h1` is only a name."""
    across = times_across(table.names) if len(table) else []
    return [] if not across or any(map(has_clock, table.columns[: across[0]])) else across


def _with_times_in_rows(table: Table) -> Table:
    """Where hours or days run across the columns, each cell under them gets a row."""
    if not (across := columns_across(table)):
        return table
    labels = [table.names[i] for i in across]
    # Beside the times there may be a day's mean or peak. They are no series of their own.
    kept = [
        i
        for i, cells in enumerate(table.columns)
        if i < across[0] or (i not in across and not any(map(is_number, cells[:50])))
    ]
    if len(table) * len(across) > limits.MAX_ROWS:
        raise table.error(None, f"more than {limits.MAX_ROWS:,} values; keep only those you need")
    names = [table.names[i] for i in kept]
    columns = [[cell for cell in table.columns[i] for _ in across] for i in kept]
    added = _label_columns(labels)
    if "date" not in added and not any(times.is_time(table.columns[i][0]) for i in kept):
        added["date"] = [_date_in_titles(table)] * len(across)
    columns += [cells * len(table) for cells in added.values()]
    columns.append([table.columns[i][row] for row in range(len(table)) for i in across])
    # A row's heading may give the unit, or else each hour's does.
    headings = [cells[0] for i in kept if len(set(cells := table.columns[i])) == 1]
    headings.append(re.sub(r"^[^(\[]*", "values ", labels[0]))
    name = next((heading for heading in headings if split_unit(heading)[1]), "values")
    return replace(
        table,
        names=[*names, *added, name],
        columns=columns,
        lines=[line for line in table.lines for _ in across],
        hints=replace(table.hints, column=name, where=()),
    )


def _label_columns(labels: Sequence[str]) -> dict[str, list[str]]:
    """The columns that the headings make: days, times of day, or numbered periods."""
    if times.is_written_time(labels[0]):
        return {"date": list(labels)}
    name = re.sub(r"\d", "", labels[0])
    side = " ending" if marks_end(name) else " beginning" if says_start(name) else ""
    if all(clocks := [TIME_OF_DAY.search(label) for label in labels]):
        return {f"hour{side}": [clock[0] for clock in clocks if clock]}
    first, *second = map(list, zip(*(re.findall("[0-9]+", each) for each in labels), strict=False))
    if second:  # as in H1Q1
        return {f"hour{side}": first, "quarter": second[0]}
    is_hours = re.match(r"(?i)h|stunde|ora", name)
    return {f"hour{side}" if side or is_hours else "period": first}


def dates_in(titles: Sequence[Sequence[str]]) -> set[str]:
    """The cells that are dates, or else the dates within them. Times of issue are left out."""
    cells = [cell for row in titles for cell in row]
    phrases = [cell.split() for cell in cells if not re.search(r"\d:\d", cell)]
    within = [
        " ".join(phrase[at : at + length]).strip("(),")
        for phrase in phrases
        for length in (1, 3)
        for at in range(len(phrase) - length + 1)
    ]
    for texts in (cells, within):
        if dates := {text for text in texts if times.is_written_time(text) and ":" not in text}:
            return dates
    return set()


def _date_in_titles(table: Table) -> str:
    dates = sorted(dates_in(table.titles))
    if len(dates) > 1:
        raise table.error(None, f"the titles have several dates, {listed(dates)}; keep one")
    if not dates:
        raise table.error(None, "the hours have no date; put it in a column or a row above them")
    return dates[0]
