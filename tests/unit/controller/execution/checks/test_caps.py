"""The checks of a cap, one at a time."""

import pytest

from freqctl.db import hosts
from freqctl.db.plans import Purpose, StepState
from tests.unit.controller.execution.checks.stored_plans import (
    cap,
    move,
    order,
    states,
    want,
    why_dropped,
)
from tests.unit.controller.rig import vm


class TestACap:
    def test_it_is_done_once_its_agent_has_it(self, rig):
        want(rig, a=1800)
        order(rig, cap())
        rig.tick()
        assert states(rig.steps()) == ["sent"]
        rig.tick()
        assert states(rig.steps()) == ["done"]

    @pytest.mark.parametrize(("before_khz", "state"), [(None, "done"), (2_200_000, "sent")])
    def test_on_a_host_that_is_held_out_it_is_done_at_full_speed(
        self, rig, mocker, before_khz, state
    ):
        mocker.patch("freqctl.controller.execution.turn.held_out", return_value={"a", "b"})
        want(rig, a=1800, b=1800)
        rig.status["a"], rig.silent = {"cap_khz": before_khz}, {"b"}
        order(rig, cap(), cap("b"))
        rig.tick()
        assert states(rig.steps()) == [state, "sent"]

    def test_one_that_is_not_confirmed_yet_gives_way_to_a_later_one(self, rig):
        want(rig, a=1800)
        rig.deaf = {"a"}
        order(rig, cap())
        order(rig, cap(mhz=2200))
        rig.tick()
        assert why_dropped(rig.steps()[0]) == "a later cap replaced it"

    @pytest.mark.parametrize(("silent", "state"), [(set(), "refused"), ({"a"}, "timed_out")])
    def test_one_that_never_takes_ends_as_its_agent_says(self, rig, silent, state):
        want(rig, a=1800)
        rig.status["a"] = {"cap_khz": None, "cap_blocked": "overridden"}
        order(rig, cap())
        rig.silent = silent
        rig.clock.advance(600)
        rig.tick()
        assert states(rig.steps()) == [state]

    def test_a_lift_waits_for_an_agent_that_has_never_reported(self, rig):
        order(rig, cap("new", None))
        rig.tick()
        assert (states(rig.steps()), rig.control().executor_error) == (["sent"], None)

    def test_it_is_dropped_if_the_hosts_vms_wait_for_cpu(self, rig):
        rig.status["a"] = {"cpu_wait": 0.3}
        order(rig, cap("b", None), cap(needs=(1,)))
        rig.tick()
        assert why_dropped(rig.steps()[1]) == "its VMs wait for CPU"

    def test_it_is_dropped_if_the_planner_no_longer_wants_it(self, rig):
        want(rig, a=2200)
        assert why_dropped(*order(rig, cap())) == "the planner no longer wants it"

    def test_it_is_dropped_while_a_vm_is_on_its_way_there(self, rig):
        want(rig, c=1800)
        assert why_dropped(order(rig, move(), cap("c"))[1]) == "a VM is on its way there"

    def test_a_deeper_one_is_checked_too_and_a_higher_one_is_not(self, rig):
        want(rig, a=2200)
        order(rig, cap(mhz=2200))
        assert states(order(rig, cap(mhz=1800))) == ["dropped"]
        want(rig)
        assert states(order(rig, cap(mhz=2400))) == ["sent"]

    def test_after_a_move_it_is_checked_against_the_vms_that_are_there_now(self, start):
        rig = start("[limits]\nmax_slowdown = 0.05", [vm("x", "a", beta=0.9), vm("y", "c")])
        want(rig, c=1800)
        order(rig, move(), cap("c", needs=(1,)))
        rig.until(lambda: rig.steps()[1].state is not StepState.PLANNED)
        assert states(rig.steps()) == ["done", "dropped"]

    def test_it_is_dropped_if_its_host_has_left(self, rig):
        want(rig, gone=1800)
        assert why_dropped(*order(rig, cap("gone"))) == "the host has left the cloud"

    def test_it_is_done_only_by_a_report_from_after_it_was_sent(self, rig):
        rig.silent = {"a"}
        order(rig, cap(mhz=None, purpose=Purpose.SERVICE))
        rig.tick()
        assert states(rig.steps()) == ["sent"]

    def test_one_that_is_not_confirmed_yet_ends_with_a_pause(self, rig):
        want(rig, a=1800)
        rig.deaf = {"a"}
        order(rig, cap())
        rig.commands.pause("drill")
        rig.tick()
        assert why_dropped(*rig.steps()) == "the controller is paused"

    def test_one_is_lifted_before_the_cloud_is_asked_anything(self, rig, mocker):
        want(rig, b=1800)
        order(rig, cap("b"), move())
        leases = []

        def note_the_lease(sent):
            with rig.database.read() as connection:
                leases.append(hosts.get_all(connection)["b"].lease_mhz)
            return rig.world.migration_status(sent)

        mocker.patch.object(rig.parts.cloud, "migration_status", note_the_lease)
        order(rig, cap("b", None, purpose=Purpose.SERVICE))
        assert leases == [None]
