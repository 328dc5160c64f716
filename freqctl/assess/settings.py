"""The starting freqctl.conf, and each site's prices, cooling and carbon as it gives them.

The assessment runs on that file, so what is assessed is what the operator would install.
"""

import re
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from oslo_config import cfg

from freqctl import conf as config
from freqctl.assess.history import History
from freqctl.clock import iso
from freqctl.conf.limits import REAL_CLOUD_MIGRATIONS_PER_HOUR
from freqctl.errors import ConfigError, InputError
from freqctl.model import Host
from freqctl.scenario import SiteInputs
from freqctl.scenario.writer import spelled
from freqctl.signals.contracts import as_billed, read_contracts
from freqctl.signals.readers.csv_table import read_table
from freqctl.signals.readers.hints import listed
from freqctl.signals.readers.reader import checked_hints, read_file
from freqctl.signals.series import HISTORY, HOUR, Series
from freqctl.signals.site_feed import SiteFeed
from freqctl.signals.site_signals import site_feeds
from freqctl.signals.units import NoRate, Quantity, exchange_rate, split_unit

Sections = dict[str, dict[str, object]]

USUAL_PUE = 1.4
USUAL_CARBON_G_PER_KWH = 400
_DEFAULTS: Sections = {
    "planner": {"name": "leastcost"},
    "model": {"pricing": "fixed"},
    "limits": {
        "max_slowdown": 0.05,
        "migrations_per_hour": REAL_CLOUD_MIGRATIONS_PER_HOUR,
        "cross_site": False,
    },
}
_COPIED = ("planner", "model", "limits", "power", "ledger", "feeds", "nova")  # from --config
_ANY_SITE = "any"
_ACCOUNT: dict[str, object] = {
    "auth_url": "https://keystone.example.org/v3",
    "username": "freqctl",
    "password": "CHANGE-ME",
    "user_domain_name": "Default",
    "project_name": "service",
    "project_domain_name": "Default",
}
_HEAD = """\
# A first config, from `freqctl assess`. In observe mode freqctl only reads, and shows its plans.
# Fill it in as the comments say. docs/install.md goes on from here.

# Take the # off these lines, and make both secrets with `freqctl token new`.
#[token:admin]
#secret =
#roles = admin
#[api]
#agent_secrets =
# Agents on other machines also need these two. The file holds a certificate and its key.
#bind_host = 0.0.0.0
#tls_cert_file = /etc/freqctl/controller.pem
"""
# Each goes below the first section or option of that name.
_REMARKS = {
    "model": "With fixed pricing tenants pay the same at any speed, and [limits] protects them.",
    "nova": "It needs freqctl[openstack] and an admin account; see docs/openstack.md.",
    "password": "Fill in the account's password, and check the other lines of this section.",
    "cloud": "Copy that entry to /etc/openstack/clouds.yaml, and let the user freqctl read it.",
    "feeds": "Add the keys of services here.",
    "libvirt": "It needs freqctl[libvirt]. Check each host's name and uri; see docs/libvirt.md.",
    "site": "Each site needs such a section. Under Nova, name them after the availability zones.",
    "price_file": "Move that file to /etc/freqctl and keep it current, or use a feed; see "
    "docs/inputs.md.",
}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options that the operator gave, in files and as flags."""

    files: Sequence[str]  # --config
    flags: Sections  # these win over the files
    site_flags: Mapping[str, object]  # likewise, for each site

    def given(self) -> cfg.ConfigOpts:
        conf = config.load(self.files)
        for section, options in self.flags.items():
            for option, value in options.items():
                conf.set_override(option, value, section)
        return conf

    def site_names(self) -> list[str]:
        """Those that --config has."""
        return list(config.named_sections(self.given(), "site"))

    def checked(self) -> "Settings":
        """Finds a missing price, or a file that cannot be read, before the long part begins.

        Where the operator has named no currency, it becomes that of the prices.
        """
        try:
            self._check()
        except NoRate as error:
            if "currency" in _set_in(self.given()).get("model", {}):
                raise
            adopted = replace(self, flags=self.flags | {"model": {"currency": error.currency}})
            adopted._check()
            return adopted
        return self

    def _check(self) -> None:
        sites = self.site_names() or [_ANY_SITE]
        conf = self.load(self.text([Host(name="", site=x, cores=1, ram_gb=1) for x in sites], {}))
        for site in sites:
            _feeds(conf, site)
        read_contracts(conf)

    def text(self, hosts: Iterable[Host], regions: Mapping[str, str], nova: bool = True) -> str:
        """freqctl.conf for these hosts, with the `nova` driver or else with `libvirt`."""
        hosts, own = list(hosts), _set_in(self.given())
        sections: Sections = {
            "controller": {"cloud_driver": "nova" if nova else "libvirt", "mode": "observe"}
        }
        if nova:
            has_account = own.get("nova", {}).keys() & {"cloud", "auth_url"}
            sections["nova"] = {} if has_account else dict(_ACCOUNT)
        else:
            sections["libvirt"] = {"cpu_ratio": min(host.cpu_ratio for host in hosts)}
        for layer in (_DEFAULTS, own):
            for section, options in layer.items():
                if not section.startswith("site:"):
                    sections[section] = sections.get(section, {}) | options
        if (own_cores := max(h.own_cores * h.powers_off for h in hosts)) > 0.8:
            sections["power"] = {"max_own_cores": round(own_cores + 1)} | own.get("power", {})
        for site in sorted({host.site for host in hosts}):
            sections[f"site:{site}"] = self._site(site, own, regions.get(site))
        for host in () if nova else hosts:
            name = re.sub(r"[^\w.-]+", "-", host.name).strip("-.")
            uri = f"qemu+tls://{f'[{host.name}]' if host.name.count(':') > 1 else host.name}/system"
            sections[f"hypervisor:{name}"] = {"uri": uri, "site": host.site}
        return _file_text(sections)

    def load(self, text: str) -> cfg.ConfigOpts:
        """Read `text` after the operator's own files, which have the secrets that it lacks."""
        with tempfile.NamedTemporaryFile("w", encoding="utf-8", suffix=".conf") as file:
            file.write(text)
            file.flush()
            conf = config.load([*self.files, file.name])
        conf.set_override("config_file", list(self.files))  # errors name these, or no file
        return conf

    def _site(self, site: str, own: Sections, region: str | None) -> dict[str, object]:
        options, flags = own.get(f"site:{site}", {}), dict(self.site_flags)
        kinds = (_price_kinds(options), _price_kinds(flags))
        if all(kinds) and kinds[0] != kinds[1]:
            place = config.where(self.given(), f"site:{site}", min(kinds[0]))
            raise InputError(f"{place}: a flag gives the price too; remove one of the two")
        if "price_file" in flags:
            flags |= self._file_options(site)
        if not any(option.startswith("temperature_") for option in options):
            options = {"fixed_pue": USUAL_PUE} | options
        options = ({"region": region} if region else {}) | options | flags
        if not _price_kinds(options):
            others = [name.partition(":")[2] for name in own if name.startswith("site:")]
            has = f"--config has none for the site {site!r}, only for {listed(others)}"
            raise InputError(
                f"{has if others else 'no price is given'}; give --price PER_KWH, --prices FILE "
                "or --price-feed NAME"
            )
        return options

    def _file_options(self, site: str) -> dict[str, object]:
        """What the file feed must be told besides, if --prices is laid out as a scenario's are."""
        path, conf = Path(str(self.site_flags["price_file"])), self.given()
        hints = checked_hints(
            lambda name: self.site_flags.get(f"price_{name}"), "--", Quantity.PRICE
        )
        currency, more = conf.model.currency, dict[str, Any]()
        with suppress(InputError):
            first, *others = read_table(path, hints=hints).names
            if split_unit(first)[0] == "time" and not (hints.where or hints.column):
                has_unit = hints.unit or any(split_unit(name)[1] for name in (first, *others))
                more = {"timezone": hints.timezone or "UTC"}
                more |= {} if has_unit else {"unit": f"{currency}/kWh"}
                if len(others) > 1 and "site" not in others:
                    more["column"] = others[0] if site == _ANY_SITE else site
        reading = read_file(path, replace(hints, **more))
        exchange_rate(reading.currency or currency, currency, conf.feeds.currency_rates)
        return {f"price_{name}": value for name, value in more.items()}


