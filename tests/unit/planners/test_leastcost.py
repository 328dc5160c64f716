import math
import random
from dataclasses import replace
from datetime import timedelta

import pytest
from hypothesis import given

from freqctl.model import Costs, CubicCurve, Group, HostState, MeasuredCurve, MigrationModel
from freqctl.model.rules import Occupancy, violations
from freqctl.planners.bcffs import BCFFS
from freqctl.planners.leastcost import LeastCost, moves
from tests.support import START
from tests.unit.planners.clouds import (
    FIXED,
    after,
    cloud,
    clouds,
    generated,
    host,
    host_cost,
    least_cost,
    least_host_cost,
    site,
    vm,
)


def plan(snapshot, **options):
    return LeastCost(**options).plan(snapshot)


def two_sites(vms, east, west, costs=None, **limits):
    """One host at each site, named as the site is."""
    hosts = [host("east", site="east"), host("west", site="west")]
    return cloud(hosts, vms, [site("east", **east), site("west", **west)], costs, **limits)


def steady(snapshot):
    """The same cloud with prices that are the same everywhere in time, and no VM waiting."""
    sites = [
        replace(each, price_per_kwh=0.02 + 0.02 * n, past_prices=(), day_ahead_prices=())
        for n, each in enumerate(snapshot.sites)
    ]
    vms = [each for each in snapshot.vms if each.host]
    return replace(snapshot, sites=tuple(sites), vms=tuple(vms))


@given(clouds())
def test_the_plan_can_be_carried_out_one_vm_at_a_time(snapshot):
    made, occupancy = plan(snapshot), Occupancy(snapshot)
    left = {**made.placements, **made.migrations}
    for id_, target in made.migrations.items():
        assert occupancy.why_not(occupancy.vms[id_], target) is None
        occupancy.put(occupancy.vms[id_], left.pop(id_))
    for id_, target in left.items():
        assert occupancy.why_not(occupancy.vms[id_], target) is None
        occupancy.put(occupancy.vms[id_], target)


@given(clouds())
def test_every_host_runs_at_its_cheapest_step(snapshot):
    made = plan(snapshot)
    result = Occupancy(after(snapshot, made))
    for name, each in result.hosts.items():
        if snapshot.costs.per_it_kwh(result.sites[each.site]) > 0:
            cost = host_cost(result, name, made.caps_mhz.get(name, each.max_mhz))
            assert cost == pytest.approx(least_host_cost(result, name))
        else:
            assert name not in made.caps_mhz


@given(clouds(oddity=0))
def test_at_steady_prices_moves_lower_the_cost_and_come_to_an_end(snapshot):
    snapshot = steady(snapshot)
    snapshot = replace(snapshot, limits=replace(snapshot.limits, migrations=None))
    for _ in range(40):
        if not (made := plan(snapshot)).migrations:
            return
        before, snapshot = least_cost(snapshot), after(snapshot, made, hours=24)
        assert least_cost(snapshot) < before
    pytest.fail("VMs still move after 40 rounds")


def test_it_costs_less_than_bcffs_on_generated_clouds():
    totals = {LeastCost: 0, BCFFS: 0}
    for seed in range(10):
        start = steady(generated(seed, host_count=24, fill=0.4, oddity=0.03))
        for planner in totals:
            snapshot = replace(start, limits=replace(start.limits, migrations=None))
            for _ in range(3):
                snapshot = after(snapshot, planner().plan(snapshot), hours=24)
            totals[planner] += least_cost(snapshot)
    assert totals[LeastCost] < 0.9 * totals[BCFFS]


