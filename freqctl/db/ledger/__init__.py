"""The ledger's rows, and all the SQL that reads and writes them. `freqctl.ledger` has the rules.

This file has what the others share: blobs, names and sums, in forms that every database takes.
"""

import hashlib
import zlib
from collections.abc import Iterable, Sequence
from typing import Any, Generic, TypeVar

import sqlalchemy as sa
from msgspec import msgpack
from sqlalchemy import Connection as Connection

from freqctl.clock import HOUR_MS
from freqctl.db import bulk
from freqctl.db.schema.ledger import FOREVER as FOREVER
from freqctl.errors import FreqctlError

T = TypeVar("T")

NANO, PPM = 10**9, 10**6  # the units of the fields that are named after them

_PLAIN, _DEFLATED = b"\x01", b"\x02"
_MAX_NAME = 255
_LOW_BITS = 24


class Codec(Generic[T]):
    """Turns values of one type into blobs: a byte that names the format, then MessagePack."""

    def __init__(self, kind: type[T], *, deflate: bool = False) -> None:
        self._decoder = msgpack.Decoder(kind)
        self._deflate = deflate

    def encode(self, value: T) -> bytes:
        packed = msgpack.encode(value)
        return _DEFLATED + zlib.compress(packed, 1) if self._deflate else _PLAIN + packed

    def decode(self, blob: bytes) -> T:
        form, body = blob[:1], blob[1:]
        if form not in (_PLAIN, _DEFLATED):
            raise FreqctlError("the ledger holds a row from a newer freqctl; install that release")
        return self._decoder.decode(zlib.decompress(body) if form == _DEFLATED else body)


def storable(name: str) -> str:
    """`name` as every database takes it. Names that differ still differ afterwards."""
    if len(name) <= _MAX_NAME and name.isprintable():
        return name
    text = name.encode(errors="backslashreplace").decode().replace("\0", "\\x00")
    if text == name and len(name) <= _MAX_NAME:
        return name
    digest = hashlib.sha256(name.encode(errors="surrogatepass")).hexdigest()[:16]
    return f"{text[: _MAX_NAME - len(digest) - 1]}~{digest}"


def step_of(ms: sa.ColumnElement[int], step_ms: int) -> sa.ColumnElement[int]:
    """The start of a time's step. With a bound parameter, PostgreSQL could not group by it."""
    return ms - ms % sa.literal_column(str(int(step_ms)))


def split_sums(table: sa.Table, columns: Iterable[str]) -> list[sa.ColumnElement[int]]:
    """The SUMs of columns that are never negative, each in two halves: SQLite's would overflow."""
    halves = (">>", _LOW_BITS), ("&", 2**_LOW_BITS - 1)
    return [
        sa.func.sum(table.c[column].op(operator)(sa.literal_column(str(operand))))
        for column in columns
        for operator, operand in halves
    ]


def join_sums(halves: Sequence[Any]) -> list[int]:
    """The whole sums, from what the database answered to `split_sums`."""
    whole = [int(half or 0) for half in halves]
    return [(high << _LOW_BITS) + low for high, low in zip(whole[::2], whole[1::2], strict=True)]


def replace_hour(
    connection: Connection, time: sa.Column[int], hour_ms: int, rows: Iterable[Sequence[Any]]
) -> None:
    """Replace an hour of the table that `time` belongs to. Each row is in the columns' order."""
    table, names = time.table, time.table.columns.keys()
    connection.execute(table.delete().where(time.between(hour_ms, hour_ms + HOUR_MS - 1)))
    bulk.insert(connection, table, [dict(zip(names, row, strict=True)) for row in rows])


def during(table: sa.Table, site: str | None, start_ms: int, end_ms: int) -> sa.ColumnElement[bool]:
    """Selects the rows of one site or all, for the periods that begin in a time."""
    within = table.c.period_ms.between(start_ms, end_ms - 1)
    return within if site is None else within & (table.c.site == storable(site))


def sum_by_step(
    connection: Connection,
    table: sa.Table,
    keys: tuple[str, str],
    columns: tuple[str, ...],
    site: str | None,
    start_ms: int,
    end_ms: int,
    step_ms: int | None,
) -> dict[tuple[int, str, str], list[float]]:
    """A table's sums for one site or all, by the step's start (0 without steps) and two `keys`."""
    groups = step_of(table.c.period_ms, step_ms or FOREVER), *table.c[keys]
    query = sa.select(*groups, *map(sa.func.sum, table.c[columns])).group_by(*groups)
    rows = connection.execute(query.where(during(table, site, start_ms, end_ms)))
    return {(int(ms), one, other): list(map(float, sums)) for ms, one, other, *sums in rows}
