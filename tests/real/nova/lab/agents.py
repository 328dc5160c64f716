"""A real agent for each compute, on a fake machine whose guests are what Nova runs there."""

import time
import uuid

from freqctl.api.tokens import agent_token
from freqctl.clock import SystemClock
from freqctl_agent.agent import Agent
from freqctl_agent.fake import FakeLibvirt, FakeMachine, HostClock
from freqctl_agent.options import Settings
from freqctl_agent.reporting.http import HttpLink
from tests.real.nova.lab.control_plane import sql
from tests.real.nova.lab.layout import AGENT_SECRET, HOSTS

GUESTS = """
    SELECT uuid, vcpus FROM nova_cell1.instances
    WHERE host = %s AND power_state = 1 AND deleted = 0
"""
GUEST_LOAD = 0.1


class Machine:
    def __init__(self, layout, host, folder, own_cores):
        self._layout, self._host, self._own_cores = layout, host, own_cores
        self.hardware = FakeMachine(folder, cpus=8, cpus_per_policy=8)
        self.libvirt = FakeLibvirt(before_read=self._catch_up)
        self._guests = {}
        self._read_s = time.monotonic()

    def _catch_up(self):
        before_s, self._read_s = self._read_s, time.monotonic()
        elapsed_s = self._read_s - before_s
        self.hardware.add_joules(120 * elapsed_s)
        self.hardware.add_busy(
            (self._own_cores + GUEST_LOAD * sum(self._guests.values())) * elapsed_s
        )
        for vm in self._guests:
            self.libvirt.advance(vm, GUEST_LOAD * elapsed_s)

        guests = dict(sql(self._layout, GUESTS, self._host))
        for vm in self._guests.keys() - guests.keys():
            self.libvirt.remove(vm)
        for vm in guests.keys() - self._guests.keys():
            self.libvirt.start(vm, guests[vm])
        self._guests = guests


class Agents:
    def __init__(self, layout, folder):
        self._layout, self._folder = layout, folder
        self._running = {}
        self.own_cores = dict.fromkeys(HOSTS, 0)  # each host, with the load that is not its guests'

    def start_all(self):
        for host in self.own_cores:
            self.start(host)

    def start(self, host):
        """As after a boot."""
        boot_id = uuid.uuid4().hex
        machine = Machine(self._layout, host, self._folder / boot_id, self.own_cores[host])
        self._running[host] = Agent(
            Settings(
                host=host,
                state_dir=self._folder / host,
                boot_id=boot_id,
                sample_s=1,
                report_s=1,
                fsync=False,
            ),
            clock=HostClock(SystemClock()),
            sysfs=machine.hardware.sysfs,
            guests=machine.libvirt.guests(),
            host_load=machine.hardware.cpu_time,
            link=HttpLink([self._layout.url("controller")], agent_token(AGENT_SECRET, host)),
        )
        self._running[host].start()

    def stop(self, host):
        self._running.pop(host).stop()

    def close(self):
        for host in list(self._running):
            self.stop(host)
