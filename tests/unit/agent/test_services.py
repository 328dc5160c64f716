"""The services that keep a host on, found in a made-up /proc and /sys."""

import itertools
import json
import socket
import tempfile
import threading
from dataclasses import replace
from pathlib import Path

import pytest

from freqctl_agent import config
from freqctl_agent.commands import service_finder
from freqctl_agent.errors import ConfigError
from freqctl_agent.services import ServiceFinder

PYTHON = "/var/lib/kolla/venv/bin/python3"
ORDINARY_COMPUTE = [
    ("kthreadd", ""),
    ("nfsiod", ""),
    ("NFSv4 callback", ""),
    ("ceph-msgr", ""),
    ("drbd-reissue", ""),
    ("nova-compute", f"{PYTHON} /var/lib/kolla/venv/bin/nova-compute"),
    ("ceph-crash", "/usr/bin/python3 /usr/bin/ceph-crash"),
    ("glusterfs", "/usr/sbin/glusterfs --volfile-server=store /mnt"),
    ("iscsid", "/sbin/iscsid"),
    ("haproxy", "haproxy -f /var/lib/neutron/ovn-metadata-proxy/1.conf"),
    ("ovsdb-server", "ovsdb-server /etc/openvswitch/conf.db --remote=punix:db.sock"),
    ("neutron-openvsw", "neutron-openvswitch-agent (/usr/bin/python3 neutron-openvswitch-agent)"),
    ("qemu-system-x86", "/usr/bin/qemu-system-x86_64 -name guest=ceph-osd"),
    ("python3", "python3 /usr/local/bin/check.py cinder-volume"),
    ("tail", "tail -f /var/log/ceph/ceph-osd.1.log"),
    ("beam.smp", "/usr/lib/erlang/bin/beam.smp -- -progname erl"),
]


class Host:
    def __init__(self, folder, sockets):
        self._pids = itertools.count(2)
        self.find = ServiceFinder(
            proc_root=folder / "proc", sysfs_root=folder / "sys", ovsdb_socket=sockets / "db.sock"
        )
        for process in ORDINARY_COMPUTE:
            self.start(*process)

    def start(self, name, arguments="", namespaces=()):
        folder = self.find.proc_root / str(next(self._pids))
        folder.mkdir(parents=True)
        (folder / "comm").write_text(f"{name}\n")
        (folder / "cmdline").write_text(arguments.replace(" ", "\0"))
        mounts = (f"9 8 0:4 net:[1] /run/netns/{n}-0a1b rw - nsfs nsfs rw\n" for n in namespaces)
        (folder / "mountinfo").write_text("".join(mounts))
        return folder

    def answer_as_ovsdb(self, reply):
        server = socket.create_server(str(self.find.ovsdb_socket), family=socket.AF_UNIX)

        def answer():
            with server, server.accept()[0] as connection:
                while connection.recv(4096):
                    pass
                connection.sendall(reply)

        threading.Thread(target=answer, daemon=True).start()


@pytest.fixture
def host(tmp_path):
    with tempfile.TemporaryDirectory() as sockets:  # a socket's path must be short
        yield Host(tmp_path, Path(sockets))


def test_an_ordinary_compute_has_none(host):
    for client in ("block/drbd1000/slaves", "kernel/config/target/iscsi/discovery_auth"):
        (host.find.sysfs_root / client).mkdir(parents=True)
    assert host.find() == (set(), [])


@pytest.mark.parametrize(
    ("name", "arguments", "service"),
    [
        ("ceph-osd", "/usr/bin/ceph-osd -n osd.3 -f", "ceph-osd"),
        ("radosgw", "/usr/bin/radosgw -n client.rgw", "ceph-rgw"),
        ("nfsd", "", "nfs-server"),
        ("cinder-volume", f"{PYTHON} /var/lib/kolla/venv/bin/cinder-volume", "cinder-volume"),
        ("python3.11", "/usr/bin/python3.11 -s /usr/bin/cinder-volume --debug", "cinder-volume"),
        ("swift-object-se", "/usr/bin/python3 /usr/bin/swift-object-server a.conf", "swift"),
        ("neutron-dhcp-ag", "neutron-dhcp-agent (/usr/bin/python3 x)", "neutron-dhcp-agent"),
        ("/var/lib/kolla/", f"{PYTHON} /bin/neutron-dhcp-agent", "neutron-dhcp-agent"),
        ("beam.smp", "/usr/lib/erlang/bin/beam.smp -- -s rabbit boot", "rabbitmq"),
        ("ovsdb-server", "ovsdb-server /var/lib/ovn/ovnsb_db.db", "ovn-central"),
    ],
)
def test_a_service_is_found_however_it_was_started(host, name, arguments, service):
    host.start(name, arguments)
    assert host.find() == ({service}, [])


