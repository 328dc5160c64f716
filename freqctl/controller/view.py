"""The last round's picture of the cloud, which every controller answers from."""

import logging
import threading
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, Literal

import msgspec
import sqlalchemy as sa

from freqctl.controller.settings import Modes
from freqctl.db import Database, control
from freqctl.model import CubicCurve, Host, MeasuredCurve, Snapshot
from freqctl.model.rules import Occupancy
from freqctl.model.tradeoff import running_watts
from freqctl.signals.site_signals import FeedStatus

LOG = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Backoff:
    """What has failed, and is not tried again for a while."""

    failures: int
    reason: str  # of the last one
    until_ms: int


@dataclass(frozen=True, slots=True, kw_only=True)
class CurveInfo:
    """Where a host's power curve comes from, and how far it can be trusted."""

    # "shared" is learned from other hosts of its model alone, and "default" is that of [model].
    source: Literal["learned", "shared", "calibrated", "default"] = "default"
    meter: Literal["bmc", "acpi", "rapl"] | None = None
    assumed_w: float = 0.0  # added for the parts of the host that the meter does not see
    error: float | None = None  # the readings' mean distance from it, as a share
    measured_ms: int | None = None  # the newest reading
    hosts: int = 0  # that the readings are from
    known_mhz: tuple[int, ...] | None = None  # the caps with enough readings; None stands for all
    busy: tuple[float, float] | None = None  # the least and the most that was read
    bmc_watts: float | None = None  # the latest, while it is recent
    bmc_error: str | None = None

    def age_s(self, now_ms: int) -> int | None:
        return None if self.measured_ms is None else max(0, now_ms - self.measured_ms) // 1000

    def unknown_of(self, steps_mhz: Sequence[int]) -> list[int]:
        known = self.known_mhz
        return [] if known is None else [mhz for mhz in steps_mhz[:-1] if mhz not in known]


@dataclass(frozen=True, slots=True, kw_only=True)
class SitePower:
    """What a site with a ceiling or a demand charge draws: its hosts, with cooling."""

    kw: float
    metered_share: float  # of that; the rest is modelled
    ceiling_kw: float | None  # the contract's, or a curtailment's
    peak_kw: float  # the highest quarter of an hour so far in the billing month
    planned_kw: float  # once the planned caps hold, with the VMs where they are
    is_held: bool  # it would be over its ceiling without caps

    @property
    def kw_over_ceiling(self) -> float:
        return 0.0 if self.ceiling_kw is None else max(0.0, self.kw - self.ceiling_kw)


@dataclass(frozen=True, kw_only=True)
class View:
    snapshot: Snapshot
    modes: Modes = Modes()
    planner: str
    currency: str
    feeds: tuple[FeedStatus, ...] = ()
    notes: dict[str, str] = field(default_factory=dict)  # why a host is stale or out of service
    out_of_scope: frozenset[str] = frozenset()  # hosts; to a planner they are stale
    kept_on: dict[str, str] = field(default_factory=dict)  # why a host is not switched off
    failed_bmcs: dict[str, str] = field(default_factory=dict)  # how a host's last switching failed
    resting_vms: dict[str, Backoff] = field(default_factory=dict)  # after a failed migration
    warnings: tuple[str, ...] = ()  # about the cloud as a whole
    held_back_per_h: dict[str, float] = field(default_factory=dict)  # by option of [limits]
    wanted_mhz: dict[str, int] = field(default_factory=dict)  # for the VMs where they are now
    curves: dict[str, CurveInfo] = field(default_factory=dict)  # by host
    exploring_mhz: dict[str, int] = field(default_factory=dict)  # caps that are there to learn
    arriving: dict[str, list[str]] = field(default_factory=dict)  # host -> VMs planned for it
    site_power: dict[str, SitePower] = field(default_factory=dict)
    capped_for_peak: frozenset[str] = frozenset()  # hosts whose cap pays only by the demand charge

    @cached_property
    def held_hosts(self) -> frozenset[str]:
        """Those whose caps serve a ceiling or a demand charge. None is held out for a trial."""
        held = {name for name, power in self.site_power.items() if power.is_held}
        return self.capped_for_peak | {h.name for h in self.snapshot.hosts if h.site in held}

    @cached_property
    def cloud(self) -> Occupancy:
        """Shared between threads: only read it."""
        return Occupancy(self.snapshot)

    def modelled_watts(self, host: Host, cap_mhz: int | None) -> float:
        """What `host` draws with its VMs by its curve, while it is on."""
        return running_watts(host, self.cloud.vms_on(host.name), cap_mhz or host.max_mhz)


# msgspec cannot tell the two kinds of curve apart, so a host's is decoded by hand.
@dataclass(frozen=True, slots=True, kw_only=True)
class _StoredHost(Host):
    curve: Any = None


@dataclass(frozen=True, slots=True, kw_only=True)
class _StoredSnapshot(Snapshot):
    hosts: tuple[_StoredHost, ...]


@dataclass(frozen=True, kw_only=True)
class _StoredView(View):
    snapshot: _StoredSnapshot


def _values(instance: Host | Snapshot | View, **changes: object) -> dict[str, Any]:
    return {each.name: getattr(instance, each.name) for each in fields(instance)} | changes


def _host(stored: _StoredHost) -> Host:
    kind = MeasuredCurve if "mhz" in stored.curve else CubicCurve
    return Host(**_values(stored, curve=msgspec.convert(stored.curve, kind)))


def encode(view: View) -> bytes:
    return zlib.compress(msgspec.json.encode(_values(view)), level=1)


def decode(body: bytes) -> View:
    stored = msgspec.json.decode(zlib.decompress(body), type=_StoredView)
    hosts = tuple(map(_host, stored.snapshot.hosts))
    snapshot = Snapshot(**_values(stored.snapshot, hosts=hosts))
    return View(**_values(stored, snapshot=snapshot))


class ViewCache:
    """Reads the stored view only when it has changed."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._version = 0
        self._view: View | None = None

    def get(self, connection: sa.Connection, version: int) -> View | None:
        """The view of `Control.view_version`; None before the first round."""
        with self._lock:
            if version > self._version:
                self._view, self._version = _load(connection), version
            return self._view

    def at_hand(self, database: Database, version: int) -> View | None:
        """Like `get`, but while another thread is reading the new view, the last one will do."""
        if version <= self._version or (self._view and self._lock.locked()):
            return self._view
        with database.read() as connection:
            return self.get(connection, version)


def _load(connection: sa.Connection) -> View | None:
    if (body := control.view_body(connection)) is None:
        return None
    try:
        view = decode(body)
    except (zlib.error, msgspec.DecodeError) as error:
        LOG.warning("Waiting for the next round: the stored view is unreadable: %s", error)
        return None
    _ = view.cloud  # built by this thread, so that the others need not wait for it
    return view
