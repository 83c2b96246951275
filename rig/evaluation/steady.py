"""When a live `steady` step would have gone on, and the steady periods of a record."""

import math
from dataclasses import dataclass
from typing import Annotated, Self

from pydantic import Field, ValidationInfo, model_validator

from rig.control.averaging import average
from rig.control.settling import Settling
from rig.control.settling_periods import Period as Interval
from rig.control.settling_periods import first_acceptance, steady_periods
from rig.evaluation import TIME, Figure, Findings, Readings, Row, Trace, Transient
from rig.evaluation.readings import rows_between
from rig.record.dataset import Point, Span
from rig.record.derived import DEFAULT_SLOWEST
from rig.spec.fields import Amount, Period, Seconds, scope_of
from rig.spec.observations import read_tolerance
from rig.spec.scope import Scope
from rig.spec.steps import Tolerance
from rig.spec.units import COMMON_UNITS, Unit, duration_text

_MOST_FIGURES = 8


@dataclass(frozen=True)
class _Search:
    accepted_at: float | None
    obstacles: list[str]  # what held each channel up at the end, if it was never accepted
    periods: list[Interval]


class Steady(Transient):
    heading = "Steady state"

    within: Annotated[dict[str, Amount], Field(min_length=1)]
    slowest: Period | None = None
    shortest: Seconds = 0.0

    @model_validator(mode="after")
    def _tolerances_fit(self, info: ValidationInfo) -> Self:
        self._tolerances(scope_of(info))
        return self

    def evaluate(self, data: Readings) -> Findings:
        found = Findings()
        searches = [data.nominal.reuse(self._search, span) for span in self.spans(data)]
        periods = [period for search in searches for period in search.periods]
        accepted = next((s.accepted_at for s in searches if s.accepted_at is not None), None)
        if accepted is None and searches:
            found.warn(
                f"a 'steady' step would never have gone on ({'; '.join(searches[-1].obstacles)}); "
                "widen the tolerance, or shorten 'slowest' if the rig is faster than "
                f"{duration_text(self._slowest(data))}"
            )
        elif not periods:
            found.warn("no steady period is long enough to be a point; check 'shortest'")
        found.add("accepted_at", accepted, "s", "First accepted at", main=True)
        found.add("periods", len(periods), label="Steady periods", main=True)
        found.add("steady_time", math.fsum(b - a for a, b in periods), "s", "Steady in all")
        points = [Point(*period, {}, f"period {n}") for n, period in enumerate(periods, 1)]
        names = list(self._tolerances(data.record.scope))
        for point in points:
            _describe(found.row(point.label), point, names, data)
        found.hand_on(points)
        return found

    def figures(self, data: Readings, found: Findings) -> list[Figure]:
        accepted = found["accepted_at"]
        marks = [] if accepted.missing else [(accepted.number, "first accepted")]
        figures = []
        for name in list(self._tolerances(data.record.scope))[:_MOST_FIGURES]:
            own = data.unit(name)
            values = data.read(name, own)
            steady = data.filled(math.nan)
            for point in found.handed_on or ():
                rows = rows_between(data.time, point.start, point.end)
                steady[rows] = average(values[rows]).mean
            traces = [Trace(name, data.time, values), Trace("steady mean", data.time, steady)]
            axis = f"{name} [{own.name}]" if own.name else name
            figures.append(Figure(f"Steady periods of {name}", TIME, axis, traces, marks=marks))
        return figures

    def _slowest(self, data: Readings) -> float:
        return self.slowest or data.record.slowest or DEFAULT_SLOWEST

    def _tolerances(self, scope: Scope) -> dict[str, Tolerance]:
        return {
            member: read_tolerance(amount, own)
            for name, amount in self.within.items()
            for member in scope.members(name)
            if (own := scope.units[member])
        }

    def _search(self, data: Readings, span: Span) -> _Search:
        rows, limits = data.rows(span), self._tolerances(data.record.scope)
        time = data.time[rows]
        signals = {name: data.read(name, data.unit(name), rows) for name in limits}
        detectors = {
            name: Settling(limit.amount, self._slowest(data), relative=limit.relative)
            for name, limit in limits.items()
        }
        accepted_at = first_acceptance(time, signals, detectors)
        periods = steady_periods(
            time,
            signals,
            {name: limit.amount for name, limit in limits.items()},
            self._slowest(data),
            [name for name, limit in limits.items() if limit.relative],
        )
        return _Search(
            accepted_at,
            [
                f"{name}: {d.verdict.reason}"
                for name, d in detectors.items()
                if not d.verdict.steady
            ],
            [(start, end) for start, end in periods if end - start >= self.shortest],
        )


def _describe(row: Row, point: Point, names: list[str], data: Readings) -> None:
    row.add("start", point.start, "s", "From")
    row.add("end", point.end, "s", "To")
    rows = rows_between(data.time, point.start, point.end)
    for name in names:
        own = data.unit(name)
        unit = _si_name(own)
        mean = average(data.read(name, None if unit else own, rows))
        row.add(f"mean_{name}", mean.mean, unit or own.name, name, show=own.name, u_a=mean.u)


def _si_name(own: Unit) -> str:
    """The unit in which `Readings` gives a channel; empty if it has no common name."""
    if own.is_temperature:
        return "K" if own.delta else "degC"
    factors = COMMON_UNITS.get(own.dimension, {})
    return next((name for name, factor in factors.items() if factor == 1), "")
