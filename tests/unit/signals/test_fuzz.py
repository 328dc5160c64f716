"""Generated input: the reader gives the right values or one clear error, and nothing else."""

import csv
import io
import json
import math
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from freqctl.errors import InputError
from freqctl.signals.readers.csv_table import parse_table
from freqctl.signals.readers.hints import Hints
from freqctl.signals.readers.site_columns import read_site_columns
from tests.unit.signals import helpers
from tests.unit.signals.helpers import read

SEEDS = [
    helpers.hourly([1.5, "", -2]),
    'Title\n\n"MTU (CET/CEST)";"a [€/MWh]";b\n"26.10.2025 02:00 - 26.10.2025 03:00";1.234,5;1\n',
    "Date,Hour Ending,tz,hub,USD/MWh\n11/2/2025,1,EDT,x,$5\n11/22/2025,2,EST,x,$6\nTotal,,,,11\n",
    "time,site,price\nUTC,,ct/kWh\n2025-03-30 02:00,a,1\n2025-03-30 02:15,b,2\n",
    "Prices\n26/10/2025\nNode;HE 1;HE 2;HE 3A;HE 3B\nEUR/MWh;1;2,5;-999;4\n",
    "T;\n2025;03;30;1;20.5;\n2025;03;30;2;21;\n2025;03;30;3;0;\n2025;03;30;24;5;\n*\n",
    "Date,Hour,Interval,DSTFlag,$/MWh\n2025-10-26,3,1,N,5\n2025-10-26,3,4,Y,6\n",
    '{"day": "2025-10-26", "a": {"x": [{"hour": 0, "p": {"v": 1}}], "y": [1, 2]}}',
    helpers.a44(helpers.time_series({1: 10, 3: 30}, count=4)),
    helpers.energy_charts([1, None, 3]),
    helpers.comed(["1.5", "2"]),
    helpers.open_meteo([1, 2]),
    helpers.electricity_maps([1, 2]),
]
WORDS = [
    *',;\t|"\n\r:-+./ []{}()<>&\\09eET\x00\u00a0\ufeff−²٣İK€$',
    *("", "NaN", "Infinity", "1e999", "-0", "null", "true", "time", "unit", "currency", "end"),
    *("2025-10-26 02:00", "9999-12-31T24:00", "0001-01-01T00:00+14:00", "31/12/99", "1767571200"),
    *("00:00", "24:00", "Hour", "UTC", "(CET)", "EUR/MWh", "°F", "1,234", "hourly", "\\ud800"),
]
words = st.sampled_from(WORDS)


@st.composite
def damaged(draw):
    text = draw(st.sampled_from(SEEDS))
    for _ in range(draw(st.integers(1, 4))):
        at = draw(st.integers(0, len(text)))
        text = text[:at] + draw(words | st.text(max_size=3)) + text[at + draw(st.integers(0, 12)) :]
    return text


grids = st.lists(st.lists(words, max_size=5).map(",".join), max_size=6).map("\n".join)
keys = st.sampled_from(["hourly", "hourly_units", "time", "price", "unit", "millisUTC", "reason"])
documents = st.recursive(
    st.none() | st.booleans() | st.floats() | words,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(keys, inner, max_size=3),
    max_leaves=12,
).map(json.dumps)
options = st.fixed_dictionaries(
    {},
    optional={
        "timezone": st.just("Europe/Berlin"),
        "unit": st.sampled_from(["EUR/MWh", "F"]),
        "column": words,
        "where": words.map(lambda word: [f"hub={word}"]),
        "stamps": st.just("end"),
        "period_minutes": st.sampled_from([7, 30, 60]),
        "decimal": st.just("comma"),
        "date_order": st.sampled_from(["dmy", "ymd"]),
    },
)


def sound_or_refused(action):
    try:
        found = action()
    except InputError as error:
        message = str(error)
    else:
        for series in found:
            reached_s = -math.inf
            for start_s, end_s, value in series.intervals():
                assert reached_s <= start_s < end_s
                assert math.isfinite(value)
                reached_s = end_s
            assert 1969 <= series.start.year <= series.end.year <= 2102
        return
    assert message.isprintable()
    assert "f.csv" in message


@pytest.mark.parametrize("inputs", [damaged(), grids, documents, st.binary()], ids=range(4))
@given(data=st.data(), options=options)
def test_any_file_gives_a_sound_series_or_one_line_of_error(inputs, data, options):
    content = data.draw(inputs)
    sound_or_refused(lambda: [read(content, **options).series])


@given(damaged() | grids)
def test_any_scenario_table_does_so_too(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "f.csv"
    path.write_bytes(text.encode())
    sound_or_refused(lambda: read_site_columns(path, None, "USD/kWh").values())

    def read_columns():
        table = parse_table(text, "f.csv", Hints(), [], ["time"])
        table.optional_times("time", UTC)
        assert all(map(math.isfinite, table.numbers(len(table.names) - 1)))
        return []

    sound_or_refused(read_columns)


@given(
    start=st.sampled_from([(1, 2), (3, 8), (3, 29), (10, 25), (11, 1), (12, 31)]),
    minutes=st.sampled_from([5, 15, 60]),
    cents=st.lists(st.none() | st.integers(-50_000, 400_000), min_size=8, max_size=40).filter(any),
    zone=st.sampled_from(["UTC", "Europe/Berlin", "America/New_York", "Asia/Kolkata"]),
    layout=st.sampled_from(
        [
            *(("%Y-%m-%d %H:%M", None), ("%Y-%m-%dT%H:%M:%S%z", None), ("%d.%m.%Y %H:%M", None)),
            *(("%d/%m/%Y %H:%M", "dmy"), ("%m/%d/%y %I:%M %p", "mdy"), ("%b %d, %Y %H:%M", None)),
        ]
    ),
    delimiter=st.sampled_from(",;\t"),
    number=st.sampled_from(["{:.2f}", "{:,.2f}", "{:g}"]),
    decimal_comma=st.booleans(),
    title=st.sampled_from(["", "Prices, day-ahead\n\n", "Exported;2025-01-01\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    newest_first=st.booleans(),
)
def test_what_was_written_in_any_dialect_is_what_is_read(
    start,
    minutes,
    cents,
    zone,
    layout,
    delimiter,
    number,
    decimal_comma,
    title,
    encoding,
    newest_first,
):
    # The hour before midnight UTC is the one before Europe's clocks change.
    first = datetime(2025, *start, 23, tzinfo=UTC)
    moments = [first + n * timedelta(minutes=minutes) for n in range(len(cents))]
    marks = str.maketrans(",.", ".,") if decimal_comma else {}
    rows = [
        [
            at.astimezone(ZoneInfo(zone)).strftime(layout[0]),
            "" if value is None else number.format(value / 100).translate(marks),
        ]
        for at, value in zip(moments, cents, strict=True)
    ]
    file = io.StringIO()
    rows = [["Zeit", "Preis [€/MWh]"], *rows[:: -1 if newest_first else 1]]
    csv.writer(file, delimiter=delimiter).writerows(rows)
    data = (title + file.getvalue()).encode(encoding)
    found = read(data, timezone=zone, date_order=layout[1], stamps="start")
    written = zip(moments, cents, strict=True)
    assert list(found.series) == [(t, pytest.approx(c / 1e5)) for t, c in written if c is not None]
