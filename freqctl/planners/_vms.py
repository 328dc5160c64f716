"""The VMs of a snapshot as arrays, and what they cost on a host: `model.tradeoff` for many."""

import math
from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, count, repeat
from math import nan

import numpy as np

from freqctl.model import VM, Snapshot, Tariff, Usage, contention, power
from freqctl.model.numbers import Floats
from freqctl.model.rules import CORES, RAM_GB, RESOURCES, size_of
from freqctl.model.tradeoff import SLOWDOWN_TOLERANCE
from freqctl.planners._hosts import HostTable, Ints, Mask, floats, ints

NOWHERE = -1  # the host of a VM that has none


class VMTable:
    """A VM is its number: the placed ones come first, and then the waiting ones."""

    def __init__(self, given: Sequence[VM], earlier: "VMTable | None" = None) -> None:
        """Few VMs change between rounds, so the others' columns are taken from `earlier`."""
        self.placed = [vm for vm in given if vm.host is not None]
        self.waiting = [vm for vm in given if vm.host is None]
        self.all = vms = self.placed + self.waiting
        self._read = vms  # those that `_columns` was read from
        if earlier and earlier._read:
            column = dict(zip(map(id, earlier._read), count()))
            known = ints(map(column.get, map(id, vms), repeat(-1)))
            self._columns: Floats = earlier._columns.take(known, axis=1)
            new = np.flatnonzero(known < 0)
            self._columns[:, new] = _columns_of([vms[number] for number in new.tolist()])
        else:
            self._columns = _columns_of(vms)
        self.size, columns = self._columns[: len(RESOURCES)], self._columns[len(RESOURCES) :]
        self.beta, self.peak_beta, busy_cores, self.max_slowdown, self.copied_disk_gb = columns[:5]
        self.running, self.movable, self.in_group = columns[5:] > 0
        self.work_cores = busy_cores * self.running
        self._homes: tuple[object, Ints] = None, ints(())
        self._cpu: tuple[tuple[object, float], Floats] = (None, 0), floats(())

    @cached_property
    def ids(self) -> list[str]:
        return [vm.id for vm in self.all]

    @cached_property
    def number(self) -> dict[str, int]:
        return {id_: number for number, id_ in enumerate(self.ids)}

    def with_moved(self, moved: Iterable[VM]) -> "VMTable":
        """A copy in which some placed VMs have another host, and may be immovable."""
        table = copy(self)
        table.placed, table.movable = self.placed.copy(), self.movable.copy()
        for vm in moved:
            table.placed[self.number[vm.id]], table.movable[self.number[vm.id]] = vm, vm.movable
        table.all, table._homes = table.placed + self.waiting, (None, ints(()))
        return table

    def homes(self, hosts: HostTable) -> Ints:
        """The host of each placed VM."""
        known, homes = self._homes
        if known is not hosts.row:
            self._homes = _, homes = (
                hosts.row,
                ints([hosts.row[vm.host or ""] for vm in self.placed]),
            )
        return homes

    def cpu_demand(self, snapshot: Snapshot) -> Floats:
        """`Snapshot.usage_of` each VM, as a column of `contention.cpu_demand`."""
        (usage_was, limit_was), demand = self._cpu
        if usage_was is not snapshot.usage or limit_was != snapshot.limits.max_overload:
            demand = self._cpu_demand(snapshot)
            self._cpu = (snapshot.usage, snapshot.limits.max_overload), demand
        return demand

    def _cpu_demand(self, snapshot: Snapshot) -> Floats:
        vcpus, width = self.size[CORES], len(Usage._fields)
        work = self.work_cores if snapshot.limits.max_overload else vcpus
        usage = np.array([work, *np.zeros((3, len(work))), vcpus, work])
        if snapshot.usage and snapshot.limits.max_overload:
            rows = map(snapshot.usage.get, self.ids, repeat((nan,) * width))
            given = np.fromiter(chain.from_iterable(rows), np.float64, len(work) * width)
            given = given.reshape(-1, width).T
            usage = np.where(np.isnan(given), usage, given)
        return np.asarray(contention.cpu_demand(vcpus, usage) * self.running)


def _columns_of(vms: Sequence[VM]) -> Floats:
    rows = [
        (
            vm.beta,
            vm.beta if vm.peak_beta is None else vm.peak_beta,
            vm.beta * vm.cores if vm.busy_cores is None else vm.busy_cores,
            nan if vm.max_slowdown is None else vm.max_slowdown,
            vm.copied_disk_gb,
            vm.running,
            vm.movable,
            vm.group is not None,
        )
        for vm in vms
    ]
    sizes = floats(chain.from_iterable(map(size_of, vms))).reshape(-1, len(RESOURCES)).T
    return np.vstack([*sizes, *floats(chain.from_iterable(rows)).reshape(-1, 8).T])


