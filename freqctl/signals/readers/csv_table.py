"""Delimited text as a table: finds the delimiter, the header, and the rows that are data."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice, pairwise
from pathlib import Path

from freqctl.errors import InputError
from freqctl.signals.readers import (
    files,
    limits,
    reshape,
    times,
    zones,
)
from freqctl.signals.readers.cells import is_missing, is_number, words
from freqctl.signals.readers.hints import Hints, NoSeries, listed, shown
from freqctl.signals.readers.table import Table, is_called
from freqctl.signals.readers.time_columns import heads_hours
from freqctl.signals.units import (
    split_unit,
)

_DELIMITERS = "\t;|,"
_HEAD_ROWS = 2 * limits.MAX_TITLE_ROWS + 10
_TOTAL = re.compile(r"(?i)(grand )?(totals?|sum|summe|gesamt|average|mean|min|max)\W*")
_REMARK = re.compile(r"[#*©]|[^\W\d]+:? +\w+\W+\w|\w+: ")
_UNIT_WORDS = {"gb", "gib", "mb", "mib", "mhz", "ghz", "w", "%", "c", "f", "unit", "units", *"€$£°"}
_Row = tuple[int, list[str]]  # its line, and its cells
_Rows = Sequence[Sequence[str]]


@dataclass(frozen=True)
class _Header:
    names: list[str]
    row: int  # of the names, or -1 in a table that has none
    first_data_row: int
    score: int  # the delimiter that scores highest is the file's


def read_table(path: str | Path, required: Sequence[str] = (), hints: Hints | None = None) -> Table:
    """Read the table whose header has the `required` names. With none, it is a table of times."""
    hints, notes = hints or Hints(), list[str]()
    text = files.decode(files.read_bytes(Path(path)), str(path), hints, notes)
    return parse_table(text, str(path), hints, notes, required)


def parse_table(
    text: str, source: str, hints: Hints, notes: list[str], required: Sequence[str] = ()
) -> Table:
    delimiter, head, found = _find_header(text, source, required)
    if text.count("\n") > limits.MAX_ROWS or text.count(delimiter) > limits.MAX_CELLS:
        most = f"{limits.MAX_ROWS:,} rows or {limits.MAX_CELLS:,} cells"
        raise InputError(f"{source}: more than {most}; keep only those you need")
    header_line = head[found.row][0] if found.row >= 0 else 0
    body = head[found.first_data_row :]
    names = _names(found.names, body)
    if body and (columns := _plain_columns(text, delimiter, len(names), header_line, body[0][0])):
        lines: Sequence[int] = range(body[0][0], body[0][0] + len(columns[0]))
    else:
        rows = list(islice(_rows(text, delimiter, source), found.first_data_row, None))
        if found.row >= 0:
            # Downloads that were joined repeat their header.
            rows = [row for row in rows if row[1] != head[found.row][1]]
        _drop_footer(rows, source, notes)
        needed = [i for i, name in enumerate(names) if any(is_called(name, r) for r in required)]
        across = [] if required else reshape.times_across(names)
        if across and across[-1] == len(names) - 1:  # a day may have 23 of 25 hours
            needed = across[: len(across) * 23 // 25]
        columns = _columns(rows, len(names), max(needed, default=-1) + 1, source)
        lines = [line for line, _ in rows]
    titles = [cells for _, cells in head[: found.row if found.row >= 0 else found.first_data_row]]
    table = Table(
        source=source,
        names=names,
        columns=columns,
        lines=lines,
        header_line=header_line,
        delimiter=delimiter,
        titles=titles,
        hints=hints,
        notes=notes,
    )
    for name in required:
        table.index(name)
    return table


def _rows(text: str, delimiter: str, source: str) -> Iterator[_Row]:
    """The rows that are not blank, each with the line on which it starts."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            cells = list(map(str.strip, row))
            if reader.line_num > line or (cells and row[-1].endswith("\n")):
                _check_quotes(row, delimiter, f"{source}:{line}")
            if any(cells) and not cells[0].startswith("```"):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{source}:{line}: a cell is too long; close its quotation mark"
        ) from error


def _check_quotes(row: list[str], delimiter: str, place: str) -> None:
    """A cell may hold a line break, but not rows that a stray quotation mark has swallowed."""
    for cell in row:
        later_lines = cell.split("\n")[1:]
        if any(line.count(delimiter) >= max(1, len(row) - 1) for line in later_lines):
            raise InputError(f"{place}: a quotation mark opens here and takes in the next rows")


