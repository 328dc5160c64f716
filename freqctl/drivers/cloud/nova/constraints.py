"""Whether a server may migrate at all, and how much a cap may slow it. Nova has the last word."""

import logging
import math
from collections.abc import Iterable, Mapping

from oslo_config import cfg

from freqctl.drivers.cloud.nova.placement import COUNTED_CLASSES
from freqctl.drivers.cloud.nova.records import POWER_RUNNING, Server, ServerGroup
from freqctl.model import Group

LOG = logging.getLogger(__name__)


MIGRATE, MAX_SLOWDOWN = "migrate", "max_slowdown"
_FLAGS = {
    **dict.fromkeys(("true", "yes", "on", "1"), True),
    **dict.fromkeys(("false", "no", "off", "0"), False),
}

_TRUE = ("1", "t", "true", "on", "y", "yes")  # as oslo.utils reads a boolean
_POLICIES = ("affinity", "anti-affinity", "soft-affinity", "soft-anti-affinity")


def _flag(text: str) -> bool | None:
    return _FLAGS.get(text.strip().lower())


def _share(text: str) -> float | None:
    """`0.05` or `5%`."""
    number = text.strip()
    try:
        share = float(number[:-1]) / 100 if number.endswith("%") else float(number)
    except ValueError:
        return None
    return abs(share) if math.isfinite(share) and share >= 0 else None  # abs for -0


class ServerSettings:
    """`freqctl:migrate` and `freqctl:max_slowdown`, in flavors and in server metadata.

    Flavors are the operator's, and a value that makes no sense is read as the strictest one.
    Metadata is the tenant's: it can only tighten, and a value that makes no sense is ignored.
    """

    def __init__(self, conf: cfg.ConfigOpts) -> None:
        self._dedicated_slowdown: float = conf.nova.dedicated_max_slowdown
        self._tenant_settings: list[str] = conf.nova.tenant_settings
        self._tenant_floor: float = conf.nova.tenant_slowdown_floor
        self._default_slowdown: float | None = conf.limits.max_slowdown
        self._reported: set[tuple[str, str]] = set()

    def may_migrate(self, server: Server) -> bool:
        if (text := self._of_flavor(server, MIGRATE)) is not None:
            if _flag(text) is None:
                self._report(MIGRATE, text, "true or false")
            if not _flag(text):
                return False
        return _flag(self._of_tenant(server, MIGRATE)) is not False

    def max_slowdown(self, server: Server, *, is_dedicated: bool = False) -> float | None:
        """None leaves it to `[limits] max_slowdown`."""
        if server.problem:
            return 0.0
        limit = self._dedicated_slowdown if is_dedicated else None
        if (text := self._of_flavor(server, MAX_SLOWDOWN)) is not None:
            limit = _share(text)
            if limit is None:
                self._report(MAX_SLOWDOWN, text, "a share such as 0.05")
                limit = 0.0
        wanted = _share(self._of_tenant(server, MAX_SLOWDOWN))
        if wanted is None:
            return limit
        wanted = max(wanted, self._tenant_floor)
        operators = self._default_slowdown if limit is None else limit
        return wanted if operators is None or wanted < operators else limit

    def _of_flavor(self, server: Server, setting: str) -> str | None:
        specs = server.flavor.extra_specs if server.flavor else None
        if specs is None:
            return "(hidden by Nova's policy)"
        return specs.get(f"freqctl:{setting}")

    def _of_tenant(self, server: Server, setting: str) -> str:
        if setting not in self._tenant_settings:
            return ""
        return server.metadata.get(f"freqctl:{setting}") or ""

    def _report(self, setting: str, text: str, expected: str) -> None:
        if (setting, text) not in self._reported:
            self._reported.add((setting, text))
            LOG.warning(
                "A flavor's freqctl:%s is %r, not %s. Its VMs get the strictest setting.",
                setting,
                text,
                expected,
            )


def _asked(name: str, server: Server, image: Mapping[str, str]) -> set[str]:
    """The values of the extra spec `hw:NAME` and the image property `hw_NAME`."""
    values = (server.specs.get(f"hw:{name}"), image.get(f"hw_{name}"))
    return {value.strip().lower() for value in values if value}


def _resources_asked(server: Server) -> set[str]:
    """The classes in specs such as `resources:VGPU=1` and `resources_NIC:CUSTOM_FAST=1`."""
    return {
        key.partition(":")[2]
        for key, amount in server.specs.items()
        if key.startswith("resources") and ":" in key and amount.strip() != "0"
    }


def has_dedicated_cpus(server: Server, image: Mapping[str, str], claim: Mapping[str, int]) -> bool:
    """`claim`, its allocation, also tells of a server whose image is in a volume, or deleted."""
    return bool(
        "PCPU" in claim
        or "PCPU" in _resources_asked(server)
        or _asked("cpu_policy", server, image) & {"dedicated", "mixed"}
        or _asked("cpu_realtime", server, image).intersection(_TRUE)
    )


def _why_tied_to_host(
    server: Server, image: Mapping[str, str], claim: Mapping[str, int]
) -> str | None:
    specs = server.specs
    if _asked("tpm_version", server, image) and specs.get("hw:tpm_secret_security") != "host":
        return "Nova does not live-migrate its vTPM"
    if _asked("mem_encryption", server, image).intersection(_TRUE):
        return "Nova does not live-migrate encrypted memory"
    if specs.get("hw:pmem"):
        return "Nova does not live-migrate persistent memory"
    # Nova can move some of the rest, but plans do not count the cores or devices that they need.
    if has_dedicated_cpus(server, image, claim):
        return "it has dedicated or real-time CPUs"
    if any(key.startswith(("pci_passthrough:", "accel:")) for key in specs):
        return "it has a PCI device or an accelerator"
    if others := (claim.keys() - COUNTED_CLASSES) | (_resources_asked(server) - {"DISK_GB"}):
        return f"it asks for {', '.join(sorted(others))} by name, which plans do not count"
    return None


def why_immovable(
    server: Server, image: Mapping[str, str], claim: Mapping[str, int], settings: ServerSettings
) -> str | None:
    if server.problem:
        return f"Nova's record of it cannot be used: {server.problem}"
    if server.task_state:
        return f"it is busy ({server.task_state})"
    if server.vm_state != "active" or server.power_state != POWER_RUNNING:
        return f"it is {server.status}, and not simply running"
    if server.locked:
        return "it is locked"  # which Nova would let an admin ignore
    if not settings.may_migrate(server):
        return "it has opted out with freqctl:migrate"
    return _why_tied_to_host(server, image, claim)


class Groups:
    """Server groups. A soft policy counts as a hard one: no move may take away what it gave."""

    def __init__(self, groups: Iterable[ServerGroup]) -> None:
        self.by_member: dict[str, Group] = {}
        self.why_immovable: dict[str, str] = {}  # by member
        for found in groups:
            if found.unreadable or not found.id or found.policy not in _POLICIES:
                problem = found.unreadable or f"its policy is {found.policy!r}"
                reason = f"its server group {found.id} cannot be read: {problem}"
                self.why_immovable |= dict.fromkeys(found.members, reason)
                continue
            together = not found.policy.endswith("anti-affinity")
            per_host = max(1, found.rules.max_server_per_host) if found.rules else 1
            group = Group(name=found.id, together=together, max_per_host=per_host)
            self.by_member |= dict.fromkeys(found.members, group)
            if together and len(found.members) > 1:  # Nova migrates one server at a time
                reason = "it must share its host with the rest of its server group"
                self.why_immovable |= dict.fromkeys(found.members, reason)
