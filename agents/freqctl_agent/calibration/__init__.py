"""The host's power curve: fitted to what `sweep` measures, and kept for the daemon to report.

The fit is Eq. 2, a straight line from idle to peak power, at each frequency.
"""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from freqctl.protocol import Calibration, CurvePoint
from freqctl_agent import storage
from freqctl_agent.errors import AgentError

_LEAST_SPREAD = 0.5  # of busy shares; less would leave the line's ends to guesswork
_NAME = "calibration.json"
_REMEDY = "Run freqctl-agent calibrate again, or delete the file."
_SLACK = 0.02  # by which the host's range of frequencies may pass the curve's


@dataclass(frozen=True)
class Measurement:
    khz: int
    busy_share: float  # as measured, not as asked for
    watts: float


def fit(measurements: Sequence[Measurement]) -> Calibration:
    points = {
        khz: _line(khz, [each for each in measurements if each.khz == khz])
        for khz in sorted({each.khz for each in measurements})
    }
    errors = [each.watts - _watts(points[each.khz], each.busy_share) for each in measurements]
    rms_error_w = math.sqrt(statistics.fmean(error**2 for error in errors))
    return Calibration(tuple(points.values()), round(rms_error_w, 2))


def watts_for_work(point: CurvePoint, share_at_max: float, max_khz: int) -> float:
    """The same work keeps a slower CPU busy for longer."""
    return _watts(point, share_at_max * max_khz / point.khz)


def _watts(point: CurvePoint, busy_share: float) -> float:
    return point.idle_w + busy_share * (point.peak_w - point.idle_w)


def _line(khz: int, measurements: Sequence[Measurement]) -> CurvePoint:
    shares = [each.busy_share for each in measurements]
    if max(shares) - min(shares) < _LEAST_SPREAD:
        raise AgentError(
            f"at {khz // 1000} MHz the host was between {min(shares):.0%} and {max(shares):.0%} "
            "busy, which is too narrow to fit a curve; stop other work, and let calibrate use "
            "every CPU"
        )
    slope, idle_w = statistics.linear_regression(shares, [each.watts for each in measurements])
    if slope <= 0:
        raise AgentError(
            f"at {khz // 1000} MHz the measured power did not rise with the load; the meter may "
            "be slow, so raise --seconds or choose another energy_source"
        )
    return CurvePoint(khz, round(max(0.0, idle_w), 2), round(idle_w + slope, 2))


class _File(storage.Document, frozen=True):
    energy_source: str
    calibration: Calibration


def save_calibration(state_dir: Path, energy_source: str, calibration: Calibration) -> Path:
    storage.save(state_dir / _NAME, _File(energy_source=energy_source, calibration=calibration))
    return state_dir / _NAME


def load_calibration(
    state_dir: Path, energy_source: str | None, steps_khz: Sequence[int]
) -> tuple[Calibration | None, list[str]]:
    """The curve, if there is one that still describes this host, or else why it does not."""
    path = state_dir / _NAME
    try:
        file = storage.load(path, _File)
    except (storage.DamagedFile, storage.NewerFile, OSError) as error:
        return None, [f"The power curve is not used: {error}. {_REMEDY}"]
    if file is None:
        return None, []
    khz = [point.khz for point in file.calibration.points]
    if khz != sorted(set(khz)):
        fault = "its frequencies do not ascend"
    elif energy_source not in (None, file.energy_source):
        fault = f"it was measured with {file.energy_source}, and the meter now is {energy_source}"
    elif steps_khz and (
        steps_khz[0] < khz[0] * (1 - _SLACK) or steps_khz[-1] > khz[-1] * (1 + _SLACK)
    ):
        fault = "the host now has frequencies that it does not cover"
    else:
        return file.calibration, []
    return None, [f"The power curve in {path} is not used, as {fault}. {_REMEDY}"]
