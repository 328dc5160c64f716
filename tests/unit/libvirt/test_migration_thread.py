from functools import partial

import pytest

from freqctl.drivers.cloud import Move, MoveState
from freqctl.drivers.cloud.libvirt.domain import MigrationNote
from freqctl.drivers.cloud.libvirt.migration import MigrationThread
from freqctl.drivers.cloud.libvirt.settings import Route
from tests.support import START
from tests.unit.libvirt.hosts import FakeConnection


def make_attempt(hosts, timeout_s):
    move = Move(vm=hosts["a"].add("vm"), source="a", target="b", sent_at=START)
    connect = partial(FakeConnection, hosts, "a")
    return MigrationThread(
        move, MigrationNote(target="b", sent_ms=0), Route(peer_uri="b"), connect, timeout_s
    )


@pytest.mark.parametrize(("timeout_s", "is_aborted"), [(-1, False), (60, True)])
def test_a_migration_that_is_late_or_aborted_never_begins(hosts, timeout_s, is_aborted):
    attempt = make_attempt(hosts, timeout_s)
    attempt.is_aborted = is_aborted
    attempt.run()
    assert hosts["a"].domains["vm"].note.failure.state is MoveState.REFUSED
    assert (hosts["b"].domains, hosts["a"].connections) == ({}, set())


def test_a_source_that_cannot_be_reached_is_a_refusal(hosts):
    attempt = make_attempt(hosts, 60)
    hosts["a"].is_up = False
    attempt.run()
    assert attempt.failure.state is MoveState.REFUSED
