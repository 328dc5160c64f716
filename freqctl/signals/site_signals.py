"""Builds each site's feeds from the config, and gives their values to planners as a `Site`."""

import logging
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from itertools import count, repeat

from oslo_config import cfg

from freqctl import conf as config
from freqctl import plugins
from freqctl.clock import Clock, iso
from freqctl.conf import sites
from freqctl.errors import ConfigError, InputError
from freqctl.model import Site
from freqctl.signals.contracts import mean_fee, read_contracts
from freqctl.signals.feeds import FeedContext
from freqctl.signals.series import HISTORY, HOUR, HOUR_S, Series
from freqctl.signals.site_feed import AHEAD, FeedState, ServicePoller, SiteFeed, hour_of, watch
from freqctl.signals.units import Quantity, exchange_rate

LOG = logging.getLogger(__name__)

_MOST_NOTES = 10
_STOP_WAIT_S = 2


@dataclass(frozen=True, kw_only=True)
class FeedStatus:
    """A feed's present value and health, as the API shows them."""

    site: str
    quantity: Quantity
    feed: str
    generated: bool  # invented values: say so wherever they show
    value: float | None  # as plans use it: per kWh by the contract, °C or g/kWh. None if stale
    stale: bool
    last_success: datetime | None
    last_error: str | None  # None while all is well
    notes: tuple[str, ...] = ()  # what the reader assumed, and the service's own notices


class SiteSignals:
    """The feeds of all sites. Files are read at once, and services after `start`."""

    def __init__(self, conf: cfg.ConfigOpts, clock: Clock) -> None:
        self._conf = conf
        self._clock = clock
        self._sections = config.named_sections(conf, sites.PREFIX)
        if conf.feeds.currency_rates.get(conf.model.currency, 1) != 1:
            place = config.where(conf, "feeds", "currency_rates")
            raise ConfigError(
                f"{place}: {conf.model.currency} is [model] currency; remove its rate"
            )
        self._contracts = read_contracts(conf)
        self._feeds = {name: site_feeds(conf, name, clock.now()) for name in self._sections}
        self._stop = threading.Event()
        self._threads: list[threading.Thread] = []
        for feed in self._all_feeds():
            status = self._status(feed, clock.now())
            if status.stale and not feed.traits.remote:
                name = f"{status.quantity} of {status.site}"
                LOG.warning("The %s is stale: %s", name, status.last_error)

    def start(self) -> None:
        self._stop = threading.Event()
        by_service = defaultdict(list)
        for feed in self._all_feeds():
            if feed.traits.remote:
                by_service[feed.name].append(feed)
            elif feed.traits.refresh_s is not None:
                self._run(f"{feed.site}-{feed.quantity}", partial(watch, feed, self._clock))
        for name, feeds in by_service.items():
            self._run(name, ServicePoller(feeds, self._clock).run)

    def stop(self) -> None:
        """End the polling, without waiting for a request that hangs."""
        self._stop.set()
        deadline = time.monotonic() + _STOP_WAIT_S
        while self._threads:
            self._threads.pop().join(max(0, deadline - time.monotonic()))

    def site_names(self) -> list[str]:
        return list(self._feeds)

    def site(self, name: str) -> Site:
        """The site now, without blocking. A stale one has its last price, or 0 if it had none."""
        if name not in self._feeds:
            return Site(name=name, price_per_kwh=0.0, stale=True)
        now, section, feeds = self._clock.now(), self._sections[name], self._feeds[name]
        states = {quantity: feed.current(now) for quantity, feed in feeds.items()}
        values = {q: self._last_value(feeds[q], state, now) for q, state in states.items()}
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
        return self._with_prices(site, feeds[Quantity.PRICE], states[Quantity.PRICE], now)

    def status(self) -> list[FeedStatus]:
        now = self._clock.now()
        return [self._status(feed, now) for feed in self._all_feeds()]

    def _all_feeds(self) -> list[SiteFeed]:
        return [feed for feeds in self._feeds.values() for feed in feeds.values()]

    def _run(self, name: str, loop: Callable[[threading.Event], None]) -> None:
        thread = threading.Thread(target=loop, args=[self._stop], name=f"feed-{name}", daemon=True)
        self._threads.append(thread)
        thread.start()

    def _is_stale(self, quantity: Quantity, state: FeedState, now: datetime) -> bool:
        latest = state.reading.series.latest(now)
        max_age_s: int = self._conf.feeds[f"{quantity}_max_age_s"]
        return latest is None or (now - latest[1]).total_seconds() >= max_age_s

    def _last_value(self, feed: SiteFeed, state: FeedState, now: datetime) -> float | None:
        latest = state.reading.series.latest(now)
        if latest is None or feed.quantity != Quantity.PRICE:
            return latest and latest[0]
        contract = self._contracts[feed.site]
        return contract.price_per_kwh(latest[0] * state.rate, contract.fee_at(now))

    def _with_prices(self, site: Site, feed: SiteFeed, state: FeedState, now: datetime) -> Site:
        series, hour = state.reading.series, hour_of(now)
        past = _past_means(series, hour)
        ahead = _means_ahead(series, hour) if feed.traits.known_ahead else []
        contract, hour_s = self._contracts[feed.site], hour.timestamp()

        def billed(spot: list[float], first_h: int) -> tuple[float, ...]:
            starts_s = (hour_s + number * HOUR_S for number in count(first_h))
            fees = (mean_fee(contract, start_s, start_s + HOUR_S) for start_s in starts_s)
            prices = (price * state.rate for price in spot)
            return tuple(
                map(contract.price_per_kwh, prices, fees if contract.fee_schedule else repeat(0.0))
            )

        return replace(
            site, past_prices=billed(past, -len(past)), day_ahead_prices=billed(ahead, 1)
        )

    def _status(self, feed: SiteFeed, now: datetime) -> FeedStatus:
        state = feed.current(now)
        stale = self._is_stale(feed.quantity, state, now)
        return FeedStatus(
            site=feed.site,
            quantity=feed.quantity,
            feed=feed.name,
            generated=feed.traits.generated,
            value=None if stale else self._last_value(feed, state, now),
            stale=stale,
            last_success=state.succeeded,
            last_error=state.error or (_why_stale(state.reading.series, now) if stale else None),
            notes=state.reading.notes[:_MOST_NOTES],
        )


