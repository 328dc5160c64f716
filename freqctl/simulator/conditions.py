"""What a planner may know of the sites at a given time: the present and the past."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime
from typing import cast

from freqctl.model import Site
from freqctl.scenario import Scenario, SiteInputs
from freqctl.signals.contracts import as_billed
from freqctl.signals.series import HISTORY, HOUR, HOUR_S, Series

HISTORY_HOURS = HISTORY // HOUR
# A market that publishes tomorrow's prices at 13:00 knows at least this many coming hours.
DAY_AHEAD_HOURS = 11


class Conditions:
    def __init__(self, scenario: Scenario) -> None:
        first = _start_of_price_hour(scenario) - HISTORY_HOURS * HOUR
        self._scenario = scenario = replace(scenario, sites=tuple(map(_billed, scenario.sites)))
        count = (scenario.end - first) // HOUR + 1 + DAY_AHEAD_HOURS
        self._hours = [first + number * HOUR for number in range(count)]
        self._prices = {site.name: self._hourly(site.prices) for site in scenario.sites}
        self._gaps = {
            name: [-1, *(hour for hour, price in enumerate(prices) if price is None)]
            for name, prices in self._prices.items()
        }
        self._day_ahead = {site.name: self._hourly(site.day_ahead) for site in scenario.sites}

    def round_times(self) -> list[datetime]:
        """The first start, and then each hour, in step with the prices."""
        start, end = self._scenario.start, self._scenario.end
        return [start, *(hour for hour in self._hours if start < hour < end)]

    def change_times(self) -> Iterator[datetime]:
        start, end = self._scenario.start, self._scenario.end
        times_s: set[float] = set()
        for site in self._scenario.sites:
            for series in filter(None, (site.prices, site.temperatures, site.carbon)):
                times_s.update(series.between(start, end).starts_s[1:])
        return (datetime.fromtimestamp(time_s, UTC) for time_s in times_s)

    def at(self, now: datetime) -> dict[str, Site]:
        return {site.name: _site(site, now) for site in self._scenario.sites}

    def with_history(self, site: Site, now: datetime) -> Site:
        """Add the mean prices of the hours that are over, and the day-ahead prices, up to a gap."""
        hour, gaps = bisect_right(self._hours, now) - 1, self._gaps[site.name]
        first = max(hour - HISTORY_HOURS, gaps[bisect_left(gaps, hour) - 1] + 1)
        past = cast(list[float], self._prices[site.name][first:hour])
        ahead = self._day_ahead[site.name][hour + 1 : hour + 1 + DAY_AHEAD_HOURS]
        known = cast(list[float], ahead[: ahead.index(None)] if None in ahead else ahead)
        return replace(site, past_prices=tuple(past), day_ahead_prices=tuple(known))

    def _hourly(self, series: Series | None) -> list[float | None]:
        return [series.mean(hour, hour + HOUR) for hour in self._hours] if series else []


def _billed(site: SiteInputs) -> SiteInputs:
    """The site with the prices that it pays under its contract."""
    day_ahead = site.day_ahead and as_billed(site.day_ahead, site.contract)
    return replace(site, prices=as_billed(site.prices, site.contract), day_ahead=day_ahead)


def _start_of_price_hour(scenario: Scenario) -> datetime:
    """Hours start on the hour, unless no price does, as in a zone that is half an hour off."""
    starts_s = scenario.sites[0].prices.starts_s
    offset_s = 0.0 if any(start % HOUR_S == 0 for start in starts_s) else starts_s[0] % HOUR_S
    origin = datetime.fromtimestamp(offset_s, UTC)
    return origin + (scenario.start - origin) // HOUR * HOUR


def _site(inputs: SiteInputs, now: datetime) -> Site:
    price = inputs.prices.at(now)
    assert price is not None, "the reader checks that prices cover the run"
    site = Site(
        name=inputs.name,
        price_per_kwh=price,
        fixed_pue=inputs.fixed_pue,
        carbon_g_per_kwh=inputs.carbon.at(now) if inputs.carbon else None,
        region=inputs.region,
    )
    temperature_c = inputs.temperatures.at(now) if inputs.temperatures else None
    return site if temperature_c is None else replace(site, temperature_c=temperature_c)
