"""Measures what caps save, by holding some hosts out of them. docs/savings.md has the method.

A trial is a quarter of an hour of a host that is to be capped. `draw` decides whether it stays at
full speed, settling stores what its meter showed, and `Experiment` adds that up and stops caps
where they lose money. A trial counts by its lot, whatever the agent or the planner did next: to
count only the time that stayed capped would compare a host's quiet minutes with all of another's.

A trial's residual r is what was metered, less what earlier trials predict at full speed for the
same work. It is held out with a chance p. So the capped trials saved

    saved = (1 − p) / p · Σ r over the held-out trials − Σ r over the capped ones

however bad the prediction is, with a variance of rr = (1 − p) / p² · Σ r² over the held-out ones.
The draw is the only source of chance here: hosts and hours need not be alike or independent.

A cap can also leave work undone, and then the prediction's slope matters. z is a trial's work less
its host's usual, and `imbalance` how much more of it the capped trials had. The held-out trials
tell how r still depends on z, from rz and zz, which are summed like rr.
"""

import logging
import math
import random
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from freqctl.clock import DAY_MS, HOUR_MS
from freqctl.db.ledger import Connection, storable, trials
from freqctl.db.ledger.inventory import HOSTS, HostFacts
from freqctl.db.ledger.trials import Measure, Outcome, Standing, Sums, SumsKey, Trial
from freqctl.ledger import timeline
from freqctl.ledger.timeline import QUARTER_MS, Quarter, quarter_of
from freqctl.model.numbers import Floats

LOG = logging.getLogger(__name__)

LEAST_TRIALS = 30  # held out, and as many capped; with fewer, the variance is not known
Z_95 = 1.959964
MEMORY_MS = 7 * DAY_MS  # trials are kept this long, and a kind of host is judged by as much
LEARNING_MS = 2 * DAY_MS
_MOST_TO_LEARN_FROM = 30_000
_LEAST_TO_JUDGE = 100  # held-out trials; so far out in the tail, fewer are not enough to go by
_SURE_Z = 3.5  # a kind is judged anew each hour, so one look at 95% would often be wrong
# These keep a fit to few trials from running wild: for the curve, and for what a cap changes in it.
_RIDGES = (1e-3, 1e-2, 1e-3)
_ONLY_OBSERVED = (Measure.VCPU_S, Measure.CAPPED_S, Measure.DISCOUNT)

Table = NDArray[np.void]  # trials, with these columns
COLUMNS = np.dtype(
    [("quarter_ms", int), ("host", int), ("chance", float), ("held_out", bool)]
    + [(name, float) for name in Outcome._fields]
)


def kind_of(host: HostFacts) -> str:
    """Hosts of one kind share a prediction of their power, and are judged together."""
    return f"{host.cores:g} cores, {host.ram_gb:.0f} GB, {host.max_mhz} MHz"


def lot_of(dice: random.Random, share: float, kind: Standing, is_new: bool) -> tuple[float, bool]:
    """A trial's chance of being held out, and whether it is. A stopped kind swaps the odds."""
    chance = 0.0 if is_new else 1 - share if kind.is_stopped else share
    return chance, dice.random() < chance


def draw(
    connection: Connection, hosts: Collection[str], now_ms: int, share: float, dice: random.Random
) -> set[str]:
    """Begin a trial on each of `hosts` that has none, and return those that are held out.

    A trial begins with the quarter's first reply that would give a cap, so the draw has no say in
    which trials there are. Planners never see it: the lease stands, and only the reply lacks it.
    A host's first quarter of an hour is never held out, so an operator sees a first cap take hold.
    """
    if not (hosts and share):
        return set()
    quarter_ms, names = quarter_of(now_ms), {storable(host): host for host in hosts}
    begun = trials.read(connection, [quarter_ms], names)
    if waiting := names.keys() - {trial.host for trial in begun}:
        standings, new = trials.read_standings(connection), []
        facts = HOSTS.versions(connection, waiting, now_ms, now_ms + 1)
        for name, versions in sorted(facts.items()):
            site, kind = versions[-1].value.site, kind_of(versions[-1].value)
            is_new = not trials.has_begun_one(connection, name, now_ms - QUARTER_MS)
            lot = lot_of(dice, share, standings.get(kind, Standing()), is_new)
            new.append(Trial(quarter_ms, name, now_ms, site, kind, *lot))
        trials.save(connection, new, existing="keep")  # another controller may have been first
        begun = trials.read(connection, [quarter_ms], names)
    return {names[trial.host] for trial in begun if trial.held_out}


def held_out(connection: Connection, now_ms: int, hosts: Collection[str] | None = None) -> set[str]:
    """The hosts that have been drawn to stay at full speed now."""
    return {t.host for t in trials.read(connection, [quarter_of(now_ms)], hosts) if t.held_out}


class Estimate(NamedTuple):
    value: float
    margin: float  # the interval reaches this far to either side

    @property
    def low(self) -> float:
        return self.value - self.margin

    @property
    def high(self) -> float:
        return self.value + self.margin


