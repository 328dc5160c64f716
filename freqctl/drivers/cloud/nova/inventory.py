"""Reads one region's hosts and VMs.

A service that does not answer fails the read. An odd record costs only its server or its host,
which then keeps its room and is left alone.
"""

import logging
from collections import defaultdict
from collections.abc import Collection
from datetime import datetime

from oslo_config import cfg

from freqctl.clock import Clock
from freqctl.drivers.cloud import Inventory
from freqctl.drivers.cloud.nova.constraints import (
    Groups,
    ServerSettings,
    has_dedicated_cpus,
    why_immovable,
)
from freqctl.drivers.cloud.nova.destinations import Destinations
from freqctl.drivers.cloud.nova.hosts import (
    LOCAL,
    SITE_PROPERTY,
    ComputeHost,
    HostKind,
    host_kind,
    named_by,
)
from freqctl.drivers.cloud.nova.placement import HostResources, PlacementReader
from freqctl.drivers.cloud.nova.records import (
    MASAKARI_REASONS,
    MB_PER_GB,
    Aggregate,
    Hypervisor,
    Server,
    Service,
    utc,
)
from freqctl.drivers.cloud.nova.region import SHOWS_PINNED_ZONES, Region
from freqctl.drivers.cloud.nova.servers import DirectPorts, ImageProperties, ServerCache, Servers
from freqctl.model import VM

LOG = logging.getLogger(__name__)


