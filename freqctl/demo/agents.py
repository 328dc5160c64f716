"""The real agent on each fake host that is up, through boots, crashes and other faults."""

import errno
import logging
import os
import shutil
import tempfile
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from pathlib import Path, PosixPath
from typing import Any

from freqctl.demo.cluster import Power
from freqctl.demo.hardware import Hardware
from freqctl.demo.world import World
from freqctl.drivers.cloud import CloudError
from freqctl.model import Host, MeasuredCurve
from freqctl.protocol import Calibration, CurvePoint, Reply, Report
from freqctl_agent.agent import Agent
from freqctl_agent.calibration import save_calibration
from freqctl_agent.cpufreq.journal import Journal
from freqctl_agent.cpufreq.limiter import Limiter
from freqctl_agent.fake import HostClock
from freqctl_agent.options import Settings
from freqctl_agent.reporting import Unreachable
from freqctl_agent.reporting.http import HttpLink

LOG = logging.getLogger(__name__)


MAX_SKEW_S = 50 * 365 * 86_400  # further back, a host's clock would read before 1970
_LOOK_EVERY_S = 0.1  # of real time
_LAST_REPORTS_S = 5  # of real time, that agents get for their last reports on closing
_AT_ONCE = 16  # an agent that waits for a silent controller is slow to stop


@dataclass(frozen=True, kw_only=True)
class AgentOptions:
    sample_s: float = 5.0
    report_s: float = 10.0
    http_timeout_s: float = 10.0  # of real time
    tokens: Mapping[str, str] = field(default_factory=dict, repr=False)  # by host
    ca_file: Path | None = None


def _on_disk(folder: Path, is_full: Callable[[], bool]) -> Path:
    """`folder`, as a path under which no file can be written while the disk is full."""

    class OnDisk(PosixPath):
        def open(self, mode: str = "r", *args: Any, **kwargs: Any) -> Any:
            if not mode.startswith("r") and is_full():
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(self))
            return super().open(mode, *args, **kwargs)

    return OnDisk(folder)


def _calibration(curve: MeasuredCurve, steps_mhz: Sequence[int], unmetered_w: float) -> Calibration:
    points = (
        CurvePoint(
            mhz * 1000, *(max(0.0, at(mhz) - unmetered_w) for at in (curve.idle_at, curve.peak_at))
        )
        for mhz in steps_mhz
    )
    return Calibration(tuple(points), rms_error_w=0.0)


@dataclass(frozen=True)
class _Boot:
    number: int
    hardware: Hardware
    clock: HostClock
    link: HttpLink
    settings: Settings


class HostAgent:
    """One host's agent. Its disk, and the faults put on it, outlast a reboot. Thread-safe."""

    def __init__(self, world: World, host: Host, folder: Path, options: AgentOptions) -> None:
        self._world = world
        self._host = host
        self._folder = folder
        self._options = options
        self._lock = threading.RLock()
        self._boot: _Boot | None = None
        self._agent: Agent | None = None
        self._skew_s = 0.0
        self.is_cut_off = False
        self.disk_is_full = False

    @property
    def boot_number(self) -> int | None:
        boot = self._boot
        return boot.number if boot else None

    @property
    def agent_runs(self) -> bool:
        agent = self._agent
        return agent is not None and not agent.has_failed

    def boot(self, number: int, urls: Sequence[str]) -> None:
        host, options = self._host, self._options
        state_dir = self._folder / "state"
        unmetered_w = self._world.behaviour.unmetered_w
        state_dir.mkdir(parents=True, exist_ok=True)
        if isinstance(host.curve, MeasuredCurve) and not self._world.behaviour.hidden_curves:
            save_calibration(
                state_dir, "rapl", _calibration(host.curve, host.steps_mhz, unmetered_w)
            )
        settings = Settings(
            host=host.name,
            state_dir=_on_disk(state_dir, lambda: self.disk_is_full),
            boot_id=f"boot-{number}",
            sample_s=options.sample_s,
            report_s=options.report_s,
            fsync=False,
        )
        hardware = Hardware(self._world, host, self._folder / "sys", options.sample_s)
        token = options.tokens.get(host.name, "")
        link = HttpLink(urls, token, options.ca_file, options.http_timeout_s)
        with self._lock:
            self._world.set_mhz(host.name, hardware.mhz)
            clock = HostClock(self._world.clock, self._skew_s)
            self._boot = _Boot(number, hardware, clock, link, settings)
            self.start_agent()

    def halt(self, *, gracefully: bool) -> None:
        with self._lock:
            self.end_agent(gracefully=gracefully)
            if self._boot:
                self._boot.link.close()
            self._boot = None

    def start_agent(self) -> None:
        with self._lock:
            boot = self._booted()
            if self.agent_runs:
                return
            self._agent = Agent(
                boot.settings,
                clock=boot.clock,
                sysfs=boot.hardware,
                guests=boot.hardware.libvirt.guests(),
                host_load=boot.hardware.machine.cpu_time,
                link=self,
                find_services=lambda: (set(self._world.truth(self._host.name).services), []),
            )
            self._run(self._agent)

    def _run(self, agent: Agent) -> None:
        agent.start()

    def end_agent(self, *, gracefully: bool) -> None:
        with self._lock:
            agent, self._agent = self._agent, None
            if agent and gracefully:
                agent.stop()
            elif agent:
                agent.kill()

    def run_stop_command(self) -> None:
        with self._lock:
            boot = self._booted()
            if self.agent_runs:
                raise CloudError(f"the agent of {self._host.name} still runs; kill it first")
            journal = Journal(boot.settings.state_dir, boot.settings.boot_id, fsync=False)
            Limiter(boot.hardware, journal).restore()

    def skew_clock(self, seconds: float) -> None:
        with self._lock:
            self._skew_s = seconds
            if self._boot:
                self._boot.clock.skew_s = seconds

    def send(self, report: Report) -> Reply:
        """The host's network, as the agent's `Link`."""
        boot = self._boot
        if boot is None or self.is_cut_off:
            raise Unreachable("Network is unreachable")
        return boot.link.send(report)

    def _booted(self) -> _Boot:
        if self._boot is None:
            raise CloudError(f"{self._host.name} is not running")
        return self._boot


