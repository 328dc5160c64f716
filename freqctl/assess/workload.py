"""The VMs of the scenario: those that were measured, and those that OpenStack only lists."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from freqctl.assess.findings import Findings, counted
from freqctl.assess.history import History
from freqctl.assess.nodes import load_grid
from freqctl.assess.traces import usage_traces
from freqctl.assess.work import Work
from freqctl.model import VM, Host
from freqctl.model.numbers import Floats
from freqctl.scenario import Lifetime

_GB_A_CORE = 4
_LONG_STOP_S = 3600


def all_vms(history: History, usage: float, findings: Findings) -> list[Work]:
    """Each with a size and a known use, and cut to the time that is assessed.

    `usage` is the share of its vCPUs that a VM keeps busy if nothing at all is measured.
    """
    measured = [cut for vm in history.vms if (cut := _within(vm, history.steps))]
    _tell_of_gaps(measured, history, findings)
    listed = list(_only_listed(history, measured))
    _size(measured + listed, history, findings)

    ran = [vm for vm in measured if np.isfinite(vm.busy_cores).all()]
    if offered := sum(vm.cores * np.sum(~vm.stopped) for vm in ran):
        usage = float(sum(vm.busy_cores.sum() for vm in ran) / offered)
    unmeasured = [vm for vm in listed if not vm.stopped.all()]
    shared = _share_host_load(unmeasured, measured, history)
    for vm in measured + listed:
        vm.busy_cores = np.where(np.isnan(vm.busy_cores), usage * vm.cores, vm.busy_cores)
        vm.busy_cores[vm.stopped] = 0
    if shared:
        findings.missing.append(
            f"No exporter measures {counted(shared, 'VM')}. Their hosts’ load is shared out "
            "among them by vCPUs, which hides each one’s bursts."
        )
    if guessed := len(unmeasured) - shared:
        findings.use_is_guessed = not (offered or shared)
        sentence = f"Nothing measures the use of {counted(guessed, 'VM')}. Each is taken to keep "
        sentence += f"{usage:.0%} of its vCPUs busy, without bursts"
        if findings.use_is_guessed:
            findings.rough.append(f"{sentence} (--usage). --prometheus would show their real use.")
        else:
            findings.missing.append(f"{sentence}, as the others do on average.")
    long_stop = math.ceil(_LONG_STOP_S / history.grid.step_s)
    return [row for vm in measured + listed for row in _rows(vm, long_stop)]


def lifetimes(
    vms: Sequence[Work], history: History, hosts: Mapping[str, Host], findings: Findings
) -> tuple[Lifetime, ...]:
    grid, listed = history.grid, history.listing.vms
    traces, tolerance = usage_traces(vms, grid)
    if not findings.use_is_guessed:
        kept = f". The planner saw no change of under {tolerance:.2g} CPUs" if tolerance else ""
        findings.assumed["VMs’ use"] = (
            f"CPU time in steps of {duration(grid.step_s)}{kept}. Shorter bursts are not seen, "
            "nor is time spent waiting for a CPU, so real overload is higher, before and after."
        )
    names, sites, found = frozenset(hosts), {host.site for host in hosts.values()}, []
    for vm, trace in zip(vms, traces, strict=True):
        home = hosts.get(vm.hosts[0][1])
        known = listed.get(vm.id.partition("~")[0])
        rules = known.vm if known else VM(id="", cores=0, ram_gb=0)
        # Only Nova can tell that a VM might as well have booted in another zone.
        allowed = rules.sites
        if home and len(sites) > 1 and not (history.listing.has_rules and known):
            allowed = frozenset([home.site])
        its = VM(
            id=vm.id,
            cores=vm.cores,
            ram_gb=round(vm.ram_gb, 4),
            beta=round(min(1.0, float(vm.busy_cores.mean()) / vm.cores), 5),
            running=not vm.stopped.all(),
            max_slowdown=rules.max_slowdown,
            disk_gb=rules.disk_gb,
            copied_disk_gb=rules.copied_disk_gb,
            movable=rules.movable,
            sites=(allowed and allowed & sites) or None,
            avoid=(rules.avoid & names) - {vm.hosts[0][1]},
            group=rules.group,
        )
        start, end = grid.time(vm.first - 1), grid.time(vm.stop - 1)
        is_traced = its.running and not findings.use_is_guessed
        host = home.name if home else None
        found.append(Lifetime(its, start, end, host, trace if is_traced else ()))
    return tuple(found)


def by_host(vms: Sequence[Work], steps: int, of: str = "busy_cores") -> dict[str, Floats]:
    """The sum in each step of the VMs' `busy_cores`, `cores` or `ram_gb`, or their `count`."""
    sums: dict[str, Floats] = defaultdict(lambda: np.zeros(steps))
    for vm in vms:
        for host, stay, busy_cores in vm.stays():
            sums[host][stay] += busy_cores if of == "busy_cores" else getattr(vm, of, 1)
    return sums


def load_steps(history: History) -> NDArray[np.intp]:
    """For each step, its place on the `load_grid`."""
    grid, load = history.grid, load_grid(history.grid)
    times_s = grid.first_s + grid.step_s * np.arange(grid.count)
    return np.ceil((times_s - load.first_s) / load.step_s).astype(np.intp)


def duration(seconds: float) -> str:
    for unit, size in (("day", 86_400), ("hour", 3600), ("minute", 60)):
        if seconds >= 2 * size:
            return counted(round(seconds / size), unit)
    return f"{seconds:.0f} s"


