"""Puts a cap on every policy, confirms it, and takes it off again."""

import contextlib
import errno
import time
from collections.abc import Iterable, Mapping
from dataclasses import replace

from freqctl_agent.cpufreq.journal import Journal, Saved, agrees
from freqctl_agent.cpufreq.policies import (
    Policy,
    host_steps_khz,
    limit_path,
    read_policies,
    step_for,
)
from freqctl_agent.errors import AgentError
from freqctl_agent.sysfs import Sysfs

_KERNEL_LAG_S = 1.0  # a limit takes effect on a work queue, in some 25 ms on an idle host
_POLL_S = 0.005


class Overridden(AgentError):
    """Something else sets the limits too, or the kernel does not take the cap."""


class CannotSave(AgentError):
    """The original limits could not be saved, so nothing was changed."""


def without_caps(
    policies: Iterable[Policy], saved: Mapping[str, Saved], earlier: Iterable[Policy] = ()
) -> list[Policy]:
    """The policies with the operator's limits alone: without the agent's, or the firmware's.

    Where the firmware's hides it, the operator's limit is as it was `earlier`, or else there is
    none. Restoring the firmware's in its place would make that last.
    """
    known_khz = {policy.name: policy.limit_khz for policy in earlier}

    def original(policy: Policy) -> Policy:
        entry = saved.get(policy.name)
        if entry and (entry.is_ours(policy.limit_khz) or policy.may_hide_its_limit):
            return replace(policy, limit_khz=entry.limit_khz, floor_khz=entry.floor_khz)
        if policy.may_hide_its_limit:
            limit_khz = max(policy.limit_khz, known_khz.get(policy.name, policy.top_khz))
            return replace(policy, limit_khz=limit_khz)
        return policy

    return [original(policy) for policy in policies]


