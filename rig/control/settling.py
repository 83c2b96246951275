"""Decides, reading by reading, whether a signal is within a tolerance of where it is heading."""

import math
from dataclasses import dataclass

from rig.control.settling_fit import Forecast, bin_count, forecasts
from rig.control.settling_history import Floats, History, scatter_of_means
from rig.control.settling_swing import find_swing
from rig.control.settling_target import hold

_FEWEST_POINTS = 12
_NEGLIGIBLE = 1e-12
_POINTS_FOR_SWINGS = 512
_RISK_TO_ACCEPT = 0.05
_RISK_TO_WITHDRAW = 0.3
_RISK_TO_OVERRULE = 0.9
_MOST_SCATTER = 0.6  # tolerances: a sine of this r.m.s. all but fills the band
_SHORTEST_WATCH = 0.1  # of `slowest`: outlasts a dead time


@dataclass(frozen=True)
class Verdict:
    steady: bool
    reason: str
    time_left: float | None = None
    heading: float | None = None
    unreachable: bool = False


NO_READINGS = Verdict(False, "no good readings")
_TOO_NOISY = Verdict(False, "too noisy for this tolerance", unreachable=True)
_TOO_EARLY = Verdict(False, "too few readings yet")


class Settling:
    """Watches one signal. `slowest` is the longest time constant that it can have, in seconds.

    With a `target`, a loop is holding the signal, which must be at that value and staying there.
    A `relative` tolerance is a fraction of the target, or else of the signal's present level.
    """

    def __init__(
        self,
        tolerance: float,
        slowest: float,
        target: float | None = None,
        *,
        relative: bool = False,
    ) -> None:
        if not (0 < tolerance < math.inf and 0 < slowest < math.inf):
            raise ValueError("the tolerance and the slowest time constant must be above zero")
        self._tolerance = tolerance
        self._fraction = tolerance if relative else None
        self._slowest = slowest
        self._target = target
        self._history = History(span=2 * slowest, longest_gap=_SHORTEST_WATCH * slowest)
        self._verdict = NO_READINGS
        self._interruption: Verdict | None = None
        self._now = self._reviewed = self._due = -math.inf
        self._centre = 0.0
        self._reach = math.inf

    @property
    def verdict(self) -> Verdict:
        verdict = self._interruption or self._verdict
        if not verdict.time_left:
            return verdict
        time_left = max(verdict.time_left - (self._now - self._reviewed), self._due - self._now)
        return Verdict(False, verdict.reason, time_left, verdict.heading)

    def add(self, time: float, value: float) -> None:
        """Take a fresh reading; NaN stands for a bad one."""
        if not (abs(value) < 1e100 and math.isfinite(time)):
            self._interruption = NO_READINGS
            return
        self._now = time
        if not self._history.add(time, value):
            self._verdict, self._due, self._reach = _TOO_EARLY, time, math.inf
        if time >= self._due and len(self._history) >= _FEWEST_POINTS:
            self._review(time)
        self._interruption = None
        # Reviews are far apart, and a verdict of steady must not outlive a jump.
        if abs(value - self._centre) > self._reach:
            self._interruption = Verdict(False, "disturbed", heading=self._verdict.heading)

    def _review(self, time: float) -> None:
        times, values = self._history.recent()
        watched = float(times[-1] - times[0])
        if self._fraction:
            level = float(values[-_FEWEST_POINTS:].mean()) if self._target is None else self._target
            self._tolerance = self._fraction * max(abs(level), _NEGLIGIBLE)
        if self._target is None:
            verdict = self._judge_free(times, values)
        else:
            verdict = self._judge_held(times, values, self._target)
        self._verdict = verdict = self._objection(times, values, verdict) or verdict
        self._reach = math.inf
        if verdict.steady and verdict.heading is not None:
            self._centre = verdict.heading
            noise = max(
                scatter_of_means(values, 1), 2 * scatter_of_means(values, 1 + len(values) // 400)
            )
            self._reach = self._tolerance + self._resolution() + 3 * noise
        self._reviewed = time
        self._due = time + self._pause(watched, watched / (len(times) - 1))

    def _pause(self, watched: float, interval: float) -> float:
        """Time until the next review, which costs as much as hundreds of readings."""
        pace = min(watched, self._slowest / (1 if self._target is None else 3))
        time_left = self._verdict.time_left
        if self._verdict.steady or self._verdict.unreachable:
            return max(pace / 12, 4 * interval)
        soon = pace / 12 if time_left is None else time_left / 2
        return min(max(soon, pace / 30, 1.5 * interval), max(pace / 4, watched / 12))

    def _judge_free(self, times: Floats, values: Floats) -> Verdict:
        watched = float(times[-1] - times[0])
        least = _SHORTEST_WATCH * self._slowest
        # The crest of a slow swing looks settled through a window much shorter than the swing.
        wide = min(watched, max(self._slowest, 96 * watched / len(times))) / 3
        options = self._forecasts(times, values, max(least, wide))
        best = min(options, key=lambda option: option.doubt)
        for shorter in options[: options.index(best)]:
            if shorter.risk > _RISK_TO_OVERRULE and best.risk < _RISK_TO_WITHDRAW:
                best = shorter
        allowed = _RISK_TO_WITHDRAW if self._verdict.steady else _RISK_TO_ACCEPT
        calm = best.scatter <= _MOST_SCATTER * self._tolerance
        if best.risk <= allowed and calm and watched >= least:
            return Verdict(True, "steady", 0.0, best.heading)
        time_left = max(self._time_left(best), least - watched)
        if abs(best.remaining) > max(2 * best.doubt, self._tolerance / 2):
            reason = "still falling" if best.remaining > 0 else "still rising"
            return Verdict(False, reason, time_left, best.heading)
        if not calm:
            return Verdict(False, "fluctuating")
        return Verdict(False, "ruling out a slow drift", time_left, best.heading)

    def _judge_held(self, times: Floats, values: Floats, target: float) -> Verdict:
        state = hold(times, (values - target) / self._tolerance, self._slowest)
        if abs(state.error) > 1:
            reason = "above the set point" if state.error > 0 else "below the set point"
            options = self._forecasts(times, values, self._slowest / 40)
            best = min(options, key=lambda option: option.doubt)
            closing = best.remaining * state.error > 0 and abs(best.heading - target) < max(
                self._tolerance, abs(best.remaining) / 2
            )
            time_left = best.time_constant * math.log(abs(state.error)) + state.time_left
            return Verdict(False, reason, time_left if closing else None, best.heading)
        if state.time_left > 0:
            return Verdict(False, "at the set point, not yet for long", state.time_left, target)
        if state.leaving and not self._verdict.steady:
            return Verdict(False, "passing through the set point")
        return Verdict(True, "steady", 0.0, target)

    def _objection(self, times: Floats, values: Floats, verdict: Verdict) -> Verdict | None:
        """What speaks against the signal whatever its trend: an oscillation or too much noise."""
        swing = find_swing(
            *self._history.recent(_POINTS_FOR_SWINGS), self._tolerance, self._slowest
        )
        was_noisy = self._verdict is _TOO_NOISY
        if swing and (swing.sustained or not was_noisy):
            reason = f"oscillating with a period of {float(f'{swing.period:.2g}'):g} s"
            return Verdict(False, reason, unreachable=swing.sustained)
        if (was_noisy or not verdict.steady) and self._too_noisy(times, values):
            return _TOO_NOISY
        return None

    def _too_noisy(self, times: Floats, values: Floats) -> bool:
        """Whether even the widest bins would scatter too much, were the rest of the noise white."""
        if len(values) < 64:
            return False
        interval = float(times[-1] - times[0]) / (len(times) - 1)
        widest = self._history.capacity(interval) / bin_count(self._slowest, interval)
        count = int(min(len(values) // 64, widest))
        limit = _MOST_SCATTER * self._tolerance * math.sqrt(widest / count)
        half = len(values) // 2
        newer = scatter_of_means(values[half:], count)
        fine = max(count // 4, 1)
        lately = scatter_of_means(values[-max(half // 4, 32) :], fine)
        if lately < scatter_of_means(values[half:], fine) / 3:
            return False
        if self._verdict is _TOO_NOISY:
            return newer > 0.7 * limit
        # Noise lasts, and so is alike in both halves; a transient is not.
        return newer > 1.6 * limit and 0.7 < scatter_of_means(values[:half], count) / newer < 1.4

    def _forecasts(self, times: Floats, values: Floats, shortest: float) -> list[Forecast]:
        return forecasts(
            times, values, self._tolerance, self._slowest, shortest, self._resolution()
        )

    def _resolution(self) -> float:
        """The last digit of the readings. A lone large jump is a step, not a digit."""
        change, most = self._history.smallest_change, 4 * self._tolerance
        return min(change, most) if change <= most or self._history.changes > 3 else 0.0

    def _time_left(self, forecast: Forecast) -> float:
        """The longer of the time to decay and the time to gather enough readings."""
        excess = max(abs(forecast.remaining) / (0.7 * self._tolerance), 1.0)
        # The error of a slope falls as the window to the power 1.5.
        vagueness = max(forecast.doubt / excess / (0.35 * self._tolerance), 1.0)
        gathering = min(forecast.window * (vagueness ** (2 / 3) - 1), 2 * self._slowest)
        return max(forecast.time_constant * math.log(excess), gathering, forecast.window / 40)
