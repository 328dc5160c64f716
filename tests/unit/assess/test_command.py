"""`freqctl assess` as an operator runs it."""

import base64
import json
import ssl
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import chain

import pytest
import trustme

from freqctl import conf, scenario
from freqctl.assess import sample
from freqctl.cmd.cli import main
from tests.unit.assess.exporters import IDLE_W, Cloud, Guest, core_hours
from tests.unit.assess.server import Api
from tests.unit.nova.conftest import add_region, auth_url, region, stack, urls  # noqa: F401
from tests.unit.nova.server import Sent, serving

PERIOD = ["--start", "2026-06-01", "--end", "2026-06-01T02:00"]
CLOUD = Cloud(hours=2, guests=[Guest(n, [(n, -9, 3)]) for n in range(6)], hosts=8)


def series_of(cloud):
    watts = cloud.meter("ipmi_dcmi_power_consumption_watts", lambda n: {"instance": f"cmp{n}-bmc"})
    return chain(cloud.inovex(), cloud.node_exporter(), watts)


@pytest.fixture(autouse=True)
def _no_waits(mocker):
    mocker.patch("freqctl.assess.prometheus.time")


@pytest.fixture
def api():
    with ExitStack() as opened:
        found = Api(series_of(CLOUD))
        found.url = opened.enter_context(serving(found))
        yield found


@pytest.fixture
def assess(tmp_path, capsys):
    def run(*flags, code=0):
        assert main(["assess", "--out", str(tmp_path / "out"), *map(str, flags)]) == code
        output = capsys.readouterr()
        if code:
            return output.err.splitlines()[-1]
        summary = json.loads((tmp_path / "out/summary.json").read_text())
        return summary["assessment"] | {"text": " ".join(output.out.split())}

    return run


def test_the_saving_is_the_idle_power_of_the_hosts_that_go_off(api, assess, tmp_path):
    found = assess("--prometheus", api.url, *PERIOD, "--price", 0.2, "--pue", 1.5, "--carbon", 300)
    a_host_kwh = (IDLE_W + 240 / 3 / 16 - 10) * 1.5 * 8.76
    # Two are empty, and one of those stays on as the spare. One host can hold all the VMs.
    assert found["levers"]["empty_hosts_off"]["kwh"] == pytest.approx(a_host_kwh, rel=0.03)
    assert found["levers"]["packing"]["kwh"] == pytest.approx(5 * a_host_kwh, rel=0.03)
    low, expected, high = found["yearly_saving"].values()
    assert low["money"] < expected["money"] < high["money"]
    assert expected["money"] == pytest.approx(0.2 * expected["kwh"], rel=0.01)
    assert expected["co2_kg"] == pytest.approx(0.3 * expected["kwh"])
    assert found["text"].startswith("freqctl would save")
    assert "The history is only 2 hours long" in found["rough"][0]
    assert {asked.method for asked in api.asked} == {"GET"}

    out = tmp_path / "out"
    written = scenario.read(out / "scenario").lifetimes
    assert core_hours(written) == pytest.approx(CLOUD.true_core_hours(), rel=0.005)
    assert main(["config", "check", "--config", str(out / "freqctl.conf")]) == 0
    options = conf.load([out / "freqctl.conf"])
    assert (options.controller.mode, options["site:nova"].price_value) == ("observe", 0.2)
    assert "a year" in (out / "report.html").read_text()
    assert "name a new" in assess("--prometheus", api.url, "--price", 1, code=2)


def test_hosts_that_are_off_and_spares_are_as_the_config_has_them(assess, tmp_path):
    # 25 × 0.28 is a little over 7 in floating point.
    (path := tmp_path / "my.conf").write_text("[ledger]\nbmc_w = 40\n[power]\nspare_share = 0.28")
    with serving(Api(series_of(replace(CLOUD, hosts=25)))) as url:
        found = assess("--prometheus", url, *PERIOD, "--price", 0.2, "--config", path)
    a_host_kwh = (IDLE_W + 240 / 3 / 16 - 40) * 1.4 * 8.76
    assert found["levers"]["empty_hosts_off"]["kwh"] == pytest.approx(12 * a_host_kwh, rel=0.03)
    assert "draws 40 W, but for 1 spare, or 28% of" in found["assumptions"]["Switching off"]
    assert conf.load([tmp_path / "out/freqctl.conf"]).ledger.bmc_w == 40


