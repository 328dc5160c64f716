"""Spends the migration budget on the moves that gain most."""

import heapq
from collections.abc import Hashable

from freqctl.planners._hosts import Mask
from freqctl.planners.leastcost._leads import Lead, leads
from freqctl.planners.leastcost._market import Guest, Market
from freqctl.planners.leastcost._outlook import Settings
from freqctl.planners.leastcost._trial import Trial

# A bound on a round's work, in prices for one host at one step, and what a try costs besides.
_EFFORT = 120_000_000
_EFFORT_OF_A_TRY = 5000
_SECOND_PASS = 0.03  # follows a first that moved this share of the VMs
_NEARLY = 0.8  # a lead that gains this share of the next one's estimate need not wait for it
_SURCHARGE = 2


def improve(market: Market, settings: Settings, budget: float) -> None:
    """Each move is possible in the state that the earlier ones leave, so none needs a cycle."""
    search = _Search(market, settings, budget)
    if search.make_a_pass() > _SECOND_PASS * len(market.cloud.placed):
        search.make_a_pass()  # the moves have opened room that the first estimates did not know of


class _Search:
    def __init__(self, market: Market, settings: Settings, budget: float) -> None:
        self._market = market
        self._least_gain = settings.min_saving * abs(market.room.slot_price)
        self._budget = self._whole_budget = budget
        self._scarce = budget < len(market.cloud.placed)
        effort = len(market.stretch) * int(market.listed.sum()) + _EFFORT_OF_A_TRY
        self._tries = _EFFORT // effort

    def make_a_pass(self) -> int:
        """Try the leads, best first, and keep those that pay. Return how many VMs moved."""
        found, moved = self._find_leads(), 0
        # By how much offers have risen since the estimates, at least, for each kind of VM.
        risen: dict[Hashable, float] = {}
        queue = sorted((-lead.gain_per_move, number, False) for number, lead in enumerate(found))
        while queue and self._budget > 0:
            _, number, tried = heapq.heappop(queue)
            lead = found[number]
            guests = self._guests(lead) if tried or self._tries > 0 else []
            if not guests:
                continue
            kind, estimate = self._kind_of(guests[0]), lead.gain_per_move * len(guests)
            if estimate <= risen.get(kind, 0) and not tried:
                continue

            self._tries -= len(guests)
            trial = Trial(self._market)
            possible = trial.send(guests, lead.offer_under)
            if moved and len(guests) == 1 and not possible:
                risen[kind] = estimate
            gain = trial.gain / len(guests) - self._least_gain
            if not possible or gain <= 0 or trial.saving <= 0:
                trial.undo()
            elif self._scarce and queue and not tried and gain < _NEARLY * -queue[0][0]:
                trial.undo()  # it gains less than was estimated, and waits for its proper turn
                heapq.heappush(queue, (-gain, number, True))
            else:
                moved += self._keep(trial)
        return moved

    def _find_leads(self) -> list[Lead]:
        market = self._market
        if self._budget <= 0 or self._tries <= 0 or not (movable := _movable(market)).any():
            return []
        found = list(leads(market, movable, self._least_gain))
        # A host that takes a VM cannot be emptied in this round, so its first VM costs extra.
        market.surcharge[:] = 0
        for lead in found:
            if lead.empties is not None and not self._scarce:
                market.surcharge[lead.empties] = _SURCHARGE * lead.gain_per_move
        return found

    def _guests(self, lead: Lead) -> list[Guest]:
        """The VMs that `lead` would move; none if one has moved already, or they are too many."""
        market, cloud = self._market, self._market.cloud
        if lead.empties is None:
            spent = any(cloud.has_changed(cloud.placed[number]) for number in lead.numbers)
            if spent or len(lead.numbers) > self._budget:
                return []
            return list(map(market.guest, lead.numbers))
        guests = market.guests_on(lead.empties).values()
        spent = any(cloud.has_changed(guest.vm) for guest in guests)
        # A host with more VMs than one round may move is emptied over several rounds.
        if spent or self._budget < len(guests) <= self._whole_budget:
            return []
        return market.largest_first(guests)

    def _kind_of(self, guest: Guest) -> Hashable:
        """VMs of a kind compete for the same room."""
        cloud, vm = self._market.cloud, guest.vm
        return vm.cores, vm.ram_gb, cloud.zone.item(cloud.home_of(vm)), vm.sites, vm.group, vm.avoid

    def _keep(self, trial: Trial) -> int:
        """Keep as many of its moves as the budget allows."""
        keep = int(min(self._budget, trial.moves))
        if keep < trial.moves and trial.before_opening is not None:
            keep = min(keep, trial.before_opening)  # or both hosts would be on for hours
        trial.undo(keep)
        self._budget -= keep
        return keep


def _movable(market: Market) -> Mask:
    cloud = market.cloud
    at_home: Mask = cloud.where()[: len(cloud.homes)] == cloud.homes
    return cloud.may_leave() & market.stays.settled & at_home
