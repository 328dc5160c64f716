"""Turns a day's numbered hours or periods, and the parts of an hour, into local times."""

from collections import defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo

from freqctl.errors import InputError
from freqctl.signals.readers import time_columns, times
from freqctl.signals.readers.hints import shown
from freqctl.signals.readers.table import Table
from freqctl.signals.readers.time_columns import TimeColumns, number, says_start
from freqctl.signals.series import HOUR

_DAY, _MINUTE = timedelta(days=1), timedelta(minutes=1)
# By the number of a day's last period, also where the day has 23 or 25 hours.
_MINUTES = {hours * 60 // minutes: minutes for minutes in (5, 15, 30, 60) for hours in (23, 24, 25)}


def _numbers(table: Table, column: int) -> list[int]:
    numbers = list(map(number, table.columns[column]))
    if -1 in numbers:
        cell = shown(table.columns[column][row := numbers.index(-1)])
        raise table.error(row, f"{cell} in {table.label(column)} is not the number of a period")
    return numbers


def _unknown_length(table: Table, column: int, whole: str) -> InputError:
    remedy = table.hints.remedy("period_minutes", "N", "give each row its time")
    other = table.hints.remedy("where", f"{table.names[column] or column + 1}=N", "")
    return table.error(
        None,
        f"{table.label(column)} numbers the periods of less than a whole {whole}, which leaves "
        f"their length open; {remedy}" + (other and f" (or if it numbers places, {other})"),
    )


def parts_of_hours(table: Table, when: TimeColumns, walls: list[datetime]) -> list[timedelta]:
    """How long after its time in `walls` each row starts."""
    assert when.part is not None
    numbers = _numbers(table, when.part)
    if time_columns.says_minute(table.names[when.part]):
        return [n * _MINUTE for n in numbers]
    first, hours = min(*numbers, 1), table.columns[when.hours]
    count = max(numbers) - first + 1
    for per_hour in (2, 4, 12):  # the periods may be counted through the day
        pairs = zip(numbers, map(number, hours), strict=True)
        if len(set(hours)) > 1 and {h - (n - first) // per_hour for n, h in pairs} in ({0}, {1}):
            return [(n - first) % per_hour * HOUR / per_hour for n in numbers]
    is_whole = count in (4, 12) or (count in (2, 6) and len(set(hours)) > 1)
    minutes = table.hints.period_minutes or (60 // count if is_whole else 0)
    # A list that has only its start may run on for days, if no change of the clocks can shift it.
    runs_on = when.clock is None and len(set(walls)) == 1 and walls[0].tzinfo is not None
    if not minutes or (minutes * count > 60 and not runs_on):
        raise _unknown_length(table, when.part, "hour")
    if not time_columns.says_period(table.names[when.part]):
        table.note(None, f"{table.label(when.part)} numbers periods of {minutes} minutes")
    return [(n - first) * minutes * _MINUTE for n in numbers]


def _steps(
    table: Table, when: TimeColumns, days: list[datetime], numbers: list[int]
) -> dict[datetime, timedelta]:
    """The length of each day's periods."""
    name, hints = table.names[when.hours], table.hints
    counts, from_zero = dict.fromkeys(days, 0), 0 in numbers
    for day, last in zip(days, numbers, strict=True):
        counts[day] = max(counts[day], last + from_zero)
    most = max(counts.values())
    if when.part is not None or (most <= 25 and time_columns.says_hour(name)):
        return dict.fromkeys(counts, HOUR)
    usual = hints.period_minutes or time_columns.named_minutes(name) or _MINUTES.get(most)
    if not usual and not (hints.stamps and not name and most < 25):
        raise _unknown_length(table, when.hours, "day")
    minutes = dict.fromkeys(counts, usual or 60)
    # Markets move to shorter periods, as Europe's did in 2025. Whole days before that keep theirs.
    since = min((day for day in counts if _MINUTES.get(counts[day]) == usual), default=min(counts))
    minutes |= {day: _MINUTES[n] for day, n in counts.items() if day < since and n in _MINUTES}
    if not hints.period_minutes or len(set(minutes.values())) > 1:
        lengths = ", then ".join(map(str, sorted(set(minutes.values()), reverse=True)))
        table.note(None, f"{table.label(when.hours)} numbers periods of {lengths} minutes")
    return {day: length * _MINUTE for day, length in minutes.items()}


def numbered_starts(
    table: Table,
    when: TimeColumns,
    days: list[datetime],
    zone: tzinfo,
    are_ends: bool | None,
    values: list[object],
) -> list[datetime]:
    """The start of each row's period. A value that only fills a skipped hour is set to None."""
    name, numbers = table.names[when.hours], _numbers(table, when.hours)
    steps = _steps(table, when, days, numbers)
    is_hourly = min(steps.values()) == HOUR
    first = 0 if 0 in numbers else 1
    reaches_end = max(numbers) > 23 or {1, 23} <= set(numbers)  # of a day, or of a short one
    if is_hourly and are_ends is not None:
        first = int(are_ends)
    elif is_hourly and first and not reaches_end and not table.hints.period_minutes:
        remedy = table.hints.remedy("stamps", "end or start", "head it 'hour ending' if so")
        raise table.error(None, f"hour 1 in {table.label(when.hours)} may be 00:00–01:00; {remedy}")
    has_side = says_start(name) or time_columns.marks_end(name)
    by_clock = not first or has_side or when.summer_time is not None
    offsets = [(n - first) * steps[day] for n, day in zip(numbers, days, strict=True)]
    rows_by_day = defaultdict(list)
    for row, day in enumerate(days):
        if values[row] is not None:
            rows_by_day[day].append(row)
    counted, changes = {}, _ClockChanges(table, when.part, zone, by_clock, offsets, values)
    for day, rows in rows_by_day.items():
        start, end = (at.replace(tzinfo=zone).astimezone(UTC) for at in (day, day + _DAY))
        if end - start != _DAY and changes.is_counted(day.replace(tzinfo=None), rows, steps[day]):
            counted[day] = start
        last = max(rows, key=offsets.__getitem__)
        if offsets[last] >= (end - start if day in counted else _DAY):
            remedies = (table.hints.remedy(*r) for r in (("timezone", "ZONE"), ("stamps", "end")))
            raise table.error(
                last,
                f"{numbers[last]} in {table.label(when.hours)} lies past the end of {day:%Y-%m-%d} "
                f"on the clocks of {zone}; {', or '.join(dict.fromkeys(remedies))}",
            )
    return [counted.get(day, day) + offset for day, offset in zip(days, offsets, strict=True)]


@dataclass(frozen=True)
class _ClockChanges:
    """Works out how the days of 23 and 25 hours are numbered."""

    table: Table
    part: int | None  # the column that splits the hours
    zone: tzinfo
    by_clock: bool  # what the headers suggest, for where the numbers do not tell
    offsets: list[timedelta]  # of each row from its midnight
    values: list[object]

    def is_counted(self, day: datetime, rows: list[int], step: timedelta) -> bool:
        """Whether a day's rows are counted through, 1 to 23 or 1 to 25.

        If not, they are numbered by the clock, and `offsets` is mended to read as its times.
        """
        passes = {n * HOUR: len(times.instants(day + n * HOUR, self.zone)) for n in range(24)}
        changed = next((at for at, count in passes.items() if count != 1), None)
        if changed is None:
            return False
        table, part, offsets = self.table, self.part, self.offsets
        has_whole_hours = step == HOUR and part is None
        seen = {offsets[row]: row for row in rows}
        reach = max(seen) + step
        if passes[changed] == 2:
            extra = [row for row in rows if offsets[row] >= _DAY]
            if extra and step == HOUR and rows[0] < extra[0] and extra[-1] < rows[-1]:
                for row in extra:  # "hour 25" stands where the repeated hour belongs
                    offsets[row] = changed
                return False
            early = [row for row in rows if offsets[row] == changed - HOUR]
            if len(early) == 2 and has_whole_hours:
                offsets[early[1]] = changed  # or it has the number of the hour before
            stamps = {(offsets[r], part is None or table.columns[part][r]) for r in rows}
            if reach >= _DAY or len(stamps) < len(rows):
                return reach > _DAY
        elif changed in seen:
            is_gapless = changed - HOUR in seen or min(seen) == changed
            if is_gapless and (reach == _DAY - HOUR or (reach < _DAY and not self.by_clock)):
                return True
            if has_whole_hours:
                self._leave_out_filler(seen, changed)
            return False
        elif min(seen) < changed < reach or reach == _DAY:
            return False
        is_counted = not self.by_clock and (step < HOUR or min(seen) <= changed)
        if reach > changed:
            how = "counted from midnight" if is_counted else "numbered by the clock"
            table.note(rows[0], f"clocks change on this day, whose periods are taken to be {how}")
        return is_counted

    def _leave_out_filler(self, rows: dict[timedelta, int], skipped: timedelta) -> None:
        """The hour before clocks go forward has either of two numbers. The other is a filler."""

        def is_filler(at: timedelta) -> bool:
            match [self.values[rows[t]] for t in (at - HOUR, at, at + HOUR) if t in rows]:
                case [float(earlier), float(value), float(later)]:
                    return value == 0 or abs(value - (earlier + later) / 2) < abs(value) / 2000
            return False

        before = skipped - HOUR
        fillers = [at for at in (before, skipped) if at not in rows or is_filler(at)]
        if before in rows and len(fillers) != 1:
            raise self.table.error(
                rows[skipped],
                "the clocks went forward, so this row or the one before it is for an hour that "
                "never was; leave that one's value empty",
            )
        if (row := rows.get(fillers[0])) is not None:
            self.values[row], self.offsets[row] = None, skipped
            self.table.note(row, "left out this filler for the hour that clocks skipped")
        if fillers[0] == before:
            self.offsets[rows[skipped]] = before
