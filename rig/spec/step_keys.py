"""The keys of each step, as written in a sequence file."""

from typing import Annotated, Any, Literal

from pydantic import Field

from rig.spec.fields import (
    Amount,
    ChannelName,
    ChannelNames,
    Condition,
    Count,
    In,
    Model,
    Period,
    Seconds,
    Text,
)
from rig.spec.steps import OnFailure

Named = Annotated[dict[str, Any], Field(min_length=1)]
Steps = Annotated[list[Any], Field(min_length=1)]


class RampKeys(Model):
    to: Named
    over: Period | None = None
    rate: Amount | None = None


class FollowKeys(Model):
    table: Text
    set: Named
    time: int | str = 1
    between: Literal["linear", "hold"] = "linear"


class WaitKeys(Model):
    until: Condition | None = None
    at: Seconds | None = None
    timeout: Period | None = None
    lasting: Seconds = Field(0.0, alias="for")
    on_timeout: Literal["fail", "continue"] = "fail"


class BandKeys(Model):
    mean: Amount | None = None
    single: Amount | None = None


class SteadyKeys(Model):
    within: dict[str, Amount] = Field(default_factory=dict)
    bands: dict[str, BandKeys] = Field(default_factory=dict)
    window: Period | None = None
    slowest: Period | None = None
    timeout: Period


class MeasureKeys(Model):
    seconds: Period = Field(alias="for")
    label: Text = ""
    retakes: Count = 3


class ZeroKeys(Model):
    channels: Annotated[tuple[ChannelNames, ...], Field(min_length=1)]
    seconds: Period = Field(alias="for")
    largest: Annotated[float, In("K", difference=True, positive=True)] = 2.0


class CheckKeys(Model):
    that: Condition
    name: Text = ""


class PromptKeys(Model):
    text: Text
    into: ChannelName | None = None
    simulate: Any = None
    timeout: Period = 3600.0


class CallKeys(Model):
    function: Text
    arguments: dict[str, Any] = Field(default_factory=dict, alias="with")
    timeout: Period | None = None


class IncludeKeys(Model):
    file: Text
    arguments: dict[str, Any] = Field(default_factory=dict, alias="with")


class PhaseKeys(Model):
    name: Text
    steps: Steps


class RepeatKeys(Model):
    times: Annotated[int, Field(ge=0, le=1_000_000)]
    until: Condition | None = None
    steps: Steps


class SweepKeys(Model):
    over: dict[str, Any] = Field(default_factory=dict)
    rows: list[Named] = Field(default_factory=list)
    retries: Count = 0
    on_failure: OnFailure | None = None
    steps: Steps


class RangeKeys(Model):
    first: Amount = Field(alias="from")
    last: Amount = Field(alias="to")
    step: Amount


# Each step's keys, and the key that a lone value stands for (`measure: 5 min`).
STEP_KEYS: dict[str, tuple[type[Model] | None, str | None]] = {
    "set": (None, None),
    "track": (None, None),
    "ramp": (RampKeys, None),
    "follow": (FollowKeys, None),
    "wait": (WaitKeys, None),
    "steady": (SteadyKeys, None),
    "measure": (MeasureKeys, "for"),
    "zero": (ZeroKeys, None),
    "check": (CheckKeys, "that"),
    "prompt": (PromptKeys, "text"),
    "call": (CallKeys, "function"),
    "include": (IncludeKeys, "file"),
    "phase": (PhaseKeys, None),
    "repeat": (RepeatKeys, None),
    "sweep": (SweepKeys, None),
}
