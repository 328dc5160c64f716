"""Sites, with their inputs, their contracts and their curtailments."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from typing import Annotated

from msgspec import Meta, Struct
from msgspec.structs import asdict

from freqctl.api import policy
from freqctl.api.queries import Id, Moment, PageQuery, ms_of, page
from freqctl.api.resources.hosts import HostTotals, Reason, describe_hosts, total
from freqctl.api.routing import Call, Route, reply_from
from freqctl.clock import DAY_MS, from_ms
from freqctl.controller.requests.commands import NotFound
from freqctl.controller.view import SitePower, View
from freqctl.db import site_power
from freqctl.db.site_power import Curtailment
from freqctl.db.types import storable
from freqctl.errors import InputError
from freqctl.model import Contract, Site
from freqctl.protocol import Name
from freqctl.signals.contracts import TERMS
from freqctl.signals.site_signals import FeedStatus
from freqctl.signals.units import Quantity

_LONGEST_DAYS = 31


class CurtailmentRequest(Reason, kw_only=True):
    max_kw: Annotated[float, Meta(ge=0, le=1_000_000)]  # of the hosts, with cooling
    start: Moment | None = None  # now, if it is left out or has passed
    end: Moment | None = None  # give either this or the next
    duration_s: Annotated[int, Meta(ge=1)] | None = None


class CurtailmentInfo(Struct):
    id: int
    site: str
    max_kw: float
    start: datetime
    end: datetime
    in_force: bool
    who: str
    reason: str


class SiteInfo(HostTotals):
    name: str
    region: str
    stale: bool
    currency: str
    price_per_kwh: float | None  # each input is null without a feed, and while that is stale
    temperature_c: float | None
    carbon_g_per_kwh: float | None
    pue: float
    feeds: list[FeedStatus]
    contract: dict[str, float | str]  # the options of [site:NAME] that are set
    power: SitePower | None  # at the last round; null without a ceiling or a demand charge
    curtailments: list[CurtailmentInfo]  # in force, or to come


class SitePage(Struct):
    sites: list[SiteInfo]
    next: str | None


def find_site(view: View, name: str) -> Site:
    if name not in view.cloud.sites:
        raise NotFound(f"there is no site {name}")
    return view.cloud.sites[name]


def describe_sites(call: Call, view: View, sites: Sequence[Site]) -> list[SiteInfo]:
    hosts = defaultdict(list)
    for host in describe_hosts(call, view, view.snapshot.hosts):
        hosts[host.site].append(host)

    curtailments = list_curtailments(call)

    def describe(site: Site) -> SiteInfo:
        feeds = [feed for feed in view.feeds if feed.site == site.name]
        values = {feed.quantity: feed.value for feed in feeds}
        return SiteInfo(
            **asdict(total(hosts[site.name])),
            name=site.name,
            region=site.region,
            stale=site.stale,
            currency=view.currency,
            price_per_kwh=values.get(Quantity.PRICE),
            temperature_c=values.get(Quantity.TEMPERATURE),
            carbon_g_per_kwh=values.get(Quantity.CARBON),
            pue=view.snapshot.costs.pue(site),
            feeds=feeds,
            contract=_terms(call.services.settings.contracts.get(site.name, Contract())),
            power=view.site_power.get(site.name),
            curtailments=[c for c in curtailments if c.site == storable(site.name)],
        )

    return [describe(site) for site in sites]


def _terms(contract: Contract) -> dict[str, float | str]:
    terms = {name: getattr(contract, name) for name in TERMS}
    terms = {name: value for name, value in terms.items() if value != getattr(Contract(), name)}
    return terms | {"timezone": str(contract.timezone)} if "timezone" in terms else terms


def _info(call: Call, of: Curtailment) -> CurtailmentInfo:
    start, end = from_ms(of.start_ms), from_ms(of.end_ms)
    in_force = of.start_ms <= call.now_ms()
    return reply_from(of, CurtailmentInfo, start=start, end=end, in_force=in_force)


def list_curtailments(call: Call) -> list[CurtailmentInfo]:
    with call.services.database.read() as connection:
        return [_info(call, c) for c in site_power.open_curtailments(connection, call.now_ms())]


def list_sites(call: Call, query: PageQuery) -> SitePage:
    """List sites by name."""
    view = call.view()
    sites, marker = page(view.snapshot.sites, lambda site: site.name, query)
    return SitePage(describe_sites(call, view, sites), marker)


def show_site(call: Call, name: Name) -> SiteInfo:
    """Show a site."""
    view = call.view()
    return describe_sites(call, view, [find_site(view, name)])[0]


def curtail_site(call: Call, name: Name, body: CurtailmentRequest) -> CurtailmentInfo:
    """Lower a site's ceiling for some time, as a grid's demand-response call asks."""
    find_site(call.view(), name)
    if (body.end is None) == (body.duration_s is None):
        raise InputError("give either end or duration_s")
    now_ms, asked_ms = call.now_ms(), ms_of(body.start)
    begins_ms = now_ms if asked_ms is None else asked_ms
    end_ms = begins_ms + body.duration_s * 1000 if body.duration_s else ms_of(body.end) or 0
    if not 0 < end_ms - (start_ms := max(now_ms, begins_ms)) <= _LONGEST_DAYS * DAY_MS:
        raise InputError(
            f"a curtailment must end after its start and after now, and last {_LONGEST_DAYS} days "
            f"at most; for longer, set [site:{name}] max_kw"
        )
    asked = Curtailment(
        site=name,
        max_kw=body.max_kw,
        start_ms=start_ms,
        end_ms=end_ms,
        who=call.caller.name,
        reason=body.reason,
    )
    return _info(call, call.services.commands.curtail(asked))


def end_curtailments(call: Call, name: Name) -> SiteInfo:
    """End all of a site's curtailments, and call off those that are to come."""
    call.services.commands.end_curtailments(name, None, call.caller.name)
    return show_site(call, name)


def end_curtailment(call: Call, name: Name, curtailment_id: Id) -> SiteInfo:
    """End one curtailment early, or call it off."""
    call.services.commands.end_curtailments(name, curtailment_id, call.caller.name)
    return show_site(call, name)


ROUTES = [
    Route("GET", "/v1/sites", list_sites, policy.READ_CLOUD),
    Route("GET", "/v1/sites/{name}", show_site, policy.READ_CLOUD),
    Route("POST", "/v1/sites/{name}/curtailments", curtail_site, policy.CONTROL),
    Route("DELETE", "/v1/sites/{name}/curtailments", end_curtailments, policy.CONTROL),
    Route(
        "DELETE", "/v1/sites/{name}/curtailments/{curtailment_id}", end_curtailment, policy.CONTROL
    ),
]
