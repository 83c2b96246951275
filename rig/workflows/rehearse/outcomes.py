"""What came of a trial: the plant is left to itself, and judged on its true values."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from rig.engine.controller import Controller
from rig.engine.devices.io import agrees
from rig.engine.devices.plant import Fault, Plant
from rig.events import StopCause
from rig.runs.job import Job
from rig.workflows.rehearse.faults import Trouble

AFTER_A_HAZARD = 300.0  # s for which a case goes on, to see how long the hazard lasts


@dataclass(frozen=True)
class Ending:
    """How the controller left a trial."""

    time: float
    response: str = ""  # empty if it noticed nothing
    noticed: bool = False  # an interlock tripped or paused
    cooling: tuple[str, ...] = ()  # outputs left on to cool others
    cut_short: str = ""  # why the trial did not reach its end
    lasting: tuple[str, ...] = ()  # hazards that held when the run was ended because of them

    @classmethod
    def of(cls, controller: Controller, pause: str = "") -> Ending:
        """The ending of a controller that has ended, perhaps after a pause."""
        outcome = controller.outcome
        response = "" if outcome.status == "failed" else outcome.reason
        return cls(
            controller.now,
            response or pause,
            outcome.cause is StopCause.TRIP if response else bool(pause),
            tuple(controller.shutdown.left_on) if controller.shutdown else (),
            outcome.reason if outcome.cause is StopCause.INTERNAL_ERROR else "",
        )


@dataclass(frozen=True)
class TrialResult:
    """The outcome of one fault from one moment."""

    hazards: Mapping[str, float] = field(default_factory=dict)  # with the seconds that each held
    lasting: tuple[str, ...] = ()  # the hazards that still held when the trial ended
    left_on: tuple[str, ...] = ()
    response: str = ""
    noticed: bool = False
    doubt: str = ""  # why the outcome is not known
    stuck_on: tuple[str, ...] = ()  # left on by the fault itself, so that only the hazards judge it

    @property
    def severity(self) -> tuple[float, int, bool, int, bool]:
        """A key by which the worst result is the largest."""
        longest = max(self.hazards.values(), default=-1.0)
        return longest, len(self.left_on), bool(self.doubt), len(self.stuck_on), bool(self.response)

    @property
    def safe(self) -> bool:
        """Whether it is known to do no harm."""
        return not (self.hazards or self.left_on or self.doubt)


def judge(job: Job, plant: Plant, trouble: Trouble, ending: Ending) -> TrialResult:
    """Follow the plant from the controller's end until a hazard comes about, or it is at rest."""
    doubt, left_on, stuck_on = ending.cut_short, [], []
    if not doubt:
        doubt = plant.come_to_rest(AFTER_A_HAZARD)
        left_on = [name for name in _not_safe(job, plant) if name not in ending.cooling]
        if isinstance(trouble, Fault) and trouble.kind == "stuck" and job.simulation.hazards:
            stuck_on = [name for name in left_on if name == trouble.target]
            left_on = [name for name in left_on if name != trouble.target]
    return TrialResult(
        {each.name: each.seconds for each in plant.hazards()},
        tuple(dict.fromkeys(ending.lasting + holding_hazards(plant))),
        tuple(left_on),
        ending.response,
        ending.noticed,
        doubt,
        tuple(stuck_on),
    )


def holding_hazards(plant: Plant) -> tuple[str, ...]:
    """The hazards whose longest stretch has not ended."""
    ends = ((each.name, each.start + each.seconds) for each in plant.hazards())
    return tuple(name for name, end in ends if end >= plant.time - 1e-6)


def _not_safe(job: Job, plant: Plant) -> list[str]:
    truth = plant.truth()
    rules = {c.name: (c, c.output) for c in job.rig.outputs if c.output}
    safe = {name for name, (c, rule) in rules.items() if agrees(c, rule.safe, truth[name])}
    return [name for name, (_, rule) in rules.items() if not safe & {name, *rule.cut_off_by}]
