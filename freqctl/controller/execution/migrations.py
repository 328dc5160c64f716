"""Live migrations, and the first placement of a new VM.

A migration is sent once at most: when its fate is unknown, the cloud is asked.
"""

from dataclasses import replace

from freqctl.clock import from_ms
from freqctl.controller.execution.turn import Turn
from freqctl.controller.planning.approval import why_no_transfer
from freqctl.controller.view import View
from freqctl.db.hosts import Power
from freqctl.db.plans import FAILURES, Action, Purpose, Step, StepState
from freqctl.drivers.cloud import (
    CloudDriver,
    CloudError,
    MigrationRefused,
    Move,
    MoveState,
    MoveStatus,
    QueuesRequests,
)
from freqctl.model.rules import Occupancy
from freqctl.model.tradeoff import too_slow_for

_ENDS = {
    MoveState.DONE: StepState.DONE,
    MoveState.REFUSED: StepState.REFUSED,
    MoveState.ROLLED_BACK: StepState.ROLLED_BACK,
    MoveState.ERROR: StepState.ERROR,
    MoveState.GONE: StepState.DROPPED,
}


class MigrationSteps:
    def __init__(self, cloud: CloudDriver) -> None:
        self._cloud = cloud

    def start(self, turn: Turn, view: View, step: Step) -> None:
        # What can be told without the cloud comes first: a waiting step is looked at every turn.
        if (
            _is_booting(turn, step.host)
            or not _is_within_limits(turn, step)
            or not _lift_target(turn, view.cloud, step)
        ):
            return
        cloud = turn.observe(step.source or "", step.host).view.cloud
        if reason := _why_not_start(turn, cloud, step):
            turn.finish(step, StepState.DROPPED, reason)
        elif _fits_beside_arrivals(turn, view, cloud, step) and _lift_target(turn, cloud, step):
            step = turn.send(step)
            try:
                with turn.term.acting():
                    self._cloud.start_migration(_move(step))
            except MigrationRefused as refusal:  # after any other error it may have arrived
                _finish(turn, step, StepState.REFUSED, str(refusal))

    def follow(self, turn: Turn) -> None:
        for step in turn.sent(Action.MIGRATE):
            is_known = False
            with turn.attempting(step, f"follow the migration of {step.vm}"):
                self._follow(turn, step, self._cloud.migration_status(_move(step)))
                is_known = True
            waited_s = turn.state.seconds_since(step.sent_ms or 0)
            if not is_known and waited_s > 2 * _timeout_s(turn, step):
                step = turn.steps[step.plan, step.number]
                _finish(turn, step, StepState.ERROR, f"its fate is unknown: {step.reason}")

    def _follow(self, turn: Turn, step: Step, status: MoveStatus) -> None:
        timeout_s = _timeout_s(turn, step)
        waited_s = turn.state.seconds_since(step.sent_ms or 0)
        late = f"it took more than {timeout_s:g} s"
        if status.state is MoveState.ROLLED_BACK and step.aborted_ms is not None:
            _finish(turn, step, StepState.TIMED_OUT, f"{late}, and was aborted")
        elif status.state in _ENDS:
            _finish(turn, step, _ENDS[status.state], status.reason)
        elif status.state is MoveState.UNSEEN:
            if waited_s > turn.settings.migration.unseen_timeout_s:
                reason = f"the cloud shows no trace of the request. {step.reason}".strip()
                _finish(turn, step, StepState.TIMED_OUT, reason)
        elif step.aborted_ms and turn.state.seconds_since(step.aborted_ms) > timeout_s:
            _finish(turn, step, StepState.TIMED_OUT, f"{late}, and still runs despite an abort")
        elif waited_s > timeout_s:
            # Asked at every turn: a cloud may refuse until the migration has reached some stage.
            turn.save(replace(step, aborted_ms=step.aborted_ms or turn.now_ms()))
            turn.commit()
            with turn.term.acting():
                self._cloud.abort_migration(_move(step))
        else:
            turn.note(step, "")


