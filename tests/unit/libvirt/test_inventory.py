import errno
import os
import re

import pytest

from freqctl.drivers.cloud import CloudError, Move
from freqctl.drivers.cloud.libvirt.domain import Job, MigrationNote, State, VMSettings
from tests.contracts.cloud import listed_host, listed_vm
from tests.support import wait_for


def up(driver):
    return "".join(listed.host.name for listed in driver.inventory().hosts if listed.up)


def test_a_dead_host_is_down_and_keeps_its_vms_and_its_size(driver, hosts, caplog):
    hosts["a"].add("vm")
    driver.inventory()
    hosts["a"].is_up = False

    assert up(driver) == "bc"
    vm, host = listed_vm(driver, "vm"), listed_host(driver, "a").host
    assert (vm.host, vm.movable, host.cores, host.ram_gb) == ("a", False, 4, 16)
    assert caplog.text.count("libvirt on a: connection refused") == 1
    hosts["a"].is_up = True
    wait_for(lambda: listed_vm(driver, "vm").movable, "the host to be up")


def test_a_vm_that_was_started_elsewhere_is_no_longer_on_its_dead_host(driver, hosts):
    hosts["a"].add("vm")
    driver.inventory()
    hosts["a"].is_up = False
    hosts["b"].add("vm")
    assert (listed_vm(driver, "vm").host, listed_vm(driver, "vm").movable) == ("b", True)
    hosts["b"].domains.clear()
    assert driver.inventory().vms == ()


def test_a_new_controller_knows_the_size_of_a_host_that_is_off(make_driver, hosts):
    make_driver().inventory()
    make_driver().disable_host("a")
    hosts["a"].is_up = False
    listed = listed_host(make_driver(), "a")
    assert (listed.up, listed.disabled_by) == (False, "freqctl")
    assert (listed.host.cores, listed.host.ram_gb) == (4, 16)


@pytest.mark.parametrize("content", [None, b"", b"\xff", b'{"version":2,"cores":9,"ram_gb":9}'])
def test_a_dead_host_of_unknown_size_offers_nothing(driver, hosts, tmp_path, content):
    if content is not None:
        (tmp_path / "a.json").write_bytes(content)
    hosts["a"].is_up = False
    host = listed_host(driver, "a").host
    assert (host.offered_cores, host.offered_ram_gb) == (0, 0)


def test_a_blocking_host_is_asked_once_however_often_the_rest_are(make_driver, hosts):
    driver = make_driver(timeout_s=2)
    hosts["a"].answering.clear()
    for _ in range(3):
        wait_for(lambda: up(driver) == "bc", "the other hosts")
    assert hosts["a"].calls == 1
    hosts["a"].answering.set()
    wait_for(lambda: up(driver) == "abc", "the host to be up")


def test_nobody_waits_out_the_time_out_for_a_host_that_failed_last_time(make_driver, hosts):
    driver = make_driver(timeout_s=3600)
    hosts["a"].is_up = False
    assert up(driver) == "bc"
    hosts["a"].answering.clear()
    assert up(driver) == "bc"


def test_a_call_that_never_returns_is_given_up_for_a_new_one(make_driver, hosts):
    driver = make_driver(timeout_s=0.02)
    driver.disable_host("c")
    hosts["a"].answering.clear()
    wait_for(lambda: driver.inventory() and hosts["a"].calls > 1, "a second call")


def test_an_answer_that_cannot_be_read_takes_only_its_host_down(driver, hosts, caplog):
    hosts["a"].before_listing.append(lambda: int("many"))
    assert up(driver) == "bc"
    assert "libvirt on a: ValueError" in caplog.text
    assert up(driver) == "abc"


def test_a_state_folder_that_cannot_be_written_stops_only_disabling(driver, tmp_path, caplog):
    (tmp_path / f".a.json.{os.getpid()}").mkdir()
    (tmp_path / f".a.disabled.{os.getpid()}").mkdir()
    assert listed_host(driver, "a").host.cores == 4
    assert "Cannot record the size of a" in caplog.text
    with pytest.raises(CloudError, match="see state_path"):
        driver.disable_host("a")


def test_a_full_disk_is_named_by_its_folder(driver, tmp_path, mocker):
    mocker.patch("os.fsync", side_effect=OSError(errno.ENOSPC, "No space left on device"))
    with pytest.raises(CloudError, match=re.escape(f"{tmp_path}: No space left")):
        driver.disable_host("a")


def test_a_restart_of_libvirtd_between_rounds_goes_unnoticed(driver, hosts):
    driver.inventory()
    hosts["a"].boots += 1
    assert up(driver) == "abc"
    assert len(hosts["a"].connections) == 1


