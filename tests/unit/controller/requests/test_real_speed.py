"""From simulated hardware, through the real agent and the controller, to the bill."""

import pytest
from msgspec.structs import replace

from freqctl.model import CubicCurve
from tests.unit.agent.hardware import deaf, epyc, xeon
from tests.unit.agent.rig import Rig as AgentRig
from tests.unit.api.client import Api
from tests.unit.controller.rig import TICK_S, Scripted, host, vm

LIMIT = "[limits]\nmax_slowdown = 0.15\n"


class Deepest(Scripted):
    """Wants the lowest step that the snapshot's limits allow."""

    def plan(self, snapshot):
        [host], [vm] = snapshot.hosts, snapshot.vms
        limit, beta = snapshot.limits.max_slowdown, vm.guarded_beta
        caps = [mhz for mhz in host.steps_mhz[:-1] if beta * (host.max_mhz / mhz - 1) <= limit]
        self.caps_mhz = {"h1": caps[0]} if caps else {}
        return super().plan(snapshot)


@pytest.fixture
def run(make_rig, tmp_path):
    def run(machine, beta, planner):
        cloud = make_rig([host("h1")], [vm("v", "h1", beta, cores=4)], LIMIT, planner)
        cloud.silent.add("h1")
        agent = AgentRig(tmp_path, machine)
        agent.clock.now = cloud.clock.now
        agent.clock.advance = lambda seconds: None
        agent.controller.send = cloud.services.reports.take
        agent.boot_vm("v", *[beta] * 4)
        agent.worst_slowdown = 0
        for _ in range(60):
            for _ in range(2):
                agent.agent.step()
                agent.work(TICK_S / 2)
                agent.worst_slowdown = max(agent.worst_slowdown, beta * (1 / agent.speed() - 1))
                cloud.clock.advance(TICK_S / 2)
            cloud.leader.tick()
        shown = Api(cloud).get("/v1/hosts/h1").json
        cloud.clock.advance(7200)
        cloud.leader.tick()
        cloud.settle()
        return cloud, agent, shown

    return run


def spans(cloud):
    return [s for s in Api(cloud).get("/v1/bills/v/spans").json["spans"] if s["mhz"]]


@pytest.mark.parametrize("has_counters", [True, False])
def test_no_cap_is_planned_that_boost_makes_too_slow(run, tmp_path, has_counters):
    cloud, agent, shown = run(epyc(tmp_path / "sys", has_counters), 1.0, Deepest())
    assert (cloud.steps(), agent.worst_slowdown) == ([], 0)
    assert (shown["frequency_source"], shown["max_mhz"], shown["ceiling_mhz"]) == (
        ("cppc", 3400, None) if has_counters else ("request", 2250, 3400)
    )


def test_the_discount_is_for_the_speed_that_was_really_lost(run, tmp_path):
    cloud, agent, shown = run(epyc(tmp_path / "sys"), 0.2, Deepest())
    assert (shown["cap_mhz"], shown["delivered_mhz"]) == (2000, 2000)
    assert agent.worst_slowdown == pytest.approx(0.14)
    assert {(s["max_mhz"], s["mhz"]) for s in spans(cloud)} == {(3400, 3400), (3400, 2000)}


def test_savings_count_from_the_measured_full_speed_and_not_from_the_top_step(run, tmp_path):
    cloud, _, _ = run(epyc(tmp_path / "sys"), 0.2, Deepest())
    report, curve = Api(cloud).get("/v1/savings").json, CubicCurve()
    hours, modelled = report["host_hours"]["capped"], report["modelled"]
    assert hours > 0.1
    saved_w = curve.peak_at(3400) - curve.peak_at(2000)  # the VM fills its host
    pue = Api(cloud).get("/v1/sites/east").json["pue"]
    assert modelled["caps"]["kwh"] == pytest.approx(saved_w * hours / 1000 * pue)
    given_up = 0.018 * 4 * 0.2 * (3400 - 2000) / 1000 * hours
    assert report["levers"]["revenue_given_up"] == pytest.approx(given_up, rel=0.03)


def test_list_price_and_steps_follow_the_all_core_frequency(run, tmp_path):
    cloud, _, shown = run(xeon(tmp_path / "sys"), 1.0, Deepest())
    assert (shown["max_mhz"], shown["cap_mhz"]) == (2900, 2600)
    assert {(s["max_mhz"], s["mhz"]) for s in spans(cloud)} == {(2900, 2900), (2900, 2600)}


def test_an_ignored_cap_earns_no_discount_and_needs_attention(run, tmp_path):
    cloud, _, shown = run(deaf(tmp_path / "sys"), 0.2, Deepest())
    assert (shown["cap_mhz"], shown["lease_mhz"], shown["cap_blocked"]) == (
        None,
        None,
        "overridden",
    )
    assert "kept running well above it" in str(shown["warnings"])
    assert {s["mhz"] for s in spans(cloud)} == {2600}


@pytest.mark.parametrize(("cores", "watts", "is_kept"), [(4, 83_000, False), (224, 10_000, True)])
def test_impossible_power_is_left_out_and_the_vms_time_is_not(make_rig, cores, watts, is_kept):
    rig = make_rig([host("h1", cores=cores)], [vm("v", "h1")], planner=Scripted())
    rig.run(60)
    plain = rig.report_of

    def metered(name):
        report = plain(name)
        status = replace(report.status, watts=watts, energy_source="acpi")
        interval = replace(report.intervals[0], joules=watts * TICK_S)
        return replace(report, status=status, intervals=(interval,))

    rig.report_of = metered
    rig.run(60)
    shown = Api(rig).get("/v1/hosts/h1").json
    assert (shown["watts_source"], bool(shown["warnings"])) == (
        ("acpi", False) if is_kept else ("model", True)
    )
    rig.clock.advance(7200)
    rig.leader.tick()
    rig.settle()
    assert sum(float(s["owed"]["seconds"]) for s in spans(rig)) >= 110
    kwh = sum(float(s["owed"]["measured_kwh"]) for s in spans(rig))
    assert kwh == pytest.approx(watts * 60 / 3.6e6 if is_kept else 0)


@pytest.mark.parametrize("obstacle", [None, "observe", "approve", "pause", "maintenance", "price"])
def test_an_agent_may_try_caps_only_where_the_controller_could_cap(make_rig, obstacle):
    config = f"[controller]\nmode = {obstacle}\n" if obstacle in ("observe", "approve") else ""
    rig = make_rig([host("h1")], [vm("v", "h1")], config, Scripted())
    if obstacle == "price":
        rig.signals.changes["east"] = {"stale": True}
    rig.run(60)
    if obstacle == "pause":
        Api(rig).post("/v1/pause", json={})
    if obstacle == "maintenance":
        Api(rig).request("PUT", "/v1/hosts/h1/maintenance", json={})
    rig.tick()
    assert rig.replies["h1"].may_try_caps == (obstacle is None)
