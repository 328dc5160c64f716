"""A snapshot's hosts and VMs as arrays. Nothing here changes while a planner works."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from copy import copy
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import chain, count, repeat
from operator import attrgetter
from typing import Any, Generic, TypeVar

import numpy as np

from freqctl.model import (
    VM,
    Host,
    HostState,
    MeasuredCurve,
    PowerCurve,
    Snapshot,
    Usage,
    contention,
)
from freqctl.model.numbers import Floats, Ints, Mask
from freqctl.model.power import STRAIGHT, asleep
from freqctl.model.rules import CORES, RAM_GB, RESOURCES, ROOM_TOLERANCE, size_of
from freqctl.model.tradeoff import SLOWDOWN_TOLERANCE

SLACK = ROOM_TOLERANCE / 2  # so that what fits here also fits by the rules, whatever the rounding

NOWHERE = -1  # the host of a VM that has none
Table = TypeVar("Table")


def floats(values: Iterable[float]) -> Floats:
    return np.fromiter(values, np.float64)


def ints(values: Iterable[int]) -> Ints:
    return np.fromiter(values, np.intp)


def mask(values: Iterable[bool]) -> Mask:
    return np.fromiter(values, np.bool_)


class HostTable:
    """The hosts, each known by its row. Rows are in name order, so ties go by name."""

    def __init__(self, given: Sequence[Host]) -> None:
        self._hosts = hosts = sorted(given, key=attrgetter("name"))
        self.names = [host.name for host in hosts]
        self.row = {name: row for row, name in enumerate(self.names)}
        self.site_names = sorted({host.site for host in hosts})
        site_number = {name: number for number, name in enumerate(self.site_names)}
        self.site = ints(site_number[host.site] for host in hosts)

        self.cores = floats(host.cores for host in hosts)
        self.own_cores = floats(host.own_cores for host in hosts)
        self.offered_cores = floats(host.offered_cores for host in hosts)
        self.offered_ram_gb = floats(host.offered_ram_gb for host in hosts)
        # By resource and host.
        self.usable = np.array([floats(map(each.usable_on, hosts)) for each in RESOURCES])
        accepted = np.full_like(self.usable, np.inf)
        accepted[CORES] = [host.max_vm_cores or np.inf for host in hosts]
        accepted[RAM_GB] = [host.max_vm_ram_gb or np.inf for host in hosts]
        self.largest_vm = np.minimum(self.usable, accepted - SLACK)  # these limits have no slack

        self.on = mask(host.state is HostState.ON for host in hosts)
        self.in_service = self.on | mask(host.state is HostState.OFF for host in hosts)
        self.stale = mask(host.stale for host in hosts)
        self.overloaded = mask(host.overloaded for host in hosts)
        self.any_overloaded = bool(self.overloaded.any())
        self.powers_off = mask(host.powers_off for host in hosts)

        # One column for each step, from f_max down. A host with fewer steps repeats its lowest.
        self.measured = mask(isinstance(host.curve, MeasuredCurve) for host in hosts)
        self.step_count = ints(len(host.steps_mhz) for host in hosts)
        self.mhz, self.idle_w, self.peak_w = _power_tables(hosts)
        self.stretch = self.mhz[:, :1] / self.mhz - 1  # how much longer CPU-bound work takes
        self.bend, self.knee, empty_w = _shapes(hosts)[..., None]
        self.sleep_w = np.nan_to_num(self.idle_w - empty_w)
        self.is_shaped = bool(self.bend.any() or self.sleep_w.any())
        # What a host draws without VMs, over what it would draw if they kept it awake.
        asleep_w = self.sleep_w[:, 0] * asleep(self.own_cores / self.cores)
        self.left_when_empty = ~self.powers_off * (1 - asleep_w / self.idle_w[:, 0].clip(1e-9))

    @cached_property
    def kind(self) -> Ints:
        """A number that hosts share when they differ only in name."""
        kinds: dict[Hashable, int] = {}
        traits = attrgetter(*(field.name for field in fields(Host) if field.name != "name"))
        return ints(kinds.setdefault(traits(host), len(kinds)) for host in self._hosts)

    @cached_property
    def size_rank(self) -> Ints:
        """Rises with the offered cores, and then with the offered RAM."""
        return np.unique(self.offered_cores + 1j * self.offered_ram_gb, return_inverse=True)[1]

    def __len__(self) -> int:
        return len(self.names)

    def named(self, names: Iterable[str]) -> Mask:
        """The hosts among `names`; unknown names are ignored."""
        found = np.zeros(len(self) + 1, np.bool_)
        found[ints(map(self.row.get, names, repeat(len(self))))] = True
        return found[:-1]


def _power_tables(hosts: Sequence[Host]) -> Floats:
    """Frequency, idle power and peak power, each by host and step."""
    width = max((len(host.steps_mhz) for host in hosts), default=1)
    # Measured curves differ from host to host, but seldom in where they were measured.
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for row, host in enumerate(hosts):
        curve = host.curve
        alike[host.steps_mhz, curve.mhz if isinstance(curve, MeasuredCurve) else curve].append(row)
    # In memory the hosts of a step lie together, since NumPy is slow on many short rows.
    tables = np.empty((3, width, len(hosts))).transpose(0, 2, 1)
    for rows in alike.values():
        steps_mhz = hosts[rows[0]].steps_mhz
        mhz = steps_mhz[::-1] + steps_mhz[:1] * (width - len(steps_mhz))
        tables[0, rows] = mhz
        tables[1:, rows] = _idle_and_peak_w([hosts[row].curve for row in rows], mhz)
    return tables


def _shapes(hosts: Sequence[Host]) -> Floats:
    """The curves' bends, knees and empty watts, which are NaN where there is no deep sleep."""
    shapes = np.tile([*STRAIGHT[:2], np.nan], (len(hosts), 1))
    curves = map(attrgetter("curve"), hosts)
    if measured := {n: c for n, c in enumerate(curves) if isinstance(c, MeasuredCurve)}:
        for column, name in enumerate(("bend", "knee", "empty_w")):
            shapes[list(measured), column] = list(map(attrgetter(name), measured.values()))
    return shapes.T


