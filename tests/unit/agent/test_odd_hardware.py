"""Firmware, meters and sysfs trees that would otherwise give a wrong limit or wrong watts."""

import shutil

import pytest

from freqctl_agent.cli import main
from freqctl_agent.cpufreq.policies import limit_path
from freqctl_agent.energy import survey
from freqctl_agent.fake import FakeMachine
from freqctl_agent.sysfs import CPU, CPUFREQ, HWMON, NODE, POWERCAP
from tests.unit.agent.rig import CORE_W, FULL_KHZ, IDLE_W, Rig


def add_meter(machine, watts, number=1, interval_ms=1000):
    files = {"name": "power_meter", "power1_average": watts * 10**6}
    for file, value in (files | {"power1_average_interval": interval_ms}).items():
        machine.sysfs.put(f"{HWMON}/hwmon{number}/{file}", value)


def watts_of(intervals):
    return {round(i.joules / (i.end_ms - i.start_ms) * 1000) for i in intervals if i.joules}


@pytest.mark.parametrize("is_there_at_the_start", [True, False])
def test_a_passing_firmware_limit_does_not_outlast_the_cap(
    tmp_path, machine, is_there_at_the_start
):
    own_khz = FULL_KHZ if is_there_at_the_start else 2_400_000
    machine.sysfs.write(limit_path("policy0"), own_khz)
    rig = Rig(tmp_path, machine, override_hold_s=10)
    for policy in machine.policies:
        machine.sysfs.set_bios_limit(policy, 2_200_000)
    if is_there_at_the_start:
        rig.restart()
    rig.lease(1_800_000)
    rig.run(320)
    assert rig.controller.status.steps_khz[-1] == 2_200_000
    assert (machine.limits_khz(), rig.warned("bios_limit")) == ([1_800_000] * 4, True)
    rig.lease(None)
    for policy in machine.policies:
        machine.sysfs.set_bios_limit(policy, FULL_KHZ)
    assert machine.limits_khz() == [own_khz, *[FULL_KHZ] * 3]


def test_no_step_lies_below_any_policys_minimum(rig):
    rig.machine.sysfs.write(f"{CPUFREQ}/policy2/scaling_min_freq", 2_200_000)
    rig.restart()
    rig.lease(1_800_000)
    assert rig.controller.status.steps_khz == (2_200_000, 2_400_000, FULL_KHZ)
    assert rig.machine.limits_khz() == [rig.controller.status.cap_khz] * 4
    assert rig.warned("scaling_min_freq of policy2")


def test_a_tree_without_policy_folders_is_capped_and_restored(tmp_path, probe):
    machine = FakeMachine(tmp_path / "sys", cpus_per_policy=2)
    rig = Rig(tmp_path, machine)
    for cpu in range(4):
        folder = machine.root / CPU / f"cpu{cpu}/cpufreq"
        folder.parent.mkdir()
        if cpu % 2:
            folder.symlink_to(f"../cpu{cpu - 1}/cpufreq")
        else:
            shutil.move(machine.root / CPUFREQ / f"policy{cpu}", folder)
    assert [policy["cpus"] for policy in probe(machine.root)["policies"]] == [[0, 1], [2, 3]]

    def limits_khz():
        return {machine.sysfs.number(limit_path(f"cpu{cpu}")) for cpu in range(4)}

    rig.restart()
    rig.lease(2_000_000)
    assert limits_khz() == {2_000_000}
    rig.restart()  # as after kill -9
    assert limits_khz() == {FULL_KHZ}


def test_tuneds_floor_is_no_fault_as_the_cap_wins(rig, probe):
    rig.machine.sysfs.put(f"{CPU}/intel_pstate/min_perf_pct", 100)
    rig.restart()
    assert not rig.warned("min_perf_pct")
    assert "A cap wins over it" in str(probe(rig.machine.root)["warnings"])


def test_calibrate_refuses_a_host_whose_cores_nova_took_offline(tmp_path, machine, capsys, mocker):
    mocker.patch("signal.signal")
    for cpu in (1, 2, 3):
        machine.set_online(cpu, False)
    path = tmp_path / "agent.conf"
    path.write_text("[agent]\nstate_dir = state\nsysfs_root = sys\n")
    assert main(["calibrate", "--no-libvirt", "--seconds=0.1", "--config", str(path)]) == 1
    assert "only 1 of this host's 4 CPUs" in capsys.readouterr().err
    assert not (tmp_path / "state/calibration.json").exists()


@pytest.mark.parametrize(("smt", "share"), [("on", 0.25), ("off", 0.5)])
def test_the_busy_share_counts_cores_that_are_offline_for_now(rig, smt, share):
    rig.machine.sysfs.put(f"{CPU}/smt/control", smt)
    for cpu in (2, 3):
        rig.machine.set_online(cpu, False)
    rig.own_cores = 1
    rig.run(40)
    assert rig.controller.intervals[-1].busy_share == share


@pytest.mark.parametrize(("wanted", "source"), [("auto", "rapl"), ("acpi", None)])
def test_a_meter_that_averages_over_minutes_is_not_used(tmp_path, machine, wanted, source):
    add_meter(machine, 340, interval_ms=300_000)
    rig = Rig(tmp_path, machine, energy_source=wanted)
    rig.run(30)
    assert (rig.controller.status.energy_source, rig.warned("over 300 s")) == (source, True)
    assert 340 not in watts_of(rig.controller.intervals)


