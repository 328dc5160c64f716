"""RAPL's energy counters, through powercap."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from freqctl_agent.sysfs import CPU, NODE, POWERCAP, Sysfs

_MOST_ZONE_WATTS = 2000  # more is a counter that was reset, and only looks as if it wrapped
_HEADROOM = 1.5  # by how much power may have risen unseen, when asking if it wrapped twice
_SHORT_S = 30  # no counter wraps twice in this time: the smallest range is 65 kJ
_MOST_PACKAGE_WATTS, _MOST_DRAM_WATTS = 700, 200  # where a zone does not state its own limit
_SAME_COUNTER_UJ = 5_000_000  # how far one counter moves between two reads, at the very most
_OTHER_SOCKET = 20  # the least NUMA distance between sockets; nodes within one are nearer


@dataclass(frozen=True)
class Zone:
    path: str  # names repeat, so this is the key
    name: str
    range_uj: int | None
    counted: bool  # whether it is part of the host's total
    fault: str | None  # why a zone that should be counted cannot be


def read_zones(sysfs: Sysfs) -> list[Zone]:
    """Every zone. Packages and DRAM count: the others lie inside those, or overlap them."""
    entries = _entries(sysfs)
    names = {entry: sysfs.text(f"{POWERCAP}/{entry}/name") for entry in entries}
    copies = _copies(sysfs, names)
    zones = []
    for entry, name in names.items():
        path = f"{POWERCAP}/{entry}"
        is_copy = entry in copies or entry.rpartition(":")[0] in copies
        is_part = name == "dram" or name.startswith("package-")
        is_wanted = entry.startswith("intel-rapl:") and is_part and not is_copy
        fault = _fault(sysfs, path) if is_wanted else None
        range_uj = sysfs.number(f"{path}/max_energy_range_uj")
        zones.append(Zone(path, name, range_uj, is_wanted and not fault, fault))
    return zones


def is_usable(zones: Sequence[Zone]) -> bool:
    """A total that lacks a package would be wrong, not just low."""
    packages = [z for z in zones if z.name.startswith("package-") and (z.counted or z.fault)]
    return bool(packages) and all(zone.counted for zone in packages)


def count_packages(zones: Sequence[Zone]) -> int:
    """How many packages have a zone. One whose CPUs are all offline has none."""
    return len(_package_numbers(zones))


def least_packages(sysfs: Sysfs, zones: Sequence[Zone]) -> int:
    """How many packages a host with RAPL must have, by its zones' numbers and by its topology."""
    if not (numbers := _package_numbers(zones)):
        return 0
    online = {f"cpu{cpu}" for cpu in sysfs.cpus("online")}
    sockets = {sysfs.number(f"{CPU}/{cpu}/topology/physical_package_id") for cpu in online}
    return max(max(numbers) + 1, len(sockets - {None}) + _has_offline_socket(sysfs, online))


def _has_offline_socket(sysfs: Sysfs, online: set[str]) -> bool:
    """An offline CPU has no topology, but stays in its NUMA node. A socket may have several."""
    nodes = sysfs.names(NODE, r"node[0-9]+")
    cpus = [set(sysfs.names(f"{NODE}/{node}", r"cpu[0-9]+")) for node in nodes]
    for node, own in zip(nodes, cpus, strict=True):
        distances = zip(sysfs.numbers(f"{NODE}/{node}/distance"), cpus, strict=False)
        nearest_online = min((far for far, theirs in distances if theirs & online), default=0)
        if own and nearest_online >= _OTHER_SOCKET:
            return True
    return False


def _package_numbers(zones: Sequence[Zone]) -> set[int]:
    return {int(found[1]) for zone in zones if (found := re.match(r"package-(\d+)", zone.name))}


def _entries(sysfs: Sysfs) -> list[str]:
    return sysfs.names(POWERCAP, r"[\w-]+(:[0-9a-f]+)+")


def _fault(sysfs: Sysfs, path: str) -> str | None:
    try:
        if not sysfs.read(f"{path}/energy_uj").isdecimal():
            return "energy_uj is not a number"
    except OSError as error:
        return error.strerror
    return None if sysfs.number(f"{path}/max_energy_range_uj") else "it has no max_energy_range_uj"


def _copies(sysfs: Sysfs, names: dict[str, str]) -> set[str]:
    """`package-N-die-M` zones are separate counters on Intel, and copies of one on AMD."""
    first_dies: dict[str, str] = {}
    copies = set()
    for entry, name in names.items():
        if entry.startswith("intel-rapl:") and (die := re.match(r"(package-\d+)-die-", name)):
            first = first_dies.setdefault(die[1], entry)
            if first != entry and _is_one_counter(sysfs, first, entry):
                copies.add(entry)
    return copies


def _is_one_counter(sysfs: Sysfs, first: str, second: str) -> bool:
    if vendor := re.search(r"x86,ven(\w{4})", sysfs.text(f"{CPU}/modalias")):
        return vendor[1] in ("0002", "0009")  # AMD and Hygon
    one, other = (sysfs.number(f"{POWERCAP}/{entry}/energy_uj") for entry in (first, second))
    return one is not None and other is not None and abs(one - other) < _SAME_COUNTER_UJ


class _Counter:
    """The one place that handles wrap."""

    def __init__(self, sysfs: Sysfs, zone: Zone) -> None:
        self._sysfs = sysfs
        self._path = f"{zone.path}/energy_uj"
        self._range_uj = zone.range_uj or 0
        self._last_uj = sysfs.number(self._path)
        self._watts = 0.0
        rated_w = (sysfs.number(f"{zone.path}/constraint_0_max_power_uw") or 0) / 1e6
        usual_w = _MOST_DRAM_WATTS if zone.name == "dram" else _MOST_PACKAGE_WATTS
        self._most_watts = rated_w * _HEADROOM or usual_w

    def joules(self, seconds: float) -> float | None:
        before, now = self._last_uj, self._sysfs.number(self._path)
        self._last_uj = now
        if before is None or now is None or max(before, now) > self._range_uj:
            return None
        joules = (now - before if now >= before else now + self._range_uj - before) / 1e6
        range_joules = self._range_uj / 1e6
        # Over a long time the last sample's power says nothing: the host may have been idle then.
        may_have_wrapped_twice = self._watts * _HEADROOM * seconds > range_joules or (
            seconds > _SHORT_S and joules + range_joules <= self._most_watts * seconds
        )
        if may_have_wrapped_twice or joules > _MOST_ZONE_WATTS * seconds:
            return None
        self._watts = joules / seconds
        return joules


class RaplMeter:
    source: Literal["rapl"] = "rapl"
    lag_s = 0.0

    def __init__(self, sysfs: Sysfs, zones: Sequence[Zone]) -> None:
        self._counters = [_Counter(sysfs, zone) for zone in zones if zone.counted]
        self._sysfs = sysfs
        self._entries = [zone.path.rpartition("/")[2] for zone in zones]
        self.is_outdated = False  # zones came or went, so the meter must be found again

    def joules(self, seconds: float) -> float | None:
        parts = [counter.joules(seconds) for counter in self._counters]
        self.is_outdated |= _entries(self._sysfs) != self._entries
        if None in parts or self.is_outdated:
            return None
        return sum(filter(None, parts)) or None  # counters that stand still measure nothing
