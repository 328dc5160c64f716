"""A domain as one host shows it, with the operator's settings and freqctl's note in its XML."""

import difflib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from xml.etree.ElementTree import Element, tostring

from defusedxml.ElementTree import fromstring

from freqctl.clock import to_ms
from freqctl.drivers.cloud import Move, MoveState, MoveStatus
from freqctl.model import Group

# Of the two elements that freqctl reads in a domain's `<metadata>`. Each ends in a version.
SETTINGS_NAMESPACE = "urn:freqctl:vm:1"
NOTE_NAMESPACE = "urn:freqctl:move:1"

_ATTRIBUTES = ("migrate", "max_slowdown", "project", "apart", "together")
_BOOLEANS = {"yes": True, "true": True, "no": False, "false": False}

KIB_PER_GB = 2**20


@dataclass(frozen=True, slots=True, kw_only=True)
class VMSettings:
    """What the operator asks for a VM."""

    migrate: bool | None = None
    max_slowdown: float | None = None
    project: str = ""
    group: Group | None = None
    fault: str = ""  # why they could not be read


def _slowdown(text: str) -> float:
    try:
        share = float(text)
    except ValueError:
        share = math.nan
    if not 0 <= share < math.inf:
        raise ValueError(f"max_slowdown is {text!r}; write 5% as 0.05")
    return share


def _group(given: Mapping[str, str]) -> Group | None:
    if given.get("apart") and given.get("together"):
        raise ValueError("it has both apart and together; keep one")
    if name := given.get("together"):
        return Group(name=f"together:{name}", together=True)
    return Group(name=f"apart:{name}") if (name := given.get("apart")) else None


def _parse_settings(element: Element) -> VMSettings:
    if len(element) or (element.text or "").strip():
        raise ValueError('it has content; use attributes, as in <vm migrate="no"/>')
    given = {name: value.strip() for name, value in element.attrib.items()}
    if unknown := sorted(given.keys() - set(_ATTRIBUTES)):
        known = difflib.get_close_matches(unknown[0], _ATTRIBUTES, n=1) or _ATTRIBUTES
        raise ValueError(f"{unknown[0]} is unknown; did you mean {' or '.join(known)}?")
    migrate = _BOOLEANS.get(given.get("migrate", "").lower())
    if "migrate" in given and migrate is None:
        raise ValueError(f"migrate is {given['migrate']!r}; write yes or no")
    return VMSettings(
        migrate=migrate,
        max_slowdown=_slowdown(given["max_slowdown"]) if "max_slowdown" in given else None,
        project=given.get("project", ""),
        group=_group(given),
    )


def _read_settings(elements: Sequence[Element]) -> VMSettings:
    """Combine the running domain's element with its definition's, which `virsh edit` changes.

    The stricter setting wins. A mistake may be a mistyped opt-out, so it bars moves and caps.
    """
    project = next((name for each in elements if (name := each.get("project", "").strip())), "")
    try:
        versions = [_parse_settings(element) for element in elements]
    except ValueError as error:
        return VMSettings(migrate=False, max_slowdown=0.0, project=project, fault=str(error))
    return VMSettings(
        migrate=min((each.migrate for each in versions if each.migrate is not None), default=None),
        max_slowdown=min(
            (each.max_slowdown for each in versions if each.max_slowdown is not None), default=None
        ),
        project=project,
        group=next((each.group for each in versions if each.group), None),
    )


@dataclass(frozen=True, slots=True, kw_only=True)
class MigrationNote:
    """The last migration that freqctl asked for.

    libvirt keeps no record of migrations, so this is written into the running domain before the
    request. It travels with the domain, and any controller finds it there.
    """

    target: str
    sent_ms: int
    autostart: bool = False  # which a migration drops
    failure: MoveStatus | None = None

    def is_of(self, move: Move) -> bool:
        return (self.target, self.sent_ms) == (move.target, to_ms(move.sent_at))

    def to_xml(self) -> str:
        element = Element("move", target=self.target, sent_ms=str(self.sent_ms))
        if self.autostart:
            element.set("autostart", "yes")
        if self.failure:
            element.set("ended", self.failure.state.value)
            # QEMU's output, which libvirt quotes, may hold characters that XML cannot.
            element.set(
                "reason", "".join(c if c.isprintable() else " " for c in self.failure.reason)
            )
        return tostring(element, encoding="unicode")


