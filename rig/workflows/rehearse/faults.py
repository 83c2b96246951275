"""The single faults of a rehearsal."""

from collections.abc import Iterator, Mapping
from typing import Literal, TypeGuard

from rig.engine.devices.plant import Fault
from rig.spec.channels import Channel
from rig.spec.rigs import Rig

Trouble = Fault | Literal["run stopped", "controller killed", "PC dead", "no fault"]
DRIFT_KELVIN = 30.0  # what is no temperature drifts by its largest value in the dry run
DRIFT_TIME = 600.0  # s


def describe(trouble: Trouble) -> str:
    """The name of a row of the matrix."""
    if not isinstance(trouble, Fault):
        return trouble
    if trouble.kind == "drifting":
        return f"{trouble.target} drifting {'high' if trouble.rate > 0 else 'low'}"
    return f"{trouble.target} {'without effect' if trouble.kind == 'ineffective' else trouble.kind}"


def is_sensor_fault(trouble: Trouble) -> TypeGuard[Fault]:
    """Whether it changes one reading, and nothing else."""
    return isinstance(trouble, Fault) and trouble.kind not in ("silent", "stuck", "ineffective")


def single_faults(rig: Rig, extremes: Mapping[str, tuple[float, float]]) -> Iterator[Trouble]:
    """Every fault to try. `extremes` has the lowest and highest reading of each sensor to break."""
    for channel in rig.inputs:
        if (name := channel.name) in extremes:
            yield from (Fault("open", name), Fault("frozen", name))
            if not channel.traits.switch:
                yield from _drifts(channel, *extremes[name])
                yield Fault("reset" if channel.traits.counter else "reversed", name)
            if channel.traits.counter or channel.max_rate:
                yield Fault("spike", name)
            if channel.unit.is_temperature and not channel.unit.delta:
                yield Fault("fallen out", name)
    yield from (Fault("silent", name) for name, device in rig.devices.items() if device.channels)
    for channel in rig.outputs:
        yield from (Fault("stuck", channel.name), Fault("ineffective", channel.name))
    yield from ("run stopped", "controller killed", "PC dead")


def _drifts(channel: Channel, lowest: float, highest: float) -> Iterator[Fault]:
    """A drift that left the channel's range would be noticed, so these stop just inside it."""
    size = max(abs(lowest), abs(highest)) or 1.0
    if channel.unit.is_temperature:
        size = DRIFT_KELVIN / channel.unit.factor
    low, high = channel.range
    rate = size / DRIFT_TIME
    yield Fault("drifting", channel.name, -rate, max(lowest - size, low + size / 20))
    yield Fault("drifting", channel.name, rate, min(highest + size, high - size / 20))
