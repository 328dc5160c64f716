"""Curves are learned from the real agent's reports, on hardware whose curve nobody is told."""

import math
import threading

import pytest
from msgspec.structs import replace as replace_struct

from freqctl.clock import to_ms
from freqctl.db import control
from freqctl.demo.behaviour import Bmc
from freqctl.demo.generated import with_server_curves
from freqctl.demo.hardware import OWN_CORES, Hardware, wall_watts
from freqctl.model import CubicCurve
from freqctl.protocol import Calibration, CurvePoint
from freqctl_agent.agent import Agent
from freqctl_agent.fake import HostClock
from freqctl_agent.options import Settings
from tests.unit.api.client import Api
from tests.unit.controller.rig import Scripted, host, vm

STEPS_MHZ = (1800, 2200, 2600)
ROUND_S = 300
CONFIG = f"""
[fake]
hidden_curves = true
unmetered_w = 50
[controller]
period_s = {ROUND_S}
agent_stale_s = 900
lease_s = 900
[limits]
max_slowdown = 0.3
[curves]
rest_of_host_w = 50
"""


class Cloud:
    """Hosts of one model with two VMs each, whose load follows the day. The last host is empty."""

    def __init__(self, make_rig, config="", names="abc", planner=None, beta=0.45, vcpus=8):
        plain = [
            host(name, cores=16, cpu_ratio=2, ram_ratio=2, steps_mhz=STEPS_MHZ) for name in names
        ]
        self.vms = [vm(f"{n}{i}", n, beta, cores=vcpus) for n in names[:-1] for i in (1, 2)]
        meters = {"hidden_curves": True, "meter_noise": 0.02, "unmetered_w": 50}
        hosts = with_server_curves(plain, seed=1)
        self.rig = make_rig(hosts, self.vms, CONFIG + config, planner or Scripted(), **meters)
        self.world = self.rig.world
        self.rig.report_of = self._with_watts(self.rig.report_of)
        self.factor = {}  # by which a host's meter is wrong; None for no meter
        self.capped = []  # (time, host, MHz) for each round in which one was
        self.agents = None

    def _with_watts(self, report_of):
        """As the first release's agent reports: no busy share, and no model."""

        def report(name):
            plain, truth = report_of(name), self.world.truth(name)
            factor = self.factor.get(name, 1)
            if factor is None:
                return plain
            watts = (wall_watts(self.world.hosts[name], truth) - 50) * factor
            status = replace_struct(plain.status, energy_source="rapl", own_cores=OWN_CORES)
            (interval,) = plain.intervals
            interval = replace_struct(interval, joules=watts * 10, vms=self._usage(truth, interval))
            return replace_struct(plain, status=status, intervals=(interval,))

        return report

    def _usage(self, truth, interval):
        speed = truth.mhz / STEPS_MHZ[-1]
        return tuple(
            replace_struct(
                each, busy_cores=each.busy_cores * speed / (v.beta + (1 - v.beta) * speed)
            )
            for each, v in zip(interval.vms, truth.vms, strict=True)
        )

    def start_real_agents(self, folder):
        self.agents = []
        for name, model in self.world.hosts.items():
            hardware = Hardware(self.world, model, folder / name / "sys", ROUND_S)
            settings = Settings(
                host=name, state_dir=folder / name, boot_id="1", fsync=False, sample_s=ROUND_S / 2
            )
            self.agents.append(
                Agent(
                    settings,
                    clock=HostClock(self.rig.clock),
                    sysfs=hardware,
                    guests=hardware.libvirt.guests(),
                    host_load=hardware.machine.cpu_time,
                    link=self,
                )
            )

    def send(self, report):
        return self.rig.services.reports.take(report)

    def run(self, hours):
        rig = self.rig
        for _ in range(round(hours * 3600 / ROUND_S)):
            day = rig.clock.now().timestamp() / 86_400
            for number, each in enumerate(self.vms):
                swing = math.sin(2 * math.pi * (3 * day + number / 11))
                self.world.set_beta(each.id, min(1, each.beta * (1 + 0.9 * swing)))
            for _ in range(2):
                rig.clock.advance(ROUND_S / 2 - (0 if self.agents else 10))
                for agent in self.agents or ():
                    agent.step()
                rig.leader.tick() if self.agents else rig.tick()
                self.wait_for_bmcs()
            self.capped += [(rig.clock.now(), *cap) for cap in self.world.caps_mhz().items()]

    def wait_for_bmcs(self):
        for thread in threading.enumerate():
            if thread.name.startswith("bmc "):
                thread.join()

    @property
    def view(self):
        with self.rig.database.read() as connection:
            return self.rig.services.views.get(connection, control.get(connection).view_version)

    def curve(self, name):
        return self.view.cloud.hosts[name].curve

    def worst_error(self, name, loads=(0.1, 0.3, 0.5, 0.7), steps_mhz=STEPS_MHZ):
        learned, true = self.curve(name), self.world.hosts[name].curve
        points = [(mhz, load) for mhz in steps_mhz for load in loads]
        return max(abs(learned.watts_at(*each) / true.watts_at(*each) - 1) for each in points)