@pytest.mark.parametrize(("wanted", "watts"), [("auto", IDLE_W + 3 * CORE_W), ("acpi", None)])
def test_a_frozen_meter_is_left_until_it_moves(tmp_path, machine, wanted, watts):
    add_meter(machine, 340)
    rig = Rig(tmp_path, machine, energy_source=wanted)
    rig.run(120)
    assert rig.controller.status.watts == 340  # an idle host's may well stand still
    rig.own_cores = 3
    rig.run(45)
    assert rig.controller.status.watts == pytest.approx(watts)
    assert rig.warned("stands at 340 W")
    add_meter(machine, 395)
    rig.run(20)
    assert (rig.controller.status.watts, rig.warned("stands at")) == (395, False)


@pytest.mark.parametrize(
    ("named", "watts", "words"),
    [
        ((), IDLE_W, "hwmon1 (170 W), ACPI000D:01 (160 W)"),
        (("hwmon1", "ACPI000D:01"), 330, None),
        (("hwmon7",), IDLE_W, "acpi_meters names hwmon7"),
    ],
)
def test_of_several_meters_only_those_that_are_named_count(tmp_path, machine, named, watts, words):
    add_meter(machine, 170, number=1)
    add_meter(machine, 160, number=2)
    (tmp_path / "ACPI000D:01").mkdir()
    (machine.root / HWMON / "hwmon2/device").symlink_to(tmp_path / "ACPI000D:01")
    rig = Rig(tmp_path, machine, acpi_meters=named)
    rig.run(20)
    assert rig.controller.status.watts == pytest.approx(watts)
    assert rig.warned(words or "meter") == bool(words)


@pytest.mark.parametrize("is_away_at_the_start", [False, True])
def test_a_package_that_goes_and_returns_never_halves_the_watts(tmp_path, is_away_at_the_start):
    rig = Rig(tmp_path, FakeMachine(tmp_path / "sys", packages=2))
    zones = rig.machine.root / POWERCAP
    rig.run(0 if is_away_at_the_start else 20)
    for zone in ("intel-rapl:1", "intel-rapl:1:0"):
        shutil.move(zones / zone, tmp_path / zone)
    shares = rig.machine._shares
    rig.machine._shares = {zone: share for zone, share in shares.items() if ":1" not in zone}
    if is_away_at_the_start:
        rig.restart()
    rig.run(120)
    if not is_away_at_the_start:  # or nothing in this tree shows that there is a second one
        assert (watts_of(rig.controller.intervals), rig.warned("no RAPL zone")) == ({IDLE_W}, True)
    for zone in ("intel-rapl:1", "intel-rapl:1:0"):
        shutil.move(tmp_path / zone, zones / zone)
    rig.machine._shares = shares
    rig.run(80)
    assert rig.controller.status.watts == pytest.approx(IDLE_W)


def lay_out(machine, sockets, distances, offline):
    """Give each CPU a socket and a NUMA node of its own. A node without CPUs may follow."""
    for node, row in enumerate(distances):
        machine.sysfs.put(f"{NODE}/node{node}/distance", row)
    for cpu, socket in enumerate(sockets):
        (machine.root / NODE / f"node{cpu}/cpu{cpu}").mkdir()
        machine.set_online(cpu, cpu not in offline)
        if cpu not in offline:
            machine.sysfs.put(f"{CPU}/cpu{cpu}/topology/physical_package_id", socket)


ONE_SOCKET = "0000", ["10 12 12 12", "12 10 12 12", "12 12 10 12", "12 12 12 10"]
TWO_SOCKETS = "0011", ["10 11 21 21", "11 10 21 21", "21 21 10 11", "21 21 11 10"]


@pytest.mark.parametrize(
    ("layout", "offline", "packages", "is_whole"),
    [
        pytest.param(TWO_SOCKETS, (), 1, False, id="a socket that runs has no zone"),
        pytest.param(TWO_SOCKETS, (2, 3), 1, False, id="the last socket is offline"),
        pytest.param(TWO_SOCKETS, (), 2, True, id="all is there"),
        pytest.param(TWO_SOCKETS, (1, 3), 2, True, id="half of each socket is offline"),
        pytest.param(ONE_SOCKET, (1, 2, 3), 1, True, id="nodes of the one socket are offline"),
        pytest.param(("0", ["10 50", "50 10"]), (), 1, True, id="far memory has no CPU"),
        pytest.param(("00", ["10 20", "20 10"]), (), 1, True, id="the firmware has no distances"),
        pytest.param(("00", ["10", ""]), (1,), 1, True, id="distances cannot be read"),
    ],
)
def test_a_package_that_is_missing_from_the_start_shows_in_the_topology(
    tmp_path, layout, offline, packages, is_whole
):
    machine = FakeMachine(tmp_path / "sys", cpus=len(layout[0]), packages=packages)
    lay_out(machine, *layout, offline)
    rig = Rig(tmp_path, machine)
    rig.run(20)
    assert watts_of(rig.controller.intervals) == ({IDLE_W} if is_whole else set())
    assert rig.warned("no RAPL zone") != is_whole


def test_a_host_without_rapl_is_not_told_that_a_package_is_missing(machine):
    lay_out(machine, *TWO_SOCKETS, offline=())
    shutil.rmtree(machine.root / POWERCAP)
    [fault] = survey(machine.sysfs).faults
    assert fault.startswith("No energy meter can be read")


@pytest.mark.parametrize("earlier_w", [None, 20])
def test_a_long_sample_that_may_hide_a_wrap_is_missing_whatever_came_before(tmp_path, earlier_w):
    machine = FakeMachine(tmp_path, range_uj=65_532_610_987)
    meter = survey(machine.sysfs).meter
    if earlier_w:
        machine.add_joules(earlier_w * 5)
        assert meter.joules(5) == pytest.approx(earlier_w * 5)
    machine.add_joules(300 * 300)
    assert meter.joules(300) is None
