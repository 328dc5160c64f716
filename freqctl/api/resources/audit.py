"""The audit log."""

from datetime import datetime

from msgspec import Struct

from freqctl.api import policy
from freqctl.api.queries import Id, Limit
from freqctl.api.routing import Call, Route, reply_from
from freqctl.clock import from_ms
from freqctl.db import audit
from freqctl.protocol import Name


class AuditInfo(Struct):
    id: int
    time: datetime
    who: str  # the token's name, or the caller's address if it had no valid token
    action: str
    subject: str
    detail: str


class AuditPage(Struct):
    entries: list[AuditInfo]
    next: str | None


class AuditQuery(Struct, forbid_unknown_fields=True):
    limit: Limit = 100
    marker: Id | None = None
    action: Name | None = None


def list_audit(call: Call, query: AuditQuery) -> AuditPage:
    """List what operators have ordered and which requests were refused, newest first."""
    with call.services.database.read() as connection:
        found = audit.newest(
            connection, action=query.action, before=query.marker, limit=query.limit + 1
        )
    shown = [reply_from(each, AuditInfo, time=from_ms(each.at_ms)) for each in found[: query.limit]]
    return AuditPage(shown, str(shown[-1].id) if len(found) > query.limit else None)


ROUTES = [Route("GET", "/v1/audit", list_audit, policy.READ_AUDIT)]
