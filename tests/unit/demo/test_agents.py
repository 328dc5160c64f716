"""Real agents on fake hosts, reporting over HTTP to a controller that does as it is told."""

import tempfile
import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import msgspec
import pytest

from freqctl import protocol
from freqctl.clock import ScaledClock, to_ms
from freqctl.demo import Behaviour, World
from freqctl.demo.agents import AgentOptions, Agents
from freqctl.drivers.cloud import CloudError, Move
from freqctl.model import VM, Host, MeasuredCurve
from tests.support import START, free_port, wait_for

CAP_MHZ = 1800
HOSTS = [
    Host(name="a", site="x", cores=4, ram_gb=16),
    Host(
        name="b/ü",
        site="x",
        cores=4,
        ram_gb=16,
        curve=MeasuredCurve((1800, 2600), (50, 60), (90, 200)),
    ),
]


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        controller = self.server
        body = self.rfile.read(int(self.headers["Content-Length"]))
        report = msgspec.json.decode(body, type=protocol.Report)
        controller.tokens[report.host] = self.headers["Authorization"]
        controller.intervals[report.host].update((i.start_ms, i) for i in report.intervals)
        controller.status[report.host] = report.status
        now_ms = to_ms(controller.clock.now())
        reply = protocol.Reply(protocol.VERSION, now_ms, controller.cap_khz, controller.lease_s)
        self.send_response(200)
        self.end_headers()
        self.wfile.write(msgspec.json.encode(reply))

    def log_message(self, *_):
        pass


class Controller(ThreadingHTTPServer):
    def __init__(self, clock):
        super().__init__(("127.0.0.1", 0), Handler)
        self.clock, self.url = clock, f"http://127.0.0.1:{self.server_port}"
        self.cap_khz, self.lease_s = None, 86_400
        self.status, self.tokens = {}, {}
        self.intervals = {host.name: {} for host in HOSTS}

    def vms_on(self, host):
        intervals = dict(self.intervals[host])
        return {vm.id: vm for vm in intervals[max(intervals)].vms} if intervals else {}

    def has_heard_of(self, vm):
        intervals = dict(self.intervals["a"]).values()
        return any(usage.id == vm for interval in intervals for usage in interval.vms)

    def warns(self, host, words):
        return any(words in warning for warning in self.status[host].warnings)


@pytest.fixture
def world():
    clock = ScaledClock(START, time.time(), speed=200)
    vms = [VM(id="v", cores=2, ram_gb=4, host="a", beta=0.2)]
    return World(clock, HOSTS, vms, Behaviour(boot_s=1, shutdown_s=1))


