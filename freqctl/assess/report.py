"""An assessment in words: for the terminal, for report.html, and as summary.json."""

import math
import textwrap
from collections.abc import Sequence

import numpy as np

from freqctl.assess.assessment import CONFIG, SCENARIO, WORTH_KWH, WORTH_SHARE, Assessment
from freqctl.assess.findings import counted
from freqctl.assess.saving import CROWDED, Outcome
from freqctl.clock import iso
from freqctl.model.numbers import Floats
from freqctl.simulator.comparison import Table
from freqctl.simulator.report import charts
from freqctl.simulator.report.page import Headline, Section, render

_WIDTH = 100
_LEVERS = {
    "empty_hosts_off": "Switch off the hosts that are empty already",
    "packing": "Pack VMs, and switch off the hosts that this empties",
    "frequency_caps": "Cap CPU frequencies",
}


def _rounded(value: float) -> str:
    """To two digits, which is all that is known."""
    if abs(value) < 0.05:
        return "0"
    places = min(1, 1 - math.floor(math.log10(abs(value))))
    return f"{round(value, places):,.{max(0, places)}f}"


def _percent(share: float) -> str:
    if 0 < share < 0.0001:
        return "under 0.01%"
    return f"{share:.2%}" if 0 < share < 0.1 else f"{round(share, 2) + 0:.0%}"


def _ranges(it: Assessment) -> list[tuple[str, str, str]]:
    """For money, energy and carbon: the range, the likeliest figure, and today's."""
    saving, found = it.saving, []
    units = ((it.conf.model.currency, 1), ("kWh", 1), ("t CO₂", 1000))
    for field, (unit, size) in enumerate(units):
        low, high, expected, bill = (
            _rounded(each[field] / size)
            for each in (saving.low, saving.high, saving.expected, saving.bill)
        )
        found.append((f"{low if low == high else f'{low} to {high}'} {unit}", expected, bill))
    return found


def _conclusion(it: Assessment) -> str:
    money, kwh, co2 = (text for text, _, _ in _ranges(it))
    amounts = f"{money} a year ({kwh}, {co2})"
    if it.is_worth_it:
        return f"freqctl would save {amounts}, about {it.share:.0%} of the hypervisors’ energy."
    if it.share < WORTH_SHARE:
        why = f"That is under {WORTH_SHARE:.0%} of the hypervisors’ energy"
    elif it.saving.expected.kwh < WORTH_KWH:
        why = f"Under {WORTH_KWH:,} kWh a year hardly pays for running it"
    else:
        why = "At these prices, less energy saves no money"
    return f"freqctl is not worth installing here. It would save {amounts}. {why}."


def _cautions(it: Assessment) -> list[str]:
    found = list(it.findings.rough)
    before, after = it.saving.today.overloaded_share, it.saving.planned.overloaded_share
    if after > max(before, 2 * it.conf.limits.max_overload):
        found.append(
            f"Overload rises to {_percent(after)} of VM time, past the aim of "
            f"{_percent(it.conf.limits.max_overload)}, so part of this saving is at tenants’ cost."
        )
    return found


def _basis(it: Assessment) -> str:
    history, scenario = it.history, it.scenario
    running = sum(each.vm.running for each in scenario.lifetimes)
    size = f"{counted(len(scenario.hosts), 'host')} and {counted(running, 'running VM')}"
    if not history.exporters:
        return f"It rests on the allocations that Nova has now: {size}."
    sources = [*history.exporters, *["Nova"] * history.listing.has_rules]
    named = " and ".join(filter(None, [", ".join(sources[:-1]), sources[-1]]))
    start, end = (f"{t.day} {t:%B %Y, %H:%M}" for t in (history.start, history.end))
    return f"It rests on {size}, from {start} until {end} UTC, as told by {named}."


def _levers(it: Assessment) -> Table:
    saving, total = it.saving, it.saving.expected.kwh
    pace = f"{saving.first_moves:,} live migrations at first, then {saving.moves_a_day:,.0f} a day"
    needs = {
        "empty_hosts_off": "BMC access (Redfish), an admin account, and agents",
        "packing": f"BMC access, agents, Nova’s weigher, and {pace}",
        "frequency_caps": "An agent on each hypervisor, and a clock that its BIOS leaves to Linux",
    }
    rows = [
        [
            _LEVERS[name],
            _rounded(amount.money),
            f"{round(amount.kwh / total, 2) + 0:.0%}" if total >= 1 else "-",
            needs[name],
        ]
        for name, amount in saving.levers.items()
    ]
    return Table(["Lever", f"{it.conf.model.currency} a year", "Share", "Needs"], rows)


def _before_and_after(it: Assessment) -> Table:
    def column(outcome: Outcome) -> list[str]:
        shares = (outcome.overloaded_share, outcome.crowded_share)
        return [
            f"{outcome.hosts_on[it.saving.settled].mean():,.0f}",
            f"{outcome.it_kw[it.saving.settled].mean():,.1f}",
            *("unknown" if it.findings.use_is_guessed else _percent(share) for share in shares),
        ]

    labels = [
        "Hosts on",
        "Their power, kW",
        "VM time on overloaded hosts",
        f"VM time on hosts over {CROWDED:.0%} busy",
    ]
    rows = zip(labels, column(it.saving.today), column(it.saving.planned), strict=True)
    return Table(["", "Today", "With freqctl"], list(rows))


