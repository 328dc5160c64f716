"""Keeps what is known of a region's servers up to date, without asking for all of it every time.

Nova lists them. Glance adds their images' properties and Neutron their ports, and the inventory
goes on without either.
"""

import logging
from collections.abc import Collection, Iterable, Mapping, Sequence, Set
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import datetime, timedelta

from msgspec.structs import replace

from freqctl.clock import Clock
from freqctl.drivers.cloud import CloudError
from freqctl.drivers.cloud.nova.endpoint import CONCURRENT_READS, BadReply
from freqctl.drivers.cloud.nova.placement import HostResources
from freqctl.drivers.cloud.nova.records import Image, Server
from freqctl.drivers.cloud.nova.region import Region

LOG = logging.getLogger(__name__)

# Nova's conductors stamp a change with their own clocks, and commit it a little later.
OVERLAP = timedelta(minutes=2)
MAX_LOOKUPS = 100  # of new consumers in one read; their room is held in any case

Servers = dict[str, Server]  # by id


RETRY_AFTER = timedelta(minutes=5)
SERVERS_PER_REQUEST = 100  # which keeps the URL under Apache's 8 kB
# Nova unplugs these for the length of a migration, or refuses it. macvtap ports move unnoticed.
_DIRECT_VNIC_TYPES = (
    *("direct", "direct-physical", "vdpa", "remote-managed"),
    *("accelerator-direct", "accelerator-direct-physical"),
)


def _updated(servers: Mapping[str, Server], listed: Iterable[Server]) -> Servers:
    """A resize between cells leaves a deleted record beside the live one, so the live one wins."""
    found = dict(servers)
    for server in sorted(listed, key=lambda each: not each.is_deleted):
        if server.is_deleted:
            found.pop(server.id, None)
        else:
            found[server.id] = server
    return found


def _should_have_host(server: Server) -> bool:
    return bool(server.unreadable) or (server.vm_state == "active" and not server.task_state)


class ServerCache:
    """A read returns new `Servers`. The caller stores them in `known` once nothing has failed."""

    def __init__(self, region: Region) -> None:
        self._region = region
        self.known: Servers = {}
        self._looked_up: set[tuple[str, str]] = set()  # consumers that are no server of their host

    def list_all(self) -> Servers:
        servers = _updated({}, self._region.servers())
        placed = [each for each in servers.values() if _should_have_host(each)]
        if placed and all(each.host == "" and not each.unreadable for each in placed):
            raise CloudError(
                f"{self._region.compute.title} does not show the host of {placed[0].id}; let "
                "freqctl's user pass the policy os_compute_api:os-extended-server-attributes"
            )
        self._looked_up.clear()
        return servers

    def list_changes(self, since: datetime) -> Servers:
        """`since` is on Nova's clock."""
        return _updated(self.known, self._region.servers(since=since - OVERLAP))

    def list_hosts(self, hosts: Collection[str]) -> Servers:
        elsewhere = {id_: each for id_, each in self.known.items() if each.host not in hosts}
        return _updated(elsewhere, (x for host in hosts for x in self._region.servers(host=host)))

    def reconcile(self, servers: Servers, resources: Mapping[str, HostResources]) -> None:
        """Mend `servers` where Placement, by host, has room taken that they do not explain.

        A listing misses the servers of a cell that is slow for a moment, and `changes-since` misses
        a change that was stamped by a clock far behind.
        """
        unexplained = [
            (consumer, host)
            for host, found in resources.items()
            for consumer in found.allocations
            if consumer not in servers or servers[consumer].host != host
        ]
        budget = MAX_LOOKUPS
        for consumer, host in unexplained:
            before = self.known.get(consumer)
            is_new = (consumer, host) not in self._looked_up and budget > 0
            if is_new or (before and before.host == host and consumer not in servers):
                budget -= 1
                self._look_up(consumer, servers)
                if consumer not in servers or servers[consumer].host != host:
                    self._looked_up.add((consumer, host))
            server = servers.get(consumer)
            if server and not server.host and _should_have_host(server):
                problem = server.unreadable or "it names no host"
                servers[consumer] = replace(server, host=host, unreadable=problem)

    def _look_up(self, vm: str, servers: Servers) -> None:
        server = servers.pop(vm, None) or self.known.get(vm)
        with suppress(BadReply):
            server = self._region.server(vm)
        if server:
            servers[vm] = server


