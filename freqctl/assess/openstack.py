"""What OpenStack knows of hosts and VMs: from openstack-exporter's series, or from Nova itself."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime

import numpy as np

from freqctl.assess.prometheus import GB, Grid, Labels, Points, Query, Source, last_values
from freqctl.drivers.cloud import Inventory
from freqctl.model import VM, Host, HostState
from freqctl.scenario import Lifetime

STATUS = "openstack_nova_server_status"
_HOLD_NO_ROOM = ("BUILD", "DELETED", "ERROR", "SHELVED_OFFLOADED")
_STOPPED = ("SHUTOFF", "SUSPENDED", "PAUSED", "SHELVED", "SOFT_DELETED")
_MB_PER_GB = 1024


@dataclass(frozen=True, kw_only=True)
class Listing:
    """The hosts and VMs that OpenStack lists, each VM on its last host.

    A size or a ratio of 0 is unknown, and so is a site of "".
    """

    hosts: Mapping[str, Host] = field(default_factory=dict)
    vms: Mapping[str, Lifetime] = field(default_factory=dict)
    uuids: Mapping[str, str] = field(default_factory=dict)  # by libvirt's name for the VM
    flavors: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # by id, and by name
    regions: Mapping[str, str] = field(default_factory=dict)  # by site
    has_rules: bool = False  # its VMs say where they may go, as only Nova's do


def from_nova(inventory: Inventory, start: datetime, end: datetime, *, alone: bool) -> Listing:
    """Nova tells only of the present, so each VM is taken to have been as it is since its boot.

    With Nova `alone` it was there throughout, standing in for those that have been deleted.
    """
    hosts = {}
    for listed in inventory.hosts:
        is_up = listed.up or listed.disabled_by == "freqctl"
        state = _state(is_up=is_up, is_disabled=listed.disabled_by == "operator")
        hosts[listed.host.name] = replace(listed.host, state=state)
    vms = {
        vm.id: Lifetime(vm, start if alone else max(start, vm.started or start), end, vm.host)
        for vm in inventory.vms
    }
    regions = {listed.host.site: listed.region for listed in inventory.hosts}
    regions = regions if len(set(regions.values())) > 1 else {}
    return Listing(hosts=hosts, vms=vms, regions=regions, has_rules=True)


def from_exporter(source: Source, grid: Grid) -> Listing:
    def latest(metric: str, **where: str) -> list[tuple[Labels, float]]:
        return last_values(source, Query(metric, where=where), grid)

    def resources(name: str, key: str = "hostname") -> dict[tuple[str, str], float]:
        found = latest(f"openstack_placement_resource_{name}", resourcetype="[VP]CPU|MEMORY_MB")
        return defaultdict(float, {(x.get(key, ""), x["resourcetype"]): v for x, v in found})

    hosts: dict[str, Host] = {}
    # From microversion 2.88 these two read 0, but still name the hypervisors and their zones.
    ram = {x.get("hostname"): v for x, v in latest("openstack_nova_memory_available_bytes")}
    for labels, cores in latest("openstack_nova_vcpus_available"):
        name, site = labels.get("hostname", ""), labels.get("availability_zone", "")
        hosts[name] = bare_host(name, site, cores, ram.get(name, 0) / GB)
    total, reserved, ratio = map(resources, ("total", "reserved", "allocation_ratio"))
    for name in sorted({name for name, kind in total if kind != "MEMORY_MB"}):
        cores, ram_mb = total[name, "VCPU"] + total[name, "PCPU"], total[name, "MEMORY_MB"]
        offered = {
            kind: (total[name, kind] - reserved[name, kind]) * ratio[name, kind]
            for kind in ("VCPU", "PCPU", "MEMORY_MB")
        }
        hosts[name] = replace(
            hosts.get(name) or bare_host(name),
            cores=cores,
            ram_gb=ram_mb / _MB_PER_GB,
            cpu_ratio=round((offered["VCPU"] + offered["PCPU"]) / (cores or 1), 6),
            ram_ratio=round(offered["MEMORY_MB"] / (ram_mb or 1), 6),
        )

    flavors = {
        labels[key]: (_number(labels.get("vcpus")), _number(labels.get("ram")) / _MB_PER_GB)
        for labels, _ in latest("openstack_nova_flavor")
        for key in ("name", "id")
        if key in labels
    }
    vms, uuids, zones = _servers(source, grid, flavors, resources("provider_allocations", "uuid"))
    for name, zone in zones.items():
        host = hosts.get(name) or bare_host(name, zone)
        hosts[name] = replace(host, site=host.site or zone)
    by_short = {name.partition(".")[0]: name for name in hosts}
    for labels, is_up in latest("openstack_nova_agent_state", service="nova-compute"):
        name = labels.get("hostname", "")
        name = name if name in hosts else by_short.get(name.partition(".")[0], "")
        if name in hosts:
            state = _state(is_up=bool(is_up), is_disabled=labels.get("adminState") == "disabled")
            hosts[name] = replace(
                hosts[name], site=labels.get("zone") or hosts[name].site, state=state
            )
    hosts.pop("", None)
    return Listing(hosts=hosts, vms=vms, uuids=uuids, flavors=flavors)


def _servers(
    source: Source,
    grid: Grid,
    flavors: Mapping[str, tuple[float, float]],
    claims: Mapping[tuple[str, str], float],
) -> tuple[dict[str, Lifetime], dict[str, str], dict[str, str]]:
    """The VMs, their UUIDs by libvirt's name, and the zone of each host that has had one."""
    hours = grid.coarser(min(3600, 12 * grid.step_s))
    by_id: dict[str, list[Points]] = defaultdict(list)
    for each in source.read(Query(STATUS), hours):
        if each.labels.get("status") not in _HOLD_NO_ROOM:
            by_id[each.labels.get("uuid") or each.labels.get("id", "")].append(each)
    vms, uuids, zones = {}, {}, {}
    for id_, series in by_id.items():
        last = max(series, key=lambda each: (each.steps.stop, each.first))
        if not (id_ and (host := last.labels.get("hypervisor_hostname"))):
            continue
        cores, ram_gb = flavors.get(last.labels.get("flavor_id", ""), (0.0, 0.0))
        vm = VM(
            id=id_,
            cores=claims[id_, "VCPU"] + claims[id_, "PCPU"] or cores,
            ram_gb=claims[id_, "MEMORY_MB"] / _MB_PER_GB or ram_gb,
            running=last.labels.get("status") not in _STOPPED,
        )
        first = min(each.first for each in series)
        vms[id_] = Lifetime(vm, hours.time(first - 1), hours.time(last.steps.stop - 1), host)
        uuids[last.labels.get("instance_libvirt", "")] = id_
        zones[host] = last.labels.get("availability_zone", "")
    uuids.pop("", None)
    return vms, uuids, zones


def _state(*, is_up: bool, is_disabled: bool) -> HostState:
    return HostState.DOWN if not is_up else HostState.MAINTENANCE if is_disabled else HostState.ON


def bare_host(name: str, site: str = "", cores: float = 0, ram_gb: float = 0) -> Host:
    """One whose overcommit is unknown."""
    return Host(name=name, site=site, cores=cores, ram_gb=ram_gb, cpu_ratio=0, ram_ratio=0)


def _number(text: str | None) -> float:
    try:
        return float(np.nan_to_num(float(text or 0), posinf=0))
    except ValueError:
        return 0.0
