"""Sends final charges to CloudKitty, each exactly once.

CloudKitty may count a point as often as it is sent, and a request can fail after part of it was
stored. So a batch is noted in the store before it is sent, and its points carry its name. If no
answer comes, any controller later asks CloudKitty which of them it has, and sends only the others.
A controller sends only what it has itself just noted, so this needs no leader.
"""

import logging
import threading
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import UTC, date, datetime, time
from decimal import Decimal
from typing import Any

import msgspec
import requests
from oslo_config import cfg

from freqctl.clock import HOUR_MS, Clock, to_ms
from freqctl.conf import where
from freqctl.db import Database, StoreError
from freqctl.db.ledger import progress
from freqctl.db.ledger.progress import Pushed
from freqctl.errors import ConfigError, FreqctlError
from freqctl.ledger.query import bills
from freqctl.ledger.timeline import Tariffs, exact_iso, hour_of

LOG = logging.getLogger(__name__)

TYPE = "freqctl_instance"
VMS_PER_BATCH = 400  # a batch that is in doubt must have the same VMs after an upgrade
_TIMEOUT_S = 30
_EVERY_S = 60

Request = Callable[..., requests.Response]  # takes a method, and the options of `requests`


def dataframes(bill: Mapping[str, Any], **more: str) -> bytes:
    """The body of `POST /v2/dataframes`, from a bill as the API gives it."""
    points = [
        {
            "vol": {"unit": "hour", "qty": round(Decimal(line["owed"]["seconds"]) / 3600, 9)},
            "rating": {"price": Decimal(line["owed"]["charge"])},
            "groupby": {"project_id": line["project"], "id": line["vm"]},
            "metadata": {
                "name": line["name"],
                "currency": bill["currency"],
                **{key: value for key, value in line["owed"].items() if value is not None},
                **more,
            },
        }
        for line in bill["lines"]
    ]
    frame = {"period": {"begin": bill["start"], "end": bill["end"]}, "usage": {TYPE: points}}
    return msgspec.json.Encoder(decimal_format="number").encode({"dataframes": [frame]})


