"""Brings the charges up to the latest round, in a pass over all hosts made of short steps.

A step takes one hour of a few hosts: `_settle_step` shows the whole way from intervals to charges.
It works the hour out afresh each time. So any leader can repeat it, a late report needs no case of
its own, and a pass that is cut short is simply begun again.
"""

import logging
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from itertools import chain

from oslo_config import cfg

from freqctl.clock import HOUR_MS
from freqctl.db.bulk import chunks
from freqctl.db.ledger import FOREVER, Connection, energy, inventory, progress, trials, usage
from freqctl.db.ledger.energy import ENTRIES
from freqctl.db.ledger.inventory import HOSTS, SITES, Stay
from freqctl.db.ledger.usage import RUNS
from freqctl.ledger.settle import accounts
from freqctl.ledger.settle.charges import charge
from freqctl.ledger.settle.segments import cut_hour, roll_up
from freqctl.ledger.timeline import QUARTER_MS, Margins, Tariffs, edges, hour_of
from freqctl.ledger.trials import MEMORY_MS, Experiment
from freqctl.model import HostState
from freqctl.signals.contracts import read_contracts

LOG = logging.getLogger(__name__)

Connect = Callable[[], AbstractContextManager[Connection]]

HOSTS_PER_STEP = 10
INTERVALS_PER_STEP = 500
STEPS_PER_CALL = 20
CLAIMS_PER_CALL = 100_000  # ends a call sooner, so that a host with many runs cannot hold up rounds
MAX_STEPS_PER_HOUR = 100  # of the same hosts, so that a flood from one cannot hold up the rest
_HOSTS_PRUNED_PER_STEP = 500
# A pass rewrites the current hour of every VM, so a larger cloud has them less often.
_VMS_PER_SECOND = 150
_MAX_PAUSE_MS = 300_000


class _Superseded(Exception):
    """Another leader has begun a pass, or a clock's jump was undone."""