class _Outage:
    """Logs a service's failure once, and keeps its time-outs from slowing every read."""

    def __init__(self, clock: Clock, consequence: str) -> None:
        self._clock, self._consequence = clock, consequence
        self._failed_at: datetime | None = None

    @property
    def is_recent(self) -> bool:
        since = self._failed_at
        return since is not None and abs(self._clock.now() - since) < RETRY_AFTER

    def failed(self, error: CloudError) -> None:
        if self._failed_at is None:
            LOG.warning("%s. %s", str(error).rstrip("."), self._consequence)
        self._failed_at = self._clock.now()

    def ended(self) -> None:
        self._failed_at = None


def _images_of(servers: Iterable[Server]) -> set[str]:
    return {server.image.id for server in servers if isinstance(server.image, Image)}


class ImageProperties:
    """Each image is read once: a server keeps the properties with which it booted."""

    def __init__(self, region: Region, clock: Clock) -> None:
        self._region = region
        self._known: dict[str, dict[str, str]] = {}
        self._outage = _Outage(
            clock, "Plans miss some image properties, so Nova may refuse more migrations."
        )

    def read(self, servers: Iterable[Server]) -> None:
        wanted = _images_of(servers) - self._known.keys()
        if not wanted or self._outage.is_recent:
            return
        try:
            with ThreadPoolExecutor(CONCURRENT_READS, "glance") as pool:
                failures = list(filter(None, pool.map(self._read_one, wanted)))
        except CloudError as error:
            failures = [error]
        if failures:
            self._outage.failed(failures[0])
        else:
            self._outage.ended()

    def keep_only(self, servers: Iterable[Server]) -> None:
        used = _images_of(servers)
        self._known = {image: found for image, found in self._known.items() if image in used}

    def _read_one(self, image: str) -> CloudError | None:
        """An error about one image must not keep the others from being read."""
        try:
            self._known[image] = self._region.image_properties(image)
        except BadReply as error:
            return error
        return None

    def of(self, server: Server) -> dict[str, str]:
        if not isinstance(server.image, Image):
            return {}
        in_glance = self._known.get(server.image.id, {})
        if server.image.properties is None:
            return in_glance
        traits = {key: value for key, value in in_glance.items() if key.startswith("trait:")}
        return traits | server.image.properties


class DirectPorts:
    """Finds the servers that would lose their network while they migrate."""

    def __init__(self, region: Region, clock: Clock) -> None:
        self._region = region
        self._obstacles: dict[str, str | None] = {}  # by server; None if it has no such port
        self._outage = _Outage(
            clock,
            "No server migrates until its ports are known. If none has a direct SR-IOV port, "
            "set [nova] check_ports = false.",
        )

    def why_immovable(self, server: Server) -> str | None:
        return self._obstacles.get(server.id, "its ports are unknown, as Neutron cannot be read")

    def read(self, servers: Collection[Server]) -> None:
        """Ask about those that are not yet known."""
        if not self._outage.is_recent:
            self._ask([each for each in servers if each.id not in self._obstacles])

    def read_again(self, server: Server) -> None:
        self._obstacles.pop(server.id, None)
        self._ask([server])

    def keep_only(self, servers: Set[str]) -> None:
        """Forget deleted servers, and those whose direct port may have been detached since."""
        self._obstacles = {vm: None for vm in servers if self._obstacles.get(vm, "") is None}

    def _ask(self, servers: Sequence[Server]) -> None:
        size = SERVERS_PER_REQUEST
        batches = [servers[start : start + size] for start in range(0, len(servers), size)]
        try:
            with ThreadPoolExecutor(CONCURRENT_READS, "neutron") as pool:
                for found in pool.map(self._read_batch, batches):
                    self._obstacles |= found
        except CloudError as error:
            self._outage.failed(error)
        else:
            if batches:
                self._outage.ended()

    def _read_batch(self, servers: Sequence[Server]) -> dict[str, str | None]:
        ports = self._region.ports([server.id for server in servers])
        # Neutron shows a user who is not its admin no error, and no ports of other projects.
        with_ports = {port.device_id for port in ports}
        found: dict[str, str | None] = {
            server.id: "it has addresses, but Neutron shows freqctl no port of it"
            if server.addresses and server.id not in with_ports
            else None
            for server in servers
        }
        for port in ports:
            if port.unreadable:
                found[port.device_id] = f"a port of it cannot be read: {port.unreadable}"
            elif port.vnic_type in _DIRECT_VNIC_TYPES:
                found[port.device_id] = f"a migration would unplug its {port.vnic_type} port"
        return found
