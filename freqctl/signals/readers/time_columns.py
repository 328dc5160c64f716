"""Finds the columns that hold a table's times, and each row's time as it is written."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC

from freqctl.signals.readers import times, zones
from freqctl.signals.readers.cells import is_missing, name_key, words
from freqctl.signals.readers.table import Table
from freqctl.signals.units import split_unit


def _naming(vocabulary: str) -> Callable[[str], bool]:
    """A test for a header that has one of these words, also in a run such as INTERVALENDTIME."""
    word = rf"(?:interval|hour|period|delivery)?(?:{vocabulary})(?:time|date)?"
    return lambda name: any(re.fullmatch(word, each) for each in words(name))


says_start = _naming("start|starting|begin|beginning|from|von|beginn|hb|inicio|début")
_says_hour = _naming("hours?|hr|he|hb|hh|hourending|stunde|heure|h?ora|uur|hodina|godzina|saat|時")
says_minute = _naming("minutes?|min|mm|minuto|分")
says_period = _naming("period[aeo]?|interval[lo]?|int|quarter|qh|half|block|slot|sp|p?t[pu]|mtu")
says_place = _naming("area|zone|site|p?node|hub|region|location|city|bzn")
_says_end = _naming("end(?:s|ing)?|to|until|till|stop|finish|bis|ei?nde|fine?|hasta|slutt?|he")
_says_time = _naming("time|timestamp|date|unix|epoch|millis|utc|ts|dat[ao]|datum|fecha|day")
_says_bookkeeping = _naming(
    "(?:last)?(?:updated|changed|modified)|created|published|issued|fetched|exported|auction"
)
_says_summer_time = _naming("dst|dstflag|repeat|repeated|summer|sommerzeit")
_ZONE_NAME = re.compile("(?:tz|timezone|zeitzone|utcoffset)(?:start|end|from|to|von|bis)?")
_CLOCK = r"\d{1,2}(?::\d\d){0,2} ?[AaPp][Mm]|\d{1,2}:\d\d(?::\d\d)?"
TIME_OF_DAY = re.compile(rf"({_CLOCK})(\s?[-–]\s?(?:{_CLOCK}))?|(\d\d?)\s?[-–]\s?\d\d?")
# The hour that comes twice may be 02X, 2* or 3B. pandas writes 13.0 for 13.
NUMBERED = re.compile(r"(?:(?:HE?|QH?|SP) ?)?([0-9]{1,3})(?:\.0| ?[ABX*])?", re.I)
_HHMM = re.compile(r"([0-2]\d)([0-5][05])")
_NUMBER = re.compile(rf"\W{{0,3}}\d|{NUMBERED.pattern}$")
_AFTER_DATE = re.compile(r"\d[T ,_]+\d{1,2}(?:[:.h]\d\d|$| ?[AaPp][Mm])")
_AT_MIDNIGHT = re.compile(r"[T ](?:0?0:00(?::00(?:\.0+)?)?|12:00(?::00)? AM)(?:Z|[+-]\d\d:\d\d)?$")
_WITH_OFFSET = re.compile(r":\d\d(?:\.\d+)? ?(?:Z|UTC|[+-]\d\d(?::?\d\d)?)$|^\d{9,10}$|^\d{13}$")
_DAY_AND_SPAN = re.compile(r"(.+ (\d\d):(\d\d))[-–](\d\d):(\d\d)")


@dataclass(frozen=True)
class TimeColumns:
    start: int  # or the end, in a table that has no start
    clock: int | None  # the time of day, or the number of the period, where `start` has only dates
    part: int | None  # the minute, or the number of the period within the hour
    summer_time: int | None  # a flag that tells the two passes of a repeated hour apart
    end: int | None
    zone: int | None  # where each row names its own
    every: frozenset[int]  # all columns that hold times, and so no values

    @property
    def hours(self) -> int:
        """The column with the hour, whose header may say which side of an interval it marks."""
        return self.start if self.clock is None else self.clock

    @property
    def stamp(self) -> list[int]:
        """The columns that together make a row's time."""
        return [i for i in (self.start, self.clock, self.part, self.summer_time) if i is not None]