class Settler:
    """Makes one pass over all hosts after another, with a pause between them."""

    def __init__(self, conf: cfg.ConfigOpts) -> None:
        self._margins, self._contracts = Margins.of(conf), read_contracts(conf)
        self._standby = accounts.Standby(conf.ledger.bmc_w, conf.ledger.boot_wh * 3600)
        self._experiment = Experiment(conf.model.carbon_price_per_tonne)
        self._steps: Iterator[None] | None = None  # those that the pass has left
        self._began_ms = self._pause_ms = 0

    def advance(self, write: Connect, read: Connect, now_ms: int) -> bool:
        """Take a few steps, and return whether work is left. An error ends the pass."""
        if self._steps is None and not 0 <= now_ms - self._began_ms < self._pause_ms:
            self._steps, self._began_ms, self._pause_ms = self._pass(), now_ms, 0
        self._write, self._read, self._claim_count = write, read, 0
        steps, self._steps = self._steps, None
        try:
            for count, _ in enumerate(steps or (), 1):
                if count == STEPS_PER_CALL or self._claim_count >= CLAIMS_PER_CALL:
                    self._steps = steps
                    return True
        except _Superseded:
            return True
        self._pause_ms = min(_MAX_PAUSE_MS, self._stay_count // _VMS_PER_SECOND * 1000)
        return False

    def _pass(self) -> Iterator[None]:
        """One whole pass. It yields between steps, and never inside a transaction."""
        margins, self._id = self._margins, uuid.uuid4().hex
        self._stay_count = 0  # in one hour: the measure of what a pass costs
        self._left_over_ms = FOREVER  # the first hour that has more intervals than it could take
        with self._write() as connection:
            last = progress.read(connection, lock=True)
            progress.update(connection, pass_id=self._id)
        with self._read() as connection:
            self._tariffs = Tariffs(connection)
            latest_ms = usage.latest_interval_ms(connection)
            hosts = sorted({*latest_ms, *HOSTS.names(connection)})
        self._target_ms = last.observed_ms
        # Intervals must not pile up while the cloud's API is down and nothing is observed.
        self._roll_up_ms = max(
            self._target_ms, self._began_ms - max(margins.lag_ms, margins.skew_ms)
        )
        # What was observed since the last pass may bear on the minutes before it.
        since_ms = max(last.final_ms, last.settled_ms - margins.lag_ms)
        self._due_hours = self._tariffs.hours(hour_of(since_ms), self._target_ms)

        self._drop_future_intervals(latest_ms)
        for some in chunks(hosts, HOSTS_PER_STEP):
            yield from self._settle_hosts(some, last.final_ms)
        yield from self._sum_by_site()
        self._judge_caps()
        if (final_ms := self._finish(last.final_ms)) > last.final_ms:
            yield from self._prune(hosts, final_ms)

    @contextmanager
    def _transaction(self) -> Iterator[Connection]:
        """A write that fails if another pass has begun, so that what a step read needs no lock."""
        with self._write() as connection:
            if progress.read(connection, lock=True).pass_id != self._id:
                raise _Superseded
            yield connection

    def _drop_future_intervals(self, latest_ms: dict[str, int]) -> None:
        """Delete what a controller whose clock is far ahead took, or it is billed one day."""
        if self._began_ms + self._margins.skew_ms < self._target_ms:
            return  # it is our own clock that is wrong
        limit_ms = self._began_ms + self._margins.skew_ms + HOUR_MS
        if ahead := sorted(host for host, ms in latest_ms.items() if ms > limit_ms):
            LOG.warning("Dropped intervals of %s from the future; check the clocks", ahead[0])
            with self._transaction() as connection:
                usage.delete_intervals_after(connection, limit_ms)

    def _settle_hosts(self, hosts: Sequence[str], from_ms: int) -> Iterator[None]:
        """Visit in order the hours that are due, and any others for which intervals have come."""
        while True:
            with self._read() as connection:
                interval_ms = usage.next_interval_ms(connection, hosts, from_ms)
            hours = [hour_ms for hour_ms in self._due_hours if hour_ms >= from_ms]
            if interval_ms < self._roll_up_ms:
                hours.append(hour_of(interval_ms))
            if not hours:
                return
            hour_ms = min(hours)
            for step in range(MAX_STEPS_PER_HOUR):
                has_more = self._settle_step(
                    hosts, hour_ms, step == 0 and hour_ms in self._due_hours
                )
                yield
                if not has_more:
                    break
            else:
                self._left_over_ms = min(self._left_over_ms, hour_ms)
            from_ms = hour_ms + HOUR_MS

    def _settle_step(self, hosts: Sequence[str], hour_ms: int, is_due: bool) -> bool:
        """Read an hour of some hosts, work it out and store it. Return whether more waits."""
        hour = hour_ms, hour_ms + HOUR_MS
        quarters = self._tariffs.quarters(hour_ms, self._target_ms)
        end_ms = min(self._roll_up_ms, hour_ms + HOUR_MS)
        with self._read() as connection:
            waiting = usage.read_intervals(connection, hosts, hour_ms, end_ms, INTERVALS_PER_STEP)
            if not is_due:
                hosts = sorted(waiting)
            vms, stays = _read_stays(connection, hosts, hour_ms, self._margins)
            ids = [stay.id for stay in chain(*stays.values()) if stay.vm in vms]
            old = usage.read_spans(connection, ids, hour_ms, min(hour[1], self._target_ms))
            stored_runs = usage.read_runs(connection, stays, hour_ms)
            facts = HOSTS.versions(connection, stays, *hour)
            site_names = {version.value.site for version in chain(*facts.values())}
            site_facts = SITES.versions(connection, site_names, *hour)
            begun = trials.read(connection, range(*hour, QUARTER_MS), hosts)
            off = [h for h in hosts if any(v.value.state is HostState.OFF for v in facts[h])]
            idle_w = energy.idle_watts(connection, off, hour_ms)

        runs = defaultdict(list, {host: RUNS.decode(blob) for host, blob in stored_runs.items()})
        left = {}
        for host, sent in waiting.items():
            # A run keeps only the mean of β, which must not mix two sizes of a VM or two tariffs.
            cuts = {*range(*hour, QUARTER_MS), *(q.start_ms for q in quarters), *edges(stays[host])}
            cuts.update(trial.start_ms for trial in begun if trial.host == host)
            left[host] = roll_up(host, runs[host], sent, end_ms, sorted(cuts))
        segments = {
            host: list(cut_hour(quarters, runs[host], own, facts[host], site_facts, self._margins))
            for host, own in stays.items()
        }
        new = charge(chain(*segments.values()), vms)
        rows = usage.changed_rows(old, new)
        blobs, hours = {}, {}
        for host in hosts:
            entries, sums = accounts.book(segments[host], idle_w.get(host), self._standby)
            blobs[host] = RUNS.encode(runs[host]), ENTRIES.encode(entries)
            if segments[host]:
                hours[host] = sums
        changed = {accounts.with_outcome(each, segments[each.host]) for each in begun} - set(begun)

        with self._transaction() as connection:
            usage.save_runs(connection, hour_ms, blobs)
            energy.save_host_sums(connection, hour_ms, hours)
            trials.save(connection, changed, existing="replace")
            # A row is withdrawn when a report has put all of its time on another host.
            usage.save_charges(connection, rows, withdrawn=old.keys() - new.keys())
            usage.delete_intervals(connection, waiting)
            usage.add_intervals(connection, left)
            progress.mark_unsummed(connection, hour_ms)
        self._claim_count += sum(len(segment.claims) for segment in chain(*segments.values()))
        if is_due and hour_ms == self._due_hours[-1]:
            self._stay_count += len(new)
        return sum(map(len, waiting.values())) == INTERVALS_PER_STEP

    def _sum_by_site(self) -> Iterator[None]:
        with self._read() as connection:
            first_ms = min([progress.read(connection).unsummed_ms, *self._due_hours])
        for hour_ms in self._tariffs.hours(first_ms, self._target_ms):
            quarters = self._tariffs.quarters(hour_ms, self._target_ms)
            with self._read() as connection:
                blobs = energy.read_entries(connection, hour_ms)
                names = SITES.names(connection, hour_ms)
                facts = SITES.versions(connection, names, hour_ms, hour_ms + HOUR_MS)
                revenue = energy.sum_charges(connection, {q.period_ms for q in quarters})
                trial_sums = self._experiment.add_up(connection, hour_ms, quarters)
            entries = list(chain.from_iterable(map(ENTRIES.decode, blobs)))
            entries += accounts.book_what_if(quarters, facts, self._standby)
            by_period, history = accounts.sum_by_site(entries, quarters, facts)
            demand = accounts.demand_by_quarter(entries, quarters, facts, self._contracts)
            with self._transaction() as connection:
                energy.save_site_sums(connection, hour_ms, by_period, history, revenue, demand)
                trials.save_sums(connection, hour_ms, trial_sums)
            yield

    def _judge_caps(self) -> None:
        with self._read() as connection:
            changed = self._experiment.judge(connection, hour_of(self._target_ms))
        for kind, standing in changed.items():
            with self._transaction() as connection:
                trials.save_standing(connection, kind, standing)

    def _finish(self, final_ms: int) -> int:
        """Store how far the charges reach now, and return how far they are final."""
        margins, target_ms = self._margins, self._target_ms
        # No controller takes a report any longer that reaches back before this.
        closed_ms = min(target_ms - margins.late_ms - margins.skew_ms, self._left_over_ms)
        with self._transaction() as connection:
            last = progress.read(connection)
            if closed_ms < last.gap_end_ms:  # the gap may yet turn out to be a jump of the clock
                closed_ms = min(closed_ms, last.gap_start_ms - margins.lag_ms)
            final_ms = max(final_ms, hour_of(closed_ms))
            progress.update(
                connection, settled_ms=target_ms, final_ms=final_ms, unsummed_ms=FOREVER
            )
        return final_ms

    def _prune(self, hosts: Sequence[str], final_ms: int) -> Iterator[None]:
        """Delete the inputs of all final hours, so what one pass leaves undone the next does."""
        for some in chunks(hosts, _HOSTS_PRUNED_PER_STEP):
            with self._transaction() as connection:
                late = usage.delete_intervals_before(connection, some, final_ms)
                HOSTS.delete_before(connection, some, final_ms)
            if late:
                LOG.warning(
                    "Dropped %d intervals for hours that were final; check the clocks", late
                )
            yield
        with self._transaction() as connection:
            SITES.delete_before(connection, SITES.names(connection), final_ms)
            trials.delete_before(connection, min(final_ms, self._target_ms - MEMORY_MS))
        while True:
            with self._transaction() as connection:
                if not usage.delete_oldest_runs(connection, final_ms):
                    return
            yield


def _read_stays(
    connection: Connection, hosts: Sequence[str], hour_ms: int, margins: Margins
) -> tuple[set[str], dict[str, list[Stay]]]:
    """The VMs of `hosts` in an hour, and by host the stays on all hosts that those VMs were on.

    A VM's hour is charged as a whole, so that two hosts never charge the same moment.
    """
    near = hour_ms - margins.skew_ms, hour_ms + HOUR_MS + margins.lag_ms
    own = inventory.read_stays(connection, "host", hosts, *near)
    # A stay that began well before the hour, and goes on, leaves none of it to another.
    moved = {stay.vm for stay in own if stay.start_ms > near[0] or stay.end_ms != FOREVER}
    others = {s.host for s in inventory.read_stays(connection, "vm", moved, *near)} - set(hosts)
    by_host: dict[str, list[Stay]] = {host: [] for host in (*hosts, *others)}
    for stay in own + inventory.read_stays(connection, "host", others, *near):
        by_host[stay.host].append(stay)
    return {stay.vm for stay in own}, by_host
