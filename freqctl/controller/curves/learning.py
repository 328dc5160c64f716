"""Gives each host the best power curve that can be had: learned, calibrated, or the default.

Each round takes one reading from each agent's latest interval, so a report costs nothing more.
"""

import logging
from collections import defaultdict, deque
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from itertools import islice
from statistics import fmean, median

import numpy as np
import sqlalchemy as sa

from freqctl.clock import Clock
from freqctl.controller.curves.bmc_watts import BmcWatts
from freqctl.controller.settings import Settings
from freqctl.controller.view import CurveInfo
from freqctl.db import curves as stored
from freqctl.db.agents import AgentRecord
from freqctl.db.curves import HostReadings, Meter
from freqctl.drivers.power import PowerDriver
from freqctl.model import Host, MeasuredCurve, PowerCurve
from freqctl.model import curve_sharing as sharing
from freqctl.model.curve_fit import predict
from freqctl.model.curve_sharing import KNOWN, NO_READINGS, TIME_S, Reading
from freqctl.model.power import AWAKE_LOAD
from freqctl.protocol import Interval, Status

LOG = logging.getLogger(__name__)

_LEAST_W, _MOST_W = 1, 50_000
_READ_EVERY_S = 50  # rounds can come much faster, and would repeat themselves
_FIRST_FIT_S = 3600  # the readings must span this long
_FIT_EVERY_S = 3600
_FITS_A_ROUND = 32
_SAVE_EVERY_S = 600
_SAVES_A_ROUND = 250  # on SQLite, reports wait while they are written
_WHOLE_METER_LOST_S = 86_400  # then RAPL takes its place
_BMC_WATTS_FRESH_S = 600
_BMC_WATTS_PRESENT_S = 180
_SAME_CURVE = 0.005  # a smaller change is not made, as the ledger keeps every version

# A model of hardware, and whether the meter sees whole hosts. Those that do never mix with RAPL.
Group = tuple[str, bool]


@dataclass(slots=True)
class _Model:
    """What the hosts of a group have learned together."""

    counts: dict[int, float] = field(default_factory=dict)  # readings by cap, after fading
    counted_s: float = -np.inf
    curves: dict[str | None, tuple[MeasuredCurve, CurveInfo]] = field(default_factory=dict)

    @property
    def known_mhz(self) -> list[int]:
        return sorted(step for step, count in self.counts.items() if count >= KNOWN)


