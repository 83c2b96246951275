"""Whether a signal under a loop has reached its set point and is staying there."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rig.control.settling_history import Floats, moving_mean, scatter_of_means

_FEWEST_POINTS = 10
# In tolerances: the last approach starts on coming this near, or on leaving from this close.
_NEAR = 3.0
_CLOSE = 0.5


@dataclass(frozen=True)
class Hold:
    error: float  # smoothed, in tolerances
    time_left: float  # until it will have stayed in the band for long enough
    leaving: bool


def hold(times: Floats, errors: Floats, slowest: float) -> Hold:
    """Judge `errors`, in tolerances, by the loop's own pace rather than by `slowest`.

    The pace is the time that the last of the approach took. An overshoot crosses the band in
    about that time, so the signal must stay for longer, with no trend that would carry it out.
    """
    interval = float(times[-1] - times[0]) / (len(times) - 1)
    count = _smoothing(errors, max(slowest / 16 / interval, 8))
    smooth, clock = moving_mean(errors, count), times[count - 1 :]
    distance = np.abs(smooth)
    noise = scatter_of_means(errors[-128 * count :], count)
    # Among many readings, noise alone carries a few over the edge.
    entered = _last(distance > 1 + min(2 * noise, 0.3))
    earlier = distance[: entered + 1]
    approach = float(clock[entered] - clock[_last((earlier > _NEAR) | (earlier < _CLOSE))])
    needed = max(
        min(2 * approach, slowest / 4),
        slowest / 20,
        interval * max(_FEWEST_POINTS, 4 * count),
    )
    stayed = float(clock[-1] - clock[entered])
    if stayed < needed:
        return Hold(float(smooth[-1]), needed - stayed, leaving=False)
    # A wiggle tilts a short stretch but not a long one; a crossing tilts both.
    points = len(smooth) - entered
    leaving = all(_leaves(errors[-n:]) for n in (points, max(points * 2 // 3, 3)))
    return Hold(float(errors[-max(count, points // 8) :].mean()), 0.0, leaving)


def _smoothing(errors: Floats, most: float) -> int:
    """The fewest readings whose mean has little noise beside the tolerance."""
    count = 1
    while 2 * count <= most and len(errors) >= 16 * count:
        # Correlated noise looks small from one reading to the next, so look further too.
        further = min(4 * count, len(errors) // 16)
        recent = errors[-128 * count :]
        if all(scatter_of_means(recent, n) < 0.2 for n in {count, further}):
            break
        count *= 2
    return count


def _last(where: NDArray[np.bool_]) -> int:
    places = np.flatnonzero(where)
    return int(places[-1]) if len(places) else 0


def _leaves(errors: Floats) -> bool:
    """Whether the trend, kept up for as long again, ends outside the band."""
    place = np.linspace(-0.5, 0.5, len(errors))
    return bool(abs(errors.mean() + 1.5 * (place @ errors) / (place @ place)) > 1)
