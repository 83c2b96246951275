"""`rig tune`: plans a step experiment for a loop, runs it, and proposes gains."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from rig.engine.experiment import LONGEST_LEG, Experiment
from rig.jobs import Job
from rig.proposal import PHASE, Proposal, propose
from rig.record.dataset import Dataset
from rig.report.page import render
from rig.results import Result
from rig.running import new_run, see_through
from rig.session import Listener
from rig.spec.compiler import Compiler
from rig.spec.loop_keys import Loop, TuneKeys
from rig.spec.nodes import Node, Reading
from rig.spec.problems import InputError, suggest
from rig.spec.rigs import Rig
from rig.spec.sequences import Sequence
from rig.spec.steps import Begin, End, Step
from rig.spec.units import unit

DEFAULT_STEP = 0.3  # of the drive's range
DEFAULT_MAX_CHANGE = 10.0  # K


@dataclass(frozen=True)
class Plan:
    job: Job
    loop: Loop
    keys: TuneKeys
    text: str  # what is about to happen


@dataclass(frozen=True)
class Tuning:
    """`proposal` is None if the run stopped early, or if nothing could be fitted."""

    result: Result
    proposal: Proposal | None = None
    flaw: str | None = None
    page: Path | None = None


def plan_tuning(job: Job, name: str, options: Mapping[str, Any]) -> Plan:
    """`options` are TuneKeys as written, and override the loop's own. Raises InputError."""
    rig, reading = job.rig, Reading()
    if name not in rig.loops:
        raise InputError(f"unknown loop '{name}'; {suggest(name, rig.loops)}")
    if (loop := rig.loops[name]).measure is None:
        raise InputError(f"'{name}' is an on/off loop, which has no gains; name a PID loop")
    node = Node.of(options, "rig tune", reading)
    own, given = loop.tune or TuneKeys(), node.parse(TuneKeys, rig.scope) or TuneKeys()
    changes = {key: getattr(given, key) for key in given.model_fields_set}
    keys = own.model_copy(update=changes | {"set": own.set | given.set})
    setting = Compiler(rig).steps(node.holding([{"set": keys.set}] if keys.set else []), rig.scope)
    with node.reporting():
        _check_channels(rig, loop, keys)
        test = _experiment(rig, loop, keys)
    reading.finish()
    settle = replace(
        test, step=0.0, text="settle", starters=() if keys.set else _starters(rig, loop)
    )
    steps: tuple[Step, ...] = (*setting, settle, Begin("phase", 2, PHASE), test, End())
    fit = {"measure": loop.measure, "drive": loop.driven, "phase": PHASE, "at_rest": False}
    evaluate = {"step-response": fit | ({"supply": keys.supply} if keys.supply else {})}
    sequence = Sequence(f"tune {name}", test.text, {}, steps, (evaluate,))
    return Plan(replace(job, sequence=sequence), loop, keys, _announcement(rig, test, settle))


def _check_channels(rig: Rig, loop: Loop, keys: TuneKeys) -> None:
    for name in keys.set:
        if {*(rig.loops[name].drives if name in rig.loops else [name])} & {*loop.drives}:
            raise ValueError(f"the experiment moves '{name}' itself; use --from and --step")
    if keys.flow and not keys.supply:
        raise ValueError("--flow scales a feed-forward from the supply; add --supply CHANNEL")
    measure = rig.channels[str(loop.measure)]
    for name in filter(None, (keys.supply, keys.flow)):
        if name == measure.name or rig.channels[name].role not in ("input", "formula"):
            raise ValueError(f"'{name}' cannot be fed forward; name another input")
    if keys.supply and rig.channels[keys.supply].unit.name != measure.unit.name:
        raise ValueError(f"'{keys.supply}' is not in {measure.unit.name}; name a supply that is")


