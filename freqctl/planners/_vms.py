"""The VMs of a snapshot as arrays. A VM is its row number."""

from collections.abc import Mapping, Sequence
from itertools import chain
from math import nan
from typing import NamedTuple

import numpy as np

from freqctl.model import VM
from freqctl.model.numbers import Floats
from freqctl.planners._hosts import Ints

NOWHERE = -1


class VMTable(NamedTuple):
    """Yes is 1 and no is 0. What a VM does not give is NaN."""

    home: Floats  # the row of its host, or NOWHERE
    cores: Floats
    ram_gb: Floats
    beta: Floats
    peak_beta: Floats
    busy_cores: Floats
    max_slowdown: Floats
    running: Floats
    movable: Floats
    in_group: Floats

    @classmethod
    def of(cls, vms: Sequence[VM], host_rows: Mapping[str, int]) -> "VMTable":
        """Reads each VM once: in a large cloud, fetching them from memory is most of the work."""
        rows = (
            (
                NOWHERE if vm.host is None else host_rows[vm.host],
                vm.cores,
                vm.ram_gb,
                vm.beta,
                nan if vm.peak_beta is None else vm.peak_beta,
                nan if vm.busy_cores is None else vm.busy_cores,
                nan if vm.max_slowdown is None else vm.max_slowdown,
                vm.running,
                vm.movable,
                vm.group is not None,
            )
            for vm in vms
        )
        width = len(cls._fields)
        values = np.fromiter(chain.from_iterable(rows), np.float64, len(vms) * width)
        return cls(*values.reshape(-1, width).T)

    def take(self, rows: Ints) -> "VMTable":
        return VMTable(*(column[rows] for column in self))
