"""A generated cloud, as its exporters would show it, for `freqctl assess --sample`."""

import re
import uuid
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import pairwise

import numpy as np

from freqctl.assess.prometheus import DAY_S, GB, Grid, Labels, Points, Query
from freqctl.model.numbers import Floats

START = datetime(2026, 6, 1, tzinfo=UTC)
_KINDS = ((32, 256, 125, 290), (64, 512, 175, 440))  # CPUs, GB, idle and peak watts
_FLAVORS = ((1, 4), (2, 8), (2, 8), (4, 16), (4, 8), (8, 32))


@dataclass(frozen=True)
class Scraped:
    """One series, as a server stores it."""

    metric: str
    labels: Labels
    times_s: Floats
    values: Floats


class Stored:
    """A `Source` that answers from series in memory, as Prometheus would."""

    def __init__(self, series: Iterable[Scraped]) -> None:
        self._series: dict[str, list[Scraped]] = defaultdict(list)
        for each in series:
            self._series[each.metric].append(each)

    def has(self, metric: str) -> bool:
        return bool(self._series[metric])

    def read(self, query: Query, grid: Grid) -> list[Points]:
        groups: dict[tuple[tuple[str, str], ...], list[Floats]] = defaultdict(list)
        for each in self._series[query.metric]:
            if all(
                re.fullmatch(rx, each.labels.get(label, "")) for label, rx in query.where.items()
            ):
                kept = sorted(pair for pair in each.labels.items() if pair[0] not in query.without)
                groups[tuple(kept)].append(_over_time(each, query.function, grid))
        found = []
        for labels, rows in groups.items():
            count = np.isfinite(rows).sum(axis=0)
            combined = {"count": count, "sum": np.nansum(rows, axis=0), "max": np.fmax.reduce(rows)}
            values, seen = np.where(count, combined[query.combine], np.nan), np.flatnonzero(count)
            if seen.size:
                found.append(Points(dict(labels), int(seen[0]), values[seen[0] : seen[-1] + 1]))
        return found


def _over_time(series: Scraped, function: str, grid: Grid) -> Floats:
    edges = grid.first_s + grid.step_s * np.arange(-1, grid.count)
    after = np.searchsorted(series.times_s, edges, "right")
    first, last = after[:-1], after[1:] - 1
    some = last >= first + (function == "rate")
    first, last, values, found = first[some], last[some], series.values, np.full(grid.count, np.nan)
    if function == "last_over_time":
        found[some] = values[last]
    elif function == "max_over_time":
        found[some] = np.maximum.reduceat(values[: after[-1]], first) if some.any() else ()
    elif function == "avg_over_time":
        sums = np.r_[0, np.cumsum(values)]
        found[some] = (sums[last + 1] - sums[first]) / (last + 1 - first)
    else:
        found[some] = (values[last] - values[first]) / (
            series.times_s[last] - series.times_s[first]
        )
    return found


def generate(
    hosts: int = 24, vms: int = 320, days: float = 7, scrape_s: int = 150, seed: int = 0
) -> Iterator[Scraped]:
    """Kolla's exporters, and IPMI. VMs are spread as Nova leaves them; some come, go or move."""
    random = np.random.default_rng(seed)
    times_s = START.timestamp() + np.arange(0, days * DAY_S + 1, scrape_s)
    count, kinds = len(times_s), np.array([_KINDS[number % 2] for number in range(hosts)])
    work, free_gb = np.zeros((hosts, count)), kinds[:, 1].astype(float)

    def target(host: int, port: int) -> Labels:
        return {"instance": f"192.0.{2 + host // 250}.{1 + host % 250}:{port}"}

    for number in range(vms):
        cores, ram_gb = _FLAVORS[random.integers(len(_FLAVORS))]
        busy = cores * _usage(random, times_s)
        cuts = [0, count]
        if random.random() < 0.2:
            cuts[random.integers(2)] = int(random.integers(2, count - 2))
        elif random.random() < 0.05:
            cuts.insert(1, int(random.integers(2, count - 2)))
        name, id_ = f"instance-{number:08x}", str(uuid.UUID(bytes=random.bytes(16)))
        for first, stop in pairwise(cuts):
            host = int(np.argmax(free_gb / kinds[:, 1]))
            free_gb[host] -= ram_gb
            work[host, first:stop] += busy[first:stop]
            labels, during = {**target(host, 9177), "domain": name}, times_s[first:stop]
            counter = np.cumsum(busy[first:stop]) * scrape_s + (0 if first else 1e6)
            yield Scraped("libvirt_domain_info_cpu_time_seconds_total", labels, during, counter)
            for metric, more, value in (
                ("libvirt_domain_info_virtual_cpus", {}, cores),
                ("libvirt_domain_info_maximum_memory_bytes", {}, ram_gb * GB),
                ("libvirt_domain_openstack_info", {"instance_id": id_}, 1),
            ):
                yield Scraped(metric, labels | more, during, np.broadcast_to(value, during.shape))

    for host, (cores, ram_gb, idle_w, peak_w) in enumerate(kinds.tolist()):
        name, node = f"compute-{host + 1:02}", target(host, 9100)
        busy = np.minimum(1, (work[host] + 0.4) / cores)
        idle_s = np.cumsum(1 - busy) * scrape_s
        for cpu in range(cores):
            labels = {**node, "cpu": str(cpu), "mode": "idle"}
            yield Scraped("node_cpu_seconds_total", labels, times_s, idle_s)
        watts = (idle_w + (peak_w - idle_w) * busy**0.8) * random.normal(1, 0.01, count)
        bmc = {"instance": f"{name}-bmc.example.org"}
        yield Scraped("ipmi_dcmi_power_consumption_watts", bmc, times_s, watts.round())
        for metric, its, value in (
            ("libvirt_up", target(host, 9177), 1),
            ("node_memory_MemTotal_bytes", node, ram_gb * GB),
            ("node_uname_info", {**node, "nodename": name}, 1),
        ):
            yield Scraped(metric, its, times_s, np.broadcast_to(value, count))


def _usage(random: np.random.Generator, times_s: Floats) -> Floats:
    """Mostly little, with office hours, noise and a burst now and then."""
    level, hour = min(0.6, random.lognormal(-2.3, 0.8)), times_s / 3600 % 24
    day = 1 + random.uniform(0, 0.7) * np.cos((hour - random.normal(13, 2)) * np.pi / 12)
    slots = ((times_s - times_s[0]) // 1200).astype(np.intp)
    bursts = (random.random(slots[-1] + 1) < 0.01) * random.uniform(0.3, 0.9, slots[-1] + 1)
    usage = level * day * random.lognormal(0, 0.2, len(times_s)) + bursts[slots]
    return np.asarray(usage.clip(0.002, 1))
