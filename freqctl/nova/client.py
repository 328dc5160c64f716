"""Asks the controllers for placements, within a deadline."""

import contextlib
import http.client
import json
import logging
import socket
import ssl
import threading
import time
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

from oslo_config import cfg

LOG = logging.getLogger(__name__)

MAX_REPLY_BYTES = 1 << 20


@dataclass(frozen=True)
class Answer:
    """Empty when the controller has no say."""

    hosts: tuple[str, ...] = ()  # best first
    placements: tuple[str, ...] = ()  # one for each VM of the request, as far as they fit


def _parse(body: bytes) -> Answer:
    match json.loads(body):
        case {"steer": False}:
            return Answer()
        case {"steer": True, "hosts": list(hosts), "placements": list(placements)} if all(
            isinstance(name, str) for name in hosts + placements
        ):
            return Answer(tuple(hosts), tuple(placements))
    raise ValueError("the reply is not a placement")


class Client:
    """For one thread at a time."""

    def __init__(self, section: cfg.ConfigOpts.GroupAttr) -> None:
        """`section` is `[freqctl]`."""
        self._urls = list(section.urls)
        self._headers = {
            "Authorization": f"Bearer {section.token}",
            "Content-Type": "application/json",
        }
        self._tls = ssl.create_default_context(cafile=section.cafile)
        self._timeout_s, self._retry_s = section.timeout_s, section.retry_s
        self._resting_until_s: dict[str, float] = {}

    def ask(self, question: dict[str, Any], deadline_s: float) -> Answer:
        """`deadline_s` is on the monotonic clock."""
        body = json.dumps(question).encode()
        for url in list(self._urls):
            left_s = deadline_s - time.monotonic()
            if left_s <= 0:
                break
            if time.monotonic() < self._resting_until_s.get(url, 0):
                continue
            try:
                return _parse(self._post(url, body, left_s))
            except Exception as error:
                # A controller that was given only the end of the deadline is not to blame.
                if not isinstance(error, TimeoutError) or left_s > self._timeout_s / 2:
                    self._rest(url, error)
        return Answer()

    def _rest(self, url: str, error: Exception) -> None:
        LOG.warning("freqctl at %s is not asked for %g s: %r", url, self._retry_s, error)
        self._resting_until_s[url] = time.monotonic() + self._retry_s
        self._urls.remove(url)
        self._urls.append(url)

    def _post(self, url: str, body: bytes, within_s: float) -> bytes:
        """In a thread: a socket's time-out bounds neither DNS nor a reply that trickles in."""
        address = urlsplit(url)
        connection = (
            http.client.HTTPSConnection(address.netloc, timeout=within_s, context=self._tls)
            if address.scheme == "https"
            else http.client.HTTPConnection(address.netloc, timeout=within_s)
        )
        path = f"{address.path.rstrip('/')}/v1/placements"
        reply: Future[bytes] = Future()
        sockets: list[socket.socket] = []

        def exchange() -> None:
            try:
                with contextlib.closing(connection):
                    connection.request("POST", path, body, self._headers)
                    sockets.append(connection.sock)
                    with connection.getresponse() as response:
                        if response.status != http.client.OK:
                            raise ValueError(f"HTTP {response.status} {response.reason}")
                        reply.set_result(response.read(MAX_REPLY_BYTES))
            except Exception as error:
                reply.set_exception(error)

        threading.Thread(target=exchange, name="freqctl-weigher", daemon=True).start()
        try:
            return reply.result(within_s)
        finally:
            for sock in sockets:
                with contextlib.suppress(OSError):
                    sock.shutdown(socket.SHUT_RDWR)  # ends a thread that is still reading
