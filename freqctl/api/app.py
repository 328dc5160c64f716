"""The WSGI application: what every request passes on its way to a handler in `resources/`.

The caller is identified, the policy is asked, and the arguments are checked. Requests are counted,
and those that are refused are audited.
"""

import collections
import importlib
import logging
import pkgutil
import re
import threading
import time
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any
from urllib.parse import unquote
from wsgiref.types import WSGIApplication

import falcon
import msgspec
from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector

from freqctl.api import errors, openapi, resources
from freqctl.api.auth import Auth
from freqctl.api.errors import ApiError
from freqctl.api.routing import AGENT, ANYONE, Call, Download, Route, Services
from freqctl.api.tokens import Caller
from freqctl.clock import Clock, to_ms
from freqctl.controller.requests.commands import Conflict
from freqctl.db import Database, StoreError, audit
from freqctl.db.audit import AuditEntry

LOG = logging.getLogger(__name__)

_HEADERS = {
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
}

_MAX_NESTING = 32
_STRINGS = re.compile(rb'"[^"\\]*(?:\\.[^"\\]*)*"')
_AS_BRACKETS = bytes.maketrans(b"{}", b"[]")
_ALL_BUT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))

_MINUTE_MS = 60_000
# Refusals that are audited in a minute. Callers with and without a token are counted apart, so a
# flood hides no operator.
_MOST_OF_ONE_CALLER = 5
_MOST_IN_ALL = 30


class _Refusals:
    """Puts refused requests into the audit log, at a rate that no caller can raise."""

    def __init__(self, database: Database, clock: Clock) -> None:
        self._database = database
        self._clock = clock
        self._lock = threading.Lock()
        self._minute = 0
        self._counts: collections.Counter[str | bool] = collections.Counter()
        self._left_out = 0

    def record(self, who: str, has_token: bool, request: str, reason: str) -> None:
        now_ms = to_ms(self._clock.now())
        with self._lock:
            if now_ms // _MINUTE_MS != self._minute:
                self._minute, self._counts = now_ms // _MINUTE_MS, collections.Counter()
            if self._counts[who] >= _MOST_OF_ONE_CALLER or self._counts[has_token] >= _MOST_IN_ALL:
                self._left_out += 1
                return
            self._counts.update((who, has_token))
            left_out, self._left_out = self._left_out, 0
        if left_out:
            reason += f" ({left_out} earlier refusals are not listed)"
        try:
            with self._database.write() as connection:
                audit.add(connection, AuditEntry(now_ms, who, "refused", request, reason))
        except StoreError:
            LOG.warning("Refused %r to %r: %r", request, who, reason)


class _RequestMetrics:
    """Falcon middleware that counts and times requests, by the route's template.

    With the path as the label, any caller could add series.
    """

    def __init__(self, registry: CollectorRegistry) -> None:
        self._count = Counter(
            "freqctl_http_requests", "Requests answered.", ["route", "code"], registry=registry
        )
        self._seconds = Histogram(
            "freqctl_http_request_duration_seconds",
            "Time to answer a request, once a thread has taken it up.",
            ["route"],
            buckets=(0.005, 0.025, 0.1, 0.25, 1, 5),
            registry=registry,
        )

    def process_request(self, request: falcon.Request, response: falcon.Response) -> None:
        request.context.began = time.monotonic()

    def process_response(
        self, request: falcon.Request, response: falcon.Response, resource: object, succeeded: bool
    ) -> None:
        route = request.uri_template or "none"
        self._count.labels(route, response.status_code).inc()
        self._seconds.labels(route).observe(time.monotonic() - request.context.began)


def all_routes() -> list[Route]:
    names = [f"{resources.__name__}.{m.name}" for m in pkgutil.iter_modules(resources.__path__)]
    routes = [route for name in names for route in importlib.import_module(name).ROUTES]

    def describe_api(call: Call) -> Download:
        """This description."""
        return Download(falcon.MEDIA_JSON, msgspec.json.encode(openapi.describe(routes)))

    routes.append(Route("GET", "/v1/openapi.json", describe_api, ANYONE, (falcon.MEDIA_JSON,)))
    return routes


