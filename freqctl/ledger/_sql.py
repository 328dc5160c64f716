"""Sums and names that every database takes."""

import hashlib
from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa

_MAX_NAME = 255
_LOW_BITS = 24


def split_sum(column: sa.ColumnElement[int]) -> list[sa.ColumnElement[int]]:
    """SUM of a column that is never negative, in two halves: SQLite's would overflow."""
    high = column.op(">>")(sa.literal_column(str(_LOW_BITS)))
    low = column.op("&")(sa.literal_column(str(2**_LOW_BITS - 1)))
    return [sa.func.sum(high), sa.func.sum(low)]


def join_sums(halves: Sequence[Any]) -> list[int]:
    """The totals of consecutive `split_sum`s."""
    whole = [int(half or 0) for half in halves]
    return [(high << _LOW_BITS) + low for high, low in zip(whole[::2], whole[1::2], strict=True)]


def storable(name: str) -> str:
    """`name` as every database takes it. Names that differ still differ afterwards."""
    if len(name) <= _MAX_NAME and name.isprintable():
        return name
    text = name.encode(errors="backslashreplace").decode().replace("\0", "\\x00")
    if text == name and len(name) <= _MAX_NAME:
        return name
    digest = hashlib.sha256(name.encode(errors="surrogatepass")).hexdigest()[:16]
    return f"{text[: _MAX_NAME - len(digest) - 1]}~{digest}"
