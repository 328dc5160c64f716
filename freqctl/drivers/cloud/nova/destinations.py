"""Which hosts would accept a server's migration, by the rules of Nova's scheduler and conductor.

No API shows which filters the scheduler runs, so each rule holds wherever an aggregate has the
property that it reads.
"""

import operator
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache

from freqctl.drivers.cloud.nova.hosts import SEGMENT, ComputeHost, HostKind
from freqctl.drivers.cloud.nova.records import Server

_SPEC_SCOPE = "aggregate_instance_extra_specs:"
# Image properties that name a trait, where Nova's image_metadata_prefilter is on.
_IMAGE_TRAITS = {
    "hw_cdrom_bus": "COMPUTE_STORAGE_BUS_",
    "hw_disk_bus": "COMPUTE_STORAGE_BUS_",
    "hw_video_model": "COMPUTE_GRAPHICS_MODEL_",
    "hw_vif_model": "COMPUTE_NET_VIF_MODEL_",
    "hw_emulation_architecture": "COMPUTE_ARCH_",
}
_COMPARISONS: dict[str, Callable[..., bool]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}

# Where a VM may go, as its `sites` (None for any) and the hosts that it must `avoid`.
Reach = tuple[frozenset[str] | None, frozenset[str]]


def spec_matches(wanted: str, offered: str) -> bool:
    """Whether an aggregate's value meets an extra spec, which may open with an operator."""
    match wanted.split():
        case ["<or>", *choices]:
            return offered in choices[::2]
        case ["<in>", part, *_]:
            return part in offered
        case ["<all-in>", *parts]:
            return all(part in offered for part in parts)
        case ["=" | "==" | "!=" | "<=" | ">=" as sign, number, *_]:
            try:
                return _COMPARISONS[">=" if sign == "=" else sign](float(offered), float(number))
            except ValueError:
                return False
        case [sign, text, *_] if sign[0] == "s" and sign[1:] in _COMPARISONS:
            return _COMPARISONS[sign[1:]](offered, text)
    return wanted == offered


@dataclass(frozen=True, slots=True)
class Needs:
    """All that decides where a server may go. Servers that share it share the answer."""

    source: HostKind
    zone: str | None
    has_disk: bool
    project: str  # "" unless an aggregate names it
    flavor: str
    required: frozenset[str]  # traits that its flavor or image names
    forbidden: frozenset[str]
    implied: frozenset[str]  # traits that Nova derives from their other properties
    specs: frozenset[tuple[str, str]]  # those that aggregates have too, and likewise:
    image: frozenset[tuple[str, str]]


def _is_compatible(source: HostKind, target: HostKind) -> bool:
    """Whether any guest can live-migrate between these, and should."""
    return (
        target.hypervisor == source.hypervisor
        and target.hypervisor_version >= source.hypervisor_version
        and target.cpu_features >= source.cpu_features
        and target.values(SEGMENT) >= source.values(SEGMENT)
        # Plans count one pool of cores, and would fill the dedicated ones too.
        and "PCPU" not in target.resource_classes
        # An ordinary server would take the room that those with a GPU, say, have nowhere else.
        and target.special_classes <= source.special_classes
    )


def _accepts(target: HostKind, needs: Needs) -> bool:
    source, traits = needs.source, needs.required | needs.implied
    if needs.has_disk and not (target.storage and target.storage == source.storage):
        return False
    if not traits <= target.traits or needs.forbidden & target.traits:
        return False
    if not target.isolating_traits <= traits:
        return False
    # One filter keeps other projects out of a project's aggregate, and another keeps it inside.
    if (target.projects or needs.project in source.projects) and (
        needs.project not in target.projects
    ):
        return False
    if (flavors := target.values("instance_type")) and needs.flavor not in flavors:
        return False
    return all(
        any(spec_matches(wanted, offered) for offered in target.values(key))
        for key, wanted in needs.specs
    ) and all(
        wanted.lower() in map(str.lower, target.values(key))
        for key, wanted in needs.image
        if target.values(key)
    )