def create(services: Services, auth: Auth, main_pid: int | None = None) -> WSGIApplication:
    """The metrics `process_*` tell of this process, and `freqctl_main_process_*` of `main_pid`."""
    metrics = CollectorRegistry()
    ProcessCollector(registry=metrics)
    app = falcon.App(middleware=[_RequestMetrics(metrics)])
    if main_pid is not None:
        ProcessCollector(namespace="freqctl_main", pid=lambda: main_pid, registry=metrics)
    app.req_options.strip_url_path_trailing_slash = True
    app.add_error_handler(Exception, errors.respond)
    app.add_error_handler(falcon.HTTPError, errors.respond)
    responders: dict[str, dict[str, Callable[..., None]]] = collections.defaultdict(dict)
    refusals = _Refusals(services.database, services.clock)
    for route in all_routes():
        responder = _responder(route, services, auth, refusals, metrics)
        responders[route.path][f"on_{route.method.lower()}"] = responder
    for path, methods in responders.items():
        if "on_get" in methods:  # load balancers probe with HEAD
            methods["on_head"] = methods["on_get"]
        app.add_route(path, SimpleNamespace(**methods))
    return auth.wrap(app)


def _responder(
    route: Route, services: Services, auth: Auth, refusals: _Refusals, metrics: CollectorRegistry
) -> Callable[..., None]:
    def identify(request: falcon.Request, path: dict[str, str]) -> Caller:
        if route.rule == ANYONE:
            return Caller(ANYONE)
        return auth.agent(request, path["name"]) if route.rule == AGENT else auth.caller(request)

    def respond(request: falcon.Request, response: falcon.Response, **path: str) -> None:
        response.set_headers(_HEADERS)
        # The server leaves / and % in a name escaped, so that a slash does not split the path.
        path = {name: unquote(value) for name, value in path.items()}
        caller = None
        try:
            caller = identify(request, path)
            if route.rule not in (ANYONE, AGENT) and not services.policy.allows(caller, route.rule):
                raise ApiError(403, f"the policy {route.rule} does not allow {caller.name}")
            reply = route.handler(
                Call(services, caller, metrics), **_arguments(route, request, path)
            )
        except (ApiError, Conflict) as error:
            if isinstance(error, Conflict) or error.status in (401, 403):
                who = caller.name if caller else request.remote_addr
                refusals.record(who, bool(caller), f"{request.method} {request.path}", str(error))
            raise
        if isinstance(reply, Download):
            response.content_type = reply.content_type
            response.downloadable_as = reply.filename
            response.data = reply.data
        else:
            response.data = msgspec.json.encode(reply)

    return respond


def _arguments(route: Route, request: falcon.Request, path: dict[str, str]) -> dict[str, Any]:
    """What the handler takes after the call, in the types that it declares."""
    arguments = {name: _convert(value, route.types[name], name) for name, value in path.items()}
    if "query" in route.types:
        arguments["query"] = _convert(request.params, route.types["query"], "the query")
    if "body" in route.types:
        arguments["body"] = _decode(_body(request), route.types["body"])
    return arguments


def _convert(value: object, kind: Any, what: str) -> object:
    try:
        return msgspec.convert(value, kind, strict=False)
    except (msgspec.ValidationError, UnicodeError) as error:
        raise ApiError(400, f"{what}: {error}") from error


def _body(request: falcon.Request) -> bytes:
    if request.content_length is None and request.get_header("Transfer-Encoding"):
        raise ApiError(411, "send the body with a Content-Length")
    try:
        body = request.bounded_stream.read()
    except OSError as error:
        raise ApiError(408, "the body did not arrive in time") from error
    if len(body) < (request.content_length or 0):
        raise ApiError(408, "the body was cut short")  # not 400, which an agent takes as final
    return body or b"{}"


def _decode(body: bytes, kind: Any) -> object:
    too_deep = ApiError(400, f"the body may nest {_MAX_NESTING} levels deep at most")
    try:
        value = msgspec.json.decode(body, type=kind)
    except RecursionError:
        raise too_deep from None
    except (msgspec.DecodeError, UnicodeError) as error:
        raise ApiError(400, f"the body: {error}") from error
    # Brackets in strings can only make it seem deeper, so strings are removed only if it does.
    if _is_too_deep(body) and _is_too_deep(_STRINGS.sub(b"", body)):
        raise too_deep
    return value


def _is_too_deep(json: bytes) -> bool:
    brackets = json.translate(_AS_BRACKETS, _ALL_BUT_BRACKETS)
    for _ in range(_MAX_NESTING):
        brackets = brackets.replace(b"[]", b"")
    return bool(brackets)
