"""The channels of a rig file: inputs, outputs, formulas and readings that are typed in."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Literal

from pydantic import Field

from rig.errors import suggest
from rig.expressions.compiler import Expression
from rig.spec.calibration import Calibration, parse_calibration
from rig.spec.devices import Device, DeviceDraft, IfChanged
from rig.spec.driver import Traits
from rig.spec.fields import ONE_OR_MORE, Amount, In, Model, Period, Seconds, Text, UnitName
from rig.spec.nodes import Node, keys_of
from rig.units import Quantity, Unit, unit

Role = Literal["input", "output", "formula", "manual", "setpoint", "demand", "model"]
Names = Annotated[tuple[str, ...], ONE_OR_MORE]
UNBOUNDED = (-math.inf, math.inf)

MOST_MEMBERS = 2000
_UNKNOWN_PLACES = 4
# Each plural key gives every member its own value of the singular one.


class CommonKeys(Model):
    """The keys of every channel, in a rig file or an evaluation file."""

    unit: UnitName | None = None
    """The unit of the channel, like `degC` or `l/h`."""
    description: Text = ""
    """A short text that the page and the report show with the channel."""
    height: Annotated[float, In("m")] | None = None
    """The height of the sensor above the bottom of its vessel, for profiles."""
    range: tuple[Amount, Amount] | None = None
    """The lowest and the highest believable value. A reading outside them is bad."""
    accuracy: Any = None
    """What the data sheet or the certificate promises, like `0.3 K`, `2 %` or `pt100 class A`.
    Every uncertainty rests on this key."""
    main: bool = False
    """Whether the channel is a main result. The terminal and the top of the report then give it for
    each point, or for the whole record if there are no points."""


class FormulaKeys(CommonKeys):
    """The keys of a channel that is worked out from others."""

    formula: Any
    """An expression of other channels, like `t_out - t_in`."""


class ManualKeys(CommonKeys):
    """The keys of a reading that the operator types in."""

    manual: Literal[True]
    """The operator types this reading at a `prompt` step."""


class InputKeys(CommonKeys):
    """The keys of a channel that is read from a device."""

    device: Text
    """The name of the device that the channel is read from."""
    point: Text | None = None
    """The name of a point in the profile of the device."""
    inverted: bool = False
    """For a switch: the channel is on when the device gives 0."""
    calibration: Any = None
    """A correction of the reading. Only the corrected value is recorded."""
    frozen_after: Period | None = None
    """The reading is bad once it has not changed for this long. Without this key, only a
    thermometer that resolves 0.01 K and has shown steady noise can count as frozen."""
    counter: bool | None = None
    """The reading is a running total of pulses, volume or energy. It counts on when the meter
    wraps. A reset or a step back is a bad reading. The channel `NAME.rate` gives its rate."""
    max_rate: Amount | None = None
    """The fastest that the true value can change, like `2 K/s`. A faster jump is a bad reading,
    unless the next two readings confirm it. The `for` of a trip counts from the jump."""


class OutputKeys(CommonKeys):
    """The keys of a channel that is written to a device."""

    device: Text
    """The name of the device that the channel is written to."""
    point: Text | None = None
    """The name of a point in the profile of the device."""
    inverted: bool = False
    """For a switch: on is written as 0, as on an active-low relay. A watchdog that clears the
    device does not make such an output safe."""
    safe: Amount
    """The value before and after a run, and while the output is blocked. At any other value, the
    output counts as on."""
    limits: tuple[Amount, Amount] | None = None
    """The lowest and the highest value. A step that asks for more is refused, and a loop stays
    within them."""
    min_on: Seconds = 0.0
    """A request to switch off waits until the output has been on for this long. A block or a
    shutdown does not wait."""
    min_off: Seconds = 0.0
    """A request to switch on waits until the output has been off for this long. This also holds
    after an earlier command with the same rig file."""
    starts_per_hour: Annotated[int, Field(gt=0)] | None = None
    """Further starts wait once there have been this many in the last hour."""
    excludes: Names = ()
    """Outputs that must never be on together with this one. Neither comes on until the other is
    read back as off."""
    cools: Names = ()
    """Heat sources that this output cools. In a shutdown it stays on until they are confirmed off,
    and then for the run-on time."""
    cut_off_by: Names = ()
    """Outputs, such as a contactor, that cut this one off. It counts as safe once they are
    confirmed safe."""
    read_back_delay: Seconds | None = None
    """The device shows a written value only after this time. By default it is that of the
    device."""
    if_changed: IfChanged | None = None
    """What happens when this output changes at the device. By default it is what the device's key
    says."""


@dataclass(frozen=True)
class Output:
    """The rules for driving an output.

    An output counts as on whenever it is away from its safe value.
    """

    safe: float
    limits: tuple[float, float]
    switch: bool
    min_on: float = 0.0
    min_off: float = 0.0
    starts_per_hour: int | None = None
    excludes: tuple[str, ...] = ()  # outputs that are never on at the same time as this one
    cools: tuple[str, ...] = ()  # outputs that must be confirmed safe before this one stops
    cut_off_by: tuple[str, ...] = ()  # outputs, any of which makes this one safe by being safe
    read_back_delay: float = 0.0  # s until its device shows a value that was written
    if_changed: IfChanged = "restore"

    @property
    def is_timed(self) -> bool:
        """Whether a start may have to wait."""
        return bool(self.min_off or self.starts_per_hour)


@dataclass(frozen=True)
class Channel:
    """One named value of a rig, with its unit and its source."""

    name: str
    unit: Unit
    role: Role
    description: str = ""
    height: float | None = None
    range: tuple[float, float] = UNBOUNDED
    accuracy: Any = None  # as written
    formula: Expression | None = None
    device: str | None = None
    point: Any = None  # the driver's Point
    traits: Traits = field(default_factory=Traits)
    scaling: tuple[float, float] = (1.0, 0.0)  # factor and offset from the driver's unit to ours
    calibration: Calibration = field(default_factory=Calibration)
    frozen_after: float | None = None
    output: Output | None = None
    max_rate: float | None = None  # each second
    main: bool = False

    @property
    def gain(self) -> float:
        """About how much it changes for each unit that the driver gives."""
        slope = self.calibration.polynomial[1] if self.calibration.is_linear else 1.0
        return abs(self.scaling[0] * slope)

    @property
    def digit(self) -> float:
        """The size of its last digit; 0 if the driver does not know it."""
        return self.traits.resolution * self.gain

    @property
    def places(self) -> int:
        """The decimal places that show every count of a counter."""
        if not self.digit:
            return _UNKNOWN_PLACES
        enough = max(math.ceil(-math.log10(self.digit) - 1e-9), 0)
        exact = (n for n in (enough, enough + 1) if math.isclose(round(self.digit, n), self.digit))
        return next(exact, enough + 1)

    @property
    def inverted(self) -> bool:
        """Whether it is a switch that is on at the device's 0."""
        return self.traits.switch and self.scaling[0] < 0

    def from_device(self, value: float) -> float:
        return self.calibration.apply(value * self.scaling[0] + self.scaling[1])

    def to_device(self, value: float) -> float:
        return (self.calibration.invert(value) - self.scaling[1]) / self.scaling[0] + 0.0  # not -0

    def show(self, value: float) -> str:
        if math.isnan(value):
            return "unknown"
        if self.traits.switch:
            return "on" if value else "off"
        if self.traits.counter:
            return f"{value:.{self.places}f} {self.unit.name}".strip()
        return f"{value:.5g} {self.unit.name}".strip()


