"""Joins the cloud's inventory, the agents' reports and the prices into one snapshot."""

from collections import defaultdict
from collections.abc import Collection, Container, Sequence
from dataclasses import dataclass, replace

from freqctl.clock import from_ms
from freqctl.controller.curves.learning import Curves
from freqctl.controller.leader import LeaderParts
from freqctl.controller.planning.history import StepHistory
from freqctl.controller.state import StoredState
from freqctl.controller.view import View
from freqctl.db import agents
from freqctl.db.agents import AgentRecord
from freqctl.db.hosts import HostRecord, Power
from freqctl.db.plans import Action
from freqctl.drivers.cloud import CloudHost, Inventory, ReadsSingleHosts
from freqctl.model import VM, Host, HostState, Limits, Site, Snapshot
from freqctl.model.tradeoff import too_slow_for
from freqctl.protocol import VMUsage

_OWN_LOAD_MEMORY_S = 600  # storage and network load comes in bursts
_HOST_WORK_PER_VM_CORE = 0.1  # a host also works for its VMs: their network and their disks


@dataclass(frozen=True, slots=True)
class Observation:
    """A view, with the sources that it was made from."""

    view: View
    cloud_hosts: dict[str, CloudHost]
    agents: dict[str, AgentRecord]
    unreliable: dict[str, str]  # why an agent's word does not count, whatever its host's state

    def wanted_cores(self) -> dict[str, float]:
        """By VM, the CPU that it has just used or waited for. Only its own host speaks for it."""
        vms = self.view.cloud.vms
        return {
            usage.id: usage.busy_cores + (usage.wait_cores or 0.0)
            for host, agent in self.agents.items()
            if agent.latest and host not in self.unreliable
            for usage in agent.latest.vms
            if usage.busy_cores is not None and usage.id in vms and vms[usage.id].host == host
        }


