"""Any history, reported in any way, is billed once and in full.

The truth here is a list of ticks, and what they should cost is worked out from Eq. 3 and 4 alone.
"""

import random
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import pairwise

import pytest
from hypothesis import HealthCheck, Phase, given, note, settings
from hypothesis import strategies as st

from freqctl.db import StoreError
from freqctl.db.ledger.usage import Amounts
from freqctl.db.schema import ledger as tables
from freqctl.ledger.query import bills
from freqctl.ledger.settle import passes
from freqctl.model import Costs, Pricing, Tariff
from tests.unit.ledger.rig import NANO, Rig, host, interval, moment, ms, site, usage, vm

TICK_S = 433.217  # so that ticks straddle quarters and hours
HOSTS, VMS = ("a", "b", "c"), ("x", "y", "z")
TARIFFS = (Tariff(), Tariff(cpu_per_h=0.5), Tariff(Pricing.PERFORMANCE, base_per_h=0.1))


@dataclass
class Tick:
    """The cloud changes at a tick's start, and is then observed."""

    vms: list
    caps: dict
    tariff: Tariff
    lost: set  # the hosts whose report never comes
    echo: bool  # hosts go on reporting the VMs that have just left them


@st.composite
def histories(draw):
    ticks, vms, tariff = [], {}, Tariff()
    for n in range(draw(st.integers(1, 14))):
        for id_ in draw(st.sets(st.sampled_from(VMS))):
            old = vms.get(id_)
            change = draw(st.sampled_from(["move", "move", "resize", "stop"])) if old else "start"
            place = draw(st.sampled_from(HOSTS))
            if change == "start":
                vms[id_] = vm(id_, place, started=moment(n * TICK_S))
            elif change == "move":
                vms[id_] = replace(old, host=place)
            elif change == "resize":
                vms[id_] = replace(old, cores=old.cores % 3 + 1, ram_gb=0.5 * (n + 1))
            else:
                del vms[id_]
        tariff = draw(st.sampled_from([tariff, tariff, *TARIFFS]))
        ticks.append(
            Tick(
                vms=[replace(one, beta=draw(st.integers(0, 8)) / 8) for one in vms.values()],
                caps={name: draw(st.sampled_from([None, 1800, 2200])) for name in HOSTS},
                tariff=tariff,
                lost=draw(st.sets(st.sampled_from(HOSTS), max_size=1)),
                echo=draw(st.booleans()),
            )
        )
    return ticks


def reports(ticks):
    """(tick, host, interval) for all that hosts send."""
    for n, (before, tick) in enumerate(pairwise([ticks[0], *ticks])):
        heard = {one.id for one in tick.vms if one.host not in tick.lost}
        for name in sorted(set(HOSTS) - tick.lost):
            here = {one.id: one.beta for one in tick.vms if one.host == name}
            left = {one.id: 1 for one in before.vms if one.host == name and one.id in heard}
            seen = (left if tick.echo else {}) | here
            used = (usage(id_, beta, joules=1000.0 * n) for id_, beta in seen.items())
            span = n * TICK_S, (n + 1) * TICK_S
            yield n, name, interval(*span, *used, mhz=tick.caps[name], joules=77_777.7)


def expected(ticks, id_):
    """The ticks in which a VM is billed: (start, end, host, MHz, what it owes)."""
    for n, (tick, after) in enumerate(pairwise([*ticks, ticks[-1]])):
        for one in tick.vms:
            lost, goes_on = one.host in tick.lost, id_ in [other.id for other in after.vms]
            if one.id == id_ and (goes_on or not lost):
                mhz = None if lost else tick.caps[one.host] or 2600
                rate = tick.tariff.price_per_h(one.cores, one.ram_gb, one.beta, mhz or 2600, 2600)
                yield ms(n * TICK_S), ms((n + 1) * TICK_S), one.host, mhz, rate * TICK_S / 3600


def joined(spans):
    whole = []
    for start, end, *what in spans:
        if whole and whole[-1][1:] == (start, *what):
            start = whole.pop()[0]
        whole.append((start, end, *what))
    return whole


@contextmanager
def failing(database, chance):
    with database.write() as connection:
        yield connection
        if chance.random() < 0.1:
            raise StoreError("lost")


