"""A stratified tank, and the instants and layers at which it is judged."""

import math
from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from pydantic import model_validator

from rig.evaluation.base import Transient
from rig.evaluation.exchange import read_exchange, unbroken
from rig.evaluation.layers import THICKEST_LAYER, Layers, find_layers
from rig.evaluation.readings import Readings
from rig.evaluation.streams import Length, Stream, Temperatures, Volume
from rig.record.dataset import Array, Indices, Span
from rig.spec.fields import Celsius, In

Height = Annotated[float, In("m")]
_CELLS = 160
INSTANTS = 100  # in one exchanged volume


@dataclass(frozen=True, eq=False)
class Plan:
    """What is chosen once, on the readings as they were measured."""

    span: Span
    layers: Layers
    rows: Indices  # at the start and at each instant
    end: float  # of one exchanged volume, or of the span
    complete: bool
    cells: Array  # turns layers into cells, from the outlet to the inlet's end
    inside: Indices  # the layers in the active volume


class Tank(Transient):
    """The keys of the `stratification` evaluation."""

    stream: Stream
    temperatures: Temperatures
    height: Length
    diameter: Length
    inlet_height: Height
    outlet_height: Height
    inlet_bore: Length
    volume: Volume | None = None
    threshold: Annotated[float, In("%", positive=True)] = 10.0
    initial: Celsius | None = None
    dead_state: Celsius | None = None
    layer: Length = THICKEST_LAYER
    wall_thickness: Length | None = None
    wall_conductivity: Annotated[float, In("W/(m K)", positive=True)] | None = None

    @model_validator(mode="after")
    def _is_a_tank(self) -> Self:
        ports = (self.inlet_height, self.outlet_height)
        if not 0 <= min(ports) < max(ports) <= self.height:
            raise ValueError("the ports must be at two different heights, from 0 m to 'height'")
        if self.threshold >= 100:
            raise ValueError("the outlet cannot change by that much; write a threshold like 10 %")
        if (self.wall_thickness is None) != (self.wall_conductivity is None):
            raise ValueError("the wall needs both 'wall_thickness' and 'wall_conductivity'")
        self.stream.fluid.require("density", "viscosity", "expansion")
        return self

    @property
    def _active(self) -> tuple[float, float]:
        """The heights of the outlet and of the inlet's end. Water beyond the outlet is still."""
        return self.outlet_height, self.height if self.inlet_height > self.outlet_height else 0.0

    @property
    def _port_distance(self) -> float:
        return abs(self.inlet_height - self.outlet_height)

    @property
    def _section(self) -> float:
        return math.pi * self.diameter**2 / 4

    @property
    def _volume(self) -> float:
        return self.volume or self._section * abs(self._active[1] - self._active[0])

    def _plan(self, data: Readings) -> Plan | None:
        if lacking := [n for n in self.temperatures if data.record.columns[n].height is None]:
            raise ValueError(f"'{lacking[0]}' has no height; give 'height' to each sensor")
        if not (spans := self.spans(data)):
            return None
        if len(spans) > 1:
            data.warn(f"phase '{self.phase}' ran {len(spans)} times; this is the first of them")
        span = unbroken(data, self.stream, spans[0])
        fed = data.reuse(read_exchange, self.stream, span)
        if len(fed.time) < 2 or fed.mass[-1] <= 0:
            data.warn(f"nothing was seen to flow into the tank during {span.name}")
            return None
        layers = find_layers(data, self.temperatures, span, self.layer)
        low, high = sorted(self._active)
        inside = np.flatnonzero((layers.heights >= low) & (layers.heights <= high))
        if len(inside) < 3:
            raise ValueError("fewer than three layers of sensors lie between the ports; add more")
        mass = self._volume * self.stream.fluid.density(fed.warmth[-1] / fed.mass[-1])
        reached = fed.mass[-1] / mass
        # A run that is timed for exactly one volume may fall short of it by a hair.
        complete = bool(reached >= 0.99)
        if not complete:
            data.warn(f"only {reached:.2f} of the volume was exchanged; the means need a whole one")
        times = fed.when(np.linspace(0, 1, INSTANTS + 1) * mass)
        times[0] = fed.time[0]
        end = float(np.nan_to_num(times[-1], nan=fed.time[-1]))
        rows = layers.rows_at(data, np.nan_to_num(times, nan=end) if complete else times)
        centres = np.linspace(*self._active, 2 * _CELLS + 1)[1::2]
        cells = np.array(
            [np.interp(centres, layers.heights[inside], x) for x in np.eye(len(inside))]
        )
        return Plan(span, layers, rows, end, complete, cells, inside)
