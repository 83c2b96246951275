"""Dry runs under every single fault, judged on the plant's true values."""

import contextlib
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

from rig.errors import InputError
from rig.runs.job import Job
from rig.runs.time_scales import with_time_scales
from rig.units import quantity, unit
from rig.workflows.rehearse.cases import Case, CaseVerdict, case_of
from rig.workflows.rehearse.faults import Trouble
from rig.workflows.rehearse.outcomes import TrialResult
from rig.workflows.rehearse.plan import PlannedCase, RehearsalPlan, Selection, make_plan
from rig.workflows.rehearse.schedule import Scheduler
from rig.workflows.rehearse.states import ALIKE

WHOLE_RUN = "the whole run"
ONLY_STOPS = "it can do no more than stop the run, and every stop is safe"


@dataclass(frozen=True)
class Rehearsal:
    """The cases of a rehearsal, and its verdict."""

    name: str
    cases: tuple[Case, ...]  # the first has no fault
    notes: tuple[str, ...]  # what the verdict does and does not cover
    complete: bool  # false if even the run with no fault leaves steps out, which then went untried
    has_hazards: bool = True
    steps: tuple[str, ...] = ()

    @property
    def safe(self) -> bool:
        """Whether every case is known to be safe."""
        return all(case.safe for case in self.cases)

    @property
    def verdict(self) -> CaseVerdict:
        """Unsafe if any case is; safe if all are, and every step was reached."""
        if self.count("unsafe"):
            return "unsafe"
        return "safe" if self.safe and self.complete else "undecided"

    def count(self, verdict: CaseVerdict) -> int:
        """How many cases have this verdict."""
        return sum(case.verdict == verdict for case in self.cases)

    @property
    def headline(self) -> str:
        """The verdict in one line."""
        counts = f"{self.count('safe')} of {len(self.cases)} simulated cases end safe"
        for verdict in ("unsafe", "undecided"):
            counts += f", {count} {verdict}" if (count := self.count(verdict)) else ""
        if not self.has_hazards:
            return f"No hazards are declared, so only the outputs' end state was judged: {counts}."
        word = "Safe at the moments tried" if self.verdict == "safe" else self.verdict.capitalize()
        doubted = {case.fault for case in self.cases if not case.safe}
        harmless = (case for case in self.cases if case.fault not in doubted)
        stuck = " or ".join(dict.fromkeys(name for case in harmless for name in case.stuck_on))
        rest = (
            f" If {stuck} sticks on, nothing stops it; at the levels of this run, "
            "no declared hazard follows."
        )
        return f"{word}: {counts}.{rest if stuck else ''}"

    def findings(self, verdict: CaseVerdict = "unsafe") -> list[tuple[Case, int]]:
        """The worst case of each fault with this verdict, and at how many steps it has it."""
        by_fault: dict[str, list[Case]] = {}
        for case in self.cases:
            if case.verdict == verdict and not _repeats(case, self.cases[0]):
                by_fault.setdefault(case.fault, []).append(case)
        worst = [(max(cases, key=_severity), len(cases)) for cases in by_fault.values()]
        return sorted(worst, key=lambda pair: _severity(pair[0]), reverse=True)

    def as_dict(self) -> dict[str, object]:
        """The rehearsal, as `rig rehearse --json` prints it."""
        return {
            "simulated": True,
            "safe": self.safe,
            "verdict": self.verdict,
            "headline": self.headline,
            "complete": self.complete,
            "notes": list(self.notes),
            "cases": [case.as_dict() for case in self.cases],
        }


def _severity(case: Case) -> tuple[float, int]:
    return max(case.hazards.values(), default=-1.0), len(case.left_on)


def _repeats(case: Case, without_fault: Case) -> bool:
    """Whether all its harm comes about with no fault too, so that the fault is not to blame."""
    if case.fault == without_fault.fault or case.left_on or not case.hazards:
        return False
    return set(case.hazards) <= set(without_fault.hazards)


class RehearsalObserver(Protocol):
    """Something that follows a rehearsal while it runs."""

    def progress(self, done: int, total: int) -> None:
        """So many trials have ended."""

    def found(self, case: Case) -> None:
        """The first unsafe case of a fault."""


def time_limit(written: str | float | None) -> float:
    """The seconds of a limit such as "10 min". Raises InputError."""
    try:
        seconds = math.inf if written is None else quantity(written).to(unit("s"))
    except ValueError as error:
        raise InputError(f"the limit '{written}' is no time: {error}") from None
    if not seconds > 0:
        raise InputError(f"the limit '{written}' leaves no time; write one like \"10 min\"")
    return seconds


