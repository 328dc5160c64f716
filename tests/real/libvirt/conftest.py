"""Two real libvirtds for the whole run, with no guest at the start of any test."""

import tempfile
from contextlib import ExitStack, closing
from pathlib import Path

import psutil
import pytest

from freqctl import conf
from freqctl.drivers.cloud import libvirt as libvirt_driver

# Imported first, for libvirt's event loop: it is of no use to connections that are open already.
from freqctl.drivers.cloud.libvirt import bindings  # noqa: F401
from tests.real.libvirt.daemons import Agent, Controller
from tests.real.libvirt.guests import Guests
from tests.real.libvirt.node import Node
from tests.support import wait_for


@pytest.fixture(scope="session")
def folder():
    # Not pytest's own, whose name can be too long for a socket in it.
    with tempfile.TemporaryDirectory(prefix="freqctl-", dir="/tmp") as name:
        yield Path(name)


@pytest.fixture(scope="session")
def guests(folder):
    return Guests(folder)


@pytest.fixture(scope="session")
def _daemons(folder):
    # A QEMU that awaits a migration listens on every address.
    links = {name for name, link in psutil.net_if_stats().items() if link.isup}
    assert links == {"lo"}, "run these tests through tests/real/isolated"
    nodes = Node(folder / "hv1", first_port=21_100), Node(folder / "hv2", first_port=21_200)
    for node in nodes:
        node.launch()
    yield nodes
    for node in nodes:
        node.kill()


@pytest.fixture
def nodes(_daemons):
    for node in _daemons:
        node.start()
    yield _daemons
    for node in _daemons:
        node.start()
    # Twice over if need be: a migration may deliver a guest to a node that was just cleared.
    wait_for(lambda: all(node.clear() for node in _daemons), "the guests to be gone")


@pytest.fixture
def hv1(nodes):
    return nodes[0]


@pytest.fixture
def hv2(nodes):
    return nodes[1]


@pytest.fixture
def driver_conf(nodes, tmp_path):
    """A config file for the driver, in which each node has room for four guests."""
    sections = [
        f"[hypervisor:{node.name}]\nuri = {node.uri}\nsite = lab\n"
        "migration_uri = tcp://127.0.0.1\ncores = 4\nram_gb = 1\n"
        for node in nodes
    ]
    path = tmp_path / "libvirt.conf"
    path.write_text(f"[DEFAULT]\nstate_path = {tmp_path}\n" + "".join(sections))
    return path


@pytest.fixture
def make_driver(driver_conf, tmp_path):
    with ExitStack() as stack:

        def make(overrides=""):
            (tmp_path / "overrides.conf").write_text(overrides)
            loaded = conf.load([driver_conf, tmp_path / "overrides.conf"])
            return stack.enter_context(closing(libvirt_driver.create(loaded)))

        yield make


@pytest.fixture
def driver(make_driver):
    return make_driver()


@pytest.fixture
def start_agent(nodes, tmp_path):
    with ExitStack() as stack:
        yield lambda node, controller_url=None, **more: stack.enter_context(
            closing(Agent(node, tmp_path / node.name, controller_url, **more))
        )


@pytest.fixture
def controller(driver_conf):
    """Not started yet."""
    controller = Controller(driver_conf)
    yield controller
    controller.kill()