class TestPlacement:
    def test_vms_of_like_beta_share_hosts(self):
        vms = [vm("io", "a", 1, 16, beta=0.01), vm("cpu", "b", 1, 16, beta=0.9)]
        for beta, expected in [(0.02, "a"), (0.8, "b")]:
            new = vm("new", None, 1, 16, beta=beta)
            snapshot = cloud([host("a"), host("b")], [*vms, new], migrations=0)
            assert plan(snapshot).placements == {"new": expected}

    def test_vms_with_a_strict_slowdown_limit_share_hosts(self):
        vms = [vm("lenient", "a", 1, 16), vm("strict", "b", 1, 16, max_slowdown=0)]
        new = vm("new", None, 1, 16, max_slowdown=0)
        made = plan(cloud([host("a"), host("b")], [*vms, new], costs=FIXED, migrations=0))
        assert (made.placements, made.caps_mhz) == ({"new": "b"}, {"a": 1800})

    def test_a_small_gap_is_filled_and_a_large_one_kept(self):
        vms = [vm("x", "a", 1, 12), vm("y", "b", 1, 24), vm("new", None, 1, 8)]
        assert plan(cloud([host("a"), host("b")], vms, migrations=0)).placements == {"new": "b"}

    def test_the_host_with_the_thriftier_curve_is_used(self):
        hosts = [host("a"), host("b", curve=CubicCurve(idle_w=40, base_w=90))]
        assert plan(cloud(hosts, [vm("new")])).placements == {"new": "b"}

    def test_a_host_that_stays_on_anyway_is_used_before_another_is_woken(self):
        hosts = [host("a", state=HostState.OFF), host("b", powers_off=False)]
        assert plan(cloud(hosts, [vm("new")])).placements == {"new": "b"}

    def test_a_spare_that_is_on_is_used_before_its_twin_is_woken(self):
        hosts = [host("a", state=HostState.OFF), host("b")]
        assert plan(cloud(hosts, [vm("new")])).placements == {"new": "b"}

    def test_measured_use_decides_between_measured_curves(self):
        flat = MeasuredCurve((2600,), (100,), (120,))
        steep = MeasuredCurve((2600,), (50,), (400,))
        hosts = [host("flat", curve=flat), host("steep", curve=steep)]
        for busy_cores, expected in [(0.1, "steep"), (4, "flat")]:
            new = vm("new", cores=4, busy_cores=busy_cores)
            assert plan(cloud(hosts, [new])).placements == {"new": expected}

    def test_a_group_that_shares_a_host_gets_one_that_holds_it_all(self):
        trio = Group(name="trio", together=True)
        vms = [vm("old", "a", 1, 24), *(vm(f"new{n}", group=trio) for n in range(3))]
        made = plan(cloud([host("a"), host("b")], vms, migrations=0))
        assert list(made.placements.values()) == ["b"] * 3

    @pytest.mark.parametrize(("budget", "served"), [(1, True), (0, False)])
    def test_room_is_made_for_a_vm_that_fits_nowhere(self, budget, served):
        vms = [vm("x", "a", 1, 16), vm("y", "b", 1, 16), vm("new", None, 1, 32)]
        hosts = [host(name, powers_off=False) for name in "ab"]
        made = plan(cloud(hosts, vms, migrations=budget))
        assert ("new" in made.placements, len(made.migrations)) == (served, budget)

    def test_a_negative_price_draws_vms_but_wakes_no_extra_host(self):
        sites = [site("paid", -0.3), site("free", 0), site("dear", 0.05)]
        hosts = [host(f"{each.name}{n}", site=each.name) for each in sites for n in range(8)]
        snapshot = cloud(hosts, [vm(f"v{n}") for n in range(8)], sites)
        made = plan(snapshot)
        assert set(made.placements.values()) == {"paid0", "paid1"}
        assert plan(after(snapshot, made, hours=24)).migrations == {}


