"""The checks before any step, a migration and a placement, one at a time."""

import pytest

from freqctl.clock import to_ms
from freqctl.db import hosts
from freqctl.db.hosts import Power
from freqctl.db.plans import Purpose, StepState
from freqctl.demo import Fault
from freqctl.drivers.cloud import CloudError
from tests.unit.controller.execution.checks.stored_plans import (
    VMS,
    cap,
    move,
    on_next_read,
    order,
    place,
    power_off,
    states,
    switch_off,
    wake,
    want,
    why_dropped,
)
from tests.unit.controller.rig import vm


class TestAnyStep:
    def test_sound_ones_are_sent(self, rig):
        want(rig, b=1800)
        assert states(order(rig, move(), cap("b"), power_off("d"))) == ["sent"] * 3

    @pytest.mark.parametrize("step", [move(), cap(), power_off()])
    def test_none_starts_in_a_pause(self, rig, step):
        want(rig, a=1800)
        rig.commands.pause("drill")
        assert why_dropped(*order(rig, step)) == "the controller is paused"

    def test_none_starts_in_observe_mode(self, start):
        rig = start("[controller]\nmode = observe")
        assert why_dropped(*order(rig, move())) == "the mode is observe"

    def test_none_starts_while_the_cloud_cannot_be_read(self, rig):
        rig.leader._view = None
        assert states(order(rig, move(), cap(), power_off("d"))) == ["planned"] * 3

    def test_a_step_of_long_ago_is_dropped(self, rig):
        assert why_dropped(*order(rig, move(), age_s=8 * 3600)) == "its turn did not come in time"

    def test_approval_alone_does_not_let_a_step_wait_for_a_day(self, rig):
        (step,) = order(rig, move(), approved_by="ops", age_s=8 * 3600)
        assert why_dropped(step) == "its turn did not come in time"

    def test_a_step_waits_for_those_that_it_needs(self, rig):
        assert states(order(rig, move(), move("y", "b", "d", needs=(1,)))) == ["sent", "planned"]

    @pytest.mark.parametrize("step", [move(), power_off()])
    def test_a_pause_during_its_last_check_stops_it(self, rig, mocker, step):
        on_next_read(rig, mocker, lambda: rig.commands.pause("drill"))
        order(rig, step)
        rig.run(60)
        assert (rig.requests(), rig.disabled(), rig.power("c")) == ([], {}, Power.ON)

    def test_relief_does_not_wait_for_a_window(self, start):
        rig = start("[scope]\nmigration_windows = 22:00-23:00")
        steps = order(rig, move(purpose=Purpose.RELIEF), move("y", "b", "d"))
        assert states(steps) == ["sent", "dropped"]


