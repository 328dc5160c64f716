"""Works out what each VM owes, from the segments of the hosts that it stayed on.

Each VM gets a span of each segment, with its share of the energy. Where two hosts claim a moment,
one wins. Spans that follow one another at one frequency are joined, and then priced exactly.
"""

from bisect import insort
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from functools import lru_cache
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

from freqctl.clock import HOUR_MS
from freqctl.db.ledger import NANO, PPM
from freqctl.db.ledger.inventory import Rates, Stay, tariff_of
from freqctl.db.ledger.usage import Amounts, Key, Span
from freqctl.ledger import timeline
from freqctl.ledger.settle.segments import Claim, Segment
from freqctl.ledger.timeline import Quarter
from freqctl.model import power
from freqctl.model.snapshot import JOULES_PER_KWH

_Claimed = tuple[Claim, Quarter, Span]


def charge(segments: Iterable[Segment], vms: Collection[str]) -> dict[Key, list[Span]]:
    """The priced spans of `vms`, by period and stay."""
    by_vm: dict[str, list[_Claimed]] = defaultdict(list)
    for segment in segments:
        for claim, span in _spans(segment):
            by_vm[claim.stay.vm].append((claim, segment.quarter, span))
    by_period = defaultdict(list)
    for vm in vms:
        for claim, quarter, span in _without_overlaps(by_vm[vm]):
            by_period[quarter.period_ms, quarter.rates, claim.stay].append(span)
    return {
        (period_ms, stay.id): [_priced(alike, stay, rates) for alike in _consecutive(spans)]
        for (period_ms, rates, stay), spans in by_period.items()
    }


def _spans(segment: Segment) -> Iterator[tuple[Claim, Span]]:
    """Each VM's span of a segment, with every amount but the money."""
    start_ms, end_ms, ms = segment.start_ms, segment.end_ms, segment.ms
    run, site, max_mhz = segment.run, segment.site, segment.host.max_mhz
    measured = _measured_joules(segment)
    joules = _modelled_joules(segment) if measured is None else measured
    for claim in segment.claims:
        kwh_nano = joules.get(claim.stay.vm, 0.0) / JOULES_PER_KWH * NANO
        mhz, beta_ppm_ms = None, 0
        if run and not claim.unreported:
            mhz = run.cap_mhz or max_mhz
            beta_ppm_ms = timeline.share(run.vms[claim.stay.vm].beta_ppm_ms, run, start_ms, end_ms)
        amounts = Amounts(
            ms=ms,
            unreported_ms=0 if mhz else ms,
            capped_ms=ms if mhz and mhz < max_mhz else 0,
            no_carbon_ms=round(ms * site.no_carbon_share),
            beta_ppm_ms=beta_ppm_ms,
            measured_kwh_nano=0 if measured is None else round(kwh_nano),
            modelled_kwh_nano=round(kwh_nano) if measured is None else 0,
            cooling_kwh_nano=round(kwh_nano * max(0.0, site.pue - 1)),
            co2_kg_nano=round(kwh_nano * max(0.0, site.co2_g_per_it_kwh) / 1000),
        )
        yield claim, Span(start_ms, end_ms, max_mhz, mhz, amounts)


def _measured_joules(segment: Segment) -> dict[str, float] | None:
    """Each VM's own metered energy, and the rest by its cores. None without a meter or VMs."""
    run, joules = segment.run, segment.metered_joules
    if run is None or joules is None or not run.vms:
        return None
    # The VMs' parts cannot come to more than the meter showed.
    own = sum(sums.millijoules for sums in run.vms.values())
    scale = joules / max(own, run.millijoules or 0, 1)
    rest = _shared(max(0.0, joules - own * scale), {vm.id: vm.cores for vm in segment.vms})
    return {vm: part + run.vms[vm].millijoules * scale for vm, part in rest.items()}


