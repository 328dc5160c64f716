"""The trials that measure what caps save, their sums, and the kinds of host where caps stopped."""

from collections.abc import Collection, Iterable, Mapping
from enum import StrEnum
from typing import Any, NamedTuple

import sqlalchemy as sa

from freqctl.clock import HOUR_MS
from freqctl.db import bulk
from freqctl.db.ledger import Codec, during, replace_hour, step_of, sum_by_step
from freqctl.db.schema.ledger import kinds, trial_sums, trials


class Outcome(NamedTuple):
    """What a host's reports showed of a trial: sums over the time that its meter covered."""

    seconds: float = 0.0
    it_joules: float = 0.0
    work_s: float = 0.0  # these two are shares of the host, times seconds
    allocated_s: float = 0.0
    asleep_s: float = 0.0  # with so little work that its CPUs can sleep deeply
    capped_s: float = 0.0
    cut_s: float = 0.0  # the share of the frequency that the cap took, times seconds
    vcpu_s: float = 0.0
    wait_s: float = 0.0  # that vCPUs waited for a CPU
    discount: float = 0.0
    joules_per_w: float = 0.0  # what 1 W more would have come to, with cooling
    cost_per_w: float = 0.0
    co2_g_per_w: float = 0.0
    modelled_joules: float = 0.0  # the saving by the host's power curve, with cooling
    modelled_cost: float = 0.0
    modelled_co2_g: float = 0.0


class Trial(NamedTuple):
    """One host, from when it was to be capped until the end of that quarter of an hour."""

    quarter_ms: int
    host: str
    start_ms: int
    site: str
    kind: str
    chance: float  # that it had of being held out
    held_out: bool  # it was left at full speed
    outcome: Outcome | None = None


class Measure(StrEnum):
    JOULES = "joules"  # these three are with cooling
    COST = "cost"
    CO2_G = "co2_g"
    WAIT_S = "wait_s"
    VCPU_S = "vcpu_s"  # these three are only `observed`
    CAPPED_S = "capped_s"
    DISCOUNT = "discount"


class Sums(NamedTuple):
    """One measure, added up over trials. `freqctl.ledger.trials` explains the last five."""

    capped: float = 0.0  # how many trials there were of each
    held_out: float = 0.0
    observed: float = 0.0  # in the capped ones
    modelled: float = 0.0  # what the power curves say that those saved
    saved: float = 0.0
    imbalance: float = 0.0
    rr: float = 0.0
    rz: float = 0.0
    zz: float = 0.0

    @classmethod
    def total(cls, parts: Iterable["Sums"]) -> "Sums":
        return cls(*map(sum, zip(*parts, strict=True)))


class Standing(NamedTuple):
    """Whether caps are stopped on a kind of host, and when that last changed."""

    is_stopped: bool = False
    since_ms: int = 0


SumsKey = tuple[int, str, str, str]  # a period's start, a site, a kind of host and a measure

_OUTCOME = Codec(Outcome)


def _trial(row: Any) -> Trial:
    return Trial._make((*row[:-1], row[-1] and _OUTCOME.decode(row[-1])))


def save(connection: sa.Connection, some: Iterable[Trial], existing: bulk.Existing) -> None:
    rows = [
        trial._asdict() | {"outcome": trial.outcome and _OUTCOME.encode(trial.outcome)}
        for trial in some
    ]
    bulk.insert(connection, trials, rows, existing)


def read(
    connection: sa.Connection, quarters_ms: Iterable[int], hosts: Collection[str] | None = None
) -> list[Trial]:
    query = trials.select().where(trials.c.quarter_ms.in_(list(quarters_ms)))
    query = query.order_by(*trials.primary_key)
    if hosts is None:
        return list(map(_trial, connection.execute(query)))
    return list(map(_trial, bulk.select(connection, query, trials.c.host, hosts)))


def has_begun_one(connection: sa.Connection, host: str, by_ms: int) -> bool:
    query = sa.select(trials.c.host).where(trials.c.host == host, trials.c.start_ms <= by_ms)
    return connection.scalar(query.limit(1)) is not None


def read_latest(connection: sa.Connection, start_ms: int, end_ms: int, limit: int) -> list[Trial]:
    """The last trials of a time that have an outcome."""
    query = trials.select().where(
        trials.c.quarter_ms.between(start_ms, end_ms - 1), trials.c.outcome.is_not(None)
    )
    query = query.order_by(trials.c.quarter_ms.desc(), trials.c.host.desc()).limit(limit)
    return list(map(_trial, connection.execute(query)))


def delete_before(connection: sa.Connection, ms: int) -> None:
    connection.execute(trials.delete().where(trials.c.quarter_ms < ms))


def save_sums(connection: sa.Connection, hour_ms: int, sums: Mapping[SumsKey, Sums]) -> None:
    """Replace those of an hour."""
    rows = [(*key, *values) for key, values in sums.items()]
    replace_hour(connection, trial_sums.c.period_ms, hour_ms, rows)


def read_sums(
    connection: sa.Connection,
    site: str | None,
    start_ms: int,
    end_ms: int,
    step_ms: int | None = None,
) -> dict[tuple[int, str, str], Sums]:
    """The sums for one site or all, by step, kind of host and measure."""
    keys = "kind", "measure"
    found = sum_by_step(connection, trial_sums, keys, Sums._fields, site, start_ms, end_ms, step_ms)
    return {key: Sums(*values) for key, values in found.items()}


def count_hours(connection: sa.Connection, site: str | None, start_ms: int, end_ms: int) -> int:
    """How many hours of a time had trials."""
    query = sa.select(sa.func.count(sa.distinct(step_of(trial_sums.c.period_ms, HOUR_MS))))
    return connection.scalar(query.where(during(trial_sums, site, start_ms, end_ms))) or 0


def read_standings(connection: sa.Connection) -> dict[str, Standing]:
    return {kind: Standing(*rest) for kind, *rest in connection.execute(kinds.select())}


def save_standing(connection: sa.Connection, kind: str, standing: Standing) -> None:
    bulk.insert(connection, kinds, [{"kind": kind, **standing._asdict()}], existing="replace")
