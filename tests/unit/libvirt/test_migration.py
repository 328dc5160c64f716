from dataclasses import replace
from datetime import timedelta

import pytest

from freqctl.clock import to_ms
from freqctl.drivers.cloud import CloudError, MigrationRefused, Move, MoveState, MoveStatus
from freqctl.drivers.cloud.libvirt.domain import Job, MigrationNote, State, VMSettings
from freqctl.model import Group
from tests.contracts.cloud import listed_vm
from tests.support import START, wait_for

MOVE = Move(vm="vm", source="a", target="b", sent_at=START)
NOTE = MigrationNote(target="b", sent_ms=to_ms(START))
SETTLING_S = 121  # two of the driver's time-outs


def ending(driver):
    def ended():
        status = driver.migration_status(MOVE)
        return status.state is not MoveState.RUNNING and status

    return wait_for(ended, "the migration to end", every_s=0.01)


def in_flight(driver, hosts, **fields):
    hosts["a"].add("vm", **fields)
    hosts["a"].hold_migration("vm")
    driver.start_migration(MOVE)
    wait_for(lambda: "vm" in hosts["b"].domains, "the migration to begin", every_s=0.01)


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"state": State.PAUSED}, "it is paused"),
        ({"job": Job.OTHER}, "it is busy"),
        ({"settings": VMSettings(migrate=False)}, "its metadata keeps it"),
        ({"has_host_devices": True, "settings": VMSettings(migrate=True)}, "a device of its host"),
        ({"is_pinned": True}, "pinned"),
        ({"cores": 5}, "too few free cores"),
        ({"ram_gb": 17}, "too little free RAM"),
    ],
)
def test_a_vm_that_must_stay_is_refused_and_left_untouched(driver, hosts, fields, reason):
    hosts["a"].add("vm", **fields)
    with pytest.raises(MigrationRefused, match=reason):
        driver.start_migration(MOVE)
    assert hosts["a"].domains["vm"].note is None


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"source": "c"}, "it is not on c"),
        ({"vm": "other"}, "it is not on a"),
        ({"target": "a"}, "a is not another"),
        ({"target": "d"}, "d is not another"),
        ({"target": "c"}, "c does not answer"),
    ],
)
def test_a_move_that_does_not_match_the_cloud_is_refused(driver, hosts, change, reason):
    hosts["a"].add("vm")
    hosts["c"].is_up = False
    with pytest.raises(MigrationRefused, match=reason):
        driver.start_migration(replace(MOVE, **change))


def test_a_group_is_kept_apart(driver, hosts):
    settings = VMSettings(group=Group(name="apart:web"))
    hosts["a"].add("vm", settings=settings)
    hosts["b"].add("peer", settings=settings)
    with pytest.raises(MigrationRefused, match="group apart:web"):
        driver.start_migration(MOVE)


def test_two_moves_cannot_claim_the_same_room(driver, hosts):
    hosts["a"].add("vm", cores=3)
    hosts["c"].add("other", cores=3)
    hosts["a"].hold_migration("vm")
    driver.start_migration(MOVE)
    with pytest.raises(MigrationRefused, match="too few free cores"):
        driver.start_migration(replace(MOVE, vm="other", source="c"))


def test_a_pinned_vm_moves_once_its_metadata_allows_it(driver, hosts):
    hosts["a"].add("vm", is_pinned=True, settings=VMSettings(migrate=True))
    assert listed_vm(driver, "vm").moved is None
    driver.start_migration(MOVE)
    assert ending(driver).state is MoveState.DONE
    assert listed_vm(driver, "vm").moved == START


@pytest.mark.parametrize("state", [MoveState.REFUSED, MoveState.ROLLED_BACK])
def test_every_controller_learns_why_it_failed(driver, make_driver, hosts, state):
    in_flight(driver, hosts)
    hosts["a"].end_migration("vm", MoveStatus(state, "no route to host"))
    assert ending(driver) == MoveStatus(state, "no route to host")
    assert make_driver().migration_status(MOVE) == MoveStatus(state, "no route to host")
    assert listed_vm(driver, "vm").moved is None


def test_losing_the_connection_is_not_taken_for_a_failure(driver, hosts):
    in_flight(driver, hosts)
    hosts["a"].boots += 1
    hosts["a"].end_migration("vm")
    assert ending(driver).state is MoveState.DONE


