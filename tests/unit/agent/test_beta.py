"""β, from the estimator alone and from libvirt's counters."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from freqctl.model.pricing import demand_from_beta
from freqctl_agent.beta import BetaEstimator, beta_from_demand
from freqctl_agent.guests import LibvirtGuests

speeds = st.floats(0.05, 1)


@given(st.floats(0, 1), speeds)
def test_the_formula_is_the_inverse_of_the_models(demand, speed):
    beta = beta_from_demand(demand, speed)
    assert demand_from_beta(beta, speed) == pytest.approx(demand, abs=1e-9)


@given(st.lists(st.tuples(st.lists(st.floats(0, 3), min_size=1), speeds, st.floats(0.001, 1e5))))
def test_an_estimate_is_always_a_share(samples):
    estimator = BetaEstimator()
    for sample in samples:
        estimator.update(*sample)
    assert (estimator.beta is None) == (len(samples) < 3)
    assert estimator.beta is None or 0 <= estimator.beta.mean <= estimator.beta.peak + 1e-6
    assert estimator.beta is None or estimator.beta.peak <= 1


@pytest.mark.parametrize("sample_s", [1, 5, 20])
def test_smoothing_goes_by_time_and_not_by_samples(sample_s):
    estimator = BetaEstimator(smoothing_s=60)
    for demand, seconds in ((0.0, 600), (1.0, 60)):
        for _ in range(seconds // sample_s):
            estimator.update([demand], 1.0, sample_s)
    assert estimator.beta.mean == pytest.approx(1 - math.exp(-1), abs=1e-5)


def test_a_thread_that_hops_between_vcpus_counts_as_one_busy_vcpu():
    estimator = BetaEstimator()
    for demands in ([1, 0], [0, 1]) * 10:
        estimator.update(demands, 1.0, 5)
    assert (estimator.beta.mean, estimator.beta.peak) == (0.5, 1.0)


def test_a_cap_does_not_move_the_estimate_even_in_mid_sample(rig):
    rig.boot_vm("a", 0.2, 0.6)
    for cap_khz in (None, 1_800_000, 2_400_000, None, 1_800_000):
        rig.lease(cap_khz)
        rig.run(32)
        beta = rig.controller.usage("a").beta
        assert (beta.mean, beta.peak) == pytest.approx((0.4, 0.6), abs=0.002)


def test_waiting_for_a_shared_core_is_demand_but_not_work(rig):
    rig.libvirt.start("a", 1)
    rig.run(0)
    for _ in range(40):
        rig.libvirt.advance("a", run_s=0.49, wait_s=0.52)
        rig.run(1)
    assert rig.controller.usage("a").beta.mean == 1
    assert rig.controller.usage("a").busy_cores == pytest.approx(0.49)


@pytest.fixture
def steady(rig):
    rig.boot_vm("a", 0.4, 0.4)
    rig.run(60)
    return rig


def all_betas(rig):
    return {vm.beta.mean for i in rig.controller.intervals for vm in i.vms if vm.beta}


def test_counters_that_begin_again_leave_beta_alone(steady):
    steady.boot_vm("a", 0.4, 0.4)
    steady.run(30)
    assert all_betas(steady) == {0.4}


def test_vcpus_may_come_and_go(steady):
    for vcpus in (4, 1, 3):
        steady.libvirt.set_vcpus("a", vcpus)
        steady.betas["a"] = (0.4,) * vcpus
        steady.run(20)
    steady.agent.stop()
    assert all_betas(steady) == {0.4}
    assert steady.controller.usage("a").busy_cores == pytest.approx(1.2)
    assert steady.controller.seconds_of("a") == 120


def test_a_pause_is_neither_idleness_nor_billed(steady):
    steady.libvirt.pause("a")
    del steady.betas["a"]
    steady.run(100)
    steady.libvirt.resume("a")
    steady.betas["a"] = (0.4, 0.4)
    steady.run(25)
    steady.agent.stop()
    assert all_betas(steady) == {0.4}
    assert steady.controller.seconds_of("a") == 60 + 20


def test_a_restart_of_libvirtd_between_two_samples_costs_nothing(steady):
    steady.libvirt.stop_daemon()
    steady.libvirt.start_daemon()
    steady.run(20)
    assert all(report.status.sees_vms for report in steady.controller.reports)


def records(mocker, stats):
    api = mocker.Mock(libvirtError=KeyError)
    api.openReadOnly().getAllDomainStats.return_value = [(mocker.Mock(), stats)]
    return LibvirtGuests("fake:///", api)


def test_holes_in_the_vcpu_numbers_and_a_missing_delay_are_survived(mocker):
    stats = {"state.state": 1, "vcpu.current": 2, "vcpu.maximum": 8}
    [guest] = records(mocker, stats | {"vcpu.0.time": 5, "vcpu.3.time": 7}).read()
    assert guest.vcpus == {0: (5, 0), 3: (7, 0)}
    assert not guest.shows_waiting


def test_a_sample_is_one_call_on_one_connection(rig, mocker):
    opens = mocker.spy(rig.libvirt, "openReadOnly")
    calls = mocker.spy(rig.libvirt, "_all_stats")
    for number in range(10):
        rig.boot_vm(f"vm{number}", 0.1)
    rig.run(20)
    assert (opens.call_count, calls.call_count) == (1, 5)
