"""Builds a controller from its config."""

import os
import socket
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from oslo_config import cfg
from oslo_log import log
from oslo_policy import opts as policy_opts

from freqctl import conf as config
from freqctl import plugins
from freqctl.api import app
from freqctl.api.auth import Auth
from freqctl.api.policy import Policy
from freqctl.api.routing import Services
from freqctl.api.server import Server, tls_context
from freqctl.clock import Clock, SystemClock
from freqctl.cmd.api_process import ApiProcess
from freqctl.conf import database as database_conf
from freqctl.conf import planner as planner_conf
from freqctl.conf import where
from freqctl.controller import settings
from freqctl.controller.leader import LeaderParts
from freqctl.controller.leader.election import Election, SingleController
from freqctl.controller.leader.service import Service
from freqctl.controller.requests.commands import Commands
from freqctl.controller.requests.placements import PlacementAdvisor
from freqctl.controller.requests.reports import ReportReceiver
from freqctl.controller.settings import Settings
from freqctl.controller.view import ViewCache
from freqctl.db import Database, migrations
from freqctl.drivers.cloud import CloudDriver
from freqctl.drivers.power import PowerDriver
from freqctl.errors import ConfigError
from freqctl.ledger import Ledger, cloudkitty
from freqctl.model import Planner
from freqctl.signals.site_signals import SiteSignals

if TYPE_CHECKING:
    from freqctl.controller.leader.lock_election import LockElection


def load_config(files: Sequence[str]) -> cfg.ConfigOpts:
    conf = cfg.ConfigOpts()
    log.register_options(conf)
    policy_opts.set_defaults(conf)
    config.load(files, conf)
    factory = None
    if conf.controller.cloud_driver:
        with suppress(ConfigError):  # the commands that need the driver say that it is missing
            factory = _cloud_factory(conf)
    if prepare_config := getattr(factory, "prepare_config", None):
        prepare_config(conf)
    return conf


def check(conf: cfg.ConfigOpts) -> tuple[str, ...]:
    """Raise what `running` would, short of contacting anything. Return the warnings."""
    warnings = settings.from_conf(conf).warnings
    _planner(conf)
    Auth(conf).wrap(lambda environ, start_response: [])
    Policy(conf)
    tls_context(conf)
    SiteSignals(conf, SystemClock())
    cloudkitty.create(conf, SystemClock())
    if conf.database.connection and not conf.database.connection.startswith("sqlite"):
        Database(conf.database.connection).close()
    if conf.coordination.backend_url:
        _lock_election(conf)
    with closing(_cloud_factory(conf)(conf)) as cloud:
        _power(conf, cloud)
    return warnings


@contextmanager
def running(conf: cfg.ConfigOpts, on_failure: Callable[[], None]) -> Iterator[str]:
    """A controller, and its URL. After calling `on_failure`, it raises when the block ends."""
    checked, planner = settings.from_conf(conf), _planner(conf)
    auth, pusher = Auth(conf), cloudkitty.create(conf, SystemClock())
    with ExitStack() as cleanup:
        if getattr(_cloud_factory(conf), "starts_afresh", False):
            # The cloud is new at each start, so nothing stored about an earlier one would fit it.
            folder = cleanup.enter_context(TemporaryDirectory(prefix="freqctl-"))
            conf.set_default("state_path", folder)
        api = cleanup.enter_context(closing(ApiProcess(partial(_serve, conf, auth))))
        parts = _parts(conf, checked, planner, cleanup)
        election = cleanup.enter_context(closing(_election(conf, parts.database)))
        migrations.require_current(parts.database)

        url = api.start(parts.clock, when_ended=on_failure)
        service = Service(parts, election, f"{socket.gethostname()}:{os.getpid()}")
        service.start()
        if api_listening := getattr(parts.cloud, "api_listening", None):
            api_listening(url)
        cleanup.callback(service.stop)
        if pusher:
            cleanup.enter_context(pusher.running(parts.database))
        yield url
        api.check()


def services(conf: cfg.ConfigOpts, clock: Clock, database: Database) -> Services:
    """What the API needs. It never talks to the cloud."""
    checked, views = settings.from_conf(conf), ViewCache()
    return Services(
        conf=conf,
        settings=checked,
        clock=clock,
        database=database,
        views=views,
        policy=Policy(conf),
        reports=ReportReceiver(checked, clock, database, Ledger(conf, clock), views),
        advisor=PlacementAdvisor(_planner(conf)),
        commands=Commands(checked, clock, database, views),
    )


def _serve(conf: cfg.ConfigOpts, auth: Auth, clock: Clock, cleanup: ExitStack) -> str:
    database = cleanup.enter_context(closing(Database(database_conf.url(conf))))
    server = Server(conf, app.create(services(conf, clock, database), auth, os.getppid()))
    server.start()
    cleanup.callback(server.stop)
    return server.url


def _parts(
    conf: cfg.ConfigOpts, checked: Settings, planner: Planner, cleanup: ExitStack
) -> LeaderParts:
    cloud = cleanup.enter_context(closing(_cloud_factory(conf)(conf)))
    clock: Clock = getattr(cloud, "clock", None) or SystemClock()
    signals = SiteSignals(conf, clock)
    parts = LeaderParts(
        settings=checked,
        clock=clock,
        cloud=cloud,
        power=_power(conf, cloud),
        database=cleanup.enter_context(closing(Database(database_conf.url(conf)))),
        signals=signals,
        planner=planner,
        ledger=Ledger(conf, clock),
    )
    signals.start()
    cleanup.callback(signals.stop)
    return parts


def _election(conf: cfg.ConfigOpts, database: Database) -> Election:
    if not conf.coordination.backend_url:
        return SingleController(database)
    election = _lock_election(conf)
    election.start(database)
    return election


def _lock_election(conf: cfg.ConfigOpts) -> "LockElection":
    group, option = conf.coordination, where(conf, "coordination", "backend_url")
    if database_conf.url(conf).startswith("sqlite"):
        raise ConfigError(f"{option}: several controllers need MariaDB or PostgreSQL in [database]")
    if not group.backend_url.startswith(("etcd3+http://", "etcd3+https://", "redis://")):
        raise ConfigError(f"{option}: must begin with etcd3+http://, etcd3+https:// or redis://")
    try:
        from freqctl.controller.leader.lock_election import LockElection

        return LockElection(group.backend_url, group.lock_name, group.timeout_s)
    except ImportError as error:
        raise ConfigError(f"{option}: {error}; install freqctl's ha extra") from error
    except ValueError as error:
        raise ConfigError(f"{option}: not a URL that tooz can use") from error


def _planner(conf: cfg.ConfigOpts) -> Planner:
    name = conf.planner.name
    factory = plugins.load(plugins.PLANNERS, name, where(conf, "planner", "name"))
    planner: Planner = factory(**planner_conf.options(conf, name))
    return planner


def _cloud_factory(conf: cfg.ConfigOpts) -> Any:
    option = where(conf, "controller", "cloud_driver")
    return plugins.load(plugins.CLOUD_DRIVERS, conf.controller.cloud_driver, option)


def _power(conf: cfg.ConfigOpts, cloud: CloudDriver) -> PowerDriver:
    factory = plugins.load(plugins.POWER_DRIVERS, conf.power.driver, where(conf, "power", "driver"))
    power: PowerDriver = factory(conf, cloud)
    return power
