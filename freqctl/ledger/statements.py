"""What VMs owe for any span of time. Statements for adjoining spans add up to the whole."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import sqlalchemy as sa

from freqctl.clock import HOUR_MS, from_ms, to_ms
from freqctl.conf.ledger import MAX_MARGIN_S
from freqctl.db import bulk
from freqctl.db.schema import ledger as tables
from freqctl.db.schema.ledger import FOREVER
from freqctl.ledger import _sql, state
from freqctl.ledger.spans import SPANS, Amounts, Span, total
from freqctl.ledger.stays import Stay
from freqctl.ledger.tariffs import Rates, Tariffs
from freqctl.ledger.timeline import hour_of

_STAYS, _CHARGES = tables.stays, tables.charges
_JOINED = _STAYS.join(_CHARGES, _CHARGES.c.stay_id == _STAYS.c.id)


@dataclass(frozen=True, slots=True, kw_only=True)
class Line:
    vm: str
    name: str  # the last that it had in the statement's time
    project: str
    amounts: Amounts


@dataclass(frozen=True, slots=True, kw_only=True)
class Statement:
    start_ms: int
    end_ms: int  # no later than what has been charged so far
    currency: str | None  # None while the ledger is empty
    final: bool  # no late report can change it any more
    lines: Sequence[Line]
    next_marker: str | None


@dataclass(frozen=True, slots=True)
class ChargedSpan:
    stay: Stay
    rates: Rates
    span: Span


def statement(
    connection: sa.Connection,
    *,
    start_ms: int | None = None,
    end_ms: int | None = None,
    project: str | None = None,
    vm: str | None = None,
    marker: str | None = None,
    limit: int = 1000,
) -> Statement:
    """For the `limit` VMs whose ids follow `marker`; by default, the latest UTC month."""
    last, tariffs = state.read(connection), Tariffs(connection)
    final = end_ms is not None and end_ms <= last.final_ms
    end_ms = last.settled_ms if end_ms is None else min(end_ms, last.settled_ms)
    if start_ms is None:
        start_ms = min(end_ms, max(_month_of(end_ms - 1), tariffs.currency_since(end_ms)))
    end_ms = max(start_ms, end_ms)
    currency = tariffs.currency(start_ms, end_ms)

    chosen = _choose(start_ms, end_ms, project, vm)
    query = sa.select(_STAYS.c.vm).where(*chosen).distinct().order_by(_STAYS.c.vm).limit(limit + 1)
    if marker is not None:
        query = query.where(_STAYS.c.vm > _sql.storable(marker))
    vms = connection.scalars(query).all()
    return Statement(
        start_ms=start_ms,
        end_ms=end_ms,
        currency=currency,
        final=final,
        lines=[
            line
            for chunk in bulk.chunks(vms[:limit])
            for line in _lines(connection, chunk, chosen, start_ms, end_ms)
        ],
        next_marker=vms[limit - 1] if len(vms) > limit else None,
    )


def charged_spans(
    connection: sa.Connection,
    vm: str,
    *,
    start_ms: int = 0,
    end_ms: int = FOREVER,
    project: str | None = None,
    limit: int | None = None,
) -> list[ChargedSpan]:
    """The first `limit` spans behind a VM's line, in order. They never overlap."""
    end_ms = min(end_ms, state.read(connection).settled_ms)
    tariffs = Tariffs(connection)
    query = (
        sa.select(_CHARGES.c.period_ms, _CHARGES.c.spans, *_STAYS.columns)
        .select_from(_JOINED)
        .where(*_choose(start_ms, end_ms, project, vm))
        .where(_CHARGES.c.period_ms.between(hour_of(start_ms), end_ms - 1))
        .order_by(_CHARGES.c.period_ms)
    )
    found: list[ChargedSpan] = []
    last_period_ms = None
    with connection.execute(query) as rows:
        for period_ms, blob, *columns in rows:
            if limit is not None and len(found) >= limit and period_ms != last_period_ms:
                break
            stay, rates, last_period_ms = (
                Stay._make(columns),
                tariffs.rates_at(period_ms),
                period_ms,
            )
            found += (ChargedSpan(stay, rates, span) for span in _within(blob, start_ms, end_ms))
    return sorted(found, key=lambda charged: charged.span.start_ms)[:limit]


