"""The checks of a shutdown, one at a time."""

import threading

import pytest

from freqctl.controller.execution.bmc_calls import BmcCalls
from freqctl.db.hosts import Power
from freqctl.demo import Bmc
from freqctl.drivers.power import PowerError, PowerRefused
from tests.support import wait_for
from tests.unit.controller.execution.checks.stored_plans import (
    leave_out,
    move,
    on_next_read,
    order,
    power_off,
    set_power,
    states,
    switch_off,
    why_dropped,
)
from tests.unit.controller.rig import vm

REASONS_TO_STAY_ON = {
    "an operator has taken it down": lambda rig: rig.world.set_maintenance("c", True),
    "the cloud cannot reach it": lambda rig: rig.world.set_crashed("c", True),
    "the inputs of east are out of date": lambda rig: rig.signals.changes.update(
        east={"stale": True}
    ),
    "it is no longer empty": lambda rig: rig.world.add_vm(vm("late", "c")),
    "patching": lambda rig: rig.commands.hold_on("c", "patching"),
    "its agent": lambda rig: rig.status.update(c={"sees_vms": False}),
}


class TestAShutdown:
    @pytest.mark.parametrize("reason", REASONS_TO_STAY_ON)
    def test_it_does_not_begin_if(self, rig, reason):
        REASONS_TO_STAY_ON[reason](rig)
        assert reason in why_dropped(*order(rig, power_off()))

    @pytest.mark.parametrize("reason", REASONS_TO_STAY_ON)
    def test_it_is_called_off_during_the_drain_if(self, rig, mocker, reason):
        shut_down = mocker.spy(rig.parts.power, "shut_down")
        order(rig, power_off())
        rig.until(rig.disabled)
        REASONS_TO_STAY_ON[reason](rig)
        rig.run(60)
        assert reason in why_dropped(*rig.steps())
        shut_down.assert_not_called()

    def test_it_does_not_begin_on_a_host_that_a_vm_is_planned_for(self, rig):
        steps = order(rig, move(), move("y", "b", "d", needs=(1,)), power_off("d"))
        assert why_dropped(steps[2]) == "it is no longer empty"

    def test_it_does_not_take_the_last_spare(self, start):
        rig = start("[power]\nspare_hosts = 1")
        steps = order(rig, move(), power_off("d"))
        assert why_dropped(steps[1]) == "it is needed as a spare"

    def test_a_spare_that_is_out_of_service_does_not_count(self, start):
        rig = start("[power]\nspare_hosts = 1")
        rig.world.set_maintenance("d", True)
        assert why_dropped(*order(rig, power_off())) == "it is needed as a spare"

    def test_it_does_not_begin_on_a_host_that_has_left(self, rig, mocker):
        leave_out(rig, mocker, "c")
        assert why_dropped(*order(rig, power_off())) == "it is not known to be in the cloud"

    def test_it_does_not_begin_on_a_host_that_no_round_has_seen(self, rig):
        del rig.leader._view.cloud.hosts["c"]
        assert why_dropped(*order(rig, power_off())) == "it is not known to be in the cloud"

    def test_it_does_not_begin_twice(self, rig):
        switch_off(rig)
        assert why_dropped(*order(rig, power_off())) == "it is off already"

    def test_it_waits_out_the_drain(self, start):
        rig = start("[power]\ndrain_s = 100")
        order(rig, power_off())
        rig.until(rig.disabled)
        rig.run(90)
        assert rig.power("c") is Power.PARKING

    def test_it_is_called_off_if_the_agent_sees_a_vm_that_has_left_the_inventory(self, rig):
        order(rig, power_off())
        rig.until(rig.disabled)
        rig.strangers["c"] = "x"
        rig.run(60)
        assert why_dropped(*rig.steps()) == "its agent still sees x"

    def test_a_host_that_no_step_asks_for_is_given_back(self, rig):
        rig.world.disable_host("c")
        set_power(rig, "c", Power.PARKING)
        rig.until(lambda: rig.power("c") is Power.ON, within_s=120)
        assert rig.disabled() == {}

    def test_a_host_that_ignores_it_and_still_reports_is_not_taken_for_off(self, start, mocker):
        rig = start("[power]\ntimeout_s = 120")
        mocker.patch.object(rig.parts.power, "shut_down")
        order(rig, power_off())
        rig.until(lambda: rig.steps("power_off", "timed_out"), within_s=400)
        assert rig.power("c") is not Power.OFF
        rig.until(lambda: rig.disabled() == {})

    def test_it_does_not_begin_after_a_pause_during_its_check(self, rig, mocker):
        first = []
        on_next_read(rig, mocker, lambda: first or first.append(rig.commands.pause("drill")))
        steps = order(rig, power_off("w"), power_off())
        assert (why_dropped(steps[1]), rig.power("c")) == ("the controller is paused", Power.ON)

    def test_a_pause_during_the_drain_calls_it_off_at_once(self, start):
        rig = start("[power]\ndrain_s = 1000")
        order(rig, power_off())
        rig.until(rig.disabled)
        rig.commands.pause("drill")
        rig.until(lambda: not rig.disabled(), within_s=90)

    def test_an_order_during_the_last_check_calls_it_off(self, rig, mocker):
        order(rig, power_off())
        rig.until(rig.disabled)
        on_next_read(rig, mocker, lambda: rig.commands.hold_on("c", "patching"))
        rig.until(lambda: rig.steps(state="dropped"), within_s=60)
        assert rig.world.is_on("c")

    def test_it_is_called_off_if_someone_has_enabled_the_host(self, rig):
        order(rig, power_off())
        rig.until(rig.disabled)
        rig.world.enable_host("c")
        rig.run(30)
        assert why_dropped(*rig.steps()) == "someone has enabled it again"

    def test_one_host_of_a_site_goes_at_a_time(self, rig):
        steps = order(rig, power_off(), power_off("d"), power_off("w"))
        assert states(steps) == ["sent", "planned", "sent"]

    def test_a_spare_that_has_filled_since_the_round_does_not_count(self, start):
        rig = start("[power]\nspare_hosts = 1")
        rig.world.add_vm(vm("late", "d"))
        assert why_dropped(*order(rig, power_off())) == "it is needed as a spare"

    def test_a_spare_that_a_vm_is_planned_for_does_not_count(self, start):
        rig = start("[power]\nspare_hosts = 1")
        steps = order(rig, move("y", "b", "w"), move(target="d", needs=(1,)), power_off())
        assert why_dropped(steps[2]) == "it is needed as a spare"

    def test_a_host_that_the_plan_has_emptied_counts_as_a_spare(self, start):
        rig = start("[power]\nspare_hosts = 1")
        order(rig, move(target="d"), power_off(needs=(1,)))
        rig.until(lambda: rig.steps("power_off", "done"), within_s=300)

    def test_a_host_that_a_vm_has_passed_through_may_go(self, rig):
        order(rig, move(), move("x", "c", "d", needs=(1,)), power_off(needs=(2,)))
        rig.until(lambda: rig.steps("power_off", "done"), within_s=400)

    def test_only_running_hosts_that_were_empty_are_read_as_spares(self, start, mocker):
        rig = start("[power]\nspare_hosts = 1", [vm("x", "a")])
        set_power(rig, "b", Power.OFF)
        rig.silent = {"b"}
        read = mocker.spy(rig.parts.cloud, "inventory_of")
        order(rig, move(target="w", needs=(2,)), power_off())
        assert read.call_args.args[0] == {"c", "d"}

    @pytest.mark.parametrize(
        ("bmc", "state"), [(Bmc(silent=True), "error"), (Bmc(graceful_shutdown=False), "refused")]
    )
    def test_a_host_whose_bmc_cannot_do_it_is_never_disabled(self, rig, bmc, state):
        rig.world.set_bmc("c", bmc)
        order(rig, power_off())
        rig.tick()
        assert (states(rig.steps()), rig.disabled()) == ([state], {})

    def test_it_is_asked_for_once_and_done_when_the_bmc_says_so(self, start, mocker):
        rig = start(shutdown_s=300)
        asked, polled = (mocker.spy(rig.parts.power, name) for name in ("shut_down", "is_on"))
        order(rig, power_off())
        (step,) = rig.until(lambda: rig.steps(state="done"), within_s=400)
        assert step.finished_ms - step.sent_ms > 300_000
        assert (asked.call_count, rig.power("c")) == (1, Power.OFF)
        assert polled.call_count < 15  # of 30 turns

    def test_a_request_that_was_accepted_is_not_repeated(self, rig, mocker):
        asked = mocker.patch.object(rig.parts.power, "shut_down")
        order(rig, power_off())
        rig.run(250)
        assert asked.call_count == 1

    def test_a_fault_ends_only_its_own_hosts_step(self, rig):
        rig.world.set_bmc("w", Bmc(silent=True))
        order(rig, power_off(), power_off("w"))
        rig.tick()
        assert states(rig.steps()) == ["sent", "error"]

    def test_one_that_was_just_sent_is_not_given_up_for_a_late_drain(self, start):
        rig = start("[power]\ntimeout_s = 120")
        order(rig, power_off())
        rig.until(rig.disabled)
        rig.clock.advance(120)
        rig.tick()
        assert (rig.power("c"), states(rig.steps())) == (Power.STOPPING, ["sent"])

    def test_a_refusal_gives_the_host_back(self, rig, mocker):
        mocker.patch.object(rig.parts.power, "shut_down", side_effect=PowerRefused("no"))
        order(rig, power_off())
        rig.until(lambda: rig.steps(state="refused") and not rig.disabled(), within_s=120)

    def test_a_request_that_failed_is_repeated_after_a_while(self, rig, mocker):
        asked = mocker.patch.object(rig.parts.power, "shut_down", side_effect=PowerError("busy"))
        order(rig, power_off())
        rig.until(lambda: asked.called)
        rig.run(140)
        assert asked.call_count == 1
        rig.until(lambda: asked.call_count == 2, within_s=60)

    @pytest.mark.parametrize("has_step", [True, False])
    def test_a_new_leader_asks_again_but_only_for_a_step(self, rig, mocker, has_step):
        asked = mocker.patch.object(rig.parts.power, "shut_down")
        if has_step:
            order(rig, power_off())
            rig.until(lambda: asked.called)
        else:
            rig.world.disable_host("c")
            set_power(rig, "c", Power.STOPPING)
        rig.restart()
        rig.run(20)
        assert (asked.call_count, rig.control().executor_error) == (2 * has_step, None)

    def test_a_host_that_went_quiet_behind_a_silent_bmc_is_taken_for_off(self, start):
        rig = start("[power]\ntimeout_s = 200")
        order(rig, power_off())
        rig.until(lambda: rig.power("c") is Power.STOPPING)
        rig.world.set_bmc("c", Bmc(silent=True))
        (step,) = rig.until(lambda: rig.steps(state="error"), within_s=300)
        assert step.reason == "still stopping after 200 s: the BMC of c does not answer"
        rig.run(300)
        assert rig.power("c") is Power.OFF


