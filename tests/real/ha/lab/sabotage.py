"""Ways to break a controller on purpose. With `--sabotage NAME`, a check must fail."""

from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial

import msgspec

from freqctl.api.resources import hosts as api_hosts
from freqctl.api.tokens import Tokens
from freqctl.controller.execution import migrations as migrate
from freqctl.controller.execution import power
from freqctl.controller.leader.kill_timer import KillTimer
from freqctl.controller.leader.lock_election import LockElection
from freqctl.controller.requests.reports import ReportReceiver
from freqctl.db import leader
from freqctl.db.ledger.usage import Span
from freqctl.demo import FakeDriver
from freqctl.drivers.cloud import MigrationRefused, MoveState, MoveStatus
from freqctl.ledger import Ledger
from freqctl.ledger.settle import charges
from freqctl.signals.site_signals import SiteSignals
from tests.fault_run.sabotage import CAUGHT_BY

ALL = {each.__name__: partial(each, setattr) for each in CAUGHT_BY}


def _sabotage(function):
    ALL[function.__name__] = function
    return function


def _change_result(owner, name, change):
    original = getattr(owner, name)
    setattr(owner, name, lambda *args: change(original(*args)))


@_sabotage
def long_lease():
    _change_result(
        ReportReceiver, "take", lambda reply: msgspec.structs.replace(reply, lease_s=3600)
    )


@_sabotage
def no_fence():
    _change_result(leader, "still_leads", lambda _: True)
    LockElection.held = lambda _: nullcontext()


@_sabotage
def no_timer():
    KillTimer.arm = lambda *_: None


@_sabotage
def resend():
    start = FakeDriver.start_migration

    def twice(driver, move):
        for _ in range(2):
            with suppress(MigrationRefused):
                start(driver, move)

    FakeDriver.start_migration = twice


@_sabotage
def send_unstored():
    migrate.Turn.send = lambda turn, step: replace(step, sent_ms=turn.now_ms())


@_sabotage
def assume_done():
    FakeDriver.migration_status = lambda *_: MoveStatus(MoveState.DONE)


@_sabotage
def overfill():
    """Small hosts are taken for the largest."""

    def grown(host):
        cores = 12 if host.cores == 4 else 10
        return replace(host, cores=cores, ram_gb=4 * cores)

    def roomier(inventory):
        hosts = tuple(replace(each, host=grown(each.host)) for each in inventory.hosts)
        return replace(inventory, hosts=hosts)

    _change_result(FakeDriver, "inventory", roomier)
    _change_result(FakeDriver, "inventory_of", roomier)


@_sabotage
def wrong_host_off():
    def shut_down(steps, turn, *_):
        steps._bmcs.driver.shut_down(next(vm.host for vm in turn.view.snapshot.vms if vm.host))

    power.PowerSteps._shut_down = shut_down


@_sabotage
def lose_vm():
    FakeDriver.start_migration = lambda driver, move: driver.world.delete_vm(move.vm)


@_sabotage
def trust_old_prices():
    _change_result(SiteSignals, "site", lambda site: replace(site, stale=False))


def _change_intervals(change):
    record = Ledger.record
    Ledger.record = lambda ledger, store, sent: record(
        ledger, store, {host: change(found) for host, found in sent.items()}
    )


@_sabotage
def drop_backlog():
    _change_intervals(lambda found: found[-3:])


@_sabotage
def bill_full_speed():
    _change_intervals(lambda found: [msgspec.structs.replace(each, cap_khz=None) for each in found])


@_sabotage
def double_a_second():
    charges.Span = lambda start_ms, end_ms, *rest: Span(start_ms, end_ms + 500, *rest)


@_sabotage
def drop_a_second():
    charges.Span = lambda start_ms, end_ms, *rest: Span(start_ms, end_ms - 500, *rest)


@_sabotage
def unlabelled_watts():
    _change_result(api_hosts, "_power", lambda found: (found[0], None))


@_sabotage
def any_token():
    Tokens.speaks_for = lambda *_: True