def test_a_full_cloud_is_told_not_to_install_it(assess):
    full = Cloud(hours=2, guests=[Guest(n, [(n % 4, -9, 3)], 16, 0.1) for n in range(12)])
    with serving(Api(series_of(full))) as url:
        found = assess("--prometheus", url, *PERIOD, "--price", 0.2)
    assert not found["worth_installing"]
    assert found["text"].startswith("freqctl is not worth installing here")


def test_without_times_it_takes_what_the_server_has(api, assess):
    found = assess("--prometheus", api.url, "--price", 0.2)
    assert (found["start"], found["end"]) == ("2026-05-31T23:55:00Z", "2026-06-01T02:00:00Z")


@pytest.mark.parametrize(
    ("content", "flags", "mean"),
    [
        ("time,nova,west\n2026-06-01T00:00,0.1,9\n2026-06-01T01:00,0.3,9\n", [], "0.2 USD/kWh"),
        (
            "Start;Price [EUR/MWh]\n2026-06-01 02:00;80,5\n2026-06-01 03:00;119,5\n",
            ["--timezone", "Europe/Berlin", "--grid-fee", "0.05"],
            "0.15 EUR/kWh",
        ),
    ],
)
def test_prices_may_be_a_file(api, assess, tmp_path, content, flags, mean):
    (path := tmp_path / "prices.csv").write_text(content)
    found = assess("--prometheus", api.url, *PERIOD, "--prices", path, *flags)
    assert found["assumptions"]["Price"].startswith(f"{mean} on average, from prices.csv")
    assert main(["config", "check", "--config", str(tmp_path / "out/freqctl.conf")]) == 0


def test_prices_may_be_a_feed(api, assess, tmp_path):
    reply = {"unix_seconds": [1780272000, 1780275600], "price": [100, 300], "unit": "EUR/MWh"}
    with serving(lambda asked: reply) as url:
        (path := tmp_path / "my.conf").write_text(
            f"[feeds]\nenergy_charts_url = {url}\nentsoe_key = hidden\n"
        )
        feed = ["--price-feed", "energy_charts", "--price-area", "DE-LU", "--config", path]
        found = assess("--prometheus", api.url, *PERIOD, *feed)
    assert found["assumptions"]["Price"].startswith("0.2 EUR/kWh on average, from the feed")
    assert "hidden" not in (tmp_path / "out/freqctl.conf").read_text()


def test_prices_of_another_time_are_refused(api, assess, tmp_path):
    (path := tmp_path / "old.csv").write_text("time,price\n2020-01-01T00:00Z,0.1\n")
    error = assess("--prometheus", api.url, *PERIOD, "--prices", path, code=2)
    assert "is known for 2020-01-01T00:00:00Z until" in error


def test_auth_and_the_tenant_go_with_every_request_and_into_no_file(
    api, assess, tmp_path, monkeypatch
):
    monkeypatch.setenv("FREQCTL_PROMETHEUS_PASSWORD", "s3cret")
    assess("--prometheus", api.url, *PERIOD, "--price", 1, "--user", "admin", "--tenant", "ops")
    basic = f"Basic {base64.b64encode(b'admin:s3cret').decode()}"
    names = "Authorization", "X-Scope-OrgID", "THANOS-TENANT"
    assert {tuple(x.headers[name] for name in names) for x in api.asked} == {(basic, "ops", "ops")}
    assert api.asked[-1].query["partial_response"] == "false"
    assert not any("s3cret" in path.read_text() for path in tmp_path.rglob("*.*"))


def test_tls_needs_the_servers_authority(assess, tmp_path):
    authority, tls = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    with serving(Api(series_of(CLOUD)), tls) as url:
        flags = "--prometheus", url.replace("//", "//me:s3cret@"), *PERIOD, "--price", 1
        error = assess(*flags, code=1)
        assert "--ca-file" in error
        assert "s3cret" not in error + assess(*flags, "--ca-file", tmp_path / "ca.pem")["text"]


def test_a_query_that_is_too_large_is_split_and_one_that_fails_is_asked_again(api, assess):
    def interfere(asked, usual):
        if "step" in asked.query and int(asked.query["end"]) - int(asked.query["start"]) > 1500:
            return Sent(422, {"status": "error", "error": "would load too many samples"})
        return Sent(502, b"<html>Bad Gateway</html>") if len(api.asked) % 7 == 0 else usual

    api.interfere = interfere
    found = assess("--prometheus", api.url, *PERIOD, "--price", 1)
    assert found["work_core_hours"] == pytest.approx(CLOUD.true_core_hours(), rel=0.005)


