"""The only code that touches /sys."""

import os
import re
from pathlib import Path

CPU = "devices/system/cpu"
CPUFREQ = f"{CPU}/cpufreq"
NODE = "devices/system/node"
POWERCAP = "class/powercap"
HWMON = "class/hwmon"

_PAGE = 4096  # no attribute is longer


class Sysfs:
    """Files under `root`, which stands for /sys. Paths are strings, as a sample reads hundreds."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._prefix = f"{root}/"

    def read(self, path: str) -> str:
        descriptor = os.open(self._prefix + path, os.O_RDONLY)
        try:
            return os.read(descriptor, _PAGE).decode(errors="replace").strip()
        finally:
            os.close(descriptor)

    def write(self, path: str, value: int) -> None:
        """Write an integer: some kernels read `1.6e6` as 1."""
        descriptor = os.open(self._prefix + path, os.O_WRONLY | os.O_TRUNC)
        try:
            os.write(descriptor, b"%d\n" % value)
        finally:
            os.close(descriptor)

    def text(self, path: str) -> str:
        """The file's text, or nothing if it is absent or the kernel refuses."""
        try:
            return self.read(path)
        except OSError:
            return ""

    def number(self, path: str) -> int | None:
        """The file's value, or None for the likes of EBUSY and `<unknown>`."""
        text = self.text(path)
        return int(text) if text.isdecimal() else None

    def numbers(self, path: str) -> tuple[int, ...]:
        return tuple(int(word) for word in self.text(path).split() if word.isdecimal())

    def cpus(self, which: str) -> list[int]:
        """The CPUs that are `online` or `present`, from a list such as `0-3,8`."""
        ranges = re.findall(r"([0-9]{1,5})(?:-([0-9]{1,5}))?", self.text(f"{CPU}/{which}"))
        return [cpu for first, last in ranges for cpu in range(int(first), int(last or first) + 1)]

    def product(self) -> str:
        """The host's maker and model, and the family and model of its CPUs."""
        names = [self.text(f"class/dmi/id/{name}") for name in ("sys_vendor", "product_name")]
        cpu = self.text(f"{CPU}/modalias").partition(":feature:")[0].removeprefix("cpu:type:")
        return " ".join("".join(filter(str.isprintable, " ".join([*names, cpu]))).split())[:255]

    def names(self, folder: str, pattern: str) -> list[str]:
        """The folder's entries that match, with `policy2` before `policy10`."""
        try:
            names = [entry.name for entry in (self.root / folder).iterdir()]
        except OSError:
            return []
        matching = (name for name in names if re.fullmatch(pattern, name))
        return sorted(matching, key=lambda name: re.sub(r"[0-9]+", _padded, name))


def _padded(digits: re.Match[str]) -> str:
    return digits[0].zfill(8)
