"""What the provider saved: by lever from the model, and for caps from the meters too.

The two are shown side by side, and never mixed.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from freqctl.db.ledger import NANO, Connection, energy, progress, trials
from freqctl.db.ledger.energy import CALIBRATED, Account, Billed, Demand, Figures
from freqctl.db.ledger.trials import Sums
from freqctl.ledger.timeline import Tariffs
from freqctl.ledger.trials import by_measure

LEVERS = ("caps", "power_off", "placement", "site", "migrations")


class Time(NamedTuple):
    """Whole periods, in one currency."""

    start_ms: int
    end_ms: int
    currency: str | None  # None while the ledger is empty
    final: bool


@dataclass(slots=True)
class Savings:
    """The sums of some time, for one site or all."""

    accounts: dict[Account, Figures] = field(
        default_factory=lambda: dict.fromkeys(Account, Figures())
    )
    calibrated_ms: float = 0.0  # of the baseline's host time; the rest has a curve from the config
    billed: Billed = field(default_factory=Billed)
    trials: dict[str, dict[str, Sums]] = field(default_factory=dict)  # by kind of host and measure
    demand: list[Demand] = field(default_factory=list)  # by site and billing month

    def total(self, *accounts: Account) -> Figures:
        return Figures.total(self.accounts[account] for account in accounts)

    @property
    def levers(self) -> dict[str, Figures]:
        """What each one saved against `left_alone`."""
        return {lever: self.accounts[Account(lever)] for lever in LEVERS}

    @property
    def forecast(self) -> dict[str, Figures]:
        """What each one would have saved in auto mode, in the time that had a forecast."""
        return {lever: self.accounts[Account(f"forecast_{lever}")] for lever in LEVERS}

    @property
    def demand_saved(self) -> float:
        """This time's share of what lower peaks take off the demand charges. Higher ones add."""
        return sum(
            (each.price_per_kw * (each.left_alone_kw - each.kw) for each in self.demand), 0.0
        )

    @property
    def demand_foretold(self) -> float:
        """The same for the forecast."""
        return sum((d.price_per_kw * (d.left_alone_kw - d.forecast_kw) for d in self.demand), 0.0)

    @property
    def left_alone(self) -> Figures:
        """What the cloud would have drawn without freqctl."""
        return self.total(Account.BASELINE, Account.PLACEMENT, Account.SITE)

    @property
    def saved(self) -> Figures:
        """What was saved with the VMs where they were, less what migrations took."""
        return self.total(Account.CAPS, Account.POWER_OFF, Account.MIGRATIONS)

    @property
    def all_trials(self) -> dict[str, Sums]:
        return by_measure(pair for own in self.trials.values() for pair in own.items())

    @property
    def knows_carbon(self) -> bool:
        """Whether any of the time had a carbon figure."""
        unknown_ms = self.accounts[Account.NO_CARBON].host_ms
        return self.accounts[Account.BASELINE].host_ms - unknown_ms >= 1

    @property
    def net(self) -> float:
        return self.saved.cost - self.billed.discount_nano / NANO

    @property
    def planned_net(self) -> float:
        """The net saving of the caps that the planner wanted, applied or not."""
        planned = self.accounts[Account.PLANNED_CAPS]
        return planned.cost - planned.lost_revenue


def whole_periods(
    connection: Connection, *, start_ms: int | None = None, end_ms: int | None = None
) -> Time:
    """A time with its ends moved back to whole periods; by default, all in the present currency."""
    last, tariffs = progress.read(connection), Tariffs(connection)
    final = end_ms is not None and end_ms <= last.final_ms
    end_ms = last.settled_ms if end_ms is None else min(end_ms, last.settled_ms)
    if end_ms < last.settled_ms:
        end_ms = tariffs.period_of(end_ms)
    if start_ms is None:
        start_ms = tariffs.currency_since(end_ms)
    elif start_ms < last.settled_ms:
        start_ms = tariffs.period_of(start_ms)
    end_ms = max(start_ms, end_ms)
    return Time(start_ms, end_ms, tariffs.currency(start_ms, end_ms), final)


def savings(connection: Connection, time: Time, site: str | None = None) -> Savings:
    return by_step(connection, time, site, None).get(0, Savings())


def by_step(
    connection: Connection, time: Time, site: str | None, step_ms: int | None
) -> Mapping[int, Savings]:
    """The steps that have something on record, by their starts and in order."""
    asked = connection, site, time.start_ms, time.end_ms, step_ms
    found: dict[int, Savings] = defaultdict(Savings)
    for (ms, name, curve), figures in sorted(energy.read_accounts(*asked).items()):
        own, account = found[ms], Account(name)
        own.accounts[account] = Figures.total((own.accounts[account], figures))
        if (account, curve) == (Account.BASELINE, CALIBRATED):
            own.calibrated_ms = figures.host_ms
    for ms, billed in energy.read_billed(*asked).items():
        found[ms].billed = billed
    for (ms, kind, measure), sums in sorted(trials.read_sums(*asked).items()):
        found[ms].trials.setdefault(kind, {})[measure] = sums
    for each in energy.read_demand(*asked):
        found[each.start_ms].demand.append(each)
    return dict(sorted(found.items()))
