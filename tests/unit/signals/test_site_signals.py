from datetime import UTC, datetime, timedelta

import pytest
from oslo_config import cfg

from freqctl.errors import ConfigError
from freqctl.signals.feeds import Reading, Series, Traits
from freqctl.signals.feeds.local import FileFeed
from freqctl.signals.readers.hints import Hints
from tests.support import START, wait_for
from tests.unit.signals.helpers import HOUR, hourly

FILE = "price_file = p.csv\nfixed_pue = 1.3"


@pytest.fixture
def prices(tmp_path):
    return tmp_path / "p.csv"


def test_a_site_has_its_fixed_inputs_with_the_fee_and_the_rate(make_signals):
    signals = make_signals(
        "price_value = 100\nprice_unit = EUR/MWh\ngrid_fee_per_kwh = 0.03\nregion = west\n"
        "temperature_value = 50\ntemperature_unit = F\ncarbon_value = 300",
        "currency_rates = EUR:1.2",
    )
    site = signals.site("a")
    assert signals.site_names() == ["a"]
    assert site.price_per_kwh == pytest.approx(0.15)
    assert (site.temperature_c, site.carbon_g_per_kwh, site.region) == (10, 300, "west")
    assert not site.stale
    assert site.past_prices == (site.price_per_kwh,) * 336
    assert site.day_ahead_prices == (site.price_per_kwh,) * 48


def test_a_site_without_a_section_is_stale(make_signals):
    assert make_signals("price_value = 0\nfixed_pue = 1.2").site("elsewhere").stale


def test_generated_values_are_labelled_and_their_future_is_hidden(make_signals, clock):
    signals = make_signals("price_feed = generated\ntemperature_value = 5\ntimezone = Asia/Tokyo")
    assert [status.generated for status in signals.status()] == [True, False]
    before = signals.site("a")
    clock.advance(3600)
    assert signals.site("a").past_prices[-1] == before.price_per_kwh
    assert before.day_ahead_prices == ()


@pytest.mark.parametrize(
    ("utc", "price"),
    [
        ((1, 5, 6, 59), 0.1),
        ((1, 5, 7, 0), 0.2),
        ((1, 5, 19, 29), 0.2),
        ((1, 5, 19, 30), 0.1),
        ((3, 30, 6, 0), 0.2),  # summer time
        ((7, 6, 12, 0), 0.4),
        ((1, 10, 12, 0), 0.1),
        ((1, 10, 3, 0), -0.01),  # Friday's night
        ((1, 9, 3, 0), 0.1),
    ],
)
def test_a_tariff_follows_the_local_clock(make_signals, clock, utc, price):
    signals = make_signals(
        "price_schedule = Jun-Aug Mon-Fri 12:00-18:00 0.4, Mon-Fri 08:00-20:30 0.2\n"
        "  Fri-Sun 22:00-06:00 -0.01\nprice_value = 0.1\ntimezone = Europe/Berlin\nfixed_pue = 1"
    )
    clock.advance((datetime(2026, *utc, tzinfo=UTC) - START).total_seconds())
    assert signals.site("a").price_per_kwh == price


def test_past_prices_are_hourly_and_stop_at_a_gap(make_signals, prices, clock):
    quarters = "".join(f"2026-01-04T23:{m:02}:00Z,{m}\n" for m in (0, 15, 30, 45))
    prices.write_text(hourly([9, "", 1, 2], START - 5 * HOUR) + quarters + "2026-01-05T00:00Z,7")
    clock.advance(600)
    site = make_signals(FILE).site("a")
    assert (site.past_prices, site.price_per_kwh) == ((1, 2, 22.5), 7)


def test_a_files_future_is_seen_only_if_it_is_marked_as_known(make_signals, prices):
    prices.write_text(hourly([1, 2, 3, "", 5]))
    assert make_signals(FILE).site("a").day_ahead_prices == ()
    assert make_signals(f"{FILE}\nprice_known_ahead = true").site("a").day_ahead_prices == (2, 3)


