import random
import threading

import pytest

from freqctl.protocol import Calibration, CurvePoint
from freqctl_agent.calibration import Measurement, fit, save_calibration, watts_for_work
from freqctl_agent.calibration.sweep import Sweep
from freqctl_agent.cli import main
from freqctl_agent.cpufreq.journal import Journal
from freqctl_agent.cpufreq.limiter import Limiter
from freqctl_agent.cpufreq.policies import limit_path
from freqctl_agent.energy import survey
from freqctl_agent.errors import AgentError
from freqctl_agent.fake import FakeLibvirt, FakeMachine


def paper_watts(khz, load):
    return 100 + load * (50 + 15 * (khz / 1e6 - 1) ** 3)


class Bench:
    """A host with the paper's curve, whose time passes when the sweep waits."""

    def __init__(self, folder, **machine):
        self.machine = FakeMachine(folder / "sys", range_uj=10**9, **machine)
        self.libvirt = FakeLibvirt()
        self.load = self.now_ms = 0
        self.at_a_minute = lambda: None
        self.sweep = Sweep(
            limiter=Limiter(self.machine.sysfs, Journal(folder, "boot")),
            meter=survey(self.machine.sysfs).meter,
            guests=self.libvirt.guests(),
            host_load=self.machine.cpu_time,
            clock=self,
            seconds=10,
            cancelled=threading.Event(),
        )

    def monotonic_ms(self):
        return self.now_ms

    def wait(self, event, seconds):
        load = 0.05 + 0.9 * self.load  # never quite what was asked for
        self.machine.add_busy(4 * load * seconds)
        self.machine.add_joules(paper_watts(self.machine.effective_khz(), load) * seconds)
        self.now_ms += round(seconds * 1000)
        if self.now_ms == 60_000:
            assert self.machine.effective_khz() < 2_600_000
            self.at_a_minute()
        return event.is_set()

    def run(self):
        return fit(self.sweep.run(lambda load: setattr(self, "load", load), lambda point: None))


@pytest.mark.parametrize(("has_table", "count"), [(True, 5), (False, 6)])
def test_finds_the_hosts_curve_from_its_lowest_step_to_f_max(tmp_path, has_table, count):
    bench = Bench(tmp_path, has_table=has_table)
    curve = bench.run()
    khz = [point.khz for point in curve.points]
    assert (khz[0], khz[-1], len(khz)) == (1_800_000, 2_600_000, count)
    for point in curve.points:
        expected = (100, paper_watts(point.khz, 1))
        assert (point.idle_w, point.peak_w) == pytest.approx(expected, abs=0.01)
    assert curve.rms_error_w == 0
    assert bench.machine.limits_khz() == [2_600_000] * 4
    assert bench.now_ms == bench.sweep.duration_s * 1000


@pytest.mark.parametrize(
    ("event", "words"),
    [
        (lambda bench: bench.libvirt.start("late", 1, incoming=True), r"has VMs \(late\)"),
        (lambda bench: bench.libvirt.stop_daemon(), "cannot tell whether VMs run"),
        (lambda bench: bench.sweep.cancelled.set(), "interrupted"),
        (lambda bench: bench.machine.sysfs.write(limit_path("policy1"), 2_600_000), "policy1"),
        (lambda bench: setattr(bench.machine, "add_joules", lambda _: None), "no possible values"),
    ],
)
def test_stops_and_restores_when_something_comes_between(tmp_path, event, words):
    bench = Bench(tmp_path)
    bench.at_a_minute = lambda: event(bench)
    with pytest.raises(AgentError, match=words):
        bench.run()
    assert bench.machine.limits_khz() == [2_600_000] * 4


def test_refuses_a_host_with_vms_before_it_touches_anything(tmp_path):
    bench = Bench(tmp_path)
    bench.libvirt.start("tenant", 1)
    with pytest.raises(AgentError, match="move them away"):
        bench.run()
    assert bench.now_ms == 0


def test_the_error_shows_the_noise_that_the_line_does_not_explain():
    noise = random.Random(1)
    points = [Measurement(10**6, n / 999, 100 + n / 10 + noise.gauss(0, 3)) for n in range(1000)]
    assert fit(points).rms_error_w == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize(
    ("rows", "words"),
    [([(0.8, 150), (1, 160)], "stop other work"), ([(0, 150), (1, 150)], "did not rise")],
)
def test_measurements_that_say_nothing_give_no_curve(rows, words):
    with pytest.raises(AgentError, match=words):
        fit([Measurement(10**6, *row) for row in rows])


def test_the_same_work_keeps_a_slower_cpu_busy_for_longer():
    assert watts_for_work(CurvePoint(10**6, 100, 160), 0.25, max_khz=2 * 10**6) == 130


@pytest.mark.parametrize(
    ("source", "khz", "words"),
    [
        ("rapl", (1_800_000, 2_600_000), None),
        ("acpi", (1_800_000, 2_600_000), "was measured with acpi"),
        ("rapl", (1_800_000, 2_200_000), "frequencies that it does not cover"),
        ("rapl", (2_600_000, 1_800_000), "do not ascend"),
    ],
)
def test_the_daemon_reports_a_curve_only_while_it_describes_the_host(rig, source, khz, words):
    curve = Calibration(tuple(CurvePoint(each, 100, 200) for each in khz), 1.5)
    save_calibration(rig.settings.state_dir, source, curve)
    rig.restart()
    rig.run(1)
    assert rig.controller.status.calibration == (None if words else curve)
    assert rig.warned(words or "curve") == bool(words)


@pytest.mark.parametrize(("low_peak_w", "saves"), [(150, True), (190, False)])
def test_the_command_saves_the_curve_and_says_if_slowing_down_is_useless(
    rig, tmp_path, mocker, capsys, low_peak_w, saves
):
    rows = [
        (1_800_000, 0, 100),
        (1_800_000, 1, low_peak_w),
        (2_600_000, 0, 100),
        (2_600_000, 1, 200),
    ]
    mocker.patch.object(Sweep, "run", return_value=[Measurement(*row) for row in rows])
    mocker.patch("freqctl_agent.commands.calibrate.Spinners")
    mocker.patch("signal.signal")
    path = tmp_path / "agent.conf"
    path.write_text("[agent]\nstate_dir = state\nsysfs_root = sys\n")
    assert main(["calibrate", "--no-libvirt", "--config", str(path)]) == 0
    output = capsys.readouterr().out
    assert "  2600   100.0   200.0   125.0\n" in output
    assert ("saves nothing" in output) != saves
    rig.restart()
    rig.run(0)
    assert rig.controller.status.calibration.points[0] == CurvePoint(1_800_000, 100, low_peak_w)
