"""Far-off timestamps, clocks that jump, and what is kept for how long."""

import logging
import math

import pytest

from freqctl.ledger import runs
from freqctl.model import Costs, Tariff
from tests.unit.ledger.rig import HOUR, Rig, host, interval, moment, ms, site, usage, vm

YEAR = 365 * 24 * HOUR


@pytest.fixture
def rig(database, make_conf):
    return Rig(database, make_conf("[ledger]\nlate_report_hours = 3"))


def pass_hours(rig, first, last):
    for hour in range(first, last):
        rig.observe(hour * HOUR, sites=[site(price_per_kwh=hour)], planned={"a": 1800 + hour})
        rig.report("a", interval((hour - 1) * HOUR, hour * HOUR, "web", mhz=2000))
        rig.settle()


def test_intervals_from_the_future_or_the_far_past_are_refused_and_counted(rig, caplog):
    rig.observe(0, 2 * HOUR, 4 * HOUR)
    starts = (-YEAR, HOUR - 1, HOUR, 4 * HOUR + 51, YEAR)
    rig.report("a", *(interval(t, t + 10, "web", mhz=2000) for t in starts))
    assert "a sent 4 intervals with impossible times" in caplog.text
    rig.observe(5 * HOUR)
    assert [span[:2] for span in rig.spans() if span[3]] == [(HOUR, HOUR + 10)]


@pytest.mark.parametrize(("leader", "kept"), [(2 * HOUR, 1), (-YEAR, 2)])
def test_a_leader_with_a_sound_clock_drops_what_another_took_from_the_future(rig, leader, kept):
    rig.observe(2 * HOUR)
    for rig.seconds in (2 * HOUR + 30, YEAR):
        rig.report("a", interval(rig.seconds - 10, rig.seconds, "web"))
    assert len(rig.rows("samples")) == 2
    rig.seconds = leader
    rig.settle()
    assert len(rig.rows("samples")) == kept


def test_time_is_not_billed_before_it_has_been_observed(rig):
    rig.observe(0, 100)
    rig.report("a", interval(0, 150, "web"))
    assert rig.spans() == [(0, 100, "a", 2600)]
    rig.observe(200)
    assert rig.spans() == [(0, 150, "a", 2600), (150, 200, "a", None)]


def test_a_sample_that_is_no_number_is_dropped_and_the_rest_is_billed(rig):
    rig.observe(0, 20)
    rig.report("a", interval(0, 10, usage("web", math.nan)), interval(10, 20, "web"))
    assert rig.spans() == [(0, 10, "a", None), (10, 20, "a", 2600)]


def test_an_inventory_with_figures_that_are_no_numbers_does_not_stop_the_bills(rig):
    vms = [vm(), vm("odd", ram_gb=math.nan), vm("lost", host="nowhere")]
    rig.observe(0, HOUR, vms=vms, sites=[site(price_per_kwh=math.nan)])
    assert rig.owed().list_nano == 455_800_000


def test_old_samples_are_pruned_and_charges_are_not(rig):
    rig.observe(0)
    pass_hours(rig, 1, 7)
    sizes = [len(rig.rows(table)) for table in ("samples", "host_hours", "facts")]
    charges = rig.rows("charges")
    pass_hours(rig, 7, 13)
    assert [len(rig.rows(table)) for table in ("samples", "host_hours", "facts")] == sizes
    assert rig.rows("charges")[:6] == charges
    assert len(rig.rows("charges")) == 12
    assert rig.savings().discount_nano == rig.owed().discount_nano == 12 * 2_700_000


def test_a_final_charge_stands_even_if_a_slow_controller_takes_a_report_for_it(rig):
    rig.observe(0, HOUR)
    pass_hours(rig, 2, 7)
    first_hour = rig.statement(start=0, end=HOUR)
    assert first_hour.final
    assert not rig.statement(start=0, end=3 * HOUR).final
    rig.seconds = HOUR
    rig.report("a", interval(0, HOUR, "web", mhz=1800))
    assert len(rig.rows("samples")) == 1
    pass_hours(rig, 7, 8)
    assert rig.statement(start=0, end=HOUR) == first_hour
    assert rig.rows("samples") == []


def test_samples_are_rolled_up_while_the_cloud_does_not_answer(rig):
    rig.observe(0)
    rig.seconds = 2 * HOUR
    rig.report("a", *(interval(t, t + 60, "web", mhz=2000) for t in range(0, 2 * HOUR, 60)))
    rig.settle()
    assert len(rig.rows("samples")) == 5
    rig.observe(2 * HOUR)
    assert rig.owed().capped_ms == 2 * HOUR * 1000


def test_a_host_that_changes_its_story_without_end_fills_only_so_much(rig, monkeypatch):
    monkeypatch.setattr(runs, "MAX_RUNS_PER_HOUR", 4)
    rig.observe(0, 100)
    rig.report("a", *(interval(t, t + 1, "web", mhz=1800 + t) for t in range(100)))
    assert (rig.owed().ms, len(rig.spans()), len(rig.rows("charges"))) == (100_000, 5, 1)


def test_a_silence_longer_than_reports_may_be_late_is_not_billed(rig, caplog):
    rig.observe(0, 60, YEAR, YEAR + 60)
    assert [span[:2] for span in rig.spans()] == [(0, 60), (YEAR, YEAR + 60)]
    assert "from 2026-01-05T00:01:00Z to 2027-01-05T00:00:00Z is not billed" in caplog.text


@pytest.mark.parametrize("jump", [1000, 2 * HOUR, YEAR])
def test_what_a_clock_that_jumped_ahead_wrote_is_taken_back_when_it_returns(rig, jump):
    rig.observe(0, 60)
    rig.report("a", interval(0, 60, "web", mhz=2000))
    new = vm("new", started=moment(jump + 130))
    rig.observe(jump + 120, hosts=[host("a"), host("b"), host("c")])
    rig.observe(jump + 180, vms=[vm(host="b"), new], costs=Costs(tariff=Tariff(base_per_h=50)))
    rig.report("a", interval(jump + 60, jump + 180, "web", mhz=1800))
    rig.settle()

    rig.observe(240, 3 * HOUR, hosts=[host("a"), host("b")], vms=[vm()], costs=Costs())
    assert rig.spans()[:2] == [(0, 60, "a", 2000), (60, HOUR, "a", None)]
    assert rig.spans("new") == []
    assert (rig.owed().list_nano, rig.owed().capped_ms) == (3 * 455_800_000, 60_000)
    assert rig.savings().list_nano == 3 * 455_800_000
    assert rig.savings().accounts["baseline"].host_ms == 2 * 3 * HOUR * 1000


@pytest.mark.parametrize("wrong", [-YEAR, 10, 1000])
def test_a_clock_that_is_behind_takes_nothing_back(rig, caplog, wrong):
    rig.observe(0, 5000, 6000, 7000, 7200)
    before = rig.statement()
    with caplog.at_level(logging.WARNING):
        rig.observe(wrong, vms=[])
    assert rig.statement() == before
    assert "bills nothing more until 2026-01-05T02:00:00Z" in caplog.text
    rig.observe(3 * HOUR, vms=[vm()])
    assert rig.owed().ms == ms(3 * HOUR) - ms(0)
