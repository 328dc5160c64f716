"""On its threads and in real time, nothing that blocks or fails leaves a cap in place."""

import threading

import pytest

from freqctl_agent.agent import Agent
from freqctl_agent.clock import SystemClock
from freqctl_agent.fake import FakeLibvirt
from freqctl_agent.guests import GuestsUnavailable, GuestsWithTimeout
from freqctl_agent.options import Settings
from freqctl_agent.reporting.http import HttpLink
from tests.support import wait_for
from tests.unit.agent.stub import StubController


class Gate:
    """Lets calls through, holds them, or fails them."""

    def __init__(self):
        self.is_open = threading.Event()
        self.is_open.set()
        self.error = None
        self.calls = 0

    def __call__(self):
        self.calls += 1
        self.is_open.wait()
        if self.error:
            raise self.error


@pytest.fixture
def gate():
    gate = Gate()
    yield gate
    gate.is_open.set()


@pytest.fixture
def stub():
    stub = StubController()
    stub.terms = {"cap_khz": 2_000_000, "lease_s": 2}
    yield stub
    stub.close()


@pytest.fixture
def agent(tmp_path, machine, gate, stub):
    agent = Agent(
        Settings(host="h", state_dir=tmp_path, boot_id="b", sample_s=0.05, report_s=0.1),
        clock=SystemClock(),
        sysfs=machine.sysfs,
        guests=FakeLibvirt(before_read=gate).guests(),
        host_load=machine.cpu_time,
        link=HttpLink([stub.url], "", timeout_s=200),
    )
    agent.start()
    wait_for(lambda: stub.status.get("cap_khz"), "the cap")
    yield agent
    gate.error = None
    gate.is_open.set()
    stub.is_awake.set()
    agent.stop()


def wait_for_full_speed(machine):
    wait_for(lambda: machine.limits_khz() == [2_600_000] * 4, "full speed")


def test_the_lease_ends_while_libvirt_and_the_controller_both_block(agent, machine, gate, stub):
    gate.is_open.clear()
    stub.is_awake.clear()
    wait_for_full_speed(machine)
    assert not agent.has_failed


def test_stopping_restores_before_it_waits_for_anything(agent, machine, stub):
    stub.terms = {"cap_khz": 1_800_000, "lease_s": 600}
    wait_for(lambda: machine.effective_khz() == 1_800_000, "a long lease")
    stub.is_awake.clear()
    stopping = threading.Thread(target=agent.stop)
    stopping.start()
    wait_for_full_speed(machine)
    stub.is_awake.set()
    stopping.join()
    assert machine.limits_khz() == [2_600_000] * 4  # the late reply has capped nothing


def test_a_bug_in_one_thread_lifts_the_cap_and_ends_the_agent(agent, machine, gate):
    gate.error = ZeroDivisionError()
    wait_for(lambda: agent.has_failed, "the failure")
    agent.kill()
    assert machine.limits_khz() == [2_600_000] * 4


def test_a_blocked_call_is_given_up_and_no_second_joins_it(gate):
    libvirt = FakeLibvirt(before_read=gate)
    libvirt.start("a", 1)
    source = GuestsWithTimeout(libvirt.guests(), timeout_s=0.2)
    gate.is_open.clear()
    for _ in range(3):
        with pytest.raises(GuestsUnavailable, match=r"within 0\.2 s"):
            source.read()
    assert wait_for(lambda: gate.calls, "the call") == 1
    gate.is_open.set()

    def answer():
        try:
            return source.read()
        except GuestsUnavailable:
            return None

    assert [guest.id for guest in wait_for(answer, "an answer")] == ["a"]
