"""One case of a rehearsal: a fault at a step, followed to the end and judged."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from rig.engine.clock import Pace, run_on_loop
from rig.engine.controller import Controller
from rig.engine.cycling import make_safe, run_cycles
from rig.engine.io import SimulatedIo, agrees, ignore
from rig.engine.modes import OVER, Mode, Outcome
from rig.engine.plant import Fault
from rig.jobs import Job
from rig.rehearsal.plan import Moment, Plan, Trouble
from rig.rehearsal.wording import describe, finding, remedy

GUARDIAN_DELAY = 3.0  # s: the longest that the guardian may take
AFTERMATH = 300.0  # s for which a rig with every output safe is still watched


@dataclass(frozen=True)
class Case:
    fault: str
    step: str
    hazards: Mapping[str, float]  # each that came about, with the seconds that it lasted
    left_on: tuple[str, ...]  # outputs that did not end safe
    response: str  # what the controller did about it; empty if it noticed nothing
    finding: str = ""
    remedy: str = ""

    @property
    def safe(self) -> bool:
        return not self.hazards and not self.left_on

    def as_dict(self) -> dict[str, Any]:
        return {**vars(self), "hazards": list(self.hazards), "safe": self.safe}


def _would_stick_off(fault: Fault, controller: Controller) -> bool:
    """A loop switches its output on and off. The harm is in sticking on, so wait for that."""
    loops = (controller.rig.loops[name] for name in controller.loops.setpoints)
    is_driven = fault.kind == "stuck" and any(fault.target in loop.drives for loop in loops)
    return is_driven and not controller.gate.is_on(fault.target)


class Trials:
    def __init__(self, job: Job, plan: Plan) -> None:
        assert job.sequence
        self._rig, self._steps, self._plan = job.rig, job.sequence.steps, plan
        self._plant = job.new_plant()
        self._start = Moment("the whole run", 0.0, None, self._plant.snapshot())

    def run(self, number: int) -> Case:
        trouble, at = self._plan.trials[number]
        moment = self._start if at is None else self._plan.moments[at]
        plant = self._plant
        plant.restore(moment.plant)
        ended, response, cooling = run_on_loop(self._follow(trouble, moment), virtual=True)
        plant.advance(ended + AFTERMATH)
        if self._not_safe():
            plant.advance(ended + max(AFTERMATH, self._plan.horizon))
        excused = set(cooling)
        if isinstance(trouble, Fault) and trouble.kind == "stuck" and self._plan.has_hazards:
            excused.add(trouble.target)  # nothing could move it: the hazards say if that matters
        hazards = {seen.name: seen.seconds for seen in plant.hazards()}
        left_on = tuple(name for name in self._not_safe() if name not in excused)
        if not hazards and not left_on:
            return Case(describe(trouble), moment.step, hazards, left_on, response)
        return Case(
            describe(trouble),
            moment.step,
            hazards,
            left_on,
            response,
            finding(trouble, hazards, left_on, response),
            remedy(trouble, self._rig, bool(hazards), response),
        )

    def _not_safe(self) -> list[str]:
        truth = self._plant.truth()
        rules = {c.name: (c, c.output) for c in self._rig.outputs if c.output}
        safe = {name for name, (c, rule) in rules.items() if agrees(c, rule.safe, truth[name])}
        return [n for n, (_, rule) in rules.items() if not safe & {n, *rule.cut_off_by}]

    async def _follow(self, trouble: Trouble, moment: Moment) -> tuple[float, str, list[str]]:
        """When it ended, the controller's response, and the outputs left on to cool others."""
        rig, plant = self._rig, self._plant
        io = SimulatedIo(rig, plant)
        if trouble == "PC dead":
            return moment.time, "", []
        if trouble == "controller killed":
            pace = Pace(moment.time + GUARDIAN_DELAY)
            await make_safe(rig, io, ignore, pace, Outcome("stopped"))
            return pace.now(), "the guardian shuts down", []
        controller = Controller(rig, io, self._steps, unattended=True)
        start, end = moment.time, float("inf")
        if isinstance(trouble, Fault):
            controller.restore(moment.controller, moment.time, after_gap=False)
            start, end = start + rig.cycle, start + self._plan.horizon
        pauses: list[str] = []
        waiting = [trouble] if isinstance(trouble, Fault) else []

        def inject_when_due() -> None:
            if waiting and not _would_stick_off(waiting[0], controller):
                plant.inject(waiting.pop())

        def after_cycle() -> None:
            inject_when_due()
            if controller.events:
                pauses.extend(event.text for event in controller.events if event.kind == "pause")
                controller.events.clear()
            if controller.mode is Mode.WATCHING or (
                controller.now >= end and controller.mode not in OVER
            ):
                controller.stop("")

        inject_when_due()
        await run_cycles(controller, Pace(start), after_cycle, exact=True)
        outcome = controller.outcome
        response = "" if outcome.status == "failed" else outcome.reason
        cooling = controller.shutdown.left_on if controller.shutdown else []
        return controller.now, response or next(iter(pauses), ""), cooling
