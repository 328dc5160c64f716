"""A pass over all hosts, which brings the charges up to the latest observation.

Only the store holds progress that matters. A pass that is cut short is simply begun again.
"""

import logging
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager

import sqlalchemy as sa

from freqctl.clock import HOUR_MS
from freqctl.db import bulk
from freqctl.db.schema import ledger as tables
from freqctl.db.schema.ledger import FOREVER
from freqctl.ledger import jumps, samples, state
from freqctl.ledger.batch import Batch, Hour
from freqctl.ledger.facts import HOSTS, SITES
from freqctl.ledger.site_sums import SiteSums
from freqctl.ledger.state import Margins
from freqctl.ledger.tariffs import Tariffs
from freqctl.ledger.timeline import hour_of

LOG = logging.getLogger(__name__)

Connect = Callable[[], AbstractContextManager[sa.Connection]]

HOSTS_PER_STEP = 10
SAMPLES_PER_STEP = 500
_MAX_STEPS_PER_HOUR = 100  # of one batch, so that a flood from one host cannot hold up the rest
_PRUNED_PER_STEP = 500


class Superseded(Exception):
    """Another leader has begun a pass, or a clock's jump was undone."""


class Pass:
    def __init__(self, write: Connect, read: Connect, margins: Margins, now_ms: int) -> None:
        self.write, self.read = write, read
        self.stay_count = 0  # in one hour: the measure of what a pass costs
        self._margins = margins
        self._id = uuid.uuid4().hex
        with write() as connection:
            last = state.read(connection, lock=True)
            state.update(connection, pass_id=self._id)
        with read() as connection:
            self._tariffs = Tariffs(connection)
            self._latest_ms = samples.latest_by_host(connection)
            self._hosts = sorted({*self._latest_ms, *HOSTS.names(connection, 0)})
        self._now_ms = now_ms
        self._target_ms, self._final_ms = last.observed_ms, last.final_ms
        # Samples must not pile up while the cloud's API is down and nothing is observed.
        self._roll_up_ms = max(self._target_ms, now_ms - max(margins.lag_ms, margins.skew_ms))
        # What was observed since the last pass may bear on the minutes before it.
        since_ms = max(last.final_ms, last.settled_ms - margins.lag_ms)
        self._due = self._tariffs.hours(hour_of(since_ms), self._target_ms)
        self._left_over_ms = FOREVER

    def steps(self) -> Iterator[None]:
        """Pauses between transactions."""
        self._drop_the_future()
        for hosts in bulk.chunks(self._hosts, HOSTS_PER_STEP):
            yield from self._settle(hosts)
        yield from self._sum_by_site()
        yield from self._finish()

    @contextmanager
    def _transaction(self) -> Iterator[sa.Connection]:
        """What a step has read needs no lock: if another pass has begun since, it stops here."""
        with self.write() as connection:
            if state.read(connection, lock=True).pass_id != self._id:
                raise Superseded
            yield connection

    def _drop_the_future(self) -> None:
        """A controller whose clock is far ahead takes samples that would be billed one day."""
        if self._now_ms + self._margins.skew_ms < self._target_ms:
            return  # it is our own clock that is wrong
        limit_ms = self._now_ms + self._margins.skew_ms + HOUR_MS
        if ahead := sorted(host for host, ms in self._latest_ms.items() if ms > limit_ms):
            LOG.warning("Dropped samples of %s from the future; check the clocks", ahead[0])
            with self._transaction() as connection:
                samples.remove_after(connection, limit_ms)

    def _settle(self, hosts: Sequence[str]) -> Iterator[None]:
        """Visit in order the hours that are due, and any others for which samples have come."""
        from_ms = self._final_ms
        while True:
            with self.read() as connection:
                sample_ms = samples.earliest_ms(connection, hosts, from_ms)
            hours = [hour_ms for hour_ms in self._due if hour_ms >= from_ms][:1]
            if sample_ms < self._roll_up_ms:
                hours.append(hour_of(sample_ms))
            if not hours:
                return
            yield from self._settle_hour(hosts, min(hours))
            from_ms = min(hours) + HOUR_MS

    def _settle_hour(self, hosts: Sequence[str], hour_ms: int) -> Iterator[None]:
        hour = Hour(
            start_ms=hour_ms,
            quarters=list(self._tariffs.quarters(hour_ms, self._target_ms)),
            roll_up_ms=min(self._roll_up_ms, hour_ms + HOUR_MS),
            margins=self._margins,
        )
        for step in range(_MAX_STEPS_PER_HOUR):
            with self.read() as connection:
                new = samples.read(connection, hosts, hour_ms, hour.roll_up_ms, SAMPLES_PER_STEP)
                is_all = step == 0 and hour_ms in self._due
                chosen = hosts if is_all else sorted({sample.host for sample in new})
                batch = Batch(connection, chosen, hour, new)
            result = batch.work_out()
            with self._transaction() as connection:
                result.write(connection)
                stale = tables.state.update().where(tables.state.c.unsummed_ms > hour_ms)
                connection.execute(stale, {"unsummed_ms": hour_ms})
            if is_all and hour_ms == self._due[-1]:
                self.stay_count += len(result.new_charges)
            yield
            if len(new) < SAMPLES_PER_STEP:
                return
        self._left_over_ms = min(self._left_over_ms, hour_ms)

    def _sum_by_site(self) -> Iterator[None]:
        with self.read() as connection:
            unsummed_ms = state.read(connection).unsummed_ms
        for hour_ms in self._tariffs.hours(min([unsummed_ms, *self._due[:1]]), self._target_ms):
            quarters = list(self._tariffs.quarters(hour_ms, self._target_ms))
            with self.read() as connection:
                sums = SiteSums(connection, hour_ms, quarters)
            sums.work_out()
            with self._transaction() as connection:
                sums.write(connection)
            yield

    def _finish(self) -> Iterator[None]:
        margins = self._margins
        with self._transaction() as connection:
            # No controller takes a report any longer that reaches back before this.
            closed_ms = min(self._target_ms - margins.late_ms - margins.skew_ms, self._left_over_ms)
            closed_ms = jumps.final_limit_ms(state.read(connection), closed_ms, margins)
            final_ms = max(self._final_ms, hour_of(closed_ms))
            state.update(
                connection, settled_ms=self._target_ms, final_ms=final_ms, unsummed_ms=FOREVER
            )
        if final_ms > self._final_ms:
            yield from self._prune(final_ms)

    def _prune(self, final_ms: int) -> Iterator[None]:
        """All that is older goes, so what one pruning leaves undone the next one does."""
        for hosts in bulk.chunks(self._hosts, _PRUNED_PER_STEP):
            with self._transaction() as connection:
                samples.remove_before(connection, hosts, final_ms)
                HOSTS.prune(connection, hosts, final_ms)
            yield
        with self._transaction() as connection:
            SITES.prune(connection, SITES.names(connection, 0), final_ms)
        hours = tables.host_hours
        while True:
            with self._transaction() as connection:
                oldest_ms = connection.scalar(sa.select(sa.func.min(hours.c.hour_ms)))
                if oldest_ms is None or oldest_ms >= final_ms:
                    return
                connection.execute(hours.delete().where(hours.c.hour_ms == oldest_ms))
            yield
