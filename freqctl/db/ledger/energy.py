"""What hosts and sites drew, saved and earned, by the hour or its quarters. Kept for ever."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from enum import StrEnum
from typing import Any, NamedTuple

import sqlalchemy as sa

from freqctl.db import bulk
from freqctl.db.ledger import (
    FOREVER,
    Codec,
    during,
    join_sums,
    replace_hour,
    split_sums,
    step_of,
    storable,
    sum_by_step,
)
from freqctl.db.schema.ledger import (
    charges,
    host_history,
    host_hours,
    site_demand,
    site_energy,
    site_history,
    site_revenue,
    stays,
)

LEAST_IDLE_MS = 30_000  # of a host's metered time without VMs, to go by
# Where a host's power curve comes from: its own meter, or the config.
CALIBRATED, ASSUMED = "calibrated", "assumed"


class Account(StrEnum):
    """A heading that hosts' energy is booked under. Only `METERED` is measured."""

    BASELINE = "baseline"  # the same VMs on the same hosts, all on and at full speed
    METERED = "metered"
    METERED_MODEL = "metered_model"  # the model for that same time, to show how far off it is
    UNMETERED = "unmetered"
    CAPS = "caps"  # saved by the caps that hosts confirmed
    POWER_OFF = "power_off"  # saved by hosts that freqctl had switched off, less `STANDBY`
    STANDBY = "standby"  # drawn by those hosts' BMCs, and by their boots
    NO_VMS = "no_vms"  # drawn by hosts that were on and empty, so on nobody's bill
    PLACEMENT = "placement"  # saved by the hosts that VMs were on; `BASELINE` has it saved already
    SITE = "site"  # saved likewise by the sites that they were at
    FORECAST_CAPS = "forecast_caps"  # these five would have been saved in auto mode
    FORECAST_POWER_OFF = "forecast_power_off"
    FORECAST_PLACEMENT = "forecast_placement"
    FORECAST_SITE = "forecast_site"
    FORECAST_MIGRATIONS = "forecast_migrations"
    MIGRATIONS = "migrations"  # spent, so negative
    PLANNED_CAPS = "planned_caps"  # saved by the caps that the planner wanted
    EMPTY_HOSTS = "empty_hosts"  # drawn by hosts that were on and empty, and that it can switch off
    UNREPORTED = "unreported"  # these four hold only time
    IDLE_METERED = "idle_metered"  # off, and credited with what its own meter showed it idle
    STALE_PRICE = "stale_price"
    NO_CARBON = "no_carbon"


class Figures(NamedTuple):
    """What an account holds."""

    host_ms: float = 0.0
    it_joules: float = 0.0
    joules: float = 0.0  # with cooling, as are the cost and the emissions
    cost: float = 0.0
    co2_g: float = 0.0
    lost_revenue: float = 0.0  # modelled; what confirmed caps lost is in the charges

    @classmethod
    def total(cls, parts: Iterable["Figures"]) -> "Figures":
        return cls(*map(sum, zip(*parts, strict=True)))


class Billed(NamedTuple):
    """The sums of a site's charges, in billionths."""

    list_nano: int = 0
    discount_nano: int = 0
    measured_kwh_nano: int = 0
    modelled_kwh_nano: int = 0
    cooling_kwh_nano: int = 0
    co2_kg_nano: int = 0


class Point(NamedTuple):
    """A site's means over some time. Its hosts drew `measured_w + modelled_w`, without cooling."""

    start_ms: int
    site: str
    end_ms: int
    currency: str
    price_per_kwh: float
    temperature_c: float
    pue: float
    measured_w: float
    modelled_w: float  # of the hosts that no meter covered
    carbon_g_per_kwh: float | None
    stale: bool  # its inputs were out of date for some of the time


class Demand(NamedTuple):
    """A site's power with cooling: the mean of a quarter of an hour, or the highest such mean."""

    start_ms: int  # of the quarter, or of a step
    site: str
    month_end_ms: int  # of the billing month
    price_per_kw: float  # the share of the month's price, with tax, that falls on this time
    kw: float
    left_alone_kw: float  # modelled: without freqctl
    forecast_kw: float  # modelled: in auto mode; `left_alone_kw` while there is no forecast


class HostSums(NamedTuple):
    """A host's sums over some time."""

    on_ms: float = 0.0
    off_ms: float = 0.0  # switched off by freqctl
    capped_ms: float = 0.0
    metered_ms: float = 0.0
    idle_ms: float = 0.0  # metered, at full speed and without VMs
    mhz_ms: float = 0.0  # these two are summed over `on_ms`
    work_ms: float = 0.0  # the share of its CPUs that its work takes at full speed
    measured_joules: float = 0.0
    modelled_joules: float = 0.0  # where no meter was, and while it was off
    idle_joules: float = 0.0
    joules: float = 0.0  # with cooling, as are the cost and the emissions
    cost: float = 0.0
    co2_g: float = 0.0

    @classmethod
    def total(cls, parts: Iterable["HostSums"]) -> "HostSums":
        return cls(*map(sum, zip(*parts, strict=True)))


# A quarter's or a period's start, a site, an account, a kind of curve, and their figures.
Entry = tuple[int, str, str, str, Figures]
ENTRIES = Codec(list[Entry])


def save_host_sums(
    connection: sa.Connection, hour_ms: int, by_host: Mapping[str, HostSums]
) -> None:
    rows = [{"host": host, "hour_ms": hour_ms, **sums._asdict()} for host, sums in by_host.items()]
    bulk.insert(connection, host_history, rows, existing="replace")


