"""The fake cloud: a small working cloud for the demo and for tests. See docs/fake-cloud.md."""

from freqctl.demo.behaviour import Behaviour, Bmc, DriverBug, Fault
from freqctl.demo.cluster import HostSetup
from freqctl.demo.driver import FakeDriver, create
from freqctl.demo.world import World

__all__ = ["Behaviour", "Bmc", "DriverBug", "FakeDriver", "Fault", "HostSetup", "World", "create"]
