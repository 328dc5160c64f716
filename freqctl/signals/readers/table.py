"""A table's cells by column, each row with the line that it came from."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, tzinfo
from functools import partial
from itertools import chain
from typing import TypeVar

from freqctl.errors import InputError
from freqctl.signals.readers import times, zones
from freqctl.signals.readers.cells import (
    CellError,
    is_missing,
    is_number,
    name_key,
    parse_number,
    parse_plain,
    proven_mark,
    stray_mark,
    words,
)
from freqctl.signals.readers.hints import Hints, NoSeries, listed, shown

_T = TypeVar("_T")
_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_ZONE_TALK = re.compile(r"local time|times?(?: are| in| is)* local|time ?zone", re.I)
_FILLERS = ("", "-", "count", "number", "text", "name", "id", "iso8601", "unixtime")


def is_called(header: str, name: str) -> bool:
    """Whether `header` is `name`, give or take spelling, a zone, or a unit that `name` has too."""
    key = name_key(name)
    if name_key(header) in (key, f"{key}utc"):
        return True
    return name_key(_BRACKETS.sub("", header)) == key and all(
        name_key(remark) in (*_FILLERS, *words(name)[-1:]) or zones.stated_in(f"({remark})")
        for remark in _BRACKETS.findall(header)
    )


@dataclass(frozen=True, kw_only=True)
class Table:
    """Columns are asked for by name or by index. Rows count from 0, in the order of the file."""

    source: str
    names: Sequence[str]
    columns: Sequence[Sequence[str]]  # stripped
    lines: Sequence[int]
    header_line: int = 1  # 0 if there is none
    delimiter: str = ","
    titles: Sequence[Sequence[str]] = ()  # the rows above the header
    hints: Hints = field(default_factory=Hints)
    notes: list[str] = field(default_factory=list)  # what was assumed or left out: show these
    row_name: str = ""  # what `lines` counts in JSON and XML, whose rows are not lines

    def __len__(self) -> int:
        return len(self.lines)

    def where(self, row: int | None = None) -> str:
        """`FILE:LINE` of a row, or of the header."""
        line = self.header_line if row is None else self.lines[row]
        if not line:
            return self.source
        return self.source + (f": {self.row_name} {line}" if self.row_name else f":{line}")

    def error(self, row: int | None, problem: str) -> InputError:
        return InputError(f"{self.where(row)}: {problem}")

    def lacks(self, problem: str) -> NoSeries:
        return NoSeries(f"{self.where()}: {problem}")

    def note(self, row: int | None, text: str) -> None:
        if (note := f"{self.where(row)}: {text}") not in self.notes:
            self.notes.append(note)

    def has(self, name: str) -> bool:
        return any(is_called(header, name) for header in self.names)

    def index(self, column: str | int) -> int:
        if isinstance(column, int):
            return column
        found = [i for i, header in enumerate(self.names) if is_called(header, column)]
        if not found:
            raise self.error(None, f"no column {shown(column)} among {listed(self.names)}")
        if len(found) > 1:
            raise self.error(None, f"{len(found)} columns are called {shown(column)}; keep one")
        return found[0]

    def only(self, rows: Sequence[int]) -> "Table":
        columns = [[cells[row] for row in rows] for cells in self.columns]
        return replace(self, columns=columns, lines=[self.lines[row] for row in rows])

    def with_column(self, index: int, name: str, cells: Sequence[str]) -> "Table":
        """In place of the column at `index`, or after the last."""
        names, columns = list(self.names), list(self.columns)
        names[index : index + 1], columns[index : index + 1] = [name], [cells]
        return replace(self, names=names, columns=columns)

    def texts(self, column: str | int) -> Sequence[str]:
        return self.columns[self.index(column)]

    def numbers(self, column: str | int) -> list[float]:
        """Finite numbers, one in every row."""
        return self._complete(column, self.optional_numbers(column))

    def optional_numbers(
        self, column: str | int, *, below_thousand: bool = False
    ) -> Sequence[float | None]:
        """Finite numbers, and None for an empty cell, `-`, `NaN` and the like.

        `below_thousand` says that a whole column like 1.234 cannot be one of thousands.
        """
        cells = self.texts(column)
        with self.blaming(column):
            mark = self._decimal_mark(cells, below_thousand)
            if mark == "." and (plain := parse_plain(cells)) is not None:
                return plain
            values = {cell: parse_number(cell, mark) for cell in dict.fromkeys(cells)}
        return [values[cell] for cell in cells]

    def times(self, column: str | int, default_zone: tzinfo | None = None) -> list[datetime]:
        """UTC times, one in every row. `default_zone` holds where the file names none."""
        return self._complete(column, self.optional_times(column, default_zone))

    def optional_times(
        self, column: str | int, default_zone: tzinfo | None = None
    ) -> Sequence[datetime | None]:
        cells = self.texts(column)
        with self.blaming(column):
            moments = self.parse_times(cells)
            naive = any(moment.tzinfo is None for moment in moments.values())
            zone = self.zone(column, default_zone) if naive else UTC
            in_utc = {cell: _only_instant(cell, moment, zone) for cell, moment in moments.items()}
        return list(map(in_utc.get, cells))

    def parse_times(self, cells: Iterable[str]) -> dict[str, datetime]:
        present = [cell for cell in dict.fromkeys(cells) if not is_missing(cell)]
        return times.parse(present, self.hints, partial(self.note, None))

    def zone(self, column: str | int, default: tzinfo | None = None) -> tzinfo:
        """The zone of a column's times that have no offset."""
        name = self.names[self.index(column)]
        given = zones.parse_zone(self.hints.timezone) if self.hints.timezone else None
        stated = zones.stated_in(name) or zones.stated_above(self.titles)
        remedy = self.hints.remedy(
            "timezone", "ZONE (such as UTC or Europe/Berlin)", "head it like 'time (Europe/Berlin)'"
        )
        if stated and stated.certain:
            if given and not zones.alike(given, stated.zone):
                option = self.hints.option("timezone")
                self.note(None, f"the file gives its zone as {stated.zone}, so {option} is unused")
            return stated.zone
        if given:
            return given
        if stated:
            self.note(None, f"{shown(name)} is read as {stated.zone}; if it is not, {remedy}")
            return stated.zone
        remarks = [remark for remark in _BRACKETS.findall(name) if name_key(remark) not in _FILLERS]
        titles = " ".join(chain.from_iterable(self.titles))
        hinted = {"local", "cst", "ist", "bst"} & set(words(name)) or _ZONE_TALK.search(titles)
        if default and not remarks and not hinted:
            if self.hints.prefix:
                self.note(None, f"the times are read as {default}; if they are not, {remedy}")
            return default
        raise self.error(None, f"the times in {self.label(column)} have no time zone; {remedy}")

    def label(self, column: str | int) -> str:
        index = self.index(column)
        return shown(self.names[index]) if self.names[index] else f"column {index + 1}"

    @contextmanager
    def blaming(self, column: str | int, cells: Sequence[str] | None = None) -> Iterator[None]:
        """Give a CellError its place. `cells` are one or more columns, joined end to end."""
        try:
            yield
        except CellError as error:
            row = (self.texts(column) if cells is None else cells).index(error.cell) % len(self)
            problem = f"{shown(error.cell)} in {self.label(column)} {error}"
            raise self.error(row, problem) from None

    def _complete(self, column: str | int, values: Sequence[_T | None]) -> list[_T]:
        present = [value for value in values if value is not None]
        if len(present) < len(values):
            raise self.error(values.index(None), f"{self.label(column)} has no value; fill it in")
        return present

    def _decimal_mark(self, cells: Sequence[str], below_thousand: bool) -> str:
        if self.hints.decimal:
            return "." if self.hints.decimal == "point" else ","
        joined = "".join(cells)
        if "," not in joined and (self.delimiter == "," or "." not in joined):
            return "."
        remedy = self.hints.remedy("decimal", "point or comma", "write it like 1234 or 1.2340")
        doubt = f"may have decimals or grouped thousands; {remedy}"
        if mark := proven_mark(cells):
            if stray := stray_mark(cells, mark):
                raise CellError(stray, doubt)
            return mark
        # What is left looks like 1,234 or 1.234 throughout.
        written = "," if "," in joined else "."
        example = next(cell for cell in cells if written in cell)
        others = proven_mark(chain.from_iterable(column[:200] for column in self.columns))
        if written == others or not is_number(example):
            return written
        has_whole = any(cell.lstrip("-").isdigit() for cell in cells)
        if others and (has_whole or not below_thousand):
            self.note(cells.index(example), f"{example} is read as thousands; if not, {remedy}")
            return others
        # Semicolons are there because the comma is taken.
        if (written, self.delimiter) == (",", ";") and not others:
            return written
        if others or has_whole or not below_thousand:
            raise CellError(example, doubt)
        self.note(cells.index(example), f"{example} is read as a decimal; if not, {remedy}")
        return written


def _only_instant(cell: str, moment: datetime, zone: tzinfo) -> datetime:
    if moment.tzinfo is not None:
        return moment.astimezone(UTC)
    found = times.instants(moment, zone)
    if len(found) != 1:
        what = "came twice" if found else "was skipped"
        raise CellError(cell, f"{what} as clocks changed in {zone}; add its offset, like +01:00")
    return found[0]
