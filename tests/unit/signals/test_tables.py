import gzip
from datetime import UTC, datetime

import pytest

from freqctl.errors import InputError
from freqctl.signals.readers.csv_table import read_table

HOSTS = "host,site,cores,ram_gb\nh1,Zürich,4,16.5\nh2,Genève,8,32\n"
NAMES = ["host", "site", "cores", "ram_gb"]


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def make(content, required=NAMES):
        (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table("t.csv", required)

    return make


SAVED = {
    "bom": HOSTS.encode("utf-8-sig"),
    "utf-16": HOSTS.encode("utf-16"),
    "utf-16 without a mark": HOSTS.encode("utf-16-be"),
    "utf-32": HOSTS.encode("utf-32"),
    "windows": HOSTS.replace("\n", "\r\n").encode("cp1252"),
    "mac": HOSTS.replace("\n", "\r"),
    "gzip": gzip.compress(HOSTS.encode(), mtime=0),
    "tabs": HOSTS.replace(",", "\t"),
    "decimal commas": HOSTS.replace(",", ";").replace(".", ","),
    "sep line": "sep=;\n" + HOSTS.replace(",", ";"),
    "spaces": HOSTS.replace(",", " , "),
    "trailing delimiter": HOSTS.replace("\n", ",\n"),
    "titles": "Our hosts; all of them\n\nExported,today,,\n" + HOSTS,
    "blank rows": HOSTS.replace("\nh2", "\n\n,,,\n  \nh2") + ",,,\n",
    "words": HOSTS.replace("ram_gb", "RAM (GB)").replace("host", "Host"),
    "units row": HOSTS.replace("\nh1", "\n,,,GB\nh1"),
    "total": HOSTS + "Total,,12,48.5\n",
    "remark": HOSTS + "Source: the inventory\n",
    "joined": HOSTS.replace("h2", "\ufeffhost,site,cores,ram_gb\nh2"),
    "fence": f"```csv\n{HOSTS}```\n",
    "a list in a cell": HOSTS.replace("\n", ",1800;2000;2200;2400;2600\n"),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_table_reads_alike_however_it_was_saved(table, form):
    hosts = table(SAVED[form])
    assert list(hosts.texts("host")) == ["h1", "h2"]
    assert list(hosts.texts("site")) == ["Zürich", "Genève"]
    assert hosts.numbers("ram_gb") == [16.5, 32]


@pytest.mark.parametrize(("form", "told"), [("windows", "Windows-1252"), ("total", "left out")])
def test_what_is_assumed_or_left_out_is_noted(table, form, told):
    assert [told in note for note in table(SAVED[form]).notes] == [True]
    assert table(HOSTS).notes == []


def test_rows_keep_their_lines(table):
    hosts = table('Title\n\nhost,site,cores,ram_gb\nh1,"two\nlines",4,1\n\nh2,b,8,2\n')
    assert [hosts.where(row) for row in (None, 0, 1)] == ["t.csv:3", "t.csv:4", "t.csv:7"]
    assert table("Title\n" + HOSTS).where(1) == "t.csv:4"


def test_a_host_called_total_is_a_host(table):
    assert table(HOSTS + "total,Bern,2,8\n").texts("host")[-1] == "total"


def test_a_row_may_leave_out_optional_cells_at_its_end(table):
    hosts = table("host,site,cores,ram_gb,idle_w\nh1,a,4,16,90\nh2,a,4,16\n")
    assert hosts.optional_numbers("idle_w") == [90, None]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "t.csv: the file is empty"),
        (b"PK\x03\x04abc", "save the sheet as CSV"),
        (gzip.compress(HOSTS.encode(), mtime=0)[:-9], "gzip data is damaged"),
        (HOSTS.encode("utf-16")[:-1], "not valid utf-16"),
        ("a,b\n1,2\n", "no header with the columns 'host'"),
        (HOSTS.replace("ram_gb", "ram_gb (MB)"), "t.csv:1: no column 'ram_gb'"),
        (HOSTS.replace("\nh1", "\n,,,MB\nh1"), "t.csv:1: no column 'ram_gb'"),
        (HOSTS.replace("\n", ",cores\n"), "2 columns are called 'cores'"),
        (HOSTS.replace("16.5", "16,5"), "t.csv:2: 5 cells under 4 column names"),
        (HOSTS.replace("16.5", "16,5").replace("gb", "gb,"), "t.csv:2: 5 cells"),
        (HOSTS + "h3,Bern", "t.csv:4: only 2 of 4 cells"),
        (HOSTS.replace("16.5", '"16.5'), "t.csv:2: a quotation mark"),
        (HOSTS.replace("32", ""), "t.csv:3: 'ram_gb' has no value"),
        (HOSTS.replace("32", "NaN"), "t.csv:3: 'ram_gb' has no value"),
        *[
            (HOSTS.replace("32", cell), f"t.csv:3: '{cell}' in 'ram_gb' is")
            for cell in ("inf", "1e999", "1_0", "32 MB", "0x20", "2²", "3 2", "1.2.3", "#REF!")
        ],
    ],
)
def test_a_fault_is_named_with_its_line(table, content, message):
    with pytest.raises(InputError) as caught:
        table(content).numbers("ram_gb")
    assert message in str(caught.value)


