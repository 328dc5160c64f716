"""The HTTP client that the live feeds share.

This uses urllib, which logs nothing. urllib3 logs URLs, and two of the services take the key there.
"""

import http.client
import json
import re
import threading
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from email.message import Message
from email.utils import parsedate_to_datetime
from urllib.parse import quote_plus, urlencode, urlsplit

from freqctl import conf as config
from freqctl.addresses import is_loopback
from freqctl.errors import ConfigError, InputError
from freqctl.signals.feeds import FeedContext, FeedError, RateLimited, Reading
from freqctl.signals.readers import limits, reader

_BAN_S = 600  # ENTSO-E's, which it does not announce
_CHUNK_BYTES = 2**16
_Reply = tuple[int, Message, bytes]  # the status, the headers and the body


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """A redirect would take the key along, to a host that the operator did not name."""

    def redirect_request(self, *_args: object, **_kwargs: object) -> None:
        return None


class Service:
    """One service's address and key, from the options in [feeds] that begin with its `name`."""

    def __init__(self, context: FeedContext, name: str, needs_key: bool = False) -> None:
        def error(option: str, problem: str) -> ConfigError:
            place = config.where(context.conf, "feeds", f"{name}_{option}")
            return ConfigError(f"{place}: {problem}")

        feeds = context.conf.feeds
        self.name, self.timeout_s = name, feeds.timeout_s
        self.url: str = feeds[f"{name}_url"]
        self.key: str = (f"{name}_key" in feeds and feeds[f"{name}_key"]) or ""
        if not _is_web_address(self.url):
            raise error("url", "must be like https://HOST/PATH, without a user or a password")
        address = urlsplit(self.url)
        self._host, self._is_local = address.netloc, is_loopback(address.hostname)
        if needs_key and not self.key:
            raise error("key", f"must be set, since [{context.section}] uses {name}")
        if not re.fullmatch("[!-~]*", self.key):
            raise error("key", "holds a space or a character outside ASCII; paste it again")
        if self.key and address.scheme == "http" and not self._is_local:
            raise error("url", "would send the key unencrypted; use https://")
        context.used["url"] = self.url
        self.hints = reader.checked_hints(
            lambda hint: context.option(hint) if hint in ("unit", "where") else None,
            f"[{context.section}] {context.quantity}_",
            context.quantity,
        )

    def read(
        self, query: Mapping[str, object], headers: Mapping[str, str] | None = None
    ) -> Reading:
        url = f"{self.url}{'&' if '?' in self.url else '?'}{urlencode(query)}"
        request = urllib.request.Request(url, headers={"User-Agent": "freqctl", **(headers or {})})
        try:
            status, answer_headers, body = self._get(request)
            # Services quote the request in their complaints, and a message may cut a key in two.
            body = self._hide_key(body.decode("latin-1"), shortest=8).encode("latin-1")
            if status != 200:
                raise self._refusal(status, answer_headers, body)
            if body.lstrip(b"\xef\xbb\xbf \t\r\n")[:1] not in (b"{", b"[", b"<"):
                raise FeedError(f"{self._host} sent something that is neither JSON nor XML")
            return reader.read_data(body, f"the reply of {self._host}", self.hints)
        except RateLimited as error:
            raise RateLimited(self._hide_key(str(error)), error.wait_s) from None
        except (FeedError, InputError) as error:
            raise FeedError(self._hide_key(str(error))) from None

    def _hide_key(self, text: str, shortest: int = 1) -> str:
        if len(self.key) < shortest:
            return text
        spellings = (self.key, quote_plus(self.key), json.dumps(self.key)[1:-1])
        return re.sub("|".join(map(re.escape, spellings)), "[key]", text, flags=re.I)

    def _get(self, request: urllib.request.Request) -> _Reply:
        try:
            return _within(self.timeout_s, lambda: self._exchange(request))
        except (OSError, http.client.HTTPException, ValueError) as error:
            cause = error.reason if isinstance(error, urllib.error.URLError) else error
            if isinstance(cause, TimeoutError):
                raise FeedError(f"{self._host} did not answer in {self.timeout_s:g} s") from None
            reason = getattr(cause, "strerror", None) or "the reply was broken off or garbled"
            raise FeedError(f"cannot read from {self._host}: {reason}") from None

    def _exchange(self, request: urllib.request.Request) -> _Reply:
        deadline = time.monotonic() + self.timeout_s
        direct = [urllib.request.ProxyHandler({})] if self._is_local else []
        opener = urllib.request.build_opener(_NoRedirects, *direct)
        try:
            response = opener.open(request, timeout=self.timeout_s)
        except urllib.error.HTTPError as error:
            response = error
        body = bytearray()
        with response:
            while chunk := response.read1(_CHUNK_BYTES):
                body += chunk
                if len(body) > limits.MAX_DOCUMENT_BYTES:
                    most = limits.MAX_DOCUMENT_BYTES >> 20
                    raise FeedError(f"{self._host} sent more than {most} MiB")
                if time.monotonic() > deadline:
                    raise TimeoutError
        return response.status, response.headers, bytes(body)

    def _refusal(self, status: int, headers: Message, body: bytes) -> FeedError:
        answer = f"{self._host} answered HTTP {status}{_reason(body)}"
        asked_s = _retry_after_s(headers)
        if status == 429 or (status == 503 and asked_s):
            wait_s = asked_s or _BAN_S
            return RateLimited(f"{answer}; it is left alone for {wait_s:.0f} s", wait_s)
        if status in (401, 403) and self.key:
            return FeedError(f"{answer}; check [feeds] {self.name}_key")
        if 300 <= status < 400:
            return FeedError(
                f"{answer}, a redirect; set [feeds] {self.name}_url to its new address"
            )
        return FeedError(answer)


def _within(timeout_s: float, action: Callable[[], _Reply]) -> _Reply:
    """A socket's time-out covers neither the name look-up nor headers that come drop by drop."""
    outcome: Future[_Reply] = Future()

    def run() -> None:
        try:
            outcome.set_result(action())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, name="feed-request", daemon=True).start()
    return outcome.result(timeout_s)


def _reason(body: bytes) -> str:
    """The explanation in an error's JSON or XML."""
    pattern = r'"(?:reason|message|detail|error)" ?: ?"([^"]+)"|<text>([^<]+)<'
    match = re.search(pattern, body[:10_000].decode(errors="replace"))
    return f" ({(match[1] or match[2])[:200]!r})" if match else ""


def _retry_after_s(headers: Message) -> float | None:
    text = headers.get("Retry-After", "").strip()
    try:
        if text.isdigit():
            return max(1, int(text[:9]))
        # Against the service's own clock, so that ours may be off.
        wait = parsedate_to_datetime(text) - parsedate_to_datetime(headers.get("Date", ""))
    except (ValueError, TypeError, OverflowError):
        return None
    return max(1, wait.total_seconds())


def _is_web_address(url: str) -> bool:
    try:
        parts = urlsplit(url)
        has_host = bool(parts.hostname) and parts.port != 0 and "@" not in parts.netloc
    except ValueError:
        return False
    return has_host and parts.scheme in ("http", "https") and bool(re.fullmatch("[!-~]+", url))
