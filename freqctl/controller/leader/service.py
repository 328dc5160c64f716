"""Leads whenever the election allows: a tick, then some of the ledger's work, in turn.

They share a thread because SQLite has one writer at a time. If either had to win the interpreter
back from the other after each statement, its transactions would keep the agents' reports waiting.
"""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from freqctl.controller.leader import LeaderParts
from freqctl.controller.leader.election import Election, NoLongerLeader
from freqctl.controller.leader.tick import Leader
from freqctl.db import StoreError

LOG = logging.getLogger(__name__)

_STOP_TIMEOUT_S = 20
_LEAST_SETTLING_S = 1


class Service:
    def __init__(self, parts: LeaderParts, election: Election, name: str) -> None:
        self._parts = parts
        self._election = election
        self._name = name
        self._leading: Leader | None = None
        self._stop = threading.Event()
        self._last_errors: dict[str, str] = {}
        self._thread = threading.Thread(target=self._run, name="leader", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stop.set()
        self._thread.join(_STOP_TIMEOUT_S)

    def _run(self) -> None:
        tick_s = self._parts.settings.timing.tick_s
        while not self._stop.is_set():
            began = time.monotonic()
            self._attempt("lead", self._lead)
            # The ledger gets as long as the tick took, so that neither can starve the other.
            for_s = max(_LEAST_SETTLING_S, time.monotonic() - began)
            if not self._attempt("settle", partial(self._settle, for_s)):
                self._parts.clock.wait(self._stop, tick_s)

    def _attempt(self, name: str, work: Callable[[], bool | None]) -> bool | None:
        """An outage is logged once, not at every tick."""
        try:
            result = work()
        except Exception as error:
            if repr(error) not in self._last_errors.values():
                LOG.error("%s", error, exc_info=not isinstance(error, StoreError))
            self._last_errors[name] = repr(error)
            return None
        self._last_errors.pop(name, None)
        return result

    def _lead(self) -> None:
        if not self._election.is_won():
            if self._leading is not None:
                LOG.warning("%s no longer leads: it does not hold the lock", self._name)
            self._leading = None
            return
        try:
            if self._leading is None:
                self._leading = Leader(self._parts, self._name, self._election)
                LOG.info("%s leads", self._name)
            self._leading.tick()
        except NoLongerLeader as error:
            LOG.warning("%s no longer leads: %s", self._name, error)
            self._leading = None
            self._election.give_way(deposed=True)
        except StoreError:
            self._election.give_way(deposed=False)
            raise

    def _settle(self, for_s: float) -> bool:
        """Return whether work is left."""
        if self._leading is None:
            return False
        until, parts = time.monotonic() + for_s, self._parts
        with suppress(NoLongerLeader):  # the next tick finds out
            while parts.ledger.settle(self._leading.term.write, parts.database.read):
                if time.monotonic() > until or self._stop.is_set():
                    return True
        return False