@pytest.fixture
def make_cloud(make_rig):
    return lambda *args, **kwargs: Cloud(make_rig, *args, **kwargs)


def test_after_a_day_every_curve_is_within_3_percent_of_the_truth(make_cloud, tmp_path):
    cloud = make_cloud("[power]\ndriver = fake\nspare_hosts = 1\n[curves]\nrest_of_host_w = 5\n")
    cloud.start_real_agents(tmp_path)
    cloud.run(hours=24)
    for name in "ab":
        info = cloud.view.curves[name]
        assert (info.source, info.meter, info.assumed_w) == ("learned", "bmc", 0)
        assert info.known_mhz == STEPS_MHZ[:-1]
        assert info.error == pytest.approx(0.016, abs=0.007)
        assert cloud.worst_error(name) < 0.03
        assert cloud.view.cloud.hosts[name].unmetered_w == pytest.approx(50, abs=6)
    assert cloud.worst_error("c", loads=[OWN_CORES / 16]) < 0.03


def test_a_curve_from_rapl_counts_the_rest_of_the_host_and_says_that_it_is_assumed(make_cloud):
    cloud = make_cloud()
    cloud.run(hours=0.5)
    assert (cloud.curve("a"), cloud.view.curves["a"].source) == (CubicCurve(), "default")
    cloud.run(hours=4)
    info = cloud.view.curves["a"]
    assert (info.source, info.meter, info.assumed_w) == ("learned", "rapl", 50)
    assert cloud.worst_error("a", steps_mhz=[2600]) < 0.03
    reply = Api(cloud.rig).get("/v1/hosts/a/explanation").json
    shown = reply["host"]
    assert (shown["curve_source"], shown["curve_error"]) == ("learned", info.error)
    assert 0 <= shown["curve_age_s"] < 3600
    assert "50 W are assumed for the rest" in " ".join(reply["about_curve"])
    assert [line["mhz"] for line in reply["curve"]][:2] == [2600, 2200]
    for busy, watts in reply["curve"][0]["readings"]:
        assert watts == pytest.approx(cloud.world.hosts["a"].curve.watts_at(2600, busy), rel=0.01)
    assert len(reply["curve"][0]["readings"]) > 10


def test_a_calibration_from_rapl_does_not_pass_for_the_wall(make_rig):
    rig = make_rig([host("a")], [], "[curves]\nrest_of_host_w = 70\n")
    calibration = Calibration((CurvePoint(2_600_000, 30, 150),), rms_error_w=0.9)
    for meter, idle_w in (("rapl", 100), ("acpi", 30)):
        rig.status["a"] = {"calibration": calibration, "energy_source": meter}
        rig.run(120)
        with rig.database.read() as connection:
            view = rig.services.views.get(connection, control.get(connection).view_version)
        assert view.cloud.hosts["a"].curve.idle_w == (idle_w,)
        assert (view.curves["a"].source, view.curves["a"].error) == ("calibrated", 0.01)


def test_a_calibration_stands_in_for_frequencies_that_the_host_has_not_run_at(make_cloud):
    cloud = make_cloud("[curves]\nexplore = false\n")
    points = (CurvePoint(1_800_000, 80, 130), CurvePoint(2_600_000, 80, 180))
    cloud.rig.status["a"] = {"calibration": Calibration(points, rms_error_w=1)}
    cloud.run(hours=2)
    curve = cloud.curve("a")
    assert (cloud.view.curves["a"].source, curve.mhz) == ("learned", (1800, 2600))
    low, high = (peak - idle for idle, peak in zip(curve.idle_w, curve.peak_w, strict=True))
    assert low / high == pytest.approx(0.5, abs=0.01)
    assert cloud.curve("b").mhz == (2600,)


def test_a_host_without_a_meter_has_the_curve_of_its_model(make_cloud):
    cloud = make_cloud()
    cloud.factor["b"] = None
    cloud.run(hours=3)
    assert cloud.view.curves["b"].source == "shared"
    assert cloud.worst_error("b", loads=[0.6, 0.8], steps_mhz=[2600]) < 0.05
    assert {name for _, name, _ in cloud.capped} == {"a"}  # capping b would teach nothing