class TestAMove:
    def test_its_failure_does_not_turn_an_operators_pause_into_a_self_pause(self, start):
        rig = start("max_failures = 1")
        rig.world.fail_migration(Fault.ROLL_BACK)
        order(rig, move())
        rig.commands.pause("drill")
        rig.until(lambda: rig.steps("migrate", "rolled_back"))
        assert rig.control().is_paused_by_operator

    def test_it_waits_rather_than_overfill_a_host_that_another_vm_is_bound_for(self, rig, mocker):
        listed = rig.world.inventory_of({"a", "b", "c"})  # a cloud that is slow to show claims
        mocker.patch.object(rig.parts.cloud, "inventory_of", return_value=listed)
        assert states(order(rig, move(), move("y", "b", "c"))) == ["sent", "planned"]
        assert rig.requests() == [("x", "c")]

    def test_a_vm_that_is_bound_elsewhere_takes_no_room(self, rig):
        assert states(order(rig, move(), move("y", "b", "d"))) == ["sent", "sent"]

    def test_it_is_dropped_if_the_target_has_filled_up(self, rig):
        rig.world.add_vm(vm("late", "c", cores=3))
        rig.leader._observer._last_listed_ms["late"] = to_ms(rig.clock.now())
        assert states(order(rig, move())) == ["dropped"]

    def test_it_is_dropped_if_the_target_is_on_its_way_off(self, rig):
        order(rig, power_off())
        assert why_dropped(*order(rig, move())) == "c is not on"

    def test_it_is_dropped_if_the_target_is_overloaded(self, rig):
        rig.status["c"] = {"cpu_wait": 0.3}
        rig.run(10)
        assert "c is overloaded" in why_dropped(*order(rig, move()))

    def test_it_waits_for_a_target_that_is_booting(self, rig):
        switch_off(rig)
        assert states(order(rig, wake(), move())) == ["sent", "planned"]

    @pytest.mark.parametrize(
        ("config", "second"),
        [
            ("moves_per_host = 1", move("y", "a", "d")),
            ("moves_per_host = 1", move("z", "b", "c")),
            ("moves_per_site_pair = 1", move("z", "b", "d")),
            ("[limits]\nmigrations_per_hour = 1", move("z", "b", "d")),
        ],
    )
    def test_it_waits_at_each_limit(self, start, config, second):
        rig = start(config, [vm("x", "a"), vm("y", "a"), vm("z", "b")])
        assert states(order(rig, move(), second)) == ["sent", "planned"]

    def test_it_is_not_sent_before_the_agent_confirms_the_targets_speed(self, start):
        rig = start("[limits]\nmax_slowdown = 0.05", [vm("x", "a", beta=0.9), vm("y", "c")])
        want(rig, c=1800)
        order(rig, cap("c"))
        rig.run(20)
        rig.deaf = {"c"}
        order(rig, move())
        rig.run(20)
        assert rig.requests() == []
        rig.deaf = set()
        rig.until(rig.requests, within_s=30)

    def test_one_that_hangs_is_aborted(self, start):
        rig = start("migration_timeout_s = 30")
        rig.world.fail_migration(Fault.HANG)
        order(rig, move())
        (step,) = rig.until(lambda: rig.steps(state=StepState.TIMED_OUT), within_s=120)
        assert step.reason == "it took more than 30 s, and was aborted"

    def test_one_that_outlasts_its_abort_does_not_stay_open(self, start, mocker):
        rig = start("migration_timeout_s = 30")
        rig.world.fail_migration(Fault.HANG)
        mocker.patch.object(rig.parts.cloud, "abort_migration")
        order(rig, move())
        (step,) = rig.until(lambda: rig.steps(state=StepState.TIMED_OUT), within_s=120)
        assert step.reason.endswith("still runs despite an abort")

    def test_one_is_given_time_to_roll_back_after_its_abort(self, start, mocker):
        rig = start("migration_timeout_s = 30")
        rig.world.fail_migration(Fault.HANG)
        aborted = mocker.patch.object(rig.parts.cloud, "abort_migration")
        order(rig, move())
        rig.until(lambda: aborted.call_count == 3, within_s=120)
        assert states(rig.steps()) == ["sent"]

    @pytest.mark.parametrize(
        "meanwhile",
        [
            lambda rig: rig.commands.hold_on("c", "patching"),
            lambda rig: rig.commands.set_maintenance("a", "disks"),
        ],
    )
    def test_an_order_about_its_hosts_during_its_last_check_stops_it(self, rig, mocker, meanwhile):
        on_next_read(rig, mocker, lambda: meanwhile(rig))
        (step,) = order(rig, move())
        assert (rig.requests(), step.reason) == (
            [],
            "an operator has just changed one of its hosts",
        )

    def test_its_last_check_sees_an_order_from_earlier_in_the_turn(self, rig, mocker):
        on_next_read(rig, mocker, lambda: rig.commands.set_maintenance("d", "disks"))
        _, second = order(rig, move(), move("y", "b", "d"))
        assert why_dropped(second) == "d is out of service (maintenance)"

    @pytest.mark.parametrize("step", [move("gone"), move(target="gone")])
    def test_it_is_dropped_if_its_vm_or_its_target_is_gone(self, rig, step):
        assert why_dropped(*order(rig, step)).startswith("gone ")
        assert rig.control().executor_error is None

    def test_only_the_same_hosts_other_savings_fall_with_it(self, start):
        rig = start("moves_per_site_pair = 1", [*(vm(n, "a") for n in "xuv"), vm("y", "b")])
        rig.world.fail_migration(Fault.ROLL_BACK)
        later = move("v", purpose=Purpose.RELIEF, needs=(3,))
        order(rig, move(), move("u"), move("y", "b"), later)
        rig.until(lambda: rig.steps(state="rolled_back"))
        assert states(rig.steps()) == ["rolled_back", "dropped", "sent", "planned"]

    def test_none_falls_with_one_that_is_done(self, start):
        rig = start("moves_per_site_pair = 1", [vm("x", "a"), vm("u", "a")])
        order(rig, move(), move("u"))
        rig.until(lambda: rig.steps(state="done"))
        assert states(rig.steps()) == ["done", "sent"]

    def test_a_cap_uses_none_of_the_hours_budget(self, start):
        rig = start("[limits]\nmigrations_per_hour = 1")
        assert states(order(rig, cap(mhz=None), move())) == ["sent", "sent"]

    def test_a_vm_that_has_turned_busy_since_the_round_gets_its_speed_first(self, start):
        rig = start("[limits]\nmax_slowdown = 0.05", [vm("x", "a"), vm("y", "c")])
        want(rig, c=1800)
        order(rig, cap("c"))
        rig.run(20)
        rig.world.set_beta("x", 0.9)
        assert states(order(rig, move())) == ["planned"]
        rig.until(rig.requests, within_s=30)
        assert rig.world.caps_mhz() == {}

    def test_the_cloud_is_not_read_while_it_waits_for_its_targets_speed(self, start, mocker):
        rig = start("[limits]\nmax_slowdown = 0.05", [vm("x", "a", beta=0.9), vm("y", "c")])
        want(rig, c=1800)
        order(rig, cap("c"))
        read = mocker.spy(rig.parts.cloud, "inventory_of")
        assert (states(order(rig, move())), read.called) == (["planned"], False)
        with rig.database.read() as connection:
            assert hosts.get_all(connection)["c"].lease_mhz is None

    def test_it_does_not_wait_for_the_speed_of_a_target_whose_agent_is_silent(self, start):
        rig = start("[limits]\nmax_slowdown = 0.05", [vm("x", "a", beta=0.9), vm("y", "c")])
        want(rig, c=1800)
        order(rig, cap("c"))
        rig.run(20)
        rig.silent = {"c"}
        rig.clock.advance(600)
        rig.tick()
        rig.leader._run_round("test")
        assert "stale" in why_dropped(*order(rig, move()))

    def test_one_that_cannot_be_followed_stays_open_for_twice_its_time(self, start, mocker):
        rig = start("migration_timeout_s = 30")
        mocker.patch.object(rig.parts.cloud, "migration_status", side_effect=CloudError("down"))
        order(rig, move())
        rig.run(60)
        assert states(rig.steps()) == ["sent"]
        rig.tick()
        assert [(s.state, s.reason) for s in rig.steps()] == [
            ("error", "its fate is unknown: down")
        ]

    def test_its_targets_cap_rises_no_further_than_it_must(self, start):
        rig = start("[limits]\nmax_slowdown = 0.05", [vm("x", "a", beta=0.5), vm("y", "c")])
        want(rig, c=1800)
        order(rig, cap("c"), move())
        rig.until(rig.world.caps_mhz, within_s=30)
        assert rig.world.caps_mhz() == {"c": 2400}

    def test_it_starts_beside_the_arrival_of_a_vm_that_the_last_round_missed(self, start):
        rig = start(vms=[vm("x", "a"), vm("y", "b")])
        order(rig, move())
        del rig.leader._view.cloud.vms["x"]
        assert states(order(rig, move("y", "b"))) == ["sent"]

    def test_one_whose_request_was_lost_times_out(self, start):
        rig = start("unseen_timeout_s = 20")
        rig.world.fail_migration(Fault.LOSE_REQUEST)
        order(rig, move())
        (step,) = rig.until(lambda: rig.steps(state="timed_out"), within_s=40)
        assert step.reason.startswith("the cloud shows no trace of the request")


