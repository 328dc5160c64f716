"""Which controller leads, and what the leader does at each tick."""

from dataclasses import dataclass

from freqctl.clock import Clock
from freqctl.controller.settings import Settings
from freqctl.db import Database
from freqctl.drivers.cloud import CloudDriver
from freqctl.drivers.power import PowerDriver
from freqctl.ledger import Ledger
from freqctl.model import Planner
from freqctl.signals.site_signals import SiteSignals


@dataclass(frozen=True, kw_only=True)
class LeaderParts:
    """What a leader works with."""

    settings: Settings
    clock: Clock
    database: Database
    cloud: CloudDriver
    power: PowerDriver
    signals: SiteSignals
    planner: Planner
    ledger: Ledger
    bmc_wait_s: float = 0.05  # a slower BMC's answer is collected at a later turn
