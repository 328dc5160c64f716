"""Reads each VM's CPU counter and size from the four libvirt exporters and from Ceilometer."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import chain

import numpy as np

from freqctl.assess.prometheus import GB, NAME_LABELS, Grid, Labels, Points, Query, Source

_MOST_POINTS = 30_000_000  # of VMs' counters, each of which takes 16 bytes while it is read
_SHUTTING_DOWN = 4  # libvirt's states from this one on do not run
# The label of the VM's UUID, in the exporters that have it in a metric of its own.
_UUID_METRICS = {"libvirt_domain_openstack_info": "instance_id", "libvirt_domain_info_meta": "uuid"}


@dataclass(frozen=True, kw_only=True)
class Exporter:
    """One exporter's metrics. Of several for one thing, the first that has the VM counts."""

    name: str
    cpu_time: str
    seconds: float = 1.0  # in one unit of `cpu_time`
    key: str  # the label that tells one target's VMs apart
    cores: tuple[Query, ...]
    ram: tuple[tuple[str, float], ...]  # with the GB in one unit
    states: tuple[str, ...] = ()


def _most(metric: str) -> Query:
    return Query(metric, "max_over_time")


CEILOMETER = Exporter(
    name="Ceilometer",
    cpu_time="ceilometer_cpu",
    seconds=1e-9,
    key="resource",
    cores=(_most("ceilometer_vcpus"),),
    ram=(("ceilometer_memory", 1 / 1024), ("ceilometer_memory_available", 1 / 1024)),
)
# Where two tell of one VM at one time, the earlier counts.
EXPORTERS = (
    Exporter(
        name="a libvirt exporter",  # inovex's, Tinkoff's or kumina's
        cpu_time="libvirt_domain_info_cpu_time_seconds_total",
        key="domain",
        cores=(_most("libvirt_domain_info_virtual_cpus"), _most("libvirt_domain_vcpu_current")),
        ram=(
            ("libvirt_domain_info_maximum_memory_bytes", 1 / GB),
            ("libvirt_domain_info_memory_usage_bytes", 1 / GB),
        ),
        states=("libvirt_domain_info_state", "libvirt_domain_info_vstate"),
    ),
    Exporter(
        name="libvirtd_exporter",  # vexxhost's
        cpu_time="libvirtd_domain_cpu_time",
        seconds=1e-9,
        key="uuid",
        cores=(Query("libvirtd_domain_vcpu_time", combine="count", without=("vcpu",)),),
        ram=(
            ("libvirtd_domain_balloon_maximum", 1024 / GB),
            ("libvirtd_domain_balloon_current", 1024 / GB),
        ),
        states=("libvirtd_domain_domain_state",),
    ),
    CEILOMETER,
)


@dataclass(slots=True, kw_only=True)
class Domain:
    """One VM on one host, as one series shows it. A size of 0 is unknown."""

    exporter: Exporter
    counter: Points  # in CPU seconds
    uuid: str
    name: str  # libvirt's, such as instance-0000002a
    cores: float
    ram_gb: float
    was_stopped: bool  # at some time
    host: str = ""  # what its machine is called, once that is known

    @property
    def labels(self) -> Labels:
        return self.counter.labels


def read_domains(source: Source, start: datetime, end: datetime) -> tuple[Grid, list[Domain]]:
    """On the finest steps that the memory and the scrapes allow."""

    def read_counters(grid: Grid) -> list[list[Points]]:
        return [source.read(Query(exporter.cpu_time), grid) for exporter in EXPORTERS]

    grid = Grid.between(start, end)
    if grid.count > 300:
        vm_seconds = _vms_at_end(source, grid) * grid.count * grid.step_s
        grid = Grid.between(start, end, vm_seconds / _MOST_POINTS)
    counters = read_counters(grid)
    as_scraped = Grid.between(start, end, _usual_gap(chain(*counters)) * grid.step_s)
    if as_scraped != grid:
        grid, counters = as_scraped, read_counters(as_scraped)
    pairs = zip(EXPORTERS, counters, strict=True)
    return grid, [each for exporter, its in pairs for each in _domains(source, grid, exporter, its)]


