"""One list of VMs, from hosts that each tell their own part at a slightly different moment."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from freqctl.clock import from_ms
from freqctl.drivers.cloud.libvirt.domain import Domain, Job, State
from freqctl.model import VM

_LAST_MS = 253_402_300_799_000  # the end of the year 9999


@dataclass(frozen=True, slots=True)
class Sighting:
    host: str
    domain: Domain
    is_fresh: bool = True  # otherwise its host is silent, and this is its last word


def _doubt(sighting: Sighting) -> int:
    """A rank. Of a VM's sightings, the least doubtful tells where it is."""
    domain = sighting.domain
    if not domain.is_active:
        return 5 if sighting.is_fresh else 6
    if domain.job is Job.INCOMING:
        return 4
    if not sighting.is_fresh:
        return 3
    if domain.job is Job.OUTGOING:
        return 0
    return 1 if domain.state is State.RUNNING else 2


@dataclass(frozen=True, slots=True)
class Resident:
    """A VM, where it is, and the other hosts on which it takes up room."""

    home: Sighting
    claims: frozenset[str]
    has_double: bool  # it is active on another host too, and not because it is migrating

    def why_not_movable(self) -> str | None:
        if not self.home.is_fresh:
            return f"{self.home.host} does not answer"
        if reason := self.home.domain.why_not_movable():
            return reason
        return f"it is on {min(self.claims)} too" if self.claims else None

    def as_vm(self) -> VM:
        domain, note = self.home.domain, self.home.domain.note
        arrived = note and note.target == self.home.host and 0 <= note.sent_ms <= _LAST_MS
        return VM(
            id=domain.id,
            name=domain.name,
            cores=domain.cores,
            ram_gb=domain.ram_gb,
            host=self.home.host,
            running=domain.is_running,
            movable=self.why_not_movable() is None,
            max_slowdown=domain.wishes.max_slowdown,
            project=domain.wishes.project,
            group=domain.wishes.group,
            moved=from_ms(note.sent_ms) if note and arrived else None,
        )

    def warnings(self) -> Iterator[str]:
        domain = self.home.domain
        if domain.wishes.fault:
            yield (
                f"{domain.name} on {self.home.host} is neither moved nor slowed until its freqctl "
                f"metadata is mended: {domain.wishes.fault}"
            )
        if self.has_double:
            hosts = " and ".join(sorted({self.home.host, *self.claims}))
            yield f"{domain.name} ({domain.id}) is active on {hosts}"


def _resident(sightings: list[Sighting], bound_for: str | None) -> Resident:
    home, *others = sorted(sightings, key=lambda each: (_doubt(each), each.host))
    copies = [other for other in others if other.is_fresh and other.domain.is_active]
    claims = {copy.host for copy in copies}
    # A migration is under way for a while before its target lists the VM.
    note = home.domain.note
    if home.domain.job is Job.OUTGOING and note and not note.failure:
        claims.add(note.target)
    if bound_for:
        claims.add(bound_for)
    return Resident(
        home,
        frozenset(claims - {home.host}),
        has_double=home.domain.job is not Job.OUTGOING
        and any(copy.domain.job is not Job.INCOMING for copy in copies),
    )


def residents(sightings: Sequence[Sighting], bound_for: Mapping[str, str]) -> dict[str, Resident]:
    """By VM id. `bound_for` has the targets of the migrations that this process is making."""
    by_id = defaultdict(list)
    for sighting in sightings:
        by_id[sighting.domain.id].append(sighting)
    return {id_: _resident(by_id[id_], bound_for.get(id_)) for id_ in sorted(by_id)}
