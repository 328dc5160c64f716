"""Caps measured against held-out hosts, whose meters follow a curve that the ledger is not told."""

import random

import pytest

from freqctl.api import attention
from freqctl.api.resources.savings import _trials
from freqctl.db.ledger.trials import Sums
from freqctl.ledger.trials import estimate, more_needed
from freqctl.model import Costs, Pricing, Tariff
from tests.unit.api.client import Api
from tests.unit.controller import rig as controller
from tests.unit.ledger.rig import HOUR, host, interval, usage, vm

HOSTS = [f"h{number}" for number in range(20)]


class Fleet:
    """Hosts that are all to be capped. An agent lifts the cap while its VM is busy."""

    def __init__(self, rig, make_conf, pricing=Pricing.FIXED):
        self.rig, self.dice = rig, random.Random(2)
        self.saved_joules, self.quarter = 0.0, 0
        rig.restart(make_conf("[ledger]\nheld_out_share = 0.25"))
        vms = [vm(name, name, cores=4) for name in HOSTS]
        rig.observe(0, hosts=list(map(host, HOSTS)), vms=vms, costs=Costs(tariff=Tariff(pricing)))

    def run(self, hours, saved_w):
        """Return the share that was held out."""
        rig, held_count = self.rig, 0
        for _ in range(4 * hours):
            self.quarter += 1
            with rig.database.write() as connection:
                held = rig.ledger.hold_out(connection, HOSTS)
                assert rig.ledger.hold_out(connection, HOSTS) == held
            held_count += len(held)
            sent = {name: self._report(name, name in held, saved_w) for name in HOSTS}
            rig.observe(self.quarter * 900)
            with rig.database.write() as connection:
                rig.ledger.record(connection, sent)
            if self.quarter % 4 == 0:
                rig.settle()
        return held_count / (4 * hours * len(HOSTS))

    def _report(self, name, is_held_out, saved_w):
        wanted, start = self.dice.uniform(0.2, 3), self.rig.seconds
        is_capped = not is_held_out and wanted < 2.5
        work = wanted * (0.9 if is_capped else 1)  # what is left undone is no saving
        watts = (
            150 + 3 * HOSTS.index(name) + 60 * work + self.dice.gauss(0, 1) - saved_w * is_capped
        )
        self.saved_joules += 1.5 * 900 * saved_w * is_capped * (start >= HOUR)
        waits = (0.08 if is_capped else 0.04) * (2000 / 2600 if is_capped else 1)
        sample = usage(name, busy_cores=work, wait_cores=waits)
        return [
            interval(start, start + 900, sample, mhz=2000 * is_capped or None, joules=watts * 900)
        ]

    def trials(self):
        report = self.rig.savings()
        return _trials(report, report.all_trials, self.quarter / 4 - 1)

    def attention(self):
        with self.rig.database.read() as connection:
            return " ".join(each.message for each in attention.of_ledger(connection))


@pytest.mark.parametrize("saved_w", [0, 12])
def test_the_meters_give_what_caps_saved_on_like_work_and_what_tenants_felt(
    rig, make_conf, saved_w
):
    fleet = Fleet(rig, make_conf)
    fleet.run(2, saved_w)
    assert fleet.trials().kwh is None
    assert 0 < fleet.trials().hours_needed < 2
    fleet.run(4, saved_w)
    trials = fleet.trials()
    assert trials.kwh.low < fleet.saved_joules / 3.6e6 < trials.kwh.high < trials.kwh.low + 0.3
    assert trials.cost.value == pytest.approx(0.1 * trials.kwh.value)
    assert trials.modelled.kwh > 2 * trials.kwh.high  # the paper's curve is far off here
    assert trials.cpu_wait.without_caps == pytest.approx(0.01)
    confirmed_share = trials.capped_host_hours * 4 / trials.capped
    assert trials.cpu_wait.added.value == pytest.approx(0.01 * confirmed_share, rel=1e-3)
    assert not fleet.attention()


def test_caps_stop_where_they_lose_money_and_resume_when_the_few_that_go_on_gain(rig, make_conf):
    fleet = Fleet(rig, make_conf, Pricing.PERCEIVED)  # the discount is worth 72 W
    assert fleet.run(7, saved_w=20) < 0.35
    assert "caps lose money on hosts with 4 cores, 32 GB, 2600 MHz" in fleet.attention()
    rig.restart(make_conf("[ledger]\nheld_out_share = 0.25"))
    assert 0.65 < fleet.run(1, saved_w=120) < 0.9
    fleet.run(2, saved_w=120)
    assert not fleet.attention()


def test_four_times_the_trials_halve_the_interval():
    sums = Sums(capped=9000, held_out=1000, saved=100, rr=(20 / 1.96) ** 2)
    assert estimate(sums).margin == pytest.approx(20, rel=0.01)
    assert more_needed(sums) == pytest.approx(3, rel=0.01)
    assert more_needed(Sums.total([sums] * 5)) == 0


def test_a_held_out_host_runs_at_full_speed_under_a_lease_that_stands(make_rig, mocker):
    mocker.patch("random.SystemRandom.random", return_value=0.0)
    planner = controller.Scripted({"a": 2000, "b": 2000})
    vms = [controller.vm("x", "a"), controller.vm("y", "b")]
    rig = make_rig(map(controller.host, "ab"), vms, planner=planner)
    rig.status["a"] = {"watts": 120.0, "energy_source": "rapl"}
    rig.run(300)
    assert rig.world.caps_mhz() == {"a": 2000, "b": 2000}  # a first cap always takes hold
    rig.clock.advance(1500)
    rig.until(lambda: rig.world.caps_mhz() == {"b": 2000})  # b has no meter to learn from
    planner.caps_mhz = {"a": 1800, "b": 1800}
    rig.until(lambda: rig.world.caps_mhz() == {"b": 1800})
    rig.run(20)
    assert {plan.state for plan in rig.plans()} == {"succeeded"}
    assert not rig.replies["a"].may_try_caps
    shown = Api(rig).get("/v1/hosts/a/explanation").json
    assert (shown["host"]["held_out"], shown["host"]["lease_mhz"]) == (True, 1800)
    assert "held out" in shown["why"][-1]

    mocker.patch("random.SystemRandom.random", return_value=0.5)
    rig.until(lambda: rig.world.caps_mhz() == {"a": 1800, "b": 1800}, within_s=900)
