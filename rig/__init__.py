"""thermorig: a controller for thermal test rigs.

The public API is listed in docs/api.md. All else may change.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rig.api import check, rehearse, resume, run
    from rig.engine.verbs import Verbs
    from rig.rehearsal import Rehearsal
    from rig.results import Result
    from rig.sources import evaluate, export, read
    from rig.spec.problems import InputError, RigBusy

__all__ = [
    "InputError",
    "Rehearsal",
    "Result",
    "RigBusy",
    "Verbs",
    "check",
    "evaluate",
    "export",
    "read",
    "rehearse",
    "resume",
    "run",
]

# Imported on first use, so that the command line starts quickly.
_HOMES = {
    "rig.api": ("check", "rehearse", "resume", "run"),
    "rig.engine.verbs": ("Verbs",),
    "rig.rehearsal": ("Rehearsal",),
    "rig.results": ("Result",),
    "rig.sources": ("evaluate", "export", "read"),
    "rig.spec.problems": ("InputError", "RigBusy"),
}


def __getattr__(name: str) -> object:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(home), name)
    raise AttributeError(f"module 'rig' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
