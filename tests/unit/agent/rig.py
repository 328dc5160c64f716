"""A real agent on a fake host, stepped by hand, with a controller that does as it is told."""

from dataclasses import replace

import msgspec

from freqctl import protocol
from freqctl.clock import to_ms
from freqctl_agent.agent import Agent
from freqctl_agent.fake import FakeLibvirt, FakeMachine, HostClock
from freqctl_agent.options import Settings
from tests.support import ManualClock

FULL_KHZ = 2_600_000
IDLE_W, CORE_W = 100, 20


class Controller:
    """Stores intervals by their start, and fails the test if two differ or overlap."""

    def __init__(self, clock):
        self.clock = clock
        self.terms = {"cap_khz": None, "lease_s": 60}
        self.skew_ms = 0
        self.fault = lambda report: None  # an error to raise before storing
        self.lost_reply = None  # an error to raise after storing
        self.reports = []
        self.stored = {}

    @property
    def status(self):
        return self.reports[-1].status

    @property
    def intervals(self):
        return [self.stored[start] for start in sorted(self.stored)]

    def seconds_of(self, vm):
        listing = (i for i in self.intervals if vm in [usage.id for usage in i.vms])
        return sum(i.end_ms - i.start_ms for i in listing) / 1000

    def usage(self, vm):
        return [usage for i in self.intervals for usage in i.vms if usage.id == vm][-1]

    def send(self, report):
        body = msgspec.json.encode(report)
        assert len(body) <= protocol.MAX_BODY_BYTES
        report = msgspec.json.decode(body, type=protocol.Report)
        self.reports.append(report)
        if error := self.fault(report):
            raise error
        for new in report.intervals:
            if new.start_ms not in self.stored:
                assert all(
                    old.end_ms <= new.start_ms or new.end_ms <= old.start_ms
                    for old in self.stored.values()
                )
            assert self.stored.setdefault(new.start_ms, new) == new
        if self.lost_reply:
            raise self.lost_reply
        now_ms = to_ms(self.clock.now()) + self.skew_ms
        return protocol.Reply(protocol.VERSION, now_ms, **self.terms)


class Rig:
    def __init__(self, folder, machine=None, **settings):
        self.clock = ManualClock()
        self.host_clock = HostClock(self.clock)
        self.machine = machine or FakeMachine(folder / "sys")
        self.cpus, self.top = self.machine.cpu_time().cpus, self.machine.effective_khz()
        self.libvirt = FakeLibvirt()
        self.controller = Controller(self.clock)
        self.settings = Settings(
            host="h1", state_dir=folder / "state", boot_id="first", fsync=False, **settings
        )
        self.betas = {}  # of each running VM's vCPUs
        self.own_cores = 0.0
        self.wait_s = 0.0  # of each vCPU in a second, besides what the load explains
        self.find_services = self.rates = None
        self.joules = 0.0
        self.restart()

    def restart(self):
        """Begin a new agent, and leave the old one as kill -9 would."""
        self.agent = Agent(
            self.settings,
            clock=self.host_clock,
            sysfs=self.machine.sysfs,
            guests=self.libvirt.guests(),
            host_load=self.machine.cpu_time,
            link=self.controller,
            find_services=self.find_services,
            rates=self.rates,
        )

    def reboot(self, down_s=120):
        self.clock.advance(down_s)
        self.host_clock = HostClock(self.clock, self.host_clock.skew_s)
        self.settings = replace(self.settings, boot_id=self.settings.boot_id + "+")
        self.machine.reset_limits()
        self.restart()

    def boot_vm(self, vm, *betas):
        self.libvirt.start(vm, len(betas))
        self.betas[vm] = betas

    def lease(self, cap_khz, **terms):
        """Set the controller's answer, and let the agent fetch it."""
        self.controller.terms = {"cap_khz": cap_khz, "lease_s": 60, **terms}
        self.agent.report()
        self.agent.step()

    def run(self, seconds):
        self.agent.step()
        for _ in range(seconds):
            self.work(1)
            self.agent.step()

    def speed(self):
        """What the CPUs truly deliver, over what they would uncapped."""
        machine = self.machine
        share = min(1, (self.own_cores + sum(map(sum, self.betas.values()))) / self.cpus)
        return machine.delivers(machine.effective_khz(), share) / machine.delivers(self.top, share)

    def work(self, seconds):
        """Let time pass on the host, and not in the agent."""
        speed = self.speed()
        demands = {
            vm: [beta / (beta + (1 - beta) * speed) for beta in betas]
            for vm, betas in self.betas.items()
        }
        wanted = self.own_cores / speed + sum(map(sum, demands.values()))
        busy = min(wanted, self.machine.cpu_time().cpus)
        granted = busy / wanted if wanted else 1
        for vm, shares in demands.items():
            wait_s = (shares[0] * (1 - granted) + self.wait_s) * seconds
            self.libvirt.advance(vm, [share * granted * seconds for share in shares], wait_s)
        joules = (IDLE_W + CORE_W * busy * speed**3) * seconds
        self.joules += joules
        self.machine.run_cpus(busy, seconds)
        self.machine.add_joules(joules)
        self.clock.advance(seconds)

    def warned(self, words):
        return any(words in warning for warning in self.agent.status().warnings)
