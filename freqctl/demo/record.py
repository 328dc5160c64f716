"""The cloud's own account of what happened, to hold the controller's against."""

from collections import deque
from dataclasses import dataclass, replace
from typing import Any

from freqctl.drivers.cloud import Move
from freqctl.model import VM


@dataclass(frozen=True, slots=True, kw_only=True)
class Span:
    """A VM ran on one host at one frequency."""

    vm: str
    project: str
    cores: float
    ram_gb: float
    host: str
    mhz: int
    start_ms: int
    end_ms: int


@dataclass(frozen=True, slots=True, kw_only=True)
class Request:
    """A request for a migration that reached the cloud."""

    move: Move
    at_ms: int
    refusal: str | None  # why it was turned down at once


@dataclass(frozen=True, slots=True, kw_only=True)
class Outage:
    """A host was shut down under VMs that were on it, or on their way to it."""

    host: str
    at_ms: int
    vms: tuple[str, ...]


@dataclass(frozen=True, slots=True, kw_only=True)
class Switch:
    """A host began to boot or to shut down, because its BMC was told to."""

    host: str
    on: bool
    at_ms: int
    own_cores: float
    services: tuple[str, ...]


@dataclass(frozen=True, slots=True, kw_only=True)
class Record:
    spans: tuple[Span, ...]  # those of VMs that still run end at `at_ms`
    requests: tuple[Request, ...]
    outages: tuple[Outage, ...]
    switches: tuple[Switch, ...]
    at_ms: int
    complete: bool  # False once old entries have made way for new ones


class Recorder:
    """Keeps the newest `size` entries of each kind."""

    def __init__(self, size: int) -> None:
        self._open: dict[str, Span] = {}  # by VM
        self._kept: dict[type, deque[Any]] = {
            kind: deque(maxlen=size) for kind in (Span, Request, Outage, Switch)
        }
        self._added = 0

    def add(self, entry: Span | Request | Outage | Switch) -> None:
        self._kept[type(entry)].append(entry)
        self._added += 1

    def runs(self, vm: VM, host: str, mhz: int, now_ms: int) -> None:
        self.stops(vm.id, now_ms)
        self._open[vm.id] = Span(
            vm=vm.id,
            project=vm.project,
            cores=vm.cores,
            ram_gb=vm.ram_gb,
            host=host,
            mhz=mhz,
            start_ms=now_ms,
            end_ms=now_ms,
        )

    def stops(self, vm: str, now_ms: int) -> None:
        span = self._open.pop(vm, None)
        if span and span.start_ms < now_ms:
            self.add(replace(span, end_ms=now_ms))

    def read(self, now_ms: int) -> Record:
        running = [replace(s, end_ms=now_ms) for s in self._open.values() if s.start_ms < now_ms]
        return Record(
            spans=(*self._kept[Span], *running),
            requests=tuple(self._kept[Request]),
            outages=tuple(self._kept[Outage]),
            switches=tuple(self._kept[Switch]),
            at_ms=now_ms,
            complete=self._added == sum(map(len, self._kept.values())),
        )
