"""The README's way from an assessment to one rack in `observe`."""

import json
import re
from itertools import chain

import pytest

from freqctl.cmd.cli import main
from tests.real import prometheus
from tests.real.nova.lab.control_plane import listens, sql
from tests.real.nova.lab.layout import AGENT_SECRET, HOSTS, ZONES
from tests.real.nova.lab.processes import Processes
from tests.support import script
from tests.unit.assess import exporters

TOKEN = "the-first-admins-token"
CLOUD_STATE = (
    "SELECT uuid, host, vm_state, task_state FROM nova_cell1.instances",
    "SELECT id FROM nova_cell1.instance_actions",
    "SELECT host, disabled, forced_down FROM nova_cell1.services",
    "SELECT * FROM placement.allocations",
)


def history_of(vms):
    """Two hours of one VM on each host. Only their UUIDs tell which address is which host."""

    class Guest(exporters.Guest):
        uuid = property(lambda guest: vms[guest.number])

    cloud = exporters.Cloud(2, [Guest(n, [(n, -9, 3)], cores=1) for n in range(len(vms))])
    return chain(cloud.inovex(), cloud.node_exporter())


@pytest.fixture
def processes(tmp_path, layout, monkeypatch):
    monkeypatch.setenv("OS_CLIENT_CONFIG_FILE", str(layout.root / "clouds.yaml"))
    started = Processes(tmp_path)
    yield started
    started.stop_all()


def test_the_config_of_an_assessment_watches_one_rack_and_changes_nothing(
    cloud, layout, agents, processes, tmp_path, monkeypatch, capsys
):
    def freqctl(*words):
        assert main(list(map(str, words))) == 0
        return capsys.readouterr().out

    vms = cloud.await_active(*map(cloud.request, HOSTS))
    before = [sql(layout, statement) for statement in CLOUD_STATE]
    prometheus.backfill(tmp_path / "prometheus", history_of(vms))
    with prometheus.running(tmp_path / "prometheus") as server:
        sources = "--prometheus", server.url, "--os-cloud", "lab"
        freqctl("assess", *sources, "--price", 0.25, "--currency", "EUR", "--out", tmp_path / "out")

    config = tmp_path / "out/freqctl.conf"
    text = re.sub(r"(?m)^#(?! |bind_host|tls_)", "", config.read_text())
    text = text.replace("\nsecret =", f"\nsecret = {TOKEN}")
    text = text.replace("agent_secrets =", f"agent_secrets = {AGENT_SECRET}")
    config.write_text(f"{text}\n[scope]\ninclude_hosts = dear*\n")
    (lab := tmp_path / "lab.conf").write_text(
        f"[DEFAULT]\nstate_path = {tmp_path}\n[api]\nbind_port = {layout.ports['controller']}\n"
        "[controller]\nperiod_s = 3\nmin_gap_s = 1\n"
    )
    processes.start("controller", script("freqctl-controller"), "--config", config, "--config", lab)
    processes.wait_for(lambda: listens(layout.ports["controller"]), "the controller")
    for host in ZONES["dear"]:
        agents.start(host)
    monkeypatch.setenv("FREQCTL_URL", layout.url("controller"))
    monkeypatch.setenv("FREQCTL_TOKEN", TOKEN)

    def foretells_a_saving():
        forecast = json.loads(freqctl("savings", "--json"))["forecast"]
        return forecast and float(forecast["net"]) > 0

    processes.wait_for(foretells_a_saving, "a forecast", 150)
    assert "What would have been saved in auto" in freqctl("savings")
    status = freqctl("status")
    assert re.search(r"Mode +observe\n.*4: 0 capped, 0 off", status, re.DOTALL)
    assert "Needs attention" not in status
    rows = {row.split()[0]: row for row in freqctl("host", "list").splitlines()}
    assert all(rows[host].endswith("rapl") for host in ZONES["dear"])
    assert all("out of scope" in rows[host] for host in ZONES["thrifty"])
    assert [sql(layout, statement) for statement in CLOUD_STATE] == before
    assert "Traceback" not in processes.log("controller")
