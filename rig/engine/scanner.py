"""The first half of a cycle: raw readings to calibrated values with a quality, then formulas."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rig.engine.screening import Screening
from rig.events import Emit, EventKind
from rig.expressions.compiler import Expression
from rig.expressions.operations import Memory
from rig.spec.driver import Samples
from rig.spec.quality import Quality
from rig.spec.rigs import Rig

_GOOD, _HELD, _BAD_INPUT = Quality.GOOD.value, Quality.HELD.value, Quality.BAD_INPUT.value
_FILLING = Quality.FILLING_ITS_WINDOW.value
_USABLE = bytes([_GOOD, _HELD])
QUIET_FOR = 60.0  # s: a flickering sensor is reported once in this time
HUGE = 1e30  # beyond this a number is an instrument's way of saying "overload"

LOOKS = 20
FINE_RESOLUTION = 0.011  # K


class Scanner:
    """The value and the quality of every channel of the rig, in order. A bad value is NaN."""

    def __init__(self, rig: Rig, emit: Emit) -> None:
        self._rig, self._emit = rig, emit
        self.values = [math.nan] * len(rig.channels)
        self.quality = bytearray([Quality.NOT_AVAILABLE] * len(rig.channels))
        self.offsets: dict[str, float] = {}
        inputs = rig.inputs
        self._count = len(inputs)
        self._curved = [(i, c) for i, c in enumerate(inputs) if not c.calibration.is_linear]
        self._shift = np.zeros(self._count)
        self._gain = np.ones(self._count)
        self._scaled = False
        self._set_scaling()
        screened = any(channel.traits.counter or channel.max_rate for channel in inputs)
        self.screening = Screening(rig, emit) if screened else None
        # A counter's range is that of its readings, which its total outgrows.
        ranges = [(-HUGE, HUGE) if c.traits.counter else c.range for c in inputs]
        self._low = np.array(
            [max(low, _lowest(c)) for c, (low, _) in zip(inputs, ranges, strict=True)]
        )
        self._high = np.array([min(high, HUGE) for _, high in ranges])
        self._stale_after = np.array([rig.devices[c.device or ""].stale_after for c in inputs])
        self._soonest_stale = float(self._stale_after.min(initial=math.inf))
        self._last_fresh = np.zeros(self._count)
        self._all_fresh_at = 0.0
        self._frozen = FrozenWatch(rig)
        self._reported: dict[str, float] = {}
        self._memories: dict[str, Any] = {}
        self._formulas: list[Any] = []
        self._bind_formulas({})

    def _bind_formulas(self, memories: Mapping[str, Any]) -> None:
        self._formulas = []
        self._sloped: dict[int, tuple[Expression, Memory, list[int]]] = {}  # those behind a slope
        for name in self._rig.formula_order:
            channel = self._rig.channels[name]
            assert channel.formula
            fresh = channel.formula.new_memory()
            kept = memories.get(name, fresh)
            self._memories[name] = memory = kept if len(kept) == len(fresh) else fresh
            low, high = max(channel.range[0], -HUGE), min(channel.range[1], HUGE)
            position = self._rig.index[name]
            self._formulas.append((position, channel.formula.function, memory, low, high))
            inputs = [self._rig.index[read] for read in channel.formula.channels]
            if channel.formula.warm_up or any(each in self._sloped for each in inputs):
                self._sloped[position] = channel.formula, memory, inputs

    def _set_scaling(self) -> None:
        for position, channel in enumerate(self._rig.inputs):
            if channel.calibration.is_linear:
                self._shift[position] = channel.from_device(0.0)
                self._gain[position] = channel.scaling[0] * channel.calibration.polynomial[1]
                self._shift[position] += self.offsets.get(channel.name, 0.0)
        self._scaled = bool(self._curved or self._shift.any() or (self._gain != 1).any())

    def add_offsets(self, offsets: Mapping[str, float]) -> None:
        for name, offset in offsets.items():
            self.offsets[name] = self.offsets.get(name, 0.0) + offset
        self._set_scaling()

    def put(self, name: str, value: float) -> None:
        """Set a value that no device gives, such as a typed reading."""
        position = self._rig.index[name]
        self.values[position] = value
        self.quality[position] = Quality.NOT_AVAILABLE if math.isnan(value) else _GOOD

    def scan(self, now: float, readings: Samples) -> None:
        values, quality = readings
        if now >= self._frozen.next_look:
            self._frozen.look(now, values)
        if self.screening:
            values, quality = self.screening.apply(now, readings)
        if self._scaled:
            raw, values = values, values * self._gain + self._shift
            for position, channel in self._curved:
                offset = self.offsets.get(channel.name, 0.0)
                values[position] = channel.from_device(float(raw[position])) + offset
        codes = quality.tobytes()
        if _HELD in codes or codes.strip(_USABLE):
            self._last_fresh[quality == _GOOD] = now
            suspect = now - self._all_fresh_at > self._soonest_stale and (
                now - self._last_fresh.min() > self._soonest_stale
            )
        else:
            self._all_fresh_at, suspect = now, False
        # Tests on bytes are several times quicker than numpy's reductions on arrays this small.
        inside = (values >= self._low).tobytes() + (values <= self._high).tobytes()
        if suspect or 0 in inside or self._frozen.frozen is not None or codes.strip(_USABLE):
            values, codes = self._judge(now, values, quality.copy())
        self.values[: self._count] = values.tolist()
        self.quality[: self._count] = codes
        self._evaluate_formulas(now)

    def _judge(
        self, now: float, values: NDArray[np.float64], quality: NDArray[np.uint8]
    ) -> tuple[NDArray[np.float64], bytes]:
        age = now - np.maximum(self._last_fresh, self._all_fresh_at)
        quality[(quality == _HELD) & (age > self._stale_after)] = Quality.STALE
        outside = ~((values >= self._low) & (values <= self._high))
        quality[(quality <= _HELD) & outside] = Quality.OUT_OF_RANGE
        if self._frozen.frozen is not None:
            quality[(quality <= _HELD) & self._frozen.frozen] = Quality.FROZEN
        bad = quality > _HELD
        self._report(now, quality, np.flatnonzero(bad & (quality != Quality.NO_REPLY)).tolist())
        return np.where(bad, np.nan, values), quality.tobytes()

    def _report(self, now: float, quality: NDArray[np.uint8], positions: list[int]) -> None:
        news: dict[int, list[str]] = {}
        for position in positions:
            name = self._rig.inputs[position].name
            if now - self._reported.get(name, -math.inf) > QUIET_FOR:
                news.setdefault(int(quality[position]), []).append(name)
            self._reported[name] = now
        for code, names in news.items():
            listed = ", ".join(names[:6]) + (f" and {len(names) - 6} more" if names[6:] else "")
            self._emit(
                EventKind.QUALITY, f"{listed}: {Quality(code)}", channels=names, quality=code
            )

    def _evaluate_formulas(self, now: float) -> None:
        values, quality = self.values, self.quality
        for position, function, memory, low, high in self._formulas:
            value = function(values, memory, now)
            if low <= value <= high:
                values[position], quality[position] = value, _GOOD
            else:
                values[position] = math.nan
                known = not math.isnan(value)
                quality[position] = Quality.OUT_OF_RANGE if known else self._lack(position, now)

    def _lack(self, position: int, now: float) -> int:
        """Why a formula has no value."""
        if position not in self._sloped:
            return _BAD_INPUT
        formula, memory, inputs = self._sloped[position]
        bad = {self.quality[each] for each in inputs if math.isnan(self.values[each])}
        filling = bad == {_FILLING} or (not bad and formula.is_filling(memory, now))
        return _FILLING if filling else _BAD_INPUT

    def explain(self, names: tuple[str, ...]) -> str:
        """The present state of some channels, for a message."""
        parts = []
        bad_sources = [
            c.name
            for c in self._rig.sources(names)
            if math.isnan(self.values[self._rig.index[c.name]])
        ]
        shown = list(dict.fromkeys([*bad_sources, *names]))
        for name in shown[:5]:
            position = self._rig.index[name]
            value = self.values[position]
            state = Quality.of(value, self.quality[position]) if math.isnan(value) else None
            parts.append(
                f"{name}: {state}" if state else f"{name} = {self._rig.channels[name].show(value)}"
            )
        return ", ".join(parts) + (", ..." if shown[5:] else "")

    def time_to_find_frozen(self, name: str) -> float:
        """The seconds after which a frozen input has been found, if it ever is."""
        return self._frozen.longest_wait(self._rig.index[name])

    def incomplete_integrals(self) -> dict[str, float]:
        """Formula channels whose integral had to skip time, and how many seconds."""
        formulas = {name: self._rig.channels[name].formula for name in self._memories}
        skipped = {n: f.seconds_left_out(self._memories[n]) for n, f in formulas.items() if f}
        return {name: seconds for name, seconds in skipped.items() if seconds}

    def begin_run(self) -> None:
        """Count integrals from zero, and forget typed readings. Slopes go on."""
        for name, channel in self._rig.channels.items():
            if channel.role == "manual":
                self.put(name, math.nan)
            elif name in self._memories and channel.formula:
                for owner, cell in zip(channel.formula.stateful, self._memories[name], strict=True):
                    if owner == "integral":
                        cell.clear()

    def snapshot(self) -> dict[str, Any]:
        typed = [c.name for c in self._rig.channels.values() if c.role == "manual"]
        return {
            "offsets": dict(self.offsets),
            "memories": copy.deepcopy(self._memories),
            "typed": {name: self.values[self._rig.index[name]] for name in typed},
            "frozen": self._frozen.snapshot(),
            "screening": self.screening.snapshot() if self.screening else {},
        }

    def restore(self, state: Mapping[str, Any], now: float, *, after_gap: bool) -> None:
        self.offsets = dict(state["offsets"])
        self._set_scaling()
        self._bind_formulas(copy.deepcopy(state["memories"]))
        for name, value in state["typed"].items():
            self.put(name, value)
        self._all_fresh_at = now
        if self.screening:
            self.screening.restore(state.get("screening", {}), after_gap=after_gap)
        if not after_gap:
            self._frozen.restore(state["frozen"])


def _lowest(channel: Any) -> float:
    own = channel.unit
    return -own.offset / own.factor if own.offset else -HUGE  # absolute zero


class FrozenWatch:
    """A watch for sensors that have stopped moving.

    A channel is frozen once it has not changed for its `frozen_after`.

    Without that key, only a fine temperature sensor can be: when it has shown noise at every one of
    20 looks, and then the very same value at 20 more. A steady signal that has no noise, or a
    coarse one, is never suspected. Looks are further apart than a slow card's scans.
    """

    def __init__(self, rig: Rig) -> None:
        inputs = rig.inputs
        paces = [max(d.poll, d.driver.scan_time(d)) for d in rig.devices.values()]
        stated = [channel.frozen_after / 4 for channel in inputs if channel.frozen_after]
        self._interval = min([max(5 * rig.cycle, 2 * max(paces, default=0.0)), *stated])
        self._stated = np.array([channel.frozen_after or np.inf for channel in inputs])
        self._fine = np.array(
            [c.unit.is_temperature and c.traits.resolution < FINE_RESOLUTION for c in inputs], bool
        )
        self._patience = LOOKS * max(self._interval, 2 * max(paces, default=0.0))
        self.next_look = 0.0
        self._calm_until = 0.0  # no channel can be frozen before
        self.frozen: NDArray[np.bool_] | None = None
        self._last = np.full(len(inputs), np.nan)
        self._changed_at = np.zeros(len(inputs))
        self._rising = np.zeros(len(inputs), bool)
        self._streak = np.zeros(len(inputs))  # looks in a row that showed a change
        self._reversals = np.zeros(len(inputs))  # changes of direction within that streak

    def longest_wait(self, position: int) -> float:
        stated = self._stated.item(position)
        return float(stated if stated < math.inf else self._patience) + 2 * self._interval

    def look(self, now: float, values: NDArray[np.float64]) -> None:
        changed = values != self._last
        rising = values > self._last
        unbroken = self._changed_at >= self.next_look - 1.5 * self._interval
        self._streak = np.where(changed, self._streak * unbroken + 1, self._streak)
        turned = rising != self._rising
        self._reversals = np.where(changed, self._reversals * unbroken + turned, self._reversals)
        self._last, self._rising = values.copy(), rising
        self._changed_at[changed] = now
        self.next_look = now + self._interval
        self.frozen = None
        if now >= self._calm_until:
            noisy = self._fine & (self._streak >= LOOKS) & (4 * self._reversals >= self._streak)
            patience = np.where(noisy & np.isinf(self._stated), self._patience, self._stated)
            frozen = now - self._changed_at >= patience
            self.frozen = frozen if frozen.any() else None
            # One that moves later, and so becomes noisy, starts its wait only then.
            soonest = min(now + self._patience, (self._changed_at + patience).min(initial=np.inf))
            self._calm_until = float(soonest) - 1e-6

    _STATE = ("_last", "_changed_at", "_rising", "_streak", "_reversals")

    def snapshot(self) -> list[Any]:
        return [self.next_look, *(getattr(self, name).tolist() for name in self._STATE)]

    def restore(self, state: list[Any]) -> None:
        self.next_look, self._calm_until = state[0], 0.0
        for name, values in zip(self._STATE, state[1:], strict=True):
            setattr(self, name, np.array(values, getattr(self, name).dtype))
