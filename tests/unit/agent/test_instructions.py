"""β of busy VMs from their instructions a second, and without KVM's halt polling."""

import errno
import gzip
import random
from collections import defaultdict
from csv import DictReader
from statistics import fmean

import pytest

from freqctl_agent import perf
from freqctl_agent.fake import FakeMachine
from freqctl_agent.host_warnings import HostWarnings
from freqctl_agent.instructions import PerfRates, Sensitivities
from tests.support import SHARED, needs_shared
from tests.unit.agent.rig import Rig

STEPS_KHZ = range(1_000_000, 2_800_001, 200_000)
TERMS = {"max_slowdown": 0.2, "may_try_caps": True}


class Work:
    """A `RateSource` for one VM, whose rate is a function of the kHz."""

    def __init__(self, khz, share=0.15, noise=0.0):
        self.khz, self.share, self.per_s = khz, share, 1e9
        self._noise, self._random = noise, random.Random(1)

    def rate(self, khz):
        return self.per_s / (1 + self.share * (2_800_000 / khz - 1))

    def read(self, vcpus):
        return dict.fromkeys(vcpus, self.rate(self.khz()) * self._random.gauss(1, self._noise))

    def close(self):
        pass


def busy_host(folder, *, is_on=True, has_counters=True, **work):
    machine = FakeMachine(folder / "sys", steps_khz=STEPS_KHZ, has_counters=has_counters)
    rig = Rig(folder, machine, beta_from_counters=is_on)
    rig.rates = Work(machine.effective_khz, **work)
    rig.restart()
    rig.boot_vm("a", 1.0, 1.0)
    return rig


def seconds_by_cap(rig):
    seconds = defaultdict(float)
    for interval in rig.controller.intervals:
        seconds[interval.cap_khz] += (interval.end_ms - interval.start_ms) / 1000
    return seconds


@pytest.mark.parametrize(("share", "cap_khz"), [(0.15, 1_800_000), (1.0, None)])
def test_a_busy_vm_is_capped_only_if_it_waits_for_memory(tmp_path, share, cap_khz):
    rig = busy_host(tmp_path, share=share, noise=0.005)
    rig.lease(1_800_000, **TERMS)
    rig.run(200)
    assert rig.controller.status.cap_khz == cap_khz
    assert rig.controller.usage("a").beta.mean == pytest.approx(share, abs=0.08)
    assert seconds_by_cap(rig)[2_400_000] == 10  # two comparisons, within the limit even at β = 1


@pytest.mark.parametrize(
    ("host", "terms"),
    [
        ({"is_on": False}, {}),
        ({"has_counters": False}, {}),
        ({}, {"may_try_caps": False}),
        ({}, {"max_slowdown": 0.05}),
    ],
    ids=["by default", "frequency unknown", "not allowed", "no step within the limit"],
)
def test_otherwise_beta_stays_1_and_no_cap_is_tried(tmp_path, host, terms):
    rig = busy_host(tmp_path, **host)
    rig.lease(1_800_000, **TERMS | terms)
    rig.run(200)
    assert (rig.controller.usage("a").beta.peak, list(seconds_by_cap(rig))) == (1, [None])


@pytest.mark.parametrize(("keeps_its_rate", "within_s"), [(False, 10), (True, 310)])
def test_the_cap_goes_when_the_vm_turns_to_computing(tmp_path, keeps_its_rate, within_s):
    rig = busy_host(tmp_path)
    rig.lease(1_800_000, **TERMS)
    rig.run(200)
    work, before = rig.rates, rig.rates.rate(1_800_000)
    work.share = 1.0
    if keeps_its_rate:  # so only a sample at full speed can show it
        work.per_s *= before / work.rate(1_800_000)
    rig.run(within_s)
    capped_s = seconds_by_cap(rig)[1_800_000]
    assert rig.machine.effective_khz() > 1_800_000
    rig.run(700)
    assert seconds_by_cap(rig)[1_800_000] <= capped_s + 10  # which had yet to be reported


def test_an_estimate_that_is_too_low_is_corrected_by_the_cap_itself(tmp_path):
    rig = busy_host(tmp_path)
    rate = rig.rates.rate
    rig.rates.rate = lambda khz: rate(khz) * min(1, khz / 2_400_000)  # then the cores hold it back
    rig.lease(1_800_000, **TERMS)
    rig.run(280)
    assert 0 < seconds_by_cap(rig)[1_800_000] <= 10
    assert rig.controller.status.cap_blocked == "guard"


def test_a_comparison_takes_a_second_sample_where_caps_are_slow_to_apply(tmp_path, mocker):
    rig = busy_host(tmp_path)
    write = rig.machine.sysfs.write
    mocker.patch.object(
        rig.machine.sysfs, "write", side_effect=lambda *args: (rig.work(0.25), write(*args))
    )
    rig.lease(1_800_000, **TERMS)
    rig.run(200)
    assert rig.controller.status.cap_khz == 1_800_000


