import math

import numpy as np
import pytest

from rig.control.bands import Bands


def steady_at(bands, values, time=None):
    steady = []
    for moment, value in zip(range(len(values)) if time is None else time, values, strict=True):
        bands.add(moment, value)
        if bands.verdict.steady:
            steady.append(moment)
    return steady


@pytest.mark.parametrize("target", [None, 35.0])
def test_agrees_with_checking_every_window_in_full(target):
    time = np.arange(1500)
    values = 35 + 0.3 * np.sin(time / 70) + np.random.default_rng(0).normal(0, 0.12, 1500)
    expected = []
    for end in range(60, 1500):
        window = values[end - 60 : end + 1]
        centre = target or window.mean()
        means = [window.mean()] if target else [window[:30].mean(), window[30:].mean()]
        limit = 0.2 if target else 0.04
        if np.abs(window - centre).max() <= 0.4 and np.abs(np.array(means) - centre).max() <= limit:
            expected.append(end)
    assert 100 < len(expected) < 1200
    assert steady_at(Bands(60, limit, 0.4, target), values) == expected


def test_one_stray_reading_costs_one_window():
    bands = Bands(100, 0.2, 0.5, target=35)
    assert steady_at(bands, [35] * 50 + [35.6] + [35] * 20) == []
    assert bands.verdict.reason == "single readings outside their band"
    assert bands.verdict.time_left == 80


def test_edge_of_the_band_is_inside():
    assert steady_at(Bands(10, 0.2, 0.2, target=35), [35.2] * 11) == [10]


def test_a_long_gap_empties_the_window_and_a_short_one_does_not():
    assert steady_at(Bands(100, None, 1), [5] * 50 + [math.nan] * 3 + [5] * 48) == [100]
    assert steady_at(Bands(100, None, 1), [5] * 50 + [math.nan] * 30 + [5] * 101) == [180]


def test_slow_instrument_is_no_gap():
    assert steady_at(Bands(300, 0.1, None), [5] * 6, range(0, 360, 60)) == [300]


def test_overload_leaves_no_trace_in_the_mean():
    bands = Bands(10, 0.1, None, target=35)
    assert steady_at(bands, [35, 9.9e37] + [35] * 11) == [12]
    assert bands.verdict.heading == 35


def test_needs_a_band_and_a_reading():
    with pytest.raises(ValueError, match="give a band"):
        Bands(10, None, None)
    assert Bands(10, 1, 1).verdict.reason == "no good readings"
