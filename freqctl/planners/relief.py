"""Moves VMs off hosts that are overloaded, or that soon will be. It is the same for any planner."""

import math
from itertools import islice

import numpy as np

from freqctl.model import VM
from freqctl.model.contention import LATEST, VARIANCE, VCPUS
from freqctl.model.numbers import Floats, Ints
from freqctl.model.rules import CORES
from freqctl.planners._cloud import Cloud
from freqctl.planners._tables import SLACK

_KEPT_SHARE, _LEAST_KEPT = 0.1, 2  # of the hour's migrations
_TOLERATED = 0.8  # a host is left alone while it has this share of the margin, so that VMs settle
_RELIEVED_LOAD = 0.9  # an overloaded host sheds VMs until its present load is under this
_VMS_TRIED = 6  # for each move; if none of them fits elsewhere, the host must wait
_MOST_MOVES = 1000  # a bound on a round's work; later rounds go on


def relieve(cloud: Cloud) -> None:
    """Plan the moves in `cloud`. Each is possible once the earlier ones are done.

    Overloaded hosts come first, and shed only as much as ends the overload. Then hosts that are
    short of headroom get it back, but not with the migrations that are kept for overload.
    """
    budget = cloud.snapshot.limits.migrations
    budget = _MOST_MOVES if budget is None else min(budget, _MOST_MOVES)
    if not (cloud.tracks_cpu and budget):
        return
    rows = np.flatnonzero(cloud.trusted & (cloud.count > 0))
    hosts, cpu = cloud.hosts, cloud.cpu[:, rows]
    overloaded = hosts.overloaded[rows]
    if cloud.keeps_headroom:
        overloaded = overloaded | (_over(cloud, cpu, rows, load=1) > 0)
    budget -= _unload(cloud, rows[overloaded], budget, overloaded=True)
    if cloud.keeps_headroom:
        cpu = cloud.cpu[:, rows]
        # VMs that were never measured count as fully busy, which is no reason to move them.
        measured = cpu[VARIANCE] > SLACK
        at_risk = measured & (cloud.lacking_cores(cpu, rows, _TOLERATED * cloud.margin) > 0)
        _unload(cloud, rows[at_risk], budget - kept_for_overload(cloud), overloaded=False)


def kept_for_overload(cloud: Cloud) -> int:
    """How many of the hour's migrations only an overloaded host may use."""
    hourly = cloud.snapshot.limits.hourly_migrations or 0
    can_overload = (cloud.used[CORES] > cloud.hosts.cores + SLACK).any()
    kept = max(_LEAST_KEPT, math.ceil(_KEPT_SHARE * hourly))
    return min(kept, hourly // 2) if can_overload else 0


def _over(cloud: Cloud, cpu: Floats, hosts: Ints | int, load: float = _RELIEVED_LOAD) -> Floats:
    """The cores that hosts with the demand `cpu` must shed to bring their latest load to `load`."""
    wanted = (cpu[LATEST] + cloud.hosts.own_cores[hosts]) / load
    return np.asarray(np.minimum(wanted, cpu[VCPUS]) - cloud.hosts.cores[hosts] - SLACK)


def _unload(cloud: Cloud, rows: Ints, budget: int, overloaded: bool) -> int:
    """Move VMs off these hosts, the worst host first. Return how many moved."""
    excess = _over if overloaded else Cloud.lacking_cores
    harm = excess(cloud, cloud.cpu[:, rows], rows) / cloud.hosts.cores[rows] * cloud.count[rows]
    moves = 0
    for host in rows[np.argsort(-harm, kind="stable")][:_MOST_MOVES].tolist():
        # What an agent measures counts, even if the VMs' samples do not explain it.
        must_move = overloaded
        while moves < budget and (must_move or excess(cloud, cloud.cpu[:, host], host) > 0):
            if not _move_one(cloud, host, overloaded):
                break
            moves, must_move = moves + 1, False
    return moves


def _move_one(cloud: Cloud, host: int, overloaded: bool) -> bool:
    """Move the smallest VM that ends the shortage, or else the one that helps most."""
    excess = _over if overloaded else Cloud.lacking_cores
    numbers = np.flatnonzero((cloud.homes == host) & cloud.may_leave())
    cpu = cloud.cpu[:, host]
    left = cpu[:, None] - cloud.vm_cpu[:, numbers]
    now, then = excess(cloud, cpu, host), excess(cloud, left, host)
    lacking = cloud.lacking_cores(left, host)
    helps = (then < now - SLACK) | ((now <= 0) & (lacking < cloud.lacking_on(host) - SLACK))
    order = np.lexsort((np.where(then <= 0, -lacking, lacking), np.maximum(then, 0)))
    vms = (cloud.placed[number] for number in numbers[order[helps[order]]].tolist())
    best = None
    for vm in islice((vm for vm in vms if not cloud.has_changed(vm)), _VMS_TRIED):
        if (target := _target(cloud, vm, host, overloaded)) is not None:
            if cloud.count[target]:  # a lesser help is better than a further host
                best = vm, target
                break
            best = best or (vm, target)
    if best:
        cloud.put(*best)
    return best is not None


def _target(cloud: Cloud, vm: VM, source: int, overloaded: bool) -> int | None:
    """Where `vm` goes: to a host in use, or else one that is on; then the nearest and cheapest."""
    hosts = cloud.hosts
    rows = np.flatnonzero(cloud.with_room_for(vm, cloud.open_to(vm)))
    rows = rows[rows != source]
    lacking = cloud.lacking_with(vm, rows)
    rows, lacking = rows[lacking <= 0], lacking[lacking <= 0]
    if not len(rows):
        return None
    empty = (cloud.count[rows] == 0) & hosts.powers_off[rows]
    cost_of_a_core = hosts.peak_w[rows, 0] * cloud.per_it_kwh[hosts.site[rows]] / hosts.cores[rows]
    leaves_site = hosts.site[rows] != hosts.site[source]
    # A VM fills a gap, unless it is in a burst and there may be no migration left to move it on.
    needs_spare = overloaded and cloud.snapshot.limits.migrations is not None
    keys = (
        lacking if needs_spare else -lacking,
        cost_of_a_core,
        leaves_site,
        empty,
        empty & ~hosts.on[rows],
    )
    return int(rows[np.lexsort(keys)[0]])
