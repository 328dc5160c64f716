"""Reads single cells: names compared loosely, marks for no value, and numbers in any notation."""

import math
import re
import unicodedata
from collections.abc import Iterable

_MISSING = frozenset(
    ("", "-", "--", "–", "—", "nan", "na", "n/a", "n/e", "n.a.", "#n/a", "#nv", "null", "none")
)
_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'"})
_EXPONENT = r"(?:[eE][+-]?[0-9]{1,3})?"
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} '][0-9]{{3}})+)(?:[{mark}][0-9]*)?"
        rf"|[{mark}][0-9]+){_EXPONENT}"
    )
    for mark, group in ((".", ","), (",", "."))
}
_NOT_PLAIN = re.compile(r"[^0-9.eE+-]")


class CellError(Exception):
    """`cell` cannot be read. The table knows where it stands."""

    def __init__(self, cell: str, problem: str) -> None:
        super().__init__(problem)
        self.cell = cell


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def name_key(name: str) -> str:
    """What is left of a name without its case, spaces and punctuation: `RAM (GB)` is `ram_gb`."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def words(name: str) -> list[str]:
    """`HourUTC`, `UTCHour` and `hour_utc` all give `hour` and `utc`."""
    name = re.sub(r"(?i)\b(gmt|utc)(?=interval|time|hour|date|start|end)", r"\1 ", name)
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", name)
    return re.findall(r"[^\W_]+", spaced.casefold())


def _tidy(cell: str) -> str:
    # NFKC widens no-break spaces and full-width digits, but would also make 10² into 102.
    if not cell.isascii() and not any(unicodedata.category(char) == "No" for char in cell):
        cell = unicodedata.normalize("NFKC", cell).translate(_SIGNS)
    if cell.startswith("(") and cell.endswith(")"):
        return f"-{cell[1:-1]}"
    return f"-{cell[:-1]}" if cell.endswith("-") else cell


def decimal_marks(cell: str) -> str:
    """The decimal marks with which `cell` is a number: none, one, or both as in `1,234`."""
    text = _tidy(cell)
    return "".join(mark for mark, form in _FORMS.items() if form.fullmatch(text))


def is_number(cell: str) -> bool:
    return bool(decimal_marks(cell))


def proven_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first cell that can be read in only one way."""
    for cell in cells:
        if ("." in cell or "," in cell) and len(possible := decimal_marks(cell)) == 1:
            return possible
    return None


def stray_mark(cells: Iterable[str], mark: str) -> str | None:
    """A cell like 45.123 among ones like 45,12, where nothing else shows grouped thousands."""
    other = "," if mark == "." else "."
    grouped = [cell for cell in cells if other in cell]
    if not grouped or any(decimal_marks(cell) == mark for cell in grouped):
        return None
    return grouped[0] if len(decimal_marks(grouped[0])) == 2 else None


def parse_plain(cells: Iterable[str]) -> list[float] | None:
    """The fast way, for a column that is written as programs write it."""
    if _NOT_PLAIN.search("".join(cells)):
        return None
    try:
        values = list(map(float, cells))
    except ValueError:
        return None
    return values if math.isfinite(sum(values)) else None


def parse_number(cell: str, mark: str) -> float | None:
    if is_missing(cell):
        return None
    text = _tidy(cell)
    if not _FORMS[mark].fullmatch(text):
        if decimal_marks(cell):
            name = "point" if mark == "." else "comma"
            raise CellError(cell, f"does not go with a decimal {name}; use one mark throughout")
        raise CellError(cell, "is not a number; write digits only, with any unit in the header")
    value = float(re.sub(rf"[^0-9eE+{mark}-]", "", text).replace(",", "."))
    if not math.isfinite(value):
        raise CellError(cell, "is too large")
    return value
