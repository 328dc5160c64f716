"""The ledger: what each VM owes, and what the provider saved. docs/billing.md has the rules.

    stored as they come       settle/                               query/
    reports ─► intervals ───► runs ─► segments ─┬─► spans ────────► bills
    rounds ──► stays, facts, tariffs ─┘         ├─► accounts ─────► savings, history
    draws ───► trials ──────────────────────────┴─► their sums ───► measured savings

The controller writes through `Ledger`, and the API reads through `query`. The rows and their SQL
are in `freqctl.db.ledger`.
"""

import logging
import random
from collections.abc import Collection, Mapping, Sequence

from oslo_config import cfg

from freqctl.clock import Clock, to_ms
from freqctl.conf import flavors, where
from freqctl.db.ledger import Connection, usage
from freqctl.db.ledger.inventory import WhatIf
from freqctl.errors import ConfigError
from freqctl.ledger import trials
from freqctl.ledger.record.rounds import RoundRecorder
from freqctl.ledger.settle.passes import Connect, Settler
from freqctl.ledger.timeline import Margins
from freqctl.model import Snapshot
from freqctl.protocol import Interval

LOG = logging.getLogger(__name__)

# Amounts are billionths in 64 bits, which leaves a site 9 billion an hour.
_MAX_PRICE_PER_H = 100_000


class Ledger:
    def __init__(
        self, conf: cfg.ConfigOpts, clock: Clock, dice: random.Random | None = None
    ) -> None:
        prices = [("model", f"{part}_price_per_h") for part in ("base", "cpu", "ram_gb")]
        prices += [(f"flavor:{name}", "price_per_h") for name in flavors.prices(conf)]
        for section, option in prices:
            if conf[section][option] > _MAX_PRICE_PER_H:
                raise ConfigError(
                    f"{where(conf, section, option)}: bills take at most {_MAX_PRICE_PER_H}; "
                    "give the prices in a larger currency"
                )
        self._clock = clock
        self._margins = Margins.of(conf)
        self._rounds = RoundRecorder(self._margins, conf.model.currency)
        self._dice, self._held_out_share = dice or random.SystemRandom(), conf.ledger.held_out_share
        self._settler = Settler(conf)

    def record(self, connection: Connection, intervals: Mapping[str, Sequence[Interval]]) -> None:
        """Store what each host has reported, on any controller. Settling checks its VMs."""
        now_ms, waiting = to_ms(self._clock.now()), {}
        first_ms, last_ms = now_ms - self._margins.late_ms, now_ms + self._margins.skew_ms
        for host, sent in sorted(intervals.items()):
            timely = [each for each in sent if first_ms <= each.start_ms and each.end_ms <= last_ms]
            if refused := len(sent) - len(timely):
                LOG.warning("%s sent %d intervals with impossible times", host, refused)
            # Of two with one start, the first counts, as it does across reports.
            waiting[host] = {each.start_ms: usage.INTERVAL.encode(each) for each in timely[::-1]}
        usage.add_intervals(connection, waiting)

    def hold_out(self, connection: Connection, hosts: Collection[str]) -> set[str]:
        """Of metered hosts that are about to be given a cap, those that must stay at full speed."""
        now_ms = to_ms(self._clock.now())
        return trials.draw(connection, hosts, now_ms, self._held_out_share, self._dice)

    def observe(
        self,
        connection: Connection,
        snapshot: Snapshot,
        planned_caps_mhz: Mapping[str, int],
        what_if: Mapping[str, WhatIf] | None = None,
    ) -> None:
        """Store the cloud as the leader has just seen it. Never pass an old inventory again."""
        self._rounds.record(connection, snapshot, planned_caps_mhz, what_if or {})

    def settle(self, write: Connect, read: Connect | None = None) -> bool:
        """Do a little of the rolling up, charging and pruning. Return whether work is left.

        With `read`, reports need not wait for SQLite's one writer while this is only reading.
        """
        return self._settler.advance(write, read or write, to_ms(self._clock.now()))
