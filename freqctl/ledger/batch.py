"""One step of settling: an hour of a few hosts. It is read, worked out, then written.

The charges of an hour are a function of its runs, stays and facts, and are worked out afresh each
time. So a step can be repeated, by any leader, and a late report needs no case of its own.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import sqlalchemy as sa

from freqctl.clock import HOUR_MS
from freqctl.db import bulk
from freqctl.db.schema import ledger as tables
from freqctl.ledger import accounts, charges, conditions, runs, samples, stays, timeline
from freqctl.ledger.conditions import Conditions
from freqctl.ledger.facts import HOSTS, SITES
from freqctl.ledger.samples import Sample
from freqctl.ledger.segments import HostHour, Segment
from freqctl.ledger.state import Margins
from freqctl.ledger.tariffs import Quarter
from freqctl.ledger.timeline import QUARTER_MS


@dataclass(frozen=True, slots=True, kw_only=True)
class Hour:
    start_ms: int
    quarters: Sequence[Quarter]  # the part of it that is to be charged
    roll_up_ms: int  # samples are rolled up as far as this
    margins: Margins


@dataclass(frozen=True, slots=True, kw_only=True)
class Result:
    used: Sequence[Sample]
    remainders: Sequence[Sample]
    host_hours: Sequence[dict[str, Any]]
    old_charges: Mapping[charges.Key, bytes]
    new_charges: Mapping[charges.Key, charges.Row]

    def write(self, connection: sa.Connection) -> None:
        bulk.insert(connection, tables.host_hours, self.host_hours, existing="replace")
        charges.replace(connection, self.old_charges, self.new_charges)
        samples.remove(connection, self.used)
        samples.add(connection, self.remainders)


class Batch:
    def __init__(
        self, connection: sa.Connection, hosts: Sequence[str], hour: Hour, new: Sequence[Sample]
    ) -> None:
        self._hosts, self._hour, self._new = hosts, hour, new
        span = hour.start_ms, hour.start_ms + HOUR_MS

        # A VM's hour is charged as a whole, so the other hosts that it stayed on are read too.
        own = stays.overlapping(connection, "host", hosts, *span, hour.margins)
        self._vms = {stay.vm for stay in own}
        moved = {stay.vm for stay in own if not _alone(stay, hour)}
        away = stays.overlapping(connection, "vm", moved, *span, hour.margins)
        others = {stay.host for stay in away} - set(hosts)
        self._stays = defaultdict(list)
        for stay in sorted(
            own + stays.overlapping(connection, "host", others, *span, hour.margins)
        ):
            self._stays[stay.host].append(stay)

        ids = [s.id for found in self._stays.values() for s in found if s.vm in self._vms]
        self._old_charges = charges.stored(connection, {q.period_ms for q in hour.quarters}, ids)

        self._read = [*hosts, *others]
        self._stored_runs = runs.read(connection, self._read, hour.start_ms)
        self._versions = HOSTS.versions(connection, self._read, *span)
        sites = {version.facts.site for found in self._versions.values() for version in found}
        self._sites = SITES.versions(connection, sites, *span)

    def work_out(self) -> Result:
        hour = self._hour
        rolled = defaultdict(
            list, {host: runs.RUNS.decode(blob) for host, blob in self._stored_runs.items()}
        )
        remainders = self._roll_up(rolled)
        segments = self._segments(rolled)
        return Result(
            used=self._new,
            remainders=remainders,
            host_hours=[
                {
                    "hour_ms": hour.start_ms,
                    "host": host,
                    "runs": runs.RUNS.encode(rolled[host]),
                    "accounts": accounts.ENTRIES.encode(accounts.entries(segments[host])),
                }
                for host in self._hosts
            ],
            old_charges=self._old_charges,
            new_charges=charges.rows(
                (one for found in segments.values() for one in found), self._vms
            ),
        )

    def _roll_up(self, rolled: dict[str, list[runs.Run]]) -> list[Sample]:
        """Return what is left of the samples that reach past the limit."""
        hour = self._hour
        quarters = range(hour.start_ms, hour.start_ms + HOUR_MS, QUARTER_MS)
        common = {*quarters, *(quarter.start_ms for quarter in hour.quarters)}
        # A run keeps only the mean of β, which must not mix two sizes of a VM or two tariffs.
        cuts = {host: sorted(common | timeline.edges(self._stays[host])) for host in self._hosts}
        remainders = []
        for sample in self._new:
            if interval := sample.interval():
                end_ms = min(interval.end_ms, hour.roll_up_ms)
                runs.roll_up(
                    rolled[sample.host], interval, sample.start_ms, end_ms, cuts[sample.host]
                )
                if end_ms < interval.end_ms:
                    remainders.append(replace(sample, start_ms=end_ms))
        return remainders

    def _segments(self, rolled: dict[str, list[runs.Run]]) -> dict[str, list[Segment]]:
        @cache
        def mean(site: str, start_ms: int, end_ms: int) -> Conditions:
            return conditions.mean(self._sites[site], start_ms, end_ms) or Conditions()

        return {
            host: list(
                HostHour(
                    quarters=self._hour.quarters,
                    versions=self._versions[host],
                    runs=rolled[host],
                    stays=self._stays[host],
                    margins=self._hour.margins,
                    conditions=mean,
                ).segments()
            )
            for host in self._read
        }


def _alone(stay: stays.Stay, hour: Hour) -> bool:
    """Whether it began so long ago, and goes on, that no other stay can claim any of the hour."""
    return stay.start_ms + hour.margins.skew_ms <= hour.start_ms and stay.end_ms == tables.FOREVER