def _why_stale(series: Series, now: datetime) -> str:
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
    """The mean of each hour before `hour`, back to the first one that has no value at all."""
    means = []
    for back in range(1, HISTORY // HOUR + 1):
        if (mean := series.mean(hour - back * HOUR, hour - (back - 1) * HOUR)) is None:
            break
        means.append(mean)
    return means[::-1]


def _means_ahead(series: Series, hour: datetime) -> list[float]:
    """The mean of each hour after `hour`, as far as they are known whole."""
    start = hour + HOUR
    hours = ((series.first_gap(start, start + AHEAD) or start + AHEAD) - start) // HOUR
    return [series.mean(start + n * HOUR, start + (n + 1) * HOUR) or 0.0 for n in range(hours)]


def site_feeds(conf: cfg.ConfigOpts, site: str, now: datetime) -> dict[Quantity, SiteFeed]:
    """The feeds that `[site:NAME]` asks for. Nothing here touches the network."""
    contexts = {quantity: FeedContext(conf, site, quantity) for quantity in Quantity}
    feeds = {}
    for quantity, context in contexts.items():
        if name := _feed_name(context):
            feeds[quantity] = _open_feed(context, name, now)
        else:
            _refuse_unused(context, f"without {quantity}_feed")
    if Quantity.PRICE not in feeds:
        problem = "the site has no price; set price_feed, price_file or price_value"
        raise contexts[Quantity.PRICE].error("price_feed", problem)
    if Quantity.TEMPERATURE not in feeds and conf[f"site:{site}"].fixed_pue is None:
        raise contexts[Quantity.TEMPERATURE].error(
            "temperature_feed",
            "the cost of cooling is unknown; set fixed_pue (such as 1.4), temperature_feed, "
            "temperature_file or temperature_value",
        )
    return feeds


def _feed_name(context: FeedContext) -> str | None:
    section, quantity = context.conf[context.section], context.quantity
    if name := context.option("feed"):
        return str(name)
    if section[f"{quantity}_file"]:
        return "file"
    if quantity == Quantity.PRICE and section.price_schedule:
        return "time_of_use"
    return None if section[f"{quantity}_value"] is None else "fixed"


def _refuse_unused(context: FeedContext, why: str) -> None:
    """Refuse an option that does nothing: the operator expects another feed than they get."""
    section = context.conf[context.section]
    for name in section:
        is_set = section[name] not in (None, "", [])
        if name.startswith(f"{context.quantity}_") and is_set and name not in context.used:
            remedy = f"remove it, or set {context.quantity}_feed to the feed that you mean"
            if name == f"{context.quantity}_file":
                remedy = f"to read the file, set {context.quantity}_feed = file"
            raise context.error(name, f"has no effect {why}; {remedy}")


def _open_feed(context: FeedContext, name: str, now: datetime) -> SiteFeed:
    conf, option = context.conf, f"{context.quantity}_feed"
    create = plugins.load(plugins.FEEDS, name, config.where(conf, context.section, option))
    feed = SiteFeed(context, name, create(context))
    _refuse_unused(context, f"on the feed {name}")
    if feed.traits.currency:
        try:
            exchange_rate(feed.traits.currency, conf.model.currency, conf.feeds.currency_rates)
        except InputError as error:
            raise context.error(option, str(error)) from None
    if feed.traits.refresh_s is not None:
        feed.load_cache(now)
    if not feed.traits.remote:
        # A file that has never been read is a mistake in the config. One that was read before and
        # is now broken must not keep a controller from restarting.
        state = feed.refresh(now)
        if state.error and not state.succeeded:
            blamed = f"{context.quantity}_file" if context.option("file") else option
            raise context.error(blamed, state.error)
    return feed
