"""The controller's side of the ledger."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice

import sqlalchemy as sa
from oslo_config import cfg

from freqctl.clock import Clock, to_ms
from freqctl.conf import where
from freqctl.errors import ConfigError
from freqctl.ledger import samples
from freqctl.ledger.observer import Observer
from freqctl.ledger.samples import Sample
from freqctl.ledger.settlement import Connect, Pass, Superseded
from freqctl.ledger.state import Margins
from freqctl.model import Snapshot
from freqctl.protocol import Interval

LOG = logging.getLogger(__name__)

_STEPS_PER_CALL = 20
# A pass rewrites the current hour of every VM, so a larger cloud has them less often.
_VMS_PER_SECOND = 150
_MAX_PAUSE_MS = 300_000
# Amounts are billionths in 64 bits, which leaves a site 9 billion an hour.
_MAX_PRICE_PER_H = 100_000


class Ledger:
    def __init__(self, conf: cfg.ConfigOpts, clock: Clock) -> None:
        for option in ("base_price_per_h", "cpu_price_per_h", "ram_gb_price_per_h"):
            if conf.model[option] > _MAX_PRICE_PER_H:
                raise ConfigError(
                    f"{where(conf, 'model', option)}: bills take at most {_MAX_PRICE_PER_H}; "
                    "give the prices in a larger currency"
                )
        self._clock = clock
        self._margins = Margins.of(conf)
        self._observer = Observer(self._margins, conf.model.currency)
        self._unfinished: tuple[Pass, Iterator[None]] | None = None
        self._began_ms = self._pause_ms = 0

    def record(
        self, connection: sa.Connection, intervals: Mapping[str, Sequence[Interval]]
    ) -> None:
        """Store what each host has reported, on any controller.

        The VMs that they name are checked against the inventory later, by `settle`.
        """
        now_ms = to_ms(self._clock.now())
        first_ms, last_ms = now_ms - self._margins.late_ms, now_ms + self._margins.skew_ms
        new = []
        for host, sent in sorted(intervals.items()):
            timely = [each for each in sent if first_ms <= each.start_ms and each.end_ms <= last_ms]
            if refused := len(sent) - len(timely):
                LOG.warning("%s sent %d intervals with impossible times", host, refused)
            new += [Sample.of(host, interval) for interval in timely]
        samples.add(connection, new)

    def observe(
        self, connection: sa.Connection, snapshot: Snapshot, planned_caps_mhz: Mapping[str, int]
    ) -> None:
        """Note the cloud as the leader has just seen it. Never pass an old inventory again."""
        self._observer.observe(connection, snapshot, planned_caps_mhz)

    def settle(self, write: Connect, read: Connect | None = None) -> bool:
        """Do a little of the charging, rolling up and pruning. Return whether work is left.

        With `read`, reports need not wait for SQLite's one writer while this is only reading.
        """
        read = read or write
        unfinished, self._unfinished = self._unfinished, None  # an error ends the pass
        if unfinished is None:
            now_ms = to_ms(self._clock.now())
            if 0 <= now_ms - self._began_ms < self._pause_ms:
                return False
            begun = Pass(write, read, self._margins, now_ms)
            unfinished, self._began_ms, self._pause_ms = (begun, begun.steps()), now_ms, 0
        current, steps = unfinished
        current.write, current.read = write, read
        try:
            if len(list(islice(steps, _STEPS_PER_CALL))) == _STEPS_PER_CALL:
                self._unfinished = unfinished
                return True
        except Superseded:
            return True
        self._pause_ms = min(_MAX_PAUSE_MS, current.stay_count // _VMS_PER_SECOND * 1000)
        return False
