"""Moves that are made on approval: what they gain is counted, and they can be taken back."""

import math
from collections.abc import Sequence

from freqctl.planners.leastcost._market import Guest, Market

_MANY = 40  # from this many VMs on, those of one size follow each other without asking for offers


class Trial:
    def __init__(self, market: Market) -> None:
        self._market = market
        self._made: list[tuple[Guest, int]] = []  # each VM, and the host that it left
        self.saving = 0.0  # an hour's, after the fees
        self.gain = 0.0  # the same, counting the worth of free room too
        self.before_opening: int | None = None  # how many moves came before one to an empty host

    @property
    def moves(self) -> int:
        return len(self._made)

    def send(self, guests: Sequence[Guest], under: float = math.inf) -> bool:
        """Move each VM to its best offer. False if one gets none, or the first none `under`."""
        market, target, last_size = self._market, None, None
        for guest in guests:
            size = guest.vm.cores, guest.vm.ram_gb
            follows = len(guests) >= _MANY and size == last_size
            if target is None or not (follows and market.takes(guest, target)):
                target = market.best_host(guest, under=under)
            if target is None:
                return False
            self._move(guest, target)
            last_size, under = size, math.inf
        return True

    def undo(self, keep: int = 0) -> None:
        """Take back all but the first `keep` moves."""
        while len(self._made) > keep:
            self._market.put(*self._made.pop())

    def _move(self, guest: Guest, target: int) -> None:
        market, cloud = self._market, self._market.cloud
        source = cloud.host_of(guest.vm)
        if self.before_opening is None and cloud.count.item(target) == 0:
            self.before_opening = len(self._made)
        fee = market.fee(guest, target)
        cost, net = market.cost.item, market.net.item
        self.saving += cost(source) + cost(target) - fee
        self.gain += net(source) + net(target) - fee
        market.put(guest, target)
        self.saving -= cost(source) + cost(target)
        self.gain -= net(source) + net(target)
        self._made.append((guest, source))
