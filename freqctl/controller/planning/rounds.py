"""One round: observe, plan, and store the plans for the executor or the operator."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import sqlalchemy as sa

from freqctl.clock import DAY_MS, to_ms
from freqctl.controller import view
from freqctl.controller.curves.exploring import Explorer
from freqctl.controller.leader import LeaderParts
from freqctl.controller.leader.election import Term
from freqctl.controller.planning import planner as planning
from freqctl.controller.planning.approval import PendingPlans
from freqctl.controller.planning.history import MEMORY_MS
from freqctl.controller.planning.observer import Observer
from freqctl.controller.planning.round_plans import RoundPlans
from freqctl.controller.planning.site_power import SiteMeters, with_caps
from freqctl.controller.planning.what_if import WhatIfClouds
from freqctl.controller.settings import Mode
from freqctl.controller.state import StoredState, read_state
from freqctl.controller.view import View
from freqctl.db import audit, control, hosts, plans
from freqctl.db.ledger import inventory
from freqctl.db.plans import PlanRecord, PlanState, Step
from freqctl.model import Snapshot
from freqctl.model.history import UsageHistory
from freqctl.planners.held_back import held_back

LOG = logging.getLogger(__name__)

ROUNDS_A_CAP_OUTLIVES = 3  # when rounds fail or stop, leases are renewed for this many more
_LONGEST_ROUND_S = 600  # a round that took longer was held up, and says nothing of the next
_HELD_BACK_EVERY_S = 900  # working it out takes as long as several rounds
_SAVE_USAGE_EVERY_S = 600


class Rounds:
    """The rounds of one leader. It takes over the VMs' history and the baseline from the last."""

    def __init__(self, parts: LeaderParts, term: Term, observer: Observer) -> None:
        self._parts, self._settings = parts, parts.settings
        self._term = term
        self._observer = observer
        self._explorer = Explorer(parts.settings, observer.curves)
        self._last_observed: list[tuple[object, ...]] = []
        self._slowest_s = 0.0
        self._usage_saved_ms = self._held_back_ms = 0
        self._held_back: dict[str, float] = {}
        with term.database.read() as connection:
            self._usage = _stored_usage(connection)
            clouds = inventory.read_what_if(connection)
        self._what_if = WhatIfClouds(parts.settings, parts.planner, clouds)

    def run(self, cause: str) -> View:
        settings, term, observer = self._settings, self._term, self._observer
        with term.write() as connection:
            control.want_round(connection, None)
        with term.database.read() as connection:
            state = read_state(connection, to_ms(self._parts.clock.now()))
            meters = SiteMeters(connection, settings, state, observer.curves)
        seen = self._observe(state, meters)
        with term.database.read() as connection:
            pending = PendingPlans(connection, state, seen, settings.timing)

        made = RoundPlans(settings, self._parts.planner, state, seen, observer.history, pending)
        made.serve_tenants()
        is_urgent = any(steps for _, steps in made.plans)
        made.save_money()
        if has_time := made.error is None and not is_urgent:
            self._work_out_held_back(seen.snapshot)
        moves, what_if = observer.history.last_moves.values(), {}
        with _only_informing("compare the cloud with its baseline"):
            what_if = self._what_if.advance(seen.snapshot, state, moves, may_plan=has_time)

        upcoming = [*state.open_steps, *pending.steps]
        upcoming += (s for kind, steps in made.plans for s in steps if kind != PlanState.OBSERVED)
        seen = replace(
            with_caps(seen, made.in_place.caps_mhz),
            wanted_mhz=dict(made.in_place.caps_mhz),
            arriving=_arrivals(upcoming),
            held_back_per_h=self._held_back,
        )
        # Encoded beforehand, since reports wait for as long as the transaction lasts.
        view_body, clouds_body, usage_body = view.encode(seen), self._what_if.to_bytes(), None
        if not 0 <= state.seconds_since(self._usage_saved_ms) < _SAVE_USAGE_EVERY_S:
            self._usage_saved_ms, usage_body = state.now_ms, self._usage.to_bytes()
        with term.write() as connection:
            pending.store(connection)
            self._store_plans(connection, cause, seen, made)
            self._keep_house(connection, state, seen)
            self._parts.ledger.observe(connection, seen.snapshot, seen.wanted_mhz, what_if)
            inventory.save_what_if(connection, clouds_body)
            if usage_body:
                control.save_usage(connection, usage_body)
            observer.curves.save(connection)
            meters.save(connection)
            control.save_view(connection, view_body)
            control.set_round_error(connection, made.error)
            if made.error is None and state.control.executor_error is None:
                control.renew_caps(connection, self._caps_until_ms(state.now_ms))
        self._last_observed = next(
            (_outline(steps) for kind, steps in made.plans if kind is PlanState.OBSERVED), []
        )
        return seen

    def _observe(self, state: StoredState, meters: SiteMeters) -> View:
        """The cloud, with each VM's expected use, each site's power, and the caps to try."""
        observation = self._observer.observe(state)
        seen = observation.view
        is_acting = self._settings.modes.migrations is Mode.AUTO and state.control.paused is None
        self._usage.add(seen.snapshot, observation.wanted_cores(), acting=is_acting)
        seen = meters.read(replace(seen, snapshot=self._usage.annotate(seen.snapshot)), observation)
        tries = self._explorer.choose(seen, state).items()
        return replace(seen, exploring_mhz={h: mhz for h, mhz in tries if h not in seen.held_hosts})

    def _work_out_held_back(self, snapshot: Snapshot) -> None:
        now_ms = to_ms(snapshot.time)
        if not 0 <= now_ms - self._held_back_ms < _HELD_BACK_EVERY_S * 1000:
            self._held_back_ms, self._held_back = now_ms, {}
            snapshot = planning.as_power_allows(snapshot, self._settings.modes)
            with _only_informing("tell which limits hold savings back"):
                found = held_back(self._parts.planner, planning.stale_sites_dearest(snapshot))
                self._held_back = dict(found)

    def _store_plans(
        self, connection: sa.Connection, cause: str, seen: View, made: RoundPlans
    ) -> None:
        for state, steps in made.plans:
            is_repeat = state is PlanState.OBSERVED and _outline(steps) == self._last_observed
            if steps and not is_repeat:
                plan = PlanRecord(
                    created_ms=to_ms(seen.snapshot.time),
                    cause=cause,
                    planner=seen.planner,
                    state=state,
                    currency=seen.currency,
                    prices={site.name: site.price_per_kwh for site in seen.snapshot.sites},
                )
                id_ = plans.add(connection, plan, steps)
                LOG.info("Plan %d (%s, on %s) has %d steps", id_, state, cause, len(steps))

    def _keep_house(self, connection: sa.Connection, state: StoredState, seen: View) -> None:
        settings, now_ms = self._settings, state.now_ms
        plans.prune(connection, now_ms - settings.keep_plans_days * DAY_MS, now_ms - MEMORY_MS)
        audit.prune(connection, now_ms - settings.keep_audit_days * DAY_MS)
        new_hosts = [host.name for host in seen.snapshot.hosts if host.name not in state.hosts]
        hosts.add(connection, new_hosts, now_ms)
        if settings.modes.caps is Mode.OBSERVE or state.control.paused is not None:
            hosts.end_all_leases(connection)

    def _caps_until_ms(self, began_ms: int) -> int:
        """A large cloud takes minutes to list, and no cap should lapse meanwhile."""
        now_ms = to_ms(self._parts.clock.now())
        self._slowest_s = max(self._slowest_s, min((now_ms - began_ms) / 1000, _LONGEST_ROUND_S))
        grace_s = ROUNDS_A_CAP_OUTLIVES * self._settings.timing.period_s + 2 * self._slowest_s
        return now_ms + round(grace_s * 1000)


def _stored_usage(connection: sa.Connection) -> UsageHistory:
    try:
        if body := control.usage_body(connection):
            return UsageHistory.from_bytes(body)
    except ValueError as error:
        LOG.warning("Every VM counts as fully busy until it is known again: %s", error)
    return UsageHistory()


@contextmanager
def _only_informing(what: str) -> Iterator[None]:
    """A fault in the block must not cost tenants the round's relief and wakes."""
    try:
        yield
    except Exception as error:
        LOG.warning("Cannot %s: %r", what, error)


def _outline(steps: list[Step]) -> list[tuple[object, ...]]:
    return [(step.action, step.host, step.vm, step.mhz) for step in steps]


def _arrivals(steps: Iterable[Step]) -> dict[str, list[str]]:
    arriving = defaultdict(list)
    for step in steps:
        if step.vm is not None:
            arriving[step.host].append(step.vm)
    return dict(arriving)
