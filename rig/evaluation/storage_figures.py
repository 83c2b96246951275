"""The figures of a store's cycle."""

from collections.abc import Sequence

import numpy as np

from rig.evaluation.figures import TIME, Figure, Trace
from rig.evaluation.layers import Layers
from rig.evaluation.readings import Readings
from rig.evaluation.storage_cycle import Stage
from rig.evaluation.streams import Signal, Stream
from rig.evaluation.tank_figures import TEMPERATURE, temperature_map
from rig.record.dataset import Array, Span

_MOST_CURVES = 8
_STEPS_OF_CHARGE = 200


def storage_figures(
    data: Readings,
    stages: Sequence[Stage],
    heat_rate: Array | None,
    layers: Layers | None,
    stream: Stream | None,
    ambient: Signal | None,
) -> list[Figure]:
    if not stages:
        return []
    whole = Span("", stages[0].span.start, stages[-1].span.end)
    flowing = [stage for stage in stages if stage.role != "rest"]
    rows, through = data.rows(whole), np.full(len(data.time), np.nan)
    for stage in flowing:
        through[data.rows(stage.span)] = 1
    time, traces = data.time[rows], []
    if stream and flowing:
        traces.append(Trace("inlet", time, (stream.inlet.read(data) * through)[rows], colour=1))
        traces.append(Trace("outlet", time, (stream.outlet.read(data) * through)[rows], colour=0))
    if layers:
        store = sum(data.read(layer, rows=rows) for layer in layers.sensors) / len(layers.sensors)
        traces.append(Trace("store, mean", time, np.asarray(store), colour=2))
    if ambient:
        traces.append(Trace("ambient", time, ambient.read(data)[rows], colour=6))
    figures = [Figure("Temperatures of the store", TIME, TEMPERATURE, traces)]
    if layers and len(stages) > 1 and len(layers.sensors) > 2 and np.isfinite(layers.heights).all():
        figures.append(temperature_map(data, layers, whole))
    if heat_rate is not None and flowing:
        figures += _heat_figures(data, flowing, np.where(through == 1, heat_rate, 0.0), whole)
    return figures


def _heat_figures(
    data: Readings, flowing: Sequence[Stage], rate: Array, whole: Span
) -> list[Figure]:
    rows, grown = data.rows(whole), data.running(rate, whole)
    traces = [
        Trace("power", data.time[rows], rate[rows] / 1e3),
        Trace("heat", grown.time, grown.running / 3.6e6, right=True),
    ]
    caption = "Into the store is positive."
    over_time = Figure("Power and heat", TIME, "Power [kW]", traces, caption, "Heat [kWh]")
    known = [
        stage
        for stage in flowing
        if stage.role != "any" or min(stage.heat_in, stage.heat_out) < abs(stage.heat) / 20
    ]
    known = [stage for stage in known if abs(stage.heat) > 0][:_MOST_CURVES]
    full = max((abs(stage.heat) for stage in known), default=1.0)
    curves = [_against_charge(data, stage, rate, full) for stage in known]
    caption = "100 % is the heat of the largest phase."
    axes = ("State of charge [%]", "Power [kW]")
    return [over_time, Figure("Power against state of charge", *axes, curves, caption)]


def _against_charge(data: Readings, stage: Stage, rate: Array, full: float) -> Trace:
    grown = data.running(rate, stage.span)
    # Each step's power is its heat over its time, which also smooths the readings.
    times = np.linspace(stage.span.start, stage.span.end, _STEPS_OF_CHARGE + 1)
    passed = np.interp(times, grown.time, grown.running) * np.sign(stage.heat)
    share = 100 * (passed[1:] + passed[:-1]) / 2 / full
    state = 100 - share if stage.role == "discharge" else share
    return Trace(stage.span.name, state, np.diff(passed) / np.diff(times) / 1e3)
