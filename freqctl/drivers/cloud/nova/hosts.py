"""A compute host, from its service, its hypervisor, its aggregates and its resources."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

from freqctl.drivers.cloud import CloudHost
from freqctl.drivers.cloud.nova.placement import COUNTED_CLASSES, HostResources
from freqctl.drivers.cloud.nova.records import MB_PER_GB, Aggregate, Hypervisor, Service
from freqctl.model import VM, Host

SITE_PROPERTY = "freqctl:site"
STORAGE_PROPERTY = "freqctl:shared_storage"
LOCAL = "local"  # the storage of a host that shares none
# Neutron makes an aggregate for each segment of a routed network, known only by its name.
SEGMENT = "segment"
_SEGMENT_NAME = "Neutron segment id "
_TENANT_KEY = "filter_tenant_id"
# CPU traits that are not features which a guest sees.
_HOST_ONLY_TRAITS = ("HW_CPU_HYPERTHREADING", "HW_CPU_X86_AMD_SEV", "HW_CPU_AMD_SEV")


@dataclass(frozen=True)
class HostKind:
    """What decides which servers a host accepts, its free room aside."""

    zone: str
    hypervisor: str
    resource_classes: frozenset[str]
    traits: frozenset[str]
    nested_traits: frozenset[str]
    properties: frozenset[tuple[str, str]]  # of its aggregates; a key may have several values
    # The scheduler does not see the rest, so it is no part of the pool.
    hypervisor_version: int
    storage: str  # LOCAL, a name for what it shares, or "" if it has no disk for servers

    def values(self, key: str) -> frozenset[str]:
        return frozenset(value for each, value in self.properties if each == key)

    @cached_property
    def projects(self) -> frozenset[str]:
        """Those for which it is set aside."""
        return frozenset(value for key, value in self.properties if key.startswith(_TENANT_KEY))

    @cached_property
    def isolating_traits(self) -> frozenset[str]:
        """Those that a server must ask for to be let in."""
        return frozenset(
            key.removeprefix("trait:")
            for key, value in self.properties
            if key.startswith("trait:") and value == "required"
        )

    @cached_property
    def cpu_features(self) -> frozenset[str]:
        return frozenset(
            trait
            for trait in self.traits
            if trait.startswith(("HW_CPU_", "HW_ARCH_")) and not trait.startswith(_HOST_ONLY_TRAITS)
        )

    @cached_property
    def special_classes(self) -> frozenset[str]:
        """Those that only some servers use. Any server's port may claim bandwidth."""
        others = self.resource_classes - COUNTED_CLASSES
        return frozenset(name for name in others if not name.startswith("NET_"))

    @cached_property
    def pool(self) -> str:
        """Up to two of the things that set it apart, and a digest of them all: `vgpu-3fa2c1`."""
        custom = (trait for trait in self.traits if trait.startswith("CUSTOM_"))
        keys = ("tenant" if key.startswith(_TENANT_KEY) else key for key, _ in self.properties)
        words = (*sorted(self.special_classes), *sorted(custom), *sorted(keys))
        labels = dict.fromkeys(
            re.sub(r"^(trait:)?(custom_)?|[^a-z0-9_]", "", word.lower())[:16] for word in words
        )
        sets = (self.resource_classes, self.traits, self.nested_traits, self.properties)
        identity = repr((self.zone, self.hypervisor, *(sorted(each) for each in sets)))
        digest = hashlib.sha256(identity.encode()).hexdigest()[:6]
        return f"{'+'.join(list(filter(None, labels))[:2]) or 'general'}-{digest}"


def named_by(aggregates: Sequence[Aggregate], key: str) -> list[str]:
    """The values of one of freqctl's own properties."""
    return sorted({each.metadata.get(key, "").strip() for each in aggregates} - {""})


