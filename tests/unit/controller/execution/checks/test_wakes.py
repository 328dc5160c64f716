"""The checks before a host returns to service, one at a time."""

import pytest

from freqctl.db import hosts
from freqctl.db.hosts import Power
from freqctl.db.plans import Purpose
from freqctl.demo import Bmc
from tests.unit.controller.execution.checks.stored_plans import (
    leave_out,
    move,
    order,
    power_off,
    set_power,
    states,
    switch_off,
    wake,
    why_dropped,
)
from tests.unit.controller.rig import vm


class TestAHostThatIsOff:
    def bring_back(self, rig, enable):
        switch_off(rig)
        rig.world.power_on("c")
        if enable:
            rig.world.enable_host("c")

    @pytest.mark.parametrize(("enable", "power"), [(True, Power.ON), (False, Power.OFF)])
    def test_it_is_on_again_once_an_operator_has_started_and_enabled_it(self, start, enable, power):
        rig = start(boot_s=10)
        self.bring_back(rig, enable)
        rig.run(90)
        assert rig.power("c") is power

    def test_it_is_not_on_again_while_its_agent_is_silent(self, start):
        rig = start(boot_s=10)
        self.bring_back(rig, enable=True)
        rig.silent = {"c"}
        rig.run(90)
        assert rig.power("c") is Power.OFF

    @pytest.mark.parametrize("enable", [True, False])
    @pytest.mark.parametrize("is_listed", [True, False])
    def test_nor_while_the_cloud_does_not_see_it_up(self, start, mocker, enable, is_listed):
        rig = start(boot_s=10)
        self.bring_back(rig, enable)
        rig.leader._view.failed_bmcs["c"] = "timed out"
        down = rig.world.inventory_of({"c"} if is_listed else set())
        mocker.patch.object(rig.parts.cloud, "inventory_of", return_value=down)
        rig.run(90)
        assert (rig.power("c"), rig.control().executor_error) == (Power.OFF, None)

    def test_it_is_taken_back_if_its_bmc_obeyed_without_answering(self, start):
        rig = start(boot_s=10)
        self.bring_back(rig, enable=False)
        rig.leader._view.failed_bmcs["c"] = "timed out"
        rig.until(lambda: not rig.disabled(), within_s=120)

    def test_one_whose_agent_has_never_reported_stays_off(self, rig):
        with rig.database.write() as connection:
            hosts.add(connection, ["new"], 0)
        set_power(rig, "new", Power.OFF)
        rig.tick()
        assert (rig.power("new"), rig.control().executor_error) == (Power.OFF, None)

    def test_it_is_asked_about_once_a_period(self, start, mocker):
        rig = start(boot_s=10)
        self.bring_back(rig, enable=False)
        rig.leader._view = None
        read = mocker.spy(rig.parts.cloud, "inventory_of")
        rig.run(180)
        assert (read.call_count, rig.control().executor_error) == (3, None)


