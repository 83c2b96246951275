"""pymodbus's serial transport, with its way of working on Windows mended."""

import asyncio

from pymodbus.transport.serialtransport import SerialTransport

POLL_EVERY = 0.001  # s


class SerialPort(SerialTransport):
    async def polling_task(self) -> None:
        """Windows cannot wait on a port, so it is polled.

        The original dies unnoticed when the adapter is pulled out, and never gives the event
        loop back while the port takes no bytes.
        """
        try:
            while self.sync_serial:
                if self.intern_write_buffer:
                    self.intern_write_ready()
                if self.sync_serial and self.sync_serial.in_waiting:
                    self.intern_read_ready()
                await asyncio.sleep(POLL_EVERY)
        except OSError as error:
            self.close(error)
