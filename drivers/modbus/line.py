"""One owner for each line: it decides which unit may talk, and when to stop waiting for one."""

import asyncio
import contextlib
import itertools
from collections import defaultdict, deque
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from enum import IntEnum

from rig.spec.driver import DeviceError

from .addresses import Link
from .keys import Settings
from .messages import EXCEPTION, GATEWAY_FAILURES, Request, echo_request
from .timing import frame_gap, wire_time
from .wire import Wire

LEAST_PATIENCE = 0.05  # s, beyond a unit's usual reply time
FULL_HEARING = 8  # every so many tries, a silent unit keeps the line for its whole timeout


class NoReply(DeviceError):
    pass


class Rank(IntEnum):
    WRITE = 0
    READ = 1
    SICK = 2  # anything for a unit that missed its last request


@dataclass
class Unit:
    """What the line has learnt of one unit. It outlives connections and reopened drivers."""

    lock: asyncio.Lock = field(default_factory=asyncio.Lock)
    reply_times: deque[float] = field(default_factory=lambda: deque(maxlen=32))
    misses: int = 0
    last_request_ended: float = -float("inf")
    owes_reply: bool = False  # on RTU: an unanswered request may yet be answered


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


class Line:
    def __init__(self, link: Link) -> None:
        self.link = link
        self.wire = Wire(link)
        self.connecting = asyncio.Lock()
        self.turns = Turns()
        self.units: defaultdict[int, Unit] = defaultdict(Unit)
        self.users: dict[str, int] = {}  # the unit of each device that is open
        self.tokens = itertools.cycle(range(1, 0x10000))

    def join(self, device: str, unit_id: int) -> None:
        self.users[device] = unit_id

    def leave(self, device: str) -> None:
        self.users.pop(device, None)
        if not self.users:
            self.wire.close()

    async def ask(self, request: Request, settings: Settings, timeout: float) -> bytes:
        unit = self.units[settings.unit_id]
        async with unit.lock:
            if unit.owes_reply and not request.is_write:  # a write's reply names its register
                await self._flush(request, settings, timeout)
            reply = await self._exchange(request, settings, timeout)
        request.raise_if_refused(reply, settings.unit_id)
        return reply

    async def _flush(self, request: Request, settings: Settings, timeout: float) -> None:
        """Get rid of late RTU replies, which do not say what they answer.

        After a quiet time, the unit shows that it is alive. It answers in order, so once it has
        answered an echo it owes nothing. If it ignores echoes, that makes a second quiet time.
        """
        unit = self.units[settings.unit_id]
        if unit.misses:
            await _sleep_until(unit.last_request_ended + timeout)
        await self._exchange(request, settings, timeout)
        with contextlib.suppress(NoReply):
            await self._exchange(echo_request(next(self.tokens)), settings, timeout, optional=True)
        unit.owes_reply = False

    async def _exchange(
        self, request: Request, settings: Settings, timeout: float, optional: bool = False
    ) -> bytes:
        loop, unit = asyncio.get_running_loop(), self.units[settings.unit_id]
        await _sleep_until(unit.last_request_ended + settings.pause)
        wire = await self._connected(settings, timeout)
        on_wire = wire_time(self.link, settings, request)
        turn = self._turn(unit, request, timeout, on_wire, optional)
        async with self.turns.take(turn, timeout):
            await _sleep_until(wire.last_heard + frame_gap(self.link, settings))
            sent, reply = loop.time(), wire.send(settings.unit_id, request)
            try:
                await asyncio.wait([reply], timeout=timeout + on_wire)
            finally:
                unit.last_request_ended = loop.time()
                data = None if reply.cancel() else reply.result()
                unit.owes_reply |= data is None and self.link.kind != "tcp"
        if data is None:
            unit.misses += not optional
            raise self._silence(wire, request, settings, timeout, sent)
        if data[0] & EXCEPTION and data[1] in GATEWAY_FAILURES:
            unit.misses += 1
        else:
            unit.misses = 0
            unit.reply_times.append(max(0.0, loop.time() - sent - on_wire))
        return data

    def _turn(
        self, unit: Unit, request: Request, timeout: float, on_wire: float, optional: bool
    ) -> Turn:
        """An overdue request gives way, but is still answered if its reply comes in time."""
        whole = timeout + on_wire + LEAST_PATIENCE
        usual = min(whole, 3 * max(unit.reply_times, default=0.0) + on_wire + LEAST_PATIENCE)
        sick = unit.misses > 0 or optional
        if not unit.reply_times or unit.misses % FULL_HEARING == FULL_HEARING - 1:
            for_reads = whole
        else:  # on RTU two replies can collide, so a healthy unit is heard out
            for_reads = usual if sick or self.link.kind == "tcp" else whole
        for_writes = usual if sick or unit.reply_times else whole
        rank = Rank.SICK if sick else Rank.WRITE if request.is_write else Rank.READ
        return Turn(rank, {Rank.WRITE: for_writes, Rank.READ: for_reads, Rank.SICK: for_reads})

    async def _connected(self, settings: Settings, timeout: float) -> Wire:
        async with self.connecting:
            if self.wire.transport is None:
                self.wire = Wire(self.link)
                await self.wire.connect(settings, timeout)
            return self.wire

    def _silence(
        self, wire: Wire, request: Request, settings: Settings, timeout: float, sent: float
    ) -> DeviceError:
        if wire.transport is None:
            return DeviceError(f"lost the link to {self.link}; check the cable and the power")
        if all(self.units[unit_id].misses for unit_id in self.users.values()):
            wire.close()  # a gateway that has restarted leaves a dead socket looking open
        remedy = {
            "tcp": "check 'unit_id' and the power, or try rtu+tcp://",
            "rtu+tcp": "check 'unit_id', the power and the gateway's serial settings",
            "serial": "check 'unit_id', 'baud', 'parity', the power and the wiring",
        }[self.link.kind]
        heard = " (other bytes came)" if wire.last_heard > sent and len(self.users) == 1 else ""
        return NoReply(
            f"unit {settings.unit_id} on {self.link} did not answer '{request.what}' "
            f"within {timeout:g} s{heard}; {remedy}"
        )


async def _sleep_until(moment: float) -> None:
    if (seconds := moment - asyncio.get_running_loop().time()) > 0:
        await asyncio.sleep(seconds)
