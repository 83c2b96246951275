"""The `simulation` section of a rig file, validated."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from rig.spec.expressions import expression
from rig.spec.fields import Amount, Count, Model, Period, Seconds
from rig.spec.nodes import Node, keys_of
from rig.spec.rigs import Rig
from rig.spec.scope import Scope

from .hazards import HazardKeys
from .sensors import Probe
from .signals import Rule

SECTIONS = ("signals", "hazards")


class SimulationKeys(Model):
    seed: Count = 0
    step: Period | None = None


class SignalKeys(Model):
    follows: Any
    lag: Seconds = 0.0
    delay: Seconds = 0.0
    initial: Amount | None = None
    noise: Amount | None = None
    offset: Amount | None = None


@dataclass(frozen=True)
class Description:
    keys: SimulationKeys
    names: tuple[str, ...]
    rules: tuple[Rule, ...]
    probes: Mapping[str, Probe]
    hazards: Mapping[str, HazardKeys]


def describe(node: Node, rig: Rig, scope: Scope) -> Description:
    node.allow([*keys_of(SimulationKeys), *SECTIONS])
    keys = node.only(keys_of(SimulationKeys)).parse(SimulationKeys, scope) or SimulationKeys()
    rules, probes = [], {}
    for name, child in node["signals"].items():
        with child.reporting():
            own = rig.channels[scope.channel(name)].unit
            if signal := child.parse(SignalKeys, scope):
                rules.append(
                    Rule(name, expression(signal.follows, scope, own), signal.lag, signal.delay)
                )
                probes[name] = Probe(
                    0, *(x.difference(own) if x else 0.0 for x in (signal.noise, signal.offset))
                )
    for channel in rig.inputs:
        if channel.name not in node["signals"]:
            node.problem(f"'{channel.name}' has no model; add it under simulation: signals")
    hazards = {n: k for n, c in node["hazards"].items() if (k := c.parse(HazardKeys, scope))}
    return Description(keys, tuple(scope.units), tuple(rules), probes, hazards)
