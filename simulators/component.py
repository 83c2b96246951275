"""What a part of a plant is. A lab's own come through the entry points `thermorig.components`."""

import math
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

import numpy as np

from rig.engine.devices.plant import BlackBox
from rig.expressions.compiler import Expression, expression
from rig.expressions.scope import Scope
from rig.spec.fields import In, Model, Read
from rig.spec.nodes import Node
from rig.units import unit

from .fluids import Array, FluidTable

__all__ = ["Component", "Ports", "Power", "Stream"]


@dataclass(slots=True)
class Stream:
    """What passes a point of a path, as means over the step."""

    fluid: FluidTable
    flow: float = 0.0  # kg/s
    enthalpy: float = 0.0  # J/kg

    @property
    def temperature(self) -> float:
        return self.fluid.temperature(self.enthalpy)

    @property
    def volume_flow(self) -> float:
        return self.flow / self.fluid.density(self.fluid.temperature(self.enthalpy))


@dataclass(frozen=True)
class Ports:
    """The ports of a component.

    A path writes a port as `component.port`, and the port "" as just `component`.
    """

    through: tuple[str, ...] = ("",)
    starts: tuple[str, ...] = ()
    ends: tuple[str, ...] = ()


class Component:
    """A part of a simulated plant.

    Each step, the settings are updated, `step` is called, and then the paths run in order.

    A key of `Keys` that holds an expression is a setting: the attribute of that name has its
    current value. All numbers are SI, with temperatures in degC.
    """

    Keys: ClassVar[type[Model]] = Model
    values: ClassVar[Mapping[str, str]] = {}  # attributes that expressions may read, with units
    state: ClassVar[tuple[str, ...]] = ()  # attributes that change: numbers, lists and arrays
    passes_on: ClassVar[bool] = False  # a path that starts here carries what arrived, unpumped

    # The energy ledger, in J since the start.
    gained = 0.0  # heat and work from outside the plant, less losses
    bought = 0.0  # the part that is paid for
    brought = 0.0  # with fluid that enters the plant here
    water = 0.0  # m3 of water that entered the plant here

    clock_at_start = 0.0  # s: a model's time when `start` is called

    def __init__(self, keys: Any, fluids: Mapping[str, FluidTable]) -> None:
        """`fluids` has the fluid of "" and of each port that lies in a path."""
        self.keys, self.fluid = keys, fluids[""]

    @classmethod
    def read_keys(cls, name: str, node: Node, scope: Scope) -> Any:
        """What `__init__` is given, or None after a mistake that was reported to the node."""
        return node.parse(cls.Keys, scope)

    @classmethod
    def settings_of(cls, keys: Any) -> dict[str, Expression]:
        """By the attribute that each is written to."""
        return {key: value for key, value in keys if isinstance(value, Expression)}

    @classmethod
    def values_of(cls, node: Node) -> Mapping[str, str]:
        """What expressions may read, with units. It is asked for before the keys are read."""
        return cls.values

    def readable(self) -> list[tuple[str, str, str]]:
        """The name, the unit and the attribute of each of its values."""
        return [(name, own, name) for name, own in self.values.items()]

    @classmethod
    def black_box(cls, keys: Any) -> BlackBox | None:
        """Of a component whose physics are in a program of its own."""
        return None

    @classmethod
    def ports(cls, keys: Any) -> Ports:
        return Ports()

    def start(self) -> None:
        """The settings have their first values."""

    def step(self, dt: float) -> None:
        """All that happens apart from the flow."""

    def carry(self, port: str, stream: Stream, dt: float) -> None:
        """Turn the stream that enters into the one that leaves. Its flow may be zero."""

    def give(self, port: str, stream: Stream, dt: float) -> None:
        """Start a path: set the stream's enthalpy, and with `passes_on` its flow."""

    def take(self, port: str, stream: Stream, dt: float) -> None:
        """End a path."""

    def largest_gulp(self, port: str, starts: bool) -> float:
        """The most kg that may pass in one step. Longer steps are divided."""
        return math.inf

    def stored(self) -> float:
        """The energy that it holds, in J, counting fluid by its enthalpy."""
        return 0.0

    @classmethod
    def height(cls, keys: Any) -> float | None:
        """Of a component that has a `profile`."""
        return None

    def profile(self, heights: Array) -> Callable[[], Array]:
        """A function that gives the temperatures at these heights."""
        raise NotImplementedError

    def snapshot(self) -> dict[str, Any]:
        names = (*self.state, "gained", "bought", "brought", "water")
        return {name: _plain(getattr(self, name)) for name in names}

    def restore(self, state: Mapping[str, Any]) -> None:
        for name, kept in state.items():
            current, value = getattr(self, name), _plain(kept)
            if isinstance(current, np.ndarray):
                value = np.array(value, current.dtype)
            setattr(self, name, deque(value) if isinstance(current, deque) else value)


def _plain(value: Any) -> Any:
    if type(value) is float:  # nearly all are, and a rehearsal takes many snapshots
        return value
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return [_plain(item) for item in value] if isinstance(value, list | tuple | deque) else value


def setting(*unit_names: str) -> Read:
    """An annotation for a constant or an expression, in whichever of these units fits it."""

    def reader(written: Any, scope: Scope) -> Expression:
        given = expression(written, scope)
        units = [unit(name) for name in unit_names]
        if given.unit is None:
            needs_unit = len(units) > 1 or (given.constant is not None and unit_names[0])
            if needs_unit and (given.constant != 0 or units[0].is_temperature):
                raise ValueError(
                    f"'{written}' has no certain unit; write a quantity in it, such as one in "
                    + " or ".join(unit_names)
                )
            return given
        fitting = next((u for u in units if u.dimension == given.unit.dimension), units[0])
        return expression(written, scope, fitting)

    return Read(reader, "string", "number", "boolean", unit=unit_names[0])


def fixed(value: float) -> Expression:
    """The default of a setting."""
    return expression(value, Scope())


def not_negative(unit_name: str) -> Read:
    """An annotation for a quantity that is zero or more."""

    def reader(written: Any, scope: Scope) -> float:
        value: float = In(unit_name).reader(written, scope)
        if value < 0:
            raise ValueError(f"'{written}' is negative; write zero or more")
        return value

    return Read(reader, unit=unit_name)


def is_by_volume(flow: Expression) -> bool:
    """Whether a flow was written as a volume flow, not a mass flow."""
    return flow.unit is not None and flow.unit.dimension == unit("m3/s").dimension


def lagged(value: float, target: float, lag: float, dt: float) -> tuple[float, float]:
    """A first-order lag over one step: its value at the end, and its mean."""
    if not lag or abs(target - value) < 1e-9:
        return target, target
    closed = (value - target) * math.expm1(-dt / lag)
    return value + closed, target - closed * lag / dt


Temperature = Annotated[Expression, setting("degC")]
Power = Annotated[Expression, setting("W")]
Flow = Annotated[Expression, setting("kg/s", "m3/s")]
Share = Annotated[Expression, setting("")]
Volume = Annotated[float, In("m3", positive=True)]
Length = Annotated[float, In("m", positive=True)]
Conductance = Annotated[float, not_negative("W/K")]
