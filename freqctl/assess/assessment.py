"""An assessment from start to end: the history, its scenario, the replays and the saving."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from oslo_config import cfg

from freqctl import scenario as scenarios
from freqctl.assess.counters import Work
from freqctl.assess.findings import Findings, counted, duration
from freqctl.assess.history import History
from freqctl.assess.hosts import Given, all_hosts, gone
from freqctl.assess.prometheus import Progress
from freqctl.assess.saving import HOURS_A_YEAR, Amount, Costing, Saving
from freqctl.assess.settings import Settings, site_inputs
from freqctl.assess.vms import all_vms, lifetimes
from freqctl.errors import InputError
from freqctl.scenario import Scenario
from freqctl.simulator import options, recorded, replay
from freqctl.simulator.run import Run

SCENARIO, CONFIG = "scenario", "freqctl.conf"
# Under either of these, the saving hardly pays for running a controller and its agents.
WORTH_SHARE, WORTH_KWH = 0.05, 5000
_PERIODS_S = (300, 600, 900, 1800, 3600)
# A round of the planner costs as much as its VMs and 500 more. 600,000 VM-rounds take about 20 s.
_ROUND_OVERHEAD, _MOST_VM_ROUNDS = 500, 600_000


@dataclass(frozen=True, kw_only=True)
class Assessment:
    history: History
    scenario: Scenario
    conf: cfg.ConfigOpts
    runs: Mapping[str, Run]  # the simulator's: `recorded`, and then the planner's
    saving: Saving
    work_core_hours: float

    @property
    def findings(self) -> Findings:
        return self.history.findings

    @property
    def share(self) -> float:
        """The share of the hosts' energy that is saved."""
        return self.saving.expected.kwh / self.saving.bill.kwh

    @property
    def is_worth_it(self) -> bool:
        expected = self.saving.expected
        return self.share >= WORTH_SHARE and expected.kwh >= WORTH_KWH and expected.money > 0


def assess(
    history: History, settings: Settings, given: Given, out: Path, progress: Progress, origin: str
) -> Assessment:
    """Writes the scenario and the starting config into `out` before the replays begin."""
    vms, findings = all_vms(history, given.usage), history.findings
    if all(vm.stopped.all() for vm in vms):
        raise InputError(f"{origin} shows no running VM, so there is nothing to assess")
    by_name = all_hosts(history, vms, given)
    hosts, left = tuple(by_name.values()), gone(by_name, history, vms)
    text = settings.text(hosts, history.listing.regions, history.is_openstack)
    conf = settings.load(text)
    scenario = Scenario(
        sites=site_inputs(conf, sorted({host.site for host in hosts}), history),
        hosts=hosts,
        lifetimes=lifetimes(vms, history, by_name),
        description=f"From {origin}, by `freqctl assess`. Power: {findings.assumed['Power']}",
    )
    with progress("writing the scenario") as done:
        scenarios.write(scenario, out / SCENARIO, conf)
        (out / CONFIG).write_text(text, encoding="utf-8")
        done(1)

    terms = options.terms(conf)
    terms = replace(terms, period_s=max(terms.period_s, _affordable_period_s(history, vms)))

    def run(name: str, what: Scenario) -> Run:
        with progress(f"replaying {name}") as done:
            return replay.simulate(what, name, options.build_planner(conf, name, what), terms, done)

    all_on = tuple(replace(host, powers_off=host.name in left) for host in hosts)
    before = run(recorded.NAME, replace(scenario, hosts=all_on))
    after = run(conf.planner.name, scenario)
    costing = Costing(history, scenario, conf, left)
    saving = costing.saving(vms, before, after)
    if findings.use_is_guessed:
        busier, its_vms = _twice_as_busy(scenario, vms)
        low = costing.saving(its_vms, before, run(conf.planner.name, busier)).low
        saving = replace(saving, low=Amount(*map(min, low, saving.low)))
    _tell_of_method(history, conf, max(terms.period_s, history.grid.step_s), saving)
    return Assessment(
        history=history,
        scenario=scenario,
        conf=conf,
        runs={recorded.NAME: before, conf.planner.name: after},
        saving=saving,
        work_core_hours=sum(float(vm.busy_cores.sum()) for vm in vms) * history.grid.step_s / 3600,
    )


