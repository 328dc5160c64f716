from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from freqctl.model import VM, Group, Host, HostState, Limits, Plan, Site, Snapshot, rules
from freqctl.scenario import read
from freqctl.simulator.cloud import Checker, Cloud, UnsoundPlanError
from freqctl.simulator.replay import Terms, simulate
from tests.unit.scenario.folders import at, stamp, vm_table, write_folder

PLACED = Plan(placements={"a": "h1"})


class Scripted:
    """Gives its plans in turn, and ranks h1 first whatever is on it."""

    def __init__(self, *plans):
        self._plans = iter(plans)

    def plan(self, snapshot):
        return next(self._plans, Plan())

    def placer(self, snapshot):
        return self

    def rank(self, vm, among=None, limit=10):
        return ["h1"]


@pytest.mark.parametrize(
    ("second", "limits", "message"),
    [
        (Plan(placements={"b": "h1"}), Limits(), "too few free cores"),
        (Plan(placements={"b": "h9"}), Limits(), "h9 is not in the snapshot"),
        (Plan(migrations={"ghost": "h2"}), Limits(), "ghost is not in the snapshot"),
        (Plan(placements={"a": "h2"}), Limits(), "a has a host already"),
        (Plan(migrations={"a": "h2"}), Limits(migrations=0), "exceed the limit of 0"),
        (Plan(migrations={"a": "h2"}), Limits(cross_site=False), "between sites are off"),
        (Plan(caps_mhz={"h1": 1234}), Limits(), "no step of 1234 MHz"),
        (Plan(caps_mhz={"h1": 1800}), Limits(max_slowdown=0.001), "past its limit"),
        (None, Limits(), "it is not a Plan"),
    ],
)
def test_an_unsound_plan_ends_the_run(tmp_path, second, limits, message):
    scenario = read(write_folder(tmp_path))
    with pytest.raises(UnsoundPlanError, match=f"planner mine .* at {stamp(1)}: .*{message}"):
        simulate(scenario, "mine", Scripted(PLACED, second), Terms(limits=limits))


def test_an_answer_between_rounds_is_checked_too(tmp_path):
    vms = vm_table(("a", 0, 1, 4, 1, 0), ("b", 0.5, 1, 4, 1, 0))
    with pytest.raises(UnsoundPlanError, match=f"at {stamp(0.5)}: b to h1"):
        simulate(read(write_folder(tmp_path, vms=vms)), "mine", Scripted(PLACED))


def test_a_cap_that_is_kept_is_checked_again_when_beta_has_changed(tmp_path):
    usage = f"vm,time,usage\na,{stamp(0)},0\na,{stamp(1.999)},1\n"
    scenario = read(write_folder(tmp_path, vms=vm_table(("a", 0, 3, 1, 1, "")), usage=usage))
    capped = Plan(caps_mhz={"h1": 1800})
    terms = Terms(limits=Limits(max_slowdown=0.01))
    with pytest.raises(UnsoundPlanError, match=f"at {stamp(2)}: cap on h1"):
        simulate(scenario, "mine", Scripted(PLACED, *[capped] * 24), terms)


HOSTS = tuple(
    Host(name=f"h{n}", site="ab"[n % 2], cores=3, ram_gb=8, state=state)
    for n, state in enumerate([*[HostState.ON] * 4, HostState.MAINTENANCE])
)
VMS = (
    VM(id="v0", cores=2, ram_gb=1, beta=0),
    VM(id="v1", cores=2, ram_gb=1, max_slowdown=0.1),
    VM(id="v2", cores=1, ram_gb=1, group=Group(name="apart")),
    VM(id="v3", cores=1, ram_gb=7, group=Group(name="apart"), movable=False),
    VM(id="v4", cores=1, ram_gb=1, group=Group(name="pair", together=True)),
    VM(id="v5", cores=1, ram_gb=1, group=Group(name="pair", together=True)),
)
host_names = st.sampled_from([host.name for host in HOSTS])
steps = st.tuples(
    st.dictionaries(st.sampled_from([vm.id for vm in VMS]), host_names, max_size=2),
    st.dictionaries(host_names, st.sampled_from([1800, 2400]), max_size=1),
)


@settings(max_examples=100)
@given(st.lists(steps, min_size=15, max_size=15))
def test_the_short_check_finds_what_the_whole_one_does(tries):
    sites = tuple(Site(name=name, price_per_kwh=0.1) for name in "ab")
    frame, cloud = Snapshot(time=at(0), sites=sites, hosts=HOSTS, vms=VMS), Cloud(HOSTS)
    for vm in VMS:
        cloud.admit(vm)
    checker = Checker("mine", cloud)
    for targets, caps in tries:
        plan = Plan(
            placements={vm: host for vm, host in targets.items() if vm in cloud.waiting},
            migrations={vm: host for vm, host in targets.items() if vm not in cloud.waiting},
            caps_mhz={host: cloud.mhz[host] for host in cloud.capped} | caps,
        )
        snapshot = replace(frame, vms=tuple(cloud.vms.values()))
        found = rules.violations(snapshot, plan)
        assert sorted(checker.faults(snapshot, plan)) == sorted(found)
        if not found:
            cloud.apply(at(0), plan)
