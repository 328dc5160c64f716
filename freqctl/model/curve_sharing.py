"""The power readings that a host keeps, and the curves of all hosts of one model.

Hosts of a model share a curve's shape and its frequencies. Each has a level and a slope of its
own, since no two servers are equal, and its tenants' work is not its neighbours'.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from freqctl.model.curve_fit import CurveFit, fit_curve, predict, trust
from freqctl.model.numbers import Floats, Ints
from freqctl.model.power import AWAKE_LOAD, MeasuredCurve

KNOWN = 4.5  # readings, after fading, that make a frequency known

# A cell is the readings at one cap within a tenth of the load. So a rare load or frequency is
# not crowded out by the usual one, and a full cell still spans hours.
_FULL_CELL, _FULL_CELL_EVERY_S = 12, 1800
_MOST_READINGS = 300  # of a host
_SHARED_CELL = 48  # the readings of a cell, from all hosts, that the model's fit takes
_HALF_LIVES_KEPT = 4

_LEVEL_SPREAD, _SLOPE_SPREAD = 0.1, 0.25  # by which hosts of one model differ
_NOISE = 0.03
_MOST_EVIDENCE = 50  # readings: further ones mostly repeat the same errors


class Reading(NamedTuple):
    time_s: float
    cap_mhz: float  # 0 for none: full speed changes with the load
    mhz: float  # what was delivered
    busy: float
    watts: float


TIME_S, CAP_MHZ, MHZ, BUSY, WATTS = range(len(Reading._fields))
NO_READINGS: Floats = np.empty((0, len(Reading._fields)))  # a row for each, oldest first


def with_reading(readings: Floats, new: Reading) -> Floats:
    """`readings` with `new` added; or the same array, if it has enough recent ones like it."""
    alike = np.flatnonzero(_cells(readings) == _cells(np.array([new])))
    if len(alike) >= _FULL_CELL:
        if 0 <= new.time_s - readings[alike[-1], TIME_S] < _FULL_CELL_EVERY_S:
            return readings
        readings = np.delete(readings, alike[0], axis=0)
    elif len(readings) >= _MOST_READINGS:
        _, cell, sizes = np.unique(_cells(readings), return_inverse=True, return_counts=True)
        readings = np.delete(readings, sizes[cell].argmax(), axis=0)
    return np.vstack([readings, new])


def fading(readings: Floats, now_s: float, half_life_s: float) -> Floats:
    """Each reading's weight: 1 while it is new, and 0 once it is forgotten."""
    half_lives = abs(now_s - readings[:, TIME_S]) / half_life_s
    return np.asarray(0.5**half_lives * (half_lives < _HALF_LIVES_KEPT))


def count_by_cap(readings: Floats, weights: Floats) -> dict[int, float]:
    """The weight of the readings at each cap, without those of a host that was asleep."""
    awake = readings[:, BUSY] >= AWAKE_LOAD
    steps, where = np.unique(readings[awake, CAP_MHZ], return_inverse=True)
    counts = np.bincount(where, weights[awake], len(steps))
    return dict(zip(steps.astype(int).tolist(), counts.tolist(), strict=True))


@dataclass(frozen=True, slots=True)
class SharedFit:
    model: CurveFit  # for hosts without readings of their own
    hosts: dict[str, tuple[MeasuredCurve, float]]  # with its mean error on the host's readings


def fit_together(by_host: Mapping[str, Floats], now_s: float, half_life_s: float) -> SharedFit:
    """Fit the hosts of one model, at the frequencies that are `KNOWN`. There must be one."""
    rows = np.vstack(list(by_host.values()))
    owner = np.repeat(np.arange(len(by_host)), list(map(len, by_host.values())))
    weights = fading(rows, now_s, half_life_s)
    known = [step for step, count in count_by_cap(rows, weights).items() if count >= KNOWN]
    used = (np.isin(rows[:, CAP_MHZ], known) | (rows[:, BUSY] < AWAKE_LOAD)) & (weights > 0)
    rows, owner, weights = rows[used], owner[used], weights[used]
    sample = _newest_of_each_cell(rows)
    mhz, busy, watts = rows[sample, MHZ:].T

    # A hungry host that happens to be the one at some frequency must not make that frequency
    # look dear. So each host's difference is taken out of its readings, and the fit is repeated.
    for _ in range(4 if len(by_host) > 1 else 1):
        fit = fit_curve(mhz, busy, watts, weights[sample])
        parts = _parts(fit.curve, rows)
        scales, errors = _scales(parts, rows[:, WATTS], weights, owner, len(by_host))
        as_own = (parts * scales[owner]).sum(axis=1)
        watts = (rows[:, WATTS] * parts.sum(axis=1) / as_own)[sample]
    hosts = {
        name: (_scaled(fit.curve, *scales[number].tolist()), float(errors[number]))
        for number, name in enumerate(by_host)
        if np.isfinite(errors[number])
    }
    return SharedFit(fit, hosts)


