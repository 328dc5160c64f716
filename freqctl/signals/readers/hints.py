"""Options that tell a reader what a file leaves open, and helpers for error messages."""

from collections.abc import Iterable
from dataclasses import dataclass

from freqctl.errors import InputError
from freqctl.signals.units import Quantity

DATE_ORDERS = ("dmy", "mdy", "ymd")


class NoSeries(InputError):
    """A file does not hold what is looked for. In an archive, another file may."""


class SeveralSeries(InputError):
    """A file holds several series, and nothing says which is meant."""


@dataclass(frozen=True, kw_only=True)
class Hints:
    column: str | None = None
    where: tuple[tuple[str, str], ...] = ()
    timezone: str | None = None
    unit: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    stamps: str | None = None
    encoding: str | None = None
    period_minutes: int | None = None
    quantity: Quantity | None = None  # what the caller needs, where it knows
    prefix: str | None = None  # of these hints as options: "--", or "[site:a] price_"

    @property
    def lone_s(self) -> int:
        """How long the interval lasts in a file that has only one."""
        return 60 * (self.period_minutes or 60)

    def option(self, hint: str) -> str:
        return f"--{hint.replace('_', '-')}" if self.prefix == "--" else f"{self.prefix}{hint}"

    def remedy(self, hint: str, example: str, otherwise: str = "correct the file") -> str:
        """How to give `hint`. Scenario tables have no options, so there `otherwise` is the way."""
        if self.prefix is None:
            return otherwise
        if self.prefix == "--":
            return f"pass {self.option(hint)} {example}"
        return f"set {self.option(hint)} = {example}"


def shown(text: str) -> str:
    """Text from a file, made fit for a message of one line."""
    return repr(text if len(text) <= 80 else f"{text[:77]}...")


def listed(texts: Iterable[str], most: int = 20) -> str:
    distinct = list(dict.fromkeys(texts))
    more = f" and {len(distinct) - most} more" if len(distinct) > most else ""
    return ", ".join(map(shown, distinct[:most])) + more
