"""One controller's time as the leader."""

from collections.abc import Iterator
from contextlib import contextmanager

import sqlalchemy as sa

from freqctl.clock import Clock, to_ms
from freqctl.controller.election import Deposed, Election
from freqctl.db import Database, leader


class Term:
    """Starting one ends the previous leader's, whether or not that leader knows it yet."""

    def __init__(self, database: Database, clock: Clock, name: str, election: Election) -> None:
        self.database = database
        self._clock = clock
        self._election = election
        with database.write() as connection:
            self._epoch = leader.take_over(connection, name, to_ms(clock.now()))
            # Asked with the row locked, lest one that was held up on its way oust its successor.
            if not election.is_won():
                raise Deposed("it lost the election while it was taking over")

    @contextmanager
    def write(self) -> Iterator[sa.Connection]:
        """A transaction that commits only while the term lasts."""
        with self.database.write() as connection:
            yield connection
            # Last, so that the leader's row is locked only for the moment before the commit.
            if not leader.still_leads(connection, self._epoch, to_ms(self._clock.now())):
                raise Deposed("another controller has taken over")

    def confirm(self) -> None:
        """Raise `Deposed` unless the term lasts. It also shows operators that the leader lives."""
        with self.write():
            pass

    @contextmanager
    def acting(self) -> Iterator[None]:
        """Wrap each request that changes the cloud or a host's power: it leaves within the term."""
        with self._election.held():
            self.confirm()
            yield
