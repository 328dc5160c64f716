"""Replays a scenario through a planner, and reports what it would have cost."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def rare_collections() -> Iterator[None]:
    """Hold the garbage collector back: a replay makes no cycles, and the search costs a tenth."""
    thresholds = gc.get_threshold()
    gc.set_threshold(200_000)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
