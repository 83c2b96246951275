"""The figures of a thermal response test."""

import numpy as np

from rig.evaluation.figures import Figure, Trace
from rig.evaluation.findings import Findings
from rig.evaluation.response_test_window import Heating, by_end, by_start
from rig.physics.line_source import LineSource, straight_line

_SINCE, _FLUID = "Time since the heater started [h]", "Mean fluid [degC]"
_HOUR = 3600.0


def response_figures(heating: Heating, source: LineSource, found: Findings) -> list[Figure]:
    hours = heating.time / _HOUR
    traces = [
        Trace("temperature", hours, heating.temperature),
        Trace("power", hours, heating.power / 1e3, right=True),
    ]
    course = Figure("Response", _SINCE, _FLUID, traces, y_right="Power [kW]", stacked=True)
    if heating.first is None:
        return [course]
    return [course, _line(heating), _convergence(heating, source, found["conductivity"].number)]


def _line(heating: Heating) -> Figure:
    hours, fitted = heating.time / _HOUR, slice(heating.first, None)
    slope, intercept = straight_line(np.log(hours[fitted]), heating.temperature[fitted])
    shown = hours >= hours[fitted][0] / 20
    line = slope * np.log(hours) + intercept
    traces = [
        Trace("measured", hours[shown], heating.temperature[shown]),
        Trace("fit", hours[shown], line[shown], "dashed", colour=6),
        Trace(
            "residual", hours[fitted], (heating.temperature - line)[fitted], right=True, colour=4
        ),
    ]
    return Figure(
        "Line-source fit",
        _SINCE,
        _FLUID,
        traces,
        "The slope gives the conductivity, and the level the borehole resistance.",
        "Residual [K]",
        log_x=True,
        marks=[(hours[fitted][0], "start of the fit")],
        stacked=True,
    )


def _convergence(heating: Heating, source: LineSource, conductivity: float) -> Figure:
    (ends, until), (starts, since) = by_end(heating, source), by_start(heating, source)
    whole = np.array([starts[0], ends[-1]]) / _HOUR
    traces = [
        Trace("as the end moves", ends / _HOUR, until),
        Trace("as the start moves", starts / _HOUR, since, colour=2),
        Trace("result", whole, [conductivity] * 2, "dashed", colour=6),
    ]
    return Figure(
        "Convergence of the conductivity",
        _SINCE,
        "Conductivity [W/(m K)]",
        traces,
        "Both should level off. Steady growth as the end moves suggests groundwater flow.",
        marks=[(source.start_time(conductivity) / _HOUR, "5 r²/a")],
        y_range=(0.85 * conductivity, 1.15 * conductivity),
    )