class TestPrices:
    def test_a_vm_that_cannot_leave_a_site_is_not_lured_by_a_dip(self):
        dip = {"price": 0.01, "past_prices": (0.09,) * 168}
        usual = {"price": 0.05, "past_prices": (0.05,) * 168}
        for limits in ({"cross_site": False}, {"migrations": 0}):
            assert plan(two_sites([vm("new")], dip, usual, **limits)).placements == {"new": "west"}
        apart = two_sites([vm("new")], {**dip, "region": "far"}, usual)
        assert plan(apart).placements == {"new": "west"}
        dear_traffic = two_sites([vm("new")], dip, usual, Costs(transfer_per_gb=0.02))
        assert plan(dear_traffic).placements == {"new": "west"}
        assert plan(two_sites([vm("new")], dip, usual)).placements == {"new": "east"}

    def test_day_ahead_prices_outweigh_the_past(self):
        east = {"price": 0.04, "past_prices": (0.04,) * 168}
        for day_ahead, expected in [((), "east"), ((0.2,) * 24, "west")]:
            sites = {**east, "day_ahead_prices": day_ahead}, {"price": 0.05}
            made = plan(two_sites([vm("new")], *sites, cross_site=False))
            assert made.placements == {"new": expected}

    def test_where_vms_live_long_the_coming_hours_matter_less(self):
        east = {"price": 0, "past_prices": (0.06,) * 168, "day_ahead_prices": (0,) * 4}
        for age_h, expected in [(1, "east"), (1000, "west")]:
            old = vm("old", "west", 1, 1, started=START - timedelta(hours=age_h))
            snapshot = two_sites(
                [old, vm("new", None, 3, 31)], east, {"price": 0.05}, cross_site=False
            )
            assert plan(snapshot, lifetime_h=2).placements == {"new": expected}

    def test_a_carbon_price_sends_vms_to_the_cleaner_site(self):
        coal, wind = (
            {"price": 0.04, "carbon_g_per_kwh": 800},
            {"price": 0.05, "carbon_g_per_kwh": 20},
        )
        for per_tonne, expected in [(0, "east"), (80, "west")]:
            made = plan(two_sites([vm("new")], coal, wind, Costs(carbon_per_tonne=per_tonne)))
            assert made.placements == {"new": expected}


