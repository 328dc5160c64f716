"""The feeds that ask a service on the internet. Each function is an entry point."""

import re
from dataclasses import replace
from datetime import datetime
from zoneinfo import ZoneInfo

from freqctl.signals.feeds import (
    Feed,
    FeedContext,
    FeedError,
    FunctionFeed,
    Quantity,
    RateLimited,
    Reading,
    Traits,
)
from freqctl.signals.feeds.http import Service
from freqctl.signals.feeds.local import configured_unit
from freqctl.signals.series import HOUR

COMED = Traits(refresh_s=300, remote=True, shared=True, currency="USD")
_FORECAST = Traits(refresh_s=3600, remote=True, shared=True, known_ahead=True)


def entsoe(context: FeedContext) -> Feed:
    """Europe's day-ahead prices, from the ENTSO-E Transparency Platform."""
    context.require(Quantity.PRICE)
    what = "the bidding zone's EIC code, such as 10Y1001A1001A82H for DE-LU"
    area = context.option("area", what)
    if not re.fullmatch("[0-9A-Z-]{16}", area):
        raise context.error("price_area", f"must be {what}")
    currency = configured_unit(context).currency if context.option("unit") else "EUR"
    service = Service(context, "entsoe", needs_key=True)

    def read(start: datetime, end: datetime) -> Reading:
        return service.read(
            {
                "securityToken": service.key,
                "documentType": "A44",
                "in_Domain": area,
                "out_Domain": area,
                "contract_MarketAgreement.type": "A01",
                "periodStart": f"{start:%Y%m%d%H}00",
                "periodEnd": f"{end:%Y%m%d%H}00",
            }
        )

    return FunctionFeed(replace(_FORECAST, currency=currency), read)


def energy_charts(context: FeedContext) -> Feed:
    """Europe's day-ahead prices, from Fraunhofer ISE, which allows two requests a minute."""
    context.require(Quantity.PRICE)
    area = context.option("area", "the bidding zone, such as DE-LU")
    service = Service(context, "energy_charts")

    def read(start: datetime, end: datetime) -> Reading:
        period = {"start": f"{start:%Y-%m-%dT%H:%MZ}", "end": f"{end:%Y-%m-%dT%H:%MZ}"}
        return service.read({"bzn": area, **period})

    return FunctionFeed(replace(_FORECAST, currency="EUR", request_gap_s=31), read)


def comed(context: FeedContext) -> Feed:
    """Northern Illinois' real-time prices, from ComEd's Hourly Pricing."""
    context.require(Quantity.PRICE)
    service, zone = Service(context, "comed"), ZoneInfo("America/Chicago")

    def read(start: datetime, end: datetime) -> Reading:
        """The last 24 hours, and in a second request whatever is wanted from before them."""
        recent = service.read({"type": "5minutefeed"})
        if recent.series.start - start <= 2 * HOUR:
            return recent
        sides = {"datestart": start, "dateend": recent.series.start + HOUR}
        period = {side: f"{at.astimezone(zone):%Y%m%d%H%M}" for side, at in sides.items()}
        try:
            earlier = service.read({"type": "5minutefeed", **period})
        except RateLimited:
            raise
        except FeedError as error:  # today's price matters more
            return replace(recent, notes=(*recent.notes, f"no earlier prices: {error}"))
        return replace(recent, series=earlier.series.updated(recent.series))

    return FunctionFeed(COMED, read)


def open_meteo(context: FeedContext) -> Feed:
    """The air's temperature from yesterday until tomorrow, which carries a site through outages."""
    context.require(Quantity.TEMPERATURE)
    service = Service(context, "open_meteo")
    query = {
        "latitude": context.site_option("latitude", "the site's, in degrees north"),
        "longitude": context.site_option("longitude", "the site's, in degrees east"),
        "hourly": "temperature_2m",
        "past_days": 1,
        "forecast_days": 2,
    }
    if service.key:
        query["apikey"] = service.key
    return FunctionFeed(_FORECAST, lambda start, end: service.read(query))


def electricity_maps(context: FeedContext) -> Feed:
    """A grid's carbon intensity in the last 24 hours."""
    context.require(Quantity.CARBON)
    query = {"zone": context.option("area", "the grid's zone, such as DE")}
    service = Service(context, "electricity_maps", needs_key=True)
    traits = Traits(refresh_s=1800, remote=True, shared=True)
    return FunctionFeed(traits, lambda start, end: service.read(query, {"auth-token": service.key}))
