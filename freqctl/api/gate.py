"""Turns requests away before any work is spent on them."""

import random
import threading
from collections.abc import Callable, Iterable
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from freqctl.api.auth import is_report
from freqctl.api.errors import ApiError
from freqctl.protocol import MAX_BODY_BYTES

_SHED_ABOVE = 256  # requests that wait for a thread
# Longer than agents wait anyway, and spread out so that they do not return all at once.
_BACK_OFF_S = (10, 30)


class Gate:
    def __init__(self, app: WSGIApplication, threads: int, waiting: Callable[[], int]) -> None:
        self._app = app
        self._waiting = waiting
        # Refusing takes time too. If every thread did so, an overload could stop all progress.
        self._spared = threading.Semaphore(threads // 2)

    def __call__(self, environ: WSGIEnvironment, start: StartResponse) -> Iterable[bytes]:
        # First, since after any other answer the server reads the whole body into memory.
        if int(environ.get("CONTENT_LENGTH") or 0) > MAX_BODY_BYTES:
            return ApiError(413, f"a body may have {MAX_BODY_BYTES} bytes at most").send(start)
        if not is_report(environ) or self._waiting() <= _SHED_ABOVE:
            return self._app(environ, start)
        # Requests are piling up. Agents can wait, and lose nothing by it.
        if not self._spared.acquire(blocking=False):
            retry_after = {"Retry-After": str(random.randint(*_BACK_OFF_S))}
            return ApiError(429, "the controller is overloaded", retry_after).send(start)
        try:
            return self._app(environ, start)
        finally:
            self._spared.release()
