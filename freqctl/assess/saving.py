"""A year's saving: the cloud as it ran against a planner's schedule, on the same samples.

The simulator makes the schedule. Both are then costed here on every sample, with what the
simulator leaves out: spare hosts that stay on, and the standby power of those that are off.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from oslo_config import cfg

from freqctl.assess.counters import Work, by_host
from freqctl.assess.history import History
from freqctl.conf import model
from freqctl.controller.planning.spares import pools, spares_wanted
from freqctl.model import MeasuredCurve, Site, contention
from freqctl.model.curve_fit import predict
from freqctl.model.numbers import Floats, Mask
from freqctl.scenario import Scenario
from freqctl.signals.contracts import as_billed
from freqctl.simulator.run import Run

HOURS_A_YEAR = 8760
CROWDED = 0.9  # a busy share at which VMs begin to wait


class Amount(NamedTuple):
    money: float
    kwh: float  # with cooling
    co2_kg: float


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What one way to run the cloud comes to, in each step."""

    spent: Floats  # a row for each field of `Amount`
    it_kw: Floats
    hosts_on: Floats
    overloaded_share: float  # of VM time
    crowded_share: float


@dataclass(frozen=True, kw_only=True)
class Saving:
    """All amounts are for a year."""

    today: Outcome
    planned: Outcome
    settled: slice  # the steps that stand for a year
    bill: Amount
    levers: Mapping[str, Amount]  # each on top of those before it
    low: Amount
    high: Amount
    moves_a_day: float  # once it has settled
    first_moves: int  # until then
    unserved_vm_hours: float

    @property
    def expected(self) -> Amount:
        return Amount(*map(sum, zip(*self.levers.values(), strict=True)))