class TestAPlacement:
    @pytest.fixture
    def rig(self, start):
        return start(vms=[*VMS, vm("new", None, cores=2)])

    def test_it_is_dropped_if_the_vm_would_overfill_the_host(self, rig, mocker):
        sent = mocker.spy(rig.parts.cloud, "place")
        assert "too few free cores" in why_dropped(*order(rig, place("b")))
        assert not sent.called

    def test_it_waits_for_a_host_that_is_booting(self, rig):
        switch_off(rig)
        assert states(order(rig, wake(), place("c"))) == ["sent", "planned"]

    def test_the_clouds_refusal_ends_it(self, rig, mocker):
        mocker.patch.object(rig.parts.cloud, "place", side_effect=CloudError("no quota"))
        (step,) = order(rig, place("c"))
        assert (step.state, step.reason) == (StepState.REFUSED, "no quota")

    def test_it_is_done_once_the_cloud_shows_the_vm_there(self, rig):
        order(rig, place("c"))
        rig.tick()
        assert states(rig.steps()) == ["done"]

    @pytest.mark.parametrize("is_deleted", [False, True])
    def test_it_is_not_done_if_the_vm_does_not_appear(self, rig, mocker, is_deleted):
        mocker.patch.object(rig.parts.cloud, "place")
        order(rig, place("c"))
        if is_deleted:
            rig.world.delete_vm("new")
        rig.tick()
        assert why_dropped(*rig.steps()) == "new did not appear on c"

    def test_a_new_vm_is_served_even_on_an_overloaded_host(self, rig):
        rig.status["c"] = {"cpu_wait": 0.3}
        assert states(order(rig, place("c"))) == ["sent"]

    def test_it_is_dropped_on_a_cloud_that_places_its_own_vms(self, rig, mocker):
        mocker.patch("freqctl.controller.execution.migrations.QueuesRequests", type(None))
        assert why_dropped(*order(rig, place("c"))) == "this cloud places its own VMs"
