"""Bills for any time, project and currency."""

from functools import partial

import pytest

from freqctl.errors import InputError
from freqctl.ledger.query import bills, history
from freqctl.ledger.query.savings import whole_periods
from tests.unit.ledger.rig import HOUR, interval, moment, ms, vm

FEBRUARY = 27 * 24 * HOUR


def test_an_empty_ledger_answers_every_question(rig):
    assert rig.bill().lines == rig.spans() == rig.read(history.lifetimes) == []
    assert rig.read(history.site_history, "east") == []
    assert (rig.savings().net, rig.read(whole_periods).currency) == (0, None)


def test_a_bill_that_cuts_an_hour_follows_the_caps_within_it(rig):
    rig.observe(0, HOUR)
    rig.report("a", interval(0, 1200, "web"), interval(1200, HOUR, "web", mhz=2000))
    assert rig.owed(end=1200).discount_nano == 0
    assert rig.owed(start=600, end=1800).discount_nano == 450_000


def test_a_bill_ends_where_the_charges_do(rig):
    rig.observe(0, 100)
    bill = rig.bill(start=0, end=HOUR)
    assert (bill.end, bill.final) == (moment(100), False)
    assert rig.bill(start=HOUR).lines == []


def test_by_default_a_bill_covers_the_month_in_which_it_ends(rig):
    rig.observe(FEBRUARY - 50, FEBRUARY + 70)
    assert rig.bill().lines[0].owed.seconds == "70.000"
    assert rig.bill(end=FEBRUARY).lines[0].owed.seconds == "50.000"


def test_a_vm_that_changes_hands_is_billed_to_each_project_for_its_own_time(rig):
    rig.observe(0, vms=[vm(name="old")])
    rig.observe(60, vms=[vm(name="new")])
    rig.observe(120, 150, vms=[vm(name="theirs", project="lab")])
    lines = [(line.project, line.name, line.owed.seconds) for line in rig.bill().lines]
    assert lines == [("shop", "new", "120.000"), ("lab", "theirs", "30.000")]
    assert [line.name for line in rig.bill(project="shop").lines] == ["new"]
    assert len(rig.read(bills.spans, "web", project="lab")) == 1


def test_two_currencies_are_never_added(rig, make_conf):
    rig.observe(0)
    rig.restart(make_conf("[model]\ncurrency = EUR"))
    rig.observe(60.5, 100)
    for ask in (rig.bill, partial(rig.read, whole_periods)):
        with pytest.raises(InputError, match=r"from USD to EUR at 2026-01-05T00:01:00\.500Z"):
            ask(start=0)
        assert (ask().currency, ask(end=60.5).currency) == ("EUR", "USD")
    assert (rig.bill().start, rig.read(whole_periods).start_ms) == (moment(60.5), ms(60.5))
    points = rig.read(history.site_history, "east", step_ms=HOUR * 1000)
    assert [point.currency for point in points] == ["USD", "EUR"]
