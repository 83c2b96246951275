"""Which faults to try in which step, and the checkpoints of one dry run from which to try them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from rig.engine.assembly import assemble
from rig.engine.clock import Pace, run_on_loop
from rig.engine.controller import Controller
from rig.engine.cycling import run_cycles
from rig.engine.devices.plant import Fault, Plant
from rig.engine.modes import Mode, Outcome
from rig.engine.steps.base import Begin, End, Step
from rig.errors import InputError
from rig.events import StopCause
from rig.runs.job import Job
from rig.workflows.rehearse.faults import (
    Trouble,
    describe,
    is_sensor_fault,
    single_faults,
)
from rig.workflows.rehearse.outcomes import Ending, TrialResult, judge
from rig.workflows.rehearse.readers import Readers, SensorUse
from rig.workflows.rehearse.states import Array, StateReader, StepStart
from rig.workflows.rehearse.survey import START, DryRunSurvey, StepPass, step_name

Selection = Callable[[str, str], bool]  # a fault's name and a step's: whether to try that case


@dataclass(frozen=True)
class Checkpoint:
    """The dry run at one moment."""

    time: float  # of the last cycle
    controller: Any  # None before the first cycle
    plant: Any


@dataclass(frozen=True)
class PlannedCase:
    """One fault in one pass of a step."""

    step: str
    moments: tuple[int | None, ...]  # from which to follow it; None stands for the dry run itself
    can_only_stop: bool  # nothing but trips and warnings reads the broken sensor


@dataclass(frozen=True)
class RehearsalPlan:
    """All that the trials of a rehearsal need."""

    cases: Mapping[Trouble, tuple[PlannedCase, ...]]
    checkpoints: Mapping[int, Checkpoint]
    steps: tuple[str, ...]
    sensors: Mapping[str, SensorUse]
    thinned_groups: tuple[str, ...]
    has_polling: bool  # a wait is repeated at once, and is tried as one
    reading_spans: Mapping[str, float]
    tolerances: Array  # within which two states are alike
    # Of the dry run with no fault:
    outcome: Outcome
    skipped: tuple[str, ...]  # the steps that it left out, in points that it gave up
    duration: float
    result: TrialResult
    step_starts: tuple[StepStart, ...]

    @property
    def complete(self) -> bool:
        """Whether the dry run with no fault went through every step."""
        return not (self.stops_early or self.skipped)

    @property
    def stops_early(self) -> bool:
        """Whether the dry run with no fault ended before its last step."""
        return self.outcome.status not in ("completed", "failed")


def make_plan(job: Job, only: Selection | None = None) -> RehearsalPlan:
    """Dry-run twice: to choose the moments, and to take their checkpoints."""
    assert job.sequence
    reader = StateReader(job)
    survey, readers = DryRunSurvey(job.rig, reader), Readers(job.rig, job.sequence.steps)

    def observe(controller: Controller, plant: Plant) -> None:
        survey(controller, plant)
        readers(controller)

    controller, plant = _dry_run(job, observe)
    if controller.outcome.cause is StopCause.INTERNAL_ERROR:
        raise InputError(f"nothing can be rehearsed: {controller.outcome.reason}")
    survey.finish()
    sensors, thinned = readers.sensor_uses(survey.standing_for)
    extremes = {name: survey.extremes(name) for name in sensors}
    moments = [survey.moments(step) for step in survey.passes]
    cases = {
        trouble: tuple(
            case
            for step, own in zip(survey.passes, moments, strict=True)
            if only is None or only(describe(trouble), step.name)
            if (case := _plan_case(trouble, step, own, survey, sensors))
        )
        for trouble in single_faults(job.rig, extremes)
    }
    wanted = {n for row in cases.values() for case in row for n in case.moments if n is not None}
    return RehearsalPlan(
        cases={trouble: row for trouble, row in cases.items() if row},
        checkpoints=_checkpoints(job, wanted),
        steps=tuple(step.name for step in survey.passes),
        sensors=sensors,
        thinned_groups=tuple(thinned),
        has_polling=survey.has_polling,
        reading_spans={name: high - low for name, (low, high) in extremes.items()},
        tolerances=reader.tolerances(survey.states),
        outcome=controller.outcome,
        skipped=_skipped(job.sequence.steps, survey),
        duration=controller.now,
        result=judge(job, plant, "no fault", Ending.of(controller)),
        step_starts=tuple(survey.step_starts),
    )


def _skipped(steps: tuple[Step, ...], survey: DryRunSurvey) -> tuple[str, ...]:
    reached = {each.position for each in survey.passes}
    left_out = (
        step_name(step.place, step.text)
        for position, step in enumerate(steps)
        if position not in reached and not (isinstance(step, Begin | End) or step.judges_point)
    )
    return tuple(dict.fromkeys(left_out))


def _plan_case(
    trouble: Trouble,
    step: StepPass,
    moments: set[int],
    survey: DryRunSurvey,
    sensors: Mapping[str, SensorUse],
) -> PlannedCase | None:
    if not isinstance(trouble, Fault):
        return PlannedCase(step.name, tuple(sorted(moments)), False)
    can_only_stop = False
    if trouble.kind == "stuck":
        moments = moments | survey.highest_moment(trouble.target, step)
    if is_sensor_fault(trouble):
        use = sensors[trouble.target]
        if step.position > use.read_until:
            return None
        can_only_stop = step.position > use.steers_until and trouble.kind != "open"
    effects = (survey.first_effect(trouble, moment) for moment in sorted(moments))
    return PlannedCase(step.name, tuple(dict.fromkeys(effects)), can_only_stop)


def _checkpoints(job: Job, moments: set[int]) -> dict[int, Checkpoint]:
    taken = {START: Checkpoint(-job.rig.cycle, None, job.new_plant().snapshot())}
    cycle, last = START, max(moments, default=START)

    def take(controller: Controller, plant: Plant) -> None:
        nonlocal cycle
        if (cycle := cycle + 1) in moments:
            taken[cycle] = Checkpoint(controller.now, controller.snapshot(), plant.snapshot())
        if cycle >= last:
            controller.stop("every checkpoint is taken")

    _dry_run(job, take)
    return taken


def _dry_run(job: Job, observe: Callable[[Controller, Plant], None]) -> tuple[Controller, Plant]:
    assert job.sequence
    plant = job.new_plant()
    controller = assemble(job.rig, job.sequence.steps, plant)

    def after_cycle() -> None:
        observe(controller, plant)
        controller.events.clear()
        if controller.mode is Mode.WATCHING:
            controller.stop("")

    async def run() -> None:
        await run_cycles(controller, Pace(), after_cycle, exact=True)

    run_on_loop(run(), virtual=True)
    return controller, plant
