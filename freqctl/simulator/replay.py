"""Runs a planner through a scenario: its rounds, and a placement for each VM in between.

Rounds come each hour. With usage traces they also come as the controller's do: at its period, and
when a price or a temperature moves or a host is overloaded. A trace says nothing of what happened
inside one of its steps, so no round comes sooner than the next sample.
"""

import heapq
from collections import Counter, deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

from freqctl.model import VM, Costs, Limits, Placer, Plan, Planner, Snapshot
from freqctl.model.history import UsageHistory
from freqctl.model.rules import Occupancy
from freqctl.planners import rounds
from freqctl.scenario import Lifetime, Scenario
from freqctl.signals.series import HOUR
from freqctl.simulator import rare_collections
from freqctl.simulator.cloud import Checker, Cloud
from freqctl.simulator.conditions import Conditions
from freqctl.simulator.meter import Meter, PeakMeter
from freqctl.simulator.recorded import Recorded
from freqctl.simulator.run import BETA_BINS, Run, Sample
from freqctl.simulator.usage import SAMPLE_S, UNKNOWN_BETA, Workload

GUARD_DELAY = timedelta(seconds=2 * SAMPLE_S)  # the longest that an agent takes to lift a cap
_SNAPSHOTS_KEPT = 4
_LARGE_BLOCK = 8_000_000


@dataclass(frozen=True, kw_only=True)
class Terms:
    """What is the same for all the planners that are compared."""

    costs: Costs = Costs()
    limits: Limits = Limits()  # its `migrations` are the most in any hour
    # As in [controller], for scenarios with usage traces.
    period_s: float = 60
    price_threshold: float = 0.1
    temperature_threshold_c: float = 1.0


@rare_collections()
def simulate(
    scenario: Scenario,
    name: str,
    planner: Planner,
    terms: Terms | None = None,
    progress: Callable[[float], object] = lambda share: None,
) -> Run:
    """Replay `scenario`. Errors call the planner `name`. `progress` is told what share is done."""
    # Once a large block has been freed, glibc keeps twice as much on its heap (see mallopt(3)).
    # Otherwise each round hands its arrays back to the kernel, and the next faults them in again.
    bytes(_LARGE_BLOCK)
    return _Replay(scenario, name, planner, terms or Terms()).run(progress)


@dataclass(slots=True)
class _Moment:
    """All that happens at one time."""

    departures: list[Lifetime] = field(default_factory=list)
    arrivals: list[Lifetime] = field(default_factory=list)
    usage_changes: bool = False
    inputs_change: bool = False
    round: bool = False
    hourly: bool = False  # a round on the hour, at which the report takes a sample
    guarded_hosts: list[str] = field(default_factory=list)  # their agents lift a harmful cap


