"""The simulated plant on loopback, behind the protocols that its devices speak."""

from .served import serve

__all__ = ["serve"]
