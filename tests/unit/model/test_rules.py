"""Each placement rule on its own. The executor checks every step against these."""

from dataclasses import replace

import pytest

from freqctl.model import Group, HostState, Plan, Usage
from freqctl.model.rules import Occupancy, violations
from tests.unit.planners.clouds import cloud, host, site, vm

APART = Group(name="g")
PAIRS = Group(name="g", max_per_host=2)
TOGETHER = Group(name="g", together=True)
THERE = {"site": "there"}


def why_not(moving=(), source=(), target=(), others=(), sites=(), **limits):
    """Why a VM on a cannot go to b."""
    x = vm("x", "a", **dict(moving))
    hosts = [host("a", **dict(source)), host("b", **dict(target)), host("c")]
    snapshot = cloud(hosts, [x, *others], [site(), site("there", **dict(sites))], **limits)
    return Occupancy(snapshot).why_not(x, "b")


@pytest.mark.parametrize(
    ("case", "reason"),
    [
        ({"others": [vm("y", "b", cores=3.5)]}, "b has too few free cores"),
        ({"target": {"held_ram_gb": 25}}, "b has too little free RAM"),
        ({"moving": {"disk_gb": 11}, "target": {"disk_gb": 10}}, "b has too little free disk"),
        (
            {"moving": {"group": APART}, "others": [vm("y", "b", group=APART)]},
            "b already holds its share of group g",
        ),
        (
            {"moving": {"group": TOGETHER}, "others": [vm("y", "a", group=TOGETHER)]},
            "group g must share one host",
        ),
        ({"target": {"state": HostState.DOWN}}, "b is out of service (down)"),
        ({"source": {"state": HostState.MAINTENANCE}}, "a is out of service (maintenance)"),
        ({"moving": {"avoid": frozenset("b")}}, "it may not run on b"),
        ({"moving": {"sites": frozenset({"here"})}, "target": THERE}, "it may not run on b"),
        ({"target": {"max_vm_cores": 0.5}}, "b takes no VM of that size"),
        ({"target": {"max_vm_ram_gb": 4}}, "b takes no VM of that size"),
        ({"moving": {"movable": False, "why_immovable": "it has a vTPM"}}, "it has a vTPM"),
        ({"moving": {"running": False}}, "it must not move"),
        ({"source": {"stale": True}}, "what is known of a is stale"),
        ({"target": THERE, "sites": {"stale": True}}, "what is known of b is stale"),
        ({"target": THERE, "cross_site": False}, "moves between sites are off"),
        ({"target": THERE, "sites": {"region": "far"}}, "VMs cannot migrate from here to there"),
    ],
)
def test_a_move_is_barred(case, reason):
    assert why_not(**case) == reason


@pytest.mark.parametrize(
    "case",
    [
        {"others": [vm("y", "b", cores=3)]},
        {"target": {"disk_gb": 10, "held_disk_gb": 20}},
        {"moving": {"group": PAIRS}, "others": [vm(n, on, group=PAIRS) for n, on in ("yb", "zc")]},
        {"moving": {"group": TOGETHER}, "others": [vm("y", "b", group=TOGETHER)]},
        {"moving": {"sites": frozenset({"here"})}, "cross_site": False},
        {"target": THERE},
    ],
)
def test_a_move_is_allowed(case):
    assert why_not(**case) is None


def test_a_vm_does_not_take_its_own_room():
    full = vm("x", "a", cores=4)
    assert Occupancy(cloud([host("a")], [full])).why_no_room(full, "a") is None


@pytest.mark.parametrize(
    ("fields", "mhz", "reason"),
    [
        ({}, 2400, None),
        ({}, 2500, "it has no step of 2500 MHz"),
        ({}, 1800, "1800 MHz would slow x past its limit"),
        ({"state": HostState.DOWN}, 2400, "it is out of service (down)"),
        ({"stale": True}, 2400, "what is known of it is stale"),
    ],
)
def test_why_a_host_takes_no_cap(fields, mhz, reason):
    snapshot = cloud([host("a", **fields)], [vm("x", "a")], max_slowdown=0.1)
    assert Occupancy(snapshot).why_no_cap("a", mhz) == reason


def test_only_an_overcommitted_host_can_lack_headroom():
    def has_headroom(*vms, mhz=None, **limits):
        usage = {"calm": Usage(3.5, peak=3.5, latest=3.5)}
        snapshot = replace(cloud([host("a")], vms, **limits), usage=usage)
        return Occupancy(snapshot).has_headroom("a", mhz=mhz)

    busy, calm = vm("busy", "a", cores=4), vm("calm", "a", cores=8)
    assert has_headroom(busy, vm("stopped", "a", running=False), mhz=1800)
    assert not has_headroom(busy, calm)
    assert has_headroom(busy, calm, max_overload=1)
    assert has_headroom(calm)
    assert not has_headroom(calm, mhz=1800)


@pytest.mark.parametrize(
    ("plan", "broken"),
    [
        (Plan(migrations={"x": "b", "y": "a"}, placements={"new": "c"}), []),
        (Plan(migrations={"x": "gone"}), ["gone is not in the snapshot"]),
        (Plan(placements={"x": "c"}), ["x has a host already"]),
        (Plan(migrations={"x": "a"}), ["x cannot migrate to a from a"]),
        (Plan(migrations={"x": "b", "y": "a", "z": "c"}), ["3 migrations exceed the limit of 2"]),
        (Plan(migrations={"x": "c", "y": "c"}), ["y to c: c has too few free cores"]),
        (Plan(placements={"new": "down"}), ["new to down: down is out of service (down)"]),
        (Plan(caps_mhz={"a": 1}), ["cap on a: it has no step of 1 MHz"]),
    ],
)
def test_a_plan_is_judged_by_the_state_that_it_leaves(plan, broken):
    hosts = [*map(host, "abc"), host("down", state=HostState.DOWN)]
    vms = [vm("x", "a", 3, group=APART), vm("y", "b", 3), vm("z", "b"), vm("new")]
    assert violations(cloud(hosts, vms, migrations=2), plan) == broken


def test_two_vms_that_must_stay_apart_can_change_places():
    vms = [vm("x", "a", group=APART), vm("y", "b", group=APART)]
    assert (
        violations(cloud([host("a"), host("b")], vms), Plan(migrations={"x": "b", "y": "a"})) == []
    )


def test_a_vm_that_is_put_elsewhere_leaves_its_host():
    x = vm("x", "a")
    occupancy = Occupancy(cloud([host("a"), host("b")], [x]))
    occupancy.put(x, "b")
    assert (occupancy.vms_on("a"), occupancy.vms_on("b")) == ([], [x])