def site_inputs(
    conf: cfg.ConfigOpts, sites: Sequence[str], history: History
) -> tuple[SiteInputs, ...]:
    start, end, findings = history.start, history.end, history.findings
    found, contracts = [], read_contracts(conf)
    said: dict[str, dict[str, list[str]]] = {}  # the sites, by topic and by sentence
    asked: dict[str, Series] = {}  # a service is asked once for all sites with the same options
    for name in sites:
        section, series = conf[f"site:{name}"], {}
        sentences = {"Cooling": f"a PUE of {section.fixed_pue or 0:g} (--pue)"}
        for quantity, feed in _feeds(conf, name).items():
            its_options = quantity, "latitude", "longitude", "timezone"
            key = repr([(x, section[x]) for x in section if x.startswith(its_options)])
            if key not in asked:
                asked[key] = _covering(feed, history)
            series[quantity] = paid = asked[key]
            if quantity == Quantity.PRICE:
                paid = as_billed(paid, contracts[name])
            topic, sentence = _described(conf, feed, paid.mean(start, end) or 0.0)
            sentences |= {topic: sentence} if topic != "Cooling" or not section.fixed_pue else {}
        if Quantity.CARBON not in series:
            series[Quantity.CARBON] = Series.constant(USUAL_CARBON_G_PER_KWH, start, end)
            sentences["Carbon"] = f"{USUAL_CARBON_G_PER_KWH} g/kWh, assumed (--carbon)"
        for topic, sentence in sentences.items():
            said.setdefault(topic, {}).setdefault(sentence, []).append(name)
        found.append(
            SiteInputs(
                name=name,
                prices=series[Quantity.PRICE],
                temperatures=series.get(Quantity.TEMPERATURE),
                carbon=series[Quantity.CARBON],
                fixed_pue=section.fixed_pue,
                region=section.region,
                contract=contracts[name],
            )
        )
    for topic in ("Price", "Cooling", "Carbon"):
        each = [
            f"{text} at {', '.join(names)}" if len(said[topic]) > 1 else text
            for text, names in said[topic].items()
        ]
        findings.assumed[topic] = f"{(text := '; '.join(each))[0].upper()}{text[1:]}."
    findings.assumed["Cooling"] += " Cooling is taken to fall in step with the hosts’ power."
    if any(site.contract.demand_price_per_kw_month for site in found):
        findings.assumed["Price"] += " What a lower peak saves in demand charges is left out."
    return tuple(found)


