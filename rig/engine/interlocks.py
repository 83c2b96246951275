"""Judges the interlocks in every cycle. A condition that cannot be judged counts as unsafe."""

import copy
import math
from dataclasses import dataclass
from typing import Any

from rig.spec.interlocks import Interlock
from rig.spec.operations import Memory
from rig.spec.rigs import Rig

_JITTER = 1e-6


@dataclass
class Watch:
    interlock: Interlock
    function: Any
    memory: Memory
    patience: float  # how long it may go unjudged: one missed reading does not end a run
    since: float | None = None
    raised: bool = False


class Interlocks:
    def __init__(self, rig: Rig) -> None:
        watches = [
            Watch(each, each.condition.function, each.condition.new_memory(), _patience(each, rig))
            for each in rig.interlocks
        ]
        self._all = watches
        self._excused_until = -math.inf
        self.unjudged = False  # a trip or a pause could not be judged in the last cycle
        self._blocks = [watch for watch in watches if watch.interlock.action == "block"]
        self._alarms = [watch for watch in watches if watch.interlock.action != "block"]
        read = [name for watch in self._blocks for name in watch.interlock.condition.channels]
        self.blocks_read_outputs = any(rig.channels[name].output for name in read)

    def blocks(self, now: float, values: list[float]) -> dict[str, str]:
        """Each blocked output, with the name of the interlock that blocks it."""
        blocked = {}
        for watch in self._blocks:
            allowed = watch.function(values, watch.memory, now)
            if not (allowed > 0 or allowed < 0):
                for output in watch.interlock.outputs:
                    blocked[output] = watch.interlock.name
        return blocked

    def judge(self, now: float, values: list[float]) -> list[Interlock]:
        """The trips, pauses and warnings that come about in this cycle."""
        raised = []
        self.unjudged = False
        for watch in self._alarms:
            verdict = watch.function(values, watch.memory, now)
            if verdict == 0:
                watch.since, watch.raised = None, False
                continue
            if verdict != verdict and watch.interlock.action != "warn":
                self.unjudged = True
                if now < self._excused_until:
                    continue
            if watch.since is None:
                watch.since = now
            needed = watch.interlock.lasting if verdict == verdict else watch.patience
            if not watch.raised and now - watch.since + _JITTER >= needed:
                watch.raised = True
                raised.append(watch.interlock)
        return raised

    def pauses_not_clear(self) -> list[str]:
        pauses = (watch for watch in self._alarms if watch.interlock.action == "pause")
        return [w.interlock.name for w in pauses if w.raised or w.since is not None]

    def raised(self) -> list[Interlock]:
        return [watch.interlock for watch in self._alarms if watch.raised]

    def snapshot(self) -> dict[str, Any]:
        return {w.interlock.name: [copy.deepcopy(w.memory), w.since, w.raised] for w in self._all}

    def restore(self, state: dict[str, Any]) -> None:
        for watch in self._all:
            watch.memory, watch.since, watch.raised = copy.deepcopy(state[watch.interlock.name])

    def excuse_bad_readings(self, until: float) -> None:
        """While the rig is safe and its links come back, what cannot be judged raises nothing."""
        self._excused_until = until
        for watch in self._alarms:
            watch.since = None


def _patience(interlock: Interlock, rig: Rig) -> float:
    devices = {channel.device for channel in rig.sources(interlock.condition.channels)}
    lapses = [rig.devices[name].stale_after for name in devices if name]
    # A slope has no value until its window has filled, so give it that time once more.
    filling = interlock.condition.warm_up + max(
        (c.formula.warm_up for n in interlock.condition.channels if (c := rig.channels[n]).formula),
        default=0.0,
    )
    return max(interlock.lasting, max(lapses, default=2 * rig.cycle) + filling)
