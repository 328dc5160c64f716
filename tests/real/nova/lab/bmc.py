"""sushy-tools as one host's BMC, wired to that host's nova-compute and agent."""

import uuid

import requests

from tests.real.nova.lab.control_plane import listens
from tests.real.nova.lab.processes import Processes
from tests.support import script


class Bmc:
    def __init__(self, layout, computes, agents, host, folder):
        self._layout, self._computes, self._agents, self._host = layout, computes, agents, host
        self._folder = folder
        self._processes = Processes(folder)
        self._system = str(uuid.uuid4())
        self.url = f"{layout.url('redfish')}/redfish/v1/Systems/{self._system}"

    def start(self):
        system = {"uuid": self._system, "name": self._host, "power_state": "On", "nics": []}
        config, port = self._folder / "sushy.conf", self._layout.ports["redfish"]
        config.write_text(
            "import logging; logging.basicConfig(level=logging.INFO)\n"  # shows each reset's type
            "import random; random.randint = lambda *_: 3\n"  # a reset's seconds, or else up to 11
            f"SUSHY_EMULATOR_FAKE_SYSTEMS = {[system]!r}\n"
            f"SUSHY_EMULATOR_STATE_DIR = {str(self._folder)!r}\n"
        )
        address = ("--interface=127.0.0.1", f"--port={port}")
        self._processes.start(
            "bmc", script("sushy-emulator"), "--fake", "--config", config, *address
        )
        self._processes.wait_for(lambda: listens(port), "the Redfish emulator")

    def power_state(self):
        """`On` or `Off`. The host's processes follow it here."""
        state = requests.get(self.url, timeout=60).json()["PowerState"]
        is_running = self._host in self._computes.processes
        if state == "Off" and is_running:
            self._computes.stop(self._host)
            self._agents.stop(self._host)
        elif state == "On" and not is_running:
            self._computes.start(self._host)
            self._agents.start(self._host)
        if state == "Off":
            self._computes.age_heartbeat(self._host)  # each time: a last one may have been queued
        return state

    def log(self):
        return self._processes.log("bmc")

    def close(self):
        self._processes.stop_all()
        if self._host not in self._computes.processes:
            self._computes.start(self._host)
