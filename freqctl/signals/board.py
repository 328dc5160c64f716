"""Every site's price, temperature and carbon intensity, at once and at any time."""

import logging
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial

from oslo_config import cfg

from freqctl import conf as config
from freqctl.clock import Clock, iso
from freqctl.conf import sites
from freqctl.errors import ConfigError
from freqctl.model import Site
from freqctl.signals import refresher
from freqctl.signals.series import HISTORY, HOUR, Series
from freqctl.signals.source import AHEAD, Source, State, hour_of
from freqctl.signals.units import Quantity
from freqctl.signals.wiring import site_sources

LOG = logging.getLogger(__name__)

_STOP_WAIT_S = 2


@dataclass(frozen=True, kw_only=True)
class FeedStatus:
    site: str
    quantity: Quantity
    feed: str
    generated: bool  # invented values: say so wherever they show
    value: float | None  # as plans use it: per kWh with the grid fee, °C or g/kWh. None if stale
    stale: bool
    last_success: datetime | None
    last_error: str | None  # None while all is well


class SignalBoard:
    """Raises ConfigError for a wrong config. It reads files at once, and services after `start`."""

    def __init__(self, conf: cfg.ConfigOpts, clock: Clock) -> None:
        self._conf = conf
        self._clock = clock
        self._sections = config.named_sections(conf, sites.PREFIX)
        if conf.feeds.currency_rates.get(conf.model.currency, 1) != 1:
            place = config.where(conf, "feeds", "currency_rates")
            raise ConfigError(
                f"{place}: {conf.model.currency} is [model] currency; remove its rate"
            )
        self._sources = {name: site_sources(conf, name, clock.now()) for name in self._sections}
        self._stop = threading.Event()
        self._threads: list[threading.Thread] = []
        for source in self._all_sources():
            status = self._status(source, clock.now())
            if status.stale and not source.feed.traits.remote:
                name = f"{status.quantity} of {status.site}"
                LOG.warning("The %s is stale: %s", name, status.last_error)

    def start(self) -> None:
        self._stop = threading.Event()
        by_service = defaultdict(list)
        for source in self._all_sources():
            if source.feed.traits.remote:
                by_service[source.feed_name].append(source)
            elif source.feed.traits.refresh_s is not None:
                watch = partial(refresher.watch, source, self._clock)
                self._run(f"{source.site}-{source.quantity}", watch)
        for name, sources in by_service.items():
            self._run(name, refresher.ServicePoller(sources, self._clock).run)

    def stop(self) -> None:
        """Does not wait for a request that hangs."""
        self._stop.set()
        deadline = time.monotonic() + _STOP_WAIT_S
        while self._threads:
            self._threads.pop().join(max(0, deadline - time.monotonic()))

    def site_names(self) -> list[str]:
        return list(self._sources)

    def site(self, name: str) -> Site:
        """Never blocks or raises. A stale site has its last price, or 0 if it never had one."""
        if name not in self._sources:
            return Site(name=name, price_per_kwh=0.0, stale=True)
        now, section, sources = self._clock.now(), self._sections[name], self._sources[name]
        states = {quantity: source.current(now) for quantity, source in sources.items()}
        values = {q: self._last_value(sources[q], state, now) for q, state in states.items()}
        stale = {q for q, state in states.items() if self._is_stale(q, state, now)}
        needed = {
            Quantity.PRICE: True,
            Quantity.TEMPERATURE: section.fixed_pue is None,
            Quantity.CARBON: self._conf.model.carbon_price_per_tonne > 0,
        }
        site = Site(
            name=name,
            price_per_kwh=values[Quantity.PRICE] or 0.0,
            fixed_pue=section.fixed_pue,
            carbon_g_per_kwh=None if Quantity.CARBON in stale else values.get(Quantity.CARBON),
            region=section.region,
            stale=any(needed[quantity] for quantity in stale),
        )
        if (temperature_c := values.get(Quantity.TEMPERATURE)) is not None:
            site = replace(site, temperature_c=temperature_c)
        return self._with_prices(site, sources[Quantity.PRICE], states[Quantity.PRICE], now)

    def status(self) -> list[FeedStatus]:
        now = self._clock.now()
        return [self._status(source, now) for source in self._all_sources()]

    def _all_sources(self) -> list[Source]:
        return [source for sources in self._sources.values() for source in sources.values()]

    def _run(self, name: str, loop: Callable[[threading.Event], None]) -> None:
        thread = threading.Thread(target=loop, args=[self._stop], name=f"feed-{name}", daemon=True)
        self._threads.append(thread)
        thread.start()

    def _is_stale(self, quantity: Quantity, state: State, now: datetime) -> bool:
        latest = state.reading.series.latest(now)
        max_age_s: int = self._conf.feeds[f"{quantity}_max_age_s"]
        return latest is None or (now - latest[1]).total_seconds() >= max_age_s

    def _as_planned(self, source: Source, state: State, value: float) -> float:
        if source.quantity != Quantity.PRICE:
            return value
        fee: float = self._sections[source.site].grid_fee_per_kwh
        return value * state.rate + fee

    def _last_value(self, source: Source, state: State, now: datetime) -> float | None:
        latest = state.reading.series.latest(now)
        return self._as_planned(source, state, latest[0]) if latest else None

    def _with_prices(self, site: Site, source: Source, state: State, now: datetime) -> Site:
        series, hour = state.reading.series, hour_of(now)
        past = _past_means(series, hour)
        ahead = _means_ahead(series, hour) if source.feed.traits.known_ahead else []
        planned = partial(self._as_planned, source, state)
        return replace(
            site, past_prices=tuple(map(planned, past)), day_ahead_prices=tuple(map(planned, ahead))
        )

    def _status(self, source: Source, now: datetime) -> FeedStatus:
        state = source.current(now)
        stale = self._is_stale(source.quantity, state, now)
        return FeedStatus(
            site=source.site,
            quantity=source.quantity,
            feed=source.feed_name,
            generated=source.feed.traits.generated,
            value=None if stale else self._last_value(source, state, now),
            stale=stale,
            last_success=state.succeeded,
            last_error=state.error or (_lack(state.reading.series, now) if stale else None),
        )


def _lack(series: Series, now: datetime) -> str:
    """Why a feed that has not failed has no value."""
    if not series:
        return "no reply yet"
    latest = series.latest(now)
    if latest is None:
        return f"the values begin only at {iso(series.start)}"
    if series.end > now:
        resumes = datetime.fromtimestamp(series.between(now, series.end).starts_s[0], UTC)
        return f"there are no values from {iso(latest[1])} until {iso(resumes)}"
    return f"the values run only from {iso(series.start)} until {iso(series.end)}"


def _past_means(series: Series, hour: datetime) -> list[float]:
    """Of each hour before `hour`, back to the first one that has no value at all."""
    means = []
    for back in range(1, HISTORY // HOUR + 1):
        if (mean := series.mean(hour - back * HOUR, hour - (back - 1) * HOUR)) is None:
            break
        means.append(mean)
    return means[::-1]


def _means_ahead(series: Series, hour: datetime) -> list[float]:
    """Of each hour after `hour`, as far as they are known whole."""
    start = hour + HOUR
    hours = ((series.first_gap(start, start + AHEAD) or start + AHEAD) - start) // HOUR
    return [series.mean(start + n * HOUR, start + (n + 1) * HOUR) or 0.0 for n in range(hours)]
