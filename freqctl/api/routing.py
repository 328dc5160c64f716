"""What a handler is given, and how it is declared.

A handler takes a `Call`, then the path's parameters, `query` and `body` as it needs them, and
returns a `msgspec.Struct` or a `Download`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar, get_type_hints

from msgspec import Struct
from oslo_config import cfg
from prometheus_client import CollectorRegistry

from freqctl.api.errors import ApiError, unavailable
from freqctl.api.policy import Policy
from freqctl.api.tokens import Caller
from freqctl.clock import Clock, to_ms
from freqctl.controller.requests.commands import Commands
from freqctl.controller.requests.placements import PlacementAdvisor
from freqctl.controller.requests.reports import ReportReceiver
from freqctl.controller.settings import Settings
from freqctl.controller.view import View, ViewCache
from freqctl.db import Database, control

ANYONE = "anyone"  # in place of a policy rule
AGENT = "agent"  # only the agent of the host that the path names

_Reply = TypeVar("_Reply", bound=Struct)


@dataclass(frozen=True, kw_only=True)
class Services:
    conf: cfg.ConfigOpts
    settings: Settings
    clock: Clock
    database: Database
    views: ViewCache
    policy: Policy
    reports: ReportReceiver
    advisor: PlacementAdvisor
    commands: Commands


@dataclass(frozen=True, slots=True)
class Call:
    services: Services
    caller: Caller
    metrics: CollectorRegistry  # of this process and its requests

    def now_ms(self) -> int:
        return to_ms(self.services.clock.now())

    def view(self) -> View:
        with self.services.database.read() as connection:
            view = self.services.views.get(connection, control.get(connection).view_version)
        if view is None:
            raise unavailable("the controller has not seen the cloud yet; see `freqctl status`", 1)
        return view

    def may(self, rule: str) -> bool:
        return self.services.policy.allows(self.caller, rule)

    def project(self, read_all: str, asked: str | None = None) -> str | None:
        """The project to confine a reply to: the one asked for, or else the caller's own."""
        if self.may(read_all):
            return asked
        if self.caller.project is None or asked not in (None, self.caller.project):
            raise ApiError(403, f"other projects need the policy {read_all}")
        return self.caller.project


@dataclass(frozen=True, slots=True)
class Download:
    """A reply that is not one of our JSON shapes."""

    content_type: str
    data: bytes
    filename: str | None = None


def reply_from(source: object, kind: type[_Reply], /, **others: object) -> _Reply:
    """A `kind` with `others`, and for its remaining fields those of `source` by the same name."""
    same = {name: getattr(source, name) for name in kind.__struct_fields__ if name not in others}
    return kind(**same, **others)


@dataclass(frozen=True)
class Route:
    method: str
    path: str
    handler: Callable[..., object]
    rule: str
    downloads: tuple[str, ...] = ()  # the content types of the `Download`s that it returns

    @cached_property
    def types(self) -> dict[str, Any]:
        """Of the handler's parameters after the call, and of its `return`."""
        hints = get_type_hints(self.handler, include_extras=True)
        del hints["call"]
        return hints
