"""Takes an agent's report, and answers with its lease."""

import logging
import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Generic, TypeVar

from msgspec.structs import replace

from freqctl.clock import Clock, to_ms
from freqctl.controller.settings import Mode, Settings
from freqctl.controller.view import View, ViewCache
from freqctl.db import Database, agents, control, hosts
from freqctl.db.agents import AgentRecord
from freqctl.db.control import Control
from freqctl.db.hosts import HostRecord
from freqctl.ledger import Ledger
from freqctl.model import VM
from freqctl.protocol import Beta, Interval, Reply, Report

LOG = logging.getLogger(__name__)

_NO_LIMIT = 1e6
# More than a host can draw, with room for a rack server's GPUs.
_MOST_WATTS, _MOST_WATTS_PER_CORE, _CORES_IF_UNKNOWN = 2000, 100, 128
_GATHER_S = 0.02  # most of the cost is for each transaction, not for each report


_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_ENOUGH = 4  # items to share a transaction


class Batcher(Generic[_Item, _Result]):
    def __init__(
        self, work: Callable[[Sequence[_Item]], Sequence[_Result]], gather_s: float = 0
    ) -> None:
        """`work` returns a result for each item. If it raises, it does so for all of them.

        While callers are crowding, a small batch waits `gather_s` for more of them.
        """
        self._work = work
        self._gather_s = gather_s
        self._is_crowded = False
        self._changed = threading.Condition()
        self._waiting: list[tuple[_Item, Future[_Result]]] = []
        self._is_working = False

    def submit(self, item: _Item) -> _Result:
        """Whichever caller finds nobody working does the work of all who wait."""
        future: Future[_Result] = Future()
        with self._changed:
            self._waiting.append((item, future))
            self._changed.wait_for(lambda: future.done() or not self._is_working)
            if future.done():
                return future.result()
            self._is_working = True
            if self._is_crowded and len(self._waiting) < _ENOUGH:
                self._changed.wait(self._gather_s)  # only the worker notifies, so this times out
            batch, self._waiting = self._waiting, []
        try:
            results = self._work([item for item, _ in batch])
            for (_, each), result in zip(batch, results, strict=True):
                each.set_result(result)
        except Exception as error:
            for _, each in batch:
                each.set_exception(error)
        finally:
            with self._changed:
                self._is_working = False
                self._is_crowded = len(batch) + len(self._waiting) > 1
                self._changed.notify_all()
        return future.result()


