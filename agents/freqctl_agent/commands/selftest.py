"""`freqctl-agent selftest`: tries the steps of an empty host, and writes a file for a bug report.

The file names no host, VM, address or serial number.
"""

import contextlib
import json
import os
import re
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from freqctl_agent import config, perf, version
from freqctl_agent.calibration.load import Spinners
from freqctl_agent.calibration.sweep import HasVMs, Sweep
from freqctl_agent.commands import exclusive
from freqctl_agent.commands.calibrate import prepare_sweep, restored_if_killed
from freqctl_agent.commands.probe import describe_hardware
from freqctl_agent.cpufreq.counters import Counters, NoCounters, mean_khz
from freqctl_agent.cpufreq.full_speed import OFF_THE_CAP
from freqctl_agent.cpufreq.policies import policy_folder, policy_names
from freqctl_agent.errors import AgentError
from freqctl_agent.hostload import installed_cpus
from freqctl_agent.sysfs import CPU, Sysfs

_MOST_STEPS = 40
_LOOP_S = 0.2  # of CPU time
_SETTINGS = ("scaling_min_freq", "scaling_max_freq", "scaling_governor")


@dataclass(frozen=True)
class Point:
    cap_khz: int | None
    busy_share: float
    delivered_khz: int | None
    watts: float | None
    loops_per_s: float  # of a fixed loop, which shows the speed without any counter


def selftest(file: Path | None, out: Path, seconds: float, ask_libvirt: bool) -> None:
    conf = config.load(file)
    with exclusive(conf) as sysfs:
        sweep, _ = prepare_sweep(conf, sysfs, seconds, ask_libvirt)
        limiter, before = sweep.limiter, _settings(sysfs)
        sweep.check_empty()
        out.touch()  # so that a bad path shows now, and not after minutes
        report = _describe_host(sysfs) | describe_hardware(conf, sysfs, limiter.policies)
        points: list[Point] = []
        error = None
        try:
            with restored_if_killed(file), Spinners() as spinners:
                measure(sweep, _counters(conf, sysfs), spinners.set_load, points.append)
        except AgentError as stopped:
            print(f"Stopped: {stopped}", file=sys.stderr)
            error = "a VM appeared" if isinstance(stopped, HasVMs) else str(stopped)
        after = _settings(sysfs)
    changed = sorted(name for name in before if before[name] != after.get(name))
    bites = caps_bite(points, limiter.steps_khz)
    report |= {
        "points": [asdict(point) for point in points],
        "caps_bite": bites,
        "restored": not changed,
        "not_restored": changed,
        "error": error,
    }
    out.write_text(json.dumps(report, indent=1) + "\n")
    print(f"Caps bite: {'not shown' if bites is None else 'yes' if bites else 'NO'}.")
    print(f"Limits and governors restored: {'NO' if changed else 'yes'}.")
    print(f"Wrote {out}, which also holds what probe finds. It names no host and no VM.")
    if error or changed or not bites:
        raise AgentError(f"this host has not passed; see the warnings in {out}")


def measure(
    sweep: Sweep,
    counters: Counters | None,
    set_load: Callable[[float], None],
    on_point: Callable[[Point], None],
) -> None:
    """Idle, then with every CPU busy from full speed down. It leaves no cap, however it ends."""
    steps = sweep.spread_khz(_MOST_STEPS)
    if len(steps) < 2:
        raise AgentError("this host has no step to cap it at")
    about_s = (len(steps) + 1) * (sweep.settling_s + sweep.seconds + 2 * _LOOP_S)
    print(f"Measuring for about {about_s:.0f} s.\ncap MHz  busy  delivered MHz      W  loops/s")
    try:
        for khz, load in [(steps[0], 0.0), *((khz, 1.0) for khz in steps)]:
            sweep.settle(khz, load, set_load)
            began_ms = sweep.clock.monotonic_ms()
            if counters:
                counters.read(sweep.settling_s)  # so that the next reading starts here
            share, watts = sweep.measure()
            seconds = (sweep.clock.monotonic_ms() - began_ms) / 1000
            delivered_khz = mean_khz(counters.read(seconds)) if counters else None
            watts = None if watts is None else round(watts, 1)
            point = Point(sweep.limiter.cap_khz, round(share, 3), delivered_khz, watts, _loop())
            _show(point)
            on_point(point)
    finally:
        sweep.limiter.restore()
        if counters:
            counters.close()


def caps_bite(points: Sequence[Point], steps_khz: Sequence[int]) -> bool | None:
    """By the counters, at every step. Without them, by the loop at the lowest."""
    capped = [(point.cap_khz, point) for point in points if point.cap_khz]
    if not capped:
        return None
    if all(point.delivered_khz for _, point in capped):
        return all((p.delivered_khz or 0) <= khz * (1 + OFF_THE_CAP) for khz, p in capped)
    (khz, lowest), uncapped = capped[-1], points[1]
    return lowest.loops_per_s / uncapped.loops_per_s < (1 + khz / steps_khz[-1]) / 2


def _loop() -> float:
    began_s, loops = time.thread_time(), 0
    while (spent_s := time.thread_time() - began_s) < _LOOP_S:
        sum(number * number for number in range(2000))
        loops += 1
    return round(loops / spent_s, 1)


def _show(point: Point) -> None:
    cap, delivered = (khz // 1000 if khz else "-" for khz in (point.cap_khz, point.delivered_khz))
    watts = "-" if point.watts is None else point.watts
    row = f"{cap:>7} {point.busy_share:>5.0%} {delivered:>14} {watts:>6} {point.loops_per_s:>8.0f}"
    print(row, flush=True)


def _counters(conf: config.Config, sysfs: Sysfs) -> Counters | None:
    try:
        return Counters(sysfs, conf["frequency_source"])
    except NoCounters as error:
        print(error, file=sys.stderr)
        return None


def _settings(sysfs: Sysfs) -> dict[str, list[str]]:
    return {
        name: [sysfs.text(f"{policy_folder(name)}/{file}") for file in _SETTINGS]
        for name in policy_names(sysfs)
    }


def _describe_host(sysfs: Sysfs) -> dict[str, object]:
    cpu = None
    with contextlib.suppress(OSError):
        cpu = re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.M)
    try:
        perf.Group([perf.GUEST_INSTRUCTIONS], thread=0).close()
        instructions = "can be counted"
    except OSError as error:
        instructions = perf.remedy(error)
    return {
        "version": version(),
        "kernel": f"{os.uname().release} {os.uname().machine}",
        "cpu": cpu and cpu[1],
        "cpus": {"online": len(sysfs.cpus("online")), "installed": installed_cpus(sysfs)},
        "smt": sysfs.text(f"{CPU}/smt/control"),
        **{name: sysfs.text(f"class/dmi/id/{name}") for name in ("product_name", "bios_version")},
        "governors": sorted({files[-1] for files in _settings(sysfs).values()}),
        "instructions": instructions,
    }
