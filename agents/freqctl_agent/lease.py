"""Applies the controller's cap, and lifts it when its lease ends or tenants would suffer."""

import contextlib
import logging
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Literal

from freqctl.protocol import Reply
from freqctl_agent import guard
from freqctl_agent.clock import Clock
from freqctl_agent.cpufreq import checks
from freqctl_agent.cpufreq.full_speed import Speed, bites
from freqctl_agent.cpufreq.limiter import CannotSave, Limiter, Overridden
from freqctl_agent.cpufreq.policies import step_for
from freqctl_agent.host_warnings import HostWarnings, first_few
from freqctl_agent.options import Settings
from freqctl_agent.sysfs import CPU, Sysfs

LOG = logging.getLogger(__name__)

_RESCAN_SAMPLES = 60  # thousands of files; hot-plug and each change of cap rescan at once
_INEFFECTIVE_SAMPLES = 6  # in a row above the cap, before it is said to have no effect
_COMPARISON_SPEED = 0.86  # of full speed, where the limits allow: 400 MHz below 2,800
_STALE_SAMPLES = 3  # missed, before the VMs count as unseen


@dataclass(frozen=True)
class CapState:
    """The confirmed frequency, from `since_ms` on the monotonic clock."""

    since_ms: int
    steps_khz: tuple[int, ...]
    cap_khz: int | None
    blocked: Literal["guard", "overridden"] | None = None
    ceiling_khz: int | None = None  # as in `Status`

    @property
    def max_khz(self) -> int | None:
        return self.steps_khz[-1] if self.steps_khz else None


