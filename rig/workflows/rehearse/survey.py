"""What a rehearsal learns from the dry run with no fault."""

import bisect
import collections
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rig.engine.controller import Controller
from rig.engine.devices.plant import Fault, Plant
from rig.engine.modes import OVER, Mode
from rig.events import Event, EventKind
from rig.spec.rigs import Rig
from rig.workflows.rehearse.states import Array, StateReader, StepStart

START = -1  # the moment before the first cycle; any other is the number of the cycle just done
_SHORT = 3  # cycles
_READINGS_EVERY, _STATE_EVERY = 10, 200  # cycles
_NOTABLE = 1.0  # K by which the inside of a step must exceed both of its ends
_OUTSTANDING = 0.05  # of the span of a group's readings


@dataclass
class StepPass:
    """One pass through a step."""

    name: str
    position: int
    first: int  # the cycle in which it began
    end: int | None = None  # the cycle in which the next one began


def step_name(place: str, text: str) -> str:
    """A step as a rehearsal shows it."""
    return f"{Path(place).name.removesuffix(':None')} {text}"


class DryRunSurvey:
    """An observer of every cycle of the dry run. Call `finish` before asking it anything."""

    def __init__(self, rig: Rig, reader: StateReader) -> None:
        self._rig, self._reader = rig, reader
        self.passes: list[StepPass] = []
        self.step_starts: list[StepStart] = []  # until a hazard comes about
        self.states: list[Array] = []
        self._names: collections.Counter[str] = collections.Counter()
        self._traced = [*rig.outputs, *(each for each in rig.inputs if each.traits.switch)]
        self._positions = [rig.index[channel.name] for channel in self._traced]
        self._rows: list[list[float]] = []
        self._readings: list[list[float]] = []
        self._running = [START]  # the moments from which a run can be taken up
        self._serial = 0
        self._last_wait: tuple[int, str] | None = None
        self.has_polling = False

    def __call__(self, controller: Controller, plant: Plant) -> None:
        cycle, values, sequencer = len(self._rows), controller.values, controller.sequencer
        assert sequencer
        self._rows.append([values[position] for position in self._positions])
        if cycle % _READINGS_EVERY == 0:
            self._readings.append(values[: len(self._rig.inputs)])
        if cycle % _STATE_EVERY == 0:
            self.states.append(self._reader.read(controller, plant))
        for event in controller.events:
            if event.kind == EventKind.STEP and "place" in event.data:
                self._begin_pass(event, cycle)
        if controller.mode in OVER:
            self._end_pass(cycle)
        elif controller.mode is Mode.RUNNING:
            self._running.append(cycle)
            if sequencer.serial != self._serial:
                self._serial, start = sequencer.serial, self._reader.step_start(controller, plant)
                self.states.append(start.state)
                self.step_starts += [] if plant.hazards() else [start]

    def _begin_pass(self, event: Event, cycle: int) -> None:
        """To the rig, a wait that is repeated at once is one long wait."""
        position = event.data["position"]
        wait = (position, event.text) if event.data["verb"] == "wait" else None
        if wait and wait == self._last_wait:
            self.has_polling = True
            return
        self._last_wait = wait
        self._end_pass(cycle)
        name = self._unique(step_name(event.data["place"], event.text))
        self.passes.append(StepPass(name, position, cycle))

    def _end_pass(self, cycle: int) -> None:
        if self.passes and self.passes[-1].end is None:
            self.passes[-1].end = cycle

    def _unique(self, name: str) -> str:
        self._names[name] += 1
        return f"{name} (pass {self._names[name]})" if self._names[name] > 1 else name

    def finish(self) -> None:
        """The dry run has ended."""
        self._end_pass(len(self._rows))
        self._trace = np.array(self._rows).reshape(len(self._rows), len(self._traced))
        self._sampled = np.array(self._readings)
        self._column = {channel.name: column for column, channel in enumerate(self._traced)}
        safe = [channel.output.safe for channel in self._rig.outputs if channel.output]
        self._effort = np.nan_to_num(np.abs(self._trace[:, : len(safe)] - safe))
        self._load = (self._effort / np.maximum(self._effort.max(axis=0), 1e-30)).sum(axis=1)

    def extremes(self, sensor: str) -> tuple[float, float]:
        """Its lowest and its highest reading."""
        readings = self._sampled[:, self._rig.index[sensor]]
        good = readings[~np.isnan(readings)]
        return (float(good.min()), float(good.max())) if len(good) else (0.0, 0.0)

    def standing_for(self, group: list[str]) -> set[str]:
        """Its first and last sensor, and on either side the one that goes furthest beyond both.

        A limit on a group's highest or lowest reading may rest on that one alone.
        """
        readings = self._sampled[:, [self._rig.index[name] for name in group]]
        lows, highs = zip(*map(self.extremes, group), strict=True)
        found = {group[0], group[-1]}
        for side in (readings, -readings):
            excess = np.nan_to_num(side - np.fmax(side[:, :1], side[:, -1:])).max(axis=0)
            if excess.max() > _OUTSTANDING * (max(highs) - min(lows)):
                found.add(group[int(excess.argmax())])
        return found

    def moments(self, step: StepPass) -> set[int]:
        """Just before a step acts, at its end, and where a long one is at its worst."""
        assert step.end is not None
        cycles = {step.first - 1, step.end - 1}
        if (length := step.end - step.first) > _SHORT:
            off_centre = np.abs(np.linspace(-1e-6, 1e-6, length))
            cycles.add(step.first + int((self._load[step.first : step.end] - off_centre).argmax()))
            cycles |= self._hottest_and_coldest(step.first, step.end)
        return {self._moment_at(cycle) for cycle in cycles}

    def _hottest_and_coldest(self, first: int, end: int) -> set[int]:
        inputs, row = self._rig.inputs, -(-first // _READINGS_EVERY)
        kelvins = [each.unit.factor if each.unit.is_temperature else 0.0 for each in inputs]
        inside = self._sampled[row : -(-end // _READINGS_EVERY)] * kelvins
        found = set()
        for side in (inside, -inside) if inside.size else ():
            excess = np.nan_to_num(side - np.fmax(side[0], side[-1])).max(axis=1)
            if excess.max() > _NOTABLE:
                found.add((row + int(excess.argmax())) * _READINGS_EVERY)
        return found

    def highest_moment(self, output: str, step: StepPass) -> set[int]:
        """When in this step an output is furthest from safe, if the step takes any time."""
        effort = self._effort[step.first : step.end, self._column[output]]
        return {self._moment_at(step.first + int(effort.argmax()))} if len(effort) else set()

    def first_effect(self, fault: Fault, moment: int) -> int | None:
        """The last moment up to which a fault changes nothing; None if it never does.

        A stuck output matters once it is to move, and so does a frozen switch. An output without
        effect matters once it is on.
        """
        if fault.kind not in ("stuck", "frozen", "ineffective") or fault.target not in self._column:
            return moment
        column, since = self._column[fault.target], max(moment, 0)
        if fault.kind == "ineffective" or (fault.kind == "stuck" and moment == START):
            differs = self._effort[since:, column] > 0
        else:
            differs = self._trace[since:, column] != self._trace[since, column]
        if not differs.any():
            return None
        return max(moment, self._moment_at(since + int(differs.argmax()) - 1))

    def _moment_at(self, cycle: int) -> int:
        return self._running[bisect.bisect_right(self._running, cycle) - 1]