class Limiter:
    """Not thread-safe. It takes over whatever an earlier agent of this boot left in `journal`."""

    def __init__(self, sysfs: Sysfs, journal: Journal, lag_s: float = _KERNEL_LAG_S) -> None:
        self._sysfs = sysfs
        self._journal = journal
        self._lag_s = lag_s
        self._saved = journal.load()
        self._in_force: dict[str, int] = {}  # each capped policy's limit, as it was read back
        self.policies: list[Policy] = []
        self.steps_khz: tuple[int, ...] = ()
        self.cap_khz: int | None = None  # confirmed
        self._scan()

    @property
    def unrestored(self) -> list[str]:
        """The policies that may still bear a cap."""
        return list(self._saved)

    def rescan(self) -> None:
        """Read the policies again, and raise `Overridden` if a limit has fallen.

        A limit that heat imposes for a while reads just like an operator's. If it were
        saved as the original, restoring it would make it last.
        """
        before = {policy.name: policy.limit_khz for policy in self.policies}
        self._scan()
        for policy in self.policies:
            if policy.limit_khz < before.get(policy.name, 0):
                raise Overridden(f"something else lowered {policy.name} to {policy.limit_khz} kHz")

    def apply(self, cap_khz: int) -> None:
        """Cap the host at one of `steps_khz`. After an error the caller must `restore`."""
        self.verify()
        self.rescan()
        targets = {p.name: khz for p in self.policies if (khz := p.cap_for(cap_khz)) is not None}
        changes = {
            name: khz
            for name, khz in targets.items()
            if not agrees(self._in_force.get(name, 0), khz)
        }
        self._save_originals(changes)
        self._release(self._saved.keys() - targets)
        written = {name: khz for name, khz in changes.items() if self._write_cap(name, khz)}
        if refused := self._await(written):
            for name in refused:  # withdraw the request, whatever the kernel made of it
                self._write_original(name)
            name = next(iter(refused))
            raise Overridden(f"{name} reads {refused[name]} kHz after a cap of {written[name]} kHz")
        self._in_force |= written
        if written:
            self._saved |= {name: self._with_cap(name, khz) for name, khz in written.items()}
            self._trim_journal()
        self.cap_khz = step_for(cap_khz, self.steps_khz)

    def verify(self) -> None:
        """Raise `Overridden` unless every capped policy that is online still bears its cap."""
        for name, khz in self._in_force.items():
            reading = self._sysfs.number(limit_path(name))
            if reading is not None and not agrees(reading, khz):
                raise Overridden(f"something else moved {name} from {khz} to {reading} kHz")

    def restore(self) -> None:
        """Put back every limit that can be put back now. It needs no room on the disk."""
        self.cap_khz = None
        self._in_force = {}
        before = len(self._saved)
        self._release(list(self._saved))
        if len(self._saved) != before:
            self._trim_journal()

    def _scan(self) -> None:
        self.policies = without_caps(read_policies(self._sysfs), self._saved, self.policies)
        self.peak_khz = max((policy.peak_khz for policy in self.policies), default=0)
        self.steps_khz = host_steps_khz(self.policies)

    def _save_originals(self, changes: Mapping[str, int]) -> None:
        saved = dict(self._saved)
        for policy in self.policies:
            if policy.name in changes:
                earlier = saved[policy.name].caps_khz if policy.name in saved else ()
                caps = (*earlier, changes[policy.name])
                saved[policy.name] = Saved(policy.limit_khz, policy.floor_khz, caps)
        if saved != self._saved:
            try:
                self._journal.save(saved)
            except OSError as error:
                raise CannotSave(f"{self._journal.path}: {error.strerror}") from error
            self._saved = saved

    def _with_cap(self, name: str, cap_khz: int) -> Saved:
        """The policy's entry, once its earlier cap can no longer show."""
        return Saved(self._saved[name].limit_khz, self._saved[name].floor_khz, (cap_khz,))

    def _trim_journal(self) -> None:
        # An entry too many is harmless: it is acted on only while its policy reads as its cap.
        with contextlib.suppress(OSError):
            self._journal.save(self._saved)

    def _write_cap(self, name: str, khz: int) -> bool:
        try:
            self._sysfs.write(limit_path(name), khz)
        except OSError as error:
            if error.errno == errno.EBUSY:  # it has just gone offline
                return False
            time.sleep(self._lag_s)  # let the writes before it show, so that they are undone
            raise Overridden(f"{name} refuses a cap: {error.strerror}") from error
        return True

    def _write_original(self, name: str) -> bool:
        try:
            self._sysfs.write(limit_path(name), self._saved[name].limit_khz)
        except OSError:
            return False
        return True

    def _release(self, names: Iterable[str]) -> None:
        """Restore those of `names` that bear the agent's cap, and forget those that need nothing.

        A limit below the cap is an operator's, which must not be raised, or a thermal one, under
        which the cap lives on unseen. So its entry stays until the cap or a higher limit shows.
        """
        written = {}
        firmware = {p.name: p.max_khz for p in self.policies if p.bios_limit_khz}
        for name in names:
            entry, reading = self._saved[name], self._sysfs.number(limit_path(name))
            if reading is None:
                continue  # offline: it keeps its cap, and is restored when it returns
            self._in_force.pop(name, None)
            if entry.is_ours(reading):
                if self._write_original(name):
                    written[name] = firmware.get(name, entry.limit_khz)
            elif reading > min(entry.caps_khz):
                del self._saved[name]
        late = self._await(written)
        for name in written:
            if name not in late or not self._saved[name].is_ours(late[name]):
                del self._saved[name]

    def _await(self, written: Mapping[str, int]) -> dict[str, int]:
        """Wait, in real time, for limits to show; return the readings of those that did not."""
        deadline = time.monotonic() + self._lag_s
        names: Iterable[str] = written
        while True:
            is_last = time.monotonic() > deadline
            readings = {name: self._sysfs.number(limit_path(name)) for name in names}
            late = {
                name: khz
                for name, khz in readings.items()
                if khz is not None and not agrees(khz, written[name])
            }
            if is_last or not late:
                return late
            names = late
            time.sleep(_POLL_S)
