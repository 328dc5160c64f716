"""What keeps VMs from bouncing.

After a move a VM stays for `min_stay_h`. For as long again it may move on, but not back. A way
back by a third host takes two stays too, so no VM is ever back in under twice `min_stay_h`.
"""

from datetime import timedelta
from typing import NamedTuple

import numpy as np

from freqctl.planners._cloud import Cloud
from freqctl.planners._hosts import Ints, Mask
from freqctl.planners._vms import NOWHERE


class Stays(NamedTuple):
    """Both are over the placed VMs."""

    settled: Mask  # it may move again
    left: Ints  # the host to which it may not return, nor to that host's site; or NOWHERE


def stays(cloud: Cloud, min_stay_h: float) -> Stays:
    """If it is not known where a VM came from, any move might be a return."""
    count, now = len(cloud.placed), cloud.snapshot.time
    settled, left = np.ones(count, np.bool_), np.full(count, NOWHERE, np.intp)
    may_move, may_return = (now - n * timedelta(hours=min_stay_h) for n in (1, 2))
    for number, vm in enumerate(cloud.placed):
        if vm.moved and vm.moved > may_return:
            left[number] = host = cloud.hosts.row.get(vm.moved_from or "", NOWHERE)
            settled[number] = vm.moved <= may_move and host != NOWHERE
    return Stays(settled, left)
