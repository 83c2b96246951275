"""Warnings about results that are missing, or too uncertain to be of use."""

import numpy as np

from rig.evaluation.base import Evaluation
from rig.evaluation.findings import COVERAGE, Findings, Value
from rig.evaluation.readings import Readings
from rig.evaluation.streams import Stream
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


def warn_if_poor(found: Findings, data: Readings, evaluation: Evaluation) -> None:
    """One warning for each main result whose expanded uncertainty is above `warn_above`."""
    limit = evaluation.warn_above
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
        remedy = _remedy(value, data, row, evaluation)
        lead = "expect" if data.record.simulated else "the uncertainty is"
        found.warn(f"{lead} ±{relative:.0f} % on {name}{where}{others}, {remedy}")


def _remedy(value: Value, data: Readings, row: int | None, evaluation: Evaluation) -> str:
    first, *rest = value.budget
    columns, total = data.record.columns, sum(share.u**2 for share in value.budget)
    if first.source == SCATTER:
        return "mostly from the scatter of the readings; measure for longer or steady the rig"
    pair = [first, *(share for share in rest[:1] if share.u > first.u / 2)]
    names = [
        s.source for s in pair if s.source in columns and columns[s.source].unit.is_temperature
    ]
    if sum(share.u**2 for share in pair) < total / 2:
        return f"from many sources, led by {first.source}; see the budget in the report"
    if len(names) < 2:
        better = "calibrate it or use a better one" if first.source in columns else "narrow it down"
        return f"mostly from {first.source} ({first.basis}); {better}"
    apart = ""
    if row is not None and len(data.recorded_points) > row and names[0] in data.points_read:
        one, other = (data.points[row].read(name) for name in names)
        apart = f", which are {abs(one - other):.2g} K apart"
    streams = [key for _, key in evaluation if isinstance(key, Stream)]
    across = any({*names} <= {*s.inlet.channels, *s.outlet.channels} for s in streams)
    matched = any({*names} <= set(zero.offsets) for zero in data.record.zeros)
    widen = "lower the flow" if across else "widen the difference"
    return (
        f"mostly from {' and '.join(names)}{apart}; {'' if matched else 'zero the pair or '}{widen}"
    )