def _read_note(element: Element) -> MigrationNote | None:
    try:
        note = MigrationNote(
            target=element.attrib["target"],
            sent_ms=int(element.attrib["sent_ms"]),
            autostart=element.get("autostart") == "yes",
        )
        if ended := element.get("ended"):
            return replace(note, failure=MoveStatus(MoveState(ended), element.get("reason", "")))
    except (KeyError, ValueError):
        return None  # not as freqctl wrote it, so it is of no move
    return note


class State(Enum):
    RUNNING = "running"
    PAUSED = "paused"  # by its owner
    STALLED = "paused by libvirt or by a fault"
    OFF = "shut off"
    DIED = "shut off by a fault"


class Job(Enum):
    NONE = auto()
    OUTGOING = auto()
    INCOMING = auto()
    OTHER = auto()  # such as a backup; or its QEMU does not answer


@dataclass(frozen=True, slots=True, kw_only=True)
class Domain:
    id: str
    name: str
    cores: int
    ram_gb: float
    has_host_devices: bool = False
    is_pinned: bool = False
    is_realtime: bool = False
    settings: VMSettings = VMSettings()
    note: MigrationNote | None = None
    # Its XML does not tell the rest.
    state: State = State.RUNNING
    job: Job = Job.NONE
    persistent: bool = False
    autostart: bool = False

    @property
    def is_active(self) -> bool:
        return self.state not in (State.OFF, State.DIED)

    @property
    def is_running(self) -> bool:
        """Counts the instant for which a job, such as a migration, stops its CPUs."""
        return self.state is State.RUNNING or (
            self.state is State.STALLED and self.job is not Job.NONE
        )

    @property
    def max_slowdown(self) -> float | None:
        """Pinned or real-time vCPUs are not slowed, unless its metadata gives a limit."""
        if self.settings.max_slowdown is None and (self.is_pinned or self.is_realtime):
            return 0.0
        return self.settings.max_slowdown

    def why_immovable(self) -> str | None:
        if self.job in (Job.OUTGOING, Job.INCOMING):
            return "it is migrating already"
        if self.state is not State.RUNNING:
            return f"it is {self.state.value}"
        if self.job is Job.OTHER:
            return "it is busy"
        if self.settings.migrate is False:
            return "its metadata keeps it on its host"
        if self.has_host_devices:
            return "it uses a device of its host"
        # The same CPUs of another host may belong to another guest.
        if self.is_pinned and not self.settings.migrate:
            return "it is pinned to CPUs of its host"
        return None


def _has(root: Element, *paths: str) -> bool:
    return any(root.find(path) is not None for path in paths)


def parse(xml: str, saved_settings_xml: str | None = None) -> Domain:
    """Read XML that libvirt wrote, in which sizes are always in KiB."""
    root = fromstring(xml)
    settings = root.findall(f"metadata/{{{SETTINGS_NAMESPACE}}}*")
    if saved_settings_xml:
        settings.append(fromstring(saved_settings_xml))
    note = root.find(f"metadata/{{{NOTE_NAMESPACE}}}move")
    vcpu = root.findall("vcpu")[0]
    return Domain(
        id=root.findtext("uuid", ""),
        name=root.findtext("name", ""),
        cores=int(vcpu.get("current") or vcpu.text or 1),
        # Not currentMemory: a guest can take back what its balloon gave up.
        ram_gb=int(root.findtext("memory", "0")) / KIB_PER_GB,
        has_host_devices=_has(root, "devices/hostdev", "devices/interface[@type='hostdev']"),
        is_pinned=_has(root, "cputune/vcpupin", "vcpu[@cpuset]"),
        is_realtime=_has(
            root, "cputune/vcpusched[@scheduler='fifo']", "cputune/vcpusched[@scheduler='rr']"
        ),
        settings=_read_settings(settings),
        note=None if note is None else _read_note(note),
    )
