"""Look-alikes of the files that markets publish. All values are invented, and model-labelled."""

import json
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from freqctl.cmd.cli import main
from freqctl.errors import InputError
from freqctl.signals.readers import reader
from tests.unit.signals.helpers import (
    CHICAGO,
    OTHERS,
    POINTS,
    ROME,
    T,
    a44,
    assert_runs,
    hourly,
    open_meteo,
    read,
    refusal,
    time_series,
    value,
)

CASES = json.loads(Path(__file__).with_name("price_files.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["kind"])
def test_a_markets_file_reads_rightly_or_names_the_flag(case, tmp_path, capsys):
    path = tmp_path / case["filename"]
    path.write_bytes(case["text"].encode(case["encoding"]))
    command = ["feed", "show", str(path), *case["flags"]]
    if case.get("or_refusal_naming") == "--stamps":
        assert main(command) == 2
        assert "--stamps end" in capsys.readouterr().err
        command += ["--stamps", "end"]
    assert main(command) == 0
    rows = (line.split(",") for line in capsys.readouterr().out.splitlines()[1:])
    assert {at[:16]: float(value) for at, value in rows} == pytest.approx(case["want"])


@pytest.mark.parametrize(
    "case", [c for c in CASES if "C" not in c["flags"]], ids=lambda c: c["kind"]
)
def test_a_scenario_takes_the_prices_that_feed_show_reads(case, tmp_path, mocker):
    path = tmp_path / case["filename"]
    path.write_bytes(case["text"].encode(case["encoding"]))
    generate = mocker.patch("freqctl.scenario.generator.generate", side_effect=InputError("enough"))
    told = ["--stamps", "end"] if case.get("or_refusal_naming") == "--stamps" else []
    out = str(tmp_path / "out")
    main(["scenario", "generate", "--out", out, "--prices", str(path), *case["flags"], *told])
    (file,) = generate.call_args.args[0].sources.files.values()
    (series,) = file.by_site.values()
    assert {f"{at:%Y-%m-%dT%H:%M}": price for at, price in series} == pytest.approx(case["want"])


def test_a_market_and_a_weather_file_serve_every_site_in_the_markets_money(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("p.xml").write_text(a44(time_series({1: 50}, count=3)))
    Path("t.json").write_text(open_meteo([4, 5, 6]))
    Path("usd.conf").write_text("[model]\ncurrency = USD\n")
    command = "scenario generate --prices p.xml --temperatures t.json --site a --site b --hours 2"
    command += " --hosts 4 --vms 4 --out s"
    assert main([*command.split(), "--config", "usd.conf"]) == 2
    assert main(command.split()) == 0
    assert Path("s/prices.csv").read_text().splitlines()[:2] == [
        "time [EUR/kWh],a,b",
        "2026-01-05T00:00:00Z,0.05,0.05",
    ]


def rows(header, template, labels):
    """A row for each label. The values rise, and none is the mean of its neighbours."""
    lines = (template.format(label, v=value(n)) for n, label in enumerate(labels))
    return "\n".join([header, *lines]) + "\n"


def upto(last, first=1):
    return list(range(first, last + 1))


@pytest.mark.parametrize(
    ("header", "template"),
    [
        ("Interval,GMTIntervalEnd,LMP", "2025-06-17 0{0}:00,2025-06-17 0{0}:00-05:00,{v}"),
        ("Local,INTERVALENDTIME,LMP", "2025-06-17 0{0}:00,2025-06-17 0{0}:00,{v}"),
        ("time,valid_to,LMP", "2025-06-17 0{0}:00,2025-06-17T0{0}:00-05:00,{v}"),
        ("interval,gmtintervalend,lmp", "2025-06-17 0{0}:00,2025-06-17 0{0}:00-05:00,{v}"),
        ("Year,Month,Day,HE,LMP", "2025.0,6.0,17.0,{0}.0,{v}"),
        ("Date,End Time,LMP", "20250617,0{0}00,{v}"),
        ("End Date,LMP", "202506170{0}.0,{v}"),
        ("HOURENDING,LMP", "2025-06-17 0{0}:00,{v}"),
        ("OPR_DT,HE,LMP", "2025-06-17 00:00:00,HE0{0},{v}"),
        ("Year,Month,Day,Hour Ending,LMP", "2025,6,17,{0},{v}"),
        ("Day,Month,Year,Hour Ending,LMP", "17,Jun,2025,{0},{v}"),
        ("MM,DD,YYYY,Hour Ending,LMP", "06,17,2025,0{0}:00,{v}"),
    ],
)
def test_an_end_is_not_taken_for_a_start(header, template):
    assert_runs(rows(header, template, upto(3)), "2025-06-17T05:00", 60, 3, **CHICAGO)


@pytest.mark.parametrize(
    ("header", "template"),
    [
        ("From,To,LMP", "2025-06-17 0{0[0]}:00,2025-06-17 0{0[1]}:00,{v}"),
        ("Date,Hours,LMP", "2025-06-17,0{0[0]}:00-0{0[1]}:00,{v}"),
        ("Date,From,To,LMP", "2025-06-17,0{0[0]}:00,0{0[1]}:00,{v}"),
        ("Time,LMP", "2025-06-17 0{0[0]}:00-0{0[1]}:00,{v}"),
    ],
)
def test_a_file_with_both_sides_says_that_it_needs_no_stamps(header, template):
    text = rows(header, template, ["01", "12"])
    assert_runs(text, "2025-06-17T05:00", 60, 2, stamps="end", **CHICAGO)
    assert "--stamps is unused" in read(text, stamps="end", **CHICAGO).notes[0]


@pytest.mark.parametrize(
    ("first", "minutes", "count"), [(5, 5, 3), (30, 30, 4), (60, 60, 24), (4 * 60 + 5, 5, 3)]
)
def test_prices_that_begin_one_step_into_the_day_must_be_told_their_side(first, minutes, count):
    ends = [
        datetime(2025, 7, 1, tzinfo=UTC) + timedelta(minutes=first + n * minutes)
        for n in range(count)
    ]
    text = rows("Time Stamp,LBMP", "{0:%Y/%m/%d %H:%M:%S},{v}", ends)
    assert "--stamps end or start" in refusal(text, **CHICAGO)
    start = ends[0] + timedelta(hours=5, minutes=-minutes)
    assert_runs(text, f"{start:%Y-%m-%dT%H:%M}", minutes, count, stamps="end", **CHICAGO)
    assert read(text, timezone="UTC", unit="g/kWh").series.start == ends[0]


def test_a_controllers_moving_window_is_not_refused_as_it_passes_the_hour():
    text = rows("time,price", "2025-07-01 00:{:02},{v}", [5, 10, 15])
    hints = reader.checked_hints(ROME.get, "[site:a] price_")
    assert "set [site:a] price_stamps" in reader.read_data(text.encode(), "f", hints).notes[0]


def test_a_few_hours_from_one_are_read_as_starts_and_say_so():
    text = rows("time,price", "2025-07-01 0{}:00,{v}", upto(3))
    assert "read as starts" in read(text, **ROME).notes[0]


@pytest.mark.parametrize(
    ("day", "start", "hours"),
    [("15/04", "04-14T22", 24), ("30/03", "03-29T23", 23), ("26/10", "10-25T22", 25)],
)
@pytest.mark.parametrize(
    ("name", "minutes"),
    [("Ora", 60), ("Hour Ending", 60), ("Settlement Period", 30), ("コマ", 15), ("Interval", 5)],
)
def test_a_days_periods_are_counted_from_its_midnight(day, start, hours, name, minutes):
    count = hours * 60 // minutes
    text = rows(f"Date;{name};Price", f"{day}/2025;{{}};{{v}}", upto(count))
    assert_runs(text, f"2025-{start}:00", minutes, count, **ROME)
    assert_runs(text, f"2025-{start}:00", minutes, count, stamps="end", **ROME)


@pytest.mark.parametrize(
    ("day", "start", "labels"),
    [
        ("03-09", "06", [1, 2, *upto(24, 4)]),
        ("03-09", "06", [1, *upto(24, 3)]),
        ("03-09", "06", [0, 1, *upto(23, 3)]),
        ("03-09", "06", upto(5)),
        ("11-02", "05", [1, 2, *upto(24, 2)]),
        ("11-02", "05", ["01", "02", "02X", "03"]),
        ("11-02", "05", [1, 2, 25, *upto(24, 3)]),
        ("11-02", "05", [0, 1, *upto(23, 1)]),
        ("11-02", "05", upto(24, 0)),
        ("11-02", "05", [1, "1a", *upto(24, 2)]),
        ("11-02", "05", [f"{hour:02}:00" for hour in upto(25)]),
        ("11-02", "05", upto(5)),
    ],
    ids=str,
)
def test_hours_run_on_however_a_clock_change_is_numbered(day, start, labels):
    text = rows("Date,Hour,Price", f"2025-{day},{{}},{{v}}", labels)
    stamps = None if 0 in labels else "end"
    assert_runs(text, f"2025-{day}T{start}:00", 60, len(labels), stamps=stamps, **CHICAGO)


def test_a_filler_hour_that_does_not_show_is_refused():
    text = rows("Date,Hr_End,Price", "2025-03-09,{},{v}", upto(24))
    assert "f.csv:4: the clocks went forward" in refusal(text, **CHICAGO)
    assert len(read(text.replace(",3,4.5", ",3,0"), **CHICAGO).series) == 23


def test_a_25th_hour_shows_a_wrong_zone():
    text = rows("Date,Hour,Price", "2025-10-26,{},{v}", upto(25))
    assert "f.csv:26: 25 in 'Hour' lies past the end of 2025-10-26" in refusal(text, **CHICAGO)


@pytest.mark.parametrize(("name", "flags"), [("Repeated Hour Flag", "NYNN"), ("is_dst", "1010")])
def test_a_flag_tells_the_repeated_hour_whichever_way_it_points(name, flags):
    cells = zip(("01", "02", "02", "03"), flags, map(value, (0, 2, 1, 3)), strict=True)
    text = rows(f"Date,Hour Ending,{name},Price", "2025-11-02,{0[0]}:00,{0[1]},{0[2]}", cells)
    assert_runs(text, "2025-11-02T05:00", 60, 4, **CHICAGO)


@pytest.mark.parametrize(
    ("header", "template", "minutes"),
    [
        ("Date,Hour Ending,Interval,Price", "2025-07-22,{0[end]},{0[part]},{v}", 5),
        ("Date,Hour Ending,Interval,Price", "2025-07-22,0{0[end]}:00,{0[part]},{v}", 15),
        ("Hour Ending,Quarter,Price", "2025-07-22 0{0[end]}:00,{0[part]},{v}", 15),
        ("Date,Hour Ending,Viertel,Price", "2025-07-22,{0[end]},{0[part]},{v}", 15),
        ("Date,Hour Ending,Periodo,Price", "2025-07-22,{0[end]},{0[through]},{v}", 15),
        ("Year,Month,Day,Hour,Minute,Price", "2025,7,22,{0[hour]},{0[minute]},{v}", 30),
    ],
)
def test_an_hour_may_be_split_by_another_column(header, template, minutes):
    each = 60 // minutes
    labels = [
        {"hour": h, "end": h + 1, "part": n + 1, "minute": n * minutes, "through": h * each + n + 1}
        for h in range(3)
        for n in range(each)
    ]
    assert_runs(rows(header, template, labels), "2025-07-22T05:00", minutes, 3 * each, **CHICAGO)


def test_a_lone_quarter_is_not_taken_for_its_hour():
    text = rows("Date,Hour Ending,Interval,Price", "2025-07-22,1,{},{v}", [3])
    assert "pass --period-minutes N" in refusal(text, **CHICAGO)
    assert read(text, period_minutes=15, **CHICAGO).series.start.minute == 30


def test_of_an_hour_and_a_time_of_day_the_finer_counts():
    text = rows("Date,Hour,Block,Price", "2025-07-22,1,00:{0},{v}", ["00 - 00:15", "15 - 00:30"])
    assert_runs(text, "2025-07-22T05:00", 15, 2, **CHICAGO)


def test_a_reports_row_of_types_and_its_trailer_are_left_out():
    text = (
        rows(
            "H,Date,Hour Ending,Hub,Price\nH,Date,HE,String,Number",
            "D,2025-07-22,{},A,{v}",
            upto(2),
        )
        + "T,2 lines\n"
    )
    assert_runs(text, "2025-07-22T05:00", 60, 2, **CHICAGO)


def test_quarters_run_on_through_a_flagged_hour():
    hours = [(1, "N"), (2, "N"), (2, "Y"), (3, "N")]
    labels = [f"{hour},{quarter},{flag}" for hour, flag in hours for quarter in upto(4)]
    text = rows("Date,DeliveryHour,DeliveryInterval,DSTFlag,Price", "2025-11-02,{},{v}", labels)
    assert_runs(text, "2025-11-02T05:00", 15, 16, stamps="end", **CHICAGO)


@pytest.mark.parametrize("name", ["Settlement Period", "時刻コード"])
def test_periods_of_part_of_a_day_need_their_length(name):
    text = rows(f"Date,{name},Price", "2025-07-22,{},{v}", upto(5))
    assert "pass --period-minutes N" in refusal(text, stamps="end", **CHICAGO)
    assert_runs(text, "2025-07-22T05:00", 30, 5, period_minutes=30, **CHICAGO)


def test_periods_and_hubs_are_told_apart():
    labels = [f"{period},{hub}" for hub in "AB" for period in upto(48)]
    text = rows("TradingDate,TradingPeriod,Point,Price", "2025-07-22,{},{v}", labels)
    assert "--where Point=A" in refusal(text, **CHICAGO)
    assert_runs(text, "2025-07-22T05:00", 30, 48, where=["Point=A"], **CHICAGO)
    assert "--where Zone=1" in refusal(
        rows("Date,Zone,EUR/kWh", "2025-07-22,{},{v}", upto(24)), **ROME
    )


def across(labels, before="Date", lead="2025-04-15", after=""):
    cells = ";".join(str(value(n)) for n in range(len(labels)))
    return f"{before};{';'.join(map(str, labels))}{after}\n{lead};{cells}{after and ';7'}\n"


@pytest.mark.parametrize(
    ("labels", "minutes"),
    [
        (upto(24), 60),
        (upto(23, 0), 60),
        (upto(48), 30),
        ([f"HE{n:02}" for n in upto(4)], 60),
        ([f"Hour {n}" for n in upto(24)], 60),
        ([f"{n}시" for n in upto(24)], 60),
        ([f"{n:02}-{n + 1:02}" for n in range(24)], 60),
        ([f"{n // 2}:{n % 2 * 30:02}" for n in range(48)], 30),
        ([f"H{hour}Q{quarter}" for hour in upto(24) for quarter in upto(4)], 15),
    ],
    ids=lambda each: str(each)[:20],
)
@pytest.mark.parametrize(
    "layout",
    [
        {},
        {"after": ";Average"},
        {"before": "Year;Month;Day", "lead": "2025;4;15"},
        {"before": "Issued 14/04/2025 13:20;;15/04/2025\n\nArea", "lead": "North"},
        {"before": "Prices for 2025-04-15\n", "lead": "Price (EUR/kWh)"},
    ],
    ids=range(5),
)
def test_hours_may_run_across_the_columns(labels, minutes, layout):
    assert_runs(across(labels, **layout), "2025-04-14T22:00", minutes, len(labels), **ROME)


def test_a_column_for_the_repeated_hour_is_empty_on_other_days():
    header = ";".join(["Day", *(f"Hour {n}" for n in (1, 2, "3A", "3B", *upto(24, 4)))])
    cells = [str(value(n)) for n in range(49)]
    short, long = [*cells[:3], "", *cells[3:24]], cells[24:]
    text = f"{header}\n26.10.2025;{';'.join(long)}\n25.10.2025;{';'.join(short)}\n"
    assert_runs(text, "2025-10-24T22:00", 60, 49, **ROME)


def test_days_may_run_across_the_columns():
    text = "Hours;15.04.2025;16.04.2025;17.04.2025\n" + "".join(
        f"{h:02} - {h + 1:02};{value(h)};{value(24 + h)};{value(48 + h)}\n" for h in range(24)
    )
    assert_runs(text, "2025-04-14T22:00", 60, 72, **ROME)


def test_one_of_several_rows_across_is_chosen_by_its_heading():
    text = across(upto(24), "15/04/2025\n", "Precio España (EUR/kWh)")
    text += f"Energía (MWh){';9' * 24}\n"
    assert "choose one: pass --where '1=Precio España" in refusal(text, timezone="Europe/Madrid")
    for choice in ({"column": "Precio España"}, {"where": ["1=Precio España (EUR/kWh)"]}):
        assert_runs(text, "2025-04-14T22:00", 60, 24, timezone="Europe/Madrid", **choice)
    assert "no row is headed 'Precio Andorra'" in refusal(text, column="Precio Andorra", **ROME)
    assert "the hours have no date" in refusal(across(upto(24), "Hub", "A"), **ROME)


@pytest.mark.parametrize(
    ("document", "options"),
    [
        ({"data": {"viewer": {"homes": [{"today": POINTS[:2], "tomorrow": POINTS[2:]}]}}}, {}),
        ({"start": T[0], "end": T[2], "mean": 3, "links": [{"rel": "self"}], "rows": POINTS}, {}),
        ({"areas": {"SE3": {"values": POINTS}, "SE4": {"values": OTHERS}}}, {"column": "SE3"}),
        ([{"area": "A", "prices": OTHERS}, {"area": "B", "prices": POINTS}], {"where": ["area=B"]}),
        ([{"at": p["start"], "per": {"A": 9, "B": p["value"]}} for p in POINTS], {"column": "B"}),
        (
            [
                {"at": p["start"], "price": {"amount": p["value"], "unit": "EUR/kWh"}}
                for p in POINTS
            ],
            {},
        ),
        ([{"at": p["start"], "zones": [{"zone": "A", "price": p["value"]}]} for p in POINTS], {}),
        ({"blockAggregates": [{"from": at, "mean": 9} for at in T * 2], "entries": POINTS}, {}),
        (
            {"columns": ["at", "a", "b"], "data": [[*p.values(), 9] for p in POINTS]},
            {"column": "a"},
        ),
        ({"result": {"prices": {p["start"]: p["value"] for p in POINTS}}}, {}),
        ({"result": {"areas": ["A"], "times": T, "prices": [p["value"] for p in POINTS]}}, {}),
        ({"meta": {"created": 1744675200000}, "series": [list(p.values()) for p in POINTS]}, {}),
        ({"day": "2025-04-15", "rows": [{"hour": n, "price": value(n)} for n in range(3)]}, {}),
        ({"day": "2025-04-15", "prices": list(map(value, range(3)))}, {"period_minutes": 60}),
    ],
    ids=range(14),
)
def test_a_series_is_found_wherever_json_nests_it(document, options):
    assert_runs(json.dumps(document), T[0][:16], 60, 3, unit="EUR/kWh", timezone="UTC", **options)


def test_a_fault_in_the_first_record_does_not_put_another_list_in_its_place():
    faulty = [{"start": T[0], "value": "oops"}, *POINTS[1:]]
    text = json.dumps({"prices": faulty, "daily": [{"day": T[0], "mean": 9}]})
    assert "item 1: 'oops'" in refusal(text, unit="EUR/kWh")


def test_the_areas_of_nested_json_are_not_merged():
    text = json.dumps({"areas": {"SE3": {"values": POINTS}, "SE4": {"values": OTHERS}}})
    assert "--where list=SE3" in refusal(text, unit="EUR/kWh")


@pytest.mark.parametrize(
    "mark", ["-999", "-9999.0", "99999", "M", "***", "..", "n.v.", "N/D", "b.d."]
)
@pytest.mark.parametrize("unit", ["°C", "°F", "g/kWh", "EUR/MWh"])
def test_a_mark_for_no_value_leaves_a_gap(mark, unit):
    series = read(hourly([40, mark, 50], header=f"time,{unit}")).series
    assert (len(series), series.first_gap(series.start, series.end).hour) == (2, 1)


@pytest.mark.parametrize("prices", [[40, -99, 50], [40, 9999, 50], [-1000, -999, 50]])
def test_a_price_that_markets_do_reach_is_no_mark(prices):
    assert len(read(hourly(prices, header="time,AUD/MWh")).series) == 3


@pytest.mark.parametrize(
    ("header", "per_kwh", "currency"),
    [
        *(("DollarsPerMegawattHour", 0.05, None), ("PriceEURPerMWh", 0.05, "EUR")),
        *(("NZ$/MW h", 0.05, "NZD"), ("€/MW·h", 0.05, "EUR"), ("EUR MWh-1", 0.05, "EUR")),
        *(("Euro pro Megawattstunde", 0.05, "EUR"), ("cents per kilowatt-hour", 0.5, None)),
        *(("EUR/(MWh)", 0.05, "EUR"), ("€/MW/h", 0.05, "EUR"), ("paise/kWh", 0.5, "INR")),
        *(("SMP(원/kWh)", 50, "KRW"), ("Yen/kWh", 50, "JPY"), ("电价(元/MWh)", 0.05, None)),
        *(("MCP (Rs/MWh)", 0.05, None), ("PTF (TL/MWh)", 0.05, "TRY"), ("руб./МВт·ч", 0.05, "RUB")),  # noqa: RUF001
    ],
)
def test_units_read_in_more_spellings(header, per_kwh, currency):
    reading = read(hourly([50], header=f"time,{header}"))
    assert (reading.series.values, reading.currency) == ((per_kwh,), currency)
