"""Which empty hosts stay on, so that a new VM never waits for a boot.

Each site keeps some in each pool, since a VM that needs a GPU has no use for a spare without one.
"""

import math
from collections import defaultdict
from collections.abc import Container, Iterable, Set

from freqctl.controller.settings import PowerSettings
from freqctl.controller.state import StoredState
from freqctl.db.hosts import Power
from freqctl.db.plans import Action
from freqctl.model import Host
from freqctl.model.rules import Occupancy


def pools(hosts: Iterable[Host]) -> dict[tuple[str, str], list[Host]]:
    """The hosts by site and pool."""
    found = defaultdict(list)
    for host in hosts:
        found[host.site, host.pool].append(host)
    return found


def spares_wanted(pool: list[Host], policy: PowerSettings) -> int:
    return max(policy.spare_hosts, math.ceil(round(policy.spare_share * len(pool), 9)))


def is_empty(cloud: Occupancy, host: Host) -> bool:
    return not cloud.vms_on(host.name) and not host.held_cores


def to_wake(
    cloud: Occupancy,
    off: Set[str],
    state: StoredState,
    policy: PowerSettings,
    failed_bmcs: Container[str],
) -> list[str]:
    """`off` are the hosts that are not running, and that no step wakes."""
    names = []
    for wanted, empty in _empty_hosts(cloud, state, policy):
        missing = wanted - sum(host.name not in off for host in empty)
        asleep = [host.name for host in empty if host.name in off]
        asleep = [name for name in asleep if state.host(name).power is Power.OFF]
        names += sorted(asleep, key=lambda name: name in failed_bmcs)[: max(0, missing)]
    return names


def to_power_off(
    cloud: Occupancy, off: Set[str], state: StoredState, policy: PowerSettings
) -> list[str]:
    going = off | state.targets_of(Action.POWER_OFF)
    names = []
    for wanted, empty in _empty_hosts(cloud, state, policy):
        # A host that is still booting is no spare yet.
        running = [h for h in empty if state.host(h.name).power is Power.ON and h.name not in going]
        for host in running[wanted:]:
            on_s = state.seconds_since(state.host(host.name).power_since_ms)
            if host.powers_off and on_s >= policy.min_on_s and not cloud.is_stale(host):
                names.append(host.name)
    return names


def _empty_hosts(
    cloud: Occupancy, state: StoredState, policy: PowerSettings
) -> Iterable[tuple[int, list[Host]]]:
    """For each pool, the spares that it wants, and its empty hosts: those best kept on first."""
    awaited = state.targets_of(Action.MIGRATE, Action.PLACE)
    for pool in pools(cloud.hosts.values()).values():
        empty = [h for h in pool if h.in_service and is_empty(cloud, h) and h.name not in awaited]
        empty.sort(key=lambda h: (h.powers_off, -h.offered_cores, -h.offered_ram_gb, h.name))
        yield spares_wanted(pool, policy), empty
