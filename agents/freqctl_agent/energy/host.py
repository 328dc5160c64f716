"""A running host's power, from whichever meter can be trusted now, and its calibrated curve."""

from typing import Literal

from freqctl.protocol import Calibration
from freqctl_agent.calibration import load_calibration
from freqctl_agent.cpufreq.limiter import Limiter
from freqctl_agent.energy import rapl, survey
from freqctl_agent.energy.acpi import AcpiMeter, FreezeWatch
from freqctl_agent.host_warnings import HostWarnings
from freqctl_agent.options import Settings
from freqctl_agent.sysfs import Sysfs

_RESURVEY_SAMPLES = 12  # without energy, before the agent looks for a meter again


class IdlePower:
    """What the host would draw with nothing to do."""

    def __init__(self, calibration: Calibration | None) -> None:
        self._points = calibration.points if calibration else ()
        self._quietest_share = 1.0
        self._estimate_w = 0.0

    def observe(self, watts: float, busy_share: float) -> None:
        """Without a calibration, take the quietest sample so far, less its busy share."""
        if busy_share <= self._quietest_share:
            self._quietest_share = busy_share
            self._estimate_w = watts * (1 - busy_share)

    def watts_at(self, khz: int | None) -> float:
        if not self._points:
            return self._estimate_w
        wanted_khz = khz or self._points[-1].khz
        return min(self._points, key=lambda point: abs(point.khz - wanted_khz)).idle_w


class HostEnergy:
    """For one thread. It only looks at `limiter`."""

    def __init__(
        self, settings: Settings, sysfs: Sysfs, limiter: Limiter, warnings: HostWarnings
    ) -> None:
        self._settings = settings
        self._sysfs = sysfs
        self._limiter = limiter
        self._warnings = warnings
        self._packages = 0  # the most that were seen
        self._freeze = FreezeWatch()
        self._frozen: tuple[AcpiMeter, float | None] | None = None  # and what it reads
        self._unmetered = 0  # samples in a row
        self.idle = IdlePower(None)
        self._idle_for: object = None
        self.find_meter()

    @property
    def source(self) -> Literal["rapl", "acpi"] | None:
        meter = self._meter
        return meter.source if meter else None

    def read_watts(self, seconds: float, busy_share: float) -> float | None:
        """The mean since the last call, `seconds` ago. None is unknown."""
        meter = self._meter
        joules = meter.joules(seconds) if meter else None
        self._unmetered = self._unmetered + 1 if joules is None else 0
        if self._has_frozen(joules, seconds, busy_share) or self._has_thawed():
            self.find_meter()
            return None
        if joules is not None:
            self._warnings.clear("meter")
            self.idle.observe(joules / seconds, busy_share)
            return joules / seconds
        if meter and meter.is_outdated:
            self.find_meter()
        elif self._unmetered >= _RESURVEY_SAMPLES:
            if meter:
                self._warnings.put(
                    "meter",
                    "The energy meter gives no possible values, so energy is reported as missing. "
                    "If sample_s is above 30, lower it: RAPL's counters may wrap twice meanwhile.",
                )
            self.find_meter()  # a driver may have been loaded, or a package has returned
        return None

    def find_meter(self) -> None:
        """Choose the meter anew; its counters start now."""
        settings = self._settings
        wanted = "rapl" if self._frozen else settings.energy_source
        found = survey(self._sysfs, wanted, settings.acpi_meters, self._packages)
        self._packages = max(self._packages, rapl.count_packages(found.zones))
        self._warnings.put("energy", *found.faults)
        self._meter = found.meter if settings.energy_source in ("auto", wanted) else None
        self._unmetered = 0
        self.calibration, faults = load_calibration(
            settings.state_dir, self.source, self._limiter.steps_khz
        )
        self._warnings.put("calibration", *faults)
        if self._idle_for != (idle_for := (self.source, self.calibration, self._packages)):
            self.idle, self._idle_for = IdlePower(self.calibration), idle_for

    def _has_frozen(self, joules: float | None, seconds: float, busy_share: float) -> bool:
        meter = self._meter
        if not isinstance(meter, AcpiMeter) or joules is None:
            return False
        if not self._freeze.is_frozen(joules / seconds, busy_share, seconds, meter.lag_s):
            return False
        self._frozen = (meter, meter.watts())
        self._warnings.put(
            "frozen",
            f"The ACPI power meter stands at {joules / seconds:.0f} W whatever the load, and is "
            "not used until it moves. Resetting the BMC may help.",
        )
        return True

    def _has_thawed(self) -> bool:
        if self._frozen is None or self._frozen[0].watts() in (self._frozen[1], None):
            return False
        self._frozen = None
        self._warnings.clear("frozen")
        return True
