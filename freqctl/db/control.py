"""The one row that steers every controller, and the last round's view."""

from dataclasses import dataclass

import sqlalchemy as sa

from freqctl.db.schema.control import control, view


@dataclass(frozen=True, slots=True)
class Control:
    id: int
    paused: str | None
    failures: int
    round_wanted: str | None
    round_error: str | None
    caps_until_ms: int
    view_version: int


_GET = sa.select(control)


def get(connection: sa.Connection) -> Control:
    return Control(*connection.execute(_GET).one())


def pause(connection: sa.Connection, reason: str) -> None:
    connection.execute(control.update().values(paused=reason))


def resume(connection: sa.Connection) -> None:
    connection.execute(control.update().values(paused=None, failures=0))


def count_failure(connection: sa.Connection) -> int:
    """Return how many there now are in a row."""
    connection.execute(control.update().values(failures=control.c.failures + 1))
    return get(connection).failures


def clear_failures(connection: sa.Connection) -> None:
    connection.execute(control.update().values(failures=0))


def want_round(connection: sa.Connection, cause: str | None) -> None:
    connection.execute(control.update().values(round_wanted=cause))


def fail_round(connection: sa.Connection, error: str) -> None:
    connection.execute(control.update().values(round_error=error))


def finish_round(connection: sa.Connection, view_body: bytes, caps_until_ms: int) -> None:
    connection.execute(view.update().values(body=view_body))
    connection.execute(
        control.update().values(
            round_error=None, caps_until_ms=caps_until_ms, view_version=control.c.view_version + 1
        )
    )


def view_body(connection: sa.Connection) -> bytes | None:
    body: bytes | None = connection.scalar(sa.select(view.c.body))
    return body
