"""Reads sites.csv and the time series, and checks that they cover the run."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from statistics import median
from typing import Any

from freqctl.clock import iso
from freqctl.errors import InputError
from freqctl.scenario import layout
from freqctl.scenario.contents import SiteInputs
from freqctl.scenario.sheet import Faults, Sheet, find, require
from freqctl.signals.contracts import BadTerm, make_contract
from freqctl.signals.readers.csv_table import read_table
from freqctl.signals.readers.hints import shown
from freqctl.signals.readers.site_columns import SiteMissing, read_site_columns
from freqctl.signals.readers.time_columns import find_time_columns
from freqctl.signals.series import HISTORY, Series
from freqctl.signals.units import LARGE_CURRENCIES

_DEAREST_PER_KWH = 2  # in the large currencies, as a median


@dataclass(frozen=True, kw_only=True)
class SiteReader:
    folder: Path
    named_at: Mapping[str, str]  # each site that has hosts, and the FILE:LINE of its first
    start: datetime
    end: datetime
    currency: str
    rates: Mapping[str, float]
    flat_price: float | None  # for all sites, in place of their own
    notes: list[str]
    faults: Faults

    def read(self) -> tuple[SiteInputs, ...]:
        """Nothing, if anything in the scenario has a fault."""
        names, details = sorted(self.named_at), None
        with self.faults.caught():
            details = self._read_details()
        if details is None:  # which tables are needed is then unknown
            return ()
        price_unit, prices = f"{self.currency}/kWh", {}
        for name in names:
            own = details[name].pop("price_per_kwh", None)
            if (flat := own if self.flat_price is None else self.flat_price) is not None:
                prices[name] = Series.constant(flat, self.start - HISTORY, self.end)
        listed = self._covering(layout.PRICES, [x for x in names if x not in prices], price_unit)
        self.notes.extend(doubt_unit(self.folder / layout.PRICES, listed, self.currency))
        prices |= listed
        air_cooled = [name for name in names if "fixed_pue" not in details[name]]
        temperatures = self._covering(layout.TEMPERATURES, air_cooled, "C")
        carbon, day_ahead = {}, {}
        with self.faults.caught():
            if find(self.folder, layout.CARBON):
                carbon = self._covering(layout.CARBON, names, "g/kWh")
            if found := find(self.folder, layout.DAY_AHEAD):
                day_ahead = self._series(found, None, price_unit)
                for name in sorted(day_ahead.keys() - set(names)):
                    self.notes.append(f"{found}: passed over {shown(name)}, which has no hosts")
        return tuple(
            SiteInputs(
                name=name,
                prices=prices[name],
                temperatures=temperatures.get(name),
                carbon=carbon.get(name),
                day_ahead=day_ahead.get(name) if name in listed else None,
                **details[name],
            )
            for name in names
            if not self.faults.found
        )

    def _read_details(self) -> dict[str, dict[str, Any]]:
        """What sites.csv fills in for each site."""
        details: dict[str, dict[str, Any]] = defaultdict(dict)
        if path := find(self.folder, layout.SITES):
            sheet = Sheet(path, ["site"], self.faults)
            names, regions = sheet.names("site"), sheet.texts("region")
            sheet.references("site", self.named_at or None, layout.HOSTS)
            for row, fields in enumerate(sheet.fields(layout.SITE_NUMBERS)):
                if "pue" in fields or row in sheet.bad_rows:
                    fields["fixed_pue"] = fields.pop("pue", 1.0)
                details[names[row]] = fields | {"region": regions[row]}
            texts = {name: sheet.texts(name) for name in layout.CONTRACT_TEXTS}
            for row, numbers in enumerate(sheet.fields(layout.CONTRACT_NUMBERS)):
                terms = numbers | {name: cells[row] for name, cells in texts.items()}
                try:
                    if row not in sheet.bad_rows:
                        details[names[row]]["contract"] = make_contract(terms)
                except BadTerm as error:
                    self.faults.add(sheet.error(row, ": ".join(error.args)))
            self.notes.extend(sheet.notes())
        return details

    def _series(self, path: Path, sites: list[str] | None, unit: str) -> dict[str, Series]:
        while sites != []:
            try:
                return read_site_columns(path, sites, unit, rates=self.rates, notes=self.notes)
            except SiteMissing as error:
                # More often than not, it is the host's row that has the misspelling.
                place = f"{self.named_at[error.site]}: unknown site: "
                if not any(
                    each.startswith(place) and shown(error.site) in each
                    for each in self.faults.found
                ):
                    self.faults.add(InputError(f"{place}{error}"))
                sites = [site for site in sites or () if site != error.site]
        return {}

    def _covering(self, name: str, sites: list[str], unit: str) -> dict[str, Series]:
        found: dict[str, Series] = {}
        with self.faults.caught():
            found = self._series(path := require(self.folder, name), sites, unit) if sites else {}
        gaps = {series.first_gap(self.start, self.end): x for x, series in reversed(found.items())}
        for gap, site in gaps.items():
            if gap:
                problem = (
                    f"{_place_of(path, gap)}: {shown(site)} has no value for {iso(gap)}, so the "
                    f"file does not cover the run, from {iso(self.start)} until {iso(self.end)}; "
                    f"add the missing values, or shorten the run in {layout.VMS}"
                )
                self.faults.add(InputError(problem))
        return found


def doubt_unit(path: Path, prices: Mapping[str, Series], currency: str) -> list[str]:
    """Markets quote per MWh, and such a file without its unit would cost 1,000 times too much."""
    values = [value for series in prices.values() for value in series.values]
    if currency in LARGE_CURRENCIES and values and (usual := median(values)) > _DEAREST_PER_KWH:
        return [
            f"{path}: its prices of about {usual:.4g} are read as {currency}/kWh; if they are not, "
            f"head the first column like 'time [{currency}/MWh]'"
        ]
    return []


def _place_of(path: Path, moment: datetime) -> str:
    """FILE:LINE of the row that is nearest to `moment`."""
    table = read_table(path)
    try:
        times = table.optional_times(find_time_columns(table).start, UTC)
    except InputError:  # its times are spread over several columns, or pass a change of the clocks
        return table.where()
    distances = {row: abs(time - moment) for row, time in enumerate(times) if time}
    return table.where(min(distances, key=distances.__getitem__, default=None))
