"""Which controller may lead."""

import fcntl
import logging
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Protocol

from freqctl.db import Database
from freqctl.errors import FreqctlError

LOG = logging.getLogger(__name__)


class Deposed(FreqctlError):
    """Another controller has taken over, or may do so at any moment."""


class Election(Protocol):
    def is_won(self) -> bool:
        """Whether this controller should lead now. Never blocks."""

    def held(self) -> AbstractContextManager[None]:
        """While the block runs, no other controller is elected. Raises `Deposed` if one may be."""

    def give_way(self, *, deposed: bool) -> None:
        """Let another lead: one has taken over already, or this one cannot reach the store."""

    def close(self) -> None: ...


class Unopposed:
    """For one controller, which needs no other service."""

    def __init__(self, database: Database) -> None:
        self._leads = True
        self._lock = None
        if database.is_sqlite:
            path = Path(f"{database.engine.url.database}.lock")
            self._lock = path.open("a")
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                self._lock.close()
                raise FreqctlError(f"another controller is using {path.stem}") from None

    def is_won(self) -> bool:
        return self._leads

    def held(self) -> AbstractContextManager[None]:
        return nullcontext()

    def give_way(self, *, deposed: bool) -> None:
        if deposed:  # two controllers that each believe they are alone must not take turns
            LOG.error("Two controllers share the database; set [coordination] backend_url on both")
            self._leads = False

    def close(self) -> None:
        if self._lock:
            self._lock.close()
