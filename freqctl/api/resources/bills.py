"""Bills over HTTP. A project sees only its own, and not the hosts behind them."""

from datetime import datetime
from typing import Literal

from msgspec import Struct

from freqctl.api import policy
from freqctl.api.queries import (
    DEFAULT_LIMIT,
    Limit,
    Moment,
    PageQuery,
    StepQuery,
    TimeQuery,
    ms_of,
    page,
)
from freqctl.api.routing import Call, Route
from freqctl.clock import from_ms
from freqctl.controller.requests.commands import NotFound
from freqctl.db.ledger import FOREVER, PPM, Connection, usage
from freqctl.db.ledger.inventory import Rates, Stay, tariff_of
from freqctl.db.ledger.usage import Amounts, Span
from freqctl.ledger.query import bills
from freqctl.ledger.query.bills import BillPage, Owed, owed
from freqctl.ledger.query.savings import whole_periods
from freqctl.protocol import Name


class BillQuery(TimeQuery):
    project: Name | None = None
    vm: Name | None = None
    limit: Limit = DEFAULT_LIMIT
    marker: Name | None = None


class SpanInfo(Struct):
    """All that it takes to check a charge against its tariff."""

    start: datetime
    end: datetime
    project: str
    site: str
    host: str | None
    cores: float
    ram_gb: float
    max_mhz: int
    mhz: int | None  # as the host confirmed it; null without a report
    beta: float | None
    currency: str
    pricing: str
    base_price_per_h: str
    cpu_price_per_h: str
    ram_gb_price_per_h: str
    base_mhz: str
    tariff: Literal["paper", "list"]
    flavor: str | None  # these three are null unless the price list names the VM's flavor
    flavor_price_per_h: str | None
    flavor_cpu_price_per_h: str | None
    owed: Owed


class SpanPage(Struct):
    spans: list[SpanInfo]
    next: datetime | None


class SpanQuery(TimeQuery):
    project: Name | None = None
    limit: Limit = DEFAULT_LIMIT
    marker: Moment | None = None


class ProjectTotal(Struct):
    start: datetime
    end: datetime
    owed: Owed
    slowdown: float  # from caps: the mean over its VMs' time, modelled from their measured β


class ProjectHistory(Struct):
    project: str | None  # null for all of them
    currency: str
    final: bool
    total: ProjectTotal
    points: list[ProjectTotal]


class ProjectQuery(StepQuery):
    project: Name | None = None


class ProjectLine(Struct):
    project: str
    owed: Owed
    slowdown: float  # as in `ProjectTotal`


class ProjectPage(Struct):
    start: datetime
    end: datetime
    currency: str
    projects: list[ProjectLine]
    next: str | None


class ProjectPageQuery(TimeQuery):
    limit: Limit = DEFAULT_LIMIT
    marker: Name | None = None


def _describe(span: Span, stay: Stay, rates: Rates, sees_hosts: bool) -> SpanInfo:
    listed = tariff_of(rates, str).flavors.get(stay.flavor)
    return SpanInfo(
        start=from_ms(span.start_ms),
        end=from_ms(span.end_ms),
        project=stay.project,
        site=stay.site,
        host=stay.host if sees_hosts else None,
        cores=stay.cores,
        ram_gb=stay.ram_gb,
        max_mhz=span.max_mhz,
        mhz=span.mhz,
        beta=span.amounts.beta_ppm_ms / span.amounts.ms / PPM if span.mhz else None,
        currency=rates.currency,
        pricing=rates.pricing,
        base_price_per_h=rates.base_per_h,
        cpu_price_per_h=rates.cpu_per_h,
        ram_gb_price_per_h=rates.ram_gb_per_h,
        base_mhz=rates.base_mhz,
        tariff="paper" if rates.flavors is None else "list",
        flavor=stay.flavor if listed else None,
        flavor_price_per_h=str(listed.per_h) if listed else None,
        flavor_cpu_price_per_h=str(listed.cpu_per_h) if listed else None,
        owed=owed(span.amounts),
    )


def _require_project(call: Call, connection: Connection, project: str | None) -> None:
    is_foreign = project not in (None, call.caller.project)  # so its name may be mistyped
    if is_foreign and not bills.has_run(connection, None, project):
        raise NotFound(f"no VM of project {project} has been billed; on OpenStack, give its id")


