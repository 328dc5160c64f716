import threading
from contextlib import suppress
from datetime import timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from freqctl.clock import to_ms
from freqctl.demo import Behaviour, Fault, World
from freqctl.demo.cluster import Power
from freqctl.demo.world import Lifetime
from freqctl.drivers.cloud import CloudError, MigrationRefused, Move, MoveState
from freqctl.model import VM, Group, Host, HostState
from tests.support import START, ManualClock

MIGRATION_S = 40  # of a VM with 4 GB


def host(name, **fields):
    return Host(**{"name": name, "site": "x", "cores": 4, "ram_gb": 16, **fields})


def vm(id_, on=None, **fields):
    return VM(**{"id": id_, "cores": 1, "ram_gb": 4, "host": on, **fields})


def listed(world, id_):
    return next(each for each in world.inventory().vms if each.id == id_)


def listed_host(world, name):
    return next(each for each in world.inventory().hosts if each.host.name == name)


def move(world, id_="v", target="b"):
    return Move(vm=id_, source=listed(world, id_).host, target=target, sent_at=world.clock.now())


def started(world, id_="v", target="b"):
    world.start_migration(sent := move(world, id_, target))
    return sent


def spans(world):
    zero = to_ms(START)
    return [
        (span.host, span.mhz, (span.start_ms - zero) / 1000, (span.end_ms - zero) / 1000)
        for span in world.record().spans
    ]


@pytest.fixture
def world(clock):
    return World(clock, [host("a"), host("b")], [vm("v", "a", beta=0.1)])


def test_a_migration_takes_time_and_holds_room_on_both_hosts(world, clock):
    sent = started(world)
    clock.advance(MIGRATION_S - 1)
    assert world.migration_status(sent).state is MoveState.RUNNING
    for name in "ab":
        with pytest.raises(CloudError, match="3 free cores"):
            world.add_vm(vm("big", name, cores=4))
    clock.advance(1)
    assert world.migration_status(sent).state is MoveState.DONE
    assert listed(world, "v").moved == clock.now()
    world.add_vm(vm("big", "a", cores=4))


@pytest.mark.parametrize(
    ("fault", "state", "movable"),
    [
        (Fault.REFUSE, MoveState.REFUSED, True),
        (Fault.ROLL_BACK, MoveState.ROLLED_BACK, True),
        (Fault.ERROR, MoveState.ERROR, False),
        (Fault.HANG, MoveState.RUNNING, False),
    ],
)
def test_a_failed_migration_leaves_the_vm_on_its_source(world, clock, fault, state, movable):
    world.fail_migration(fault, "v")
    sent = started(world)
    clock.advance(600)
    assert world.migration_status(sent).state is state
    assert (listed(world, "v").host, listed(world, "v").movable) == ("a", movable)
    assert listed_host(world, "b").host.held_cores == (fault is Fault.HANG)


def test_a_fault_for_one_vm_spares_the_others_and_strikes_once(world, clock):
    world.add_vm(vm("other", "a"))
    world.fail_migration(Fault.ROLL_BACK, "v")
    other, first = started(world, "other"), started(world)
    clock.advance(MIGRATION_S)
    second = started(world)
    clock.advance(MIGRATION_S)
    states = [world.migration_status(sent).state for sent in (other, first, second)]
    assert states == [MoveState.DONE, MoveState.ROLLED_BACK, MoveState.DONE]


def test_a_vm_in_error_moves_again_once_it_is_repaired(world, clock):
    world.fail_migration(Fault.ERROR)
    started(world)
    clock.advance(MIGRATION_S)
    with pytest.raises(MigrationRefused, match="in error"):
        started(world)
    clock.advance(Behaviour().repair_s)
    started(world)


@pytest.mark.parametrize(
    ("fault", "state"), [(Fault.LOSE_REQUEST, MoveState.UNSEEN), (Fault.LOSE_REPLY, MoveState.DONE)]
)
def test_a_request_without_an_answer_may_or_may_not_have_arrived(world, clock, fault, state):
    world.fail_migration(fault)
    sent = move(world)
    with pytest.raises(CloudError):
        world.start_migration(sent)
    clock.advance(MIGRATION_S)
    assert world.migration_status(sent).state is state


