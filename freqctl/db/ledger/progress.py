"""How far the ledger has come, and how to take it back to an earlier round."""

from typing import NamedTuple

import sqlalchemy as sa

from freqctl.clock import HOUR_MS
from freqctl.db.ledger import energy, usage
from freqctl.db.schema import ledger as tables
from freqctl.db.schema.ledger import FOREVER, cloudkitty, state
from freqctl.db.types import MAX_PROSE_CHARS, storable


class Progress(NamedTuple):
    """The one row of `ledger_state`. The times are 0 in a new ledger."""

    observed_ms: int  # the latest round
    settled_ms: int  # all time before this is charged
    final_ms: int  # charges before this hour never change again
    unsummed_ms: int  # the sums for sites are out of date from this hour on
    gap_start_ms: int  # two consecutive rounds, between which the clock may have jumped
    gap_end_ms: int
    observation_id: str  # these tell a leader whether another has written since it did
    pass_id: str


class Pushed(NamedTuple):
    """CloudKitty has the charges before `start_ms`, and of the next hour the VMs up to `marker`."""

    start_ms: int
    marker: str | None
    batch: str | None = None  # the name of the next VMs' batch, which may have been sent
    sent_ms: int = 0
    error: str | None = None  # of the last try


def read(connection: sa.Connection, *, lock: bool = False) -> Progress:
    query = sa.select(*state.c[Progress._fields])
    return Progress(*connection.execute(query.with_for_update() if lock else query).one())


def update(connection: sa.Connection, **values: int | str) -> None:
    connection.execute(state.update(), values)


def mark_unsummed(connection: sa.Connection, hour_ms: int) -> None:
    connection.execute(
        state.update().where(state.c.unsummed_ms > hour_ms), {"unsummed_ms": hour_ms}
    )


def read_pushed(connection: sa.Connection) -> Pushed:
    return Pushed(*connection.execute(sa.select(*cloudkitty.c[Pushed._fields])).one())


def change_pushed(connection: sa.Connection, old: Pushed, new: Pushed) -> bool:
    """Return False, and change nothing, if another controller has moved on from `old`."""
    same = (cloudkitty.c[name] == value for name, value in old._asdict().items() if name != "error")
    return connection.execute(cloudkitty.update().where(*same).values(new._asdict())).rowcount > 0


def set_push_error(connection: sa.Connection, error: str) -> None:
    connection.execute(cloudkitty.update().values(error=storable(error, MAX_PROSE_CHARS)))


def rewind(connection: sa.Connection, round_ms: int, now_ms: int) -> None:
    """Delete what was observed and charged after `round_ms`, and reported for after `now_ms`."""
    stays, charges, hours = tables.stays, tables.charges, tables.host_hours
    later_stays = sa.select(stays.c.id).where(stays.c.start_ms > round_ms)
    connection.execute(charges.delete().where(charges.c.stay_id.in_(later_stays)))
    for ms in (
        *(table.c.start_ms for table in (stays, tables.facts, tables.tariffs, tables.trials)),
        *(table.c.period_ms for table in (charges, tables.site_revenue, tables.site_energy)),
        tables.site_history.c.start_ms,
        tables.site_demand.c.quarter_ms,
        tables.host_history.c.hour_ms,
        tables.trial_sums.c.period_ms,
        tables.kinds.c.since_ms,
    ):
        connection.execute(ms.table.delete().where(ms > round_ms))
    for table in (tables.facts, tables.tariffs):
        connection.execute(table.update().where(table.c.end_ms > round_ms), {"end_ms": FOREVER})
    ended = stays.update().where(stays.c.after_ms > round_ms, stays.c.after_ms < FOREVER)
    connection.execute(ended, {"end_ms": FOREVER, "after_ms": FOREVER})

    usage.delete_intervals_after(connection, now_ms)
    connection.execute(hours.delete().where(hours.c.hour_ms > now_ms))
    outdated = hours.update().where(hours.c.hour_ms > round_ms - HOUR_MS)
    connection.execute(outdated, {"accounts": energy.ENTRIES.encode([])})
    this_hour = hours.c.hour_ms > now_ms - HOUR_MS
    for row in connection.execute(hours.select().where(this_hour)).all():
        past = [run for run in usage.RUNS.decode(row.runs) if run.start_ms <= now_ms]
        change = hours.update().where(this_hour, hours.c.host == row.host)
        connection.execute(change, {"runs": usage.RUNS.encode(past)})
