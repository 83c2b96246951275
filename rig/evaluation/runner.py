"""Running a record's evaluations, so that one which fails costs only its own results."""

from collections.abc import Iterator, Sequence

import numpy as np

from rig.evaluation.advice import explain_missing, warn_if_poor
from rig.evaluation.base import Evaluation, Transient, parse_evaluation
from rig.evaluation.clocks import against_clock, on_clock
from rig.evaluation.figures import Figure
from rig.evaluation.findings import Findings, Outcome
from rig.evaluation.readings import Readings
from rig.evaluation.sensor_errors import ErrorModel
from rig.evaluation.uncertainty import Propagation
from rig.record.dataset import Dataset, Point
from rig.record.gaps import Coverage
from rig.spec.nodes import Node, Reading


def run_evaluations(record: Dataset, model: ErrorModel) -> Iterator[Outcome]:
    points: Sequence[Point] = record.points
    for written in record.evaluate:
        reading, kind = Reading(), "evaluation"
        try:
            kind, evaluation = parse_evaluation(Node.of(written, "", reading), record.scope)
            if evaluation is None:
                raise ValueError("; ".join(problem.message for problem in reading.problems))
            outcome = run_evaluation(evaluation, record, kind, points, model)
        except Exception as error:  # a lab's own evaluation may fail in any way
            failed = Findings(warnings=[f"this evaluation failed: {describe(error)}"])
            outcome = Outcome(kind, kind.capitalize(), failed)
        if outcome.found.handed_on is not None:
            points = outcome.found.handed_on
        yield outcome


def run_evaluation(
    evaluation: Evaluation,
    record: Dataset,
    kind: str = "",
    points: Sequence[Point] | None = None,
    model: ErrorModel | None = None,
) -> Outcome:
    """One evaluation with its uncertainties and figures. Its own exceptions pass."""
    if clock := evaluation.clock if isinstance(evaluation, Transient) else None:
        record, points = on_clock(record, clock), None
        model = ErrorModel(record, stated=model is None or bool(model.causes))
    data = Readings(record, points, Coverage.of(record, evaluation.longest_gap))
    figures: tuple[Figure, ...] = ()
    with np.errstate(all="ignore"):
        found = evaluation.evaluate(data)
        found.warnings = list(dict.fromkeys([*data.warnings, *found.warnings]))
        explain_missing(found, data)
        try:
            Propagation(evaluation, data, found, model or ErrorModel(record)).fill()
            warn_if_poor(found, data, evaluation)
        except Exception as error:
            found.warn(f"the uncertainties could not be worked out: {describe(error)}")
        try:
            figures = tuple(evaluation.figures(data, found))
            if clock:
                figures = tuple(against_clock(figure, record) for figure in figures)
        except Exception as error:
            found.warn(f"the figures could not be made: {describe(error)}")
    title = evaluation.heading or kind.replace("-", " ").capitalize()
    if isinstance(evaluation, Transient) and evaluation.phase:
        title += f": {evaluation.phase}"
    own = bool(data.points_read) and (points is None or points is record.points)
    of_points = own and len(found.points) == len(record.points)
    return Outcome(
        kind, evaluation.title or title, found, figures, evaluation.monte_carlo or 0, of_points
    )


def describe(error: Exception) -> str:
    return str(error) if type(error) is ValueError else f"{type(error).__name__}: {error}"
