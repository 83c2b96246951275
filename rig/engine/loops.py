"""The loops of a running rig: which of them run, and which output belongs to which."""

import bisect
import copy
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict
from typing import Any

from rig.control.pid import Modulator, ShapedPid, ThreePoint
from rig.control.watches import ResponseWatch
from rig.engine.loop_alarms import LoopAlarm, Supervisor
from rig.expressions.compiler import Expression
from rig.spec.loops import GainSchedule, Loop
from rig.spec.rigs import Rig

NAN = math.nan
GAP = 5  # cycles; a longer pause is not integrated over
CALM = 60.0  # seconds of good readings before a loss is worth another notice
MANY_STARTS = 10_000


def warm_up(rig: Rig, names: Iterable[str]) -> float:
    """The seconds until every slope behind these channels has filled its window."""
    formulas = filter(None, (rig.channels[name].formula for name in names))
    return max((each.warm_up + warm_up(rig, each.channels) for each in formulas), default=0.0)


class Regulator:
    """One running loop: from a cycle's values to the outputs that it wants.

    `_PLAIN` names the attributes that make up the state.
    """

    _PLAIN: tuple[str, ...] = ("then", "quiet_until", "memories")

    def __init__(self, loop: Loop, loops: Loops, reads: list[Expression | None]) -> None:
        rig = loops.rig
        self.loop, self.rig, self.notice = loop, rig, loops.notice
        self.supervisor = Supervisor(loop, rig, loops.notice, loops.new_alarms.append)
        self.position = rig.index[loop.name]
        self.functions = [each.function if each else _nothing for each in reads]
        self.memories = [each.new_memory() if each else [] for each in reads]
        self.then: float | None = None  # when it last acted
        self.quiet_until: float | None = None
        self.note = loops.note
        self.own_warm_up = max((each.warm_up for each in reads if each), default=0.0)
        self.filling_since: float | None = None  # of a wait for a slope, which drew no notice

    def go_safe(self, now: float, values: list[float], wanted: dict[str, float]) -> None:
        for actuator in self.loop.actuators:
            wanted[actuator.name] = actuator.output.safe
        is_news = self.quiet_until is None or now > self.quiet_until
        self.quiet_until = now + CALM
        since = now if is_news else self.filling_since
        if since is None:
            return
        bad = [name for name in self.loop.channels if math.isnan(values[self.rig.index[name]])]
        names, meanwhile = ", ".join(bad), f"{' and '.join(self.loop.drives)} held safe meanwhile"
        self.filling_since = since if self._is_filling(bad, values, now - since) else None
        if self.filling_since is None:
            cause = f"no good reading of {names}" if bad else "an expression with no value"
            self.notice(f"loop '{self.loop.name}' has {cause}; {meanwhile}")
        elif is_news:
            slope = names or "a slope"
            self.note(f"loop '{self.loop.name}' waits for {slope} to fill its window; {meanwhile}")

    def _is_filling(self, bad: list[str], values: list[float], waited: float) -> bool:
        """Whether the loop has yet to start only because slopes are filling their windows."""
        rig = self.rig
        if self.then is not None or not all(warm_up(rig, [name]) for name in bad):
            return False
        if any(math.isnan(values[rig.index[each.name]]) for each in rig.sources(bad)):
            return False
        needed = warm_up(rig, self.loop.channels) + self.own_warm_up
        return bool(needed) and waited <= needed + GAP * rig.cycle

    def snapshot(self) -> dict[str, Any]:
        plain = {name: getattr(self, name) for name in self._PLAIN}
        return plain | {"supervisor": self.supervisor.snapshot(), "filling": self.filling_since}

    def restore(self, state: Mapping[str, Any]) -> None:
        for name in self._PLAIN:
            setattr(self, name, state[name])
        self.filling_since = state.get("filling")
        if "supervisor" in state:
            self.supervisor.restore(state["supervisor"])


def _nothing(values: Any, memory: Any, now: float) -> float:
    return 0.0


