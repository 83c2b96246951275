"""Taking turns on a line."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from enum import IntEnum


class Rank(IntEnum):
    WRITE = 0
    READ = 1
    SICK = 2  # anything for a unit that missed its last request


@dataclass
class Turn:
    rank: Rank
    holds: dict[Rank, float]  # how long it keeps the line from a waiting request of each rank
    granted: asyncio.Event = field(default_factory=asyncio.Event)
    started: float = 0.0


class Turns:
    """A lock that serves writes first and sick units last, and that an overdue request loses."""

    def __init__(self) -> None:
        self.holder: Turn | None = None
        self.waiting: list[Turn] = []
        self.timer: asyncio.TimerHandle | None = None

    @contextlib.asynccontextmanager
    async def take(self, turn: Turn, longest_wait: float) -> AsyncIterator[None]:
        loop = asyncio.get_running_loop()
        self.waiting.append(turn)
        # On a line that is never idle, a sick unit must still get its chance.
        promotion = loop.call_later(longest_wait, self._promote, turn)
        try:
            self._pass_on()
            await turn.granted.wait()
            yield
        finally:
            promotion.cancel()
            self.waiting = [other for other in self.waiting if other is not turn]
            if self.holder is turn:
                self.holder = None
            self._pass_on()

    def _promote(self, turn: Turn) -> None:
        turn.rank = min(turn.rank, Rank.READ)

    def _pass_on(self) -> None:
        if self.timer:
            self.timer.cancel()
        if not self.waiting:
            return
        loop = asyncio.get_running_loop()
        place = min(range(len(self.waiting)), key=lambda index: self.waiting[index].rank)
        if self.holder:
            free_at = self.holder.started + self.holder.holds[self.waiting[place].rank]
            if free_at > loop.time():
                self.timer = loop.call_at(free_at, self._pass_on)
                return
        self.holder = self.waiting.pop(place)
        self.holder.started = loop.time()
        self.holder.granted.set()
        self._pass_on()