def _sample(cells: Sequence[str]) -> list[str]:
    return [cell for cell in cells[:: max(1, len(cells) // 20)] if not is_missing(cell)]


def _mostly(test: Callable[[str], object], cells: list[str]) -> bool:
    return 2 * sum(1 for cell in cells if test(cell)) >= len(cells) > 0


def says_hour(name: str) -> bool:
    return _says_hour(name) and not named_minutes(name)


def named_minutes(name: str) -> int | None:
    """The length of the periods that a header such as `Half Hour` numbers."""
    found = set(words(name))
    return 30 if "half" in found else 15 if found & {"quarter", "qh"} else None


def marks_end(name: str) -> bool:
    return _says_end(name) and not says_start(name)


def _date_columns(names: Sequence[str], samples: Sequence[list[str]]) -> list[int]:
    """Bare digits may be values too. They count under a time's name, or if nothing else does."""
    written = [i for i, sample in enumerate(samples) if _mostly(times.is_written_time, sample)]
    digits = [i for i, sample in enumerate(samples) if _mostly(times.is_time, sample)]
    named = [i for i in digits if any(t(names[i]) for t in (_says_time, says_start, _says_end))]
    return sorted({*written, *named}) or digits[:1]


def _are_hhmm(sample: list[str]) -> bool:
    """Times like 0130, which a spreadsheet makes 130."""
    return 4 in map(len, sample) and _mostly(lambda cell: _HHMM.fullmatch(cell.zfill(4)), sample)


def _is_time_of_day(name: str, sample: list[str]) -> bool:
    if says_hour(name) and not split_unit(name)[1] and _mostly(NUMBERED.fullmatch, sample):
        return True
    is_hhmm = (says_hour(name) or _says_time(name) or marks_end(name)) and _are_hhmm(sample)
    return is_hhmm or _mostly(TIME_OF_DAY.fullmatch, sample)


def has_clock(cells: Sequence[str]) -> bool:
    """Whether a column of dates gives the time of day as well. Spreadsheets add 00:00 to a date."""
    timed = (len(cell) > 8 if cell.isdigit() else _AFTER_DATE.search(cell) for cell in cells)
    return any(timed) and not all(_AT_MIDNIGHT.search(cell) for cell in cells if cell)


def _doubts(name: str, cells: Sequence[str]) -> tuple[bool, ...]:
    """What speaks against a column as the start of each row, the weightiest first."""
    stated = zones.stated_in(name)
    in_utc = stated is not None and stated.zone is UTC
    is_meant = says_start(name) or "delivery" in words(name)
    return _says_bookkeeping(name), not has_clock(cells), marks_end(name), not in_utc, not is_meant


def _counter(table: Table, among: list[int], within: list[int]) -> int | None:
    """The column that numbers the rows which agree in the columns `within`: 1, 2, 3 and so on."""
    for index in sorted(among, key=lambda i: not says_period(table.names[i])):
        name, cells = table.names[index], table.columns[index]
        is_named = says_period(name) or says_minute(name)
        is_id = "id" in words(name) and not is_named
        if says_place(name) or is_id or not all(map(NUMBERED.fullmatch, cells)):
            continue
        groups = defaultdict(set)
        for cell, *key in zip(cells, *(table.columns[i] for i in within), strict=True):
            groups[tuple(key)].add(number(cell))
        most = max(groups.values(), key=len)
        # One that only tells the two passes of a repeated hour apart splits too few.
        splits = 2 * sum(len(numbers) > 1 for numbers in groups.values()) >= len(groups)
        if splits and (is_named or max(most) - min(most) <= len(most)):
            return index
    return None


def number(cell: str) -> int:
    """Of an hour or a period, or -1 if the cell has none."""
    return int(match[1]) if (match := NUMBERED.fullmatch(cell.removesuffix(":00"))) else -1


def find_time_columns(table: Table) -> TimeColumns:
    names, samples = table.names, [_sample(cells) for cells in table.columns]
    dated = _date_columns(names, samples)
    if not dated:
        raise table.lacks("no column holds times; write them like 2025-01-31T13:00:00Z")
    doubts = {i: _doubts(names[i], table.columns[i]) for i in dated}
    start = min(dated, key=doubts.__getitem__)

    has_offsets = [_mostly(_WITH_OFFSET.search, sample) for sample in samples]
    zoned = {i: (zones.stated_in(names[i]), has_offsets[i]) for i in dated}
    ends = [i for i in dated if i != start and marks_end(names[i])]
    for i in ends if not says_start(names[start]) else ():
        # A column that does not say which side it marks may be the end again, in local time.
        elsewhere = any(zoned[i]) and zoned[i] != zoned[start] and doubts[i][:2] == (False, False)
        if elsewhere or table.columns[i] == table.columns[start]:
            start = i
    same_zone = [i for i in dated if zoned[i][0] == zoned[start][0] and i != start]
    end = next((i for i in ends if i in same_zone and not marks_end(names[start])), None)
    rivals = [i for i in same_zone if doubts[i] == doubts[start] and samples[i] != samples[start]]
    if rivals:
        problem = f"the times are taken from {table.label(start)}, not {table.label(rivals[0])}"
        table.note(None, f"{problem}; if that is wrong, remove the column")

    others = [i for i in range(len(names)) if i not in dated]
    clocks = [i for i in others if _is_time_of_day(names[i], samples[i])]
    zone = [i for i in others if _ZONE_NAME.fullmatch(name_key(names[i])) and samples[i]]
    flags = [i for i in others if _says_summer_time(names[i]) and len(set(table.columns[i])) <= 2]
    others = [i for i in others if i not in clocks + zone + flags and not split_unit(names[i])[1]]
    numeric = [i for i, sample in enumerate(samples) if any(map(_NUMBER.match, sample))]
    others = others if len({*numeric} - {*dated, *clocks}) > 1 else []  # one must hold the values
    named = [i for i in others if says_period(names[i]) or says_minute(names[i])]
    named = [i for i in named if _mostly(NUMBERED.fullmatch, samples[i])]
    clock = part = None
    if has_clock(table.columns[start]):
        part = _counter(table, named, [start])
    elif clocks:
        clock = min(clocks, key=lambda i: (marks_end(names[i]), -len(set(table.columns[i]))))
        after = [i for i in others if i == clock + 1 and i < len(names) - 1]
        part = _counter(table, named or after, [start, clock])
        if part is None and named and _mostly(NUMBERED.fullmatch, samples[clock]):
            # A file may hold only one of each hour's parts.
            parts, hours = ([number(cell) for cell in table.columns[i]] for i in (named[0], clock))
            part = named[0] if 1 < max(parts) <= 12 and parts != hours else None
    elif (clock := _counter(table, others, [start])) is not None:
        part = _counter(table, [i for i in named if i != clock], [start, clock])
    counters = [i for i in (clock, part) if i is not None]
    counters += [i for i in named if says_period(names[i])]
    return TimeColumns(
        start=start,
        clock=clock,
        part=part,
        summer_time=next(iter(flags), None),
        end=end if clock is None else None,
        zone=next(iter(zone), None),
        every=frozenset(dated + clocks + zone + flags + counters),
    )


def heads_hours(name: str, cell: str) -> bool:
    """Whether a column with this header and first cell has a day's hours or periods."""
    fits = NUMBERED.fullmatch(cell) or TIME_OF_DAY.fullmatch(cell)
    return bool(fits) and (says_hour(name) or says_period(name) or _says_time(name))


def is_numbered(table: Table, when: TimeColumns) -> bool:
    """Whether each day's rows are numbered, and have no time of day."""
    cells = [] if when.clock is None else table.columns[when.clock]
    sample = _sample(cells)
    return (_mostly(NUMBERED.fullmatch, sample) and not _are_hhmm(sample)) or "25:00" in cells


def _without_spans(cells: Sequence[str]) -> Sequence[str]:
    """In `2025-01-31 04:00-05:00` the tail is an offset, unless it moves on with the time."""
    matches = [match for cell in cells if (match := _DAY_AND_SPAN.fullmatch(cell))]
    if len(matches) < len(cells) or len({match.group(4, 5) for match in matches}) < 2:
        return cells
    spans = {((int(m[4]) - int(m[2])) * 60 + int(m[5]) - int(m[3])) % 1440 for m in matches}
    return [f"{m[1]} - {m[4]}:{m[5]}" for m in matches] if spans <= {5, 15, 30, 60, 120} else cells


def written_times(
    table: Table, when: TimeColumns
) -> tuple[Sequence[str], Sequence[str], bool | None]:
    """Each row's time, its end or "", and whether that time marks an end: None if nothing says."""
    starts: Sequence[str] = table.columns[when.start]
    ends: Sequence[str] = [""] * len(table)
    name = table.names[when.hours]
    if when.clock is None:
        starts, ends = zip(*map(times.split_range, _without_spans(starts)), strict=True)
        ends = ends if when.end is None else table.columns[when.end]
        has_both = any(ends)
    elif is_numbered(table, when):
        starts, has_both = [_AT_MIDNIGHT.sub("", day) for day in starts], False
    else:
        cells = list(table.columns[when.clock])
        if _are_hhmm(_sample(cells)):
            cells = [f"{c[:-2] or 0}:{c[-2:]:0>2}" if c.isdigit() else c for c in cells]
        clocks = [(TIME_OF_DAY.fullmatch(cell), cell) for cell in cells]
        starts = [
            f"{_AT_MIDNIGHT.sub('', day)} {(m[1] or f'{m[3]}:00') if m else cell}"
            for day, (m, cell) in zip(starts, clocks, strict=True)
        ]
        has_end = any(marks_end(table.names[i]) for i in when.every - {when.clock})
        has_both = any(m and (m[2] or m[3]) for m, _ in clocks) or (has_end and says_start(name))
    if has_both and table.hints.stamps == "end":
        option = table.hints.option("stamps")
        table.note(None, f"the file gives both sides of each interval, so {option} is unused")
    if has_both or table.hints.stamps:
        return starts, ends, not has_both and table.hints.stamps == "end"
    return starts, ends, marks_end(name) or (False if says_start(name) else None)
