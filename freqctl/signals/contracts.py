"""Reads each site's contract from the config, and turns spot prices into what the site pays."""

import math
from dataclasses import fields, replace
from datetime import UTC, datetime
from functools import lru_cache
from itertools import groupby
from statistics import fmean

from oslo_config import cfg

from freqctl.conf import named_sections, sites, where
from freqctl.errors import ConfigError
from freqctl.hours import STEP_S
from freqctl.model import Contract
from freqctl.signals.readers.hints import shown
from freqctl.signals.readers.zones import parse_zone
from freqctl.signals.series import Series

TERMS = tuple(field.name for field in fields(Contract))


class BadTerm(ValueError):
    """Its arguments are the name of a contract's term, and what is wrong with it."""


def make_contract(given: dict[str, str | float | None]) -> Contract:
    """From the terms as a user wrote them. Those that are None or empty are left out."""
    terms = {name: value for name, value in given.items() if value not in (None, "")}
    for name, needs in (
        ("hedged_share", "hedged_price_per_kwh"),
        ("hedged_price_per_kwh", "hedged_share"),
        ("fee_schedule", "timezone"),
    ):
        if terms.get(name) and needs not in terms:
            raise BadTerm(name, f"set {needs} as well")
    zone = str(terms.pop("timezone", "UTC"))
    try:
        timezone = parse_zone(zone)
    except ValueError as error:
        raise BadTerm("timezone", f"{shown(zone)} is {error}") from None
    try:
        return Contract(**terms, timezone=timezone)  # type: ignore[arg-type]
    except ValueError as error:
        raise BadTerm("fee_schedule", str(error)) from None


def read_contracts(conf: cfg.ConfigOpts) -> dict[str, Contract]:
    found = {}
    for site, section in named_sections(conf, sites.PREFIX).items():
        try:
            found[site] = make_contract({name: section[name] for name in TERMS})
        except BadTerm as error:
            option, problem = error.args
            raise ConfigError(f"{where(conf, f'site:{site}', option)}: {problem}") from None
    return found


@lru_cache(maxsize=16_384)  # every tick asks for each site's last two weeks
def mean_fee(contract: Contract, start_s: float, end_s: float) -> float:
    """What the fee schedule adds to a kWh over some time."""
    steps = range(int(start_s // STEP_S), math.ceil(end_s / STEP_S))
    return fmean(_fee(contract, step) for step in steps) if contract.fee_schedule else 0.0


def as_billed(spot: Series, contract: Contract) -> Series:
    """The prices that a site pays, in intervals that also end where its fee changes."""
    if not contract.fee_schedule:
        return replace(spot, values=tuple(contract.price_per_kwh(v, 0.0) for v in spot.values))
    parts = []
    for start_s, end_s, value in spot.intervals():
        steps = range(int(start_s // STEP_S), math.ceil(end_s / STEP_S))
        for fee, run in groupby(steps, lambda step: _fee(contract, step)):
            own = list(run)
            span = max(start_s, own[0] * STEP_S), min(end_s, (own[-1] + 1) * STEP_S)
            parts.append((*span, contract.price_per_kwh(value, fee)))
    return Series.from_intervals(parts)


def as_spot(billed: Series, contract: Contract) -> Series:
    """The reverse of `as_billed`."""

    def spot(start_s: float, end_s: float, price: float) -> float:
        return round(contract.spot_per_kwh(price, mean_fee(contract, start_s, end_s)), 8)

    return replace(billed, values=tuple(spot(*each) for each in billed.intervals()))


def _fee(contract: Contract, step: int) -> float:
    return contract.fee_at(datetime.fromtimestamp(step * STEP_S, UTC))
