"""`freqctl-controller`, with a clock that a test can skew and traps at which it pauses itself.

    python -m tests.real.ha.lab.wired FOLDER --config FILE

A signal from outside would seldom hit these moments. The test's orders are files: the skew in
FOLDER, and beside it a trap, which the first controller to reach it takes away.
"""

import os
import signal
import sys
import threading
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta
from enum import StrEnum
from pathlib import Path

from freqctl.clock import ScaledClock
from freqctl.controller.execution.turn import Turn
from freqctl.db import engine, leader, plans
from freqctl.db.plans import Action, StepState
from freqctl.demo import FakeDriver
from freqctl.demo.power import FakePower
from freqctl.signals.feeds import services
from tests.real.ha.lab import sabotage
from tests.remote_cloud import controller


class Trap(StrEnum):
    """The moments of one migration, in order."""

    DECIDED = "decided"  # every check has passed
    STORING = "storing"  # in the transaction, with the step's row locked
    FENCING = "fencing"  # in the transaction, with the leader's row locked too
    STORED = "stored"  # and not sent
    SENT = "sent"  # and the reply not yet handled


def _wrap(owner, name, before=lambda *_: None, after=lambda *_: None):
    original = getattr(owner, name)

    def wrapped(*args, **kwargs):
        before(*args, *kwargs.values())
        result = original(*args, **kwargs)
        after(*args, *kwargs.values())
        return result

    setattr(owner, name, wrapped)


def _lay_traps(folder):
    def spring(trap, step=None):
        if step is None or step.action is Action.MIGRATE:
            with suppress(FileNotFoundError):
                (folder / trap).unlink()
                signal.pthread_kill(threading.get_ident(), signal.SIGSTOP)

    def saved(connection, step):
        if step.action is Action.MIGRATE and step.state is StepState.SENT:
            spring(Trap.STORING)
            connection.is_sending = True

    def fenced(connection, *_):
        if hasattr(connection, "is_sending"):
            spring(Trap.FENCING)

    _wrap(Turn, "send", before=lambda _, step: spring(Trap.DECIDED, step))
    _wrap(plans, "save_progress", after=saved)
    _wrap(leader, "still_leads", after=fenced)
    _wrap(
        FakeDriver,
        "start_migration",
        before=lambda *_: spring(Trap.STORED),
        after=lambda *_: spring(Trap.SENT),
    )


def _let_clock_skew(folder):
    true_now = ScaledClock.now
    ScaledClock.now = lambda clock: (
        true_now(clock) + timedelta(seconds=float((folder / "skew_s").read_text()))
    )


def main(folder, *argv):
    if name := os.environ.get("HA_SABOTAGE"):
        sabotage.ALL[name]()
    _lay_traps(Path(folder).parent)
    _let_clock_skew(Path(folder))
    # Else a late boot could land between one host's last check and its shutdown.
    FakePower.thread_safe = False
    # Two waits that no option shortens.
    engine.IDLE_TRANSACTION_S = int(os.environ["HA_IDLE_TRANSACTION_S"])
    services.COMED = replace(services.COMED, refresh_s=30)
    return controller.main(argv)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
