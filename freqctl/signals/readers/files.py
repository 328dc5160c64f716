"""Opens a file: its bytes, the parts of an archive or a workbook, and its text."""

import codecs
import csv
import gzip
import io
import stat
import warnings
import zipfile
import zlib
from collections.abc import Callable
from datetime import datetime, time, timedelta
from functools import partial
from pathlib import Path
from typing import Any

from freqctl.errors import InputError
from freqctl.signals.readers import (
    limits,
)
from freqctl.signals.readers.hints import Hints, NoSeries

ZIP_MAGIC = b"PK\x03\x04"
Parts = dict[str, Callable[[], bytes]]  # by name; each is unpacked only when it is wanted
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16's, which it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    ZIP_MAGIC: "a workbook or a ZIP archive; save the sheet as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "an Excel workbook of the old kind; save it as .xlsx, or the sheet as CSV",
    b"%PDF": "a PDF; download the data as CSV",
    b"PAR1": "a Parquet file; convert it to CSV",
}


def read_bytes(path: Path) -> bytes:
    """The content of a file or a pipe, unpacked if it is gzip."""
    most = limits.MAX_TABLE_BYTES
    too_large = InputError(f"{path}: larger than {most >> 20} MiB; keep only the rows you need")
    try:
        status = path.stat()
        if stat.S_ISREG(status.st_mode) and status.st_size > most:
            raise too_large
        with path.open("rb") as file:
            packed = file.peek(2).startswith(b"\x1f\x8b")
            data = (gzip.GzipFile(fileobj=file) if packed else file).read(most + 1)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path}: the gzip data is damaged; download it again") from error
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    if len(data) > most:
        raise too_large
    return data


def decode(data: bytes, source: str, hints: Hints, notes: list[str]) -> str:
    """The text, with `\\n` for every line end."""
    for magic, kind in _NOT_TEXT.items():
        if data.startswith(magic):
            raise NoSeries(f"{source}: this is {kind}")
    encoding = _marked_encoding(data) or hints.encoding
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeError as error:
        if encoding:
            raise InputError(f"{source}: not valid {encoding}; save it as UTF-8") from error
        # Digits and delimiters are alike in all Windows code pages, so only names are at stake.
        text = data.decode("cp1252", errors="replace")
        remedy = hints.remedy("encoding", "cp1250 or the like", "save it as UTF-8")
        notes.append(f"{source}: not UTF-8, so read as Windows-1252; if names look wrong, {remedy}")
    if "\0" in text:
        raise InputError(f"{source}: not a text file, or a damaged one; save it as CSV in UTF-8")
    # Marks also turn up in mid-file, where downloads were joined. DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if not text or text.isspace():
        raise NoSeries(f"{source}: the file is empty")
    return text


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero that goes with each digit and delimiter.
    head = data[:2000]
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > len(head) / 4:
            return encoding
    return None


def parts(data: bytes, source: str) -> tuple[str, Parts]:
    """What the parts are called, "sheet" or "file", and the parts."""

    def guarded(action: Callable[..., Any], *arguments: object, **options: object) -> Any:
        try:
            with warnings.catch_warnings(action="ignore"):  # about styles that openpyxl lacks
                return action(*arguments, **options)
        except InputError:
            raise
        except Exception as error:  # neither library has one class for a damaged file
            problem = "the archive or workbook is damaged or has a password; download it again"
            raise InputError(f"{source}: {problem}") from error

    archive = guarded(zipfile.ZipFile, io.BytesIO(data))
    if sum(member.file_size for member in archive.infolist()) > limits.MAX_TABLE_BYTES:
        most = limits.MAX_TABLE_BYTES >> 20
        raise InputError(f"{source}: larger than {most} MiB unpacked; keep only what you need")
    names = archive.namelist()
    if "xl/workbook.xml" not in names:
        files = [name for name in names if not name.endswith("/") and "__MACOSX/" not in name]
        return "file", {name: partial(guarded, archive.read, name) for name in files}
    import openpyxl  # slow to import, and seldom needed

    book = guarded(openpyxl.load_workbook, io.BytesIO(data), read_only=True, data_only=True)
    return "sheet", {s.title: partial(guarded, _as_csv, s, source) for s in book.worksheets}


def _as_csv(sheet: Any, source: str) -> bytes:
    sheet.reset_dimensions()  # some programs state them wrongly, which would cut rows off
    rows, width, text = [], 0, io.StringIO()
    for row in sheet.iter_rows(values_only=True):
        rows.append(list(map(_cell, row)))
        width = max(width, len(row))
        if max(width, 8) * len(rows) > limits.MAX_CELLS:  # an empty row takes room too
            raise InputError(f"{source}: more than {limits.MAX_CELLS:,} cells")
    csv.writer(text).writerows(row + [""] * (width - len(row)) for row in rows)
    return text.getvalue().encode()


def _cell(value: object) -> str:
    """Times are stored as fractions of a day, so 01:00 may come as 00:59:59.999."""
    match value:
        case datetime() if value.year > 1900:
            rounded = (value + timedelta(seconds=0.5)).replace(microsecond=0)
            return rounded.isoformat(" ").removesuffix(" 00:00:00")
        case datetime():  # 24:00 is the first day of Excel's calendar
            return "24:00"
        case time():
            return _cell(timedelta(hours=value.hour, minutes=value.minute, seconds=value.second))
        case timedelta():
            return "{:02}:{:02}".format(*divmod(round(value.total_seconds() / 60), 60))
    return "" if value is None else " ".join(str(value).split())
