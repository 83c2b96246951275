"""Heat into and out of a store, its efficiency, and what it loses while it stands."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from rig.evaluation.figures import Figure
from rig.evaluation.findings import Findings, Row
from rig.evaluation.integrals import Integral
from rig.evaluation.layers import THICKEST_LAYER, Layers, find_layers
from rig.evaluation.readings import MOST_LEFT_OUT, Readings, Window
from rig.evaluation.storage_cycle import Stage, add_cycle, add_standing_loss
from rig.evaluation.storage_figures import storage_figures
from rig.evaluation.store import Store
from rig.record.dataset import Array, Indices, Span

Role = Literal["charge", "rest", "discharge", "any"]
_ROLES: tuple[Role, ...] = ("charge", "rest", "discharge")
_MOST_BACKWARDS = 0.05  # of the flow; less is a meter's noise
_INSTANTS = 40  # at which the store's temperature is read in each phase


@dataclass(frozen=True, eq=False)
class _Plan:
    spans: list[tuple[Span, Role]]
    layers: Layers | None
    rows: Indices  # by span and instant


class Storage(Store):
    heading = "Heat storage"

    def _spans(self, data: Readings, names: list[str]) -> list[Span]:
        phases = data.record.phases
        if self.phase or self.start is not None or self.end is not None or not phases:
            return self.spans(data)
        present = {phase.name for phase in phases}
        if named := [name for name in names if name in present]:
            return [span for name in named for span in data.phases(name) if span.end > span.start]
        lacking = f"no phase is called {' or '.join(names)}"
        if not data.whole.complete:
            data.warn(f"{lacking}; the run ended before them")
            return []
        data.warn(f"{lacking}, so every phase counts; name them under 'charge' and so on")
        apart: list[Span] = []
        for span in sorted(phases, key=lambda span: (span.start, -span.end)):
            if span.end > span.start and (not apart or span.start >= apart[-1].end):
                apart.append(span)
        return apart

    def _is_usable(self, data: Readings, span: Span) -> bool:
        if not len(data.time[data.rows(span)]):
            data.warn(f"nothing was recorded in {span.name}")
            return False
        if self.stream and span.name not in self.rest:
            flow = np.nan_to_num(self.stream.flow.read(data.within(span)))
            if -flow.clip(max=0).sum() > _MOST_BACKWARDS * np.abs(flow).sum():
                data.warn(f"the flow reads negative in {span.name}, which turns the heat's sign")
        return True

    def _plan(self, data: Readings) -> _Plan:
        roles = {name: role for role in _ROLES for name in getattr(self, role)}
        other: Role = "any" if self.stream or self.power else "rest"
        found = sorted(self._spans(data, list(roles)), key=lambda span: span.start)
        found = [span for span in found if self._is_usable(data, span)]
        spans = [(span, roles.get(span.name, other)) for span in found]
        if not (self.temperatures and found):
            return _Plan(spans, None, np.array([], dtype=np.intp))
        name = found[0].name if len(found) == 1 else "the test"
        layers = find_layers(
            data, self.temperatures, Span(name, found[0].start, found[-1].end), THICKEST_LAYER
        )
        times = np.concatenate([np.linspace(span.start, span.end, _INSTANTS) for span in found])
        return _Plan(spans, layers, layers.rows_at(data, times))

    def _heat_rate(self, data: Readings, span: Span) -> Array:
        window = data.within(span)
        if self.stream:
            return np.asarray(self.scale * self.stream.read(window).heat_rate)
        power = self.power.read(window) if self.power else window.filled(math.nan)
        return np.asarray(self.scale * power)

    def _passed(self, data: Readings, span: Span) -> Integral:
        return data.within(span).running(data.reuse(self._heat_rate, span))

    def _heats(self, data: Readings, span: Span, role: Role) -> tuple[float, float]:
        """Into the store and out of it. A phase with a role counts by its net heat."""
        if role == "rest":
            return 0.0, 0.0
        net = math.nan
        if self.stream or self.power:
            net = data.vouch_for(data.reuse(self._passed, span), span, "the heat")
        if math.isnan(net):
            return net, net
        if not net:
            data.warn(f"no heat passed in {span.name}; check the flow")
        gained = max(net, 0.0)
        if role == "any":
            gained = data.within(span).running(data.reuse(self._heat_rate, span).clip(0)).value
        return gained, gained - net

    def _mean_ambient(self, data: Readings, span: Span) -> float:
        if not self.ambient:
            return math.nan
        window = data.within(span)
        found = window.running(self.ambient.read(window))
        # A gap of the whole record is warned of elsewhere; here only the sensor is judged.
        recorded = span.end - span.start - window.running(window.filled(0.0)).left_out
        seen = span.end - span.start - found.left_out
        if seen > 0 and seen >= (1 - MOST_LEFT_OUT) * recorded:
            return found.value / seen
        data.warn(f"the ambient sensor failed during {span.name}, so the losses cannot be had")
        return math.nan

    def _stages(self, data: Readings, plan: _Plan) -> list[Stage]:
        shape = (len(plan.spans), _INSTANTS)
        means = times = np.full(shape, math.nan)
        if plan.layers:
            means = plan.layers.read(data, plan.rows).mean(axis=1).reshape(shape)
            times = data.time[plan.rows].reshape(shape)
        return [
            Stage(
                span,
                role,
                *data.reuse(self._heats, span, role),
                data.reuse(self._mean_ambient, span),
                times[number],
                means[number],
                self._stored(means[number, 0], means[number, -1]),
            )
            for number, (span, role) in enumerate(plan.spans)
        ]

    def evaluate(self, data: Readings) -> Findings:
        found = Findings()
        stages = self._stages(data, data.nominal.reuse(self._plan))
        sized = bool(self.temperatures and (self.heat_capacity or self.mass or self.volume))
        for stage in stages:
            self._add_row(found.row(stage.span.name), data, stage, sized)
        flowing = [stage for stage in stages if stage.role != "rest"]
        rests = [stage for stage in stages if stage.role == "rest"]
        loss = self.loss_coefficient or math.nan
        standing = Findings()
        if rests and self.temperatures and self.ambient:
            measured = add_standing_loss(standing, data, rests, sized)
            loss = self.loss_coefficient or measured
        if not self.ambient:
            loss = math.nan
        if flowing and (self.stream or self.power):
            overall = self._stored(stages[0].temperature[0], stages[-1].temperature[-1])
            cold = data.nominal.reuse(self._stores_cold, flowing[0].span)
            add_cycle(found, stages, loss, overall if sized else math.nan, cold=cold)
        found.values |= standing.values
        found.warnings += standing.warnings
        return found

    def _stores_cold(self, data: Readings, span: Span) -> bool:
        running = data.reuse(self._passed, span).running
        return bool(running[np.abs(running).argmax()] < 0)

    def _add_row(self, row: Row, data: Readings, stage: Stage, sized: bool) -> None:
        row.add("duration", stage.duration, "s", "Duration")
        if stage.role != "rest" and (self.stream or self.power):
            row.add("heat", stage.heat, "J", "Heat into the store")
            row.add("mean_power", stage.heat / stage.duration, "W", "Mean power")
            half = data.reuse(self._power_at_half, stage.span) + 0 * stage.heat
            row.add("power_at_half", half, "W", "Power at half charge")
        if self.temperatures:
            row.add("start_temperature", stage.temperature[0], "degC", "Store at the start")
            row.add("end_temperature", stage.temperature[-1], "degC", "Store at the end")
        if sized and (self.melting_point is None or math.isfinite(stage.stored)):
            row.add("stored_heat", stage.stored, "J", "Change of stored heat")
        if self.melting_point is not None and stage.role != "rest" and (self.stream or self.power):
            self._add_plateau(row, data, stage)

    def _power_at_half(self, data: Readings, span: Span) -> float:
        """The mean power while the tenth of the heat around the middle passes."""
        grown = data.reuse(self._passed, span)
        share = np.maximum.accumulate(grown.running / np.float64(grown.value))
        early, late = np.interp([0.45, 0.55], share, grown.time)
        return float(0.1 * grown.value / (late - early)) if grown.value else 0.0

    def _add_plateau(self, row: Row, data: Readings, stage: Stage) -> None:
        rate, span = data.reuse(self._heat_rate, stage.span), stage.span
        window = data.within(span)
        on_plateau, level = data.nominal.reuse(self._plateau, span), self._level(window)
        lasted = np.float64(data.vouch_for(window.running(on_plateau), span, "the plateau"))
        passed = window.running(on_plateau * rate).value + 0 * (stage.heat + lasted)
        if not lasted:
            data.warn(f"the store was never near its melting point in {span.name}")
        mean = window.running(on_plateau * level).value / lasted
        row.add("plateau_temperature", mean, "degC", "Plateau temperature", main=True)
        row.add("plateau_duration", lasted, "s", "Plateau duration")
        row.add("plateau_power", passed / lasted, "W", "Power on the plateau")
        known = self.temperatures and (self.heat_capacity or self.solid_heat_capacity)
        sensible = self._sensible(stage.temperature[0], stage.temperature[-1])
        latent = np.float64(stage.heat - sensible if known else passed)
        row.add("latent_heat", latent, "J", "Latent heat")
        row.add("sensible_heat", stage.heat - latent, "J", "Sensible heat")
        row.add("latent_share", latent / stage.heat, "", "Latent share", main=True, show="%")
        row.add("sensible_share", 1 - latent / stage.heat, "", "Sensible share", show="%")

    def _level(self, window: Window) -> Array:
        """The store's temperature, or for want of sensors in it the outlet's."""
        if self.stream and not self.temperatures:
            return np.asarray(self.stream.outlet.read(window))
        return window.read(self.temperatures)

    def _plateau(self, data: Readings, span: Span) -> Array:
        """1 for each row on the plateau, 0 for those off it, and NaN for bad readings."""
        window = data.within(span)
        level, centre = self._level(window), self.melting_point or 0.0
        if not self.temperatures:
            # The outlet levels off short of the melting point: where half of the heat has passed.
            grown = data.reuse(self._passed, span)
            half = grown.time[np.argmax(np.abs(grown.running) >= abs(grown.value) / 2)]
            centre = float(np.interp(half, window.time, level))
        distance = np.abs(level - centre)
        return np.where(np.isnan(distance), math.nan, distance <= self.plateau_band)

    def figures(self, data: Readings, found: Findings) -> list[Figure]:
        plan = data.reuse(self._plan)
        rate = self._heat_rate(data, data.whole) if self.stream or self.power else None
        return storage_figures(
            data, self._stages(data, plan), rate, plan.layers, self.stream, self.ambient
        )