class Agents:
    """The agents of all hosts. Nothing runs, and nothing is on disk, before `start`."""

    def __init__(self, world: World, options: AgentOptions | None = None) -> None:
        self._world = world
        self._options = options or AgentOptions()
        self._hosts: dict[str, HostAgent] = {}
        self._closed = threading.Event()
        self._thread: threading.Thread | None = None

    def start(self, controller_urls: Sequence[str]) -> None:
        if self._thread is not None:
            raise CloudError("the agents have been started already")
        folder = Path(tempfile.mkdtemp(prefix="freqctl-fake-"))
        # Folders go by number, as a scenario's host names may hold any character.
        for number, host in enumerate(self._world.hosts.values()):
            self._hosts[host.name] = HostAgent(
                self._world, host, folder / str(number), self._options
            )
        self._thread = threading.Thread(
            target=self._run, args=(controller_urls, folder), name="fake-agents", daemon=True
        )
        self._thread.start()

    def close(self) -> None:
        """Stop every agent in good order, and remove the hosts' files."""
        self._closed.set()
        if self._thread is not None:
            self._thread.join()

    def running_agents(self) -> frozenset[str]:
        return frozenset(name for name, agent in self._hosts.items() if agent.agent_runs)

    def kill_agent(self, host: str) -> None:
        """As `kill -9`: its cap stays until the stop command runs, or another agent starts."""
        self._on(host).end_agent(gracefully=False)

    def stop_agent(self, host: str) -> None:
        """As SIGTERM."""
        self._on(host).end_agent(gracefully=True)

    def run_stop_command(self, host: str) -> None:
        """What systemd does once an agent has ended: restore the limits from its journal."""
        self._on(host).run_stop_command()

    def start_agent(self, host: str) -> None:
        self._on(host).start_agent()

    def set_cut_off(self, host: str, cut_off: bool) -> None:
        self._on(host).is_cut_off = cut_off

    def set_disk_full(self, host: str, full: bool) -> None:
        self._on(host).disk_is_full = full

    def skew_clock(self, host: str, seconds: float) -> None:
        """Put the host's wall clock this far ahead."""
        if not abs(seconds) <= MAX_SKEW_S:
            raise CloudError("a clock can be wrong by 50 years at most")
        self._on(host).skew_clock(seconds)

    def _on(self, host: str) -> HostAgent:
        if host not in self._hosts:
            raise CloudError(f"the fake cloud has no agent on {host}")
        return self._hosts[host]

    def _run(self, urls: Sequence[str], folder: Path) -> None:
        changes: dict[str, Future[None]] = {}
        with ThreadPoolExecutor(_AT_ONCE, "fake-host") as pool:
            while not self._closed.is_set():
                boots = self._world.boots()
                for name, agent in self._hosts.items():
                    is_busy = name in changes and not changes[name].done()
                    if agent.boot_number != boots.get(name) and not is_busy:
                        changes[name] = pool.submit(self._follow, name, boots.get(name), urls)
                self._closed.wait(_LOOK_EVERY_S)
        with ThreadPoolExecutor(_AT_ONCE, "fake-host") as pool:
            halts = [pool.submit(agent.halt, gracefully=True) for agent in self._hosts.values()]
            wait(halts, _LAST_REPORTS_S)
            for agent in self._hosts.values():
                agent.is_cut_off = True
        shutil.rmtree(folder, ignore_errors=True)

    def _follow(self, host: str, boot: int | None, urls: Sequence[str]) -> None:
        """The host has booted or gone down, or both since the last look."""
        agent = self._hosts[host]
        try:
            agent.halt(gracefully=self._world.truth(host).power is not Power.ON)
            if boot is not None and not self._closed.is_set():
                agent.boot(boot, urls)
        except Exception:
            LOG.exception("%s: the fake host cannot run its agent", host)
            self._closed.wait(10)  # it is tried again, and must not flood the log
