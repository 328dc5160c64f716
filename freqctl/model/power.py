"""What draws power: a host (Eq. 1 and 2, or a measured curve), its cooling, and a migration."""

import math
from dataclasses import dataclass

import numpy as np

from freqctl.model.numbers import Real

# Deep sleep needs every CPU idle at once, so it ends at about one busy CPU in a hundred.
AWAKE_LOAD = 0.01

Shape = tuple[float, float, float]  # a curve's bend and knee, and the watts that deep sleep saves
STRAIGHT: Shape = 0.0, 0.5, 0.0

MB_PER_GB = 1000


@dataclass(frozen=True, slots=True)
class CubicCurve:
    """The paper's curve. Its load is `utilisation`, the share of the host that is allocated."""

    idle_w: float = 100.0
    base_w: float = 150.0
    dif_w: float = 15.0
    base_mhz: float = 1000.0

    def idle_at(self, mhz: float) -> float:
        return self.idle_w

    def peak_at(self, mhz: float) -> float:
        """Eq. 1."""
        return self.base_w + self.dif_w * ((mhz - self.base_mhz) / self.base_mhz) ** 3

    def watts_at(self, mhz: float, load: float) -> float:
        return watts(self.idle_w, self.peak_at(mhz), load)

    def shape_at(self, mhz: float) -> Shape:
        return STRAIGHT


@dataclass(frozen=True, slots=True)
class MeasuredCurve:
    """Power measured at ascending frequencies. Its load is `busy_share`, the CPU time in use.

    Beyond the first and the last frequency it stays level, so it promises no saving there.
    """

    mhz: tuple[float, ...]
    idle_w: tuple[float, ...]  # awake, with next to nothing to do
    peak_w: tuple[float, ...]
    bend: float = 0.0  # how far it is above the straight line at the knee, over peak less idle
    knee: float = 0.5  # the load where second threads begin, or memory saturates
    empty_w: float | None = None  # in deep sleep, where that is less than `idle_w`

    def idle_at(self, mhz: float) -> float:
        return float(np.interp(mhz, self.mhz, self.idle_w))

    def peak_at(self, mhz: float) -> float:
        return float(np.interp(mhz, self.mhz, self.peak_w))

    def watts_at(self, mhz: float, load: float) -> float:
        return shaped_watts(self.idle_at(mhz), self.peak_at(mhz), load, *self.shape_at(mhz))

    def shape_at(self, mhz: float) -> Shape:
        sleep_w = 0.0 if self.empty_w is None else self.idle_at(mhz) - self.empty_w
        return self.bend, self.knee, sleep_w


PowerCurve = CubicCurve | MeasuredCurve


def watts(idle_w: Real, peak_w: Real, load: Real) -> Real:
    """Eq. 2."""
    return idle_w + load * (peak_w - idle_w)


def shaped_watts(
    idle_w: Real, peak_w: Real, load: Real, bend: Real, knee: Real, sleep_w: Real
) -> Real:
    """Eq. 2 for a curve with a `Shape`."""
    return watts(idle_w, peak_w, bent(load, bend, knee)) - sleep_w * asleep(load)


def bent(load: Real, bend: Real, knee: Real) -> Real:
    """The load that Eq. 2 takes for a curve with a bend: two straight lines, from 0 to 1.

    Past a load of 1 it is the load, as work that must wait is paid for at the average.
    """
    rising, falling = load / knee, (1 - load) / (1 - knee)
    return load + bend * (rising * (load < knee) + falling * (load >= knee) * (load < 1))


def asleep(load: Real) -> Real:
    """The share of time in deep sleep."""
    return (1 - load / AWAKE_LOAD) * (load < AWAKE_LOAD)


def utilisation(cores_share: Real, ram_share: Real) -> Real:
    """The paper's load of a host, from the shares of its cores and RAM that are allocated."""
    return (cores_share + ram_share) / 2


def busy_share(share_at_max: Real, mhz: Real, max_mhz: Real) -> Real:
    """The share of CPU time in use at `mhz`: the same work keeps a slower CPU busy for longer.

    The result may pass 1. Clamping it would count work that is left undone as energy saved.
    """
    return share_at_max * max_mhz / mhz


@dataclass(frozen=True, slots=True)
class Cooling:
    """Cooling overhead from the outside temperature (Xu, Feng and Li 2013)."""

    quadratic: float = 7.1705e-5
    linear: float = 0.0041
    constant: float = 1.0743

    def ppue(self, temperature_c: float) -> float:
        """Partial PUE of a site that is cooled with outside air."""
        if self.quadratic > 0:
            # The fit turns upward near −29 °C, but colder air never needs more cooling.
            temperature_c = max(temperature_c, -self.linear / (2 * self.quadratic))
        return self.quadratic * temperature_c**2 + self.linear * temperature_c + self.constant


@dataclass(frozen=True, slots=True)
class MigrationModel:
    """The energy of a pre-copy live migration (Liu et al. 2011)."""

    joules_per_mb: float = 0.512
    fixed_joules: float = 20.165
    dirty_ratio: float = 0.3  # the share of a pass's pages that the next pass sends again
    stop_mb: float = 100.0  # the VM is paused once no more than this is left

    def traffic_mb(self, ram_gb: float, disk_gb: float = 0) -> float:
        """Memory is sent in passes that shrink, and a local disk once."""
        memory_mb = ram_gb * MB_PER_GB
        if memory_mb > self.stop_mb:
            passes = math.ceil(math.log(self.stop_mb / memory_mb, self.dirty_ratio))
            memory_mb = memory_mb * (1 - self.dirty_ratio ** (passes + 1)) / (1 - self.dirty_ratio)
        return memory_mb + disk_gb * MB_PER_GB

    def joules(self, ram_gb: float, disk_gb: float = 0) -> float:
        return self.joules_per_mb * self.traffic_mb(ram_gb, disk_gb) + self.fixed_joules
