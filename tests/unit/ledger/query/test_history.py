"""The past of sites and VMs."""

import pytest

from freqctl.db.ledger import energy
from freqctl.ledger.query import history
from tests.unit.ledger.rig import HOUR, host, interval, moment, ms, site, usage, vm


def test_a_sites_history_has_means_and_keeps_measured_power_apart(rig):
    rig.observe(0, sites=[site(price_per_kwh=0.1, temperature_c=10)])
    rig.observe(450, HOUR, sites=[site(price_per_kwh=0.3, carbon_g_per_kwh=200, stale=True)])
    rig.report("a", interval(0, HOUR, "web", joules=150.0 * HOUR))
    first, *rest = rig.read(history.site_history, "east")
    assert (first.start_ms, first.end_ms, len(rest), first.stale) == (ms(0), ms(900), 3, True)
    assert (first.price_per_kwh, first.temperature_c) == pytest.approx((0.2, 15))
    assert (first.measured_w, first.modelled_w, first.carbon_g_per_kwh) == (150, 100, 200)
    (hour,) = rig.read(history.site_history, "east", step_ms=HOUR * 1000)
    assert (hour.end_ms, hour.price_per_kwh) == (ms(HOUR), pytest.approx(0.275))
    assert rig.read(energy.site_names) == ["east"]


def described(life):
    return life.vm.id, life.host, life.start, life.end, life.vm.cores, life.vm.ram_gb, life.vm.beta


def test_a_lifetime_spans_migrations_and_ends_at_a_resize_or_a_stop(rig):
    rig.observe(0, vms=[], hosts=[host("a"), host("b")])
    rig.observe(60, vms=[vm(started=moment(20))])
    rig.observe(120, vms=[vm(host="b")])
    rig.observe(180, 240, vms=[vm(host="b", cores=2)])
    rig.observe(300, vms=[vm(host="b", cores=2, running=False)])
    rig.report("a", interval(20, 120, usage("web", 0.1)))
    rig.report("b", interval(120, 170, usage("web", 0.4)))
    first, second = rig.read(history.lifetimes)
    assert described(first) == ("web", "a", moment(20), moment(180), 1, 16, pytest.approx(0.2))
    assert described(second) == ("web", "b", moment(180), moment(240), 2, 16, 1)
    (cut,) = rig.read(history.lifetimes, start=100, end=150)
    assert (cut.start, cut.end) == (moment(100), moment(150))