def test_migrations_fail_at_about_the_given_rate_and_in_every_way(clock):
    behaviour = Behaviour(migration_failure_rate=0.25, repair_s=0)
    world = World(clock, [host("a"), host("b")], [vm("v", "a")], behaviour)
    states = []
    for _ in range(400):
        sent = started(world, target="b" if listed(world, "v").host == "a" else "a")
        clock.advance(MIGRATION_S)
        states.append(world.migration_status(sent).state)
        world.abort_migration(sent)
        clock.advance(10)
    assert 270 < states.count(MoveState.DONE) < 330
    assert set(states) == set(MoveState) - {MoveState.UNSEEN, MoveState.GONE}


@pytest.mark.parametrize(
    ("target", "fields", "reason"),
    [
        (host("b", held_ram_gb=13), {}, "3 GB free"),
        (host("b", max_vm_ram_gb=2), {}, "no VM of that size"),
        (host("b", state=HostState.MAINTENANCE), {}, "disabled"),
        (host("b", state=HostState.OFF), {}, "down"),
        (host("b", site="far"), {}, "another region"),
        (host("b", site="y"), {"sites": frozenset("x")}, "may not run"),
        (host("b"), {"movable": False}, "locked"),
    ],
)
def test_refuses_a_migration_that_breaks_a_rule(clock, target, fields, reason):
    world = World(clock, [host("a"), target], [vm("v", "a", **fields)], regions={"far": "two"})
    with pytest.raises(MigrationRefused, match=reason):
        started(world)
    assert reason in world.record().requests[0].refusal


def test_a_vm_on_its_way_counts_towards_anti_affinity(clock):
    apart = Group(name="apart")
    vms = [vm("v", "a", group=apart), vm("w", "c", group=apart)]
    world = World(clock, [host(name) for name in "abc"], vms)
    started(world)
    with pytest.raises(MigrationRefused, match="group apart"):
        started(world, "w")


def test_overcommit_makes_room(clock):
    world = World(clock, [host("a", cpu_ratio=2)], [vm("v", "a", cores=8)])
    with pytest.raises(CloudError, match="0 free cores"):
        world.add_vm(vm("w", "a"))


def test_deleting_a_migrating_vm_frees_both_hosts(world):
    sent = started(world)
    world.delete_vm("v")
    assert world.migration_status(sent).state is MoveState.GONE
    assert listed_host(world, "b").host.held_cores == 0


@pytest.mark.parametrize(("lost", "state"), [("a", MoveState.ERROR), ("b", MoveState.ROLLED_BACK)])
def test_a_crash_ends_the_migrations_of_the_host(world, clock, lost, state):
    sent = started(world)
    world.set_crashed(lost, True)
    clock.advance(MIGRATION_S)
    assert world.migration_status(sent).state is state
    assert (listed(world, "v").host, listed_host(world, lost).up) == ("a", False)


def test_a_new_vm_waits_for_the_controller(world):
    world.add_vm(vm("new"))
    assert (world.waiting_vms(), listed(world, "new").host) == ({"new"}, None)
    world.place("new", "a")
    assert (world.waiting_vms(), listed(world, "new").host) == (set(), "a")
    with pytest.raises(CloudError, match="already"):
        world.place("new", "b")


def test_the_clouds_own_scheduler_spreads_what_the_controller_leaves(world, clock):
    world.add_vm(vm("new"))
    clock.advance(Behaviour().placement_timeout_s)
    assert listed(world, "new").host == "b"


def test_a_vm_that_fits_nowhere_waits_until_there_is_room(world, clock):
    world.set_maintenance("b", True)
    world.add_vm(vm("big", cores=4))
    clock.advance(5000)
    assert world.waiting_vms() == {"big"}
    world.delete_vm("v")
    clock.advance(Behaviour().placement_timeout_s)
    assert listed(world, "big").host == "a"


@pytest.mark.parametrize(
    "fields", [{"cores": 0}, {"ram_gb": -1}, {"cores": float("nan")}, {"beta": 1.5}]
)
def test_refuses_a_vm_that_cannot_exist(world, fields):
    with pytest.raises(CloudError, match="odd"):
        world.add_vm(vm("odd", **fields))


def test_hosts_take_time_to_shut_down_and_to_boot(world, clock):
    def state():
        return world.truth("b").power, world.is_on("b"), listed_host(world, "b").up

    world.shut_down("b")
    assert state() == (Power.SHUTTING_DOWN, True, False)
    clock.advance(Behaviour().shutdown_s)
    assert state() == (Power.OFF, False, False)
    world.power_on("b")
    assert state() == (Power.BOOTING, True, False)
    clock.advance(Behaviour().boot_s)
    assert state() == (Power.ON, True, True)
    assert world.record().outages == ()


