"""The `CloudDriver` over one or more regions."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import replace

from freqctl.clock import Clock
from freqctl.drivers.cloud import (
    CloudError,
    CloudHost,
    Inventory,
    MigrationRefused,
    Move,
    MoveStatus,
)
from freqctl.drivers.cloud.nova import migration
from freqctl.drivers.cloud.nova.endpoint import Rejected
from freqctl.drivers.cloud.nova.inventory import InventoryReader
from freqctl.drivers.cloud.nova.records import Service
from freqctl.drivers.cloud.nova.region import Region
from freqctl.model import VM

LOG = logging.getLogger(__name__)

MAX_SINGLE_HOSTS = 20  # for more, reading what has changed in the whole cloud costs less


class NovaDriver:
    def __init__(self, readers: Sequence[InventoryReader], clock: Clock) -> None:
        self._readers = readers
        self._clock = clock
        self._reader_of: dict[str, InventoryReader] = {}  # by host
        self._listed_once: set[str] = set()  # the hosts of the last inventory, but for namesakes
        self._namesakes: set[str] = set()

    def inventory(self) -> Inventory:
        hosts: dict[str, CloudHost] = {}
        vms: list[VM] = []
        reader_of, namesakes = {}, set()
        for reader, part in [(reader, reader.read()) for reader in self._readers]:
            for listed in part.hosts:
                name = listed.host.name
                if name in hosts:
                    namesakes.add(name)
                    hosts[name] = self._as_namesake(hosts[name], listed.region)
                else:
                    hosts[name], reader_of[name] = listed, reader
            vms += [vm for vm in part.vms if vm.host and reader_of[vm.host] is reader]
        self._reader_of, self._namesakes = reader_of, namesakes
        self._listed_once = hosts.keys() - namesakes
        return Inventory(hosts=tuple(hosts.values()), vms=tuple(vms))

    def _as_namesake(self, first: CloudHost, region: str) -> CloudHost:
        """Agents and BMCs are known by name, so neither of two hosts of one name can be managed."""
        reason = f"{first.region} and {region} both have a host {first.host.name}"
        if first.host.name not in self._namesakes:
            LOG.warning("%s, so it is left alone; run a controller for each region", reason)
        return replace(
            first, disabled_by="operator", disabled_reason=reason, disabled_as_failed=False
        )

    def inventory_of(self, hosts: Collection[str]) -> Inventory:
        names = set(hosts)
        if names <= self._listed_once and len(names) <= MAX_SINGLE_HOSTS:
            readers = dict.fromkeys(self._reader_of[name] for name in sorted(names))
            parts = [
                reader.read_hosts(sorted(x for x in names if self._reader_of[x] is reader))
                for reader in readers
            ]
        else:
            parts = [self.inventory()]
        return Inventory(
            hosts=tuple(x for part in parts for x in part.hosts if x.host.name in names),
            vms=tuple(vm for part in parts for vm in part.vms if vm.host in names),
        )

    def start_migration(self, move: Move) -> None:
        region = self._region_of(move.source)
        if self._region_of(move.target) is not region:
            raise MigrationRefused(f"{move.source} and {move.target} are in different regions")
        server = region.server(move.vm)
        if server is None:
            raise MigrationRefused("the server was deleted")
        if server.host != move.source:
            raise MigrationRefused(f"it is no longer on {move.source}")
        if reason := self._reader_for(move.source).why_immovable_now(server):
            raise MigrationRefused(reason)
        try:
            region.live_migrate(move.vm, move.target)
        except Rejected as error:
            raise MigrationRefused(error.reason) from error

    def migration_status(self, move: Move) -> MoveStatus:
        return migration.MigrationCheck(self._region_of(move.source), move, self._clock).status()

    def abort_migration(self, move: Move) -> None:
        migration.abort(self._region_of(move.source), move, self._clock)

    def disable_host(self, host: str) -> None:
        region, service = self._service(host)
        if service.status == "enabled" and not service.is_disabled_by_others:
            region.set_enabled(service, False)

    def enable_host(self, host: str) -> None:
        region, service = self._service(host)
        if service.status == "disabled" and not service.is_disabled_by_others:
            region.set_enabled(service, True)

    def reclaim_host(self, host: str) -> None:
        region, service = self._service(host)
        if service.is_taken_for_failed(self._reader_for(host).failure_reasons):
            region.reclaim(service)
            LOG.warning(
                "%s was taken for failed (%s) while it was switched off. If Masakari watches it, "
                "clear its on_maintenance flag there once it is on, or it stays unprotected.",
                host,
                service.others_reason,
            )

    def close(self) -> None:
        for reader in self._readers:
            reader.region.close()

    def _service(self, host: str) -> tuple[Region, Service]:
        region = self._region_of(host)
        for service in region.services(host=host):
            return region, service
        raise CloudError(f"{region.compute.title} has no compute service on {host}")

    def _region_of(self, host: str) -> Region:
        return self._reader_for(host).region

    def _reader_for(self, host: str) -> InventoryReader:
        if len(self._readers) == 1:
            return self._readers[0]
        if host not in self._reader_of:  # after a restart, before the first inventory
            found = next((x for x in self._readers if x.region.services(host=host)), None)
            if found is None:
                raise CloudError(f"no region has a compute service on {host}")
            self._reader_of[host] = found
        return self._reader_of[host]
