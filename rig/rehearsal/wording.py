"""Says what went wrong in a rehearsed case, and what would help."""

from collections.abc import Mapping

from rig.engine.plant import Fault
from rig.rehearsal.plan import Trouble
from rig.spec.rigs import Rig
from rig.spec.units import duration_text

_CUT_OFF = "a contactor on another device, which the shutdown opens (name it under 'cut_off_by')"


def describe(trouble: Trouble) -> str:
    if not isinstance(trouble, Fault):
        return trouble
    if trouble.kind == "drifting":
        return f"{trouble.target} drifting {'high' if trouble.rate > 0 else 'low'}"
    return f"{trouble.target} {'without effect' if trouble.kind == 'ineffective' else trouble.kind}"


def finding(
    trouble: Trouble, hazards: Mapping[str, float], left_on: tuple[str, ...], response: str
) -> str:
    effects = [f"{name} for {duration_text(seconds)}" for name, seconds in hazards.items()]
    if left_on:
        effects.append(f"{', '.join(left_on)} left on")
    cause = describe(trouble)
    if isinstance(trouble, Fault) and not _noticed(response):
        cause = f"no interlock notices {cause}"
    return f"{cause}: {', '.join(effects)}"


def _noticed(response: str) -> bool:
    return response.startswith(("trip", "paused"))


def remedy(trouble: Trouble, rig: Rig, hazardous: bool, response: str) -> str:
    if trouble == "no fault":
        return "the sequence itself is hazardous; change it, or add an interlock"
    if trouble == "controller killed":
        return "make the shutdown remove the heat first, and let the cooling run on for longer"
    if not isinstance(trouble, Fault):
        return "give each output a device watchdog, or feed it through a contactor that has one"
    target = trouble.target
    if trouble.kind == "silent":
        if any(channel.output for channel in rig.devices[target].channels):
            return f"arm a watchdog on '{target}', or add {_CUT_OFF}"
        return f"add a trip on a reading of '{target}', with a short 'for'"
    if trouble.kind == "stuck":
        return f"nothing else can stop '{target}'; add {_CUT_OFF}"
    if _noticed(response):
        return "the interlock acts too late; shorten its 'for', tighten its limit, or add a block"
    if trouble.kind == "ineffective":
        return f"add a block or a trip on a sensor that shows the effect of '{target}'"
    if trouble.kind == "open":
        return f"add a trip that reads '{target}': a condition that cannot be judged trips"
    return f"'{target}' is believed while it is wrong; add a second sensor with a trip of its own"