class OnOffRegulator(Regulator):
    """A running on/off loop."""

    _PLAIN = (*Regulator._PLAIN, "latched", "since")

    def __init__(self, loop: Loop, loops: Loops) -> None:
        reads = [each for t in loop.triggers for each in (t.on_when, t.off_when)]
        super().__init__(loop, loops, reads)
        self.latched = [False] * len(loop.triggers)
        self.since: list[float | None] = [None] * len(loop.triggers)

    def update(
        self, now: float, values: list[float], wanted: dict[str, float], held: Mapping[str, float]
    ) -> None:
        values[self.position] = 1.0
        truths = [f(values, m, now) for f, m in zip(self.functions, self.memories, strict=True)]
        if math.isnan(sum(truths)):
            self.go_safe(now, values, wanted)
            return
        if self.then is not None and now - self.then > GAP * self.rig.cycle:
            self.since = [None] * len(self.since)
        self.then = now
        for i, trigger in enumerate(self.loop.triggers):
            on, since = truths[2 * i], self.since[i]
            self.since[i] = since = None if not on else now if since is None else since
            if truths[2 * i + 1] if trigger.off_when else not on:
                self.latched[i] = False
            elif since is not None and now - since >= trigger.lasting:
                self.latched[i] = True
        actuator = self.loop.actuators[0]
        output = actuator.output
        rest = 0.0 if output.switch else output.safe
        wanted[actuator.name] = output.limits[1] if any(self.latched) else rest
        if now >= self.supervisor.due and actuator.name not in held:
            aim = self.loop.thermostat
            assert aim
            measurement = values[self.rig.index[aim.channel]]
            self.supervisor.look(now, aim.level, measurement, float(self.latched[0]))


