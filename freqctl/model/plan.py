"""What a planner returns, and the interface that it offers."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Protocol

from freqctl.model.snapshot import VM, Snapshot


@dataclass(frozen=True, slots=True, kw_only=True)
class Plan:
    """The state to reach. The controller finds a safe order, and works out the reasons."""

    placements: Mapping[str, str] = field(default_factory=dict)  # waiting VM -> host
    migrations: Mapping[str, str] = field(default_factory=dict)  # running VM -> another host
    caps_mhz: Mapping[str, int] = field(default_factory=dict)  # hosts not named run at f_max
    # The VMs in `migrations` that move off a host that lacks CPU.
    relief: frozenset[str] = frozenset()


class Placer(Protocol):
    """Answers for one new VM at a time, from work done once for a snapshot."""

    def rank(self, vm: VM, among: Collection[str] | None = None, limit: int = 10) -> list[str]:
        """Up to `limit` hosts that can take `vm`, best first."""

    def reserve(self, vm: VM, host: str) -> None:
        """Count `vm` as being on `host` in later answers."""


class Planner(Protocol):
    """A pure function of the snapshot: no I/O, no clock, no memory of earlier rounds."""

    def plan(self, snapshot: Snapshot) -> Plan: ...

    def placer(self, snapshot: Snapshot) -> Placer: ...