class TestMoves:
    @pytest.mark.parametrize(("per_gb", "moves"), [(0, True), (0.002, True), (0.1, False)])
    def test_a_move_between_sites_must_pay_for_its_traffic(self, per_gb, moves):
        costs = Costs(transfer_per_gb=per_gb)
        made = plan(two_sites([vm("x", "east")], {"price": 0.1}, {"price": 0.02}, costs))
        assert bool(made.migrations) == moves

    @pytest.mark.parametrize(("joules", "moves"), [(20, 1), (1e8, 0)])
    def test_a_move_within_a_site_must_pay_for_its_energy(self, joules, moves):
        costs = Costs(migration=MigrationModel(fixed_joules=joules))
        snapshot = cloud([host("a"), host("b")], [vm("x", "a"), vm("y", "b")], costs=costs)
        assert len(plan(snapshot).migrations) == moves

    def test_a_trifling_saving_moves_nothing(self):
        snapshot = two_sites([vm("x", "east", 4, 2)], {"price": 0.0505}, {"price": 0.05})
        assert plan(snapshot).migrations == {}
        assert plan(snapshot, min_saving=0).migrations == {"x": "west"}

    @pytest.mark.parametrize(("hours_ago", "moves"), [(0.5, False), (5.9, False), (6, True)])
    def test_a_vm_that_has_just_moved_stays(self, hours_ago, moves):
        moved = vm("x", "a", moved=START - timedelta(hours=hours_ago), moved_from="b")
        snapshot = cloud([host(name) for name in "abc"], [moved, vm("y", "c", movable=False)])
        assert bool(plan(snapshot, min_stay_h=6).migrations) == moves

    @pytest.mark.parametrize(
        ("hours_ago", "moved_from", "target"),
        [
            (0.9, "best", None),
            (1, "best", "good"),
            (1, "best-too", "good"),
            (1, "good", "best"),
            (1, None, None),
            (1, "retired", None),
            (2, "best", "best"),
            (2, None, "best"),
        ],
    )
    def test_a_vm_moves_on_before_it_may_go_back(self, hours_ago, moved_from, target):
        sites = [site("best", 0.02), site("good", 0.05), site("dear", 0.2)]
        hosts = [host(each.name, site=each.name) for each in sites]
        hosts.append(host("best-too", site="best"))
        moved = vm("x", "dear", moved=START - timedelta(hours=hours_ago), moved_from=moved_from)
        assert plan(cloud(hosts, [moved], sites)).migrations.get("x") == target

    def test_a_vm_does_not_go_back_to_its_host_within_a_site(self):
        hosts = [host("left"), host("here", curve=CubicCurve(idle_w=300, base_w=350))]
        moved = vm("x", "here", moved=START - timedelta(hours=1), moved_from="left")
        assert plan(cloud(hosts, [moved])).migrations == {}
        assert plan(cloud([*hosts, host("twin")], [moved])).migrations == {"x": "twin"}

    @pytest.mark.parametrize("min_stay_h", [1, 2])
    @pytest.mark.parametrize("names", ["ab", "abc"])
    def test_prices_that_change_places_every_hour_bounce_no_vm(self, names, min_stay_h):
        hosts = [host(f"{name}{n}", site=name) for name in names for n in range(6)]
        snapshot = cloud(hosts, [vm(f"v{n}", f"a{n // 2}") for n in range(12)])
        rng, left_at, hours_away = random.Random(0), {}, []
        for hour in range(40):
            prices = rng.sample([0.02, 0.08, 0.3], len(names))
            snapshot = replace(snapshot, sites=tuple(map(site, names, prices)))
            made = plan(snapshot, min_stay_h=min_stay_h)
            for each in snapshot.vms:
                target = made.migrations.get(each.id, each.host)
                # A host's name starts with that of its site.
                for here, there in [(each.host, target), (each.host[0], target[0])]:
                    if here != there:
                        left_at[each.id, here] = hour
                        hours_away.append(hour - left_at.get((each.id, there), -math.inf))
            snapshot = after(snapshot, made, hours=1)
        assert min(hours_away) == 2 * min_stay_h

    def test_the_budget_goes_to_the_moves_that_save_most(self):
        sites = [site(f"s{n}", 0.02 * (n + 1)) for n in range(5)]
        hosts = [host(f"h{n}", site=f"s{n}") for n in range(1, 5)]
        hosts += [host(f"cheap{n}", site="s0") for n in range(4)]
        vms = [vm(f"v{n}", f"h{n}", 4, 32) for n in range(1, 5)]
        assert set(plan(cloud(hosts, vms, sites, migrations=2)).migrations) == {"v3", "v4"}

    def test_a_host_with_more_vms_than_the_budget_is_emptied_over_several_rounds(self):
        vms = [vm(f"v{n}", "ab"[n >= 30], 1, 2) for n in range(50)]
        snapshot = cloud([host("a", 64, 128), host("b", 64, 128)], vms, migrations=6)
        for _ in range(4):
            snapshot = after(snapshot, plan(snapshot), hours=1)
        assert {each.host for each in snapshot.vms} == {"a"}

    def test_one_vm_makes_way_for_another(self):
        sites = [site("cheap", 0.02), site("dear", 0.1)]
        hosts = [
            host("big", 1, 32, "cheap"),
            host("small", 1, 16, "cheap"),
            host("far", 1, 32, "dear"),
        ]
        vms = [vm("little", "big", 1, 16), vm("large", "far", 1, 32)]
        made = plan(cloud(hosts, vms, sites))
        assert list(made.migrations.items()) == [("little", "small"), ("large", "big")]

    def test_several_vms_make_way_in_one_round(self, monkeypatch):
        monkeypatch.setattr(moves, "_SECOND_PASS", 1)
        sites = [site("cheap", 0.02), site("dear", 0.1)]
        hosts, vms = [], []
        for n in range(5):
            hosts += [host(f"big{n}", 1, 32, "cheap"), host(f"small{n}", 1, 16, "cheap")]
            hosts.append(host(f"far{n}", 1, 32, "dear"))
            vms += [vm(f"little{n}", f"big{n}", 1, 16), vm(f"large{n}", f"far{n}", 1, 32)]
        assert len(plan(cloud(hosts, vms, sites)).migrations) == 10

    def test_a_host_that_a_round_frees_is_used_in_that_round(self):
        sites = [site("cheap", 0.02), site("dear", 0.1)]
        hosts = [host(name, 4, 32, "cheap") for name in "ab"] + [host("far", 4, 32, "dear")]
        vms = [vm("w", "a", 1, 8), vm("x", "a", 1, 8), vm("y", "b", 1, 8), vm("z", "b", 1, 8)]
        made = plan(cloud(hosts, [*vms, vm("large", "far", 1, 32)], sites))
        assert len(made.migrations) == 3
        assert made.migrations["large"] in "ab"

    def test_half_full_hosts_with_many_vms_are_paired_off_in_one_round(self):
        hosts = [host(f"h{n}", 128, 512) for n in range(12)]
        snapshot = cloud(hosts, [vm(f"v{n}", f"h{n % 12}", 1, 4, beta=0.1) for n in range(12 * 62)])
        assert len({each.host for each in after(snapshot, plan(snapshot)).vms}) == 6

    def test_a_vm_whose_limit_holds_a_host_at_full_speed_joins_its_like(self):
        vms = [vm(f"io{n}", "a", beta=0.01) for n in range(3)]
        vms += [vm("odd-one-out", "a"), vm("cpu0", "b"), vm("cpu1", "b")]
        made = plan(cloud([host("a"), host("b")], vms, costs=FIXED, max_slowdown=0.05))
        assert (made.migrations, made.caps_mhz) == ({"odd-one-out": "b"}, {"a": 1800})

    def test_hosts_that_stay_on_are_not_emptied_for_nothing(self):
        hosts = [host(name, powers_off=False) for name in "ab"]
        assert plan(cloud(hosts, [vm("x", "a"), vm("y", "b")])).migrations == {}

    @pytest.mark.parametrize(("beta", "moves"), [(0.3, 1), (1, 0)])
    def test_overcommit_is_used_only_while_the_work_fits_the_cores(self, beta, moves):
        hosts = [host(name, cpu_ratio=4) for name in "ab"]
        vms = [vm("x", "a", 4, beta=beta), vm("y", "b", 4, beta=beta)]
        assert len(plan(cloud(hosts, vms)).migrations) == moves

    def test_a_cloud_too_large_for_one_round_is_improved_over_several(self, monkeypatch):
        monkeypatch.setattr(moves, "_PAIRS", 200)
        hosts = [host(f"h{n}") for n in range(40)]
        snapshot = cloud(hosts, [vm(f"v{n}", f"h{n}", 2, 16) for n in range(40)])
        assert 0 < len(plan(snapshot).migrations) < 20
        for _ in range(10):
            made = plan(snapshot)
            assert violations(snapshot, made) == []
            snapshot = after(snapshot, made, hours=1)
        assert len({each.host for each in snapshot.vms}) == 20


@pytest.mark.parametrize(("empty_w", "moves"), [(None, 0), (100, 1)])
def test_a_host_that_stays_on_is_emptied_only_if_it_then_sleeps(empty_w, moves):
    curve = MeasuredCurve((2600,), (180,), (370,), empty_w=empty_w)
    hosts = [host(name, curve=curve, steps_mhz=(2600,), powers_off=False) for name in "ab"]
    vms = [vm("x", "a", beta=0.5), vm("y", "b", beta=0.5)]
    assert len(plan(cloud(hosts, vms)).migrations) == moves
