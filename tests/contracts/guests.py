"""What the agent relies on from libvirt, through `freqctl_agent.guests.GuestSource`.

Subclass `GuestsContract` as `TestSomething`, and provide a fixture `hypervisor` that returns a
`Hypervisor` without domains.
"""

from freqctl_agent.guests import GuestsUnavailable
from tests.support import wait_for


class Hypervisor:
    source = None  # a LibvirtGuests

    def start(self):
        """Start a domain whose one vCPU spins, and return its UUID."""
        raise NotImplementedError

    def pause(self, uuid):
        raise NotImplementedError

    def shut_off(self, uuid):
        """End the domain's process, and leave it defined."""
        raise NotImplementedError

    def start_again(self, uuid):
        raise NotImplementedError

    def restart_daemon(self):
        raise NotImplementedError

    def pass_time(self):
        """Real domains run by themselves."""


def seen(hypervisor):
    hypervisor.pass_time()
    try:
        return {guest.id: guest for guest in hypervisor.source.read()}
    except GuestsUnavailable:
        return {}


def wait_until_run(hypervisor, uuid, run_ns):
    def guest():
        found = seen(hypervisor).get(uuid)
        return found if found and found.vcpus and found.vcpus[0][0] >= run_ns else None

    return wait_for(guest, f"{uuid} to have run for {run_ns} ns")


class GuestsContract:
    def test_a_host_without_domains_answers_with_none(self, hypervisor):
        assert hypervisor.source.read() == []

    def test_a_running_domain_has_counters_that_rise(self, hypervisor):
        uuid = hypervisor.start()
        first = wait_until_run(hypervisor, uuid, 1)
        later = wait_until_run(hypervisor, uuid, first.vcpus[0][0] + 100_000_000)
        assert later.is_running
        assert later.shows_waiting
        assert list(later.vcpus) == [0]
        assert later.vcpus[0][1] >= first.vcpus[0][1]

    def test_a_paused_domain_is_there_but_does_not_run(self, hypervisor):
        uuid = hypervisor.start()
        hypervisor.pause(uuid)
        assert not seen(hypervisor)[uuid].is_running

    def test_a_shut_off_domain_is_not_there(self, hypervisor):
        hypervisor.shut_off(hypervisor.start())
        assert hypervisor.source.read() == []

    def test_counters_begin_again_with_a_new_process(self, hypervisor):
        uuid = hypervisor.start()
        before = wait_until_run(hypervisor, uuid, 1_500_000_000)
        hypervisor.shut_off(uuid)
        hypervisor.start_again(uuid)
        assert wait_until_run(hypervisor, uuid, 0).vcpus[0][0] < before.vcpus[0][0]

    def test_counters_go_on_across_a_restart_of_the_daemon(self, hypervisor):
        uuid = hypervisor.start()
        before = wait_until_run(hypervisor, uuid, 500_000_000)
        hypervisor.restart_daemon()
        assert wait_until_run(hypervisor, uuid, 0).vcpus[0][0] >= before.vcpus[0][0]
