"""What holds for every step: it is stored, then sent within the term, and its end is counted."""

from contextlib import contextmanager

import pytest

from freqctl.db import audit, plans
from freqctl.db.hosts import Power
from freqctl.db.plans import Purpose
from freqctl.demo import Bmc, Fault
from freqctl.drivers.cloud import CloudError, MigrationRefused
from tests.unit.controller.execution.checks.stored_plans import (
    VMS,
    cap,
    move,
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

APPROVE = "[controller]\nmigration_mode = approve\n"
AT_NIGHT = "[scope]\n{}_windows = 22:00-23:00"


def end_of(rig, *steps):
    """The plan of these steps, once it has ended."""
    id_ = order(rig, *steps)[0].plan
    return rig.until(lambda: [p for p in rig.plans() if p.id == id_ and p.finished_ms])[0]


def test_each_request_is_stored_first_and_leaves_within_the_term(start, mocker):
    rig = start("migration_timeout_s = 30", [*VMS, vm("new", None)], failure_monitor_s=20)
    holding, seen = [], {}

    @contextmanager
    def held():
        holding.append(True)
        yield
        holding.pop()

    def watch(driver, name, stored):
        def call(*arguments, real=getattr(driver, name)):  # noqa: B008
            seen.setdefault(name, (bool(holding), stored()))
            return real(*arguments)

        mocker.patch.object(driver, name, call)

    mocker.patch.object(rig.leader.term._election, "held", held)
    for name in ("place", "start_migration"):
        watch(rig.parts.cloud, name, lambda: rig.steps()[-1].state)
    watch(rig.parts.cloud, "abort_migration", lambda: bool(rig.steps()[-1].aborted_ms))
    for name in ("disable_host", "reclaim_host", "enable_host"):
        watch(rig.parts.cloud, name, lambda: rig.power("c"))
    for name in ("shut_down", "power_on"):
        watch(rig.parts.power, name, lambda: rig.power("c"))

    rig.world.fail_migration(Fault.HANG)
    for step in (place("d"), move(), power_off()):
        end_of(rig, step)
    rig.until(lambda: rig.disabled() == {"c": "operator"})
    end_of(rig, wake())
    assert seen == {
        "place": (True, "sent"),
        "start_migration": (True, "sent"),
        "abort_migration": (True, True),
        "disable_host": (True, "parking"),
        "shut_down": (True, "stopping"),
        "power_on": (True, "waking"),
        "reclaim_host": (True, "waking"),
        "enable_host": (True, "waking"),
    }


def test_many_caps_are_stored_in_several_transactions(rig, mocker):
    """On SQLite, agents' reports wait for as long as one lasts."""
    saved, sizes, write = mocker.spy(plans, "save_progress"), [], rig.leader.term.write

    @contextmanager
    def counting():
        before = saved.call_count
        with write() as connection:
            yield connection
        sizes.append(saved.call_count - before)

    mocker.patch.object(rig.leader.term, "write", counting)
    order(rig, *[cap(mhz=None)] * 100)
    rig.tick()
    assert (sum(sizes), max(sizes)) == (200, 40)


def test_a_step_that_waits_is_not_written_again(start, mocker):
    rig = start(AT_NIGHT.format("migration"))
    (step,) = order(rig, move(), approved_by="ops")
    saved = mocker.spy(plans, "save_progress")
    rig.tick()
    assert (step.state, step.reason) == ("planned", "it waits for its time window")
    assert not saved.called


def test_a_check_sees_what_the_same_turn_has_decided(start):
    rig = start("[limits]\nmax_slowdown = 0.05", [vm("x", "a"), vm("y", "c")])
    want(rig, c=1800)
    rig.world.set_beta("x", 0.9)
    assert states(order(rig, cap("c"), move())) == ["sent", "planned"]


class TestApproval:
    def test_only_an_approved_move_starts(self, start):
        rig = start(APPROVE)
        assert "never approved" in why_dropped(*order(rig, move()))
        assert states(order(rig, move(), approved_by="ops")) == ["sent"]

    def test_a_wake_needs_none(self, start):
        rig = start("[controller]\npower_mode = approve")
        order(rig, power_off(), approved_by="ops")
        rig.until(lambda: rig.power("c") is Power.OFF)
        assert states(order(rig, wake())) == ["sent"]

    @pytest.mark.parametrize(("lever", "step"), [("migration", move()), ("power", power_off())])
    def test_only_an_approved_step_may_wait_a_day_for_its_window(self, start, lever, step):
        rig = start(AT_NIGHT.format(lever))
        assert states(order(rig, step, approved_by="ops", age_s=8 * 3600)) == ["planned"]
        assert "did not come in time" in why_dropped(*order(rig, cap(mhz=None), age_s=8 * 3600))


class TestAPlansEnd:
    @pytest.mark.parametrize(
        ("steps", "state", "reason", "round_wanted"),
        [
            ([move()], "succeeded", "", "plan"),
            ([power_off()], "succeeded", "", "plan"),
            ([cap(mhz=None)], "succeeded", "", None),
            ([cap(mhz=None), move("gone")], "incomplete", "step 2 ended as dropped: gone is", None),
            ([move("gone"), move("y", "b")], "failed", "step 2 ended as refused: no", "plan"),
        ],
    )
    def test_it_follows_from_its_steps(self, rig, steps, state, reason, round_wanted):
        rig.world.refuse_migrations("y", "no")
        plan = end_of(rig, *steps)
        assert (plan.state, rig.control().round_wanted) == (state, round_wanted)
        assert plan.reason.startswith(reason)
        assert bool(plan.reason) == bool(reason)

    def test_a_step_falls_with_one_that_it_needs(self, rig):
        _, second = order(rig, move("gone"), move(needs=(1,)))
        assert why_dropped(second) == "it needed step 1, which ended as dropped"


class TestFailures:
    def fail(self, rig, fault=Fault.ROLL_BACK):
        rig.world.fail_migration(fault)
        end_of(rig, move())

    def test_too_many_in_a_row_pause_the_savings_alone(self, start, caplog):
        rig = start("max_failures = 2")
        self.fail(rig)
        assert rig.control().paused is None
        self.fail(rig)
        assert "The step 1 of plan 2 (migrate x) ended as rolled_back" in caplog.text
        with rig.database.read() as connection:
            (entry,) = audit.newest(connection, action="pause", before=None, limit=9)
        assert (entry.who, entry.detail) == ("freqctl", rig.control().paused)
        steps = order(rig, move(), move("y", "b", "d", purpose=Purpose.RELIEF))
        assert states(steps) == ["dropped", "sent"]

    def test_a_move_that_is_done_clears_the_count_and_a_cap_does_not(self, rig):
        self.fail(rig)
        end_of(rig, cap(mhz=None))
        assert rig.control().failures == 1
        end_of(rig, move())
        assert rig.control().failures == 0

    def test_a_refusal_or_a_silent_bmc_does_not_count(self, rig, mocker, caplog):
        switch_off(rig, "d")
        for name in "cd":
            rig.world.set_bmc(name, Bmc(silent=True))
        mocker.patch.object(rig.parts.cloud, "start_migration", side_effect=MigrationRefused("no"))
        for step in (move(), power_off(), wake("d")):
            end_of(rig, step)
        assert states(rig.steps()[1:]) == ["refused", "error", "error"]
        assert (rig.control().failures, "(power_off c) ended as error" in caplog.text) == (0, True)


class TestFaults:
    def test_an_outage_before_the_check_only_delays_a_step(self, rig, mocker):
        mocker.patch.object(rig.parts.cloud, "inventory_of", side_effect=CloudError("it is down"))
        (step,) = order(rig, move())
        assert (step.state, step.reason) == ("planned", "it is down")
        assert rig.control().executor_error is None

    def test_a_bug_before_the_check_drops_the_step_and_is_shown(self, rig):
        rig.world.break_call("inventory_of")
        assert why_dropped(*order(rig, move())).startswith("DriverBug")
        assert "cannot start step 1 of plan 1: DriverBug" in rig.control().executor_error

    def test_a_move_that_may_have_left_is_followed_after_a_bug(self, rig):
        rig.world.break_call("start_migration")
        assert states(order(rig, move())) == ["sent"]

    def test_one_in_following_a_move_costs_no_other_move(self, rig):
        order(rig, move(), move("y", "b", "d"))
        rig.world.break_call("migration_status")
        rig.tick()
        assert [step.reason[:9] for step in rig.steps()] == ["DriverBug", ""]
        rig.tick()
        assert [(step.state, step.reason) for step in rig.steps()] == [("sent", "")] * 2

    def test_one_in_following_placements_costs_no_other_step(self, start):
        rig = start(vms=[*VMS, vm("new", None)])
        order(rig, place("d"))
        rig.world.break_call("inventory")
        assert states(order(rig, move())) == ["sent"]

    def test_one_at_a_host_costs_no_other_host(self, start):
        rig = start("[power]\nhosts_at_once = 9")
        order(rig, power_off("c"), power_off("d"))
        rig.world.break_call("disable_host")
        rig.tick()
        assert len(rig.disabled()) == 1


def test_a_step_that_an_operator_asked_for_runs_in_a_pause(rig):
    switch_off(rig)
    rig.commands.pause("drill")
    assert states(order(rig, wake(purpose=Purpose.OPERATOR))) == ["sent"]
