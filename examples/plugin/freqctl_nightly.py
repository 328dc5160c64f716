"""A planner from outside the tree: BCFFS that migrates only at night, by UTC."""

from dataclasses import replace

from freqctl.model import Placer, Plan, Snapshot
from freqctl.planners.bcffs import BCFFS


class Nightly:
    def __init__(self, until_hour: str = "6") -> None:
        """`[planner] options = until_hour:5` arrives as a string."""
        self._until_hour = int(until_hour)
        self._bcffs = BCFFS()

    def plan(self, snapshot: Snapshot) -> Plan:
        if snapshot.time.hour >= self._until_hour:
            snapshot = replace(snapshot, limits=replace(snapshot.limits, migrations=0))
        return self._bcffs.plan(snapshot)

    def placer(self, snapshot: Snapshot) -> Placer:
        return self._bcffs.placer(snapshot)
