"""The operator's `[scope]`: which hosts and VMs freqctl may touch, and at which hours."""

import fnmatch
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime, tzinfo

from oslo_config import cfg

from freqctl.conf import named_sections, where
from freqctl.drivers.cloud import CloudHost, Inventory
from freqctl.errors import ConfigError
from freqctl.hours import Hours, parse_hours
from freqctl.model import VM
from freqctl.signals.readers.zones import parse_zone

_Names = Mapping[str, Iterable[str]]  # what a host or VM is called, by kind of name


def _names_of_host(found: CloudHost) -> _Names:
    zone = found.zone or found.host.site
    return {"zones": [zone], "aggregates": found.aggregates, "hosts": [found.host.name]}


def _names_of_vm(vm: VM) -> _Names:
    """Not its name, which is the tenant's to choose."""
    return {"projects": [vm.project], "servers": [vm.id]}


class Scope:
    def __init__(self, conf: cfg.ConfigOpts) -> None:
        options = (name for name in conf.scope if name.startswith(("include_", "exclude_")))
        self._patterns = {name: found for name in options if (found := _listed(conf, name))}
        self._any_of = {
            option: re.compile("|".join(map(fnmatch.translate, patterns)))
            for option, patterns in self._patterns.items()
        }

    def has_host(self, found: CloudHost) -> bool:
        return not self._any_of or self._has(_names_of_host(found))

    def has_vm(self, vm: VM) -> bool:
        return not self._any_of or self._has(_names_of_vm(vm))

    def unmatched(self, inventory: Inventory) -> Iterator[str]:
        """A sentence for each entry that names nothing: a mistyped exclusion protects nobody."""
        if not self._patterns:
            return
        known: dict[str, set[str]] = {}
        for names in (*map(_names_of_host, inventory.hosts), *map(_names_of_vm, inventory.vms)):
            for kind, values in names.items():
                known.setdefault(kind, set()).update(values)
        for option, patterns in self._patterns.items():
            values = known.get(option.partition("_")[2], set())
            for pattern in patterns:
                if pattern not in values and not fnmatch.filter(values, pattern):
                    yield f"[scope] {option}: {pattern} names nothing in the cloud"

    def _has(self, names: _Names) -> bool:
        def matches(verb: str) -> list[bool]:
            return [
                any(map(pattern.match, values))
                for kind, values in names.items()
                if (pattern := self._any_of.get(f"{verb}_{kind}"))
            ]

        included = matches("include")
        return (not included or any(included)) and not any(matches("exclude"))


@dataclass(frozen=True, slots=True)
class Windows:
    """The hours at which one kind of step may start. Without any, it always may."""

    hours: tuple[Hours, ...] = ()
    timezones: Mapping[str, tzinfo] = field(default_factory=dict)  # by site

    def are_open(self, site: str, now: datetime) -> bool:
        local = now.astimezone(self.timezones.get(site, UTC))
        return not self.hours or any(each.include(local) for each in self.hours)


def read_windows(conf: cfg.ConfigOpts, option: str) -> Windows:
    hours = []
    for text in _listed(conf, option):
        if (parsed := parse_hours(text)) is None:
            raise ConfigError(
                f"{where(conf, 'scope', option)}: {text!r} is not like 'Mon-Fri 22:00-06:00', "
                "with times in steps of 5 minutes"
            )
        hours.append(parsed)
    timezones = {}
    for site, section in named_sections(conf, "site").items():
        if hours and section.timezone:
            try:
                timezones[site] = parse_zone(section.timezone)
            except ValueError as error:
                place = where(conf, f"site:{site}", "timezone")
                raise ConfigError(f"{place}: {section.timezone!r} is {error}") from error
    return Windows(tuple(hours), timezones)


def _listed(conf: cfg.ConfigOpts, option: str) -> list[str]:
    """A long list may go on over several lines, with or without commas."""
    lines = (line.strip() for entry in conf.scope[option] for line in entry.splitlines())
    return [line for line in lines if line]
