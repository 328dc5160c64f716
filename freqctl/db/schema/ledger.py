"""The ledger's tables.

Spans of time are half open, and one that has not ended has `FOREVER` for its end. A *period* is a
UTC hour, cut where the tariff changed. What tenants see is in whole billionths (`_nano`) of the
currency, of a kWh or of a kg, so that it adds up exactly. The first byte of a blob is its format.
"""

from typing import Any

import sqlalchemy as sa

from freqctl.db.schema import metadata
from freqctl.db.types import Blob, Name, Prose, UnixMs, Word

FOREVER = 2**62


def _key(name: str, kind: sa.types.TypeEngine[Any]) -> sa.Column[Any]:
    return sa.Column(name, kind, primary_key=True, autoincrement=False)


def _columns(kind: sa.types.TypeEngine[Any], *names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False) for name in names]


# One row; `freqctl.db.ledger.progress.Progress` explains it.
state = sa.Table(
    "ledger_state",
    metadata,
    _key("id", sa.Integer()),
    *_columns(UnixMs, "observed_ms", "settled_ms", "final_ms", "unsummed_ms"),
    *_columns(UnixMs, "gap_start_ms", "gap_end_ms"),
    *_columns(Word, "observation_id", "pass_id"),
)

# One row; see `freqctl.db.ledger.progress.Pushed`.
cloudkitty = sa.Table(
    "ledger_cloudkitty",
    metadata,
    _key("id", sa.Integer()),
    *_columns(UnixMs, "start_ms"),
    sa.Column("marker", Name),
    sa.Column("batch", Word),
    *_columns(UnixMs, "sent_ms"),
    sa.Column("error", Prose),
)

# Kept for ever.

tariffs = sa.Table(
    "ledger_tariffs",
    metadata,
    _key("start_ms", UnixMs),
    *_columns(UnixMs, "end_ms"),
    *_columns(Word, "currency", "pricing"),
    *_columns(Word, "base_per_h", "cpu_per_h", "ram_gb_per_h", "base_mhz"),  # decimal numbers
    sa.Column("flavors", Blob),  # null for the paper's tariff
)

# A VM's time on one host; see `freqctl.db.ledger.inventory.Stay`.
stays = sa.Table(
    "ledger_stays",
    metadata,
    _key("id", sa.BigInteger()),
    *_columns(Name, "vm", "name", "project", "host", "site"),
    *_columns(sa.Double(), "cores", "ram_gb"),
    *_columns(UnixMs, "before_ms", "start_ms", "end_ms", "after_ms"),
    *_columns(sa.Double(), "migration_joules", "migration_cost"),
    sa.Column("flavor", Name, nullable=False, server_default=""),
    sa.Index(None, "vm", "after_ms"),
    sa.Index(None, "host", "after_ms"),
    sa.Index(None, "project", "vm"),
)

# One row for a stay and a period: its spans, and a column for each of their `Amounts`.
charges = sa.Table(
    "ledger_charges",
    metadata,
    _key("period_ms", UnixMs),
    _key("stay_id", sa.BigInteger()),
    *_columns(sa.BigInteger(), "ms", "unreported_ms", "capped_ms", "no_carbon_ms", "beta_ppm_ms"),
    *_columns(sa.BigInteger(), "list_nano", "discount_nano"),
    *_columns(sa.BigInteger(), "measured_kwh_nano", "modelled_kwh_nano", "cooling_kwh_nano"),
    *_columns(sa.BigInteger(), "co2_kg_nano"),
    *_columns(Blob, "spans"),
    sa.Column("delay_ms", sa.Double(), nullable=False, server_default="0"),  # that caps added
    sa.Index(None, "stay_id", "period_ms"),
)

# The sums of a site's charges.
site_revenue = sa.Table(
    "ledger_site_revenue",
    metadata,
    _key("period_ms", UnixMs),
    _key("site", Name),
    *_columns(sa.BigInteger(), "list_nano", "discount_nano"),
    *(
        sa.Column(name, sa.BigInteger(), nullable=False, server_default="0")
        for name in ("measured_kwh_nano", "modelled_kwh_nano", "cooling_kwh_nano", "co2_kg_nano")
    ),
)

