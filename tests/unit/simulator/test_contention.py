"""Overloaded hosts in a replay: what they cost, who relieves them, and what a planner may see."""

import random
import runpy
from datetime import timedelta
from pathlib import Path

import pytest

from freqctl import conf
from freqctl.model import Costs, Limits, Pricing, Tariff
from freqctl.scenario import read
from freqctl.simulator import options, outputs
from freqctl.simulator.comparison import assumptions
from freqctl.simulator.replay import Terms, simulate
from freqctl.simulator.run import Totals
from tests.unit.scenario.folders import at, series, stamp, vm_table, write_folder

CONF = conf.load()
STEP_H = 1 / 12
judge = runpy.run_path(str(Path(__file__).parents[3] / "benchmarks/judge.py"))["judge"]


def write(folder, traces, hosts=2, hours=4, homes=lambda number: "h0"):
    """VMs of 4 vCPUs on hosts of 8 CPUs. A trace is {hour: usage}."""
    vms = [(f"v{n}", 0, hours, 4, 4, "", homes(n)) for n in range(len(traces))]
    usage = (f"v{n},{stamp(h)},{u}\n" for n, trace in enumerate(traces) for h, u in trace.items())
    return write_folder(
        folder,
        hosts="host,site,cores,ram_gb,curve,cpu_ratio\n"
        + "".join(f"h{n},dc,8,64,c,4\n" for n in range(hosts)),
        curves="curve,mhz,idle_w,peak_w\nc,1000,100,120\nc,2000,100,200\n",
        sites="site,pue\ndc,1\n",
        prices=series(*["0.1"] * (hours + 1), sites="dc"),
        temperatures=None,
        vms=vm_table(*vms, more=",host"),
        usage="vm,time,usage\n" + "".join(usage),
    )


def replay(folder, name, period_s=60, **limits):
    scenario, costs = read(folder, CONF), Costs(tariff=Tariff(Pricing.FIXED))
    terms = Terms(costs=costs, limits=Limits(**limits), period_s=period_s)
    return simulate(scenario, name, options.build_planner(CONF, name, scenario), terms)


def bursty(folder, seed=0, hours=12, changed_from=None):
    rng, other = random.Random(seed), random.Random(-1)

    def sample(step):
        value = min(1, rng.expovariate(1 / 0.15))
        return round(other.random() if changed_from and step >= changed_from else value, 3)

    traces = [{step * STEP_H: sample(step) for step in range(hours * 12)} for _ in range(40)]
    return write(folder, traces, hosts=12, hours=hours, homes=lambda number: f"h{number % 12}")


def test_overload_counts_in_slowdown_in_time_over_the_limit_and_in_energy(tmp_path):
    folder = write(tmp_path, [{0: 0.25, 3: 0.75}] * 4)  # a load of 0.5, and then an hour at 1.5
    totals = replay(folder, "recorded", max_slowdown=0.1).totals
    assert (totals.overloaded_share, totals.worst_load) == pytest.approx((0.25, 1.5))
    assert (totals.max_slowdown, totals.mean_slowdown) == pytest.approx((0.5, 0.125))
    assert totals.vm_hours_over_limit == pytest.approx(4)
    assert totals.it_kwh == pytest.approx(3 * 0.15 + 0.25)


@pytest.mark.parametrize("period_s", [60, 3600])
def test_the_agent_lifts_the_cap_and_relief_follows_the_next_sample(tmp_path, period_s):
    folder = write(tmp_path, [{0: 0.02, 3.5: 0.7}] * 4)
    run = replay(folder, "bcffs", period_s, max_overload=0.2)
    lift, *later = [action for action in run.schedule if action.time >= at(3.5)]
    assert lift == (at(3.5) + timedelta(seconds=10), "frequency", None, "h0", 2000)
    assert min(each.time for each in later if each.action == "migrate") == at(3.5 + STEP_H)
    assert run.totals.relief_migrations > 0
    assert 1 <= round(run.totals.overloaded_share * 4 / STEP_H, 6) <= 2  # steps


@pytest.mark.parametrize("name", ["bcffs", "leastcost"])
def test_no_decision_depends_on_a_sample_from_its_own_instant_or_later(tmp_path, name):
    first, second = (
        replay(bursty(tmp_path / str(step), hours=3, changed_from=step), name).schedule
        for step in (None, 24)
    )
    assert [a for a in first if a.time <= at(2)] == [a for a in second if a.time <= at(2)]
    assert first != second


def test_allowing_more_overload_saves_more_and_the_schedule_bears_out_the_totals(tmp_path):
    folder = bursty(tmp_path)
    runs = {asked: replay(folder, "leastcost", max_overload=asked) for asked in (0.005, 0.05)}
    for asked, run in runs.items():
        outputs.write_runs(folder, {"leastcost": run})
        judged = judge(folder, folder / "leastcost/schedule.csv")
        assert judged.net_cost == pytest.approx(run.totals.net_cost, rel=0.01)
        assert run.totals.overloaded_share <= judged.overloaded_share + 1e-9 < 2 * asked
    strict, loose = (run.totals for run in runs.values())
    assert loose.net_cost < strict.net_cost
    assert loose.overloaded_share > strict.overloaded_share


def test_the_assumptions_name_the_curve_the_hosts_that_switch_off_and_the_free_moves(tmp_path):
    hosts = "host,site,cores,ram_gb,powers_off\nh1,north,64,512,true\nh2,south,4,32,false\n"
    totals = {"mine": Totals(migrations=20_000, cross_site_migrations=15_000)}
    text = " ".join(assumptions(read(write_folder(tmp_path, hosts=hosts)), Terms(), totals))
    assert "switch off and wake at once (1 of 2 hosts)" in text
    assert "paper's curve" in text
    assert "with 64 cores, draws 100 W idle and 211 W full" in text
    assert "free traffic, which few clouds can do: 15,000 of 20,000 with mine" in text
