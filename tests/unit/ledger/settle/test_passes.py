"""How far a pass charges, and what is kept for how long."""

import pytest

from freqctl.ledger.settle import passes
from tests.unit.ledger.rig import HOUR, YEAR, interval, site

pytestmark = pytest.mark.usefixtures("reports_are_final_in_3_hours")


def pass_hours(rig, first, last):
    for hour in range(first, last):
        rig.observe(hour * HOUR, sites=[site(price_per_kwh=hour)], planned={"a": 1800 + hour})
        rig.report("a", interval((hour - 1) * HOUR, hour * HOUR, "web", mhz=2000))
        rig.settle()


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


def test_old_samples_are_pruned_and_charges_are_not(rig):
    rig.observe(0)
    pass_hours(rig, 1, 7)
    sizes = [len(rig.rows(table)) for table in ("samples", "host_hours", "facts")]
    charges = rig.rows("charges")
    pass_hours(rig, 7, 13)
    assert [len(rig.rows(table)) for table in ("samples", "host_hours", "facts")] == sizes
    assert rig.rows("charges")[:6] == charges
    assert len(rig.rows("charges")) == 12
    assert rig.savings().billed.discount_nano == rig.owed().discount_nano == 12 * 2_700_000


def test_a_final_charge_stands_even_if_a_slow_controller_takes_a_report_for_it(rig, caplog):
    rig.observe(0, HOUR)
    pass_hours(rig, 2, 7)
    first_hour = rig.bill(start=0, end=HOUR)
    assert first_hour.final
    assert not rig.bill(start=0, end=3 * HOUR).final
    rig.seconds = HOUR
    rig.report("a", interval(0, HOUR, "web", mhz=1800))
    assert len(rig.rows("samples")) == 1
    pass_hours(rig, 7, 8)
    assert rig.bill(start=0, end=HOUR) == first_hour
    assert rig.rows("samples") == []
    assert "Dropped 1 intervals for hours that were final" in caplog.text


def test_samples_are_rolled_up_while_the_cloud_does_not_answer(rig):
    rig.observe(0)
    rig.seconds = 2 * HOUR
    rig.report("a", *(interval(t, t + 60, "web", mhz=2000) for t in range(0, 2 * HOUR, 60)))
    rig.settle()
    assert len(rig.rows("samples")) == 5
    rig.observe(2 * HOUR)
    assert rig.owed().capped_ms == 2 * HOUR * 1000


def test_reports_that_go_on_while_no_round_sees_the_cloud_bill_none_of_that_time(rig):
    rig.observe(0, 600)
    for rig.seconds in range(HOUR, 6 * HOUR, HOUR):
        rig.report("a", interval(rig.seconds - HOUR, rig.seconds, "web"))
        rig.settle()
    rig.observe(6 * HOUR, 6 * HOUR + 60)
    assert rig.owed().ms == pytest.approx(660_000, abs=1)
    assert [span[0] for span in rig.spans()] == [0, 6 * HOUR]


def test_a_host_with_many_runs_lets_the_leader_go_on_after_each_step(rig, monkeypatch):
    monkeypatch.setattr(passes, "INTERVALS_PER_STEP", 10)
    monkeypatch.setattr(passes, "CLAIMS_PER_CALL", 10)
    rig.observe(0, 30)
    rig.report("a", *(interval(t, t + 1, "web", mhz=1800 + t) for t in range(30)))
    assert rig.ledger.settle(rig.database.write)
    assert len(rig.rows("samples")) == 20
    assert rig.owed().capped_ms == 30_000
