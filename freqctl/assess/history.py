"""Reads all that Prometheus has of a cloud, and files it under each host's and VM's one name."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime

import numpy as np

from freqctl.assess import counters, openstack
from freqctl.assess.counters import Work
from freqctl.assess.findings import Findings
from freqctl.assess.host_names import Machines, name_hosts
from freqctl.assess.node_exporter import CPU_TIME, Node, NodeExporter
from freqctl.assess.openstack import Listing
from freqctl.assess.prometheus import Grid, Labels, Points, Source
from freqctl.assess.vm_exporters import EXPORTERS, Domain, read_domains, read_heartbeats
from freqctl.model.numbers import Mask

# Any of these shows that a server has history to assess.
TELLING_METRICS = (*(each.cpu_time for each in EXPORTERS), openstack.STATUS, CPU_TIME)

_TOO_MANY_AT_ONCE = 3  # so many VMs do not begin or end together, leaving their host silent


@dataclass(kw_only=True)
class History:
    """What is known of a cloud. With Nova alone that is only the `listing`."""

    source: Source
    grid: Grid
    steps: range  # those of the grid that have data; step 0 only gives counters their start
    listing: Listing
    machines: Machines = field(default_factory=Machines)
    vms: Sequence[Work] = ()
    scraped: Mapping[str, Mask] = field(default_factory=dict)  # by each host with a VM exporter
    nodes: Mapping[str, Node] = field(default_factory=dict)
    labels: Mapping[str, Labels] = field(default_factory=dict)  # of each host's VM exporter
    exporters: Sequence[str] = ()
    is_openstack: bool = True
    findings: Findings = field(default_factory=Findings)  # each later step adds its own

    @property
    def start(self) -> datetime:
        return self.grid.time(self.steps.start - 1)

    @property
    def end(self) -> datetime:
        return self.grid.time(self.steps.stop - 1)

    def node(self, name: str) -> Node:
        return self.nodes.get(name) or Node()


def read(
    source: Source,
    start: datetime,
    end: datetime,
    nova: Listing | None = None,
    host_map: Mapping[str, str] | None = None,
) -> History | None:
    """None if there is no sample of a VM or a host in that time."""
    grid, domains = read_domains(source, start, end)
    machines = Machines(host_map)
    node_exporter = NodeExporter(source, grid, machines)
    beats = read_heartbeats(source, grid, domains)
    exported = openstack.from_exporter(source, grid)
    listing = replace(nova, uuids=exported.uuids, flavors=exported.flavors) if nova else exported

    _identify(domains, listing)
    name_hosts(machines, domains, beats, node_exporter.targets, listing, exported)
    nodes = node_exporter.nodes()
    scraped = counters.scraped_steps(domains, ((machines.of(x.labels), x) for x in beats), grid)
    steps = _steps_with_data(grid, domains, beats, nodes.values(), bool(exported.vms))
    if not steps:
        return None
    beat_labels = {machines.of(each.labels): each.labels for each in beats}

    def went_on(host: str, silence: slice, vms: Sequence[Work]) -> bool:
        """Whether it was only the exporter that fell silent. Best is to see the host stay busy."""
        busy = nodes.get(host, Node()).busy_cores[silence.start // 3 + 1 : silence.stop // 3]
        if np.isfinite(busy).any() and np.nanmean(busy) < sum(x.busy_cores.mean() for x in vms) / 2:
            return False
        return host in beat_labels or len(vms) >= _TOO_MANY_AT_ONCE

    vms = counters.work_of_vms(domains, scraped, grid)
    counters.carry_through_silence(vms, scraped, steps, went_on)
    for vm in vms:
        if 0 < vm.first < steps.start and vm.guessed_steps:
            vm.guessed_steps -= 1  # that step only gave its counter a start, and is left out
    scraped.pop("", None)
    names = [each.name for each in EXPORTERS if any(x.exporter is each for x in domains)]
    names += ["node_exporter"] * bool(nodes) + ["openstack-exporter"] * bool(exported.hosts)
    has_nova_vms = any(x.name.startswith("instance-") or not x.name for x in domains)
    return History(
        source=source,
        grid=grid,
        steps=steps,
        listing=listing,
        machines=machines,
        vms=vms,
        scraped=scraped,
        nodes=nodes,
        labels=beat_labels | {each.host: each.labels for each in domains},
        exporters=names,
        is_openstack=has_nova_vms or bool(listing.hosts),
    )


def _identify(domains: Sequence[Domain], listing: Listing) -> None:
    """Give each series its VM's UUID, if anything ties its name to just one."""
    by_name: dict[str, set[str]] = defaultdict(set)
    for domain in domains:
        if domain.uuid:
            by_name[domain.name].add(domain.uuid)
    for domain in domains:
        if not domain.uuid:
            found = by_name[domain.name]
            domain.uuid = min(found) if len(found) == 1 else listing.uuids.get(domain.name, "")
        if not (domain.cores and domain.ram_gb):
            flavor = domain.labels.get("flavor_id") or domain.labels.get("flavor_name", "")
            cores, ram_gb = listing.flavors.get(flavor, (0, 0))
            domain.cores, domain.ram_gb = domain.cores or cores, domain.ram_gb or ram_gb


def _steps_with_data(
    grid: Grid,
    domains: Sequence[Domain],
    beats: Iterable[Points],
    nodes: Iterable[Node],
    has_listed_vms: bool,
) -> range:
    """Retention may have cut the start off, and the last scrape may be long ago."""
    if domains:
        first = min(each.counter.first for each in domains)
        # The first sample only gives counters their start, unless the step before it was watched.
        is_whole = first == 1 or any(each.first < first for each in beats)
        return range(first + (not is_whole), max(each.counter.steps.stop for each in domains))
    loads = [np.isfinite(node.busy_cores) for node in nodes if node.busy_cores.size]
    if (seen := np.flatnonzero(np.any(loads, axis=0))).size:
        # Each stands for three steps, and those at the ends were left out.
        offset = (grid.for_loads.first_s - grid.first_s) // grid.step_s
        return range(max(1, offset + 3 * seen[0] - 5), min(grid.count, offset + 3 * seen[-1] + 4))
    return range(1, grid.count if has_listed_vms else 1)