def read_host_sums(
    connection: sa.Connection, host: str, start_ms: int, end_ms: int
) -> Iterator[tuple[int, HostSums]]:
    """The hours that begin in a time, in order."""
    hour = host_history.c.hour_ms
    chosen = host_history.c.host == storable(host), hour.between(start_ms, end_ms - 1)
    query = host_history.select().where(*chosen).order_by(hour)
    for _, hour_ms, *sums in connection.execute(query):
        yield hour_ms, HostSums(*sums)


def has_host_history(connection: sa.Connection, host: str) -> bool:
    query = sa.select(host_history.c.host).where(host_history.c.host == storable(host))
    return connection.scalar(query.limit(1)) is not None


def idle_watts(
    connection: sa.Connection, hosts: Collection[str], before_ms: int
) -> dict[str, float]:
    """What each host drew in the last hour in which its meter saw it idle, if there was one."""
    c, found = host_history.c, {}
    query = sa.select(c.idle_joules * 1000 / c.idle_ms).order_by(c.hour_ms.desc()).limit(1)
    query = query.where(c.idle_ms >= LEAST_IDLE_MS, c.hour_ms < before_ms)
    for host in hosts:
        if (watts := connection.scalar(query.where(c.host == host))) is not None:
            found[host] = float(watts)
    return found


def read_entries(connection: sa.Connection, hour_ms: int) -> Sequence[bytes]:
    """Every host's `ENTRIES` of an hour."""
    row = host_hours.c
    query = sa.select(row.accounts).where(row.hour_ms == hour_ms).order_by(row.host)
    return connection.scalars(query).all()


def sum_charges(connection: sa.Connection, periods: Collection[int]) -> list[tuple[Any, ...]]:
    """The rows of `ledger_site_revenue` for some periods."""
    keys = charges.c.period_ms, stays.c.site
    query = (
        sa.select(*keys, *map(sa.func.sum, charges.c[Billed._fields]))
        .join_from(charges, stays, charges.c.stay_id == stays.c.id)
        .where(charges.c.period_ms.in_(periods))
        .group_by(*keys)
    )
    return [(ms, site, *map(int, sums)) for ms, site, *sums in connection.execute(query)]


def save_site_sums(
    connection: sa.Connection,
    hour_ms: int,
    entries: Iterable[Entry],
    history: Iterable[Point],
    revenue: Iterable[tuple[Any, ...]],
    demand: Iterable[Demand],
) -> None:
    """Replace all that the sites have for an hour."""
    rows = [(*entry[:-1], *entry[-1]) for entry in entries]
    replace_hour(connection, site_energy.c.period_ms, hour_ms, rows)
    replace_hour(connection, site_history.c.start_ms, hour_ms, history)
    replace_hour(connection, site_revenue.c.period_ms, hour_ms, revenue)
    replace_hour(connection, site_demand.c.quarter_ms, hour_ms, demand)


def read_accounts(
    connection: sa.Connection, site: str | None, start_ms: int, end_ms: int, step_ms: int | None
) -> dict[tuple[int, str, str], Figures]:
    """The sums for one site or all, by step, account and kind of curve."""
    keys = "account", "curve"
    found = sum_by_step(
        connection, site_energy, keys, Figures._fields, site, start_ms, end_ms, step_ms
    )
    return {key: Figures(*sums) for key, sums in found.items()}


def read_billed(
    connection: sa.Connection, site: str | None, start_ms: int, end_ms: int, step_ms: int | None
) -> dict[int, Billed]:
    """The sums for one site or all, by step."""
    step = step_of(site_revenue.c.period_ms, step_ms or FOREVER)
    query = sa.select(step, *split_sums(site_revenue, Billed._fields)).group_by(step)
    rows = connection.execute(query.where(during(site_revenue, site, start_ms, end_ms)))
    return {int(ms): Billed(*join_sums(halves)) for ms, *halves in rows}


def read_demand(
    connection: sa.Connection, site: str | None, start_ms: int, end_ms: int, step_ms: int | None
) -> list[Demand]:
    """By step, site and month: that time's share of the price, and the whole month's peaks."""
    row, step = site_demand.c, step_of(site_demand.c.quarter_ms, step_ms or FOREVER)
    month = row.site, row.month_end_ms
    chosen = sa.true() if site is None else row.site == storable(site)
    shares = sa.select(step, *month, sa.func.sum(row.price_per_kw)).group_by(step, *month)
    found = connection.execute(
        shares.where(chosen, row.quarter_ms.between(start_ms, end_ms - 1))
    ).all()
    if not found:
        return []
    highest = map(sa.func.max, row["kw", "left_alone_kw", "forecast_kw"])
    months = sorted({end for _, _, end, _ in found})
    query = sa.select(*month, *highest).where(chosen, row.month_end_ms.in_(months)).group_by(*month)
    peaks = {(name, end): kw for name, end, *kw in connection.execute(query)}
    return sorted(
        Demand(int(ms), name, end, price, *peaks[name, end]) for ms, name, end, price in found
    )


def read_site_history(
    connection: sa.Connection, site: str, start_ms: int, end_ms: int
) -> Iterator[Point]:
    """A point for each quarter of an hour that begins in a time, in order."""
    time = site_history.c.start_ms
    chosen = site_history.c.site == storable(site), time.between(start_ms, end_ms - 1)
    with connection.execute(site_history.select().where(*chosen).order_by(time)) as rows:
        yield from map(Point._make, rows)


def site_names(connection: sa.Connection) -> list[str]:
    """The sites that have a history."""
    return sorted(connection.scalars(sa.select(site_history.c.site).distinct()))
