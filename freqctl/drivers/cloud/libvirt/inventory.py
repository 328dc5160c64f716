"""Lists the hosts and VMs.

Each host answers at a slightly different moment, so a migrating VM may show on two hosts or on
none. A host that does not answer keeps the VMs that were last seen there.
"""

import logging
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

from freqctl.clock import from_ms
from freqctl.drivers.cloud import CloudError, CloudHost, Inventory
from freqctl.drivers.cloud.libvirt.connection import Connect, Connection, Size, TimedConnection
from freqctl.drivers.cloud.libvirt.domain import Domain, Job, State
from freqctl.drivers.cloud.libvirt.host_files import HostFiles
from freqctl.drivers.cloud.libvirt.settings import Hypervisor
from freqctl.model import VM, Host

LOG = logging.getLogger(__name__)


_LAST_MS = 253_402_300_799_000  # the end of the year 9999


@dataclass(frozen=True, slots=True)
class DomainOnHost:
    """A domain, and the host that lists it."""

    host: str
    domain: Domain
    is_fresh: bool = True  # otherwise its host is silent or was not asked, and last showed this


def _rank(listing: DomainOnHost) -> int:
    """Of the hosts that list a VM, the one with the lowest rank is where it is."""
    domain = listing.domain
    if not domain.is_active:
        return 5 if listing.is_fresh else 6
    if domain.job is Job.INCOMING:
        return 4
    if not listing.is_fresh:
        return 3
    if domain.job is Job.OUTGOING:
        return 0
    return 1 if domain.state is State.RUNNING else 2


@dataclass(frozen=True, slots=True)
class LocatedVM:
    """A VM, where it is, and the other hosts on which it takes up room."""

    home: DomainOnHost
    claims: frozenset[str]
    has_double: bool  # it is active on another host too, and not because it is migrating

    def why_immovable(self) -> str | None:
        if not self.home.is_fresh:
            return f"{self.home.host} does not answer"
        if reason := self.home.domain.why_immovable():
            return reason
        return f"it is on {min(self.claims)} too" if self.claims else None

    def as_vm(self) -> VM:
        domain, note = self.home.domain, self.home.domain.note
        arrived = note and note.target == self.home.host and 0 <= note.sent_ms <= _LAST_MS
        why_immovable = self.why_immovable()
        return VM(
            id=domain.id,
            name=domain.name,
            cores=domain.cores,
            ram_gb=domain.ram_gb,
            host=self.home.host,
            running=domain.is_running,
            movable=why_immovable is None,
            why_immovable=why_immovable or "",
            max_slowdown=domain.max_slowdown,
            project=domain.settings.project,
            group=domain.settings.group,
            moved=from_ms(note.sent_ms) if note and arrived else None,
        )

    def warnings(self) -> Iterator[str]:
        domain = self.home.domain
        if domain.settings.fault:
            yield (
                f"{domain.name} on {self.home.host} is neither moved nor slowed until its freqctl "
                f"metadata is mended: {domain.settings.fault}"
            )
        if self.has_double:
            hosts = " and ".join(sorted({self.home.host, *self.claims}))
            yield f"{domain.name} ({domain.id}) is active on {hosts}"


def _locate(listings: list[DomainOnHost], bound_for: str | None) -> LocatedVM:
    home, *others = sorted(listings, key=lambda each: (_rank(each), each.host))
    copies = [other for other in others if other.is_fresh and other.domain.is_active]
    claims = {copy.host for copy in copies}
    # A migration is under way for a while before its target lists the VM.
    note = home.domain.note
    if home.domain.job is Job.OUTGOING and note and not note.failure:
        claims.add(note.target)
    if bound_for:
        claims.add(bound_for)
    return LocatedVM(
        home,
        frozenset(claims - {home.host}),
        has_double=home.domain.job is not Job.OUTGOING
        and any(copy.domain.job is not Job.INCOMING for copy in copies),
    )


def locate_vms(
    listings: Sequence[DomainOnHost], bound_for: Mapping[str, str]
) -> dict[str, LocatedVM]:
    """By VM id. `bound_for` has the targets of the migrations that this process is making."""
    by_id = defaultdict(list)
    for listing in listings:
        by_id[listing.domain.id].append(listing)
    return {id_: _locate(by_id[id_], bound_for.get(id_)) for id_ in sorted(by_id)}


