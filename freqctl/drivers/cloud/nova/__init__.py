"""The driver for OpenStack Nova. docs/openstack.md says what it reads and what it does."""

from oslo_config import cfg

from freqctl.clock import SystemClock
from freqctl.drivers.cloud.nova.constraints import ServerSettings
from freqctl.drivers.cloud.nova.driver import NovaDriver
from freqctl.drivers.cloud.nova.inventory import InventoryReader
from freqctl.drivers.cloud.nova.login import regions


def create(conf: cfg.ConfigOpts) -> NovaDriver:
    """Check the options. The cloud is first called when something is asked of it."""
    found, settings, clock = regions(conf), ServerSettings(conf), SystemClock()
    readers = [
        InventoryReader(region, conf.nova, settings, clock, one_of_several=len(found) > 1)
        for region in found
    ]
    return NovaDriver(readers, clock)
