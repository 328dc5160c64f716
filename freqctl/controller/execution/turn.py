"""One turn of the executor: what it knows, and the changes that it has yet to store."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial

import sqlalchemy as sa

from freqctl.clock import to_ms
from freqctl.controller.leader import LeaderParts
from freqctl.controller.leader.election import NoLongerLeader, Term
from freqctl.controller.planning.observer import Observation, Observer
from freqctl.controller.settings import Mode
from freqctl.controller.state import StoredState
from freqctl.controller.view import View
from freqctl.db import StoreError, agents, audit, control, hosts, plans
from freqctl.db.agents import AgentRecord
from freqctl.db.audit import AuditEntry
from freqctl.db.hosts import HostRecord, Power
from freqctl.db.plans import FAILURES, OPEN, Action, Purpose, Step, StepState
from freqctl.db.types import MAX_PROSE_CHARS, storable
from freqctl.errors import FreqctlError
from freqctl.ledger.trials import held_out

LOG = logging.getLogger(__name__)

_WRITES_AT_ONCE = 40
# These fail when the cloud is unwell, unlike a cap that does not take or a lost race for room.
_COUNTED = (Action.MIGRATE, Action.WAKE, Action.POWER_OFF)


class NotAllowed(FreqctlError):
    """A pause came between a step's last check and its sending."""


