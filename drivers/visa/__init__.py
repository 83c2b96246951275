"""Instruments that talk in lines of text: scanners, circulators, supplies."""

from .driver import Visa

__all__ = ["Visa"]
