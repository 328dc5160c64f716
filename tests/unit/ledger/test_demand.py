"""The demand charge in savings. Host `a` has the one VM, and the site's PUE is 1.5."""

import pytest

from freqctl import conf
from freqctl.clock import from_ms
from freqctl.db.ledger.inventory import WhatIf
from freqctl.model import Contract, HostState
from tests.unit.ledger.rig import HOUR, host, ms

CONTRACT = "[site:east]\ndemand_price_per_kw_month = 10\ntax_percent = 20\n"


@pytest.fixture
def charged(rig, tmp_path):
    (tmp_path / "c.conf").write_text(f"[ledger]\nbmc_w = 0\nboot_wh = 0\n{CONTRACT}")
    rig.restart(conf.load([tmp_path / "c.conf"]))
    return rig


def price_for(hours):
    start, end = Contract().month_of(from_ms(ms(0)))
    return 12 * hours * HOUR / (end - start).total_seconds()


def test_a_host_that_is_always_off_lowers_the_peak(charged):
    charged.observe(0, 2 * HOUR, hosts=[host("a"), host("b", state=HostState.OFF)])
    assert charged.savings().demand_saved == pytest.approx(0.15 * price_for(2))
    assert charged.savings(end=HOUR).demand_saved == pytest.approx(0.15 * price_for(1))


def test_a_host_that_was_on_at_the_peak_saves_energy_but_no_demand_charge(charged):
    charged.observe(0)
    charged.observe(HOUR, 2 * HOUR, hosts=[host("a"), host("b", state=HostState.OFF)])
    assert charged.savings().saved.cost > 0
    assert charged.savings(start=HOUR).demand_saved == pytest.approx(0)


def test_load_that_was_moved_in_and_raised_the_peak_is_a_loss(charged):
    for charged.seconds, watts in ((0, 0), (HOUR, -40), (HOUR + 900, 0), (2 * HOUR, 0)):
        charged.hosts = [host("a"), host("b", state=HostState.ON if watts else HostState.DOWN)]
        with charged.database.write() as connection:
            moved = {"east": WhatIf(saved_w={"site": watts})}
            charged.ledger.observe(connection, charged.snapshot(), {}, moved)
    assert charged.savings().demand_saved == pytest.approx(-0.06 * price_for(2))


def test_time_that_a_jump_of_the_clock_made_up_sets_no_peak(charged):
    one = [host("a"), host("b", state=HostState.DOWN)]
    charged.observe(0, HOUR, hosts=one)
    [before] = charged.savings().demand
    charged.observe(9 * HOUR, 9 * HOUR + 900, hosts=[host("a"), host("b")])
    assert charged.savings().demand[0].kw > before.kw
    charged.observe(HOUR + 1000, hosts=one)
    assert charged.savings().demand[0].kw == pytest.approx(before.kw)


def test_without_a_demand_charge_nothing_is_stored(rig):
    rig.observe(0, HOUR)
    assert (rig.savings().demand, rig.rows("site_demand")) == ([], [])
