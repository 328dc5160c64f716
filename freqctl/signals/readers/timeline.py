"""Gives each row its interval in UTC, across both changes of the clocks, and makes the series.

A "wall" is a time as the clock on the wall showed it.
"""

import re
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import UTC, datetime, time, timedelta, tzinfo
from itertools import chain, groupby, pairwise
from math import inf

from freqctl.errors import InputError
from freqctl.signals.readers import periods, time_columns, times, zones
from freqctl.signals.readers.hints import listed, shown
from freqctl.signals.readers.table import Table
from freqctl.signals.readers.time_columns import TimeColumns
from freqctl.signals.series import HOUR, Series, infer_ends
from freqctl.signals.units import PLAUSIBLE, Quantity, Unit

_DAY = timedelta(days=1)
# AEMO's SETTLEMENTDATE is the end of an interval.
_TALK_OF_ENDS = re.compile(r"(?i)(?:hour|interval)s?[ -]ending|settlement.?date")
_NORMAL = {Quantity.PRICE: "per kWh", Quantity.TEMPERATURE: "°C", Quantity.CARBON: "g/kWh"}
Intervals = list[tuple[float, float] | None]  # by row. None is for a time that never was


def read_timeline(
    table: Table,
    when: TimeColumns,
    values: Sequence[object],
    default_zone: tzinfo | None = None,
    *,
    are_prices: bool = False,
) -> Intervals:
    """`values` has what each row holds, or None for a row that holds nothing."""
    stamps, end_cells, are_ends = time_columns.written_times(table, when)
    whole_ends = [cell for cell in end_cells if times.is_time(cell)]
    with table.blaming(when.start, [*stamps, *end_cells]):
        moments = table.parse_times([*stamps, *whole_ends])
    for row, cell in enumerate(stamps):
        if cell not in moments:
            raise table.error(row, f"{table.label(when.start)} has no time; fill it in")
    walls = [moments[cell] for cell in stamps]
    zone: tzinfo = UTC
    if any(wall.tzinfo is None for wall in walls):
        walls, zone = _with_zone(table, when, walls, default_zone)
    has_minutes = when.part is not None and time_columns.says_minute(table.names[when.part])
    if time_columns.is_numbered(table, when):
        # Hours from 0 with their minutes are the clock's time, which may end an interval.
        is_clock = has_minutes and 0 in map(time_columns.number, table.columns[when.hours])
        values, hours_end = list(values), None if is_clock else are_ends
        walls = periods.numbered_starts(table, when, walls, zone, hours_end, values)
        are_ends = are_ends and is_clock
    else:
        walls = walls if when.clock is None else _past_midnight(table, walls, are_ends)
        if are_ends is None:
            _doubt_starts(table, when, stamps, walls if are_prices and when.part is None else [])
    if when.part is not None:
        back = HOUR if are_ends and not has_minutes else timedelta()
        parts = periods.parts_of_hours(table, when, walls)
        walls = [wall - back + part for wall, part in zip(walls, parts, strict=True)]
        are_ends = has_minutes and (are_ends or HOUR in parts)  # minute 60 can only be an end
    to_utc = _from_ends if are_ends else _from_starts
    starts_s = to_utc(table, walls, zone, values, when.summer_time)
    lengths_s = {
        start_s: _length_s(wall, moments.get(end))
        for start_s, wall, end in zip(starts_s, walls, end_cells, strict=True)
        if start_s is not None
    }
    ends_s = _ends(lengths_s, table.hints.lone_s)
    return [None if start_s is None else (start_s, ends_s[start_s]) for start_s in starts_s]


def to_series(
    table: Table, column: int, values: Sequence[float | None], unit: Unit, timeline: Intervals
) -> Series:
    least, most = PLAUSIBLE[unit.quantity]
    first_rows: dict[float, int] = {}
    intervals = []
    for row, (span, value) in enumerate(zip(timeline, values, strict=True)):
        if span is None or value is None:
            continue
        if (first := first_rows.setdefault(span[0], row)) != row:
            if values[first] != value:
                raise _conflict(table, column, first, row)
            continue
        value = unit.convert(value)
        if not least <= value <= most:
            raise table.error(
                row,
                f"{shown(table.columns[column][row])} in {table.label(column)} makes "
                f"{value:g} {_NORMAL[unit.quantity]}, which cannot be; check the unit, "
                "and leave the cell empty if it has no value",
            )
        intervals.append((*span, value))
    if not intervals:
        raise table.error(None, f"{table.label(column)} has no values")
    return Series.from_intervals(intervals)


def _conflict(table: Table, column: int, first: int, second: int) -> InputError:
    found = listed(table.columns[column][row] for row in (first, second))
    other = f"{table.row_name or 'line'} {table.lines[first]}"
    remedy = table.hints.remedy("where", "COLUMN=VALUE", "")
    return table.error(
        second,
        f"the same time as {other}, with another value in {table.label(column)} ({found}); "
        "remove the row that is wrong"
        + (remedy and f", or if a column tells them apart, {remedy}"),
    )


