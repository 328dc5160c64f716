"""Switches the hosts of the fake cloud."""

import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from oslo_config import cfg

from freqctl.conf import where
from freqctl.demo.driver import FakeDriver
from freqctl.demo.hardware import wall_watts
from freqctl.drivers.cloud import CloudDriver, CloudError
from freqctl.drivers.power import PowerDriver, PowerError, PowerRefused
from freqctl.errors import ConfigError


class FakePower:
    """A `PowerDriver` whose BMCs are as slow, silent or limited as `World.set_bmc` made them."""

    thread_safe = True

    def __init__(self, cloud: FakeDriver) -> None:
        self._world = cloud.world

    def manages(self, host: str) -> bool:
        return host in self._world.host_names

    def check(self, host: str) -> None:
        with self._calling(host, "check"):
            pass

    def is_on(self, host: str) -> bool:
        with self._calling(host, "is_on"):
            return self._world.is_on(host)

    def power_on(self, host: str) -> None:
        with self._calling(host, "power_on"):
            self._world.power_on(host)

    def shut_down(self, host: str) -> None:
        with self._calling(host, "shut_down"):
            self._world.shut_down(host)

    def watts(self, host: str) -> float:
        """In whole watts, as BMCs give them."""
        world = self._world
        with self._calling(host, "watts"):
            watts = wall_watts(world.hosts[host], world.truth(host))
        draw = random.Random(f"{world.behaviour.seed} {host} {world.clock.now()}")
        return max(1, round(watts * draw.gauss(1, world.behaviour.meter_noise)))

    @contextmanager
    def _calling(self, host: str, call: str) -> Iterator[None]:
        """A slow BMC acts at once, and is slow to say so."""
        try:
            bmc = self._world.bmc(host, call)
            is_refused = call in ("check", "shut_down") and not bmc.graceful_shutdown
            if not (bmc.silent or is_refused):
                yield
        except CloudError as error:
            raise PowerError(str(error)) from error
        if bmc.delay_s:
            self._world.clock.wait(threading.Event(), bmc.delay_s)
        if bmc.silent:
            raise PowerError(f"the BMC of {host} does not answer")
        if is_refused:
            raise PowerRefused(f"the BMC of {host} offers no GracefulShutdown")


def create(conf: cfg.ConfigOpts, cloud: CloudDriver) -> PowerDriver:
    if not isinstance(cloud, FakeDriver):
        raise ConfigError(
            f"{where(conf, 'power', 'driver')}: fake switches only the hosts of the fake cloud; "
            "use redfish or none"
        )
    return FakePower(cloud)
