"""Turns what a host reported in an hour into segments, which bills and savings are made from.

`roll_up` adds its intervals to its runs: time with one frequency and one set of VMs. Runs hold sums
of integers, so the order of reports does not matter, and time that a run covers is never added
again, so a repeated report is harmless.

`cut_hour` lays the runs beside what the rounds saw, and cuts the hour wherever either changes.
"""

import logging
from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from operator import attrgetter
from typing import NamedTuple

import msgspec

from freqctl.clock import HOUR_MS
from freqctl.db.ledger import PPM
from freqctl.db.ledger.energy import Figures
from freqctl.db.ledger.inventory import HostFacts, SiteFacts, Stay, Version, tariff_of
from freqctl.db.ledger.usage import INTERVAL, Run, VMSums
from freqctl.ledger import timeline
from freqctl.ledger.timeline import Margins, Quarter
from freqctl.model import VM, Costs, CubicCurve, Host, HostState, power
from freqctl.model.snapshot import JOULES_PER_KWH
from freqctl.model.tradeoff import host_watts, revenue_loss_per_h
from freqctl.protocol import MAX_VMS, Interval

LOG = logging.getLogger(__name__)

# These bound what a broken agent can make the controller hold for one hour. A sound one takes at
# most 36,000 samples in that time, so it fits even if no two of them are alike.
MAX_RUNS = 40_000
MAX_VM_SUMS = 3600 * MAX_VMS


def roll_up(
    host: str, runs: list[Run], waiting: Mapping[int, bytes], end_ms: int, cuts: Sequence[int]
) -> dict[int, bytes]:
    """Add a host's intervals to its runs as far as `end_ms`, and return what is left to wait.

    No run reaches across one of the `cuts`, which ascend.
    """
    left: dict[int, bytes] = {}
    refused_ms = 0
    for start_ms, body in waiting.items():
        try:
            interval = INTERVAL.decode(body)
        except msgspec.DecodeError as error:
            LOG.warning("Dropped an interval of %s that breaks the protocol: %s", host, error)
            continue
        for first, last in timeline.uncovered(runs, start_ms, min(interval.end_ms, end_ms)):
            for start, end in pairwise((first, *(ms for ms in cuts if first < ms < last), last)):
                if not _insert(runs, _run(interval, start, end), cuts):
                    refused_ms += end - start
        if end_ms < interval.end_ms:
            left.setdefault(end_ms, body)
    if refused_ms:
        LOG.warning(
            "%s reported over %d changes in the hour from %s, so %.3f s are billed as unreported; "
            "check its agent",
            host,
            len(runs) - 1,
            timeline.exact_iso(timeline.hour_of(start_ms)),
            refused_ms / 1000,
        )
    return left


def _run(interval: Interval, start_ms: int, end_ms: int) -> Run:
    """A part of an interval, as a run of its own."""

    def millijoules(joules: float) -> int:
        return timeline.share(round(joules * 1000), interval, start_ms, end_ms)

    ms, vms = end_ms - start_ms, {}
    for vm in interval.vms:
        sums = vms[vm.id] = VMSums(ms * (round(vm.beta.mean * PPM) if vm.beta else PPM))
        if vm.busy_cores is not None:
            sums.busy_ppm_ms, sums.busy_known_ms = ms * round(vm.busy_cores * PPM), ms
        sums.wait_ppm_ms = ms * round((vm.wait_cores or 0) * PPM)
        if vm.joules:
            sums.millijoules = millijoules(vm.joules)
    max_mhz = interval.max_khz // 1000 if interval.max_khz else None
    cap_mhz = interval.cap_khz // 1000 if interval.cap_khz else None
    metered = None if interval.joules is None else millijoules(interval.joules)
    return Run(start_ms, end_ms, max_mhz, None if cap_mhz == max_mhz else cap_mhz, metered, vms)


def _insert(runs: list[Run], run: Run, cuts: Sequence[int]) -> bool:
    """Put `run` in its place, and return whether it had room. One that joins another always has."""
    index, count = bisect_left(runs, run.start_ms, key=attrgetter("start_ms")), len(runs)
    runs.insert(index, run)
    for later in (index + 1, index):
        may_join = 0 < later < len(runs) and runs[later].start_ms not in cuts
        if may_join and _continues(runs[later - 1], runs[later]):
            _extend(runs[later - 1], runs.pop(later))
    if len(runs) > count and (count >= MAX_RUNS or count * len(run.vms) >= MAX_VM_SUMS):
        del runs[index]
        return False
    return True


def _continues(run: Run, later: Run) -> bool:
    return (
        run.end_ms == later.start_ms
        and (run.max_mhz, run.cap_mhz) == (later.max_mhz, later.cap_mhz)
        and (run.millijoules is None) == (later.millijoules is None)
        and run.vms.keys() == later.vms.keys()
    )