def _with_zone(
    table: Table, when: TimeColumns, walls: list[datetime], default: tzinfo | None
) -> tuple[list[datetime], tzinfo]:
    """The zone of the times that have none. A column of offsets goes into the times instead."""
    cells = [] if when.zone is None else table.columns[when.zone]
    if len(set(cells)) > 1:
        offsets = list(map(zones.fixed_offset, cells))
        if None in offsets:
            row = offsets.index(None)
            raise table.error(row, f"{shown(cells[row])} is no offset; write it like +01:00")
        pairs = zip(walls, offsets, strict=True)
        return [wall if wall.tzinfo else wall.replace(tzinfo=own) for wall, own in pairs], UTC
    told = next((i for i in when.stamp if zones.stated_in(table.names[i])), when.start)
    if cells and not zones.stated_in(table.names[told]):
        table = table.with_column(told, f"{table.names[told]} ({cells[0]})", table.columns[told])
    return walls, table.zone(told, default)


def _past_midnight(table: Table, walls: list[datetime], are_ends: bool | None) -> list[datetime]:
    """Under one date the clock may run on from 23:30 to 00:00. Most of the rows have that date."""
    mended: list[datetime] = []
    for _, same_date in groupby(walls, datetime.date):
        day = list(same_date)
        clocks = [wall.replace(tzinfo=None) for wall in day]
        turn = next((i for i in range(1, len(day)) if clocks[i - 1] - clocks[i] >= 23 * HOUR), 0)
        if are_ends and len(day) > 2 and clocks[0] < clocks[-2] and clocks[-1].time() == time():
            turn = len(day) - 1  # also after a gap
        if turn and max(clocks[turn:]) < clocks[0]:
            back = timedelta() if 2 * turn >= len(day) else _DAY
            day = [wall - back + (i >= turn) * _DAY for i, wall in enumerate(day)]
            other = "before it are of the day before" if back else "after it are of the next day"
            table.note(None, f"a day's rows run past midnight; those {other}")
        mended += day
    return mended


def _doubt_starts(
    table: Table, when: TimeColumns, stamps: Sequence[str], walls: list[datetime]
) -> None:
    """Markets publish whole days. Ones that run from 00:05 to 24:00 are stamped at their ends."""
    remedy = table.hints.remedy("stamps", "end or start", "head the column 'end' if they do")
    late = next((row for row, cell in enumerate(stamps) if re.search("[ T]24:00", cell)), None)
    if late is not None:
        raise table.error(late, f"24:00 suggests that the times end their intervals; {remedy}")
    if table.hints.prefix is None:
        return  # a scenario's times are starts
    clocks = sorted({wall.replace(tzinfo=None) for wall in walls})
    if len(clocks) < 2 or (step := clocks[1] - clocks[0]) > HOUR:
        return
    before, last = (clocks[0] - step).time(), clocks[-1].time()
    problem = f"times from {clocks[0]:%H:%M} to {last:%H:%M} may be the ends of their intervals"
    # A controller's file may be a moving window, and must not fail as that passes the hour.
    is_command = table.hints.prefix == "--"
    is_likely = step < HOUR and before == time()
    if walls[0].utcoffset() == timedelta() and not (is_likely and is_command and before == last):
        return  # a day in UTC is seldom a market's day
    if before.minute == 0 and step < HOUR:
        is_likely |= step <= HOUR / 12 or (step <= HOUR / 4 and not last.minute) or before == last
    talk = " ".join(chain([table.names[when.hours]], *table.titles))
    is_likely |= clocks[0].time() != time() and bool(_TALK_OF_ENDS.search(talk))
    if before == last == time() or (is_likely and is_command):
        raise table.error(None, f"{problem}; {remedy}")
    if is_likely or before == time():
        table.note(None, f"{problem}, but are read as starts; to settle it, {remedy}")


def _from_starts(
    table: Table, walls: list[datetime], zone: tzinfo, values: Sequence[object], flag: int | None
) -> list[float | None]:
    choices = [[wall] if wall.tzinfo else times.instants(wall, zone) for wall in walls]
    if flag is not None:
        _settle_by_flag(table, flag, choices)
    _settle_repeats(table, walls, choices, values)
    for row, options in enumerate(choices):
        if not options and values[row] is not None:
            remedy = table.hints.remedy("timezone", "ZONE", "correct the zone in the header")
            raise table.error(
                row,
                f"{walls[row]:%Y-%m-%d %H:%M} was skipped as clocks changed in {zone}, and yet "
                f"has a value; remove the row, or if the zone is another, {remedy}",
            )
    return [options[0].timestamp() if options else None for options in choices]


