"""Reads and checks a scenario's folder."""

from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import msgspec
from oslo_config import cfg

from freqctl import conf as options
from freqctl.conf import model
from freqctl.errors import InputError
from freqctl.scenario import layout
from freqctl.scenario.contents import Lifetime, Scenario
from freqctl.scenario.hosts import read_curves, read_hosts
from freqctl.scenario.sheet import Faults, find, require, strangers
from freqctl.scenario.sites import SiteReader
from freqctl.scenario.workload import read_workload
from freqctl.signals.readers.files import decode, read_bytes
from freqctl.signals.readers.hints import Hints


@dataclass(frozen=True)
class About:
    """scenario.json. A folder without it has version 1."""

    version: int = 1
    description: str = ""


def read(
    folder: str | Path,
    conf: cfg.ConfigOpts | None = None,
    notes: list[str] | None = None,
    *,
    price_per_kwh: float | None = None,
) -> Scenario:
    """`conf` gives the currency, and the steps and the curve of hosts that have none.

    What was assumed or passed over is added to `notes`, for the user to see. `price_per_kwh`
    replaces all of the scenario's prices. The error, if any, tells of every fault that was found.
    """
    folder = Path(folder)
    conf = options.load() if conf is None else conf
    notes = [] if notes is None else notes
    if not folder.is_dir():
        raise InputError(
            f"{folder}: there is no such folder; name the one that holds {layout.HOSTS}, "
            "or make one with `freqctl scenario generate`"
        )
    faults, about = Faults(), About()
    if path := find(folder, layout.ABOUT):
        about = _read_about(path, notes)  # the tables of a later version may only seem wrong
    notes += [f"{path}: passed over; a scenario has no such table" for path in strangers(folder)]
    curves, hosts, named_at, lifetimes = None, None, dict[str, str](), tuple[Lifetime, ...]()
    with faults.caught():
        curves = read_curves(path, notes, faults) if (path := find(folder, layout.CURVES)) else {}
    with faults.caught():
        usual = model.curve(conf), model.steps_mhz(conf)
        hosts, named_at = read_hosts(require(folder, layout.HOSTS), curves, *usual, notes, faults)
    with faults.caught():
        paths = require(folder, layout.VMS), find(folder, layout.USAGE)
        lifetimes = read_workload(*paths, hosts, notes, faults)
    no_time = datetime.fromtimestamp(0, UTC)
    sites = SiteReader(
        folder=folder,
        named_at=named_at,
        start=min((lifetime.start for lifetime in lifetimes), default=no_time),
        end=max((lifetime.end for lifetime in lifetimes), default=no_time),
        currency=conf.model.currency,
        rates=conf.feeds.currency_rates,
        flat_price=price_per_kwh,
        notes=notes,
        faults=faults,
    ).read()
    faults.raise_any()
    return Scenario(
        sites=sites, hosts=hosts or (), lifetimes=lifetimes, description=about.description
    )


def _read_about(path: Path, notes: list[str]) -> About:
    text = decode(read_bytes(path), str(path), Hints(), notes)
    try:
        about = msgspec.json.decode(text, type=About)
    except (msgspec.DecodeError, RecursionError, UnicodeError) as error:
        raise InputError(f'{path}: {error}; it should read like {{"version": 1}}') from None
    if not 1 <= about.version <= layout.VERSION:
        raise InputError(
            f"{path}: the scenario has version {about.version}, and this freqctl reads versions "
            f"up to {layout.VERSION}; upgrade freqctl"
        )
    return about