@pytest.fixture
def controller(world):
    with Controller(world.clock) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def agents(world, controller, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    agents = Agents(world, AgentOptions(sample_s=10, report_s=20, tokens={"a": "secret-of-a"}))
    agents.start([f"http://127.0.0.1:{free_port()}", controller.url])  # the first one is dead
    try:
        wait_for(lambda: all(controller.intervals.values()), "usage from every host")
        yield agents
    finally:
        agents.close()


def spooled(tmp_path):
    """What waits on the disk of the first host."""
    found = []
    for path in tmp_path.glob("*/0/state/spool/*.json"):
        with suppress(FileNotFoundError):  # it has just been delivered
            found.append(msgspec.json.decode(path.read_bytes()))
    return found


def cap(controller, world):
    controller.cap_khz = CAP_MHZ * 1000
    wait_for(lambda: len(world.caps_mhz()) == len(HOSTS), "the caps to be in force")


def test_each_agent_reports_its_own_host_with_its_own_token(agents, controller):
    assert controller.tokens == {"a": "Bearer secret-of-a", "b/ü": None}
    assert (list(controller.vms_on("a")), controller.vms_on("b/ü")) == (["v"], {})
    assert controller.status["a"].steps_khz == tuple(mhz * 1000 for mhz in HOSTS[0].steps_mhz)


def test_a_host_with_a_measured_curve_reports_it_as_its_calibration(agents, controller):
    assert controller.status["a"].calibration is None
    assert controller.status["b/ü"].calibration.points[-1] == protocol.CurvePoint(
        2_600_000, 60, 200
    )


def test_a_leased_cap_reaches_the_record_of_what_ran(agents, controller, world):
    cap(controller, world)
    wait_for(lambda: controller.status["a"].cap_khz == CAP_MHZ * 1000, "the confirmation")
    assert [span.mhz for span in world.record().spans] == [2600, CAP_MHZ]


def test_usage_follows_a_vm_to_its_new_host(agents, controller, world):
    world.start_migration(Move(vm="v", source="a", target="b/ü", sent_at=world.clock.now()))
    wait_for(lambda: "v" in controller.vms_on("b/ü"), "usage from the target")
    wait_for(lambda: not controller.vms_on("a"), "the source to be empty")


@pytest.mark.parametrize("remedy", ["run_stop_command", "start_agent"])
def test_a_killed_agent_leaves_its_cap_until_something_restores(agents, controller, world, remedy):
    cap(controller, world)
    agents.kill_agent("a")
    controller.cap_khz = None
    wait_for(lambda: "b/ü" not in world.caps_mhz(), "the other host to lift its cap")
    assert (world.caps_mhz(), agents.running_agents()) == ({"a": CAP_MHZ}, {"b/ü"})
    getattr(agents, remedy)("a")
    assert world.caps_mhz() == {}


def test_a_stopped_agent_restores_by_itself(agents, controller, world):
    cap(controller, world)
    with pytest.raises(CloudError, match="still runs"):
        agents.run_stop_command("a")
    agents.stop_agent("a")
    assert world.caps_mhz() == {"b/ü": CAP_MHZ}


def test_an_agent_that_is_cut_off_loses_its_lease_and_reports_that_later(
    agents, controller, world, tmp_path
):
    controller.lease_s = 400
    cap(controller, world)
    agents.set_cut_off("a", True)
    world.add_vm(VM(id="unheard", cores=1, ram_gb=1, host="a"))
    wait_for(lambda: "a" not in world.caps_mhz(), "the lease to run out")
    wait_for(lambda: "unheard" in str(spooled(tmp_path)), "spooled usage")
    world.delete_vm("unheard")
    assert not controller.has_heard_of("unheard")
    agents.set_cut_off("a", False)
    wait_for(lambda: controller.has_heard_of("unheard"), "the backlog")


def test_a_full_disk_keeps_a_new_cap_away_until_there_is_room(agents, controller, world):
    agents.set_disk_full("a", True)
    controller.cap_khz = CAP_MHZ * 1000
    wait_for(lambda: controller.warns("a", "No cap is applied"), "the agent to notice")
    assert controller.warns("a", "No space left")
    assert "a" not in world.caps_mhz()
    agents.set_disk_full("a", False)
    cap(controller, world)


def test_a_skewed_wall_clock_outlasts_a_reboot(agents, world, tmp_path):
    def offsets_ms():
        origins = [record["origin"] for record in spooled(tmp_path)]
        return [value for origin in filter(None, origins) for value in origin.values()]

    agents.set_cut_off("a", True)
    agents.skew_clock("a", -86_400)
    world.set_crashed("a", True)
    world.set_crashed("a", False)
    _, booted_ms, *_ = wait_for(offsets_ms, "usage that is dated by the wall clock")
    assert 0 < booted_ms - (to_ms(START) - 86_400_000) < to_ms(world.clock.now()) - to_ms(START)


def test_only_hosts_that_are_up_run_an_agent_and_they_boot_uncapped(agents, controller, world):
    cap(controller, world)
    world.shut_down("b/ü")
    world.set_crashed("a", True)
    wait_for(lambda: not agents.running_agents() and not world.is_on("b/ü"), "the agents to end")
    controller.cap_khz = None
    with pytest.raises(CloudError, match="not running"):
        agents.start_agent("a")
    world.power_on("b/ü")
    world.set_crashed("a", False)
    wait_for(lambda: len(agents.running_agents()) == 2, "the agents to be back")
    assert world.caps_mhz() == {}


def test_closing_lifts_every_cap_and_leaves_no_thread_or_file(agents, controller, world, tmp_path):
    cap(controller, world)
    assert list(tmp_path.iterdir())
    agents.close()
    assert (world.caps_mhz(), list(tmp_path.iterdir())) == ({}, [])
    names = [thread.name for thread in threading.enumerate()]
    assert [name for name in names if name.startswith(("fake-", "a_", "b/ü_"))] == []
