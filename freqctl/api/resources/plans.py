"""Plans: what each step saves and loses, and what became of it."""

from datetime import datetime

from msgspec import Struct

from freqctl.api import policy
from freqctl.api.queries import Id, Limit
from freqctl.api.routing import Call, Route, reply_from
from freqctl.clock import from_ms
from freqctl.controller.requests.commands import NotFound
from freqctl.db import plans
from freqctl.db.plans import Action, PlanRecord, PlanState, PlanTotals, Purpose, Step, StepState
from freqctl.model.tradeoff import Tradeoff


class StepInfo(Struct):
    """The figures are modelled, against the cloud as the earlier steps leave it."""

    number: int
    action: Action
    purpose: Purpose
    needs_approval: bool  # while its lever is in approve mode
    host: str
    vm: str | None
    vm_name: str | None
    source: str | None
    mhz: int | None  # of a cap; null is full speed
    needs: list[int]
    state: StepState
    reason: str
    sent: datetime | None
    finished: datetime | None
    saved_w: float
    saved_per_h: float
    lost_per_h: float
    one_off_cost: float
    tradeoffs: list[Tradeoff]  # of a cap: each frequency against f_max


class PlanInfo(Struct):
    """The figures are modelled: the sums over its steps, against doing nothing."""

    id: int
    state: PlanState
    reason: str
    approved_by: str | None
    cause: str
    planner: str
    created: datetime
    finished: datetime | None
    step_counts: dict[str, int]
    currency: str
    saved_w: float
    saved_per_h: float
    lost_per_h: float
    one_off_cost: float


class PlanDetail(PlanInfo):
    steps: list[StepInfo]


class PlanPage(Struct):
    plans: list[PlanInfo]
    next: str | None


class PlanQuery(Struct, forbid_unknown_fields=True):
    limit: Limit = 100
    marker: Id | None = None
    state: PlanState | None = None


def _moment(unix_ms: int | None) -> datetime | None:
    return None if unix_ms is None else from_ms(unix_ms)


def _info(plan: PlanRecord, totals: PlanTotals) -> PlanInfo:
    return reply_from(
        plan,
        PlanInfo,
        created=from_ms(plan.created_ms),
        finished=_moment(plan.finished_ms),
        step_counts={action.value: count for action, count in totals.steps.items()},
        saved_w=totals.saved_w,
        saved_per_h=totals.saved_per_h,
        lost_per_h=totals.lost_per_h,
        one_off_cost=totals.one_off_cost,
    )


def _step(step: Step) -> StepInfo:
    sent, finished = _moment(step.sent_ms), _moment(step.finished_ms)
    return reply_from(step, StepInfo, sent=sent, finished=finished)


def list_plans(call: Call, query: PlanQuery) -> PlanPage:
    """List plans, newest first."""
    with call.services.database.read() as connection:
        found = plans.newest(connection, query.state, before=query.marker, limit=query.limit + 1)
        totals = plans.totals_of(connection, [plan.id for plan in found])
    shown = [_info(plan, totals[plan.id]) for plan in found[: query.limit] if plan.id in totals]
    return PlanPage(shown, str(found[-2].id) if len(found) > query.limit else None)


def show_plan(call: Call, plan_id: Id) -> PlanDetail:
    """Show a plan with its steps."""
    with call.services.database.read() as connection:
        plan = plans.get(connection, plan_id)
        steps = plans.steps_of(connection, [plan_id], with_tradeoffs=True)
        totals = plans.totals_of(connection, [plan_id]).get(plan_id)
    if plan is None or totals is None:
        raise NotFound(f"there is no plan {plan_id}")
    return reply_from(_info(plan, totals), PlanDetail, steps=[_step(step) for step in steps])


def approve_plan(call: Call, plan_id: Id) -> PlanDetail:
    """Start a pending plan, unless it has gone stale."""
    call.services.commands.approve(plan_id, call.caller.name)
    return show_plan(call, plan_id)


def reject_plan(call: Call, plan_id: Id) -> PlanDetail:
    """Turn down a pending plan."""
    call.services.commands.reject(plan_id, call.caller.name)
    return show_plan(call, plan_id)


ROUTES = [
    Route("GET", "/v1/plans", list_plans, policy.READ_CLOUD),
    Route("GET", "/v1/plans/{plan_id}", show_plan, policy.READ_CLOUD),
    Route("POST", "/v1/plans/{plan_id}/approve", approve_plan, policy.DECIDE_PLANS),
    Route("POST", "/v1/plans/{plan_id}/reject", reject_plan, policy.DECIDE_PLANS),
]
