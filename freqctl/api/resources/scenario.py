"""The cloud's recent past, as a scenario for the simulator."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from freqctl.api import policy
from freqctl.api.errors import ApiError
from freqctl.api.queries import TimeQuery, ms_of
from freqctl.api.routing import Call, Download, Route
from freqctl.clock import DAY_MS, iso
from freqctl.db.ledger import progress
from freqctl.db.ledger.energy import Point
from freqctl.errors import InputError
from freqctl.ledger.query import history
from freqctl.scenario import writer
from freqctl.scenario.record import SitePast, from_record
from freqctl.signals.series import HISTORY, Series

_ZIP = "application/zip"
_USUAL_DAYS = 7
_MOST_DAYS = 92


def export_scenario(call: Call, query: TimeQuery) -> Download:
    """Export the fleet, its VMs and their prices as a zipped scenario for `freqctl simulate`.

    Without a start, it covers the last 7 days. It may cover 92.
    """
    if not call.may(policy.READ_CLOUD):
        raise ApiError(403, f"a scenario needs the policy {policy.READ_CLOUD} as well")
    view, settings = call.view(), call.services.settings
    with call.services.database.read() as connection:
        start_ms, end_ms = _span_ms(query, progress.read(connection).settled_ms)
        ran = list(history.lifetimes(connection, start_ms=start_ms, end_ms=end_ms))
        since_ms = start_ms - HISTORY.days * DAY_MS
        points = {
            site.name: history.site_history(connection, site.name, start_ms=since_ms, end_ms=end_ms)
            for site in view.snapshot.sites
        }
    if not ran and (query.start or query.end):
        raise ApiError(404, "the controller saw no VM run in that time")

    past = {site: _past(each, view.currency) for site, each in points.items()}
    for site in past.keys() & settings.contracts.keys():
        past[site] = replace(past[site], contract=settings.contracts[site])
    cloud = "a simulated cloud" if settings.simulated else "a cloud"
    origin = f"Exported from {cloud} at {iso(view.snapshot.time)}."
    try:
        scenario = from_record(view.snapshot, ran, past, origin)
    except InputError as error:
        raise ApiError(404, str(error)) from error
    files = writer.files(scenario, call.services.conf, settings.limits)
    return Download(_ZIP, writer.pack(files), "scenario.zip")


def _span_ms(query: TimeQuery, settled_ms: int) -> tuple[int, int]:
    start_ms, end_ms = ms_of(query.start), ms_of(query.end)
    end_ms = settled_ms if end_ms is None else min(end_ms, settled_ms)
    start_ms = max(0, end_ms - _USUAL_DAYS * DAY_MS) if start_ms is None else start_ms
    if end_ms - start_ms > _MOST_DAYS * DAY_MS:
        raise ApiError(400, f"a scenario may cover {_MOST_DAYS} days at most; give a later start")
    return start_ms, end_ms


def _past(points: Sequence[Point], currency: str) -> SitePast:
    def series(value: Callable[[Point], float | None]) -> Series:
        return Series.from_intervals(
            (point.start_ms / 1000, point.end_ms / 1000, known)
            for point in points
            if not point.stale and (known := value(point)) is not None
        )

    return SitePast(
        prices=series(lambda point: point.price_per_kwh if point.currency == currency else None),
        temperatures=series(lambda point: point.temperature_c),
        carbon=series(lambda point: point.carbon_g_per_kwh),
    )


ROUTES = [Route("GET", "/v1/scenario", export_scenario, policy.READ_ALL_VMS, (_ZIP,))]
