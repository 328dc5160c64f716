"""What one host draws, saves and loses at each frequency: the reasons behind a cap."""

from collections.abc import Sequence
from dataclasses import dataclass

from freqctl.model import power
from freqctl.model.pricing import slowdown
from freqctl.model.snapshot import VM, Costs, Host, Limits, Site

SLOWDOWN_TOLERANCE = 1e-9  # a slowdown that equals its limit is within it, whatever the rounding


def host_watts(host: Host, vms: Sequence[VM], mhz: float) -> float:
    """The modelled power of `host` with `vms` on it. An empty one is off, if it can be."""
    return 0.0 if not vms and host.powers_off else running_watts(host, vms, mhz)


def running_watts(host: Host, vms: Sequence[VM], mhz: float) -> float:
    """The modelled power of `host` while it is on, with `vms` or empty."""
    if isinstance(host.curve, power.MeasuredCurve):
        work_cores = host.own_cores + sum(vm.work_cores for vm in vms)
        load = power.busy_share(min(1.0, work_cores / host.cores), mhz, float(host.max_mhz))
    else:
        load = power.utilisation(
            sum(vm.cores for vm in vms) / host.offered_cores,
            sum(vm.ram_gb for vm in vms) / host.offered_ram_gb,
        )
    return host.curve.watts_at(mhz, load)


def revenue_loss_per_h(host: Host, vms: Sequence[VM], mhz: float, costs: Costs) -> float:
    max_mhz = float(host.max_mhz)
    return sum(
        costs.tariff.loss_per_h(
            costs.tariff.billed_cores(vm.cores, vm.flavor), vm.beta, mhz, max_mhz
        )
        for vm in vms
        if vm.running
    )


def too_slow_for(host: Host, vms: Sequence[VM], mhz: float, limits: Limits) -> VM | None:
    """A VM that `mhz` would slow past its limit, if there is one."""
    for vm in vms:
        limit = limits.slowdown_for(vm)
        felt = slowdown(vm.guarded_beta, mhz, float(host.max_mhz))
        if vm.running and limit is not None and felt > limit + SLOWDOWN_TOLERANCE:
            return vm
    return None


@dataclass(frozen=True, slots=True, kw_only=True)
class Tradeoff:
    """One frequency against f_max. All figures are modelled."""

    mhz: int
    watts: float
    saved_per_h: float  # in energy, cooling and carbon
    lost_per_h: float  # in revenue
    worst_slowdown: float
    too_slow_for: str | None  # a VM whose limit rules this frequency out


def tradeoffs(
    host: Host, vms: Sequence[VM], site: Site, costs: Costs, limits: Limits
) -> list[Tradeoff]:
    """One row for each of the host's steps, from f_max down."""
    full_w = host_watts(host, vms, host.max_mhz)
    worst_beta = max((vm.guarded_beta for vm in vms if vm.running), default=0.0)
    rows = []
    for mhz in reversed(host.steps_mhz):
        watts = host_watts(host, vms, mhz)
        blocker = too_slow_for(host, vms, mhz, limits)
        rows.append(
            Tradeoff(
                mhz=mhz,
                watts=watts,
                saved_per_h=(full_w - watts) / 1000 * costs.per_it_kwh(site),
                lost_per_h=revenue_loss_per_h(host, vms, mhz, costs),
                worst_slowdown=slowdown(worst_beta, float(mhz), float(host.max_mhz)),
                too_slow_for=blocker.id if blocker else None,
            )
        )
    return rows
