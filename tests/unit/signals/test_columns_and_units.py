import pytest

from freqctl.errors import ConfigError
from tests.unit.signals.helpers import hourly, points, read, refusal

T0, T1 = "2026-01-05T00:00:00Z", "2026-01-05T01:00:00Z"


@pytest.mark.parametrize(
    ("header", "value", "currency"),
    [
        *(("Price [EUR/MWh]", 0.05, "EUR"), ("Preis (€ / MWh)", 0.05, "EUR")),
        *(("price_usd_per_mwh", 0.05, "USD"), ("LMP ($/MWh)", 0.05, None), ("GBP/kWh", 50, "GBP")),
        *(("ct/kWh", 0.5, None), ("Cent€/kWh", 0.5, "EUR"), ("Euro cents per kWh", 0.5, "EUR")),
        *(("¢/kWh", 0.5, None), ("p/kWh", 0.5, "GBP"), ("öre/kWh", 0.5, None)),
        *(("price per MWh", 0.05, None), ("price_per_kwh", 50, None), ("Rp./kWh", 0.5, "CHF")),
        *(("T (°F)", 10, None), ("temp_f", 10, None), ("Fahrenheit", 10, None), ("℉", 10, None)),
        *(("air [degC]", 50, None), ("air (C)", 50, None), ("Temp ºC", 50, None)),
        *(("gCO₂eq/kWh", 50, None), ("kg CO2 per MWh", 50, None), ("lb/MWh", 22.6796185, None)),
    ],
)
def test_the_unit_comes_from_the_header(header, value, currency):
    reading = read(hourly([50], header=f"time,{header}"))
    assert (reading.series.values[0], reading.currency) == (pytest.approx(value), currency)


@pytest.mark.parametrize(
    "header",
    [
        "price",
        "Price (EUR)",
        "Load (MWh)",
        "mills per kWh",
        "k€/MWh",
        "T (0.1 °C)",
        "EUR/100kWh",
    ],
)
def test_an_unknown_unit_names_its_option(header):
    assert "no unit that is known; pass --unit" in refusal(hourly([5], header=f"time,{header}"))


@pytest.mark.parametrize(
    "text",
    [
        f"time,price\n,EUR/MWh\n{T0},50\n",
        f"Prices in EUR/MWh\n\ntime,price\n{T0},50\n",
        f"time,price,unit\n{T0},50,EUR/MWh\n",
        f"time,price per MWh,currency\n{T0},50,EUR\n",
        f"time;price per MWh\n{T0};50,00 €\n",
        f"time,price\n{T0},50 EUR/MWh\n",
        f",time,price (EUR/MWh)\n0,{T0},50\n",
    ],
)
def test_the_unit_may_stand_elsewhere(text):
    assert (read(text).series.values, read(text).currency) == ((0.05,), "EUR")


def test_a_sign_may_come_before_or_after_the_currency():
    text = hourly(["-$1.50", "$-2", "($3)", "$4"], header="time,price")
    assert read(text, unit="USD/kWh").series.values == (-1.5, -2, -3, 4)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (hourly([5]), {"unit": "USD/MWh"}, "another unit than USD/MWh"),
        (hourly([5]), {"unit": "EUR/kWh"}, "another unit than EUR/kWh"),
        (hourly(["5 €"]), {}, "in EUR and in USD"),
        (hourly([5], header="time,Price (GBP)"), {"unit": "EUR/MWh"}, "in EUR and in GBP"),
        (hourly([5], header="time,$/MWh"), {"unit": "EUR/MWh"}, "in dollars, not in EUR"),
        (hourly(["5 °C", "41 °F"], header="time,t"), {}, "f.csv:3: '41 °F'"),
        (hourly(["5,EUR", "6,SEK"], header="time,per MWh,currency"), {}, "currency changes"),
        (hourly([5, 95], header="time,°C"), {}, "f.csv:3: '95' in '°C' makes 95 °C"),
        (hourly([-999], header="time,°F"), {}, "which cannot be"),
        (hourly([-1], header="time,g/kWh"), {}, "which cannot be"),
        (hourly(["1e300"]), {}, "which cannot be"),
        (hourly(["NaN", "-"]), {}, "has no values"),
    ],
)
def test_units_that_disagree_and_values_that_cannot_be_are_refused(text, options, message):
    assert message in refusal(text, **options)


