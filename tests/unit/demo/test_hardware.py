"""The closed loop, in exact time: the frequency in the tree drives energy and usage."""

import pytest

from freqctl.demo import World
from freqctl.demo.hardware import Hardware
from freqctl.model import VM, Host
from freqctl.protocol import VERSION, Reply
from freqctl_agent.agent import Agent
from freqctl_agent.cpufreq.policies import limit_path
from freqctl_agent.fake import HostClock
from freqctl_agent.options import Settings

HOST = Host(name="a", site="x", cores=4, ram_gb=16, cpu_ratio=2)
SAMPLE_S = 60


class Bench:
    def __init__(self, clock, folder, *betas):
        vms = [VM(id=f"v{n}", cores=4, ram_gb=8, host="a", beta=b) for n, b in enumerate(betas)]
        self.clock, self.world = clock, World(clock, [HOST], vms)
        self.hardware = Hardware(self.world, HOST, folder / "sys", SAMPLE_S)
        self.cap_khz = self.latest = None
        self.agent = Agent(
            Settings(host="a", state_dir=folder / "state", boot_id="1", fsync=False),
            clock=HostClock(clock),
            sysfs=self.hardware,
            guests=self.hardware.libvirt.guests(),
            host_load=self.hardware.machine.cpu_time,
            link=self,
        )

    def send(self, report):
        self.latest = report.intervals[-1] if report.intervals else self.latest
        return Reply(VERSION, int(self.clock.now().timestamp() * 1000), self.cap_khz, 3600)

    def run(self, samples=10):
        for _ in range(samples):
            self.clock.advance(SAMPLE_S)
            self.agent.step()
        return self.agent.status().watts, self.latest.vms[0].beta.mean

    def times_s(self, seconds):
        """How long the first vCPU runs, and waits to run, within the next `seconds`."""
        guests = self.hardware.libvirt.guests()
        before = guests.read()[0].vcpus[0]
        self.clock.advance(seconds)
        after = guests.read()[0].vcpus[0]
        return [(new - old) / 1e9 for old, new in zip(before, after, strict=True)]


@pytest.mark.parametrize("beta", [0.02, 0.5, 0.95])
def test_a_cap_lowers_the_measured_power_and_leaves_the_estimated_beta(clock, tmp_path, beta):
    bench = Bench(clock, tmp_path, beta)
    full_w, full_beta = bench.run()
    bench.cap_khz = 1_800_000
    capped_w, capped_beta = bench.run(40)  # long enough for the counters to wrap
    assert 100 < capped_w < full_w - 15
    assert (full_beta, capped_beta) == pytest.approx((beta, beta), abs=1e-4)


def test_a_cap_raises_usage(clock, tmp_path):
    bench = Bench(clock, tmp_path, 0.5)
    assert bench.times_s(110) == pytest.approx([55, 0])
    bench.hardware.write(limit_path("policy0"), 1_800_000)
    assert bench.times_s(110) == pytest.approx([65, 0])


def test_a_change_of_load_shows_in_power_and_in_beta(clock, tmp_path):
    bench = Bench(clock, tmp_path, 0.05)
    quiet_w, _ = bench.run()
    bench.world.set_beta("v0", 0.9)
    busy_w, beta = bench.run()
    assert busy_w > quiet_w + 10
    assert beta == pytest.approx(0.9, abs=1e-3)


def test_vcpus_queue_on_an_overcommitted_host_and_still_count_as_cpu_bound(clock, tmp_path):
    bench = Bench(clock, tmp_path, 1.0, 1.0)
    assert bench.run()[1] == pytest.approx(1.0)
    assert bench.times_s(100) == pytest.approx([50, 50], abs=0.2)
