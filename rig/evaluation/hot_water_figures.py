"""The figures of the `hot-water` evaluation."""

from dataclasses import replace

import numpy as np

from rig.evaluation.figures import TIME, Figure, Trace
from rig.evaluation.findings import Findings
from rig.evaluation.readings import Readings
from rig.evaluation.streams import Signal, Stream
from rig.record.dataset import Span

_AFTERMATH = 3 * 3600.0  # s after the last draw that a figure still shows


def draw_figures(
    data: Readings,
    found: Findings,
    span: Span,
    stream: Stream,
    electric_power: Signal | None,
    tank: tuple[str, ...],
) -> list[Figure]:
    starts = span.start + found.column("start")
    rows = data.rows(replace(span, end=min(span.end, starts[-1] + _AFTERMATH)))
    time, water = data.time[rows], stream.read(data)
    traces = [Trace("heat drawn", time, -water.heat_rate[rows] / 1e3)]
    if electric_power:
        traces.append(Trace("electric power", time, electric_power.read(data)[rows] / 1e3))
    if tank:
        traces.append(Trace("tank", time, data.read(tank)[rows], right=True))
    traces.append(
        Trace("peak of each draw", starts, found.column("peak_temperature"), "points", right=True)
    )
    course = Figure(
        "The draws", TIME, "Power [kW]", traces, y_right="Temperature [degC]", stacked=True
    )
    hours = np.append(0.0, found.column("start") / 3600)
    names = {"asked": "asked for", "useful_heat": "useful heat", "heat": "heat drawn"}
    sums = [
        Trace(name, hours, np.append(0.0, np.cumsum(found.column(key))) / 3.6e6, "steps")
        for key, name in names.items()
        if key in found.points[0]
    ]
    return [course, Figure("Heat drawn so far", "Time of the draw [h]", "Heat [kWh]", sums)]
