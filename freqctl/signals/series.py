"""A time series: values that each hold for an interval."""

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from itertools import pairwise

HOUR = timedelta(hours=1)
HOUR_S = 3600
HISTORY = timedelta(days=14)  # of prices, which planners get in a controller and a simulation alike


def _moment(unix_s: float) -> datetime:
    return datetime.fromtimestamp(unix_s, UTC)


def infer_ends(starts_s: Sequence[float], lone_s: float = HOUR_S) -> list[float]:
    """Where each interval ends, given ascending starts: one step on, and not across a gap.

    The step may change along the way, as Europe's did from 60 to 15 minutes. A lone start is
    taken to last `lone_s`.
    """
    spans = [later - earlier for earlier, later in pairwise(starts_s)]
    if not spans:
        return [start + lone_s for start in starts_s]
    counts = Counter(spans)
    usual = min(counts, key=lambda span: (-counts[span], span))
    if min(spans) <= HOUR_S:
        usual = min(usual, HOUR_S)
    step = min(spans[0], usual)
    ends = []
    for index, span in enumerate(spans):
        repeats = index + 1 < len(spans) and spans[index + 1] == span
        if span == usual or (repeats and span <= HOUR_S):
            step = span
        # Days and months differ in length, and a logger's clock jitters.
        ends.append(starts_s[index] + (span if span <= step * 1.15 else step))
    return [*ends, starts_s[-1] + step]


@dataclass(frozen=True)
class Series:
    """Intervals in Unix seconds, ascending and apart. There may be gaps between them."""

    starts_s: tuple[float, ...] = ()
    ends_s: tuple[float, ...] = ()
    values: tuple[float, ...] = ()

    @classmethod
    def from_points(cls, points: Iterable[tuple[datetime, float | None]]) -> "Series":
        """From interval starts in any order. None marks a gap; of two equal times the last wins."""
        values = {moment.timestamp(): value for moment, value in points}
        starts = sorted(values)
        return cls.from_intervals(
            (start, end, value)
            for start, end in zip(starts, infer_ends(starts), strict=True)
            if (value := values[start]) is not None
        )

    @classmethod
    def from_intervals(cls, intervals: Iterable[tuple[float, float, float]]) -> "Series":
        """From (start_s, end_s, value) that do not overlap."""
        return cls(*zip(*sorted(intervals), strict=True))

    @classmethod
    def constant(cls, value: float, start: datetime, end: datetime) -> "Series":
        """Over the whole hours that reach into the period."""
        start_s, end_s = start.timestamp() // HOUR_S, -(-end.timestamp() // HOUR_S)
        return cls((start_s * HOUR_S,), (end_s * HOUR_S,), (value,))

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator[tuple[datetime, float]]:
        return zip(map(_moment, self.starts_s), self.values, strict=True)

    def intervals(self) -> Iterator[tuple[float, float, float]]:
        return zip(self.starts_s, self.ends_s, self.values, strict=True)

    @property
    def start(self) -> datetime:
        return _moment(self.starts_s[0])

    @property
    def end(self) -> datetime:
        return _moment(self.ends_s[-1])

    def at(self, moment: datetime) -> float | None:
        """The value of the interval that holds `moment`, or None in a gap."""
        latest = self.latest(moment)
        return latest[0] if latest and moment < latest[1] else None

    def latest(self, moment: datetime) -> tuple[float, datetime] | None:
        """The value and the end of the last interval to have begun by `moment`."""
        index = bisect_right(self.starts_s, moment.timestamp()) - 1
        return (self.values[index], _moment(self.ends_s[index])) if index >= 0 else None

    def first_gap(self, start: datetime, end: datetime) -> datetime | None:
        """The first moment from `start` until `end` that has no value, or None if all have."""
        reached_s = start.timestamp()
        for start_s, end_s, _ in self.between(start, end).intervals():
            if start_s > reached_s:
                break
            reached_s = end_s
        return _moment(reached_s) if reached_s < end.timestamp() else None

    def mean(self, start: datetime, end: datetime) -> float | None:
        """The mean by time over the part of the period that has values."""
        part = self.between(start, end)
        if len(part) < 2:
            return part.values[0] if part else None
        from_s, until_s = start.timestamp(), end.timestamp()
        weights = [min(e, until_s) - max(s, from_s) for s, e, _ in part.intervals()]
        return sum(w * value for w, value in zip(weights, part.values, strict=True)) / sum(weights)

    def between(self, start: datetime, end: datetime) -> "Series":
        """The intervals that reach into the period, uncut."""
        part = slice(
            bisect_right(self.ends_s, start.timestamp()),
            bisect_left(self.starts_s, end.timestamp()),
        )
        return Series(self.starts_s[part], self.ends_s[part], self.values[part])

    def scaled(self, factor: float) -> "Series":
        return replace(self, values=tuple(value * factor for value in self.values))

    def updated(self, newer: "Series") -> "Series":
        """`newer`, and of this series whatever `newer` does not cover."""
        kept = []
        for start_s, end_s, value in self.intervals():
            index = bisect_right(newer.ends_s, start_s)
            while index < len(newer) and newer.starts_s[index] < end_s:
                if start_s < newer.starts_s[index]:
                    kept.append((start_s, newer.starts_s[index], value))
                start_s = newer.ends_s[index]
                index += 1
            if start_s < end_s:
                kept.append((start_s, end_s, value))
        return Series.from_intervals([*kept, *newer.intervals()])


@dataclass(frozen=True)
class Reading:
    """What a file or a feed gave: values per kWh, in °C or in g/kWh."""

    series: Series
    currency: str | None = None  # of prices, as an ISO 4217 code
    notes: tuple[str, ...] = ()  # what the reader assumed or left out, for the user to see
