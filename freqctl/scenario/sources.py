"""The prices and weather of a new scenario: the user's files, and generated ones for the rest."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path

from oslo_config import cfg

from freqctl.clock import iso
from freqctl.errors import InputError
from freqctl.scenario.contents import SiteInputs
from freqctl.scenario.sites import doubt_unit
from freqctl.signals.generator import GeneratedSite
from freqctl.signals.readers.hints import Hints, SeveralSeries, listed, shown
from freqctl.signals.readers.reader import read_file
from freqctl.signals.readers.site_columns import SiteMissing, read_site_columns
from freqctl.signals.series import HISTORY, HOUR, Series
from freqctl.signals.units import NoRate, Quantity, exchange_rate

_START = datetime(2026, 6, 1, tzinfo=UTC)
# Six invented sites, spread round the globe as the paper's are, with their offsets from UTC.
_SITES = {"west-1": -5, "west-2": -6, "central-1": 0, "central-2": 1, "east-1": 8, "east-2": 8}
_NO_SITE = re.compile(r"(?i)$|(?:value|price|temperature|carbon)s?(?![a-z])")
_PLURALS = {
    Quantity.PRICE: "prices",
    Quantity.TEMPERATURE: "temperatures",
    Quantity.CARBON: "carbon intensities",
}


@dataclass(frozen=True)
class SeriesFile:
    path: Path
    by_site: Mapping[str, Series]


@dataclass(frozen=True)
class Sources:
    sites: Sequence[str] = tuple(_SITES)
    files: Mapping[Quantity, SeriesFile] = field(default_factory=dict)

    @classmethod
    def read(
        cls,
        paths: Mapping[Quantity, Path],
        sites: Sequence[str],
        conf: cfg.ConfigOpts,
        notes: list[str],
        price_hints: Hints | None = None,
    ) -> "Sources":
        """Without `sites`, those that every file has. A file with one series serves them all."""
        sites = list(dict.fromkeys(sites))
        found = {}
        for quantity, path in paths.items():
            hints = price_hints if price_hints and quantity == Quantity.PRICE else Hints()
            hints = replace(hints, quantity=quantity)
            try:
                found[quantity] = _read(path, sites, hints, conf, notes)
            except NoRate as error:
                set_in = conf.get_location("currency", "model")
                if set_in and set_in.location is not cfg.Locations.opt_default:
                    raise
                money = error.currency
                conf.set_override("currency", money, "model")
                notes.append(f"{path}: all money is now in its {money}; see [model] currency")
                found[quantity] = _read(path, sites, hints, conf, notes)
        # Beside a table of sites, a lone column is one site's, unless it is headed like "price".
        has_table = any(len(each) > 1 for each in found.values())
        own = {q: f for q, f in found.items() if has_table and not _NO_SITE.match(min(f))}
        own |= {q: f for q, f in found.items() if len(f) > 1}
        first = own.values() or list(found.values())[:1]
        every = sites or [site or "site-1" for each in first for site in each]
        files = {
            q: SeriesFile(paths[q], own.get(q) or dict.fromkeys(every, *each.values()))
            for q, each in found.items()
        }
        if prices := files.get(Quantity.PRICE):
            notes += doubt_unit(prices.path, prices.by_site, conf.model.currency)
        if not files:
            return cls(sites or tuple(_SITES))
        named = sites or sorted({site for file in files.values() for site in file.by_site})
        common = [site for site in named if all(site in file.by_site for file in files.values())]
        if not common or (sites and common != sites):
            has = (f"{f.path} has {listed(f.by_site) or 'none'}" for f in files.values())
            raise InputError(
                f"each site needs values under the same heading in every file: {'; '.join(has)}"
            )
        if left_out := [site for site in named if site not in common]:
            notes.append(f"left out {listed(left_out)}, which not every file has")
        return cls(common, files)

    def earliest_start(self, hours: int) -> datetime:
        """The first that has a full history before it, or else the last that the files allow."""
        series = [file.by_site[site] for file in self.files.values() for site in self.sites]
        if not series:
            return _START
        first, last = max(each.start for each in series), min(each.end for each in series)
        return first + max(0, min(HISTORY // HOUR, (last - first) // HOUR - hours)) * HOUR

    def between(self, start: datetime, end: datetime, seed: int) -> tuple[SiteInputs, ...]:
        """Each site's inputs for a run, and for up to two weeks before it."""
        return tuple(
            SiteInputs(
                name=site,
                prices=self._series(Quantity.PRICE, site, start, end, seed),
                temperatures=self._series(Quantity.TEMPERATURE, site, start, end, seed),
                carbon=self._series(Quantity.CARBON, site, start, end, seed)
                if Quantity.CARBON in self._quantities()
                else None,
            )
            for site in sorted(self.sites)
        )

    def describe(self) -> str:
        by_origin = defaultdict(list)
        for quantity in self._quantities():
            file = self.files.get(quantity)
            by_origin[f"from {file.path.name}" if file else "generated"].append(_PLURALS[quantity])
        return " ".join(
            f"{_in_words(nouns).capitalize()} are {origin}." for origin, nouns in by_origin.items()
        )

    def _quantities(self) -> list[Quantity]:
        """Beside real prices or weather, invented emissions would pass for real."""
        has_carbon = Quantity.CARBON in self.files or not self.files
        return [quantity for quantity in Quantity if has_carbon or quantity != Quantity.CARBON]

    def _series(
        self, quantity: Quantity, site: str, start: datetime, end: datetime, seed: int
    ) -> Series:
        file = self.files.get(quantity)
        if file is None:
            generated = GeneratedSite(seed, site, _SITES.get(site))
            return generated.series(quantity, start - HISTORY, end)
        series = file.by_site[site]
        if gap := series.first_gap(start, end):
            raise InputError(
                f"{file.path}: {shown(site)} has no value for {iso(gap)}; its values run from "
                f"{iso(series.start)} until {iso(series.end)}. Change --start or --hours"
            )
        return series.between(start - HISTORY, end)


def _read(
    path: Path, sites: list[str], hints: Hints, conf: cfg.ConfigOpts, notes: list[str]
) -> dict[str, Series]:
    """A table with a column for each site, or else the one series that `feed show` reads."""
    currency, rates = conf.model.currency, conf.feeds.currency_rates
    units = {Quantity.TEMPERATURE: "C", Quantity.CARBON: "g/kWh"}
    unit = units.get(hints.quantity or Quantity.PRICE, f"{currency}/kWh")
    as_table = None
    if not hints.column and not hints.where:
        try:
            found = read_site_columns(
                path, sites or None, unit, rates=rates, notes=notes, hints=hints
            )
            if found := {site: series for site, series in found.items() if site}:
                return found
        except InputError as error:
            as_table = error
    try:
        reading = read_file(path, hints)
    except InputError as error:
        if isinstance(as_table, NoRate):
            raise as_table from None
        if isinstance(as_table, SiteMissing) or (as_table and isinstance(error, SeveralSeries)):
            raise InputError(f"{error}. As a table of sites: {as_table}") from None
        raise
    notes += [*reading.notes, f"{path}: its one series is taken for every site"]
    rate = exchange_rate(reading.currency or currency, currency, rates)
    return {"": reading.series.scaled(rate)}


def _in_words(nouns: Sequence[str]) -> str:
    *others, last = nouns
    return f"{', '.join(others)} and {last}" if others else last