def read_heartbeats(source: Source, grid: Grid, domains: Iterable[Domain]) -> list[Points]:
    """Whether each exporter was up. That tells a hypervisor without VMs from one not scraped."""
    beats = source.read(Query("libvirt_up", "max_over_time"), grid)
    jobs = {each.labels.get("job", "") for each in domains if each.exporter.key == "uuid"}
    if not beats:
        jobs |= {each.labels.get("job", "") for each in domains if each.exporter is not CEILOMETER}
    if jobs := {job for job in jobs if job.replace("-", "_").isidentifier()}:
        # A job may scrape other exporters too, on other ports.
        ports = {each.labels.get("instance", "").partition(":")[2] for each in domains}
        ups = source.read(Query("up", "max_over_time", {"job": "|".join(sorted(jobs))}), grid)
        beats += [x for x in ups if x.labels.get("instance", "").partition(":")[2] in ports]
    return [each for each in beats if np.nanmax(each.values) > 0]


def _vms_at_end(source: Source, grid: Grid) -> float:
    hours = grid.coarser(12 * grid.step_s)
    last = replace(hours, first_s=hours.last_s, count=1)
    counts = (Query(each.cpu_time, combine="count", without=(each.key,)) for each in EXPORTERS)
    return sum(target.values[0] for query in counts for target in source.read(query, last))


def _usual_gap(counters: Iterable[Points]) -> int:
    """The steps from one sample to the next: more than 1 where scrapes are rarer than steps."""
    gaps = [np.diff(np.flatnonzero(np.isfinite(each.values))) for each in counters]
    usual = [np.mean(each[each <= 2 * np.median(each)]) for each in gaps if each.size]
    return int(np.ceil(np.median(usual) - 0.1)) if usual else 1


def _domains(
    source: Source, grid: Grid, exporter: Exporter, counters: list[Points]
) -> Iterator[Domain]:
    """Each counter with its VM's size, state and UUID, which other series have."""
    if not counters:
        return

    def key(labels: Labels) -> tuple[str, ...]:
        # Never the VM alone: while it migrates two hosts have it, and a name may be on several.
        return tuple(labels.get(label, "") for label in (exporter.key, "instance", *NAME_LABELS))

    def largest(queries: Iterable[tuple[Query, float]]) -> dict[tuple[str, ...], float]:
        found: dict[tuple[str, ...], float] = {}
        for query, unit in queries:
            if all(key(each.labels) in found for each in counters):
                break
            values: dict[tuple[str, ...], float] = defaultdict(float)
            for each in source.read(query, grid.for_sizes):
                value = float(np.nanmax(each.values)) * unit
                values[key(each.labels)] = max(values[key(each.labels)], value)
            found = values | found
        return defaultdict(float, found)

    cores = largest((query, 1.0) for query in exporter.cores)
    ram_gb = largest((_most(metric), unit) for metric, unit in exporter.ram)
    states = largest((_most(metric), 1.0) for metric in exporter.states)
    uuids = {}
    for metric, label in _UUID_METRICS.items() if exporter.key == "domain" else ():
        for each in source.read(_most(metric), grid.for_sizes):
            uuids[key(each.labels)] = each.labels.get(label, "")
    for counter in counters:
        labels, its = counter.labels, key(counter.labels)
        np.multiply(counter.values, exporter.seconds, out=counter.values)
        yield Domain(
            exporter=exporter,
            counter=counter,
            uuid=labels.get("uuid") or labels.get("resource") or uuids.get(its, ""),
            name=labels.get("domain") or labels.get("resource_name", "").rpartition(":")[2],
            cores=cores[its],
            ram_gb=ram_gb[its],
            was_stopped=states[its] >= _SHUTTING_DOWN,
        )
