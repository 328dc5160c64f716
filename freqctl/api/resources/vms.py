"""VMs. A project sees only its own, and not where they run."""

from datetime import datetime

from msgspec import Struct

from freqctl.api import policy
from freqctl.api.queries import PageQuery, page
from freqctl.api.routing import Call, Route, reply_from
from freqctl.clock import from_ms
from freqctl.controller.requests.commands import NotFound
from freqctl.controller.view import View
from freqctl.db import agents
from freqctl.model import VM
from freqctl.model.pricing import slowdown
from freqctl.protocol import Name


class VMInfo(Struct):
    id: str
    name: str
    project: str
    host: str | None
    site: str | None
    cores: float
    ram_gb: float
    running: bool
    movable: bool
    beta: float
    peak_beta: float
    beta_measured: bool  # if not, both count as 1
    slowdown: float  # modelled, for its busiest vCPU at the confirmed cap
    max_slowdown: float | None
    why_not_moved: str | None  # these two only for callers who see its host
    next_move_after: datetime | None  # once a migration has failed


class Acknowledgement(Struct):
    vm: str
    errors: int


class VMPage(Struct):
    vms: list[VMInfo]
    next: str | None


class VMQuery(PageQuery):
    host: Name | None = None
    project: Name | None = None
    search: Name | None = None  # a part of its name, id or project, in either case


def describe_vms(call: Call, view: View, vms: list[VM]) -> list[VMInfo]:
    with call.services.database.read() as connection:
        reports = agents.get_all(connection, {vm.host for vm in vms if vm.host})
    sees_hosts = call.may(policy.READ_ALL_VMS)

    def describe(vm: VM) -> VMInfo:
        host, agent = view.cloud.hosts.get(vm.host or ""), reports.get(vm.host or "")
        rest = view.resting_vms.get(vm.id) if sees_hosts else None
        why = f"migration {rest.failures} failed: {rest.reason}" if rest else vm.why_immovable
        felt = 0.0
        if host and agent and agent.cap_mhz and vm.running and not host.stale:
            felt = slowdown(vm.guarded_beta, float(agent.cap_mhz), float(host.max_mhz))
        return reply_from(
            vm,
            VMInfo,
            host=vm.host if sees_hosts else None,
            site=host.site if host else None,
            peak_beta=vm.guarded_beta,
            beta_measured=vm.peak_beta is not None,
            slowdown=felt,
            max_slowdown=view.snapshot.limits.slowdown_for(vm),
            why_not_moved=why if why and sees_hosts else None,
            next_move_after=from_ms(rest.until_ms) if rest else None,
        )

    return [describe(vm) for vm in vms]


def list_vms(call: Call, query: VMQuery) -> VMPage:
    """List VMs by id."""
    view, project = call.view(), call.project(policy.READ_ALL_VMS, query.project)
    host = query.host if call.may(policy.READ_ALL_VMS) else None
    wanted = (query.search or "").casefold()
    matching = (
        vm
        for vm in view.snapshot.vms
        if project in (None, vm.project)
        and host in (None, vm.host)
        and any(wanted in text.casefold() for text in (vm.name, vm.id, vm.project))
    )
    vms, marker = page(matching, lambda vm: vm.id, query)
    return VMPage(describe_vms(call, view, vms), marker)


def show_vm(call: Call, vm_id: Name) -> VMInfo:
    """Show a VM."""
    view = call.view()
    vm = view.cloud.vms.get(vm_id)
    if vm is None or call.project(policy.READ_ALL_VMS) not in (None, vm.project):
        raise NotFound(f"there is no VM {vm_id}")
    return describe_vms(call, view, [vm])[0]


def acknowledge_errors(call: Call, vm_id: Name) -> Acknowledgement:
    """Say that a VM whose migration ended in error has been seen to."""
    return Acknowledgement(vm_id, call.services.commands.acknowledge(vm_id, call.caller.name))


ROUTES = [
    Route("POST", "/v1/vms/{vm_id}/acknowledge", acknowledge_errors, policy.CONTROL),
    Route("GET", "/v1/vms", list_vms, policy.READ_VMS),
    Route("GET", "/v1/vms/{vm_id}", show_vm, policy.READ_VMS),
]