def _traits(properties: Mapping[str, str], value: str) -> set[str]:
    return {
        key.removeprefix("trait:")
        for key in properties
        if key.startswith("trait:") and properties[key] == value
    }


def _implied_traits(server: Server, image: Mapping[str, str]) -> set[str]:
    traits = {
        prefix + image[key].upper().replace("-", "_")
        for key, prefix in _IMAGE_TRAITS.items()
        if key in image
    }
    if "required" in (server.specs.get("os:secure_boot"), image.get("os_secure_boot")):
        traits.add("COMPUTE_SECURITY_UEFI_SECURE_BOOT")
    if version := server.specs.get("hw:tpm_version") or image.get("hw_tpm_version"):
        traits.add(f"COMPUTE_SECURITY_TPM_{version.replace('.', '_')}")
        traits.add("COMPUTE_SECURITY_TPM_SECRET_SECURITY_HOST")
    return traits


class Destinations:
    """Where each server may go. Like servers share one answer, as it can list the whole fleet."""

    def __init__(self, hosts: Mapping[str, ComputeHost], *, pins_are_shown: bool) -> None:
        self._hosts, self._pins_are_shown = hosts, pins_are_shown
        self._by_kind: dict[HostKind, set[str]] = defaultdict(set)
        for name, host in hosts.items():
            self._by_kind[host.kind].add(name)
        self._keys = {key for kind in self._by_kind for key, _ in kind.properties}
        self._projects = {project for kind in self._by_kind for project in kind.projects}
        self._cached_for_needs = cache(self._for_needs)
        self._cached_without = cache(self._without)
        self._cached_with_own_host = cache(self._with_own_host)

    def of(self, server: Server, image: Mapping[str, str], host: ComputeHost) -> Reach:
        specs = {key.removeprefix(_SPEC_SCOPE): value for key, value in server.specs.items()}
        is_by_flavor = server.flavor and "instance_type" in self._keys
        needs = Needs(
            source=host.kind,
            zone=(server.pinned_availability_zone if self._pins_are_shown else host.kind.zone)
            or None,
            has_disk=server.local_disk_gb > 0,
            project=server.tenant_id if server.tenant_id in self._projects else "",
            flavor=server.flavor.original_name if server.flavor and is_by_flavor else "",
            required=frozenset(_traits(server.specs, "required") | _traits(image, "required")),
            forbidden=frozenset(_traits(server.specs, "forbidden")),
            # If its own host lacks one, Nova does not ask for it.
            implied=host.kind.traits & _implied_traits(server, image),
            specs=frozenset(
                (key, specs[key])
                for key in self._keys & specs.keys()
                if ":" not in key or _SPEC_SCOPE + key in server.specs
            ),
            image=frozenset(
                (key, image[key])
                for key in self._keys & image.keys()
                if key.startswith(("hw_", "os_", "img_"))
            ),
        )
        return self._cached_with_own_host(host.name, self._cached_for_needs(needs))

    def _with_own_host(self, name: str, reach: Reach) -> Reach:
        """Where a server is, it may stay, whatever has changed since it booted."""
        host, (sites, avoid) = self._hosts[name], reach
        if sites is not None and host.site not in sites:
            neighbours = {other.name for other in self._hosts.values() if other.site == host.site}
            sites, avoid = sites | {host.site}, avoid | neighbours
        return sites, avoid - {host.name} if host.name in avoid else avoid

    def _for_needs(self, needs: Needs) -> Reach:
        barred = frozenset(
            kind
            for kind in self._by_kind
            if not (_is_compatible(needs.source, kind) and _accepts(kind, needs))
        )
        return self._cached_without(barred, needs.zone)

    def _without(self, barred: frozenset[HostKind], zone: str | None) -> Reach:
        hosts = self._hosts.values()
        avoid = {host.name for host in hosts if host.problem}
        avoid.update(*(self._by_kind[kind] for kind in barred))
        if zone is None:
            return None, frozenset(avoid)
        sites = frozenset(host.site for host in hosts if host.kind.zone == zone)
        avoid |= {host.name for host in hosts if host.site in sites and host.kind.zone != zone}
        return sites, frozenset(avoid)
