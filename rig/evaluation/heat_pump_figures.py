"""The figures of the `heat-pump` evaluation."""

from collections.abc import Mapping, Sequence

import numpy as np

from rig.evaluation.figures import TIME, Figure, Trace
from rig.evaluation.findings import Findings
from rig.evaluation.readings import Readings
from rig.physics.heat_pumps import PerformanceMap
from rig.record.dataset import Array, Span

_LEVELS_APART = 5.0  # K: points are grouped by their outlet temperature, to the nearest of these


def rating(found: Findings, fitted: PerformanceMap | None) -> list[Figure]:
    if not found.points:
        return []
    outlet, cop, bars = (
        found.column("outlet_temperature"),
        found.column("COP"),
        found.error_bars("COP"),
    )
    note = "Bars are expanded uncertainties." if np.isfinite(bars).any() else ""
    if "source_temperature" not in found.points[0]:
        points = [Trace("measured", outlet, cop, "points", bars)]
        return [Figure("COP", "Outlet temperature [degC]", "COP [-]", points, note)]
    source = found.column("source_temperature")
    levels = np.round(outlet / _LEVELS_APART) * _LEVELS_APART
    heats: list[Trace] = []
    cops: list[Trace] = []
    for colour, level in enumerate(np.unique(levels[np.isfinite(levels)])):
        own, name = levels == level, f"outlet {level:g} °C"
        heat, heat_bars = (
            found.column("heating_power")[own] / 1e3,
            found.error_bars("heating_power")[own] / 1e3,
        )
        heats.append(Trace(name, source[own], heat, "points", heat_bars, colour=colour))
        cops.append(Trace(name, source[own], cop[own], "points", bars[own], colour=colour))
        if fitted:
            along = np.linspace(np.nanmin(source[own]), np.nanmax(source[own]), 40)
            warm = float(outlet[own].mean())
            heat = np.array([fitted.heat(cold, warm) for cold in along]) / 1e3
            heats.append(Trace("map", along, heat, colour=colour))
            cops.append(Trace("map", along, [fitted.cop(c, warm) for c in along], colour=colour))
    axis = "Source temperature [degC]"
    of_heat = of_cop = note
    if fitted:
        of_heat += " Lines are the map, with x = source / 10 K and y = (outlet − 50 °C) / 10 K."
        of_cop += " Lines are the map, with z = (outlet − source − 40 K) / 10 K."
    return [
        Figure("Heat output", axis, "Heat [kW]", heats, of_heat),
        Figure("Coefficient of performance", axis, "COP [-]", cops, of_cop),
    ]


def cycling(
    data: Readings,
    state: Mapping[str, Array],
    spans: Sequence[Span],
    runs: Sequence[Span],
    least_run: float,
) -> list[Figure]:
    if not spans:
        return []
    rows = data.rows(Span("", spans[0].start, spans[-1].end))
    time = data.time[rows]
    names = {"heat": "heat", "power": "electric power", "backup": "back-up heater"}
    traces = [
        Trace(name, time, state[key][rows] / 1e3)
        for key, name in names.items()
        if np.nan_to_num(state[key][rows]).any()
    ]
    traces += [
        Trace(key, time, state[key][rows], right=True)
        for key in ("outlet", "source")
        if key in state
    ]
    course = Figure(
        "Operation", TIME, "Power [kW]", traces, y_right="Temperature [degC]", stacked=True
    )
    whole = [run for run in runs if run.complete]
    return [course, *(_by_run(data, state, whole, least_run) if len(whole) > 1 else ())]


def _by_run(
    data: Readings, state: Mapping[str, Array], runs: Sequence[Span], least_run: float
) -> list[Figure]:
    def means(key: str) -> Array:
        return np.array([data.mean(state[key], run) for run in runs])

    minutes = [(run.end - run.start) / 60 for run in runs]
    if "source" in state:
        x, axis = means("source"), "Source temperature [degC]"
    else:
        x, axis = np.array([run.start / 3600 for run in runs]), "Start [h]"
    ends = [np.nanmin(x), np.nanmax(x)]
    lengths = [
        Trace("run", x, minutes, "points"),
        Trace("least mean run time", ends, [least_run / 60] * 2, "dashed", colour=6),
    ]
    cops = [Trace("run", x, means("heat") / means("power"), "points")]
    caption = "Each point is one run of the compressor, from start to stop."
    is_wide = max(minutes) > 10 * min(minutes)
    return [
        Figure("Length of each run", axis, "Run time [min]", lengths, caption, log_y=is_wide),
        Figure("COP of each run", axis, "COP [-]", cops, caption),
    ]
