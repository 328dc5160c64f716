"""What a VM pays: Eq. 3 and 4."""

from dataclasses import dataclass
from enum import StrEnum

from freqctl.model.numbers import Real


class Pricing(StrEnum):
    """Which frequency a VM is billed for."""

    PERCEIVED = "perceived"  # the one that it feels
    PERFORMANCE = "performance"  # the host's
    FIXED = "fixed"  # always the maximum


def perceived_mhz(beta: Real, mhz: Real, max_mhz: Real) -> Real:
    """Eq. 4, β · f + (1 − β) · f_max, arranged so that it is exact at f_max."""
    return max_mhz - beta * (max_mhz - mhz)


@dataclass(frozen=True, slots=True)
class Tariff:
    pricing: Pricing = Pricing.PERCEIVED
    base_per_h: float = 0.027
    cpu_per_h: float = 0.018
    ram_gb_per_h: float = 0.025
    base_mhz: float = 1000.0

    def billed_mhz(self, beta: Real, mhz: Real, max_mhz: Real) -> Real:
        """The paper's f_CPU."""
        if self.pricing is Pricing.PERCEIVED:
            return perceived_mhz(beta, mhz, max_mhz)
        return mhz if self.pricing is Pricing.PERFORMANCE else max_mhz

    def price_per_h(self, cores: Real, ram_gb: Real, beta: Real, mhz: Real, max_mhz: Real) -> Real:
        """Eq. 3."""
        speed = (self.billed_mhz(beta, mhz, max_mhz) - self.base_mhz) / self.base_mhz
        return self.base_per_h + self.cpu_per_h * cores * speed + self.ram_gb_per_h * ram_gb

    def loss_per_h(self, cores: Real, beta: Real, mhz: Real, max_mhz: Real) -> Real:
        """Eq. 3 at `max_mhz`, less Eq. 3 at `mhz`."""
        lost_mhz = max_mhz - self.billed_mhz(beta, mhz, max_mhz)
        return self.cpu_per_h * cores * lost_mhz / self.base_mhz
