"""The roll-up: a host's consecutive intervals with one frequency and one set of VMs become a run.

Runs hold sums of integers, so they come out the same in whatever order the intervals arrive. Time
that a run covers already is never added again, which makes a repeated report harmless.
"""

from bisect import bisect_left
from collections.abc import Collection, Sequence
from operator import attrgetter
from typing import NamedTuple

import sqlalchemy as sa
from msgspec import Struct

from freqctl.db import bulk
from freqctl.db.schema import ledger as tables
from freqctl.ledger import timeline
from freqctl.ledger._blobs import Codec
from freqctl.ledger.tariffs import PPM
from freqctl.protocol import Interval

MAX_RUNS_PER_HOUR = 3600  # bounds what a broken agent can make the controller hold


class Usage(Struct, array_like=True, gc=False):
    """One VM's sums over a run."""

    beta_ppm_ms: int = 0
    busy_ppm_ms: int = 0  # in cores, over `busy_known_ms`
    busy_known_ms: int = 0
    millijoules: int = 0


class Run(Struct, array_like=True, gc=False):
    start_ms: int
    end_ms: int
    max_mhz: int | None  # None on a host without cpufreq
    cap_mhz: int | None  # None is full speed
    millijoules: int | None  # None without a meter
    vms: dict[str, Usage]

    def goes_on_in(self, later: "Run") -> bool:
        return (
            self.end_ms == later.start_ms
            and (self.max_mhz, self.cap_mhz) == (later.max_mhz, later.cap_mhz)
            and (self.millijoules is None) == (later.millijoules is None)
            and self.vms.keys() == later.vms.keys()
        )

    def extend(self, later: "Run") -> None:
        self.end_ms = later.end_ms
        if self.millijoules is not None and later.millijoules is not None:
            self.millijoules += later.millijoules
        for vm, more in later.vms.items():
            usage = self.vms[vm]
            usage.beta_ppm_ms += more.beta_ppm_ms
            usage.busy_ppm_ms += more.busy_ppm_ms
            usage.busy_known_ms += more.busy_known_ms
            usage.millijoules += more.millijoules


RUNS = Codec(list[Run], deflate=True)


class _Part(NamedTuple):
    interval: Interval
    start_ms: int
    end_ms: int

    def millijoules(self, joules: float) -> int:
        return timeline.share(round(joules * 1000), self.interval, self.start_ms, self.end_ms)

    def run(self) -> Run:
        interval, ms = self.interval, self.end_ms - self.start_ms
        vms = {}
        for vm in interval.vms:
            usage = vms[vm.id] = Usage(ms * (round(vm.beta.mean * PPM) if vm.beta else PPM))
            if vm.busy_cores is not None:
                usage.busy_ppm_ms, usage.busy_known_ms = ms * round(vm.busy_cores * PPM), ms
            if vm.joules:
                usage.millijoules = self.millijoules(vm.joules)
        max_mhz = interval.max_khz // 1000 if interval.max_khz else None
        cap_mhz = interval.cap_khz // 1000 if interval.cap_khz else None
        metered = None if interval.joules is None else self.millijoules(interval.joules)
        cap_mhz = None if cap_mhz == max_mhz else cap_mhz
        return Run(self.start_ms, self.end_ms, max_mhz, cap_mhz, metered, vms)


def roll_up(
    runs: list[Run], interval: Interval, start_ms: int, end_ms: int, cuts: Sequence[int]
) -> None:
    """Add the part of `interval` from `start_ms` to `end_ms`. No run reaches across a cut."""
    for first, last in timeline.uncovered(runs, start_ms, end_ms):
        for cut in (*(ms for ms in cuts if first < ms < last), last):
            if len(runs) < MAX_RUNS_PER_HOUR:
                _insert(runs, _Part(interval, first, cut).run(), cuts)
            first = cut


def _insert(runs: list[Run], run: Run, cuts: Sequence[int]) -> None:
    index = bisect_left(runs, run.start_ms, key=attrgetter("start_ms"))
    runs.insert(index, run)
    for later in (index + 1, index):
        joins = 0 < later < len(runs) and runs[later].start_ms not in cuts
        if joins and runs[later - 1].goes_on_in(runs[later]):
            runs[later - 1].extend(runs.pop(later))


def read(connection: sa.Connection, hosts: Collection[str], hour_ms: int) -> dict[str, bytes]:
    """Still encoded, so that the transaction need not wait for that."""
    table = tables.host_hours
    query = sa.select(table.c.host, table.c.runs).where(table.c.hour_ms == hour_ms)
    return {
        host: blob
        for chunk in bulk.chunks(hosts)
        for host, blob in connection.execute(query.where(table.c.host.in_(chunk)))
    }
