"""Best Fit Decreasing: the paper's baseline. It is Algorithm 1 made blind to cost."""

import numpy as np

from freqctl.model import VM
from freqctl.planners._cloud import Cloud
from freqctl.planners.bcf import BCF, HostLists


class BFD(BCF):
    def __init__(self, *, threshold: float = 0.25) -> None:
        super().__init__(threshold=threshold)

    def _host_lists(self, cloud: Cloud, vms: list[VM]) -> HostLists:
        """Empty hosts go by cores ascending, RAM ascending, then name."""
        count = len(cloud.hosts)
        return HostLists(cloud, vms, np.zeros(count), count - cloud.hosts.size_rank)
