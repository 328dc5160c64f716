"""One table of a scenario, with the checks that its columns need."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, TypeVar

from freqctl.errors import InputError
from freqctl.scenario import layout
from freqctl.scenario.layout import Range
from freqctl.signals.readers.csv_table import read_table
from freqctl.signals.readers.hints import listed, shown
from freqctl.signals.readers.table import Table

_T = TypeVar("_T")
_MOST_FAULTS = 20  # that are told of in one file
_FLAGS = {
    **dict.fromkeys(("true", "yes", "y", "1", "on"), True),
    **dict.fromkeys(("false", "no", "n", "0", "off"), False),
}
_INSTEAD = {
    layout.PRICES: f". For a flat price, give --price, or price_per_kwh in {layout.SITES}",
    layout.TEMPERATURES: f". A site with a pue in {layout.SITES} needs no temperatures",
}


def _plain_name(path: Path) -> str:
    return path.name.lower().removesuffix(".gz")


def strangers(folder: Path) -> list[Path]:
    """Tables that are not read. One may be an optional one under a wrong name."""
    tables = (path for path in folder.iterdir() if _plain_name(path).endswith(".csv"))
    return sorted(path for path in tables if _plain_name(path) not in layout.FILES)


def find(folder: Path, name: str) -> Path | None:
    """The file `name`, in any case, and perhaps gzipped."""
    found = sorted(path for path in folder.iterdir() if _plain_name(path) == name)
    if len(found) > 1:
        raise InputError(f"{found[0]}: {found[1].name} is there as well; keep one of them")
    return found[0] if found else None


def require(folder: Path, name: str) -> Path:
    if (path := find(folder, name)) is None:
        raise InputError(
            f"{folder / name}: there is no such file; a scenario has {layout.HOSTS}, "
            f"{layout.VMS}, {layout.PRICES} and {layout.TEMPERATURES}{_INSTEAD.get(name, '')}"
        )
    return path


class Faults:
    """What is wrong with a scenario, so that one run tells of all of it."""

    def __init__(self) -> None:
        self.found: dict[str, None] = {}

    def add(self, error: InputError) -> None:
        self.found[str(error)] = None

    @contextmanager
    def caught(self) -> Iterator[None]:
        """For a part whose failure leaves the others worth checking."""
        try:
            yield
        except InputError as error:
            self.add(error)

    def raise_any(self) -> None:
        if len(self.found) == 1:
            raise InputError(*self.found)
        if self.found:
            by_file: dict[str, list[str]] = defaultdict(list)
            for message in self.found:
                by_file[message.partition(":")[0]].append(message)
            lines = ["the scenario has these errors:"]
            for file, messages in by_file.items():
                lines += sorted(messages[:_MOST_FAULTS], key=_line_of)
                lines += [f"{file}: and more"] * (len(messages) > _MOST_FAULTS)
            raise InputError("\n  ".join(lines))


def _line_of(message: str) -> int:
    return int(match[1]) if (match := re.match(r"[^:]*:([0-9]+):", message)) else 0


class Sheet:
    """An optional column that is absent reads as empty cells.

    With `faults`, a bad cell is added to them, and reads as a stand-in. Without, it raises.
    """

    def __init__(self, path: Path, required: Sequence[str], faults: Faults | None = None) -> None:
        self.table = read_table(path, required)
        self.error = self.table.error
        self.rows = range(len(self.table))
        self.bad_rows: set[int] = set()
        self._asked, self._faults = set(required), faults

    def fault(self, row: int, problem: str) -> None:
        """Something is wrong between a row's cells. That may only follow from a bad one of them."""
        if row not in self.bad_rows:
            self.bad_cell(row, problem)

    def bad_cell(self, row: int, problem: str) -> None:
        self._add([row], self.error(row, problem))

    def require_rows(self, what: str) -> None:
        if not self.rows:
            raise self.error(None, f"there are no rows; add at least one {what}")

    def texts(self, column: str) -> Sequence[str]:
        return self.table.texts(column) if self._has(column) else [""] * len(self.rows)

    def filled(self, column: str) -> Sequence[str]:
        cells = self.texts(column)
        for row in self.rows if "" in cells else ():
            if not cells[row]:
                self.bad_cell(row, f"{column} has no value; fill it in")
        return cells

    def names(self, column: str) -> Sequence[str]:
        """No two alike."""
        cells = self.filled(column)
        first_row: dict[str, int] = {}
        for row, name in enumerate(cells):
            if first_row.setdefault(name, row) != row and name:
                line = self.table.lines[first_row[name]]
                self.bad_cell(
                    row, f"duplicate {column} {shown(name)}, also on line {line}; rename one"
                )
        return cells

    def references(self, column: str, known: Collection[str] | None, source: str) -> Sequence[str]:
        """Each cell is empty or one of `known`, which the file `source` defines if it was read."""
        cells = self.texts(column)
        if known is not None:
            unknown = [name for name in dict.fromkeys(cells) if name and name not in known]
            for name in unknown[: _MOST_FAULTS + 1]:
                has = f"has {listed(known, most=8)}" if known else "must define it"
                self.bad_cell(cells.index(name), f"unknown {column} {shown(name)}; {source} {has}")
        return cells

    def numbers(self, column: str, bounds: Range) -> list[float]:
        values = self._parsed(lambda table: table.numbers(column), bounds.least)
        self._check(column, values, bounds)
        return values

    def optional_numbers(self, column: str, bounds: Range) -> Sequence[float | None]:
        if not self._has(column):
            return [None] * len(self.rows)
        values = self._parsed(lambda table: table.optional_numbers(column), None)
        self._check(column, values, bounds)
        return values

    def flags(self, column: str) -> list[bool | None]:
        cells = self.texts(column)
        for cell in dict.fromkeys(cells):
            if cell and cell.lower() not in _FLAGS:
                self.bad_cell(cells.index(cell), f"{column} is {shown(cell)}; write true or false")
        return [_FLAGS.get(cell.lower()) for cell in cells]

    def times(self, column: str) -> list[datetime]:
        stand_in = datetime.fromtimestamp(0, UTC)
        return self._parsed(lambda table: table.times(column, default_zone=UTC), stand_in)

    def fields(
        self, numbers: Mapping[str, Range], flags: Iterable[str] = ()
    ) -> list[dict[str, Any]]:
        """For each row, those of these optional columns that it fills in."""
        columns: dict[str, Sequence[Any]] = {
            **{name: self.optional_numbers(name, numbers[name]) for name in numbers},
            **{name: self.flags(name) for name in flags},
        }
        present = {name: cells for name, cells in columns.items() if self._has(name)}
        return [
            {name: cells[row] for name, cells in present.items() if cells[row] is not None}
            for row in self.rows
        ]

    def notes(self) -> list[str]:
        """What was assumed or passed over. A misspelt optional column shows up here."""
        used = {self.table.index(name) for name in self._asked if self.table.has(name)}
        unused = [name for n, name in enumerate(self.table.names) if name and n not in used]
        if unused:
            self.table.note(None, f"passed over the unknown columns {listed(unused)}")
        return self.table.notes

    def _has(self, column: str) -> bool:
        self._asked.add(column)
        return self.table.has(column)

    def _check(self, column: str, values: Sequence[float | None], bounds: Range) -> None:
        least, most = bounds
        for row, value in enumerate(values):
            if value is not None and not least <= value <= most:
                cell = self.table.texts(column)[row][:40]
                self.bad_cell(row, f"{column} is {cell}; it must be from {least:,} to {most:,}")

    def _add(self, rows: Iterable[int], error: InputError) -> None:
        if self._faults is None:
            raise error
        self._faults.add(error)
        self.bad_rows.update(rows)

    def _parsed(self, parse: Callable[[Table], Sequence[_T]], stand_in: _T) -> list[_T]:
        """A table stops at its first bad cell, so the rest is tried again without that row."""
        table, rows = self.table, list(self.rows)
        for _ in range(_MOST_FAULTS + 1):
            try:
                found = parse(table)
            except InputError as error:
                line = _line_of(str(error).replace(table.source, "", 1))
                blamed = [row for row in rows if self.table.lines[row] == line] or rows
                self._add(blamed, error)
                if len(blamed) == len(rows):
                    break
                rows = [row for row in rows if row not in blamed]
                table = self.table.only(rows)
            else:
                if table is self.table:
                    return list(found)
                by_row = dict(zip(rows, found, strict=True))
                return [by_row.get(row, stand_in) for row in self.rows]
        self.bad_rows.update(rows)
        return [stand_in] * len(self.rows)
