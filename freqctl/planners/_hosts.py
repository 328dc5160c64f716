"""What does not change about the hosts during a round, as arrays. A host is its row number."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import fields
from functools import cached_property
from itertools import repeat
from operator import attrgetter

import numpy as np
from numpy.typing import NDArray

from freqctl.model import Host, HostState, MeasuredCurve, PowerCurve
from freqctl.model.numbers import Floats
from freqctl.model.power import STRAIGHT, asleep
from freqctl.model.rules import CORES, RAM_GB, RESOURCES

Ints = NDArray[np.intp]
Mask = NDArray[np.bool_]


def floats(values: Iterable[float]) -> Floats:
    return np.fromiter(values, np.float64)


def ints(values: Iterable[int]) -> Ints:
    return np.fromiter(values, np.intp)


def mask(values: Iterable[bool]) -> Mask:
    return np.fromiter(values, np.bool_)


class HostTable:
    """Rows are in name order, so a tie that is broken by row is broken by name."""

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
        self.usable_cores, self.usable_ram_gb = self.usable[CORES], self.usable[RAM_GB]
        self.max_vm_cores = floats(host.max_vm_cores or np.inf for host in hosts)
        self.max_vm_ram_gb = floats(host.max_vm_ram_gb or np.inf for host in hosts)

        self.on = mask(host.state is HostState.ON for host in hosts)
        self.in_service = self.on | mask(host.state is HostState.OFF for host in hosts)
        self.stale = mask(host.stale for host in hosts)
        self.overloaded = mask(host.overloaded for host in hosts)
        self.powers_off = mask(host.powers_off for host in hosts)

        # One column for each step, from f_max down. A host with fewer steps repeats its lowest.
        self.measured = mask(isinstance(host.curve, MeasuredCurve) for host in hosts)
        self.steps_mhz = [host.steps_mhz for host in hosts]
        self.step_count = ints(map(len, self.steps_mhz))
        self.mhz, self.idle_w, self.peak_w = _power_tables(hosts)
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
    tables = np.empty((3, len(hosts), width))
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
        shape_of = attrgetter("bend", "knee", "empty_w")
        shapes[list(measured)] = np.array(list(map(shape_of, measured.values())), float)
    return shapes.T


def _idle_and_peak_w(curves: Sequence[PowerCurve], mhz: Sequence[int]) -> Floats:
    """By curve and step. The curves are all the same, or measured at the same frequencies."""
    first = curves[0]
    if not isinstance(first, MeasuredCurve):
        return np.array([[list(map(first.idle_at, mhz))], [list(map(first.peak_at, mhz))]])
    points = np.array(list(map(attrgetter("idle_w", "peak_w"), curves))).transpose(1, 0, 2)
    position = np.interp(mhz, first.mhz, range(len(first.mhz)))
    below, above = (points[..., side(position).astype(np.intp)] for side in (np.floor, np.ceil))
    return np.asarray(below + position % 1 * (above - below))
