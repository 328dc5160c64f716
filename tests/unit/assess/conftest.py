from itertools import chain
from types import SimpleNamespace

import pytest

from freqctl.assess import history
from freqctl.assess.hosts import Given, all_hosts
from freqctl.assess.sample import Stored
from freqctl.assess.vms import all_vms, lifetimes


@pytest.fixture
def read():
    """The hosts and VMs that these series make, without a replay."""

    def run(cloud, *series, host_map=None, **given):
        found = history.read(Stored(chain(*series)), *cloud.period, host_map=host_map)
        vms, findings = all_vms(found, 0.2), found.findings
        hosts = all_hosts(found, vms, Given(**given))
        by_id = {each.vm.id: each for each in lifetimes(vms, found, hosts)}
        said = " ".join([*findings.rough, *findings.missing, *findings.assumed.values()])
        return SimpleNamespace(hosts=hosts, vms=by_id, findings=findings, said=said)

    return run