def _find_header(
    text: str, source: str, required: Sequence[str]
) -> tuple[str, list[_Row], _Header]:
    start = text[: 2**22]
    candidates, failure = [], None
    for delimiter in [d for d in _DELIMITERS if d in start] or [","]:
        try:
            head = list(islice(_rows(start, delimiter, source), _HEAD_ROWS))
            if any(len(cells) > limits.MAX_COLUMNS for _, cells in head):
                raise InputError(f"{source}: more than {limits.MAX_COLUMNS:,} columns")
        except InputError as error:
            failure = error
            continue
        rows = [cells for _, cells in head]
        if found := _header_with_names(rows, required) if required else _header_of_times(rows):
            candidates.append((delimiter, head, found))
    if candidates:
        # Of two that find as many times, the one under a header, or with more columns, is right.
        return max(candidates, key=lambda c: (c[2].score, c[2].row >= 0, len(c[2].names)))
    if failure:
        raise failure
    wanted = (
        f"no header with the columns {listed(required)}"
        if required
        else "no rows with a time (like 2025-01-31T13:00:00Z) and a value"
    )
    if not required and re.search(r"(?m)^\W?4\d{4}(?:[.,]\d+)?\W?[,;\t]", start[:20_000]):
        wanted += "; if the times are a spreadsheet's day numbers, format them as dates"
    first_line = start.strip().partition("\n")[0]
    raise NoSeries(f"{source}: {wanted}; the file starts with {shown(first_line)}")


def _header_with_names(rows: _Rows, required: Sequence[str]) -> _Header | None:
    """The first row that has the most of the `required` names."""
    scores = []
    for row in rows:
        scores.append(sum(any(is_called(cell, name) for cell in row) for name in required))
        if scores[-1] == len(required):
            break
    if not any(scores):
        return None
    at = scores.index(max(scores))
    if at + 1 < len(rows) and _is_units_row(rows[at + 1]):
        return _Header(_with_units(rows[at], rows[at + 1]), at, at + 2, scores[at])
    return _Header(list(rows[at]), at, at + 1, scores[at])


def _header_of_times(rows: _Rows) -> _Header | None:
    """The header of a table whose times run down a column, or across the header itself."""
    pairs = list(enumerate(pairwise(rows[: limits.MAX_TITLE_ROWS])))
    for at, (row, below) in pairs:
        under = [below[index] for index in reshape.times_across(row) if index < len(below)]
        is_timed = any(":" in cell and times.is_written_time(cell) for cell in below[:5])
        if not is_timed and 2 * sum(map(is_number, under)) > len(under):
            return _Header(list(row), at, at + 1, len(rows))
    for at, (row, below) in pairs:  # one day's hours, whose date is in a title
        has_hours = any(map(heads_hours, row, below)) and any(map(is_number, below))
        if has_hours and reshape.dates_in(rows[:at]):
            cells = chain.from_iterable(rows[at + 1 : at + 11])
            if not any(times.is_time(cell) or re.fullmatch(reshape.YEAR, cell) for cell in cells):
                return _Header(list(row), at, at + 1, len(rows))
    return _header_above_times(rows)


def _header_above_times(rows: _Rows) -> _Header | None:
    """The row above the first one with a time and a value."""
    found = _time_column(rows)
    if found is None:
        return None
    column, score, is_time = found

    def is_timed(row: Sequence[str]) -> bool:
        return column < len(row) and bool(is_time(row[column]))

    def has_number(row: Sequence[str]) -> bool:
        return any(is_number(cell) for i, cell in enumerate(row) if i != column)

    timed = [at for at, row in enumerate(rows) if is_timed(row)]
    first = next((at for at in timed if has_number(rows[at])), timed[-1])
    width = len(rows[first])
    # Rows with no value or a broken time are data too, and must not pass for the header.
    while first and (
        is_timed(rows[first - 1])
        or (has_number(rows[first - 1]) and _is_broken_data(rows, first - 1, column, width))
    ):
        first -= 1
    at = first - 1
    if at < 0 or len(rows[at]) < 2 or (width > 2 and not any(rows[at][1:])):
        return _Header([""] * width, -1, first, score)
    if at and "Number" in rows[at] and len(rows[at - 1]) == len(rows[at]) and "String" in rows[at]:
        return _Header(list(rows[at - 1]), at - 1, first, score)  # above a row of types
    is_filler = _is_units_row(rows[at]) or all(map(is_missing, rows[at]))
    if at and is_filler and sum(map(bool, rows[at - 1])) >= max(2, width - 2):
        return _Header(_with_units(rows[at - 1], rows[at]), at - 1, first, score)
    return _Header(list(rows[at]), at, first, score)


def _time_column(rows: _Rows) -> tuple[int, int, Callable[[str], object]] | None:
    """The column with the most times, how many, and their test. Written dates count first.

    The rows are counted from the bottom, so that a tie goes to the data and not to a title.
    """
    for looks_right in (times.is_written_time, times.is_time, re.compile(reshape.YEAR).fullmatch):
        is_year = looks_right not in (times.is_written_time, times.is_time)
        wide = [row for row in rows[::-1] if len(row) > (3 if is_year else 1)]
        counts = Counter(i for row in wide for i, cell in enumerate(row) if looks_right(cell))
        # A date or two in the titles do not make a table of Unix times one of dates.
        if counts and 2 * max(counts.values()) > len(rows):
            return *counts.most_common(1)[0], looks_right if is_year else times.is_time
    counts = Counter(
        i for r in rows[::-1] if len(r) > 1 for i, c in enumerate(r) if times.is_time(c)
    )
    return (*counts.most_common(1)[0], times.is_time) if counts else None


