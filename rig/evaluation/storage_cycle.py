"""The totals of a store's phases: efficiency, standing loss and the balance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rig.evaluation.findings import Findings
from rig.evaluation.readings import Readings
from rig.record.dataset import Array, Span

_SMALLEST_EXCESS = 0.5  # K over or under the ambient, for a standing loss
_PLAUSIBLE = 1.02  # an efficiency that errors of measurement may still explain
_NOTABLE = 0.05  # of the heat that was turned over


@dataclass(frozen=True, eq=False)
class Stage:
    """One phase. What is not known is NaN."""

    span: Span
    role: str  # charge, rest, discharge, or any
    heat_in: float
    heat_out: float
    ambient: float
    time: Array
    temperature: Array  # the store's mean at each of these times
    stored: float  # the change of stored heat, from its temperature

    @property
    def heat(self) -> float:
        return self.heat_in - self.heat_out

    @property
    def duration(self) -> float:
        return self.span.end - self.span.start

    @property
    def rise(self) -> float:
        return np.float64(self.temperature[-1] - self.temperature[0])

    def lost(self, coefficient: float) -> float:
        """The heat that went to the ambient meanwhile; none if no coefficient is known."""
        if math.isnan(coefficient):
            return 0.0
        excess = self.temperature[np.isfinite(self.temperature)].mean() - self.ambient
        return float(coefficient * excess * self.duration)


def add_standing_loss(
    found: Findings, data: Readings, rests: Sequence[Stage], sized: bool
) -> float:
    """From the longest rest. Returns the loss coefficient."""
    rest = max(rests, key=lambda stage: stage.duration)
    if data.unbroken_parts(rest.span) != [rest.span]:
        found.warn(f"{rest.span.name} has a gap; the loss holds only if the store stood meanwhile")
    excess = rest.temperature - rest.ambient
    decay = np.log(excess[0] / excess[-1])
    if np.isfinite(excess[[0, -1]]).all() and not (
        abs(excess[-1]) > _SMALLEST_EXCESS and decay > 0
    ):
        found.warn(
            f"in {rest.span.name} the store did not move towards the ambient temperature, or came "
            "too near it, so there is no standing loss; start further from it or wait longer"
        )
        decay = np.float64(math.nan)
    coefficient = float(rest.stored / rest.rise * decay / (rest.time[-1] - rest.time[0]))
    if sized:
        found.add("loss_coefficient", coefficient, "W/K", "Standing-loss coefficient", main=True)
        found.add(
            "standing_loss", -rest.stored / rest.duration + 0 * decay, "W", "Mean standing loss"
        )
    logarithm = np.log(excess / excess[0])
    good = np.isfinite(logarithm + decay)
    time = rest.time[good] - rest.time[good].mean() if good.any() else np.zeros(0)
    constant = -(time @ time) / (time @ logarithm[good])
    found.add("time_constant", constant, "s", "Time constant at rest", main=not sized, show="h")
    return coefficient


def add_cycle(
    found: Findings, stages: Sequence[Stage], loss: float, stored: float, *, cold: bool
) -> None:
    """`stored` is the change from start to end; a `cold` store is charged by taking heat out."""
    flowing = [stage for stage in stages if stage.role != "rest"]
    heat_in = np.sum([stage.heat_in for stage in flowing])
    heat_out = np.sum([stage.heat_out for stage in flowing])
    roles = {stage.role for stage in flowing}
    turnover = max(heat_in, heat_out)
    is_cycle = {"charge", "discharge"} <= roles or (
        "any" in roles and min(heat_in, heat_out) > _NOTABLE * turnover
    )
    found.add("heat", heat_in - heat_out, "J", "Net heat into the store", main=not is_cycle)
    found.add("heat_in", heat_in, "J", "Heat in", main=bool(is_cycle))
    found.add("heat_out", heat_out, "J", "Heat out", main=bool(is_cycle))
    finished = all(stage.span.complete for stage in flowing)
    if is_cycle:
        if flowing[0].role == "discharge":
            cold = not cold
        given, taken = (heat_out, heat_in) if cold else (heat_in, heat_out)
        _add_efficiency(found, stages, given, taken, -stored if cold else stored, finished)
    if discharges := [stage for stage in flowing if stage.role == "discharge"]:
        whole = [abs(stage.heat) for stage in discharges if stage.span.complete]
        found.add("capacity", sum(whole) / len(whole) if whole else None, "J", "Usable capacity")
    _add_balance(found, flowing, loss, turnover)


def _add_efficiency(
    found: Findings,
    stages: Sequence[Stage],
    given: float,
    taken: float,
    kept: float,
    finished: bool,
) -> None:
    temperatures = np.concatenate([stage.temperature for stage in stages])
    drift = temperatures[-1] - temperatures[0]
    differs = abs(drift) > _NOTABLE * np.ptp(
        temperatures[np.isfinite(temperatures)] if np.isfinite(drift) else 0
    )
    plain = taken / given if finished and given > 0 else math.nan
    # It is no headline if it holds a change of stored heat that can be allowed for, or exceeds one.
    leads = not (differs and math.isfinite(kept)) and not plain > _PLAUSIBLE
    found.add("efficiency", plain, "", "Efficiency", main=leads, show="%")
    if math.isfinite(kept):
        label = "Efficiency, same end state"
        shown = not leads or bool(abs(kept) > (_PLAUSIBLE - 1) * given)
        found.add("corrected_efficiency", (taken + kept) / given, "", label, main=shown, show="%")
    if not finished:
        found.warn("the cycle was not finished, so it has no 'efficiency'")
    elif differs:
        found.warn(
            f"the store ended {abs(drift):.2g} K {'warmer' if drift > 0 else 'colder'} than it "
            "began, so 'efficiency' holds a change of stored heat"
            + ("; 'corrected_efficiency' allows for that" if math.isfinite(kept) else "")
        )
    elif taken > _PLAUSIBLE * given:
        found.warn("more came out than went in; check that the store ended as it began")
    if stages[0].heat > 0 and any(np.mean(stage.temperature) < stage.ambient for stage in stages):
        found.warn(
            "the store was below the ambient temperature for a while, and gained heat from it"
        )


def _add_balance(found: Findings, flowing: Sequence[Stage], loss: float, turnover: float) -> None:
    widest = max(flowing, key=lambda stage: np.nan_to_num(abs(stage.rise)))
    if abs(widest.rise) > 1:
        capacity = (widest.heat - widest.lost(loss)) / widest.rise
        if capacity < 0:
            found.warn(
                f"in {widest.span.name} the store's temperature moves against the heat; check "
                "which sensor is the inlet, and the sign of the flow or the power"
            )
            capacity = math.nan
        found.add("effective_heat_capacity", capacity, "J/K", "Effective heat capacity")
    known = [stage.temperature[np.isfinite(stage.temperature)] for stage in flowing]
    if len(temperatures := np.concatenate(known)):
        found.add("lowest_temperature", temperatures.min(), "degC", "Lowest mean temperature")
        found.add("highest_temperature", temperatures.max(), "degC", "Highest mean temperature")
    if all(math.isfinite(stage.stored) for stage in flowing):
        residual = sum(stage.heat - stage.stored - stage.lost(loss) for stage in flowing)
        label = "Balance: not stored" + (" or lost" if math.isfinite(loss) else "")
        found.add("balance", residual, "J", label)
        found.add("balance_share", residual / turnover, "", "Balance, share of the heat", show="%")
        if abs(residual) > _NOTABLE * turnover:
            found.warn(
                f"the heat balance is out by {100 * residual / turnover:.0f} %; check the flow, "
                "the store's size, its losses and whether the sensors stand for all of it"
            )
