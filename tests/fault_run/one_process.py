"""The fault run in one process: a controller on SQLite and real agents, on a manual clock.

It has no election, no HTTP and no database server, and so none of their faults.
"""

import logging
import random
import threading
from contextlib import ExitStack, closing, contextmanager, nullcontext
from datetime import timedelta
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace
from unittest import mock

from falcon import testing

from freqctl import plugins
from freqctl.api import app
from freqctl.api.auth import Auth
from freqctl.api.tokens import agent_token
from freqctl.cmd import wiring
from freqctl.controller.execution import bmc_calls
from freqctl.controller.leader import LeaderParts
from freqctl.controller.leader.tick import Leader
from freqctl.db import Database, migrations
from freqctl.db.ledger import progress
from freqctl.demo import FakeDriver, driver
from freqctl.demo.agents import AgentOptions, Agents, HostAgent
from freqctl.demo.power import FakePower
from freqctl.ledger import Ledger
from freqctl.signals.site_signals import SiteSignals
from freqctl_agent.reporting import Unreachable
from tests.fault_run import ADMIN_TOKEN, CONFIG, HOSTS, Cluster
from tests.fault_run.allowances import Allowances
from tests.fault_run.faults import Faults
from tests.fault_run.trial import Trial
from tests.support import ManualClock, wait_for

_PATIENCE_S = 2400  # of the cloud's clock
_CHANGES = """
[fake]
sample_s = 15
report_s = 30
[controller]
tick_s = 7.5
period_s = 22.5
lease_s = 90
[site:west]
price_feed = fixed
price_value = 0.05
"""
_ELECTED = SimpleNamespace(is_won=lambda: True, held=nullcontext)


class Killed(BaseException):
    """Ends the leader wherever it is, as SIGKILL would."""


class _Clock(ManualClock):
    """Threads that wait on it, as calls to slow BMCs do, go on once it has moved far enough."""

    def __init__(self):
        super().__init__()
        self._moved = threading.Condition()
        self._sleepers = {}

    def advance(self, seconds):
        with self._moved:
            super().advance(seconds)
            self._moved.notify_all()
        self.let_bmcs_answer()

    def wait(self, event, seconds):
        with self._moved:
            due = self._sleepers[threading.current_thread()] = self.now() + timedelta(0, seconds)
            self._moved.wait_for(lambda: self.now() >= due)
            del self._sleepers[threading.current_thread()]

    def let_bmcs_answer(self, *_):
        """Return once each call has ended or waits for this clock, so that a run repeats."""

        def are_at_rest():
            calls = [each for each in threading.enumerate() if each.name.startswith("bmc ")]
            return all(self._sleepers.get(each, self.now()) > self.now() for each in calls)

        wait_for(are_at_rest, "the BMCs' threads", every_s=0.0005)


class _SteppedAgent(HostAgent):
    take_report = None

    def _run(self, agent):
        agent.sample()

    def step(self, boot):
        if self.boot_number != boot:
            self.halt(gracefully=True)
            if boot is not None:
                self.boot(boot, [])
        if self._agent:
            self._agent.step()

    def send(self, report):
        if self.is_cut_off:
            raise Unreachable("Network is unreachable")
        return self.take_report(report)


class _SteppedAgents(Agents):
    def __init__(self, world, conf, folder, take_report):
        super().__init__(world)
        options = AgentOptions(sample_s=conf.fake.sample_s, report_s=conf.fake.report_s)
        for name, host in world.hosts.items():
            self._hosts[name] = _SteppedAgent(world, host, folder / name, options)
            self._hosts[name].take_report = take_report

    def step(self):
        boots = self._world.boots()
        for name, agent in self._hosts.items():
            agent.step(boots.get(name))


class _Driver(FakeDriver):
    def place(self, vm, host):
        self.clock.advance(0.001)  # no VM boots in the very instant of the round that placed it
        super().place(vm, host)


class _Api:
    def __init__(self, services):
        self._client = testing.TestClient(app.create(services, Auth(services.conf)))

    def request(self, method, path, token=ADMIN_TOKEN, **more):
        headers = {"Authorization": f"Bearer {token}"}
        return self._client.simulate_request(
            method, path, host="localhost", headers=headers, **more
        )

    def get(self, path):
        return self.request("GET", path).json