@dataclass(frozen=True, slots=True)
class Loads:
    """All that a host's costs depend on, for each of some VMs or summed for each host."""

    cores: Floats
    ram_gb: Floats
    work_cores: Floats
    billed_cores: Floats  # revenue falls as if this many fully CPU-bound cores were capped
    max_stretch: Floats  # the most that f_max / f - 1 may be under the slowdown limits

    @classmethod
    def of(cls, vms: VMTable, snapshot: Snapshot) -> "Loads":
        """As they are now, which is what a cap goes by."""
        return cls._of(vms, snapshot, vms.work_cores, vms.beta, vms.peak_beta)

    @classmethod
    def expected(cls, vms: VMTable, snapshot: Snapshot) -> "Loads":
        """As they usually are, where that is known, so that a short burst moves no VM."""
        if not (snapshot.usage and snapshot.limits.max_overload):
            return cls.of(vms, snapshot)
        cpu, vcpus = vms.cpu_demand(snapshot), vms.size[CORES]
        busy = contention.needed_cores(cpu, 2) / vcpus + (vms.peak_beta - vms.beta)
        level = cpu[contention.LEVEL]
        return cls._of(vms, snapshot, level, level / vcpus, np.minimum(busy, 1))

    @classmethod
    def _of(
        cls, vms: VMTable, snapshot: Snapshot, work_cores: Floats, beta: Floats, peak_beta: Floats
    ) -> "Loads":
        default = snapshot.limits.max_slowdown
        limit = np.where(
            np.isnan(vms.max_slowdown), math.inf if default is None else default, vms.max_slowdown
        )
        with np.errstate(divide="ignore", over="ignore"):
            max_stretch = (limit + SLOWDOWN_TOLERANCE) / (peak_beta * vms.running)
        # The share of a cut in frequency that comes off the bill: Eq. 4 for a cut from 2 to 1.
        one = np.ones(len(vms.beta))
        tariff, cores = snapshot.costs.tariff, vms.size[CORES]
        if tariff.flavors:
            of = {vm.id: tariff.billed_cores(vm.cores, vm.flavor) for vm in snapshot.vms}
            cores = np.array(list(map(of.get, vms.ids, cores)))
        billed_cores = cores * vms.running * (2 - tariff.billed_mhz(beta, one, 2 * one))
        return cls(vms.size[CORES], vms.size[RAM_GB], work_cores, billed_cores, max_stretch)

    def by_host(self, where: Ints, host_count: int) -> "Loads":
        max_stretch = np.full(host_count, math.inf)
        binds = (where != NOWHERE) & (self.max_stretch < math.inf)
        np.minimum.at(max_stretch, where[binds], self.max_stretch[binds])
        return Loads(
            sum_by_host(self.cores, where, host_count),
            sum_by_host(self.ram_gb, where, host_count),
            sum_by_host(self.work_cores, where, host_count),
            sum_by_host(self.billed_cores, where, host_count),
            max_stretch,
        )


def sum_by_host(values: Floats | Mask, where: Ints, host_count: int) -> Floats:
    """VMs that are NOWHERE are left out."""
    return np.bincount(where - NOWHERE, values, host_count + 1)[1:].astype(np.float64)


def watts(hosts: HostTable, loads: Loads, rows: Ints) -> Floats:
    """Eq. 2 for the non-empty hosts `rows`, by step."""
    mhz = hosts.mhz[rows]
    allocated = power.utilisation(
        loads.cores[rows] / hosts.offered_cores[rows],
        loads.ram_gb[rows] / hosts.offered_ram_gb[rows],
    )
    busy = np.minimum(1.0, (hosts.own_cores[rows] + loads.work_cores[rows]) / hosts.cores[rows])
    load = np.where(
        hosts.measured[rows, None],
        power.busy_share(busy[:, None], mhz, mhz[:, :1]),
        allocated[:, None],
    )
    line = hosts.idle_w[rows], hosts.peak_w[rows], load
    if hosts.is_shaped:
        return power.shaped_watts(*line, hosts.bend[rows], hosts.knee[rows], hosts.sleep_w[rows])
    return power.watts(*line)


def revenue_loss_per_h(billed_cores: Floats, mhz: Floats, tariff: Tariff) -> Floats:
    """`Tariff.loss_per_h` by host and step. A host's first step is its f_max."""
    lost_mhz: Floats = mhz[:, :1] - mhz
    priced_mhz = mhz[:, :1] if tariff.is_price_list else tariff.base_mhz
    return tariff.cpu_per_h * billed_cores[:, None] * lost_mhz / priced_mhz


def usable_steps(hosts: HostTable, loads: Loads, rows: Ints) -> Mask:
    """The steps that a host has and that slow none of its VMs past a limit."""
    mhz = hosts.mhz[rows]
    exists = np.arange(mhz.shape[1]) < hosts.step_count[rows, None]
    within_limits: Mask = mhz[:, :1] / mhz - 1 <= loads.max_stretch[rows, None]
    return exists & within_limits