class PidRegulator(Regulator):
    """A running PID loop."""

    _PLAIN = (*Regulator._PLAIN, "acting", "starts")
    _PID_STATE = ("gain", "output", "bias", "setpoint", "measurement", "slope", "lagging", "stuck")
    _SHAPED_STATE = (*_PID_STATE, "derivative", "clock", "on_its_way")

    def __init__(self, loop: Loop, loops: Loops) -> None:
        super().__init__(loop, loops, [loop.feed_forward, *loop.settings])
        rig = loops.rig
        assert loop.measure
        self.measured, self.demanded = rig.index[loop.measure], rig.index[loop.demand]
        self.sign = -1.0 if loop.reverse else 1.0
        self.pid = loop.shape.law(
            len(loop.schedule.settings[0] if loop.schedule else loop.settings) > 3
        )
        self.scheduled = bool(loop.schedule) or any(s.constant is None for s in loop.settings)
        self.modulators = {a.name: Modulator(a.shortest_on, a.shortest_off) for a in loop.pulsed}
        self.valve = loops.valves.get(loop.name)
        self.first_demand: float | None = None  # to start from, in place of the outputs' levels
        self.acting = False
        self.starts = 0

    def update(
        self,
        target: float,
        now: float,
        values: list[float],
        wanted: dict[str, float],
        held: Mapping[str, float],
        inner: PidRegulator | None,
    ) -> float:
        """The demand, or NaN if the loop cannot act and has gone safe."""
        pid, measurement = self.pid, values[self.measured]
        if self.then is None and not self._start(now, values, wanted, held, inner):
            return self._lost(target, now, values, wanted)
        assert self.then is not None
        dt = now - self.then
        if not 0 < dt <= GAP * self.rig.cycle:
            self._after_gap(measurement, inner)
            dt = self.rig.cycle
        setpoint = target
        if (most := self.loop.ramp * dt) < abs(target - pid.setpoint):
            setpoint = pid.setpoint + math.copysign(most, target - pid.setpoint)
        values[self.position] = setpoint
        feed_forward = self.functions[0](values, self.memories[0], now)
        if not math.isfinite(measurement + feed_forward) or (
            self.scheduled and not self._retune(now, values)
        ):
            return self._lost(setpoint, now, values, wanted)
        stuck = self._stuck(setpoint - measurement, wanted, held, inner) if held or inner else 0
        demand = values[self.demanded] = pid.update(setpoint, measurement, dt, feed_forward, stuck)
        if not inner:
            self._drive(demand, dt, wanted, held)
        self.then, self.acting = now, True
        supervisor, error = self.supervisor, setpoint - measurement
        watch = supervisor.oscillation
        if error * watch.side < 0:
            supervisor.cross(pid)
        watch.area += error
        watch.cycles += 1
        if now >= supervisor.due and not any(name in held for name in self.loop.drives):
            share = (pid.output - pid.low) / (pid.high - pid.low)
            supervisor.look(now, setpoint, measurement, share)
            supervisor.check_operating_point(target, values)
        return demand

    def rest(self, values: list[float], wanted: dict[str, float]) -> None:
        """Go safe without a notice, because the outer loop has no set point to give."""
        self.acting = False
        values[self.position] = values[self.demanded] = NAN
        for actuator in self.loop.actuators:
            wanted[actuator.name] = actuator.output.safe

    def _lost(
        self, setpoint: float, now: float, values: list[float], wanted: dict[str, float]
    ) -> float:
        # The integral is kept, so one missed reading costs one cycle of output and no more.
        values[self.position] = setpoint
        self.go_safe(now, values, wanted)
        if math.isnan(values[self.measured]):
            self.supervisor.lose(setpoint, self.pid.measurement)
        self.acting, values[self.demanded] = False, NAN
        return NAN

    def _start(
        self,
        now: float,
        values: list[float],
        wanted: Mapping[str, float],
        held: Mapping[str, float],
        inner: PidRegulator | None,
    ) -> bool:
        measurement = values[self.position] = values[self.measured]
        present = {**wanted, **held}
        if inner:
            idle = inner.then is None
            output = values[inner.measured] if idle else inner.pid.setpoint
        else:
            levels = [present.get(each.name, each.output.safe) for each in self.loop.actuators]
            idle = levels == [each.output.safe for each in self.loop.actuators]
            output = self.demand_for(levels)
        if self.first_demand is not None:
            idle, output = False, self.first_demand
        feed_forward = self.functions[0](values, self.memories[0], now)
        if not math.isfinite(measurement + output + feed_forward) or not self._retune(now, values):
            return False
        self.pid.start(measurement, output, feed_forward)
        if idle and self.loop.feed_forward:
            # An output that was off says nothing of the load; the feed-forward is the best guess.
            self.pid.bias = 0.0
        for name, modulator in self.modulators.items():
            modulator.on = bool(present.get(name))
            modulator.share = float(modulator.on)
        self.then, self.acting = now - self.rig.cycle, True
        return True

    def _after_gap(self, measurement: float, inner: PidRegulator | None) -> None:
        """Rate limits and ramps go on from where the rig is now, not from where it was."""
        pid = self.pid
        pid.forget_slope()
        if self.loop.ramp < math.inf and math.isfinite(measurement):
            pid.setpoint = measurement
        if not self.acting and not inner:
            pid.move_to(self.demand_for([each.output.safe for each in self.loop.actuators]))

    def _retune(self, now: float, values: list[float]) -> bool:
        if schedule := self.loop.schedule:
            settings = _interpolated(schedule, values[self.rig.index[schedule.by]])
        else:
            pairs = zip(self.functions[1:], self.memories[1:], strict=True)
            settings = tuple(f(values, memory, now) for f, memory in pairs)
        if not math.isfinite(sum(settings)):
            return False
        cooling = self._usable(*settings[3:]) if len(settings) > 3 else ()
        self.pid.retune(*self._usable(*settings[:3]), *cooling)
        return True

    def _usable(
        self, gain: float, integral: float, derivative: float
    ) -> tuple[float, float, float]:
        # A flow meter at rest may read below zero, which must not turn the action round.
        integral = integral if integral > 0 else math.inf
        return self.sign * max(gain, 0.0), integral, max(derivative, 0.0)

    def _stuck(
        self,
        error: float,
        wanted: Mapping[str, float],
        held: Mapping[str, float],
        inner: PidRegulator | None,
    ) -> int:
        """The direction in which more demand would have no effect."""
        if inner:
            if not inner.acting:
                return 1 if self.sign * error > 0 else -1
            return inner.pid.stuck * int(inner.sign)
        for actuator, side in zip(self.loop.actuators, (1, -1), strict=False):
            if actuator.name in held:
                short = wanted.get(actuator.name, 0.0) - held[actuator.name]
                if short:
                    return side if short > 0 else -side
        return 0

    def demand_for(self, levels: list[float]) -> float:
        """The demand that would put the outputs at these levels."""
        actuators, edge = self.loop.actuators, self.loop.dead_band / 2
        if self.valve:
            return self.valve.position
        if len(actuators) == 1:
            return levels[0] * 100 if self.modulators else levels[0]
        demand = 0.0
        for actuator, level, side in zip(actuators, levels, (1, -1), strict=True):
            low, high = actuator.output.limits
            if level > low:
                demand += side * (edge + (level - low) / (high - low) * (100 - edge))
        return demand

    def _drive(
        self, demand: float, dt: float, wanted: dict[str, float], held: Mapping[str, float]
    ) -> None:
        actuators = self.loop.actuators
        if len(actuators) == 1:
            name = actuators[0].name
            wanted[name] = self._pulse(name, demand / 100, dt, held) if self.modulators else demand
            return
        if valve := self.valve:
            opening, closing = (held.get(a.name, wanted[a.name]) for a in actuators)
            way = valve.update(demand, dt, int(opening - closing))
            wanted[actuators[0].name], wanted[actuators[1].name] = float(way > 0), float(way < 0)
            return
        edge = self.loop.dead_band / 2
        for actuator, side in zip(actuators, (1, -1), strict=True):
            share = (side * demand - edge) / (100 - edge)
            low, high = actuator.output.limits
            if actuator.output.switch:
                wanted[actuator.name] = self._pulse(actuator.name, max(share, 0.0), dt, held)
            else:
                level = min(low + share * (high - low), high)
                wanted[actuator.name] = level if share > 0 else actuator.output.safe

    def _pulse(self, name: str, share: float, dt: float, held: Mapping[str, float]) -> float:
        modulator = self.modulators[name]
        before = modulator.on
        on = modulator.update(share, dt, bool(held.get(name, before)))
        if on and not before:
            self.starts += 1
            if self.starts == MANY_STARTS and self.loop.period is None:
                self.notice(
                    f"loop '{self.loop.name}' has switched {name} on {MANY_STARTS:,} times, which "
                    "wears a contactor; give the loop a 'period' (2 s suits a solid-state relay)"
                )
        return 1.0 if on else 0.0

    def snapshot(self) -> dict[str, Any]:
        names = self._SHAPED_STATE if isinstance(self.pid, ShapedPid) else self._PID_STATE
        return super().snapshot() | {
            "pid": {name: getattr(self.pid, name) for name in names},
            "modulators": {name: asdict(each) for name, each in self.modulators.items()},
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        super().restore(state)
        if not self.scheduled:
            self._retune(0.0, [])
        for name, value in state["pid"].items():
            if isinstance(self.pid, ShapedPid) or name in self._PID_STATE:
                setattr(self.pid, name, value)
        self.modulators = {name: Modulator(**each) for name, each in state["modulators"].items()}


class ManualRegulator(PidRegulator):
    """A loop whose demand is given, so that an experiment moves its outputs as the loop would."""

    demand = 0.0

    def update(
        self,
        target: float,
        now: float,
        values: list[float],
        wanted: dict[str, float],
        held: Mapping[str, float],
        inner: PidRegulator | None,
    ) -> float:
        values[self.position], values[self.demanded] = NAN, self.demand
        dt = NAN if self.then is None else now - self.then
        if not inner:
            dt = dt if 0 < dt <= GAP * self.rig.cycle else self.rig.cycle
            self._drive(self.demand, dt, wanted, held)
        self.then, self.acting = now, True
        return self.demand


def _interpolated(schedule: GainSchedule, level: float) -> tuple[float, ...]:
    """Straight between the points, on the schedule's scale, and constant beyond the ends."""
    if math.isnan(level):
        return NAN, NAN, NAN
    at = schedule.at
    right = min(max(bisect.bisect(at, level), 1), len(at) - 1)
    pairs = zip(schedule.settings[right - 1], schedule.settings[right], strict=True)
    low, high = at[right - 1], at[right]
    if schedule.logarithmic:
        part = math.log(min(max(level, low), high) / low) / math.log(high / low)
        # A setting that one point lacks, such as a derivative time, comes in only beside the other.
        return tuple(
            a * (b / a) ** part if a and b else a * (1 - part) ** 4 + b * part**4 for a, b in pairs
        )
    part = min(max((level - low) / (high - low), 0.0), 1.0)
    return tuple(a + part * (b - a) for a, b in pairs)


class Loops:
    """The loops of a running rig, with the set points of those that run.

    `notice` takes a warning, and `note` what is no fault.
    """

    def __init__(
        self,
        rig: Rig,
        notice: Callable[[str], None],
        note: Callable[[str], None] = lambda text: None,
    ) -> None:
        self.rig, self.notice, self.note = rig, notice, note
        self.setpoints: dict[str, float] = {}  # the targets of the running loops
        self.new_alarms: list[LoopAlarm] = []  # until the controller takes them
        self._pausing: list[LoopAlarm] = []
        # A valve stays where it is while its loop is off.
        self.valves = {n: ThreePoint(loop.travel) for n, loop in rig.loops.items() if loop.travel}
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

    def hold(self, name: str, demand: float) -> PidRegulator:
        """Give a PID loop's demand by hand, until the loop is stopped or tried."""
        if not isinstance(regulator := self._pids.get(name), ManualRegulator):
            self.set(name, 0.0)
            regulator = self._pids[name] = ManualRegulator(self.rig.loops[name], self)
        regulator.demand = demand
        return regulator

    def try_out(self, loop: Loop, setpoint: float, demand: float) -> PidRegulator:
        """Run a loop with other settings than the rig file's, starting at this demand."""
        self.set(loop.name, setpoint)
        regulator = self._pids[loop.name] = PidRegulator(loop, self)
        regulator.first_demand = demand
        return regulator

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
                if loop.inner and not math.isnan(demand):
                    self.setpoints[loop.inner] = demand
                elif loop.inner:
                    resting = [*(resting or ()), *self._chain(loop.inner)]
            elif name in self._on_offs:
                self._on_offs[name].update(now, values, wanted, held)
            else:
                for position, value in self._when_off[name]:
                    values[position] = value

    def holds_safe(self, output: str, now: float) -> bool:
        """Whether the update at `now` made the output safe for want of a reading."""
        running = {**self._pids, **self._on_offs}.values()
        return any(output in r.loop.drives and r.quiet_until == now + CALM for r in running)

    def take_alarms(self) -> list[LoopAlarm]:
        """The alarms that have come about since the last call."""
        alarms = list(self.new_alarms)
        self.new_alarms.clear()
        self._pausing += [alarm for alarm in alarms if alarm.then == "pause"]
        return alarms

    def unresponsive(self) -> list[str]:
        """The names of the alarms that stand."""
        running = {**self._pids, **self._on_offs}.values()
        return [each.supervisor.name for each in running if each.supervisor.response.failing]

    def blocks_without_response(self) -> list[int]:
        """For each running loop that would trip or pause, how near it is to doing so."""
        running = sorted({**self._pids, **self._on_offs}.items())
        watching = (each.supervisor for _, each in running)
        return [each.response.idle for each in watching if each.then in ("trip", "pause")]

    def pauses_not_clear(self, values: list[float]) -> list[str]:
        """The alarms that hold a pause, until their measurement comes back by itself."""
        index = self.rig.index
        if self._pausing and all(
            (values[index[alarm.channel]] - alarm.recovered_at) * alarm.direction > 0
            for alarm in self._pausing
        ):
            self.end_pauses()
        return [alarm.name for alarm in self._pausing]

    def end_pauses(self) -> bool:
        """Give the loops that paused the rig another try. Returns whether there were any."""
        names, self._pausing = [alarm.name for alarm in self._pausing], []
        for regulator in {**self._pids, **self._on_offs}.values():
            if regulator.supervisor.name in names:
                regulator.supervisor.response = ResponseWatch()
        return bool(names)

    def snapshot(self) -> dict[str, Any]:
        running = {**self._pids, **self._on_offs}
        state = {
            "setpoints": self.setpoints,
            "orphans": self._orphans,
            "valves": {name: [each.position, each.pressed] for name, each in self.valves.items()},
            "alarms": [asdict(alarm) for alarm in self.new_alarms],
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
        self.new_alarms[:] = [LoopAlarm(**each) for each in state.get("alarms", ())]
        self._pausing = []
        for name in self.valves.keys() & state.get("valves", {}).keys():
            self.valves[name].position, self.valves[name].pressed = state["valves"][name]
        for name, own in state["running"].items():
            self._create(name).restore(own)

    def _create(self, name: str) -> PidRegulator | OnOffRegulator:
        loop = self.rig.loops[name]
        if loop.measure:
            return self._pids.setdefault(name, PidRegulator(loop, self))
        return self._on_offs.setdefault(name, OnOffRegulator(loop, self))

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
