"""What hosts draw and forgo at each step: `model.tradeoff`, for all hosts at once."""

import math
from dataclasses import dataclass

import numpy as np

from freqctl.model import Snapshot, Tariff, power
from freqctl.model.numbers import Floats
from freqctl.model.tradeoff import SLOWDOWN_TOLERANCE
from freqctl.planners._hosts import HostTable, Ints, Mask
from freqctl.planners._vms import NOWHERE, VMTable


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
        default = snapshot.limits.max_slowdown
        limit = _or(vms.max_slowdown, math.inf if default is None else default)
        guarded_beta = _or(vms.peak_beta, vms.beta) * vms.running
        with np.errstate(divide="ignore", over="ignore"):
            max_stretch = (limit + SLOWDOWN_TOLERANCE) / guarded_beta
        # The share of a cut in frequency that comes off the bill: Eq. 4 for a cut from 2 to 1.
        one = np.ones(len(vms.beta))
        billed_share = 2 - snapshot.costs.tariff.billed_mhz(vms.beta, one, 2 * one)
        return cls(
            vms.cores,
            vms.ram_gb,
            _or(vms.busy_cores, vms.beta * vms.cores) * vms.running,
            vms.cores * vms.running * billed_share,
            max_stretch,
        )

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


def sum_by_host(values: Floats, where: Ints, host_count: int) -> Floats:
    """VMs that are NOWHERE are left out."""
    return np.bincount(where - NOWHERE, values, host_count + 1)[1:].astype(np.float64)


def _or(given: Floats, otherwise: Floats | float) -> Floats:
    return np.where(np.isnan(given), otherwise, given)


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
    return power.watts(hosts.idle_w[rows], hosts.peak_w[rows], load)


def revenue_loss_per_h(hosts: HostTable, loads: Loads, rows: Ints, tariff: Tariff) -> Floats:
    """Eq. 3 at f_max less Eq. 3 at each step."""
    lost_mhz: Floats = hosts.mhz[rows, :1] - hosts.mhz[rows]
    return tariff.cpu_per_h * loads.billed_cores[rows, None] * lost_mhz / tariff.base_mhz


def usable_steps(hosts: HostTable, loads: Loads, rows: Ints) -> Mask:
    """The steps that a host has and that slow none of its VMs past a limit."""
    mhz = hosts.mhz[rows]
    exists = np.arange(mhz.shape[1]) < hosts.step_count[rows, None]
    within_limits: Mask = mhz[:, :1] / mhz - 1 <= loads.max_stretch[rows, None]
    return exists & within_limits