def _file_text(sections: Sections) -> str:
    lines, remarks = [_HEAD], dict(_REMARKS)

    def add(line: str, name: str) -> None:
        lines.append(f"{line}\n# {remarks.pop(name)}" if name in remarks else line)

    for section, options in sections.items():
        add(f"[{section}]", section.partition(":")[0])
        for option, value in options.items():
            add(f"{option} = {spelled(value).replace('$', '$$')}".replace("\n", "\n  "), option)
        lines.append("")
    return "\n".join(lines)


def _price_kinds(options: Mapping[str, object]) -> set[str]:
    return options.keys() & {"price_value", "price_file", "price_feed", "price_schedule"}


def _set_in(conf: cfg.ConfigOpts) -> Sections:
    """The options that are not left at their defaults, but for secrets."""
    secret = {
        option.dest for _, options in config.list_opts() for option in options if option.secret
    }
    unset = (cfg.Locations.opt_default, cfg.Locations.set_default)
    sections = {
        section: {
            option: "CHANGE-ME" if option in secret else conf[section][option]
            for option in conf[section]
            if (place := conf.get_location(option, section))
            and place.location not in unset
            and conf[section][option] is not None
            and (option not in secret or section == "nova")
        }
        for section in conf
        if section in _COPIED or section.startswith("site:")
    }
    return {section: options for section, options in sections.items() if options}


def _feeds(conf: cfg.ConfigOpts, site: str) -> dict[Quantity, SiteFeed]:
    try:
        return site_feeds(conf, site, datetime.now(UTC))
    except ConfigError as error:
        if isinstance(error.__context__, NoRate):
            raise NoRate(error.__context__.currency, str(error)) from None
        if not str(error).startswith("[site:"):
            raise
        # It is in none of the operator's files, so it came from a flag.
        text = str(error).replace(f"[site:{site}] price_file", "--prices")
        for option in ("feed", "area"):
            text = text.replace(f"[site:{site}] price_{option}", f"--price-{option}")
        raise ConfigError(text.replace(f"[site:{site}] price_", "--")) from None


def _covering(feed: SiteFeed, history: History) -> Series:
    """With the mean in each gap. Prices come with the weeks before, which the planner looks at."""
    start, end, findings = history.start, history.end, history.findings
    since = start - HISTORY if feed.quantity == Quantity.PRICE else start
    reading = feed.history(since, end + HOUR)
    series, what = reading.series.between(since, end), f"{feed.quantity} of {feed.site}"
    findings.missing += [note for note in reading.notes if note not in findings.missing]
    parts = series.between(start, end).intervals()
    known_s = sum(
        min(until, end.timestamp()) - max(at, start.timestamp()) for at, until, _ in parts
    )
    share = known_s / (end - start).total_seconds()
    if share < 0.5 and (feed.quantity == Quantity.PRICE or not reading.series):
        has = reading.series and f"{iso(reading.series.start)} until {iso(reading.series.end)}"
        raise InputError(
            f"the {what} is known for {has or 'no time'}, but the history runs from {iso(start)} "
            f"until {iso(end)}; give values for that time, a flat --price, or --start and --end"
        )
    if share < 1 - 1e-9:
        usual = series.mean(start, end) or sum(reading.series.values) / len(reading.series)
        findings.missing.append(f"The {what} is its mean for {1 - share:.1%} of the time.")
        return Series.constant(usual, start, end).updated(series)
    return series


def _described(conf: cfg.ConfigOpts, feed: SiteFeed, mean: float) -> tuple[str, str]:
    section = conf[f"site:{feed.site}"]
    file = section[f"{feed.quantity}_file"]
    origin = f" on average, from {Path(file).name if file else f'the feed {feed.name}'}"
    origin = ", flat" if feed.name == "fixed" else origin + ", invented" * feed.traits.generated
    if feed.quantity == Quantity.PRICE:
        if feed.name != "fixed":
            origin += ", with fees" if section.grid_fee_per_kwh else ", with no --grid-fee"
        return "Price", f"{mean:.4g} {conf.model.currency}/kWh{origin}"
    if feed.quantity == Quantity.CARBON:
        return "Carbon", f"{mean:.0f} g/kWh{origin}"
    return "Cooling", f"with outside air of {mean:.0f} °C{origin}"
