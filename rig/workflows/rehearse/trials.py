"""One trial of a rehearsal: a fault from one moment, followed until its outcome is known."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from rig.engine.assembly import assemble, devices_of
from rig.engine.clock import Pace, run_on_loop
from rig.engine.controller import Controller
from rig.engine.cycling import make_safe, run_cycles
from rig.engine.devices.plant import Fault
from rig.engine.modes import OVER, Mode, Outcome
from rig.engine.steps.base import longest_duration
from rig.errors import InputError
from rig.events import EventKind, ignore
from rig.runs.job import Job
from rig.units import duration_text
from rig.workflows.rehearse.faults import Trouble, is_sensor_fault
from rig.workflows.rehearse.outcomes import (
    AFTER_A_HAZARD,
    Ending,
    TrialResult,
    holding_hazards,
    judge,
)
from rig.workflows.rehearse.plan import Checkpoint, RehearsalPlan
from rig.workflows.rehearse.states import (
    ALIKE,
    Array,
    Place,
    StateReader,
    are_alike,
    integrals_of_wait,
    waited_since,
)

GUARDIAN_DELAY = 3.0  # s: the longest that the guardian may take
OUT_OF_TIME = "the time limit was reached"
_LONGEST = 20  # times the sequence's own longest duration, which counts no retries and no pauses
_CLOCK_EVERY = 500  # cycles
_MARKS = 50  # in a wait as long as the dry run, at which trials are compared
_FEWEST_BETWEEN_MARKS = 20  # cycles


class KnownCourse(NamedTuple):
    """A state from which a trial went on, and what came of that."""

    state: Array
    fault_value: float  # what the broken sensor read, or what the broken output did
    result: TrialResult


class TrialReport(NamedTuple):
    """A finished trial."""

    result: TrialResult
    courses: list[tuple[Place, KnownCourse]]  # for later trials of the same fault
    cycles: int


Courses = Mapping[Place, Sequence[KnownCourse]]


class Trials:
    """A runner of one plan's trials, one after another on the same plant."""

    def __init__(self, job: Job, plan: RehearsalPlan, deadline: float = math.inf) -> None:
        """`deadline` is on the wall clock, which worker processes share."""
        assert job.sequence
        self.job, self.plan, self.deadline = job, plan, deadline
        self.steps, self.plant, self.reader = job.sequence.steps, job.new_plant(), StateReader(job)
        self.longest = _LONGEST * max(longest_duration(self.steps), plan.duration, 86400.0)
        self.mark_every = max(plan.duration / _MARKS, _FEWEST_BETWEEN_MARKS * job.rig.cycle)
        self.without_fault = {
            place: [KnownCourse(state, math.nan, plan.result)] for place, state in plan.step_starts
        }

    def run(self, trouble: Trouble, moment: int, known: Courses) -> TrialReport:
        """Follow a fault. Where it meets a `known` course of that fault, it shares its result."""
        if time.time() > self.deadline:
            return TrialReport(TrialResult(doubt=OUT_OF_TIME), [], 0)
        checkpoint = self.plan.checkpoints[moment]
        self.plant.restore(checkpoint.plant)
        trial = _RunningTrial(self, trouble, known)
        try:
            ending = run_on_loop(trial.follow(checkpoint), virtual=True)
            result = trial.joined or judge(self.job, self.plant, trouble, ending)
        except InputError as error:
            ending = Ending(0.0, cut_short=f"the simulation cannot go on: {error}")
            result = judge(self.job, self.plant, trouble, ending)
        courses = [(place, KnownCourse(state, x, result)) for place, state, x in trial.passed]
        return TrialReport(result, courses, trial.cycles)


