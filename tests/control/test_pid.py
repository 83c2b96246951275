import math
from collections import deque
from itertools import groupby

import numpy as np
import pytest

from rig.control.pid import Modulator, Pid


def test_the_three_terms_follow_the_ideal_form():
    pid = Pid(gain=2.0, integral=50.0, derivative=4.0)
    pid.start(20.0, 0.0)
    dt, slope = 0.01, 0.1
    for step in range(1, 1001):
        output = pid.update(25.0, 20.0 + slope * step * dt, dt)
    area = 5 * 10 - slope * 10**2 / 2
    assert output == pytest.approx(2.0 * (4.0 + area / 50 - 4.0 * slope), abs=1e-3)


def test_a_set_point_step_does_not_kick_the_derivative_and_a_reading_step_is_filtered():
    pid = Pid(gain=1.0, derivative=10.0)
    pid.start(20.0, 0.0)
    pid.update(20.0, 20.0, 0.001)
    assert pid.update(21.0, 20.0, 0.001) == pytest.approx(1.0)
    assert pid.update(21.0, 21.0, 0.001) == pytest.approx(-10.0, rel=0.01)


@pytest.mark.parametrize("zero", [0.0, 273.15])
def test_weight_scales_the_kick_whatever_the_unit(zero):
    pid = Pid(gain=10.0, weight=0.3)
    pid.start(zero + 20, 40.0)
    assert pid.update(zero + 20, zero + 20, 1.0) == pytest.approx(40.0)
    assert pid.update(zero + 22, zero + 20, 1.0) == pytest.approx(46.0)


def test_a_lead_adds_its_time_multiplied_by_the_feed_forwards_change():
    pid = Pid(gain=1.0, lead=20.0)
    pid.start(20.0, 50.0, feed_forward=50.0)
    extra = [pid.update(20.0, 20.0, 0.5, feed_forward=53.0) - 53 for _ in range(400)]
    assert sum(extra) * 0.5 == pytest.approx(20 * 3)


def test_the_rate_limit_holds_and_winds_nothing_up():
    pid = Pid(gain=10.0, integral=5.0, low=0, high=100, rate=2.0)
    pid.start(20.0, 0.0)
    assert [pid.update(25.0, 20.0, 1.0) for _ in range(4)] == [2, 4, 6, 8]
    assert pid.bias == 0


def warm_up(pid, targets):
    """A kiln: 1 K/%, a lag of 1000 s and a delay of 30 s. Each target is held for 6000 s."""
    level, pipe, rows = 20.0, deque([0.0] * 30), []
    pid.start(level, 0.0)
    for target in np.repeat(targets, 6000).tolist():
        pipe.append(min(max(pid.update(target, level, 1.0), 0), 100))
        level += (20 + pipe.popleft() - level) / 1000
        rows.append((level, pid.output))
    return np.array(rows).T


def test_a_long_warm_up_overshoots_no_more_than_a_small_step():
    small = warm_up(Pid(16.7, 240.0, low=0, high=100), [24])[0].max() - 24
    large = warm_up(Pid(16.7, 240.0, low=0, high=100), [90])[0].max() - 90
    unaware_of_its_limits = warm_up(Pid(16.7, 240.0), [90])[0].max() - 90
    assert large <= small
    assert unaware_of_its_limits > 10


@pytest.mark.parametrize("weight", [1.0, 0.5])
def test_the_loop_lets_go_at_once_after_an_unreachable_set_point(weight):
    level, output = warm_up(Pid(16.7, 240.0, weight=weight, low=0, high=100), [200, 60])
    assert (output[5999], output[6000]) == (100, 0)
    assert level[-1] == pytest.approx(60, abs=0.01)
    assert level[6000:].min() > 60 - 100 / 16.7  # within the proportional band


@pytest.mark.parametrize(("start", "target", "jump", "limit"), [(20, 80, 72, 0), (80, 20, 28, 100)])
def test_a_weighted_step_that_a_disturbance_overtakes_does_not_stick(start, target, jump, limit):
    pid = Pid(gain=65.0, integral=300.0, weight=0.3, low=0, high=100)
    pid.start(start, limit)
    pid.update(target, start, 1.0)
    outputs = [pid.update(target, jump, 1.0) for _ in range(10)]
    assert abs(outputs[-1] - limit) == pytest.approx(10 * 65 * 8 / 300)


def test_the_integral_can_unwind_while_the_output_is_held():
    pid = Pid(gain=1.0, integral=1.0, low=0, high=100)
    pid.start(20.0, 50.0)
    pid.update(21.0, 20.0, 1.0, held=1)
    assert pid.bias == 50
    pid.update(19.0, 20.0, 1.0, held=1)
    assert pid.bias == 49


@pytest.mark.parametrize("share", [0.013, 0.25, 0.5, 0.77, 0.99])
@pytest.mark.parametrize(("shortest_on", "shortest_off"), [(1, 1), (5, 5), (3, 20)])
def test_the_modulator_gives_the_share_in_pulses_that_are_long_enough(
    share, shortest_on, shortest_off
):
    modulator = Modulator(shortest_on, shortest_off)
    states = [modulator.update(share, 1.0, modulator.on) for _ in range(5000)]
    surplus = np.cumsum(np.array(states) - share)
    assert np.abs(surplus).max() <= max(shortest_on, shortest_off) / 2 + 1
    pulses = [(on, len(list(run))) for on, run in groupby(states)][1:-1]
    assert min(length for on, length in pulses if on) >= shortest_on
    assert min(length for on, length in pulses if not on) >= shortest_off


def test_the_modulator_does_not_make_up_for_a_long_block():
    modulator = Modulator(1, 1)
    for _ in range(1000):
        modulator.update(0.1, 1.0, False)
    after = [modulator.update(0.1, 1.0, modulator.on) for _ in range(100)]
    assert math.isclose(sum(after), 10, abs_tol=3)