def show_bill(call: Call, query: BillQuery) -> BillPage:
    """Show a bill, with a line for each VM.

    Without a start, it begins with the UTC month in which it ends.
    """
    project = call.project(policy.READ_ALL_BILLS, query.project)
    with call.services.database.read() as connection:
        if query.vm is not None and not bills.has_run(connection, query.vm, project):
            raise NotFound(f"no VM {query.vm} has been billed")
        _require_project(call, connection, project)
        return bills.bill(
            connection,
            start_ms=ms_of(query.start),
            end_ms=ms_of(query.end),
            project=project,
            vm=query.vm,
            marker=query.marker,
            limit=query.limit,
            default_currency=call.services.settings.currency,
        )


def list_spans(call: Call, vm_id: Name, query: SpanQuery) -> SpanPage:
    """List a VM's charges in order, span by span."""
    project = call.project(policy.READ_ALL_BILLS, query.project)
    end_ms = ms_of(query.end)
    with call.services.database.read() as connection:
        if not bills.has_run(connection, vm_id, project):
            raise NotFound(f"no VM {vm_id} has been billed")
        found = bills.spans(
            connection,
            vm_id,
            start_ms=max(ms_of(query.start) or 0, ms_of(query.marker) or 0),
            end_ms=FOREVER if end_ms is None else end_ms,
            project=project,
            limit=query.limit + 1,
        )
    sees_hosts = call.may(policy.READ_ALL_VMS)
    described = [_describe(*each, sees_hosts) for each in found]
    marker = described[-1].start if len(described) > query.limit else None
    return SpanPage(described[: query.limit], marker)


def show_bill_history(call: Call, query: ProjectQuery) -> ProjectHistory:
    """Show a project's charge, discount, slowdown, energy and carbon over time, and their total.

    The start and the end move back to a whole hour. Without a start, it covers the last 96 steps.
    """
    project = call.project(policy.READ_ALL_BILLS, query.project)
    with call.services.database.read() as connection:
        _require_project(call, connection, project)
        time = query.steps(connection)
        steps = list(
            usage.read_totals(connection, project, time.start_ms, time.end_ms, query.step_ms)
        )

    def total(start: datetime, end: datetime, amounts: Amounts, delay_ms: float) -> ProjectTotal:
        return ProjectTotal(start, end, owed(amounts), delay_ms / (amounts.ms or 1))

    whole = Amounts.total(amounts for _, amounts, _ in steps), sum(delay for *_, delay in steps)
    return ProjectHistory(
        project=project,
        currency=time.currency or call.services.settings.currency,
        final=time.final,
        total=total(from_ms(time.start_ms), from_ms(time.end_ms), *whole),
        points=[total(*query.ends(ms, time), amounts, delay) for ms, amounts, delay in steps],
    )


def list_projects(call: Call, query: ProjectPageQuery) -> ProjectPage:
    """List what each project owes, by name.

    The start and the end move back to a whole hour. Without them, it covers all time so far.
    """
    project = call.project(policy.READ_ALL_BILLS)
    with call.services.database.read() as connection:
        time = whole_periods(connection, start_ms=ms_of(query.start), end_ms=ms_of(query.end))
        found = usage.read_projects(connection, project, time.start_ms, time.end_ms)
        shown, marker = page(found, lambda each: each[0], PageQuery(query.limit, query.marker))
    return ProjectPage(
        start=from_ms(time.start_ms),
        end=from_ms(time.end_ms),
        currency=time.currency or call.services.settings.currency,
        projects=[ProjectLine(name, owed(sums), ms / (sums.ms or 1)) for name, sums, ms in shown],
        next=marker,
    )


ROUTES = [
    Route("GET", "/v1/bills/projects", list_projects, policy.READ_BILLS),
    Route("GET", "/v1/bills/history", show_bill_history, policy.READ_BILLS),
    Route("GET", "/v1/bills", show_bill, policy.READ_BILLS),
    Route("GET", "/v1/bills/{vm_id}/spans", list_spans, policy.READ_BILLS),
]
