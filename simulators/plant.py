"""A simulated rig, behind the interface that `rig.engine.plant` describes."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np

from rig.engine.devices.plant import Fault, HazardSeen, PlantStart, Upstream
from rig.errors import suggest
from rig.expressions.scope import Scope
from rig.spec.driver import Samples
from rig.spec.nodes import Node
from rig.spec.rigs import Rig
from rig.units import unit

from .actuators import Actuators
from .component import Component
from .description import Description, describe
from .fluids import Array
from .hazards import Hazard
from .network import Network
from .rest import IdlePlant, follow_to_rest
from .sensors import Sensors
from .signals import Response
from .upstream import upstream_of

_SETTLING_ROUNDS = 200


class Simulation:
    """The simulated plant of a rig.

    One list holds every true value: the rig's channels first, then the plant's own.
    """

    @classmethod
    def describe(cls, node: Node, rig: Rig, scope: Scope) -> Description:
        return describe(node, rig, scope)

    @classmethod
    def find_start(
        cls,
        description: Description,
        rig: Rig,
        time: float,
        driving: Mapping[str, float],
        first: Mapping[str, tuple[float, float]],
        kept: Collection[str],
    ) -> PlantStart:
        from .replay import StartFinder

        return StartFinder(description, rig, time, driving, first).find(kept)

    @classmethod
    def replay(
        cls,
        description: Description,
        rig: Rig,
        start: PlantStart,
        time: Array,
        driving: Mapping[str, Array],
    ) -> Iterator[Array]:
        from .replay import DrivenPlant

        starts = {each.name: each.value for each in start.values}
        return DrivenPlant(description, rig, time.item(0), start.before, starts).play(time, driving)

    def __init__(
        self, description: Description, rig: Rig, seed: int | None = None, time: float = 0.0
    ) -> None:
        self.description, self.rig = description, rig
        self.seed = description.keys.seed if seed is None else seed
        self.time = time
        self._longest_step = description.keys.step or rig.cycle
        self._index = {name: position for position, name in enumerate(description.units)}
        self._values = [0.0] * len(self._index)
        self._actuators = Actuators(rig, self._values)
        self._sensors = self._fit_sensors()
        self._hazards = [Hazard(name, keys) for name, keys in description.hazards.items()]
        wanted = {name: self._index[name] for name in description.used}
        self._network = Network(description.layout, self._values, wanted, self._actuators.safe)
        self._lances = [self._lance(name) for name in dict.fromkeys(description.immersed.values())]
        self._sensed = [i for i, c in enumerate(rig.inputs) if c.name not in description.immersed]
        self._start_at_rest()
        self._network.start(time)
        self._start_at_rest()
        self._rules = [
            (
                self._index[rule.name],
                rule.follows.function,
                rule.follows.new_memory(),
                None
                if rule.is_instant
                else Response(rule, self._values[self._index[rule.name]], time),
            )
            for rule in description.rules
        ]
        self._has_signals = any(not rule.is_instant for rule in description.rules)
        self._follow(time)
        self._sensors.start()

    def _fit_sensors(self) -> Sensors:
        description = self.description
        return Sensors(self.rig, description.probes, self.seed, description.keys.draw_errors)

    def _lance(self, component: str) -> Callable[[], None]:
        """A function that updates the true values of all sensors in this component."""
        immersed, values = self.description.immersed, self._values
        inside = [c for c in self.rig.inputs if immersed.get(c.name) == component]
        profile = self._network.components[component].profile(np.array([c.height for c in inside]))
        positions = np.array([self._index[c.name] for c in inside])
        factors, shifts = np.array([unit("degC").conversion(c.unit) for c in inside]).T
        converts = any(c.unit.name != "degC" for c in inside)
        used = [self._index[c.name] for c in inside if c.name in self.description.used]

        def update() -> None:
            true = self._sensors.true
            true[positions] = profile() * factors + shifts if converts else profile()
            for position in used:
                values[position] = true.item(position)

        return update

    def _start_at_rest(self) -> None:
        """Each signal begins where it would settle with every output safe."""
        values = self._values
        for update in self._lances:
            update()
        for _ in range(_SETTLING_ROUNDS):
            before = list(values)
            for rule in self.description.rules:
                value = rule.initial
                if value is None:
                    value = rule.follows.function(values, rule.follows.new_memory(), self.time)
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

    def come_to_rest(self, after_a_hazard: float) -> str:
        watchdogs = (channel.traits.watchdog or 0.0 for channel in self.rig.outputs)
        self.advance(self.time + max(watchdogs, default=0.0) + 2 * self._longest_step)
        if not self._hazards:
            return ""
        # A pulse that is on its way through a dead time must not fall between two strides.
        self.advance(self.time + sum(rule.delay for rule in self.description.rules))
        names = (name for keys in self.description.hazards.values() for name in keys.when.channels)
        read = sorted({self._index[name] for name in names})
        signals = [position for position, _, _, response in self._rules if response]

        def quantities() -> Array:
            found = [self._values[position] for position in (*read, *signals)]
            found += [part.stored() for part in self._network.components.values()]
            return np.array(found + [x for hazard in self._hazards for x in hazard.integrals()])

        before_stride = None

        def stride(seconds: float) -> None:
            nonlocal before_stride
            before_stride = self.snapshot()
            self._step(self.time + seconds, is_stride=True)

        def take_back() -> None:
            self.restore(before_stride)

        def is_in_danger() -> bool:
            return any(each.since is not None for each in self._hazards)

        def meets_hazard() -> bool:
            while not self.hazards() and is_in_danger():
                self._step(self.time + self._longest_step)
            return bool(self.hazards())

        def leads_to_hazard(movements: Array) -> bool:
            ways = {at: way for at, way in zip(read, movements.tolist(), strict=False) if way}
            return any(each.lies_ahead(self._values, ways, self.time) for each in self._hazards)

        doubt = ""
        if not self.hazards():
            idle = IdlePlant(
                quantities, stride, take_back, is_in_danger, meets_hazard, leads_to_hazard
            )
            doubt = follow_to_rest(idle, self._longest_step)
        if self.hazards():
            self.advance(self.time + after_a_hazard)
        return doubt

    def _step(self, end: float, is_stride: bool = False) -> None:
        began, values = self.time, self._values
        if changed := self._actuators.changed:
            self._network.notice(changed, began)
            changed.clear()
            if self._has_signals:
                self._follow(began)  # a write is a jump, not a slope over the step
        self._network.step(began, end - began)
        for update in self._lances:
            update()
        self._follow(end)
        self._sensors.step(end - began)
        for hazard in self._hazards:
            if hazard.condition(values, hazard.memory, end) > 0:
                hazard.holds(end if is_stride else began, end)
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

    def sense(self) -> Samples:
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
        """Also of each reading that is typed in, if it has a model."""
        found = {c.name: self._sensors.true.item(i) for i, c in enumerate(self.rig.inputs)}
        for name, channel in self.rig.channels.items():
            if channel.output or (channel.role == "manual" and name in self.description.probes):
                found[name] = self._values[self._index[name]]
        return found

    def noiseless(self) -> list[float]:
        readings: list[float] = (self._sensors.true + self._sensors.behind).tolist()
        return readings

    def upstream(self, channels: Collection[str]) -> Upstream:
        network = self._network
        return upstream_of(channels, self.description, network.components, network.streams)

    def component(self, name: str) -> Component:
        """For a look at what no sensor shows."""
        return self._network.components[name]

    def hazards(self) -> list[HazardSeen]:
        return [hazard.worst for hazard in self._hazards if hazard.worst]

    def state(self) -> list[float]:
        found: list[float] = self._sensors.true.tolist()
        for _, _, memory, response in self._rules:
            found += response.state() if response else []
            found += [cell[0] if cell and isinstance(cell[0], float) else 0.0 for cell in memory]
        for part in self._network.components.values():
            # A power follows a modulated output from cycle to cycle; the stored heat says more.
            found += [getattr(part, key) for _, own, key in part.readable() if own != "W"]
            found.append(part.stored())
        return found + [
            0.0 if each.since is None else self.time - each.since for each in self._hazards
        ]

    def totals(self) -> dict[str, float]:
        return self._network.totals() if self._network.components else {}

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
            "network": self._network.snapshot(),
            "sensors": self._sensors.snapshot(),
            "hazards": [hazard.snapshot() for hazard in self._hazards],
        }

    def restore(self, state: Any) -> None:
        self.time, self._values[:] = state["time"], state["values"]
        if state["seed"] != self.seed:
            self.seed = state["seed"]
            self._sensors = self._fit_sensors()
        for (_, _, memory, response), (cells, kept) in zip(
            self._rules, state["rules"], strict=True
        ):
            memory[:] = [list(cell) for cell in cells]
            if response:
                response.restore(kept)
        self._actuators.restore(state["actuators"])
        self._network.restore(state["network"])
        self._sensors.restore(state["sensors"])
        for hazard, kept in zip(self._hazards, state["hazards"], strict=True):
            hazard.restore(kept)
