"""What the leader does at each tick: a round if one is due, then the executor's turn."""

import logging

from freqctl.clock import to_ms
from freqctl.controller.execution.bmc_calls import BmcCalls
from freqctl.controller.execution.executor import Executor
from freqctl.controller.execution.turn import Turn
from freqctl.controller.leader import LeaderParts
from freqctl.controller.leader.election import Election, NoLongerLeader, Term
from freqctl.controller.planning.approval import price_has_moved
from freqctl.controller.planning.observer import Observer
from freqctl.controller.planning.rounds import Rounds
from freqctl.controller.settings import Mode
from freqctl.controller.state import read_state
from freqctl.controller.view import View
from freqctl.db import StoreError, control
from freqctl.drivers.cloud import QueuesRequests
from freqctl.errors import FreqctlError
from freqctl.model import Snapshot

LOG = logging.getLogger(__name__)

# Else a steady stream of boots would have a large cloud list its whole inventory without pause.
_REST_FOR_EACH_SECOND = 3


class Leader:
    """Made anew for each term, so that nothing learnt before another's term is acted on."""

    def __init__(self, parts: LeaderParts, name: str, election: Election) -> None:
        self.term = Term(parts.database, parts.clock, name, election)
        self._parts, self._timing = parts, parts.settings.timing
        self._observer = Observer(parts)
        self._rounds = Rounds(parts, self.term, self._observer)
        self._executor = Executor(parts.cloud, BmcCalls(parts.power, parts.bmc_wait_s))
        self._view: View | None = None  # None while the cloud cannot be read, so no step starts
        self._fault: tuple[int, str] | None = None  # the executor's last, and when
        self._round_ms: int | None = None
        self._took_s = 0.0
        self._retry_s = self._timing.min_gap_s

    def tick(self) -> None:
        if cause := self._cause():
            self._run_round(cause)
        self.term.confirm()
        with self._parts.database.read() as connection:
            state = read_state(connection, to_ms(self._parts.clock.now()))
        turn = Turn(self._parts, self.term, self._observer, state, self._view)
        try:
            self._executor.take_turn(turn)
        except (NoLongerLeader, StoreError):
            raise
        except Exception as error:
            turn.faults.append(f"{type(error).__name__}: {error}")
            raise
        finally:
            self._report_faults(turn)

    def _report_faults(self, turn: Turn) -> None:
        """One is shown for a period after it was last met. No round renews the caps meanwhile."""
        if turn.faults:
            self._fault = (turn.began_ms, turn.faults[0])
        elif self._fault and turn.state.seconds_since(self._fault[0]) > self._timing.period_s:
            self._fault = None
        error = self._fault[1] if self._fault else None
        if error != turn.state.control.executor_error:
            with self.term.write() as connection:
                control.set_executor_error(connection, error)

    def _cause(self) -> str | None:
        """Why to run a round now, if at all."""
        if self._round_ms is None:
            return "start"
        timing, since_s = self._timing, (to_ms(self._parts.clock.now()) - self._round_ms) / 1000
        rest_s = min(_REST_FOR_EACH_SECOND * self._took_s, timing.period_s)
        if 0 <= since_s < max(timing.min_gap_s, rest_s):
            return None
        with self._parts.database.read() as connection:
            if wanted := control.get(connection).round_wanted:
                return wanted
        if self._is_shedding() and since_s >= timing.period_s / 3:
            return "ceiling"  # the meters now tell whether the new caps are enough
        if not 0 <= since_s < timing.period_s:  # negative once the clock is set back
            return "period"
        if self._view is None:
            if since_s < self._retry_s:
                return None
            self._retry_s *= 2
            return "retry"
        self._retry_s = timing.min_gap_s
        try:
            return self._what_changed(self._view.snapshot)
        except Exception:  # of the driver or a feed. The round will meet it too, and report it
            return "retry"

    def _what_changed(self, last: Snapshot) -> str | None:
        timing, cloud = self._timing, self._parts.cloud
        for old in last.sites:
            new = self._parts.signals.site(old.name)
            prices = old.price_per_kwh, new.price_per_kwh
            if old.stale != new.stale or price_has_moved(*prices, timing.price_threshold):
                return "price"
            if abs(new.temperature_c - old.temperature_c) > timing.temperature_threshold_c:
                return "temperature"
        waiting = cloud.waiting_vms() if isinstance(cloud, QueuesRequests) else None
        if waiting and waiting - {vm.id for vm in last.vms if vm.host is None}:
            return "request"
        return None

    def _is_shedding(self) -> bool:
        """Whether the last round lowered caps at a site that was over its ceiling."""
        if self._view is None or self._view.modes.caps is not Mode.AUTO:
            return False
        sites = self._view.site_power.values()
        return any(each.kw_over_ceiling and each.planned_kw < 0.999 * each.kw for each in sites)

    def _run_round(self, cause: str) -> None:
        self._view, began_ms = None, to_ms(self._parts.clock.now())
        try:
            self._view = self._rounds.run(cause)
        except (NoLongerLeader, StoreError):
            self._round_ms = None  # not the round's fault: run it as soon as the store is back
            raise
        except Exception as error:  # a plugin's fault must not stop migrations from being followed
            LOG.error("The round failed: %s", error, exc_info=not isinstance(error, FreqctlError))
            with self.term.write() as connection:
                control.set_round_error(connection, str(error) or type(error).__name__)
        self._round_ms = to_ms(self._parts.clock.now())
        self._took_s = (self._round_ms - began_ms) / 1000
