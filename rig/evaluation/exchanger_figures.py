"""The figures of an exchanger's test."""

import numpy as np
from numpy.typing import NDArray

from rig.evaluation.exchanger_core import CoreTest
from rig.evaluation.figures import Figure, Trace
from rig.evaluation.findings import Findings
from rig.evaluation.operating_points import BARS, law_traces, measured_traces
from rig.physics.exchangers import Arrangement, effectiveness
from rig.record.dataset import Array

_MOST_LEVELS = 6


def exchanger_figures(
    found: Findings, arrangement: Arrangement, balance: float, test: CoreTest | None
) -> list[Figure]:
    figures = [_balance(found, balance)]
    if np.isfinite(found.column("UA")).any():
        figures += [_map(found), _effectiveness(found, arrangement)]
        if test:
            figures += [_film(found, test), _theory(found)]
    sides = [side for side in ("hot", "cold") if f"pressure_loss_{side}" in found.points[0]]
    return figures + [_pressure_loss(found, side, by_velocity=bool(test)) for side in sides]


def _parity(values: Array, band: float, scale: float) -> list[Trace]:
    ends = np.array([0.93 * np.nanmin(values), 1.07 * np.nanmax(values)]) * scale
    limits = np.concatenate([ends * (1 + band / 100), [np.nan], ends * (1 - band / 100)])
    return [
        Trace("equal", ends, ends, colour=6),
        Trace(f"±{band:g} %", [*ends, np.nan, *ends], limits, "dashed", colour=6),
    ]


def _balance(found: Findings, band: float) -> Figure:
    given = found.column("duty_hot")
    traces = [*measured_traces(found, given / 1e3, "duty_cold", 1e-3)]
    traces += _parity(found.column("duty"), band, 1e-3)
    return Figure("Heat balance", "Hot duty [kW]", "Cold duty [kW]", traces, BARS)


def _levels(flow: Array) -> list[NDArray[np.intp]]:
    """The points in groups of about one flow."""
    order = np.argsort(flow)[: np.isfinite(flow).sum()]
    steps = np.flatnonzero(flow[order][1:] > 1.05 * flow[order][:-1]) + 1
    return list(np.split(order, steps))


def _map(found: Findings) -> Figure:
    """UA against the flow that has more levels, with a series for each level of the other."""
    flows = {side: found.column(f"mass_flow_{side}") for side in ("cold", "hot")}
    along, family = sorted(flows, key=lambda side: -len(_levels(flows[side])))
    y, bars = found.column("UA"), found.error_bars("UA")
    traces = measured_traces(found, flows[along], "UA")
    levels = _levels(np.where(found.column("plausible") > 0, flows[family], np.nan))
    if 1 < len(levels) <= _MOST_LEVELS:
        traces = [trace for trace in traces if trace.name == "not fitted"]
        for colour, level in zip((0, 1, 2, 3, 5, 6), levels, strict=False):
            rows = level[np.argsort(flows[along][level])]
            name = f"{family} flow {flows[family][rows].mean():.3g} kg/s"
            points = (flows[along][rows], y[rows])
            traces.append(Trace(name, *points, "line+points", bars[rows], colour=colour))
    return Figure("Conductance", f"{along.capitalize()} flow [kg/s]", "UA [W/K]", traces, BARS)


def _effectiveness(found: Findings, arrangement: Arrangement) -> Figure:
    units, ratios = found.column("NTU"), found.column("capacity_ratio")
    traces = measured_traces(found, units, "effectiveness")
    along = np.linspace(0.02, 1.3, 50) * np.nanmax(units)
    hot_is_smaller = (
        np.nanmean(found.column("capacity_rate_hot") - found.column("capacity_rate_cold")) < 0
    )
    ends = dict.fromkeys(round(float(x), 2) for x in (np.nanmin(ratios), np.nanmax(ratios)))
    for colour, ratio in enumerate(ends, 1):
        rates = (1.0, 1 / max(ratio, 0.005))[:: 1 if hot_is_smaller else -1]
        curve = [effectiveness(ntu, rates[0], rates[1], arrangement) for ntu in along]
        traces.append(Trace(f"capacity ratio {ratio:g}", along, curve, colour=colour))
    caption = f"The curves are the relation for '{arrangement}'. {BARS}"
    return Figure("Effectiveness", "NTU", "Effectiveness", traces, caption)


def _film(found: Findings, test: CoreTest) -> Figure:
    name, velocity = f"alpha_{test.solved}", found.column(f"velocity_{test.solved}")
    order = np.argsort(velocity)
    traces = [*measured_traces(found, velocity, name), *law_traces(found, name, "α", "u")]
    theory = found.column(f"{name}_theory")[order]
    traces.append(Trace("theory", velocity[order], theory, "dashed", colour=1))
    source = "a given law" if test.known_law else "theory"
    caption = f"Solved from the duty, with the other film from {source}. {BARS}"
    title = f"Film coefficient of the {test.solve_for}"
    return Figure(title, "Velocity u [m/s]", "α [W/(m2 K)]", traces, caption)


def _theory(found: Findings) -> Figure:
    traces = measured_traces(found, found.column("duty_theory") / 1e3, "duty", 1e-3)
    traces += _parity(found.column("duty"), 10, 1e-3)
    axes = ("Duty by theory [kW]", "Measured duty [kW]")
    return Figure("Measurement against theory", *axes, traces, BARS)


def _pressure_loss(found: Findings, side: str, *, by_velocity: bool) -> Figure:
    by, symbol, axis = ("flow", "ṁ", "Flow ṁ [kg/s]")
    if by_velocity:
        by, symbol, axis = ("velocity", "u", "Velocity u [m/s]")
    name = f"pressure_loss_{side}"
    traces = measured_traces(found, found.column(f"{by}_{side}"), name)
    traces += law_traces(found, name, "Δp", symbol)
    return Figure(f"Pressure loss, {side} side", axis, "Δp [Pa]", traces, BARS)
