"""One lab for the whole run. Each test finds it without servers, and with every host in service."""

from contextlib import closing

import pytest

from freqctl.drivers.cloud import nova
from tests.real.nova.lab.agents import Agents
from tests.real.nova.lab.cloud import Cloud
from tests.real.nova.lab.computes import Computes
from tests.real.nova.lab.control_plane import ControlPlane
from tests.real.nova.lab.controller import Controller


@pytest.fixture(scope="session")
def control_plane(tmp_path_factory):
    plane = ControlPlane(tmp_path_factory.mktemp("lab"))
    try:
        plane.start()
        yield plane
    finally:
        plane.stop()


@pytest.fixture(scope="session")
def layout(control_plane):
    return control_plane.layout


@pytest.fixture(scope="session")
def computes(control_plane):
    started = Computes(control_plane)
    try:
        started.start_all()
        yield started
    finally:
        started.processes.stop_all()


@pytest.fixture(scope="session")
def admin(layout, computes):
    cloud = Cloud(layout)
    cloud.create_zones()
    return cloud


@pytest.fixture
def cloud(admin):
    yield admin
    admin.reset()


@pytest.fixture
def make_driver(layout, make_conf):
    def make(options=""):
        return nova.create(make_conf(f"[nova]\n{layout.credentials}\n{options}"))

    return make


@pytest.fixture
def driver(cloud, make_driver):
    with closing(make_driver()) as opened:
        yield opened


@pytest.fixture
def agents(layout, tmp_path):
    with closing(Agents(layout, tmp_path / "agents")) as running:
        yield running


@pytest.fixture
def controller(cloud, layout, agents, tmp_path):
    """Not yet started."""
    with closing(Controller(layout, agents, tmp_path)) as process:
        yield process