def extended(curve: MeasuredCurve, other: MeasuredCurve) -> MeasuredCurve:
    """`curve`, carried on below its lowest frequency in the proportions of `other`."""
    lowest = curve.mhz[0]
    below = [mhz for mhz in other.mhz if mhz < lowest]
    idle_w, peak_w = other.idle_at(lowest), other.peak_at(lowest)
    if not 0 < idle_w < peak_w:
        return curve
    level, slope = curve.idle_w[0] / idle_w, (curve.peak_w[0] - curve.idle_w[0]) / (peak_w - idle_w)
    other, count = _scaled(other, level, slope), len(below)
    return replace(
        curve,
        mhz=(*below, *curve.mhz),
        idle_w=other.idle_w[:count] + curve.idle_w,
        peak_w=other.peak_w[:count] + curve.peak_w,
    )


def _cells(readings: Floats) -> Floats:
    band = np.ceil(readings[:, BUSY] * 10) * (readings[:, BUSY] >= AWAKE_LOAD)
    return np.asarray(readings[:, CAP_MHZ] * 100 + band)


def _newest_of_each_cell(readings: Floats) -> Ints:
    cells = _cells(readings)
    order = np.lexsort((-readings[:, TIME_S], cells))
    rank = np.arange(len(order)) - np.searchsorted(cells[order], cells[order])
    return np.asarray(order[rank < _SHARED_CELL])


def _parts(curve: MeasuredCurve, readings: Floats) -> Floats:
    """For each reading, the watts of the host without its work, and those of the work."""
    mhz, busy = readings[:, MHZ], readings[:, BUSY]
    base_w = predict(replace(curve, peak_w=curve.idle_w), mhz, busy)
    return np.column_stack([np.maximum(base_w, 1e-3), predict(curve, mhz, busy) - base_w])


def _scales(
    parts: Floats, watts: Floats, weights: Floats, owner: Ints, hosts: int
) -> tuple[Floats, Floats]:
    """By host: what to multiply the two parts by, and the error that remains (NaN if unknown)."""

    def total(values: Floats) -> Floats:
        return np.bincount(owner, values, hosts).astype(float)

    ratios = watts / parts.sum(axis=1)
    counts = np.bincount(owner, minlength=hosts)
    middle = np.minimum(np.cumsum(counts) - (counts + 1) // 2, len(ratios) - 1)
    usual = np.where(counts >= KNOWN, ratios[np.lexsort((ratios, owner))][middle], 1.0)
    scales = np.column_stack([usual, usual])
    firmness = np.diag([_LEVEL_SPREAD**-2, _SLOPE_SPREAD**-2])
    for noise in (4 * _NOISE, _NOISE):
        fitted_w = (parts * scales[owner]).sum(axis=1)
        counted = weights * trust(np.log(watts / fitted_w), noise)
        counted *= (_MOST_EVIDENCE / np.maximum(total(counted), _MOST_EVIDENCE))[owner]
        rows = np.column_stack([parts * usual[owner, None], watts]).T / (_NOISE * fitted_w)
        rows[2] -= rows[0] + rows[1]
        sums = np.array([[total(counted * a * b) for b in rows] for a in rows[:2]])
        sums = sums.transpose(2, 0, 1)
        change = np.linalg.solve(sums[..., :2] + firmness, sums[..., 2:])[..., 0]
        scales = usual[:, None] * (1 + change).clip(0.1)
    off = np.log(watts / (parts * scales[owner]).sum(axis=1))
    counted = weights * (trust(off, _NOISE) > 0)
    with np.errstate(invalid="ignore"):
        return scales, total(counted * abs(off)) / total(counted)


def _scaled(curve: MeasuredCurve, level: float, slope: float) -> MeasuredCurve:
    pairs = zip(curve.idle_w, curve.peak_w, strict=True)
    return replace(
        curve,
        idle_w=tuple(round(level * idle_w, 2) for idle_w in curve.idle_w),
        peak_w=tuple(round(level * idle + slope * (peak - idle), 2) for idle, peak in pairs),
        empty_w=None if curve.empty_w is None else round(level * curve.empty_w, 2),
    )
