"""Builds a replay's terms and planners from the config and the command line."""

from collections.abc import Mapping
from typing import Any

from oslo_config import cfg

from freqctl import plugins
from freqctl.conf import model, planner
from freqctl.errors import ConfigError
from freqctl.model import Limits, Planner
from freqctl.scenario import Scenario
from freqctl.simulator import recorded
from freqctl.simulator.replay import Terms


def terms(
    conf: cfg.ConfigOpts,
    per_hour: int | None = None,
    no_cross_site: bool = False,
    max_overload: float | None = None,
) -> Terms:
    """The terms of `conf`, with the command line's limits in place of its own."""
    limits = Limits(
        migrations=conf.limits.migrations_per_hour if per_hour is None else per_hour,
        cross_site=conf.limits.cross_site is not False and not no_cross_site,
        max_slowdown=conf.limits.max_slowdown,
        max_overload=conf.limits.max_overload if max_overload is None else max_overload,
    )
    return Terms(
        costs=model.costs(conf),
        limits=limits,
        period_s=conf.controller.period_s,
        price_threshold=conf.controller.price_threshold,
        temperature_threshold_c=conf.controller.temperature_threshold_c,
    )


def build_planner(conf: cfg.ConfigOpts, name: str, scenario: Scenario) -> Planner:
    return planner_with(planner.options(conf, name), name, scenario)


def planner_with(options: Mapping[str, Any], name: str, scenario: Scenario) -> Planner:
    if name == recorded.NAME:
        return recorded.Recorded(
            {each.vm.id: each.host for each in scenario.lifetimes if each.host}
        )
    try:
        factory = plugins.load(plugins.PLANNERS, name, "--planner")
    except ConfigError as error:
        raise ConfigError(f"{error}. There is also the baseline {recorded.NAME!r}") from error
    try:
        built: Planner = factory(**options)
    except (TypeError, ValueError) as error:
        raise ConfigError(f"[planner] options: {name} does not take them ({error})") from error
    return built
