"""What the store says at the start of a round or of the executor's turn."""

from dataclasses import dataclass

import sqlalchemy as sa

from freqctl.clock import HOUR_MS
from freqctl.db import control, hosts, plans
from freqctl.db.control import Control
from freqctl.db.hosts import HostRecord
from freqctl.db.plans import OPEN, Action, PlanRecord, PlanState, Step


@dataclass(frozen=True, slots=True)
class StoredState:
    now_ms: int
    control: Control
    hosts: dict[str, HostRecord]
    pending: list[PlanRecord]
    running: list[PlanRecord]
    steps: list[Step]  # of the running plans
    migrations_this_hour: list[Step]  # those that were sent, whatever became of them

    @property
    def open_steps(self) -> list[Step]:
        return [step for step in self.steps if step.state in OPEN]

    def targets_of(self, *actions: Action) -> set[str]:
        """The hosts of the open steps of these kinds. A migration's is its target."""
        return {step.host for step in self.open_steps if step.action in actions}

    def host(self, name: str) -> HostRecord:
        return self.hosts.get(name) or HostRecord(name, power_since_ms=self.now_ms)

    def seconds_since(self, then_ms: int) -> float:
        return (self.now_ms - then_ms) / 1000


def read_state(connection: sa.Connection, now_ms: int) -> StoredState:
    # In this order, a plan that is approved meanwhile is in both lists, and never in neither.
    pending = plans.newest(connection, PlanState.PENDING)
    running = plans.newest(connection, PlanState.RUNNING)
    return StoredState(
        now_ms,
        control.get(connection),
        hosts.get_all(connection),
        pending,
        running,
        plans.steps_of(connection, [plan.id for plan in running]),
        plans.migrations_since(connection, now_ms - HOUR_MS),
    )