def _extend(run: Run, later: Run) -> None:
    run.end_ms = later.end_ms
    if run.millijoules is not None and later.millijoules is not None:
        run.millijoules += later.millijoules
    for vm, more in later.vms.items():
        sums = run.vms[vm]
        sums.beta_ppm_ms += more.beta_ppm_ms
        sums.busy_ppm_ms += more.busy_ppm_ms
        sums.busy_known_ms += more.busy_known_ms
        sums.millijoules += more.millijoules
        sums.wait_ppm_ms += more.wait_ppm_ms


class Claim(NamedTuple):
    """A stay's claim to a moment of its VM. Where there are several, the lowest wins."""

    unreported: bool  # the host did not report the VM
    unlisted: bool  # the cloud did not list it there
    stay: Stay


class SiteMeans(NamedTuple):
    """A site's facts, averaged over some time. The defaults are for a site that was not known."""

    price_per_kwh: float = 0.0
    temperature_c: float = 0.0
    pue: float = 1.0
    carbon_g_per_kwh: float | None = None
    cost_per_it_kwh: float = 0.0  # with cooling
    co2_g_per_it_kwh: float = 0.0  # likewise; time without a carbon figure adds nothing
    no_carbon_share: float = 1.0  # of the time
    stale_share: float = 1.0

    def priced(self, ms: float, it_joules: float) -> Figures:
        """What energy that hosts draw here comes to. Every saving is priced by this."""
        it_kwh = it_joules / JOULES_PER_KWH
        cost, co2_g = it_kwh * self.cost_per_it_kwh, it_kwh * self.co2_g_per_it_kwh
        return Figures(ms, it_joules, it_joules * self.pue, cost, co2_g)


@dataclass(frozen=True, slots=True, kw_only=True)
class Segment:
    """A stretch of a host's time in which its frequency, VMs, facts and tariff stayed the same."""

    start_ms: int
    end_ms: int
    quarter: Quarter
    facts: HostFacts
    site: SiteMeans
    run: Run | None  # None if the host did not report this time
    claims: Sequence[Claim]  # one for each VM
    arrivals: Sequence[Stay]  # the stays that begin with this segment
    host: Host  # the host, and the VMs that draw power on it, as the model takes them
    vms: Sequence[VM]

    @property
    def ms(self) -> int:
        return self.end_ms - self.start_ms

    @property
    def cap_mhz(self) -> int | None:
        return self.run.cap_mhz if self.run else None

    @property
    def is_on(self) -> bool:
        """A host that reports is on, whatever the cloud says."""
        return bool(self.run) or self.facts.state not in (HostState.OFF, HostState.DOWN)

    @property
    def metered_joules(self) -> float | None:
        if self.run is None or self.run.millijoules is None:
            return None
        return timeline.share(self.run.millijoules, self.run, self.start_ms, self.end_ms) / 1000

    @property
    def speed(self) -> float:
        """Its confirmed frequency, over full speed."""
        return self.cap_mhz / self.host.max_mhz if self.cap_mhz else 1.0

    @property
    def work_share(self) -> float:
        """The share of the host's CPUs that its work takes at full speed."""
        work_cores = self.host.own_cores + sum(vm.work_cores for vm in self.vms)
        return min(1.0, work_cores / (self.host.cores or 1))

    @property
    def allocated_share(self) -> float:
        cores, ram_gb = sum(vm.cores for vm in self.vms), sum(vm.ram_gb for vm in self.vms)
        host = self.host
        return power.utilisation(
            cores / (host.offered_cores or 1), ram_gb / (host.offered_ram_gb or 1)
        )

    def priced(self, it_joules: float) -> Figures:
        return self.site.priced(self.ms, it_joules)

    def lost_revenue(self, mhz: int) -> float:
        costs = Costs(tariff=tariff_of(self.quarter.rates))
        mhz = min(mhz, self.host.max_mhz)
        return revenue_loss_per_h(self.host, self.vms, mhz, costs) * self.ms / HOUR_MS

    def modelled_joules(self, mhz: int | None, *, empty: bool = False) -> float:
        """What the host draws when it is on, at `mhz` or else at full speed."""
        host = self.host
        mhz = min(mhz or host.max_mhz, host.max_mhz)
        if host.offered_cores > 0 and host.offered_ram_gb > 0:
            watts = host_watts(host, () if empty else self.vms, mhz)
        else:  # a cloud may list a broken host without its capacity
            watts = host.curve.idle_at(mhz)
        return max(0.0, watts) * self.ms / 1000