def test_records_a_host_that_is_shut_down_under_its_vms(world, clock):
    clock.advance(10)
    world.shut_down("a")
    clock.advance(100)
    assert [(outage.host, outage.vms) for outage in world.record().outages] == [("a", ("v",))]
    assert spans(world) == [("a", 2600, 0, 10)]


def test_records_where_and_how_fast_each_vm_ran(world, clock):
    clock.advance(10)
    world.set_mhz("a", 1800)
    started(world)
    clock.advance(100)
    world.set_running("v", False)
    clock.advance(100)
    world.set_running("v", True)
    clock.advance(5)
    assert spans(world) == [
        ("a", 2600, 0, 10),
        ("a", 1800, 10, 50),
        ("b", 2600, 50, 110),
        ("b", 2600, 210, 215),
    ]


def test_records_a_request_that_was_sent_twice(world):
    sent = started(world)
    with pytest.raises(MigrationRefused, match="migrating"):
        world.start_migration(sent)
    assert [request.move for request in world.record().requests] == [sent, sent]
    assert world.migration_status(sent).state is MoveState.RUNNING


def test_the_record_is_bounded_and_says_when_it_has_dropped_entries(clock):
    world = World(clock, [host("a")], [vm("v", "a")], Behaviour(record_size=2))
    complete = []
    for mhz in (1800, 2000, 2200):
        clock.advance(1)
        world.set_mhz("a", mhz)
        complete.append(world.record().complete)
    assert complete == [True, True, False]
    assert len(world.record().spans) == 2


def test_an_outage_of_the_api_does_not_stop_the_cloud(world, clock):
    sent = started(world)
    world.set_reachable(False)
    with pytest.raises(CloudError):
        world.inventory()
    clock.advance(MIGRATION_S)
    world.set_reachable(True)
    assert world.migration_status(sent).state is MoveState.DONE


def test_a_vm_comes_changes_its_load_and_goes(clock):
    def at(seconds):
        return START + timedelta(seconds=seconds)

    life = Lifetime(vm=vm("v", "a", beta=0.1), start=at(10), end=at(30), loads=((at(20), 0.9),))
    world = World(clock, [host("a")], lives=[life])
    seen = []
    for _ in range(4):
        seen.append([each.beta for each in world.truth("a").vms])
        clock.advance(10)
    assert seen == [[], [0.1], [0.9], []]


def test_of_many_threads_only_as_many_get_room_as_there_is(clock):
    world = World(clock, [host("a")], [vm(f"v{n}") for n in range(16)])

    def place(id_):
        with suppress(CloudError):
            world.place(id_, "a")

    threads = [threading.Thread(target=place, args=[f"v{n}"]) for n in range(16)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(world.truth("a").vms) == 4


_hosts, _ids = st.sampled_from("abc"), st.sampled_from("uvwxyz")
_actions = st.one_of(
    st.tuples(st.just("migrate"), _ids, _hosts),
    st.tuples(st.just("place"), _ids, _hosts),
    st.tuples(st.just("fail_migration"), st.sampled_from(Fault)),
    st.tuples(st.sampled_from(["shut_down", "power_on"]), _hosts),
    st.tuples(st.just("set_crashed"), _hosts, st.booleans()),
    st.tuples(st.just("advance"), st.integers(1, 700)),
)


@settings(max_examples=60)
@given(st.lists(_actions, min_size=10, max_size=40))
def test_whatever_happens_no_host_is_overfilled_and_no_vm_is_lost_or_counted_twice(actions):
    clock = ManualClock()
    vms = [vm(id_, on, cores=2) for id_, on in zip("uvwxyz", [*"aabc", None, None], strict=True)]
    world = World(clock, [host(name) for name in "abc"], vms)
    special = {"advance": clock.advance, "migrate": lambda *args: started(world, *args)}
    for name, *args in actions:
        with suppress(CloudError, MigrationRefused):
            (special.get(name) or getattr(world, name))(*args)
        inventory = world.inventory()
        assert sorted(each.id for each in inventory.vms) == list("uvwxyz")
        for machine in (each.host for each in inventory.hosts):
            used = sum(each.cores for each in inventory.vms if each.host == machine.name)
            assert used + machine.held_cores <= machine.cores
    ends = {}
    for span in sorted(world.record().spans, key=lambda span: span.start_ms):
        assert ends.get(span.vm, 0) <= span.start_ms < span.end_ms
        ends[span.vm] = span.end_ms
