"""The last word from each agent."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import msgspec
import sqlalchemy as sa

from freqctl.db import bulk
from freqctl.db.schema.control import agents
from freqctl.protocol import Interval, Status


@dataclass(frozen=True, slots=True)
class AgentRecord:
    seen_ms: int
    status: Status
    latest: Interval | None  # only where it was asked for

    @property
    def cap_mhz(self) -> int | None:
        return None if self.status.cap_khz is None else self.status.cap_khz // 1000


def save(connection: sa.Connection, records: Mapping[str, AgentRecord]) -> None:
    """Where a record has no `latest` interval, the stored one stays."""
    rows = [
        {
            "host": host,
            "seen_ms": record.seen_ms,
            "status": msgspec.json.encode(record.status),
            "latest": msgspec.json.encode(record.latest) if record.latest else None,
        }
        # In one order, so that two controllers cannot wait for each other's rows.
        for host, record in sorted(records.items())
    ]
    bulk.insert(connection, agents, rows, existing="merge")


def get_all(
    connection: sa.Connection, hosts: Collection[str] | None = None, *, with_latest: bool = False
) -> dict[str, AgentRecord]:
    latest = agents.c.latest if with_latest else sa.null()
    query = sa.select(agents.c.host, agents.c.seen_ms, agents.c.status, latest)
    if hosts is not None:
        query = query.where(agents.c.host.in_(hosts))
    return {
        host: AgentRecord(
            seen_ms,
            msgspec.json.decode(status, type=Status),
            msgspec.json.decode(interval, type=Interval) if interval else None,
        )
        for host, seen_ms, status, interval in connection.execute(query)
    }
