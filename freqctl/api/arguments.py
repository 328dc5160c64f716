"""Turns a request into a handler's arguments, or refuses it."""

import re
from typing import Any

import falcon
import msgspec

from freqctl.api.errors import ApiError
from freqctl.api.routing import Route

MAX_NESTING = 32

_STRINGS = re.compile(rb'"[^"\\]*(?:\\.[^"\\]*)*"')
_AS_BRACKETS = bytes.maketrans(b"{}", b"[]")
_ALL_BUT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))


def read(route: Route, request: falcon.Request, path: dict[str, str]) -> dict[str, Any]:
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
    too_deep = ApiError(400, f"the body may nest {MAX_NESTING} levels deep at most")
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
    for _ in range(MAX_NESTING):
        brackets = brackets.replace(b"[]", b"")
    return bool(brackets)
