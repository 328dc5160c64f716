"""The spool: a queue on disk of the intervals that no controller has stored yet.

They stay in order and never overlap. Each is one file, or waits in memory while the disk is full.
"""

import contextlib
import re
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import msgspec

from freqctl.protocol import MAX_BODY_BYTES, Interval
from freqctl_agent import storage
from freqctl_agent.clock import Clock
from freqctl_agent.host_warnings import HostWarnings
from freqctl_agent.options import Settings
from freqctl_agent.reporting.controller_time import Boot, offsets_ms, shift

_SHOWN_MS = 86_400_000
_LEAST_MS = 1000  # a restart can overlap the last run by the clocks' tolerance
_BLOCK_BYTES = 4096  # the least that a file takes
_MOST_SET_ASIDE = 1000
_BATCH_BYTES = MAX_BODY_BYTES // 4
_MOST_IN_MEMORY_BYTES = 16 * 2**20


class LostUsage:
    """Adds up losses of one kind, and warns of them until a day after the last."""

    def __init__(self, clock: Clock, warnings: HostWarnings, what_happened: str) -> None:
        self._clock = clock
        self._warnings = warnings
        self._text = what_happened
        self._lost_ms = self._last_ms = 0

    def add(self, lost_ms: int) -> None:
        if lost_ms:
            self._lost_ms += lost_ms
            self._last_ms = self._clock.monotonic_ms()

    def warn(self) -> None:
        if self._clock.monotonic_ms() - self._last_ms > _SHOWN_MS:
            self._lost_ms = 0
        if self._lost_ms >= _LEAST_MS:
            self._warnings.put(self._text, f"{self._lost_ms // 1000} s of usage {self._text}")
        else:
            self._warnings.clear(self._text)


class _Record(storage.Document, frozen=True):
    interval: Interval
    origin: Boot | None = None  # None once the times are on the controller's clock


