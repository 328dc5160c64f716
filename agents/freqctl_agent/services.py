"""Finds the storage, network and control services on this host, which other hosts depend on.

It reads only what root may read without capabilities: the names and arguments of processes, those
in containers included, a few folders in /sys, and Open vSwitch's database.
"""

import json
import os
import re
import socket
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

from freqctl.protocol import MAX_SERVICES
from freqctl_agent.clock import Clock
from freqctl_agent.host_warnings import HostWarnings

# A program that ordinary computes run too must not be here: haproxy and dnsmasq (metadata and
# libvirt), iscsid and glusterfs (clients), ceph-crash, or Neutron's layer 2 agents.
_PROGRAMS = {
    "ceph-osd": "ceph-osd crimson-osd",
    "ceph-mon": "ceph-mon",
    "ceph-mgr": "ceph-mgr",
    "ceph-mds": "ceph-mds",
    "ceph-rgw": "radosgw",
    "cinder-volume": "cinder-volume",
    "cinder-backup": "cinder-backup",
    "manila-share": "manila-share",
    "swift": "swift-object-server swift-container-server swift-account-server swift-proxy-server",
    "gluster": "glusterfsd",
    "nfs-server": "nfsd ganesha.nfsd",
    "iscsi-target": "tgtd iscsi-scstd",
    "neutron-dhcp-agent": "neutron-dhcp-agent",
    "neutron-server": "neutron-server neutron-rpc-server",
    "nova-control": "nova-conductor nova-scheduler",
    "ovn-central": "ovn-northd",
    "mysql": "mysqld mariadbd",
    "postgresql": "postgres postmaster",
    "etcd": "etcd",
    "redis": "redis-server valkey-server",
    "freqctl-controller": "freqctl-controller",
}
# Programs that are a service only if their arguments match.
_BY_ARGUMENTS = {
    "beam.smp": ("rabbitmq", r"rabbit"),
    "ovsdb-server": ("ovn-central", r"ovn[ns]b_db"),
}
# Services inside the kernel, by what exists in /sys only while they export something.
_IN_SYSFS = {
    "iscsi-target": "kernel/config/target/iscsi/*/tpgt_*",
    "nvme-target": "kernel/config/nvmet/subsystems/*",
    "drbd": "block/drbd*/slaves/*",  # a diskless client has no backing device
}
_L3_AGENT, _OVN_CONTROLLER, _OVN_GATEWAY = "neutron-l3-agent", "ovn-controller", "ovn-gateway"
SERVICES = frozenset({*_PROGRAMS, *_IN_SYSFS, "rabbitmq", _L3_AGENT, _OVN_GATEWAY})

_SCAN_MS = 30_000
_REMEMBERED_MS = 900_000  # a service that restarts, or is being upgraded, has not left
_NAME_LENGTH = 15  # the kernel cuts a process's name to this
_INTERPRETER = re.compile(r"(platform-)?python[\d.]*")
_OVSDB_TIMEOUT_S = 1

FindServices = Callable[[], tuple[set[str], list[str]]]  # their names, and warnings


@dataclass(frozen=True, kw_only=True)
class ServiceFinder:
    """`FindServices` on a real host."""

    proc_root: Path
    sysfs_root: Path
    ovsdb_socket: Path
    extra: Collection[str] = ()  # programs that the operator counts as services
    ignored: Collection[str] = ()

    def __call__(self) -> tuple[set[str], list[str]]:
        known = {program: name for name, text in _PROGRAMS.items() for program in text.split()}
        known |= {program: program for program in self.extra}
        found = {name for name, glob in _IN_SYSFS.items() if any(self.sysfs_root.glob(glob))}
        warnings, has_ovn = [], False
        for folder, program, arguments in self._processes(
            {*known, *_BY_ARGUMENTS, _L3_AGENT, _OVN_CONTROLLER}
        ):
            has_ovn |= program == _OVN_CONTROLLER
            if program in known:
                found.add(known[program])
            elif program == _L3_AGENT and _routes_for_others(folder):
                found.add(_L3_AGENT)
            elif program in _BY_ARGUMENTS and re.search(_BY_ARGUMENTS[program][1], arguments):
                found.add(_BY_ARGUMENTS[program][0])
        if has_ovn and _OVN_GATEWAY not in self.ignored:
            try:
                if _is_gateway_chassis(self.ovsdb_socket):
                    found.add(_OVN_GATEWAY)
            except (OSError, ValueError) as error:
                found.add(_OVN_GATEWAY)
                warnings.append(
                    f"This host counts as an OVN gateway, as {self.ovsdb_socket} does not tell "
                    f"whether it is one ({error}). If not, set ignore_services = ovn-gateway."
                )
        if _read(f"{self.proc_root}/2/comm").strip() != "kthreadd":
            warnings.append(
                f"{self.proc_root} does not show all of the host's processes, so a service such as "
                "Ceph may be missed. In a container, use the host's PID namespace or set proc_root."
            )
        return found - set(self.ignored), warnings

    def _processes(self, programs: Collection[str]) -> Iterator[tuple[str, str, str]]:
        """The folder, program and arguments of each process that may run one of `programs`."""
        names = {program[:_NAME_LENGTH] for program in programs}
        for pid in filter(str.isdecimal, os.listdir(self.proc_root)):  # noqa: PTH208
            folder = f"{self.proc_root}/{pid}"
            name = _read(f"{folder}/comm").strip()
            # Reading arguments locks the process's memory map, so QEMU's are left alone. A Python
            # service that has set its own title may be named by the start of a path.
            if name in names or name.startswith("/") or _INTERPRETER.fullmatch(name):
                arguments = _read(f"{folder}/cmdline").replace("\0", " ")
                yield folder, name if name in programs else _program(arguments), arguments