@pytest.mark.parametrize(
    ("path", "service"),
    [
        ("kernel/config/target/iscsi/iqn.2010-10.org.openstack:volume-1/tpgt_1", "iscsi-target"),
        ("kernel/config/nvmet/subsystems/nqn.1", "nvme-target"),
        ("block/drbd0/slaves/dm-3", "drbd"),
    ],
)
def test_what_the_kernel_exports_is_found(host, path, service):
    (host.find.sysfs_root / path).mkdir(parents=True)
    assert host.find()[0] == {service}


@pytest.mark.parametrize(
    ("namespaces", "counts"),
    [([], False), (["qrouter", "fip"], False), (["qrouter"], True), (["fip", "snat"], True)],
)
def test_an_l3_agent_counts_only_if_it_routes_for_other_hosts(host, namespaces, counts):
    host.start("neutron-l3-agen", "/usr/bin/python3 /usr/bin/neutron-l3-agent", namespaces)
    assert host.find()[0] == ({"neutron-l3-agent"} if counts else set())


@pytest.mark.parametrize(
    ("options", "services"),
    [("availability-zones=a", set()), ("enable-chassis-as-gw,x", {"ovn-gateway"})],
)
def test_an_ovn_controller_counts_only_on_a_gateway_chassis(host, options, services):
    host.start("ovn-controller")
    rows = [{"external_ids": ["map", [["ovn-cms-options", options], ["system-id", "1"]]]}]
    host.answer_as_ovsdb(json.dumps({"id": 0, "result": [{"rows": rows}], "error": None}).encode())
    assert host.find() == (services, [])


@pytest.mark.parametrize("reply", [None, b"", b"[]", b'{"result": null, "error": "no"}'])
def test_a_chassis_that_cannot_be_asked_counts_as_a_gateway_until_the_operator_says(host, reply):
    host.start("ovn-controller")
    if reply is not None:
        host.answer_as_ovsdb(reply)
    services, (warning,) = host.find()
    assert services == {"ovn-gateway"}
    assert "ignore_services = ovn-gateway" in warning
    assert replace(host.find, ignored=["ovn-gateway"])() == (set(), [])


def test_the_operator_adds_and_ignores_services(host, tmp_path):
    host.start("storpool_server", "/usr/sbin/storpool_server_1")
    host.start("redis-server")
    file = tmp_path / "agent.conf"
    file.write_text(
        "[agent]\nproc_root = proc\nsysfs_root = sys\n"
        "extra_services = minio, storpool_server_1,\nignore_services = redis\n"
    )
    assert service_finder(config.load(file))()[0] == {"storpool_server_1"}


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("extra_services = minio garage", "commas between"),
        ("ignore_services = ceph", "choose from ceph-mds"),
        ("proc_root = nowhere", "not a folder"),
    ],
)
def test_a_bad_option_is_named(tmp_path, line, words):
    (tmp_path / "agent.conf").write_text(f"[agent]\n{line}\n")
    with pytest.raises(ConfigError, match=f"agent.conf:2: .*{words}"):
        service_finder(config.load(tmp_path / "agent.conf"))


def test_warns_where_it_sees_only_a_containers_processes(host):
    (host.find.proc_root / "2/comm").write_text("freqctl-agent\n")
    assert "PID namespace" in host.find()[1][0]


def test_a_service_is_in_the_first_report_and_outlasts_its_own_restart(host, rig):
    osd = host.start("ceph-osd")
    rig.find_services = host.find
    rig.restart()
    rig.agent.report()
    assert rig.controller.status.services == ("ceph-osd",)
    (osd / "comm").unlink()
    rig.run(600)
    assert rig.controller.status.services == ("ceph-osd",)
    rig.run(360)
    assert rig.controller.status.services == ()
