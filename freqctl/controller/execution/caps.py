"""Caps. One travels in the reply to the agent's next report, and is done once it is read back."""

from freqctl.controller.execution.turn import Turn
from freqctl.controller.view import View
from freqctl.db.plans import Action, Step, StepState

_BLOCKED = {
    "guard": (StepState.DROPPED, "the agent holds it off: its VMs would be slowed too much"),
    "overridden": (StepState.REFUSED, "something else on the host overrides the cap"),
}


class CapSteps:
    def start(self, turn: Turn, view: View, step: Step) -> None:
        lease_mhz = turn.host(step.host).lease_mhz
        lowers = step.mhz is not None and (lease_mhz is None or step.mhz < lease_mhz)
        if lowers and (reason := _why_not_lower(turn, view, step)):
            turn.finish(step, StepState.DROPPED, reason)
        else:
            turn.set_lease(step.host, step.mhz)
            turn.mark_sent(step)

    def follow(self, turn: Turn) -> None:
        timing = turn.settings.timing
        for step in turn.sent(Action.CAP):
            sent_ms = step.sent_ms or 0
            agent = turn.agents.get(step.host)
            if agent and agent.seen_ms <= sent_ms:
                agent = None  # it has not answered yet
            if agent and agent.cap_mhz == step.mhz:
                turn.finish(step, StepState.DONE)
            elif agent and agent.cap_mhz is None and step.host in turn.held_out:
                turn.finish(step, StepState.DONE, "it is held out, so the cap begins later")
            elif reason := turn.why_not_allowed(step):
                turn.finish(step, StepState.DROPPED, reason)
            elif turn.host(step.host).lease_mhz != step.mhz:
                turn.finish(step, StepState.DROPPED, "a later cap replaced it")
            elif turn.state.seconds_since(sent_ms) > max(timing.lease_s, timing.agent_stale_s):
                # Not sooner: a report from before the new lease still tells of the old one's block.
                blocked = agent.status.cap_blocked if agent else None
                silent = (StepState.TIMED_OUT, "the agent did not confirm it")
                turn.finish(step, *_BLOCKED.get(blocked or "", silent))
            turn.commit_if_many()


def _why_not_lower(turn: Turn, view: View, step: Step) -> str | None:
    assert step.mhz is not None
    if step.needs:  # VMs have moved since the last round
        view = turn.observe(step.host).view
    elif view.wanted_mhz.get(step.host, step.mhz + 1) > step.mhz:
        return "the planner no longer wants it"
    if step.host not in view.cloud.hosts:
        return "the host has left the cloud"
    if view.cloud.hosts[step.host].overloaded:
        return "its VMs wait for CPU"
    if any(move.host == step.host for move in turn.sent(Action.MIGRATE)):
        return "a VM is on its way there"
    return view.cloud.why_no_cap(step.host, step.mhz)
