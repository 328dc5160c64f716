"""The agent: samples, reports, and keeps the lease, each on a thread that no other can block."""

import logging
import threading
from collections.abc import Callable

from freqctl.protocol import Reply, Status
from freqctl_agent.clock import Clock
from freqctl_agent.cpufreq.journal import Journal
from freqctl_agent.cpufreq.limiter import Limiter
from freqctl_agent.guests import GuestSource
from freqctl_agent.host_warnings import HostWarnings
from freqctl_agent.hostload import HostLoad
from freqctl_agent.instructions import PerfRates, RateSource
from freqctl_agent.lease import LeaseKeeper
from freqctl_agent.options import Settings
from freqctl_agent.reporting import Link, Reporter
from freqctl_agent.sampler import Sampler
from freqctl_agent.services import FindServices, Services
from freqctl_agent.sysfs import Sysfs

LOG = logging.getLogger(__name__)

_LONGEST_SLEEP_S = 60


class Agent:
    """Building one restores what a killed agent left. It then runs once, in one of two ways.

    `start` runs it on threads. Without them, the caller moves the clock and calls `step`, or
    `sample`, `report` and `expire` as it sees fit. Either way it ends with `stop`.
    """

    def __init__(
        self,
        settings: Settings,
        *,
        clock: Clock,
        sysfs: Sysfs,
        guests: GuestSource,
        host_load: HostLoad,
        link: Link,
        find_services: FindServices | None = None,
        rates: RateSource | None = None,
    ) -> None:
        self._settings = settings
        self._product = sysfs.product()
        self._clock = clock
        self._warnings = warnings = HostWarnings(settings.host)
        self._halted = threading.Event()
        self._report_now = threading.Event()
        self._renewed = threading.Event()
        self._threads: list[threading.Thread] = []
        self._sample_due_ms = self._report_due_ms = 0
        self.has_failed = False
        settings.state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        limiter = Limiter(
            sysfs, Journal(settings.state_dir, settings.boot_id, fsync=settings.fsync)
        )
        self._keeper = LeaseKeeper(settings, clock, sysfs, limiter, warnings, self._report_now.set)
        if not settings.beta_from_counters:
            rates = None
        elif rates is None:
            rates = PerfRates(settings.proc_root, sysfs, warnings)
        self._sampler = Sampler(
            settings, sysfs, guests, host_load, self._keeper, limiter, warnings, rates
        )
        self._services = Services(find_services, clock, warnings)
        self._services.refresh()
        self._reporter = Reporter(settings, clock, link, warnings, self.status, self._accept)

    def status(self) -> Status:
        state, sampler = self._keeper.state, self._sampler
        return Status(
            steps_khz=state.steps_khz,
            cap_khz=state.cap_khz,
            cap_blocked=state.blocked,
            sees_vms=self._keeper.sees_vms,
            own_cores=sampler.own_cores,
            watts=sampler.watts,
            energy_source=sampler.energy.source,
            calibration=sampler.energy.calibration,
            warnings=self._warnings.current(),
            services=self._services.names,
            cpu_wait=sampler.cpu_wait,
            frequency_source=sampler.delivered.source,
            delivered_khz=sampler.delivered.khz,
            ceiling_khz=state.ceiling_khz,
            product=self._product,
        )

    def sample(self) -> None:
        period_ms = self._settings.sample_s * 1000
        began_ms = self._clock.monotonic_ms()
        self._sampler.sample()
        self._services.refresh()
        # After a slow sample, leave the counters time to move.
        earliest_ms = self._clock.monotonic_ms() + period_ms / 2
        self._sample_due_ms = round(max(began_ms + period_ms, earliest_ms))

    def report(self) -> None:
        """Spool what was sampled, and send one report unless the controller asked for quiet."""
        self._report_now.clear()
        self._reporter.keep(self._sampler.take_intervals())
        wait_s = self._reporter.report()
        self._report_due_ms = self._clock.monotonic_ms() + round(wait_s * 1000)

    def expire(self) -> None:
        """Lift the cap if its lease has run out."""
        self._keeper.expire()

    def step(self) -> None:
        """Do all that is due at the clock's time."""
        self.expire()
        if self._clock.monotonic_ms() >= self._sample_due_ms:
            self.sample()
        while self._report_now.is_set() or self._clock.monotonic_ms() >= self._report_due_ms:
            self.report()

    def start(self) -> None:
        self.sample()  # so that the first report has seen the VMs
        for loop in (self._keep_lease, self._keep_sampling, self._keep_reporting):
            name = f"{self._settings.host}{loop.__name__}"
            self._threads.append(threading.Thread(None, self._run, name, (loop,), daemon=True))
            self._threads[-1].start()

    def stop(self) -> None:
        """Restore the host at once; then spool the last usage, and deliver it if that is easy."""
        self._keeper.close()
        self.kill()
        self._sampler.finish()
        self._sampler.close()
        self._reporter.keep(self._sampler.take_intervals())
        if self._reporter.is_connected:
            self.report()

    def kill(self) -> None:
        """End the threads and nothing more, which leaves the host as `kill -9` would."""
        self._halt()
        for thread in self._threads:
            thread.join()

    def _halt(self) -> None:
        for event in (self._halted, self._report_now, self._renewed):
            event.set()

    def _accept(self, reply: Reply, sent_ms: int) -> None:
        self._sampler.tracker.expect(reply.vm_beta)
        self._keeper.renew(reply, sent_ms)
        self._renewed.set()

    def _run(self, loop: Callable[[], None]) -> None:
        try:
            while not self._halted.is_set():
                loop()
        except Exception:
            # With a thread gone nobody may be guarding the tenants, so no cap may stay.
            LOG.exception("%s: the agent has failed", self._settings.host)
            self.has_failed = True
            self._halt()
            self._keeper.close()

    def _keep_lease(self) -> None:
        self._renewed.clear()
        left_s = self._keeper.expire()
        self._sleep(self._renewed, _LONGEST_SLEEP_S if left_s is None else left_s)

    def _keep_sampling(self) -> None:
        if not self._sleep(self._halted, self._until_s(self._sample_due_ms)):
            self.sample()

    def _keep_reporting(self) -> None:
        self.report()
        self._sleep(self._report_now, self._until_s(self._report_due_ms))

    def _until_s(self, due_ms: int) -> float:
        return (due_ms - self._clock.monotonic_ms()) / 1000

    def _sleep(self, event: threading.Event, seconds: float) -> bool:
        return self._halted.is_set() or self._clock.wait(event, max(0.0, seconds))
