"""The loops of a running rig: which of them run, and which output belongs to which."""

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any

from rig.engine.regulators import OnOffRegulator, PidRegulator
from rig.spec.rigs import Rig


class Loops:
    def __init__(self, rig: Rig, notice: Callable[[str], None]) -> None:
        self.rig, self.notice = rig, notice
        self.setpoints: dict[str, float] = {}  # the targets of the running loops
        self._pids: dict[str, PidRegulator] = {}
        self._on_offs: dict[str, OnOffRegulator] = {}
        self._orphans: list[str] = []  # outputs whose loop was displaced; they go safe
        self._when_off = {
            name: [(rig.index[name], math.nan), (rig.index[loop.demand], math.nan)]
            if loop.measure
            else [(rig.index[name], 0.0)]
            for name, loop in rig.loops.items()
        }

    def set(self, name: str, setpoint: float) -> None:
        """Start the loop if it is off, with its inner loops, and stop any other on its outputs."""
        loop = self.rig.loops[name]
        if loop.measure is None and not setpoint:
            self._drop(name)
            return
        chain = self._chain(name)
        for other in list(self.setpoints):
            if other not in chain and {*self.rig.loops[other].drives} & {*loop.drives}:
                self._drop(other, keep=chain)
        self._orphans = [output for output in self._orphans if output not in loop.drives]
        for member in chain:
            if member not in self.setpoints:
                self._create(member)
                # An inner loop gets its real set point from the outer one, in the next update.
                self.setpoints[member] = self.rig.loops[name].output_limits[0]
        low, high = loop.limits
        self.setpoints[name] = min(max(float(setpoint), low), high)

    def stop(self, name: str, wanted: dict[str, float]) -> None:
        """Stop the loop and the whole cascade that it is part of, and make its outputs safe."""
        self._drop(name)
        for output in self.rig.loops[name].drives:
            if not any(output in self.rig.loops[other].drives for other in self.setpoints):
                self._orphans.append(output)
        self._make_orphans_safe(wanted)

    def release(self, output: str) -> None:
        """Hand the output over to a step. The other side of a split range goes safe."""
        for name in list(self.setpoints):
            if output in self.rig.loops[name].drives:
                self._drop(name)
        self._orphans = [other for other in self._orphans if other != output]

    def stop_all(self) -> None:
        for table in (self.setpoints, self._pids, self._on_offs, self._orphans):
            table.clear()

    def update(
        self, now: float, values: list[float], wanted: dict[str, float], held: Mapping[str, float]
    ) -> None:
        """`held` has the outputs that the gate did not pass as wanted, with what it passed."""
        if self._orphans:
            self._make_orphans_safe(wanted)
        resting = None
        for name, loop in self.rig.loops.items():
            if regulator := self._pids.get(name):
                inner = self._pids[loop.inner] if loop.inner else None
                if resting and name in resting:
                    regulator.rest(values, wanted)
                    continue
                demand = regulator.update(self.setpoints[name], now, values, wanted, held, inner)
                if loop.inner and demand == demand:
                    self.setpoints[loop.inner] = demand
                elif loop.inner:
                    resting = [*(resting or ()), *self._chain(loop.inner)]
            elif name in self._on_offs:
                self._on_offs[name].update(now, values, wanted)
            else:
                for position, value in self._when_off[name]:
                    values[position] = value

    def snapshot(self) -> dict[str, Any]:
        running = {**self._pids, **self._on_offs}
        state = {
            "setpoints": self.setpoints,
            "orphans": self._orphans,
            "running": {name: regulator.snapshot() for name, regulator in running.items()},
        }
        return copy.deepcopy(state)

    def restore(self, state: Mapping[str, Any]) -> None:
        state = copy.deepcopy(state)
        self.stop_all()
        for name, setpoint in state["setpoints"].items():
            low, high = self.rig.loops[name].limits  # which may have been narrowed since
            self.setpoints[name] = min(max(setpoint, low), high)
        self._orphans.extend(state["orphans"])
        for name, own in state["running"].items():
            self._create(name).restore(own)

    def _create(self, name: str) -> PidRegulator | OnOffRegulator:
        loop = self.rig.loops[name]
        if loop.measure:
            return self._pids.setdefault(name, PidRegulator(loop, self.rig, self.notice))
        return self._on_offs.setdefault(name, OnOffRegulator(loop, self.rig, self.notice))

    def _chain(self, name: str) -> list[str]:
        inner = self.rig.loops[name].inner
        return [name, *self._chain(inner)] if inner else [name]

    def _drop(self, name: str, keep: list[str] | None = None) -> None:
        """Running loops that share an output are one cascade, and end together."""
        if name not in self.setpoints:
            return
        drives = self.rig.loops[name].drives
        for other in list(self.setpoints):
            if self.rig.loops[other].drives == drives and other not in (keep or ()):
                del self.setpoints[other]
                self._pids.pop(other, None)
                self._on_offs.pop(other, None)
        self._orphans.extend(drives)

    def _make_orphans_safe(self, wanted: dict[str, float]) -> None:
        for name in self._orphans:
            if output := self.rig.channels[name].output:
                wanted[name] = output.safe
        self._orphans.clear()
