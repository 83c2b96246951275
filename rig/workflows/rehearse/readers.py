"""What reads each sensor in the dry run, and up to which step.

Until something reads it, a run with a broken sensor is the dry run itself. So a loop that is off
in the dry run is off in that run too, and is no reason to try the fault.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from rig.engine.controller import Controller
from rig.engine.steps.base import Begin, Step
from rig.engine.steps.check import Check
from rig.spec.rigs import Rig

_LARGE_GROUP = 5


@dataclass(frozen=True)
class SensorUse:
    """The last positions in a sequence at which a sensor matters."""

    read_until: float
    steers_until: float  # after this only trips and warnings read it; -1 if nothing else does


class _SensorReader(NamedTuple):
    channels: tuple[str, ...]
    until: float  # its last position
    steers: bool = True  # it can do more than stop the run


class Readers:
    """An observer of every cycle of the dry run."""

    def __init__(self, rig: Rig, steps: tuple[Step, ...]) -> None:
        self._rig, self._steps = rig, steps
        self._horizons = _horizons(steps)
        # The last position at which each loop runs, each output is on, and each track is kept.
        self._loops: dict[str, float] = {}
        self._outputs: dict[str, float] = {}
        self._tracks: dict[int, float] = {}

    def __call__(self, controller: Controller) -> None:
        assert controller.sequencer
        gate, horizon = controller.gate, self._horizons[controller.sequencer.position]
        # A horizon never falls as the run goes on, so the latest is the furthest.
        for name in controller.loops.setpoints:
            self._loops[name] = horizon
        for name, safe in gate.safe.items():
            if gate.wanted[name] != safe or gate.is_on(name):
                self._outputs[name] = horizon
        for position, _ in controller.context.progress.tracks.values():
            self._tracks[position] = horizon

    def sensor_uses(
        self, standing_for: Callable[[list[str]], set[str]]
    ) -> tuple[dict[str, SensorUse], list[str]]:
        """Each sensor that matters, and the large groups of which only some stand for the rest."""
        rig = self._rig
        uses: dict[str, SensorUse] = {}
        read_with: dict[str, set[tuple[str, ...]]] = {}
        for names, until, steers in dict.fromkeys([*self._of_rig(), *self._of_steps()]):
            for channel in rig.sources(names):
                if channel.role == "input":
                    known = uses.get(channel.name, SensorUse(-1, -1))
                    uses[channel.name] = SensorUse(
                        max(known.read_until, until),
                        max(known.steers_until, until if steers else -1),
                    )
                    read_with.setdefault(channel.name, set()).add(names)
        thinned = []
        for group, members in sorted(rig.scope.groups.items(), key=lambda item: -len(item[1])):
            alike = [n for n in members if n in uses and read_with[n] == read_with.get(members[0])]
            if len(alike) >= _LARGE_GROUP:
                thinned.append(group)
                rest = set(alike) - standing_for(alike)
                uses = {name: use for name, use in uses.items() if name not in rest}
        return uses, thinned

    def _of_rig(self) -> Iterator[_SensorReader]:
        rig, on_until = self._rig, dict(self._outputs)
        yield from (_SensorReader(rig.loops[name].channels, at) for name, at in self._loops.items())
        yield from (_SensorReader(model.reads, math.inf) for model in rig.models.values())
        for step in rig.shutdown:
            yield _SensorReader(step.until.channels if step.until else (), math.inf)
            for name, value in step.values:
                if (output := rig.channels[name].output) and value != output.safe:
                    on_until[name] = math.inf
        for each in rig.interlocks:
            if each.action != "block":
                yield _SensorReader(each.condition.channels, math.inf, each.action == "pause")
            elif lasts := [on_until[name] for name in each.outputs if name in on_until]:
                yield _SensorReader(each.condition.channels, max(lasts))

    def _of_steps(self) -> Iterator[_SensorReader]:
        for position, step in enumerate(self._steps):
            until = self._tracks.get(position, self._horizons[position])
            yield _SensorReader(_read_by(step, self._rig), until)


def _horizons(steps: tuple[Step, ...]) -> list[int]:
    """For each position, and for the end, the furthest one from which a run can come back to it."""
    horizons, repeats_until = [], 0
    for position, step in enumerate(steps):
        if isinstance(step, Begin) and step.kind != "phase":
            repeats_until = max(repeats_until, position + step.length)
        horizons.append(max(position, repeats_until))
    return [*horizons, len(steps)]


def _read_by(step: Step, rig: Rig) -> tuple[str, ...]:
    if step.runs_user_code:
        return tuple(channel.name for channel in rig.inputs)
    if isinstance(step, Check):
        return step.condition.channels
    if isinstance(step, Begin):
        return step.until.channels if step.until else ()
    return step.channels
