"""A `Connection` through libvirt-python, which no other module of the controller imports."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import libvirt

from freqctl.drivers.cloud import CloudError, MigrationRefused, MoveState, MoveStatus
from freqctl.drivers.cloud.libvirt.connection import Size
from freqctl.drivers.cloud.libvirt.domain import (
    NOTE_NAMESPACE,
    SETTINGS_NAMESPACE,
    Domain,
    Job,
    MigrationNote,
    State,
    parse,
)
from freqctl.drivers.cloud.libvirt.settings import Route

_KEEPALIVE_S, _KEEPALIVE_MISSES = 5, 6
_HUNG_MS = 1000
_READS = 3

_PAUSED_BY_OWNER = (
    libvirt.VIR_DOMAIN_PAUSED_USER,
    libvirt.VIR_DOMAIN_PAUSED_SAVE,
    libvirt.VIR_DOMAIN_PAUSED_DUMP,
    libvirt.VIR_DOMAIN_PAUSED_FROM_SNAPSHOT,
    libvirt.VIR_DOMAIN_PAUSED_SHUTTING_DOWN,
)
_OFF_BY_FAULT = (
    libvirt.VIR_DOMAIN_SHUTOFF_CRASHED,
    libvirt.VIR_DOMAIN_SHUTOFF_MIGRATED,
    libvirt.VIR_DOMAIN_SHUTOFF_FAILED,
    libvirt.VIR_DOMAIN_SHUTOFF_DAEMON,
)


def _start_event_loop() -> None:
    """libvirt has one for the process. Without it a call to a host that died may never return."""

    def run() -> None:
        while True:
            libvirt.virEventRunDefaultImpl()

    libvirt.registerErrorHandler(lambda *_: None, None)  # or each error is printed as well
    libvirt.virEventRegisterDefaultImpl()
    threading.Thread(target=run, name="libvirt-events", daemon=True).start()


_start_event_loop()  # it must be there before the first connection


@contextmanager
def _translated(*harmless: int) -> Iterator[None]:
    """Leave the block on a libvirt error: quietly if its code is one of `harmless`."""
    try:
        yield
    except libvirt.libvirtError as error:
        if error.get_error_code() not in harmless:
            raise CloudError(str(error)) from error


def _state(state: int, reason: int) -> State:
    if state == libvirt.VIR_DOMAIN_SHUTOFF:
        return State.DIED if reason in _OFF_BY_FAULT else State.OFF
    if state == libvirt.VIR_DOMAIN_PAUSED:
        return State.PAUSED if reason in _PAUSED_BY_OWNER else State.STALLED
    if state in (libvirt.VIR_DOMAIN_PMSUSPENDED, libvirt.VIR_DOMAIN_SHUTDOWN):
        return State.PAUSED
    return State.STALLED if state == libvirt.VIR_DOMAIN_CRASHED else State.RUNNING


def _job(domain: Any) -> Job:
    try:
        stats = domain.jobStats()
    except libvirt.libvirtError as error:
        if error.get_error_code() == libvirt.VIR_ERR_OPERATION_UNSUPPORTED:
            return Job.INCOMING  # "statistics are available only on the source host"
        if error.get_error_code() == libvirt.VIR_ERR_NO_DOMAIN:
            raise
        return Job.OTHER  # it is stopping, or another call holds it
    if stats["type"] == libvirt.VIR_DOMAIN_JOB_NONE:
        return Job.NONE
    is_outgoing = stats.get("operation") == libvirt.VIR_DOMAIN_JOB_OPERATION_MIGRATION_OUT
    return Job.OUTGOING if is_outgoing else Job.OTHER


def _is_hung(domain: Any) -> bool:
    """Whether a call is stuck in its QEMU. Asking for its job would queue behind that for 30 s."""
    with _translated(libvirt.VIR_ERR_OPERATION_INVALID, libvirt.VIR_ERR_NO_DOMAIN):
        control, _, for_ms = domain.controlInfo()
        return bool(control == libvirt.VIR_DOMAIN_CONTROL_OCCUPIED and for_ms > _HUNG_MS)
    return False


def _saved_settings(domain: Any) -> Any:
    with _translated(
        libvirt.VIR_ERR_NO_DOMAIN_METADATA,
        libvirt.VIR_ERR_NO_DOMAIN,
        libvirt.VIR_ERR_OPERATION_INVALID,
    ):
        return domain.metadata(
            libvirt.VIR_DOMAIN_METADATA_ELEMENT,
            SETTINGS_NAMESPACE,
            libvirt.VIR_DOMAIN_AFFECT_CONFIG,
        )
    return None


def _describe(domain: Any, state: State, persistent: bool, autostart: bool) -> Domain:
    job, saved = Job.NONE, None
    if state not in (State.OFF, State.DIED):
        job = Job.OTHER if state is State.RUNNING and _is_hung(domain) else _job(domain)
        saved = _saved_settings(domain) if persistent else None
    defined = parse(domain.XMLDesc(), saved)
    return replace(defined, state=state, job=job, persistent=persistent, autostart=autostart)


def _migration_flags(route: Route, persistent: bool) -> int:
    # Peer to peer, the source's libvirtd sees the migration through, whatever becomes of us.
    flags: int = (
        libvirt.VIR_MIGRATE_LIVE
        | libvirt.VIR_MIGRATE_PEER2PEER
        | libvirt.VIR_MIGRATE_ABORT_ON_ERROR
    )
    if persistent:
        flags |= libvirt.VIR_MIGRATE_PERSIST_DEST | libvirt.VIR_MIGRATE_UNDEFINE_SOURCE
    if route.tls:
        flags |= libvirt.VIR_MIGRATE_TLS
    return flags


def _migration_parameters(route: Route) -> dict[str, str | int]:
    given = {
        libvirt.VIR_MIGRATE_PARAM_URI: route.migration_uri,
        libvirt.VIR_MIGRATE_PARAM_BANDWIDTH: route.mib_per_s,
    }
    return {name: value for name, value in given.items() if value is not None}


class LibvirtConnection:
    def __init__(self, uri: str) -> None:
        with _translated():
            self._host = libvirt.open(uri)
            with suppress(libvirt.libvirtError):  # only remote connections have it
                self._host.setKeepAlive(_KEEPALIVE_S, _KEEPALIVE_MISSES)

    def is_alive(self) -> bool:
        with suppress(libvirt.libvirtError):
            return bool(self._host.isAlive())
        return False

    def size(self) -> Size:
        with _translated():
            _, ram_mib, cores, *_ = self._host.getInfo()
        return Size(cores, ram_mib / 1024)

    def domains(self) -> list[Domain]:
        found = []
        with _translated():
            # States alone need no word with QEMU, unlike other statistics.
            states = self._host.getAllDomainStats(libvirt.VIR_DOMAIN_STATS_STATE)
            persistent = self._ids(libvirt.VIR_CONNECT_LIST_DOMAINS_PERSISTENT)
            autostart = self._ids(libvirt.VIR_CONNECT_LIST_DOMAINS_AUTOSTART)
        for domain, stats in states:
            id_, state = domain.UUIDString(), _state(stats["state.state"], stats["state.reason"])
            with _translated(libvirt.VIR_ERR_NO_DOMAIN):
                found.append(_describe(domain, state, id_ in persistent, id_ in autostart))
        return found

    def _ids(self, flags: int) -> set[str]:
        return {domain.UUIDString() for domain in self._host.listAllDomains(flags)}

    def domain(self, id_: str) -> Domain | None:
        with _translated(libvirt.VIR_ERR_NO_DOMAIN):
            domain = self._host.lookupByUUIDString(id_)
            # This takes several calls. A domain that died between them would seem to be running
            # without its note, as if no migration had been asked for.
            for _ in range(_READS):
                state = _state(*domain.state())
                persistent, autostart = bool(domain.isPersistent()), bool(domain.autostart())
                found = _describe(domain, state, persistent, autostart)
                if _state(*domain.state()) is state:
                    return found
            raise CloudError(f"the state of {id_} keeps changing")
        return None

    def write_note(self, id_: str, note: MigrationNote) -> None:
        try:
            self._host.lookupByUUIDString(id_).setMetadata(
                libvirt.VIR_DOMAIN_METADATA_ELEMENT,
                note.to_xml(),
                "freqctl-move",
                NOTE_NAMESPACE,
                libvirt.VIR_DOMAIN_AFFECT_LIVE,
            )
        except libvirt.libvirtError as error:
            raise (MigrationRefused if self.is_alive() else CloudError)(str(error)) from error

    def migrate(self, id_: str, route: Route) -> MoveStatus | None:
        # Refusals and rollbacks share error codes. A pass over memory tells them apart.
        began = threading.Event()
        try:
            domain = self._host.lookupByUUIDString(id_)
            flags = _migration_flags(route, domain.isPersistent())
            with self._on_each_pass(domain, began):
                domain.migrateToURI3(route.peer_uri, _migration_parameters(route), flags)
        except libvirt.libvirtError as error:
            if not self.is_alive():
                raise CloudError(str(error)) from error
            aborted = error.get_error_code() == libvirt.VIR_ERR_OPERATION_ABORTED
            state = MoveState.ROLLED_BACK if aborted or began.is_set() else MoveState.REFUSED
            return MoveStatus(state, str(error))
        return None

    @contextmanager
    def _on_each_pass(self, domain: Any, event: threading.Event) -> Iterator[None]:
        callback = self._host.domainEventRegisterAny(
            domain, libvirt.VIR_DOMAIN_EVENT_ID_MIGRATION_ITERATION, lambda *_: event.set(), None
        )
        try:
            yield
        finally:
            with suppress(libvirt.libvirtError):
                self._host.domainEventDeregisterAny(callback)

    def abort_migration(self, id_: str) -> None:
        with _translated(libvirt.VIR_ERR_NO_DOMAIN, libvirt.VIR_ERR_OPERATION_INVALID):
            domain = self._host.lookupByUUIDString(id_)
            if _job(domain) is Job.OUTGOING:  # abortJob would as soon end somebody's backup
                domain.abortJob()

    def set_autostart(self, id_: str) -> None:
        with _translated(libvirt.VIR_ERR_NO_DOMAIN):
            self._host.lookupByUUIDString(id_).setAutostart(1)

    def undefine(self, id_: str) -> None:
        with _translated(libvirt.VIR_ERR_NO_DOMAIN):
            # The running copy may use the same files, on shared storage.
            keep = libvirt.VIR_DOMAIN_UNDEFINE_KEEP_NVRAM
            if self._host.getLibVersion() >= 8_009_000:
                keep |= libvirt.VIR_DOMAIN_UNDEFINE_KEEP_TPM
            self._host.lookupByUUIDString(id_).undefineFlags(keep)

    def close(self) -> None:
        with suppress(libvirt.libvirtError):
            self._host.close()