class TestAWake:
    def test_hosts_are_started_a_tick_apart_and_wait_for_no_shutdown(self, start):
        rig = start(vms=[vm("x", "a")])
        for name in "cd":
            switch_off(rig, name)
        steps = order(rig, power_off("b"), *(wake(name, Purpose.SAVING) for name in "cd"))
        assert states(steps) == ["sent", "sent", "planned"]
        rig.tick()
        assert states(rig.steps("wake")) == ["sent", "sent"]

    def test_the_button_is_pressed_once_and_not_on_a_host_that_is_on(self, start, mocker):
        rig = start(vms=[vm("x", "a")])
        for name in "cd":
            switch_off(rig, name)
        rig.world.power_on("d")
        pressed = mocker.patch.object(rig.parts.power, "power_on")
        order(rig, wake("c"), wake("d"))
        rig.run(90)
        assert pressed.call_args_list == [mocker.call("c")]

    def test_no_host_is_started_without_a_step(self, start):
        rig = start("[power]\ntimeout_s = 60")
        switch_off(rig)
        set_power(rig, "c", Power.WAKING)
        rig.run(90)
        assert (rig.world.is_on("c"), rig.control().executor_error) == (False, None)

    def test_one_that_fails_asks_for_a_round_though_its_plan_goes_on(self, rig, mocker):
        set_power(rig, "c", Power.OFF)
        rig.world.set_crashed("c", True)
        rig.world.set_bmc("c", Bmc(silent=True))
        order(rig, wake(), move(target="d"))
        rig.tick()
        assert (states(rig.steps()), rig.power("c")) == (["error", "sent"], Power.OFF)
        assert rig.control().round_wanted == "plan"

    def test_one_that_succeeds_asks_for_none_before_its_plan_ends(self, rig):
        rig.world.disable_host("c")
        set_power(rig, "c", Power.OFF)
        order(rig, wake(), move(target="d"))
        rig.tick()
        assert (states(rig.steps()), rig.control().round_wanted) == (["done", "sent"], None)

    def test_a_host_that_does_not_come_up_is_given_up_but_not_taken_for_off(self, start):
        rig = start("[power]\ntimeout_s = 120")
        switch_off(rig)
        rig.silent = {"c"}
        order(rig, wake())
        rig.until(lambda: rig.steps("wake", "timed_out"), within_s=200)
        assert rig.power("c") is Power.WAKING
        rig.silent = set()
        rig.until(lambda: rig.power("c") is Power.ON, within_s=120)

    def test_a_cloud_that_cannot_take_a_host_from_its_failure_monitor_is_not_asked_to(
        self, start, mocker
    ):
        rig = start(boot_s=10, failure_monitor_s=20)
        mocker.patch("freqctl.controller.execution.power.ReclaimsHosts", type(None))
        switch_off(rig)
        rig.until(lambda: rig.disabled() == {"c": "operator"})
        order(rig, wake())
        rig.run(90)
        assert rig.disabled() == {"c": "operator"}

    def test_an_operator_may_wake_a_host_in_maintenance_and_it_stays_disabled(self, start):
        rig = start(boot_s=10)
        switch_off(rig)
        rig.commands.set_maintenance("c", "new RAM")
        order(rig, wake(purpose=Purpose.OPERATOR))
        rig.until(lambda: rig.steps("wake", "done"), within_s=90)
        rig.run(60)
        assert (rig.disabled(), rig.control().executor_error) == ({"c": "freqctl"}, None)

    def test_a_host_that_leaves_the_cloud_as_it_boots_is_not_enabled(self, start, mocker):
        rig = start(boot_s=10)
        switch_off(rig)
        order(rig, wake())
        rig.tick()
        leave_out(rig, mocker, "c")
        rig.run(60)
        assert (rig.disabled(), rig.control().executor_error) == ({"c": "freqctl"}, None)

    def test_it_does_not_begin_on_a_host_that_an_operator_took_down(self, rig):
        switch_off(rig)
        rig.commands.set_maintenance("c", "new disks")
        assert why_dropped(*order(rig, wake())) == "an operator has taken it down"

    def test_it_does_not_begin_on_a_host_that_has_left(self, rig, mocker):
        switch_off(rig)
        leave_out(rig, mocker, "c")
        assert why_dropped(*order(rig, wake())) == "it has left the cloud"

    @pytest.mark.parametrize(
        "stop",
        [lambda orders: orders.pause("drill"), lambda orders: orders.set_maintenance("c", "disks")],
    )
    def test_an_order_before_the_bmc_is_asked_keeps_the_host_off(self, rig, stop):
        switch_off(rig)
        order(rig, wake())
        stop(rig.commands)
        rig.run(60)
        assert (rig.world.is_on("c"), rig.power("c")) == (False, Power.OFF)

    @pytest.mark.parametrize(
        "fault",
        [lambda rig: rig.silent.add("c"), lambda rig: rig.status.update(c={"sees_vms": False})],
    )
    def test_the_host_is_not_enabled_until_its_agent_is_well(self, rig, fault):
        switch_off(rig)
        fault(rig)
        order(rig, wake())
        rig.run(200)
        assert (rig.world.is_on("c"), rig.disabled()) == (True, {"c": "freqctl"})

    def test_the_host_is_not_enabled_until_the_cloud_sees_it_up(self, rig, mocker):
        switch_off(rig)
        listed = rig.world.inventory_of({"c"})
        mocker.patch.object(rig.parts.cloud, "inventory_of", return_value=listed)
        order(rig, wake())
        rig.run(200)
        assert (rig.world.truth("c").up, rig.disabled()) == (True, {"c": "freqctl"})

    def test_a_host_that_is_taken_down_as_it_boots_is_not_enabled(self, rig):
        switch_off(rig)
        order(rig, wake())
        rig.until(lambda: rig.world.is_on("c"))
        rig.commands.set_maintenance("c", "new disks")
        rig.run(200)
        assert why_dropped(*rig.steps("wake")) == "an operator has taken it down"
        assert rig.disabled() == {"c": "freqctl"}
