"""Adds up energy, money, slowdown, overload and peaks, exactly, from one change to the next."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from itertools import chain

import numpy as np

from freqctl.model import VM, Costs, Limits, MeasuredCurve, PowerTerms, Site, contention, power
from freqctl.model.contract import MONTH_H, QUARTER_H
from freqctl.model.numbers import Floats, Ints
from freqctl.model.pricing import slowdown
from freqctl.model.tradeoff import SLOWDOWN_TOLERANCE
from freqctl.scenario import Scenario
from freqctl.signals.series import HOUR, HOUR_S
from freqctl.simulator.cloud import Cloud
from freqctl.simulator.run import Totals
from freqctl.simulator.usage import NOWHERE, Workload

# A host's readings, which hold until it changes. Those of its VMs are summed over them.
_READINGS = range(8)
_WATTS, _IN_USE, _VMS, _LIST_PRICE, _LOSS, _SLOWDOWN, _OVER_LIMIT, _OVERLOADED = _READINGS

_QUARTER_S = QUARTER_H * HOUR_S
_TOLERANCE_KW = 1e-6


class Meter:
    """Meters the hosts, reading only those that changed. A host is its row in the cloud's list."""

    def __init__(
        self, cloud: Cloud, workload: Workload, costs: Costs, limits: Limits, has_carbon: bool
    ) -> None:
        self.totals = Totals(emissions_kg=0.0 if has_carbon else None)
        self.site_kwh: dict[str, float] = defaultdict(float)  # with cooling
        self._cloud, self._workload, self._costs = cloud, workload, costs
        own_limits = map(limits.slowdown_for, workload.vms)
        self._limit = np.array([math.inf if limit is None else limit for limit in own_limits])

        self._hosts = hosts = list(cloud.hosts.values())
        self._row = {host.name: row for row, host in enumerate(hosts)}
        self._site_names, self._site = np.unique([host.site for host in hosts], return_inverse=True)
        self._sizes = np.array(
            [(h.cores, h.own_cores, h.offered_cores, h.offered_ram_gb, h.max_mhz) for h in hosts]
        ).T
        self._measured = np.array([isinstance(host.curve, MeasuredCurve) for host in hosts])
        self._is_shaped = any(h.curve.shape_at(h.max_mhz) != power.STRAIGHT for h in hosts)
        self._stays_on = np.array([not host.powers_off for host in hosts])
        self._speeds = np.ones((6, len(hosts)))  # MHz, idle watts, peak watts and the shape
        self._at_mhz: dict[tuple[int, int], tuple[float, ...]] = {}
        self._readings = np.zeros((len(_READINGS), len(hosts)))
        self._worst = np.zeros((2, len(hosts)))  # slowdown and load
        self._cap_harms = np.zeros(len(hosts), np.bool_)
        self._sums, self._site_watts = self._readings.sum(axis=1), np.zeros(len(self._site_names))

    @property
    def watts(self) -> float:
        return float(self._sums[_WATTS])

    @property
    def active_hosts(self) -> int:
        return int(self._sums[_IN_USE])

    def overloaded_hosts(self) -> list[str]:
        return [self._hosts[row].name for row in np.flatnonzero(self._readings[_OVERLOADED])]

    def vms_by_beta_and_mhz(self, bins: int) -> dict[tuple[int, int], int]:
        """How many running VMs have each ⌊β × bins⌋ and frequency."""
        workload = self._workload
        vms = np.flatnonzero((workload.host != NOWHERE) & (workload.running > 0))
        mhz = self._speeds[0, workload.host[vms]].astype(int)
        keys = mhz * (bins + 1) + (workload.beta[vms] * bins).astype(int)
        found = zip(*(each.tolist() for each in np.unique(keys, return_counts=True)), strict=True)
        return {(key % (bins + 1), key // (bins + 1)): count for key, count in found}

    def harmful_caps(self) -> list[str]:
        """The capped hosts that are overloaded, or whose cap slows a VM past its limit."""
        return [self._hosts[row].name for row in np.flatnonzero(self._cap_harms)]

    def read_changes(self, new_load_on: Ints | None = None) -> None:
        cloud, workload = self._cloud, self._workload
        for vm_id, name in cloud.moved.items():
            workload.host[workload.number[vm_id]] = NOWHERE if name is None else self._row[name]
        changed = np.zeros(len(self._hosts) + 1, np.bool_)  # the last stands for NOWHERE
        rows = [self._row[name] for name in cloud.changed]
        if rows:
            speeds = np.fromiter(chain.from_iterable(map(self._speed, rows)), np.float64)
            self._speeds[:, rows] = speeds.reshape(len(rows), -1).T
            changed[rows] = True
        if new_load_on is not None:
            changed[new_load_on] = True
        cloud.moved.clear()
        cloud.changed.clear()
        if changed.any():
            self._read(np.flatnonzero(changed), np.flatnonzero(changed[workload.host]))
            self._sums = self._readings.sum(axis=1)
            self._site_watts = np.bincount(self._site, self._readings[_WATTS]).astype(np.float64)
            self.totals.peak_active_hosts = max(self.totals.peak_active_hosts, self.active_hosts)

    def run_for(self, hours: float, sites: Mapping[str, Site]) -> dict[str, float]:
        """Add `hours` at the present readings to the totals. Return each site's kW with cooling."""
        totals, site_kw = self.totals, {}
        for name, watts in zip(self._site_names.tolist(), self._site_watts.tolist(), strict=True):
            site = sites[name]
            it_kwh = watts / 1000 * hours
            total_kwh = it_kwh * self._costs.pue(site)
            self.site_kwh[name] += total_kwh
            site_kw[name] = watts / 1000 * self._costs.pue(site)
            totals.it_kwh += it_kwh
            totals.it_cost += it_kwh * site.price_per_kwh
            totals.total_kwh += total_kwh
            totals.energy_cost += total_kwh * site.price_per_kwh
            if totals.emissions_kg is not None and site.carbon_g_per_kwh is not None:
                totals.emissions_kg += total_kwh * site.carbon_g_per_kwh / 1000
                totals.carbon_cost += total_kwh * self._costs.carbon_per_kwh(site)
        added = (self._sums * hours).tolist()
        totals.revenue += added[_LIST_PRICE] - added[_LOSS]
        totals.revenue_loss += added[_LOSS]
        totals.vm_hours += added[_VMS]
        totals.unserved_vm_hours += len(self._cloud.waiting) * hours
        totals.lost_vm_hours += added[_SLOWDOWN]
        totals.vm_hours_over_limit += added[_OVER_LIMIT]
        totals.overloaded_vm_hours += added[_OVERLOADED]
        worst_slowdown, worst_load = self._worst.max(axis=1).tolist()
        totals.max_slowdown = max(totals.max_slowdown, worst_slowdown)
        totals.worst_load = max(totals.worst_load, worst_load)
        return site_kw

    def count_migration(self, vm: VM, source: Site, target: Site) -> None:
        totals = self.totals
        totals.migrations += 1
        totals.cross_site_migrations += source.name != target.name
        totals.migration_cost += self._costs.of_migration(
            vm.ram_gb, source, target, vm.copied_disk_gb
        )

    def _speed(self, row: int) -> tuple[float, ...]:
        host = self._hosts[row]
        mhz = self._cloud.mhz[host.name]
        if (speed := self._at_mhz.get((row, mhz))) is None:
            line = host.curve.idle_at(mhz), host.curve.peak_at(mhz)
            speed = self._at_mhz[row, mhz] = mhz, *line, *host.curve.shape_at(mhz)
        return speed

    def _read(self, rows: Ints, vms: Ints) -> None:
        """Read the hosts `rows`, which hold the VMs `vms`."""
        workload, tariff = self._workload, self._costs.tariff
        on = np.searchsorted(rows, workload.host[vms])

        def by_host(values: Floats) -> Floats:
            return np.asarray(np.bincount(on, values, len(rows)), np.float64)

        cores, own_cores, offered_cores, offered_ram_gb, max_mhz = self._sizes[:, rows]
        mhz, idle_w, peak_w, *shape = self._speeds[:, rows]
        vcpus, ram_gb, running = workload.cores[vms], workload.ram_gb[vms], workload.running[vms]
        in_use, count = by_host(np.ones(len(vms))) > 0, by_host(running)
        load = contention.load(by_host(workload.work_cores[vms]) + own_cores, cores, mhz, max_mhz)
        delay = contention.delay(load, by_host(vcpus * running), cores)
        # Work that must wait is still paid for, so a measured curve goes on past a load of 1.
        allocated = power.utilisation(
            by_host(vcpus) / offered_cores, by_host(ram_gb) / offered_ram_gb
        )
        line = idle_w, peak_w, np.where(self._measured[rows], load, allocated)
        watts = power.shaped_watts(*line, *shape) if self._is_shaped else power.watts(*line)

        speed, top, beta = mhz[on], max_mhz[on], workload.beta[vms]
        by_cap = slowdown(workload.guarded_beta[vms], speed, top) * running
        felt = (by_cap * delay[on] + (delay[on] - 1)) * running
        limit = self._limit[vms] + SLOWDOWN_TOLERANCE
        self._readings[:, rows] = (
            watts * (in_use | self._stays_on[rows]),
            in_use,
            count,
            by_host(tariff.price_per_h(vcpus, ram_gb, beta, top, top) * running),
            by_host(tariff.loss_per_h(vcpus, beta, speed, top) * running),
            by_host(felt),
            by_host(running * (felt > limit)),
            count * (delay > 1),
        )
        too_slow = by_host(running * (by_cap > limit)) > 0
        self._cap_harms[rows] = (mhz < max_mhz) & (too_slow | (delay > 1))
        worst_slowdown = np.zeros(len(rows))
        np.maximum.at(worst_slowdown, on, felt)
        self._worst[:, rows] = worst_slowdown, np.minimum(load, delay) * in_use


class PeakMeter:
    """Meters a site's highest quarter of an hour by the clock, and its time over its ceiling.

    It passes over sites that have neither a ceiling nor a demand charge.
    """

    def __init__(self, scenario: Scenario, totals: Totals) -> None:
        self._end, self._totals = scenario.end, totals
        months = (scenario.end - scenario.start) / HOUR / MONTH_H
        self._terms = {
            site.name: PowerTerms(
                max_kw=site.contract.max_kw, price_per_kw=site.contract.price_per_kw_month * months
            )
            for site in scenario.sites
            if site.contract.max_kw is not None or site.contract.demand_price_per_kw_month
        }
        self.peak_kw = dict.fromkeys(self._terms, 0.0)
        self._quarter_kwh: dict[str, float] = defaultdict(float)

    def with_terms(self, site: Site, now: datetime) -> Site:
        """`site` with its `power_terms`. The billing period is the run."""
        if (terms := self._terms.get(site.name)) is None:
            return site
        hours_left = (self._end - now) / HOUR
        terms = replace(terms, paid_kw=self.peak_kw[site.name], hours_left=hours_left)
        return replace(site, power_terms=terms)

    def run(self, start: datetime, end: datetime, site_kw: Mapping[str, float]) -> None:
        if not self._terms:
            return
        at_s, end_s = start.timestamp(), end.timestamp()
        while at_s < end_s:
            if at_s % _QUARTER_S == 0:
                self._quarter_kwh.clear()
            until_s = min(end_s, (at_s // _QUARTER_S + 1) * _QUARTER_S)
            for name, terms in self._terms.items():
                self._add(name, terms, site_kw.get(name, 0.0), (until_s - at_s) / HOUR_S)
            at_s = until_s
        peaks = self.peak_kw.items()
        self._totals.demand_cost = sum(self._terms[name].price_per_kw * kw for name, kw in peaks)

    def _add(self, name: str, terms: PowerTerms, kw: float, hours: float) -> None:
        self._quarter_kwh[name] += kw * hours
        self.peak_kw[name] = max(self.peak_kw[name], self._quarter_kwh[name] / QUARTER_H)
        if terms.max_kw is not None and (over_kw := kw - terms.max_kw) > _TOLERANCE_KW:
            self._totals.site_hours_over_ceiling += hours
            self._totals.worst_kw_over_ceiling = max(self._totals.worst_kw_over_ceiling, over_kw)
