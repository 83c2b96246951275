"""How often the steady-state detector is wrong, and how long it waits, beside simpler rules.

python benchmarks/settling.py [SEED [SIGNALS]]
"""

import math
import sys
import time
from dataclasses import dataclass

import numpy as np
from figure import Figure, show
from scipy.optimize import brentq
from scipy.signal import lfilter

from rig.control.settling import Settling
from rig.control.settling_history import Floats

TOLERANCE = 0.05
SLOWEST = 3600.0
DURATION = 40_000  # the slowest signal settles in 21,600 s
WINDOWS = (300, 600, 900, 1200, 1800)
DRIFTS = (0.002, 0.003, 0.004, 0.005, 0.006, 0.008, 0.01, 0.012, 0.015, 0.02, 0.03, 0.05)


@dataclass(frozen=True)
class Signal:
    """Readings at 1 Hz, and the time from which the true value is within the tolerance."""

    readings: Floats
    settled: float


def make_signal(random: np.random.Generator) -> Signal:
    change = math.exp(random.uniform(math.log(0.5), math.log(20)))
    tau = math.exp(random.uniform(math.log(20), math.log(3600)))
    fast_share = random.uniform(0.1, 0.9) if random.random() < 0.5 else 0.0
    fast_tau = tau / random.uniform(3, 20)
    noise, memory = random.uniform(0.005, 0.03), random.uniform(0, 0.8)

    def left(t: Floats | float) -> Floats:
        return change * ((1 - fast_share) * np.exp(-t / tau) + fast_share * np.exp(-t / fast_tau))

    shocks = random.normal(0, noise * math.sqrt(1 - memory**2), DURATION)
    readings = 40 + random.choice((-1, 1)) * left(np.arange(float(DURATION)))
    settled = brentq(lambda t: left(t) - TOLERANCE, 0, DURATION)
    return Signal(readings + lfilter([1], [1, -memory], shocks), settled)


def detector(readings: Floats) -> int:
    settling = Settling(TOLERANCE, SLOWEST)
    for second, value in enumerate(readings.data):
        settling.add(second, value)
        if settling.verdict.steady:
            return second
    return DURATION


def fixed_windows(readings: Floats) -> dict[tuple[int, float], int]:
    """For each window and limit, when a line through the window first drifts less than that."""
    values = readings - readings[-1]
    sums = np.concatenate(([0], np.cumsum(values)))
    moments = np.concatenate(([0], np.cumsum(values * np.arange(DURATION))))
    accepted = {}
    for window in WINDOWS:
        middles = np.arange(DURATION - window + 1) + (window - 1) / 2
        tilt = moments[window:] - moments[:-window] - middles * (sums[window:] - sums[:-window])
        least = np.minimum.accumulate(np.abs(tilt) * 12 / (window**2 - 1))
        for limit, start in zip(DRIFTS, np.searchsorted(-least, -np.array(DRIFTS)), strict=True):
            accepted[window, limit] = int(start) + window - 1
    return accepted


def one_exponential(readings: Floats) -> int:
    """Fit one decay to all the readings so far; accept when it has less than the tolerance left."""
    taus = np.geomspace(5, SLOWEST, 60)[:, None]
    size = 2
    while (end := 30 * size) < DURATION:
        means = readings[:end].reshape(30, size).mean(axis=1)
        shapes = np.exp(-(np.arange(30) + 0.5) * size / taus)
        shapes -= shapes.mean(axis=1, keepdims=True)
        along, norm = shapes @ means, (shapes**2).sum(axis=1) + 1e-300
        best = np.argmax(along**2 / norm)
        if abs(along[best] / norm[best]) * math.exp(-end / taus[best, 0]) < TOLERANCE:
            return end
        size = math.ceil(size * 1.05)
    return DURATION


@dataclass(frozen=True)
class Score:
    false: float
    waiting: float

    def __str__(self) -> str:
        return f"{self.false:.1%} false, waiting {self.waiting:.2f}"


def run(seed: int, count: int) -> list[Figure]:
    random = np.random.default_rng(seed)
    settled, ours, fitted, windowed, cost = [], [], [], [], 0.0
    for _ in range(count):
        signal = make_signal(random)
        settled.append(signal.settled)
        began = time.process_time()
        ours.append(detector(signal.readings))
        cost += time.process_time() - began
        fitted.append(one_exponential(signal.readings))
        windowed.append(fixed_windows(signal.readings))

    def score(accepted: list[int]) -> Score:
        return Score(float(np.mean(np.less(accepted, settled))), sum(accepted) / sum(settled))

    rules = {rule: score([each[rule] for each in windowed]) for rule in windowed[0]}
    window, drift = min(rules, key=lambda rule: (max(rules[rule].false, 0.01), rules[rule].waiting))
    result = score(ours)
    baselines = (
        f"drift under the tolerance in 5 min: {rules[300, TOLERANCE]}",
        f"15 min, drift under 0.008 K: {rules[900, 0.008]}",
        f"best fixed window, chosen afterwards ({window // 60} min, {drift} K): "
        f"{rules[window, drift]}",
        f"one-exponential fit: {score(fitted)}",
    )
    return [
        Figure(
            f"Settling, {count} signals, seed {seed}",
            str(result),
            "\n".join(baselines),
            "at most 1% false, waiting at most 1.4",
            result.false <= 0.01 and result.waiting <= 1.4,
        ),
        Figure("Settling, CPU time for each reading", f"{cost / sum(ours) * 1e6:.1f} µs"),
    ]


def measure(quick: bool = False) -> list[Figure]:
    return run(seed=1, count=200 if quick else 1000)


if __name__ == "__main__":
    numbers = [int(argument) for argument in sys.argv[1:]]
    show(run(*numbers, *(1, 1000)[len(numbers) :]))
