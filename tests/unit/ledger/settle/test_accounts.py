"""Energy on bills, and the provider's savings. The site has a PUE of 1.5 and pays 0.1."""

import pytest

from freqctl.db.ledger.energy import Account
from freqctl.model import Costs, HostState, MeasuredCurve
from tests.unit.ledger.rig import HOUR, NANO, host, interval, site, usage, vm

KWH = 3.6e6
# With `FULL` on it, a host is at a utilisation of 0.75, for which the model's figures are known.
FULL = vm(cores=3, ram_gb=24)
W_AT_2600, W_AT_1800 = 183.58, 143.26


def kwh(report, account):
    return report.accounts[account].joules / KWH


def test_a_vm_gets_its_own_measured_energy_and_the_rest_by_its_cores(rig):
    rig.observe(0, HOUR, vms=[vm("web"), vm("db", cores=3)], sites=[site(carbon_g_per_kwh=400)])
    vms = usage("web", joules=0.05 * KWH), usage("db", joules=0.03 * KWH)
    rig.report("a", interval(0, HOUR, *vms, joules=0.2 * KWH))
    web = rig.owed(vm="web")
    assert (web.measured_kwh_nano, web.modelled_kwh_nano) == (0.08 * NANO, 0)
    assert (web.cooling_kwh_nano, web.co2_kg_nano) == (0.04 * NANO, 0.048 * NANO)
    assert rig.owed().measured_kwh_nano == 0.2 * NANO


def test_vms_cannot_have_drawn_more_than_the_meter_showed(rig):
    rig.observe(0, HOUR)
    rig.report("a", interval(0, HOUR, usage("web", joules=9 * KWH), joules=0.2 * KWH))
    assert rig.owed().measured_kwh_nano == 0.2 * NANO


def test_the_energy_of_an_unknown_vm_is_not_put_on_its_neighbour(rig):
    rig.observe(0, HOUR)
    vms = usage("web", joules=0.01 * KWH), usage("ghost", joules=0.09 * KWH)
    rig.report("a", interval(0, HOUR, *vms, joules=0.2 * KWH))
    assert rig.owed().measured_kwh_nano == 0.11 * NANO


def test_without_a_meter_energy_is_modelled_at_the_confirmed_cap(rig):
    rig.observe(0, 2 * HOUR, vms=[FULL])
    rig.report("a", interval(0, HOUR, "web", mhz=1800))
    capped, unreported = rig.owed(end=HOUR), rig.owed(start=HOUR)
    assert capped.measured_kwh_nano == 0
    assert capped.modelled_kwh_nano / 1e6 == pytest.approx(W_AT_1800)
    assert unreported.modelled_kwh_nano / 1e6 == pytest.approx(W_AT_2600)


def test_time_without_a_carbon_figure_is_marked(rig):
    rig.observe(0)
    rig.observe(600, HOUR, sites=[site(carbon_g_per_kwh=0)])
    assert rig.owed().no_carbon_ms == 600_000


def test_a_cap_saves_the_models_difference_less_the_discount(rig):
    rig.observe(0, HOUR, vms=[FULL], hosts=[host("a")], sites=[site(carbon_g_per_kwh=400)])
    rig.report("a", interval(0, HOUR, "web", mhz=1800))
    report, saved_kwh = rig.savings(), (W_AT_2600 - W_AT_1800) / 1000 * 1.5
    assert kwh(report, Account.BASELINE) == pytest.approx(W_AT_2600 / 1000 * 1.5)
    assert kwh(report, Account.CAPS) == pytest.approx(saved_kwh)
    assert report.saved.co2_g == pytest.approx(saved_kwh * 400)
    assert report.billed.discount_nano == 10_800_000
    assert report.net == pytest.approx(saved_kwh * 0.1 - 0.0108)
    assert report.calibrated_ms == 0


def test_a_meter_that_reads_low_is_not_taken_for_a_saving(rig):
    rig.observe(0, HOUR, vms=[FULL], hosts=[host("a")])
    rig.report("a", interval(0, HOUR, "web", joules=0.05 * KWH))
    report = rig.savings()
    assert report.saved.joules == 0
    assert report.accounts[Account.METERED].it_joules == pytest.approx(0.05 * KWH)
    assert report.accounts[Account.METERED_MODEL].it_joules == pytest.approx(W_AT_2600 * HOUR)


def test_on_a_calibrated_curve_slower_work_takes_longer_and_a_cap_can_lose_energy(rig):
    curve = MeasuredCurve((1300.0, 2600.0), (50.0, 50.0), (110.0, 150.0))
    rig.observe(0, HOUR, hosts=[host("a", curve=curve)])
    rig.report("a", interval(0, HOUR, usage("web", busy_cores=1.0), mhz=1300))
    report = rig.savings()
    assert report.saved.it_joules / HOUR == pytest.approx(0.25 * 100 - 0.5 * 60)
    assert report.calibrated_ms == HOUR * 1000


def test_in_observe_mode_nothing_is_saved_and_the_plan_shows_what_would_have_been(rig):
    rig.observe(0, HOUR, vms=[FULL], planned={"a": 1800})
    rig.report("a", interval(0, HOUR, "web"))
    report = rig.savings()
    assert (report.saved.joules, report.net) == (0, 0)
    assert report.planned_net == pytest.approx((W_AT_2600 - W_AT_1800) / 1000 * 0.15 - 0.0108)
    assert kwh(report, Account.EMPTY_HOSTS) == pytest.approx(0.15)


