"""A round with any planner: relief first, then its savings, all held to `max_overload`.

The controller and the simulator call these functions, and never a planner's own methods.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from freqctl.model import VM, Placer, Plan, Planner, Snapshot
from freqctl.model.rules import Occupancy, violations
from freqctl.planners._cloud import Cloud, overcommits
from freqctl.planners._tables import SLACK, host_table, ints
from freqctl.planners.relief import kept_for_overload, relieve
from freqctl.planners.site_caps import has_ceilings, lowered


def plan_round(planner: Planner, snapshot: Snapshot) -> Plan:
    """Relief, and then what `planner` makes of the cloud that relief leaves.

    `Plan.relief` names the relief's moves, which come first in `Plan.migrations`. State the budget
    as `limits.after_migrations(sent_in_the_last_hour)`. The planner's moves and caps are dropped
    where they would leave a host too little headroom. A plan that breaks a placement rule is not
    mended, so check the result with `rules.violations`. Last come the caps that a site's ceiling
    needs.
    """
    ceilings = has_ceilings(snapshot)
    if not (ceilings or overcommits(snapshot) or host_table(snapshot.hosts).any_overloaded):
        return planner.plan(snapshot)
    cloud = Cloud(snapshot)
    relieve(cloud)
    relief = cloud.plan().migrations
    relieved = _for_savings(snapshot, relief, cloud)
    plan = planner.plan(relieved)
    if not isinstance(plan, Plan) or not _names_only_known(plan, cloud):
        return plan  # the caller's check says what is wrong with it
    if not _keeps_headroom(plan, cloud):
        if violations(relieved, plan):
            return plan
        plan, cloud = _trimmed(plan, planner, relieved)
    caps = _safe_caps(plan, cloud)
    return replace(
        plan,
        migrations={**relief, **plan.migrations},
        caps_mhz=lowered(cloud, caps) if ceilings else caps,
        relief=frozenset(relief),
    )


def plan_relief(snapshot: Snapshot) -> Plan:
    """Relief alone, which may spend all of `limits.migrations`. It has migrations and no caps.

    Each move fits once those before it are done. Mark VMs that are moving already as immovable,
    and show them on their targets, or their hosts are relieved twice.
    """
    cloud = Cloud(snapshot)
    relieve(cloud)
    moves = cloud.plan().migrations
    return Plan(migrations=moves, relief=frozenset(moves))


def placer_for(planner: Planner, snapshot: Snapshot) -> Placer:
    """The planner's placer, with the hosts that keep their headroom ranked ahead of the rest."""
    placer, cloud = planner.placer(snapshot), Cloud(snapshot)
    return _HeadroomFirst(placer, cloud) if cloud.keeps_headroom else placer


class _HeadroomFirst:
    def __init__(self, placer: Placer, cloud: Cloud) -> None:
        self._placer, self._cloud = placer, cloud

    def rank(self, vm: VM, among: Collection[str] | None = None, limit: int = 10) -> list[str]:
        cloud, hosts = self._cloud, self._cloud.hosts
        asked = np.ones(len(hosts), np.bool_) if among is None else hosts.named(among)
        safe = cloud.with_headroom_for(vm, np.flatnonzero(asked))
        if len(safe) == asked.sum():
            return self._placer.rank(vm, among, limit)
        ranked = self._placer.rank(vm, [hosts.names[host] for host in safe.tolist()], limit)
        if len(ranked) < limit:  # the rest go by how little they lack
            asked[safe] = False
            rest = [hosts.names[host] for host in np.flatnonzero(asked).tolist()]
            rows = ints(hosts.row[name] for name in self._placer.rank(vm, rest, len(rest)))
            order = np.argsort(cloud.lacking_with(vm, rows) / hosts.cores[rows], kind="stable")
            ranked = [*ranked, *(hosts.names[host] for host in rows[order][: limit - len(ranked)])]
        return ranked

    def reserve(self, vm: VM, host: str) -> None:
        self._placer.reserve(vm, host)
        if host in self._cloud.hosts.row:
            self._cloud.put(replace(vm, host=None), self._cloud.hosts.row[host])


