"""What an agent may send."""

import json

import msgspec
import pytest

from freqctl.db import StoreError
from freqctl.protocol import MAX_VMS
from tests.unit.api.client import Api
from tests.unit.controller.rig import host, vm

PATH = "/v1/hosts/a/reports"


@pytest.fixture
def rig(make_rig):
    return make_rig([host("a")], [vm("v", "a")])


@pytest.fixture
def report(rig):
    return json.loads(msgspec.json.encode(rig.report_of("a")))


def test_fields_of_a_later_release_are_ignored(rig, report):
    report["status"]["fans"] = [{"rpm": 9000, "note": "[" * 99}]
    assert Api(rig).post(PATH, json=report).json["protocol"] == 1


def test_a_later_protocol_is_refused_so_that_the_agent_keeps_its_spool(rig, report):
    reply = Api(rig).post(PATH, json=report | {"protocol": 2})
    assert (reply.status_code, "upgrade the controllers" in reply.json["detail"]) == (409, True)


@pytest.mark.parametrize(
    "change",
    [
        {"joules": float("nan")},
        {"joules": float("inf")},
        {"joules": -1},
        {"end_ms": 0},
        {"end_ms": 10**19},
        {"cap_khz": 9_000_000},
        {"vms": [{"id": "v", "beta": {"mean": 1.5, "peak": 1}}]},
        {"vms": [{"id": "v"}, {"id": "v"}]},
        {"vms": [{"id": "v\n"}]},
        {"vms": [{"id": str(number)} for number in range(MAX_VMS + 1)]},
    ],
)
def test_an_impossible_interval_is_refused(rig, report, change):
    report["intervals"][0] |= change
    assert Api(rig).post(PATH, body=json.dumps(report)).status_code == 400


def test_an_interval_from_far_off_does_not_make_the_host_look_fresh(rig, report):
    for bound in ("start_ms", "end_ms"):
        report["intervals"][0][bound] += 10**10
    assert Api(rig).post(PATH, json=report).status_code == 200
    rig.silent.add("a")
    rig.tick()
    assert Api(rig).get("/v1/hosts/a").json["note"] == "its agent has sent no recent sample"


@pytest.mark.parametrize("depth", [40, 100_000])
def test_deep_nesting_is_refused(rig, report, depth):
    body = json.dumps(report | {"deep": "X"}).replace('"X"', "[" * depth + "]" * depth)
    assert "nest 32 levels" in Api(rig).post(PATH, body=body).json["detail"]


def test_while_the_store_is_down_the_agent_is_asked_to_come_back(rig, report, mocker):
    mocker.patch.object(rig.database, "write", side_effect=StoreError("disk full"))
    reply = Api(rig).post(PATH, json=report)
    assert (reply.status_code, int(reply.headers["Retry-After"]) > 0) == (503, True)
