"""Fits a host's power curve to readings of its frequency, busy share and watts.

It is a least-squares fit of relative errors, with two additions. Readings far from the rest
lose their weight. And what the readings leave open, such as the slope of a host that is always
equally busy, comes from what is usual for servers, which a few readings outweigh.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from freqctl.model.numbers import Floats
from freqctl.model.power import AWAKE_LOAD, MeasuredCurve, asleep, bent, shaped_watts

SAME_MHZ = 50  # readings this close count as one frequency
_MOST_FREQUENCIES = 32

_OTHER_KNEES = (0.25, 1 / 3, 0.4, 0.6, 0.75)  # than a half, where second threads begin
_BEND_STEP = 0.02
_BEND_SPREAD, _KNEE_SPREAD = 0.2, 0.1  # around a straight line, and around half load
_ONE = np.ones(1)
_PASSES = 5
_FIRST_NOISE, _LEAST_NOISE = 0.05, 0.003  # as shares of the watts
_OUTLIER = 8  # deviations, at which a reading counts for nothing
_NEVER_OUTLIER = 0.3  # one kind of work draws this much more than another
_LEAST_JUMP = 0.02  # of the idle power; a smaller one is noise


@dataclass(frozen=True, slots=True, kw_only=True)
class CurveFit:
    curve: MeasuredCurve  # it has a point for each frequency that was read, and for no other
    error: float  # the mean distance of the readings from it, as a share; outliers left out
    outliers: int
    least_busy: float  # the curve is a guess outside these two, except at its `empty_w`
    most_busy: float


def fit_curve(
    mhz: ArrayLike, busy: ArrayLike, watts: ArrayLike, weights: ArrayLike = 1.0
) -> CurveFit:
    """Fit a curve. `busy` is 0 to 1, and `weights` says how many readings each one stands for.

    One number serves for all readings, such as a frequency that never changed. Raises ValueError
    unless some reading has watts and a weight above 0; the others are passed over.
    """
    columns = np.array(np.broadcast_arrays(mhz, busy, watts, weights), float).reshape(4, -1)
    usable = np.isfinite(columns).all(axis=0) & (columns[[0, 2, 3]] > 0).all(axis=0)
    if not usable.any():
        raise ValueError("a power curve needs at least one reading above 0 W")
    at_mhz, load, read_w, count = columns[:, usable]
    load = load.clip(0, 1)
    problem = _Problem(at_mhz, load, read_w, count)
    # The first trust comes from the neighbours, so that a wild reading never draws the curve.
    fitted_w = _usual_watts(load, read_w)
    trusted = trust(np.log(read_w / fitted_w), noise=0.12)
    trusted = trusted if trusted.any() else trusted + 1
    noise = _FIRST_NOISE
    for _ in range(_PASSES):
        curve = problem.solve(count * trusted / (noise * fitted_w) ** 2)
        fitted_w = np.maximum(predict(curve, at_mhz, load), read_w / 1000)
        off = np.log(read_w / fitted_w)
        noise = max(_LEAST_NOISE, 1.5 * _median(abs(off), count))
        trusted = trust(off, noise)
    kept = trusted > 0
    awake = load[kept & (load >= AWAKE_LOAD)]
    return CurveFit(
        curve=curve,
        error=float(np.average(abs(off[kept]), weights=count[kept])),
        outliers=int((~kept).sum()),
        least_busy=float(awake.min()) if awake.size else 0.0,
        most_busy=float(load[kept].max()),
    )


def predict(curve: MeasuredCurve, mhz: Floats, busy: Floats) -> Floats:
    """`MeasuredCurve.watts_at` for many points."""
    idle_w, peak_w = (np.interp(mhz, curve.mhz, each) for each in (curve.idle_w, curve.peak_w))
    sleep_w = idle_w * 0 if curve.empty_w is None else idle_w - curve.empty_w
    bend, knee = np.asarray(curve.bend), np.asarray(curve.knee)
    return shaped_watts(idle_w, peak_w, busy, bend, knee, sleep_w)


class _Problem:
    """The least-squares problem of one set of readings.

    The unknowns are the idle watts at each frequency, what full load adds, and the empty watts.
    For a given bend and knee the watts are linear in them, so each pair has one best answer.
    """

    def __init__(self, mhz: Floats, load: Floats, watts: Floats, count: Floats) -> None:
        self._asleep = asleep(load)
        is_awake = self._asleep < 0.5
        self._has_empty = not is_awake.all()
        # The frequency of a host that sleeps says nothing about that frequency.
        telling = is_awake if is_awake.any() else ~is_awake
        self._mhz = _frequencies(mhz[telling], count[telling])
        size = len(self._mhz)
        self._near = np.array([np.interp(mhz, self._mhz, row) for row in np.eye(size)]).T
        self._load, self._watts = load, watts
        low, high = np.quantile(load[telling], [0.1, 0.9])
        self._knees = [0.5, *(knee for knee in _OTHER_KNEES if low < knee < high)]
        usual_w = _median(watts[telling], count[telling])
        usual_load = _median(load[telling], count[telling])
        empty_w = _median(watts[~is_awake], count[~is_awake]) if self._has_empty else None
        self._expected, spread = _usual_server(self._mhz, usual_w, usual_load, empty_w)
        self._firmness = np.linalg.inv(spread)

    def solve(self, weights: Floats) -> MeasuredCurve:
        root = np.sqrt(weights)[:, None]
        sleeping, load, near = self._asleep[:, None], self._load[:, None], self._near * root
        straight = np.hstack([near * (1 - sleeping), near * load, sleeping * root])
        left = self._watts * root[:, 0] - straight @ self._expected
        best = []
        for knee in self._knees:
            # What a bend of 1 adds to each row. All bends are solved at once.
            extra = np.zeros_like(straight)
            extra[:, near.shape[1] : -1] = near * (bent(load, _ONE, np.asarray(knee)) - load)
            bends = np.arange(round(-knee / 2 / _BEND_STEP), (1 - knee) / _BEND_STEP) * _BEND_STEP
            both = np.hstack([straight, left[:, None], extra, -extra @ self._expected[:, None]])
            (plain, mixed), (_, squared) = (
                np.hsplit(half, 2) for half in np.vsplit(both.T @ both, 2)
            )
            by_bend = bends[:, None, None]
            sums = plain + by_bend * (mixed + mixed.T) + by_bend**2 * squared
            pull = sums[:, :-1, -1:]
            change = np.linalg.solve(sums[:, :-1, :-1] + self._firmness, pull)
            misfit = sums[:, -1, -1] - (pull * change).sum(axis=(1, 2))
            misfit += (bends / _BEND_SPREAD) ** 2 + ((knee - 0.5) / _KNEE_SPREAD) ** 2
            at = misfit.argmin()
            best.append((misfit[at], float(bends[at]), knee, self._expected + change[at, :, 0]))
        return self._curve(*min(best, key=lambda answer: answer[0])[1:])

    def _curve(self, bend: float, knee: float, unknowns: Floats) -> MeasuredCurve:
        idle_w, added_w = unknowns[:-1].clip(0).reshape(2, -1)
        empty_w = max(0.0, float(unknowns[-1]))
        jumps = self._has_empty and empty_w < (1 - _LEAST_JUMP) * idle_w.min()
        return MeasuredCurve(
            mhz=tuple(self._mhz.tolist()),
            idle_w=tuple(idle_w.round(2).tolist()),
            peak_w=tuple((idle_w + added_w).round(2).tolist()),
            bend=round(bend, 3) + 0.0,
            knee=round(knee, 3),
            empty_w=round(empty_w, 2) if jumps else None,
        )


def _usual_server(
    mhz: Floats, watts: float, load: float, empty_w: float | None
) -> tuple[Floats, Floats]:
    """What the unknowns are before any reading, and their covariance.

    A server idles at about half its peak. Frequency changes its idle power little, and what work
    adds a lot. Each frequency may also differ from its neighbours, as a turbo step does.
    """
    speed, size = mhz / mhz[-1], len(mhz)
    idle_w = max(watts / (1 + load), empty_w or 0)
    added_w = speed**1.5 * watts / (1 + load)
    distance = abs(speed[:, None] - speed)
    smooth, alone = np.exp(-((distance / 0.5) ** 2)), np.eye(size)
    spread = np.zeros((2 * size + 1, 2 * size + 1))
    spread[:size, :size] = watts**2 * (0.3**2 + 0.1**2 * smooth + 0.02**2 * alone)
    spread[size:-1, size:-1] = np.outer(added_w, added_w) * (
        0.6**2 + 0.3**2 * smooth + 0.05**2 * alone
    )
    spread[-1, -1] = watts**2
    return np.concatenate([np.full(size, idle_w), added_w, [idle_w]]), spread


def _frequencies(mhz: Floats, count: Floats) -> Floats:
    """The mean of each run of frequencies that are nearly the same, ascending."""
    values, where = np.unique(mhz, return_inverse=True)
    width = max(SAME_MHZ, (values[-1] - values[0]) / _MOST_FREQUENCIES)
    run, starts = np.zeros(len(values), np.intp), [values[0]]
    for number, value in enumerate(values):
        if value - starts[-1] >= width:
            starts.append(value)
        run[number] = len(starts) - 1
    means = np.bincount(run[where], mhz * count) / np.bincount(run[where], count)
    return np.unique(means.round())


def _usual_watts(load: Floats, watts: Floats) -> Floats:
    """For each reading, the median of those with a like load."""
    band = np.ceil(load * 5) * (load >= AWAKE_LOAD / 2)
    usual = np.empty(len(load))
    for each in np.unique(band):
        usual[band == each] = np.median(watts[band == each])
    return usual


def trust(off: Floats, noise: float) -> Floats:
    """A reading's weight, by the logarithm of its watts over the curve's.

    It is 1 on the curve, less beyond the noise (Huber), and 0 far from it (Tukey).
    """
    limit = max(_OUTLIER * noise, _NEVER_OUTLIER)
    return np.asarray((1 - (off / limit) ** 2).clip(0) ** 2 / np.maximum(1, abs(off) / noise))


def _median(values: Floats, weights: Floats) -> float:
    order = np.argsort(values)
    total = np.cumsum(weights[order])
    return float(values[order][np.searchsorted(total, total[-1] / 2)])
