"""Rolling intervals up loses no time in silence."""

import math

import pytest

from freqctl.db.ledger.usage import INTERVAL
from freqctl.ledger.settle import passes, segments
from freqctl.protocol import Interval
from tests.unit.ledger.rig import HOUR, interval, ms, usage

pytestmark = pytest.mark.usefixtures("reports_are_final_in_3_hours")


def test_an_interval_that_is_no_number_is_dropped_and_the_rest_is_billed(rig):
    rig.observe(0, 20)
    rig.report("a", interval(0, 10, usage("web", math.nan)), interval(10, 20, "web"))
    assert rig.spans() == [(0, 10, "a", None), (10, 20, "a", 2600)]


@pytest.mark.parametrize("limit", ["MAX_RUNS", "MAX_VM_SUMS"])
def test_a_host_that_changes_its_story_without_end_fills_only_so_much_and_is_named(
    rig, monkeypatch, caplog, limit
):
    monkeypatch.setattr(segments, limit, 4)
    rig.observe(0, 100)
    rig.report("a", *(interval(t, t + 1, "web", mhz=1800 + t) for t in range(100)))
    assert (rig.owed().ms, len(rig.spans()), len(rig.rows("charges"))) == (100_000, 5, 1)
    assert (
        "a reported over 3 changes in the hour from 2026-01-05T00:00:00Z, "
        "so 96.000 s are billed as unreported"
    ) in caplog.text


def test_a_full_hour_still_takes_the_intervals_that_join_its_runs(rig, monkeypatch, caplog):
    monkeypatch.setattr(segments, "MAX_RUNS", 2)
    rig.observe(0, 100)
    rig.report("a", interval(0, 10, "web"), interval(50, 60, "web", mhz=2000))
    rig.settle()
    rig.report("a", interval(10, 50, "web"), interval(60, 100, "web", mhz=2000))
    assert rig.spans() == [(0, 50, "a", 2600), (50, 100, "a", 2000)]
    assert "unreported" not in caplog.text


def test_thousands_of_changes_in_an_hour_are_all_billed(rig, monkeypatch):
    monkeypatch.setattr(passes, "INTERVALS_PER_STEP", 5000)
    rig.observe(0, 2000)
    halves = [(n / 2, (n + 1) / 2, (None, 2000)[n % 2]) for n in range(4000)]
    rig.report("a", *(interval(start, end, "web", mhz=mhz) for start, end, mhz in halves))
    owed = rig.owed()
    assert (owed.unreported_ms, owed.capped_ms, owed.discount_nano) == (0, 1_000_000, 750_000)


def test_an_hour_holds_all_that_an_agent_can_sample_at_its_highest_rate():
    starts = range(ms(0), ms(HOUR), 100)
    sent = [Interval(t, t + 100, 2_600_000, 1_800_000 + t % 200 * 1000) for t in starts]
    waiting, rolled = {each.start_ms: INTERVAL.encode(each) for each in sent}, []
    assert segments.roll_up("a", rolled, waiting, ms(HOUR), []) == {}
    assert [run.start_ms for run in rolled] == list(starts)
