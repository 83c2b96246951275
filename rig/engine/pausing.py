"""Which interlocks hold a paused rig, and when they let it go on."""

from collections.abc import Collection
from dataclasses import dataclass

from rig.spec.interlocks import Interlock

MOST_PAUSES_IN_A_STEP = 5


@dataclass
class _Hold:
    interlock: Interlock
    began: float
    last_seen: float


class Pauses:
    """Each interlock holds the rig for its own `clear_for`, and up to its own `timeout`."""

    def __init__(self) -> None:
        self._holds: dict[str, _Hold] = {}
        self._step, self._count = -1, 0

    @property
    def holding(self) -> bool:
        return bool(self._holds)

    def hold(self, interlock: Interlock, now: float) -> None:
        self._holds.setdefault(interlock.name, _Hold(interlock, now, now))

    def once_too_often(self, step: int) -> bool:
        """Count a pause of the step that has this serial number."""
        self._step, self._count = step, self._count + 1 if step == self._step else 1
        return self._count > MOST_PAUSES_IN_A_STEP

    def follow(self, now: float, not_clear: Collection[str]) -> Interlock | None:
        """Release those that have been clear for long enough. Returns one that is overdue."""
        for name, hold in list(self._holds.items()):
            if name in not_clear:
                hold.last_seen = now
            elif now - hold.last_seen >= hold.interlock.clear_for:
                del self._holds[name]
                continue
            if now - hold.began >= hold.interlock.timeout:
                return hold.interlock
        return None