class OneProcess(Cluster):
    def __init__(self, cleanup, folder, config, changes, *, overlapping_bmc_calls=True):
        """It runs on the file `config` with the text `changes` on top, until `cleanup` closes."""
        (folder / "changes.conf").write_text(f"[DEFAULT]\nstate_path = {folder}\n{changes}")
        self.conf = conf = wiring.load_config([str(config), str(folder / "changes.conf")])
        secrets = conf.api.agent_secrets or []
        self.tokens = {host: agent_token(secret, host) for host in HOSTS for secret in secrets[:1]}
        self.database = cleanup.enter_context(closing(Database(f"sqlite:///{folder}/store")))
        migrations.upgrade(self.database)
        self._clock = clock = _Clock()
        cleanup.enter_context(mock.patch.object(bmc_calls, "wait", clock.let_bmcs_answer))
        cleanup.callback(clock.advance, 3600)  # so that no thread is left waiting
        self.world, _ = driver.assemble(conf, clock)
        services = wiring.services(conf, clock, self.database)
        self.agents = _SteppedAgents(self.world, conf, folder, services.reports.take)
        self.controllers = [_Api(services)]
        self.cloud = _Driver(self.world)
        power = FakePower(self.cloud)
        power.thread_safe = overlapping_bmc_calls
        self._parts = LeaderParts(
            settings=services.settings,
            clock=clock,
            database=self.database,
            cloud=self.cloud,
            power=power,
            signals=SiteSignals(conf, clock),
            planner=plugins.load(plugins.PLANNERS, conf.planner.name, "")(),
            ledger=Ledger(conf, clock),
        )
        self.leader = None

    def start(self):
        self.leader = self.leader or Leader(self._parts, "one process", _ELECTED)

    def until(self, condition, what):
        deadline_ms = self.now_ms() + _PATIENCE_S * 1000
        while not (value := condition()):
            assert self.now_ms() < deadline_ms, f"waited {_PATIENCE_S} s for {what}"
            self._tick()
        return value

    def let_pass(self, seconds):
        end_ms = self.now_ms() + seconds * 1000
        while self.now_ms() < end_ms:
            self._tick()

    def settle(self, until_ms):
        """The ledger works only now, and not at each tick, where it would take half the time."""

        def has_settled():
            while self._parts.ledger.settle(self.leader.term.write, self.database.read):
                pass
            return self.read(progress.read).settled_ms > until_ms

        self.until(has_settled, "the ledger to catch up")

    def _tick(self):
        self._clock.advance(self.conf.controller.tick_s - 0.001)
        self.agents.step()
        try:
            if self.leader:
                self.leader.tick()
        except Killed:
            self.leader = None
        self._clock.advance(0.001)  # what tenants do next comes after this tick, not with it


class OneProcessFaults(Faults):
    KINDS = Faults.KINDS | {"kill_controller": (5, ["stored", "sent", "switching"])}

    def kill_controller(self, moment):
        """It is away for a while. The moments are a migration's, or one of a host's wake."""
        cluster = self._cluster

        def start_migration(move):
            if moment == "sent":
                self._world.start_migration(move)
            raise Killed

        if moment == "switching":
            self._tenants.take_the_spares()
            cluster.let_pass(self._random.uniform(0, 60))
            cluster.leader = None
        else:
            with mock.patch.object(cluster.cloud, "start_migration", start_migration):
                self._tenants.stir_until(lambda: not cluster.leader, "a migration")
        cluster.let_pass(self._random.uniform(0, 60))
        cluster.start()
        if moment == "switching":
            self._rules.spares_return()
            self._tenants.release_the_spares()


class _Tracebacks(logging.Handler):
    def __init__(self):
        super().__init__()
        self.found = []

    def emit(self, record):
        if record.exc_info and "DriverBug" not in repr(record.exc_info[1]):
            self.found.append(self.format(record))


@contextmanager
def running(seed):
    """A trial. At its end the whole bill is audited, and any exception that it did not cause."""
    with ExitStack() as cleanup:
        in_memory = "/dev/shm" if Path("/dev/shm").is_dir() else None
        folder = Path(cleanup.enter_context(TemporaryDirectory(dir=in_memory)))
        cleanup.enter_context(mock.patch("freqctl_agent.reporting.random", random.Random(seed)))
        logging.root.addHandler(tracebacks := _Tracebacks())
        cleanup.callback(logging.root.removeHandler, tracebacks)
        cluster = OneProcess(cleanup, folder, CONFIG, _CHANGES, overlapping_bmc_calls=seed % 2 == 0)
        trial = Trial(cluster, Allowances(cluster), OneProcessFaults, seed)
        yield trial
        trial.rules.audit(0, cluster.now_ms(), with_bill=True)
        assert not tracebacks.found, tracebacks.found[0]
