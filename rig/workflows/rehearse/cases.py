"""The cases of a rehearsal: each one's verdict, what went wrong in it, and what would help."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from rig.engine.devices.plant import Fault
from rig.spec.rigs import Rig
from rig.units import duration_text
from rig.workflows.rehearse.faults import Trouble, describe
from rig.workflows.rehearse.outcomes import TrialResult

CaseVerdict = Literal["safe", "unsafe", "undecided"]
_CUT_OFF = "a contactor on another device, which the shutdown opens (name it under 'cut_off_by')"
_WATCHDOG_IS_NOT_ENOUGH = (
    "the watchdog acts too late, or stops the cooling with the heat; shorten its 'timeout', "
    "or let a timer relay keep the cooling on"
)


@dataclass(frozen=True)
class Case:
    """One fault in one pass of a step, at the worst of the moments that were tried."""

    fault: str
    step: str
    hazards: Mapping[str, float]  # each that came about, with the seconds for which it was seen
    left_on: tuple[str, ...]  # outputs that did not end safe
    response: str  # what the controller did about it; empty if it noticed nothing
    finding: str = ""
    remedy: str = ""
    verdict: CaseVerdict = "safe"
    stuck_on: tuple[str, ...] = ()  # outputs that stay on in a safe case, and lead to no hazard

    @property
    def safe(self) -> bool:
        """Whether it is known to be safe."""
        return self.verdict == "safe"

    def as_dict(self) -> dict[str, object]:
        """The case, as `rig rehearse --json` prints it."""
        return {**vars(self), "hazards": list(self.hazards), "safe": self.safe}


def case_of(trouble: Trouble, step: str, result: TrialResult, rig: Rig) -> Case:
    """A trial's result, with its verdict and in words."""
    facts = describe(trouble), step, result.hazards, result.left_on, result.response
    if result.hazards or result.left_on:
        remedy = _remedy(trouble, rig, result.noticed)
        return Case(*facts, _finding(trouble, result), remedy, "unsafe")
    if result.doubt:
        return Case(*facts, f"{describe(trouble)}: {result.doubt}", "", "undecided")
    return Case(*facts, stuck_on=result.stuck_on)


def _finding(trouble: Trouble, result: TrialResult) -> str:
    effects = [
        f"{name} for {duration_text(seconds)}{' and more' if name in result.lasting else ''}"
        for name, seconds in result.hazards.items()
    ]
    if result.left_on:
        effects.append(f"{', '.join(result.left_on)} left on")
    cause = describe(trouble)
    if isinstance(trouble, Fault) and not result.noticed:
        cause = f"{cause}, which no interlock notices"
    return f"{cause}: {', '.join(effects)}"


def _remedy(trouble: Trouble, rig: Rig, noticed: bool) -> str:
    if trouble == "no fault":
        return "the sequence itself is hazardous; change it, or add an interlock"
    if trouble in ("run stopped", "controller killed"):
        return "make the shutdown remove the heat first, and let the cooling run on for longer"
    if not isinstance(trouble, Fault):
        if all(channel.traits.watchdog for channel in rig.outputs):
            return _WATCHDOG_IS_NOT_ENOUGH
        return "give each output a device watchdog, or feed it through a contactor that has one"
    target = trouble.target
    if trouble.kind == "silent":
        if outputs := [channel for channel in rig.outputs if channel.device == target]:
            if all(channel.traits.watchdog for channel in outputs):
                return _WATCHDOG_IS_NOT_ENOUGH
            return f"arm a watchdog on '{target}', or add {_CUT_OFF}"
        return f"add a trip on a reading of '{target}', with a short 'for'"
    if trouble.kind == "stuck":
        return f"nothing else can stop '{target}'; add {_CUT_OFF}"
    if noticed:
        return "the interlock acts too late; shorten its 'for', tighten its limit, or add a block"
    if trouble.kind == "ineffective":
        return f"add a block or a trip on a sensor that shows the effect of '{target}'"
    if trouble.kind == "open":
        return f"add a trip that reads '{target}': a condition that cannot be judged trips"
    return f"'{target}' is believed while it is wrong; add a second sensor with a trip of its own"