def cut_hour(
    quarters: Sequence[Quarter],
    runs: Sequence[Run],
    stays: Sequence[Stay],
    versions: Sequence[Version[HostFacts]],
    sites: Mapping[str, Sequence[Version[SiteFacts]]],
    margins: Margins,
) -> Iterator[Segment]:
    """One host's segments, in order. Time without a tariff or the host's facts has none."""
    # The time in which the host is believed when it reports a stay's VM.
    believed = {s: (s.before_ms - margins.lag_ms, s.after_ms + margins.skew_ms) for s in stays}
    cuts = timeline.edges([*quarters, *versions, *runs, *stays]).union(*believed.values())
    for start_ms, end_ms in pairwise(sorted(cuts)):
        quarter, version = timeline.at(quarters, start_ms), timeline.at(versions, start_ms)
        if quarter and version:
            facts, run = version.value, timeline.at(runs, start_ms)
            claims = _claims(believed, run, start_ms)
            yield Segment(
                start_ms=start_ms,
                end_ms=end_ms,
                quarter=quarter,
                facts=facts,
                site=site_means(sites[facts.site], start_ms, end_ms) or SiteMeans(),
                run=run,
                claims=claims,
                arrivals=[stay for stay in stays if stay.start_ms == start_ms],
                host=_host(facts, run),
                vms=_vms(claims, run),
            )


def site_means(
    versions: Sequence[Version[SiteFacts]], start_ms: int, end_ms: int
) -> SiteMeans | None:
    parts = [
        (version.value, b - a) for version, a, b in timeline.during(versions, start_ms, end_ms)
    ]
    if not (known_ms := sum(ms for _, ms in parts)):
        return None
    sites = [(site, ms / known_ms) for site, ms in parts]
    carbon = [(g, site.pue, w) for site, w in sites if (g := site.carbon_g_per_kwh) is not None]
    carbon_share = sum(weight for _, _, weight in carbon)
    return SiteMeans(
        price_per_kwh=sum(site.price_per_kwh * weight for site, weight in sites),
        temperature_c=sum(site.temperature_c * weight for site, weight in sites),
        pue=sum(site.pue * weight for site, weight in sites),
        carbon_g_per_kwh=sum(g * w for g, _, w in carbon) / carbon_share if carbon else None,
        cost_per_it_kwh=sum(site.price_per_kwh * site.pue * weight for site, weight in sites),
        co2_g_per_it_kwh=sum(grams * pue * weight for grams, pue, weight in carbon),
        no_carbon_share=sum(weight for site, weight in sites if site.carbon_g_per_kwh is None),
        stale_share=sum(weight for site, weight in sites if site.stale),
    )


def _claims(believed: Mapping[Stay, tuple[int, int]], run: Run | None, ms: int) -> list[Claim]:
    best: dict[str, Claim] = {}
    for stay, (first, last) in believed.items():
        is_reported = run is not None and first <= ms < last and stay.vm in run.vms
        is_listed = stay.start_ms <= ms < stay.end_ms
        if is_reported or is_listed:
            claim = Claim(not is_reported, not is_listed, stay)
            best[stay.vm] = min(claim, best[stay.vm]) if stay.vm in best else claim
    return list(best.values())


def _host(facts: HostFacts, run: Run | None) -> Host:
    """Full speed follows the load, so a report's counts before that of the last round."""
    return Host(
        name="",
        site=facts.site,
        cores=facts.cores,
        ram_gb=facts.ram_gb,
        cpu_ratio=facts.cpu_ratio,
        ram_ratio=facts.ram_ratio,
        own_cores=facts.own_cores,
        steps_mhz=(run.max_mhz if run and run.max_mhz else facts.max_mhz,),
        curve=facts.measured or facts.cubic or CubicCurve(),
        powers_off=False,  # empty, it draws its idle power: only a host that is off draws nothing
    )


def _vms(claims: Sequence[Claim], run: Run | None) -> list[VM]:
    """The VMs that the host reported. If it named none, it may be blind, and the cloud's count."""
    if run is None or not run.vms:
        return [_vm(claim.stay) for claim in claims]
    vms = []
    for stay in (claim.stay for claim in claims if not claim.unreported):
        sums = run.vms[stay.vm]
        beta = sums.beta_ppm_ms / (run.end_ms - run.start_ms) / PPM
        busy = sums.busy_ppm_ms / sums.busy_known_ms / PPM if sums.busy_known_ms else None
        vms.append(_vm(stay, beta, busy))
    return vms


def _vm(stay: Stay, beta: float = 1.0, busy_cores: float | None = None) -> VM:
    cores, ram_gb, flavor = stay.cores, stay.ram_gb, stay.flavor
    return VM(
        id=stay.vm, cores=cores, ram_gb=ram_gb, flavor=flavor, beta=beta, busy_cores=busy_cores
    )