def _read_host(connection: Connection) -> tuple[Size, list[Domain]]:
    return connection.size(), connection.domains()


class InventoryReader:
    """Reads the hosts side by side."""

    def __init__(
        self, hosts: Sequence[Hypervisor], connect: Connect, host_files: HostFiles, timeout_s: float
    ) -> None:
        self.hosts = {host.name: host for host in hosts}
        self.connections = {host.name: TimedConnection(host, connect, timeout_s) for host in hosts}
        self.vms: dict[str, LocatedVM] = {}  # as of the last read
        self._host_files = host_files
        self._sizes: dict[str, Size] = {}
        self._silent: dict[str, CloudError] = {}
        self._warnings: set[str] = set()

    def read(self, names: Collection[str], bound_for: Mapping[str, str]) -> Inventory:
        """Ask these hosts, and list them with their VMs. Others keep what they last showed."""
        was_silent = set(self._silent)
        asked = [name for name in self.hosts if name in names]
        found = locate_vms(self._read_domains(asked), bound_for)
        # A VM that migrates between the answers of its two hosts is in neither, or in both.
        if self.vms.keys() - found.keys() or any(each.has_double for each in found.values()):
            found = locate_vms(self._read_domains(asked), bound_for)
        self.vms = found
        self._log_changes(was_silent)

        guests = defaultdict(list)
        for located in found.values():
            for host in located.claims:
                guests[host].append(located.home.domain)
        return Inventory(
            hosts=tuple(self._listed(self.hosts[name], guests[name]) for name in asked),
            vms=tuple(each.as_vm() for each in found.values() if each.home.host in names),
        )

    def read_all(self, bound_for: Mapping[str, str]) -> Inventory:
        inventory = self.read(self.hosts.keys(), bound_for)
        # Then the fault is more likely ours than theirs, unless freqctl switched them all off.
        if not any(host.up or host.disabled_by == "freqctl" for host in inventory.hosts):
            raise CloudError(f"no host answers; {next(iter(self._silent.values()))}")
        return inventory

    def _read_domains(self, names: Sequence[str]) -> list[DomainOnHost]:
        answers = {name: self.connections[name].start(_read_host) for name in names}
        listings = []
        for name, answer in answers.items():
            try:
                self._sizes[name], domains = answer()
            except CloudError as error:
                self._silent[name] = error
            else:
                self._silent.pop(name, None)
                self._host_files.keep_size(name, self._sizes[name])
                listings += [DomainOnHost(name, domain) for domain in domains]
        last_seen = (located.home for located in self.vms.values())
        return listings + [
            DomainOnHost(home.host, home.domain, is_fresh=False)
            for home in last_seen
            if home.host in self._silent or home.host not in answers
        ]

    def _listed(self, host: Hypervisor, arriving: Sequence[Domain]) -> CloudHost:
        size = self._sizes.get(host.name) or self._host_files.size(host.name) or Size(0, 0.0)
        disabled_by = self._host_files.disabled_by(host.name)
        return CloudHost(
            host=Host(
                name=host.name,
                site=host.site,
                cores=host.cores or size.cores,
                ram_gb=host.ram_gb or max(0.0, size.ram_gb - host.reserved_ram_gb),
                cpu_ratio=host.cpu_ratio,
                ram_ratio=host.ram_ratio,
                held_cores=sum(domain.cores for domain in arriving),
                held_ram_gb=sum(domain.ram_gb for domain in arriving),
            ),
            up=host.name not in self._silent,
            disabled_by=disabled_by,
            disabled_reason=f"{host.name}.maintenance exists" if disabled_by == "operator" else "",
        )

    def _log_changes(self, was_silent: set[str]) -> None:
        for name in sorted(self._silent.keys() - was_silent):
            expected = self._host_files.disabled_by(name) is not None
            LOG.log(logging.INFO if expected else logging.WARNING, "%s", self._silent[name])
        for name in sorted(was_silent - self._silent.keys()):
            LOG.info("libvirt on %s answers again", name)
        warnings = {text for each in self.vms.values() for text in each.warnings()}
        for text in sorted(warnings - self._warnings):
            LOG.warning("%s", text)
        self._warnings = warnings
