"""Time zones, as options, headers and cells name them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from freqctl.signals.readers.cells import words

# CST, IST and BST are left out: each has several meanings.
_OFFSETS_H = {
    "z": 0,
    "utc": 0,
    "gmt": 0,
    "wet": 0,
    "west": 1,
    "cet": 1,
    "mez": 1,
    "cest": 2,
    "mesz": 2,
    "eet": 2,
    "eest": 3,
    "est": -5,
    "edt": -4,
    "cdt": -5,
    "mst": -7,
    "mdt": -6,
    "pst": -8,
    "pdt": -7,
    "jst": 9,
    "sgt": 8,
    "aest": 10,
    "aedt": 11,
}
_PREVAILING = {
    "Europe/Brussels": ("cet cest", "mez mesz"),
    "Europe/Helsinki": ("eet eest",),
    "Europe/Lisbon": ("wet west",),
    "Europe/London": ("gmt bst",),
    "America/New_York": ("est edt", "ept"),
    "America/Chicago": ("cst cdt", "cpt"),
    "America/Denver": ("mst mdt", "mpt"),
    "America/Los_Angeles": ("pst pdt", "ppt"),
}
# Markets write "CET" all year, and mean the time on the clock.
_LOOSELY = {"cet": "Europe/Brussels", "mez": "Europe/Brussels", "eet": "Europe/Helsinki"}
_OFFSET = r"([+−-]) ?([0-9]{1,2})(?::?([0-5][0-9]))?"
_REGION = re.compile(
    r"(?:Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific|Etc|US)(?:/[\w+-]+){1,2}"
)


@dataclass(frozen=True)
class Stated:
    zone: tzinfo
    certain: bool = True  # an abbreviation alone leaves open whether summer time applies


def fixed_offset(text: str) -> tzinfo | None:
    """`Z`, `+01:00`, `UTC-5` or `CEST`."""
    if text.lower() in _OFFSETS_H:
        return timezone(timedelta(hours=_OFFSETS_H[text.lower()]))
    match = re.fullmatch(rf"(?:UTC|GMT)? ?{_OFFSET}", text, re.I)
    if not match or int(match[2]) > 14:
        return None
    offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
    return timezone(offset if match[1] == "+" else -offset)


def parse_zone(name: str) -> tzinfo:
    """A zone that the user gave. Raises ValueError."""
    name = name.strip()
    try:
        return UTC if name.upper() == "UTC" else ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        pass
    if name.upper() == "CET/CEST":
        return ZoneInfo("Europe/Brussels")
    if any(map(str.isdigit, name)) and (zone := fixed_offset(name)):
        return zone
    raise ValueError("not a known time zone; spell it like Europe/Berlin, UTC or +01:00")


def stated_in(text: str) -> Stated | None:
    """The zone that a header or a title names."""
    if match := _REGION.search(text):
        try:
            return Stated(parse_zone(match[0]))
        except ValueError:
            return None
    if match := re.search(rf"(?:UTC|GMT) ?{_OFFSET}|(?<=[(\[]){_OFFSET}(?=[)\]])", text, re.I):
        zone = fixed_offset(match[0])
        return Stated(zone) if zone else None
    found = words(text)
    for name, spellings in _PREVAILING.items():
        if any(set(spelling.split()) <= set(found) for spelling in spellings):
            return Stated(ZoneInfo(name))
    if "utc" in found or "gmt" in found:
        return Stated(UTC)
    for word in found:
        if word in _LOOSELY:
            return Stated(ZoneInfo(_LOOSELY[word]), certain=False)
        # In capitals only: "west" and "est" are words too.
        if len(word) > 1 and word.upper() in text and (zone := fixed_offset(word)):
            return Stated(zone, certain=False)
    return None


def stated_above(titles: Sequence[Sequence[str]]) -> Stated | None:
    """The zone that the rows above a header give for the table."""
    for at, names in enumerate(titles):
        if "utc_offset_seconds" in names:
            # Open-Meteo applies this one offset throughout, whatever zone it names beside it.
            column = names.index("utc_offset_seconds")
            offsets = {row[column] for row in titles[at + 1 :] if any(row[column : column + 1])}
            match = re.fullmatch(r"(-?[0-9]{1,5})(?:[.,]0+)?", " ".join(offsets))
            if match and abs(int(match[1])) <= 14 * 3600:
                return Stated(timezone(timedelta(seconds=int(match[1]))))
            return None
    for row in titles:
        text = " ".join(row)[:500]
        # "Exported at 09:30 UTC" says nothing about the rows.
        stamped = re.search(r"\d:\d\d", re.sub(_OFFSET, "", text))
        about_times = {"time", "times", "timezone", "zone", "tz", "zeitzone", "hours", "timestamps"}
        if not stamped and about_times & set(words(text)) and (stated := stated_in(text)):
            return Stated(stated.zone, certain=False)
    return None


def alike(one: tzinfo, other: tzinfo) -> bool:
    """Whether two zones agree in winter and in summer."""
    days = [datetime(2025, month, 15, tzinfo=UTC) for month in (1, 7)]
    return all(day.astimezone(one).utcoffset() == day.astimezone(other).utcoffset() for day in days)
