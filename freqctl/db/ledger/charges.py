"""What VMs owe: a row for each stay and period, with its spans and their sums. Kept for ever."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import sqlalchemy as sa
from msgspec import Struct

from freqctl.db import bulk
from freqctl.db.ledger.encoding import Codec, join_sums, split_sums, step_of, storable
from freqctl.db.ledger.inventory import Stay
from freqctl.db.schema.ledger import charges, stays
from freqctl.model.pricing import slowdown

Key = tuple[int, int]  # a period's start and a stay's id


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
        return slowdown(self.amounts.beta_ppm_ms / 1e6, self.mhz or self.max_mhz, self.max_mhz)


SPANS = Codec(list[Span])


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
    """The rows for `save`. They are made beforehand, since reports wait for its transaction."""
    rows = []
    for (period_ms, stay_id), spans in sorted(new.items()):
        if (blob := SPANS.encode(spans)) != old.get((period_ms, stay_id)):
            sums = Amounts.total(span.amounts for span in spans)._asdict()
            sums["delay_ms"] = sum(span.delay_ms for span in spans)
            rows.append({"period_ms": period_ms, "stay_id": stay_id, **sums, "spans": blob})
    return rows


def save(connection: sa.Connection, rows: list[dict[str, Any]], withdrawn: Iterable[Key]) -> None:
    bulk.insert(connection, charges, rows, existing="replace")
    for period_ms, stay_id in withdrawn:
        key = charges.c.period_ms == period_ms, charges.c.stay_id == stay_id
        connection.execute(charges.delete().where(*key))
