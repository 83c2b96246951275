"""Warnings about results that are missing, or too uncertain to be of use."""

import math

import numpy as np

from rig.evaluation.findings import COVERAGE, Findings, Value
from rig.evaluation.readings import Readings
from rig.evaluation.uncertainty import SCATTER


def explain_missing(found: Findings, data: Readings) -> None:
    """Make sure that no result is null without a word."""
    missing = dict.fromkeys(name for (_, name), value in found.entries() if value.missing)
    if not missing:
        return
    if not found.warnings:
        found.warn(f"{', '.join(missing)} cannot be worked out from these readings")
    counts = {name: int(np.isnan(data.record.values[name]).sum()) for name in data.series_read}
    if bad := sorted((name for name in counts if counts[name]), key=lambda n: (-counts[n], n)):
        found.warn("bad readings: " + ", ".join(f"{counts[name]} of {name}" for name in bad[:6]))


def warn_if_poor(found: Findings, data: Readings, limit: float) -> None:
    """One warning for each main result whose expanded uncertainty is above `limit` per cent."""
    poor: dict[str, list[tuple[float, int | None, Value]]] = {}
    for (row, name), value in found.entries():
        if value.main and value.u and value.number and value.unit != "degC":
            relative = 100 * COVERAGE * value.u / abs(value.number)
            if relative > limit and value.budget:
                poor.setdefault(name, []).append((relative, row, value))
    for name, cases in poor.items():
        relative, row, value = max(cases, key=lambda case: case[0])
        where = "" if row is None else f" at {found.points[row].label or f'point {row + 1}'}"
        others = f" (and over ±{limit:g} % at {len(cases) - 1} more)" if len(cases) > 1 else ""
        lead = "expect" if data.record.simulated else "the uncertainty is"
        found.warn(
            f"{lead} ±{relative:.0f} % on {name}{where}{others}, {_remedy(value, data, row)}"
        )


def _remedy(value: Value, data: Readings, row: int | None) -> str:
    first, *rest = value.budget
    columns = data.record.columns
    if first.source == SCATTER:
        return "mostly from the scatter of the readings; measure for longer or steady the rig"
    leaders = [first.source, *(share.source for share in rest[:1] if share.u > first.u / 2)]
    thermometers = [n for n in leaders if n in columns and columns[n].unit.is_temperature]
    if len(thermometers) < 2:
        better = "calibrate it or use a better one" if first.source in columns else "narrow it down"
        return f"mostly from {first.source} ({first.basis}); {better}"
    one, other = thermometers
    apart = ""
    if row is not None and len(data.recorded_points) > row and one in data.points_read:
        difference = abs(data.points[row].read(one) - data.points[row].read(other))
        apart = f", which are {difference:.2g} K apart" if math.isfinite(difference) else ""
    matched = any({one, other} <= set(zero.offsets) for zero in data.record.zeros)
    first_step = "" if matched else "zero the pair, or "
    return (
        f"mostly from {one} and {other}{apart}; {first_step}lower the flow to widen the difference"
    )
