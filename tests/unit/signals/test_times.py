from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from freqctl.clock import iso
from tests.unit.signals.helpers import HOUR, points, read, refusal


def table(*stamps, header="time", delimiter=";"):
    rows = "".join(f"{stamp}{delimiter}{n}\n" for n, stamp in enumerate(stamps, start=1))
    return f"{header}{delimiter}EUR/kWh\n{rows}"


@pytest.mark.parametrize(
    "stamp",
    [
        *("2025-01-31T13:00:00Z", "2025-01-31 13:00", "2025-01-31T14:00:00.000+0100"),
        *("2025-01-31 08:00:00-05", "2025-01-31 08:00-05:00", "2025-01-31 14:00 CET"),
        *("2025/1/31 13:00", "31.01.2025 13:00", "31.1.25 13:00", "31/01/2025 13.00"),
        *("1/31/2025 1:00:00 PM", "1/31/25 1:00\u202fp.m.", "31-01-2025 13:00 UTC"),
        *("Jan 31, 2025 1:00 PM", "31-Jan-2025 13:00", "31. Januar 2025 13:00 Uhr"),
        *("Fri, 31 Jan 2025 13:00:00 GMT", "2025-01-31T14:00+01:00[Europe/Berlin]"),
        *("1738328400", "1738328400000", "202501311300", "2025013113", "20250131T130000Z"),
        *("31.01.2025 13:00 - 31.01.2025 14:00", "2025-01-31 13:00 – 14:00"),
    ],
)
def test_a_time_reads_however_it_is_spelled(stamp):
    assert points(table(stamp), timezone="UTC") == [("2025-01-31T13:00:00Z", 1)]


def test_noon_and_midnight_in_twelve_hours():
    found = points(table("1/31/2025 12:00 AM", "1/31/2025 12:00 PM"), timezone="UTC")
    assert found == [("2025-01-31T00:00:00Z", 1), ("2025-01-31T12:00:00Z", 2)]


def test_a_span_without_spaces_is_not_taken_for_an_offset():
    found = points(table("2025-01-31 04:00-05:00", "2025-01-31 05:00-06:00"), timezone="UTC")
    assert found == [("2025-01-31T04:00:00Z", 1), ("2025-01-31T05:00:00Z", 2)]


def test_one_date_past_the_twelfth_settles_the_order_for_all():
    assert points(table("01/02/2025", "13/02/2025"), timezone="UTC")[0][0].startswith("2025-02-01")
    assert points(table("01/02/2025", "01/13/2025"), timezone="UTC")[0][0].startswith("2025-01-02")


def test_an_open_order_of_day_and_month_names_its_option():
    text = table("01/02/2025 00:00", "01/02/2025 01:00")
    assert "--date-order dmy or mdy" in refusal(text, timezone="UTC")
    assert points(text, timezone="UTC", date_order="mdy")[0][0].startswith("2025-01-02")
    assert "--date-order dmy or ymd" in refusal(table("24/01/15"), timezone="UTC")


def test_dotted_dates_are_day_first_and_say_so():
    reading = read(table("01.02.2025"), timezone="UTC")
    assert reading.series.start == datetime(2025, 2, 1, tzinfo=UTC)
    assert "day.month.year" in reading.notes[0]


@pytest.mark.parametrize(
    ("stamps", "message"),
    [
        (["13/01/2025", "01/14/2025"], "f.csv:3: '01/14/2025' in 'time' has day and month"),
        (["2025-02-28", "2025-02-30"], "f.csv:3: '2025-02-30' in 'time' is not a date"),
        (["2025-0l-01", "2025-01-02", "2025-01-03"], "f.csv:2: '2025-0l-01'"),
        (["", "2025-01-02", "2025-01-03"], "f.csv:2: 'time' has no time"),
        (["2025-01-01 25:00"], "is not a date"),
        (["2025-01-01 10:00 CST"], "unknown or ambiguous"),
        (["2025-01-01", "2205-01-01"], "f.csv:3: '2205-01-01' in 'time' is not between 1970"),
        (["0001-01-01T00:00:00+14:00"], "is not between 1970"),
        (["45658.5", "45658.75"], "format them as dates"),
        (["2025-01-01 23:00", "2025-01-01 24:00"], "--stamps end or start"),
    ],
)
def test_a_time_that_cannot_be_told_is_refused(stamps, message):
    assert message in refusal(table(*stamps), timezone="UTC")


def test_a_time_without_a_zone_names_its_option():
    assert "no time zone; pass --timezone" in refusal(table("2025-01-31 13:00"))


@pytest.mark.parametrize(
    ("header", "hour"),
    [
        *(("time (UTC)", 12), ("HourUTC", 12), ("MTU (CET/CEST)", 10), ("MTU (EET/EEST)", 9)),
        *(("datetime_beginning_ept", 16), ("time [Asia/Tokyo]", 3), ("time (GMT+1)", 11)),
    ],
)
def test_the_zone_in_the_header_wins_over_the_option(header, hour):
    reading = read(table("2025-07-01 12:00", header=header), timezone="America/Denver")
    assert reading.series.start == datetime(2025, 7, 1, hour, tzinfo=UTC)
    assert "--timezone is unused" in reading.notes[0]


