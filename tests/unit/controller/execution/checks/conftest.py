"""Each of the executor's checks on its own, as `tox -e mutation` asks for.

The planner does not ask for unsafe steps, which hides a missing check. So these tests store plans
of their own, and run no round after the first.
"""

import pytest

from tests.unit.controller.execution.checks.stored_plans import VMS
from tests.unit.controller.rig import Scripted, host

CONFIG = """
[power]
driver = fake
spare_hosts = 0
min_on_s = 86400
[executor]
moves_per_host = 9
"""
HOSTS = [host("a"), host("b"), host("c"), host("d"), host("w", "west")]


@pytest.fixture
def start(make_rig, mocker):
    """A controller that has had its first round, and will run no other."""

    def start(config="", vms=VMS, **behaviour):
        rig = make_rig(HOSTS, vms, CONFIG + config, Scripted(), **behaviour)
        rig.tick()
        assert rig.steps() == []
        mocker.patch.object(rig.leader, "_cause", return_value=None)
        return rig

    return start


@pytest.fixture
def rig(start):
    return start()