def parse_channel(
    name: str, node: Node, devices: Mapping[str, DeviceDraft | None]
) -> Channel | None:
    """One declared channel, or None after a mistake.

    A formula's expression is compiled later, when every name is known.
    """
    with node.reporting():
        if "device" in node:
            return _device_channel(name, node, devices)
        if "formula" not in node and "manual" not in node:
            raise ValueError(f"'{name}' has no source; add 'device', 'formula' or 'manual: true'")
        keys = node.parse(FormulaKeys if "formula" in node else ManualKeys)
        if keys:
            role: Role = "formula" if "formula" in node else "manual"
            return _channel(name, role, keys, keys.unit or unit(""))
    return None


def _device_channel(
    name: str, node: Node, devices: Mapping[str, DeviceDraft | None]
) -> Channel | None:
    device_name = str(node["device"].plain())
    if device_name not in devices:
        raise ValueError(f"unknown device '{device_name}'; {suggest(device_name, devices)}")
    if (draft := devices[device_name]) is None:
        return None
    driver, preset = draft.device.driver, _preset(node, draft)
    model: type[InputKeys | OutputKeys] = OutputKeys if "safe" in node else InputKeys
    allowed = [*keys_of(model), *keys_of(driver.Point)]
    if model is InputKeys and (key := next((k for k in _OUTPUT_ONLY if k in node), None)):
        raise ValueError(f"'{key}' is for outputs; add 'safe' to make '{name}' one, or remove it")
    preset_unit = unit(str(preset["unit"].value)) if "unit" in preset else None
    node = node.allow(allowed).over(preset.without(set(_EITHER) - set(allowed)))
    ours = set(keys_of(model)) - _YIELDING.intersection(keys_of(driver.Point))
    keys = node.only(ours).parse(model, draft.scope)
    point = node.without(ours).parse(driver.Point, draft.scope)
    if keys is None or point is None:
        return None
    traits = driver.traits(draft.device.settings, point)
    native = unit(traits.unit) if traits.unit is not None else preset_unit
    own = keys.unit or native or unit("")
    try:
        scaling = (native or own).conversion(own)
    except ValueError as error:
        raise ValueError(f"the unit does not fit what the device gives: {error}") from None
    if keys.inverted:
        if not traits.switch:
            raise ValueError("'inverted' is for switches; for a number, give a negative 'scale'")
        scaling = (-1.0, 1.0)
    channel = replace(
        _channel(name, "input", keys, own),
        device=device_name,
        point=point,
        traits=traits,
        scaling=scaling,
    )
    if isinstance(keys, OutputKeys):
        output = _output(keys, draft.device, own, traits, scaling)
        traits = traits.with_safe((output.safe - scaling[1]) / scaling[0])
        return replace(channel, role="output", output=output, traits=traits)
    if keys.counter is not None:
        traits = replace(traits, counter=keys.counter)
    if traits.switch and (traits.counter or keys.max_rate):
        raise ValueError("a switch neither counts nor has a rate; remove 'counter' and 'max_rate'")
    if traits.counter and own.is_temperature:
        raise ValueError("a temperature is no running total; remove 'counter'")
    return replace(
        channel,
        traits=traits,
        calibration=parse_calibration(node["calibration"], own),
        frozen_after=keys.frozen_after,
        max_rate=largest_rate(keys.max_rate, own),
    )


