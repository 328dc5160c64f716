"""One site's feed with the values that it last gave, and the loops that ask it for new ones.

The values are also kept in a file, for the next start. No fault in that file stops the feed.
"""

import hashlib
import logging
import random
import re
import tempfile
import threading
import traceback
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Literal

import msgspec

from freqctl.clock import Clock, iso
from freqctl.errors import FreqctlError
from freqctl.signals.feeds import Feed, FeedContext, FeedError, RateLimited, Traits
from freqctl.signals.readers import limits
from freqctl.signals.series import HISTORY, HOUR, Reading, Series
from freqctl.signals.units import PLAUSIBLE, Quantity, exchange_rate

LOG = logging.getLogger(__name__)

AHEAD = timedelta(days=2)
_LONGEST_HOLD = timedelta(days=1)
_FIRST_RETRY_S = 30
_LONGEST_RETRY_S = 1800
_LOOK_EVERY_S = 5
_LATEST_S = datetime(limits.LAST_YEAR + 2, 1, 1, tzinfo=UTC).timestamp()


def hour_of(moment: datetime) -> datetime:
    return moment.replace(minute=0, second=0, microsecond=0)


@dataclass(frozen=True)
class FeedState:
    """A feed's values and its health. It is replaced whole, so a round needs no lock."""

    reading: Reading = field(default_factory=lambda: Reading(Series()))
    rate: float = 1.0  # from the reading's currency to the model's
    succeeded: datetime | None = None
    error: str | None = None
    failures: int = 0  # in a row
    hold_until: datetime | None = None  # the service asked to be left alone until then


class _CacheFile(msgspec.Struct, frozen=True, kw_only=True):
    version: Literal[1] = 1
    intervals: list[tuple[float, float, float]]  # start and end in Unix seconds, and the value
    currency: str | None
    succeeded_s: float | None
    hold_until_s: float = 0
    notes: tuple[str, ...] = ()


