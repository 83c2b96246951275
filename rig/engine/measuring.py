"""Running the steps that take and judge points."""

import array
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rig.control.averaging import Average, average, drifted
from rig.engine.context import JITTER, Activity, Context, Rejection, State, StepFailure
from rig.engine.waiting import deviation, run_steady, run_wait, run_wait_until
from rig.spec.quality import Quality
from rig.spec.steps import Check, Measure, Steady, Tolerance, Wait, Zero

Floats = NDArray[np.float64]
LEAST_GOOD = 0.5  # the share of readings below which a mean is not given
_MAY_BE_IDLE = ("setpoint", "model", "manual")
_UNSETTLED = "taken after an interruption, and no 'steady' or 'wait' before it settles the rig"


@dataclass(frozen=True)
class _Record:
    start: float
    times: Floats
    values: Floats  # a row for each cycle, a column for each channel
    quality: NDArray[np.uint8]
    blocked: list[str]  # what interlocks held back meanwhile

    def fresh(self, position: int) -> tuple[Floats, Floats]:
        """A slow device's repeated readings count once."""
        rows = self.quality[:, position] != Quality.HELD
        rows[0] |= not rows.any()
        return self.times[rows], self.values[rows, position]


def _record(seconds: float, context: Context) -> Activity:
    progress, scanner = context.progress, context.scanner
    start, times, values, quality = context.now, array.array("d"), array.array("d"), bytearray()
    blocked: set[str] = set()
    context.waiting, context.ends_at = "", progress.clock + seconds
    while not times or progress.clock < context.ends_at - JITTER:
        yield
        times.append(context.now)
        values.extend(scanner.values)
        quality += scanner.quality
        blocked.update(context.gate.blocked)
    shape = (len(times), -1)
    return _Record(
        start,
        np.array(times),
        np.frombuffer(values).reshape(shape),
        np.frombuffer(quality, np.uint8).reshape(shape),
        sorted(blocked),
    )


def run_measure(step: Measure, context: Context, state: State) -> Activity:
    progress = context.progress
    warnings = [_UNSETTLED] if progress.unsettled and not (step.ready or step.settle) else []
    if progress.unsettled and step.ready:
        yield from run_wait_until(step.ready, context, {})
    for attempt in range(step.retakes + 1):
        if progress.unsettled and isinstance(step.settle, Steady):
            yield from run_steady(step.settle, context, {})
        elif progress.unsettled and isinstance(step.settle, Wait):
            yield from run_wait(step.settle, context, {})
        progress.unsettled = False
        record = yield from _record(step.seconds, context)
        strayed = _strayed(step.settle, record, context) if isinstance(step.settle, Steady) else []
        drift = f"{', '.join(strayed[:5])} drifted while the point was recorded"
        if not strayed or attempt == step.retakes:
            break
        context.emit("warning", f"{drift}; taking it again")
        progress.unsettled = True
    means = _keep(step, record, context, [*warnings, drift] if strayed else warnings)
    if strayed:
        state["result"] = means
        raise Rejection(drift)
    return means


def _strayed(steady: Steady, record: _Record, context: Context) -> list[str]:
    """The channels that did not stay as steady as they were found."""

    def on_scale(name: str, tolerance: Tolerance) -> tuple[Floats, Floats, bool]:
        scale, held = deviation(name, tolerance, context)
        times, values = record.fresh(context.rig.index[name])
        good = ~np.isnan(values)
        return times[good], np.array([scale(value) for value in values[good].tolist()]), held

    found = []
    for name, tolerance in steady.within.items():
        times, values, held = on_scale(name, tolerance)
        off_target = held and len(values) > 0 and abs(values.mean()) > tolerance.amount
        if off_target or drifted(times, values, tolerance.amount):
            found.append(name)
    for name, (mean, single) in steady.bands.items():
        for band in filter(None, (mean, single)):
            _, values, held = on_scale(name, band)
            if len(values):
                errors = values if held else values - values.mean()
                if (np.abs(errors).max() if band is single else abs(errors.mean())) > band.amount:
                    found.append(name)
    return list(dict.fromkeys(found))


def _keep(
    step: Measure, record: _Record, context: Context, warnings: list[str]
) -> dict[str, float]:
    warnings += [f"{name} was blocked by an interlock meanwhile" for name in record.blocked]
    statistics = {}
    means = [math.nan] * len(context.rig.channels)
    for position, channel in enumerate(context.rig.channels.values()):
        _, values = record.fresh(position)
        found = average(values)
        if channel.role == "demand" or (channel.role in _MAY_BE_IDLE and not found.count):
            continue
        if channel.role == "manual":
            found = Average(found.mean, math.nan, 1, 0.0)
        elif bad := len(values) - found.count:
            warnings.append(f"{channel.name}: {bad} of {len(values)} readings were bad")
            if found.count < LEAST_GOOD * len(values):
                found = Average(math.nan, math.nan, found.count, math.nan)
        statistics[channel.name] = [found.mean, found.scatter, found.count, found.u]
        means[position] = found.mean
    progress = context.progress
    progress.points_taken += 1
    progress.point = means
    context.emit(
        "point",
        f"point taken{': ' if step.label else ''}{step.label}",
        number=progress.points_taken,
        start=record.start,
        label=step.label,
        settings=step.settings,
        values=statistics,
        warnings=warnings,
    )
    return {name: row[0] for name, row in statistics.items()}


def run_zero(step: Zero, context: Context, state: State) -> Activity:
    record = yield from _record(step.seconds, context)
    results = []
    for names in step.sets:
        readings = record.values[:, [context.rig.index[name] for name in names]]
        # Each sensor against the mean of its set, cycle by cycle, so that a common drift cancels.
        shortfalls = readings.mean(axis=1, keepdims=True) - readings
        found = {name: average(shortfalls[:, column]) for column, name in enumerate(names)}
        if found[names[0]].count < max(2, LEAST_GOOD * len(readings)):
            raise StepFailure(f"too few good readings to match {', '.join(names)}")
        offsets = {name: each.mean for name, each in found.items()}
        apart = (max(offsets.values()) - min(offsets.values())) * context.rig.channels[
            names[0]
        ].unit.factor
        if apart > step.largest:
            raise StepFailure(
                f"{', '.join(names)} are {apart:.2f} K apart, so they are not at one temperature; "
                "mix for longer, or raise 'largest'"
            )
        # Offsets from a common mean are anticorrelated; this much more makes differences right.
        widening = math.sqrt(len(names) / (len(names) - 1))
        results.append((offsets, {name: each.u * widening for name, each in found.items()}))
    for offsets, uncertainties in results:
        context.scanner.add_offsets(offsets)
        listed = ", ".join(f"{name} {offset:+.3f}" for name, offset in offsets.items())
        context.emit("zero", f"matched: {listed}", offsets=offsets, u=uncertainties)
    yield


def run_check(step: Check, context: Context, state: State) -> Activity:
    yield from ()
    point = context.progress.point
    values = point or context.scanner.values
    verdict = step.condition.function(values, [], context.now)
    shown = ", ".join(
        f"{name} = {context.rig.channels[name].show(values[context.rig.index[name]])}"
        for name in step.condition.channels[:5]
    )
    detail = f" ({shown})" if shown else ""
    if not (verdict > 0 or verdict < 0):
        state["result"] = False
        outcome = "failed" if verdict == 0 else "cannot be judged"
        raise Rejection(f"check '{step.name}' {outcome}{detail}", check=step.name)
    context.emit("check", f"check '{step.name}' passed{detail}", name=step.name, passed=True)
    return True
