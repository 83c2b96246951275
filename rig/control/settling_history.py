"""The recent readings of one signal, in bounded memory."""

import math
from array import array
from bisect import bisect_left

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_MOST_POINTS = 4096
_FEWEST_POINTS = 128
_GAP_INTERVALS = 5


class History:
    """Readings since the last long gap, reaching `span` back; fast ones are kept as block means.

    A gap is long when it exceeds both `longest_gap` and a few of the usual intervals.
    """

    def __init__(self, span: float, longest_gap: float) -> None:
        self._span = span
        self._longest_gap = longest_gap
        self._block_length = span / _MOST_POINTS / 2
        self._clear()

    def _clear(self) -> None:
        self._times = array("d")
        self._values = array("d")
        self._block_start = self._last_time = self._last_value = math.nan
        self._block_count = 0
        self._time_sum = self._value_sum = 0.0
        self._interval = math.inf
        self.smallest_change = math.inf
        self.changes = 0

    def __len__(self) -> int:
        return len(self._times)

    def add(self, time: float, value: float) -> bool:
        """Store a good reading. False if it does not follow on, so that the history began anew."""
        interval = time - self._last_time
        follows = 0 <= interval <= self._longest_gap or (
            0 < interval <= _GAP_INTERVALS * self._interval
        )
        if follows:
            usual = self._interval
            self._interval = interval if usual == math.inf else usual + (interval - usual) / 8
            if value != self._last_value:
                self.changes += 1
                self.smallest_change = min(self.smallest_change, abs(value - self._last_value))
        else:
            self._clear()
            self._block_start = time
        self._last_time, self._last_value = time, value
        self._block_count += 1
        self._time_sum += time
        self._value_sum += value
        if time - self._block_start > self._block_length:
            self._close_block(time)
        return follows

    def _close_block(self, time: float) -> None:
        self._times.append(self._time_sum / self._block_count)
        self._values.append(self._value_sum / self._block_count)
        self._block_start = time
        self._block_count = 0
        self._time_sum = self._value_sum = 0.0
        if len(self._times) > 3 * _MOST_POINTS:
            del self._times[:_MOST_POINTS], self._values[:_MOST_POINTS]

    def recent(self, points: int = _FEWEST_POINTS) -> tuple[Floats, Floats]:
        """Times and values, oldest first: those within the span, or `points` if that is more."""
        first = min(
            bisect_left(self._times, self._last_time - self._span),
            max(len(self._times) - points, 0),
        )
        return np.frombuffer(self._times[first:]), np.frombuffer(self._values[first:])

    def capacity(self, interval: float) -> float:
        """How many points `recent` will come to hold, at this interval between them."""
        return max(self._span / interval, _FEWEST_POINTS)


def moving_mean(values: Floats, count: int) -> Floats:
    """The mean of every `count` successive values; `count - 1` shorter than `values`."""
    # Summed from the newest back, so that an old wild reading cannot swamp the recent ones.
    sums = np.concatenate(([0.0], np.cumsum(values[::-1] - values[-1])))
    means: Floats = (sums[count:] - sums[:-count])[::-1] / count + values[-1]
    return means


def scatter_of_means(values: Floats, count: int) -> float:
    """The noise left in means of `count` values, unmoved by trends and by a few steps."""
    blocks = min(len(values) // count, 256)
    means = values[len(values) - blocks * count :].reshape(blocks, count).sum(axis=1) / count
    bends = np.sort(np.abs(means[2:] - 2 * means[1:-1] + means[:-2]))
    # Four in five second differences of unit white noise are below 1.2816 * sqrt(6).
    return float(bends[len(bends) * 4 // 5]) / 3.139