def test_the_option_supplies_a_missing_currency():
    assert read(hourly([5], header="time,$/MWh"), unit="AUD/MWh").currency == "AUD"


def test_three_decimals_throughout_are_decimals_only_where_thousands_cannot_be():
    text = f"time;EUR/MWh\n{T0};41.250\n{T1};42.125\n"
    assert read(text).series.values == (0.04125, 0.042125)
    assert "read as a decimal" in read(text).notes[0]
    assert "--decimal point or comma" in refusal(text.replace("EUR", "HUF"))
    assert read(text.replace("EUR", "HUF"), decimal="comma").series.values == (41.25, 42.125)


WIDE = hourly(["1,2,3"], header="time,DK1 [EUR/kWh] raw,DK10 [EUR/kWh],Süd [EUR/kWh]")


@pytest.mark.parametrize(("name", "value"), [("DK1", 1), ("dk10", 2), ("Süd [EUR/kWh]", 3)])
def test_a_column_is_named_with_or_without_its_unit(name, value):
    assert points(WIDE, column=name) == [(T0, value)]


def test_an_open_or_wrong_column_lists_the_choices():
    assert "pass --column NAME, one of 'DK1', 'DK10', 'Süd'" in refusal(WIDE)
    assert "no column 'DK'; choose from 'DK1 [EUR/kWh] raw'" in refusal(WIDE, column="DK")
    assert "fits 2 columns" in refusal(WIDE.replace("DK10", "DK1"), column="DK1")


def test_a_dirty_column_is_not_passed_over_for_a_clean_one():
    assert "several columns" in refusal(hourly(["oops,1", "2,2"], header="t,a,b"), unit="C")


def test_another_column_does_not_silently_stand_in_for_an_empty_one():
    assert "'price' has no values" in refusal(hourly(["7,"], header="t,node_id,price"), unit="C")
    assert "reading 'volume'" in read(hourly(["7,"], header="t,volume,price"), unit="C").notes[0]


def test_a_table_without_a_header_loses_no_row():
    assert points(f"{T0},1,5\n{T1},2,6\n", unit="C", column="3") == [(T0, 5), (T1, 6)]


LONG = f"time,id,hub,USD/kWh\n{T1},7,West,2\n{T0},8,East,9\n{T0},7,WEST,1\n{T1},8,East,9\n"


def test_a_long_table_needs_its_rows_chosen():
    assert "choose one: pass --where hub=West" in refusal(LONG)
    assert points(LONG, where=["hub=West"]) == [(T0, 1), (T1, 2)]
    assert "choose from 'West', 'East'" in refusal(LONG, where=["hub=North"])


def test_hubs_that_share_no_time_are_still_not_merged():
    assert "--where hub=a" in refusal(f"time,hub,USD/kWh\n{T0},a,1\n{T1},b,2\n")


def test_a_repeated_row_counts_once_and_a_contradiction_is_refused():
    assert points(hourly([1, 2]) + f"{T0},1\n") == [(T0, 1), (T1, 2)]
    assert "f.csv:4: the same time as line 2" in refusal(hourly([1, 2]) + f"{T0},3\n")


def test_another_code_page_can_be_named():
    data = hourly(["1,2"], header="time,Łódź [PLN/kWh],Kraków [PLN/kWh]").encode("cp1250")
    assert points(data, column="Łódź", encoding="cp1250") == [(T0, 1)]


@pytest.mark.parametrize(
    "options",
    [
        *({"timezone": name} for name in ("Berlin", "Europe", "../../etc", "+99")),
        *({"unit": "EUR"}, {"encoding": "base64"}, {"encoding": "klingon"}, {"where": ["hub"]}),
    ],
)
def test_a_wrong_option_is_named(options):
    with pytest.raises(ConfigError, match=f"^--{next(iter(options))}: "):
        read(hourly([1]), **options)