def _idle_and_peak_w(curves: Sequence[PowerCurve], mhz: Sequence[int]) -> Floats:
    """By curve and step. The curves are all the same, or measured at the same frequencies."""
    first = curves[0]
    if not isinstance(first, MeasuredCurve):
        return np.array([[list(map(first.idle_at, mhz))], [list(map(first.peak_at, mhz))]])
    points = np.array([list(map(attrgetter(name), curves)) for name in ("idle_w", "peak_w")])
    position = np.interp(mhz, first.mhz, range(len(first.mhz)))
    below, above = (points[..., side(position).astype(np.intp)] for side in (np.floor, np.ceil))
    return np.asarray(below + position % 1 * (above - below))


class VMTable:
    """The VMs, each known by its number. The placed ones come first, and then the waiting ones."""

    def __init__(self, given: Sequence[VM], earlier: "VMTable | None" = None) -> None:
        """Few VMs change between rounds, so the others' columns are taken from `earlier`."""
        # In a large cloud, fetching the VMs from memory is most of the work, so do it seldom.
        self.placed: list[VM] = []
        self.waiting: list[VM] = []
        self._host_names: list[str] = []  # of the placed ones
        for vm in given:
            if vm.host is None:
                self.waiting.append(vm)
            else:
                self.placed.append(vm)
                self._host_names.append(vm.host)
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
        self._on_hosts: tuple[HostTable, Ints, Floats] | None = None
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
        table._host_names = self._host_names.copy()
        for vm in moved:
            number = self.number[vm.id]
            table.placed[number], table.movable[number] = vm, vm.movable
            table._host_names[number] = vm.host or ""
        table.all, table._on_hosts = table.placed + self.waiting, None
        return table

    def on_hosts(self, hosts: HostTable) -> tuple[Ints, Floats]:
        """The host of each placed VM, and what they take of each resource on each host."""
        known = self._on_hosts
        if not known or known[0] is not hosts:
            homes = ints(map(hosts.row.__getitem__, self._host_names))
            used = [sum_by_host(taken[: len(homes)], homes, len(hosts)) for taken in self.size]
            self._on_hosts = known = hosts, homes, np.array(used)
        return known[1:]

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
            rows = map(snapshot.usage.get, self.ids, repeat((math.nan,) * width))
            given = np.fromiter(chain.from_iterable(rows), np.float64, len(work) * width)
            given = given.reshape(-1, width).T
            usage = np.where(np.isnan(given), usage, given)
        return np.asarray(contention.cpu_demand(vcpus, usage) * self.running)


def _columns_of(vms: Sequence[VM]) -> Floats:
    """Reads each VM once, and keeps no tuple: many would set off the garbage collector."""
    rows = (
        (
            *size_of(vm),
            vm.beta,
            vm.beta if vm.peak_beta is None else vm.peak_beta,
            vm.beta * vm.cores if vm.busy_cores is None else vm.busy_cores,
            math.nan if vm.max_slowdown is None else vm.max_slowdown,
            vm.copied_disk_gb,
            vm.running,
            vm.movable,
            vm.group is not None,
        )
        for vm in vms
    )
    width = len(RESOURCES) + 8
    values = np.fromiter(chain.from_iterable(rows), np.float64, len(vms) * width)
    return values.reshape(-1, width).T.copy()


class _LastTable(Generic[Table]):
    """Keeps the last table built: the steps of a round read the same tuples. It alters no plan."""

    def __init__(self, build: Callable[[Any, Table | None], Table]) -> None:
        self._build = build
        self._last: tuple[object, Table] = (), build((), None)

    def __call__(self, given: tuple[object, ...]) -> Table:
        known, table = self._last
        if known is not given and known != given:
            self._last = _, table = given, self._build(given, table)
        return table

    def remember(self, given: tuple[object, ...], table: Table) -> None:
        self._last = given, table


host_table = _LastTable[HostTable](lambda hosts, earlier: HostTable(hosts))
vm_table = _LastTable[VMTable](VMTable)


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
        """The VMs' loads as they are now, which is what a cap goes by."""
        return cls._of(vms, snapshot, vms.work_cores, vms.beta, vms.peak_beta)

    @classmethod
    def expected(cls, vms: VMTable, snapshot: Snapshot) -> "Loads":
        """The VMs' usual loads, where those are known, so that a short burst moves no VM."""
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
    """Sum a value of each VM over the hosts in `where`, leaving out VMs that are NOWHERE."""
    return np.asarray(np.bincount(where - NOWHERE, values, host_count + 1)[1:], np.float64)
