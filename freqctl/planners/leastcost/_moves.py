"""Spends the migration budget on the moves that gain most."""

import heapq

from freqctl.planners._hosts import Mask
from freqctl.planners.leastcost._leads import Lead, leads
from freqctl.planners.leastcost._market import Guest, Market
from freqctl.planners.leastcost._outlook import Settings
from freqctl.planners.leastcost._trial import Trial

# A bound on a round's work, in prices for one host at one step, and what a try costs besides.
_EFFORT = 120_000_000
_EFFORT_OF_A_TRY = 5000
_NEARLY = 0.8  # a lead that gains this share of the next one's estimate need not wait for it
_SURCHARGE = 2


def improve(market: Market, settings: Settings, budget: float) -> None:
    """Try the leads, best first, and keep those that pay.

    Each move is possible in the state that the earlier ones leave, so none needs a cycle.
    """
    if budget <= 0 or not (movable := _movable(market)).any():
        return
    least_gain = settings.min_saving * abs(market.room.slot_price)
    found = list(leads(market, movable, least_gain))
    whole_budget, scarce = budget, budget < len(movable)
    if not scarce:
        _protect_hosts_to_empty(market, found)
    tries = _EFFORT // (len(market.stretch) * int(market.listed.sum()) + _EFFORT_OF_A_TRY)

    queue = sorted((-lead.gain_per_move, number, False) for number, lead in enumerate(found))
    while queue and budget > 0:
        _, number, tried = heapq.heappop(queue)
        lead = found[number]
        guests = _guests(market, lead) if tried or tries > 0 else []
        # A host with more VMs than one round may move is emptied over several rounds.
        in_parts = lead.empties is not None and len(guests) > whole_budget
        if not guests or (len(guests) > budget and not in_parts):
            continue
        tries -= len(guests)
        trial = Trial(market)
        possible = trial.send(guests, lead.offer_under)
        gain_per_move = trial.gain / len(guests) - least_gain
        if not possible or gain_per_move <= 0 or trial.saving <= 0:
            trial.undo()
        elif scarce and queue and not tried and gain_per_move < _NEARLY * -queue[0][0]:
            trial.undo()  # it gains less than was estimated, and waits for its proper turn
            heapq.heappush(queue, (-gain_per_move, number, True))
        else:
            keep = int(min(budget, len(guests)))
            if in_parts and trial.before_opening is not None:
                keep = min(keep, trial.before_opening)  # or both hosts would be on for hours
            trial.undo(keep)
            budget -= keep


def _movable(market: Market) -> Mask:
    cloud = market.cloud
    at_home: Mask = cloud.where()[: len(cloud.homes)] == cloud.homes
    return cloud.may_leave() & market.stays.settled & at_home


def _protect_hosts_to_empty(market: Market, found: list[Lead]) -> None:
    """A host that takes a VM cannot be emptied in this round, so its first VM costs extra."""
    for lead in found:
        if lead.empties is not None:
            market.surcharge[lead.empties] = _SURCHARGE * lead.gain_per_move


def _guests(market: Market, lead: Lead) -> list[Guest]:
    """The VMs that `lead` would move, or none if one of them has moved in this round."""
    if lead.empties is None:
        numbers = lead.numbers
        if any(market.cloud.has_changed(market.cloud.placed[number]) for number in numbers):
            return []
        return [market.guest(number) for number in numbers]
    guests = market.guests_on(lead.empties).values()
    changed = any(market.cloud.has_changed(guest.vm) for guest in guests)
    return [] if changed else market.largest_first(guests)
