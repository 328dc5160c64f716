"""The parts of OpenStack's replies that the driver reads."""

import json
import math
from collections.abc import Collection
from contextlib import suppress
from datetime import UTC, datetime
from typing import Annotated, Any, TypeVar

import msgspec
from msgspec import Meta, Struct, field

DISABLED_REASON = "freqctl: empty, and switched off to save energy"
# The defaults of Masakari's service_disable_reason, in [host_failure] and [process_failure].
MASAKARI_REASONS = ("Masakari detected host failed.", "Masakari detected process failed.")

MB_PER_GB = 1024  # as flavors count
POWER_UNKNOWN, POWER_RUNNING = 0, 1
Amount = Annotated[int, Meta(ge=0)]


def utc(moment: datetime) -> datetime:
    """Most of Nova's times name no zone."""
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


class Record(Struct, frozen=True, kw_only=True):
    """An item of a listing. If it is `unreadable`, its bad fields have their defaults."""

    unreadable: str = ""  # what is wrong with it


R = TypeVar("R", bound=Record)


def fields_of(raw: msgspec.Raw) -> dict[str, Any]:
    with suppress(ValueError):
        if isinstance(found := json.loads(bytes(raw)), dict):
            return found
    return {}


def decode(raw: msgspec.Raw, kind: type[R]) -> R:
    """As much of a record as can be read. Raises `ValueError` if a required field cannot."""
    try:
        return msgspec.json.decode(raw, type=kind, strict=False)
    except ValueError as error:
        problem = str(error)
    given, good = fields_of(raw), {}
    for each in msgspec.structs.fields(kind):
        with suppress(KeyError, ValueError):
            good[each.name] = msgspec.convert(given[each.encode_name], each.type, strict=False)
        if each.required and each.name not in good:
            raise ValueError(problem)
    return kind(**good | {"unreadable": problem})


class Service(Record, frozen=True):
    host: str
    status: str = ""  # UNKNOWN in a cell that is down, and then the rest is missing
    id: str = ""
    zone: str = "unknown"
    state: str = "down"
    forced_down: bool = False
    disabled_reason: str | None = None

    @property
    def is_disabled_by_others(self) -> bool:
        """Whether something other than freqctl has taken it out of service."""
        marked = self.disabled_reason == DISABLED_REASON
        return self.forced_down or (self.status != "enabled" and not marked)

    @property
    def others_reason(self) -> str:
        own = self.disabled_reason if self.disabled_reason != DISABLED_REASON else None
        return own or ("forced down" if self.forced_down else "")

    def is_taken_for_failed(self, failure_reasons: Collection[str]) -> bool:
        """Fencing tools only force a service down. An operator's own reason outranks that."""
        if self.status == "enabled" or self.disabled_reason == DISABLED_REASON:
            return self.forced_down
        reason = (self.disabled_reason or "").strip()
        return any(text and reason.startswith(text) for text in failure_reasons)


class HypervisorService(Struct, frozen=True):
    host: str


class Hypervisor(Record, frozen=True):
    service: HypervisorService
    id: str = ""  # also its resource provider's
    hypervisor_type: str = ""
    hypervisor_version: int = 0
    vcpus: Amount = 0
    memory_mb: Amount = 0

    @property
    def is_ironic(self) -> bool:
        return self.hypervisor_type == "ironic"


class Aggregate(Record, frozen=True):
    hosts: list[str]
    name: str = ""
    metadata: dict[str, str] = {}


class Flavor(Struct, frozen=True):
    vcpus: Amount
    ram: Amount  # MB
    extra_specs: dict[str, str] | None = None  # None where policy hides them
    disk: Amount = 0  # GB
    ephemeral: Amount = 0  # GB
    swap: Amount = 0  # MB
    original_name: str = ""


class Image(Struct, frozen=True):
    id: str
    properties: dict[str, str] | None = None  # the standard ones at its boot, from 2.98


class Server(Record, frozen=True):
    id: Annotated[str, Meta(min_length=1)]
    status: str = ""
    name: str | None = None
    tenant_id: str = ""
    flavor: Flavor | None = None
    image: Image | str = ""  # "" if it boots from a volume
    addresses: dict[str, Any] = {}
    metadata: dict[str, str | None] = {}
    locked: bool = False
    pinned_availability_zone: str | None = None
    host: str | None = field(default="", name="OS-EXT-SRV-ATTR:host")  # "" if policy hides it
    vm_state: str | None = field(default=None, name="OS-EXT-STS:vm_state")
    task_state: str | None = field(default=None, name="OS-EXT-STS:task_state")
    power_state: int | None = field(default=None, name="OS-EXT-STS:power_state")
    launched_at: datetime | None = field(default=None, name="OS-SRV-USG:launched_at")

    @property
    def specs(self) -> dict[str, str]:
        return (self.flavor and self.flavor.extra_specs) or {}

    @property
    def problem(self) -> str:
        """Why its record cannot be trusted, if it cannot."""
        return self.unreadable or ("" if self.flavor else "it has no flavor")

    @property
    def local_disk_gb(self) -> int:
        """Its disks that are not volumes, as Nova counts them for Placement."""
        if self.flavor is None:
            return 0
        root_gb = self.flavor.disk if self.image else 0
        return root_gb + self.flavor.ephemeral + math.ceil(self.flavor.swap / MB_PER_GB)

    @property
    def is_in_down_cell(self) -> bool:
        return self.status == "UNKNOWN" and self.name is None

    @property
    def is_deleted(self) -> bool:
        return self.status in ("DELETED", "SOFT_DELETED")

    @property
    def is_running(self) -> bool:
        if self.power_state in (POWER_UNKNOWN, None):  # unknown is not idle
            return self.vm_state == "active" or (self.vm_state is None and bool(self.problem))
        return self.power_state == POWER_RUNNING


class GroupRules(Struct, frozen=True):
    max_server_per_host: int = 1


class ServerGroup(Record, frozen=True):
    members: list[str]
    id: str = ""
    policy: str = ""
    rules: GroupRules | None = None


class Migration(Record, frozen=True):
    id: int
    uuid: str
    status: str
    created_at: datetime
    updated_at: datetime | None
    source_compute: str | None
    dest_compute: str | None  # None until the scheduler and both hosts have agreed


class Event(Struct, frozen=True):
    event: str
    result: str | None  # None while it lasts
    details: str | None = None  # from microversion 2.84


class Action(Record, frozen=True):
    action: str
    request_id: str
    start_time: datetime
    events: list[Event] = []


class Port(Record, frozen=True):
    device_id: str
    vnic_type: str = field(default="normal", name="binding:vnic_type")


class Provider(Record, frozen=True):
    uuid: str
    generation: int = -1
    root_provider_uuid: str | None = None


class ResourceInventory(Struct, frozen=True):
    """How much of one resource class a provider has."""

    total: Amount
    reserved: Amount
    allocation_ratio: Annotated[float, Meta(ge=0, le=1e39)]
    max_unit: Amount

    @property
    def offered(self) -> int:
        return max(0, int((self.total - self.reserved) * self.allocation_ratio))


class Allocation(Struct, frozen=True):
    resources: dict[str, int]