@dataclass(slots=True)
class Item:
    """What the spool keeps in memory about one file."""

    number: int
    start_ms: int
    end_ms: int
    origin: Boot | None
    size: int
    unsaved: bytes | None = None

    @property
    def name(self) -> str:
        return f"{self.number:012d}.json"

    @property
    def footprint(self) -> int:
        return -(-self.size // _BLOCK_BYTES) * _BLOCK_BYTES


class SpoolFiles:
    """Reads and writes the spool's files, and sets damaged and refused ones aside."""

    def __init__(self, state_dir: Path, warnings: HostWarnings, *, fsync: bool) -> None:
        self.folder = state_dir / "spool"
        self.aside = state_dir / "set-aside"
        self._warnings = warnings
        self._fsync = fsync
        self._last_number = 0
        self._last_reason = ""

    def scan(self) -> list[Item]:
        """What earlier runs left, oldest first."""
        for draft in self.folder.glob("*.tmp"):
            storage.discard(draft)
        paths = _numbered(self.folder)
        self._last_number = max((int(p.stem) for p in paths + _numbered(self.aside)), default=0)
        items = []
        for path in paths:
            if record := self._load(path):
                start_ms, end_ms = record.interval.start_ms, record.interval.end_ms
                size = path.stat().st_size
                items.append(Item(int(path.stem), start_ms, end_ms, record.origin, size))
        return items

    def put(self, interval: Interval, origin: Boot | None, number: int | None = None) -> Item:
        """Keep a new interval, or replace the one with `number`."""
        if number is None:
            number = self._last_number = self._last_number + 1
        record = _Record(interval=interval, origin=origin)
        content = msgspec.json.encode(record)
        item = Item(number, interval.start_ms, interval.end_ms, origin, len(content))
        try:
            self.folder.mkdir(exist_ok=True)
            storage.save(self.folder / item.name, record, fsync=self._fsync)
        except OSError as error:
            # A copy with other times must not outlive a crash, and be delivered as well.
            storage.discard(self.folder / item.name)
            item.unsaved = content
            self._warnings.put(
                "disk",
                f"{self.folder}: {error.strerror}. Usage waits in memory, and is lost if the "
                "agent stops before the controller has it. Make room there.",
            )
        else:
            self._warnings.clear("disk")
        return item

    def get(self, item: Item) -> Interval | None:
        """None if the file is gone or damaged."""
        if item.unsaved is not None:
            return msgspec.json.decode(item.unsaved, type=_Record).interval
        record = self._load(self.folder / item.name)
        return record.interval if record else None

    def retry(self, item: Item) -> Item:
        """Try again to save an item that is only in memory."""
        interval = self.get(item)
        return self.put(interval, item.origin, item.number) if interval else item

    def remove(self, item: Item) -> None:
        storage.discard(self.folder / item.name)

    def set_aside(self, item: Item, reason: str) -> None:
        if item.unsaved is not None:
            self.retry(item)
        self._move_aside(self.folder / item.name, reason)

    def warn_of_set_aside(self) -> None:
        """The warning stands for as long as the files do."""
        if next(self.aside.glob("*.json"), None):
            self._warn()
        else:
            self._warnings.clear("set aside")

    def _load(self, path: Path) -> _Record | None:
        try:
            return storage.load(path, _Record)
        except (storage.DamagedFile, OSError) as error:
            self._move_aside(path, str(error))
            return None

    def _move_aside(self, path: Path, reason: str) -> None:
        with contextlib.suppress(OSError):
            self.aside.mkdir(exist_ok=True)
            path.replace(self.aside / path.name)
        storage.discard(path)
        for oldest in _numbered(self.aside)[:-_MOST_SET_ASIDE]:
            storage.discard(oldest)
        self._last_reason = f" The last reason: {reason}"
        self._warn()

    def _warn(self) -> None:
        self._warnings.put(
            "set aside",
            f"Usage that could not be delivered is set aside in {self.aside}. To send it again, "
            f"stop the agent and move the files to {self.folder}.{self._last_reason}",
        )


def _numbered(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("*.json") if re.fullmatch(r"[0-9]{12}", path.stem))


class _Delivered(storage.Document, frozen=True):
    end_ms: int


class Spool:
    """For one thread. An interval gets its final times, on disk, before it is first sent."""

    def __init__(self, settings: Settings, clock: Clock, warnings: HostWarnings) -> None:
        self._settings = settings
        self._clock = clock
        self._files = SpoolFiles(settings.state_dir, warnings, fsync=settings.fsync)
        self._delivered_path = settings.state_dir / "delivered.json"
        items = self._files.scan()
        self._ready = deque(item for item in items if item.origin is None)
        self._undated = deque(item for item in items if item.origin is not None)
        self._end_ms = max((self._read_delivered(), *(item.end_ms for item in self._ready)))
        self._overflow = LostUsage(
            clock,
            warnings,
            "were dropped, as the spool was full. Bring the controller back, or raise "
            "spool_max_mb and make room on the disk.",
        )
        self._overlap = LostUsage(
            clock,
            warnings,
            "were left out, as the controller's clock went back over times that were reported "
            "already. Keep the controllers' clocks in step. If one was far ahead, stop the agent "
            f"and delete {self._delivered_path}.",
        )

    def __len__(self) -> int:
        return len(self._ready) + len(self._undated)

    def add(self, intervals: Iterable[Interval], offset_ms: int | None) -> None:
        """Take intervals on the monotonic clock, and the offset to the controller's, if known."""
        if offset_ms is not None and self._undated:
            self._date_backlog(offset_ms)
        for interval in intervals:
            if offset_ms is None:
                self._undated.append(self._files.put(interval, self._origin()))
            else:
                self._date(interval, offset_ms)
        self._save_unsaved()
        self._keep_bounds()
        self._files.warn_of_set_aside()
        self._overflow.warn()
        self._overlap.warn()

    def peek(self, most: int) -> list[Interval]:
        """The oldest intervals that are ready to send, as many as fit a report."""
        batch: list[Interval] = []
        size = 0
        while len(batch) < min(most, len(self._ready)):
            item = self._ready[len(batch)]
            size += item.size
            if batch and size > _BATCH_BYTES:
                break
            if interval := self._files.get(item):
                batch.append(interval)
            else:
                del self._ready[len(batch)]
        return batch

    def confirm(self, count: int) -> None:
        """Forget the oldest `count`, which the controller has stored."""
        if count:
            # Without this file, a quick restart could overlap them by the clocks' tolerance.
            with contextlib.suppress(OSError):
                storage.save(self._delivered_path, _Delivered(self._end_ms), fsync=False)
        for _ in range(count):
            self._files.remove(self._ready.popleft())

    def set_aside_oldest(self, reason: str) -> None:
        self._files.set_aside(self._ready.popleft(), reason)

    def _read_delivered(self) -> int:
        try:
            delivered = storage.load(self._delivered_path, _Delivered)
        except storage.DamagedFile:
            return 0  # by a power cut, which lasts longer than any overlap could
        return delivered.end_ms if delivered else 0

    def _origin(self) -> Boot:
        return Boot(self._settings.boot_id, self._clock.wall_ms() - self._clock.monotonic_ms())

    def _date_backlog(self, offset_ms: int) -> None:
        waiting = [(i.origin, i.start_ms, i.end_ms) for i in self._undated if i.origin]
        offsets = offsets_ms(waiting, self._origin(), offset_ms)
        while self._undated:
            item = self._undated.popleft()
            interval = self._files.get(item)
            if not (interval and item.origin):
                continue
            if not self._date(interval, offsets[item.origin.boot_id], item.number):
                self._files.remove(item)

    def _date(self, interval: Interval, offset_ms: int, number: int | None = None) -> bool:
        dated = shift(interval, offset_ms, self._end_ms)
        kept_ms = dated.end_ms - dated.start_ms if dated else 0
        self._overlap.add(interval.end_ms - interval.start_ms - kept_ms)
        if dated:
            self._ready.append(self._files.put(dated, None, number))
            self._end_ms = dated.end_ms
        return dated is not None

    def _save_unsaved(self) -> None:
        for items in (self._ready, self._undated):
            for index in [n for n, item in enumerate(items) if item.unsaved is not None]:
                items[index] = self._files.retry(items[index])
                if items[index].unsaved is not None:
                    return

    def _keep_bounds(self) -> None:
        items = [*self._ready, *self._undated]
        excess = sum(item.footprint for item in items) - self._settings.spool_max_mb * 2**20
        in_memory = sum(item.size for item in items if item.unsaved is not None)
        for item in items[:-1]:
            is_unsaved = item.unsaved is not None
            if excess <= 0 and in_memory <= _MOST_IN_MEMORY_BYTES:
                break
            if excess > 0 or is_unsaved:
                (self._undated if item.origin else self._ready).remove(item)
                self._files.remove(item)
                excess -= item.footprint
                in_memory -= item.size if is_unsaved else 0
                self._overflow.add(item.end_ms - item.start_ms)
