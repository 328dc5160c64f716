"""The hosts of the scenario: which machines are hypervisors, their sizes, sites and curves."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import median_high
from typing import Any

import numpy as np

from freqctl.assess import power
from freqctl.assess.counters import Work, by_host
from freqctl.assess.findings import counted, span, such_as
from freqctl.assess.history import History
from freqctl.assess.openstack import bare_host
from freqctl.assess.prometheus import Query, last_values
from freqctl.errors import InputError
from freqctl.model import Host, HostState
from freqctl.model.numbers import Floats

SITE_LABELS = ("site", "availability_zone", "datacenter", "dc", "zone", "az")
_NOVA_CPU_RATIO = 4.0
_USABLE_RAM = 0.95  # the rest is the hypervisor's own
_MOST_OWN_CORES, _MOST_OWN_SHARE = 2.0, 0.05  # with more than both, a host has another job too


@dataclass(frozen=True, kw_only=True)
class Given:
    """What the operator says of the cloud, for where the history does not tell."""

    usage: float = 0.2  # the share of its vCPUs that a VM keeps busy
    watts: tuple[float, float] | None = None  # idle and peak
    cores: float | None = None
    ram_gb: float | None = None
    cpu_ratio: float | None = None
    ram_ratio: float | None = None
    site: str = "nova"  # as Nova calls its one zone


def all_hosts(history: History, vms: Sequence[Work], given: Given) -> dict[str, Host]:
    hosts, findings = _hypervisors(history, vms, given), history.findings
    hosts = _sized(hosts, history, vms, given)
    hosts = _overcommitted(hosts, history, vms, given)
    busy, own = _loads(hosts, history, vms)

    osds = last_values(history.source, Query("ceph_osd_metadata"), history.grid)
    osd_hosts = ({"hostname": labels.get("hostname", "")} for labels, _ in osds)
    staying = {name for x in osd_hosts for name in history.machines.guesses(x) if name in hosts}
    for name, host in hosts.items():
        if own[name] > max(_MOST_OWN_CORES, _MOST_OWN_SHARE * host.cores):
            staying.add(name)
        may_go = name not in staying and host.in_service
        hosts[name] = replace(host, own_cores=own[name], powers_off=may_go)
    findings.assumed["Hosts that stay on"] = (
        f"{such_as(staying, 'host')}, for Ceph OSDs or other work of their own."
        if staying
        else "None was seen to do other work. One that runs Ceph, a router or the control plane "
        "cannot be switched off."
    )
    if idle := [name for name, host in hosts.items() if not host.in_service]:
        findings.assumed["Out of service"] = f"{such_as(idle, 'host')} stay as they are."
    return power.with_curves(hosts, history, busy, given.watts)


def gone(hosts: Mapping[str, Host], history: History, vms: Sequence[Work]) -> set[str]:
    """The hosts that had left by the end, and so are off whenever they are empty."""
    late = history.steps.stop - max(2, len(history.steps) // 10)
    alive = {host for vm in vms for host, steps, _ in vm.stays() if steps.stop > late}
    alive |= {name for name, scraped in history.scraped.items() if scraped[late:].any()}
    alive |= set(map(history.machines.name, history.listing.hosts))
    for name, node in history.nodes.items():
        if np.isfinite(node.busy_cores[late // 3 - 2 :]).any():
            alive.add(name)
    if silent := hosts.keys() - alive:
        history.findings.missing.append(
            f"Nothing was heard of {such_as(silent, 'host')} towards the end. They count as "
            "switched off already whenever they are empty."
        )
    return silent


def _hypervisors(history: History, vms: Sequence[Work], given: Given) -> dict[str, Host]:
    machines, findings = history.machines, history.findings
    listed = {machines.name(name): host for name, host in history.listing.hosts.items()}
    homes = {host for vm in vms for _, host in vm.hosts} - {""}
    names = homes | history.scraped.keys()
    unseen = listed.keys() - names
    if listed and (strangers := names - listed.keys()):
        # A listed host without VMs may be one of these, and would pass for a second, empty one.
        findings.missing.append(
            f"OpenStack lists none of {such_as(strangers, 'host')}"
            + (f", and {such_as(unseen, 'host')} that it lists are left out." if unseen else ".")
            + " --host-map can say which is which."
        )
    else:
        names |= {name for name in unseen if listed[name].state is not HostState.DOWN}
    if homeless := sum(not vm.hosts[0][1] for vm in vms):
        findings.rough.append(
            f"Nothing tells the hosts of {counted(homeless, 'VM')}, which are spread out as Nova "
            "spreads them; --os-cloud would."
        )
        if not listed:
            names |= history.nodes.keys()
    kinds = {_kind(name, history) for name in names} - {None}
    if not listed and (alike := {x for x in history.nodes if _kind(x, history) in kinds} - names):
        names |= alike
        findings.assumed["Empty hypervisors"] = (
            f"{such_as(alike, 'machine')} showed no VM, but are named and sized like those that do."
        )
    if others := history.nodes.keys() - names:
        findings.assumed["Other machines"] = (
            f"Only node_exporter tells of {such_as(others, 'machine')}, which are left out as "
            "no hypervisors."
        )
    if not names:
        raise InputError("nothing tells of the cloud's hosts; add --os-cloud NAME")

    def site_of(name: str) -> str:
        labels = {**history.node(name).labels, **history.labels.get(name, {})}
        named = (labels[label] for label in SITE_LABELS if labels.get(label))
        return (name in listed and listed[name].site) or next(named, "")

    sites = {name: site_of(name) for name in names}
    usual = Counter(filter(None, sorted(sites.values()))).most_common(1) or [(given.site, 0)]
    return {
        name: replace(
            listed.get(name) or bare_host(name),
            name=name,
            site=sites[name] or usual[0][0],
            # What Nova holds now, for a migration or a boot, was not held all the time.
            held_cores=0,
            held_ram_gb=0,
            held_disk_gb=0,
        )
        for name in sorted(names)
    }


def _kind(name: str, history: History) -> tuple[str, float] | None:
    """A machine's name without its numbers, and its CPUs."""
    node = history.nodes.get(name)
    return (re.sub("[0-9]+", "#", name), node.cores) if node and name[:1].isalpha() else None


