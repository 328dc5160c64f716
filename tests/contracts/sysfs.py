"""What the agent relies on from cpufreq and powercap, and what it makes of them.

Subclass `SysfsContract` as `TestSomething`, and provide a fixture `make_machine`. Given
`has_table`, it returns a machine with the methods of `FakeMachine` that are used here: four CPUs,
two to a policy, the steps `STEPS_KHZ`, and a package and its DRAM that wrap at `RANGE_UJ`.
"""

import errno

import pytest

from freqctl_agent.cpufreq.journal import Journal
from freqctl_agent.cpufreq.limiter import Limiter, Overridden
from freqctl_agent.cpufreq.policies import read_policies
from freqctl_agent.energy import survey
from freqctl_agent.sysfs import CPUFREQ
from tests.support import wait_for

STEPS_KHZ = (1_000_000, 1_500_000, 2_000_000, 2_500_000, 2_501_000)  # the last stands for turbo
TOP_KHZ = STEPS_KHZ[-1]
RANGE_UJ = 1_000_000_000
MAX, MIN = f"{CPUFREQ}/policy2/scaling_max_freq", f"{CPUFREQ}/policy2/scaling_min_freq"


def settles_at(machine, path, khz):
    wait_for(lambda: machine.sysfs.number(path) == khz, f"{path} to read {khz}", 20, 0.01)


def set_limit(machine, path, khz):
    machine.sysfs.write(path, khz)
    settles_at(machine, path, khz)


def switch_policy2(machine, is_online):
    for cpu in (2, 3):
        machine.set_online(cpu, is_online)


