"""Decides what one round's plans hold.

What serves tenants is a plan of its own, and comes first. Savings follow, in one plan for each mode
that a lever is in.
"""

import logging
from dataclasses import replace

from freqctl.controller.curves.exploring import with_tries
from freqctl.controller.planning import planner as planning
from freqctl.controller.planning.approval import PendingPlans
from freqctl.controller.planning.builder import PlanBuilder
from freqctl.controller.planning.history import StepHistory
from freqctl.controller.scope import Windows
from freqctl.controller.settings import Mode, Settings
from freqctl.controller.state import StoredState
from freqctl.controller.view import View
from freqctl.db.hosts import Power
from freqctl.db.plans import Action, PlanState, Purpose, Step
from freqctl.errors import FreqctlError
from freqctl.model import Plan, Planner, Snapshot

LOG = logging.getLogger(__name__)

_BOLDEST_FIRST = {
    Mode.AUTO: PlanState.RUNNING,
    Mode.APPROVE: PlanState.PENDING,
    Mode.OBSERVE: PlanState.OBSERVED,
}


class RoundPlans:
    def __init__(
        self,
        settings: Settings,
        planner: Planner,
        state: StoredState,
        view: View,
        history: StepHistory,
        pending_plans: PendingPlans,
    ) -> None:
        self.plans: list[tuple[PlanState, list[Step]]] = []
        self.error: str | None = None  # of the planner
        self._settings = settings
        self._planner = planner
        self._state = state
        self._view = view
        self._history = history
        self._pending_plans = pending_plans
        self._snapshot = planning.for_planning(view.snapshot, state, history, settings)
        self._builder = PlanBuilder(self._snapshot, state, settings.power)
        self.in_place = self._ask(planning.without_migrations(self._snapshot))
        # One set of moves at a time, so that each is planned on a settled cloud.
        just_left = planning.just_left(state, history, settings)
        self._is_moving = bool(state.targets_of(Action.MIGRATE)) or any(
            host.overloaded and host.name in just_left for host in self._snapshot.hosts
        )

    def serve_tenants(self) -> None:
        """None of this waits for a time window, for other moves, or for a pause after failures."""
        builder, modes = self._builder, self._settings.modes
        self._wake_kept_hosts()
        if not self._state.control.is_paused_by_operator:
            builder.lift_caps(self.in_place.caps_mhz)
            if modes.placements is not Mode.OBSERVE:
                builder.transfer(self._snapshot, self.in_place, Purpose.SERVICE)
                self._snapshot = planning.with_placements(self._snapshot, self.in_place)
                self.in_place = replace(self.in_place, placements={})
            if modes.migrations is Mode.AUTO:
                self._relieve()
            builder.wake_spares(self._view.failed_bmcs, Purpose.SERVICE)
        self._end_plan(Mode.AUTO)
        if modes.caps is Mode.AUTO and self._state.control.paused is None:
            builder.hold_ceilings(self._held_caps())
            self._end_plan(Mode.AUTO)
        if modes.migrations is Mode.APPROVE and self._state.control.paused is None:
            self._relieve()
            self._end_plan(Mode.APPROVE)

    def save_money(self) -> None:
        modes = self._settings.modes
        for mode in _BOLDEST_FIRST:
            may_save = self._state.control.paused is None and self.error is None
            if may_save and mode in (modes.caps, modes.migrations, modes.power):
                self._add_savings(mode)

    def _held_caps(self) -> dict[str, int]:
        caps = self.in_place.caps_mhz.items()
        return {name: mhz for name, mhz in caps if name in self._view.held_hosts}

    def _ask(self, snapshot: Snapshot) -> Plan:
        """A planner that fails wants nothing: its caps are lifted, and tenants are still served."""
        try:
            plan = planning.ask(self._planner, snapshot)
            return with_tries(plan, self._view.exploring_mhz, snapshot)
        except Exception as error:
            LOG.error("The planner failed: %s", error, exc_info=not isinstance(error, FreqctlError))
            self.error = str(error) or type(error).__name__
            return Plan()

    def _wake_kept_hosts(self) -> None:
        """Those that an operator holds on, and those that have left the scope while off."""
        state, view = self._state, self._view
        is_acting = self._settings.modes.power is not Mode.OBSERVE
        is_acting = is_acting and not state.control.is_paused_by_operator
        waking = state.targets_of(Action.WAKE)
        for name in sorted(view.kept_on.keys() - waking - self._history.resting_bmcs.keys()):
            record = state.host(name)
            if record.power is Power.OFF and record.held_on is not None:
                self._builder.wake(name, Purpose.OPERATOR)
            elif record.power is Power.OFF and is_acting and view.cloud.hosts[name].in_service:
                self._builder.wake(name, Purpose.SERVICE)

    def _relieve(self) -> None:
        if self._state.control.paused_itself and self._history.has_open_errors:
            return  # migrations are breaking VMs, which is worse than waiting for a CPU
        relief = planning.relief(self._snapshot, self._state, self._history, self._settings)
        self._builder.transfer(self._snapshot, relief, Purpose.RELIEF)
        self._is_moving = self._is_moving or bool(relief.migrations)

    def _add_savings(self, mode: Mode) -> None:
        """The plan of the levers that are in `mode`, with the steps of bolder ones that follow."""
        settings, builder, snapshot = self._settings, self._builder, self._snapshot
        order = list(_BOLDEST_FIRST)

        def takes_part(lever: Mode) -> bool:
            return order.index(lever) <= order.index(mode)

        def open_sites(windows: Windows) -> set[str]:
            """An operator approves by day what then waits for the night."""
            names = (site.name for site in snapshot.sites)
            return {n for n in names if mode != Mode.AUTO or windows.are_open(n, snapshot.time)}

        plan = self.in_place
        if settings.modes.migrations is mode and not self._is_moving:
            closed = self._view.cloud.sites.keys() - open_sites(settings.migration_windows)
            snapshot = planning.without_migrations_at(snapshot, closed)
            if snapshot.limits.migrations != 0:
                plan = self._ask(planning.as_power_allows(snapshot, settings.modes))
        if self.error is not None:
            return
        if not takes_part(settings.modes.placements):
            plan = replace(plan, placements={})
        # Under a ceiling, a cap stays until the moves that make it needless are done.
        targets = {*plan.migrations.values(), *plan.placements.values()}
        held = self._held_caps().items()
        kept = {h: min(mhz, plan.caps_mhz.get(h, mhz)) for h, mhz in held if h not in targets}
        builder.lift_caps({**plan.caps_mhz, **kept})
        builder.transfer(snapshot, plan, Purpose.SAVING)
        if takes_part(settings.modes.caps):
            builder.lower_caps(plan.caps_mhz)
        builder.wake_spares(self._view.failed_bmcs, Purpose.SAVING)
        if takes_part(settings.modes.power):
            builder.power_off_surplus(open_sites(settings.power_windows))
        self._end_plan(mode)

    def _end_plan(self, mode: Mode) -> None:
        steps = self._builder.take()
        if mode is not Mode.APPROVE or self._pending_plans.make_way_for(steps):
            self.plans.append((_BOLDEST_FIRST[mode], steps))
