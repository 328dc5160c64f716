"""A round with any planner: relief, headroom, the budget, and what a limit holds back."""

from dataclasses import replace

import pytest
from hypothesis import given, settings

from freqctl import plugins
from freqctl.model import HostState, MeasuredCurve, Plan, Usage
from freqctl.model.history import UsageHistory
from freqctl.model.rules import Occupancy, violations
from freqctl.model.tradeoff import host_watts
from freqctl.planners.bcffs import BCFFS
from freqctl.planners.held_back import held_back
from freqctl.planners.leastcost import LeastCost
from freqctl.planners.rounds import placer_for, plan_relief, plan_round
from tests.unit.planners.clouds import FIXED, after, cloud, clouds, host, site, vm


class Packer:
    """Knows the placement rules and nothing of overload: it packs by name, and caps all it may."""

    def plan(self, snapshot):
        occupancy, budget = Occupancy(snapshot), snapshot.limits.migrations
        placements, migrations = {}, {}
        for each in snapshot.vms:
            if each.host and len(migrations) == budget:
                continue
            names = [name for name in sorted(occupancy.hosts) if not each.host or name < each.host]
            for name in [name for name in names if not occupancy.why_not(each, name)][:1]:
                occupancy.put(each, name)
                (migrations if each.host else placements)[each.id] = name
        lowest = {each.name: each.steps_mhz[0] for each in snapshot.hosts}
        caps = {name: mhz for name, mhz in lowest.items() if not occupancy.why_no_cap(name, mhz)}
        return Plan(placements=placements, migrations=migrations, caps_mhz=caps)

    def placer(self, snapshot):
        return BCFFS().placer(snapshot)


@pytest.fixture(scope="module", params=["bcffs", "leastcost", "plugin"])
def planner(request):
    if request.param == "plugin":
        return Packer()
    return plugins.load(plugins.PLANNERS, request.param, "name")()


def shared(name, **fields):
    return host(name, 8, 256, cpu_ratio=4, **fields)


def busy(count, on, beta=1.0):
    return [vm(f"{on}{n}", on, 2, 2, beta=beta) for n in range(count)]


@settings(max_examples=60)
@given(clouds())
def test_a_round_breaks_no_rule_and_no_move_or_cap_takes_a_hosts_headroom(planner, snapshot):
    plan = plan_round(planner, snapshot)
    assert violations(snapshot, plan) == []
    assert list(plan.migrations)[: len(plan.relief)] == list(plan_relief(snapshot).migrations)
    result = Occupancy(after(snapshot, plan))
    for name in set(plan.migrations.values()) - set(plan.placements.values()):
        assert result.has_headroom(name)
        assert not result.hosts[name].overloaded
    for name, mhz in plan.caps_mhz.items():
        if mhz < result.hosts[name].max_mhz:
            assert result.has_headroom(name, mhz=mhz)
            assert not result.hosts[name].overloaded


@given(clouds())
def test_relief_can_be_carried_out_one_vm_at_a_time(snapshot):
    occupancy = Occupancy(snapshot)
    for id_, target in plan_relief(snapshot).migrations.items():
        assert occupancy.why_not(occupancy.vms[id_], target) is None
        occupancy.put(occupancy.vms[id_], target)


@pytest.mark.parametrize(("max_overload", "moves"), [(0.001, 0), (0.2, 2), (1, 2), (0, 0)])
def test_max_overload_decides_how_tightly_bursty_vms_are_packed(planner, max_overload, moves):
    vms = [vm(f"{on}{n}", on, 4, 2, beta=0.2) for on in "ab" for n in range(2)]
    snapshot = cloud([shared("a"), shared("b")], vms, max_overload=max_overload)
    snapshot = replace(snapshot, usage={each.id: Usage(0.8, spread=1) for each in vms})
    occupancy = Occupancy(after(snapshot, plan_round(planner, snapshot)))
    assert (4 in [len(occupancy.vms_on(name)) for name in "ab"]) == bool(moves)