class LeaseKeeper:
    """Thread-safe. It calls neither libvirt nor the controller, so neither can delay an expiry."""

    def __init__(
        self,
        settings: Settings,
        clock: Clock,
        sysfs: Sysfs,
        limiter: Limiter,
        warnings: HostWarnings,
        on_change: Callable[[], None],
    ) -> None:
        self._settings = settings
        self._clock = clock
        self._sysfs = sysfs
        self._limiter = limiter
        self._warnings = warnings
        self._on_change = on_change
        self._lock = threading.Lock()
        self._terms: Reply | None = None
        self._ends_ms = 0
        self._is_closed = False
        self._betas: Mapping[str, float] | None = None
        self._speed = Speed()
        self._ignores_caps = self._is_lifted = False
        self._comparison_khz: int | None = None
        self._wait_guard = guard.WaitGuard()
        self._reviewed_ms = clock.monotonic_ms()
        self._yields_until_ms: int | None = None
        self._online = sysfs.text(f"{CPU}/online")
        self._samples = self._samples_above = 0
        limiter.restore()  # after a kill -9
        warnings.put("cpufreq", *checks.faults(sysfs, limiter.policies))
        self.state = CapState(clock.monotonic_ms(), limiter.steps_khz, None, None, self._ceiling())
        self._history = [self.state]

    @property
    def sees_vms(self) -> bool:
        """False also if samples have stopped coming, as when a power meter's read hangs."""
        age_s = (self._clock.monotonic_ms() - self._reviewed_ms) / 1000
        return self._betas is not None and age_s <= _STALE_SAMPLES * self._settings.sample_s

    def renew(self, terms: Reply, asked_ms: int) -> None:
        with self._lock:
            if not self._is_closed:
                self._terms, self._ends_ms = terms, asked_ms + int(terms.lease_s * 1000)
                self._settle()

    def expire(self) -> float | None:
        """End the lease if it is due; return the seconds that it has left, if there is one."""
        with self._lock:
            if self._terms and self._clock.monotonic_ms() >= self._ends_ms:
                self._settle()
            return (self._ends_ms - self._clock.monotonic_ms()) / 1000 if self._terms else None

    def review(
        self,
        betas: Mapping[str, float] | None,
        contention: guard.Contention | None,
        speed: Speed,
        is_comparison_due: bool = False,
    ) -> None:
        """Once a sample: guard the VMs, follow hot-plug, and notice other writers.

        A comparison is a sample at another frequency: uncapped, or else under a mild cap.
        """
        with self._lock:
            self._betas, self._reviewed_ms = betas, self._clock.monotonic_ms()
            self._speed = speed
            self._check_effect()
            if contention:
                self._wait_guard.observe(contention)
            if not is_comparison_due:
                self._is_lifted, self._comparison_khz = speed.is_check_due, None
            elif not (self._is_lifted or self._comparison_khz):  # or the comparison goes on
                self._is_lifted = self._limiter.cap_khz is not None
                self._comparison_khz = None if self._is_lifted else self._mild_cap()
            self._samples += 1
            online, self._online = self._online, self._sysfs.text(f"{CPU}/online")
            is_stale = online != self._online or self._samples % _RESCAN_SAMPLES == 0
            self._settle(verify=True, rescan=is_stale)
            if is_stale:
                self._warnings.put("cpufreq", *checks.faults(self._sysfs, self._limiter.policies))

    def close(self) -> None:
        """Lift the cap for good."""
        with self._lock:
            self._is_closed, self._terms = True, None
            self._settle(verify=True)

    def settled_cap_khz(self) -> int | None:
        """The cap, once any change of it that is under way has ended."""
        with self._lock:
            return self.state.cap_khz

    def take_history(self) -> tuple[list[CapState], int]:
        """The states since the last call, beginning with the one in force then, and the time."""
        with self._lock:
            history, self._history = self._history, [self.state]
            return history, self._clock.monotonic_ms()

    def _settle(self, *, verify: bool = False, rescan: bool = False) -> None:
        """Bring the limits in line with the lease."""
        limiter = self._limiter
        cap_khz, objection = self._wanted()
        try:
            if cap_khz is None:
                if limiter.cap_khz is not None or (verify and limiter.unrestored):
                    limiter.restore()
                if rescan:
                    limiter.rescan()
            elif cap_khz != limiter.cap_khz or rescan:
                limiter.apply(cap_khz)
            elif verify:
                limiter.verify()
            self._warnings.clear("journal")
        except Overridden as error:
            limiter.restore()
            with contextlib.suppress(Overridden):
                limiter.rescan()
            self._stand_back(
                f"{error}. If that was not meant, look for tuned, cpupower, thermald or a "
                "firmware limit"
            )
        except CannotSave as error:
            limiter.restore()
            remedy = "No cap is applied until the original limits can be saved there."
            self._warnings.put("journal", f"{error}. {remedy}")
        self._publish(objection)

    def _wanted(self) -> tuple[int | None, str | None]:
        """The cap that should be in force, and the guard's objection to the leased one."""
        now_ms = self._clock.monotonic_ms()
        if self._terms and now_ms >= self._ends_ms:
            if self._limiter.cap_khz is not None:
                LOG.warning("%s: the lease has run out", self._settings.host)
            self._terms = None
        if self._yields_until_ms is not None and now_ms >= self._yields_until_ms:
            self._yields_until_ms, self._ignores_caps = None, False
            self._warnings.clear("overridden")
        if self._terms is None or self._yields_until_ms is not None:
            return None, None
        comparison_khz = (
            self._comparison_khz if self._terms.may_try_caps and self.sees_vms else None
        )
        cap_khz = step_for(comparison_khz or self._terms.cap_khz, self._steps())
        if cap_khz is None:
            return None, None
        if objection := self._objection(self._terms, cap_khz):
            return None, objection
        return None if self._is_lifted else cap_khz, None

    def _objection(self, terms: Reply, cap_khz: int) -> str | None:
        betas, full_khz = self._betas if self.sees_vms else None, self._steps()[-1]
        return self._wait_guard.objection(
            terms.max_cpu_wait,
            cap_khz / full_khz,
            self._clock.monotonic_ms(),
            is_capped=self._limiter.cap_khz is not None,
        ) or guard.objection(terms, betas, cap_khz / (self._ceiling() or full_khz))

    def _mild_cap(self) -> int | None:
        """A step that is far enough from full speed to measure by, and within the VMs' limits."""
        *caps, full_khz = self._steps() or (0,)
        chosen = None
        for khz in reversed(caps):
            speed = khz / (self._ceiling() or full_khz)
            if self._terms is None or guard.objection(self._terms, self._betas, speed):
                break
            chosen = khz
            if khz <= full_khz * _COMPARISON_SPEED:
                break
        return chosen

    def _steps(self) -> tuple[int, ...]:
        """The caps that slow this host now, and then its full speed."""
        steps, full_khz = self._limiter.steps_khz, self._speed.full_khz
        if steps and full_khz:
            steps = (*(khz for khz in steps[:-1] if bites(khz, full_khz)), full_khz)
        return steps[-1:] if self._ignores_caps else steps

    def _ceiling(self) -> int | None:
        """What a busy VM may get uncapped, if that is above full speed. Unknown is the worst."""
        steps, ceiling_khz = self._steps(), self._speed.ceiling_khz or self._limiter.peak_khz
        return ceiling_khz if steps and ceiling_khz > steps[-1] else None

    def _stand_back(self, reason: str) -> None:
        hold_s = self._settings.override_hold_s
        self._yields_until_ms = self._clock.monotonic_ms() + int(hold_s * 1000)
        self._warnings.put("overridden", f"No cap is applied for {hold_s:g} s, as {reason}.")

    def _publish(self, objection: str | None) -> None:
        limiter, old = self._limiter, self.state
        blocked: Literal["guard", "overridden"] | None = "guard" if objection else None
        if self._yields_until_ms is not None:
            blocked = "overridden"
        self._warn_of_leftovers()
        new = CapState(old.since_ms, self._steps(), limiter.cap_khz, blocked, self._ceiling())
        if new == old:
            return
        self.state = replace(new, since_ms=self._clock.monotonic_ms())
        self._history.append(self.state)
        if (new.cap_khz, new.blocked) == (old.cap_khz, old.blocked):
            return  # full speed follows the load, and can wait for the next report
        speed = f"capped at {limiter.cap_khz // 1000} MHz" if limiter.cap_khz else "at full speed"
        LOG.info("%s: %s%s", self._settings.host, speed, f": {objection}" if objection else "")
        self._on_change()

    def _warn_of_leftovers(self) -> None:
        if self._limiter.cap_khz is None and (names := self._limiter.unrestored):
            self._warnings.put(
                "unrestored",
                f"{first_few(names)} cannot be restored while offline, or held lower by "
                "something else. The agent restores a policy as soon as its cap shows again.",
            )
        else:
            self._warnings.clear("unrestored")

    def _check_effect(self) -> None:
        """Firmware may take a cap, read it back, and ignore it."""
        limiter = self._limiter
        looks_above = (
            limiter.cap_khz is not None
            and self._speed.full_khz is None  # without counters there is only scaling_cur_freq
            and checks.running_above(self._sysfs, limiter.policies, limiter.cap_khz)
        )
        self._samples_above = self._samples_above + 1 if looks_above else 0
        is_ignored = self._speed.ignores_caps or self._samples_above >= _INEFFECTIVE_SAMPLES
        if is_ignored and limiter.cap_khz is not None:
            self._ignores_caps = True
            self._stand_back(
                "the kernel took the last one but the CPUs kept running well above it, so it "
                "saves nothing. Let the OS control power management in the firmware's settings"
            )
