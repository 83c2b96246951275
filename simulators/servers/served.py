"""Every device of a rig, served from one plant."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, cast

from rig.engine.plant import Fault, FaultKind, Plant
from rig.spec.problems import InputError, Problem
from rig.spec.rigs import Rig

from .daqmx import DaqmxServer
from .faults import MOMENTARY, Request, parse_fault
from .modbus import ModbusServer
from .rig_file import pointed_at, save
from .scpi import ScpiServer
from .station import LivePlant, Server, Station

SERVERS: dict[str, type[Server]] = {
    "daqmx": DaqmxServer,
    "modbus": ModbusServer,
    "visa": ScpiServer,
}


class Served:
    def __init__(self, rig: Rig, plant: Plant) -> None:
        self.rig, self.live = rig, LivePlant(plant, rig)
        self._stations = {name: Station(device, self.live) for name, device in rig.devices.items()}
        self.servers: dict[str, Server] = {}  # by device; those on one link share one
        links: dict[tuple[str, str], list[Station]] = {}
        for name, device in rig.devices.items():
            if device.driver_name == "mqtt":
                continue  # it has no outputs, and goes on listening to its own broker
            if device.driver_name not in SERVERS:
                raise InputError(
                    f"'{name}' uses the driver '{device.driver_name}', which has no simulated "
                    "server; dry-run this rig with 'rig run --sim'"
                )
            links.setdefault((device.driver_name, device.link), []).append(self._stations[name])
        for (driver, _), stations in links.items():
            server = SERVERS[driver](stations)
            self.servers |= {station.device.name: server for station in stations}
        self._held: list[Request] = []
        self._planned: list[asyncio.Task[None]] = []

    def keys(self) -> dict[str, dict[str, Any]]:
        """For each device, the keys that point it at its server."""
        return {name: server.keys(self.rig.devices[name]) for name, server in self.servers.items()}

    @contextlib.contextmanager
    def rig_file(self, files: Mapping[str, str], path: Path) -> Iterator[Path]:
        """A rig file for these servers. It goes with them, since their ports will be reused."""
        text = pointed_at(self.rig, files, self.keys())
        save(text, path)
        try:
            yield path
        finally:
            with contextlib.suppress(OSError, UnicodeError):
                if path.read_text(encoding="utf-8") == text:
                    path.unlink()

    def plan(
        self, faults: Sequence[str], report: Callable[[str], None] = lambda text: None
    ) -> None:
        """Bring these faults about, each in its time from now. Raises InputError."""
        requests, problems = [], []
        for text in faults:
            try:
                requests.append(parse_fault(text, self.rig, self.servers))
            except ValueError as error:
                problems.append(Problem(f"fault '{text}'", None, str(error)))
        if problems:
            raise InputError(problems)
        self._planned += [asyncio.create_task(self._follow(r, report)) for r in requests]

    async def cancel_faults(self) -> None:
        for task in self._planned:
            task.cancel()
        await asyncio.gather(*self._planned, return_exceptions=True)

    async def _follow(self, request: Request, report: Callable[[str], None]) -> None:
        await asyncio.sleep(request.after)
        await self._begin(request)
        report(f"fault: {request}")
        if request.lasting is not None:
            await asyncio.sleep(request.lasting)
            try:
                await self._end(request)
                report(f"fault over: {request}")
            except InputError as error:  # another program has taken the port meanwhile
                report(f"{request} goes on: {error}")

    async def _begin(self, request: Request) -> None:
        self.live.catch_up()
        if request.kind == "late":
            self._stations[request.target].late = True
        elif request.kind in MOMENTARY:
            self.servers[request.target].suffer(request.kind, self._stations[request.target])
        else:
            self._held.append(request)
            if request.kind == "down":
                await self.servers[request.target].stop()
            else:
                self.live.inject(_plant_fault(request))

    async def _end(self, request: Request) -> None:
        """Of two faults that overlap, the later to end counts."""
        self.live.catch_up()
        self._held.remove(request)
        if request.kind == "down":
            server = self.servers[request.target]
            if not any(r.kind == "down" and self.servers[r.target] is server for r in self._held):
                await _start(server)
        elif _plant_fault(request) not in map(_plant_fault, self._held):
            self.live.clear(_plant_fault(request))


@contextlib.asynccontextmanager
async def serve(rig: Rig, plant: Plant, first_port: int = 0) -> AsyncIterator[Served]:
    """Listen on loopback: on free ports, or on those from `first_port` up. Raises InputError."""
    served = Served(rig, plant)
    async with contextlib.AsyncExitStack() as running:
        for number, server in enumerate(dict.fromkeys(served.servers.values())):
            server.port = first_port and first_port + number
            await _start(server)
            running.push_async_callback(server.stop)
        running.push_async_callback(served.cancel_faults)
        yield served


async def _start(server: Server) -> None:
    try:
        await server.start()
    except (OSError, OverflowError):
        raise InputError(f"cannot listen on port {server.port}; choose another") from None


def _plant_fault(request: Request) -> Fault:
    return Fault(cast(FaultKind, request.kind), request.target, request.rate)
