"""National Instruments cards and CompactDAQ modules."""

from .driver import Daqmx

__all__ = ["Daqmx"]
