"""How long bytes take on a serial line."""

from .addresses import Link
from .keys import Settings
from .messages import Request

_ADDRESS_AND_CRC = 3


def frame_gap(link: Link, settings: Settings) -> float:
    """The silence between RTU frames: 3.5 characters, and never under 1.75 ms."""
    return max(3.5 * _character(settings), 0.00175) if link.kind == "serial" else 0.0


def wire_time(link: Link, settings: Settings, request: Request) -> float:
    """For a request and its reply, without the time that the device takes to think."""
    if link.kind == "tcp":
        return 0.0
    characters = len(request.data) + request.reply_size + 2 * _ADDRESS_AND_CRC
    return characters * _character(settings) + 2 * frame_gap(link, settings)


def _character(settings: Settings) -> float:
    return (9 + (settings.parity != "none") + settings.stop_bits) / settings.baud