# A lab's own driver may have had a key of this name first, and keeps it.
_YIELDING = {"inverted", "read_back_delay", "if_changed", "counter", "max_rate", "main"}
_OUTPUT_ONLY = [key for key in keys_of(OutputKeys) if key not in keys_of(InputKeys)]
_EITHER = [*keys_of(OutputKeys), *keys_of(InputKeys)]


def _preset(node: Node, draft: DeviceDraft) -> Node:
    """The keys that the device's profile gives to the named point."""
    if "point" not in node:
        return node.holding({})
    point = str(node["point"].plain())
    if point not in draft.points:
        remedy = suggest(point, draft.points.value or ())
        raise ValueError(f"device '{draft.device.name}' has no point '{point}'; {remedy}")
    return draft.points[point]


def _channel(name: str, role: Role, keys: CommonKeys, own: Unit) -> Channel:
    limits = bounds(keys.range, own)
    described = keys.description, keys.height, limits, keys.accuracy
    return Channel(name, own, role, *described, main=keys.main)


def largest_rate(written: Quantity | None, own: Unit) -> float | None:
    """A `max_rate`, in the channel's unit each second."""
    if written is None:
        return None
    per_second = own.times(unit("s"), -1)
    if not written.unit or written.unit.dimension != per_second.dimension or written.value <= 0:
        step = "K" if own.is_temperature else f"({own.name})" if "/" in own.name else own.name
        raise ValueError(
            f"'{written}' is not a rate of this channel; write it like 2 {step or 1}/s"
        )
    return written.to(per_second)


def bounds(pair: tuple[Quantity, Quantity] | None, own: Unit) -> tuple[float, float]:
    """A written `[low, high]` in the channel's unit; without one, no bounds."""
    if pair is None:
        return UNBOUNDED
    low, high = (end.to(own) for end in pair)
    if low >= high:
        raise ValueError(f"[{pair[0]}, {pair[1]}] is empty; write the lower end first")
    return low, high