class Turn:
    def __init__(
        self,
        parts: LeaderParts,
        term: Term,
        observer: Observer,
        state: StoredState,
        view: View | None,
    ) -> None:
        self.settings = parts.settings
        self.state = replace(state, hosts=dict(state.hosts))
        self.view = view  # of this term's last round; None while the cloud cannot be read
        self.steps = {(step.plan, step.number): step for step in state.steps}
        self.term = term
        self.began_ms = state.now_ms
        self.faults: list[str] = []  # exceptions that nobody expected
        self._keys: dict[Action, list[tuple[int, int]]] = defaultdict(list)
        for key, step in self.steps.items():
            self._keys[step.action].append(key)
        self._clock = parts.clock
        self._observer = observer
        self._writes: list[Callable[[sa.Connection], object]] = []

    def why_not_allowed(self, step: Step) -> str | None:
        """Why the pause or the mode keeps `step` from starting."""
        if step.purpose is Purpose.OPERATOR:
            return None
        paused = self.state.control
        if paused.is_paused_by_operator or (
            paused.paused_itself and step.purpose is Purpose.SAVING
        ):
            return "the controller is paused"
        is_observed = self.settings.modes.of(step.action) is Mode.OBSERVE
        return "the mode is observe" if is_observed else None

    @cached_property
    def agents(self) -> dict[str, AgentRecord]:
        with self.term.database.read() as connection:
            return agents.get_all(connection)

    @cached_property
    def held_out(self) -> set[str]:
        """The hosts that a trial keeps at full speed for now."""
        with self.term.database.read() as connection:
            return held_out(connection, self.began_ms)

    @cached_property
    def whole_cloud(self) -> Observation:
        """Read once in a turn at most, and only on a cloud that lets freqctl place new VMs."""
        return self._observer.observe(self.state)

    def observe(self, *names: str) -> Observation:
        """These hosts as they are now. It also reads the pause and the operator's orders again."""
        self.commit()
        with self.term.database.read() as connection:
            self._refresh(connection, names)
        return self._observer.observe_hosts(self.state, frozenset(names))

    def _refresh(self, connection: sa.Connection, names: tuple[str, ...]) -> None:
        self.state.hosts.update(hosts.get_all(connection, names))
        self.state = replace(self.state, now_ms=self.now_ms(), control=control.get(connection))

    def sent(self, action: Action) -> list[Step]:
        steps = (self.steps[key] for key in self._keys[action])
        return [step for step in steps if step.state is StepState.SENT]

    def site_of(self, host: str | None) -> str | None:
        found = self.view.cloud.hosts.get(host or "") if self.view else None
        return found.site if found else None

    def host(self, name: str) -> HostRecord:
        return self.state.host(name)

    def now_ms(self) -> int:
        return to_ms(self._clock.now())

    @contextmanager
    def attempting(self, step: Step | None, what: str) -> Iterator[None]:
        """An error in the block costs only this piece of work, and is noted on its step."""
        try:
            yield
        except (NoLongerLeader, StoreError):
            raise
        except Exception as error:
            is_expected = isinstance(error, FreqctlError)
            reason = str(error) if is_expected else f"{type(error).__name__}: {error}"
            if is_expected:
                LOG.warning("Cannot %s: %s", what, reason)
            else:
                LOG.error("Cannot %s", what, exc_info=True)
                self.faults.append(f"cannot {what}: {reason}")
            if step is None:
                return
            step = self.steps[step.plan, step.number]
            if step.state is StepState.PLANNED and not is_expected:
                self.finish(step, StepState.DROPPED, reason)
            elif step.state in OPEN:
                self.note(step, reason)

    def set_lease(self, name: str, mhz: int | None) -> None:
        self.state.hosts[name] = replace(self.host(name), lease_mhz=mhz)
        self.defer(partial(hosts.set_lease, name=name, mhz=mhz))

    def set_power(self, name: str, power: Power) -> None:
        now_ms = self.now_ms()
        self.state.hosts[name] = replace(self.host(name), power=power, power_since_ms=now_ms)
        self.defer(partial(hosts.set_power, name=name, power=power, now_ms=now_ms))

    def save(self, step: Step) -> Step:
        step = replace(step, reason=storable(step.reason, MAX_PROSE_CHARS))
        self.steps[step.plan, step.number] = step
        self.defer(partial(plans.save_progress, step=step))
        return step

    def note(self, step: Step, reason: str) -> None:
        """Say what an open step is waiting for."""
        if reason != step.reason:
            self.save(replace(step, reason=reason))

    def mark_sent(self, step: Step) -> Step:
        return self.save(replace(step, state=StepState.SENT, reason="", sent_ms=self.now_ms()))

    def send(self, step: Step) -> Step:
        """Store `step` as sent, before the caller sends it. Raises if it must not be sent."""
        with self.unless_stopped(step):
            return self.mark_sent(step)

    @contextmanager
    def unless_stopped(self, step: Step) -> Iterator[None]:
        """Store the block's changes, or raise `NotAllowed` if an operator has just stepped in."""
        self.commit()
        names = tuple(filter(None, (step.host, step.source)))
        orders = [(self.host(name).maintenance, self.host(name).held_on) for name in names]
        with self.term.write() as connection:
            self._refresh(connection, names)
            if reason := self.why_not_allowed(step):
                raise NotAllowed(reason)
            if orders != [(self.host(name).maintenance, self.host(name).held_on) for name in names]:
                raise NotAllowed("an operator has just changed one of its hosts")
            yield
            self._flush(connection)

    def finish(
        self, step: Step, state: StepState, reason: str = "", *, is_harmless: bool = False
    ) -> None:
        """A refusal, or a failure that `is_harmless`, brings no pause nearer."""
        step = self.save(replace(step, state=state, reason=reason, finished_ms=self.now_ms()))
        name = f"step {step.number} of plan {step.plan} ({step.action} {step.vm or step.host})"
        if state in FAILURES:
            LOG.warning("The %s ended as %s: %s", name, state, step.reason)
        if step.action not in _COUNTED or is_harmless or state is StepState.REFUSED:
            return
        if state in FAILURES:
            self.defer(partial(self._count_failure, last=f"{name}: {step.reason}"))
        elif state is StepState.DONE:
            self.defer(control.clear_failures)

    def defer(self, write: Callable[[sa.Connection], object]) -> None:
        self._writes.append(write)

    def commit_if_many(self) -> None:
        """Call it between steps. On SQLite, reports wait for as long as a transaction lasts."""
        if len(self._writes) >= _WRITES_AT_ONCE:
            self.commit()

    def commit(self) -> None:
        if self._writes:
            with self.term.write() as connection:
                self._flush(connection)

    def _flush(self, connection: sa.Connection) -> None:
        writes, self._writes = self._writes, []
        for write in writes:
            write(connection)

    def _count_failure(self, connection: sa.Connection, last: str) -> None:
        failures = control.count_failure(connection)
        is_too_many = failures >= self.settings.migration.max_failures
        if is_too_many and control.get(connection).paused is None:
            reason = f"stopped after {failures} failures in a row; the last was {last}"
            LOG.error("The controller has %s. Run `freqctl resume` once that is mended", reason)
            control.pause(connection, reason, itself=True)
            audit.add(connection, AuditEntry(self.now_ms(), "freqctl", "pause", detail=reason))