def rehearse_job(
    job: Job,
    workers: int = 1,
    observer: RehearsalObserver | None = None,
    *,
    limit: float = math.inf,
    only: Selection | None = None,
) -> Rehearsal:
    """Rehearse a job. What is not known after `limit` seconds of real time is undecided."""
    job.require_restorable("a rehearsal")
    deadline, job = time.time() + limit, with_time_scales(job)
    assert job.sequence
    plan = make_plan(job, only)
    matrix = _Matrix(job, plan, observer)
    with contextlib.closing(Scheduler(job, plan, workers, deadline)) as scheduler:
        matrix.fill(scheduler)
    cases = tuple(matrix.cases())
    cut_short = time.time() > deadline and any(case.verdict == "undecided" for case in cases)
    return Rehearsal(
        job.sequence.name,
        cases,
        tuple(_notes(job, plan, only is not None, cut_short)),
        plan.complete and only is None,
        bool(job.simulation.hazards),
        plan.steps,
    )


class _Matrix:
    def __init__(self, job: Job, plan: RehearsalPlan, observer: RehearsalObserver | None) -> None:
        self._rig, self._plan, self._observer = job.rig, plan, observer
        self._results: dict[tuple[Trouble, int | None], TrialResult] = {}
        self._without_fault = case_of("no fault", WHOLE_RUN, plan.result, job.rig)
        self._told: set[str] = set()
        self._stops_are_safe = False

    def fill(self, scheduler: Scheduler) -> None:
        plan = self._plan
        self._tell(self._without_fault)
        stops = plan.cases.get("run stopped", ())
        for trouble, moment, result in scheduler.run({"run stopped": self._moments(stops)}):
            self._take(trouble, moment, result)
        # A sensor that only trips read can end the run early, or hide a trip that was due.
        self._stops_are_safe = (
            plan.complete
            and len(stops) == len(plan.steps)
            and all(result.safe for result in (plan.result, *self._results.values()))
        )
        rest = {trouble: self._moments(row) for trouble, row in plan.cases.items()}
        rest.pop("run stopped", None)
        total = len(self._results) + sum(map(len, rest.values()))
        for trouble, moment, result in scheduler.run(rest):
            self._take(trouble, moment, result)
            if self._observer:
                self._observer.progress(len(self._results), total)

    def _is_tried(self, case: PlannedCase) -> bool:
        return not (case.can_only_stop and self._stops_are_safe)

    def _moments(self, row: tuple[PlannedCase, ...]) -> list[int]:
        tried = filter(self._is_tried, row)
        return sorted({moment for case in tried for moment in case.moments if moment is not None})

    def _take(self, trouble: Trouble, moment: int, result: TrialResult) -> None:
        self._results[trouble, moment] = result
        if not result.safe:
            tried = filter(self._is_tried, self._plan.cases[trouble])
            step = [case.step for case in tried if moment in case.moments][-1]
            self._tell(case_of(trouble, step, result, self._rig))

    def _tell(self, case: Case) -> None:
        is_new = case.fault not in self._told and not _repeats(case, self._without_fault)
        if self._observer and case.verdict == "unsafe" and is_new:
            self._told.add(case.fault)
            self._observer.found(case)

    def cases(self) -> Iterator[Case]:
        yield self._without_fault
        for trouble, row in self._plan.cases.items():
            self._results[trouble, None] = self._plan.result
            for case in row:
                if not self._is_tried(case):
                    worst = replace(self._plan.result, response=ONLY_STOPS)
                else:
                    results = (self._results[trouble, moment] for moment in case.moments)
                    worst = max(results, key=lambda result: result.severity)
                yield case_of(trouble, case.step, worst, self._rig)


def _notes(job: Job, plan: RehearsalPlan, selected: bool, cut_short: bool) -> Iterator[str]:
    if plan.stops_early:
        yield (
            f"Even with no fault the run stops early: {plan.outcome.reason}. "
            "No step after that has been rehearsed."
        )
    elif plan.skipped:
        more = f" and {len(plan.skipped) - 1} more" if plan.skipped[1:] else ""
        yield (
            "Even with no fault the run leaves steps out, which have not been rehearsed: "
            f"{plan.skipped[0]}{more}. The cause: {plan.outcome.reason}."
        )
    if selected:
        yield "Only some of the cases were asked for."
    yield job.plant_origin
    if cut_short:
        yield "The time limit left some faults untried, or not followed to their end."
    yield (
        f"Each fault {'was to be' if cut_short else 'was'} tried alone, in every pass of every "
        "step: at its start, at its end, and "
        "where the outputs and the temperatures are at their extremes. Other times were not tried."
    )
    yield (
        "A stuck output keeps the level that it had, and its read-back shows that. "
        "A shorted relay that gives full power unseen was not tried."
    )
    if plan.has_polling:
        yield "A wait that is repeated at once was tried as one long wait."
    if plan.thinned_groups:
        groups = ", ".join(plan.thinned_groups)
        yield f"Of {groups}, only the first, the last and the most extreme sensors were broken."
    if names := ", ".join(dict.fromkeys(box.name for box in job.black_boxes)):
        yield (
            f"An FMU ({names}) shows only its outputs. After a run, the plant was taken to be at "
            "rest when those were, so a long dead time inside it could go unseen."
        )
        return
    yield (
        f"Trials of a fault that reach the same state, within {100 * ALIKE:g} %, "
        "share what follows."
    )
