"""The controller as a whole: its health, its status, pausing it, and who it takes a caller for."""

from datetime import datetime

from msgspec import Struct
from msgspec.structs import asdict

from freqctl.api import attention, policy
from freqctl.api.attention import Attention
from freqctl.api.errors import unavailable
from freqctl.api.resources.hosts import HostTotals, Reason, describe_hosts, total
from freqctl.api.resources.sites import CurtailmentInfo, list_curtailments
from freqctl.api.routing import ANYONE, Call, Route
from freqctl.clock import from_ms
from freqctl.controller.settings import Mode
from freqctl.db import control, leader

_ATTENTION_SHOWN = 50


class Health(Struct):
    healthy: bool
    acting: bool  # the leader plans, and can carry plans out


class HealthQuery(Struct):
    acting: bool = False


class ControllerStatus(HostTotals):
    time: datetime
    mode: Mode
    cap_mode: Mode
    migration_mode: Mode
    power_mode: Mode
    paused: str | None  # why
    acting: bool  # as in `Health`
    cloud: str
    simulated: bool
    planner: str
    currency: str
    leader: str | None
    leader_seen: datetime | None
    last_round: datetime | None
    held_back_per_h: dict[str, float]  # what each option of [limits] costs an hour, modelled
    curtailments: list[CurtailmentInfo]  # in force, or to come
    attention: list[Attention]  # the first 50
    attention_count: int


class CallerInfo(Struct):
    name: str
    project: str | None
    may: list[str]  # the policy's rules that allow it, such as freqctl:control
    time: datetime  # the controller's, which on the fake cloud runs fast
    simulated: bool


def check_health(call: Call, query: HealthQuery) -> Health:
    """For load balancers: 200 while this controller can serve agents, and 503 otherwise.

    With `acting=true`, for monitors: also 503 while the leader cannot plan or carry plans out.
    """
    with call.services.database.read() as connection:
        is_acting = attention.why_not_acting(control.get(connection), call.now_ms()) is None
    if query.acting and not is_acting:
        raise unavailable("the leader cannot act; see `freqctl status`")
    return Health(healthy=True, acting=is_acting)


def show_status(call: Call) -> ControllerStatus:
    """Show what the controller is doing, and what needs attention."""
    settings, now_ms = call.services.settings, call.now_ms()
    with call.services.database.read() as connection:
        state, elected = control.get(connection), leader.get(connection)
        view = call.services.views.get(connection, state.view_version)
        items = [*attention.of_controller(state, now_ms), *attention.of_errors(connection)]
        items += attention.of_warnings((*settings.warnings, *(view.warnings if view else ())))
        items += [*attention.of_plans(connection, now_ms), *attention.of_ledger(connection)]
    hosts = describe_hosts(call, view, view.snapshot.hosts) if view else []
    if view:
        items += [
            *attention.of_ceilings(view, state),
            *attention.of_sites(view),
            *attention.of_hosts(hosts),
        ]
        items += attention.of_resting_vms(view)
    modes = (view or settings).modes
    return ControllerStatus(
        **asdict(total(hosts)),
        time=from_ms(now_ms),
        mode=modes.placements,
        cap_mode=modes.caps,
        migration_mode=modes.migrations,
        power_mode=modes.power,
        paused=state.paused,
        acting=attention.why_not_acting(state, now_ms) is None,
        cloud=call.services.conf.controller.cloud_driver,
        simulated=settings.simulated,
        planner=(view or settings).planner,
        currency=(view or settings).currency,
        leader=elected.name or None,
        leader_seen=from_ms(elected.seen_ms) if elected.name else None,
        last_round=view.snapshot.time if view else None,
        held_back_per_h=view.held_back_per_h if view else {},
        curtailments=list_curtailments(call),
        attention=items[:_ATTENTION_SHOWN],
        attention_count=len(items),
    )


def show_caller(call: Call) -> CallerInfo:
    """Show whose the token is, and what it may do."""
    return CallerInfo(
        name=call.caller.name,
        project=call.caller.project,
        may=[rule for rule in policy.ACTIONS if call.may(rule)],
        time=from_ms(call.now_ms()),
        simulated=call.services.settings.simulated,
    )


def pause(call: Call, body: Reason) -> ControllerStatus:
    """Start nothing more, and lift every cap. Migrations under way run to their end."""
    call.services.commands.pause(body.reason, call.caller.name)
    return show_status(call)


def resume(call: Call) -> ControllerStatus:
    """Act again, after a pause or after repeated failures."""
    call.services.commands.resume(call.caller.name)
    return show_status(call)


ROUTES = [
    Route("GET", "/healthcheck", check_health, ANYONE),
    Route("GET", "/v1/caller", show_caller, policy.READ_CALLER),
    Route("GET", "/v1/status", show_status, policy.READ_CLOUD),
    Route("POST", "/v1/pause", pause, policy.CONTROL),
    Route("POST", "/v1/resume", resume, policy.CONTROL),
]
