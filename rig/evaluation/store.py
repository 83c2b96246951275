"""A store of heat: the keys that describe it, and what it holds at a temperature."""

import math
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from rig.evaluation.base import Transient
from rig.evaluation.streams import PowerSignal, Stream, Temperatures, TemperatureSignal, Volume
from rig.physics.fluids import WATER
from rig.spec.fields import ONE_OR_MORE, Celsius, In, Text

PhaseNames = Annotated[tuple[Text, ...], ONE_OR_MORE]
SpecificHeat = Annotated[float, In("J/(kg K)", positive=True)]


class Store(Transient):
    """The keys of the `storage` evaluation."""

    stream: Stream | None = None
    power: PowerSignal | None = None
    scale: Annotated[float, Field(gt=0)] = 1.0
    temperatures: Temperatures = ()
    ambient: TemperatureSignal | None = None
    volume: Volume | None = None
    mass: Annotated[float, In("kg", positive=True)] | None = None
    heat_capacity: Annotated[float, In("J/K", positive=True)] | None = None
    loss_coefficient: Annotated[float, In("W/K", positive=True)] | None = None
    charge: PhaseNames = ("charge",)
    rest: PhaseNames = ("rest", "hold")
    discharge: PhaseNames = ("discharge",)
    melting_point: Celsius | None = None
    plateau_band: Annotated[float, In("K", difference=True, positive=True)] = 0.5
    latent_heat: Annotated[float, In("J/kg", positive=True)] | None = None
    solid_heat_capacity: SpecificHeat | None = None
    liquid_heat_capacity: SpecificHeat | None = None

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.stream and self.power:
            raise ValueError("the heat comes from 'stream' or from 'power'; remove one")
        if not (self.stream or self.power or (self.temperatures and self.ambient)):
            raise ValueError(
                "add 'stream' or 'power', or for a standing loss 'temperatures' and 'ambient'"
            )
        if self.volume and (self.mass or self.melting_point is not None):
            raise ValueError(
                "'volume' is for a tank of fluid whose mass is not given; write 'mass' only"
            )
        material = (self.solid_heat_capacity, self.liquid_heat_capacity, self.mass)
        if (self.latent_heat or any(material[:2])) and not (
            all(material) and self.melting_point is not None
        ):
            raise ValueError(
                "a melting material needs 'melting_point', 'mass', 'solid_heat_capacity' and "
                "'liquid_heat_capacity'; add those that are missing"
            )
        if self.melting_point is not None and not (self.stream or self.temperatures):
            raise ValueError("a plateau is found from 'temperatures' or 'stream'; add one")
        if self.stream and self.volume:
            self.stream.fluid.require("density")
        return self

    def _sensible(self, first: float, last: float) -> float:
        """The heat that takes the store from one temperature to another, but for melting."""
        fluid = self.stream.fluid if self.stream else WATER
        own = (self.heat_capacity or math.nan) * (last - first)
        if self.mass and self.solid_heat_capacity and self.liquid_heat_capacity:
            above = np.array([first, last]) - (self.melting_point or 0.0)
            each = above * np.where(above > 0, self.liquid_heat_capacity, self.solid_heat_capacity)
            return float(self.mass * (each[1] - each[0]) + (own if self.heat_capacity else 0))
        if self.heat_capacity or self.melting_point is not None or not (self.mass or self.volume):
            return own
        mass = self.mass or self.volume * fluid.density((first + last) / 2)
        return float(mass * fluid.mean_heat_capacity(first, last) * (last - first))

    def _stored(self, first: float, last: float) -> float:
        """NaN if the store is on its plateau, where nobody knows how much is molten."""
        if self.melting_point is None:
            return self._sensible(first, last)
        if (
            min(abs(first - self.melting_point), abs(last - self.melting_point))
            <= self.plateau_band
        ):
            return math.nan
        melted = int(last > self.melting_point) - int(first > self.melting_point)
        latent = melted * (self.mass or math.nan) * (self.latent_heat or math.nan) if melted else 0
        return self._sensible(first, last) + latent
