"""The interface of feeds. A plugin in `freqctl.feeds` is a function `create(context) -> Feed`.

Of these types, plugins may rely on what docs/inputs.md lists under "Write a feed".
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Protocol

from oslo_config import cfg

from freqctl import conf as config
from freqctl.errors import ConfigError, FreqctlError
from freqctl.signals.series import Reading, Series
from freqctl.signals.units import Quantity

__all__ = [
    "Feed",
    "FeedContext",
    "FeedError",
    "Quantity",
    "RateLimited",
    "Reading",
    "Series",
    "Traits",
]


class FeedError(FreqctlError):
    """A feed has nothing to give for now. The operator sees the message, so it holds no key."""


class RateLimited(FeedError):
    """No site may ask this feed again for `wait_s`."""

    def __init__(self, message: str, wait_s: float) -> None:
        super().__init__(message)
        self.wait_s = wait_s


@dataclass(frozen=True, kw_only=True)
class Traits:
    """How a feed must be asked, and how far its values can be trusted."""

    refresh_s: float | None  # None for a formula: it does no I/O, and is evaluated when needed
    remote: bool = False  # a service: its replies add up, and a failure backs off
    known_ahead: bool = False  # planners may see its future prices
    generated: bool = False  # its values are invented
    currency: str | None = None  # where known beforehand, so that a missing rate stops the start
    shared: bool = False  # sites that give it the same options share one request
    request_gap_s: float = 0.25  # the least time between two requests to the service


class Feed(Protocol):
    """A source of one site's prices, temperatures or carbon intensities."""

    @property
    def traits(self) -> Traits: ...

    def read(self, start: datetime, end: datetime) -> Reading:
        """What it has for the period, or more, or less. Raises FeedError or InputError."""


@dataclass(frozen=True)
class FunctionFeed:
    """A feed that keeps no state, and so needs no class of its own."""

    traits: Traits
    read: Callable[[datetime, datetime], Reading]


class FeedContext:
    """What a feed is created for: a site, a quantity, and the options for them."""

    def __init__(self, conf: cfg.ConfigOpts, site: str, quantity: Quantity) -> None:
        self.conf = conf
        self.site = site
        self.quantity = quantity
        self.section = f"site:{site}"
        # What the feed has asked for. When one of these changes, its cache is void.
        self.used: dict[str, Any] = {}

    def option(self, name: str, needed_for: str | None = None) -> Any:
        """`[site:NAME] QUANTITY_name`. With `needed_for`, which says what it is, it must be set."""
        return self.site_option(f"{self.quantity}_{name}", needed_for)

    def site_option(self, name: str, needed_for: str | None = None) -> Any:
        section = self.conf[self.section]
        value = self.used[name] = section[name] if name in section else None  # noqa: SIM401
        if needed_for and value in (None, ""):
            raise self.error(name, f"must be set: {needed_for}")
        return value

    def plugin_options(self, section: str, options: Sequence[cfg.Opt]) -> dict[str, Any]:
        """The values of a plugin's own `options`, in a section whose name begins `plugin_`."""
        self.conf.register_opts(options, section)
        values = {}
        for option in options:
            place = config.where(self.conf, section, option.dest)
            try:
                values[option.dest] = self.conf[section][option.dest]
            except (cfg.Error, ValueError) as error:
                reason = "not valid" if option.secret else str(error).rpartition("valid: ")[2]
                raise ConfigError(f"{place}: {reason}") from None
            if option.required and values[option.dest] is None:
                raise ConfigError(f"{place}: must be set")
            if not option.secret:
                self.used[f"{section}.{option.dest}"] = values[option.dest]
        return values

    def require(self, quantity: Quantity) -> None:
        """For a feed that has only `quantity` to give."""
        if self.quantity != quantity:
            raise self.error(f"{self.quantity}_feed", f"this feed gives only the {quantity}")

    def error(self, option: str, problem: str) -> ConfigError:
        return ConfigError(f"{config.where(self.conf, self.section, option)}: {problem}")