class SysfsContract:
    @pytest.fixture
    def machine(self, make_machine):
        return make_machine(has_table=True)

    @pytest.fixture
    def make_limiter(self, tmp_path):
        return lambda machine: Limiter(machine.sysfs, Journal(tmp_path, "boot"), lag_s=10)

    @pytest.mark.parametrize(
        ("written", "read"),
        [(1_900_000, 1_500_000), (2000, 1_000_000), (0, 1_000_000), (9_999_999, TOP_KHZ)],
    )
    def test_a_limit_is_clamped_and_rounded_down_in_silence(self, machine, written, read):
        set_limit(machine, MAX, 2_000_000)
        machine.sysfs.write(MAX, written)
        settles_at(machine, MAX, read)

    def test_a_driver_without_a_table_takes_any_limit(self, make_machine):
        machine = make_machine(has_table=False)
        set_limit(machine, MAX, 1_912_345)
        assert read_policies(machine.sysfs)[1].steps_khz[-3:] == (1_700_000, 1_800_000, 1_912_345)

    def test_the_maximum_wins_over_the_minimum_which_then_returns(self, machine):
        set_limit(machine, MIN, 2_000_000)
        set_limit(machine, MAX, 1_500_000)
        settles_at(machine, MIN, 1_500_000)
        set_limit(machine, MAX, TOP_KHZ)
        settles_at(machine, MIN, 2_000_000)

    def test_a_policy_without_cpus_is_busy_and_keeps_its_limit(self, machine):
        set_limit(machine, MAX, 1_500_000)
        switch_policy2(machine, False)
        for access in (lambda: machine.sysfs.read(MAX), lambda: machine.sysfs.write(MAX, TOP_KHZ)):
            with pytest.raises(OSError, match="busy") as raised:
                access()
            assert raised.value.errno == errno.EBUSY
        assert [policy.name for policy in read_policies(machine.sysfs)] == ["policy0"]
        switch_policy2(machine, True)
        settles_at(machine, MAX, 1_500_000)

    def test_a_shared_policy_works_on_with_one_cpu_offline(self, machine):
        machine.set_online(2, False)
        assert machine.sysfs.numbers(f"{CPUFREQ}/policy2/affected_cpus") == (3,)
        assert read_policies(machine.sysfs)[1].cpus == (2, 3)
        set_limit(machine, MAX, 1_500_000)

    @pytest.mark.parametrize("has_table", [True, False])
    def test_every_step_is_confirmed_and_the_limits_return(
        self, make_machine, make_limiter, has_table
    ):
        machine = make_machine(has_table=has_table)
        limiter = make_limiter(machine)
        assert limiter.steps_khz[0] == 1_000_000
        assert limiter.steps_khz[-1] == (2_500_000 if has_table else TOP_KHZ)
        for khz in limiter.steps_khz[:-1]:
            limiter.apply(khz)
            assert (limiter.cap_khz, machine.limits_khz()) == (khz, [khz, khz])
        limiter.restore()
        assert (limiter.cap_khz, machine.limits_khz()) == (None, [TOP_KHZ, TOP_KHZ])

    def test_an_operators_limit_is_never_raised(self, machine, make_limiter):
        set_limit(machine, MAX, 1_500_000)
        limiter = make_limiter(machine)
        limiter.apply(2_000_000)
        assert machine.limits_khz() == [2_000_000, 1_500_000]
        limiter.apply(1_000_000)
        assert machine.limits_khz() == [1_000_000, 1_000_000]
        limiter.restore()
        assert machine.limits_khz() == [TOP_KHZ, 1_500_000]

    @pytest.mark.parametrize("theirs_khz", [1_000_000, 2_000_000])
    def test_a_limit_that_another_writer_sets_under_a_cap_stays(
        self, machine, make_limiter, theirs_khz
    ):
        limiter = make_limiter(machine)
        limiter.apply(1_500_000)
        set_limit(machine, MAX, theirs_khz)
        with pytest.raises(Overridden, match="policy2"):
            limiter.verify()
        limiter.restore()
        assert machine.limits_khz() == [TOP_KHZ, theirs_khz]

    def test_a_cap_hidden_by_a_thermal_limit_is_lifted_when_it_shows(self, machine, make_limiter):
        limiter = make_limiter(machine)
        limiter.apply(2_000_000)
        machine.sysfs.throttle("policy2", 1_000_000)
        settles_at(machine, MAX, 1_000_000)
        limiter.restore()
        machine.sysfs.throttle("policy2", None)
        settles_at(machine, MAX, 2_000_000)
        limiter.restore()
        assert (machine.limits_khz(), limiter.unrestored) == ([TOP_KHZ, TOP_KHZ], [])

    def test_a_firmware_limit_from_before_the_start_does_not_outlast_a_cap(
        self, machine, make_limiter
    ):
        machine.sysfs.set_bios_limit("policy2", 2_000_000)
        settles_at(machine, MAX, 2_000_000)
        limiter = make_limiter(machine)
        assert [policy.max_khz for policy in limiter.policies] == [2_500_000, 2_000_000]
        limiter.apply(1_500_000)
        limiter.restore()
        machine.sysfs.set_bios_limit("policy2", TOP_KHZ)
        settles_at(machine, MAX, TOP_KHZ)

    def test_a_policy_that_was_offline_is_restored_by_a_later_process(self, machine, make_limiter):
        limiter = make_limiter(machine)
        limiter.apply(1_500_000)
        switch_policy2(machine, False)
        limiter.restore()
        assert limiter.unrestored == ["policy2"]
        switch_policy2(machine, True)
        make_limiter(machine).restore()
        assert machine.limits_khz() == [TOP_KHZ, TOP_KHZ]

    def test_energy_is_counted_once_across_each_zones_wrap(self, machine):
        found = survey(machine.sysfs)
        assert [zone.name for zone in found.zones if zone.counted] == ["package-0", "dram"]
        for _ in range(25):  # the package wraps eight times, and the DRAM once
            machine.add_joules(400)
            assert found.meter.joules(5) == pytest.approx(400)

    def test_counters_that_stand_still_are_missing_energy(self, machine):
        assert survey(machine.sysfs).meter.joules(5) is None