@pytest.mark.parametrize(
    ("source", "target", "state", "reason"),
    [
        ({}, None, MoveState.ROLLED_BACK, "while no controller was listening"),
        ({"state": State.STALLED}, None, MoveState.ERROR, "paused by libvirt or by a fault on a"),
        ({"state": State.DIED}, None, MoveState.ERROR, "shut off by a fault on a"),
        ({"state": State.STALLED}, {}, MoveState.ERROR, "active on both a and b"),
        (None, {"state": State.STALLED}, MoveState.ERROR, "by a fault on b"),
        (None, {"state": State.DIED}, MoveState.ERROR, "has left a"),
        (None, {"state": State.STALLED, "job": Job.INCOMING}, MoveState.ERROR, "has left a"),
    ],
)
def test_a_bad_sign_counts_only_once_it_has_lasted(
    driver, hosts, clock, source, target, state, reason
):
    for name, fields in (("a", source), ("b", target)):
        if fields is not None:
            hosts[name].add("vm", note=NOTE, **fields)
    assert driver.migration_status(MOVE).state is MoveState.RUNNING
    clock.advance(SETTLING_S)
    status = driver.migration_status(MOVE)
    assert (status.state, reason in status.reason) == (state, True)


def test_a_sign_of_life_starts_that_wait_anew(driver, hosts, clock):
    hosts["a"].add("vm", note=NOTE)
    for job in (Job.NONE, Job.OUTGOING, Job.NONE):
        hosts["a"].change("vm", job=job)
        assert driver.migration_status(MOVE).state is MoveState.RUNNING
        clock.advance(SETTLING_S)


def test_a_vm_that_somebody_moved_to_a_third_host_is_not_gone(driver, hosts, clock):
    hosts["c"].add("vm")
    driver.migration_status(MOVE)
    clock.advance(SETTLING_S)
    assert driver.migration_status(MOVE) == MoveStatus(
        MoveState.ERROR, "something else has moved it to c"
    )


def test_a_vm_that_its_owner_stopped_on_the_target_did_arrive(driver, hosts):
    hosts["b"].add("vm", state=State.OFF)
    assert driver.migration_status(MOVE).state is MoveState.DONE


def test_somebody_elses_migration_is_neither_claimed_nor_aborted(driver, make_driver, hosts):
    in_flight(make_driver(), hosts)
    later = replace(MOVE, sent_at=START + timedelta(seconds=1))
    assert driver.migration_status(later).state is MoveState.UNSEEN
    driver.abort_migration(later)
    assert not hosts["a"].endings["vm"][0].is_set()


@pytest.mark.parametrize("silent", ["a", "b"])
def test_nothing_is_concluded_while_the_host_that_has_it_is_silent(driver, hosts, silent):
    hosts[silent].add("vm", note=NOTE)
    hosts[silent].is_up = False
    with pytest.raises(CloudError, match=f"libvirt on {silent}"):
        driver.migration_status(MOVE)


def test_a_dead_source_does_not_hide_an_arrival(driver, hosts):
    hosts["b"].add("vm", note=NOTE)
    hosts["a"].is_up = False
    assert driver.migration_status(MOVE).state is MoveState.DONE


def test_a_dead_target_does_not_hide_a_rollback(driver, hosts):
    failure = MoveStatus(MoveState.ROLLED_BACK, "lost the destination")
    hosts["a"].add("vm", note=replace(NOTE, failure=failure))
    hosts["b"].is_up = False
    assert driver.migration_status(MOVE) == failure


@pytest.mark.parametrize("autostart", [True, False])
def test_a_vm_starts_with_its_new_host_if_it_did_with_the_old(driver, hosts, autostart):
    hosts["a"].add("vm", autostart=autostart)
    driver.start_migration(MOVE)
    assert ending(driver).state is MoveState.DONE
    assert hosts["b"].domains["vm"].autostart is autostart


@pytest.mark.parametrize(("defined_on_target", "left_on_source"), [(True, False), (False, True)])
def test_a_definition_left_on_the_source_is_removed_unless_it_is_the_only_one(
    driver, hosts, defined_on_target, left_on_source
):
    hosts["a"].add("vm", state=State.DIED)
    hosts["b"].add("vm", note=NOTE, persistent=defined_on_target)
    assert driver.migration_status(MOVE).state is MoveState.DONE
    assert ("vm" in hosts["a"].domains) is left_on_source
