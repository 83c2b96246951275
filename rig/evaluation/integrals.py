"""Integrals over time that know which stretches the readings do not cover."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rig.record.dataset import Array, Span

_SHORTEST_GAP = 10.0
_STEPS_IN_A_GAP = 5


@dataclass(frozen=True)
class Integral:
    time: Array  # from the start of the span to its end
    running: Array  # the integral up to each of these times; level where time is left out
    left_out: float  # seconds
    bridged: int  # bad readings that a straight line replaced
    unbroken_until: float  # when time is first left out, or else the end

    @property
    def value(self) -> float:
        return float(self.running[-1])


def usual_longest_gap(time: Array) -> float:
    """The longest time between two readings that still counts as covered."""
    steps = np.diff(time)
    steps = steps[steps > 0]
    usual = float(np.median(steps)) if len(steps) else 0.0
    return max(_SHORTEST_GAP, _STEPS_IN_A_GAP * usual)


def covered_steps(time: Array, longest_gap: float, gaps: Sequence[Span]) -> NDArray[np.bool_]:
    """For each step between two readings, whether it is short and free of recorded gaps."""
    covered = np.diff(time) <= longest_gap
    for gap in gaps:
        covered &= (time[1:] <= gap.start) | (time[:-1] >= gap.end)
    return covered


def integrate(
    time: Array, values: Array, span: Span, longest_gap: float, gaps: Sequence[Span] = ()
) -> Integral:
    """Trapezoids between good readings, but for those too far apart or across a recorded gap."""
    first = max(int(np.searchsorted(time, span.start - longest_gap)), 0)
    last = int(np.searchsorted(time, span.end + longest_gap, side="right"))
    time, values = time[first:last], values[first:last]
    good = np.isfinite(values)
    bad_times = time[~good]
    if len(bad_times):
        time, values = time[good], values[good]
    if len(time) < 2:
        ends = np.array([span.start, span.end])
        return Integral(ends, np.zeros(2), span.end - span.start, 0, span.start)
    covered = covered_steps(time, longest_gap, gaps)
    edges = np.clip(time, span.start, span.end)
    ends = np.interp([span.start, span.end], time, values)
    heights = np.where(time < span.start, ends[0], np.where(time > span.end, ends[1], values))
    widths = np.diff(edges) * covered
    running = np.concatenate(([0.0], np.cumsum(widths * (heights[1:] + heights[:-1]) / 2)))
    inside = bad_times[(bad_times > edges[0]) & (bad_times < edges[-1])]
    bridged = int(covered[np.searchsorted(time, inside).clip(1) - 1].sum())
    left_out = max(span.end - span.start - float(widths.sum()), 0.0)
    breaks = edges[:-1][~covered & (np.diff(edges) > 0)]
    until = span.start if edges[0] > span.start + longest_gap else min([*breaks[:1], edges[-1]])
    return Integral(edges, running, left_out if left_out > 1e-3 else 0.0, bridged, float(until))
