"""Whole days in the layouts of more markets, also the days on which clocks change.

All values are invented, and model-labelled.
"""

import json
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from freqctl.scenario.sources import Sources
from freqctl.signals.readers.reader import checked_hints
from freqctl.signals.units import Quantity
from tests.unit.signals.helpers import (
    CHICAGO,
    ROME,
    assert_runs,
    read,
    refusal,
    value,
    workbook,
    zipped,
)

# The day, its start in UTC, and its hours.
IN_ROME = [
    (date(2025, 4, 15), "2025-04-14T22:00", 24),
    (date(2025, 3, 30), "2025-03-29T23:00", 23),
    (date(2025, 10, 26), "2025-10-25T22:00", 25),
]
IN_CHICAGO = [
    (date(2025, 7, 22), "2025-07-22T05:00", 24),
    (date(2025, 3, 9), "2025-03-09T06:00", 23),
    (date(2025, 11, 2), "2025-11-02T05:00", 25),
]
DAY, START, _ = IN_ROME[0]


def intervals(start, minutes, count, zone="Europe/Rome", day=DAY):
    """For each interval, the fields that a row may use."""
    first, step = datetime.fromisoformat(f"{start}Z"), timedelta(minutes=minutes)
    for n in range(count):
        utc = first + n * step
        local = utc.astimezone(ZoneInfo(zone))
        yield {
            "day": day,
            "first_day": "" if n else day,
            "start": local,
            "end": (utc + step).astimezone(ZoneInfo(zone)),
            "utc": utc,
            "utc_end": utc + step,
            "n": n + 1,  # counted from midnight, as are the next two
            "hour": n * minutes // 60 + 1,
            "part": n % (60 // minutes) + 1,
            "he": local.hour + 1,  # by the clock, as are the others
            "hhmm": (local.hour + (local.minute + minutes) // 60) * 100
            + (local.minute + minutes) % 60,
            "minute": local.minute + minutes,
            "flag": "NY"[local.fold],
            "star": "*" * local.fold,
            "v": value(n),
        }


def table(header, row, *period):
    return "\n".join([header, *(row.format(**each) for each in intervals(*period))]) + "\n"


@pytest.fixture
def check(tmp_path, make_conf):
    """Asserts that `feed show` and `scenario generate --prices` both read a file rightly."""

    def check(content, *period, **options):
        assert_runs(content, *period, **options)
        path = tmp_path / "prices"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        hints = checked_hints(options.get, "--", Quantity.PRICE)
        (file,) = Sources.read({Quantity.PRICE: path}, [], make_conf(), [], hints).files.values()
        assert list(file.by_site.values()) == [read(content, **options).series]

    return check


AMERICAN = {
    "SPP": (5, "Interval,GMTIntervalEnd,LMP", "{end:%F %T},{utc_end:%F %T},{v}"),
    "ERCOT, day-ahead": (60, "DeliveryDate,HourEnding,SPP,DSTFlag", "{day},{he:02}:00,{v},{flag}"),
    "ERCOT, real-time": (
        15,
        "DeliveryDate,DeliveryHour,DeliveryInterval,SPP,DSTFlag",
        "{day},{he},{part},{v},{flag}",
    ),
    "ends as HHMM": (15, "Oper Day,Interval Ending,HB_NORTH", "{day},{hhmm:04},{v}"),
    "ends as HMM": (15, "Oper Day,Interval Ending,HB_NORTH", "{day},{hhmm},{v}"),
    "AESO": (60, 'Pool Price\n\n""\n\nDate (HE),Price', "{day} {he:02}{star},{v}"),
    "AM and PM": (60, "Date,Hour Ending,Price", "{day},{end:%-I %p},{v}"),
    "00:00 ends the day": (15, "Date,End Time,Price", "{day},{end:%H:%M},{v}"),
    "ends at 59:59": (60, "End,Price", "{start:%F %H}:59:59,{v}"),
    "minutes up to 60": (15, "Date,Hour Ending,Minute,Price", "{day},{he},{minute},{v}"),
}


@pytest.mark.parametrize("layout", AMERICAN)
@pytest.mark.parametrize(("day", "start", "hours"), IN_CHICAGO, ids=str)
def test_a_day_that_is_stamped_at_its_ends_reads(check, layout, day, start, hours):
    minutes, header, row = AMERICAN[layout]
    period = start, minutes, hours * 60 // minutes
    check(table(header, row, *period, "America/Chicago", day), *period, **CHICAGO)


EUROPEAN = {
    "GME": (15, "Data;Ora;Periodo;PUN", "{day:%Y%m%d};{hour};{n};{v}"),
    "OTE": (15, "Den;Perioda;Interval;Cena (EUR/kWh)", "{day};{n};{start:%H:%M}-{end:%H:%M};{v}"),
    "a time and its number": (30, "Time;Period;Price", "{start:%F %T};{n};{v}"),
    "the day of trade": (60, "Trade Date;Delivery Date;Hour;Price", "2025-01-01;{day};{n};{v}"),
    "a date with a Z": (30, "SettlementDate;Period;Price", "{day}T00:00:00Z;{n};{v}"),
    "H1Q1": (15, "Fecha;Periodo;Precio", "{day};H{hour}Q{part};{v}"),
    "QH1": (15, "Date;Quarter;Price", "{day};QH{n};{v}"),
    "a period's id": (30, "Date;Period ID;Price", "{day};{n};{v}"),
    "Nord Pool's hours": (60, ";Hours;SYS", "{day};{start:%H}\xa0-\xa0{end:%H};{v}"),
    "hours as 0-1": (60, "Date;Hour;Price", "{day};{start:%-H}-{end:%-H};{v}"),
    "a zone for each side": (
        60,
        "Datum;von;Zeitzone von;bis;Zeitzone bis;Preis",
        "{utc:%F};{utc:%H:%M};UTC;{utc_end:%H:%M};UTC;{v}",
    ),
    "a start beside a bare time": (30, "nemTime;startTime;Price", "{end};{start};{v}"),
    "merged cells": (60, "Date;Hour;Price", "{first_day};{n};{v}"),
    "a date in a title": (60, "Results for {:%d %B %Y}\n\nHour;Price (EUR/kWh)", "{n};{v}"),
    "a date over clock times": (60, "Delivery;{}\nTime;Price", "{start:%H:%M} - {end:%H:%M};{v}"),
    "volumes": (60, "Date;Hour;Price (EUR/kWh);Volume (MWh)", "{day};{n};{v};100"),
    "a Japanese date": (30, "年月日;コマ;価格", "{day:%Y年%-m月%-d日};{n};{v}"),
}


@pytest.mark.parametrize("layout", EUROPEAN)
@pytest.mark.parametrize(("day", "start", "hours"), IN_ROME, ids=str)
def test_a_day_of_numbered_or_named_periods_reads(check, layout, day, start, hours):
    minutes, header, row = EUROPEAN[layout]
    period = start, minutes, hours * 60 // minutes
    text = table(header.format(day), row, *period, "Europe/Rome", day)
    check(text, *period, **ROME)


@pytest.mark.parametrize(("day", "start", "hours"), IN_ROME, ids=str)
def test_epexs_quarters_across_read(check, day, start, hours):
    labels = [(hour, q) for hour in (1, 2, "3A", "3B", *range(4, 25)) for q in range(1, 5)]
    empty, values = ("3B", "3A")[: 25 - hours], map(value, range(100))
    cells = ("" if hour in empty else str(next(values)) for hour, _ in labels)
    header = ",".join(f"Hour {hour} Q{q}" for hour, q in labels)
    check(f"Day,{header},Peak\n{day},{','.join(cells)},7\n", start, 15, 4 * hours, **ROME)


@pytest.mark.parametrize(
    ("label", "minutes", "stamps"),
    [
        ("{start:%-I %p}", 60, None),
        ("{start:%-H}-{n}", 60, None),
        ("{n}h", 60, None),
        ("{end:%H:%M}", 30, "end"),
    ],
)
def test_times_across_are_not_taken_for_sites(check, label, minutes, stamps):
    period = START, minutes, 24 * 60 // minutes
    labels, values = (",".join(f.format(**x) for x in intervals(*period)) for f in (label, "{v}"))
    check(f"Date,{labels}\n{DAY},{values}\n", *period, stamps=stamps, **ROME)


def test_a_short_day_may_have_a_short_row(check):
    cells = [str(value(n)) for n in range(71)]
    days = {"03-30": cells[:23], "03-31": cells[23:47], "04-01": cells[47:]}
    rows = "".join(f"2025-{day};{';'.join(values)}\n" for day, values in days.items())
    header = ";".join(f"Hour {n} (EUR/kWh)" for n in range(1, 26))
    check(f"Date;{header}\n{rows}", "2025-03-29T23:00", 60, 71, timezone="Europe/Rome")


def test_two_days_across_read(check):
    rows = "".join(f"{n + 1},{value(n)},{value(n + 24)}\n" for n in range(24))
    check(f"Hour,2025-04-15,2025-04-16\n{rows}", START, 60, 48, **ROME)


def test_the_day_of_the_week_is_not_taken_for_that_of_the_month():
    header = "Year;Month;Day of week;Day;Hour;Price"
    text = table(header, "{day:%Y;%m;%u;%d};{n};{v}", START, 60, 24)
    assert_runs(text, START, 60, 24, column="Price", **ROME)


def test_columns_that_only_mention_an_hour_are_no_hours_across():
    header = "Date,Hour,HOEP,Hour 1 Predispatch,Hour 2 Predispatch"
    text = table(header, "{day},{n},{v},1,2", START, 60, 24)
    assert_runs(text, START, 60, 24, column="HOEP", **ROME)


@pytest.mark.parametrize(("day", "start", "hours"), IN_ROME, ids=str)
@pytest.mark.parametrize(
    "document",
    [
        lambda day, values: {"date": day, "prices": dict(enumerate(values, start=1))},
        lambda day, values: [{"date": day} | {f"h{n:02}": v for n, v in enumerate(values, 1)}],
        lambda day, values: {day: values},
        lambda day, values: {
            "fields": [{"name": name} for name in ("deliveryDate", "hourEnding", "price")],
            "data": [[day, n, v] for n, v in enumerate(values, start=1)],
        },
    ],
)
def test_json_may_number_a_days_hours(check, document, day, start, hours):
    text = json.dumps(document(str(day), list(map(value, range(hours)))))
    check(text, start, 60, hours, **ROME)


def test_a_list_with_only_its_start_needs_its_step():
    text = json.dumps({"start": f"{START}Z", "prices": list(map(value, range(96)))})
    assert "pass --period-minutes N" in refusal(text, **ROME)
    assert_runs(text, START, 15, 96, period_minutes=15, **ROME)


@pytest.mark.parametrize(
    ("header", "row", "start", "minutes", "count"),
    [
        ("Date,Time,Price", "{day},{end:%H:%M},{v}", START, 30, 48),
        ("Time,Price", "{end:%F %T},{v}", "2025-04-15T02:00", 30, 48),
        ("Time,Price", "{utc_end},{v}", "2025-04-15T00:00", 30, 48),
        ("REGION,SETTLEMENTDATE,RRP", "VIC1,{end:%F %T},{v}", "2025-04-15T04:20", 5, 5),
        ("All times are hour ending\nTime,Price", "{end:%F %T},{v}", "2025-04-15T05:00", 60, 5),
    ],
)
def test_times_that_may_be_ends_must_be_told_their_side(header, row, start, minutes, count):
    text = table(header, row, start, minutes, count)
    assert "pass --stamps end or start" in refusal(text, **ROME)
    assert_runs(text, start, minutes, count, stamps="end", **ROME)


def test_an_end_in_an_hour_and_a_minute_goes_back_by_one_step():
    text = table("Date,Hour,Minute,Price", "{day},{end:%-H},{end:%-M},{v}", START, 15, 9)
    assert_runs(text, START, 15, 9, stamps="end", **ROME)


@pytest.mark.parametrize("name", ["Fine", "Hasta", "Einde", "Slut", "Finish"])
def test_an_end_is_known_in_more_languages(name):
    text = table(f"{name};Price", "{end:%F %T};{v}", "2025-04-15T05:00", 60, 4)
    assert_runs(text, "2025-04-15T05:00", 60, 4, **ROME)


@pytest.mark.parametrize(("start", "note"), [("15T06", "next day"), ("14T21", "day before")])
def test_a_trading_day_may_run_past_midnight(start, note):
    period = f"2025-04-{start}:00", 30, 48
    text = table("Trading Date,Time,Price", "{day},{start:%H:%M},{v}", *period)
    assert_runs(text, *period, **ROME)
    assert note in read(text, **ROME).notes[0]


def test_midnight_ends_its_day_also_after_a_gap():
    text = "Date,End,Price\n" + "".join(f"{DAY},{hour}:00,1\n" for hour in (19, 20, 21, 0))
    assert [at.hour for at, _ in read(text, **ROME).series] == [16, 17, 18, 21]


def test_a_days_last_hours_do_not_show_whether_it_counts_from_one():
    text = "Date,Hour,Price\n" + "".join(f"{DAY},{hour},1\n" for hour in (21, 22, 23))
    assert "pass --stamps end or start" in refusal(text, **ROME)


def test_a_day_that_is_there_twice_does_not_become_two():
    rows = table("", "{day},{start:%H:%M},{v}", START, 60, 24)
    assert_runs(f"Date,Time,Price{rows}{rows}", START, 60, 24, **ROME)


def test_hours_may_give_way_to_quarters():
    text = table("MARGINALPDBC;", "{day:%Y;%m;%d};{n};{v};", START, 60, 24)
    text += table("", "2025;04;16;{n};{v};", START, 15, 96)
    reading = read(text, **ROME)
    lengths = [(end_s - start_s) / 60 for start_s, end_s, _ in reading.series.intervals()]
    assert lengths == [60] * 24 + [15] * 96
    assert "periods of 60, then 15 minutes" in reading.notes[-1]


@pytest.mark.parametrize(("name", "minutes"), [("Half Hour", 30), ("Quarter Hour", 15)])
def test_a_header_may_give_the_periods_length(name, minutes):
    text = table(f"Date,{name},Price", "{day},{n},{v}", START, minutes, 24)
    assert_runs(text, START, minutes, 24, **ROME)


def test_times_that_cannot_be_read_are_not_offered_as_hubs():
    text = table("Dato;Klokke;Pris (EUR/kWh)", "{day};{start:%H.%M};{v}", START, 60, 24)
    assert "'Klokke' seems to hold times of day" in refusal(text, **ROME)


def test_an_archive_with_a_file_for_each_interval_needs_their_length():
    report = (
        "C,NEMP.WORLD,DISPATCHIS,AEMO,PUBLIC,2025/04/15,00:00:09\n"
        "I,DISPATCH,PRICE,5,SETTLEMENTDATE,RUNNO,REGIONID,RRP\n"
        "D,DISPATCH,PRICE,5,{end:%Y/%m/%d %T},1,NSW1,{v}\nC,END OF REPORT,4\n"
    )
    data = zipped({str(each["n"]): report.format(**each) for each in intervals(START, 5, 4)})
    options = {"column": "RRP", "stamps": "end", **ROME}
    assert "pass --period-minutes N" in refusal(data, **options)
    assert "pass --period-minutes N" in refusal(data, **options | {"stamps": "start"})
    assert_runs(data, START, 5, 4, period_minutes=5, **options)


@pytest.mark.parametrize(("day", "start", "hours"), IN_CHICAGO, ids=str)
def test_a_workbook_of_flagged_quarters_reads(check, day, start, hours):
    rows = intervals(start, 15, 4 * hours, "America/Chicago", day)
    header = ["Delivery Date", "Delivery Hour", "Delivery Interval", "Repeated Hour Flag", "Price"]
    cells = ([each[key] for key in ("day", "he", "part", "flag", "v")] for each in rows)
    check(workbook(Nov=[header, *cells]), start, 15, 4 * hours, **CHICAGO)
