"""What every planner must do, whatever the cloud."""

import random
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import example, given, settings

from freqctl import plugins
from freqctl.model import Group, HostState, Plan
from freqctl.model.rules import Occupancy, violations
from freqctl.planners._cloud import Cloud, Tradeoffs
from tests.unit.planners.clouds import (
    FIXED,
    after,
    cloud,
    clouds,
    generated,
    host,
    host_cost,
    site,
    vm,
)


@pytest.fixture(scope="module", params=["bfd", "bcf", "bcffs", "leastcost"])
def planner(request):
    """One object for all examples, so anything that it wrongly remembers shows."""
    return plugins.load(plugins.PLANNERS, request.param, "name")()


@given(clouds())
@example(generated(seed=1, host_count=24, fill=0.98, oddity=0))
@example(generated(seed=2, host_count=24, fill=0.5, oddity=0.5))
def test_a_plan_breaks_no_rule_and_leaves_no_vm_waiting_that_fits(planner, snapshot):
    plan = planner.plan(snapshot)
    assert violations(snapshot, plan) == []
    result = Occupancy(after(snapshot, plan))
    for name, mhz in plan.caps_mhz.items():
        assert result.vms_on(name)
        assert type(mhz) is int
        assert mhz < result.hosts[name].max_mhz
    for each in snapshot.vms:
        if result.host_of(each) is None:
            assert each.host is None
            assert all(result.why_not(each, name) for name in result.hosts)


@settings(max_examples=40)
@given(clouds())
def test_the_placer_offers_exactly_the_hosts_that_the_rules_allow(planner, snapshot):
    placer, occupancy = planner.placer(snapshot), Occupancy(snapshot)
    for each in snapshot.vms[:6]:
        new = replace(each, id=f"new-{each.id}", host=None)
        ranked = placer.rank(new, limit=100)
        assert sorted(ranked) == sorted(n for n in occupancy.hosts if not occupancy.why_not(new, n))
        assert placer.rank(new, limit=2) == ranked[:2]
        assert placer.rank(new, among=["unknown", *ranked[1:3]]) == ranked[1:3]
        if ranked:
            placer.reserve(new, ranked[0])
            occupancy.put(new, ranked[0])


@settings(max_examples=40)
@given(clouds(oddity=0))
def test_the_placer_and_a_round_agree_on_a_new_vm(planner, snapshot):
    new = vm("new", beta=0.1)
    placed = [each for each in snapshot.vms if each.host]
    snapshot = replace(snapshot, vms=(*placed, new), limits=replace(snapshot.limits, migrations=0))
    placements = planner.plan(snapshot).placements
    assert planner.placer(snapshot).rank(new, limit=1) == list(placements.values())


def test_the_order_of_hosts_in_the_snapshot_changes_nothing(planner):
    snapshot = generated(seed=3, host_count=24, fill=0.4, oddity=0.03)
    shuffled = tuple(random.Random(0).sample(snapshot.hosts, len(snapshot.hosts)))
    assert planner.plan(snapshot) == planner.plan(replace(snapshot, hosts=shuffled)) != Plan()


@pytest.mark.parametrize(
    "snapshot",
    [
        cloud([], []),
        cloud([host("a")], []),
        cloud([], [vm("new")]),
        cloud([host("a", state=HostState.DOWN)], [vm("old", "a"), vm("new")]),
        cloud([host("a", held_cores=4)], [vm("new")]),
    ],
)
def test_a_cloud_with_nothing_to_do_gets_an_empty_plan(planner, snapshot):
    assert planner.plan(snapshot) == Plan()
    assert planner.placer(snapshot).rank(vm("huge", cores=99)) == []


def test_a_second_reservation_for_a_vm_replaces_the_first(planner):
    placer, big = planner.placer(cloud([host("a"), host("b")], [])), vm("big", ram_gb=32)
    placer.reserve(big, "a")
    assert placer.rank(vm("next")) == ["b"]
    placer.reserve(big, "b")
    placer.reserve(big, "not-in-the-snapshot")
    assert placer.rank(vm("next")) == ["a"]


def test_fractions_of_a_gb_fill_a_host_exactly(planner):
    vms = [vm(f"v{n}", cores=0.1, ram_gb=0.1) for n in range(30)]
    assert len(planner.plan(cloud([host("a", 3, 3)], vms)).placements) == 30


def test_vms_that_must_share_a_host_are_never_parted(planner):
    pair = Group(name="pair", together=True)
    vms = [vm("x", "a", 1, 2, group=pair), vm("y", "a", 1, 2, group=pair), vm("z", "b", 8, 32)]
    assert not {"x", "y"} & set(
        planner.plan(cloud([host("a", 16), host("b", 16, 40)], vms)).migrations
    )


@pytest.mark.parametrize("name", ["bcffs", "leastcost"])
def test_fixed_pricing_takes_the_slowest_step_within_every_limit(name):
    # At β 0.4, the steps slow a VM by 3.3%, 7.3%, 12% and 17.8%.
    vms = [
        vm("default", "a", 4, 32, beta=0.4),
        vm("lenient", "b", 4, 32, beta=0.4, max_slowdown=0.12),
        vm("one-hot-vcpu", "c", 4, 32, beta=0.4, peak_beta=1),
    ]
    snapshot = cloud([host(n) for n in "abc"], vms, [site()], FIXED, max_slowdown=0.08)
    plan = plugins.load(plugins.PLANNERS, name, "name")().plan(snapshot)
    assert plan.caps_mhz == {"a": 2200, "b": 2000}


@given(clouds())
def test_the_array_form_of_energy_and_lost_revenue_agrees_with_the_plain_one(snapshot):
    arrays, occupancy = Cloud(snapshot), Occupancy(snapshot)
    costs = Tradeoffs(arrays, np.arange(len(snapshot.hosts))).costs_per_h()
    for each in snapshot.hosts:
        plain = [host_cost(occupancy, each.name, mhz) for mhz in reversed(each.steps_mhz)]
        assert costs[arrays.hosts.row[each.name], : len(plain)] == pytest.approx(plain)