def estimate(sums: Sums, z: float = Z_95) -> Estimate | None:
    """What the capped trials saved of one measure. None while there are too few."""
    if min(sums.held_out, sums.capped) < LEAST_TRIALS:
        return None
    saved, variance, freedom = sums.saved, sums.rr, sums.held_out - 2
    if sums.zz > 1e-9 * sums.imbalance**2:
        slope = sums.rz / sums.zz
        saved += slope * sums.imbalance
        variance = max(0.0, sums.rr - slope * sums.rz)
        variance *= (sums.held_out + sums.imbalance**2 / sums.zz) / freedom
    student = z + (z**3 + z) / (4 * freedom)  # the first terms of the quantile's series
    return Estimate(saved, student * math.sqrt(variance))


def net(
    sums: Mapping[str, Sums], carbon_per_tonne: float = 0.0, z: float = Z_95
) -> Estimate | None:
    """The money that they saved, less the discounts that they cost."""
    cost, co2 = estimate(sums[Measure.COST], z), estimate(sums[Measure.CO2_G], z)
    if cost is None or co2 is None:
        return None
    per_g = carbon_per_tonne / 1e6
    value = cost.value + per_g * co2.value - sums[Measure.DISCOUNT].observed
    return Estimate(value, cost.margin + per_g * co2.margin)  # the two err together


def by_measure(sums: Iterable[tuple[str, Sums]]) -> dict[str, Sums]:
    """The total of each measure, from pairs of a measure and some of its sums."""
    parts: dict[str, list[Sums]] = {measure: [] for measure in Measure}
    for measure, some in sums:
        parts[measure].append(some)
    return {measure: Sums.total(own) for measure, own in parts.items()}


def more_needed(sums: Sums) -> float | None:
    """How many times as many trials again it takes to know the saving to a tenth.

    Until a saving stands out from the noise, that is a tenth of the model's, if that is larger.
    """
    if found := estimate(sums):
        size = abs(found.value)
        size = size if size > found.margin else max(size, abs(sums.modelled))
        return max(0.0, (10 * found.margin / size) ** 2 - 1) if size else None
    fewest = min(sums.held_out, sums.capped)
    return LEAST_TRIALS / fewest - 1 if fewest else None


def _shape(table: Table) -> Floats:
    """The terms that a host's watts are linear in, with a row for each trial."""
    work, *others = (
        table[name] / table["seconds"] for name in ("work_s", "allocated_s", "asleep_s")
    )
    return np.stack([np.ones_like(work), work, work**2, *others], axis=-1)


def _means(values: Floats, group: NDArray[np.intp], weight: Floats, doubt: float = 0.0) -> Floats:
    """Each group's mean of each column, drawn towards 0 as if by a weight of `doubt` there."""
    sums = np.array(
        [np.bincount(group, column) for column in np.ascontiguousarray(values.T) * weight]
    )
    return np.asarray(sums / (np.bincount(group, weight) + doubt)).T


class Prediction:
    """What earlier trials say of one kind of host at full speed: a curve, and each host's level."""

    def __init__(self, past: Table) -> None:
        self._hosts, host_of = np.unique(past["host"], return_inverse=True)
        age = (past["quarter_ms"].max() - past["quarter_ms"]) // QUARTER_MS
        seconds, shape = past["seconds"], _shape(past)
        weight = seconds * 1000 / QUARTER_MS

        # Capped time has terms of its own. It tells of a host's level, but not of the curve.
        capped, cut, watts = (
            (past[name] / seconds)[:, None] for name in ("capped_s", "cut_s", "it_joules")
        )
        columns = np.hstack([shape, shape * capped, shape * cut, watts])
        usual = _means(columns, host_of, weight)
        # Nor does what all hosts share at one time: fans follow the day, and so does load.
        within = columns - usual[host_of]
        apart = within - _means(within, age, weight, doubt=1)[age]
        products = (apart.T * weight)[:-1] @ apart
        ridge = np.diag(np.repeat(_RIDGES, shape.shape[1]))
        factors = np.linalg.solve(products[:, :-1] + ridge, products[:, -1])

        left_w = np.append(-factors, 1)[:, None]
        lately_w = _means(within @ left_w, 0 * age, weight * 0.25**age, doubt=1)[0]
        self._factors = factors[: shape.shape[1]]
        self._level_w, self._usual_work = (usual @ left_w + lately_w)[:, 0], usual[:, 1]
        held_out = past["held_out"]
        self._wait_share = past["wait_s"] @ held_out / (past["vcpu_s"] @ held_out or 1)

    def covers(self, table: Table) -> NDArray[np.bool_]:
        """Which later trials count. A host's first hour only serves to predict its next."""
        return np.asarray(np.isin(table["host"], self._hosts) & (table["chance"] > 0))

    def add_up(self, table: Table) -> dict[str, Sums]:
        table = table[self.covers(table)]
        host_of = np.searchsorted(self._hosts, table["host"])
        if not len(table):
            return {}
        shape, watts = _shape(table), table["it_joules"] / table["seconds"]
        extra_w = watts - self._level_w[host_of] - shape @ self._factors
        extra_work = shape[:, 1] - self._usual_work[host_of]
        held_out, odds = table["held_out"], (1 - table["chance"]) / table["chance"]
        capped, none = ~held_out, np.zeros(len(table))
        signed, spread = np.where(held_out, odds, -1), held_out * odds / table["chance"]

        def sums(
            observed: Floats, modelled: Floats = none, r: Floats = none, z: Floats = none
        ) -> Sums:
            firsts = capped.sum(), held_out.sum(), capped @ observed, capped @ modelled
            squares = spread @ (r * r), spread @ (r * z), spread @ (z * z)
            return Sums(*map(float, (*firsts, signed @ r, -signed @ z, *squares)))

        found = {name.value: sums(table[name]) for name in _ONLY_OBSERVED}
        extra_wait_s = table["wait_s"] - self._wait_share * table["vcpu_s"]
        found[Measure.WAIT_S.value] = sums(table["wait_s"], r=extra_wait_s)
        for name in (Measure.JOULES.value, Measure.COST.value, Measure.CO2_G.value):
            per_w, modelled = table[f"{name}_per_w"], table[f"modelled_{name}"]
            found[name] = sums(per_w * watts, modelled, per_w * extra_w, per_w * extra_work)
        return found


