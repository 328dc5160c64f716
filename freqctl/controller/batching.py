"""Lets threads that arrive together share one transaction, and so one wait for the disk."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Generic, TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_ENOUGH = 4  # items to share a transaction


class Batcher(Generic[_Item, _Result]):
    def __init__(
        self, work: Callable[[Sequence[_Item]], Sequence[_Result]], gather_s: float = 0
    ) -> None:
        """`work` returns a result for each item. If it raises, it does so for all of them.

        While callers are crowding, a small batch waits `gather_s` for more of them.
        """
        self._work = work
        self._gather_s = gather_s
        self._is_crowded = False
        self._changed = threading.Condition()
        self._waiting: list[tuple[_Item, Future[_Result]]] = []
        self._is_working = False

    def submit(self, item: _Item) -> _Result:
        """Whichever caller finds nobody working does the work of all who wait."""
        future: Future[_Result] = Future()
        with self._changed:
            self._waiting.append((item, future))
            self._changed.wait_for(lambda: future.done() or not self._is_working)
            if future.done():
                return future.result()
            self._is_working = True
            if self._is_crowded and len(self._waiting) < _ENOUGH:
                self._changed.wait(self._gather_s)  # only the worker notifies, so this times out
            batch, self._waiting = self._waiting, []
        try:
            results = self._work([item for item, _ in batch])
            for (_, each), result in zip(batch, results, strict=True):
                each.set_result(result)
        except Exception as error:
            for _, each in batch:
                each.set_exception(error)
        finally:
            with self._changed:
                self._is_working = False
                self._is_crowded = len(batch) + len(self._waiting) > 1
                self._changed.notify_all()
        return future.result()
