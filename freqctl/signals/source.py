"""One site's one quantity: its feed, and what that last gave."""

import logging
import traceback
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta

from freqctl.clock import iso
from freqctl.errors import FreqctlError
from freqctl.signals import currency, limits
from freqctl.signals.cache import Cache, Entry
from freqctl.signals.feeds import Feed, FeedError, RateLimited
from freqctl.signals.series import HISTORY, HOUR, Reading, Series
from freqctl.signals.units import PLAUSIBLE, Quantity

LOG = logging.getLogger(__name__)

AHEAD = timedelta(days=2)
LONGEST_HOLD = timedelta(days=1)
_LATEST_S = datetime(limits.LAST_YEAR + 2, 1, 1, tzinfo=UTC).timestamp()


def hour_of(moment: datetime) -> datetime:
    return moment.replace(minute=0, second=0, microsecond=0)


@dataclass(frozen=True)
class State:
    """Replaced whole, so that a round reads it without a lock."""

    reading: Reading = field(default_factory=lambda: Reading(Series()))
    rate: float = 1.0  # from the reading's currency to the model's
    succeeded: datetime | None = None
    error: str | None = None
    failures: int = 0  # in a row
    hold_until: datetime | None = None


@dataclass(kw_only=True)
class Source:
    site: str
    quantity: Quantity
    feed_name: str
    feed: Feed
    cache: Cache
    model_currency: str
    rates: Mapping[str, float]
    state: State = field(default_factory=State)

    def current(self, now: datetime) -> State:
        """Never blocks. A formula is evaluated anew each hour."""
        state = self.state
        if self.feed.traits.refresh_s is None:
            if state.succeeded and hour_of(state.succeeded) == hour_of(now):
                return state
            return self.refresh(now)
        return state

    def refresh(self, now: datetime) -> State:
        """Ask the feed. If that fails, what it gave before stays in use until it is too old."""
        before = self.state
        try:
            reading = self.feed.read(self._wanted_from(now), hour_of(now) + HOUR + AHEAD)
            state = self._with(reading, now)
        except Exception as error:
            message = str(error) if isinstance(error, FreqctlError) else _unexpected(error)
            state = replace(before, error=message, failures=before.failures + 1)
            if isinstance(error, RateLimited):
                wait_s = min(LONGEST_HOLD.total_seconds(), error.wait_s)
                state = replace(state, hold_until=now + timedelta(seconds=wait_s))
        self.state = state
        self._log(before, state)
        return state

    def restore(self, now: datetime) -> None:
        if (entry := self.cache.load()) is None:
            return
        try:
            reading = Reading(Series.from_intervals(entry.intervals), entry.currency)
            self._check(reading.series)
            succeeded = entry.succeeded_s and datetime.fromtimestamp(entry.succeeded_s, UTC)
            hold_until = min(datetime.fromtimestamp(entry.hold_until_s, UTC), now + LONGEST_HOLD)
            rate = self._rate(reading) if reading.series else 1.0
        except (FreqctlError, ValueError, OverflowError, OSError) as error:
            LOG.warning("Ignoring the cached %s of %s: %s", self.quantity, self.site, error)
            return
        self.state = State(reading, rate, succeeded or None)
        if hold_until > now:
            message = "the service asked to be left alone for a while"
            self.state = replace(self.state, error=message, hold_until=hold_until)

    def save(self, now: datetime) -> None:
        state = self.state
        series = state.reading.series.between(now - HISTORY - HOUR, now + timedelta(days=366))
        entry = Entry(
            intervals=[(float(a), float(b), float(v)) for a, b, v in series.intervals()],
            currency=state.reading.currency,
            succeeded_s=state.succeeded.timestamp() if state.succeeded else None,
            hold_until_s=state.hold_until.timestamp() if state.hold_until else 0,
        )
        self.cache.save(entry)

    def _wanted_from(self, now: datetime) -> datetime:
        """A service is asked only for what is new, and the day before: values get revised."""
        earliest, latest = hour_of(now) - HISTORY, self.state.reading.series.latest(now)
        if not self.feed.traits.remote or latest is None:
            return earliest
        return max(earliest, hour_of(min(now, latest[1])) - timedelta(days=1))

    def _with(self, reading: Reading, now: datetime) -> State:
        before = self.state
        if reading is before.reading and not self.feed.traits.remote:
            return State(reading, before.rate, now)
        self._check(reading.series)
        if not reading.series:
            raise FeedError("the feed gave no values")
        rate = self._rate(reading)
        if self.feed.traits.remote:
            until = now + HOUR + (AHEAD if self.feed.traits.known_ahead else timedelta())
            news = reading.series.between(now - HISTORY - HOUR, until)
            if not news:
                period = f"{iso(reading.series.start)} until {iso(reading.series.end)}"
                raise FeedError(f"the values are for {period}; check this machine's clock")
            if reading.currency == before.reading.currency:
                news = before.reading.series.between(now - HISTORY - HOUR, until).updated(news)
            reading = replace(reading, series=news)
        return State(reading, rate, now)

    def _check(self, series: Series) -> None:
        """Plugins and caches are held to what the readers guarantee."""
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
        return currency.rate(reading.currency, self.model_currency, self.rates)

    def _log(self, before: State, after: State) -> None:
        name = f"The {self.quantity} feed of {self.site} ({self.feed_name})"
        if not (after.succeeded or self.feed.traits.remote):
            return  # this stops the start, with its own message
        if after.error and after.error != before.error:
            LOG.warning("%s failed: %s", name, after.error)
        elif before.error and not after.error:
            LOG.info("%s works again", name)
        if after.reading.notes != before.reading.notes:
            for note in after.reading.notes:
                LOG.warning("%s: %s", name, note)


def _unexpected(error: Exception) -> str:
    """Where it came from, and not its text, which may quote a URL with a key in it."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return f"the feed broke with {type(error).__name__} at {frame.filename}:{frame.lineno}"
