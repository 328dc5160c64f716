"""Exact prices are the model's prices."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from freqctl.clock import HOUR_MS
from freqctl.db.ledger import NANO, PPM
from freqctl.db.ledger.inventory import rates_of
from freqctl.ledger.settle.charges import price
from freqctl.model import Pricing, Tariff

RATES = st.floats(0, 10)


@given(
    st.builds(
        Tariff, st.sampled_from(Pricing), RATES, RATES, RATES, st.floats(500, 1000), st.booleans()
    ),
    st.floats(0.1, 64),
    st.integers(0, PPM),
    st.integers(1000, 3000),
    st.integers(1, HOUR_MS),
)
def test_a_charge_is_the_models_to_a_billionth(tariff, cores, beta_ppm, mhz, ms):
    per_h = price(rates_of(tariff, "USD"), cores, 7.5, "", mhz, 3000)
    list_nano, discount_nano = per_h.nano(ms, beta_ppm * ms)
    for nano, speed in ((list_nano, 3000), (list_nano - discount_nano, mhz)):
        modelled = tariff.price_per_h(cores, 7.5, beta_ppm / PPM, speed, 3000) * ms / HOUR_MS
        assert nano == pytest.approx(modelled * NANO, abs=1.01)


def test_half_a_billionth_is_rounded_up():
    rates = rates_of(Tariff(base_per_h=0.0018, cpu_per_h=0, ram_gb_per_h=0), "USD")
    per_h = price(rates, 1, 1, "", 2600, 2600)
    assert [per_h.nano(ms, 0)[0] for ms in range(1, 200, 2)] == list(range(1, 101))
