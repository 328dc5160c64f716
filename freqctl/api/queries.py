"""What the resources' queries share: the page of a list, and a span of time."""

import heapq
from collections.abc import Callable, Iterable
from datetime import datetime
from typing import Annotated, TypeVar

from msgspec import Meta, Struct

from freqctl.clock import from_ms, to_ms
from freqctl.db.ledger import Connection
from freqctl.errors import InputError
from freqctl.ledger.query.savings import Time, whole_periods
from freqctl.ledger.timeline import Tariffs
from freqctl.protocol import Name

Limit = Annotated[int, Meta(ge=1, le=5000)]
Id = Annotated[int, Meta(ge=1, le=2**53)]  # of a stored row, such as a plan
Moment = Annotated[datetime, Meta(tz=True)]
_T = TypeVar("_T")

DEFAULT_LIMIT = 1000
DEFAULT_STEPS, MOST_STEPS = 96, 1000

_LATEST_MS = 7_258_118_400_000  # the year 2200; at the ends of the calendar, datetime overflows


class PageQuery(Struct, forbid_unknown_fields=True):
    # A page's `next` is the `marker` that fetches the following one.
    limit: Limit = DEFAULT_LIMIT
    marker: Name | None = None


def page(
    items: Iterable[_T], key: Callable[[_T], str], query: PageQuery
) -> tuple[list[_T], str | None]:
    """The items after the marker, by key, and the next marker if there are more."""
    later = (item for item in items if query.marker is None or key(item) > query.marker)
    first = heapq.nsmallest(query.limit + 1, later, key=key)
    return first[: query.limit], key(first[-2]) if len(first) > query.limit else None


def ms_of(moment: datetime | None) -> int | None:
    return None if moment is None else min(max(0, to_ms(moment)), _LATEST_MS)


class TimeQuery(Struct, forbid_unknown_fields=True):
    start: Moment | None = None
    end: Moment | None = None  # exclusive

    def __post_init__(self) -> None:
        if self.start and self.end and self.start > self.end:
            raise ValueError("the start is later than the end")


class StepQuery(TimeQuery):
    """Whole hours, in steps that begin at multiples of `step_s` since 1970 in UTC."""

    step_s: Annotated[int, Meta(ge=3600, le=31 * 86_400, multiple_of=3600)] = 3600

    @property
    def step_ms(self) -> int:
        return self.step_s * 1000

    def steps(self, connection: Connection) -> Time:
        """The time that is asked for. Without a start, it is the last `DEFAULT_STEPS`."""
        time = whole_periods(connection, start_ms=ms_of(self.start), end_ms=ms_of(self.end))
        if self.start is None:
            first_ms = ((time.end_ms - 1) // self.step_ms + 1 - DEFAULT_STEPS) * self.step_ms
            return time._replace(start_ms=max(time.start_ms, first_ms))
        time = time._replace(
            start_ms=min(time.end_ms, max(time.start_ms, Tariffs(connection).first_ms))
        )
        if time.end_ms - time.start_ms > MOST_STEPS * self.step_ms:
            raise InputError(f"that is more than {MOST_STEPS} steps; raise step_s, or the start")
        return time

    def ends(self, step_ms: int, time: Time) -> tuple[datetime, datetime]:
        """The part within `time` of the step that begins at `step_ms`."""
        first_ms, last_ms = max(step_ms, time.start_ms), min(step_ms + self.step_ms, time.end_ms)
        return from_ms(first_ms), from_ms(last_ms)
