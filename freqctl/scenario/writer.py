"""Writes a scenario as a folder or an archive. `read` gives the folder back unchanged."""

import csv
import io
import json
import math
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict
from datetime import UTC, datetime, timedelta
from functools import cache
from pathlib import Path

from oslo_config import cfg

from freqctl import conf as options
from freqctl.conf import limits as limits_conf
from freqctl.conf import model
from freqctl.errors import InputError
from freqctl.model import VM, Contract, Host, Limits, MeasuredCurve, PowerCurve
from freqctl.scenario import layout
from freqctl.scenario.contents import Lifetime, Scenario
from freqctl.scenario.reader import About
from freqctl.signals.readers.limits import MAX_TABLE_BYTES
from freqctl.signals.series import HOUR_S, Series

Row = Mapping[str, object]

_FINEST_STEP_S = 60


def exact_iso(moment: datetime) -> str:
    """Like `clock.iso`, but it keeps a fraction of a second."""
    return moment.astimezone(UTC).isoformat().replace("+00:00", "Z")


def require_unused(folder: Path) -> None:
    """Nothing is overwritten, and no table of an earlier scenario is left among the new ones."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder}: it exists and is not an empty folder; name a new one")


def write(scenario: Scenario, folder: str | Path, conf: cfg.ConfigOpts | None = None) -> None:
    save(files(scenario, options.load() if conf is None else conf), Path(folder))


def save(texts: Mapping[str, str], folder: Path) -> None:
    """All of the files or none: a scenario that lacks an optional one would still simulate."""
    require_unused(folder)
    folder.mkdir(parents=True, exist_ok=True)
    try:
        for name, text in texts.items():
            (folder / name).write_text(text, encoding="utf-8", newline="")
    except BaseException:
        for name in texts:
            (folder / name).unlink(missing_ok=True)
        raise


def pack(texts: Mapping[str, str]) -> bytes:
    """The files as one zip archive, which is how the API hands them over."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in texts.items():
            archive.writestr(name, text)
    return buffer.getvalue()


def unpack(data: bytes, source: str) -> dict[str, str]:
    """Only the files that a scenario has, so that no name in the archive becomes a path."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            entries = [entry for entry in archive.infolist() if entry.filename in layout.FILES]
            if any(entry.file_size > MAX_TABLE_BYTES for entry in entries):
                raise InputError(f"{source}: the scenario is too large; export a shorter time")
            texts = {entry.filename: archive.read(entry).decode() for entry in entries}
    except (zipfile.BadZipFile, zlib.error, UnicodeError):
        texts = {}
    if layout.HOSTS not in texts:
        raise InputError(f"{source}: the reply is not a scenario; see --url")
    return texts


def files(scenario: Scenario, conf: cfg.ConfigOpts, limits: Limits | None = None) -> dict[str, str]:
    """The model and the limits of `conf` go with it. Hosts name only what differs from those."""
    is_new = any(_shape(host.curve) for host in scenario.hosts)
    is_new = is_new or any(_terms(site.contract) for site in scenario.sites)
    version = layout.VERSION if is_new or any(x.vm.avoid for x in scenario.lifetimes) else 1
    texts = {
        layout.ABOUT: json.dumps(asdict(About(version, scenario.description))) + "\n",
        layout.OPTIONS: _options(conf, limits),
        **{name: _table(list(rows)) for name, rows in _tables(scenario, conf).items()},
        layout.USAGE: _usage(scenario.lifetimes),
    }
    money = "" if conf.model.currency == "USD" else f" [{conf.model.currency}/kWh]"
    for name, unit, series in (
        (layout.PRICES, money, {site.name: site.prices for site in scenario.sites}),
        (layout.DAY_AHEAD, money, {site.name: site.day_ahead for site in scenario.sites}),
        (layout.TEMPERATURES, "", {site.name: site.temperatures for site in scenario.sites}),
        (layout.CARBON, "", {site.name: site.carbon for site in scenario.sites}),
    ):
        if known := {site: each for site, each in series.items() if each}:
            texts[name] = _csv([f"time{unit}", *known], _in_even_steps(list(known.values())))
    return {name: text for name, text in texts.items() if text}


def _options(conf: cfg.ConfigOpts, limits: Limits | None) -> str:
    """scenario.conf: the options of [model] and [limits] that are not at their defaults.

    A real cloud has other defaults than a simulation, so a controller gives the `limits` in force.
    """
    sections = []
    for topic in (model, limits_conf):
        values = dict(conf[topic.GROUP.name])
        if topic is limits_conf and limits:
            values |= {"migrations_per_hour": limits.migrations, "cross_site": limits.cross_site}
        lines = [
            f"{option.dest} = {spelled(values[option.dest])}\n"
            for option in topic.OPTS
            if values[option.dest] != option.default
        ]
        if lines:
            sections.append(f"[{topic.GROUP.name}]\n{''.join(lines)}")
    return "\n".join(sections)


def spelled(value: object) -> str:
    """An option's value as a config file has it."""
    if isinstance(value, dict):
        return ",".join(f"{key}:{each}" for key, each in value.items())
    if isinstance(value, bool):
        return str(value).lower()
    return ",".join(map(str, value)) if isinstance(value, list) else str(value)


