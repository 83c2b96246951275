"""Where a signal is heading: a posterior over decays, on windows of several lengths.

Each window ends now and is cut into the same number of bins. Its model is

    final value + a * exp(-t / tau) + b * exp(-t / slowest)

with `tau` on a grid up to `slowest`. The second term is the worst tail that could be hiding
behind the visible decay. Either term may be absent. Whatever the model cannot follow (a dead
time, a third lag, an earlier step) counts as correlated noise, which makes that window vague
and leaves the decision to a shorter one.
"""

from dataclasses import dataclass

import numpy as np

from rig.control.settling_history import Floats

_GRID = np.linspace(1.0, 0.0, 28)[:, None]
_WINDOW_RATIO = 1.45
# Priors. Sizes are in tolerances.
_TAIL_SIZE = 3.0
_TAIL_ODDS = 1.0
_OPPOSED_TAIL_ODDS = 0.05
_SMALL_DECAY = 5.0
_NO_DECAY_ODDS = 10.0
_LEAST_NOISE = 1e-3


@dataclass(frozen=True)
class Forecast:
    heading: float
    remaining: float  # the present value less `heading`
    doubt: float  # standard deviation of `remaining`
    risk: float  # probability that more than the tolerance remains
    time_constant: float
    window: float
    scatter: float  # of the bins about the fitted curve


@dataclass(frozen=True)
class _Windows:
    """One row for each window, shortest first. Values are in tolerances from the last reading."""

    ages: Floats
    values: Floats
    lengths: Floats


def bin_count(slowest: float, interval: float) -> int:
    return int(min(max(slowest / interval / 4, 12), 32))


def forecasts(
    times: Floats,
    values: Floats,
    tolerance: float,
    slowest: float,
    shortest: float,
    resolution: float,
) -> list[Forecast]:
    """A forecast from each window of at least `shortest`, or else from all the data."""
    windows = _cut(times, (values - values[-1]) / tolerance, slowest, shortest)
    columns = _posterior(windows, slowest, resolution / tolerance)
    last = float(values[-1])
    return [
        Forecast(
            last + final * tolerance,
            remaining * tolerance,
            doubt * tolerance,
            risk,
            tau,
            length,
            scatter * tolerance,
        )
        for final, remaining, doubt, risk, tau, length, scatter in np.array(columns).T.tolist()
    ]


