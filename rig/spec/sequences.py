"""A sequence file as one validated, frozen object."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rig.spec.compiler import SEQUENCE_KEYS, Compiler
from rig.spec.fields import Count, Model, Text
from rig.spec.nodes import Node, keys_of
from rig.spec.parameters import resolve_parameters
from rig.spec.rigs import Rig
from rig.spec.steps import Step


class SequenceKeys(Model):
    name: Text = ""
    description: Text = ""
    auto_resume: Count = 0


@dataclass(frozen=True)
class Sequence:
    name: str
    description: str
    parameters: Mapping[str, Any]
    steps: tuple[Step, ...]
    evaluate: tuple[Mapping[str, Any], ...] = ()  # as written
    auto_resume: int = 0  # how many times the guardian may carry on after a crash


def parse_sequence(root: Node, rig: Rig, given: Mapping[str, Node]) -> Sequence:
    """Whatever is wrong is reported to the node's Reading, and left out of the result."""
    root.allow(SEQUENCE_KEYS)
    scope = rig.scope.with_parameters(resolve_parameters(root["parameters"], given))
    keys = root.only(keys_of(SequenceKeys)).parse(SequenceKeys, scope) or SequenceKeys()
    if not root["steps"].value:
        root["steps"].problem("the sequence has no steps; add a list under 'steps'")
    return Sequence(
        name=keys.name or Path(root.file).stem,
        description=keys.description,
        parameters=scope.parameters,
        steps=tuple(Compiler(rig).steps(root["steps"], scope)),
        evaluate=tuple(item.plain() for item in root["evaluate"].elements()),
        auto_resume=keys.auto_resume,
    )
