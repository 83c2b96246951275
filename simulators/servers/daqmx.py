"""A simulated NI device behind the protocol of NI's gRPC Device Server."""

import asyncio
import concurrent.futures
from collections.abc import Callable, Sequence
from typing import Any

from rig.spec.devices import Device
from rig.spec.problems import InputError

from .card import Card, RefusalError, answer_of
from .from_drivers import daqmx
from .station import LOOPBACK, Server, Station

SERVICE = "nidaqmx_grpc.NiDAQmx"
THREADS = 8


class DaqmxServer(Server):
    """gRPC's threads only wait: every call is answered on the loop that owns the plant."""

    own_faults = ("restart", "overrun")

    def __init__(self, stations: Sequence[Station]) -> None:
        super().__init__(stations)
        self.card = Card(stations)
        self._server: Any = None
        self._loop = asyncio.get_running_loop()
        self._calls: set[asyncio.Task[Any]] = set()

    def keys(self, device: Device) -> dict[str, Any]:
        return {"link": f"grpc://{LOOPBACK}:{self.port}/{daqmx.parse_link(device.link).name}"}

    async def start(self) -> None:
        try:
            import grpc
            from nidaqmx._stubs import nidaqmx_pb2 as messages
        except ImportError:
            raise InputError(
                "serving an NI device needs more; pip install 'thermorig[grpc]'"
            ) from None
        handlers = {
            name: grpc.unary_unary_rpc_method_handler(
                self._handler(name, getattr(messages, f"{name}Response")),
                getattr(messages, f"{name}Request").FromString,
                lambda response: response.SerializeToString(),
            )
            for name in dir(Card)
            if name[0].isupper()
        }
        server = grpc.server(
            concurrent.futures.ThreadPoolExecutor(THREADS),
            [grpc.method_handlers_generic_handler(SERVICE, handlers)],
            options=[("grpc.so_reuseport", 0)],
        )
        try:
            self.port = server.add_insecure_port(f"{LOOPBACK}:{self.port}")
        except RuntimeError:
            raise OSError("the port is in use") from None
        server.start()
        self._server = server

    async def stop(self) -> None:
        if self._server:
            server, self._server = self._server, None
            server.stop(grace=None).wait(5)  # cancels every call, so it needs nothing of this loop
        await asyncio.gather(*self._calls, return_exceptions=True)
        self.card.tasks.clear()

    def suffer(self, fault: str, station: Station) -> None:
        super().suffer(fault, station)
        for task in self.card.tasks.values():
            if fault == "overrun":
                task.overrun()
            else:
                task.failure = RefusalError(-88709, "The device was removed or reset.")

    async def _answer(self, name: str, request: Any) -> Any:
        if call := asyncio.current_task():
            self._calls.add(call)
            call.add_done_callback(self._calls.discard)
        for station in self.stations:
            await answer_of(station)
        fields = await getattr(self.card, name)(request)
        for station in self.stations:
            await station.hold_reply()
        return fields

    def _handler(self, name: str, response: Any) -> Callable[[Any, Any], Any]:
        import grpc

        def handle(request: Any, context: Any) -> Any:
            answer = asyncio.run_coroutine_threadsafe(self._answer(name, request), self._loop)
            if not context.add_callback(answer.cancel):
                answer.cancel()
            try:
                return response(**answer.result() or {})
            except concurrent.futures.CancelledError:
                return response()
            except RefusalError as refusal:
                code, message = refusal.args
                reading = [("ni-samps-per-chan-read", "0")] if name.startswith("Read") else []
                context.set_trailing_metadata([("ni-error", str(code)), *reading])
                context.abort(grpc.StatusCode.UNKNOWN, message)

        return handle