def test_a_price_goes_stale_after_its_interval_and_its_grace(make_signals, prices, clock):
    prices.write_text(hourly([1, 2]))
    signals = make_signals(FILE, "price_max_age_s = 600")
    clock.advance(2 * 3600 + 599)
    assert not signals.site("a").stale
    clock.advance(1)
    (status,) = signals.status()
    assert (signals.site("a").stale, signals.site("a").price_per_kwh) == (True, 2)
    assert (status.stale, status.value) == (True, None)
    assert status.last_error.endswith("until 2026-01-05T02:00:00Z")


@pytest.mark.parametrize(
    ("quantity", "unit", "other", "model", "stale"),
    [
        ("temperature", "°C", "", "", True),
        ("temperature", "°C", "fixed_pue = 1.2", "", False),
        ("carbon", "g/kWh", "fixed_pue = 1.2", "", False),
        ("carbon", "g/kWh", "fixed_pue = 1.2", "carbon_price_per_tonne = 80", True),
    ],
)
def test_only_a_needed_input_makes_a_site_stale(
    make_signals, prices, quantity, unit, other, model, stale
):
    prices.write_text(hourly([5], START - 24 * HOUR, f"time,{unit}"))
    signals = make_signals(
        f"price_value = 1\n{quantity}_file = p.csv\n{other}", more=f"[model]\n{model}"
    )
    assert (signals.site("a").stale, signals.site("a").carbon_g_per_kwh) == (stale, None)
    assert [status.stale for status in signals.status()] == [False, True]


def test_a_file_that_does_not_cover_the_present_is_logged_at_the_start(
    make_signals, prices, caplog
):
    prices.write_text(hourly([1], START + HOUR))
    assert make_signals(FILE, start=False).site("a").stale
    assert "The price of a is stale: the values begin only at 2026-01-05T01:00:00Z" in caplog.text


def test_a_file_that_is_still_being_written_is_not_read(prices):
    prices.write_text(hourly([1]))
    feed = FileFeed(prices, Hints(), known_ahead=False)
    seen = [feed.read(START, START).series.values]
    for written in ("12", "123", None):
        if written:
            prices.write_text(hourly([written]))
        seen.append(feed.read(START, START).series.values)
    assert seen == [(1,), (1,), (1,), (123,)]


def test_a_file_is_read_again_and_a_broken_one_loses_nothing(make_signals, prices):
    prices.write_text(hourly([1]))
    signals = make_signals(FILE)
    prices.write_text(hourly([22]))
    wait_for(lambda: signals.site("a").price_per_kwh == 22, "the new price")
    prices.write_text(hourly(["oops"]))
    wait_for(lambda: "p.csv:2: 'oops'" in (signals.status()[0].last_error or ""), "the fault")
    prices.unlink()
    wait_for(lambda: "No such file" in signals.status()[0].last_error, "the loss")
    assert (signals.site("a").price_per_kwh, signals.site("a").stale) == (22, False)
    prices.write_text(hourly([3]))
    wait_for(lambda: signals.site("a").price_per_kwh == 3, "the repair")
    assert signals.status()[0].last_error is None


def test_a_file_that_broke_does_not_stop_a_restart(make_signals, prices):
    prices.write_text(hourly([1]))
    make_signals(FILE).stop()
    wait_for(lambda: list(prices.parent.glob("state/feeds/*.json")), "the cache")
    prices.write_text("")
    signals = make_signals(FILE)
    assert (signals.site("a").price_per_kwh, signals.site("a").stale) == (1, False)
    assert "the file is empty" in signals.status()[0].last_error


def test_checking_a_config_writes_nothing_and_asks_nobody(make_signals, prices, server):
    prices.write_text(hourly([1]))
    make_signals(f"{FILE}\ntemperature_feed = open_meteo\nlatitude = 0\nlongitude = 0", start=False)
    assert (server.requests, (prices.parent / "state").exists()) == ([], False)