class InventoryReader:
    """Keeps what it has read, so that the next read can ask for less."""

    def __init__(
        self,
        region: Region,
        options: cfg.ConfigOpts.GroupAttr,
        settings: ServerSettings,
        clock: Clock,
        *,
        one_of_several: bool,
    ) -> None:
        """`options` is `[nova]`."""
        self.region = region
        self.failure_reasons = (*MASAKARI_REASONS, *options.failure_reason)
        self._options, self._settings, self._clock = options, settings, clock
        self._site_prefix = f"{region.name}." if one_of_several else ""
        self._placement = PlacementReader(region.placement)
        self._servers = ServerCache(region)
        self._images = ImageProperties(region, clock)
        self._ports = DirectPorts(region, clock) if options.check_ports else None
        self._groups = Groups(())
        self._grouped: set[str] = set()  # the servers that were known when the groups were read
        self._nodes: dict[tuple[str, str], list[Hypervisor]] = {}  # by their service's host and id
        self._hosts: dict[str, ComputeHost] = {}
        self._listed_at: datetime | None = None  # the last full listing, on our clock
        self._read_at: datetime | None = None  # the start of the last read, on Nova's
        self._warnings: set[str] = set()

    def read(self) -> Inventory:
        began = self._clock.now()
        # Nova skips a cell that is down in most listings, but the list of services tells.
        listed, date = self.region.services_and_date()
        services = {service.host: service for service in listed}
        since = self._changes_since(began, date)
        nodes = self._hypervisors(services, is_full=since is None)
        servers = self._servers.list_changes(since) if since else self._servers.list_all()
        residents: dict[str, set[str]] = {node.id: set() for node in nodes.values()}
        for server in servers.values():
            if server.host in nodes:
                residents[nodes[server.host].id].add(server.id)
        by_provider = self._placement.read_all(residents)
        resources = {host: by_provider[node.id] for host, node in nodes.items()}
        self._servers.reconcile(servers, resources)
        self._read_groups(servers, is_full=since is None)
        hosts = self._compute_hosts(services, nodes, resources)
        self.region.services()  # raises if a cell went down during the listings

        self._hosts, self._servers.known, self._read_at = hosts, servers, date
        if since is None:
            self._listed_at = began
            self._images.keep_only(servers.values())
            if self._ports:
                self._ports.keep_only(servers.keys())
        inventory = self._inventory(hosts)
        self._warn()
        return inventory

    def read_hosts(self, names: Collection[str]) -> Inventory:
        """Hosts that the last `read` listed."""
        nodes = {name: self._hosts[name].hypervisor for name in names if name in self._hosts}
        # Placement comes second: a server claims its room before Nova lists it on its host.
        servers = self._servers.list_hosts(nodes)
        resources = {name: self._placement.read_one(node.id) for name, node in nodes.items()}
        self._servers.reconcile(servers, resources)
        self._read_groups(servers, is_full=False)
        services = {each.host: each for name in nodes for each in self.region.services(host=name)}
        hosts = self._compute_hosts(services, nodes, resources)

        others = {name: host for name, host in self._hosts.items() if name not in nodes}
        self._hosts, self._servers.known = others | hosts, servers
        return self._inventory(hosts)

    def why_immovable_now(self, server: Server) -> str | None:
        """The last check before a migration, on a record that was just read."""
        self._images.read([server])
        host = self._hosts.get(server.host or "")
        if (reason := self._why_immovable(server, host)) or self._ports is None:
            return reason
        self._ports.read_again(server)
        return self._ports.why_immovable(server)

    def _changes_since(self, now: datetime, nova_now: datetime | None) -> datetime | None:
        """None when it is time for a full listing, or when a clock cannot be trusted."""
        if not (self._listed_at and self._read_at and nova_now and nova_now >= self._read_at):
            return None
        age_s = (now - self._listed_at).total_seconds()
        return self._read_at if 0 <= age_s < self._options.full_listing_s else None

    def _hypervisors(self, services: dict[str, Service], *, is_full: bool) -> dict[str, Hypervisor]:
        """By host. Leaves out bare metal, and any other service that stands for several machines.

        They are slow to list, and seldom change while their services stay.
        """
        has_problems = any(host.problem for host in self._hosts.values())
        if (
            is_full
            or has_problems
            or any((x.host, x.id) not in self._nodes for x in services.values())
        ):
            nodes = defaultdict(list)
            for node in self.region.hypervisors():
                if service := services.get(node.service.host):
                    nodes[service.host, service.id].append(node)
            self._nodes = dict(nodes)
        found = (
            (name, self._nodes.get((name, services[name].id), [])) for name in sorted(services)
        )
        return {name: each[0] for name, each in found if len(each) == 1 and not each[0].is_ironic}

    def _read_groups(self, servers: Servers, *, is_full: bool) -> None:
        """A server joins a group only when it is created."""
        if is_full or servers.keys() - self._grouped:
            self._groups = Groups(self.region.groups())
            self._grouped = set(servers) | (set() if is_full else self._grouped)

    def _compute_hosts(
        self,
        services: dict[str, Service],
        nodes: dict[str, Hypervisor],
        resources: dict[str, HostResources],
    ) -> dict[str, ComputeHost]:
        aggregates: dict[str, list[Aggregate]] = defaultdict(list)
        for aggregate in self.region.aggregates():
            for name in aggregate.hosts:
                aggregates[name].append(aggregate)
        hosts = {}
        kinds: dict[HostKind, HostKind] = {}  # like hosts share one, and what it has worked out
        for name in filter(services.__contains__, nodes):
            parts = (services[name], nodes[name], resources[name], aggregates[name])
            kind = host_kind(*parts, all_share_storage=self._options.shared_storage)
            sites = self._sites(services[name], aggregates[name])
            hosts[name] = ComputeHost(*parts, kinds.setdefault(kind, kind), sites)
        return hosts

    def _sites(self, service: Service, aggregates: list[Aggregate]) -> list[str]:
        if self._options.sites_from == "region":
            return [self.region.name]
        named = (
            named_by(aggregates, SITE_PROPERTY) if self._options.sites_from == "aggregate" else []
        )
        return [self._site_prefix + site for site in named or [service.zone]]

    def _inventory(self, hosts: dict[str, ComputeHost]) -> Inventory:
        placed = [(x, hosts[x.host]) for x in self._servers.known.values() if x.host in hosts]
        self._images.read(server for server, _ in placed)
        reasons = {server.id: self._why_immovable(server, host) for server, host in placed}
        if self._ports:
            free = [server for server, _ in placed if not reasons[server.id]]
            self._ports.read(free)
            reasons |= {server.id: self._ports.why_immovable(server) for server in free}

        pins_are_shown = self.region.compute.version >= SHOWS_PINNED_ZONES
        destinations = Destinations(self._hosts, pins_are_shown=pins_are_shown)
        vms: dict[str, list[VM]] = {name: [] for name in hosts}
        for server, host in placed:
            vms[host.name].append(self._vm(server, host, reasons[server.id], destinations))
        return Inventory(
            hosts=tuple(
                host.as_cloud_host(vms[name], self.region.name, self.failure_reasons)
                for name, host in hosts.items()
            ),
            vms=tuple(vm for found in vms.values() for vm in found),
        )

    def _why_immovable(self, server: Server, host: ComputeHost | None) -> str | None:
        claim = host.resources.claimed_by(server.id) if host else {}
        reason = why_immovable(server, self._images.of(server), claim, self._settings)
        return reason or self._groups.why_immovable.get(server.id)

    def _vm(
        self, server: Server, host: ComputeHost, obstacle: str | None, destinations: Destinations
    ) -> VM:
        image, claim = self._images.of(server), host.resources.claimed_by(server.id)
        if server.flavor:
            cores, ram_mb = server.flavor.vcpus, server.flavor.ram
        else:
            cores, ram_mb = claim.get("VCPU", 0) + claim.get("PCPU", 0), claim.get("MEMORY_MB", 0)
        disk_gb = claim.get("DISK_GB", 0) if claim else server.local_disk_gb
        sites, avoid = destinations.of(server, image, host)
        return VM(
            id=server.id,
            name=server.name or "",
            project=server.tenant_id,
            flavor=server.flavor.original_name if server.flavor else "",
            cores=cores or 1,
            ram_gb=(ram_mb or MB_PER_GB) / MB_PER_GB,
            disk_gb=0 if host.resources.shared_disk else disk_gb,
            copied_disk_gb=server.local_disk_gb if host.kind.storage == LOCAL else 0,
            host=host.name,
            running=server.is_running,
            movable=obstacle is None,
            why_immovable=obstacle or "",
            max_slowdown=self._settings.max_slowdown(
                server, is_dedicated=has_dedicated_cpus(server, image, claim)
            ),
            sites=sites,
            avoid=avoid,
            group=self._groups.by_member.get(server.id),
            started=utc(server.launched_at) if server.launched_at else None,
        )

    def _warn(self) -> None:
        hosts, servers = self._hosts.values(), self._servers.known.values()
        warnings = {f"{x.name} is left alone: {x.problem}" for x in hosts if x.problem}
        warnings |= {
            f"Server {x.id} is neither moved nor slowed: {x.problem}" for x in servers if x.problem
        }
        warnings |= {
            f"{host} and its servers are left out: Nova lists {len(nodes)} hypervisors for it"
            for (host, _), nodes in self._nodes.items()
            if len(nodes) > 1 and not nodes[0].is_ironic
        }
        for text in sorted(warnings - self._warnings):
            LOG.warning("%s", text)
        self._warnings = warnings
