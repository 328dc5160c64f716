"""The paper's model: what a planner sees, what it returns, and what things cost.

Eq. 1 and 2 are in `power`, Eq. 3 and 4 in `pricing`. Nothing here does I/O or reads config.
"""

from freqctl.model.contention import Usage
from freqctl.model.contract import Contract, PowerTerms
from freqctl.model.plan import Placer, Plan, Planner
from freqctl.model.power import Cooling, CubicCurve, MeasuredCurve, MigrationModel, PowerCurve
from freqctl.model.pricing import Pricing, Tariff
from freqctl.model.snapshot import VM, Costs, Group, Host, HostState, Limits, Site, Snapshot

__all__ = [
    "VM",
    "Contract",
    "Cooling",
    "Costs",
    "CubicCurve",
    "Group",
    "Host",
    "HostState",
    "Limits",
    "MeasuredCurve",
    "MigrationModel",
    "Placer",
    "Plan",
    "Planner",
    "PowerCurve",
    "PowerTerms",
    "Pricing",
    "Site",
    "Snapshot",
    "Tariff",
    "Usage",
]
