"""What may be written under `loops`, and the frozen objects that it becomes."""

import math
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import Field

from rig.spec.channels import UNBOUNDED, Output
from rig.spec.expressions import Expression
from rig.spec.fields import Amount, ChannelName, Formula, In, Model, Period, Seconds, Text


class SchedulePointKeys(Model):
    at: Amount
    gain: Any
    integral: Period | None = None
    derivative: Seconds | None = None


class ScheduleKeys(Model):
    by: ChannelName
    points: tuple[SchedulePointKeys, ...]


class TuneKeys(Model):
    """The options of `rig tune`, which a loop may carry as its own defaults."""

    set: dict[str, Any] = Field(default_factory=dict)
    start: Amount | None = Field(default=None, alias="from")
    step: Amount | None = None
    max_change: Amount | None = None
    supply: ChannelName | None = None
    flow: ChannelName | None = None
    response: Period | None = None


class PidKeys(Model):
    measure: ChannelName
    drive: Text
    description: Text = ""
    gain: Any = None
    integral: Any = None
    derivative: Any = None
    schedule: ScheduleKeys | None = None
    reverse: bool = False
    feed_forward: Any = None
    lead: Seconds = 0.0
    weight: Annotated[float, Field(ge=0, le=1)] = 1.0
    ramp: Any = None
    limits: tuple[Amount, Amount] | None = None
    output_limits: tuple[Amount, Amount] | None = None
    output_rate: Any = None
    period: Period | None = None
    cool: Text | None = None
    dead_band: Annotated[float, In("%")] = 0.0
    tune: TuneKeys | None = None


class TriggerKeys(Model):
    on_when: Formula
    off_when: Formula | None = None
    lasting: Seconds = Field(0.0, alias="for")


class OnOffKeys(Model):
    drive: Text
    description: Text = ""
    triggers: tuple[TriggerKeys, ...]


@dataclass(frozen=True)
class Actuator:
    """An output as a loop sees it. The pulse lengths matter only for a switch."""

    name: str
    output: Output
    shortest_on: float = 0.0
    shortest_off: float = 0.0


@dataclass(frozen=True)
class Schedule:
    by: str
    at: tuple[float, ...]  # rising
    settings: tuple[tuple[float, float, float], ...]  # gain, integral time, derivative time
    as_written: tuple[float, ...]  # `at` in the file's order


@dataclass(frozen=True)
class Trigger:
    on_when: Expression
    off_when: Expression | None  # None: as soon as `on_when` no longer holds
    lasting: float


@dataclass(frozen=True)
class Loop:
    """A PID loop, or with `measure` None an on/off loop, which has `triggers` instead."""

    name: str
    measure: str | None
    drives: tuple[str, ...]  # the outputs that it ends up writing, through a cascade too
    channels: tuple[str, ...]  # all that it reads
    limits: tuple[float, float] = UNBOUNDED  # of the set point
    output_limits: tuple[float, float] = UNBOUNDED  # of the demand
    actuators: tuple[Actuator, ...] = ()  # one; two for a split range; none if `inner` is set
    inner: str | None = None
    settings: tuple[Expression, ...] = ()  # gain, integral time (0 for none), derivative time
    schedule: Schedule | None = None
    reverse: bool = False
    feed_forward: Expression | None = None
    lead: float = 0.0
    weight: float = 1.0
    ramp: float = math.inf  # per second
    output_rate: float = math.inf  # per second
    period: float | None = None
    dead_band: float = 0.0
    tune: TuneKeys | None = None
    triggers: tuple[Trigger, ...] = ()

    @property
    def driven(self) -> str:
        """The channel that a positive demand moves: an output, or an inner loop's set point."""
        return self.inner or self.drives[0]

    @property
    def demand(self) -> str:
        """The name of the channel that records a PID loop's demand."""
        return f"{self.name}.output"