def knows(connection: sa.Connection, vm: str | None, project: str | None) -> bool:
    """Whether such a VM has ever run."""
    query = sa.select(_STAYS.c.id).where(*_choose(0, FOREVER, project, vm))
    return connection.scalar(query.limit(1)) is not None


def _month_of(ms: int) -> int:
    return to_ms(from_ms(hour_of(max(0, ms))).replace(day=1, hour=0))


def _choose(
    start_ms: int, end_ms: int, project: str | None, vm: str | None
) -> list[sa.ColumnElement[bool]]:
    """The stays that can have charges in a span, under any margins."""
    margin_ms = MAX_MARGIN_S * 1000
    chosen = [_STAYS.c.before_ms < end_ms + margin_ms, _STAYS.c.after_ms > start_ms - margin_ms]
    for column, name in ((_STAYS.c.project, project), (_STAYS.c.vm, vm)):
        if name is not None:
            chosen.append(column == _sql.storable(name))
    return chosen


def _within(blob: bytes, start_ms: int, end_ms: int) -> list[Span]:
    return [part for span in SPANS.decode(blob) if (part := span.within(start_ms, end_ms))]


def _lines(
    connection: sa.Connection,
    vms: Sequence[str],
    chosen: Sequence[sa.ColumnElement[bool]],
    start_ms: int,
    end_ms: int,
) -> Iterator[Line]:
    chosen = [*chosen, _STAYS.c.vm.in_(vms)]
    by_stay = defaultdict(list)
    for stay_id, amounts in _amounts(connection, chosen, start_ms, end_ms):
        by_stay[stay_id].append(amounts)
    names, by_vm = {}, {vm: defaultdict[str, list[Amounts]](list) for vm in vms}
    query = sa.select(_STAYS.c.id, _STAYS.c.vm, _STAYS.c.name, _STAYS.c.project).where(*chosen)
    for stay_id, vm, name, project in connection.execute(query.order_by(_STAYS.c.id)):
        if stay_id in by_stay:
            names[vm, project] = name
            by_vm[vm][project] += by_stay[stay_id]
    for vm, projects in by_vm.items():
        for project, parts in projects.items():
            yield Line(vm=vm, name=names[vm, project], project=project, amounts=total(parts))


def _amounts(
    connection: sa.Connection, chosen: Sequence[sa.ColumnElement[bool]], start_ms: int, end_ms: int
) -> Iterator[tuple[int, Amounts]]:
    """By stay. The database sums the whole hours; the hours at either end are cut span by span."""
    period_ms = _CHARGES.c.period_ms
    of_stays = _CHARGES.c.stay_id.in_(sa.select(_STAYS.c.id).where(*chosen))
    halves = [half for name in Amounts._fields for half in _sql.split_sum(_CHARGES.c[name])]
    whole_hours = period_ms.between(hour_of(start_ms + HOUR_MS - 1), hour_of(end_ms) - 1)
    query = sa.select(_CHARGES.c.stay_id, *halves).where(of_stays, whole_hours)
    for stay_id, *sums in connection.execute(query.group_by(_CHARGES.c.stay_id)):
        yield stay_id, Amounts._make(_sql.join_sums(sums))
    for hour_ms in {hour_of(ms) for ms in (start_ms, end_ms) if ms % HOUR_MS}:
        this_hour = period_ms.between(hour_ms, hour_ms + HOUR_MS - 1)
        query = sa.select(_CHARGES.c.stay_id, _CHARGES.c.spans).where(of_stays, this_hour)
        for stay_id, blob in connection.execute(query):
            yield from ((stay_id, span.amounts) for span in _within(blob, start_ms, end_ms))
