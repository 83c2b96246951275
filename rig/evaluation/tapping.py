"""Tapping profiles: the draws that a water heater is asked for in a day."""

import functools
from typing import Annotated, Any

from pydantic import BeforeValidator

from rig.spec import document
from rig.spec.bundled import bundled
from rig.spec.fields import Celsius, In, Model, Seconds
from rig.spec.nodes import Reading
from rig.spec.problems import suggest


class Draw(Model):
    at: Seconds
    energy: Annotated[float, In("J", positive=True)]
    flow: Annotated[float, In("m3/s", positive=True)]  # heat counts at or above this
    useful: Celsius  # and at or above this
    peak: Celsius | None = None  # to be reached at some time in the draw


@functools.cache
def _bundled_profiles() -> dict[str, Any]:
    """They are written down once, in the sequence that draws them."""
    root = document.load(bundled("sequence")["heat-pump-tapping"], Reading())
    return {
        name: node["draws"].plain()
        for name, node in root["parameters"]["profile"]["choices"].items()
    }


def _draws(written: Any) -> Any:
    if not isinstance(written, str):
        return written
    if written not in (known := _bundled_profiles()):
        raise ValueError(f"unknown profile '{written}'; {suggest(written, known)}")
    return known[written]


# The letter of a bundled profile, or a list of draws.
Profile = Annotated[tuple[Draw, ...], BeforeValidator(_draws)]
