"""Keeps every test away from this machine's /sys and from the network beyond loopback."""

import ipaddress
import os
import shutil
import sqlite3
import sys

import pytest
import sqlalchemy as sa
from hypothesis import HealthCheck, settings

from freqctl import conf
from freqctl.db import Database, migrations
from tests.support import ManualClock

settings.register_profile("default", deadline=None, suppress_health_check=[HealthCheck.too_slow])
settings.register_profile("ci", settings.get_profile("default"), derandomize=True)
settings.load_profile("ci" if os.environ.get("CI") else "default")

_HARDWARE = ("/sys/devices/system/cpu/cpufreq", "/sys/class/powercap", "/sys/class/hwmon")


def _is_local(host):
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host in ("localhost", "", None)


def _guard(event, args):
    if event == "open" and isinstance(args[0], str | os.PathLike):
        path, writes = str(args[0]), args[2] & (os.O_WRONLY | os.O_RDWR)
        if path.startswith(_HARDWARE) or (writes and path.startswith("/sys/")):
            raise RuntimeError(f"a test reached for {path}")
    elif event == "socket.getaddrinfo" and not _is_local(args[0]):
        raise RuntimeError(f"a test looked up {args[0]}")
    elif event == "socket.connect" and isinstance(args[1], tuple) and not _is_local(args[1][0]):
        raise RuntimeError(f"a test connected to {args[1][0]}")


sys.addaudithook(_guard)


@sa.event.listens_for(sa.Engine, "connect")
def _skip_fsync(connection, _):
    """No test cuts the power, and a controller commits several times in each tick."""
    if isinstance(connection, sqlite3.Connection):
        connection.execute("PRAGMA synchronous = OFF")


@pytest.fixture
def clock():
    return ManualClock()


@pytest.fixture
def make_conf(tmp_path):
    """Load a config from its text."""

    def make(text=""):
        path = tmp_path / "freqctl.conf"
        path.write_text(text)
        return conf.load([path])

    return make


@pytest.fixture(scope="session")
def _empty_store(tmp_path_factory):
    path = tmp_path_factory.mktemp("store") / "empty.sqlite"
    database = Database(f"sqlite:///{path}")
    migrations.upgrade(database)
    database.close()
    return path


@pytest.fixture
def database(_empty_store, tmp_path):
    """An empty store. tests/real/ha runs the same tests on MariaDB and PostgreSQL."""
    database = Database(f"sqlite:///{shutil.copy(_empty_store, tmp_path / 'store.sqlite')}")
    yield database
    database.close()


@pytest.fixture
def empty_url(tmp_path):
    """A database without any tables."""
    return f"sqlite:///{tmp_path / 'empty.sqlite'}"


@pytest.fixture
def make_rig(tmp_path, clock, database):
    """A controller on a fake cloud of these hosts and VMs; see tests/unit/controller/rig.py."""
    from freqctl.cmd.wiring import load_config
    from tests.unit.controller.rig import CONFIG, Rig

    def make(hosts, vms, config="", planner=None, **behaviour):
        files = [tmp_path / "rig.conf", tmp_path / "test.conf"]
        files[0].write_text(f"[DEFAULT]\nstate_path = {tmp_path}\n{CONFIG}")
        files[1].write_text(config)
        return Rig(load_config(files), clock, database, hosts, vms, planner, **behaviour)

    return make
