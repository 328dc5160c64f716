"""The formulas, against values worked out independently."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from freqctl.model import Cooling, Costs, CubicCurve, MigrationModel, Pricing, Site, Tariff, power
from freqctl.model.pricing import demand_from_beta, slowdown
from freqctl_agent.beta import beta_from_demand


@pytest.mark.parametrize(("mhz", "expected"), [(2600, 183.58), (1800, 143.26)])
def test_power_at_three_quarters_utilisation(mhz, expected):
    curve = CubicCurve()
    assert power.watts(curve.idle_at(mhz), curve.peak_at(mhz), 0.75) == pytest.approx(expected)


def test_cooling_at_twenty_degrees():
    assert Cooling().ppue(20) == pytest.approx(1.184982)


def test_colder_air_never_needs_more_cooling():
    assert Cooling().ppue(-60) <= Cooling().ppue(-29) < Cooling().ppue(-20)


def test_a_fixed_pue_replaces_the_temperature():
    site = Site(name="a", price_per_kwh=0.1, temperature_c=35, fixed_pue=1.5)
    assert Costs().per_it_kwh(site) == pytest.approx(0.15)


def test_carbon_is_priced_by_the_tonne():
    site = Site(name="a", price_per_kwh=0.1, fixed_pue=1, carbon_g_per_kwh=500)
    assert Costs(carbon_per_tonne=80).per_it_kwh(site) == pytest.approx(0.14)


@pytest.mark.parametrize(
    ("pricing", "expected"),
    [(Pricing.PERCEIVED, 0.4531), (Pricing.PERFORMANCE, 0.445), (Pricing.FIXED, 0.4558)],
)
def test_price_and_loss_in_each_pricing_mode(pricing, expected):
    tariff = Tariff(pricing)
    assert tariff.price_per_h(1, 16, 0.25, 2000, 2600) == pytest.approx(expected)
    assert tariff.loss_per_h(1, 0.25, 2000, 2600) == pytest.approx(0.4558 - expected)


def test_formulas_take_arrays():
    prices = Tariff().price_per_h(np.ones(2), np.full(2, 16.0), np.array([0.25, 0]), 2000, 2600)
    assert prices == pytest.approx([0.4531, 0.4558])


def test_migration_energy():
    assert MigrationModel().joules(16) == pytest.approx(11714.49, abs=0.01)


def test_a_tiny_vm_is_copied_in_one_pass():
    assert MigrationModel().traffic_mb(0.05) == 50


def test_traffic_is_charged_only_between_sites():
    here, there = Site(name="a", price_per_kwh=0), Site(name="b", price_per_kwh=0)
    costs = Costs(transfer_per_gb=0.02)
    assert costs.of_migration(16, here, here) == 0
    assert costs.of_migration(16, here, there) == pytest.approx(0.02 * 22.84048)


@given(beta=st.floats(0, 1), speed=st.floats(0.1, 1))
def test_beta_does_not_depend_on_the_speed_at_which_it_was_seen(beta, speed):
    assert beta_from_demand(demand_from_beta(beta, speed), speed) == pytest.approx(beta, abs=1e-9)


def test_beta_is_the_usage_at_full_speed_and_one_when_saturated():
    assert beta_from_demand(0.3, 1.0) == pytest.approx(0.3)
    assert beta_from_demand(1.0, 0.5) == 1


def test_slowdown():
    assert slowdown(0.5, 2000, 2600) == pytest.approx(0.15)


@pytest.mark.parametrize("pricing", list(Pricing))
def test_nothing_at_all_is_lost_at_full_speed(pricing):
    betas, top = np.linspace(0, 1, 1001), np.full(1001, 2600.0)
    assert not Tariff(pricing).loss_per_h(4, betas, top, top).any()
