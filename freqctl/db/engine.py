"""Connections and transactions."""

import fcntl
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from sqlite3 import Connection as SQLiteConnection
from typing import BinaryIO

import sqlalchemy as sa

from freqctl.errors import ConfigError, FreqctlError

_SQLITE_BUSY_TIMEOUT_S = 30

# The server ends a transaction whose controller has been paused or cut off, which frees its locks
# for the next leader. And a server that has gone silent holds no thread of ours for ever.
IDLE_TRANSACTION_S = 15
_SILENCE_S = 30


class StoreError(FreqctlError):
    """The database is unreachable, full or busy. The transaction may be tried again."""


def _sqlite_engine(url: sa.URL) -> sa.Engine:
    if not url.database or url.database == ":memory:":
        raise ConfigError("[database] connection: SQLite needs a file, as in sqlite:////PATH")
    Path(url.database).parent.mkdir(parents=True, exist_ok=True)
    engine = sa.create_engine(
        url, connect_args={"timeout": _SQLITE_BUSY_TIMEOUT_S}, pool_size=8, max_overflow=-1
    )

    @sa.event.listens_for(engine, "connect")
    def configure(connection: SQLiteConnection, _: object) -> None:
        connection.isolation_level = None  # the driver would begin too late; see `begin`
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA foreign_keys = ON")
        # Debian's build would write zeros over every sample that is rolled up, twice.
        connection.execute("PRAGMA secure_delete = FAST")

    @sa.event.listens_for(engine, "begin")
    def begin(connection: sa.Connection) -> None:
        # A reader that turns into a writer fails at once if another has written meanwhile.
        writes = connection.get_execution_options().get("writes")
        connection.exec_driver_sql("BEGIN IMMEDIATE" if writes else "BEGIN")

    return engine


def _time_outs(driver: str) -> dict[str, object]:
    if driver == "pymysql":
        return {
            # Not idle_write_transaction_timeout: a transaction can lock rows and change none.
            "init_command": f"SET idle_transaction_timeout = {IDLE_TRANSACTION_S}",
            "connect_timeout": 5,
            "read_timeout": _SILENCE_S,
            "write_timeout": _SILENCE_S,
        }
    return {
        "options": f"-c idle_in_transaction_session_timeout={IDLE_TRANSACTION_S}s",
        "connect_timeout": 5,
        "keepalives_idle": _SILENCE_S // 3,
        "keepalives_interval": 5,
        "tcp_user_timeout": _SILENCE_S * 1000,
    }


def _server_engine(url: sa.URL, patient: bool) -> sa.Engine:
    if url.get_driver_name() not in ("pymysql", "psycopg"):
        raise ConfigError(
            "[database] connection: must begin with sqlite://, mysql+pymysql:// or "
            "postgresql+psycopg://"
        )
    options = {} if patient else _time_outs(url.get_driver_name())
    return sa.create_engine(
        url,
        connect_args={name: value for name, value in options.items() if name not in url.query},
        isolation_level="READ COMMITTED",
        pool_pre_ping=True,
        pool_size=10,
        max_overflow=20,
    )


class Database:
    def __init__(self, url: str, *, patient: bool = False) -> None:
        """`patient` drops the time-outs, for schema changes on large tables."""
        try:
            parsed = sa.make_url(url)
            self.is_sqlite = parsed.get_backend_name() == "sqlite"
            self.engine = (
                _sqlite_engine(parsed) if self.is_sqlite else _server_engine(parsed, patient)
            )
        except (sa.exc.ArgumentError, ValueError) as error:
            raise ConfigError("[database] connection: not a database URL") from error
        except ImportError as error:
            raise ConfigError(
                f"[database] connection: {error}; install freqctl's mariadb or postgresql extra"
            ) from error
        self._writer = self.engine.execution_options(writes=True)
        self._queue = threading.Lock()

    @contextmanager
    def read(self) -> Iterator[sa.Connection]:
        with self._failures(), self.engine.connect() as connection:
            yield connection

    @contextmanager
    def write(self) -> Iterator[sa.Connection]:
        """A transaction, committed when the block ends without an error. It does not nest."""
        with self._failures(), self._turn(), self._writer.begin() as connection:
            yield connection

    def ping(self) -> None:
        with self.read() as connection:
            connection.execute(sa.select(1))

    def close(self) -> None:
        self.engine.dispose()

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """SQLite's writers poll for their turn, which is slow and unfair. Ours queue instead:
        threads on a lock, and then the controller's two processes on a file."""
        if not self.is_sqlite:
            yield
            return
        with self._queue, self._open_turn_file() as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            yield

    def _open_turn_file(self) -> BinaryIO:
        try:
            return Path(f"{self.engine.url.database}.turn").open("ab", buffering=0)
        except OSError as error:
            raise StoreError(f"the database at {self.engine.url} failed: {error}") from error

    @contextmanager
    def _failures(self) -> Iterator[None]:
        try:
            yield
        except (sa.exc.IntegrityError, sa.exc.ProgrammingError, sa.exc.DataError):
            raise  # ours, not the database's
        except (sa.exc.DBAPIError, sa.exc.TimeoutError) as error:
            cause = str(getattr(error, "orig", error)).strip().splitlines()[0]
            raise StoreError(f"the database at {self.engine.url} failed: {cause}") from error
