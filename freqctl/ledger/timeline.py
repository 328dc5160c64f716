"""The ledger's time: arithmetic on it, and which tariff was in force when.

A time here is Unix milliseconds, from a start to just before an end.
"""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from operator import attrgetter
from typing import NamedTuple, Protocol, TypeVar

from oslo_config import cfg

from freqctl.clock import HOUR_MS, from_ms, iso
from freqctl.db.ledger import Connection, inventory
from freqctl.db.ledger.inventory import Rates
from freqctl.db.ledger.usage import Amounts, Span
from freqctl.errors import InputError

QUARTER_MS = HOUR_MS // 4


class Margins(NamedTuple):
    """The options of `[ledger]`: how far reports, clocks and the inventory may be off."""

    late_ms: int
    skew_ms: int
    lag_ms: int

    @classmethod
    def of(cls, conf: cfg.ConfigOpts) -> "Margins":
        options = conf.ledger
        late_ms = options.late_report_hours * HOUR_MS
        return cls(late_ms, options.max_clock_skew_s * 1000, options.inventory_lag_s * 1000)


class Timed(Protocol):
    @property
    def start_ms(self) -> int: ...

    @property
    def end_ms(self) -> int: ...


T = TypeVar("T", bound=Timed)


def hour_of(ms: int) -> int:
    return ms - ms % HOUR_MS


def quarter_of(ms: int) -> int:
    return ms - ms % QUARTER_MS


def exact_iso(ms: int) -> str:
    """ISO 8601, with milliseconds where there are any."""
    whole = iso(from_ms(ms))
    return f"{whole[:-1]}.{ms % 1000:03}Z" if ms % 1000 else whole


def at(items: Sequence[T], ms: int) -> T | None:
    """The item that covers `ms`. Here and below, items ascend and do not overlap."""
    index = bisect_right(items, ms, key=attrgetter("end_ms"))
    return items[index] if index < len(items) and items[index].start_ms <= ms else None


def during(items: Sequence[T], start_ms: int, end_ms: int) -> Iterator[tuple[T, int, int]]:
    """Each item that reaches into a time, with the part of it that it covers."""
    for index in range(bisect_right(items, start_ms, key=attrgetter("end_ms")), len(items)):
        item = items[index]
        if item.start_ms >= end_ms:
            return
        yield item, max(start_ms, item.start_ms), min(end_ms, item.end_ms)


def uncovered(items: Sequence[Timed], start_ms: int, end_ms: int) -> list[tuple[int, int]]:
    """The parts of a time that no item covers."""
    parts = []
    for _, first, last in during(items, start_ms, end_ms):
        parts.append((start_ms, first))
        start_ms = last
    return [(first, last) for first, last in (*parts, (start_ms, end_ms)) if first < last]


def edges(items: Iterable[Timed]) -> set[int]:
    return {ms for item in items for ms in (item.start_ms, item.end_ms)}


def share(amount: int, whole: Timed, start_ms: int, end_ms: int) -> int:
    """What falls to a part of `whole`. However it is cut, the shares add up to `amount`."""
    origin, length = whole.start_ms, whole.end_ms - whole.start_ms
    return amount * (end_ms - origin) // length - amount * (start_ms - origin) // length


def part_of(span: Span, start_ms: int, end_ms: int) -> Span | None:
    """What lies of `span` within a time, with its amounts in proportion."""
    first, last = max(start_ms, span.start_ms), min(end_ms, span.end_ms)
    if first >= last:
        return None
    if (first, last) == (span.start_ms, span.end_ms):
        return span
    amounts = Amounts._make(share(whole, span, first, last) for whole in span.amounts)
    return Span(first, last, span.max_mhz, span.mhz, amounts)


class Quarter(NamedTuple):
    """A quarter of an hour, or the part of it that had one tariff."""

    start_ms: int
    end_ms: int
    period_ms: int  # the start of its period: its hour, or the part of that with this tariff
    rates: Rates


class Tariffs:
    """All the tariffs that were in force. Time without one was not observed, and is not billed."""

    def __init__(self, connection: Connection) -> None:
        self._versions = inventory.read_tariffs(connection)

    @property
    def first_ms(self) -> int:
        """When the ledger began."""
        return self._versions[0].start_ms if self._versions else 0

    def hours(self, start_ms: int, end_ms: int) -> list[int]:
        """The hours in which some of a time can be billed."""
        parts = during(self._versions, start_ms, end_ms)
        return sorted({ms for _, a, b in parts for ms in range(hour_of(a), b, HOUR_MS)})

    def next_hour(self, start_ms: int, end_ms: int) -> tuple[int, int] | None:
        """The first hour of a time that can be billed, or the part of it in one currency."""
        for first, first_ms, _ in during(self._versions, start_ms, end_ms):
            if first_ms >= end_ms:
                break
            until_ms = hour_of(first_ms) + HOUR_MS
            later = during(self._versions, first_ms, until_ms)
            changes = (ms for each, ms, _ in later if each.value.currency != first.value.currency)
            return max(start_ms, hour_of(first_ms)), next(changes, until_ms)
        return None

    def quarters(self, hour_ms: int, end_ms: int) -> list[Quarter]:
        """The quarters of one hour that can be billed, as far as `end_ms`."""
        found = []
        end_ms = max(hour_ms, min(end_ms, hour_ms + HOUR_MS))
        for version, first, last in during(self._versions, hour_ms, end_ms):
            cuts = {first, last, *(ms for ms in range(hour_ms, last, QUARTER_MS) if ms > first)}
            found += [Quarter(a, b, first, version.value) for a, b in pairwise(sorted(cuts))]
        return found

    def rates_at(self, ms: int) -> Rates | None:
        version = at(self._versions, ms)
        return version.value if version else None

    def period_of(self, ms: int) -> int:
        version = at(self._versions, ms)
        return max(hour_of(ms), version.start_ms) if version else ms

    def currency_since(self, end_ms: int) -> int:
        """When the currency that was in force just before `end_ms` came into use."""
        versions = [version for version in self._versions if version.start_ms < end_ms]
        for earlier, later in reversed(list(pairwise(versions))):
            if earlier.value.currency != later.value.currency:
                return later.start_ms
        return versions[0].start_ms if versions else end_ms

    def currency(self, start_ms: int, end_ms: int) -> str | None:
        """The one currency of a time; None in a ledger that is still empty."""
        versions = [version for version, _, _ in during(self._versions, start_ms, end_ms)]
        for earlier, later in pairwise(versions):
            if earlier.value.currency != later.value.currency:
                raise InputError(
                    f"the currency changed from {earlier.value.currency} to {later.value.currency} "
                    f"at {exact_iso(later.start_ms)}; ask for the time before or after that"
                )
        nearest = versions or self._versions[-1:]
        return nearest[0].value.currency if nearest else None