class Observer:
    def __init__(self, parts: LeaderParts) -> None:
        self.curves = Curves(parts.settings, parts.power, parts.clock)
        self.history = StepHistory(parts.settings)
        self._parts, self._settings = parts, parts.settings
        # Earlier rounds bridge the time by which an agent's report lags behind the inventory.
        self._last_listed_ms: dict[str, int] = {}
        self._usage: dict[str, tuple[int, VMUsage]] = {}
        self._own_load: dict[str, tuple[int, float]] = {}  # when a host last had some, and how much

    def observe(self, state: StoredState) -> Observation:
        """The whole cloud."""
        # Agents first: then the inventory is newer, and knows every VM that they list.
        with self._parts.database.read() as connection:
            reports = agents.get_all(connection, with_latest=True)
            self.history.update(connection, state.now_ms)
            self.curves.load(connection)
        self.curves.take_readings(reports, state.now_ms)  # an inventory can take minutes
        inventory = self._parts.cloud.inventory()
        self.curves.fit([found.host for found in inventory.hosts], reports)
        observation = self._join(inventory, reports, state, self._warnings(inventory))
        oldest_ms = state.now_ms - self._settings.timing.agent_stale_s * 1000
        self._last_listed_ms = {v: ms for v, ms in self._last_listed_ms.items() if ms >= oldest_ms}
        self._usage = {v: seen for v, seen in self._usage.items() if seen[0] >= oldest_ms}
        return observation

    def observe_hosts(self, state: StoredState, names: Collection[str]) -> Observation:
        """Only these hosts and their VMs, for the check before a step."""
        with self._parts.database.read() as connection:
            reports = agents.get_all(connection, names, with_latest=True)
        cloud = self._parts.cloud
        listed = (
            cloud.inventory_of(names) if isinstance(cloud, ReadsSingleHosts) else cloud.inventory()
        )
        inventory = Inventory(
            hosts=tuple(found for found in listed.hosts if found.host.name in names),
            vms=tuple(vm for vm in listed.vms if vm.host in names),
        )
        return self._join(inventory, reports, state)

    def _warnings(self, inventory: Inventory) -> tuple[str, ...]:
        hosts = {None, *(found.host.name for found in inventory.hosts)}
        lost = (
            f"{vm.id} is left alone: the cloud lists it on {vm.host}, but does not list that host"
            for vm in inventory.vms
            if vm.host not in hosts
        )
        priced = self._settings.costs.tariff.flavors
        unpriced = sorted({vm.flavor for vm in inventory.vms} - {"", *priced}) if priced else []
        by_size = f"{', '.join(unpriced[:5])}: no [flavor:NAME] section, so billed by vCPU and GB"
        return (*self._settings.scope.unmatched(inventory), *lost, *[by_size] * bool(unpriced))

    def _join(
        self,
        inventory: Inventory,
        reports: dict[str, AgentRecord],
        state: StoredState,
        warnings: tuple[str, ...] = (),
    ) -> Observation:
        self._last_listed_ms |= dict.fromkeys((vm.id for vm in inventory.vms), state.now_ms)
        cloud_hosts = {found.host.name: found for found in inventory.hosts}
        out_of_scope = {n for n, h in cloud_hosts.items() if not self._settings.scope.has_host(h)}
        waking = state.targets_of(Action.WAKE)

        hosts, notes, unreliable, kept_on, curves = [], {}, {}, {}, {}
        for name, found in cloud_hosts.items():
            agent = reports.get(name)
            host_state, note = self._host_state(found, agent, state, name in waking)
            doubt = self._why_stale(agent, state, self._last_listed_ms)
            if name in out_of_scope:
                doubt = "it is out of scope"
            if doubt:
                unreliable[name] = doubt
            if host_state is HostState.OFF and name not in out_of_scope:
                doubt = None  # its agent is silent for a good reason
            if note := note or doubt:
                notes[name] = note
            if reason := self._why_kept_on(state.host(name), agent, state, name in out_of_scope):
                kept_on[name] = reason
            powers_off = not reason and self._parts.power.manages(name)
            is_heard = agent is not None and name not in unreliable
            curve, curves[name] = self.curves.of(name, agent.status if agent else None)
            hosts.append(
                replace(
                    self._host(found.host, agent),
                    curve=curve,
                    unmetered_w=self.curves.unmetered_w(name, agent.status) if agent else 0.0,
                    state=host_state,
                    stale=bool(doubt),
                    powers_off=powers_off,
                    overloaded=is_heard and self._settings.is_overloaded(reports[name].status),
                )
            )

        placed = (vm for vm in inventory.vms if vm.host is None or vm.host in cloud_hosts)
        vms = self._vms(tuple(placed), reports, state)
        snapshot = Snapshot(
            time=from_ms(state.now_ms),
            sites=self._sites(inventory),
            hosts=_within_ceilings(hosts, vms, reports, self._settings.limits),
            vms=vms,
            costs=self._settings.costs,
            limits=self._settings.limits,
        )
        view = View(
            snapshot=snapshot,
            modes=self._settings.modes,
            planner=self._settings.planner,
            currency=self._settings.currency,
            feeds=tuple(self._parts.signals.status()),
            notes=notes,
            out_of_scope=frozenset(out_of_scope),
            kept_on=kept_on,
            curves=curves,
            failed_bmcs=self.history.failed_bmcs,
            resting_vms=self.history.resting_vms,
            warnings=warnings,
        )
        return Observation(view, cloud_hosts, reports, unreliable)

    def _sites(self, inventory: Inventory) -> tuple[Site, ...]:
        """VMs migrate only where both the cloud and the config put two sites in one region."""
        regions = {found.host.site: found.region for found in inventory.hosts}
        sites = map(self._parts.signals.site, sorted(regions))
        return tuple(
            replace(site, region=f"{regions[site.name]}/{site.region}".strip("/")) for site in sites
        )

    def _host_state(
        self, found: CloudHost, agent: AgentRecord | None, state: StoredState, is_waking: bool
    ) -> tuple[HostState, str | None]:
        record = state.host(found.host.name)
        if record.maintenance is not None:
            return HostState.MAINTENANCE, record.maintenance
        # A failure monitor takes a host that freqctl switched off for a dead one.
        is_asleep = record.power in (Power.STOPPING, Power.OFF) or is_waking
        if found.disabled_by == "operator" and not (found.disabled_as_failed and is_asleep):
            reason = f" ({found.disabled_reason})" if found.disabled_reason else ""
            return HostState.MAINTENANCE, f"someone else disabled it in the cloud{reason}"
        waited_s = state.seconds_since(record.power_since_ms)
        if record.power is Power.WAKING and waited_s > self._settings.power.timeout_s:
            return HostState.DOWN, "it has not come back into service; check it, and switch it on"
        if record.power is Power.OFF and agent and agent.seen_ms > record.power_since_ms:
            return HostState.OFF, "something else switched it on; `freqctl host wake` takes it back"
        if record.power in (Power.STOPPING, Power.OFF, Power.WAKING):
            return HostState.OFF, None
        if not found.up:
            return HostState.DOWN, "the cloud cannot reach it"
        if not _has_room(found.host):
            return HostState.DOWN, "the cloud gives it no cores or no RAM"
        if found.disabled_by == "freqctl" and record.power is Power.ON:
            return HostState.MAINTENANCE, "another freqctl disabled it; enable it in the cloud"
        return HostState.ON, None

    def _why_stale(
        self, agent: AgentRecord | None, state: StoredState, known_vms: Container[str]
    ) -> str | None:
        stale_s = self._settings.timing.agent_stale_s
        if agent is None:
            return "its agent has never reported"
        if state.seconds_since(agent.seen_ms) > stale_s:
            return "its agent is silent"
        if not agent.status.sees_vms:
            return "its agent gets no answer from libvirt"
        if agent.latest is None or state.seconds_since(agent.latest.end_ms) > stale_s:
            return "its agent has sent no recent sample"
        for usage in agent.latest.vms:
            if usage.id not in known_vms:
                return f"it runs {usage.id}, which the cloud does not list"
        return None

    def _why_kept_on(
        self, record: HostRecord, agent: AgentRecord | None, state: StoredState, out_of_scope: bool
    ) -> str | None:
        """Why a host is not switched off even when it is empty."""
        if record.held_on is not None:
            return record.held_on
        if out_of_scope:
            return "it is out of scope"
        if agent is None or record.power is Power.OFF or not self._parts.power.manages(record.name):
            return None
        policy = self._settings.power
        if services := [
            name for name in agent.status.services if name not in policy.ignore_services
        ]:
            return f"it runs {', '.join(services)}"
        vm_cores = sum(vm.busy_cores or 0 for vm in agent.latest.vms) if agent.latest else 0
        if agent.status.own_cores > policy.max_own_cores + _HOST_WORK_PER_VM_CORE * vm_cores:
            self._own_load[record.name] = (agent.seen_ms, agent.status.own_cores)
        seen_ms, cores = self._own_load.get(record.name, (0, 0.0))
        if state.seconds_since(seen_ms) < _OWN_LOAD_MEMORY_S:
            return f"it keeps {cores:.1f} cores busy with work of its own"
        if rest := self.history.resting_bmcs.get(record.name):
            return f"its last power change failed: {rest.reason}"
        return None

    def _host(self, host: Host, agent: AgentRecord | None) -> Host:
        if not _has_room(host):  # the model divides by a host's size: make it small, and full
            host = Host(
                name=host.name, site=host.site, cores=1, ram_gb=1, held_cores=1, held_ram_gb=1
            )
        status = agent.status if agent else None
        steps_mhz = sorted({khz // 1000 for khz in status.steps_khz}) if status else []
        return replace(
            host,
            steps_mhz=tuple(steps_mhz) or (host.max_mhz,),  # without cpufreq there is no cap
            own_cores=status.own_cores if status else 0.0,
        )

    def _vms(
        self, listed: tuple[VM, ...], reports: dict[str, AgentRecord], state: StoredState
    ) -> tuple[VM, ...]:
        reported = {
            (host, usage.id): (agent.latest.end_ms, usage)
            for host, agent in reports.items()
            if agent.latest
            for usage in agent.latest.vms
        }
        oldest_ms = state.now_ms - self._settings.timing.agent_stale_s * 1000
        vms = []
        for vm in listed:
            # Only a VM's own host speaks for it. Just after a move, its last host's word stands.
            earlier = self._usage.pop(vm.id, (0, None))
            seen_ms, usage = reported.get((vm.host or "", vm.id), earlier)
            if usage is not None and usage.beta is not None and seen_ms >= oldest_ms:
                self._usage[vm.id] = (seen_ms, usage)
                beta = usage.beta
                vm = replace(vm, beta=beta.mean, peak_beta=beta.peak, busy_cores=usage.busy_cores)
            if move := self.history.last_moves.get(vm.id):
                vm = replace(vm, moved=from_ms(move.finished_ms or 0), moved_from=move.source)
            if not self._settings.scope.has_vm(vm):
                vm = replace(vm, movable=False, why_immovable="it is out of scope", max_slowdown=0)
            vms.append(vm)
        return tuple(vms)


def _within_ceilings(
    hosts: Sequence[Host], vms: Sequence[VM], reports: dict[str, AgentRecord], limits: Limits
) -> tuple[Host, ...]:
    """The hosts without the steps that are too slow, if a busy VM may get more than f_max."""
    by_host = defaultdict(list)
    for vm in vms:
        by_host[vm.host].append(vm)

    def within_ceiling(host: Host) -> Host:
        agent = reports.get(host.name)
        if agent is None or agent.status.ceiling_khz is None:
            return host
        boosted = replace(host, steps_mhz=(agent.status.ceiling_khz // 1000,))
        caps = (
            mhz
            for mhz in host.steps_mhz[:-1]
            if not too_slow_for(boosted, by_host[host.name], mhz, limits)
        )
        return replace(host, steps_mhz=(*caps, host.max_mhz))

    return tuple(map(within_ceiling, hosts))


def _has_room(host: Host) -> bool:
    return host.offered_cores > 0 and host.offered_ram_gb > 0