def test_a_bare_abbreviation_is_noted_and_gives_way_to_the_option():
    text = table("2025-07-01 12:00", header="time (CET)")
    assert (read(text).series.start.hour, len(read(text).notes)) == (10, 1)
    assert read(text, timezone="+01:00").series.start.hour == 11


def test_the_time_of_an_export_is_not_the_zone_of_its_rows():
    rows = table("2025-07-01 12:00")
    assert "no time zone" in refusal(f"Export time: 2025-07-02 09:30 UTC\n{rows}")
    assert read(f"Time zone: Europe/Berlin\n{rows}").series.start.hour == 10


def test_a_column_may_give_each_rows_zone():
    text = "Time Stamp,Time Zone,USD/kWh\n2025-11-02 01:00,EST,2\n2025-11-02 01:00,EDT,1\n"
    assert points(text) == [("2025-11-02T05:00:00Z", 1), ("2025-11-02T06:00:00Z", 2)]


def local_rows(start, minutes, zone, late=timedelta()):
    moments = [start + timedelta(minutes=m) for m in range(0, 300, minutes)]
    clocks = [(at + late).astimezone(ZoneInfo(zone)) for at in moments]
    rows = [f"{clock:%Y-%m-%d %H:%M},{n}\n" for n, clock in enumerate(clocks)]
    return rows, [(iso(at), n) for n, at in enumerate(moments)]


CHANGES = [
    ("Europe/Berlin", datetime(2025, 3, 29, 23, tzinfo=UTC)),
    ("Europe/Berlin", datetime(2025, 10, 25, 23, tzinfo=UTC)),
    ("America/Chicago", datetime(2025, 11, 2, 5, tzinfo=UTC)),
    ("Europe/Dublin", datetime(2025, 10, 25, 23, tzinfo=UTC)),
]


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("minutes", [5, 15, 60])
@pytest.mark.parametrize(("zone", "start"), CHANGES)
def test_local_times_run_on_across_a_clock_change(zone, start, minutes, direction):
    rows, expected = local_rows(start, minutes, zone)
    text = "time,EUR/kWh\n" + "".join(rows[::direction])
    assert points(text, timezone=zone) == expected
    assert read(text, timezone=zone).series.first_gap(start, start + 5 * HOUR) is None


@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize(("zone", "start"), CHANGES)
def test_a_meters_end_times_run_on_across_a_clock_change(zone, start, minutes):
    rows, expected = local_rows(start, minutes, zone, late=timedelta(minutes=minutes))
    assert points("interval end,EUR/kWh\n" + "".join(rows), timezone=zone) == expected


def test_shuffled_rows_cannot_tell_the_repeated_hour_apart():
    rows, _ = local_rows(CHANGES[1][1], 60, "Europe/Berlin")
    text = "time,EUR/kWh\n" + "".join(rows[n] for n in (3, 2, 0, 4, 1))
    assert "came twice as clocks were put back" in refusal(text, timezone="Europe/Berlin")


def test_a_value_in_the_skipped_hour_shows_a_wrong_zone():
    text = table("2025-03-30 01:00", "2025-03-30 02:00", "2025-03-30 03:00")
    assert "f.csv:3: 2025-03-30 02:00 was skipped" in refusal(text, timezone="Europe/Berlin")
    assert len(points(text.replace(";2", ";"), timezone="Europe/Berlin")) == 2


@pytest.mark.parametrize(
    ("header", "clocks"),
    [
        ("Time", ["00:00", "01:00"]),
        ("Hours", ["00 - 01", "01 - 02"]),
        ("Hour", ["0", "1"]),
        ("Hour Ending", ["1", "2"]),
        ("Hour Ending", ["1.0", "2.0"]),
        ("Hour Ending", ["01:00", "02:00"]),
        ("Von;Bis", ["00:00;01:00", "01:00;02:00"]),
    ],
)
def test_the_date_and_the_hour_may_have_a_column_each(header, clocks):
    text = table(*(f"2025-01-31;{clock}" for clock in clocks), header=f"Date;{header}")
    assert points(text, timezone="UTC") == [
        ("2025-01-31T00:00:00Z", 1),
        ("2025-01-31T01:00:00Z", 2),
    ]


def test_hours_from_one_need_to_be_told_whether_they_end():
    text = table("2025-01-31;1", "2025-01-31;2", header="Date;Hour")
    assert "--stamps end or start" in refusal(text, timezone="UTC")
    assert points(text, timezone="UTC", stamps="end")[0][0] == "2025-01-31T00:00:00Z"


def test_a_markets_hours_ending_run_on_across_both_changes():
    for day, hours, first in (("2025-03-09", "124", 6), ("2025-11-02", "1223", 5)):
        text = table(*(f"{day};0{hour}:00" for hour in hours), header="Date;Hour Ending")
        starts = [at.hour for at, _ in read(text, timezone="America/Chicago").series]
        assert starts == list(range(first, first + len(hours)))


def test_a_stated_end_gives_a_long_interval_its_length():
    series = read("from,to,EUR/kWh\n2025-01-01,2025-07-01,0.2\n", timezone="UTC").series
    assert series.at(datetime(2025, 6, 30, 23, tzinfo=UTC)) == 0.2
    assert series.end == datetime(2025, 7, 1, tzinfo=UTC)