def _settle_by_flag(table: Table, column: int, choices: list[list[datetime]]) -> None:
    """Y may mean summer time, or the repeated hour. The first pass has the earlier rows' flag."""
    flags = table.columns[column]
    certain = sorted((c[0], flag) for c, flag in zip(choices, flags, strict=True) if len(c) == 1)
    for row, options in enumerate(choices if len(set(flags)) == 2 else ()):
        if len(options) == 2 and (before := bisect_left(certain, (options[0], ""))):
            choices[row] = [options[flags[row] != certain[before - 1][1]]]
        elif len(options) == 2 and re.search("(?i)flag|repeat", table.names[column]):
            choices[row] = [options[flags[row].lower() in ("y", "yes", "true", "1")]]


def _settle_repeats(
    table: Table, walls: list[datetime], choices: list[list[datetime]], values: Sequence[object]
) -> None:
    """Of two rows for a time that clocks showed twice, their order tells which is which."""
    repeated = defaultdict(list)
    for row, options in enumerate(choices):
        if len(options) == 2:
            repeated[walls[row]].append(row)
    naive = [wall.replace(tzinfo=None) for wall in walls] if repeated else []
    for wall, rows in repeated.items():
        # Only the rows around the change need to be in order.
        near = slice(max(0, rows[0] - 14), rows[-1] + 15)
        direction = _direction(naive[near])
        problem = f"{wall:%Y-%m-%d %H:%M} came twice as clocks were put back"
        if len({values[row] for row in rows}) > 1 and not (direction and len(rows) == 2):
            raise table.error(
                rows[-1],
                f"{problem}, and the order of the rows does not tell which is which; "
                "put the rows in the order of time, or add offsets like +01:00",
            )
        if len(rows) == 1 and values[rows[0]] is not None:
            table.note(rows[0], f"{problem}, and has one row; it is read as the first")
        for turn, row in enumerate(rows[:: direction or 1]):
            choices[row] = [choices[row][min(turn, 1)]]


def _direction(walls: list[datetime]) -> int:
    """1 if the rows run forward in time, -1 if backward, and 0 if they have no order."""
    steps = [later - earlier for earlier, later in pairwise(walls)]  # one may go an hour back
    forward = all(step > -HOUR for step in steps) and walls[0] <= walls[-1]
    backward = all(step < HOUR for step in steps) and walls[0] > walls[-1]
    return 1 if forward else -1 if backward else 0


def _from_ends(
    table: Table, ends: list[datetime], zone: tzinfo, values: Sequence[object], flag: int | None
) -> list[float | None]:
    """Markets count "hour ending 02:00" on from the hour's start. Meters note the clock's time."""
    if len(set(ends)) == 1 and ends[0].minute and not table.hints.period_minutes:
        remedy = table.hints.remedy("period_minutes", "N", "give its start")
        raise table.error(0, f"the only time is an end, which leaves the start open; {remedy}")
    ends = [end + timedelta(seconds=end.second == 59) for end in ends]  # such as 00:59:59
    marks = [(end if end.tzinfo else end.replace(tzinfo=UTC)).timestamp() for end in ends]
    steps_s = _steps_before(table, marks)
    walls = [end - timedelta(seconds=steps_s[m]) for end, m in zip(ends, marks, strict=True)]
    try:
        starts_s = _from_starts(replace(table, notes=[]), walls, zone, values, flag)
        if len(set(starts_s)) == len(starts_s):
            return _from_starts(table, walls, zone, values, flag)
    except InputError:
        pass
    ends_s = _from_starts(table, ends, zone, values, flag)
    steps_s = _steps_before(table, (end_s for end_s in ends_s if end_s is not None))
    return [None if end_s is None else end_s - steps_s[end_s] for end_s in ends_s]


def _steps_before(table: Table, ends_s: Iterable[float]) -> dict[float, float]:
    """The length of the interval that each time ends."""
    mirrored = sorted({-end_s for end_s in ends_s})
    pairs = zip(mirrored, infer_ends(mirrored, table.hints.lone_s), strict=True)
    return {-at: until - at for at, until in pairs}


def _length_s(start: datetime, end: datetime | None) -> float:
    """As the file states it. It may be wrong at a change of the clocks, so it is only a bound."""
    if end is None:
        return 0
    if (start.tzinfo is None) != (end.tzinfo is None):
        start, end = start.replace(tzinfo=None), end.replace(tzinfo=None)
    length_s = (end - start).total_seconds()
    return length_s + 1 if length_s % 60 == 59 else length_s  # an end such as 00:59:59


def _ends(lengths_s: dict[float, float], lone_s: float) -> dict[float, float]:
    starts = sorted(lengths_s)
    ends = dict(zip(starts, infer_ends(starts, lone_s), strict=True))
    for start, following in pairwise([*starts, inf]):
        if (stated := start + lengths_s[start]) > start:
            # A day is an hour longer than the clock says when summer time ends.
            long_day = lengths_s[start] >= 86400 and following - stated == 3600
            ends[start] = following if long_day else min(stated, following)
    return ends