class _Replay:
    def __init__(self, scenario: Scenario, name: str, planner: Planner, terms: Terms) -> None:
        self._scenario, self._planner, self._terms = scenario, planner, terms
        self._now = scenario.start
        self._conditions = Conditions(scenario)
        self._sites = self._sites_at_round = self._conditions.at(self._now)
        self._cloud = Cloud(scenario.hosts)
        self._checker = Checker(name, self._cloud)
        self._workload = Workload(scenario.lifetimes)
        has_carbon = any(site.carbon for site in scenario.sites)
        self._meter = Meter(self._cloud, self._workload, terms.costs, terms.limits, has_carbon)
        self._peaks = PeakMeter(scenario, self._meter.totals)
        self._controlled = not isinstance(planner, Recorded)  # the baseline gets no relief
        self._placer: Placer | None = None
        self._placer_missed_departures = False
        self._moves: deque[datetime] = deque()  # those of the last hour
        self._samples: list[Sample] = []
        self._snapshots: list[Snapshot] = []
        self._occurrences: Counter[tuple[int, int]] = Counter()

        self._history = UsageHistory() if self._workload.change_times and self._controlled else None
        self._overloaded: set[str] = set()  # at any time since the last round
        self._moments: dict[datetime, _Moment] = {}
        self._times: list[datetime] = []  # a heap of those moments' times
        self._fill_agenda()

    def _fill_agenda(self) -> None:
        scenario = self._scenario
        for time in self._conditions.round_times():
            self._at(time).round = self._at(time).hourly = True
        for time in self._conditions.change_times():
            self._at(time).inputs_change = True
        for time in self._workload.change_times:
            self._at(time).usage_changes = True
        # By name, so that the order of the rows in vms.csv changes nothing.
        for lifetime in sorted(scenario.lifetimes, key=lambda lifetime: lifetime.vm.id):
            self._at(lifetime.start).arrivals.append(lifetime)
            self._at(lifetime.end).departures.append(lifetime)
        if self._history:
            period = max(timedelta(seconds=self._terms.period_s), self._workload.step)
            for number in range((scenario.end - scenario.start) // period + 1):
                self._at(scenario.start + number * period).round = True

    def _at(self, time: datetime) -> _Moment:
        """What is on the agenda for `time`. Later moments may be added during the run."""
        if time not in self._moments:
            self._moments[time] = _Moment()
            heapq.heappush(self._times, time)
        return self._moments[time]

    def run(self, progress: Callable[[float], object]) -> Run:
        start, end = self._scenario.start, self._scenario.end
        while self._times and (time := heapq.heappop(self._times)) < end:
            moment = self._moments.pop(time)
            self._advance(time)
            self._handle_events(moment)
            if moment.hourly:
                self._take_sample()
                progress((time - start) / (end - start))
        self._advance(end)
        progress(1.0)
        return Run(
            totals=self._meter.totals,
            schedule=self._cloud.schedule,
            samples=self._samples,
            site_kwh=dict(self._meter.site_kwh),
            peak_kw=self._peaks.peak_kw,
            occurrences=self._occurrences,
            snapshots=self._snapshots,
        )

    def _advance(self, time: datetime) -> None:
        site_kw = self._meter.run_for((time - self._now) / HOUR, self._sites)
        self._peaks.run(self._now, time, site_kw)
        self._workload.run_for((time - self._now).total_seconds())
        self._now = time

    def _handle_events(self, moment: _Moment) -> None:
        cloud = self._cloud
        if moment.inputs_change:
            self._sites = self._conditions.at(self._now)
        for lifetime in moment.departures:
            cloud.remove(lifetime.vm.id)
            self._placer_missed_departures = True
        for lifetime in moment.arrivals:
            cloud.admit(_as_it_arrives(lifetime))
        if moment.guarded_hosts:
            self._lift_caps(moment.guarded_hosts)
        if self._now == self._scenario.start:
            self._start_as_recorded(moment.arrivals)
        if moment.round or (moment.inputs_change and self._history and self._inputs_have_moved()):
            self._round()
        elif moment.arrivals:
            hosts = [self._place(cloud.vms[lifetime.vm.id]) for lifetime in moment.arrivals]
            self._workload.follow_traces(self._now)  # an agent sees what a new VM really does
            self._lift_caps(filter(None, hosts))
        # Only now, so that the planner has seen nothing of this instant's samples.
        self._meter.read_changes(
            self._workload.follow_traces(self._now) if moment.usage_changes else None
        )
        if harmed := self._meter.harmful_caps():
            self._at(self._now + GUARD_DELAY).guarded_hosts += harmed
        if self._history and (overloaded := self._meter.overloaded_hosts()):
            self._overloaded.update(overloaded)
            start, step = self._scenario.start, self._workload.step
            if self._terms.period_s > step.total_seconds():
                self._at(start + ((self._now - start) // step + 1) * step).round = True

    def _inputs_have_moved(self) -> bool:
        terms = self._terms
        return any(
            abs(new.price_per_kwh - old.price_per_kwh)
            > terms.price_threshold * abs(old.price_per_kwh)
            or abs(new.temperature_c - old.temperature_c) > terms.temperature_threshold_c
            for old, new in zip(self._sites_at_round.values(), self._sites.values(), strict=True)
        )

    def _start_as_recorded(self, arrivals: Iterable[Lifetime]) -> None:
        """VMs that were running when the record began are where they were, if they fit."""
        rules = Occupancy(self._snapshot())
        for lifetime in arrivals:
            if lifetime.host and not rules.why_no_room(lifetime.vm, lifetime.host):
                rules.put(lifetime.vm, lifetime.host)
                self._cloud.place(self._now, lifetime.vm.id, lifetime.host)

    def _round(self) -> None:
        cloud, scenario = self._cloud, self._scenario
        if self._history:
            for vm_id, beta in self._workload.new_betas().items():
                if vm_id in cloud.vms:
                    cloud.set_estimate(vm_id, beta)
            self._checker.check_caps_again()
        snapshot = self._snapshot(sample=True)
        if self._controlled:
            plan = rounds.plan_round(self._planner, snapshot)
        else:
            plan = self._planner.plan(snapshot)
        self._checker.require_sound(snapshot, plan)
        for vm_id, target in plan.migrations.items():
            vm = cloud.vms[vm_id]
            assert vm.host is not None
            sites = (self._sites[cloud.hosts[host].site] for host in (vm.host, target))
            self._meter.count_migration(vm, *sites)
        self._meter.totals.relief_migrations += len(plan.relief)
        cloud.apply(self._now, plan)
        self._moves += [self._now] * len(plan.migrations)
        self._placer, self._sites_at_round = None, self._sites
        share_done = (self._now - scenario.start) / (scenario.end - scenario.start)
        if share_done * _SNAPSHOTS_KEPT >= len(self._snapshots) + 0.5:
            self._snapshots.append(snapshot)

    def _place(self, vm: VM) -> str | None:
        """Answer for one VM, as the controller does between rounds. Without room it waits."""
        ranked = self._placer.rank(vm, limit=1) if self._placer else []
        if not ranked and (self._placer is None or self._placer_missed_departures):
            planner, snapshot = self._planner, self._snapshot()
            controlled = self._controlled
            self._placer = (
                rounds.placer_for(planner, snapshot) if controlled else planner.placer(snapshot)
            )
            self._placer_missed_departures = False
            ranked = self._placer.rank(vm, limit=1)
        if not (self._placer and ranked):
            return None
        host, sites = ranked[0], tuple(self._sites.values())
        frame = Snapshot(time=self._now, sites=sites, hosts=(), vms=())
        self._checker.require_sound(frame, Plan(placements={vm.id: host}))
        self._placer.reserve(vm, host)
        self._cloud.place(self._now, vm.id, host)
        return host

    def _lift_caps(self, hosts: Iterable[str]) -> None:
        """Do as the agents of `hosts` would: lift a cap that harms a VM."""
        cloud = self._cloud
        if capped := cloud.capped.intersection(hosts):
            self._meter.read_changes()
            for name in sorted(capped.intersection(self._meter.harmful_caps())):
                cloud.set_mhz(self._now, name, cloud.hosts[name].max_mhz)

    def _snapshot(self, sample: bool = False) -> Snapshot:
        """What a planner sees now. With `sample`, the usage history first takes a sample."""
        while self._moves and self._now - self._moves[0] >= HOUR:
            self._moves.popleft()
        hosts = self._scenario.hosts
        if overloaded := set(self._meter.overloaded_hosts()):
            hosts = tuple(replace(h, overloaded=True) if h.name in overloaded else h for h in hosts)
        sites = (self._conditions.with_history(site, self._now) for site in self._sites.values())
        snapshot = Snapshot(
            time=self._now,
            sites=tuple(self._peaks.with_terms(site, self._now) for site in sites),
            hosts=hosts,
            vms=tuple(self._cloud.vms.values()),
            costs=self._terms.costs,
            limits=self._terms.limits.after_migrations(len(self._moves)),
        )
        if self._history and sample:
            self._history.add(snapshot, self._workload.take_sample(), self._overloaded)
            self._overloaded = set()
        return self._history.annotate(snapshot) if self._history else snapshot

    def _take_sample(self) -> None:
        cloud, meter = self._cloud, self._meter
        self._samples.append(
            Sample(
                time=self._now,
                it_kw=meter.watts / 1000,
                net_cost=meter.totals.net_cost,
                active_hosts=meter.active_hosts,
                capped_hosts=len(cloud.capped),
                overloaded_share=meter.totals.overloaded_share,
            )
        )
        self._occurrences.update(meter.vms_by_beta_and_mhz(BETA_BINS))


def _as_it_arrives(lifetime: Lifetime) -> VM:
    """All that a planner learns of a VM: not its end, and not its trace."""
    if lifetime.usage:
        return replace(lifetime.vm, started=lifetime.start, beta=UNKNOWN_BETA, peak_beta=None)
    return replace(lifetime.vm, started=lifetime.start)
