import errno
import shutil

import pytest
from hypothesis import given
from hypothesis import strategies as st

from freqctl.protocol import Calibration, CurvePoint, Interval
from freqctl_agent.calibration import save_calibration
from freqctl_agent.energy import survey
from freqctl_agent.fake import FakeMachine
from freqctl_agent.fake.kernel import FakeKernel
from freqctl_agent.fake.machine import PACKAGE_RANGE_UJ
from freqctl_agent.guests import Activity
from freqctl_agent.sysfs import CPU, HWMON, POWERCAP
from freqctl_agent.usage import joined, with_vms
from tests.unit.agent.rig import CORE_W, IDLE_W, Rig

PACKAGE = f"{POWERCAP}/intel-rapl:0/energy_uj"


def zones(root, names, energy_uj=lambda index: index * 10**9):
    sysfs = FakeKernel(root)
    for index, (entry, name) in enumerate(names.items()):
        sysfs.put(f"{POWERCAP}/{entry}/name", name)
        sysfs.put(f"{POWERCAP}/{entry}/energy_uj", energy_uj(index))
        sysfs.put(f"{POWERCAP}/{entry}/max_energy_range_uj", PACKAGE_RANGE_UJ)
    return sysfs


def counted(sysfs):
    return [zone.path.rpartition("/")[2] for zone in survey(sysfs).zones if zone.counted]


def add_acpi(sysfs, microwatts, folder=f"{HWMON}/hwmon3"):
    sysfs.put(f"{HWMON}/hwmon0/name", "amdgpu")
    sysfs.put(f"{HWMON}/hwmon0/power1_average", 30_000_000)
    sysfs.put(f"{folder}/name", "power_meter")
    sysfs.put(f"{folder}/power1_average", microwatts)


def test_only_packages_and_dram_count(tmp_path):
    names = {
        "intel-rapl-mmio:0": "package-0",
        "intel-rapl-mmio:0:0": "dram",
        "intel-rapl:0": "package-0",
        "intel-rapl:0:0": "core",
        "intel-rapl:0:1": "uncore",
        "intel-rapl:0:2": "dram",
        "intel-rapl:1": "psys",
        "intel-rapl:a": "package-1",
        "intel-rapl:a:0": "dram",
    }
    expected = ["intel-rapl:0", "intel-rapl:0:2", "intel-rapl:a", "intel-rapl:a:0"]
    assert counted(zones(tmp_path, names)) == expected


@pytest.mark.parametrize(
    ("vendor", "apart_uj", "dies"),
    [("0000", 0, "0123"), ("0002", 10**9, "02"), (None, 10**9, "0123"), (None, 100, "02")],
    ids=["Intel", "AMD", "unknown and apart", "unknown and alike"],
)
def test_dies_count_once_where_they_share_a_counter(tmp_path, vendor, apart_uj, dies):
    names = {f"intel-rapl:{n}": f"package-{n // 2}-die-{n % 2}" for n in range(4)}
    sysfs = zones(tmp_path, names, lambda index: index * apart_uj)
    if vendor:
        sysfs.put(f"{CPU}/modalias", f"cpu:type:x86,ven{vendor}fam0019mod0011:feature:,0000")
    assert counted(sysfs) == [f"intel-rapl:{die}" for die in dies]


@pytest.mark.parametrize(
    ("broken", "number", "has_meter", "words"),
    [
        ("intel-rapl:1:0/", errno.EINVAL, True, "intel-rapl:1:0 (dram) cannot be read"),
        ("intel-rapl:1/", errno.EINVAL, False, "intel-rapl:1 (package-1) cannot be read"),
        ("intel-rapl", errno.EACCES, False, "as root"),
    ],
)
def test_a_zone_that_cannot_be_read_is_named(tmp_path, mocker, broken, number, has_meter, words):
    sysfs = FakeMachine(tmp_path, packages=2).sysfs
    real_read = sysfs.read

    def read(path):
        if broken in path and path.endswith("/energy_uj"):
            raise OSError(number, "Permission denied" if number == errno.EACCES else "Invalid")
        return real_read(path)

    mocker.patch.object(sysfs, "read", side_effect=read)
    found = survey(sysfs)
    assert (found.meter is not None) == has_meter
    assert words in found.faults[0]


@pytest.mark.parametrize("reading", [0, PACKAGE_RANGE_UJ + 1, 200 * 10**9, "", -5])
def test_an_impossible_reading_is_missing_and_the_meter_recovers(machine, reading):
    machine.add_joules(50_000)
    meter = survey(machine.sysfs).meter
    machine.sysfs.put(PACKAGE, reading)
    assert meter.joules(5) is None
    machine.add_joules(500)
    meter.joules(5)
    machine.add_joules(500)
    assert meter.joules(5) == pytest.approx(500)


def test_a_gap_that_may_hide_a_second_wrap_is_missing(machine):
    meter = survey(machine.sysfs).meter
    machine.add_joules(200 * 5)
    assert meter.joules(5) == pytest.approx(1000)
    machine.add_joules(200 * 2000)
    assert meter.joules(2000) is None


