"""Finds an oscillation, which averaging would otherwise mistake for noise."""

import math
from dataclasses import dataclass

import numpy as np

from rig.control.settling_history import Floats, moving_mean, scatter_of_means

_FEWEST_POINTS = 24
_FEWEST_CYCLES = 3
_CYCLES_TO_BE_SURE = 6


@dataclass(frozen=True)
class Swing:
    period: float
    sustained: bool  # clearly too wide, and dying more slowly than anything in the rig can


def find_swing(times: Floats, values: Floats, tolerance: float, slowest: float) -> Swing | None:
    """The oscillation that still carries the signal further than the tolerance, if any."""
    count = len(values)
    found = None
    while count >= _FEWEST_POINTS:
        swing = _swing_in(times[-count:], values[-count:], tolerance, slowest)
        if swing and swing.sustained:
            return swing
        found = found or swing
        count = count * 2 // 5
    return found


def _swing_in(times: Floats, values: Floats, tolerance: float, slowest: float) -> Swing | None:
    count = len(values)
    wave = _detrended(values)
    if wave @ wave < count * tolerance**2 / 4:
        return None
    size = 1 << (2 * count - 1).bit_length()
    power = np.abs(np.fft.rfft(wave, size)) ** 2
    peak = int(np.argmax(power))
    cycles = peak * count / size
    width = math.ceil(size / count + peak / 8)
    line = power[max(peak - width, 0) : peak + width + 1].sum()
    # The line must stand clear of its surroundings, which noise of any colour fills evenly.
    if cycles < _FEWEST_CYCLES or line < 0.65 * power[: 2 * peak + width].sum():
        return None
    period = size / peak
    if period < 4 and line < 0.65 * power.sum():
        return None
    stretch = min(max(round(1.5 * period), 16), count // 2)
    latest = _amplitude(values[-stretch:], period)
    if line < 0.2 * power.sum() or latest < tolerance / 2:
        return None
    if max(latest, _extent(values[-stretch:], period)) <= tolerance:
        return None
    duration = float(times[-1] - times[0])
    sustained = (
        cycles >= _CYCLES_TO_BE_SURE
        and line > 0.8 * power.sum()
        and latest > 1.2 * tolerance
        and _persists(values, period, stretch, duration / slowest)
    )
    return Swing(period * duration / (count - 1), sustained)


def _detrended(values: Floats) -> Floats:
    ramp = np.arange(len(values)) - (len(values) - 1) / 2
    level = values - values.mean()
    wave: Floats = level - ramp * (ramp @ level) / (ramp @ ramp)
    return wave


def _amplitude(values: Floats, period: float) -> float:
    index = np.arange(len(values))
    phase = index * (2 * math.pi / period)
    basis = np.column_stack((np.cos(phase), np.sin(phase), np.ones(len(index)), index / len(index)))
    cosine, sine, _, _ = np.linalg.lstsq(basis, values, rcond=1e-3)[0]
    return math.hypot(cosine, sine)


def _extent(values: Floats, period: float) -> float:
    """How far the peaks reach beyond what noise would add: a real swing is seldom a sine."""
    count = max(round(period / 12), 1)
    peak = float(np.abs(moving_mean(_detrended(values), count)).max())
    return peak - 3 * scatter_of_means(values, count) if count > 1 else 0.0


def _persists(values: Floats, period: float, stretch: int, slowest_decay: float) -> bool:
    """Whether the amplitude is surely falling by less than `slowest_decay` e-folds overall."""
    parts = min(max(len(values) // stretch, 4), 8)
    sizes = np.array([_amplitude(part, period) for part in np.array_split(values, parts)])
    if sizes.min() < sizes.max() / 2:
        return False
    place = (np.arange(parts) - (parts - 1) / 2) / parts
    logs = np.log(sizes)
    growth = place @ logs / (place @ place)
    error = np.std(logs - growth * place, ddof=2) / math.sqrt(place @ place)
    return bool(-growth + 4 * error < min(slowest_decay / 2, 0.2))