class TestASlowBmc:
    @pytest.fixture
    def answer(self):
        answer = threading.Event()
        yield answer
        answer.set()

    def stall(self, rig, mocker, answer, call, host):
        """`call` hangs for `host` until `answer` is set."""
        real, calls = getattr(rig.parts.power, call), rig.leader._executor._handlers["wake"]._bmcs
        mock = mocker.patch.object(rig.parts.power, call)
        mock.side_effect = lambda name: (name == host and answer.wait(), real(name))[1]
        start = calls.start

        def start_without_waiting(name, *rest):
            calls._wait_s = 0 if name == host else 60
            start(name, *rest)

        mocker.patch.object(calls, "start", start_without_waiting)
        return calls

    def test_the_host_is_not_disabled_before_it_has_answered(self, rig, mocker, answer):
        calls = self.stall(rig, mocker, answer, "check", "c")
        order(rig, power_off())
        rig.run(30)
        assert rig.disabled() == {}
        answer.set()
        wait_for(lambda: not calls.is_busy("c"), "the answer")
        rig.tick()
        assert rig.disabled() == {"c": "freqctl"}

    def test_a_shutdown_never_queues_behind_another_call(self, rig, mocker, answer):
        calls = self.stall(rig, mocker, answer, "check", "w")
        calls._at_once = 1
        order(rig, power_off())
        rig.until(rig.disabled)
        order(rig, power_off("w"))
        rig.run(60)
        assert rig.power("c") is Power.PARKING

    def test_a_host_has_one_call_at_a_time_and_an_answer_serves_only_its_purpose(self, rig, answer):
        rig.parts.power.thread_safe = True
        calls = BmcCalls(rig.parts.power, wait_s=0)
        calls.start("a", "check", answer.wait)
        assert (calls.can_start("a"), calls.can_start("b")) == (False, True)
        assert not calls.has_answer("a", "check")
        answer.set()
        wait_for(lambda: calls.has_answer("a", "check"), "the answer")
        assert not calls.has_answer("a", "shut down")

    def test_an_answer_that_comes_soon_is_had_in_the_same_turn(self, rig, answer):
        calls = BmcCalls(rig.parts.power, wait_s=60)
        calls.start("a", "check", lambda: not answer.wait(0.05))
        assert calls.has_answer("a", "check")