@pytest.mark.parametrize(
    ("delimiter", "cells", "values"),
    [
        (",", ["1.234", "2"], [1.234, 2]),
        (",", ['"1,234.5"', '"2,000"'], [1234.5, 2000]),
        (",", ['"12,5"', '"1,234"'], [12.5, 1.234]),
        (";", ["1.234,5", "2.000", "3"], [1234.5, 2000, 3]),
        (";", ["1,234", "2"], [1.234, 2]),
        (";", ["0.125", "1.250"], [0.125, 1.25]),
        (";", ["1\u00a0234,5", "1\u202f000"], [1234.5, 1000]),
        (";", ["1'234.5", "1’000"], [1234.5, 1000]),
        (",", ["−1.5", "(2.5)", "3.5-", "+4", "1E-2", "\uff15"], [-1.5, -2.5, -3.5, 4, 0.01, 5]),
    ],
)
def test_numbers_read_as_their_column_writes_them(table, delimiter, cells, values):
    rows = "".join(f"x{delimiter}{cell}\n" for cell in cells)
    assert table(f"a{delimiter}n\n{rows}", ["a", "n"]).numbers("n") == values


@pytest.mark.parametrize(
    "rows",
    ['a,n\nx,"1,024"\nx,512', "a;n\nx;1.024\nx;512", "a\tn\nx\t1.024", "a;n\nx;4,5\nx;1.024"],
)
def test_a_mark_that_may_group_thousands_is_refused(table, rows):
    with pytest.raises(InputError, match="may have decimals or grouped thousands"):
        table(rows, ["a", "n"]).numbers("n")


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("start", "2025-07-01 12:00"),
        ("start", "2025-07-01T14:00:00+02:00"),
        ("start_utc", "2025-07-01 12:00"),
        ("Start (Europe/Berlin)", "2025-07-01 14:00"),
        ("start [UTC-5]", "2025-07-01 07:00"),
    ],
)
def test_the_header_overrides_the_callers_zone(table, header, cell):
    vms = table(f"vm,{header}\nv,{cell}\n", ["vm", "start"])
    assert vms.times("start", UTC) == [datetime(2025, 7, 1, 12, tzinfo=UTC)]


@pytest.mark.parametrize(
    ("cell", "message"),
    [("2025-10-26 02:30", "came twice"), ("2025-03-30 02:30", "was skipped")],
)
def test_a_lone_time_in_a_clock_change_needs_its_offset(table, cell, message):
    with pytest.raises(InputError, match=f"t.csv:2: .* {message}"):
        table(f"vm,start (Europe/Berlin)\nv,{cell}\n", ["vm", "start"]).times("start", UTC)
