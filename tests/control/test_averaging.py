import math

import numpy as np
import pytest
from scipy.signal import lfilter

from rig.control.averaging import average, drifted


def records(memory, count):
    shocks = np.random.default_rng(1).normal(0, math.sqrt(1 - memory**2), (200, count + 100))
    return lfilter([1], [1, -memory], shocks)[:, 100:]


@pytest.mark.parametrize("memory", [0, 0.5, 0.9])
def test_uncertainty_matches_the_closed_form_for_first_order_noise(memory):
    exact = math.sqrt((1 + memory) / (1 - memory) / 600)
    found = np.median([average(record).u for record in records(memory, 600)])
    assert found == pytest.approx(exact, rel=0.12)


def test_repeating_each_reading_adds_no_knowledge():
    record = records(0, 200)[0]
    assert average(np.repeat(record, 10)).u == pytest.approx(1 / math.sqrt(200), rel=0.4)


def test_short_record_has_the_textbook_uncertainty():
    result = average(np.array([1, math.nan, 2, 3]))
    assert (result.mean, result.scatter, result.count) == (2, 1, 3)
    assert result.u == pytest.approx(1 / math.sqrt(3))


def test_constant_single_and_empty_records():
    constant, single, empty = (average(np.full(count, 0.1)) for count in (30, 1, 0))
    assert (constant.mean, constant.scatter, constant.u) == (0.1, 0, 0)
    assert single.mean == 0.1 and math.isnan(single.u)
    assert empty.count == 0 and math.isnan(empty.mean)


@pytest.mark.parametrize(("memory", "count"), [(0, 5), (0, 10), (0.5, 30), (0.8, 300)])
def test_noise_is_not_drift_even_beyond_the_tolerance(memory, count):
    time = np.arange(float(count))
    assert sum(drifted(time, record, 0.2) for record in records(memory, count)) <= 2


@pytest.mark.parametrize("count", [10, 300])
@pytest.mark.parametrize("shape", [lambda x: x, lambda x: x > 0.6, lambda x: x**3])
def test_drift_counts_only_beyond_the_tolerance(shape, count):
    time = np.linspace(0, 1, count)
    values = 20 + 0.3 * shape(time) + 0.005 * records(0, count)[0]
    values[2] = math.nan
    assert drifted(time, values, 0.1)
    assert not drifted(time, values, 0.5)


def test_passing_excursion_is_drift():
    time = np.arange(300.0)
    assert drifted(time, 0.5 * np.exp(-(((time - 150) / 20) ** 2)) + records(0, 300)[0] / 50, 0.1)
