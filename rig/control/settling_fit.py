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

_GRID = np.linspace(1.0, 0.0, 48)[:, None]
_WINDOW_RATIO = 1.45
# Priors. Sizes are in tolerances.
_TAIL_SIZE = 3.0
_TAIL_ODDS = 1.0
_OPPOSED_TAIL_ODDS = 0.05
_SMALL_DECAY = 5.0
_NO_DECAY_ODDS = 20.0  # against each tau of the grid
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


@dataclass(frozen=True)
class _Regression:
    """Least-squares sums by [window, tau]. Amplitudes are those at the start of the window.

    The decay's amplitude is `alone - shared * tail`, which leaves one equation for the tail's:
    `tail_norm * tail = tail_along`. The last tau is `slowest`, so its shape is the tail's.
    """

    taus: Floats
    levels: Floats  # mean of each shape over the window
    now: Floats  # and its present value
    norm: Floats
    alone: Floats
    shared: Floats
    tail_norm: Floats
    tail_along: Floats
    scatter: Floats
    noise: Floats  # variance


@dataclass(frozen=True)
class _Models:
    """The posterior, by [without or with a tail, window, tau]."""

    weights: Floats
    decay: Floats
    tail: Floats
    variance: Floats  # of the change that remains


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
    fit = _regress(windows, slowest, resolution / tolerance)
    models = _models(fit)
    level_variance = fit.noise / windows.values.shape[1]
    left = models.decay * fit.now + models.tail * fit.now[:, -1:]
    offset = models.decay * fit.levels + models.tail * fit.levels[:, -1:]
    variance = models.variance + level_variance
    risk = _beyond_one(left, np.sqrt(variance))
    each = np.stack((offset, left, variance + left**2, risk, np.broadcast_to(fit.taus, risk.shape)))
    offset, left, square, risk, tau = np.einsum("qfwt,fwt->qw", each, models.weights)
    columns = (
        values[-1] + (windows.values.mean(axis=1) - offset) * tolerance,
        left * tolerance,
        np.sqrt(np.maximum(square - left**2, level_variance[:, 0])) * tolerance,
        risk,
        tau,
        windows.lengths,
        fit.scatter * tolerance,
    )
    return [Forecast(*row) for row in np.array(columns).T.tolist()]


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


def _regress(windows: _Windows, slowest: float, resolution: float) -> _Regression:
    start = windows.ages[:, :1]
    fastest = np.minimum(windows.lengths / 12, slowest / 6)
    taus = (slowest * (fastest / slowest) ** _GRID).T
    shapes = np.exp((windows.ages - start)[:, None, :] / taus[:, :, None])
    levels = shapes.mean(axis=2)
    shapes -= levels[:, :, None]
    data = windows.values - windows.values.mean(axis=1, keepdims=True)

    norm = np.einsum("wtb,wtb->wt", shapes, shapes)
    alone = np.einsum("wtb,wb->wt", shapes, data) / norm
    shared = np.einsum("wtb,wb->wt", shapes, shapes[:, -1]) / norm
    tail_norm = np.maximum(norm[:, -1:] - norm * shared**2, 0.0)
    tail_along = (norm * alone)[:, -1:] - norm * shared * alone

    tail = tail_along / (tail_norm + 1e-7 * norm[:, -1:])
    explained = norm * alone**2 + tail_along * tail
    rows, best = np.arange(len(data)), np.argmax(explained, axis=1)
    residuals = (
        data
        - (alone - shared * tail)[rows, best, None] * shapes[rows, best]
        - tail[rows, best, None] * shapes[:, -1]
    )
    scatter = np.sqrt(np.einsum("wb,wb->w", residuals, residuals) / (data.shape[1] - 4))
    # Clean data would single out one tau of the grid and let a false tail make up the difference.
    # Enough noise is therefore assumed to keep its neighbours in play.
    inner = np.clip(best, 1, len(_GRID) - 3)
    sharpness = 2 * explained[rows, inner] - explained[rows, inner - 1] - explained[rows, inner + 1]
    noise = _noise_variance(residuals, scatter, data, resolution) + np.maximum(sharpness, 0) / 6
    now = np.exp(-start / taus)
    return _Regression(
        taus, levels, now, norm, alone, shared, tail_norm, tail_along, scatter, noise[:, None]
    )


def _models(fit: _Regression) -> _Models:
    tail_prior = (_TAIL_SIZE / np.maximum(fit.now[:, -1:], 0.1)) ** 2
    priors = np.stack((0 * tail_prior, tail_prior))
    shrink = 1 + priors * fit.tail_norm / fit.noise
    tail_variance = priors / shrink
    tail = tail_variance * fit.tail_along / fit.noise
    decay = fit.alone - fit.shared * tail
    own_variance = fit.noise / fit.norm
    size = np.sqrt(decay**2 + own_variance + fit.shared**2 * tail_variance)
    evidence = (fit.norm * fit.alone**2 + fit.tail_along * tail) / (2 * fit.noise)
    evidence += np.log(np.sqrt(own_variance / shrink) / (size + _SMALL_DECAY))

    # Lags in a row pull the same way, which puts the tail between nothing and the whole decay.
    half = fit.alone / fit.shared / 2
    reach = np.abs(half) + np.sqrt(own_variance) / fit.shared / 2
    opposed = _beyond_one((tail[1] - half) / reach, np.sqrt(tail_variance[1]) / reach)
    evidence[1] += np.log(_TAIL_ODDS * (1 - opposed) + _OPPOSED_TAIL_ODDS * opposed)
    variance = (
        own_variance * fit.now**2 + tail_variance * (fit.now[:, -1:] - fit.shared * fit.now) ** 2
    )
    # An opposed tail may only be standing in for an S-shaped start, and so may not be there.
    variance[1] += opposed * (tail[1] * fit.now[:, -1:]) ** 2 / 4

    # With tau = slowest the two terms coincide: that place serves for the tail alone.
    precision = 1 / own_variance[:, -1] + 1 / tail_prior[:, 0]
    decay[1, :, -1] = 0.0
    tail[1, :, -1] = fit.alone[:, -1] / own_variance[:, -1] / precision
    variance[1, :, -1] = fit.now[:, -1] ** 2 / precision
    evidence[1, :, -1] = tail[1, :, -1] ** 2 * precision / 2 + np.log(
        _NO_DECAY_ODDS / np.sqrt(precision * tail_prior[:, 0])
    )
    weights = np.exp(evidence - evidence.max(axis=(0, 2), keepdims=True))
    return _Models(weights / weights.sum(axis=(0, 2), keepdims=True), decay, tail, variance)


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
