"""What a frequency means to a VM: its slowdown, and its price by Eq. 3 and 4 or a price list.

Both go by β, its CPU-boundedness: 0 for a VM that waits for I/O, 1 for one that only computes.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from freqctl.model.numbers import Real


def demand_from_beta(beta: Real, speed: Real) -> Real:
    """The share of the time that a vCPU runs or waits to run, at the `speed` f / f_max.

    A lower frequency raises it, so the paper's estimate (β is the usage) would chase itself. The
    agent takes β from the inverse of this.
    """
    return beta / (beta + (1 - beta) * speed)


def slowdown(beta: Real, mhz: Real, max_mhz: Real) -> Real:
    """How much longer the VM's work takes at `mhz`: 0.1 is 10% longer."""
    return beta * (max_mhz / mhz - 1)


class Pricing(StrEnum):
    """Which frequency a VM is billed for."""

    PERCEIVED = "perceived"  # the one that it feels
    PERFORMANCE = "performance"  # the host's
    FIXED = "fixed"  # always the maximum


def perceived_mhz(beta: Real, mhz: Real, max_mhz: Real) -> Real:
    """Eq. 4, β · f + (1 − β) · f_max, arranged so that it is exact at f_max."""
    return max_mhz - beta * (max_mhz - mhz)


class FlavorPrice(NamedTuple):
    per_h: float
    cpu_per_h: float  # the part of `per_h` that a cap reduces


@dataclass(frozen=True, slots=True)
class Tariff:
    pricing: Pricing = Pricing.PERCEIVED
    base_per_h: float = 0.027
    cpu_per_h: float = 0.018
    ram_gb_per_h: float = 0.025
    base_mhz: float = 1000.0
    # On a price list, `cpu_per_h` buys a core at full speed, whatever that is on its host.
    is_price_list: bool = False
    flavors: Mapping[str, FlavorPrice] = field(default_factory=dict, hash=False)

    def billed_mhz(self, beta: Real, mhz: Real, max_mhz: Real) -> Real:
        """The paper's f_CPU."""
        if self.pricing is Pricing.PERCEIVED:
            return perceived_mhz(beta, mhz, max_mhz)
        return mhz if self.pricing is Pricing.PERFORMANCE else max_mhz

    def billed_cores(self, cores: Real, flavor: str) -> Real:
        """The cores that, at `cpu_per_h` each, make up the CPU's part of a VM's price."""
        if (listed := self.flavors.get(flavor)) is None:
            return cores
        return 0 * cores + listed.cpu_per_h / (self.cpu_per_h or 1)

    def price_per_h(
        self, cores: Real, ram_gb: Real, beta: Real, mhz: Real, max_mhz: Real, flavor: str = ""
    ) -> Real:
        """Eq. 3, or the price list."""
        if self.is_price_list:
            loss = self.loss_per_h(self.billed_cores(cores, flavor), beta, mhz, max_mhz)
            if listed := self.flavors.get(flavor):
                return listed.per_h - loss
            return self.base_per_h + self.cpu_per_h * cores + self.ram_gb_per_h * ram_gb - loss
        speed = (self.billed_mhz(beta, mhz, max_mhz) - self.base_mhz) / self.base_mhz
        return self.base_per_h + self.cpu_per_h * cores * speed + self.ram_gb_per_h * ram_gb

    def loss_per_h(self, cores: Real, beta: Real, mhz: Real, max_mhz: Real) -> Real:
        """The price at `max_mhz`, less that at `mhz`, for a VM with these `billed_cores`."""
        lost_mhz = max_mhz - self.billed_mhz(beta, mhz, max_mhz)
        return (
            self.cpu_per_h * cores * lost_mhz / (max_mhz if self.is_price_list else self.base_mhz)
        )
