"""Modbus over TCP, serial RTU and RTU-over-TCP."""

from .driver import Modbus

__all__ = ["Modbus"]
