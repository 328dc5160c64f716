"""The CPU time that the readers take for large files, and to refuse broken ones.

python benchmarks/readers.py
"""

import sys
import tempfile
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

from freqctl.clock import iso
from freqctl.errors import InputError
from freqctl.signals.readers import limits
from freqctl.signals.readers.csv_table import read_table
from freqctl.signals.readers.hints import Hints
from freqctl.signals.readers.reader import read_file
from freqctl.signals.readers.site_columns import read_site_columns

START = datetime(2025, 1, 1, tzinfo=UTC)
HOURS = [iso(START + timedelta(hours=n)) for n in range(8760)]
MOST_S = 1.0
RECORD = '{"time": "2025-01-01T00:00:00Z", "price": 123.45, "unit": "EUR/MWh"},'
TABLE_HEAD = f"time,price\n{HOURS[0]},1\n"
XML_ROOT = "<Publication_MarketDocument>"
POINT = "<Point><position>1</position><price.amount>123.45</price.amount></Point>"


def write_vms(path):
    rows = (
        f"v{n},{HOURS[n % 168]},{HOURS[168 + n % 97]},{1 + n % 8},{2 + n % 31},0.{n % 9973}\n"
        for n in range(200_000)
    )
    path.write_text("vm,start,end,cores,ram_gb,beta\n" + "".join(rows))


def read_vms(path):
    table = read_table(path, ["vm", "start", "end", "cores", "ram_gb", "beta"])
    for name in ("start", "end"):
        table.times(name, UTC)
    for name in ("cores", "ram_gb", "beta"):
        table.numbers(name)


def write_prices(path):
    rows = (hour + f",0.0{n}" * 15 + "\n" for n, hour in enumerate(HOURS))
    path.write_text("time" + "".join(f",site{n}" for n in range(15)) + "\n" + "".join(rows))


def read_prices(path):
    read_site_columns(path, None, "USD/kWh")


def filled_with(head, part, tail=""):
    """Writes the largest document that is not refused for its size alone."""
    count = (limits.MAX_DOCUMENT_BYTES - len(head + tail)) // len(part)
    return lambda path: path.write_text(head + part * count + tail)


def refuse(path):
    try:
        read_file(path, Hints())
    except InputError:
        return
    sys.exit("a broken file was read")


def main():
    cases = {
        "200,000 VMs": (write_vms, read_vms),
        "a year of hourly prices at 15 sites": (write_prices, read_prices),
        "refusing 32 MiB of JSON, cut short": (filled_with("[", RECORD), refuse),
        "refusing 32 MiB of JSON, too many points": (filled_with("[", "[1,2],", "[]]"), refuse),
        "refusing 32 MiB of XML, cut short": (filled_with(XML_ROOT, POINT), refuse),
        "refusing 32 MiB of other XML": (filled_with("<feed>", POINT, "</feed>"), refuse),
        "refusing a table of too many rows": (filled_with(TABLE_HEAD, "1,2\n"), refuse),
    }
    missed = False
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for name, (write, read) in cases.items():
            write(path)
            began = time.process_time()
            read(path)
            took_s = time.process_time() - began
            print(f"{name}: {took_s:.2f} s of CPU (at most {MOST_S})")
            missed |= took_s > MOST_S
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
