"""A controller on the fake cloud, stepped by hand, with stand-ins for the agents."""

from contextlib import nullcontext
from dataclasses import replace

from freqctl import plugins
from freqctl.clock import to_ms
from freqctl.cmd import wiring
from freqctl.controller import settings
from freqctl.controller.leader import LeaderParts
from freqctl.controller.leader.tick import Leader
from freqctl.db import control, hosts, plans
from freqctl.demo import Behaviour, FakeDriver, World
from freqctl.demo.power import FakePower
from freqctl.drivers.power.none import NoPower
from freqctl.ledger import Ledger
from freqctl.model import VM, Host, Plan
from freqctl.protocol import VERSION, Beta, Interval, Report, Status, VMUsage
from freqctl.signals.site_signals import SiteSignals

TICK_S = 10
CONFIG = """
[controller]
cloud_driver = fake
mode = auto
tick_s = 10
[api]
auth = none
[power]
min_on_s = 0
min_off_s = 0
drain_s = 20
[site:east]
price_value = 0.1
temperature_value = 20
[site:west]
price_value = 0.1
temperature_value = 20
"""


def host(name, site="east", cores=4, **more):
    return Host(name=name, site=site, cores=cores, ram_gb=4 * cores, **more)


def vm(id_, on, beta=0.02, cores=1, **more):
    return VM(id=id_, host=on, cores=cores, ram_gb=4 * cores, beta=beta, **more)


class Scripted:
    """A planner that wants each VM on a given host, and given caps."""

    def __init__(self, caps_mhz=None, **targets):
        self.targets, self.caps_mhz = targets, caps_mhz or {}

    def plan(self, snapshot):
        stale = {h.name for h in snapshot.hosts if h.stale or not h.in_service}
        moves = {
            v.id: self.targets[v.id]
            for v in snapshot.vms
            if self.targets.get(v.id, v.host) not in (v.host, *v.avoid) and v.movable
        }
        if stale or snapshot.limits.migrations == 0:
            moves = {}
        caps = {name: mhz for name, mhz in self.caps_mhz.items() if name not in stale}
        return Plan(
            migrations=dict(list(moves.items())[: snapshot.limits.migrations]), caps_mhz=caps
        )


class Elected:
    def __init__(self, is_won=True):
        self.is_won, self.held = lambda: is_won, nullcontext


class Signals(SiteSignals):
    """The configured feeds, with whatever a test changes."""

    def __init__(self, conf, clock):
        super().__init__(conf, clock)
        self.changes = {}

    def site(self, name):
        return replace(super().site(name), **self.changes.get(name, {}))


class Rig:
    def __init__(self, conf, clock, database, cloud_hosts, vms, planner=None, **behaviour):
        self.conf, self.clock, self.database = conf, clock, database
        self.world = World(clock, cloud_hosts, vms, Behaviour(**behaviour))
        cloud = FakeDriver(self.world)
        self.signals = Signals(conf, clock)
        self.parts = LeaderParts(
            settings=settings.from_conf(conf),
            clock=clock,
            database=database,
            cloud=cloud,
            power=FakePower(cloud) if conf.power.driver == "fake" else NoPower(),
            signals=self.signals,
            planner=planner or plugins.load(plugins.PLANNERS, conf.planner.name, "")(),
            ledger=Ledger(conf, clock),
            bmc_wait_s=60,
        )
        self.services = wiring.services(conf, clock, database)
        self.commands = self.services.commands
        self.silent = set()  # hosts whose agents do not report
        self.deaf = set()  # hosts whose agents do not apply what they are told
        self.status = {}  # changes to what a host's agent reports
        self.strangers = {}  # a VM that a host runs, and the cloud does not know
        self.replies = {}
        self.restart()

    def restart(self, **changes):
        """A new controller on the same store and cloud."""
        self.parts = replace(self.parts, **changes)
        self.leader = Leader(self.parts, "test", Elected())

    def tick(self):
        self.clock.advance(TICK_S)
        for name in self.world.hosts.keys() - self.silent:
            if self.world.truth(name).up:
                self._report(name)
        self.leader.tick()

    def run(self, seconds):
        for _ in range(seconds // TICK_S):
            self.tick()

    def until(self, condition, within_s=1800):
        for _ in range(within_s // TICK_S):
            self.tick()
            if value := condition():
                return value
        raise AssertionError(f"not within {within_s} s; the steps are {self.steps()}")

    def settle(self):
        while self.parts.ledger.settle(self.leader.term.write):
            pass

    def report_of(self, name):
        truth, model = self.world.truth(name), self.world.hosts[name]
        cap_khz = truth.mhz * 1000 if truth.mhz < model.max_mhz else None
        usage = [VMUsage(v.id, Beta(v.beta, v.beta), v.beta * v.cores) for v in truth.vms]
        usage += [VMUsage(self.strangers[name])] if name in self.strangers else []
        now_ms = to_ms(self.clock.now())
        interval = Interval(
            now_ms - TICK_S * 1000, now_ms, model.max_mhz * 1000, cap_khz, vms=tuple(usage)
        )
        steps_khz = tuple(mhz * 1000 for mhz in model.steps_mhz)
        status = Status(**{"steps_khz": steps_khz, "cap_khz": cap_khz} | self.status.get(name, {}))
        return Report(VERSION, name, status, (interval,))

    def _report(self, name):
        reply = self.replies[name] = self.services.reports.take(self.report_of(name))
        if name not in self.deaf:
            max_mhz = self.world.hosts[name].max_mhz
            self.world.set_mhz(name, reply.cap_khz // 1000 if reply.cap_khz else max_mhz)

    def where(self):
        return {v.id: v.host for v in self.world.inventory().vms}

    def disabled(self):
        return {h.host.name: h.disabled_by for h in self.world.inventory().hosts if h.disabled_by}

    def requests(self):
        return [(each.move.vm, each.move.target) for each in self.world.record().requests]

    def plans(self, state=None):
        """Oldest first."""
        with self.database.read() as connection:
            return [p for p in plans.newest(connection)[::-1] if state in (None, p.state)]

    def steps(self, action=None, state=None):
        ids = [plan.id for plan in self.plans()]
        with self.database.read() as connection:
            found = plans.steps_of(connection, ids, with_tradeoffs=True)
        return [s for s in found if action in (None, s.action) and state in (None, s.state)]

    def control(self):
        with self.database.read() as connection:
            return control.get(connection)

    def power(self, name):
        with self.database.read() as connection:
            return hosts.get_all(connection)[name].power
