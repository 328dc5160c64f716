import re

import pytest

from freqctl_agent import config
from freqctl_agent.cli import main
from freqctl_agent.commands import daemon
from freqctl_agent.errors import ConfigError
from freqctl_agent.options import OPTS
from tests.support import ROOT

SAMPLE = ROOT / "etc/freqctl-agent.conf.sample"
URL = "controller_urls = https://127.0.0.1:1"


@pytest.fixture
def build(tmp_path):
    """Check a config as the daemon does before it starts. Nothing is sent anywhere."""

    def run(content):
        path = tmp_path / "agent.conf"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        conf = config.load(path)
        daemon.settings_of(conf)
        daemon.link_of(conf)
        return conf

    return run


def test_the_sample_is_what_the_options_generate(capsys):
    assert main(["sample-config"]) == 0
    assert capsys.readouterr().out == SAMPLE.read_text(), "run freqctl-agent sample-config"


def test_the_samples_values_are_the_defaults(build):
    text = re.sub(r"(?m)^#(?!host)(?=\w)", "", SAMPLE.read_text())
    conf = build(text)
    assert {o.name for o in OPTS if conf[o.name] != o.default} == {"controller_urls"}


@pytest.mark.parametrize(
    "text",
    [
        f"[agent]\n{URL}\nsample_s = 2.5\ntoken = a$b=\n",
        f"\ufeff[Agent]\r\n{URL},\r\n  sample_s: 2.5 \r\ntoken='a$b='",
    ],
)
def test_reads_files_as_editors_save_them(build, text):
    conf = build(text)
    assert (conf["sample_s"], conf["token"]) == (2.5, "a$b=")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("sampel_s = 5", "sampel_s: unknown option; try sample_s"),
        ("sample_s = 0", "sample_s: Should be greater than or equal to 0.1"),
        ("sample_s = 2,5", "sample_s: .*'2,5'"),
        ("spool_max_mb = inf", "spool_max_mb: must be a finite number"),
        ("report_s = nan", "report_s: must be a finite number"),
        ("state_dir = /srv/a # moved", "state_dir: put the comment on a line of its own"),
        ("energy_source = ipmi", "energy_source: .*auto, acpi, rapl"),
        ("host = a/b", "host: 'a/b' is not a host's name"),
        ("token = s3cret word", "token: a token is one word of ASCII"),
        ("token_file = absent", "token_file: .*absent: No such file"),
        ("ca_file = agent.conf", "ca_file: .* holds no certificate"),
        ("ca_file = absent", "ca_file: .*absent: No such file"),
        (URL, "controller_urls: set on line 2 as well"),
        ("[DEFAULT]", r"unknown section \[DEFAULT\]"),
        ("s3cret", "expected `option = value`"),
    ],
)
def test_a_fault_is_named_with_its_line_and_shows_no_token(build, line, words):
    with pytest.raises(ConfigError, match=rf"agent.conf:3: .*{words}") as raised:
        build(f"[agent]\n{URL}\n{line}\n")
    assert "s3cret" not in str(raised.value)


@pytest.mark.parametrize(
    ("urls", "words"),
    [
        ("", "required"),
        ("controller.test:9393", "is not like https://HOST:PORT"),
        ("https://a.test https://b.test", "put commas between"),
        ("https://a.test:port", "is not like"),
        ("https://me:s3cret@a.test", "may not hold an account"),
        ("http://localhost, http://controller.test", "controller.test would send the token in"),
    ],
)
def test_a_bad_address_is_refused(build, urls, words):
    with pytest.raises(ConfigError, match=f"agent.conf:2: .*{words}"):
        build(f"[agent]\ncontroller_urls = {urls}\n")


@pytest.mark.parametrize(
    "lines",
    ["http://127.0.0.1:1, http://[::1]:1", "http://controller.test\nallow_plain_http = true"],
)
def test_plain_http_is_for_loopback_or_by_consent(build, lines):
    assert build(f"[agent]\ncontroller_urls = {lines}\n")["controller_urls"]


def test_utf_16_is_refused_by_name(build):
    with pytest.raises(ConfigError, match="save the file as UTF-8"):
        build(f"[agent]\n{URL}\n".encode("utf-16"))


def test_restore_works_despite_a_broken_config(rig, tmp_path, capsys, mocker):
    mocker.patch("freqctl_agent.commands.boot_id", return_value=rig.settings.boot_id)
    rig.lease(2_000_000)
    path = tmp_path / "agent.conf"
    path.write_bytes(
        b"[agnet]\n# caf\xe9\nsampel_s = x\n???\nstate_dir = state\nsysfs_root = sys\n"
    )
    assert main(["--config", str(path), "restore"]) == 0
    assert rig.machine.limits_khz() == [2_600_000] * 4
    assert main(["restore", "--config-file", str(path)]) == 0
    assert capsys.readouterr().out.splitlines() == [
        "No cap is left on policy0, policy1, policy2 and 1 more.",
        "There is nothing to restore.",
    ]