def _for_savings(snapshot: Snapshot, relief: Mapping[str, str], cloud: Cloud) -> Snapshot:
    """The snapshot once the relief is done, with the migrations that savings may use."""
    limits, vms = snapshot.limits, snapshot.vms
    if limits.migrations is not None:
        hourly, kept = limits.hourly_migrations or 0, kept_for_overload(cloud)
        left = max(0, limits.migrations - len(relief) - kept)
        limits = replace(limits, migrations=left, migrations_per_hour=hourly - kept)
    if relief:
        vms = cloud.vms_once_moved()
    return replace(snapshot, vms=vms, limits=limits)


def _names_only_known(plan: Plan, cloud: Cloud) -> bool:
    moves = {**plan.placements, **plan.migrations}
    hosts_known = {*moves.values(), *plan.caps_mhz} <= cloud.hosts.row.keys()
    return hosts_known and (not moves or moves.keys() <= cloud.vms.number.keys())


def _keeps_headroom(plan: Plan, cloud: Cloud) -> bool:
    """Carry out `plan` in `cloud`, and say whether each host that gets a VM can afford it."""
    moves = {**plan.placements, **plan.migrations}
    if not moves:
        return True
    if any(cloud.has_changed(cloud.vms.all[cloud.vms.number[id_]]) for id_ in moves):
        return False  # it moves a VM that relief has moved
    cloud.carry_out(plan)
    if not cloud.keeps_headroom:
        return True
    rows = ints(cloud.hosts.row[host] for host in set(moves.values()))
    lacking = cloud.lacking_cores(cloud.cpu[:, rows], rows) > SLACK
    return not (lacking | cloud.hosts.overloaded[rows]).any()


def _trimmed(plan: Plan, planner: Planner, snapshot: Snapshot) -> tuple[Plan, Cloud]:
    """Keep the moves that fit one after the other. A new VM may get another host."""
    rules, cloud = Occupancy(snapshot), Cloud(snapshot)

    def move(vm: VM, host: str, headroom: bool = True) -> bool:
        row = cloud.hosts.row[host]
        if rules.why_not(vm, host) or (
            headroom and not cloud.with_headroom_for(vm, ints([row])).size
        ):
            return False
        rules.put(vm, host)
        cloud.put(vm, row)
        return True

    left = {**plan.placements, **plan.migrations}
    while moved := [id_ for id_, host in left.items() if move(rules.vms[id_], host)]:
        for id_ in moved:
            del left[id_]
    if homeless := [rules.vms[id_] for id_ in left if id_ in plan.placements]:
        vms = tuple(replace(vm, host=rules.host_of(vm)) for vm in snapshot.vms)
        placer = placer_for(planner, replace(snapshot, vms=vms))
        for vm in homeless:
            for host in (*placer.rank(vm, limit=1), plan.placements[vm.id]):
                if host in cloud.hosts.row and move(vm, host, headroom=False):
                    placer.reserve(vm, host)
                    break
    caps = {
        host: mhz
        for host, mhz in plan.caps_mhz.items()
        if rules.vms_on(host) and not rules.why_no_cap(host, mhz)
    }
    return cloud.plan(caps), cloud


def _safe_caps(plan: Plan, cloud: Cloud) -> dict[str, int]:
    """Raise each cap to the lowest step that leaves the headroom, which may be no cap at all."""
    rows = ints(map(cloud.hosts.row.__getitem__, plan.caps_mhz))
    mhz = cloud.hosts.mhz[rows]
    lowest = np.where(cloud.headroom_steps(rows), mhz, np.inf).min(axis=1).tolist()
    caps = {}
    for (host, cap), least, steps in zip(plan.caps_mhz.items(), lowest, mhz.tolist(), strict=True):
        if cap >= least or cap not in steps:
            caps[host] = cap
        elif least < steps[0]:
            caps[host] = int(least)
    return caps
