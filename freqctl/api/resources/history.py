"""The past of a site, and of a host."""

from datetime import datetime
from itertools import groupby
from typing import Annotated

from msgspec import Meta, Struct

from freqctl.api import policy
from freqctl.api.queries import (
    DEFAULT_LIMIT,
    DEFAULT_STEPS,
    Limit,
    Moment,
    StepQuery,
    TimeQuery,
    ms_of,
)
from freqctl.api.resources.savings import require_site
from freqctl.api.routing import Call, Route
from freqctl.clock import HOUR_MS, from_ms
from freqctl.controller.requests.commands import NotFound
from freqctl.db.ledger import energy, progress
from freqctl.db.ledger.energy import HostSums, Point
from freqctl.ledger.query import history
from freqctl.ledger.timeline import hour_of
from freqctl.model.snapshot import JOULES_PER_KWH
from freqctl.protocol import Name


class SitePoint(Struct):
    """Means over its time. The hosts drew `measured_w + modelled_w`, and cooling adds to that."""

    start: datetime
    end: datetime
    currency: str
    price_per_kwh: float
    temperature_c: float
    pue: float
    carbon_g_per_kwh: float | None
    measured_w: float
    modelled_w: float  # of the hosts that no meter covered
    stale: bool


class SiteHistory(Struct):
    points: list[SitePoint]
    next: datetime | None


class HistoryQuery(TimeQuery):
    step_s: Annotated[int, Meta(ge=900, le=7 * 86_400, multiple_of=900)] = 900
    limit: Limit = DEFAULT_LIMIT
    marker: Moment | None = None


class HostEnergy(Struct):
    """The host drew `measured_kwh + modelled_kwh`. Its cost and emissions include cooling."""

    start: datetime
    end: datetime
    measured_kwh: float
    modelled_kwh: float  # where no meter was, and by its BMC and boots while it was off
    cooling_kwh: float
    cost: float
    co2_kg: float  # leaves out time without a carbon figure
    on_hours: float
    off_hours: float  # switched off by freqctl
    capped_hours: float
    mean_mhz: float | None  # these two are over `on_hours`
    mean_load: float | None  # the share of its CPUs that its work takes at full speed
    idle_w: float | None  # as metered while it had no VMs


class HostHistory(Struct):
    currency: str
    total: HostEnergy
    points: list[HostEnergy]


def _host_energy(start: datetime, end: datetime, sums: HostSums) -> HostEnergy:
    it_joules = sums.measured_joules + sums.modelled_joules
    return HostEnergy(
        start=start,
        end=end,
        measured_kwh=sums.measured_joules / JOULES_PER_KWH,
        modelled_kwh=sums.modelled_joules / JOULES_PER_KWH,
        cooling_kwh=(sums.joules - it_joules) / JOULES_PER_KWH,
        cost=sums.cost,
        co2_kg=sums.co2_g / 1000,
        on_hours=sums.on_ms / HOUR_MS,
        off_hours=sums.off_ms / HOUR_MS,
        capped_hours=sums.capped_ms / HOUR_MS,
        mean_mhz=sums.mhz_ms / sums.on_ms if sums.on_ms else None,
        mean_load=sums.work_ms / sums.on_ms if sums.on_ms else None,
        idle_w=sums.idle_joules * 1000 / sums.idle_ms if sums.idle_ms else None,
    )


def show_host_history(call: Call, name: Name, query: StepQuery) -> HostHistory:
    """Show a host's energy, cost, frequency and load over time, oldest first, and their total.

    Without a start, it covers the last 96 steps.
    """
    with call.services.database.read() as connection:
        time, is_known = query.steps(connection), energy.has_host_history(connection, name)
        hours = list(energy.read_host_sums(connection, name, hour_of(time.start_ms), time.end_ms))
    if not is_known and name not in call.view().cloud.hosts:
        raise NotFound(f"there is no host {name}")
    points = [
        _host_energy(*query.ends(ms, time), HostSums.total(sums for _, sums in step))
        for ms, step in groupby(hours, lambda hour: hour[0] - hour[0] % query.step_ms)
    ]
    total = HostSums.total(sums for _, sums in hours)
    return HostHistory(
        currency=time.currency or call.services.settings.currency,
        total=_host_energy(from_ms(time.start_ms), from_ms(time.end_ms), total),
        points=points,
    )


def _describe(point: Point) -> SitePoint:
    means = {name: getattr(point, name) for name in SitePoint.__struct_fields__[2:]}
    return SitePoint(from_ms(point.start_ms), from_ms(point.end_ms), **means)


def show_site_history(call: Call, name: Name, query: HistoryQuery) -> SiteHistory:
    """Show a site's price, temperature, carbon and power over time, oldest first.

    Without a start, it covers the last 96 steps: a day, by default.
    """
    require_site(call, name)
    step_ms = query.step_s * 1000
    with call.services.database.read() as connection:
        end_ms = ms_of(query.end)
        if end_ms is None:
            end_ms = progress.read(connection).settled_ms
        start_ms = ms_of(query.marker or query.start)
        if start_ms is None:
            start_ms = ((end_ms - 1) // step_ms + 1 - DEFAULT_STEPS) * step_ms
        found = history.site_history(
            connection,
            name,
            start_ms=start_ms,
            end_ms=end_ms,
            step_ms=step_ms,
            limit=query.limit + 1,
        )
    points = [_describe(point) for point in found]
    return SiteHistory(
        points[: query.limit], points[-1].start if len(points) > query.limit else None
    )


ROUTES = [
    Route("GET", "/v1/sites/{name}/history", show_site_history, policy.READ_CLOUD),
    Route("GET", "/v1/hosts/{name}/history", show_host_history, policy.READ_CLOUD),
]
