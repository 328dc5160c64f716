"""A site's expected price, from its past prices and from day-ahead prices where it has them.

A price is taken to be the usual one for its hour of the day, plus a drift that lasts for a day or
two, plus a surprise that is gone within hours.
"""

import numpy as np

from freqctl.model import Site
from freqctl.model.numbers import Floats

HOURS_AHEAD = 168
_HISTORY_H = 336
_DAY_H = 24
_SPIKE_SHARE = 0.05  # the highest and the lowest prices say little about the usual level
_SPIKE_SIZE = 4  # nor does a departure of over this many times the mean one say more of the drift
_DRIFT_SEEN_IN_H = 6
_DRIFT_KEPT = 0.6  # how much of the last hours' departure from the usual carries on
_DRIFT_FADES_H = 40
_SURPRISE_KEPT_PER_H = 0.6


def forecast(site: Site) -> Floats:
    """The price in each of the next `HOURS_AHEAD` hours; the first is the present one."""
    past = np.array(site.past_prices[-_HISTORY_H:])
    known = np.array((site.price_per_kwh, *site.day_ahead_prices))[:HOURS_AHEAD]
    usual_day = _usual_day(past) if len(past) else np.full(_DAY_H, known.mean())
    usual = usual_day[np.arange(-len(past), HOURS_AHEAD) % _DAY_H]

    seen = np.concatenate([past, known])
    departures = seen - usual[: len(seen)]
    drift, later = _drift(departures), np.arange(1, HOURS_AHEAD - len(known) + 1)
    expected = usual[len(seen) :] + drift * np.exp(-later / _DRIFT_FADES_H)
    expected += (departures[-1] - drift) * _SURPRISE_KEPT_PER_H**later
    return np.concatenate([known, expected])


def _usual_day(past: Floats) -> Floats:
    """The usual price at each hour of the day, starting with the present one."""
    ordered, spikes = np.sort(past), int(len(past) * _SPIKE_SHARE)
    calm = past.clip(ordered[spikes], ordered[-1 - spikes])
    days = len(calm) // _DAY_H
    if not days:
        return np.full(_DAY_H, calm.mean())
    by_hour = calm[-days * _DAY_H :].reshape(days, _DAY_H).mean(axis=0)
    level = by_hour.mean()
    # Much of a shape is chance, so neighbouring hours are blended, and a few days count for less.
    shape = np.convolve([by_hour[-1], *by_hour, by_hour[0]], (0.25, 0.5, 0.25), "valid") - level
    return np.asarray(level + shape * days / (days + 0.5))


def _drift(departures: Floats) -> float:
    most = _SPIKE_SIZE * np.abs(departures[:-1]).sum() / len(departures)
    weights = np.exp(np.arange(-len(departures), 0) / _DRIFT_SEEN_IN_H)
    return _DRIFT_KEPT * float(departures.clip(-most, most) @ weights / weights.sum())
