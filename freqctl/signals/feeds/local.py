"""The feeds that need no network: `fixed`, `time_of_use`, `generated` and `file`."""

from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime, tzinfo
from functools import partial
from itertools import groupby
from pathlib import Path

from freqctl.errors import InputError
from freqctl.hours import STEP_S, parse_prices, price_at
from freqctl.signals.feeds import Feed, FeedContext, FunctionFeed, Reading, Series, Traits
from freqctl.signals.generator import GeneratedSite
from freqctl.signals.readers import reader
from freqctl.signals.readers.hints import Hints, shown
from freqctl.signals.readers.zones import parse_zone
from freqctl.signals.series import HOUR
from freqctl.signals.units import PLAUSIBLE, Quantity, Unit, parse_unit

_POLL_S = 2
_JANUARY = datetime(2025, 1, 1, tzinfo=UTC)  # generated days keep one offset all year
_Version = tuple[int, ...]


def fixed(context: FeedContext) -> Feed:
    """One value at all times."""
    value = _converted(context, "value", context.option("value", "the fixed value"))

    def series(start: datetime, end: datetime) -> Series:
        return Series.from_intervals([(start.timestamp(), end.timestamp(), value)])

    return _formula(context, series)


def time_of_use(context: FeedContext) -> Feed:
    """A tariff whose price depends on the month, the day of the week and the local time."""
    context.require(Quantity.PRICE)
    try:
        written = parse_prices(context.option("schedule", "rules like Mon-Fri 08:00-20:00 0.21"))
    except ValueError as error:
        raise context.error("price_schedule", str(error)) from None
    rules = tuple((hours, _converted(context, "schedule", price)) for hours, price in written)
    value = context.option("value", "the price at times that price_schedule leaves out")
    zone = _site_zone(context, "the zone of the tariff's hours, such as Europe/Berlin")
    otherwise = _converted(context, "value", value)

    def price_of(unix_s: float) -> float:
        return price_at(rules, datetime.fromtimestamp(unix_s, zone), otherwise)

    def series(start: datetime, end: datetime) -> Series:
        steps = range(int(start.timestamp()) // STEP_S * STEP_S, int(end.timestamp()), STEP_S)
        runs = ((list(run), price) for price, run in groupby(steps, price_of))
        return Series.from_intervals((run[0], run[-1] + STEP_S, price) for run, price in runs)

    return _formula(context, series)


def generated(context: FeedContext) -> Feed:
    """Invented values, for the demo and for trying a config out."""
    offset_h = None
    if context.site_option("timezone"):
        offset = _JANUARY.astimezone(_site_zone(context)).utcoffset()
        offset_h = offset / HOUR if offset else 0
    value = context.option("value")
    typical = None if value is None else _converted(context, "value", value)
    # Each feed gives one quantity, so only that one's level matters.
    site = GeneratedSite(context.conf.feeds.seed, context.site, offset_h, typical, typical, typical)
    return _formula(context, partial(site.series, context.quantity), generated=True)


def file(context: FeedContext) -> Feed:
    """A file that `freqctl feed show` reads."""
    prefix = f"[{context.section}] {context.quantity}_"
    hints = reader.checked_hints(context.option, prefix, context.quantity)
    known_ahead = context.quantity == Quantity.PRICE and bool(context.option("known_ahead"))
    return FileFeed(Path(context.option("file", "the file's path")), hints, known_ahead)


class FileFeed:
    """Reads its file again when that changes."""

    def __init__(self, path: Path, hints: Hints, known_ahead: bool) -> None:
        self.traits = Traits(refresh_s=_POLL_S, known_ahead=known_ahead)
        self._path = path
        self._hints = hints
        self._last_seen: _Version | None = None
        self._last_read: _Version | None = None
        self._outcome: Reading | str | None = None  # or what was wrong with the file

    def read(self, start: datetime, end: datetime) -> Reading:
        version = self._version()
        # A file that is still being written may end in half a number, so wait until it rests.
        rests, self._last_seen = version == self._last_seen, version
        if self._outcome is None or (rests and version != self._last_read):
            outcome = self._parse()
            if self._outcome is None or self._version() == version:
                self._outcome, self._last_read = outcome, version
        if isinstance(self._outcome, str):
            raise InputError(self._outcome)
        return self._outcome

    def _version(self) -> _Version:
        try:
            status = self._path.stat()
        except OSError as error:
            raise InputError(f"{self._path}: {error.strerror}") from error
        if not self._path.is_file():
            raise InputError(f"{self._path}: not a regular file")
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns

    def _parse(self) -> Reading | str:
        try:
            return reader.read_file(self._path, self._hints)
        except InputError as error:
            if isinstance(error.__cause__, OSError):
                raise  # this may pass without a change to the file
            return str(error)


def _formula(
    context: FeedContext, series: Callable[[datetime, datetime], Series], generated: bool = False
) -> Feed:
    currency = configured_unit(context).currency
    traits = Traits(
        refresh_s=None, known_ahead=not generated, generated=generated, currency=currency
    )
    return FunctionFeed(traits, lambda start, end: Reading(series(start, end), currency))


def configured_unit(context: FeedContext) -> Unit:
    """The unit of values in the config: per kWh in the model's currency, °C or g/kWh if unset."""
    text, option = context.option("unit"), f"{context.quantity}_unit"
    try:
        found = parse_unit(text) if text else Unit(context.quantity)
    except ValueError as error:
        raise context.error(option, f"{shown(text)} is {error}") from None
    if found.quantity != context.quantity:
        raise context.error(option, f"{text} is not a unit of {context.quantity}")
    if found.quantity != Quantity.PRICE or found.currency:
        return found
    if text:
        raise context.error(option, f"{text} names no currency; spell it like EURct/kWh or USD/MWh")
    return replace(found, currency=context.conf.model.currency)


def _converted(context: FeedContext, option: str, value: float) -> float:
    result = configured_unit(context).convert(value)
    least, most = PLAUSIBLE[context.quantity]
    if not least <= result <= most:
        problem = f"{value:g} is no plausible {context.quantity}; check it and its unit"
        raise context.error(f"{context.quantity}_{option}", problem)
    return result


def _site_zone(context: FeedContext, needed_for: str | None = None) -> tzinfo:
    name = context.site_option("timezone", needed_for)
    try:
        return parse_zone(name)
    except ValueError as error:
        raise context.error("timezone", f"{shown(name)} is {error}") from None
