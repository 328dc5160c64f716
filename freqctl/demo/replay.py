"""Plays a scenario's folder in the fake cloud."""

import logging
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

from oslo_config import cfg

from freqctl import scenario as scenarios
from freqctl.clock import iso
from freqctl.conf import sites, where
from freqctl.demo.world import Lifetime
from freqctl.errors import ConfigError
from freqctl.model import Contract
from freqctl.scenario import Scenario, SiteInputs, layout
from freqctl.signals.contracts import TERMS
from freqctl.signals.series import Series

LOG = logging.getLogger(__name__)


def _folder(conf: cfg.ConfigOpts) -> Path:
    folder = Path(conf.fake.scenario)
    if not folder.is_dir():
        raise ConfigError(
            f"{where(conf, 'fake', 'scenario')}: {folder} is not a folder; "
            "a relative path starts at the folder of the config file"
        )
    return folder


def read(conf: cfg.ConfigOpts, notes: list[str] | None = None) -> Scenario:
    return scenarios.read(_folder(conf), conf, notes)


def lives(scenario: Scenario) -> Iterator[Lifetime]:
    """VMs that are there at the start keep the hosts that they name. Later ones are requests."""
    for lifetime in sorted(scenario.lifetimes, key=lambda lifetime: lifetime.start):
        host = lifetime.host if lifetime.start == scenario.start else None
        vm = replace(lifetime.vm, host=host)
        yield Lifetime(vm=vm, start=lifetime.start, end=lifetime.end, loads=lifetime.usage)


def prepare(conf: cfg.ConfigOpts) -> None:
    """Give each site of `[fake] scenario` a `[site:NAME]` section. What the user set there stays.

    The feeds get plain copies of the series, so they cannot read the tables in another way than
    the simulator does.
    """
    if not conf.fake.scenario:
        return
    notes: list[str] = []
    scenario = read(conf, notes)
    own_options = _folder(conf) / layout.OPTIONS
    if own_options.is_file() and not any(map(own_options.samefile, conf.config_file)):
        notes.append(f"{own_options} is not in use; to use it, pass it with --config as well")
    if scenario.description:  # the feeds cannot tell that a file's values were generated
        notes.append(f"The scenario says of itself: {scenario.description}")
    for note in notes:
        LOG.warning("%s", note)
    copies = Path(tempfile.mkdtemp(prefix="freqctl-replay-"))
    weakref.finalize(conf, shutil.rmtree, copies, ignore_errors=True)
    for number, site in enumerate(scenario.sites):
        _register(conf, site, copies / str(number))


def _register(conf: cfg.ConfigOpts, site: SiteInputs, folder: Path) -> None:
    section = f"{sites.PREFIX}:{site.name}"
    conf.register_opts(sites.NAMED_OPTS, section)
    conf.set_default("region", site.region, section)
    conf.set_default("fixed_pue", site.fixed_pue, section)
    for term in TERMS:
        if site.contract != Contract() and (value := getattr(site.contract, term)) is not None:
            conf.set_default(term, str(value) if term == "timezone" else value, section)
    folder.mkdir()
    for quantity, series, unit in [
        ("price", site.prices, f"{conf.model.currency}/kWh"),
        ("temperature", site.temperatures, "C"),
        ("carbon", site.carbon, "g/kWh"),
    ]:
        chosen = [conf[section][f"{quantity}_{option}"] for option in ("feed", "file", "value")]
        if series is not None and chosen == [None, None, None]:
            path = folder / f"{quantity}.csv"
            path.write_text(_as_csv(series), encoding="utf-8")
            conf.set_default(f"{quantity}_file", str(path), section)
            conf.set_default(f"{quantity}_unit", unit, section)


def _as_csv(series: Series) -> str:
    def time(unix_s: float) -> str:
        return iso(datetime.fromtimestamp(unix_s, UTC))

    rows = zip(series.starts_s, series.ends_s, series.values, strict=True)
    lines = (f"{time(start_s)},{time(end_s)},{value:.9f}\n" for start_s, end_s, value in rows)
    return "start,end,value\n" + "".join(lines)
