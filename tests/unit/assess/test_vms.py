"""From the exporters' counters to each VM's work."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from freqctl.assess.sample import START
from tests.unit.assess.exporters import Cloud, Guest, core_hours, series, target

FORMATS = ["inovex", "tinkoff", "kumina", "vexxhost", "ceilometer"]


def relabelled(all_series, **labels):
    return [replace(each, labels={**each.labels, **labels}) for each in all_series]


@pytest.mark.parametrize("exporter", FORMATS)
def test_every_exporter_gives_each_vm_once_with_its_size_and_its_work(read, exporter):
    cloud = Cloud()
    found = read(cloud, getattr(cloud, exporter)(), cloud.node_exporter())
    assert found.vms.keys() == {guest.uuid for guest in cloud.guests}
    for guest in cloud.guests:
        its = found.vms[guest.uuid]
        assert (its.vm.cores, its.vm.ram_gb) == (guest.cores, 2 * guest.cores)
        assert its.host == f"cmp{guest.runs[0][0]}"
        # Ceilometer's last poll may be five minutes before a brief VM's end.
        within = 0.07 if (exporter, guest.number) == ("ceilometer", 13) else 0.02
        assert core_hours([its]) == pytest.approx(cloud.true_core_hours(guest), rel=within)
    assert core_hours(found.vms.values()) == pytest.approx(cloud.true_core_hours(), rel=0.005)
    assert "2 changed hosts, with 1 counter reset" in found.said


@pytest.mark.parametrize("scrape_s", [15, 120, 300, 900])
def test_the_work_is_right_however_often_prometheus_scrapes(read, scrape_s):
    cloud = Cloud(scrape_s=scrape_s)
    found = read(cloud, cloud.kumina())
    assert core_hours(found.vms.values()) == pytest.approx(cloud.true_core_hours(), rel=0.02)
    assert "have no sample" not in found.said


def test_a_vm_lives_from_its_boot_until_its_end(read):
    cloud = Cloud()
    brief = read(cloud, cloud.inovex()).vms[cloud.guests[-2].uuid]
    assert (brief.start - START, brief.end - START) == (
        timedelta(hours=2),
        timedelta(hours=3, minutes=25),
    )


def test_a_gap_loses_no_work_and_is_told_of(read):
    cloud = Cloud(outages=[(0, 6, 8)])
    found = read(cloud, cloud.inovex())
    assert core_hours(found.vms.values()) == pytest.approx(cloud.true_core_hours(), rel=0.005)
    assert "6.0 VM-hours" in found.said


@pytest.mark.parametrize("outage", [(2, -1, 2), (2, 10, 13), (2, 7, 8)])
def test_vms_go_on_where_no_counter_tells_what_they_did(read, outage):
    cloud = Cloud(outages=[outage])
    found = read(cloud, cloud.inovex())
    assert (
        found.vms[cloud.guests[2].uuid].start,
        found.vms[cloud.guests[2].uuid].end,
    ) == cloud.period
    assert core_hours(found.vms.values()) == pytest.approx(cloud.true_core_hours(), rel=0.03)
    assert "is lost, and each VM’s mean stands in" in found.said


def test_the_start_of_the_retained_history_is_no_gap(read):
    cloud = Cloud(outages=[(host, -1, 2) for host in range(4)], guests=Cloud().guests[:9])
    assert "Gaps" not in read(cloud, cloud.inovex()).said


def test_a_vm_that_was_stopped_for_a_while_did_no_work_then(read):
    cloud = Cloud(guests=[Guest(1, [(0, -9, 3), (0, 9, 13)])])
    found = read(cloud, cloud.tinkoff())
    assert core_hours(found.vms.values()) == pytest.approx(cloud.true_core_hours(), rel=0.02)


def test_a_shut_off_domain_holds_room_and_does_not_run(read):
    cloud = Cloud()
    labels, times = target(3, 9177, "libvirt") | {"domain": "old"}, cloud.times(3)
    off = [
        series("libvirt_domain_info_cpu_time_seconds_total", labels, times, 0),
        series("libvirt_domain_info_virtual_cpus", labels, times, 2),
        series("libvirt_domain_info_state", labels, times, 5),
    ]
    its = read(cloud, cloud.inovex(), off).vms["old"]
    assert (its.vm.running, its.usage) == (False, ())


def test_two_replicas_and_two_exporters_count_a_vm_once(read):
    cloud = Cloud()
    replicas = (relabelled(cloud.inovex(), replica=name) for name in "ab")
    found = read(cloud, *replicas, cloud.ceilometer())
    assert len(found.vms) == len(cloud.guests)
    assert core_hours(found.vms.values()) == pytest.approx(cloud.true_core_hours(), rel=0.005)


def test_without_uuids_a_name_follows_a_migration_but_namesakes_are_two(read):
    cloud = Cloud()
    cloud.guests.append(Guest(0, [(3, -9, 13)]))
    found = read(cloud, cloud.without_uuids())
    assert len(found.vms) == len(cloud.guests)
    assert "instance-00000000@192.0.2.13" in found.vms
    assert core_hours(found.vms.values()) == pytest.approx(cloud.true_core_hours(), rel=0.005)


def test_ceilometers_repeated_values_make_no_false_bursts(read):
    cloud = Cloud(guests=[Guest(90, [(0, -9, 13)])], scrape_s=70)
    (its,) = read(cloud, cloud.ceilometer()).vms.values()
    shares = [share for _, share in its.usage]
    assert 0.2 < min(shares) < max(shares) < 0.6


def test_flavors_size_the_vms_that_ceilometer_does_not(read):
    cloud = Cloud()
    found = read(cloud, cloud.ceilometer(sizes=False), cloud.openstack_exporter())
    assert [found.vms[guest.uuid].vm.cores for guest in cloud.guests[-2:]] == [8, 2]


def test_sizes_that_nothing_tells_make_the_figure_rough_and_lose_no_work(read):
    cloud = Cloud()
    found = read(cloud, cloud.ceilometer(sizes=False), cloud.node_exporter())
    assert "Nothing tells the vCPUs of 14 VMs" in found.findings.rough[0]
    assert core_hours(found.vms.values()) == pytest.approx(cloud.true_core_hours(), rel=0.005)


def test_without_a_vm_exporter_the_hosts_load_is_shared_out(read):
    cloud = Cloud(guests=Cloud().guests[:9])
    found = read(cloud, cloud.openstack_exporter(), cloud.node_exporter())
    own = 3 * 12 / 3
    assert core_hours(found.vms.values()) == pytest.approx(cloud.true_core_hours() + own, rel=0.02)
    assert "No exporter measures 9 VMs" in found.said


def test_too_many_samples_are_thinned_out_but_work_and_bursts_stay(read, monkeypatch):
    cloud = Cloud()
    whole = read(cloud, cloud.kumina()).vms.values()
    monkeypatch.setattr("freqctl.assess.vms.MOST_ROWS", 600)
    thin = read(cloud, cloud.kumina()).vms.values()
    assert 300 < sum(len(each.usage) for each in thin) <= 600
    assert core_hours(thin) == pytest.approx(core_hours(whole), rel=1e-4)
    peaks = [[max(share for _, share in each.usage) for each in vms] for vms in (thin, whole)]
    assert np.allclose(*peaks, atol=0.12)


def test_the_first_vm_of_an_empty_cloud_keeps_its_first_minutes(read):
    cloud = Cloud(guests=[Guest(1, [(0, 2.01, 2.5)])], scrape_s=15)
    found = read(cloud, cloud.kumina())
    assert core_hours(found.vms.values()) == pytest.approx(cloud.true_core_hours(), rel=0.02)


def test_a_vm_that_does_nothing_still_runs_and_can_move(read):
    cloud = Cloud(guests=[Guest(1, [(0, -9, 13)], level=0)])
    (its,) = read(cloud, cloud.kumina()).vms.values()
    assert (its.vm.running, its.vm.beta) == (True, 0)


def test_vms_that_end_together_are_not_carried_on_while_their_host_idles(read):
    cloud = Cloud(guests=[Guest(9, [(1, -9, 13)]), *(Guest(n, [(0, -9, 4)]) for n in range(3))])
    without_up = (each for each in cloud.kumina() if each.metric != "libvirt_up")
    found = read(cloud, without_up, cloud.node_exporter())
    assert core_hours(found.vms.values()) == pytest.approx(cloud.true_core_hours(), rel=0.005)