def meddle(rig, chance):
    """Settle for a while, on a store that fails, with leaders that come and go."""
    for _ in range(chance.randrange(5)):
        with suppress(StoreError):
            rig.ledger.settle(lambda: failing(rig.database, chance))
    if chance.random() < 0.3:
        rig.ledger, rig.standby = rig.standby, rig.ledger
    elif chance.random() < 0.2:
        rig.restart()


def play(rig, ticks, chance=None):
    """In order, or by `chance` with reports that come late, twice and in any order."""
    empty(rig.database)
    rig.restart()
    rig.standby = rig.ledger
    rig.restart()
    rig.hosts = [host(name) for name in HOSTS]
    post = [
        (n + 1 + (chance.choice([0, 0, 1, 5, 99]) if chance else 0), name, report)
        for n, name, report in reports(ticks)
        for _ in range(chance.randint(1, 3) if chance else 1)
    ]
    if chance:
        chance.shuffle(post)
    for n, tick in enumerate([*ticks, ticks[-1]]):
        sites = [site(price_per_kwh=0.01 * n, carbon_g_per_kwh=30 * n)]
        rig.observe(n * TICK_S, vms=tick.vms, costs=Costs(tariff=tick.tariff), sites=sites)
        for due, name, report in post:
            if min(due, len(ticks)) == n:
                rig.report(name, report)
                if chance and chance.random() < 0.2:
                    meddle(rig, chance)
    rig.settle()  # may only finish a pass that began before the last reports
    rig.settle()


def empty(database):
    with database.write() as connection:
        for name, table in tables.metadata.tables.items():
            if name.startswith("ledger_") and table is not tables.state:
                connection.execute(table.delete())
        times = {column.name: 0 for column in tables.state.c if column.name.endswith("_ms")}
        connection.execute(tables.state.update(), times)


@pytest.fixture
def rig(database, make_conf):
    return Rig(database, make_conf("[ledger]\nmax_clock_skew_s = 0"))


@contextmanager
def small_steps():
    """So small that a pass can be caught between any two hosts."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(passes, "HOSTS_PER_STEP", 1)
        patch.setattr(passes, "INTERVALS_PER_STEP", 6)
        patch.setattr(passes, "STEPS_PER_CALL", 2)
        yield


examples = settings(
    max_examples=settings().max_examples // 5,
    phases=[Phase.reuse, Phase.generate],  # shrinking a failure would take many minutes
    suppress_health_check=list(HealthCheck),
)


@examples
@given(histories(), st.integers())
def test_however_reports_arrive_the_books_are_the_same_and_hold_each_second_once(rig, ticks, seed):
    note(f"{ticks=} {seed=}")
    books = ("charges", "site_revenue", "site_energy", "site_history", "samples")
    play(rig, ticks)
    in_order = [rig.rows(table) for table in books]
    with small_steps():
        play(rig, ticks, random.Random(seed))
    assert [rig.rows(table) for table in books] == in_order

    for id_ in VMS:
        truth = list(expected(ticks, id_))
        charged = rig.read(bills.spans, id_)
        spans = [(span.start_ms, span.end_ms, stay.host, span.mhz) for span, stay, _ in charged]
        assert joined(spans) == joined(tick[:4] for tick in truth)
        owed = rig.owed(vm=id_)
        cost = sum(tick[4] for tick in truth)
        assert (owed.list_nano - owed.discount_nano) / NANO == pytest.approx(cost, abs=1e-7)


@settings(examples, max_examples=examples.max_examples // 2)
@given(histories(), st.lists(st.integers(0, 7_000_000), max_size=4))
def test_bills_and_savings_for_adjoining_times_add_up_to_the_whole(rig, ticks, cuts_ms):
    play(rig, ticks)
    ends = list(pairwise([0, *sorted(cut / 1000 for cut in cuts_ms), 7200]))
    whole = rig.owed()
    assert Amounts.total(rig.owed(start=start, end=end) for start, end in ends) == whole
    parts = [rig.savings(start=start, end=end) for start, end in ends]
    assert sum(part.billed.discount_nano for part in parts) == whole.discount_nano
    assert sum(part.billed.list_nano for part in parts) == whole.list_nano
    assert sum(part.saved.cost for part in parts) == pytest.approx(rig.savings().saved.cost)