def _affordable_period_s(history: History, vms: Sequence[Work]) -> int:
    """Rounds come less often in a large cloud. An overloaded host still brings one at once."""
    vm_steps = sum(len(vm.busy_cores) for vm in vms) + _ROUND_OVERHEAD * len(history.steps)
    least_s = vm_steps * history.grid.step_s / _MOST_VM_ROUNDS
    return next((period_s for period_s in _PERIODS_S if period_s >= least_s), _PERIODS_S[-1])


def _twice_as_busy(scenario: Scenario, vms: Sequence[Work]) -> tuple[Scenario, list[Work]]:
    doubled = tuple(
        replace(each, vm=replace(each.vm, beta=min(1.0, 2 * each.vm.beta)))
        for each in scenario.lifetimes
    )
    busier = [replace(vm, busy_cores=(2 * vm.busy_cores).clip(0, vm.cores)) for vm in vms]
    return replace(scenario, lifetimes=doubled), busier


def _tell_of_method(
    history: History, conf: cfg.ConfigOpts, period_s: float, saving: Saving
) -> None:
    findings = history.findings
    limits, hours = conf.limits, (history.end - history.start).total_seconds() / 3600
    settled_h = -saving.settled.start * history.grid.step_s / 3600
    pace = "every hour" if findings.use_is_guessed else f"every {duration(period_s)}"
    spares = counted(conf.power.spare_hosts, "spare")
    if conf.power.spare_share:
        spares += f", or {conf.power.spare_share:.0%} of the hosts if that is more,"
    immovable = sum(not each.vm.movable for each in history.listing.vms.values())
    groups = {each.vm.group for each in history.listing.vms.values()} - {None}
    findings.assumed |= {
        "Placement rules": f"Nova’s, as they are now: {counted(immovable, 'VM')} cannot move, and "
        f"{counted(len(groups), 'server group')}, the zones and the aggregates bind the rest."
        if history.listing.has_rules
        else "Every running VM can migrate to any host of its site. GPUs, pinned CPUs, server "
        "groups and aggregates would lower the saving; --os-cloud finds them.",
        "Planner": f"{conf.planner.name}, {pace} and when a host is overloaded, with at most "
        f"{limits.migrations_per_hour} migrations an hour, "
        f"{'also' if limits.cross_site else 'none'} between sites. It places new VMs, and aims at "
        f"{limits.max_overload:.2%} of VM time on overloaded hosts at most. Migrations and boots "
        "take no time, and never fail.",
        "Switching off": "Today every hypervisor stays on. With freqctl an empty one draws "
        f"{conf.ledger.bmc_w:g} W, but for {spares} in each site and pool.",
        "Frequency caps": f"No cap slows a VM by more than {limits.max_slowdown:.0%}, and pricing "
        f"is {conf.model.pricing}. What a cap saves is what is usual for servers, since history "
        "shows no host under one.",
        "A year": f"{HOURS_A_YEAR:,} hours like the last {duration(settled_h * 3600)}, "
        "in which packing has had time to work. Only hypervisors count, and no cost of running "
        "freqctl.",
        "The range": "From the least to the most of: with and without caps, and with and without "
        f"the time before. Each end is then moved out by {findings.power_doubt:.0%}, for the doubt "
        "in the watts." + " The low end also has VMs twice as busy." * findings.use_is_guessed,
    }
    if hours < 7 * 24 - 12 and history.exporters:
        findings.rough.append(
            f"The history is only {duration(hours * 3600)} long. A year is better told "
            "from two weeks, which have weekends, and time for packing to end."
        )
    if saving.moves_a_day > 0.7 * 24 * limits.migrations_per_hour > 0:
        findings.missing.append(
            f"The limit of {limits.migrations_per_hour} migrations an hour still held packing back "
            "at the end. A higher --migrations-per-hour may save more."
        )
    if saving.unserved_vm_hours:
        findings.missing.append(
            f"In the replay, VMs found no room for {saving.unserved_vm_hours:,.1f} VM-hours. They "
            "are costed on the hosts where they really ran."
        )
