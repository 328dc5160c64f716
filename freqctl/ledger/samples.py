"""Intervals as the agents sent them, waiting to be rolled up."""

import logging
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import msgspec
import sqlalchemy as sa

from freqctl.db import bulk
from freqctl.db.schema import ledger as tables
from freqctl.ledger._blobs import Codec
from freqctl.protocol import Interval

LOG = logging.getLogger(__name__)

_TABLE = tables.samples
_BODY = Codec(Interval)


@dataclass(frozen=True, slots=True)
class Sample:
    host: str
    start_ms: int  # later than the interval's own once a first part of it has been rolled up
    body: bytes

    @classmethod
    def of(cls, host: str, interval: Interval) -> "Sample":
        return cls(host, interval.start_ms, _BODY.encode(interval))

    def interval(self) -> Interval | None:
        try:
            return _BODY.decode(self.body)
        except msgspec.DecodeError as error:
            LOG.warning("Dropped a sample of %s that breaks the protocol: %s", self.host, error)
            return None


def add(connection: sa.Connection, samples: Sequence[Sample]) -> None:
    """Skips those that are there, also when another controller is adding them at this moment."""
    rows = [{"host": one.host, "start_ms": one.start_ms, "body": one.body} for one in samples]
    bulk.insert(connection, _TABLE, rows, existing="keep")


def latest_by_host(connection: sa.Connection) -> dict[str, int]:
    query = sa.select(_TABLE.c.host, sa.func.max(_TABLE.c.start_ms)).group_by(_TABLE.c.host)
    return {row[0]: row[1] for row in connection.execute(query)}


def earliest_ms(connection: sa.Connection, among: Collection[str], start_ms: int) -> int:
    query = sa.select(sa.func.min(_TABLE.c.start_ms)).where(
        _TABLE.c.host.in_(among), _TABLE.c.start_ms >= start_ms
    )
    found = connection.scalar(query)
    return tables.FOREVER if found is None else found


def read(
    connection: sa.Connection, among: Collection[str], start_ms: int, end_ms: int, limit: int
) -> list[Sample]:
    query = (
        _TABLE.select()
        .where(_TABLE.c.host.in_(among), _TABLE.c.start_ms.between(start_ms, end_ms - 1))
        .order_by(_TABLE.c.host, _TABLE.c.start_ms)
        .limit(limit)
    )
    return [Sample(*row) for row in connection.execute(query)]


def remove(connection: sa.Connection, samples: Sequence[Sample]) -> None:
    """By their keys: a range could hold one that has arrived since they were read."""
    starts = defaultdict(list)
    for sample in samples:
        starts[sample.host].append(sample.start_ms)
    chosen = [(_TABLE.c.host == host) & _TABLE.c.start_ms.in_(ms) for host, ms in starts.items()]
    if chosen:
        connection.execute(_TABLE.delete().where(sa.or_(*chosen)))


def remove_after(connection: sa.Connection, start_ms: int) -> None:
    connection.execute(_TABLE.delete().where(_TABLE.c.start_ms > start_ms))


def remove_before(connection: sa.Connection, among: Collection[str], end_ms: int) -> None:
    connection.execute(_TABLE.delete().where(_TABLE.c.host.in_(among), _TABLE.c.start_ms < end_ms))
