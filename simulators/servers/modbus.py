"""The Modbus devices of one link, as the units behind a Modbus TCP gateway."""

import asyncio
import struct
from collections.abc import Sequence
from typing import Any

from pymodbus.constants import ExcCodes
from pymodbus.exceptions import ModbusException
from pymodbus.framer import FramerSocket
from pymodbus.pdu import DecodePDU, ExceptionResponse

from rig.spec.devices import Device

from .modbus_unit import TABLES, Silence, Unit
from .station import LOOPBACK, Station, StreamServer

_WRITE_COIL = 5


class ModbusServer(StreamServer):
    def __init__(self, stations: Sequence[Station]) -> None:
        super().__init__(stations)
        self.framer = FramerSocket(DecodePDU(is_server=True))
        self.units: dict[int, Unit] = {}
        for station in stations:
            self.units.setdefault(station.device.settings.unit_id, Unit()).attach(station)

    def keys(self, device: Device) -> dict[str, Any]:
        return {"link": f"tcp://{LOOPBACK}:{self.port}"}

    async def stop(self) -> None:
        await super().stop()
        for unit in self.units.values():
            unit.power_cycle()

    def suffer(self, fault: str, station: Station) -> None:
        self.units[station.device.settings.unit_id].power_cycle()
        super().suffer(fault, station)

    async def converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        while True:
            transaction, protocol, size, unit_id = struct.unpack(
                ">HHHB", await reader.readexactly(7)
            )
            if protocol or not 2 <= size <= 254:
                return
            request = await reader.readexactly(size - 1)
            try:
                reply = await self._answer(unit_id, request)
            except Silence:
                continue
            if unit_id in self.units:
                await self.units[unit_id].hold_reply()
            writer.write(self.framer.encode(reply, unit_id, transaction))
            await writer.drain()

    async def _answer(self, unit_id: int, request: bytes) -> bytes:
        function, unit = request[0], self.units.get(unit_id)
        if unit is None:
            return _refusal(function, ExcCodes.GATEWAY_NO_RESPONSE)
        unit.attend()
        if function not in TABLES:
            return _refusal(function, ExcCodes.ILLEGAL_FUNCTION)
        # A timed relay takes a time where the standard allows only on or off.
        is_coil = function == _WRITE_COIL and len(request) == 5
        if is_coil and unit.pulse(*struct.unpack(">HH", request[1:])):
            return request
        try:
            decoded = self.framer.decoder.decode(request)
        except (ModbusException, struct.error):
            return _refusal(function, ExcCodes.ILLEGAL_VALUE)
        store: Any = unit  # it has the two calls that pymodbus makes on a data store
        reply = await decoded.datastore_update(store, unit_id)
        if isinstance(reply, ExceptionResponse):
            return _refusal(function, reply.exception_code)
        if function in (_WRITE_COIL, 6):
            return request  # the echo of the request, whatever became of it
        return bytes([function]) + self.framer.decoder.encode(reply)


def _refusal(function: int, code: int) -> bytes:
    return bytes([function | 0x80, code])