class Curves:
    """Only the leader's thread uses it. A new leader starts from the stored readings."""

    def __init__(self, settings: Settings, power: PowerDriver, clock: Clock) -> None:
        self._settings = settings
        self._options = settings.curves
        self._half_life_s = settings.curves.half_life_days * 86_400
        self._bmcs = BmcWatts(power, clock)
        self._readings: dict[str, HostReadings] = {}
        self._is_loaded = False
        self._unsaved_s: dict[str, float] = {}  # since when
        self._hosts: list[Host] = []
        self._hardware: dict[str, str] = {}  # by host
        self._last: dict[str, Reading] = {}
        self._last_of_bmc: dict[str, Reading] = {}
        self._beyond_rapl_w: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=15))
        self._models: dict[Group, _Model] = defaultdict(_Model)
        self._now_s = 0.0
        self.exploring: Collection[str] = ()  # hosts whose readings are wanted most

    def load(self, connection: sa.Connection) -> None:
        if self._options.learn and not self._is_loaded:
            self._readings, self._is_loaded = stored.get_all(connection), True

    def save(self, connection: sa.Connection) -> None:
        waiting = self._unsaved_s.items()
        due = (host for host, since_s in waiting if abs(self._now_s - since_s) >= _SAVE_EVERY_S)
        if hosts := list(islice(due, _SAVES_A_ROUND)):
            stored.save(connection, {host: self._readings[host] for host in hosts})
            stored.prune(connection, round((self._now_s - 4 * self._half_life_s) * 1000))
            for host in hosts:
                del self._unsaved_s[host]

    def take_readings(self, agents: Mapping[str, AgentRecord], now_ms: int) -> None:
        """Of the hosts that `fit` last had. Call it while the agents' word is fresh."""
        self._now_s = now_ms / 1000
        for name, answer in self._bmcs.take_answers():
            self._last_of_bmc[name] = answer
            if (own := self._last[name]).time_s == answer.time_s and own.watts:
                self._beyond_rapl_w[name].append(answer.watts - own.watts)
            self._add(name, "bmc", answer)
        for_bmcs = {}
        for host in self._hosts:
            agent, last = agents.get(host.name), self._last.get(host.name)
            reading = self._reading(host, agent) if agent else None
            if agent is None or reading is None:
                continue
            if last and abs(reading.time_s - last.time_s) < _READ_EVERY_S:
                continue
            self._last[host.name] = reading
            meter = agent.status.energy_source
            if meter and _LEAST_W <= reading.watts <= _MOST_W:
                self._add(host.name, meter, reading)
            # A BMC averages over up to a minute, so it lags behind a change of the cap.
            if meter != "acpi" and last and last.cap_mhz == reading.cap_mhz:
                for_bmcs[host.name] = reading
        if self._options.read_bmcs:
            self._bmcs.ask(for_bmcs, first=self.exploring)

    def fit(self, hosts: Collection[Host], agents: Mapping[str, AgentRecord]) -> None:
        """Bring the curves of these hosts up to date."""
        if self._options.learn:
            self._hosts = [host for host in hosts if host.name in agents]
            self._hardware = {h.name: _hardware(h, agents[h.name].status) for h in self._hosts}
            self._fit_those_due()

    def of(self, name: str, status: Status | None) -> tuple[PowerCurve, CurveInfo]:
        curve, info = self._learned(name) or (None, None)
        calibrated = self._calibrated(status) if status else None
        # A calibration with a whole-host meter is worth more than learning from RAPL.
        if curve is None or info is None or (calibrated and _sees_more(calibrated[1], info)):
            curve, info = calibrated or (None, CurveInfo())
        elif calibrated:
            curve = sharing.extended(curve, calibrated[0])
            info = replace(info, known_mhz=None)
        of_bmc = self._last_of_bmc.get(name)
        if of_bmc and abs(self._now_s - of_bmc.time_s) < _BMC_WATTS_FRESH_S:
            info = replace(info, bmc_watts=of_bmc.watts)
        if error := self._bmcs.errors.get(name):
            info = replace(info, bmc_error=error)
        return curve or self._settings.curve, info

    def unmetered_w(self, name: str, status: Status) -> float:
        """What a host draws beyond its agent's meter: as its BMC showed, or else as assumed."""
        if status.energy_source == "rapl" and name in self._beyond_rapl_w:
            return max(1.0, round(median(self._beyond_rapl_w[name])))
        return self._assumed_w(status.energy_source)

    def metered_watts(self, name: str, agent: AgentRecord) -> float | None:
        """What the whole host draws at its present cap, by the best meter that it has."""
        status, of_bmc = agent.status, self._last_of_bmc.get(name)
        if status.watts:
            return status.watts + self.unmetered_w(name, status)
        if of_bmc and abs(self._now_s - of_bmc.time_s) < _BMC_WATTS_PRESENT_S:
            return of_bmc.watts if of_bmc.cap_mhz == (agent.cap_mhz or 0) else None
        return None

    def teachers(self) -> dict[Group, tuple[list[str], Mapping[int, float]]]:
        """For each model with a curve: the hosts that add to it now, and its readings by cap."""
        found: dict[Group, tuple[list[str], Mapping[int, float]]] = {}
        for name, readings in self._readings.items():
            group = self._group_of(name)
            is_fresh = abs(self._now_s - readings.rows[-1, TIME_S]) < _FIT_EVERY_S
            has_failed = readings.meter == "bmc" and name in self._bmcs.errors
            if group == _group(readings) and is_fresh and not has_failed:
                found.setdefault(group, ([], self._models[group].counts))[0].append(name)
        return found

    def _reading(self, host: Host, agent: AgentRecord) -> Reading | None:
        """Its watts are 0 where the agent has none."""
        interval, stale_s = agent.latest, self._settings.timing.agent_stale_s
        if interval is None or abs(self._now_s - interval.end_ms / 1000) > stale_s:
            return None
        if (busy := _busy_share(host, interval, agent.status)) is None:
            return None
        khz = interval.delivered_khz or interval.cap_khz or interval.max_khz or host.max_mhz * 1000
        return Reading(
            interval.end_ms / 1000,
            (interval.cap_khz or 0) // 1000,
            khz / 1000,
            busy,
            interval.watts,
        )

    def _add(self, name: str, meter: Meter, reading: Reading) -> None:
        if name not in self._hardware:  # it has left the cloud since its BMC was asked
            return
        new = HostReadings(self._hardware[name], meter, NO_READINGS)
        old = self._readings.get(name, new)
        if _group(old) != _group(new):
            is_downgrade = old.model == new.model and meter == "rapl"
            if is_downgrade and reading.time_s - old.rows[-1, TIME_S] < _WHOLE_METER_LOST_S:
                return
            old = new
        rows = sharing.with_reading(old.rows, reading)
        if rows is old.rows:
            return
        self._readings[name] = new._replace(rows=rows)
        self._unsaved_s.setdefault(name, self._now_s)
        model, cap_mhz = self._models[_group(new)], round(reading.cap_mhz)
        if reading.busy >= AWAKE_LOAD and len(rows) > len(old.rows):
            before = model.counts.get(cap_mhz, 0.0)
            model.counts[cap_mhz] = before + 1
            if any(before < enough <= before + 1 for enough in (KNOWN, 2 * KNOWN)):
                model.counted_s = -np.inf

    def _fit_those_due(self) -> None:
        members: dict[Group, dict[str, HostReadings]] = defaultdict(dict)
        for name, readings in self._readings.items():
            if self._hardware.get(name, readings.model) == readings.model:
                members[_group(readings)][name] = readings
        for group in self._models.keys() - members.keys():
            del self._models[group]
        longest_first = sorted(members, key=lambda group: self._models[group].counted_s)
        for group in longest_first[:_FITS_A_ROUND]:
            model = self._models[group]
            every_s = _FIT_EVERY_S if model.curves else _SAVE_EVERY_S
            if abs(self._now_s - model.counted_s) >= every_s:
                try:
                    self._fit(model, members[group])
                except Exception:  # the last curves stay, and tenants must not wait for new ones
                    LOG.exception("Cannot fit the power curves of %s", min(members[group]))

    def _fit(self, model: _Model, members: Mapping[str, HostReadings]) -> None:
        rows = np.vstack([each.rows for each in members.values()])
        weights = sharing.fading(rows, self._now_s, self._half_life_s)
        model.counts, model.counted_s = sharing.count_by_cap(rows, weights), self._now_s
        times_s = rows[:, TIME_S]
        if not model.known_mhz or np.ptp(times_s) < _FIRST_FIT_S:
            model.curves = {}
            return
        by_host = {name: each.rows for name, each in members.items()}
        fit = sharing.fit_together(by_host, self._now_s, self._half_life_s)
        meter = next(iter(members.values())).meter
        shared = CurveInfo(
            source="shared",
            meter=meter,
            assumed_w=self._assumed_w(meter),
            error=round(fit.model.error, 4),
            measured_ms=round(times_s.max() * 1000),
            hosts=len(fit.hosts),
            known_mhz=tuple(filter(None, model.known_mhz)),
            busy=(round(fit.model.least_busy, 2), round(fit.model.most_busy, 2)),
        )
        fitted: dict[str | None, tuple[MeasuredCurve, CurveInfo]] = {
            None: (fit.model.curve, shared)
        }
        for name, (curve, error) in fit.hosts.items():
            info = replace(shared, source="learned", meter=members[name].meter)
            fitted[name] = curve, replace(info, error=round(error, 4))
        for key, (curve, info) in fitted.items():
            curve = _raised(curve, info.assumed_w)
            old = model.curves.get(key)
            fitted[key] = old[0] if old and _are_alike(old[0], curve) else curve, info
        model.curves = fitted

    def _group_of(self, name: str) -> Group | None:
        """Where a host's curve comes from: any whole-host meter of its model beats its own RAPL."""
        groups = ((self._hardware.get(name, ""), is_whole) for is_whole in (True, False))
        return next((g for g in groups if g in self._models and self._models[g].curves), None)

    def _learned(self, name: str) -> tuple[MeasuredCurve, CurveInfo] | None:
        if (group := self._group_of(name)) is None:
            return None
        curves = self._models[group].curves
        if name not in curves:
            return curves[None]
        curve, info = curves[name]
        return curve, replace(info, measured_ms=round(self._readings[name].rows[-1, TIME_S] * 1000))

    def _calibrated(self, status: Status) -> tuple[MeasuredCurve, CurveInfo] | None:
        if (calibration := status.calibration) is None:
            return None
        points = sorted(calibration.points, key=lambda point: point.khz)
        curve = MeasuredCurve(
            mhz=tuple(point.khz / 1000 for point in points),
            idle_w=tuple(point.idle_w for point in points),
            peak_w=tuple(point.peak_w for point in points),
        )
        info = CurveInfo(
            source="calibrated",
            meter=status.energy_source,
            assumed_w=self._assumed_w(status.energy_source),
            error=round(calibration.rms_error_w / max(fmean(curve.idle_w + curve.peak_w), 1), 4),
            measured_ms=calibration.measured_ms,
            hosts=1,
        )
        return _raised(curve, info.assumed_w), info

    def _assumed_w(self, meter: Meter | None) -> float:
        return self._options.rest_of_host_w if meter == "rapl" else 0.0


