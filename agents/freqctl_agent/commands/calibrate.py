"""`freqctl-agent calibrate`."""

import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from msgspec.structs import replace

from freqctl.protocol import Calibration
from freqctl_agent import config
from freqctl_agent.calibration import Measurement, fit, save_calibration, watts_for_work
from freqctl_agent.calibration.load import Spinners
from freqctl_agent.calibration.sweep import Sweep
from freqctl_agent.clock import SystemClock
from freqctl_agent.commands import ENDING_SIGNALS, exclusive, journal_of
from freqctl_agent.cpufreq import checks
from freqctl_agent.cpufreq.limiter import Limiter
from freqctl_agent.energy import Survey, survey
from freqctl_agent.errors import AgentError
from freqctl_agent.guests import GuestsWithTimeout, LibvirtGuests
from freqctl_agent.hostload import SystemLoad, installed_cpus
from freqctl_agent.sysfs import Sysfs

_LIBVIRT_TIMEOUT_S = 10  # it competes with a load on every CPU
_SAMPLE_WORK = 0.25


def calibrate(
    file: Path | None, seconds: float, ask_libvirt: bool, allow_offline_cpus: bool
) -> None:
    conf = config.load(file)
    with exclusive(conf) as sysfs:
        sweep, energy = prepare_sweep(conf, sysfs, seconds, ask_libvirt)
        if not allow_offline_cpus:
            _check_all_online(sysfs)
        if len(sweep.limiter.steps_khz) < 2:
            raise AgentError(checks.faults(sysfs, sweep.limiter.policies)[0])
        if energy.meter is None:
            raise AgentError(" ".join(energy.faults))
        sweep.check_empty()
        print(f"Measuring for about {sweep.duration_s:.0f} s.", file=sys.stderr)
        with restored_if_killed(file), Spinners() as spinners:
            measurements = sweep.run(spinners.set_load, _show_progress)
        calibration = replace(fit(measurements), measured_ms=round(time.time() * 1000))
        path = save_calibration(conf.path("state_dir"), energy.meter.source, calibration)
    _show(calibration, energy.meter.source, path)


def prepare_sweep(
    conf: config.Config, sysfs: Sysfs, seconds: float, ask_libvirt: bool
) -> tuple[Sweep, Survey]:
    """Lift what a killed agent left, and find the meter. From here on, signals cancel the sweep."""
    limiter = Limiter(sysfs, journal_of(conf))
    limiter.restore()
    energy = survey(sysfs, conf["energy_source"], conf["acpi_meters"])
    guests = GuestsWithTimeout(LibvirtGuests(conf["libvirt_uri"]), _LIBVIRT_TIMEOUT_S)
    sweep = Sweep(
        limiter=limiter,
        meter=energy.meter,
        guests=guests if ask_libvirt else None,
        host_load=SystemLoad(),
        clock=SystemClock(),
        seconds=seconds,
        cancelled=_set_by_signals(),
    )
    return sweep, energy


def _check_all_online(sysfs: Sysfs) -> None:
    online, installed = len(sysfs.cpus("online")), installed_cpus(sysfs)
    if 0 < online < installed:
        raise AgentError(
            f"only {online} of this host's {installed} CPUs are online, so its peak power would "
            "come out too low. Nova's cpu_power_management takes idle cores offline: stop "
            "nova-compute, and bring them online with chcpu -e. If they never run VMs, pass "
            "--allow-offline-cpus"
        )


def _set_by_signals() -> threading.Event:
    """An exception from a handler could break off the restoring itself."""
    event = threading.Event()
    for number in ENDING_SIGNALS:
        # The handler may interrupt a wait that holds the event's lock.
        signal.signal(number, lambda *_: threading.Thread(target=event.set).start())
    return event


@contextmanager
def restored_if_killed(file: Path | None) -> Iterator[None]:
    """No unit's stop command follows a kill -9 here, so a shell waits for this process's end."""
    command = [sys.executable, "-P", "-m", "freqctl_agent", "restore"]
    command += ["--config", str(file)] if file else []
    with subprocess.Popen(
        ["/bin/sh", "-c", 'read -r _; exec "$@"', "sh", *command],
        stdin=subprocess.PIPE,
        start_new_session=True,
    ) as watcher:
        try:
            yield
        finally:
            watcher.kill()


def _show_progress(point: Measurement) -> None:
    text = f"{point.khz // 1000:>6} MHz {point.busy_share:>5.0%} busy {point.watts:>7.1f} W"
    print(text, file=sys.stderr)


def _show(calibration: Calibration, source: str, path: Path) -> None:
    points, max_khz = calibration.points, calibration.points[-1].khz
    print(f"   MHz  idle W  peak W  W for the work of {_SAMPLE_WORK:.0%} load at full speed")
    same_work = [watts_for_work(point, _SAMPLE_WORK, max_khz) for point in points]
    for point, watts in zip(points, same_work, strict=True):
        print(f"{point.khz // 1000:>6} {point.idle_w:>7.1f} {point.peak_w:>7.1f} {watts:>7.1f}")
    print(f"Measured with {source}. The fit's RMS error is {calibration.rms_error_w:.1f} W.")
    if min(same_work) >= same_work[-1]:
        print("At that load, slowing this host down saves nothing.")
    print(f"Saved in {path}. Start the agent to report it.")
