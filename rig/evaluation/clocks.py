"""A record in the time of an accelerated model, and its figures labelled accordingly."""

from dataclasses import replace

import numpy as np

from rig.evaluation.figures import TIME, Figure
from rig.record.dataset import Dataset
from rig.spec.stamps import DAY
from rig.spec.units import convert

_INSTANT = 1e-3  # s


def on_clock(record: Dataset, channel: str) -> Dataset:
    """Rows in which the clock stood still are left out, and so gaps and pauses vanish."""
    clock = convert(record.values[channel], record.columns[channel].unit, "s")
    good = np.flatnonzero(np.isfinite(clock))
    real, clock = record.time[good], clock[good]
    steps = np.diff(clock)
    if (steps < 0).any() or not (steps > 0).any():
        raise ValueError(f"'{channel}' never advanced, or went back; name a clock that runs")
    moved = np.flatnonzero(steps > 0) + 1
    kept = np.append(moved[0] - 1, moved)

    def at(time: float) -> float:
        return float(np.interp(time, real, clock))

    return replace(
        record,
        time=clock[kept],
        values={name: values[good[kept]] for name, values in record.values.items()},
        texts={},
        points=tuple(replace(p, start=at(p.start), end=at(p.end)) for p in record.points),
        # The row at which the clock stopped belongs to the phase before the stop.
        phases=tuple(
            replace(p, start=min(at(p.start) + _INSTANT, at(p.end)), end=at(p.end))
            for p in record.phases
        ),
        gaps=tuple(
            replace(gap, start=at(gap.start), end=at(gap.end))
            for gap in record.gaps
            if at(gap.end) - at(gap.start) > 2 * steps[steps > 0].min()
        ),
        zeros=tuple(replace(zero, time=at(zero.time)) for zero in record.zeros),
        events=tuple(replace(event, time=at(event.time)) for event in record.events),
    )


def against_clock(figure: Figure, record: Dataset) -> Figure:
    """The report's own time axis, with its shaded phases, is in real time."""
    if figure.x != TIME:
        return figure
    size, name = (DAY, "d") if np.ptp(record.time) > 5 * DAY else (3600.0, "h")
    starts = [(phase.start, phase.name) for phase in record.phases if phase.end > phase.start]
    return replace(
        figure,
        x=f"Model time [{name}]",
        traces=[replace(trace, x=np.asarray(trace.x) / size) for trace in figure.traces],
        marks=[(time / size, text) for time, text in (*figure.marks, *starts[:12])],
    )
