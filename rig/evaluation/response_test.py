"""A thermal response test: the ground's conductivity and a borehole's resistance."""

import math
from typing import Annotated, Self

import numpy as np
from pydantic import PrivateAttr, model_validator

from rig.control.averaging import average
from rig.evaluation.base import Transient
from rig.evaluation.figures import Figure
from rig.evaluation.findings import Findings
from rig.evaluation.readings import Readings
from rig.evaluation.response_test_figures import response_figures
from rig.evaluation.response_test_window import (
    Heating,
    Rejected,
    by_end,
    check_power,
    choose_start,
    find_heating,
    power_spread,
)
from rig.evaluation.streams import Length, PowerSignal, Stream, Temperatures
from rig.physics.line_source import LineFit, LineSource
from rig.record.dataset import Array
from rig.spec.fields import Celsius, In
from rig.spec.units import duration_text

_USUAL_LENGTH = 48 * 3600.0
_SETTLED = _STEADY_POWER = 0.02
_NO_FIT = LineFit(math.nan, math.nan, math.nan, math.nan)


class ResponseTest(Transient):
    heading = "Thermal response test"

    stream: Stream | None = None
    temperature: Temperatures = ()
    power: PowerSignal | None = None
    depth: Length
    radius: Length
    ground_capacity: Annotated[float, In("J/(m3 K)", positive=True)]
    ground_temperature: Celsius | None = None
    # Copies with a shifted key share these, so that all of them fit the same rows.
    _chosen: dict[Readings, Heating | None] = PrivateAttr(default_factory=dict)
    _judged: dict[Readings, Findings] = PrivateAttr(default_factory=dict)

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if not (self.stream or (self.temperature and self.power)):
            raise ValueError("add 'stream', or both 'temperature' and 'power'")
        if self.stream and self.temperature and self.power:
            raise ValueError("'temperature' and 'power' leave 'stream' unused; remove one of them")
        if self.radius > self.depth / 20:
            raise ValueError("so short and wide a bore is no line; check 'depth' and 'radius'")
        return self

    @property
    def _source(self) -> LineSource:
        return LineSource(self.depth, self.radius, self.ground_capacity)

    def _series(self, data: Readings) -> tuple[Array, Array]:
        """The mean fluid temperature, and the power into the ground."""
        if not self.stream:
            assert self.power
            return data.read(self.temperature), self.power.read(data)
        stream = self.stream.read(data)
        temperature = data.read(self.temperature) if self.temperature else stream.mean
        return temperature, self.power.read(data) if self.power else stream.heat_rate

    def _heating(self, data: Readings) -> Heating | None:
        """With its window chosen. A rejected test keeps its readings, for the figure."""
        spans = data.phases(self.phase) if self.phase else [data.whole]
        if len(spans) > 1:
            data.warn(f"only the first '{self.phase}' counts; after it the ground is disturbed")
        if not spans:
            return None
        try:
            origin = spans[0].start if self.phase else 0.0
            heating = find_heating(data, spans[0], origin, *self._series(data), self.end)
        except Rejected as reason:
            data.warn(f"the test is rejected: {reason}")
            return None
        if data.record.zero_assumed and heating.origin == data.time[0] and heating.began_hot:
            data.warn(
                "the heater is on in the first row, and clock times do not tell since when; the "
                "results hold only if it started there. Write time: {start: 10 h} for a log that "
                "began that much later, or time: {start: 0 s} to confirm"
            )
        try:
            check_power(data, heating)
            heating.first = choose_start(data, heating, self._source, self.start)
        except Rejected as reason:
            data.warn(f"the test is rejected: {reason}")
        return heating

    def _ground(self, temperature: Array, heating: Heating | None) -> float:
        if self.ground_temperature is not None:
            return self.ground_temperature
        return float(temperature[heating.before].mean()) if heating and heating.rested else math.nan

    def evaluate(self, data: Readings) -> Findings:
        if data.nominal not in self._chosen:
            self._chosen[data.nominal] = self._heating(data.nominal)
        heating = self._chosen[data.nominal]
        found, (temperature, power) = Findings(), self._series(data)
        ground = self._ground(temperature, heating)
        if heating is None or heating.first is None:
            _add_fits(found, _NO_FIT, _NO_FIT, (None, None))
            return found
        rows, time = heating.rows[heating.first :], heating.time[heating.first :]
        temperature, mean_power = temperature[rows], float(power[rows].mean())
        fit = self._source.fit(time, temperature, mean_power, ground)
        exact = self._source.fit_exact(time, temperature, mean_power, ground)
        residuals = temperature - fit.slope * np.log(time) - fit.intercept
        errors: tuple[float | None, float | None] = (None, None)
        if data is data.nominal:
            errors = self._errors(fit, time, residuals, power[rows])
        _add_fits(found, fit, exact, errors)
        found.add("ground_temperature", ground, "degC", "Undisturbed ground")
        found.add("power", mean_power, "W", "Mean power")
        found.add("power_per_metre", mean_power / self.depth, "W/m", "Power for each metre")
        found.add("slope", fit.slope, "K", "Slope over ln t")
        if data is data.nominal:
            judged = self._judged[data] = Findings()
            judged.add("rms_residual", residuals.std(), "K", "R.m.s. residual")
            self._judge(judged, heating, fit)
        found.values |= self._judged[data.nominal].values
        found.warnings += self._judged[data.nominal].warnings
        return found

    def _errors(
        self, fit: LineFit, time: Array, residuals: Array, power: Array
    ) -> tuple[float, float]:
        """Standard errors from each row's influence, allowing for residuals that wander."""
        logarithm, per_metre = np.log(time), power.mean() / self.depth
        centred = logarithm - logarithm.mean()
        on_slope = residuals * centred / centred.var()
        on_power = power / power.mean() - 1
        on_conductivity = on_power - on_slope / fit.slope
        reach = self.radius**2 * self.ground_capacity / (4 * fit.conductivity)
        response = logarithm.mean() - math.log(reach) - np.euler_gamma
        on_rise = residuals - on_slope * response - fit.slope * on_conductivity
        on_resistance = on_rise / per_metre - fit.resistance * on_power
        return fit.conductivity * average(on_conductivity).u, average(on_resistance).u

    def _judge(self, found: Findings, heating: Heating, fit: LineFit) -> None:
        source, conductivity = self._source, fit.conductivity
        start, end = heating.time[heating.first or 0], heating.time[-1]
        criterion, spread = source.start_time(conductivity), power_spread(heating)
        ends, fitted = by_end(heating, source)
        change = np.ptp(fitted[ends >= 0.75 * end]) / conductivity
        found.add("start_criterion", criterion, "s", "Start criterion, 5 r²/a", show="h")
        found.add("fit_start", start, "s", "Fitted from", show="h")
        found.add("fit_end", end, "s", "Fitted to", show="h")
        found.add("convergence", change, "", "Change in the last quarter", show="%")
        found.add("power_spread", spread, "", "Largest hourly deviation of the power", show="%")
        if start < 0.99 * criterion:
            found.warn(
                f"the fit starts at {duration_text(start)}, before the line source holds at "
                f"{duration_text(criterion)}; raise or remove 'from'"
            )
        if end < 0.99 * _USUAL_LENGTH:
            found.warn(f"the fit ends at {duration_text(end)}; a test usually lasts 48 h or more")
        if end > (latest := source.end_time(conductivity)):
            found.warn(
                f"the borehole's ends matter after {duration_text(latest)}; set 'to' to that"
            )
        if not change <= _SETTLED:
            rising = fitted[-1] > np.interp(0.75 * end, ends, fitted)
            found.warn(
                f"the conductivity still moved by {100 * change:.1f} % in the last quarter; heat "
                "for longer" + ", and if it keeps growing suspect groundwater flow" * bool(rising)
            )
        if spread > _STEADY_POWER:
            found.warn(
                f"the hourly power strays by {100 * spread:.1f} % from its mean, and the method "
                "asks for 2 %; hold it with a loop, and lag the pipes"
            )
        if self.ground_temperature is None and not heating.rested:
            found.warn(
                "there is no borehole resistance without the undisturbed temperature; add "
                "'ground_temperature', or log 10 min of circulation before the heat"
            )
        elif fit.resistance <= 0:
            found.warn("the resistance is negative; check the ground's temperature and capacity")

    def figures(self, data: Readings, found: Findings) -> list[Figure]:
        heating = self._chosen[data]
        return response_figures(heating, self._source, found) if heating else []


def _add_fits(
    found: Findings, fit: LineFit, exact: LineFit, errors: tuple[float | None, float | None]
) -> None:
    for each, suffix, remark in ((fit, "", ""), (exact, "_exact", ", exact line source")):
        for name, value, unit, error in (
            ("conductivity", each.conductivity, "W/(m K)", errors[0]),
            ("borehole_resistance", each.resistance, "m K/W", errors[1]),
        ):
            label = name.replace("_", " ").capitalize() + remark
            found.add(name + suffix, value, unit, label, main=not suffix, u_a=error)
