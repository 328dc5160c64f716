"""Market files in workbooks and zip archives. All values are invented, and model-labelled."""

from datetime import date, datetime, time, timedelta

import pytest

from freqctl.signals.readers import limits
from tests.unit.signals.helpers import (
    OTHERS,
    POINTS,
    ROME,
    T,
    assert_runs,
    hourly,
    read,
    refusal,
    value,
    workbook,
    zipped,
)

DAY = date(2025, 4, 15)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        (["Time"], lambda n: [datetime.combine(DAY, time(n)) - timedelta(milliseconds=n)]),
        (["Date", "Hr_End"], lambda n: [DAY, n + 1]),
        (["Date", "Time"], lambda n: [DAY, time(n)]),
        (["Date", "Hour ending"], lambda n: [DAY, timedelta(hours=n + 1)]),
    ],
)
def test_a_workbooks_dates_and_times_read(header, row):
    table = [["Prices"], [], [*header, "LMP"], *([*row(n), value(n)] for n in range(24))]
    assert_runs(workbook(Notes=[["See the manual"]], A=table), "2025-04-14T22:00", 60, 24, **ROME)


def test_sheets_that_contradict_must_be_chosen_among():
    tables = {
        name: [["start", "price"], *(list(point.values()) for point in points)]
        for name, points in (("ME", OTHERS), ("NH", POINTS))
    }
    assert "pass --where sheet=NAME, of 'Sheet', 'ME', 'NH'" in refusal(workbook(**tables), **ROME)
    assert_runs(
        zipped({"a.xlsx": workbook(**tables)}), T[0][:16], 60, 3, where=["sheet=nh"], **ROME
    )
    assert "no such sheet" in refusal(workbook(**tables), where=["sheet=VT"], **ROME)


def test_an_archives_files_make_one_series():
    header = "INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,OPR_DT,OPR_HR,OPR_INTERVAL,LMP_TYPE,MW\n"
    line = "2025-04-15T0{0}:00:00-00:00,2025-04-15T0{1}:00:00-00:00,2025-04-14,{2},0,{3},{4}\n"
    files = {
        f"{n}.csv": header
        + "".join(line.format(n, n + 1, n + 18, *each) for each in (("MCC", 1), ("LMP", value(n))))
        for n in (1, 0)
    }
    data = zipped({**files, "readme.txt": "Terms of use"})
    options = {"column": "MW", "where": ["LMP_TYPE=LMP"], "unit": "USD/kWh"}
    assert_runs(data, T[0][:16], 60, 2, **options)
    assert "left out f.csv[readme.txt]" in read(data, **options).notes[0]


def test_a_faulty_archive_is_refused_with_its_cause(monkeypatch):
    good = hourly([1, 2])
    assert "f.csv[b.csv]:3: 'oops'" in refusal(
        zipped({"a.csv": good, "b.csv": hourly([1, "oops"])})
    )
    assert "damaged" in refusal(zipped({"a.csv": good})[:-30])
    assert "damaged" in refusal(zipped({"xl/workbook.xml": "<"}))
    assert "unpack it" in refusal(zipped({"a": zipped({"b": zipped({"c": good})})}))
    monkeypatch.setattr(limits, "MAX_TABLE_BYTES", 1000)
    assert "unpacked" in refusal(zipped({"a.csv": good * 100}))