class _RunningTrial:
    def __init__(self, trials: Trials, trouble: Trouble, known: Courses) -> None:
        self._trials, self._trouble, self._known = trials, trouble, known
        self._plant = trials.plant
        self.passed: list[tuple[Place, Array, float]] = []
        self.joined: TrialResult | None = None
        self.cycles = 0
        self._pause = self._cut_short = ""
        self._stop_at = math.inf
        self._lasting: tuple[str, ...] = ()
        self._serial = -1
        self._wait_began = self._next_mark = math.inf
        self._comparable_from = -math.inf

    async def follow(self, checkpoint: Checkpoint) -> Ending:
        rig, plant, trouble = self._trials.job.rig, self._plant, self._trouble
        if trouble == "PC dead":
            return Ending(checkpoint.time)
        if trouble == "controller killed":
            pace = Pace(max(checkpoint.time, 0.0) + GUARDIAN_DELAY)
            await make_safe(rig, devices_of(rig, plant), ignore, pace, Outcome("stopped"))
            return Ending(pace.now(), "the guardian shuts down")
        controller = assemble(rig, self._trials.steps, plant)
        if checkpoint.controller:
            controller.restore(checkpoint.controller, checkpoint.time, after_gap=False)
        if isinstance(trouble, Fault):
            plant.inject(trouble)
            if trouble.kind == "frozen":  # no state shows how soon it will be found
                unseen_for = controller.scanner.time_to_find_frozen(trouble.target)
                self._comparable_from = checkpoint.time + unseen_for
        else:
            controller.stop("the shutdown runs")
        pace = Pace(checkpoint.time + rig.cycle)
        await run_cycles(controller, pace, lambda: self._after_cycle(controller), exact=True)
        ending = Ending.of(controller, self._pause)
        return replace(ending, cut_short=ending.cut_short or self._cut_short, lasting=self._lasting)

    def _after_cycle(self, controller: Controller) -> None:
        self.cycles += 1
        for event in controller.events:
            if event.kind == EventKind.PAUSE:
                self._pause = self._pause or event.text
        controller.events.clear()
        mode, sequencer = controller.mode, controller.sequencer
        assert sequencer
        if mode in OVER:
            if mode is Mode.WATCHING:
                controller.stop("")
        elif self._plant.hazards():
            self._stop_at = min(self._stop_at, controller.now + AFTER_A_HAZARD)
            if controller.now >= self._stop_at:
                self._lasting = holding_hazards(self._plant)
                controller.stop("")
        elif sequencer.serial != self._serial and mode is Mode.RUNNING:
            # A trial that is taken up inside a step is not at that step's start.
            is_start = self._serial >= 0 or sequencer.serial > 0
            self._serial, self._wait_began = sequencer.serial, waited_since(controller)
            self._set_next_mark(controller)
            if is_start:
                self._look_for_known_course(controller, ())
        elif controller.context.progress.clock >= self._next_mark and mode is Mode.RUNNING:
            if waited_since(controller) == self._wait_began:  # a pause may have begun it anew
                mark = round((self._next_mark - self._wait_began) / self._trials.mark_every)
                self._look_for_known_course(controller, (-mark, *integrals_of_wait(controller)))
            self._wait_began = waited_since(controller)
            self._set_next_mark(controller)
        elif self.cycles % _CLOCK_EVERY == 0:
            if time.time() > self._trials.deadline:
                self._cut_short = OUT_OF_TIME
            elif controller.now > self._trials.longest:
                self._cut_short = f"the run had not ended after {duration_text(controller.now)}"
            if self._cut_short:
                controller.end(Outcome("stopped"))

    def _set_next_mark(self, controller: Controller) -> None:
        began, every = self._wait_began, self._trials.mark_every
        waited = max(controller.context.progress.clock - began, 0.0)
        self._next_mark = began + (math.floor(waited / every + 1e-6) + 1) * every

    def _look_for_known_course(self, controller: Controller, progress: Place) -> None:
        trials, plan, fault = self._trials, self._trials.plan, self._trouble
        assert isinstance(fault, Fault)
        if trials.job.black_boxes:  # equal outputs do not show that their insides are alike
            return
        if controller.now < self._comparable_from:
            return
        place, state = trials.reader.step_start(controller, self._plant)
        place += progress
        courses, value, slack = list(self._known.get(place, ())), math.nan, 0.0
        if fault.kind == "stuck":
            value = self._plant.truth()[fault.target]
        elif is_sensor_fault(fault) and place[0] > plan.sensors[fault.target].read_until:
            courses += trials.without_fault.get(place, ())
        elif is_sensor_fault(fault):
            value = controller.values[controller.rig.index[fault.target]]
            slack = ALIKE * plan.reading_spans[fault.target]
        for course in courses:
            both_bad = math.isnan(value) and math.isnan(course.fault_value)
            if (both_bad or abs(value - course.fault_value) <= slack) and are_alike(
                state, course.state, plan.tolerances
            ):
                self.joined = course.result
                controller.end(Outcome("stopped"))
                return
        self.passed.append((place, state, value))