def _assumptions(it: Assessment) -> dict[str, str]:
    assumed = dict(it.findings.assumed)
    if it.findings.metered_kw:
        read_kw, curves_kw = it.findings.metered_kw
        assumed["Power"] += (
            f" The meters read {read_kw:,.2f} kW on average, and the curves give {curves_kw:,.2f}."
        )
    first = ("Power", "Price", "Cooling", "Carbon", "Overcommit", "Placement rules")
    return {topic: assumed[topic] for topic in first} | assumed


def text(it: Assessment) -> str:
    from tabulate import tabulate

    def table(each: Table, align: Sequence[str], widths: Sequence[int | None]) -> str:
        return tabulate(
            each.rows, each.header, colalign=align, maxcolwidths=list(widths), disable_numparse=True
        )

    def items(title: str, lines: Sequence[str]) -> list[str]:
        wrapped = (
            textwrap.fill(f"- {x}", _WIDTH, subsequent_indent="  ", break_on_hyphens=False)
            for x in lines
        )
        return ["\n".join([title, *wrapped])] if lines else []

    assumed = list(_assumptions(it).items())[:6]
    parts = [
        textwrap.fill(f"{_conclusion(it)} This is modelled. {_basis(it)}", _WIDTH),
        *items("This figure is rough:", _cautions(it)),
        table(_levers(it), ("left", "right", "right", "left"), (30, None, None, 44)),
        table(_before_and_after(it), ("left", "right", "right"), (None, None, None)),
        *items("The main assumptions:", [f"{topic}: {sentence}" for topic, sentence in assumed]),
        *items("What was missing:", it.findings.missing),
    ]
    # Names come from tenants and servers, so control characters never reach the terminal.
    return "".join(x if x.isprintable() or x == "\n" else "?" for x in "\n\n".join(parts))


def page(it: Assessment, title: str) -> str:
    saving, grid, steps = it.saving, it.history.grid, it.history.steps
    labels, colours = ("Money", "Energy", "Carbon"), ("#009e73", "#0072b2", "#8a919c")
    headlines = [
        Headline(f"{label} saved a year", span, f"likeliest {expected}, of {bill} today", colour)
        for label, colour, (span, expected, bill) in zip(labels, colours, _ranges(it), strict=True)
    ]
    stride = max(1, 3600 // grid.step_s) if len(steps) * grid.step_s > 86_400 else 1
    starts = np.arange(0, len(steps), stride)
    times_s = [grid.time(steps[start] - 1).timestamp() for start in starts]

    def chart(name: str, unit: str, today: Floats, planned: Floats) -> charts.Figure:
        means = (
            np.add.reduceat(x, starts) / np.diff(starts, append=len(x)) for x in (today, planned)
        )
        series = dict(zip(("today", "with freqctl"), map(list, means), strict=True))
        return charts.timeline(name, times_s, series, unit)

    cautions = _cautions(it)
    sections = [
        *([Section("This figure is rough", items=cautions)] if cautions else []),
        Section(
            "Where the saving comes from",
            "Each lever counts on top of those above it. Packing saves only if hosts may be "
            "switched off.",
            tables=[_levers(it)],
        ),
        Section(
            "Before and after",
            "A host is overloaded while its VMs want more CPU time than it has. Both columns are "
            "worked out from the same samples.",
            figures=[
                chart("Power of the hosts", "kW", saving.today.it_kw, saving.planned.it_kw),
                chart("Hosts on", "hosts", saving.today.hosts_on, saving.planned.hosts_on),
            ],
            tables=[_before_and_after(it)],
        ),
        Section("What the figure assumes", facts=_assumptions(it)),
        Section(
            "What was missing",
            "" if it.findings.missing else "Nothing more.",
            items=it.findings.missing,
        ),
        Section(
            "What next",
            facts={
                CONFIG: "A first config with these prices and limits. It is in observe mode, in "
                "which freqctl only reads. docs/install.md goes on from there.",
                f"{SCENARIO}/": "The hosts and VMs as tables. Correct them, and try other limits "
                f"with: freqctl simulate {SCENARIO} --planner recorded --planner "
                f"{it.conf.planner.name} --out results. There, recorded switches empty hosts off.",
            },
        ),
    ]
    return render(title, _basis(it), headlines, sections, conclusion=_conclusion(it))


def summary(it: Assessment) -> dict[str, object]:
    """The simulator's totals, as `simulate` has them, and then the assessment."""
    saving, findings = it.saving, it.findings
    amounts = {"low": saving.low, "expected": saving.expected, "high": saving.high}
    outcomes = {"before": saving.today, "after": saving.planned}
    return {
        **{name: run.totals.named() for name, run in it.runs.items()},
        "assessment": {
            "start": iso(it.history.start),
            "end": iso(it.history.end),
            "hosts": len(it.scenario.hosts),
            "vms": sum(each.vm.running for each in it.scenario.lifetimes),
            "work_core_hours": round(it.work_core_hours, 3),
            "currency": it.conf.model.currency,
            "worth_installing": it.is_worth_it,
            "yearly_bill": saving.bill._asdict(),
            "yearly_saving": {name: each._asdict() for name, each in amounts.items()},
            "levers": {name: each._asdict() for name, each in saving.levers.items()},
            "migrations_a_day": saving.moves_a_day,
            "overloaded_share": {
                name: None if findings.use_is_guessed else each.overloaded_share
                for name, each in outcomes.items()
            },
            "rough": _cautions(it),
            "assumptions": _assumptions(it),
            "missing": findings.missing,
        },
    }
