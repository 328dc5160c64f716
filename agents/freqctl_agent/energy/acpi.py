"""The ACPI power meter, which sees the whole host and not only its CPUs and memory."""

from collections.abc import Sequence
from typing import Literal

from freqctl_agent.sysfs import HWMON, Sysfs

_LEAST_WATTS, _MOST_WATTS = 1, 50_000  # firmware says "unknown" with 0, or with 2**32 - 1 mW
LONGEST_AVERAGE_S = 30  # a slower meter shows the loads and caps of the past
_LONGEST_GAP_S = 300  # two readings say little about a longer time between them
_OTHER_LOAD = 0.15  # a change of the host's busy share that any meter shows
_FROZEN_S, _FROZEN_BUSY_S = 20, 900  # with one reading: after such a change, and on a busy host


def find_meters(sysfs: Sysfs) -> list[str]:
    """The `power1_average` files of hwmon devices named power_meter."""
    devices = (f"{HWMON}/{entry}" for entry in sysfs.names(HWMON, r"hwmon[0-9]+"))
    found = []
    for device in devices:
        folders = (device, f"{device}/device")  # older kernels keep the files one level down
        if any(sysfs.text(f"{folder}/name") == "power_meter" for folder in folders):
            found += [
                f"{folder}/power1_average"
                for folder in folders
                if sysfs.names(folder, "power1_average")
            ][:1]
    return found


def read_watts(sysfs: Sysfs, path: str) -> float | None:
    watts = (sysfs.number(path) or 0) / 1e6
    return watts if _LEAST_WATTS <= watts <= _MOST_WATTS else None


def device_name(sysfs: Sysfs, path: str) -> str:
    """The meter's ACPI device, such as ACPI000D:00: its hwmon number may change with a boot."""
    hwmon = path.removeprefix(f"{HWMON}/").partition("/")[0]
    device = sysfs.root / HWMON / hwmon / "device"
    return device.resolve().name if device.is_symlink() else hwmon


def average_s(sysfs: Sysfs, path: str) -> float:
    return (sysfs.number(f"{path}_interval") or 0) / 1000


class AcpiMeter:
    """The sum of one or more meters."""

    source: Literal["acpi"] = "acpi"
    is_outdated = False

    def __init__(self, sysfs: Sysfs, paths: Sequence[str]) -> None:
        self._sysfs = sysfs
        self._paths = paths
        self.lag_s = max(average_s(sysfs, path) for path in paths)  # until a change shows in full

    def watts(self) -> float | None:
        parts = [read_watts(self._sysfs, path) for path in self._paths]
        return None if None in parts else sum(filter(None, parts))

    def joules(self, seconds: float) -> float | None:
        # The reading is already an average over the recent past, so it stands for the sample.
        watts = self.watts()
        return None if watts is None or seconds > _LONGEST_GAP_S else watts * seconds


class FreezeWatch:
    """Notices a meter that has stopped updating. An idle host's may rightly stand still."""

    def __init__(self) -> None:
        self._watts = self._busy_share = self._at_other_load_s = self._busy_s = 0.0

    def is_frozen(self, watts: float, busy_share: float, seconds: float, lag_s: float) -> bool:
        if abs(watts - self._watts) > 1e-6:
            self._watts, self._busy_share = watts, busy_share
            self._at_other_load_s = self._busy_s = 0.0
            return False
        is_other_load = abs(busy_share - self._busy_share) > _OTHER_LOAD
        self._at_other_load_s = self._at_other_load_s + seconds if is_other_load else 0.0
        self._busy_s += seconds if busy_share > _OTHER_LOAD else 0.0
        return self._at_other_load_s > lag_s + _FROZEN_S or self._busy_s > _FROZEN_BUSY_S
