"""Hosts: the last round's view of each, with its agent's latest report."""

from collections.abc import Sequence
from datetime import datetime
from typing import Annotated, Literal

from msgspec import Meta, Struct

from freqctl.api import policy
from freqctl.api.queries import PageQuery, page
from freqctl.api.resources.vms import VMInfo, describe_vms
from freqctl.api.routing import Call, Route
from freqctl.clock import from_ms
from freqctl.controller.requests.commands import NotFound
from freqctl.controller.requests.explain import explain, explain_curve
from freqctl.controller.settings import Settings
from freqctl.controller.view import CurveInfo, View
from freqctl.db import agents, control, curves, hosts
from freqctl.db.agents import AgentRecord
from freqctl.db.hosts import HostRecord, Power
from freqctl.ledger.trials import held_out
from freqctl.model import Host, HostState, MeasuredCurve
from freqctl.model.curve_sharing import BUSY, CAP_MHZ, WATTS
from freqctl.model.power import AWAKE_LOAD
from freqctl.model.tradeoff import Tradeoff, tradeoffs
from freqctl.protocol import ONE_LINE, FrequencySource, Name, Status

WattsSource = Literal["rapl", "acpi", "bmc", "model"]  # RAPL sees only CPUs and memory


class HostInfo(Struct):
    name: str
    site: str
    state: HostState
    power: Power
    stale: bool
    note: str | None  # why it is stale or out of service
    cap_mhz: int | None  # what its agent confirmed
    lease_mhz: int | None  # what the controller asks for
    wanted_mhz: int | None  # what the planner would ask for
    cap_blocked: Literal["guard", "overridden"] | None
    max_mhz: int | None  # full speed: what it delivers uncapped, if that is measured
    delivered_mhz: int | None  # the mean of its busy CPUs now, as measured
    frequency_source: FrequencySource | Literal["request"] | None
    ceiling_mhz: int | None  # what slowdown limits reckon with, where that is above max_mhz
    steps_mhz: list[int]
    watts: float | None
    watts_source: WattsSource | None
    calibrated: bool  # its power curve is measured, one way or another
    curve_source: Literal["learned", "shared", "calibrated", "default"]
    curve_meter: Literal["bmc", "acpi", "rapl"] | None
    curve_assumed_w: float  # added to the curve for what RAPL does not see
    curve_error: float | None  # the readings' mean distance from the curve, as a share
    curve_age_s: int | None  # of the newest reading
    unknown_mhz: list[int]  # steps at which a measured curve has too few readings
    exploring_mhz: int | None  # a brief cap, to learn the power there
    cores: float  # with overcommit
    ram_gb: float
    used_cores: float
    used_ram_gb: float
    vm_count: int
    mean_beta: float | None
    agent_seen: datetime | None
    warnings: list[str]
    cpu_wait: float | None  # the share of their time that its VMs waited for a CPU, as measured
    overloaded: bool  # that is above [limits] max_cpu_wait
    in_scope: bool
    pool: str  # hosts that the cloud's scheduler cannot tell apart share one, and its spares
    own_cores: float  # its load besides its VMs
    services: list[str]  # for storage or the network, as its agent found them
    held_on: str | None  # by whom and why, after `freqctl host wake`
    kept_on: str | None  # why it is not switched off even when it is empty
    power_failure: str | None  # of its last power change
    held_out: bool  # it stays at full speed for this quarter of an hour, to measure what caps save


class HostTotals(Struct):
    host_count: int
    capped_hosts: int
    frequency_measured_hosts: int
    request_only_hosts: int  # whose delivered frequency is not measured
    off_hosts: int
    overloaded_hosts: int
    vm_count: int
    measured_w: float  # of the hosts that have a meter
    modelled_w: float  # of the others


def total(infos: Sequence[HostInfo]) -> HostTotals:
    return HostTotals(
        host_count=len(infos),
        capped_hosts=sum(host.cap_mhz is not None for host in infos),
        frequency_measured_hosts=sum(h.frequency_source not in (None, "request") for h in infos),
        request_only_hosts=sum(host.frequency_source == "request" for host in infos),
        off_hosts=sum(host.power is Power.OFF for host in infos),
        overloaded_hosts=sum(host.overloaded for host in infos),
        vm_count=sum(host.vm_count for host in infos),
        measured_w=sum(host.watts or 0.0 for host in infos if host.watts_source != "model"),
        modelled_w=sum(host.watts or 0.0 for host in infos if host.watts_source == "model"),
    )


def describe_hosts(call: Call, view: View, chosen: Sequence[Host]) -> list[HostInfo]:
    names = [host.name for host in chosen] if len(chosen) < len(view.snapshot.hosts) else None
    with call.services.database.read() as connection:
        records = hosts.get_all(connection, names)
        reports = agents.get_all(connection, names)
        held = held_out(connection, call.now_ms(), names)
    settings, now_ms = call.services.settings, call.now_ms()
    stored = ((host, records.get(host.name) or HostRecord(host.name)) for host in chosen)
    return [
        _describe(view, h, record, reports.get(h.name), settings, now_ms, h.name in held)
        for h, record in stored
    ]


