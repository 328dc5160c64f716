"""Usage as it is stored on its way to a bill.

An agent's `Interval` waits for minutes. The `Run` that it is added to is kept until its hour is
final. Each VM's priced `Span` of that is kept for ever, in a row for each stay and period.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import sqlalchemy as sa
from msgspec import Struct

from freqctl.db import bulk
from freqctl.db.ledger import FOREVER, PPM, Codec, join_sums, split_sums, step_of, storable
from freqctl.db.ledger.inventory import Stay
from freqctl.db.schema.ledger import charges, host_hours, samples, stays
from freqctl.model.pricing import slowdown
from freqctl.protocol import Interval

Key = tuple[int, int]  # of a row of charges: a period's start and a stay's id
# Each host's encoded intervals by their start, which moves on as a first part is added to a run.
Waiting = Mapping[str, Mapping[int, bytes]]


class VMSums(Struct, array_like=True, gc=False):
    """One VM's sums over a run."""

    beta_ppm_ms: int = 0
    busy_ppm_ms: int = 0  # in cores, over `busy_known_ms`
    busy_known_ms: int = 0
    millijoules: int = 0
    wait_ppm_ms: int = 0  # in cores, scaled to full speed


class Run(Struct, array_like=True, gc=False):
    """A host's consecutive intervals with one frequency and one set of VMs, added up."""

    start_ms: int
    end_ms: int
    max_mhz: int | None  # None on a host without cpufreq
    cap_mhz: int | None  # None is full speed
    millijoules: int | None  # None without a meter
    vms: dict[str, VMSums]


class Amounts(NamedTuple):
    """The columns of a bill, as whole numbers that add up exactly.

    A new one goes at the end, with a default, and needs a column of its name in `ledger_charges`.
    `ledger.settle.charges` works it out, and `ledger.query.bills.Owed` shows it.
    """

    ms: int = 0
    unreported_ms: int = 0
    capped_ms: int = 0
    no_carbon_ms: int = 0
    beta_ppm_ms: int = 0  # β summed over the reported time
    list_nano: int = 0
    discount_nano: int = 0
    measured_kwh_nano: int = 0
    modelled_kwh_nano: int = 0  # where no meter was
    cooling_kwh_nano: int = 0
    co2_kg_nano: int = 0

    @classmethod
    def total(cls, parts: Iterable["Amounts"]) -> "Amounts":
        return cls(*map(sum, zip(*parts, strict=True)))


class Span(Struct, frozen=True, array_like=True, gc=False):
    """Time that one VM spent on one host at one frequency, within one period."""

    start_ms: int
    end_ms: int
    max_mhz: int
    mhz: int | None  # as the host confirmed it; None if no report covers this time
    amounts: Amounts

    @property
    def delay_ms(self) -> float:
        """The VM's slowdown, summed over the span's time."""
        return slowdown(self.amounts.beta_ppm_ms / PPM, self.mhz or self.max_mhz, self.max_mhz)


# Rows are read and written encoded, so that transactions stay short.
INTERVAL = Codec(Interval)
RUNS = Codec(list[Run], deflate=True)
SPANS = Codec(list[Span])


def add_intervals(connection: sa.Connection, new: Waiting) -> None:
    """Store intervals, but for those that are there or that another controller is just adding."""
    rows = [
        {"host": host, "start_ms": start_ms, "body": body}
        for host, own in new.items()
        for start_ms, body in sorted(own.items())
    ]
    bulk.insert(connection, samples, rows, existing="keep")


def latest_interval_ms(connection: sa.Connection) -> dict[str, int]:
    query = sa.select(samples.c.host, sa.func.max(samples.c.start_ms)).group_by(samples.c.host)
    return dict(connection.execute(query).all())


def next_interval_ms(connection: sa.Connection, hosts: Collection[str], start_ms: int) -> int:
    query = sa.select(sa.func.min(samples.c.start_ms)).where(samples.c.start_ms >= start_ms)
    found = connection.scalar(query.where(samples.c.host.in_(hosts)))
    return FOREVER if found is None else found


def read_intervals(
    connection: sa.Connection, hosts: Collection[str], start_ms: int, end_ms: int, limit: int
) -> Waiting:
    chosen = samples.c.host.in_(hosts), samples.c.start_ms.between(start_ms, end_ms - 1)
    query = samples.select().where(*chosen).order_by(*samples.primary_key).limit(limit)
    found: dict[str, dict[int, bytes]] = defaultdict(dict)
    for host, ms, body in connection.execute(query):
        found[host][ms] = body
    return found


def delete_intervals(connection: sa.Connection, used: Waiting) -> None:
    """Delete intervals by their keys: a range could hold one that came after they were read."""
    keys = [(samples.c.host == h) & samples.c.start_ms.in_(list(own)) for h, own in used.items()]
    if keys:
        connection.execute(samples.delete().where(sa.or_(*keys)))


def delete_intervals_after(connection: sa.Connection, start_ms: int) -> None:
    connection.execute(samples.delete().where(samples.c.start_ms > start_ms))


def delete_intervals_before(connection: sa.Connection, hosts: Collection[str], end_ms: int) -> int:
    """Delete some hosts' old intervals, and return how many there were."""
    old = samples.c.host.in_(hosts), samples.c.start_ms < end_ms
    return connection.execute(samples.delete().where(*old)).rowcount


def read_runs(connection: sa.Connection, hosts: Collection[str], hour_ms: int) -> dict[str, bytes]:
    """Each host's `RUNS` of an hour."""
    query = sa.select(*host_hours.c["host", "runs"]).where(host_hours.c.hour_ms == hour_ms)
    return dict(bulk.select(connection, query, host_hours.c.host, hosts))


