"""The past of sites and VMs, for the dashboard and for scenarios."""

from collections.abc import Iterator, Sequence
from itertools import groupby, islice
from typing import Any

from freqctl.clock import from_ms
from freqctl.db.ledger import FOREVER, PPM, Connection, energy, progress, usage
from freqctl.db.ledger.energy import Point
from freqctl.db.ledger.inventory import Stay
from freqctl.ledger.timeline import QUARTER_MS, hour_of
from freqctl.model import VM
from freqctl.scenario import Lifetime

_MEANS = ("price_per_kwh", "temperature_c", "pue", "measured_w", "modelled_w", "carbon_g_per_kwh")


def site_history(
    connection: Connection,
    site: str,
    *,
    start_ms: int = 0,
    end_ms: int = FOREVER,
    step_ms: int = QUARTER_MS,
    limit: int | None = None,
) -> list[Point]:
    """A site's first `limit` points, each within one multiple of `step_ms` and in one currency.

    They are made of the quarters of an hour that begin in the time. Unobserved time has none.
    """
    quarters = energy.read_site_history(connection, site, start_ms, end_ms)
    steps = groupby(quarters, lambda point: (point.start_ms // step_ms, point.currency))
    return [_mean_point(list(step)) for _, step in islice(steps, limit)]


def _mean_point(points: Sequence[Point]) -> Point:
    def mean(name: str) -> Any:
        known = [point for point in points if getattr(point, name) is not None]
        weighted = sum(getattr(point, name) * (point.end_ms - point.start_ms) for point in known)
        return weighted / sum(point.end_ms - point.start_ms for point in known) if known else None

    if len(points) == 1:
        return points[0]
    means, stale = {name: mean(name) for name in _MEANS}, any(point.stale for point in points)
    return points[0]._replace(end_ms=points[-1].end_ms, stale=stale, **means)


def lifetimes(
    connection: Connection, *, start_ms: int = 0, end_ms: int = FOREVER
) -> Iterator[Lifetime]:
    """Each time that a VM ran without a break at one size, as the cloud listed it, by VM and start.

    Each is cut to the time asked for, and has its first host and the mean β that it was billed by.
    """
    end_ms = min(end_ms, progress.read(connection).settled_ms)
    stays = usage.read_betas(connection, hour_of(start_ms), start_ms, end_ms)
    for stay, reported_ms, beta_ppm_ms in _joined(stays):
        first, last = max(start_ms, stay.start_ms), min(end_ms, stay.end_ms)
        if first < last:  # or else it was seen at one moment only
            beta = beta_ppm_ms / reported_ms / PPM if reported_ms else 1.0
            vm = VM(id=stay.vm, cores=stay.cores, ram_gb=stay.ram_gb, beta=beta)
            yield Lifetime(vm, from_ms(first), from_ms(last), stay.host)


def _joined(stays: Iterator[tuple[Stay, int, int]]) -> Iterator[tuple[Stay, int, int]]:
    """Stays and their sums, with those that only go on elsewhere added to the one before."""
    whole = None
    for stay, ms, beta in stays:
        if whole and _continues(whole[0], stay):
            stay, ms, beta = whole[0]._replace(end_ms=stay.end_ms), whole[1] + ms, whole[2] + beta
        elif whole:
            yield whole
        whole = stay, ms, beta
    if whole:
        yield whole


def _continues(stay: Stay, later: Stay) -> bool:
    before = stay.vm, stay.end_ms, stay.cores, stay.ram_gb
    return before == (later.vm, later.start_ms, later.cores, later.ram_gb)