def _tables(scenario: Scenario, conf: cfg.ConfigOpts) -> dict[str, Iterable[Row]]:
    usual = Host(
        name="",
        site="",
        cores=0,
        ram_gb=0,
        curve=model.curve(conf),
        steps_mhz=model.steps_mhz(conf),
    )
    curves: dict[MeasuredCurve, str] = {}
    pools: dict[str, set[str]] = defaultdict(set)
    for host in scenario.hosts:
        if host.pool:
            pools[host.pool].add(host.name)
        if isinstance(host.curve, MeasuredCurve):
            curves.setdefault(host.curve, f"curve{len(curves) + 1}")
    return {
        layout.HOSTS: (_host_row(host, usual, curves) for host in scenario.hosts),
        layout.CURVES: (
            {"curve": name, "mhz": mhz, "idle_w": idle_w, "peak_w": peak_w} | _shape(curve)
            for curve, name in curves.items()
            for mhz, idle_w, peak_w in zip(curve.mhz, curve.idle_w, curve.peak_w, strict=True)
        ),
        layout.SITES: (
            {"site": site.name, "region": site.region, "pue": site.fixed_pue}
            | _terms(site.contract)
            for site in scenario.sites
            if site.region or site.fixed_pue or _terms(site.contract)
        ),
        layout.VMS: (_vm_row(lifetime, pools) for lifetime in scenario.lifetimes),
    }


def _usage(lifetimes: Iterable[Lifetime]) -> str:
    """It may have millions of rows, with few different times."""
    stamp, parts = cache(exact_iso), []
    for each in lifetimes:
        name = _csv([each.vm.id], ()).removesuffix("\n")
        rows = [f"{name},{stamp(time)},{_cell(usage)}\n" for time, usage in each.usage]
        parts.append("".join(rows))
    return "".join(["vm,time,usage\n", *parts]) if any(parts) else ""


def _shape(curve: PowerCurve) -> dict[str, object]:
    if not isinstance(curve, MeasuredCurve):
        return {}
    return _unusual(curve, MeasuredCurve((), (), ()), layout.CURVE_SHAPE)


def _terms(contract: Contract) -> dict[str, object]:
    terms = _unusual(contract, Contract(), [*layout.CONTRACT_NUMBERS, *layout.CONTRACT_TEXTS])
    if contract.hedged_share:
        terms["hedged_price_per_kwh"] = contract.hedged_price_per_kwh
    if contract.fee_schedule:
        terms["fee_schedule"] = ", ".join(contract.fee_schedule.strip().splitlines())
        terms["timezone"] = contract.timezone
    return terms


def _unusual(value: object, usual: object, fields: Iterable[str]) -> dict[str, object]:
    pairs = ((name, getattr(value, name)) for name in fields)
    return {name: field for name, field in pairs if field != getattr(usual, name)}


def _host_row(host: Host, usual: Host, curves: Mapping[MeasuredCurve, str]) -> Row:
    row = {"host": host.name, "site": host.site, "cores": host.cores, "ram_gb": host.ram_gb}
    row |= _unusual(
        host, usual, [*layout.HOST_NUMBERS, *layout.HOST_FLAGS, "state", "steps_mhz", "pool"]
    )
    if isinstance(host.curve, MeasuredCurve):
        return row | {"steps_mhz": host.steps_mhz, "curve": curves[host.curve]}
    return row | _unusual(host.curve, usual.curve, layout.CUBIC_NUMBERS)


def _vm_row(lifetime: Lifetime, pools: Mapping[str, set[str]]) -> Row:
    vm = lifetime.vm
    row = {"vm": vm.id, "start": lifetime.start, "end": lifetime.end}
    row |= {"cores": vm.cores, "ram_gb": vm.ram_gb, "beta": vm.beta}
    row |= _unusual(vm, VM(id="", cores=0, ram_gb=0), [*layout.VM_NUMBERS, *layout.VM_FLAGS])
    if lifetime.host:
        row["host"] = lifetime.host
    if vm.sites:
        row["sites"] = layout.SITE_SEPARATOR.join(sorted(vm.sites))
    if vm.avoid:
        whole = [pool for pool, hosts in pools.items() if hosts <= vm.avoid]
        others = vm.avoid.difference(*(pools[pool] for pool in whole))
        row["avoid"] = layout.SITE_SEPARATOR.join([*whole, *sorted(others)])
    if vm.group:
        row["group"] = vm.group.name
        row |= {"group_together": vm.group.together, "group_max_per_host": vm.group.max_per_host}
    return row


def _table(rows: Sequence[Row]) -> str:
    header = list(dict.fromkeys(name for row in rows for name in row))
    return _csv(header, (map(row.get, header) for row in rows)) if rows else ""


def _in_even_steps(columns: Sequence[Series]) -> Iterator[list[object]]:
    """Rows that are evenly spaced, since their spacing tells the reader how long each holds."""
    start, end = min(each.start for each in columns), max(each.end for each in columns)
    edges_s = {edge for each in columns for edge in (*each.starts_s, *each.ends_s)}
    step_s = math.gcd(HOUR_S, *(round(edge - start.timestamp()) for edge in edges_s))
    step = timedelta(seconds=max(step_s, _FINEST_STEP_S))
    for number in range(math.ceil((end - start) / step)):
        time = start + number * step
        yield [time, *(each.mean(time, time + step) for each in columns)]


def _csv(header: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    writer.writerows(map(_cell, row) for row in rows)
    return text.getvalue()


def _cell(value: object) -> str:
    match value:
        case None:
            return ""
        case bool():
            return str(value).lower()
        case float():
            return str(value).removesuffix(".0")
        case datetime():
            return exact_iso(value)
        case tuple():
            return " ".join(map(str, value))
    return str(value)
