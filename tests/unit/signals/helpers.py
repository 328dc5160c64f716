"""Generated files and replies, and a local server that answers as the services do."""

import io
import json
import threading
import zipfile
from contextlib import suppress
from datetime import datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import openpyxl
import pytest

from freqctl.clock import iso
from freqctl.errors import InputError
from freqctl.signals.readers import reader
from tests.support import START

HOUR = timedelta(hours=1)
AREA = "10Y1001A1001A82H"


def read(content, **options):
    """Read as `freqctl feed show` would, with these options."""
    data = content.encode() if isinstance(content, str) else content
    return reader.read_data(data, "f.csv", reader.checked_hints(options.get, "--"))


def points(content, **options):
    return [(iso(at), pytest.approx(value)) for at, value in read(content, **options).series]


def refusal(content, **options):
    with pytest.raises(InputError) as caught:
        read(content, **options)
    return str(caught.value)


def hourly(values, start=START, header="time,price (USD/kWh)"):
    rows = (f"{iso(start + n * HOUR)},{value}\n" for n, value in enumerate(values))
    return f"{header}\n{''.join(rows)}"


def time_series(prices, start=START, count=None, minutes=60, curve="A03", more=""):
    """One TimeSeries of ENTSO-E's. `prices` are by position."""
    end = start + timedelta(minutes=minutes * (count or max(prices)))
    found = "".join(
        f"<Point><position>{position}</position><price.amount>{price}</price.amount></Point>"
        for position, price in prices.items()
    )
    return (
        f"<TimeSeries>{more}<currency_Unit.name>EUR</currency_Unit.name>"
        f"<price_Measure_Unit.name>MWH</price_Measure_Unit.name><curveType>{curve}</curveType>"
        f"<Period><timeInterval><start>{start:%Y-%m-%dT%H:%MZ}</start>"
        f"<end>{end:%Y-%m-%dT%H:%MZ}</end></timeInterval>"
        f"<resolution>PT{minutes}M</resolution>{found}</Period></TimeSeries>"
    )


def a44(*series):
    return (
        '<?xml version="1.0" encoding="utf-8"?>\n<Publication_MarketDocument xmlns="urn:x">'
        f"<type>A44</type>{''.join(series)}</Publication_MarketDocument>"
    )


def acknowledgement(text):
    tag = "Acknowledgement_MarketDocument"
    return f'<{tag} xmlns="urn:x"><Reason><code>999</code><text>{text}</text></Reason></{tag}>'


def energy_charts(prices, start=START, unit="EUR / MWh", step_s=3600):
    times = [int(start.timestamp()) + n * step_s for n in range(len(prices))]
    return json.dumps({"unix_seconds": times, "price": prices, "unit": unit, "deprecated": False})


def comed(cents, newest=START):
    newest_ms = int(newest.timestamp()) * 1000
    return json.dumps(
        [{"millisUTC": str(newest_ms - n * 300_000), "price": c} for n, c in enumerate(cents)]
    )


def open_meteo(degrees, start=START, offset_s=0, unit="°C"):
    local = start + timedelta(seconds=offset_s)
    times = [f"{local + n * HOUR:%Y-%m-%dT%H:%M}" for n in range(len(degrees))]
    return json.dumps(
        {
            "utc_offset_seconds": offset_s,
            "timezone": "Europe/Berlin",
            "hourly_units": {"time": "iso8601", "temperature_2m": unit},
            "hourly": {"time": times, "temperature_2m": degrees},
        }
    )


def electricity_maps(grams, start=START):
    history = [
        {"zone": "DE", "updatedAt": iso(START), "carbonIntensity": g, "datetime": iso(at)}
        for at, g in zip((start + n * HOUR for n in range(len(grams))), grams, strict=True)
    ]
    return json.dumps({"zone": "DE", "history": history})


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.query = dict(parse_qsl(urlsplit(self.path).query))
        self.server.requests.append(self)
        with suppress(ConnectionError):
            self.server.respond(self)

    def reply(self, body, status=200, headers=None):
        data = body.encode() if isinstance(body, str) else body
        self.send_response_only(status)
        for name, value in {"Content-Length": len(data), **(headers or {})}.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(data)


class Server(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/api"
        self.requests = []
        self.closing = threading.Event()
        self.answer("", 404)

    def answer(self, body, status=200, headers=None):
        self.respond = lambda request: request.reply(body, status, headers)

    def stall(self):
        self.respond = lambda request: self.closing.wait()


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for name, table in sheets.items():
        sheet = book.create_sheet(name)
        for row in table:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def zipped(files):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return file.getvalue()


def value(n):
    return n * n + 0.5


def assert_runs(content, start, minutes, count, **options):
    """`count` intervals without a gap from `start`, in UTC, with the values of `value`."""
    first_s, step_s = datetime.fromisoformat(f"{start}Z").timestamp(), 60 * minutes
    expected = [(first_s + n * step_s, first_s + (n + 1) * step_s, value(n)) for n in range(count)]
    assert list(read(content, **options).series.intervals()) == expected


ROME = {"timezone": "Europe/Rome", "unit": "EUR/kWh"}
CHICAGO = {"timezone": "America/Chicago", "unit": "USD/kWh"}
T = [f"2025-04-15T0{n}:00:00Z" for n in range(3)]
POINTS = [{"start": at, "value": value(n)} for n, at in enumerate(T)]
OTHERS = [{"start": at, "value": 9} for at in T]