def _output(
    keys: OutputKeys, device: Device, own: Unit, traits: Traits, scaling: tuple[float, float]
) -> Output:
    if not traits.writable:
        raise ValueError("this point cannot be written; remove 'safe', or name a writable one")
    span = (0.0, 1.0) if traits.switch else traits.span or UNBOUNDED
    lowest, highest = sorted(end * scaling[0] + scaling[1] for end in span)
    low, high = bounds(keys.limits, own) if keys.limits else (lowest, highest)
    slack = traits.resolution * abs(scaling[0]) / 2 + 1e-9
    safe = keys.safe.to(own)
    if min(low, safe) < lowest - slack or max(high, safe) > highest + slack:
        raise ValueError(
            f"the device can only take {lowest:g} to {highest:g} {own.name}; "
            "keep 'limits' and 'safe' within that, or check 'scale'"
        )
    if not traits.readable and keys.if_changed not in (None, "restore"):
        raise ValueError("this output cannot be read back, so no change shows; remove 'if_changed'")
    if traits.switch and safe not in (0, 1):
        raise ValueError("this output is a switch; write 'safe: off' or 'safe: on'")
    return Output(
        safe,
        (low, high),
        traits.switch,
        keys.min_on,
        keys.min_off,
        keys.starts_per_hour,
        keys.excludes,
        keys.cools,
        keys.cut_off_by,
        device.read_back_delay if keys.read_back_delay is None else keys.read_back_delay,
        keys.if_changed or device.if_changed,
    )


class GroupKeys(Model):
    """The keys that declare many channels at once.

    A plural key declares the channels `NAME_1`, `NAME_2` and so on. It takes a list with one item
    for each member, in which `0:15` is a run of numbers. The name of the group stands for all its
    members in expressions, in `steady` and in evaluations.
    """

    inputs: Any = None
    """The `input` of each member, like `cDAQ1Mod1/ai0:15`."""
    outputs: Any = None
    """The `output` of each member."""
    registers: Any = None
    """The `register` of each member, like `input 0:7`."""
    points: Any = None
    """The `point` of each member."""
    columns: Any = None
    """In an evaluation file, the `column` of each member, like `"TC1:6"`."""
    heights: Any = None
    """The `height` of each member, or `{first: 65 mm, step: 86 mm}` for evenly spaced ones."""
    calibrations: Any = None
    """The `calibration` of each member."""
    group: Any = None
    """Makes a group of channels and groups that are declared elsewhere, like `[lance, t_in]`."""


PLURALS = tuple(key for key in GroupKeys.model_fields if key != "group")


class EvenHeights(Model):
    """The heights of a group's members, when they are evenly spaced."""

    first: Annotated[float, In("m")]
    """The height of the first member."""
    step: Annotated[float, In("m")]
    """The distance from one member to the next."""


def expand_group(name: str, node: Node) -> dict[str, Node] | None:
    """The members `name_1`, `name_2`, ... of a declaration with plural keys; else None."""
    plurals = [key for key in PLURALS if key in node]
    if not plurals:
        return None
    spaced = isinstance(node["heights"].value, dict)
    lists = {key: _each(node[key]) for key in plurals if not (spaced and key == "heights")}
    count = len(next(iter(lists.values()), ()))
    if spaced and (even := node["heights"].parse(EvenHeights)):
        heights = [f"{even.first + index * even.step:.6f} m" for index in range(count)]
        lists["heights"] = node["heights"].holding(heights).elements()
    if not count:
        node.problem(f"the group '{name}' is empty; list its members, like inputs: 101:119")
    for key, values in lists.items():
        if len(values) != count:
            node[key].problem(f"{len(values)} {key} for {count} channels; give one for each")
    shared = node.without(plurals).value
    return {
        f"{name}_{index + 1}": replace(
            node, value=shared | {k[:-1]: v[index] for k, v in lists.items() if index < len(v)}
        )
        for index in range(count)
    }


def _each(node: Node) -> list[Node]:
    """A list in which `101:119` or `Mod1/ai0:15` stands for a run of items."""
    found = []
    for item in node.value if isinstance(node.value, list) else [node]:
        span = isinstance(item.value, str) and re.fullmatch(r"(.*?)(\d+):(\d+)", item.value)
        if not span:
            found.append(item)
            continue
        prefix, first, last = span[1], int(span[2]), int(span[3])
        if abs(last - first) >= MOST_MEMBERS:
            item.problem(f"'{item.value}' is over {MOST_MEMBERS} channels; check the numbers")
            continue
        step = 1 if last >= first else -1
        numbers = range(first, last + step, step)
        found += [item.holding(f"{prefix}{number}" if prefix else number) for number in numbers]
    return found
