"""The VMs of the scenario: those that were measured, and those that OpenStack only lists."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from freqctl.assess.counters import Work, by_host
from freqctl.assess.findings import counted, duration
from freqctl.assess.history import History
from freqctl.assess.prometheus import Grid
from freqctl.model import VM, Host
from freqctl.model.numbers import Ints
from freqctl.scenario import Lifetime
from freqctl.scenario.contents import Usage

MOST_ROWS = 2_000_000  # of usage.csv, which `freqctl simulate` must still be able to read
_TOLERANCES = (0, *(0.01 * 1.5**n for n in range(20)))  # in cores
_BATCH = 1000
_PLACES = 5
_GB_A_CORE = 4
_LONG_STOP_S = 3600


def all_vms(history: History, usage: float) -> list[Work]:
    """Every VM, with a size and a known use, and cut to the time that is assessed.

    `usage` is the share of its vCPUs that a VM keeps busy if nothing at all is measured.
    """
    findings = history.findings
    measured = [cut for vm in history.vms if (cut := vm.within(history.steps))]
    _tell_of_gaps(measured, history)
    listed = list(_only_listed(history, measured))
    _size(measured + listed, history)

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
    vms: Sequence[Work], history: History, hosts: Mapping[str, Host]
) -> tuple[Lifetime, ...]:
    """As a scenario has them: with their usage traces, and OpenStack's rules for where they go."""
    grid, listed, findings = history.grid, history.listing.vms, history.findings
    traces, tolerance = _usage_traces(vms, grid)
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


def _rows(vm: Work, long_stop: int) -> Iterator[Work]:
    """A VM that was shut off for long, before it ran or after, holds its room in a row `ID~off`."""
    ran = np.flatnonzero(~vm.stopped) + vm.first
    if not ran.size:
        yield vm
        return
    first, stop = int(ran[0]), int(ran[-1]) + 1
    parts = {"": range(first, stop), "~new": range(vm.first, first), "~off": range(stop, vm.stop)}
    for suffix, steps in parts.items():
        if (not suffix or len(steps) >= long_stop) and (part := vm.within(steps)):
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
        first = max(grid.step_after(listed.start), history.steps.start)
        stop = min(grid.step_after(listed.end), history.steps.stop)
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


def _size(vms: Sequence[Work], history: History) -> None:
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
    for count, what, instead in (
        (no_cores, "vCPUs", "the fewest that its busiest time needed"),
        (no_ram, "RAM", f"{_GB_A_CORE} GB for each vCPU"),
    ):
        if count:
            history.findings.lacks(
                f"Nothing tells the {what} of {counted(count, 'VM')}. Each has {instead}; "
                "--os-cloud would.",
                is_rough=count > len(vms) / 5,
            )


def _share_host_load(vms: Sequence[Work], measured: Sequence[Work], history: History) -> int:
    """Give VMs that nothing measures the load that node_exporter saw. Return how many."""
    count, places, shared = history.grid.count, history.grid.load_steps(), 0
    cores, explained = by_host(vms, count, "cores"), by_host(measured, count)
    for vm in vms:
        host, steps = vm.hosts[0][1], slice(vm.first, vm.stop)
        seen = history.node(host).busy_cores
        if (known := np.flatnonzero(np.isfinite(seen))).size:
            busy = np.interp(places[steps], known, seen[known])
            left = (busy - np.nan_to_num(explained[host][steps])).clip(0)
            vm.busy_cores = vm.cores * np.minimum(1, left / cores[host][steps])
            shared += 1
    return shared


def _tell_of_gaps(vms: Sequence[Work], history: History) -> None:
    findings = history.findings
    total, hours = sum(len(vm.busy_cores) for vm in vms), history.grid.step_s / 3600
    bridged, guessed = sum(vm.bridged_steps for vm in vms), sum(vm.guessed_steps for vm in vms)
    if bridged:
        findings.missing.append(
            f"Gaps: {bridged * hours:,.1f} VM-hours ({bridged / total:.2%}) have no sample. The "
            "counters still tell their work, which is spread evenly over each gap."
        )
    if guessed:
        findings.lacks(
            f"Gaps: the work of {guessed * hours:,.1f} VM-hours ({guessed / total:.2%}) is lost, "
            "and each VM’s mean stands in for it.",
            is_rough=guessed > total / 10,
        )
    if vms:
        moved, resets = sum(len(vm.hosts) > 1 for vm in vms), sum(vm.resets for vm in vms)
        findings.assumed["VMs"] = (
            f"{counted(len(vms), 'VM')} measured, of which {moved:,} changed hosts, with "
            f"{counted(resets, 'counter reset')}. One that was resized has its largest size."
        )


def _usage_traces(vms: Sequence[Work], grid: Grid) -> tuple[list[Usage], float]:
    """A trace for each VM, and the least change in cores that they show.

    Where there are too many samples, a run of like ones becomes its mean. So the work stays whole,
    and so do the bursts that overload a host, which longer steps would hide.
    """
    tolerance = _least_tolerance(vms)
    times = [grid.time(step - 1) for step in range(grid.count)]
    shares = (np.arange(10**_PLACES + 1) / 10**_PLACES).tolist()  # one object for each value
    traces: list[Usage] = [()] * len(vms)
    for number, starts in _run_starts(vms, tolerance):
        vm = vms[number]
        means = np.add.reduceat(vm.busy_cores, starts) / np.diff(starts, append=len(vm.busy_cores))
        levels = np.rint((means / vm.cores).clip(0, 1) * 10**_PLACES).astype(np.intp)
        changes = np.diff(levels, prepend=-1) != 0
        rows = zip((starts[changes] + vm.first).tolist(), levels[changes].tolist(), strict=True)
        traces[number] = tuple([(times[step], shares[level]) for step, level in rows])
    return traces, tolerance


def _least_tolerance(vms: Sequence[Work]) -> float:
    """The least at which usage.csv has no more than `MOST_ROWS`, going by some of the VMs."""
    total, some = sum(len(vm.busy_cores) for vm in vms), vms[:: len(vms) // _BATCH + 1]
    if total <= MOST_ROWS:
        return 0
    allowed = MOST_ROWS / total * sum(len(vm.busy_cores) for vm in some)

    def fits(tolerance: float) -> bool:
        return sum(len(starts) for _, starts in _run_starts(some, tolerance)) <= allowed

    return _TOLERANCES[bisect_left(_TOLERANCES, True, hi=len(_TOLERANCES) - 1, key=fits)]


def _run_starts(vms: Sequence[Work], tolerance: float) -> Iterator[tuple[int, Ints]]:
    """A run ends before the sample that is further than `tolerance` from the run's mean."""
    by_length = sorted(range(len(vms)), key=lambda number: -len(vms[number].busy_cores))
    for batch in (by_length[n : n + _BATCH] for n in range(0, len(vms), _BATCH)):
        table = np.full((len(vms[batch[0]].busy_cores), len(batch)), np.nan)
        for column, number in enumerate(batch):
            table[: len(vms[number].busy_cores), column] = vms[number].busy_cores
        begins = np.ones(table.shape, np.bool_)
        mean, count = table[0].copy(), np.ones(len(batch))
        for step in range(1, len(table)):
            begins[step] = abs(table[step] - mean) > tolerance
            count = np.where(begins[step], 1, count + 1)
            mean += (table[step] - mean) / count
        for column, number in enumerate(batch):
            yield number, np.flatnonzero(begins[:, column])