def _describe(
    view: View,
    host: Host,
    record: HostRecord,
    agent: AgentRecord | None,
    settings: Settings,
    now_ms: int,
    is_held_out: bool,
) -> HostInfo:
    fresh_ms = now_ms - round(settings.timing.agent_stale_s * 1000)
    vms = view.cloud.vms_on(host.name)
    # What a silent agent last said no longer holds: its lease has run out, or soon will.
    if record.power is Power.OFF:
        fresh_ms = max(fresh_ms, record.power_since_ms)
    heard = agent if agent and agent.seen_ms >= fresh_ms else None
    status = heard.status if heard else Status()
    cap_mhz = heard.cap_mhz if heard else None
    steps_mhz = [khz // 1000 for khz in agent.status.steps_khz] if agent else []
    watts, source = _power(view, host, record, status, cap_mhz)
    curve = view.curves.get(host.name, CurveInfo())
    in_scope = host.name not in view.out_of_scope
    return HostInfo(
        name=host.name,
        site=host.site,
        state=host.state if record.maintenance is None else HostState.MAINTENANCE,
        power=record.power,
        stale=host.stale and in_scope,
        note=record.maintenance or view.notes.get(host.name),
        cap_mhz=cap_mhz,
        lease_mhz=record.lease_mhz,
        wanted_mhz=view.wanted_mhz.get(host.name),
        cap_blocked=status.cap_blocked,
        max_mhz=max(steps_mhz, default=None),
        delivered_mhz=status.delivered_khz and round(status.delivered_khz / 1000),
        frequency_source=status.frequency_source or ("request" if status.steps_khz else None),
        ceiling_mhz=status.ceiling_khz and status.ceiling_khz // 1000,
        steps_mhz=steps_mhz,
        watts=watts,
        watts_source=source,
        calibrated=isinstance(host.curve, MeasuredCurve),
        curve_source=curve.source,
        curve_meter=curve.meter,
        curve_assumed_w=curve.assumed_w,
        curve_error=curve.error,
        curve_age_s=curve.age_s(now_ms),
        unknown_mhz=curve.unknown_of(steps_mhz),
        exploring_mhz=view.exploring_mhz.get(host.name),
        cores=host.offered_cores,
        ram_gb=host.offered_ram_gb,
        used_cores=host.held_cores + sum(vm.cores for vm in vms),
        used_ram_gb=host.held_ram_gb + sum(vm.ram_gb for vm in vms),
        vm_count=len(vms),
        mean_beta=sum(vm.beta for vm in vms) / len(vms) if vms else None,
        agent_seen=from_ms(agent.seen_ms) if agent else None,
        warnings=list(status.warnings),
        cpu_wait=status.cpu_wait,
        overloaded=settings.is_overloaded(status),
        in_scope=in_scope,
        pool=host.pool,
        own_cores=status.own_cores,
        services=list(status.services),
        held_on=record.held_on,
        kept_on=record.held_on or view.kept_on.get(host.name),
        power_failure=view.failed_bmcs.get(host.name),
        held_out=is_held_out and record.lease_mhz is not None and host.name not in view.held_hosts,
    )


def _power(
    view: View, host: Host, record: HostRecord, status: Status, cap_mhz: int | None
) -> tuple[float | None, WattsSource | None]:
    bmc_watts = view.curves.get(host.name, CurveInfo()).bmc_watts
    if bmc_watts is not None and status.energy_source != "acpi" and record.power is Power.ON:
        return bmc_watts, "bmc"
    if status.watts is not None and status.energy_source:
        return status.watts, status.energy_source
    if record.power is Power.OFF:
        return 0.0, "model"
    if host.state is HostState.DOWN:
        return None, None
    return view.modelled_watts(host, cap_mhz), "model"


class HostPage(Struct):
    hosts: list[HostInfo]
    next: str | None


class HostQuery(PageQuery):
    site: Name | None = None
    state: HostState | None = None


class CurveLine(Struct):
    """A host's power at one step. Each point is a load from 0 to 1, and watts."""

    mhz: int
    points: list[tuple[float, float]]  # the curve is straight between them
    readings: list[tuple[float, float]]  # its own, with `curve_assumed_w` added


class Explanation(Struct):
    host: HostInfo
    why: list[str]
    currency: str
    price_per_kwh: float
    pue: float
    tradeoffs: list[Tradeoff]  # from f_max down
    vms: list[VMInfo]
    about_curve: list[str]
    curve: list[CurveLine]  # from f_max down, without `unknown_mhz`


class Reason(Struct, forbid_unknown_fields=True):
    reason: Annotated[str, Meta(max_length=255, pattern=ONE_LINE)] = ""


def _host(view: View, name: str) -> Host:
    if name not in view.cloud.hosts:
        raise NotFound(f"there is no host {name}")
    return view.cloud.hosts[name]


def list_hosts(call: Call, query: HostQuery) -> HostPage:
    """List hosts by name."""
    view = call.view()
    matching = (
        host
        for host in view.snapshot.hosts
        if query.site in (None, host.site) and query.state in (None, host.state)
    )
    hosts, marker = page(matching, lambda host: host.name, query)
    return HostPage(describe_hosts(call, view, hosts), marker)


def show_host(call: Call, name: Name) -> HostInfo:
    """Show a host."""
    view = call.view()
    return describe_hosts(call, view, [_host(view, name)])[0]


def explain_host(call: Call, name: Name) -> Explanation:
    """Show what each frequency would save and lose on a host, and why one was chosen."""
    view = call.view()
    host, snapshot = _host(view, name), view.snapshot
    site, vms = view.cloud.sites[host.site], view.cloud.vms_on(name)
    table = tradeoffs(host, vms, site, snapshot.costs, snapshot.limits) if vms else []
    info = describe_hosts(call, view, [host])[0]
    with call.services.database.read() as connection:
        paused = control.get(connection).paused
        stored = curves.get_all(connection, [name]).get(name)
    blocked = "held_out" if info.held_out else info.cap_blocked
    return Explanation(
        host=info,
        why=explain(view, host, table, info.lease_mhz, info.cap_mhz, blocked, paused),
        currency=view.currency,
        price_per_kwh=site.price_per_kwh,
        pue=snapshot.costs.pue(site),
        tradeoffs=table,
        vms=describe_vms(call, view, vms),
        about_curve=explain_curve(view, host, call.now_ms()),
        curve=_curve_lines(host, view.curves.get(name, CurveInfo()), stored),
    )


def _curve_lines(
    host: Host, info: CurveInfo, stored: curves.HostReadings | None
) -> list[CurveLine]:
    curve, unknown_mhz = host.curve, info.unknown_of(host.steps_mhz)
    loads = (0, AWAKE_LOAD, curve.knee, 1) if isinstance(curve, MeasuredCurve) else (0, 1)
    is_own = stored and info.source == "learned" and stored.meter == info.meter
    rows = stored.rows.tolist() if stored and is_own else []
    return [
        CurveLine(
            mhz,
            [(load, round(curve.watts_at(mhz, load), 1)) for load in loads],
            [
                (round(row[BUSY], 3), round(row[WATTS] + info.assumed_w, 1))
                for row in rows
                if (row[CAP_MHZ] or host.max_mhz) == mhz
            ],
        )
        for mhz in reversed(host.steps_mhz)
        if mhz not in unknown_mhz
    ]


def start_maintenance(call: Call, name: Name, body: Reason) -> HostInfo:
    """Lift a host's cap, and leave it and its VMs alone."""
    call.services.commands.set_maintenance(name, body.reason, call.caller.name)
    return show_host(call, name)


def end_maintenance(call: Call, name: Name) -> HostInfo:
    """Give a host back to the controller."""
    call.services.commands.set_maintenance(name, None, call.caller.name)
    return show_host(call, name)


def wake_host(call: Call, name: Name, body: Reason) -> HostInfo:
    """Wake a host if freqctl switched it off, and keep it on until it is released."""
    call.services.commands.hold_on(name, body.reason, call.caller.name)
    return show_host(call, name)


def release_host(call: Call, name: Name) -> HostInfo:
    """Let a host be switched off again."""
    call.services.commands.hold_on(name, None, call.caller.name)
    return show_host(call, name)


def wake_all_hosts(call: Call, body: Reason) -> HostTotals:
    """Wake every host that freqctl switched off, and keep all on until they are released."""
    call.services.commands.hold_on(None, body.reason, call.caller.name)
    return _totals(call)


def release_all_hosts(call: Call) -> HostTotals:
    """Let every host be switched off again."""
    call.services.commands.hold_on(None, None, call.caller.name)
    return _totals(call)


def _totals(call: Call) -> HostTotals:
    view = call.view()
    return total(describe_hosts(call, view, view.snapshot.hosts))


ROUTES = [
    Route("GET", "/v1/hosts", list_hosts, policy.READ_CLOUD),
    Route("GET", "/v1/hosts/{name}", show_host, policy.READ_CLOUD),
    Route("GET", "/v1/hosts/{name}/explanation", explain_host, policy.READ_CLOUD),
    Route("PUT", "/v1/hosts/{name}/maintenance", start_maintenance, policy.CONTROL),
    Route("DELETE", "/v1/hosts/{name}/maintenance", end_maintenance, policy.CONTROL),
    Route("PUT", "/v1/hosts/{name}/wake", wake_host, policy.CONTROL),
    Route("DELETE", "/v1/hosts/{name}/wake", release_host, policy.CONTROL),
    Route("PUT", "/v1/wake", wake_all_hosts, policy.CONTROL),
    Route("DELETE", "/v1/wake", release_all_hosts, policy.CONTROL),
]