def should_change(standing: Standing, sums: Mapping[str, Sums], carbon_per_tonne: float) -> bool:
    """Whether a kind's trials since its last change show that caps should stop, or resume."""
    if sums[Measure.COST].held_out < _LEAST_TO_JUDGE:
        return False
    found = net(sums, carbon_per_tonne, _SURE_Z)
    return found is not None and (found.low > 0 if standing.is_stopped else found.high < 0)


class Experiment:
    """Adds up and judges the stored trials. It remembers only what is costly to work out again."""

    def __init__(self, carbon_per_tonne: float) -> None:
        self._carbon_per_tonne = carbon_per_tonne
        self._predictions: dict[int, dict[str, Prediction]] = {}  # by hour and kind
        self._numbers: dict[str, int] = {}  # of the hosts
        self._judged_ms = 0

    def add_up(
        self, connection: Connection, hour_ms: int, quarters: Sequence[Quarter]
    ) -> dict[SumsKey, Sums]:
        groups = defaultdict(list)
        for trial in trials.read(connection, range(hour_ms, hour_ms + HOUR_MS, QUARTER_MS)):
            if quarter := timeline.at(quarters, trial.start_ms):
                groups[quarter.period_ms, trial.site, trial.kind].append(trial)
        return {
            (period_ms, site, kind, measure): sums
            for (period_ms, site, kind), own in groups.items()
            if (prediction := self._predict(connection, hour_ms).get(kind))
            for measure, sums in prediction.add_up(self._table(own)).items()
        }

    def _table(self, some: Iterable[Trial]) -> Table:
        rows = []
        for trial in some:
            if trial.outcome:
                host = self._numbers.setdefault(trial.host, len(self._numbers))
                rows.append((trial.quarter_ms, host, trial.chance, trial.held_out, *trial.outcome))
        return np.array(rows, COLUMNS)

    def _predict(self, connection: Connection, hour_ms: int) -> dict[str, Prediction]:
        """A prediction that had seen the trial which it predicts would bias the estimate."""
        if hour_ms not in self._predictions:
            by_kind, since_ms = defaultdict(list), hour_ms - LEARNING_MS
            for trial in trials.read_latest(connection, since_ms, hour_ms, _MOST_TO_LEARN_FROM):
                by_kind[trial.kind].append(trial)
            self._predictions = dict(list(self._predictions.items())[-1:])
            self._predictions[hour_ms] = {
                k: Prediction(self._table(own)) for k, own in by_kind.items()
            }
        return self._predictions[hour_ms]

    def judge(self, connection: Connection, hour_ms: int) -> dict[str, Standing]:
        """Once an hour: the kinds whose trials show that caps should stop, or begin again."""
        if hour_ms == self._judged_ms:
            return {}
        by_kind, standings, changed = defaultdict(list), trials.read_standings(connection), {}
        recent = trials.read_sums(connection, None, hour_ms - MEMORY_MS, hour_ms, HOUR_MS)
        for (start_ms, kind, measure), sums in recent.items():
            if start_ms >= standings.get(kind, Standing()).since_ms:
                by_kind[kind].append((measure, sums))
        for kind, own in by_kind.items():
            old = standings.get(kind, Standing())
            if should_change(old, by_measure(own), self._carbon_per_tonne):
                changed[kind] = Standing(not old.is_stopped, hour_ms)
                what = (
                    "save money, so they resume" if old.is_stopped else "lose money, so they stop"
                )
                LOG.warning("Meters show that caps on hosts with %s %s", kind, what)
        self._judged_ms = hour_ms
        return changed