def _sized(
    hosts: dict[str, Host], history: History, vms: Sequence[Work], given: Given
) -> dict[str, Host]:
    """With CPUs and RAM: as listed, seen or given, else like the others, else as needed."""

    def peak(of: str) -> float:
        sums = by_host(vms, history.grid.count, of)
        return max((float(sums[name].max()) for name in hosts), default=0.0)

    for field, flag, what in (("cores", "--host-cores", "CPUs"), ("ram_gb", "--host-ram-gb", "GB")):
        sizes = {
            name: getattr(host, field) or getattr(history.node(name), field)
            for name, host in hosts.items()
        }
        if unknown := [name for name in hosts if not sizes[name]]:
            known = list(filter(None, sizes.values()))
            if size := getattr(given, field):
                how = "as given"
            elif known:
                size, how = median_high(known), f"as is usual among the others ({flag})"
            else:
                needed = max(peak("busy_cores"), peak("cores") / _NOVA_CPU_RATIO)
                needed = needed if field == "cores" else peak("ram_gb") / _USABLE_RAM
                size = 2 ** math.ceil(math.log2(max(needed, 8)))
                how = f"the least that the fullest needs; give {flag}"
            history.findings.lacks(
                f"Nothing tells the {'RAM' if what == 'GB' else what} of {such_as(unknown, 'host')}"
                f". Each has {size:,.0f} {what}, {how}.",
                is_rough=not getattr(given, field) and len(unknown) > len(hosts) / 5,
            )
            sizes |= dict.fromkeys(unknown, size)
        hosts = {name: _with(x, field, round(sizes[name], 3)) for name, x in hosts.items()}
    return hosts


def _overcommitted(
    hosts: dict[str, Host], history: History, vms: Sequence[Work], given: Given
) -> dict[str, Host]:
    """No ratio is below what a host was seen to hold, so that the cloud fits as it really ran."""
    sentences, count = [], history.grid.count
    for size, ratio, usual, what in (
        ("cores", "cpu_ratio", _NOVA_CPU_RATIO, "vCPUs for each CPU"),
        ("ram_gb", "ram_ratio", _USABLE_RAM, "GB for each GB"),
    ):
        held, ratios = by_host(vms, count, size), {}
        for name, host in hosts.items():
            seen = math.ceil(held[name].max() / getattr(host, size) * 1000 - 1e-6) / 1000
            ratios[name] = max(seen, getattr(host, ratio) or getattr(given, ratio) or usual)
        if all(getattr(host, ratio) for host in hosts.values()):
            origin = "as OpenStack has it"
        else:
            origin = "as given" if getattr(given, ratio) else "assumed"
            origin += f" (--{ratio.replace('_', '-')})"
        sentences.append(f"{span(list(ratios.values()), '.3g')} {what}, {origin}")
        hosts = {name: _with(host, ratio, ratios[name]) for name, host in hosts.items()}
    said = "; ".join(sentences)
    history.findings.assumed["Overcommit"] = f"{said}. Never less than a host has held."
    if any(host.disk_gb is not None for host in hosts.values()):
        listed, disks = history.listing.vms, defaultdict[str, float](float)
        for vm in vms:
            if vm.id in listed:
                disks[vm.hosts[0][1]] += listed[vm.id].vm.disk_gb
        for name, host in hosts.items():
            if host.disk_gb is not None:
                hosts[name] = replace(host, disk_gb=max(host.disk_gb, disks[name]))
    return hosts


def _loads(
    hosts: Mapping[str, Host], history: History, vms: Sequence[Work]
) -> tuple[dict[str, Floats], dict[str, float]]:
    """Each host's busy share on `Grid.for_loads`, and the cores that it keeps busy besides VMs."""
    grid, size = history.grid, history.grid.for_loads.count
    places, work = grid.load_steps(), by_host(vms, grid.count)
    busy, own = {}, {}
    for name, host in hosts.items():
        is_known = np.zeros(grid.count, np.bool_)
        is_known[history.steps] = (
            history.scraped[name][history.steps] if name in history.scraped else True
        )
        steps = np.bincount(places, is_known, size)
        of_vms = np.where(steps == 3, np.bincount(places, work[name], size) / 3, np.nan)
        seen = history.node(name).busy_cores
        rest = (seen - of_vms)[np.isfinite(seen - of_vms)] if seen.size else seen
        own[name] = round(max(0.0, float(np.median(rest))), 2) if rest.size else 0.0
        busy[name] = (seen if rest.size else of_vms) / host.cores
    return busy, own


def _with(host: Host, field: str, value: Any) -> Host:
    return replace(host, **{field: value})
