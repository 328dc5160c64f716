"""What an operator should look at, most urgent first."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal

import sqlalchemy as sa
from msgspec import Struct

from freqctl.api.resources.hosts import HostInfo
from freqctl.clock import HOUR_MS, from_ms, iso
from freqctl.controller.settings import Mode
from freqctl.controller.view import View
from freqctl.db import plans
from freqctl.db.control import Control
from freqctl.db.hosts import Power
from freqctl.db.ledger import progress, trials
from freqctl.db.plans import OPEN, PlanState
from freqctl.model import HostState

_FAILED_PLANS_SHOWN = 5


class Attention(Struct):
    kind: Literal["controller", "plan", "site", "host", "vm"]
    subject: str | None  # the name or id of the one plan, site, host or VM that it is about
    message: str


def why_not_acting(state: Control, now_ms: int) -> str | None:
    """What keeps the leader from its work, other than a pause."""
    if state.executor_error is not None:
        return f"The executor has met a fault, and renews no cap: {state.executor_error}"
    if state.view_version == 0:
        return "No round has finished yet"
    if now_ms > state.caps_until_ms:
        return "No round has finished lately, so no cap is renewed"
    return None


def of_controller(state: Control, now_ms: int) -> Iterator[Attention]:
    done = "Only tenants are served" if state.paused_itself else "Nothing is done"
    for message in (
        state.paused is not None and f"{done} until `freqctl resume`: {state.paused}",
        state.round_error is not None and f"The last round failed: {state.round_error}",
        why_not_acting(state, now_ms),
    ):
        if message:
            yield Attention("controller", None, message)


def of_errors(connection: sa.Connection) -> Iterator[Attention]:
    for step in plans.unacknowledged_errors(connection):
        yield Attention(
            "vm",
            step.vm,
            f"The migration of {step.vm_name or step.vm} from {step.source} to {step.host} ended "
            f"in error at {iso(from_ms(step.finished_ms or 0))}: {step.reason or 'no reason given'}"
            f". Check the VM, then `freqctl vm acknowledge {step.vm}`",
        )


def of_plans(connection: sa.Connection, now_ms: int) -> Iterator[Attention]:
    for plan in plans.newest(connection, PlanState.PENDING):
        yield Attention("plan", str(plan.id), f"Plan {plan.id} waits for approval")
    for plan in plans.newest(connection, PlanState.RUNNING):
        steps = plans.steps_of(connection, [plan.id])
        if step := next((s for s in steps if s.state in OPEN and s.reason), None):
            message = f"Plan {plan.id} is held up at step {step.number}: {step.reason}"
            yield Attention("plan", str(plan.id), message)
    for plan in plans.newest(connection, PlanState.FAILED, limit=_FAILED_PLANS_SHOWN):
        if now_ms - (plan.finished_ms or 0) < HOUR_MS:
            yield Attention("plan", str(plan.id), f"Plan {plan.id} failed: {plan.reason}")


def of_ledger(connection: sa.Connection) -> Iterator[Attention]:
    if error := progress.read_pushed(connection).error:
        yield Attention("controller", None, f"Final charges are not reaching CloudKitty: {error}")
    for kind, standing in trials.read_standings(connection).items():
        if standing.is_stopped:
            yield Attention(
                "controller",
                None,
                f"Meters show that caps lose money on hosts with {kind}. Since "
                f"{iso(from_ms(standing.since_ms))} only a few are capped, to keep testing; see "
                "`freqctl savings`",
            )


def of_warnings(warnings: Iterable[str]) -> Iterator[Attention]:
    return (Attention("controller", None, warning) for warning in warnings)


def of_resting_vms(view: View) -> Iterator[Attention]:
    """VMs that failed to move for the same reason are named together."""
    alike = defaultdict(list)
    for id_, rest in view.resting_vms.items():
        if vm := view.cloud.vms.get(id_):
            alike[rest.reason or "the cloud gave no reason"].append(vm)
    for reason, (vm, *others) in alike.items():
        more = f" and {len(others)} more" if others else ""
        message = f"{vm.name or vm.id}{more} could not be moved, and will be tried later: {reason}"
        yield Attention("vm", None if others else vm.id, message)


def of_ceilings(view: View, state: Control) -> Iterator[Attention]:
    for name, power in view.site_power.items():
        if power.ceiling_kw is None or not power.kw_over_ceiling:
            continue
        if state.paused is not None:
            why = "the controller is paused"
        elif view.modes.caps is not Mode.AUTO:
            why = f"caps are in {view.modes.caps} mode"
        elif power.planned_kw <= power.ceiling_kw:
            why = "lower caps are on their way"
        else:
            why = (
                f"within tenants' limits, caps bring it only to {power.planned_kw:,.2f} kW. VMs "
                "must leave the site or stop, or hosts must be switched off"
            )
        over = f"draws {power.kw:,.2f} kW, over its ceiling of {power.ceiling_kw:,g} kW"
        yield Attention("site", name, f"{name} {over}: {why}")


def of_sites(view: View) -> Iterator[Attention]:
    configured = dict.fromkeys(feed.site for feed in view.feeds)
    in_scope = {host.site for host in view.snapshot.hosts if host.name not in view.out_of_scope}
    for name in view.cloud.sites:
        if name in in_scope and name not in configured:
            yield Attention(
                "site", name, f"{name} has no [site:{name}] section, so it is left alone"
            )
    for name in configured:
        if name not in view.cloud.sites:
            yield Attention("site", None, f"[site:{name}] names no site of the cloud")
    for feed in view.feeds:
        if feed.stale or feed.last_error:
            state = "is stale" if feed.stale else "is failing"
            message = f"The {feed.quantity} feed of {feed.site} {state}: {feed.last_error}"
            yield Attention("site", feed.site, message)


def of_hosts(hosts: Sequence[HostInfo]) -> Iterator[Attention]:
    """Hosts with the same trouble are named together."""
    troubled = defaultdict(list)
    for host in hosts:
        for trouble in filter(None, _troubles(host)):
            troubled[trouble].append(host.name)
    for trouble, names in troubled.items():
        if len(names) == 1:
            yield Attention("host", names[0], f"{names[0]}: {trouble}")
        else:
            yield Attention("host", None, f"{names[0]} and {len(names) - 1} more: {trouble}")


def _troubles(host: HostInfo) -> list[str | None]:
    if host.state is HostState.MAINTENANCE:
        is_stuck = host.power is not Power.ON and not host.held_on
        return [f"freqctl took it out of service, and cannot put it back: {host.note}"] * is_stuck
    if not host.in_scope:
        return []
    failure = host.power_failure and f"its last power change failed: {host.power_failure}"
    overload = "it is overloaded: its VMs wait for CPU" if host.overloaded else None
    return [overload, host.note, failure, *host.warnings]
