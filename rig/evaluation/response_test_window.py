"""Which rows of a response test are fitted, and when none can be."""

import math
from dataclasses import dataclass

import numpy as np

from rig.evaluation.readings import Readings
from rig.physics.line_source import LineSource
from rig.record.dataset import Array, Indices, Span
from rig.spec.units import duration_text

_FEWEST_ROWS = 10
_SHORTEST_WINDOW = 1.5  # its end over its start
_LONGEST_OUTAGE = 300.0  # s in all
_RESTING = 600.0  # s before the heat, which give the undisturbed temperature
_STILL_FILLING = 0.03  # a change of conductivity that shows the borehole's own heat capacity
_CURVE = 80  # fits in a curve of convergence


class Rejected(Exception):
    """The reason, and what to do about it."""


@dataclass
class Heating:
    """The good rows from the heater's start to its end, as they were measured."""

    origin: float  # the heater's start, in the record's time
    rows: Indices
    time: Array  # since the origin
    temperature: Array
    power: Array
    before: Indices  # good rows just before the origin
    rested: bool  # there are enough of those
    began_hot: bool  # no reading without power comes before the heat
    first: int | None = None  # where the fit starts; None if the test is rejected

    def conductivity(self, source: LineSource, rows: slice, *, exact: bool = False) -> float:
        fit = source.fit_exact if exact else source.fit
        return fit(self.time[rows], self.temperature[rows], self.power[rows].mean()).conductivity

    def has_window(self, first: int, ratio: float = _SHORTEST_WINDOW) -> bool:
        return first <= len(self.time) - _FEWEST_ROWS and self.time[-1] >= ratio * self.time[first]


def _shares(power: Array) -> Array:
    """Of the usual power while the heater is on."""
    size = np.abs(power)
    on = size > np.percentile(size, 99) / 2
    return np.asarray(power / np.median(power[on])) if on.any() else np.zeros(len(power))


def find_heating(
    data: Readings, span: Span, origin: float, temperature: Array, power: Array, end: float | None
) -> Heating:
    """Circulation before the heat and recovery after it are told from the power."""
    good = np.isfinite(temperature + power)
    rows = np.flatnonzero(good & (data.time >= span.start) & (data.time <= span.end))
    if len(rows) < _FEWEST_ROWS:
        raise Rejected(f"{span.name} has only {len(rows)} good readings; check the channels")
    shares = _shares(power[rows])
    if not len(on := np.flatnonzero(shares > 0.5)):
        raise Rejected(f"there is no power in {span.name}; check the heater and the flow")
    if len(idle := np.flatnonzero(shares[: on[0]] < 0.1)):
        origin = float(data.time[rows[idle[-1]]])
    last = min(data.time[rows[on[-1]]], math.inf if end is None else origin + end)
    rows = rows[(data.time[rows] > origin) & (data.time[rows] <= last)]
    if len(rows) < _FEWEST_ROWS:
        raise Rejected(f"there are only {len(rows)} readings under power; heat for longer")
    before = np.flatnonzero(good & (data.time >= origin - _RESTING) & (data.time <= origin))
    rested = len(before) > 1 and bool(np.ptp(data.time[before]) >= _RESTING / 2)
    time = data.time[rows] - origin
    return Heating(
        origin, rows, time, temperature[rows], power[rows], before, rested, not len(idle)
    )


def check_power(data: Readings, heating: Heating) -> None:
    """A run makes its heater safe across a gap; a logger's gap says nothing about the heater."""
    time, is_run = heating.time, not data.record.gaps_inferred
    off = _shares(heating.power) < 0.5
    off[: off.argmin()] = False  # it takes a while to come up
    for gap in data.record.gaps if is_run else ():
        after = int(np.searchsorted(time, gap.end - heating.origin))
        off[after : after + (after > 0)] = True
    steps = np.diff(time, prepend=time[0])
    if off.any():
        since, lasted = duration_text(time[off.argmax() - 1]), duration_text(steps[off].sum())
        what = f"the power was interrupted for {lasted}, first after {since}"
        if steps[off].sum() > _LONGEST_OUTAGE:
            raise Rejected(f"{what}; end the fit before that with 'to', or repeat the test")
        data.warn(f"{what}; the fit takes it as constant")
    if (unseen := steps[~off & (steps > data.longest_gap)].sum()) > _LONGEST_OUTAGE:
        data.warn(f"{duration_text(unseen)} have no good readings; the power is taken as constant")


def choose_start(data: Readings, heating: Heating, source: LineSource, given: float | None) -> int:
    time = heating.time
    if given is None:
        first = source.first_row(time, heating.temperature, heating.power)
    else:
        first = int(np.searchsorted(time, given))
    if not heating.has_window(first):
        guess = heating.conductivity(source, slice(len(time) // 2, None))
        start = time[first] if first < len(time) else given or source.start_time(guess)
        needed = f", up to {duration_text(2 * start)} or more" if start > 0 else ""
        raise Rejected(
            f"the window is too short: it ends at {duration_text(time[-1])} and must hold "
            f"{_FEWEST_ROWS} readings and last {_SHORTEST_WINDOW} times its start; heat for "
            f"longer{needed}"
        )
    if math.isnan(heating.conductivity(source, slice(first, None))):
        raise Rejected(
            "the temperature does not move with the heat; power into the ground is positive, so "
            "check its sign and which sensor is the inlet"
        )
    return first if given is not None else _past_filling(heating, source, first)


def _past_filling(heating: Heating, source: LineSource, first: int) -> int:
    """Grout and fluid can still be warming up at the start time, which a line source ignores."""
    while True:
        later = int(np.searchsorted(heating.time, 2 * heating.time[first]))
        if not heating.has_window(later, 2.0):
            return first
        now, then = (
            heating.conductivity(source, slice(row, None), exact=True) for row in (first, later)
        )
        if not abs(then / now - 1) > _STILL_FILLING:
            return first
        first = later


def by_end(heating: Heating, source: LineSource) -> tuple[Array, Array]:
    """The conductivity as the window's end moves on: what the test would have given until then."""
    time, first = heating.time, heating.first or 0
    ends = np.linspace(1.2 * time[first], time[-1], _CURVE)
    rows = np.unique(np.searchsorted(time, ends).clip(first + 3, len(time) - 1))
    return time[rows], np.array([heating.conductivity(source, slice(first, r + 1)) for r in rows])


def by_start(heating: Heating, source: LineSource) -> tuple[Array, Array]:
    time = heating.time
    starts = np.linspace(time[heating.first or 0] / 3, time[-1] / _SHORTEST_WINDOW, _CURVE)
    rows = np.unique(np.searchsorted(time, starts).clip(0, len(time) - 3))
    return time[rows], np.array([heating.conductivity(source, slice(row, None)) for row in rows])


def power_spread(heating: Heating) -> float:
    """The largest deviation of an hour's mean from the window's, once the first hour is over."""
    mean = heating.power[heating.first :].mean()
    begin = min(int(np.searchsorted(heating.time, 3600)), heating.first or 0)
    time, power = heating.time[begin:], heating.power[begin:]
    hours = min(max(round(np.ptp(time) / 3600), 1), len(power))
    return float(max(abs(part.mean() / mean - 1) for part in np.array_split(power, hours)))
