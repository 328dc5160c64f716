"""Empty hosts that differ only in name make the same offers, so one speaks for all."""

import numpy as np

from freqctl.planners._hosts import Ints, Mask


class Twins:
    def __init__(self, kind: Ints, unique: Mask) -> None:
        """A host that is `unique` has no twins, whatever its kind."""
        empty = np.flatnonzero(~unique)
        empty = empty[np.argsort(kind[empty], kind="stable")]
        follows = np.diff(kind[empty], prepend=-1) == 0
        self.listed = np.ones(len(kind), np.bool_)  # the hosts that are worth asking
        self.listed[empty[follows]] = False
        self._next = np.arange(len(kind))  # who speaks for a host's twins once it is in use
        self._next[empty[:-1][follows[1:]]] = empty[follows]

    def open(self, host: int) -> None:
        """`host` has got its first VM."""
        self.listed[host] = self.listed[self._next.item(host)] = True