@pytest.mark.parametrize(
    ("site", "feeds", "message"),
    [
        ("", "", "the site has no price"),
        ("price_feed = nordpool", "", r"conf:\d+: \[site:a\] price_feed: .* choose from comed"),
        ("price_feed = fixed", "", "price_value: must be set"),
        ("price_feed = open_meteo", "", "gives only the temperature"),
        ("price_feed = generated\nprice_file = p.csv", "", "set price_feed = file"),
        ("price_value = 1\ncarbon_area = DE", "", "carbon_area: has no effect without"),
        ("price_value = 1\nprice_unit = F", "", "not a unit of price"),
        ("price_value = 1\nprice_unit = ct/kWh", "", "names no currency"),
        ("price_value = 1\ntemperature_value = 95", "", "no plausible temperature"),
        ("price_value = 1\nprice_unit = GBP/kWh", "", "GBP cannot be compared with USD"),
        ("price_feed = energy_charts\nprice_area = FR", "", "currency_rates = EUR:RATE"),
        ("price_value = 1", "currency_rates = EUR:0", "a rate above 0"),
        ("price_value = 1", "currency_rates = EUR:nan", "a rate above 0"),
        ("price_value = 1", "currency_rates = EUR:1,08", "like EUR:1.08"),
        ("price_value = 1", "currency_rates = USD:0.9", "remove its rate"),
        ("price_file = absent.csv", "", "price_file: .*absent.csv: No such file"),
        ("price_file = p.csv", "", r"set \[site:a\] price_timezone = "),
        ("price_file = p.csv\nprice_timezone = UTC", "", r"no currency .* price_unit"),
        ("price_file = p.csv\nprice_timezone = Mars", "", "price_timezone: 'Mars'"),
        ("price_schedule = Sun 0.2\nprice_value = 1", "", "timezone: must be set"),
        ("price_schedule = Sun 0,2", "", "'2' is not like"),
        ("price_schedule = 8-20 0.2", "", "'8-20 0.2' is not like"),
        ("price_feed = entsoe\nprice_area = DE-LU", "", "EIC code"),
        ("price_feed = entsoe\nprice_area = 10Y1001A1001A82H", "", "entsoe_key: must be set"),
        ("price_feed = comed", "comed_url = file:///tmp/x", "comed_url: must be like https"),
        ("price_value = 1\ntemperature_feed = open_meteo", "", "latitude: must be set"),
        ("temperature_feed = open_meteo", "open_meteo_key = a b", "paste it again"),
        (
            "temperature_feed = open_meteo",
            "open_meteo_key = k\nopen_meteo_url = http://weather.invalid/",
            "would send the key unencrypted",
        ),
    ],
)
def test_a_wrong_config_names_the_option_and_the_remedy(make_signals, prices, site, feeds, message):
    prices.write_text("time,$/MWh\n2026-01-05 00:00,1\n")
    with pytest.raises(ConfigError, match=message):
        make_signals(f"fixed_pue = 1.2\n{site}", feeds, start=False)


def test_a_site_needs_a_temperature_or_a_fixed_pue(make_signals):
    with pytest.raises(ConfigError, match="set fixed_pue"):
        make_signals("price_value = 1")


class MeterFeed:
    """As a plugin would be written."""

    traits = Traits(refresh_s=60, remote=True)

    def __init__(self, context):
        options = [cfg.FloatOpt("price", required=True), cfg.IntOpt("shift_years", default=0)]
        self.options = context.plugin_options("plugin_meter", options)

    def read(self, start, end):
        if self.options["price"] == 13:
            raise ValueError("https://meter/?key=hunter2")
        at = START + timedelta(days=365 * self.options["shift_years"])
        return Reading(Series.from_points([(at, self.options["price"])]), "USD")


@pytest.fixture
def meter(make_signals, mocker):
    mocker.patch("freqctl.plugins.load", return_value=MeterFeed)
    return lambda text: make_signals(
        "price_feed = meter\nfixed_pue = 1", more=f"[plugin_meter]\n{text}"
    )


def test_a_plugin_has_options_of_its_own(meter):
    signals = meter("price = 0.5")
    wait_for(lambda: signals.site("a").price_per_kwh == 0.5, "the plugin's price")
    for text in ("", "price = cheap"):
        with pytest.raises(ConfigError, match=r"\[plugin_meter\] price: "):
            meter(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("price = nan", "gave nan as a price"),
        ("price = 1\nshift_years = 500", "far off"),
        ("price = 1\nshift_years = 1", "check this machine's clock"),
        ("price = 13", "broke with ValueError at "),
    ],
)
def test_what_a_plugin_gets_wrong_reaches_no_plan(meter, caplog, text, message):
    signals = meter(text)
    wait_for(lambda: message in signals.status()[0].last_error, "the refusal")
    assert signals.site("a").stale
    assert "hunter2" not in caplog.text + signals.status()[0].last_error