def test_a_plugins_caps_are_raised_to_the_lowest_step_with_headroom():
    snapshot = cloud([shared("a")], busy(8, "a", beta=0.4))  # 6.4 of 8 cores need 2080 MHz
    assert Packer().plan(snapshot).caps_mhz == {"a": 1800}
    assert plan_round(Packer(), snapshot).caps_mhz == {"a": 2200}


def test_a_new_vm_goes_where_there_is_headroom_and_is_served_where_there_is_none(planner):
    new, vms = vm("new", None, 4, 2), busy(4, "a") + busy(1, "b")
    snapshot = cloud([shared("a"), shared("b")], [*vms, new], migrations=0)
    assert plan_round(planner, snapshot).placements == {"new": "b"}
    assert placer_for(planner, replace(snapshot, vms=tuple(vms))).rank(new) == ["b", "a"]
    full = cloud([shared("a")], [*busy(4, "a"), new])
    assert plan_round(planner, full).placements == {"new": "a"}


@pytest.mark.parametrize(
    ("others", "target"), [("in-use spare off", "in-use"), ("spare off", "spare"), ("off", "off")]
)
def test_relief_prefers_a_host_in_use_then_one_that_is_on(others, target):
    states = {name: HostState.OFF if name == "off" else HostState.ON for name in others.split()}
    hosts = [shared("hot", overloaded=True), *(shared(n, state=s) for n, s in states.items())]
    plan = plan_relief(cloud(hosts, busy(5, "hot") + busy("in-use" in states, "in-use")))
    assert list(plan.migrations.values()) == [target]
    assert plan.relief == plan.migrations.keys()


def test_a_measured_overload_is_relieved_though_the_samples_do_not_explain_it():
    hosts, vms = [shared("hot"), shared("b")], busy(5, "hot", beta=0.3)
    assert plan_relief(cloud(hosts, vms)) == Plan()
    hosts[0] = replace(hosts[0], overloaded=True)
    assert len(plan_relief(cloud(hosts, vms)).migrations) == 1


@pytest.mark.parametrize(("cores", "used", "moves"), [(1, 0, 18), (1, 18, 0), (0.1, 0, 20)])
def test_savings_leave_part_of_the_budget_only_where_hosts_are_overcommitted(
    planner, cores, used, moves
):
    vms = [vm(f"{on}{n}", on, cores, 0.1, beta=0.01) for on in "ab" for n in range(37)]
    snapshot = cloud([host(name, 16, 256, cpu_ratio=16) for name in "ab"], vms, migrations=20)
    snapshot = replace(snapshot, limits=snapshot.limits.after_migrations(used))
    assert len(plan_round(planner, snapshot).migrations) == moves


def test_relief_may_spend_the_last_of_the_budget(planner):
    snapshot = cloud([shared("hot", overloaded=True), shared("b")], busy(8, "hot"), migrations=20)
    plan = plan_round(planner, replace(snapshot, limits=snapshot.limits.after_migrations(18)))
    assert len(plan.relief) == len(plan.migrations) == 2


@pytest.mark.parametrize("planner_type", [BCFFS, LeastCost])
def test_hosts_with_more_vms_than_the_budget_are_emptied_over_several_hours(planner_type):
    hosts = [host(f"h{n:02}", 128, 512) for n in range(30)]
    vms = [vm(f"v{n}", f"h{n % 30:02}", 1, 2, beta=0.1) for n in range(30 * 37)]
    snapshot = cloud(hosts, vms, migrations=20)
    for _ in range(6):
        snapshot = after(snapshot, plan_round(planner_type(), snapshot), hours=1)
    assert len({each.host for each in snapshot.vms}) == 27


