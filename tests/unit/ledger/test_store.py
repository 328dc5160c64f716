"""What must hold on every database: names, big sums, rollbacks and concurrent writers."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
import sqlalchemy as sa

from freqctl.db import StoreError
from freqctl.db.ledger import trials, usage
from freqctl.db.schema import ledger as tables
from freqctl.errors import FreqctlError
from freqctl.ledger import Ledger
from freqctl.ledger.query import savings
from freqctl.ledger.settle import passes
from freqctl.model import Costs, HostState, MeasuredCurve, Tariff
from tests.unit.ledger.rig import HOUR, NANO, host, interval, ms, vm

NAMES = ["web", "Web", "web ", "wéb", "🐧" * 255, "%s ? :x", "x" * 300, "x" * 301, "a\0", "\ud800"]


def test_names_that_differ_in_any_way_stay_apart(rig):
    rig.observe(0, HOUR, vms=[vm(name, name=name, project=name) for name in NAMES])
    assert len(rig.bill().lines) == len(NAMES)
    for name in NAMES:
        assert rig.owed(project=name).ms == rig.owed(vm=name).ms == 3_600_000


def test_hosts_whose_names_differ_in_case_report_for_themselves(rig):
    rig.observe(0, 60, hosts=[host("a"), host("A")], vms=[vm("x", "a"), vm("y", "A")])
    rig.report("a", interval(0, 60, "x", mhz=1800))
    rig.report("A", interval(0, 60, "y", mhz=2000))
    assert rig.spans("x") + rig.spans("y") == [(0, 60, "a", 1800), (0, 60, "A", 2000)]


def test_pages_hold_every_vm_once(rig):
    rig.observe(0, 60, vms=[vm(name, name=name) for name in NAMES])
    pages = [rig.bill(limit=3)]
    while pages[-1].next:
        pages.append(rig.bill(limit=3, marker=pages[-1].next))
    assert [len(page.lines) for page in pages] == [3, 3, 3, 1]
    assert [line for page in pages for line in page.lines] == rig.bill().lines


def test_sums_beyond_64_bits_are_exact(rig):
    costs = Costs(tariff=Tariff(base_per_h=1e-9, cpu_per_h=0, ram_gb_per_h=100_000))
    rig.observe(0, 3 * HOUR, vms=[vm(ram_gb=50_000)], costs=costs)
    assert rig.owed().list_nano == rig.savings().billed.list_nano == 15 * 10**9 * NANO + 3 > 2**63


def test_controllers_can_store_the_same_report_at_once(rig):
    rig.observe(0, 200)
    reports = [interval(t, t + 10, "web", mhz=2000) for t in range(0, 200, 10)]

    def send(report):
        while True:
            try:
                return rig.report("a", report)
            except StoreError:  # a deadlock; an agent would be told to try again
                continue

    with ThreadPoolExecutor(4) as pool:
        sent = [pool.submit(send, report) for report in reports for _ in range(4)]
        rig.settle()
    assert not any(future.exception() for future in sent)
    assert rig.spans() == [(0, 200, "a", 2000)]


def test_a_round_that_changes_nothing_writes_one_row(rig):
    calibrated = host("a", curve=MeasuredCurve((1800, 2600), (50, 50), (90, 150)), own_cores=0.2)
    rig.observe(0, vms=[vm(name) for name in NAMES], hosts=[calibrated], planned={"a": 2000})
    statements = []
    sa.event.listen(
        rig.database.engine, "before_cursor_execute", lambda *a: statements.append(a[2])
    )
    rig.observe(60, hosts=[replace(calibrated, own_cores=0.4)])
    rig.restart()
    rig.observe(120, vms=[replace(one, beta=0.5) for one in rig.vms])
    writes = [text.split()[:2] for text in statements if not text.startswith(("SELECT", "BEGIN"))]
    assert writes == [["UPDATE", "ledger_state"]] * 2


def test_a_round_that_is_rolled_back_leaves_no_trace(rig):
    rig.observe(0)
    rig.seconds, rig.vms = 60, [vm(host="b")]
    with rig.database.write() as connection:
        rig.ledger.observe(connection, rig.snapshot(), {})
        connection.rollback()
    rig.observe(120, 180)
    assert rig.spans() == [(0, 120, "a", None), (120, 180, "b", None)]


def test_a_pass_that_another_leader_has_overtaken_writes_nothing(rig, monkeypatch):
    monkeypatch.setattr(passes, "HOSTS_PER_STEP", 1)
    monkeypatch.setattr(passes, "STEPS_PER_CALL", 1)
    rig.observe(0, 60, vms=[vm(host="b")])
    former = Ledger(rig.conf, rig)
    assert former.settle(rig.database.write)
    rig.observe(120)
    rig.settle()
    before = rig.rows("charges")
    former.settle(rig.database.write)
    assert rig.rows("charges") == before


def test_a_large_cloud_is_not_settled_again_at_once(rig):
    rig.observe(0, 60, vms=[vm(f"vm{n}") for n in range(300)])
    rig.settle()
    rig.observe(61)
    assert rig.owed(vm="vm0").ms == 60_000
    rig.observe(62)
    assert rig.owed(vm="vm0").ms == 62_000


def test_a_row_in_a_later_format_is_refused(rig):
    rig.observe(0, 60)
    rig.settle()
    with rig.database.write() as connection:
        connection.execute(tables.charges.update(), {"spans": b"\x09"})
    rig.settle = lambda: None
    with pytest.raises(FreqctlError, match="from a newer freqctl"):
        rig.spans()


def test_sums_by_step_are_grouped_in_the_database(rig):
    rig.observe(0, 3 * HOUR, vms=[], hosts=[host("a", state=HostState.OFF), host("b")])
    rig.observe(4 * HOUR, 5 * HOUR, vms=[vm(host="b")])
    time, step_ms = rig.read(savings.whole_periods), 2 * HOUR * 1000
    steps = rig.read(savings.by_step, time, "east", step_ms)
    assert [step.levers["power_off"].host_ms / step_ms for step in steps.values()] == [1, 1, 0.5]
    ((start_ms, amounts, _),) = rig.read(usage.read_totals, "shop", 0, time.end_ms, step_ms)
    assert (start_ms, amounts) == (ms(4 * HOUR), rig.owed())
    assert rig.read(trials.count_hours, None, 0, time.end_ms) == 0