# What a site's hosts drew and saved; `freqctl.db.ledger.energy.Account` names the accounts.
site_energy = sa.Table(
    "ledger_site_energy",
    metadata,
    _key("period_ms", UnixMs),
    _key("site", Name),
    _key("account", Word),
    _key("curve", Word),
    *_columns(sa.Double(), "host_ms", "it_joules", "joules", "cost", "co2_g", "lost_revenue"),
)

# Means over a quarter of an hour, or what a period holds of it.
site_history = sa.Table(
    "ledger_site_history",
    metadata,
    _key("start_ms", UnixMs),
    _key("site", Name),
    *_columns(UnixMs, "end_ms"),
    *_columns(Word, "currency"),
    *_columns(sa.Double(), "price_per_kwh", "temperature_c", "pue", "measured_w", "modelled_w"),
    sa.Column("carbon_g_per_kwh", sa.Double()),
    *_columns(sa.Boolean(), "stale"),
    sa.Index(None, "site", "start_ms"),
)

# See `freqctl.db.ledger.energy.Demand`.
site_demand = sa.Table(
    "ledger_site_demand",
    metadata,
    _key("quarter_ms", UnixMs),
    _key("site", Name),
    *_columns(UnixMs, "month_end_ms"),
    *_columns(sa.Double(), "price_per_kw", "kw", "left_alone_kw", "forecast_kw"),
)

# See `freqctl.db.ledger.energy.HostSums`.
host_history = sa.Table(
    "ledger_host_history",
    metadata,
    _key("host", Name),
    _key("hour_ms", UnixMs),
    *_columns(sa.Double(), "on_ms", "off_ms", "capped_ms", "metered_ms", "idle_ms"),
    *_columns(sa.Double(), "mhz_ms", "work_ms", "measured_joules", "modelled_joules"),
    *_columns(sa.Double(), "idle_joules", "joules", "cost", "co2_g"),
)

# For these three, see `freqctl.db.ledger.trials`.
trial_sums = sa.Table(
    "ledger_trial_sums",
    metadata,
    _key("period_ms", UnixMs),
    _key("site", Name),
    _key("kind", Name),
    _key("measure", Word),
    *_columns(sa.Double(), "capped", "held_out", "observed", "modelled"),
    *_columns(sa.Double(), "saved", "imbalance", "rr", "rz", "zz"),
)

kinds = sa.Table(
    "ledger_kinds",
    metadata,
    _key("kind", Name),
    *_columns(sa.Boolean(), "is_stopped"),
    *_columns(UnixMs, "since_ms"),
)

# Kept for a week, and until their hour is final.
trials = sa.Table(
    "ledger_trials",
    metadata,
    _key("quarter_ms", UnixMs),
    _key("host", Name),
    *_columns(UnixMs, "start_ms"),
    *_columns(Name, "site", "kind"),
    *_columns(sa.Double(), "chance"),
    *_columns(sa.Boolean(), "held_out"),
    sa.Column("outcome", Blob),
    sa.Index(None, "host", "start_ms"),
)

# One row: where the VMs would be without freqctl, and with all of it; for the next leader.
what_if = sa.Table("ledger_what_if", metadata, _key("id", sa.Integer()), sa.Column("body", Blob))

# Kept for minutes: intervals as the agents sent them.
samples = sa.Table(
    "ledger_samples",
    metadata,
    _key("host", Name),
    _key("start_ms", UnixMs),
    *_columns(Blob, "body"),
)

# Kept until their hour is final: the intervals rolled up, and what they add to `site_energy`.
host_hours = sa.Table(
    "ledger_host_hours",
    metadata,
    _key("hour_ms", UnixMs),
    _key("host", Name),
    *_columns(Blob, "runs", "accounts"),
)

# Kept as long: what the controller knew of each host and site, with a row for each change.
facts = sa.Table(
    "ledger_facts",
    metadata,
    _key("kind", Word),
    _key("name", Name),
    _key("start_ms", UnixMs),
    *_columns(UnixMs, "end_ms"),
    *_columns(Blob, "body"),
    sa.Index(None, "kind", "name", "end_ms"),
)
