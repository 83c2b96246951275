"""Notices sensors that have stopped moving."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rig.spec.rigs import Rig

LOOKS = 20
FINE_RESOLUTION = 0.011  # K


class FrozenWatch:
    """A channel is frozen once it has not changed for its `frozen_after`.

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
        self.frozen: NDArray[np.bool_] | None = None
        self._last = np.full(len(inputs), np.nan)
        self._changed_at = np.zeros(len(inputs))
        self._rising = np.zeros(len(inputs), bool)
        self._streak = np.zeros(len(inputs))  # looks in a row that showed a change
        self._turns = np.zeros(len(inputs))  # changes of direction within that streak

    def look(self, now: float, values: NDArray[np.float64]) -> None:
        changed = values != self._last
        rising = values > self._last
        unbroken = self._changed_at >= self.next_look - 1.5 * self._interval
        self._streak = np.where(changed, self._streak * unbroken + 1, self._streak)
        turned = rising != self._rising
        self._turns = np.where(changed, self._turns * unbroken + turned, self._turns)
        self._last, self._rising = values.copy(), rising
        self._changed_at[changed] = now
        self.next_look = now + self._interval
        self.frozen = None
        if not changed.all():
            noisy = self._fine & (self._streak >= LOOKS) & (4 * self._turns >= self._streak)
            patience = np.where(noisy & np.isinf(self._stated), self._patience, self._stated)
            frozen = now - self._changed_at >= patience
            self.frozen = frozen if frozen.any() else None

    _STATE = ("_last", "_changed_at", "_rising", "_streak", "_turns")

    def snapshot(self) -> list[Any]:
        return [self.next_look, *(getattr(self, name).tolist() for name in self._STATE)]

    def restore(self, state: list[Any]) -> None:
        self.next_look = state[0]
        for name, values in zip(self._STATE, state[1:], strict=True):
            setattr(self, name, np.array(values, getattr(self, name).dtype))