class SiteFeed:
    """Asks a feed, checks what it gives, and keeps the last good values."""

    def __init__(self, context: FeedContext, name: str, feed: Feed) -> None:
        self.site, self.quantity = context.site, context.quantity
        self.name, self._feed = name, feed
        self.state = FeedState()
        self._conf = context.conf
        # Other options make another file, so one area's prices never pass for another's.
        label = f"{self.site}-{self.quantity}-{name}"
        digest = hashlib.sha256(repr((label, sorted(context.used.items()))).encode()).hexdigest()
        file = f"{re.sub('[^A-Za-z0-9_-]', '_', label)[:100]}-{digest[:16]}.json"
        self._cache_path = Path(self._conf.state_path, "feeds", file)
        self._cache_fails = False
        self.request = repr(sorted(context.used.items())) if feed.traits.shared else label

    @property
    def traits(self) -> Traits:
        return self._feed.traits

    def current(self, now: datetime) -> FeedState:
        """The state, without blocking. A formula is evaluated anew each hour."""
        state = self.state
        if self.traits.refresh_s is None:
            if state.succeeded and hour_of(state.succeeded) == hour_of(now):
                return state
            return self.refresh(now)
        return state

    def refresh(self, now: datetime, also: Sequence["SiteFeed"] = ()) -> FeedState:
        """Ask the feed, `also` for other sites that would send the same request."""
        start = min(feed._wanted_from(now) for feed in (self, *also))
        try:
            outcome: Reading | Exception = self._feed.read(start, hour_of(now) + HOUR + AHEAD)
        except Exception as error:
            outcome = error
        for feed in (self, *also):
            feed._take(outcome, now)
        return self.state

    def _take(self, outcome: Reading | Exception, now: datetime) -> None:
        """After a failure, what the feed gave before stays in use until it is too old."""
        before = self.state
        try:
            if isinstance(outcome, Exception):
                raise outcome
            state = self._state_after(outcome, now)
        except Exception as error:
            message = str(error) if isinstance(error, FreqctlError) else _unexpected(error)
            state = replace(before, error=message, failures=before.failures + 1)
            if isinstance(error, RateLimited):
                wait_s = min(_LONGEST_HOLD.total_seconds(), error.wait_s)
                state = replace(state, hold_until=now + timedelta(seconds=wait_s))
        self.state = state
        self._log(before, state)

    def history(self, start: datetime, end: datetime) -> Reading:
        """What the feed has for a time in the past, in the model's currency. Nothing is kept."""
        reading = self._feed.read(start, end)
        self._check(reading.series)
        rate = self._rate(reading) if reading.series else 1.0
        return Reading(reading.series.scaled(rate), notes=reading.notes)

    def load_cache(self, now: datetime) -> None:
        try:
            entry = msgspec.json.decode(self._cache_path.read_bytes(), type=_CacheFile)
        except (FileNotFoundError, NotADirectoryError):
            return
        except (OSError, ValueError, RecursionError, msgspec.MsgspecError) as error:
            LOG.warning("Ignoring the feed cache %s: %s", self._cache_path, error)
            return
        try:
            reading = Reading(Series.from_intervals(entry.intervals), entry.currency, entry.notes)
            self._check(reading.series)
            succeeded = entry.succeeded_s and datetime.fromtimestamp(entry.succeeded_s, UTC)
            hold_until = min(datetime.fromtimestamp(entry.hold_until_s, UTC), now + _LONGEST_HOLD)
            rate = self._rate(reading) if reading.series else 1.0
        except (FreqctlError, ValueError, OverflowError, OSError) as error:
            LOG.warning("Ignoring the cached %s of %s: %s", self.quantity, self.site, error)
            return
        self.state = FeedState(reading, rate, succeeded or None)
        if hold_until > now:
            message = "the service asked to be left alone for a while"
            self.state = replace(self.state, error=message, hold_until=hold_until)

    def save_cache(self, now: datetime) -> None:
        state = self.state
        series = state.reading.series.between(now - HISTORY - HOUR, now + timedelta(days=366))
        entry = _CacheFile(
            intervals=[(float(a), float(b), float(v)) for a, b, v in series.intervals()],
            currency=state.reading.currency,
            notes=state.reading.notes,
            succeeded_s=state.succeeded.timestamp() if state.succeeded else None,
            hold_until_s=state.hold_until.timestamp() if state.hold_until else 0,
        )
        try:
            self._cache_path.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(
                dir=self._cache_path.parent, prefix=".new-"
            ) as scratch:
                draft = Path(scratch, self._cache_path.name)
                draft.write_bytes(msgspec.json.encode(entry))
                draft.replace(self._cache_path)
        except OSError as error:
            if not self._cache_fails:
                LOG.warning("Cannot write the feed cache %s: %s", self._cache_path, error.strerror)
            self._cache_fails = True
        else:
            self._cache_fails = False

    def _wanted_from(self, now: datetime) -> datetime:
        """The start of the period to ask for. A service resends a day, as values get revised."""
        earliest, latest = hour_of(now) - HISTORY, self.state.reading.series.latest(now)
        if not self.traits.remote or latest is None:
            return earliest
        return max(earliest, hour_of(min(now, latest[1])) - timedelta(days=1))

    def _state_after(self, reading: Reading, now: datetime) -> FeedState:
        before = self.state
        if reading is before.reading and not self.traits.remote:
            return FeedState(reading, before.rate, now)
        self._check(reading.series)
        if not reading.series:
            raise FeedError("the feed gave no values")
        rate = self._rate(reading)
        if self.traits.remote:
            until = now + HOUR + (AHEAD if self.traits.known_ahead else timedelta())
            news = reading.series.between(now - HISTORY - HOUR, until)
            if not news:
                period = f"{iso(reading.series.start)} until {iso(reading.series.end)}"
                raise FeedError(f"the values are for {period}; check this machine's clock")
            if reading.currency == before.reading.currency:
                news = before.reading.series.between(now - HISTORY - HOUR, until).updated(news)
            reading = replace(reading, series=news)
        return FeedState(reading, rate, now)

    def _check(self, series: Series) -> None:
        """Refuse bad times and values: plugins and cache files bypass the readers' checks."""
        least, most = PLAUSIBLE[self.quantity]
        reached_s = -86400.0
        for start_s, end_s, value in series.intervals():
            if not reached_s <= start_s < end_s <= _LATEST_S:
                raise FeedError("the feed gave times that overlap, or are far off")
            if not (isinstance(value, int | float) and least <= value <= most):
                raise FeedError(f"the feed gave {value!r} as a {self.quantity}")
            reached_s = end_s

    def _rate(self, reading: Reading) -> float:
        if self.quantity != Quantity.PRICE:
            return 1.0
        if reading.currency is None:
            raise FeedError(
                "the prices name no currency ($ and cents could be several); set "
                f"[site:{self.site}] price_unit, like USD/MWh or EURct/kWh"
            )
        return exchange_rate(
            reading.currency, self._conf.model.currency, self._conf.feeds.currency_rates
        )

    def _log(self, before: FeedState, after: FeedState) -> None:
        name = f"The {self.quantity} feed of {self.site} ({self.name})"
        if not (after.succeeded or self.traits.remote):
            return  # this stops the start, with its own message
        if after.error and after.error != before.error:
            LOG.warning("%s failed: %s", name, after.error)
        elif before.error and not after.error:
            LOG.info("%s works again", name)
        if after.reading.notes != before.reading.notes:
            for note in after.reading.notes:
                LOG.warning("%s: %s", name, note)


