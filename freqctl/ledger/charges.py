"""From hosts' segments to what each VM owes. Every moment of a VM goes to exactly one stay."""

from bisect import insort
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import sqlalchemy as sa

from freqctl.db import bulk
from freqctl.db.schema import ledger as tables
from freqctl.ledger import attribution, timeline
from freqctl.ledger.segments import Guest, Segment
from freqctl.ledger.spans import SPANS, Amounts, Span, total
from freqctl.ledger.tariffs import NANO, Quarter
from freqctl.model.snapshot import JOULES_PER_KWH

Key = tuple[int, int]  # a period and a stay
Row = dict[str, Any]

_TABLE = tables.charges


class _Claim(NamedTuple):
    """A span that is not priced yet."""

    start_ms: int
    end_ms: int
    guest: Guest
    quarter: Quarter
    span: Span


def rows(segments: Iterable[Segment], vms: Collection[str]) -> dict[Key, Row]:
    """The charges of `vms`, given the segments of every host that they stayed on."""
    claims = defaultdict(list)
    for segment in segments:
        for claim in _claims(segment):
            claims[claim.guest.stay.vm].append(claim)
    by_row = defaultdict(list)
    for vm in vms:
        for claim in _decide(claims[vm]):
            by_row[claim.quarter.period_ms, claim.guest.stay.id].append(claim)
    found = {}
    for (period_ms, stay_id), granted in sorted(by_row.items()):
        spans = [_price(alike) for alike in _join(granted)]
        sums = total(span.amounts for span in spans)._asdict()
        keys = {"period_ms": period_ms, "stay_id": stay_id}
        found[period_ms, stay_id] = {**keys, **sums, "spans": SPANS.encode(spans)}
    return found


def _claims(segment: Segment) -> Iterator[_Claim]:
    start_ms, end_ms, ms, run = segment.start_ms, segment.end_ms, segment.ms, segment.run
    measured = attribution.measured_joules(segment)
    joules = attribution.modelled_joules(segment) if measured is None else measured
    conditions = segment.conditions
    max_mhz = run.max_mhz if run and run.max_mhz else segment.facts.max_mhz
    for guest in segment.guests:
        kwh_nano = joules.get(guest.stay.vm, 0.0) / JOULES_PER_KWH * NANO
        mhz, beta_ppm_ms = None, 0
        if run and guest.usage:
            mhz = run.cap_mhz or max_mhz
            beta_ppm_ms = timeline.share(guest.usage.beta_ppm_ms, run, start_ms, end_ms)
        amounts = Amounts(
            ms=ms,
            unreported_ms=0 if mhz else ms,
            capped_ms=ms if mhz and mhz < max_mhz else 0,
            no_carbon_ms=round(ms * conditions.no_carbon_share),
            beta_ppm_ms=beta_ppm_ms,
            measured_kwh_nano=0 if measured is None else round(kwh_nano),
            modelled_kwh_nano=round(kwh_nano) if measured is None else 0,
            cooling_kwh_nano=round(kwh_nano * max(0.0, conditions.pue - 1)),
            co2_kg_nano=round(kwh_nano * max(0.0, conditions.co2_g_per_it_kwh) / 1000),
        )
        span = Span(start_ms, end_ms, max_mhz, mhz, amounts)
        yield _Claim(start_ms, end_ms, guest, segment.quarter, span)


def _decide(claims: Sequence[_Claim]) -> Sequence[_Claim]:
    """One VM's claims without their overlaps, in order. Around a migration two hosts have some."""
    if len({claim.guest.stay.host for claim in claims}) <= 1:
        return claims
    granted: list[_Claim] = []
    for claim in sorted(claims, key=lambda claim: claim.guest.rank):
        for first, last in timeline.uncovered(granted, claim.start_ms, claim.end_ms):
            if span := claim.span.within(first, last):
                part = claim._replace(start_ms=first, end_ms=last, span=span)
                insort(granted, part, key=attrgetter("start_ms"))
    return granted


def _join(claims: Sequence[_Claim]) -> list[list[_Claim]]:
    """Group the claims that follow one another at one frequency."""
    groups: list[list[_Claim]] = []
    before = None
    for claim in claims:
        span = claim.span
        if before != (span.start_ms, span.max_mhz, span.mhz):
            groups.append([])
        groups[-1].append(claim)
        before = (span.end_ms, span.max_mhz, span.mhz)
    return groups


def _price(alike: Sequence[_Claim]) -> Span:
    """Money is rounded here and nowhere else. Time without a report pays the list price."""
    stay, rates, first = alike[0].guest.stay, alike[0].quarter.rates, alike[0].span
    amounts = total(claim.span.amounts for claim in alike)
    lost_mhz = first.max_mhz - first.mhz if first.mhz else 0
    list_nano = rates.list_nano(stay.cores, stay.ram_gb, first.max_mhz, amounts.ms)
    discount_nano = rates.discount_nano(stay.cores, lost_mhz, amounts.ms, amounts.beta_ppm_ms)
    amounts = amounts._replace(list_nano=list_nano, discount_nano=min(discount_nano, list_nano))
    return Span(first.start_ms, alike[-1].end_ms, first.max_mhz, first.mhz, amounts)


def stored(
    connection: sa.Connection, periods: Collection[int], stay_ids: Collection[int]
) -> dict[Key, bytes]:
    """The spans that some stays have now."""
    query = sa.select(_TABLE.c.period_ms, _TABLE.c.stay_id, _TABLE.c.spans).where(
        _TABLE.c.period_ms.in_(periods)
    )
    return {
        (period_ms, stay_id): spans
        for chunk in bulk.chunks(stay_ids)
        for period_ms, stay_id, spans in connection.execute(
            query.where(_TABLE.c.stay_id.in_(chunk))
        )
    }


def replace(connection: sa.Connection, old: Mapping[Key, bytes], new: Mapping[Key, Row]) -> None:
    changed = [row for key, row in new.items() if old.get(key) != row["spans"]]
    bulk.insert(connection, _TABLE, changed, existing="replace")
    # Such a row was a guess, and a report has since put all of its time on another host.
    for period_ms, stay_id in old.keys() - new.keys():
        guess = (_TABLE.c.period_ms == period_ms, _TABLE.c.stay_id == stay_id)
        connection.execute(_TABLE.delete().where(*guess))