def _cut(times: Floats, values: Floats, slowest: float, shortest: float) -> _Windows:
    interval = float(times[-1] - times[0]) / (len(times) - 1)
    bins = min(bin_count(slowest, interval), len(times))
    sizes = [len(times) // bins]
    while (size := int(sizes[0] / _WINDOW_RATIO)) and size * bins * interval >= shortest:
        sizes.insert(0, size)
    counts = np.array(sizes)[:, None]
    sums = np.zeros((2, len(times) + 1))
    np.cumsum(times[-1] - times[::-1], out=sums[0, 1:])
    np.cumsum(values[::-1], out=sums[1, 1:])
    edges = sums[:, counts * np.arange(bins, -1, -1)]
    ages, means = (edges[..., :-1] - edges[..., 1:]) / counts
    return _Windows(ages, means, ages[:, 0] + ages[:, -1] + interval)


def _posterior(windows: _Windows, slowest: float, resolution: float) -> list[Floats]:
    """Arrays are indexed [model family, window, tau, bin], less the axes that do not apply."""
    bins = windows.values.shape[1]
    start = windows.ages[:, :1]
    fastest = np.minimum(windows.lengths / 12, slowest / 6)
    taus = (slowest * (fastest / slowest) ** _GRID).T
    shapes = np.exp((windows.ages - start)[:, None, :] / taus[:, :, None])
    levels = shapes.mean(axis=2)
    shapes -= levels[:, :, None]
    now = np.exp(-start / taus)
    mean = windows.values.mean(axis=1, keepdims=True)
    data = windows.values - mean

    # The decay's amplitude is solved first, which leaves one equation for the tail's.
    norm = np.einsum("wtb,wtb->wt", shapes, shapes)
    along = np.einsum("wtb,wb->wt", shapes, data)
    overlap = np.einsum("wtb,wb->wt", shapes, shapes[:, -1])
    alone, shared = along / norm, overlap / norm
    tail_norm = np.maximum(norm[:, -1:] - overlap * shared, 0.0)
    tail_along = along[:, -1:] - overlap * alone

    rows = np.arange(len(data))
    free_tail = tail_along / (tail_norm + 1e-7 * norm[:, -1:])
    best = np.argmax(along * alone + tail_along * free_tail, axis=1)
    residuals = (
        data
        - (alone - shared * free_tail)[rows, best, None] * shapes[rows, best]
        - free_tail[rows, best, None] * shapes[:, -1]
    )
    scatter = np.sqrt(np.einsum("wb,wb->w", residuals, residuals) / (bins - 4))
    noise = _noise_variance(residuals, scatter, data, resolution)[:, None]

    # Families: the decay alone, and the decay with a tail.
    tail_prior = (_TAIL_SIZE / np.maximum(now[:, -1:], 0.1)) ** 2
    tail_prior = np.stack((0 * tail_prior, tail_prior))
    shrink = 1 + tail_prior * tail_norm / noise
    tail_variance = tail_prior / shrink
    tail = tail_variance * tail_along / noise
    decay = alone - shared * tail
    decay_variance = noise / norm + shared**2 * tail_variance
    evidence = (along * alone + tail_along * tail) / (2 * noise) + np.log(
        np.sqrt(noise / norm / shrink) / (np.sqrt(decay**2 + decay_variance) + _SMALL_DECAY)
    )
    # Lags in a row pull the same way, which puts the tail between nothing and the whole decay.
    half = alone / shared / 2
    reach = np.abs(half) + np.sqrt(noise / norm) / shared / 2
    opposed = _beyond_one((tail[1] - half) / reach, np.sqrt(tail_variance[1]) / reach)
    evidence[1] += np.log(_TAIL_ODDS * (1 - opposed) + _OPPOSED_TAIL_ODDS * opposed)
    remaining = decay * now + tail * now[:, -1:]
    variance = noise / norm * now**2 + tail_variance * (now[:, -1:] - shared * now) ** 2
    final = mean - decay * levels - tail * levels[:, -1:]

    # With tau = slowest the two terms coincide: that place serves for the tail alone.
    precision = norm[:, -1] / noise[:, 0] + 1 / tail_prior[1, :, 0]
    only = along[:, -1] / noise[:, 0] / precision
    evidence[1, :, -1] = only**2 * precision / 2 + np.log(
        _NO_DECAY_ODDS / np.sqrt(precision * tail_prior[1, :, 0])
    )
    remaining[1, :, -1] = only * now[:, -1]
    variance[1, :, -1] = now[:, -1] ** 2 / precision
    final[1, :, -1] = mean[:, 0] - only * levels[:, -1]

    weights = np.exp(evidence - evidence.max(axis=(0, 2), keepdims=True))
    weights /= weights.sum(axis=(0, 2), keepdims=True)
    variance += noise / bins
    risk = _beyond_one(remaining, np.sqrt(variance))
    quantities = np.stack(
        (final, remaining, variance + remaining**2, risk, np.broadcast_to(taus, risk.shape))
    )
    heading, left, square, chance, tau = np.einsum("qfwt,fwt->qw", quantities, weights)
    doubt = np.sqrt(np.maximum(square - left**2, noise[:, 0] / bins))
    return [heading, left, doubt, chance, tau, windows.lengths, scatter]


def _noise_variance(residuals: Floats, scatter: Floats, data: Floats, resolution: float) -> Floats:
    """The white noise on each bin that would mislead the fit as much as the residuals do."""
    bins = residuals.shape[1]
    variance = scatter**2 + _LEAST_NOISE**2
    # Fitting takes about 3 / bins from the correlation of neighbours.
    neighbours = np.einsum("wb,wb->w", residuals[:, 1:], residuals[:, :-1])
    correlation = np.clip(neighbours / (variance * (bins - 4)) + 3 / bins, 0.0, 0.95)
    # A reading stuck on one digit hides any drift smaller than a digit.
    stuck = (np.abs(data[:, 1:] - data[:, :-1]) < 1e-6 * resolution).mean(axis=1)
    noise: Floats = variance * (1 + correlation) / (1 - correlation) + stuck * resolution**2 / 6
    return noise


def _beyond_one(mean: Floats, deviation: Floats) -> Floats:
    """P(|x| > 1) for a logistic x, whose long tails allow for the noise being only estimated."""
    slope = 0.9 / deviation
    chance: Floats = 1 - (np.tanh((1 - mean) * slope) + np.tanh((1 + mean) * slope)) / 2
    return chance
