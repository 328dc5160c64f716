"""`freqctl scenario export`, from the controller's records to a simulation."""

from dataclasses import replace
from datetime import timedelta

import pytest

from freqctl import conf
from freqctl.errors import InputError
from freqctl.model import Contract, Group, MeasuredCurve
from freqctl.protocol import Calibration, CurvePoint
from freqctl.scenario import read, writer
from tests.support import START
from tests.unit.api.client import Api
from tests.unit.controller.rig import Scripted, host, vm


def export(rig, folder, query=""):
    rig.settle()
    reply = Api(rig).get(f"/v1/scenario{query}")
    assert reply.status_code == 200, reply.text
    writer.save(writer.unpack(reply.content, "the API"), folder)
    options = conf.load([folder / "scenario.conf"])
    return read(folder, options), options


def test_it_carries_the_fleet_the_vms_history_and_the_options(make_rig, tmp_path):
    hosts = [host("a", cpu_ratio=4, steps_mhz=(1500, 3000)), host("b", "west")]
    vms = [
        vm("stays", "a", 0.25, max_slowdown=0.1, group=Group(name="web")),
        vm("leaves", "b", 0.5),
        vm("stopped", "b", running=False),
    ]
    config = "[model]\ncpu_price_per_h = 0.004\n[limits]\nmigrations_per_hour = 3\n"
    rig = make_rig(hosts, vms, config, Scripted(stays="b"))
    points = (CurvePoint(1_500_000, 90, 200), CurvePoint(3_000_000, 95, 340))
    rig.status["a"] = {"calibration": Calibration(points, 1.0)}
    rig.run(120)
    rig.world.delete_vm("leaves")
    rig.world.add_vm(vm("comes", "a"))
    rig.run(660)
    rig.signals.changes["east"] = {"price_per_kwh": -0.02}
    rig.run(480)

    scenario, options = export(rig, tmp_path / "export")
    a = scenario.hosts[0]
    assert (a.cpu_ratio, a.steps_mhz) == (4, (1500, 3000))
    assert a.curve == MeasuredCurve((1500, 3000), (90, 95), (200, 340))
    lives = {lifetime.vm.id: lifetime for lifetime in scenario.lifetimes}
    stays = lives["stays"]
    assert (stays.host, rig.where()["stays"]) == ("a", "b")
    assert (stays.vm.beta, stays.vm.max_slowdown, stays.vm.group.name) == (0.25, 0.1, "web")
    assert (lives["leaves"].vm.beta, lives["stopped"].vm.running) == (0.5, False)
    assert stays.start < lives["leaves"].end <= lives["comes"].start < stays.end
    east = scenario.sites[0]
    assert -0.02 < east.prices.at(START + timedelta(minutes=5)) < 0.1  # that quarter's mean
    assert east.prices.at(START + timedelta(minutes=16)) == -0.02
    assert (options.model.cpu_price_per_h, options.limits.migrations_per_hour) == (0.004, 3)

    later, _ = export(rig, tmp_path / "later", "?start=2026-01-05T00:10:00Z")
    assert later.start == START + timedelta(minutes=10)
    assert {each.vm.id: each.host for each in later.lifetimes}["stays"] == "b"
    assert "leaves" not in {each.vm.id for each in later.lifetimes}


def test_a_controller_without_history_exports_the_present(make_rig, tmp_path):
    rig = make_rig([host("a")], [vm("only", "a")])
    rig.tick()
    scenario, _ = export(rig, tmp_path / "export")
    assert scenario.end - scenario.start == timedelta(hours=1)
    assert "no history yet" in scenario.description


def test_time_without_prices_is_filled_in_and_told_of(make_rig, tmp_path):
    rig = make_rig([host("a")], [vm("only", "a")])
    rig.run(900)
    rig.signals.changes["east"] = {"stale": True, "price_per_kwh": 0.0}
    rig.run(480)
    scenario, _ = export(rig, tmp_path / "export")
    assert set(scenario.sites[0].prices.values) == {0.1}
    assert "h have the nearest known price" in scenario.description


def test_a_site_that_never_had_a_price_does_not_pass_for_a_free_one(make_rig):
    rig = make_rig([host("a")], [vm("only", "a")])
    rig.signals.changes["east"] = {"stale": True, "price_per_kwh": 0.0}
    rig.tick()
    assert "no price is known for the site east" in Api(rig).get("/v1/scenario").json["detail"]


def test_an_empty_cloud_or_span_and_too_long_a_span_are_refused(make_rig):
    rig = make_rig([host("a")], [])
    rig.run(120)
    rig.settle()
    api = Api(rig)
    assert "no running VM" in api.get("/v1/scenario").json["detail"]
    assert api.get("/v1/scenario?start=2030-01-01T00:00:00Z").status_code == 404
    assert "92 days" in api.get("/v1/scenario?start=2020-01-01T00:00:00Z").json["detail"]


def test_only_a_scenarios_own_files_are_unpacked():
    packed = writer.pack({"hosts.csv": "x", "../elsewhere": "y"})
    assert writer.unpack(packed, "url") == {"hosts.csv": "x"}
    with pytest.raises(InputError, match="url: the reply is not a scenario"):
        writer.unpack(b"<html>", "url")


def test_it_carries_the_contract_and_the_prices_before_it(make_rig, tmp_path):
    terms = (
        "max_kw = 50\ndemand_price_per_kw_month = 12\ntax_percent = 19\ngrid_fee_per_kwh = 0.02\n"
        "hedged_share = 0.5\nhedged_price_per_kwh = 0.3\ntimezone = Asia/Kolkata\n"
        "fee_schedule = 05:45-06:00 0.04\n  Sat-Sun 0.01\n"
    )
    config = f"[site:east]\n{terms}[site:west]\ngrid_fee_per_kwh = 0.02\n"
    rig = make_rig([host("a"), host("b", "west")], [vm("v", "a")], config)
    rig.run(120)
    east, west = export(rig, tmp_path / "export")[0].sites
    own = rig.parts.settings.contracts["east"]
    assert east.contract == replace(own, fee_schedule="05:45-06:00 0.04, Sat-Sun 0.01")
    assert east.prices.at(START + timedelta(minutes=1)) == pytest.approx(0.1)
    assert (west.contract, west.prices.at(START)) == (Contract(), pytest.approx(0.12))
