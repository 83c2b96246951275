import math

import numpy as np
import pytest
from pytest import approx

HEIGHTS = np.linspace(0.1, 0.9, 9)
LANCE = """
    lance:
      {device: io, registers: [input 4, input 8, input 12, input 16, input 20, input 24, input 28,
       input 32, input 36], type: f64, unit: degC, heights: {first: 0.1 m, step: 0.1 m}}
"""
LAYER_TIME = 100 * math.pi / 4  # s in which 0.1 l/s fills 10 mm of the tank


@pytest.fixture
def tank(build):
    """1 m high and wide. The switch feeds 0.1 l/s at 60 degC, and `level` stirs."""

    def make(keys, port="enters: top", step="5 s", feed=60):
        plain = "{density: 1000 kg/m3, heat_capacity: 4000 J/(kg K)}"
        text = f"""
            step: {step}
            components:
              mains: {{type: supply, temperature: {feed} degC, fluid: {plain}}}
              pump: {{type: pump, flow: 0.1 kg/s * switch}}
              tank:
                {{type: stratified-tank, height: 1 m, diameter: 1 m, ports: {{feed: {{{port}}}}},
                  stirring: 1 kg/s * level, {keys}}}
            paths: [[mains, pump, tank.feed]]
            sensors: {{t: {{reads: tank.feed.temperature}}, lance: {{reads: tank}}}}
        """
        return build(text, LANCE)

    return make


def profile(plant, now):
    plant.advance(now)
    assert plant.totals()["balance"] < 1e-6
    return plant.sense().values[1:]


@pytest.mark.parametrize("step", ["1 s", "600 s"])
@pytest.mark.parametrize(("enters", "feed"), [("top", 60), ("bottom", 5)])
def test_a_mixed_zone_feeds_plug_flow(tank, step, enters, feed):
    plant = tank("conductivity: 0", f"enters: {enters}, mixing: 0.2 m", step, feed)
    plant.write("switch", 1)
    travelled = 0.55 - np.maximum((1 - HEIGHTS if enters == "top" else HEIGHTS) - 0.2, 0)
    expected = feed + (20 - feed) * np.exp(-np.maximum(travelled, 0) / 0.2)
    assert profile(plant, 55 * LAYER_TIME) == approx(expected, abs=0.012 * abs(feed - 20))


def test_readings_move_smoothly_between_updates_of_the_layers(tank):
    plant = tank("conductivity: 0.6 W/(m K)", step="1 s")
    plant.write("switch", 1)
    series = np.array([profile(plant, now) for now in range(1500, 1800)])
    assert np.ptp(series, axis=0).max() > 5
    staircase = abs(series[20:] - series[:-20]).max()  # the layers are updated every 20 s
    assert abs(np.diff(series, 2, axis=0)).max() < staircase / 10


def test_water_beyond_the_outlet_stays_as_it_was(tank):
    plant = tank("conductivity: 0", "enters: top, outlet: 0.35 m")
    plant.write("switch", 1)
    assert profile(plant, 200 * LAYER_TIME) == approx([20] * 3 + [60] * 6, abs=0.01)
    assert plant.truth()["t"] == approx(60, abs=0.01)


def test_a_front_spreads_as_the_error_function(tank):
    halves = ", ".join(["20 degC"] * 100 + ["60 degC"] * 100)
    plant = tank(f"conductivity: 1.2 W/(m K), initial: [{halves}]", step="60 s")
    width = 2 * math.sqrt(1.2 / 4e6 * 36000)
    expected = [40 + 20 * math.erf((height - 0.5) / width) for height in HEIGHTS]
    assert profile(plant, 36000) == approx(expected, abs=0.15)


def test_a_standing_tank_cools_exponentially(tank):
    plant = tank("loss: 50 W/K, initial: 60 degC, ambient: 10 degC", step="60 s")
    assert profile(plant, 4e6 * math.pi / 4 / 50) == approx([10 + 50 / math.e] * 9, abs=0.001)


def test_warm_water_under_cold_rises(tank):
    assert profile(tank("initial: [60 degC, 20 degC]"), 60) == approx([40] * 9)


def test_stirring_evens_the_tank_out(tank):
    plant = tank("conductivity: 0, initial: [20 degC, 60 degC]")
    plant.write("level", 100)
    assert profile(plant, 250 * math.pi) == approx(40 + 40 * (HEIGHTS - 0.5) / math.e, abs=0.05)


def test_a_jet_mixes_to_a_depth_that_follows_turners_length(tank):
    plant = tank("conductivity: 0", "enters: top, mixing: 0.1 m, jet: 1, bore: 15 mm")
    plant.write("switch", 1)
    depth = 0.1 + 1e-4 / math.sqrt(0.0075**3 * 9.81 * 3.85e-4 * 40)  # 0.5 m
    top = 60 - 40 * math.exp(-0.1 / depth)
    assert profile(plant, 10 * LAYER_TIME)[5:] == approx([top] * 4, abs=0.15)
