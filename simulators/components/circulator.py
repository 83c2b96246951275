"""A bath that heats and cools to hold its own set point."""

from typing import ClassVar

from ..component import Power, Temperature, fixed
from .vessels import Heater, HeaterKeys


class CirculatorKeys(HeaterKeys):
    setpoint: Temperature
    cooling: Power = fixed(0.0)


class Circulator(Heater):
    """A heater that takes heat away, up to `cooling`, when it is too warm without its element."""

    Keys: ClassVar[type[HeaterKeys]] = CirculatorKeys
    values: ClassVar = {**Heater.values, "removed": "W"}
    state = (*Heater.state, "removed")
    cooling = removed = 0.0

    def step(self, dt: float, power: float = 0.0) -> None:
        assert self.setpoint is not None
        needed = self._needed(self.setpoint, dt)
        self.removed = max(min(-needed, self.cooling), 0.0)
        super().step(dt)
        self.last[1] -= self.removed  # so that the next step knows the true load
        self.gained -= self.removed * dt
        self._rise -= self.removed * dt / self.mass
        self.enthalpy -= self.removed * dt / self.mass
