"""Step 4: new VMs take the lowest offer, in a round or one at a time between rounds."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from freqctl.model import VM
from freqctl.model.rules import RAM_GB, size_of
from freqctl.planners._cloud import Cloud
from freqctl.planners._tables import SLACK, Loads, VMTable
from freqctl.planners.leastcost.hosts import demands
from freqctl.planners.leastcost.offers import Offers, PricedVM, TentativeMoves
from freqctl.planners.leastcost.prices import Settings

_HOSTS_TO_CLEAR = 8  # how many hosts are tried for a VM that fits nowhere
_FAILURES = 20  # after so many such VMs for which no room could be made, the cloud is full


def place_waiting(offers: Offers, budget: float) -> float:
    """Put each waiting VM on its best offer, largest first. Return what is left of `budget`."""
    waiting = _still_waiting(offers)
    together: dict[str, list[PricedVM]] = defaultdict(list)
    for priced in waiting:
        if priced.vm.group and priced.vm.group.together:
            together[priced.vm.group.name].append(priced)

    unplaced = []
    for priced in waiting:
        group = together.pop(priced.vm.group.name, None) if priced.vm.group else None
        host = _host_for_all(offers, group) if group else None
        if host is None:
            host = offers.best_host(priced)
        if host is None:
            unplaced.append(priced)
        else:
            offers.put(priced, host)
    return _make_room(offers, unplaced, budget) if unplaced else budget


def place_left_over(offers: Offers) -> None:
    """Place the VMs that had no room, where moves have opened some."""
    for priced in _still_waiting(offers):
        if (host := offers.best_host(priced)) is not None:
            offers.put(priced, host)


def _still_waiting(offers: Offers) -> list[PricedVM]:
    cloud = offers.cloud
    numbered = enumerate(cloud.waiting, start=len(cloud.placed))
    return offers.largest_first(offers.priced(n) for n, vm in numbered if not cloud.has_changed(vm))


def _host_for_all(offers: Offers, group: list[PricedVM]) -> int | None:
    """The first VM of a group that must share a host picks one that holds the others too."""
    need = np.sum([size_of(priced.vm) for priced in group], axis=0)[:, None]
    holds_all = ((offers.cloud.free >= need - SLACK) | (need == 0)).all(axis=0)
    return offers.best_host(group[0], holds_all)


def _make_room(offers: Offers, unplaced: list[PricedVM], budget: float) -> float:
    """Move VMs, whether or not that pays, until `unplaced` fit. Return the budget that is left."""
    cloud = offers.cloud
    may_leave = cloud.may_leave() & (budget > 0)
    movable = {cloud.placed[number].id for number in np.flatnonzero(may_leave).tolist()}
    movable |= {vm.id for vm in cloud.waiting if not (vm.group and vm.group.together)}
    failures = 0
    for priced in unplaced:
        spent = None
        if failures < _FAILURES:
            tries = (
                _clear(offers, priced, host, movable, budget)
                for host in _nearly_fit(offers, priced)
            )
            spent = next((moves for moves in tries if moves is not None), None)
        if spent is None:
            failures += 1
        else:
            budget -= spent
    return budget


def _nearly_fit(offers: Offers, priced: PricedVM) -> list[int]:
    rows = np.flatnonzero(offers.cloud.open_to(priced.vm))
    lacking = np.maximum(0, priced.demand[: RAM_GB + 1] - offers.cloud.free[: RAM_GB + 1, rows].T)
    return list(map(int, rows[np.argsort(offers.mean_vm.slots_for(lacking))[:_HOSTS_TO_CLEAR]]))


def _clear(
    offers: Offers, priced: PricedVM, host: int, movable: set[str], budget: float
) -> int | None:
    """Move VMs off `host` until `priced` fits, and put it there. Return the migrations spent."""
    tentative, moved, spent = TentativeMoves(offers), set(), 0
    for other in offers.largest_first(offers.vms_on(host).values()):
        migrates = other.vm.host is not None
        if offers.cloud.has_room_on(host, priced.vm):
            break
        if other.vm.id in movable and spent + migrates <= budget and tentative.send([other]):
            moved.add(other.vm.id)
            spent += migrates
    if not offers.cloud.has_room_on(host, priced.vm):
        tentative.undo()
        return None
    offers.put(priced, host)
    movable -= moved | {priced.vm.id}
    return spent


class Placer:
    """Ranks hosts for a new VM between rounds, by their offers."""

    def __init__(self, cloud: Cloud, settings: Settings) -> None:
        self._cloud = cloud
        self._settings = settings
        known = cloud.snapshot.vms and len(cloud.hosts)
        self._offers = Offers(cloud, settings) if known else None

    def rank(self, vm: VM, among: Collection[str] | None = None, limit: int = 10) -> list[str]:
        table = self._cloud.hosts
        if not len(table):
            return []
        offers, priced = self._admit(vm)
        allowed = self._cloud.open_to(priced.vm)
        hosts, asked = offers.ask(
            priced, allowed if among is None else allowed & table.named(among)
        )
        if 0 < limit < len(hosts):  # far faster than sorting them all
            among_best = asked <= np.partition(asked, limit - 1)[limit - 1]
            hosts, asked = hosts[among_best], asked[among_best]
        return [table.names[host] for host in hosts[np.argsort(asked, kind="stable")[:limit]]]

    def reserve(self, vm: VM, host: str) -> None:
        if host in self._cloud.hosts.row:
            offers, priced = self._admit(vm)
            offers.put(priced, self._cloud.hosts.row[host])

    def _admit(self, vm: VM) -> tuple[Offers, PricedVM]:
        vm = replace(vm, host=None)
        if self._offers is None:  # in a cloud without VMs, the first is taken as the mean one
            self._cloud = Cloud(replace(self._cloud.snapshot, vms=(vm,)))
            self._offers = Offers(self._cloud, self._settings)
        loads = Loads.expected(VMTable([vm]), self._cloud.snapshot)
        return self._offers, PricedVM(vm, demands(loads)[0], loads.max_stretch.item())
