"""The fake cloud's driver, and how the cloud behind it is built from the options."""

import logging
import time
from collections.abc import Collection, Mapping
from dataclasses import fields
from datetime import UTC, datetime
from pathlib import Path

from oslo_config import cfg

from freqctl.clock import Clock, ScaledClock
from freqctl.conf import model, named_sections, where
from freqctl.demo import generated, replay
from freqctl.demo.agents import AgentOptions, Agents
from freqctl.demo.behaviour import Behaviour
from freqctl.demo.cluster import HostSetup
from freqctl.demo.world import World
from freqctl.drivers.cloud import Inventory, Move, MoveStatus
from freqctl.errors import ConfigError
from freqctl.model import Host

LOG = logging.getLogger(__name__)

MOST_SAMPLES_PER_S = 200  # of real time, that one process takes with ease
MOST_REPORTS_PER_S = 50
SHORTEST_TIMEOUT_S = 4.0  # of real time: a fast clock does not make the controller answer faster


class FakeDriver:
    """A `CloudDriver` with every optional call. The controller runs by its `clock`."""

    def __init__(self, world: World, agents: Agents | None = None) -> None:
        """`agents`, if given, start and end with this driver."""
        self.world = world
        self.agents = agents
        self.clock = world.clock

    def api_listening(self, controller_url: str) -> None:
        """Start the hosts' agents."""
        if self.agents:
            self.agents.start([controller_url])

    def inventory(self) -> Inventory:
        return self.world.inventory()

    def inventory_of(self, hosts: Collection[str]) -> Inventory:
        return self.world.inventory_of(list(hosts))

    def start_migration(self, move: Move) -> None:
        self.world.start_migration(move)

    def migration_status(self, move: Move) -> MoveStatus:
        return self.world.migration_status(move)

    def abort_migration(self, move: Move) -> None:
        self.world.abort_migration(move)

    def disable_host(self, host: str) -> None:
        self.world.disable_host(host)

    def enable_host(self, host: str) -> None:
        self.world.enable_host(host)

    def reclaim_host(self, host: str) -> None:
        self.world.reclaim_host(host)

    def waiting_vms(self) -> frozenset[str]:
        return self.world.waiting_vms()

    def place(self, vm: str, host: str) -> None:
        self.world.place(vm, host)

    def close(self) -> None:
        if self.agents:
            self.agents.close()


class _Factory:
    """The `fake` cloud driver's entry point, with the hooks that `drivers.cloud` describes."""

    starts_afresh = True

    @staticmethod
    def prepare_config(conf: cfg.ConfigOpts) -> None:
        fake = conf.fake
        # The paper's power follows what is allocated, so no curve of the busy share describes it.
        if not fake.hidden_curves and (fake.scenario or fake.profile == "paper"):
            conf.set_default("learn", False, group="curves")
        if not fake.unmetered_w:  # its RAPL sees the whole host
            conf.set_default("rest_of_host_w", 0, group="curves")
        replay.prepare(conf)

    def __call__(self, conf: cfg.ConfigOpts) -> FakeDriver:
        world, agents = assemble(conf)
        return FakeDriver(world, agents)


create = _Factory()


def assemble(conf: cfg.ConfigOpts, clock: Clock | None = None) -> tuple[World, Agents]:
    """Without a `clock` it gets a fast one, which runs from now on. Its agents wait for `start`."""
    fake = conf.fake
    regions = {name: site.region or "" for name, site in named_sections(conf, "site").items()}
    setups: dict[str, HostSetup] = {}
    if fake.scenario:
        scenario = replay.read(conf)
        start, hosts, lives = scenario.start, list(scenario.hosts), replay.lives(scenario)
        regions = {site.name: site.region for site in scenario.sites}
    else:
        profile = generated.PROFILES[fake.profile]
        start = clock.now() if clock else datetime.now(UTC)
        hosts = _generated_hosts(conf, regions, profile)
        if profile is generated.PRIVATE:
            hosts, setups = generated.as_private_cloud(hosts)
        if fake.hidden_curves:
            hosts = generated.with_server_curves(hosts, fake.seed)
        demand = generated.Demand(hosts, fake.occupancy, fake.lifetime_s, fake.seed, profile)
        lives = demand.lives(start)
    clock = clock or ScaledClock(start, time.time(), fake.speed)
    behaviour = Behaviour(**{f.name: fake[f.name] for f in fields(Behaviour) if f.name in fake})
    world = World(clock, hosts, behaviour=behaviour, lives=lives, regions=regions, setups=setups)
    _warn_if_too_fast(conf, len(hosts))
    return world, Agents(world, _agent_options(conf, world))


def _generated_hosts(
    conf: cfg.ConfigOpts, sites: Mapping[str, str], profile: generated.Profile
) -> list[Host]:
    if not sites:
        raise ConfigError(
            f"{where(conf, 'fake')}: the fake cloud has no site; add a [site:NAME] section with "
            "price_feed = generated and temperature_feed = generated, or set [fake] scenario"
        )
    return generated.hosts(
        list(sites), conf.fake.hosts_per_site, model.steps_mhz(conf), model.curve(conf), profile
    )


def _agent_options(conf: cfg.ConfigOpts, world: World) -> AgentOptions:
    fake = conf.fake
    if unknown := len(fake.agent_tokens.keys() - world.host_names):
        # Not named, as a misplaced colon or comma makes a name out of a token.
        raise ConfigError(
            f"{where(conf, 'fake', 'agent_tokens')}: {unknown} of these are for no host of the "
            f"fake cloud; write them as {min(world.host_names)}:TOKEN,…"
        )
    if fake.ca_file and not Path(fake.ca_file).is_file():
        raise ConfigError(f"{where(conf, 'fake', 'ca_file')}: there is no file {fake.ca_file}")
    return AgentOptions(
        sample_s=fake.sample_s,
        report_s=fake.report_s,
        http_timeout_s=max(SHORTEST_TIMEOUT_S, AgentOptions.http_timeout_s / fake.speed),
        tokens=fake.agent_tokens,
        ca_file=Path(fake.ca_file) if fake.ca_file else None,
    )


def _warn_if_too_fast(conf: cfg.ConfigOpts, hosts: int) -> None:
    fake = conf.fake
    most = min(MOST_SAMPLES_PER_S * fake.sample_s, MOST_REPORTS_PER_S * fake.report_s) / hosts
    if fake.speed > most:
        LOG.warning(
            "%s: at %g, the agents of %d hosts may fall behind and go stale. Lower it to %.2g, or "
            "raise sample_s and report_s.",
            where(conf, "fake", "speed"),
            fake.speed,
            hosts,
            most,
        )