def _modelled_joules(segment: Segment) -> dict[str, float]:
    """Each VM's energy by the power curve: what its load adds, and the rest by its cores."""
    if not segment.is_on or not segment.vms:
        return {}
    cores, ram_gb, vms = segment.host.offered_cores, segment.host.offered_ram_gb, segment.vms
    if segment.facts.measured or not (cores > 0 and ram_gb > 0):
        loads = {vm.id: vm.work_cores for vm in vms}
    else:
        loads = {vm.id: power.utilisation(vm.cores / cores, vm.ram_gb / ram_gb) for vm in vms}
    joules = segment.modelled_joules(segment.cap_mhz)
    empty = min(joules, segment.modelled_joules(segment.cap_mhz, empty=True))
    own, rest = _shared(joules - empty, loads), _shared(empty, {vm.id: vm.cores for vm in vms})
    return {vm: own[vm] + rest[vm] for vm in loads}


def _shared(joules: float, weights: Mapping[str, float]) -> dict[str, float]:
    total = sum(weights.values()) or 1.0
    return {vm: joules * (weight / total) for vm, weight in weights.items()}


def _without_overlaps(claimed: list[_Claimed]) -> list[_Claimed]:
    """One VM's spans in order, with each moment once. Around a migration two hosts claim some."""
    if len({claim.stay.host for claim, _, _ in claimed}) <= 1:
        return claimed
    taken: list[Span] = []
    won = []
    for claim, quarter, span in sorted(claimed, key=itemgetter(0)):
        for first, last in timeline.uncovered(taken, span.start_ms, span.end_ms):
            if part := timeline.part_of(span, first, last):
                insort(taken, part, key=attrgetter("start_ms"))
                won.append((claim, quarter, part))
    return sorted(won, key=lambda each: each[2].start_ms)


def _consecutive(spans: Iterable[Span]) -> list[list[Span]]:
    """The groups of spans that follow one another at one frequency."""
    groups: list[list[Span]] = []
    before = None
    for span in spans:
        if before != (span.start_ms, span.max_mhz, span.mhz):
            groups.append([])
        groups[-1].append(span)
        before = (span.end_ms, span.max_mhz, span.mhz)
    return groups


def _priced(alike: Sequence[Span], stay: Stay, rates: Rates) -> Span:
    """Consecutive spans as one, with its money. Time without a report pays the list price."""
    first, amounts = alike[0], Amounts.total(span.amounts for span in alike)
    per_h = price(
        rates, stay.cores, stay.ram_gb, stay.flavor, first.mhz or first.max_mhz, first.max_mhz
    )
    list_nano, discount_nano = per_h.nano(amounts.ms, amounts.beta_ppm_ms)
    amounts = amounts._replace(list_nano=list_nano, discount_nano=discount_nano)
    return Span(first.start_ms, alike[-1].end_ms, first.max_mhz, first.mhz, amounts)


class Price(NamedTuple):
    """What a VM pays an hour at one frequency, as whole numbers over one denominator."""

    list_price: int
    discount: int  # at β = 0
    discount_per_beta: int  # Eq. 3 is linear in β, so β's sum over the time will do
    denominator: int

    def nano(self, ms: int, beta_ppm_ms: int) -> tuple[int, int]:
        """The list price and the discount for `ms`. Money is rounded here alone, half up."""
        below = self.denominator * HOUR_MS * PPM
        listed = self.list_price * ms * PPM
        off = min(listed, self.discount * ms * PPM + self.discount_per_beta * beta_ppm_ms)
        return (listed * NANO + below // 2) // below, (off * NANO + below // 2) // below


@lru_cache(maxsize=16_384)
def price(rates: Rates, cores: float, ram_gb: float, flavor: str, mhz: int, max_mhz: int) -> Price:
    """The model's own Eq. 3 and 4, given fractions in place of floats."""
    tariff: Any = tariff_of(rates, Fraction)
    exact_cores = Fraction(str(cores))
    exact_gb, billed_cores = Fraction(str(ram_gb)), tariff.billed_cores(exact_cores, flavor)
    listed = max(0, tariff.price_per_h(exact_cores, exact_gb, 0, max_mhz, max_mhz, flavor))
    idle, busy = (tariff.loss_per_h(billed_cores, beta, mhz, max_mhz) for beta in (0, 1))
    below = listed.denominator * idle.denominator * busy.denominator
    return Price(int(listed * below), int(idle * below), int((busy - idle) * below), below)
