"""What VMs owe for any time. Bills for adjoining times add up to the whole."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Annotated

from msgspec import Meta, Struct

from freqctl.clock import HOUR_MS, from_ms, to_ms
from freqctl.conf.ledger import MAX_MARGIN_S
from freqctl.db.ledger import FOREVER, Connection, inventory, progress, storable, usage
from freqctl.db.ledger.inventory import Rates, Stay
from freqctl.db.ledger.usage import SPANS, Amounts, Span
from freqctl.ledger.timeline import Tariffs, hour_of, part_of

_MARGIN_MS = MAX_MARGIN_S * 1000  # how far outside a stay its charges can lie, under any options


Exact = Annotated[str, Meta(pattern=r"^-?\d+\.\d+$", description="A decimal number, unrounded.")]


def exact(whole: int, places: int = 9) -> str:
    """A decimal as text: most readers of JSON would turn a number into a binary fraction."""
    units, fraction = divmod(abs(whole), 10**places)
    return f"{'-' if whole < 0 else ''}{units}.{fraction:0{places}}"


class Owed(Struct):
    """The VM drew `measured_kwh + modelled_kwh`. Cooling and emissions are modelled on top."""

    seconds: Exact
    capped_seconds: Exact
    unreported_seconds: Exact  # billed at the list price
    list_price: Exact
    discount: Exact
    charge: Exact
    measured_kwh: Exact
    modelled_kwh: Exact
    cooling_kwh: Exact
    co2_kg: Exact | None
    no_carbon_seconds: Exact  # the site had no carbon figure, so `co2_kg` leaves this time out


def owed(amounts: Amounts) -> Owed:
    return Owed(
        seconds=exact(amounts.ms, 3),
        capped_seconds=exact(amounts.capped_ms, 3),
        unreported_seconds=exact(amounts.unreported_ms, 3),
        list_price=exact(amounts.list_nano),
        discount=exact(amounts.discount_nano),
        charge=exact(amounts.list_nano - amounts.discount_nano),
        measured_kwh=exact(amounts.measured_kwh_nano),
        modelled_kwh=exact(amounts.modelled_kwh_nano),
        cooling_kwh=exact(amounts.cooling_kwh_nano),
        co2_kg=exact(amounts.co2_kg_nano) if amounts.no_carbon_ms < amounts.ms else None,
        no_carbon_seconds=exact(amounts.no_carbon_ms, 3),
    )


class BillLine(Struct):
    """What a project owes for one VM."""

    vm: str
    name: str  # the last that it had in the bill's time
    project: str
    owed: Owed


class BillPage(Struct):
    """One page of a bill, as the API and CloudKitty get it."""

    start: datetime
    end: datetime  # no later than what has been charged; ask for the other pages with this one
    currency: str
    final: bool  # no late report can change it any more
    lines: list[BillLine]
    subtotal: Owed  # of this page
    next: str | None


def bill(
    connection: Connection,
    *,
    start_ms: int | None = None,
    end_ms: int | None = None,
    project: str | None = None,
    vm: str | None = None,
    marker: str | None = None,
    limit: int = 1000,
    default_currency: str = "",  # for a ledger that is still empty
) -> BillPage:
    """The bill of the `limit` VMs whose ids follow `marker`; by default, for the last UTC month."""
    last, tariffs = progress.read(connection), Tariffs(connection)
    final = end_ms is not None and end_ms <= last.final_ms
    end_ms = last.settled_ms if end_ms is None else min(end_ms, last.settled_ms)
    if start_ms is None:
        month_ms = to_ms(from_ms(hour_of(max(0, end_ms - 1))).replace(day=1, hour=0))
        start_ms = min(end_ms, max(month_ms, tariffs.currency_since(end_ms)))
    end_ms = max(start_ms, end_ms)
    currency = tariffs.currency(start_ms, end_ms) or default_currency

    near = start_ms - _MARGIN_MS, end_ms + _MARGIN_MS
    vms = inventory.read_vms(
        connection, *near, project=project, vm=vm, marker=marker, limit=limit + 1
    )
    totals = list(_totals(connection, vms[:limit], project, start_ms, end_ms))
    return BillPage(
        start=from_ms(start_ms),
        end=from_ms(end_ms),
        currency=currency,
        final=final,
        lines=[BillLine(stay.vm, stay.name, stay.project, owed(total)) for stay, total in totals],
        subtotal=owed(Amounts.total(total for _, total in totals)),
        next=vms[limit - 1] if len(vms) > limit else None,
    )


def spans(
    connection: Connection,
    vm: str,
    *,
    start_ms: int = 0,
    end_ms: int = FOREVER,
    project: str | None = None,
    limit: int | None = None,
) -> list[tuple[Span, Stay, Rates]]:
    """The first `limit` spans behind a VM's line, in order, with their stays and tariffs."""
    end_ms, tariffs = min(end_ms, progress.read(connection).settled_ms), Tariffs(connection)
    stays = _stays(connection, [storable(vm)], project, start_ms, end_ms)
    stored = usage.read_spans(connection, stays, hour_of(start_ms), end_ms)
    found: list[tuple[Span, Stay, Rates]] = []
    last_period_ms = None
    for (period_ms, stay_id), blob in sorted(stored.items()):
        if limit is not None and len(found) >= limit and period_ms != last_period_ms:
            break
        rates, last_period_ms = tariffs.rates_at(period_ms), period_ms
        assert rates, "only time with a tariff is charged"
        found += ((span, stays[stay_id], rates) for span in _within(blob, start_ms, end_ms))
    return sorted(found, key=lambda each: each[0].start_ms)[:limit]