def _within(vm: Work, steps: range) -> Work | None:
    first, stop = max(vm.first, steps.start), min(vm.stop, steps.stop)
    if first >= stop:
        return None
    part = slice(first - vm.first, stop - vm.first)
    hosts = [(max(at.start, first), x) for x, at, _ in vm.stays() if at.stop > first]
    return replace(
        vm,
        first=first,
        busy_cores=vm.busy_cores[part],
        stopped=vm.stopped[part],
        hosts=[(step, host) for step, host in hosts if step < stop],
    )


def _rows(vm: Work, long_stop: int) -> Iterator[Work]:
    """A VM that was shut off for long, before it ran or after, holds its room in a row `ID~off`."""
    ran = np.flatnonzero(~vm.stopped) + vm.first
    if not ran.size:
        yield vm
        return
    first, stop = int(ran[0]), int(ran[-1]) + 1
    parts = {"": range(first, stop), "~new": range(vm.first, first), "~off": range(stop, vm.stop)}
    for suffix, steps in parts.items():
        if (not suffix or len(steps) >= long_stop) and (part := _within(vm, steps)):
            yield replace(part, id=vm.id + suffix)


def _only_listed(history: History, measured: Sequence[Work]) -> Iterator[Work]:
    """Stopped VMs, which most exporters leave out, and those of hosts without an exporter."""
    grid, machines = history.grid, history.machines
    by_id = {vm.id: vm for vm in measured}
    # Where series have no UUID, a listed VM may be one of them.
    unnamed = {host for vm in measured if not vm.has_uuid for _, host in vm.hosts}
    if unnamed - set(map(machines.name, history.listing.hosts)):
        return
    for id_, listed in history.listing.vms.items():
        host, running = machines.name(listed.host or ""), listed.vm.running
        first, stop = (
            math.floor((time.timestamp() - grid.first_s) / grid.step_s) + 1
            for time in (listed.start, listed.end)
        )
        first, stop = max(first, history.steps.start), min(stop, history.steps.stop)
        if vm := by_id.get(id_):
            if not running and (since := stop - vm.stop) > 0:
                vm.busy_cores = np.append(vm.busy_cores, np.zeros(since))
                vm.stopped = np.append(vm.stopped, np.ones(since, np.bool_))
        elif first < stop and host not in unnamed and not (running and host in history.scraped):
            yield Work(
                id=id_,
                has_uuid=True,
                cores=0,
                ram_gb=0,
                first=first,
                busy_cores=np.full(stop - first, np.nan),
                hosts=[(first, host)],
                stopped=np.full(stop - first, not running),
            )


def _size(vms: Sequence[Work], history: History, findings: Findings) -> None:
    """A VM that was resized has its largest size throughout."""
    no_cores = no_ram = 0
    for vm in vms:
        if listed := history.listing.vms.get(vm.id):
            vm.cores, vm.ram_gb = vm.cores or listed.vm.cores, vm.ram_gb or listed.vm.ram_gb
        if not vm.cores:
            most = float(np.nan_to_num(vm.busy_cores).max())
            vm.cores, no_cores = 2.0 ** math.ceil(math.log2(max(1, most * 0.98))), no_cores + 1
        if not vm.ram_gb:
            vm.ram_gb, no_ram = _GB_A_CORE * vm.cores, no_ram + 1
    for count, sentence in (
        (no_cores, "vCPUs of {}. Each has the fewest that its busiest time needed"),
        (no_ram, f"RAM of {{}}. Each has {_GB_A_CORE} GB for each vCPU"),
    ):
        if count:
            (findings.rough if count > len(vms) / 5 else findings.missing).append(
                f"Nothing tells the {sentence.format(counted(count, 'VM'))}; --os-cloud would."
            )


def _share_host_load(vms: Sequence[Work], measured: Sequence[Work], history: History) -> int:
    """Give VMs that nothing measures the load that node_exporter saw. Return how many."""
    count, places, shared = history.grid.count, load_steps(history), 0
    cores, explained = by_host(vms, count, "cores"), by_host(measured, count)
    for vm in vms:
        host, steps = vm.hosts[0][1], slice(vm.first, vm.stop)
        node = history.nodes.get(host)
        if node and node.busy_cores is not None and np.isfinite(node.busy_cores).any():
            known = np.flatnonzero(np.isfinite(node.busy_cores))
            busy = np.interp(places[steps], known, node.busy_cores[known])
            left = (busy - np.nan_to_num(explained[host][steps])).clip(0)
            vm.busy_cores = vm.cores * np.minimum(1, left / cores[host][steps])
            shared += 1
    return shared


def _tell_of_gaps(vms: Sequence[Work], history: History, findings: Findings) -> None:
    total, hours = sum(len(vm.busy_cores) for vm in vms), history.grid.step_s / 3600
    bridged, guessed = sum(vm.bridged_steps for vm in vms), sum(vm.guessed_steps for vm in vms)
    if bridged:
        findings.missing.append(
            f"Gaps: {bridged * hours:,.1f} VM-hours ({bridged / total:.2%}) have no sample. The "
            "counters still tell their work, which is spread evenly over each gap."
        )
    if guessed:
        (findings.rough if guessed > total / 10 else findings.missing).append(
            f"Gaps: the work of {guessed * hours:,.1f} VM-hours ({guessed / total:.2%}) is lost, "
            "and each VM’s mean stands in for it."
        )
    if vms:
        moved, resets = sum(len(vm.hosts) > 1 for vm in vms), sum(vm.resets for vm in vms)
        findings.assumed["VMs"] = (
            f"{counted(len(vms), 'VM')} measured, of which {moved:,} changed hosts, with "
            f"{counted(resets, 'counter reset')}. One that was resized has its largest size."
        )