class Costing:
    """Works out what one scenario's hosts draw and cost, under each way to run them."""

    def __init__(
        self, history: History, scenario: Scenario, conf: cfg.ConfigOpts, gone: Collection[str]
    ) -> None:
        """Hosts that are `gone` draw nothing while they are empty."""
        self._grid, self._steps = history.grid, slice(history.steps.start, history.steps.stop)
        self._hosts, self._gone, self._conf = scenario.hosts, gone, conf
        self._doubt, costs = history.findings.power_doubt, model.costs(conf)
        spans = [(history.grid.time(step - 1), history.grid.time(step)) for step in history.steps]
        self._per_it_kw: dict[str, Floats] = {}
        for site in scenario.sites:
            price, temperature, carbon = (
                np.array([(series and series.mean(*span)) or 0.0 for span in spans])
                for series in (
                    as_billed(site.prices, site.contract),
                    site.temperatures,
                    site.carbon,
                )
            )
            cooled = Site(name=site.name, price_per_kwh=0, fixed_pue=site.fixed_pue)
            pue = np.array([costs.pue(replace(cooled, temperature_c=each)) for each in temperature])
            kwh = pue * history.grid.step_s / 3600
            self._per_it_kw[site.name] = np.array([kwh * price, kwh, kwh * carbon / 1000])

    def saving(self, vms: Sequence[Work], recorded: Run, planned: Run) -> Saving:
        """The outcomes are today's, and then those with one more lever each."""
        homeless = self._as_in(recorded, (vm for vm in vms if not all(x for _, x in vm.hosts)))
        as_ran = [vm for vm in vms if all(host for _, host in vm.hosts)] + homeless
        moved = self._as_in(planned, vms)
        outcomes = (
            self._outcome(as_ran, switches_off=False),
            self._outcome(as_ran),
            self._outcome(moved),
            self._outcome(moved, self._caps(planned)),
        )
        count, a_day = len(outcomes[0].it_kw), 86_400 // self._grid.step_s
        settled = slice(-(count // a_day // 2 * a_day or (count + 1) // 2), None)
        a_year = HOURS_A_YEAR * 3600 / self._grid.step_s

        def yearly(steps: slice) -> Floats:
            spent = np.array([outcome.spent[:, steps].mean(axis=1) for outcome in outcomes])
            spent[2:, 0] += planned.totals.migration_cost / count
            spent[3, 0] += planned.totals.revenue_loss / count
            return np.asarray(spent * a_year)

        late, whole = yearly(settled), yearly(slice(None))
        ends = np.array([each[0] - each[row] for each in (late, whole) for row in (2, 3)])
        low, high = ends.min(axis=0), ends.max(axis=0)
        since = self._grid.time(self._steps.stop - 1 + settled.start)
        late_moves = sum(x.action == "migrate" and x.time >= since for x in planned.schedule)
        gains = (Amount(*each) for each in (-np.diff(late, axis=0)).tolist())
        return Saving(
            today=outcomes[0],
            planned=outcomes[-1],
            settled=settled,
            bill=Amount(*late[0].tolist()),
            levers=dict(zip(("empty_hosts_off", "packing", "frequency_caps"), gains, strict=True)),
            low=Amount(*(low - abs(low) * self._doubt).tolist()),
            high=Amount(*(high + abs(high) * self._doubt).tolist()),
            moves_a_day=late_moves / -settled.start * a_day,
            first_moves=planned.totals.migrations - late_moves,
            unserved_vm_hours=planned.totals.unserved_vm_hours,
        )

    def _as_in(self, run: Run, vms: Iterable[Work]) -> list[Work]:
        """The VMs on the hosts that `run` gave them.

        One that waited for a host does its work where it ran, so that waiting saves nothing.
        """
        stays: dict[str | None, dict[int, str]] = defaultdict(dict)
        for action in run.schedule:
            stays[action.vm][self._grid.step_after(action.time)] = action.host
        return [
            replace(vm, hosts=sorted(({vm.first: vm.hosts[0][1]} | stays[vm.id]).items()))
            for vm in vms
        ]

    def _caps(self, run: Run) -> dict[str, Floats]:
        caps = {host.name: np.full(self._grid.count, float(host.max_mhz)) for host in self._hosts}
        for action in run.schedule:
            if action.mhz:
                caps[action.host][self._grid.step_after(action.time) :] = action.mhz
        return caps

    def _outcome(
        self,
        vms: Sequence[Work],
        caps: Mapping[str, Floats] | None = None,
        switches_off: bool = True,
    ) -> Outcome:
        steps, count = self._steps, self._grid.count
        running = [vm for vm in vms if not vm.stopped.all()]
        work, vcpus = by_host(running, count), by_host(running, count, "cores")
        held, number = by_host(vms, count, "ram_gb"), by_host(running, count, "count")
        off = self._off({name: ram[steps] > 0 for name, ram in held.items()}, switches_off)
        size = steps.stop - steps.start
        spent, it_kw, hosts_on = np.zeros((3, size)), np.zeros(size), np.zeros(size)
        vm_steps = overloaded = crowded = 0.0
        for host in self._hosts:
            assert isinstance(host.curve, MeasuredCurve)
            name, top = host.name, np.full(size, float(host.max_mhz))
            mhz, cores = caps[name][steps] if caps else top, np.full(size, host.cores)
            load = contention.load(work[name][steps] + host.own_cores, cores, mhz, top)
            standby_w = 0 if name in self._gone else self._conf.ledger.bmc_w
            kw = np.where(off[name], standby_w, predict(host.curve, mhz, load)) / 1000
            spent += kw * self._per_it_kw[host.site]
            it_kw += kw
            hosts_on += ~off[name]
            there, offered = number[name][steps], vcpus[name][steps]
            vm_steps += there.sum()
            overloaded += there[contention.delay(load, offered, cores) > 1].sum()
            crowded += there[(load > CROWDED) & (offered > cores)].sum()
        return Outcome(
            spent=spent,
            it_kw=it_kw,
            hosts_on=hosts_on,
            overloaded_share=float(overloaded / (vm_steps or 1)),
            crowded_share=float(crowded / (vm_steps or 1)),
        )

    def _off(self, in_use: Mapping[str, Mask], switches_off: bool) -> dict[str, Mask]:
        """When each host is off. Each site's pools keep their spares on, as in the controller."""
        never, off = np.zeros(self._steps.stop - self._steps.start, np.bool_), {}
        for pool in pools(self._hosts).values():
            wanted = never + spares_wanted(pool, self._conf.power)
            for host in sorted(pool, key=lambda host: (host.powers_off, -host.offered_cores)):
                empty = ~in_use.get(host.name, never)
                if host.name in self._gone:
                    off[host.name] = empty
                    continue
                off[host.name] = empty & (wanted <= 0) & (host.powers_off and switches_off)
                wanted -= empty * host.in_service
        return off
