"""Reads a table with a column for each site, such as a scenario's prices or temperatures."""

import re
from collections.abc import Iterable, Mapping
from datetime import UTC
from pathlib import Path

from freqctl.errors import InputError
from freqctl.signals.readers import reshape
from freqctl.signals.readers.cells import name_key
from freqctl.signals.readers.csv_table import read_table
from freqctl.signals.readers.hints import Hints, listed, shown
from freqctl.signals.readers.table import Table
from freqctl.signals.readers.time_columns import TimeColumns, find_time_columns
from freqctl.signals.readers.timeline import read_timeline, to_series
from freqctl.signals.readers.values import read_values
from freqctl.signals.series import Series
from freqctl.signals.units import NoRate, Quantity, Unit, exchange_rate, parse_unit, split_unit

_SITE_COLUMNS = ("site", "location", "city")
_VOLUME = re.compile(r"[(\[][kMG]Wh?[)\]]")


class SiteMissing(InputError):
    def __init__(self, table: Table, site: str, problem: str) -> None:
        super().__init__(f"{table.where()}: {problem}")
        self.site = site


def read_site_columns(
    path: str | Path,
    sites: Iterable[str] | None,
    default_unit: str,
    *,
    rates: Mapping[str, float] | None = None,
    notes: list[str] | None = None,
    hints: Hints | None = None,
) -> dict[str, Series]:
    """The series of each of `sites`, or of every column, per kWh, in °C or in g/kWh.

    `default_unit` and UTC hold where the file names no unit or zone. Prices come in the currency
    of `default_unit`, by `rates`. What the reader assumed or left out is added to `notes`.
    A long table, with a `site` column and one of values, is read too. `hints` come with a
    download, which may as well be a market's own file.
    """
    table = reshape.with_whole_dates(read_table(path, hints=hints))
    has_volumes = sites is None and any(map(_VOLUME.search, table.names))
    if hints and (has_volumes or reshape.columns_across(table)):
        raise table.lacks("its columns are times or volumes, and not sites")
    default = parse_unit(default_unit)
    when = find_time_columns(table)
    columns = [index for index in range(len(table.names)) if index not in when.every]
    site_column = next((name for name in _SITE_COLUMNS if table.has(name)), None)
    if site_column and any(re.search(r"[^\d.,-]", cell) for cell in table.texts(site_column)):
        parts = _long_parts(table, sites, table.index(site_column), columns)
    else:
        parts = [(table, _site_columns(table, sites, columns))]
    found: dict[str, Series] = {}
    for part, chosen in parts:
        found |= _read_columns(part, when, chosen, default, rates or {})
    if notes is not None:
        notes += table.notes
    return found


def _site_columns(table: Table, sites: Iterable[str] | None, columns: list[int]) -> dict[str, int]:
    bare = {index: split_unit(table.names[index])[0] for index in columns}
    chosen: dict[str, int] = {}
    for site in bare.values() if sites is None else sites:
        exact = [i for i in columns if site in (table.names[i], bare[i])]
        found = exact or [i for i in columns if name_key(bare[i]) == name_key(site)]
        if not found:
            among = listed(table.names[i] for i in columns)
            remedy = "head one with its name, and any unit like [EUR/MWh] or [°F]"
            problem = f"no column for the site {shown(site)} among {among}; {remedy}"
            raise SiteMissing(table, site, problem)
        if len(found) > 1:
            raise table.error(None, f"{len(found)} columns are for the site {shown(site)}")
        if found[0] in chosen.values():
            raise table.error(None, f"the site {shown(site)} needs a column of its own")
        chosen[site] = found[0]
    return chosen


def _long_parts(
    table: Table, sites: Iterable[str] | None, site_column: int, columns: list[int]
) -> list[tuple[Table, dict[str, int]]]:
    about = {table.index(name) for name in ("unit", "currency") if table.has(name)}
    others = [index for index in columns if index != site_column and index not in about]
    if len(others) != 1:
        raise table.error(None, "beside the times and the sites, keep one column: the values")
    if re.search(r"[(\[]", split_unit(table.names[others[0]])[0]):
        raise table.error(None, f"{table.label(others[0])} has no unit like [EUR/MWh] or [°F]")
    rows: dict[str, list[int]] = {}
    for row, site in enumerate(table.columns[site_column]):
        rows.setdefault(site, []).append(row)
    parts = []
    for site in rows if sites is None else sites:
        if site not in rows:
            problem = f"no rows for the site {shown(site)} among {listed(rows)}"
            raise SiteMissing(table, site, problem)
        parts.append((table.only(rows[site]), {site: others[0]}))
    return parts


def _read_columns(
    table: Table,
    when: TimeColumns,
    columns: dict[str, int],
    default: Unit,
    rates: Mapping[str, float],
) -> dict[str, Series]:
    if not columns:
        return {}
    # In a site called "Hall (F)", that is no unit.
    for site, column in columns.items():
        if table.names[column] == site and split_unit(site)[1]:
            table = table.with_column(column, "", table.columns[column])
    read = {site: read_values(table, column, when, default) for site, column in columns.items()}
    rows = zip(*(values for values, _ in read.values()), strict=True)
    empty = (None,) * len(read)
    held = [None if row == empty else row for row in rows]
    are_prices = default.quantity == Quantity.PRICE
    timeline = read_timeline(table, when, held, UTC, are_prices=are_prices)
    bare = [column for column in columns.values() if not split_unit(table.names[column])[1]]
    if bare and len({unit for _, unit in read.values()}) > 1:
        table.note(
            None, f"{table.label(bare[0])} names no unit, so it is not read as its neighbours are"
        )
    found = {}
    for site, column in columns.items():
        values, unit = read[site]
        found[site] = to_series(table, column, values, unit, timeline)
        if unit.currency and default.currency and unit.currency != default.currency:
            try:
                factor = exchange_rate(unit.currency, default.currency, rates)
            except NoRate as error:
                place = f"{table.where()}: {table.label(column)}"
                raise NoRate(error.currency, f"{place}: {error}") from None
            found[site] = found[site].scaled(factor)
    return found