def host_kind(
    service: Service,
    hypervisor: Hypervisor,
    resources: HostResources,
    aggregates: Sequence[Aggregate],
    *,
    all_share_storage: bool,
) -> HostKind:
    properties = {
        (key, value.strip())
        for aggregate in aggregates
        for key, values in aggregate.metadata.items()
        if not key.startswith("freqctl:") and key != "availability_zone"
        for value in values.split(",")
    }
    properties |= {
        (SEGMENT, each.name) for each in aggregates if each.name.startswith(_SEGMENT_NAME)
    }
    classes, storage = resources.nested_classes.union(resources.inventories), ""
    if resources.shared_disk:
        classes, storage = classes | {"DISK_GB"}, f"provider {resources.shared_disk}"
    elif shared := named_by(aggregates, STORAGE_PROPERTY):
        storage = LOCAL if shared == ["none"] else f"aggregate {','.join(shared)}"
    elif "DISK_GB" in classes:
        storage = "cloud" if all_share_storage else LOCAL
    return HostKind(
        zone=service.zone,
        hypervisor=hypervisor.hypervisor_type,
        resource_classes=classes,
        traits=resources.traits,
        nested_traits=resources.nested_traits,
        properties=frozenset(properties),
        hypervisor_version=hypervisor.hypervisor_version,
        storage=storage,
    )


@dataclass(frozen=True, slots=True)
class ComputeHost:
    """All that was read of one host."""

    service: Service
    hypervisor: Hypervisor
    resources: HostResources
    aggregates: Sequence[Aggregate]
    kind: HostKind
    sites: Sequence[str]  # several only by mistake

    @property
    def name(self) -> str:
        return self.service.host

    @property
    def site(self) -> str:
        return self.sites[0]

    @property
    def problem(self) -> str:
        """Why freqctl must leave it alone, if what is known of it cannot be trusted."""
        records = {"its service": self.service, "its hypervisor": self.hypervisor}
        for what, record in (records | {f"aggregate {a.name}": a for a in self.aggregates}).items():
            if record.unreadable:
                return f"{what} cannot be read: {record.unreadable}"
        if self.resources.problem or len(self.sites) == 1:
            return self.resources.problem
        sites = " and ".join(self.sites)
        return f"aggregates put it in the sites {sites}; keep one {SITE_PROPERTY}"

    def as_cloud_host(
        self, vms: Sequence[VM], region: str, failure_reasons: Sequence[str]
    ) -> CloudHost:
        service, host = self.service, self._capacity(vms)
        disabled_by: Literal["freqctl", "operator"] | None = "operator"
        reason = ""
        if service.is_disabled_by_others:
            reason = service.others_reason
        elif service.status == "disabled" and host:  # so that it can still be woken
            disabled_by = "freqctl"
        elif self.problem or not host:  # reserving everything also takes a host out
            reason = self.problem or "Placement offers no CPU or no RAM there"
        else:
            disabled_by = None
        host = host or Host(
            name=self.name,
            site=self.site,
            cores=self.hypervisor.vcpus or 1,
            ram_gb=self.hypervisor.memory_mb / MB_PER_GB or 1,
        )
        return CloudHost(
            host=replace(host, pool=self.kind.pool),
            region=region,
            up=service.state == "up",
            disabled_by=disabled_by,
            disabled_reason=reason,
            disabled_as_failed=service.is_taken_for_failed(failure_reasons),
            zone=service.zone,
            aggregates=frozenset(each.name for each in self.aggregates),
        )

    def _capacity(self, vms: Sequence[VM]) -> Host | None:
        """None when Placement offers nothing there."""
        inventories, used = self.resources.inventories, self.resources.used
        cpus = [inventories[kind] for kind in ("VCPU", "PCPU") if kind in inventories]
        ram, disk = inventories.get("MEMORY_MB"), inventories.get("DISK_GB")
        offered_cores = sum(each.offered for each in cpus)
        if not (offered_cores and ram and ram.offered):
            return None
        cores = sum(each.total for each in cpus)
        return Host(
            name=self.name,
            site=self.site,
            cores=cores,
            ram_gb=ram.total / MB_PER_GB,
            # The size stays the machine's, so what is reserved goes into the ratios.
            cpu_ratio=offered_cores / cores,
            ram_ratio=ram.offered / ram.total,
            disk_gb=disk.offered if disk else None,
            held_cores=max(0.0, used("VCPU") + used("PCPU") - sum(vm.cores for vm in vms)),
            held_ram_gb=max(0.0, used("MEMORY_MB") / MB_PER_GB - sum(vm.ram_gb for vm in vms)),
            held_disk_gb=max(0.0, used("DISK_GB") - sum(vm.disk_gb for vm in vms)),
            max_vm_cores=max(each.max_unit for each in cpus),
            max_vm_ram_gb=ram.max_unit / MB_PER_GB,
        )
