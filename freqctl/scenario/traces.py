"""Reads traces of real VMs: PlanetLab's for the distribution of β, and OpenDC's for whole lives."""

import math
import tarfile
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path
from statistics import fmean

from freqctl.errors import InputError
from freqctl.model import VM
from freqctl.scenario import layout
from freqctl.scenario.contents import Lifetime
from freqctl.scenario.layout import Range
from freqctl.scenario.sheet import Sheet
from freqctl.scenario.workload import mean_usage, usage_within
from freqctl.signals.readers.hints import shown

PLANETLAB_MEAN_BETA = 0.1231  # of the 1,052 VMs that CoMon traced on 3 March 2011

_KB_PER_GB = 2**20
_PLACES = 4
_MOST_TRACE_BYTES = 10_000_000
_FORMAT = "a trace has one CPU percentage, from 0 to 100, on each line"
# zipfile raises RuntimeError for a password, and for a compression that it does not know.
_ARCHIVE_ERRORS = (tarfile.TarError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError)


def fit_mean_beta(source: Path) -> float:
    """From a folder or an archive in PlanetLab's format, with one file for each VM.

    The most likely exponential distribution is the one with the mean of the VMs' mean usages.
    """
    try:
        usages = [_trace_mean(name, data) for name, data in _trace_files(source) if data.strip()]
    except _ARCHIVE_ERRORS as error:
        raise InputError(
            f"{source}: cannot unpack it ({error}); name an unpacked folder"
        ) from error
    if not usages:
        raise InputError(f"{source}: there is no trace in it; {_FORMAT}")
    return fmean(usages)


def _trace_files(source: Path) -> Iterator[tuple[str, bytes]]:
    if not source.exists():
        raise InputError(f"{source}: there is no such file or folder")
    if source.is_dir():
        for path in sorted(source.rglob("*")):
            if path.is_file() and _is_trace(path.relative_to(source).as_posix()):
                with path.open("rb") as file:
                    yield str(path), file.read(_MOST_TRACE_BYTES + 1)
    elif zipfile.is_zipfile(source):
        with zipfile.ZipFile(source) as zipped:
            for name in filter(_is_trace, zipped.namelist()):
                with zipped.open(name) as entry:
                    yield f"{source}/{name}", entry.read(_MOST_TRACE_BYTES + 1)
    elif tarfile.is_tarfile(source):
        with tarfile.open(source) as archive:
            for member in archive:
                if member.isfile() and _is_trace(member.name):
                    content = archive.extractfile(member)
                    assert content is not None
                    yield f"{source}/{member.name}", content.read(_MOST_TRACE_BYTES + 1)
    else:
        with source.open("rb") as file:
            yield str(source), file.read(_MOST_TRACE_BYTES + 1)


def _is_trace(name: str) -> bool:
    """Downloads come with a README, and with the hidden files of Git and macOS."""
    parts = Path(name).parts
    hidden = any(part.startswith((".", "__MACOSX")) for part in parts)
    return bool(parts) and not hidden and not parts[-1].upper().startswith(("README", "LICEN"))


def _trace_mean(name: str, data: bytes) -> float:
    if len(data) > _MOST_TRACE_BYTES:
        raise InputError(f"{name}: a trace may have at most {_MOST_TRACE_BYTES:,} bytes")
    encoding = "utf-16" if data.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"
    lines = enumerate(map(str.strip, data.decode(encoding, "replace").splitlines()), start=1)
    percentages = [_percentage(cell, name, line) for line, cell in lines if cell]
    if not percentages:
        raise InputError(f"{name}: it is empty; {_FORMAT}")
    return fmean(percentages) / 100


def _percentage(cell: str, name: str, line: int) -> float:
    with suppress(ValueError):
        if 0 <= (value := float(cell.removesuffix("%").replace(",", "."))) <= 100:
            return value
    raise InputError(f"{name}:{line}: {shown(cell)} is not valid; {_FORMAT}")


@dataclass(frozen=True)
class VMTrace:
    name: str
    lifetimes: tuple[Lifetime, ...]

    @property
    def _first(self) -> datetime:
        return min(lifetime.start for lifetime in self.lifetimes)

    @property
    def hours(self) -> int:
        last = max(lifetime.end for lifetime in self.lifetimes)
        return math.ceil((last - self._first) / timedelta(hours=1))

    def shifted(self, start: datetime, end: datetime) -> tuple[Lifetime, ...]:
        """The VMs as if the trace had begun at `start`, cut off at `end`."""
        shift, moved = start - self._first, []
        for each in self.lifetimes:
            if each.start + shift < end:
                last = min(end, each.end + shift)
                usage = tuple((t + shift, share) for t, share in each.usage if t + shift < last)
                vm = replace(each.vm, beta=round(mean_usage(usage, last), _PLACES) if usage else 1)
                moved.append(Lifetime(vm, each.start + shift, last, usage=usage))
        return tuple(moved)


def read_trace(meta: Path, samples: Path, notes: list[str]) -> VMTrace:
    """From OpenDC's two tables, such as Bitbrains' GWA-T-12, saved as CSV.

    `meta` has a row for each VM. A VM without samples gets β = 1.
    """
    sheet = Sheet(
        meta, ["id", "start_time", "stop_time", "cpu_count", "cpu_capacity", "mem_capacity"]
    )
    sheet.require_rows("VM")
    names = sheet.names("id")
    columns = (
        sheet.times("start_time"),
        sheet.times("stop_time"),
        sheet.numbers("cpu_count", layout.SIZE),
        sheet.numbers("cpu_capacity", Range(1, 10**9)),
        sheet.numbers("mem_capacity", Range(2048, 10**12)),
    )
    used_mhz = _read_samples(samples, set(names), meta.name, notes)
    lifetimes = []
    for row, (start, end, cores, mhz, ram_kb) in enumerate(zip(*columns, strict=True)):
        name = names[row]
        if end <= start:
            raise sheet.error(row, f"{shown(name)} does not stop after it starts; correct the row")
        shares = [(time, round(min(1.0, used / mhz), _PLACES)) for time, used in used_mhz[name]]
        vm = VM(id=name, cores=cores, ram_gb=round(ram_kb / _KB_PER_GB, 3))
        lifetimes.append(Lifetime(vm, start, end, usage=usage_within(sorted(shares), start, end)))
    notes += sheet.notes()
    return VMTrace(samples.name, tuple(lifetimes))


def _read_samples(
    path: Path, vms: Collection[str], meta: str, notes: list[str]
) -> dict[str, list[tuple[datetime, float]]]:
    """A row's timestamp ends its interval, whose duration is in milliseconds."""
    sheet = Sheet(path, ["id", "timestamp", "duration", "cpu_usage"])
    sheet.require_rows("sample")
    columns = (
        sheet.references("id", vms, meta),
        sheet.times("timestamp"),
        sheet.numbers("duration", Range(0, 10**11)),
        sheet.numbers("cpu_usage", Range(0, 10**9)),
    )
    samples = defaultdict(list)
    for name, end, duration_ms, used_mhz in zip(*columns, strict=True):
        samples[name].append((end - timedelta(milliseconds=duration_ms), used_mhz))
    notes += sheet.table.notes
    return samples