class Services:
    """The services that were seen of late. For one thread, but any may read `names`."""

    def __init__(self, find: FindServices | None, clock: Clock, warnings: HostWarnings) -> None:
        self._find = find
        self._clock = clock
        self._warnings = warnings
        self._seen_ms: dict[str, int] = {}
        self._due_ms = 0
        self.names: tuple[str, ...] = ()

    def refresh(self) -> None:
        now_ms = self._clock.monotonic_ms()
        if self._find is None or now_ms < self._due_ms:
            return
        self._due_ms = now_ms + _SCAN_MS
        try:
            found, warnings = self._find()
        except OSError as error:
            self._warnings.put("services", f"The host's services cannot be listed: {error}")
            return
        self._warnings.put("services", *warnings)
        self._seen_ms |= dict.fromkeys(found, now_ms)
        recent = (name for name, ms in self._seen_ms.items() if now_ms - ms < _REMEMBERED_MS)
        self.names = tuple(sorted(recent))[:MAX_SERVICES]


def _read(path: str) -> str:
    """Empty for a process that has ended."""
    try:
        with open(path, "rb", buffering=0) as file:  # noqa: PTH123 (a Path doubles a scan's time)
            return file.readall().decode(errors="replace")
    except OSError:
        return ""


def _program(arguments: str) -> str:
    """`cinder-volume`, from `/usr/bin/python3 -s /usr/bin/cinder-volume --debug`."""
    words = (word.rpartition("/")[2] for word in arguments.split() if not word.startswith("-"))
    return next((word.rstrip(":") for word in words if not _INTERPRETER.fullmatch(word)), "")


def _routes_for_others(folder: str) -> bool:
    """With DVR every compute has an L3 agent, which serves only the host's own VMs.

    The agent's network namespaces tell: `snat-` is a gateway's, and `fip-` is DVR's alone.
    """
    kinds = set(re.findall(r"/netns/(qrouter|snat|fip)-", _read(f"{folder}/mountinfo")))
    return "snat" in kinds or kinds == {"qrouter"}


def _is_gateway_chassis(ovsdb_socket: Path) -> bool:
    """Ask the local Open vSwitch database (RFC 7047) for the options that Neutron goes by."""
    select = {"op": "select", "table": "Open_vSwitch", "where": [], "columns": ["external_ids"]}
    request = {"id": 0, "method": "transact", "params": ["Open_vSwitch", select]}
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(_OVSDB_TIMEOUT_S)
        connection.connect(str(ovsdb_socket))
        connection.sendall(json.dumps(request).encode())
        connection.shutdown(socket.SHUT_WR)  # the server answers, and then closes
        with connection.makefile("rb") as stream:
            reply = json.loads(stream.read(2**20))
    match reply:
        case {"result": [{"rows": [{"external_ids": ["map", list(pairs)]}]}]}:
            return any(
                key.startswith("ovn-cms-options")  # a chassis's name may follow
                and re.search(r"enable-chassis-as-(gw|extport-host)", value)
                for key, value in pairs
            )
    raise ValueError("not the answer of an Open vSwitch database")