class PlacementSteps:
    """Boots a new VM, on a cloud that leaves the choice of host to the controller."""

    def __init__(self, cloud: CloudDriver) -> None:
        self._cloud = cloud

    def start(self, turn: Turn, view: View, step: Step) -> None:
        if _is_booting(turn, step.host):
            return
        reason = _why_not_start(turn, turn.whole_cloud.view.cloud, step)
        if reason or not isinstance(self._cloud, QueuesRequests):
            turn.finish(step, StepState.DROPPED, reason or "this cloud places its own VMs")
            return
        step = turn.send(step)
        try:
            with turn.term.acting():
                self._cloud.place(step.vm or "", step.host)
        except CloudError as error:
            turn.finish(step, StepState.REFUSED, str(error))

    def follow(self, turn: Turn) -> None:
        for step in turn.sent(Action.PLACE):
            vm = turn.whole_cloud.view.cloud.vms.get(step.vm or "")
            if vm is not None and vm.host == step.host:
                turn.finish(step, StepState.DONE)
            else:
                turn.finish(step, StepState.DROPPED, f"{step.vm} did not appear on {step.host}")


def _move(step: Step) -> Move:
    assert step.vm is not None
    assert step.source is not None
    return Move(
        vm=step.vm, source=step.source, target=step.host, sent_at=from_ms(step.sent_ms or 0)
    )


def _timeout_s(turn: Turn, step: Step) -> float:
    limits = turn.settings.migration
    return limits.migration_timeout_s + limits.timeout_s_per_disk_gb * step.disk_gb


def _finish(turn: Turn, step: Step, state: StepState, reason: str) -> None:
    """A host that keeps one VM stays on, so the plan's other moves from there would be in vain."""
    turn.finish(step, state, reason)
    if state not in FAILURES:
        return
    in_vain = (step.plan, step.source, Purpose.SAVING, StepState.PLANNED)
    for other in list(turn.steps.values()):
        if (other.plan, other.source, other.purpose, other.state) == in_vain:
            turn.finish(other, StepState.DROPPED, f"{step.vm} could not leave {step.source}")


def _is_booting(turn: Turn, host: str) -> bool:
    return any(step.host == host for step in turn.sent(Action.WAKE))


def _why_not_start(turn: Turn, cloud: Occupancy, step: Step) -> str | None:
    if turn.host(step.host).power is not Power.ON:
        return f"{step.host} is not on"
    if reason := why_no_transfer(step, cloud):
        return reason
    if step.action is Action.MIGRATE and cloud.hosts[step.host].overloaded:
        return f"{step.host} is overloaded"
    return None


def _is_within_limits(turn: Turn, step: Step) -> bool:
    def sites(move: Step) -> set[str | None]:
        return {turn.site_of(move.source), turn.site_of(move.host)}

    limits, running = turn.settings.migration, turn.sent(Action.MIGRATE)
    for host in (step.source, step.host):
        if sum(host in (move.source, move.host) for move in running) >= limits.moves_per_host:
            return False
    if sum(sites(move) == sites(step) for move in running) >= limits.moves_per_site_pair:
        return False
    sent_now = (s for s in turn.steps.values() if (s.sent_ms or 0) >= turn.began_ms and s.source)
    this_hour = {(s.plan, s.number) for s in (*turn.state.migrations_this_hour, *sent_now)}
    per_hour = turn.settings.limits.migrations
    return per_hour is None or len(this_hour) < per_hour


def _fits_beside_arrivals(turn: Turn, view: View, cloud: Occupancy, step: Step) -> bool:
    """The cloud may not show the room of VMs on their way yet. If it does, the step just waits."""
    later = Occupancy(cloud.snapshot)
    for move in (*turn.sent(Action.MIGRATE), *turn.sent(Action.PLACE)):
        if move.host == step.host and move.vm in view.cloud.vms:
            later.put(view.cloud.vms[move.vm], step.host)
    return later.why_no_room(cloud.vms[step.vm or ""], step.host) is None


def _lift_target(turn: Turn, cloud: Occupancy, step: Step) -> bool:
    """Raise the target's cap to what the VM needs. Return whether the agent has confirmed that."""
    host, vm = cloud.hosts.get(step.host), cloud.vms.get(step.vm or "")
    if host is None or vm is None or host.stale:
        return True  # the checks that follow drop the step
    limits = cloud.snapshot.limits
    least_mhz = next(mhz for mhz in host.steps_mhz if not too_slow_for(host, [vm], mhz, limits))
    if (turn.host(host.name).lease_mhz or host.max_mhz) < least_mhz:
        turn.set_lease(host.name, least_mhz if least_mhz < host.max_mhz else None)
        return False
    agent = turn.agents.get(host.name)
    return agent is None or (agent.cap_mhz or host.max_mhz) >= least_mhz