def has_run(connection: Connection, vm: str | None, project: str | None) -> bool:
    """Whether such a VM has ever run."""
    return bool(inventory.read_vms(connection, 0, FOREVER, project=project, vm=vm, limit=1))


def _stays(
    connection: Connection, vms: Sequence[str], project: str | None, start_ms: int, end_ms: int
) -> dict[int, Stay]:
    stays = inventory.read_stays(connection, "vm", vms, start_ms - _MARGIN_MS, end_ms + _MARGIN_MS)
    return {stay.id: stay for stay in stays if project is None or stay.project == storable(project)}


def _within(blob: bytes, start_ms: int, end_ms: int) -> list[Span]:
    return [part for span in SPANS.decode(blob) if (part := part_of(span, start_ms, end_ms))]


def _totals(
    connection: Connection, vms: Sequence[str], project: str | None, start_ms: int, end_ms: int
) -> Iterator[tuple[Stay, Amounts]]:
    """For each VM and project in order: its last stay, and what it owes for all of them."""
    stays = _stays(connection, vms, project, start_ms, end_ms)
    # The database sums the whole hours. The hours at either end are cut span by span.
    parts = defaultdict(list)
    whole_hours = hour_of(start_ms + HOUR_MS - 1), hour_of(end_ms)
    for stay_id, amounts in usage.read_sums(connection, stays, *whole_hours):
        parts[stay_id].append(amounts)
    for hour_ms in {hour_of(ms) for ms in (start_ms, end_ms) if ms % HOUR_MS}:
        stored = usage.read_spans(connection, stays, hour_ms, hour_ms + HOUR_MS)
        for (_, stay_id), blob in stored.items():
            for span in _within(blob, start_ms, end_ms):
                parts[stay_id].append(span.amounts)

    by_vm: dict[str, dict[str, list[Stay]]] = {vm: defaultdict(list) for vm in vms}
    for stay in (stays[stay_id] for stay_id in sorted(parts)):
        by_vm[stay.vm][stay.project].append(stay)
    for by_project in by_vm.values():
        for own in by_project.values():
            yield own[-1], Amounts.total(part for stay in own for part in parts[stay.id])