def test_a_partial_answer_is_told_of(api, assess):
    api.interfere = lambda asked, usual: usual | {"warnings": ["store 2 is down"]}
    found = assess("--prometheus", api.url, *PERIOD, "--price", 1)
    assert "as partial" in found["rough"][-1]
    assert "store 2 is down" in found["text"]


@pytest.mark.parametrize(
    ("reply", "advice"),
    [
        (Sent(401, b"no org id"), "(no org id); give --user, --token-file"),
        (Sent(404), "for Mimir ends in /prometheus"),
        (Sent(200, b"<html>Grafana</html>"), "does not answer as Prometheus does"),
        (Sent(302, headers={"Location": "https://sso.example.org/login?a=b"}), "no login page"),
        ({"status": "success", "data": []}, "has no VM from 2026-06-01T00:00:00Z"),
    ],
)
def test_a_wrong_server_gets_one_line_with_the_remedy(api, assess, reply, advice):
    api.interfere = lambda asked, usual: reply
    assert advice in assess("--prometheus", api.url, *PERIOD, "--price", 1, code=2)


@pytest.mark.parametrize(
    ("flags", "advice"),
    [
        ([], "no price is given"),
        (["--price", 1, "--idle-w", 100], "give both"),
        (["--price", 1, "--idle-w", 300, "--peak-w", 100], "swap them"),
        (["--price", 1, "--start", "2026-02-01", "--end", "2026-01-01"], "before --end"),
        (["--price-feed", "entsoe"], "--price-area: must be set"),
        (["--prices", "absent.csv"], "there is no such file"),
    ],
)
def test_bad_flags_are_refused_before_anything_is_read(api, assess, flags, advice):
    assert advice in assess("--prometheus", api.url, *flags, code=2)
    assert not api.asked


@pytest.fixture
def nova(region, auth_url, tmp_path, monkeypatch):  # noqa: F811
    auth = {"auth_url": auth_url, "username": "freqctl", "password": "right"}
    auth |= {"user_domain_id": "default", "project_id": "service"}
    clouds = {"clouds": {"ours": {"auth_type": "v3password", "auth": auth}}}
    (tmp_path / "clouds.yaml").write_text(json.dumps(clouds))
    monkeypatch.setenv("OS_CLIENT_CONFIG_FILE", str(tmp_path / "clouds.yaml"))
    return region


def test_nova_alone_answers_from_allocations_and_says_how_rough_that_is(nova, assess, tmp_path):
    for name in "cdef":
        nova.add_host(name)
    for name in "abcdef":
        nova.add_server(f"on-{name}", name, specs={"freqctl:migrate": str(name > "b")})
    found = assess("--os-cloud", "ours", "--price", 0.2, "--idle-w", 210, "--peak-w", 400)
    assert "Nothing measures the use of 6 VMs" in found["rough"][0]
    assert "2 VMs cannot move" in found["assumptions"]["Placement rules"]
    assert found["overloaded_share"] == {"before": None, "after": None}
    # The two hosts with those VMs stay on, and so does a spare.
    assert found["levers"]["packing"]["kwh"] == pytest.approx(3 * 200 * 1.4 * 8.76, rel=0.01)
    assert main(["config", "check", "--config", str(tmp_path / "out/freqctl.conf")]) == 0


def test_nova_adds_its_names_zones_and_rules_to_the_history(nova, api, assess, tmp_path):
    nova.services.clear()
    for number in range(8):
        nova.add_host(f"cmp{number}.example.org", zone="east" if number % 2 else "west")
    for guest in CLOUD.guests:
        specs = {"freqctl:migrate": str(guest.number > 0)}
        nova.add_server(guest.uuid, f"cmp{guest.number}.example.org", specs=specs)
    assess("--prometheus", api.url, "--os-cloud", "ours", *PERIOD, "--price", 0.2)
    written = scenario.read(tmp_path / "out/scenario")
    assert [(x.name, x.site) for x in written.hosts[:2]] == [
        ("cmp0.example.org", "west"),
        ("cmp1.example.org", "east"),
    ]
    assert [each.vm.movable for each in written.lifetimes] == [False, *[True] * 5]
    assert core_hours(written.lifetimes) == pytest.approx(CLOUD.true_core_hours(), rel=0.005)


def test_the_sample_needs_no_server_and_says_that_it_is_generated(assess, mocker):
    mocker.patch.object(sample, "generate", partial(sample.generate, hosts=4, vms=10, days=0.1))
    found = assess("--sample")
    assert (found["hosts"], found["vms"]) == (4, 10)
    assert "The cloud is generated" in found["text"]
