"""What the leader does at each tick: a round if one is due, then the executor's turn."""

import logging
from dataclasses import dataclass

from freqctl.clock import Clock, to_ms
from freqctl.controller import records
from freqctl.controller.election import Deposed, Election
from freqctl.controller.executor import Executor
from freqctl.controller.observer import Observer, Signals
from freqctl.controller.rounds import Rounds
from freqctl.controller.settings import Settings
from freqctl.controller.term import Term
from freqctl.controller.triggers import Triggers
from freqctl.controller.turn import Turn
from freqctl.controller.view import View
from freqctl.db import Database, StoreError, control
from freqctl.drivers.cloud import CloudDriver, CloudError
from freqctl.drivers.power import PowerDriver
from freqctl.errors import FreqctlError
from freqctl.ledger import Ledger
from freqctl.model import Planner

LOG = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Parts:
    """What a leader works with."""

    settings: Settings
    clock: Clock
    database: Database
    cloud: CloudDriver
    power: PowerDriver
    signals: Signals
    planner: Planner
    ledger: Ledger


class Leading:
    """Made anew for each term, so that nothing learnt before another's term is acted on."""

    def __init__(self, parts: Parts, name: str, election: Election) -> None:
        self.term = Term(parts.database, parts.clock, name, election)
        self._parts = parts
        settings = parts.settings
        self._observer = Observer(settings, parts.database, parts.cloud, parts.power, parts.signals)
        self._rounds = Rounds(settings, parts.clock, parts.planner, self._observer, parts.ledger)
        self._triggers = Triggers(settings.timing, parts.cloud, parts.signals)
        self._executor = Executor(parts.cloud, parts.power)
        self._view: View | None = None  # None while rounds fail, so that no step starts
        self._round_ms: int | None = None
        self._took_s = 0.0

    def tick(self) -> None:
        if cause := self._cause():
            self._run_round(cause)
        parts = self._parts
        self.term.confirm()
        with parts.database.read() as connection:
            known = records.read(connection, to_ms(parts.clock.now()))
        turn = Turn(parts.settings, parts.clock, self.term, self._observer, known, self._view)
        self._executor.take_turn(turn)

    def _cause(self) -> str | None:
        if self._round_ms is None:
            return "start"
        with self._parts.database.read() as connection:
            wanted = control.get(connection).round_wanted
        since_s = (to_ms(self._parts.clock.now()) - self._round_ms) / 1000
        try:
            return self._triggers.cause(
                since_s, self._took_s, wanted, self._view.snapshot if self._view else None
            )
        except CloudError:
            return "request"  # the round will report it

    def _run_round(self, cause: str) -> None:
        self._view, began_ms = None, to_ms(self._parts.clock.now())
        try:
            self._view = self._rounds.run(self.term, cause)
        except (Deposed, StoreError):
            self._round_ms = None  # not the round's fault: run it as soon as the store is back
            raise
        except Exception as error:  # a plugin's fault must not stop migrations from being followed
            LOG.error("The round failed: %s", error, exc_info=not isinstance(error, FreqctlError))
            with self.term.write() as connection:
                control.fail_round(connection, str(error) or type(error).__name__)
        self._round_ms = to_ms(self._parts.clock.now())
        self._took_s = (self._round_ms - began_ms) / 1000
