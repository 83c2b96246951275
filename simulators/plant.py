"""A simulated rig, behind the interface that `rig.engine.plant` describes."""

import math
from typing import Any

from rig.engine.plant import Fault, HazardSeen
from rig.spec.driver import Readings
from rig.spec.nodes import Node
from rig.spec.problems import suggest
from rig.spec.rigs import Rig
from rig.spec.scope import Scope

from .actuators import Actuators
from .description import Description, describe
from .hazards import Hazard
from .sensors import Sensors
from .signals import Response

_SETTLING_ROUNDS = 200


class Simulation:
    """One list holds every true value: the rig's channels first, then the plant's own."""

    @classmethod
    def describe(cls, node: Node, rig: Rig, scope: Scope) -> Description:
        return describe(node, rig, scope)

    def __init__(self, description: Description, rig: Rig, seed: int | None = None) -> None:
        self.description, self.rig = description, rig
        self.seed = description.keys.seed if seed is None else seed
        self.time = 0.0
        self._longest_step = description.keys.step or rig.cycle
        self._index = {name: position for position, name in enumerate(description.names)}
        self._values = [0.0] * len(self._index)
        self._actuators = Actuators(rig, self._values)
        self._sensors = Sensors(rig, description.probes, self.seed)
        self._hazards = [Hazard(name, keys) for name, keys in description.hazards.items()]
        self._sensed = [
            self._index[r.name] for r in description.rules if r.name in description.probes
        ]
        self._start_at_rest()
        self._rules = [
            (
                self._index[rule.name],
                rule.follows.function,
                rule.follows.new_memory(),
                None if rule.is_instant else Response(rule, self._values[self._index[rule.name]]),
            )
            for rule in description.rules
        ]
        self._follow(0.0)
        self._sensors.start()

    def _start_at_rest(self) -> None:
        """Each signal begins where it would settle with every output safe."""
        values = self._values
        for _ in range(_SETTLING_ROUNDS):
            before = list(values)
            for rule in self.description.rules:
                value = rule.initial
                if value is None:
                    value = rule.follows.function(values, rule.follows.new_memory(), 0.0)
                if math.isfinite(value):
                    values[self._index[rule.name]] = value
            if values == before:
                return

    def advance(self, now: float) -> None:
        actuators = self._actuators
        while (left := now - self.time) > 1e-9:
            if self.time >= actuators.next_check - 1e-9:
                actuators.watch(self.time)
            count = math.ceil(left / self._longest_step - 1e-6)
            self._step(now if count <= 1 else self.time + left / count)

    def _step(self, end: float) -> None:
        began, values = self.time, self._values
        if self._actuators.changed:
            self._actuators.changed = False
            self._follow(began)
        self._follow(end)
        self._sensors.step(end - began)
        for hazard in self._hazards:
            if hazard.condition(values, hazard.memory, end) > 0:
                hazard.holds(began, end)
            else:
                hazard.since = None
        self.time = end

    def _follow(self, now: float) -> None:
        values, true = self._values, self._sensors.true
        for position, function, memory, response in self._rules:
            value = function(values, memory, now)
            values[position] = response.follow(value, now) if response else value
        for position in self._sensed:
            true[position] = values[position]

    def sense(self) -> Readings:
        self._actuators.feed(self.time)
        return self._sensors.read(self.time)

    def write(self, output: str, value: float) -> bool:
        return self._actuators.write(output, value, self.time)

    def read_back(self, output: str) -> float | None:
        return self._actuators.held[output] if self._actuators.answers(output) else None

    def inject(self, fault: Fault) -> None:
        inputs, outputs = ([c.name for c in side] for side in (self.rig.inputs, self.rig.outputs))
        targets = {"silent": list(self.rig.devices), "stuck": outputs, "ineffective": outputs}
        if fault.target not in (known := targets.get(fault.kind, inputs)):
            raise ValueError(
                f"'{fault.target}' cannot be {fault.kind}; {suggest(fault.target, known)}"
            )
        self._sensors.inject(fault, self.time)
        self._actuators.set_fault(fault, True)

    def clear(self, fault: Fault) -> None:
        self._sensors.faults.pop(fault, None)
        self._actuators.set_fault(fault, False)

    def truth(self) -> dict[str, float]:
        return {
            c.name: self._values[self._index[c.name]] for c in self.rig.inputs + self.rig.outputs
        }

    def hazards(self) -> list[HazardSeen]:
        return [hazard.worst for hazard in self._hazards if hazard.worst]

    def totals(self) -> dict[str, float]:
        return {}

    def snapshot(self) -> Any:
        return {
            "time": self.time,
            "seed": self.seed,
            "values": list(self._values),
            "rules": [
                [[list(cell) for cell in memory], response and response.snapshot()]
                for _, _, memory, response in self._rules
            ],
            "actuators": self._actuators.snapshot(),
            "sensors": self._sensors.snapshot(),
            "hazards": [hazard.snapshot() for hazard in self._hazards],
        }

    def restore(self, state: Any) -> None:
        self.time, self.seed, self._values[:] = state["time"], state["seed"], state["values"]
        for (_, _, memory, response), (cells, kept) in zip(
            self._rules, state["rules"], strict=True
        ):
            memory[:] = [list(cell) for cell in cells]
            if response:
                response.restore(kept)
        self._actuators.restore(state["actuators"])
        self._sensors = Sensors(self.rig, self.description.probes, self.seed)
        self._sensors.restore(state["sensors"])
        for hazard, kept in zip(self._hazards, state["hazards"], strict=True):
            hazard.restore(kept)