class ReportReceiver:
    def __init__(
        self, settings: Settings, clock: Clock, database: Database, ledger: Ledger, views: ViewCache
    ) -> None:
        self._settings = settings
        self._clock = clock
        self._database = database
        self._ledger = ledger
        self._views = views
        self._held_hosts: frozenset[str] = frozenset()  # of the last view at hand
        self._batcher = Batcher(self._store, _GATHER_S)

    def take(self, report: Report) -> Reply:
        """Returns once the report is stored."""
        state, record, is_held_out = self._batcher.submit(self._without_impossible_power(report))
        view = self._views.at_hand(self._database, state.view_version)
        if view and state.round_wanted is None and self._has_turned_overloaded(report, view):
            with self._database.write() as connection:
                control.want_round(connection, "overload")
        self._held_hosts = view.held_hosts if view else frozenset()
        # A ceiling that is news to this controller comes before a trial that has begun.
        is_held_out = is_held_out and report.host not in self._held_hosts
        may_cap = self._may_cap(state, record) and not is_held_out
        lease_mhz = record.lease_mhz if record and may_cap else None
        return self._reply(
            report, lease_mhz, view, may_cap and self._may_try_caps(report.host, view)
        )

    def _without_impossible_power(self, report: Report) -> Report:
        """A broken meter costs a report its energy, and nothing else: its VMs are still billed."""
        status = report.status
        watts = max([status.watts or 0.0, *(each.watts for each in report.intervals)])
        if watts <= _MOST_WATTS:
            return report
        with self._database.read() as connection:
            view = self._views.get(connection, control.get(connection).view_version)
        host = view.cloud.hosts.get(report.host) if view else None
        most = _MOST_WATTS + _MOST_WATTS_PER_CORE * (host.cores if host else _CORES_IF_UNKNOWN)
        if watts <= most:
            return report
        warning = (
            f"Its meter shows more than the {most:,.0f} W that such a host can draw, so its "
            "energy is modelled. Check it with freqctl-agent probe, or set energy_source."
        )
        LOG.warning("%s reported %.0f W. %s", report.host, watts, warning)
        status = replace(status, watts=None, warnings=(warning, *status.warnings[:31]))
        intervals = (_unmetered(each) if each.watts > most else each for each in report.intervals)
        return replace(report, status=status, intervals=tuple(intervals))

    def _has_turned_overloaded(self, report: Report, view: View) -> bool:
        host = view.cloud.hosts.get(report.host)
        is_news = host is not None and not host.overloaded and not host.stale
        return is_news and self._settings.is_overloaded(report.status)

    def _store(self, reports: Sequence[Report]) -> list[tuple[Control, HostRecord | None, bool]]:
        """Return for each what the store says, and whether its host is held out for a trial."""
        now_ms = to_ms(self._clock.now())
        intervals: dict[str, list[Interval]] = defaultdict(list)
        heard = {}
        for report in reports:  # a host comes twice if its agent has given up on a slow reply
            intervals[report.host] += report.intervals
            latest = self._latest(intervals[report.host], now_ms)
            heard[report.host] = AgentRecord(now_ms, report.status, latest)
        with self._database.write() as connection:
            agents.save(connection, heard)
            self._ledger.record(connection, intervals)
            state, records = control.get(connection), hosts.get_all(connection, heard)
            metered = (host for host in heard if heard[host].status.watts is not None)
            in_trials = [
                host
                for host in metered
                if host in records and host not in self._held_hosts
                if records[host].lease_mhz and self._may_cap(state, records[host])
            ]
            held_out = self._ledger.hold_out(connection, in_trials)
        return [(state, records.get(each.host), each.host in held_out) for each in reports]

    def _reply(
        self, report: Report, lease_mhz: int | None, view: View | None, may_try_caps: bool
    ) -> Reply:
        now_ms = to_ms(self._clock.now())
        is_listed = view is not None and report.host in view.cloud.hosts
        lease_mhz = lease_mhz if is_listed else None
        vms = _vms_of(report.host, view) if view and is_listed else []
        limits = ((vm.id, self._settings.limits.slowdown_for(vm)) for vm in vms)
        knows = {usage.id for each in report.intervals[-1:] for usage in each.vms if usage.beta}
        return Reply(
            protocol=report.protocol,
            now_ms=now_ms,
            cap_khz=next((k for k in report.status.steps_khz if k // 1000 == lease_mhz), None),
            lease_s=self._settings.timing.lease_s,
            max_slowdown=0,  # for a VM that no round has seen here yet: its limit is not known
            vm_max_slowdown={id_: _NO_LIMIT if limit is None else limit for id_, limit in limits},
            max_cpu_wait=self._settings.max_cpu_wait,
            may_try_caps=may_try_caps,
            vm_beta={
                vm.id: Beta(vm.beta, vm.peak_beta)
                for vm in vms
                if vm.peak_beta is not None and vm.id not in knows
            },
        )

    def _latest(self, intervals: Sequence[Interval], now_ms: int) -> Interval | None:
        """The interval that tells of the present; an agent may be sending its backlog."""
        window_ms = self._settings.timing.agent_stale_s * 1000
        recent = (each for each in intervals if abs(now_ms - each.end_ms) <= window_ms)
        return max(recent, key=lambda each: each.end_ms, default=None)

    def _may_cap(self, state: Control, record: HostRecord | None) -> bool:
        """A pause or maintenance ends a lease here, without waiting for the leader."""
        return (
            self._settings.modes.caps is not Mode.OBSERVE
            and state.paused is None
            and to_ms(self._clock.now()) <= state.caps_until_ms
            and (record is None or record.maintenance is None)
        )

    def _may_try_caps(self, name: str, view: View | None) -> bool:
        """Only where the controller could cap the host without asking anyone."""
        if view is None or name not in view.cloud.hosts or name in view.out_of_scope:
            return False
        host, is_auto = view.cloud.hosts[name], self._settings.modes.caps is Mode.AUTO
        return is_auto and host.in_service and not view.cloud.is_stale(host)


def _unmetered(interval: Interval) -> Interval:
    vms = tuple(replace(vm, joules=None) for vm in interval.vms)
    return replace(interval, joules=None, idle_joules=None, overhead_joules=None, vms=vms)


def _vms_of(host: str, view: View) -> list[VM]:
    """An agent learns only of the VMs that are on its host or bound for it."""
    vms = view.cloud.vms
    return view.cloud.vms_on(host) + [vms[id_] for id_ in view.arriving.get(host, ()) if id_ in vms]