def test_when_counting_stops_beta_is_1_again(tmp_path):
    rig = busy_host(tmp_path)
    rig.lease(1_800_000, **TERMS)
    rig.run(200)
    rig.rates.read = lambda vcpus: {}
    rig.run(5)
    assert rig.machine.effective_khz() == 2_800_000


def rows(name):
    with gzip.open(SHARED / f"data/power/{name}.csv.gz", "rt") as file:
        return [((r["cpu"], r["kernel"], r["cores"]), r) for r in DictReader(file)]


def replay(runs):
    """The estimate after two comparisons, each at the measured frequency nearest 400 MHz below."""
    rates = {
        round(float(run["clock_mhz"]) * 1000): float(run["instructions"]) / float(run["seconds"])
        for run in runs
    }
    full_khz = max(rates)
    low_khz = min(rates, key=lambda khz: abs(full_khz - 400_000 - khz))
    work = Work(None)
    sensitivities, work.rate = Sensitivities(work, 5), rates.get
    for number, khz in enumerate([full_khz, low_khz] * 2 + [full_khz]):
        work.khz = lambda khz=khz: khz
        found = sensitivities.observe({"a": 1}, khz, full_khz, number * 5000)
    return found["a"].mean if found else 1.0


@needs_shared
def test_the_error_on_measured_lulesh_kernels_is_within_0_08():
    runs = defaultdict(list)
    for key, row in rows("lulesh-kernels-counters"):
        runs[key].append(row)
    errors = [replay(runs[key]) - float(row["beta"]) for key, row in rows("lulesh-kernel-betas")]
    mean, too_low = fmean(map(abs, errors)), fmean(error < -0.1 for error in errors)
    print(f"{len(errors)} runs: mean error {mean:.4f}; {too_low:.1%} too low by more than 0.1")
    assert len(errors) == 481
    assert mean <= 0.08


@pytest.fixture
def perf_rates(tmp_path, machine, mocker):
    """On a /proc with one QEMU, whose vCPU threads are 102 and 103."""
    names = {100: "qemu-system-x86", 101: "IO mon_iothread", 102: "CPU 0/KVM", 103: "CPU 1/KVM"}
    for thread, name in names.items():
        machine.sysfs.put(f"../proc/100/task/{thread}/comm", name)
    machine.sysfs.put("../proc/100/comm", names[100])
    machine.sysfs.put("../proc/100/cmdline", "qemu\0-uuid\0a\0-m\0")
    machine.sysfs.put("../proc/self/comm", "python")
    group, warnings = mocker.patch.object(perf, "Group"), HostWarnings("h1")
    return PerfRates(tmp_path / "proc", machine.sysfs, warnings), group, warnings


def test_only_the_vcpu_threads_are_counted_and_only_while_the_vm_is_busy(perf_rates):
    rates, group, warnings = perf_rates
    assert rates.read({"a": 2}) == {}
    assert sorted(call.kwargs["thread"] for call in group.call_args_list) == [102, 103]
    group.return_value.read.return_value = perf.Counts(2 * 10**9, (3 * 10**9,))
    assert (rates.read({"a": 2}), warnings.current()) == ({"a": 1.5e9}, ())
    rates.read({})
    assert group.return_value.close.call_count == 2


@pytest.mark.parametrize(
    ("number", "words"), [(errno.EACCES, "CAP_PERFMON"), (errno.ENOENT, "no such counter")]
)
def test_without_counters_it_says_why(perf_rates, number, words):
    rates, group, warnings = perf_rates
    group.side_effect = OSError(number, "no")
    assert rates.read({"a": 2}) == rates.read({"a": 2}) == {}
    assert words in warnings.current()[0]


def test_nothing_is_counted_where_that_would_keep_vms_from_starting(perf_rates, machine):
    rates, group, warnings = perf_rates
    machine.sysfs.put("module/kvm_amd/parameters/enable_mediated_pmu", "Y")
    rates.read({"a": 2})
    assert (group.called, "mediated" in warnings.current()[0]) == (False, True)


@pytest.mark.parametrize(
    ("vcpus", "polled_s", "mean", "peak"), [(1, 0.8, 0.2, 0.2), (2, 0.9, 0.55, 1.0)]
)
def test_halt_polling_is_not_work_and_never_hides_a_busy_vcpu(rig, vcpus, polled_s, mean, peak):
    rig.boot_vm("a", *[1.0] * vcpus)
    rig.libvirt.poll("a", 0)
    for _ in range(40):
        rig.agent.step()
        rig.libvirt.poll("a", polled_s)
        rig.work(1)
    beta = rig.controller.usage("a").beta
    assert (beta.mean, beta.peak) == pytest.approx((mean, peak))