def _experiment(rig: Rig, loop: Loop, keys: TuneKeys) -> Experiment:
    drive, measure = rig.channels[loop.driven], rig.channels[str(loop.measure)]
    own, scale = (unit("%"), 0.01) if drive.traits.switch else (drive.unit, 1.0)
    low, high = loop.output_limits
    if drive.output and loop.actuators[1:]:
        lowest, highest = (end / scale for end in drive.output.limits)
        low, high = lowest, lowest + (highest - lowest) * max(high, 0) / 100
    base = min(max(drive.output.safe / scale, low), high) if drive.output else None
    base = keys.start.to(own) if keys.start else base
    step = DEFAULT_STEP * (high - low) * (-1 if base and base > (low + high) / 2 else 1)
    step = keys.step.difference(own) if keys.step else step
    ends = (low, low + abs(step)) if base is None else (base, base + step)
    if not step or min(ends) < low or max(ends) > high:
        raise ValueError(
            f"a step from {ends[0]:g} to {ends[1]:g} {own.name} is not possible; choose --from and "
            f"--step within {low:g} to {high:g}"
        )
    usual = DEFAULT_MAX_CHANGE / measure.unit.factor if measure.unit.is_temperature else math.inf
    max_change = keys.max_change.difference(measure.unit) if keys.max_change else usual
    if max_change <= 0:
        raise ValueError("--max-change is not above zero; write how far the measurement may move")
    paces = [rig.devices[c.device].poll for c in rig.sources([measure.name]) if c.device]
    pulses = [each.shortest_on + each.shortest_off for each in loop.actuators if each.output.switch]
    shortest = max(25 * rig.cycle, min(rig.slowest / 5, 60), *(10 * p for p in [*paces, *pulses]))
    start = "where it is" if base is None else f"{base:g} {own.name}"
    return Experiment(
        loop,
        None if base is None else base * scale,
        step * scale,
        max_change,
        shortest,
        max(LONGEST_LEG * rig.slowest, 2 * shortest),
        text=f"step {drive.name} by {step:g} {own.name} from {start}, and back",
    )


def _starters(rig: Rig, loop: Loop) -> tuple[str, ...]:
    """The pump of a blocked heater, if the rig file leaves no doubt which output that is.

    It `cools` the heater, or else it is the only output that the shutdown stops after a wait.
    """
    drive = loop.drives[0]
    found = [c.name for c in rig.outputs if c.output and drive in c.output.cools]
    if not found:
        stopped = waited = False
        for step in rig.shutdown:
            names = [name for name, _ in step.values]
            found += names if waited else []
            waited, stopped = waited or (stopped and not names), stopped or drive in names
    blocked = {name for interlock in rig.interlocks for name in interlock.outputs}
    if len(found) != 1 or drive not in blocked or found[0] in blocked:
        return ()
    pump = rig.channels[found[0]]
    return (pump.name,) if pump.traits.switch and pump.output and not pump.output.safe else ()


def _announcement(rig: Rig, test: Experiment, settle: Experiment) -> str:
    measure = rig.channels[str(test.loop.measure)]
    step_unit = "K" if measure.unit.name == "degC" else measure.unit.name
    bound = f", moves by {test.max_change:g} {step_unit}" if test.max_change < math.inf else ""
    lines = [
        f"Tuning '{test.loop.name}': {test.text}.",
        f"The step ends when {measure.name} levels off{bound} or reaches the loop's limits.",
        *(
            f"If {test.loop.drives[0]} is blocked, {name} goes on first."
            for name in settle.starters
        ),
    ]
    return "\n".join(lines)


def run_tuning(plan: Plan, out: Path | None, listeners: Iterable[Listener] = ()) -> Tuning:
    """The run folder gets `tuning.html` beside its report."""
    result, _ = see_through(new_run(plan.job, out, listeners=listeners))
    if result.status != "completed":
        return Tuning(result)
    data = result.conclusion.data
    if upset := _interruption(data, plan.loop):
        return Tuning(result, flaw=f"the experiment was interrupted ({upset}); repeat it")
    try:
        with np.errstate(all="ignore"):
            proposal = propose(data, plan.job.rig, plan.loop, plan.keys)
    except ValueError as error:
        return Tuning(result, flaw=str(error))
    assert result.folder
    page = result.folder / "tuning.html"
    try:
        page.write_text(render(replace(result.conclusion, outcomes=[proposal.outcome])), "utf-8")
    except Exception:  # the gains are worth more than their picture
        return Tuning(result, proposal, proposal.flaw)
    return Tuning(result, proposal, proposal.flaw, page)


def _interruption(data: Dataset, loop: Loop) -> str | None:
    span = data.phases[-1]
    for event in data.events:
        blocked = event.kind == "block" and event.data.get("output") in loop.drives
        upsets = event.kind in ("pause", "gap") or (blocked and "blocked" in event.text)
        if upsets and span.start <= event.time <= span.end:
            return event.text
    return None
