import pytest

from freqctl import conf
from freqctl.cmd import cli
from tests.support import ROOT


@pytest.mark.parametrize(
    ("name", "verb"),
    [
        ("freqctl.conf.sample", "sample"),
        ("policy.yaml.sample", "policy"),
        ("freqctl.conf", "demo"),
    ],
)
def test_the_files_in_etc_are_what_freqctl_config_prints(name, verb, capsys):
    assert cli.main(["config", verb]) == 0
    assert (ROOT / "etc" / name).read_text() == capsys.readouterr().out


def test_the_sample_config_loads_and_defines_nothing(make_conf):
    sample = (ROOT / "etc/freqctl.conf.sample").read_text()
    assert conf.named_sections(make_conf(sample), "site") == {}
