"""Reads each machine's name, size, clock and load from node_exporter."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np

from freqctl.assess.host_names import Machines
from freqctl.assess.prometheus import (
    GB,
    Grid,
    Labels,
    Query,
    Source,
    joined,
    last_values,
    whole_steps,
)
from freqctl.model.numbers import Floats

CPU_TIME = "node_cpu_seconds_total"


@dataclass(kw_only=True)
class Node:
    """One machine, as node_exporter shows it. A figure of 0 is unknown."""

    labels: Labels = field(default_factory=dict)
    cores: float = 0
    ram_gb: float = 0
    min_mhz: float = 0
    max_mhz: float = 0
    serial: str = ""
    busy_cores: Floats = field(default_factory=lambda: np.empty(0))  # on `Grid.for_loads`, or none


class NodeExporter:
    """Tells `machines` of its names at once. Ask for `nodes` when those are final."""

    def __init__(self, source: Source, grid: Grid, machines: Machines) -> None:
        self._source, self._grid, self._machines = source, grid, machines
        cpus = Query(CPU_TIME, where={"mode": "idle"}, combine="count", without=("cpu", "mode"))
        self._cores = last_values(source, cpus, grid)
        self._ram = last_values(source, Query("node_memory_MemTotal_bytes", "max_over_time"), grid)
        self.targets = [labels for labels, _ in (*self._cores, *self._ram)]
        machines.add_targets(self.targets)
        pairs = {
            (machines.word_for({**labels, "nodename": ""}), labels.get("nodename", ""))
            for labels, _ in last_values(source, Query("node_uname_info"), grid)
        }
        # A name that many have is a default, such as localhost.
        uses = Counter(name for _, name in pairs)
        for word, name in sorted(pairs):
            if name and not name.startswith("localhost") and uses[name] <= 2:
                machines.tie(word, name)

    def nodes(self) -> dict[str, Node]:
        source, grid, name_of = self._source, self._grid, self._machines.of
        nodes: dict[str, Node] = defaultdict(Node)
        found = {"cores": (self._cores, 1.0), "ram_gb": (self._ram, 1 / GB)}
        for edge in ("min", "max"):
            metrics = (f"node_cpu_{kind}frequency_{edge}_hertz" for kind in ("", "scaling_"))
            query = Query(next(filter(source.has, metrics), ""), combine="max", without=("cpu",))
            found[f"{edge}_mhz"] = last_values(source, query, grid), 1e-6
        for name, (values, unit) in found.items():
            for labels, value in values:
                nodes[name_of(labels)].labels = labels
                setattr(nodes[name_of(labels)], name, value * unit)
        for labels, _ in last_values(source, Query("node_dmi_info"), grid):
            nodes[name_of(labels)].serial = labels.get("product_serial", "")

        idle = defaultdict(list)
        query = Query(CPU_TIME, "rate", {"mode": "idle|iowait"}, "sum", ("cpu", "mode"))
        for each in source.read(query, grid.for_loads):
            idle[name_of(each.labels)].append(each)
        for name, series in idle.items():
            node = nodes[name]
            node.busy_cores = whole_steps(node.cores - joined(series).on(grid.for_loads)).clip(0)
        return dict(nodes)
