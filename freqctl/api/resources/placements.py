"""Where a new VM should go."""

from typing import Annotated

from msgspec import Meta, Struct

from freqctl.api import policy
from freqctl.api.errors import unavailable
from freqctl.api.resources.sites import find_site
from freqctl.api.routing import Call, Route
from freqctl.controller.requests.placements import Answer
from freqctl.controller.settings import Mode
from freqctl.db import control, hosts
from freqctl.model import VM
from freqctl.protocol import Name

Size = Annotated[float, Meta(gt=0, le=1e6)]


class RecentAnswer(Struct, forbid_unknown_fields=True):
    host: Name
    cores: Size
    ram_gb: Size
    vm: Name | None = None


class PlacementRequest(Struct, forbid_unknown_fields=True):
    cores: Size
    ram_gb: Size
    count: Annotated[int, Meta(ge=1, le=1000)] = 1
    site: Name | None = None
    candidates: Annotated[list[Name], Meta(max_length=50_000)] | None = None
    recent: Annotated[list[RecentAnswer], Meta(max_length=10_000)] = []


class Placement(Struct):
    hosts: list[str]  # the best for one such VM, best first
    placements: list[str]  # one for each of `count` VMs, as far as they fit
    steer: bool  # whether a scheduler should follow it: in auto mode, unpaused, and in scope


def ask_placement(call: Call, body: PlacementRequest) -> Placement:
    """Ask where the planner would put new VMs.

    `recent` lists the caller's latest answers, which count as placed until the cloud shows them.
    """
    database, view = call.services.database, call.view()
    with database.read() as connection:
        state = control.get(connection)
        leaving = hosts.not_in_service(connection)  # the view may be a round behind
    if call.now_ms() > state.caps_until_ms:
        raise unavailable("the controller has not seen the cloud lately; see `freqctl status`")
    sites = None if body.site is None else frozenset([find_site(view, body.site).name])
    vm = VM(id="", cores=body.cores, ram_gb=body.ram_gb, sites=sites, avoid=leaving)
    recent = [Answer(each.host, each.cores, each.ram_gb, each.vm) for each in body.recent]
    best, placements = call.services.advisor.advise(view, vm, body.candidates, recent, body.count)
    if state.round_wanted is None:
        with database.write() as connection:
            control.want_round(connection, "request")
    is_acting = view.modes.placements is Mode.AUTO and state.paused is None
    is_in_scope = view.out_of_scope.isdisjoint(placements)
    return Placement(best, placements, steer=is_acting and is_in_scope)


ROUTES = [Route("POST", "/v1/placements", ask_placement, policy.ASK_PLACEMENT)]
