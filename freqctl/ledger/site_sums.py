"""An hour of all hosts, summed by site: what is kept once the hosts' own rows are pruned."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa

from freqctl.clock import HOUR_MS
from freqctl.db import bulk
from freqctl.db.schema import ledger as tables
from freqctl.ledger import accounts, conditions, timeline
from freqctl.ledger.accounts import Account, Figures
from freqctl.ledger.facts import SITES
from freqctl.ledger.tariffs import Quarter


class SiteSums:
    """Read, worked out and written in separate steps, to keep the transactions short."""

    def __init__(
        self, connection: sa.Connection, hour_ms: int, quarters: Sequence[Quarter]
    ) -> None:
        self._hour_ms, self._quarters = hour_ms, quarters
        hours = tables.host_hours
        query = sa.select(hours.c.accounts).where(hours.c.hour_ms == hour_ms)
        self._blobs = connection.scalars(query.order_by(hours.c.host)).all()
        names = SITES.names(connection, hour_ms)
        self._sites = SITES.versions(connection, names, hour_ms, hour_ms + HOUR_MS)
        self._revenue = _revenue(connection, quarters)
        self._energy: list[dict[str, Any]] = []
        self._history: list[dict[str, Any]] = []

    def work_out(self) -> None:
        by_period = defaultdict(list)
        it_joules: dict[tuple[int, str, str], float] = defaultdict(float)
        for blob in self._blobs:
            for quarter_ms, site, account, curve, figures in accounts.ENTRIES.decode(blob):
                if quarter := timeline.at(self._quarters, quarter_ms):
                    by_period[quarter.period_ms, site, account, curve].append(figures)
                    it_joules[quarter_ms, site, account] += figures.it_joules
        names = ("period_ms", "site", "account", "curve", *Figures._fields)
        self._energy = [
            dict(zip(names, (*key, *accounts.total(parts)), strict=True))
            for key, parts in by_period.items()
        ]
        for start_ms, end_ms, _, rates in self._quarters:
            seconds = (end_ms - start_ms) / 1000
            for site, versions in self._sites.items():
                if mean := conditions.mean(versions, start_ms, end_ms):
                    row = {
                        "start_ms": start_ms,
                        "site": site,
                        "end_ms": end_ms,
                        "currency": rates.currency,
                        "price_per_kwh": mean.price_per_kwh,
                        "temperature_c": mean.temperature_c,
                        "pue": mean.pue,
                        "measured_w": it_joules[start_ms, site, Account.METERED] / seconds,
                        "modelled_w": it_joules[start_ms, site, Account.UNMETERED] / seconds,
                        "carbon_g_per_kwh": mean.carbon_g_per_kwh,
                        "stale": mean.stale_share > 0,
                    }
                    self._history.append(row)

    def write(self, connection: sa.Connection) -> None:
        for column, rows in (
            (tables.site_energy.c.period_ms, self._energy),
            (tables.site_history.c.start_ms, self._history),
            (tables.site_revenue.c.period_ms, self._revenue),
        ):
            this_hour = column.between(self._hour_ms, self._hour_ms + HOUR_MS - 1)
            connection.execute(column.table.delete().where(this_hour))
            bulk.insert(connection, column.table, rows)


def _revenue(connection: sa.Connection, quarters: Sequence[Quarter]) -> list[dict[str, Any]]:
    charges, stays = tables.charges, tables.stays
    keys = charges.c.period_ms, stays.c.site
    query = (
        sa.select(*keys, sa.func.sum(charges.c.list_nano), sa.func.sum(charges.c.discount_nano))
        .join_from(charges, stays, charges.c.stay_id == stays.c.id)
        .where(charges.c.period_ms.in_({quarter.period_ms for quarter in quarters}))
        .group_by(*keys)
    )
    return [
        {"period_ms": period, "site": site, "list_nano": int(whole), "discount_nano": int(off)}
        for period, site, whole, off in connection.execute(query)
    ]