@pytest.mark.parametrize(
    ("state", "saved_kwh"),
    [(HostState.OFF, 0.135), (HostState.ON, 0), (HostState.DOWN, 0), (HostState.MAINTENANCE, 0)],
)
def test_only_a_host_that_freqctl_switched_off_saves_its_idle_power(rig, state, saved_kwh):
    rig.observe(0, HOUR, vms=[], hosts=[host("a", state=state)])
    assert rig.savings().saved.joules / KWH == pytest.approx(saved_kwh)


def test_a_host_that_reports_is_not_off(rig):
    rig.observe(0, HOUR, vms=[], hosts=[host("a", state=HostState.OFF)])
    rig.report("a", interval(0, 900))
    assert rig.savings().accounts[Account.POWER_OFF].host_ms == 2_700_000


def test_energy_is_priced_at_its_own_time_and_a_negative_price_makes_a_loss(rig):
    rig.observe(0, vms=[], hosts=[host("a", state=HostState.OFF)])
    rig.observe(1200, HOUR, sites=[site(price_per_kwh=-0.2, stale=True)])
    report = rig.savings()
    assert report.net == pytest.approx(0.045 * 0.1 - 0.09 * 0.2)
    assert report.accounts[Account.STALE_PRICE].host_ms == pytest.approx(2_400_000)


def test_a_migration_is_paid_for_with_its_energy_and_its_traffic(rig):
    costs, sites = Costs(transfer_per_gb=0.01), [site(), site(name="west", price_per_kwh=0.3)]
    rig.observe(0, hosts=[host("a"), host("b", site="west")], sites=sites, costs=costs)
    rig.observe(60, 120, vms=[vm(host="b")])
    saved = rig.savings(site="west").saved
    assert saved.it_joules == pytest.approx(-11_714.49)
    assert saved.cost == pytest.approx(-costs.of_migration(16, *sites))
    assert rig.savings(site="east").saved.cost == 0


def test_savings_cover_whole_hours(rig):
    rig.observe(0, 3 * HOUR)
    report = rig.savings(start=HOUR + 5, end=2 * HOUR + 5)
    assert report == rig.savings(start=HOUR, end=2 * HOUR)
    assert report.billed.list_nano == 455_800_000


def test_rapl_does_not_pass_for_the_wall(rig):
    """It shows 40 W of an idle host's 100, and the BMC goes on drawing 10."""
    on, off = (host("a", state=state, unmetered_w=60) for state in (HostState.ON, HostState.OFF))
    rig.observe(0, vms=[], hosts=[on])
    rig.observe(HOUR, 2 * HOUR, hosts=[off])
    rig.report("a", interval(0, HOUR, joules=40.0 * HOUR))
    kwh = {account: each.it_joules / KWH for account, each in rig.savings().accounts.items()}
    assert kwh[Account.METERED] == pytest.approx(0.040)
    assert kwh[Account.METERED] + kwh[Account.UNMETERED] == pytest.approx(0.100)
    assert kwh[Account.POWER_OFF] == pytest.approx(0.090)


@pytest.mark.parametrize("off_at", [1800, HOUR, 2 * HOUR])
def test_a_host_that_is_off_saves_what_its_meter_showed_it_idle_less_its_bmc_and_boot(rig, off_at):
    rig.observe(0, vms=[], hosts=[host("a")])
    rig.observe(off_at, hosts=[host("a", state=HostState.OFF)])
    rig.report(
        "a", interval(0, 600, "ghost", joules=600 * 300), interval(600, 900, joules=300 * 70)
    )
    rig.observe(off_at + 2 * HOUR, off_at + 3 * HOUR, hosts=[host("a")])
    report = rig.savings()
    assert report.accounts[Account.POWER_OFF].it_joules / 3600 == pytest.approx(2 * (70 - 10) - 20)
    assert report.accounts[Account.IDLE_METERED].host_ms == 2 * HOUR * 1000


@pytest.mark.parametrize("last_round_mhz", [3400, 1900, 3900])
def test_a_cap_saves_against_the_full_speed_that_its_host_measured(rig, last_round_mhz):
    """Full speed follows the load, so the last round may have seen another."""
    curve = MeasuredCurve((2000.0, 3400.0), (50.0, 50.0), (90.0, 210.0))
    rig.observe(0, HOUR, hosts=[host("a", curve=curve, steps_mhz=(1500, last_round_mhz))])
    busy = usage("web", busy_cores=1.0)
    rig.report("a", interval(0, HOUR, busy, mhz=2000, max_khz=3_400_000))
    report, full_w, capped_w = rig.savings(), 50 + 0.25 * 160, 50 + 0.25 * 3400 / 2000 * 40
    assert report.accounts[Account.BASELINE].it_joules / HOUR == pytest.approx(full_w)
    assert report.saved.it_joules / HOUR == pytest.approx(full_w - capped_w)
    assert rig.owed().modelled_kwh_nano / 1e6 == pytest.approx(capped_w)
    assert report.net == pytest.approx((full_w - capped_w) / 1000 * 0.15 - 0.018 * 0.25 * 1.4)


def test_a_planned_cap_above_the_measured_full_speed_saves_and_loses_nothing(rig):
    rig.observe(0, HOUR, hosts=[host("a", steps_mhz=(3000, 3900))], planned={"a": 3000})
    rig.report("a", interval(0, HOUR, "web", max_khz=2_900_000))
    planned = rig.savings().accounts[Account.PLANNED_CAPS]
    assert (planned.joules, planned.lost_revenue) == (0, 0)
