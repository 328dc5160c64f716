"""One host's sysfs tree and libvirt, kept in step with the world."""

import math
import random
import threading
from collections.abc import Sequence
from pathlib import Path

from freqctl.demo.world import HostTruth, World
from freqctl.model import VM, Host, MeasuredCurve, power
from freqctl.model.pricing import demand_from_beta
from freqctl_agent.fake import FakeLibvirt, FakeMachine
from freqctl_agent.fake.machine import PACKAGE_RANGE_UJ
from freqctl_agent.sysfs import Sysfs

OWN_CORES = 0.02  # what any host keeps busy, on top of its `own_cores`
# The paper's power follows allocation alone. Here use counts too, so that no meter merely repeats
# the controller's model.
USE_WEIGHT = 0.2
_NOISE_S = 30


def true_watts(host: Host, vms: Sequence[VM], busy_cores: float, mhz: int) -> float:
    load = busy_cores / host.cores
    if not isinstance(host.curve, MeasuredCurve):
        allocated = power.utilisation(
            sum(vm.cores for vm in vms) / host.offered_cores,
            sum(vm.ram_gb for vm in vms) / host.offered_ram_gb,
        )
        load = USE_WEIGHT * load + (1 - USE_WEIGHT) * allocated
    return host.curve.watts_at(mhz, load)


def wall_watts(host: Host, truth: HostTruth) -> float:
    """What the whole of a running host draws now."""
    _, wanted_cores = _demands(host, truth, truth.mhz)
    return true_watts(host, truth.vms, min(wanted_cores, host.cores), truth.mhz)


def _demands(host: Host, truth: HostTruth, mhz: int) -> tuple[dict[str, float], float]:
    """The share of time that each VM's vCPUs want to run, and the cores that the host wants."""
    own_cores = OWN_CORES + truth.own_cores * host.max_mhz / mhz
    demands = {vm.id: demand_from_beta(vm.beta, mhz / host.max_mhz) for vm in truth.vms}
    return demands, own_cores + sum(vm.cores * demands[vm.id] for vm in truth.vms)


class Hardware(Sysfs):
    """The /sys that an agent sees during one boot. Through it the world learns of each cap."""

    def __init__(self, world: World, host: Host, root: Path, sample_s: float) -> None:
        super().__init__(root)
        self._world = world
        self._host = host
        cpus = math.ceil(host.cores)
        # The counters wrap as real ones do, but never twice between two samples.
        longest_sample_uj = 4 * sample_s * host.curve.peak_at(host.max_mhz) * 1e6
        self.machine = FakeMachine(
            root,
            cpus=cpus,
            cpus_per_policy=cpus,
            steps_khz=[mhz * 1000 for mhz in host.steps_mhz],
            range_uj=max(PACKAGE_RANGE_UJ, round(longest_sample_uj)),
        )
        self.machine.load_average = world.truth(host.name).own_cores
        self.libvirt = FakeLibvirt(before_read=self._catch_up)
        self._domains: set[str] = set()
        self._counted_to = world.clock.now()
        self._random = random.Random(f"{world.behaviour.seed} {host.name} {self._counted_to}")
        self._lock = threading.RLock()

    @property
    def mhz(self) -> int:
        return self.machine.effective_khz() // 1000

    def read(self, path: str) -> str:
        return self.machine.sysfs.read(path)

    def write(self, path: str, value: int) -> None:
        with self._lock:
            self._catch_up()  # the time until now passed at the old frequency
            self.machine.sysfs.write(path, value)
            self._world.set_mhz(self._host.name, self.mhz)

    def _catch_up(self) -> None:
        with self._lock:
            truth = self._world.truth(self._host.name)
            now = max(self._counted_to, self._world.clock.now())
            self._work(truth, (now - self._counted_to).total_seconds())
            self._counted_to = now
            self._show(truth.vms)

    def _work(self, truth: HostTruth, seconds: float) -> None:
        host, mhz, vms = self._host, self.mhz, truth.vms
        demands, wanted_cores = _demands(host, truth, mhz)
        granted = min(1.0, host.cores / wanted_cores)  # on an overcommitted host, vCPUs queue
        for vm in self._domains & demands.keys():
            demand_s = demands[vm] * seconds
            self.libvirt.advance(vm, demand_s * granted, demand_s * (1 - granted))
        busy_cores = wanted_cores * granted
        self.machine.add_busy(busy_cores * seconds)
        behaviour = self._world.behaviour
        watts = true_watts(host, vms, busy_cores, mhz) - behaviour.unmetered_w
        # Errors of separate moments partly cancel, however often the meter is read.
        error_s = self._random.gauss(0, behaviour.meter_noise * math.sqrt(_NOISE_S * seconds))
        self.machine.add_joules(max(0.0, watts) * max(0.0, seconds + error_s))

    def _show(self, vms: Sequence[VM]) -> None:
        running = {vm.id: vm for vm in vms}
        for id_ in self._domains - running.keys():
            self.libvirt.remove(id_)
        for id_ in running.keys() - self._domains:
            self.libvirt.start(id_, math.ceil(running[id_].cores))
        self._domains = set(running)