def _is_broken_data(rows: _Rows, at: int, column: int, width: int) -> bool:
    """Tells a row with numbers and no time from a header that has numbers for names."""
    cell = rows[at][column] if column < len(rows[at]) else ""
    if {"time", "date", "datetime", "timestamp"} & set(words(cell)):
        return False
    return cell[:1].isdigit() or (at > 0 and len(rows[at - 1]) >= width)


def _is_units_row(row: Sequence[str]) -> bool:
    """Beside one that is known, short words such as `hPa` pass for units too."""
    cells = [cell for cell in row if not is_missing(cell)]
    if any(is_number(cell) or times.is_time(cell) for cell in cells):
        return False
    unknown = [cell for cell in cells if not _is_unit(cell) and cell[0] not in "(["]
    is_short = len(cells) < len(row) and all(len(cell) <= 4 for cell in unknown)
    return len(unknown) < len(cells) and (not unknown or is_short)


def _is_unit(cell: str) -> bool:
    rest, unit = split_unit(cell)
    is_zone = zones.stated_in(cell) is not None and len(words(cell)) <= 3 and " " not in cell
    is_format = re.match(r"(?i)yyyy|dd[./]|iso ?8601", cell) is not None
    return cell.lower() in _UNIT_WORDS or (unit is not None and not rest) or is_zone or is_format


def _with_units(names: Sequence[str], units: Sequence[str]) -> list[str]:
    padded = [*units, *[""] * len(names)]
    return [
        name if is_missing(unit) or unit.lower().startswith("unit") else f"{name} ({unit})"
        for name, unit in zip(names, (unit.strip("()[]") for unit in padded), strict=False)
    ]


def _names(names: list[str], rows: list[_Row]) -> list[str]:
    """Without the nameless columns that a trailing delimiter makes."""
    first = rows[0][1] if rows else []
    while any(names) and not names[-1]:
        if len(names) <= len(first) and times.is_time(first[len(names) - 1]):
            break
        names = names[:-1]
    return [" ".join(name.split()) for name in names]


def _plain_columns(
    text: str, delimiter: str, width: int, header_line: int, first_line: int
) -> list[Sequence[str]] | None:
    """The fast way, for rows as programs write them: all alike, unquoted, and nothing but data."""
    lines = text.rstrip("\n").split("\n")
    body = lines[first_line - 1 :]
    if '"' in text or (header_line and lines[header_line - 1] in body):
        return None
    if {line.count(delimiter) for line in body} != {width - 1}:
        return None
    cells = list(map(str.strip, delimiter.join(body).split(delimiter)))
    if not all(cells[::width]) or _closes_table(cells[-width:], cells[0]):
        return None
    return [cells[index::width] for index in range(width)]


def _closes_table(cells: list[str], first_cell: str) -> bool:
    """Whether a last row is a total or a remark. A host may be called "max", though."""
    filled = [cell for cell in cells if cell]
    if _TOTAL.fullmatch(filled[0]):
        return times.is_time(first_cell) or len(filled) < len(cells)
    if first_cell == "D" and cells[0] in ("C", "T"):  # rows of data, then a comment or a trailer
        return bool(re.search(r"(?i)end of|\d lines", " ".join(cells)))
    return len(filled) == 1 and bool(_REMARK.match(cells[0])) and not times.is_time(cells[0])


def _drop_footer(rows: list[_Row], source: str, notes: list[str]) -> None:
    while len(rows) > 1 and _closes_table(rows[-1][1], rows[0][1][0]):
        line, cells = rows.pop()
        notes.append(f"{source}:{line}: left out the closing row {shown(' '.join(cells).strip())}")


def _columns(rows: list[_Row], width: int, least: int, source: str) -> list[Sequence[str]]:
    """`least` is how many cells a row needs, or 0 if as many as the other rows have."""
    widths = Counter(len(cells) for _, cells in rows)
    if len(rows) * width > limits.MAX_CELLS:
        raise InputError(f"{source}: more than {limits.MAX_CELLS:,} cells")
    if widths.keys() - {width}:
        # ENTSO-E's header is one name longer than its rows.
        least = least or min(width, widths.most_common(1)[0][0])
        for line, cells in rows:
            if any(cells[width:]):
                raise InputError(
                    f"{source}:{line}: {len(cells)} cells under {width} column names; "
                    "put quotation marks around any cell that holds the delimiter"
                )
            if len(cells) < least:
                raise InputError(
                    f"{source}:{line}: only {len(cells)} of {least} cells; complete the row"
                )
            cells[:] = (cells + [""] * width)[:width]
    return [[cells[index] for _, cells in rows] for index in range(width)]