@pytest.mark.parametrize("folder", [f"{HWMON}/hwmon3", f"{HWMON}/hwmon3/device"])
def test_the_acpi_meter_takes_the_place_of_rapl(machine, probe, folder):
    add_acpi(machine.sysfs, 340_000_000, folder)
    assert survey(machine.sysfs).meter.joules(5) == 1700
    assert [z["name"] for z in probe(machine.root)["energy_zones"] if z["counted"]] == [
        "power_meter"
    ]
    assert survey(machine.sysfs, "rapl").meter.source == "rapl"


@pytest.mark.parametrize("microwatts", [4_294_967_295_000, 0, "N/A"])
def test_an_impossible_acpi_value_is_not_believed(machine, microwatts):
    add_acpi(machine.sysfs, 340_000_000)
    meter = survey(machine.sysfs).meter
    add_acpi(machine.sysfs, microwatts)
    assert meter.joules(5) is None
    found = survey(machine.sysfs)
    assert (found.meter.source, "no possible value" in found.faults[0]) == ("rapl", True)


def test_without_a_meter_energy_is_missing_and_caps_work_until_one_appears(rig, tmp_path):
    shutil.move(rig.machine.root / POWERCAP, tmp_path / "away")
    rig.restart()
    rig.boot_vm("a", 0.1)
    rig.lease(2_000_000)
    rig.clock.advance(5)
    rig.agent.sample()
    rig.agent.report()
    [interval] = rig.controller.intervals
    assert (interval.joules, interval.idle_joules, interval.vms[0].joules) == (None, None, None)
    assert (interval.cap_khz, rig.controller.status.watts) == (2_000_000, None)
    shutil.move(tmp_path / "away", rig.machine.root / POWERCAP)
    rig.run(80)
    assert rig.controller.status.watts > IDLE_W


@given(
    st.floats(0, 1e6),
    st.floats(0, 1e6),
    st.floats(0, 256),
    st.dictionaries(st.text(max_size=2), st.floats(0, 64).map(lambda cores: round(cores, 9))),
)
def test_the_parts_add_up_and_none_is_negative(joules, idle_joules, host_cores, vm_cores):
    vms = {vm: Activity(None, cores) for vm, cores in vm_cores.items()}
    idle_joules, share = min(idle_joules, joules), round(host_cores, 9) / 256
    second = Interval(0, 1000, joules=joules, idle_joules=idle_joules, busy_share=share)
    (parts,) = joined([with_vms(second, vms, 256)])
    values = [parts.idle_joules, parts.overhead_joules, *(vm.joules for vm in parts.vms)]
    assert min(values) >= 0
    assert sum(values) == pytest.approx(joules)


def test_each_vm_gets_the_energy_that_it_caused(tmp_path):
    points = tuple(CurvePoint(khz, IDLE_W, 180) for khz in (1_800_000, 2_600_000))
    (tmp_path / "state").mkdir()
    save_calibration(tmp_path / "state", "rapl", Calibration(points, 1.0))
    rig = Rig(tmp_path, FakeMachine(tmp_path / "sys", packages=2, range_uj=10**9))
    rig.boot_vm("busy", 1.0, 1.0)
    rig.boot_vm("calm", 0.25)
    rig.own_cores = 0.5
    rig.run(100)
    rig.agent.stop()
    intervals = rig.controller.intervals
    by_vm = [sum(i.vms[n].joules for i in intervals) / 100 for n in (0, 1)]
    assert by_vm == pytest.approx([2 * CORE_W, 0.25 * CORE_W])
    assert sum(i.idle_joules for i in intervals) == pytest.approx(100 * IDLE_W)
    assert sum(i.overhead_joules for i in intervals) == pytest.approx(100 * 0.5 * CORE_W)
    assert sum(i.joules for i in intervals) == pytest.approx(rig.joules)


def test_without_a_curve_idle_power_comes_from_the_quietest_sample(rig):
    rig.run(10)
    rig.boot_vm("busy", 1.0)
    rig.run(60)
    last = rig.controller.intervals[-1]
    assert last.idle_joules / last.vms[0].joules == pytest.approx(IDLE_W / CORE_W)


def test_load_is_reported_as_it_would_be_at_full_speed(rig):
    rig.boot_vm("busy", 1.0)
    rig.own_cores = 0.5
    rig.lease(1_800_000)
    rig.run(30)
    assert rig.controller.status.own_cores == pytest.approx(0.5)
    assert rig.controller.usage("busy").busy_cores == pytest.approx(18 / 26)


def test_a_host_that_draws_less_than_its_curves_idle_power_has_no_negative_part(tmp_path):
    points = tuple(CurvePoint(khz, 3 * IDLE_W, 500) for khz in (1_800_000, 2_600_000))
    (tmp_path / "state").mkdir()
    save_calibration(tmp_path / "state", "rapl", Calibration(points, 1.0))
    rig = Rig(tmp_path)
    rig.boot_vm("busy", 1.0)
    rig.run(30)
    last = rig.controller.intervals[-1]
    assert (last.idle_joules, last.overhead_joules, last.vms[0].joules) == (last.joules, 0, 0)