class Pusher:
    def __init__(self, request: Request, from_ms: int, resend_after_s: int, clock: Clock) -> None:
        self._request, self._clock = request, clock
        self._from_ms, self._resend_after_ms = from_ms, resend_after_s * 1000

    @contextmanager
    def running(self, database: Database) -> Iterator[None]:
        """In a thread of its own, so that no round waits for CloudKitty."""
        stop = threading.Event()

        def keep_pushing() -> None:
            while not stop.is_set():
                with suppress(StoreError):  # which the leader's loop logs
                    if self.push(database):
                        continue
                self._clock.wait(stop, _EVERY_S)

        thread = threading.Thread(target=keep_pushing, name="cloudkitty", daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join(2)  # a batch that is cut short is checked like any other

    def push(self, database: Database) -> bool:
        """Send one batch if one is due, and return whether another may be."""
        try:
            return self._push(database)
        except StoreError:
            raise
        except Exception as error:  # of the network, of Keystone, or in a reply
            LOG.warning("Cannot send charges to CloudKitty: %s", error)
            with database.write() as connection:
                progress.set_push_error(connection, str(error) or type(error).__name__)
            return False

    def _push(self, database: Database) -> bool:
        with database.read() as connection:
            old, final_ms = progress.read_pushed(connection), progress.read(connection).final_ms
            is_begun = old.batch is not None or old.marker is not None
            first_ms = old.start_ms if is_begun else max(old.start_ms, self._from_ms)
            hour = Tariffs(connection).next_hour(first_ms, final_ms)
            if not hour or (old.batch and self._now_ms() < old.sent_ms + self._resend_after_ms):
                return False
            start_ms, end_ms = hour
            page = bills.bill(
                connection, start_ms=start_ms, end_ms=end_ms, marker=old.marker, limit=VMS_PER_BATCH
            )
        if old.batch:
            arrived = self._arrived(old.batch, start_ms, len(page.lines))
            page.lines = [line for line in page.lines if (line.vm, line.project) not in arrived]
        done = Pushed(start_ms if page.next else end_ms, page.next)
        if not page.lines:
            return self._note(database, old, done)

        batch = old.batch or uuid.uuid4().hex
        body = dataframes(msgspec.to_builtins(page), freqctl_batch=batch)
        sending = Pushed(start_ms, old.marker, batch, self._now_ms())
        # A controller that was held up here may have been taken for dead.
        if (
            self._note(database, old, sending)
            and self._now_ms() - sending.sent_ms < _TIMEOUT_S * 1000
        ):
            _checked(
                self._request("POST", data=body, headers={"Content-Type": "application/json"}), 204
            )
            # After a second try the batch is read back once more, to find points that came twice.
            return not old.batch and self._note(database, sending, done)
        return False

    def _arrived(self, batch: str, start_ms: int, count: int) -> Counter[tuple[str, str]]:
        """The VM and project of each of a batch's points that CloudKitty has."""
        query = {
            "begin": exact_iso(hour_of(start_ms)),
            "end": exact_iso(hour_of(start_ms) + HOUR_MS),
            "filters": f"freqctl_batch:{batch}",
            "limit": 3 * count + 1,
        }
        reply = self._request("GET", params=query)
        if reply.status_code == 404 and "No resource found" in reply.text:  # and not a proxy's
            return Counter()
        frames = _checked(reply, 200).json()["dataframes"]
        keys = (point["groupby"] for frame in frames for point in frame["usage"].get(TYPE, ()))
        found = Counter((key["id"], key.get("project_id") or "") for key in keys)
        if twice := found.total() - len(found):
            LOG.error("CloudKitty stored %d points twice; their freqctl_batch is %s", twice, batch)
        return found

    def _note(self, database: Database, old: Pushed, new: Pushed) -> bool:
        with database.write() as connection:
            return progress.change_pushed(connection, old, new)

    def _now_ms(self) -> int:
        return to_ms(self._clock.now())


def _checked(reply: requests.Response, status: int) -> requests.Response:
    if reply.status_code != status:
        raise FreqctlError(f"it answered {reply.status_code}: {' '.join(reply.text.split())[:200]}")
    return reply


def create(conf: cfg.ConfigOpts, clock: Clock) -> Pusher | None:
    """The pusher that `[cloudkitty]` asks for, if any. It contacts nothing yet."""
    options = conf.cloudkitty
    if not options.push_from:
        return None
    try:
        midnight = datetime.combine(date.fromisoformat(options.push_from), time(), UTC)
    except ValueError:
        option = where(conf, "cloudkitty", "push_from")
        raise ConfigError(f"{option}: must be a day, such as 2026-03-01") from None
    return Pusher(_connect(conf), to_ms(midnight), options.resend_after_s, clock)


def _connect(conf: cfg.ConfigOpts) -> Request:
    url = (conf.cloudkitty.url or "").rstrip("/").removesuffix("/v2")
    if conf.cloudkitty.auth == "none":
        if not url:
            raise ConfigError(f"{where(conf, 'cloudkitty', 'auth')}: without Keystone, set url")
        return lambda method, **more: requests.request(
            method, f"{url}/v2/dataframes", timeout=_TIMEOUT_S, allow_redirects=False, **more
        )
    try:
        from freqctl.drivers.cloud.nova import login
    except ImportError as error:
        option = where(conf, "cloudkitty", "auth")
        raise ConfigError(f"{option}: {error}; install freqctl's openstack extra") from error
    cloud = login.first_region(conf)

    def request(method: str, **more: Any) -> requests.Response:
        session = cloud.get_session()
        interface, region = cloud.get_interface("rating"), cloud.get_region_name() or None
        root = url or str(
            session.get_endpoint(service_type="rating", interface=interface, region_name=region)
        )
        path = f"{root.rstrip('/').removesuffix('/v2')}/v2/dataframes"
        reply: requests.Response = session.request(
            path, method, timeout=_TIMEOUT_S, raise_exc=False, redirect=False, **more
        )
        return reply

    return request
