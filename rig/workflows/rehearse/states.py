"""The state of a simulated run as numbers, by which two runs are known to go on alike."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rig.engine.controller import Controller
from rig.engine.devices.plant import Plant
from rig.engine.steps.wait import Wait, WaitUntil
from rig.expressions.search import expressions_in
from rig.runs.job import Job

Array = NDArray[np.float64]
# The sequencer's position, the open blocks' passes, the tracks, the timers, and a wait's progress.
Place = tuple[int, ...]
ALIKE = 0.01  # of the span that a quantity has in the dry run
_DEMANDS_ALIKE = 0.03  # a loop's demand carries its sensor's noise


class StepStart(NamedTuple):
    """A run as one of its steps begins."""

    place: Place
    state: Array


class StateReader:
    """A reader of all that bears on a run's future, apart from its fault."""

    def __init__(self, job: Job) -> None:
        assert job.sequence
        rig, steps = job.rig, job.sequence.steps
        # A modulated output goes on and off; its loop's demand says more.
        modulated = {name for loop in rig.loops.values() if loop.measure for name in loop.drives}
        kept = [
            channel
            for channel in rig.channels.values()
            if channel.role != "input" and channel.name not in modulated
            if not channel.formula or channel.formula.stateful
        ]
        self._positions = [rig.index[channel.name] for channel in kept]
        self._shares = [_DEMANDS_ALIKE if each.role == "demand" else ALIKE for each in kept]
        self._inputs = [channel.name for channel in rig.inputs]
        self._time_matters = any(
            expression.reads_time for expression in expressions_in((rig, steps, job.simulation))
        ) or any(isinstance(step, Wait) and step.since_phase for step in steps)

    def read(self, controller: Controller, plant: Plant) -> Array:
        """The state after a cycle."""
        offsets = controller.scanner.offsets
        return np.array(
            [
                *(controller.values[position] for position in self._positions),
                *(offsets.get(name, 0.0) for name in self._inputs),
                controller.now if self._time_matters else 0.0,
                *plant.state(),
            ]
        )

    def step_start(self, controller: Controller, plant: Plant) -> StepStart:
        """The place and the state, after a cycle in which a step began."""
        assert controller.sequencer
        passes = (block["passes"] for block in controller.sequencer.snapshot()["blocks"])
        tracks = sorted(position for position, _ in controller.context.progress.tracks.values())
        place = controller.sequencer.position, *passes, *tracks, *_timers(controller)
        return StepStart(place, self.read(controller, plant))

    def tolerances(self, states: list[Array]) -> Array:
        """How far two states may differ and be alike, from states all through the dry run."""
        lowest, highest = np.fmin.reduce(states), np.fmax.reduce(states)
        shares = np.full(len(lowest), ALIKE)
        shares[: len(self._shares)] = self._shares
        offsets = slice(len(self._shares), len(self._shares) + len(self._inputs))
        shares[offsets] = 0.1  # they come from noisy means, and are small
        found: Array = np.nan_to_num(shares * (highest - lowest) + 1e-6 * np.abs(highest))
        return found + 1e-9


def _timers(controller: Controller) -> Place:
    """How far each alarm that can stop the run has come: a younger fault has longer to do harm."""
    rig, judgements = controller.rig, controller.interlocks.judgements(controller.now)
    held = (judgements[each.name].held_for for each in rig.interlocks if each.action != "warn")
    cycles = (-1 if seconds is None else round(seconds / rig.cycle) for seconds in held)
    return (*cycles, *controller.loops.blocks_without_response())


def waited_since(controller: Controller) -> float:
    """When the wait that is under way began, on the sequence's clock; infinite in other steps.

    The wait of a user's function does not count, as no state shows what the function remembers.
    """
    sequencer = controller.sequencer
    if sequencer is None or not isinstance(sequencer.step, Wait | WaitUntil):
        return math.inf
    if sequencer.steps[sequencer.position].runs_user_code:
        return math.inf
    return float(sequencer.snapshot()["state"].get("began", math.inf))


def integrals_of_wait(controller: Controller) -> Place:
    """The integrals in the condition of the wait under way, as whole numbers of small shares."""
    sequencer = controller.sequencer
    if sequencer is None or not isinstance(step := sequencer.step, WaitUntil):
        return ()
    cells = zip(step.condition.stateful, sequencer.snapshot()["state"]["memory"], strict=True)
    sums = (cell[0] for kind, cell in cells if kind == "integral" and cell)
    return tuple(round(math.asinh(1e9 * each) / ALIKE) for each in sums)


def are_alike(one: Array, other: Array, tolerances: Array) -> bool:
    """Whether two states agree in every quantity. No value agrees only with no value."""
    return bool(((np.abs(one - other) <= tolerances) | (np.isnan(one) & np.isnan(other))).all())