def save_runs(
    connection: sa.Connection, hour_ms: int, blobs: Mapping[str, tuple[bytes, bytes]]
) -> None:
    """Store each host's `RUNS` and `energy.ENTRIES` of an hour."""
    rows = [
        {"hour_ms": hour_ms, "host": host, "runs": runs, "accounts": entries}
        for host, (runs, entries) in blobs.items()
    ]
    bulk.insert(connection, host_hours, rows, existing="replace")


def delete_oldest_runs(connection: sa.Connection, before_ms: int) -> bool:
    """Delete all hosts' oldest hour, and return whether there was one before `before_ms`."""
    oldest_ms = connection.scalar(sa.select(sa.func.min(host_hours.c.hour_ms)))
    if oldest_ms is None or oldest_ms >= before_ms:
        return False
    connection.execute(host_hours.delete().where(host_hours.c.hour_ms == oldest_ms))
    return True


def read_spans(
    connection: sa.Connection, stay_ids: Iterable[int], start_ms: int, end_ms: int
) -> dict[Key, bytes]:
    """The `SPANS` of some stays, for the periods that begin in a time."""
    during = charges.c.period_ms.between(start_ms, end_ms - 1)
    query = sa.select(*charges.c["period_ms", "stay_id", "spans"]).where(during)
    rows = bulk.select(connection, query, charges.c.stay_id, stay_ids)
    return {(period_ms, stay_id): spans for period_ms, stay_id, spans in rows}


def read_sums(
    connection: sa.Connection, stay_ids: Iterable[int], start_ms: int, end_ms: int
) -> Iterator[tuple[int, Amounts]]:
    """The sums of some stays, over the periods that begin in a time."""
    query = sa.select(charges.c.stay_id, *split_sums(charges, Amounts._fields))
    query = query.where(charges.c.period_ms.between(start_ms, end_ms - 1)).group_by("stay_id")
    for stay_id, *halves in bulk.select(connection, query, charges.c.stay_id, stay_ids):
        yield stay_id, Amounts._make(join_sums(halves))


def read_totals(
    connection: sa.Connection, project: str | None, start_ms: int, end_ms: int, step_ms: int
) -> Iterator[tuple[int, Amounts, float]]:
    """For each step in order: its start, and the sums and delay of one project or of all."""
    step = step_of(charges.c.period_ms, step_ms)
    query = sa.select(step, sa.func.sum(charges.c.delay_ms), *split_sums(charges, Amounts._fields))
    query = query.where(charges.c.period_ms.between(start_ms, end_ms - 1))
    if project is not None:
        own = sa.select(stays.c.id).where(stays.c.project == storable(project))
        query = query.where(charges.c.stay_id.in_(own))
    for ms, delay_ms, *halves in connection.execute(query.group_by(step).order_by(step)):
        yield int(ms), Amounts._make(join_sums(halves)), float(delay_ms)


def read_projects(
    connection: sa.Connection, project: str | None, start_ms: int, end_ms: int
) -> Iterator[tuple[str, Amounts, float]]:
    """For one project, or each that was charged: its name, and its sums and delay."""
    sums = sa.func.sum(charges.c.delay_ms), *split_sums(charges, Amounts._fields)
    query = sa.select(stays.c.project, *sums).join_from(
        charges, stays, charges.c.stay_id == stays.c.id
    )
    query = query.where(charges.c.period_ms.between(start_ms, end_ms - 1))
    if project is not None:
        query = query.where(stays.c.project == storable(project))
    for name, delay_ms, *halves in connection.execute(query.group_by(stays.c.project)):
        yield name, Amounts._make(join_sums(halves)), float(delay_ms)


def read_betas(
    connection: sa.Connection, first_period_ms: int, start_ms: int, end_ms: int
) -> Iterator[tuple[Stay, int, int]]:
    """Every stay in a time, by VM and start, with its reported time and β's sum over that."""
    reported_ms = sa.func.sum(charges.c.ms - charges.c.unreported_ms).label("ms")
    sums = (
        sa.select(charges.c.stay_id, reported_ms, sa.func.sum(charges.c.beta_ppm_ms).label("beta"))
        .where(charges.c.period_ms.between(first_period_ms, end_ms - 1))
        .group_by(charges.c.stay_id)
        .subquery()
    )
    query = (
        sa.select(stays, sums.c.ms, sums.c.beta)
        .outerjoin_from(stays, sums, sums.c.stay_id == stays.c.id)
        .where(stays.c.start_ms < end_ms, stays.c.end_ms > start_ms)
        .order_by(stays.c.vm, stays.c.id)
    )
    for *stay, ms, beta_ppm_ms in connection.execute(query):
        yield Stay._make(stay), int(ms or 0), int(beta_ppm_ms or 0)


def changed_rows(old: Mapping[Key, bytes], new: Mapping[Key, list[Span]]) -> list[dict[str, Any]]:
    """The rows for `save_charges`. They are made beforehand, as reports wait for its write."""
    rows = []
    for (period_ms, stay_id), spans in sorted(new.items()):
        if (blob := SPANS.encode(spans)) != old.get((period_ms, stay_id)):
            sums = Amounts.total(span.amounts for span in spans)._asdict()
            sums["delay_ms"] = sum(span.delay_ms for span in spans)
            rows.append({"period_ms": period_ms, "stay_id": stay_id, **sums, "spans": blob})
    return rows


def save_charges(
    connection: sa.Connection, rows: list[dict[str, Any]], withdrawn: Iterable[Key]
) -> None:
    bulk.insert(connection, charges, rows, existing="replace")
    for period_ms, stay_id in withdrawn:
        key = charges.c.period_ms == period_ms, charges.c.stay_id == stay_id
        connection.execute(charges.delete().where(*key))