def test_a_host_with_a_wild_meter_does_not_bend_the_others_curves(make_cloud):
    cloud = make_cloud(names="abcd")
    cloud.factor["b"] = 9
    cloud.run(hours=4)
    assert max(cloud.worst_error(name, steps_mhz=[2600]) for name in "ac") < 0.03


def test_old_readings_fade(make_cloud):
    cloud = make_cloud("[curves]\nhalf_life_days = 0.1\nexplore = false\nrest_of_host_w = 0\n")
    cloud.run(hours=2)
    before_w = cloud.curve("a").watts_at(2600, 0.5)
    cloud.factor = dict.fromkeys("abc", 1.5)
    cloud.run(hours=9)
    assert cloud.curve("a").watts_at(2600, 0.5) == pytest.approx(1.5 * before_w, rel=0.03)


def test_a_new_leader_has_the_curves_in_its_first_round(make_cloud):
    cloud = make_cloud()
    cloud.run(hours=3)
    before = cloud.curve("a")
    cloud.rig.restart()
    cloud.rig.tick()
    assert cloud.curve("a").mhz == before.mhz
    assert cloud.worst_error("a", loads=[0.7], steps_mhz=before.mhz) < 0.03


def test_each_unknown_frequency_is_tried_briefly_on_one_host_at_a_time(make_cloud):
    cloud = make_cloud(beta=0.2)
    cloud.run(hours=5)
    assert cloud.view.curves["a"].known_mhz == STEPS_MHZ[:-1]
    assert len({time for time, _, _ in cloud.capped}) == len(cloud.capped) <= 16
    assert cloud.capped[0][2] == 2200
    assert cloud.world.caps_mhz() == {}


@pytest.mark.parametrize(
    "config",
    [
        "[controller]\ncap_mode = approve\n",
        "[controller]\nmode = observe\n",
        "[curves]\nexplore = false\n",
        "[limits]\nmax_slowdown = 0.001\n",
        "[scope]\nexclude_hosts = a,b\n",
    ],
)
def test_nothing_is_tried_without_leave(make_cloud, config):
    cloud = make_cloud(config, beta=0.2)
    cloud.run(hours=1.5)
    assert cloud.view.curves["a"].known_mhz == ()
    assert cloud.rig.steps("cap") == []


def test_nothing_is_tried_on_an_overcommitted_host_without_speed_to_spare(make_cloud):
    cloud = make_cloud(
        "[limits]\nmax_slowdown = 5\n[controller]\nmigration_mode = observe\n", vcpus=16
    )
    cloud.run(hours=2)
    assert cloud.view.curves["a"].known_mhz == ()
    assert cloud.rig.steps("cap") == []


@pytest.mark.parametrize("trouble", ["pause", "overload", "maintenance"])
def test_a_try_ends_when_the_operator_or_the_tenants_need_the_host(make_cloud, trouble):
    cloud = make_cloud(names="ab", beta=0.2)
    rig = cloud.rig
    while not cloud.capped and rig.clock.now().hour < 3:
        cloud.run(hours=ROUND_S / 3600)
    assert cloud.view.exploring_mhz == {"a": 2200}
    if trouble == "pause":
        rig.commands.pause("test", "someone")
    elif trouble == "overload":
        rig.status["a"] = {"cpu_wait": 0.5}
    else:
        rig.commands.set_maintenance("a", "test", "someone")
    rig.run(40)
    assert cloud.world.caps_mhz() == {}
    cloud.run(hours=1)
    assert "a" not in cloud.view.exploring_mhz | cloud.world.caps_mhz()


def test_a_bmc_that_hangs_holds_up_no_tick_and_one_that_fails_is_named(make_cloud, mocker):
    cloud = make_cloud("[power]\ndriver = fake\n")
    cloud.world.set_bmc("b", Bmc(silent=True))
    cloud.run(hours=0.5)
    assert "does not answer" in cloud.view.curves["b"].bmc_error
    assert cloud.view.curves["a"].bmc_watts > 100
    answered = threading.Event()
    mocker.patch.object(cloud.rig.parts.power, "watts", side_effect=lambda name: answered.wait())
    cloud.rig.run(2 * ROUND_S)
    assert to_ms(cloud.rig.clock.now()) - to_ms(cloud.view.snapshot.time) <= ROUND_S * 1000
    answered.set()
