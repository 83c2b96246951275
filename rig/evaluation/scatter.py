"""The type A errors of a point's means, with their correlation."""

from collections.abc import Sequence

import numpy as np

from rig.record.dataset import Array, Dataset, Point, rows_between

_BLOCKS = 20


def scatter_modes(record: Dataset, point: Point, names: Sequence[str]) -> Array:
    """A square root of the covariance of these means: each column is an independent error.

    An inlet and an outlet that wander together have uncertain means but a certain difference.
    Block means show such slow, common movement, which the noise of single rows would hide.
    """
    errors = np.nan_to_num([point.values[name].u for name in names])
    modes = np.diag(errors)
    if len(varying := np.flatnonzero(errors)) < 2 or record.rows_are_points:
        return modes
    rows = rows_between(record.time, point.start, point.end)
    series = np.column_stack([record.values[names[index]][rows] for index in varying.tolist()])
    series = series[np.isfinite(series).all(axis=1)]
    if len(series) < _BLOCKS:
        return modes
    means = np.array([block.mean(axis=0) for block in np.array_split(series, _BLOCKS)])
    correlation = np.nan_to_num(np.corrcoef(means, rowvar=False))
    np.fill_diagonal(correlation, 1)
    sizes, directions = np.linalg.eigh(correlation)
    root = directions * np.sqrt(np.where(sizes > 1e-12, sizes, 0))
    modes[np.ix_(varying, varying)] = errors[varying, None] * root
    return modes