def test_closing_leaves_no_connection(driver, hosts):
    driver.inventory()
    driver.close()
    wait_for(lambda: not any(host.connections for host in hosts.values()), "them to close")


def test_it_is_an_error_when_no_host_answers_unless_freqctl_switched_one_off(driver, hosts):
    for host in hosts.values():
        host.is_up = False
    with pytest.raises(CloudError, match="no host answers; libvirt on a: connection refused"):
        driver.inventory()
    driver.disable_host("b")
    assert up(driver) == ""


def test_a_vm_that_slips_between_two_answers_is_not_lost(driver, hosts):
    hosts["a"].add("vm")
    driver.inventory()
    hosts["b"].domains["vm"] = hosts["a"].domains.pop("vm")
    hosts["b"].before_listing.append(list)  # it answers before the VM has come
    assert listed_vm(driver, "vm").host == "b"


def test_a_vm_that_two_answers_both_caught_is_listed_once(driver, hosts, caplog):
    hosts["b"].add("vm")
    hosts["a"].before_listing.append(lambda: [hosts["b"].domains["vm"]])
    vm = listed_vm(driver, "vm")
    assert (vm.host, vm.movable, caplog.text) == ("b", True, "")


def test_a_vm_that_really_runs_twice_stays_and_takes_room_on_both(driver, hosts, caplog):
    hosts["a"].add("vm")
    hosts["b"].add("vm")
    assert not listed_vm(driver, "vm").movable
    assert listed_host(driver, "b").host.held_ram_gb == 2
    assert caplog.text.count("is active on a and b") == 1


def test_spare_definitions_of_a_running_vm_take_no_room(driver, hosts):
    hosts["a"].add("vm", state=State.OFF)
    hosts["b"].add("vm")
    assert (listed_vm(driver, "vm").host, listed_vm(driver, "vm").movable) == ("b", True)
    assert listed_host(driver, "a").host.held_ram_gb == 0


def test_somebody_elses_migration_holds_room_and_its_last_pause_is_no_stop(driver, hosts):
    hosts["b"].add("vm", state=State.STALLED, job=Job.OUTGOING)
    hosts["a"].add("vm", state=State.STALLED, job=Job.INCOMING)
    vm = listed_vm(driver, "vm")
    assert (vm.host, vm.running, vm.movable) == ("b", True, False)
    assert listed_host(driver, "a").host.held_cores == 1


def test_room_is_held_before_the_target_lists_the_vm(driver, hosts):
    hosts["a"].add("vm", job=Job.OUTGOING, note=MigrationNote(target="b", sent_ms=1))
    assert listed_host(driver, "b").host.held_ram_gb == 2


def test_a_vm_that_comes_from_an_unmanaged_host_is_listed_on_its_target(driver, hosts):
    hosts["a"].add("vm", state=State.STALLED, job=Job.INCOMING)
    assert (listed_vm(driver, "vm").host, listed_vm(driver, "vm").movable) == ("a", False)


def test_bad_metadata_is_told_once(driver, hosts, caplog):
    hosts["a"].add("vm", settings=VMSettings(migrate=False, fault="migrate is 'never'"))
    driver.inventory()
    driver.inventory()
    assert caplog.text.count("vm on a is neither moved nor slowed") == 1


def test_an_unknown_host_cannot_be_disabled(driver):
    with pytest.raises(CloudError, match=r"no section \[hypervisor:d\]"):
        driver.disable_host("d")


def test_a_pinned_vm_is_listed_as_neither_moved_nor_slowed(driver, hosts):
    vm = listed_vm(driver, hosts["a"].add("vm", is_pinned=True))
    assert (vm.max_slowdown, vm.why_immovable) == (0, "it is pinned to CPUs of its host")


def test_a_step_asks_only_the_hosts_that_it_touches(driver, hosts, clock):
    hosts["a"].add("vm")
    driver.inventory()
    before = hosts["c"].calls
    driver.inventory_of(["a", "b"])
    driver.start_migration(Move(vm="vm", source="a", target="b", sent_at=clock.now()))
    assert hosts["c"].calls == before


def test_a_single_host_that_does_not_answer_is_down_and_keeps_its_vms(driver, hosts):
    hosts["a"].add("vm")
    hosts["c"].add("other")
    driver.inventory()
    hosts["a"].is_up = hosts["c"].is_up = False
    found = driver.inventory_of(["a"])
    assert ([host.up for host in found.hosts], [vm.id for vm in found.vms]) == ([False], ["vm"])
    assert listed_vm(driver, "other").host == "c"