def _hardware(host: Host, status: Status) -> str:
    """Hosts are of one model when all this is the same, and their RAM about the same."""
    ram_class = round(np.log2(max(host.ram_gb, 1)) * 4)
    product = status.product or f"from {min(status.steps_khz, default=0)} kHz"
    return f"{product}, {host.cores:g} CPUs, RAM {ram_class}"


def _group(readings: HostReadings) -> Group:
    return readings.model, readings.meter != "rapl"


def _sees_more(one: CurveInfo, other: CurveInfo) -> bool:
    return one.meter == "acpi" and other.meter == "rapl"


def _busy_share(host: Host, interval: Interval, status: Status) -> float | None:
    """The first release's agents tell only of the work done, scaled to full speed."""
    if interval.busy_share is not None:
        return interval.busy_share
    busy_cores = [vm.busy_cores for vm in interval.vms if vm.busy_cores is not None]
    if len(busy_cores) < len(interval.vms) or not status.sees_vms or host.cores <= 0:
        return None
    return min(1.0, (status.own_cores + sum(busy_cores)) / interval.speed / host.cores)


def _raised(curve: MeasuredCurve, watts: float) -> MeasuredCurve:
    return replace(
        curve,
        idle_w=tuple(round(each + watts, 2) for each in curve.idle_w),
        peak_w=tuple(round(each + watts, 2) for each in curve.peak_w),
        empty_w=None if curve.empty_w is None else round(curve.empty_w + watts, 2),
    )


def _are_alike(old: MeasuredCurve, new: MeasuredCurve) -> bool:
    loads = np.array([0, 0.05, old.knee, new.knee, 1])
    mhz, busy = (each.ravel() for each in np.meshgrid(old.mhz + new.mhz, loads))
    old_w, new_w = predict(old, mhz, busy), predict(new, mhz, busy)
    return len(old.mhz) == len(new.mhz) and bool((abs(new_w - old_w) <= _SAME_CURVE * old_w).all())