def _unexpected(error: Exception) -> str:
    """Say where an exception came from. Its text is left out: it may quote a URL with a key."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return f"the feed broke with {type(error).__name__} at {frame.filename}:{frame.lineno}"


def watch(feed: SiteFeed, clock: Clock, stop: threading.Event) -> None:
    """Keep asking a feed on this machine, such as a file, which costs nothing."""
    saved = None
    while True:
        if feed.state.reading is not saved and feed.state.succeeded:
            saved = feed.state.reading
            feed.save_cache(clock.now())
        if clock.wait(stop, feed.traits.refresh_s or _LOOK_EVERY_S):
            return
        feed.refresh(clock.now())


class ServicePoller:
    """Asks one service for each of its sites in turn, so that its limits hold for them all."""

    def __init__(self, feeds: Sequence[SiteFeed], clock: Clock) -> None:
        self._feeds = feeds
        self._clock = clock
        # A restart is no reason to ask again.
        self._tried = [feed.state.succeeded for feed in feeds]
        self._waits_s = [feed.traits.refresh_s or 0 for feed in feeds]

    def run(self, stop: threading.Event) -> None:
        while not stop.is_set():
            if self.poll_one():
                stop.wait(self._feeds[0].traits.request_gap_s)  # of real time, whatever the clock
            else:
                self._clock.wait(stop, _LOOK_EVERY_S)

    def poll_one(self) -> bool:
        """Refresh the feed that is most overdue. Returns whether any was due."""
        now = self._clock.now()
        if any(_is_held(feed.state, now) for feed in self._feeds):
            return False
        overdue_s, index = max((self._overdue_s(i, now), i) for i in range(len(self._feeds)))
        if overdue_s < 0:
            return False
        alike = {i: f for i, f in enumerate(self._feeds) if f.request == self._feeds[index].request}
        first, *others = alike.values()
        wait_s = _back_off_s(first.refresh(now, others)) or first.traits.refresh_s or 0
        for index, feed in alike.items():
            feed.save_cache(now)
            self._tried[index], self._waits_s[index] = now, wait_s
        return True

    def _overdue_s(self, index: int, now: datetime) -> float:
        tried = self._tried[index]
        if tried is None or tried > now + timedelta(minutes=1):  # or the clock was set back
            return float("inf")
        return (now - tried).total_seconds() - self._waits_s[index]


def _is_held(state: FeedState, now: datetime) -> bool:
    return state.hold_until is not None and now < state.hold_until <= now + _LONGEST_HOLD


def _back_off_s(state: FeedState) -> float:
    """Doubles with each failure. The jitter keeps several controllers out of step."""
    if not state.failures:
        return 0
    wait_s = min(_LONGEST_RETRY_S, _FIRST_RETRY_S << min(state.failures - 1, 10))
    return wait_s * random.uniform(1, 1.2)
