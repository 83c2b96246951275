"""Following a plant that nothing controls, in growing steps, until it moves towards no hazard."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rig.units import duration_text

from .fluids import Array

SHORTEST = 86400.0  # s: a daily swing must have been seen
LONGEST = 10 * 365 * 86400.0
MOST_STEPS = 200_000
STILL = 0.002  # of a quantity's size: about 0.1 K at 50 degC
_ROUNDING = 1e-5  # of its size: less than this is no movement at all
_LARGEST_CHANGE = 0.03  # of its size, in one step
_GROWTH = 1.25
_SLOWING = 0.995  # of the speed in the window before


class IdlePlant(NamedTuple):
    """What is asked of a plant that is followed."""

    quantities: Callable[[], Array]
    stride: Callable[[float], None]  # one step of so many seconds
    take_back: Callable[[], None]  # the last stride
    is_in_danger: Callable[[], bool]  # the condition of a hazard holds
    meets_hazard: Callable[[], bool]  # it runs on in short steps, to see whether that lasts
    leads_to_hazard: Callable[[Array], bool]  # if these movements of the quantities went on


def follow_to_rest(plant: IdlePlant, shortest_step: float) -> str:
    """Step until nothing more can come of its quantities. Returns why not, or nothing.

    They are judged in windows, each as long as all the time before it. A quantity moves if it
    leaves the band that it kept in the window before. It ends when a hazard has come about, or when
    all that move are slowing down and lead to none.
    """
    elapsed, seconds, start = 0.0, shortest_step, plant.quantities()
    window_start, window_end = 0.0, SHORTEST / 4
    last, size = start, np.abs(start)
    change_before = escape_before = speed_before = np.zeros(len(start))
    low = high = low_before = high_before = start
    for _ in range(MOST_STEPS):
        plant.stride(seconds)
        if seconds > shortest_step and plant.is_in_danger():
            # A long stride can overshoot, so only the plant's own step may find a hazard.
            plant.take_back()
            seconds = max(seconds / 4, shortest_step)
            continue
        if plant.meets_hazard():
            return ""
        elapsed, now = elapsed + seconds, plant.quantities()
        change, last, size = now - last, now, np.fmax(size, np.abs(now))
        seconds = max(_next_step(seconds, change, change_before, size), shortest_step)
        change_before, low, high = change, np.fmin(low, now), np.fmax(high, now)
        if elapsed < window_end:
            continue
        down, up = low_before - low, high - high_before
        escape = np.fmax(np.fmax(down, up), 0.0) / np.maximum(size, 1e-3)
        speed = escape / (elapsed - window_start)
        moves = (escape > STILL) | ((escape > _ROUNDING) & (escape > escape_before))
        if elapsed >= SHORTEST and not (moves & (speed > _SLOWING * speed_before)).any():
            movements = np.where(moves, np.where(up > down, up, -down), 0.0)
            if not plant.leads_to_hazard(movements):
                return ""
        if elapsed >= LONGEST:
            break
        low_before, high_before, low, high = low, high, now, now
        escape_before, speed_before, window_start, window_end = escape, speed, elapsed, 2 * elapsed
    return f"the plant was still moving {duration_text(elapsed)} after the run"


def _next_step(seconds: float, change: Array, change_before: Array, size: Array) -> float:
    relative = np.abs(change) / np.maximum(size, 1.0)
    # A setting is held over a step, so with steps that are too long a plant zigzags.
    zigzags = ((np.sign(change) * np.sign(change_before) < 0) & (relative > STILL)).any()
    if zigzags or (relative > _LARGEST_CHANGE).any():
        return seconds / 2
    return seconds if (relative > _LARGEST_CHANGE / _GROWTH).any() else seconds * _GROWTH