@pytest.mark.parametrize("planner_type", [BCFFS, LeastCost])
def test_nothing_moves_where_no_host_can_be_switched_off(planner_type):
    hosts = [host(name, 16, 64, powers_off=False) for name in "abc"]
    vms = [each for name in "abc" for each in busy(2, name)]
    assert plan_round(planner_type(), cloud(hosts, vms)).migrations == {}


@pytest.mark.parametrize("planner_type", [BCFFS, LeastCost])
@pytest.mark.parametrize("other_cores", [16, 64])
def test_a_lone_vm_is_not_moved_to_an_empty_host_that_is_no_cheaper(planner_type, other_cores):
    def measured(name, cores):
        return host(name, cores, 64, curve=MeasuredCurve((2600,), (cores * 5,), (cores * 15,)))

    snapshot = cloud([measured("a", other_cores), measured("b", 16)], busy(1, "b"), migrations=20)
    assert plan_round(planner_type(), snapshot).migrations == {}


def test_all_overloaded_hosts_are_relieved_before_any_gets_its_headroom_back():
    hosts = [shared(name, overloaded=name != "spare") for name in ("a", "b", "spare")]
    vms = busy(8, "a", beta=0.51) + busy(8, "b", beta=0.51)
    usage = {each.id: Usage(1, spread=0.6, latest=1.02) for each in vms}
    plan = plan_relief(replace(cloud(hosts, vms, migrations=2), usage=usage))
    assert sorted(id_[0] for id_ in plan.migrations) == ["a", "b"]


def test_vms_that_were_never_measured_are_not_moved_for_fear_of_overload():
    snapshot = cloud([shared("a"), shared("b")], busy(8, "a"))
    assert plan_relief(UsageHistory().annotate(snapshot)) == Plan()


def test_a_much_more_efficient_host_is_filled_and_not_emptied():
    def server(name, cores, ram_gb, idle_w):
        curve = MeasuredCurve((2600,), (idle_w,), (idle_w + 100,))
        return host(name, cores, ram_gb, cpu_ratio=4, curve=curve)

    hosts = [server("large", 128, 512, 180), *(server(f"s{n}", 12, 128, 95) for n in range(12))]
    vms = [vm(f"{h.name}-{n}", h.name, 2, 8, beta=0.02) for h in hosts for n in range(7)]
    snapshot = cloud(hosts, vms, migrations=20)
    for _ in range(10):
        snapshot = after(snapshot, plan_round(LeastCost(), snapshot), hours=1)
        assert "large" in {each.host for each in snapshot.vms}
    assert len({each.host for each in snapshot.vms}) == 3


def test_the_budget_is_charged_with_the_hosts_that_it_leaves_on():
    hosts = [host(f"h{n}", 16, 64) for n in range(4)]
    snapshot = cloud(hosts, [vm(f"v{n}", f"h{n}") for n in range(4)], migrations=1)
    two_idle_hosts = 2 * host_watts(replace(hosts[0], powers_off=False), [], 2600) / 1000 * 0.06
    assert held_back(BCFFS(), snapshot) == {"migrations_per_hour": pytest.approx(two_idle_hosts)}
    assert (
        held_back(BCFFS(), replace(snapshot, limits=replace(snapshot.limits, migrations=3))) == {}
    )


def test_each_limit_that_holds_a_saving_back_is_named():
    def named(snapshot):
        return list(held_back(LeastCost(), snapshot))

    sites, hosts = [site("a", 0.1), site("b", 0.02)], [host(name, site=name) for name in "ab"]
    assert named(cloud(hosts, [vm("x", "a")], sites, cross_site=False)) == ["cross_site"]
    slowed = cloud([host("a")], [vm("x", "a", 4, 32)], costs=FIXED, max_slowdown=0.01)
    assert named(slowed) == ["max_slowdown"]
    vms = busy(4, "a", 0.3) + busy(4, "b", 0.3)
    bursty = replace(
        cloud([shared("a"), shared("b")], vms), usage={v.id: Usage(0.6, 1) for v in vms}
    )
    assert named(bursty) == ["max_overload"]
