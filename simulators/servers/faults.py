"""Faults on request, written like `open t_in after 30 s for 20 s`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from rig.spec.problems import suggest
from rig.spec.rigs import Rig
from rig.spec.units import quantity, unit

from .station import Server

OF_INPUTS = ("open", "frozen", "drifting")
OF_OUTPUTS = ("stuck", "ineffective")
OF_DEVICES = ("silent", "down", "late", "restart", "overrun")
MOMENTARY = ("late", "restart", "overrun")
_FORM = re.compile(r"(\S+) (\S+)(?: by (.+?))?(?: after (.+?))?(?: for (.+?))?")


@dataclass(frozen=True)
class Request:
    kind: str
    target: str
    rate: float = 0.0  # of a drift, in the channel's unit each second
    after: float = 0.0
    lasting: float | None = None

    def __str__(self) -> str:
        return f"{self.kind} {self.target}"


def parse_fault(text: str, rig: Rig, servers: Mapping[str, Server]) -> Request:
    """Raises ValueError with a remedy. `servers` is by device."""
    if not (found := _FORM.fullmatch(" ".join(text.split()))):
        raise ValueError("write a kind and a target, like 'open t_in after 30 s for 20 s'")
    kind, target, rate, after, lasting = found.groups()
    targets = (
        dict.fromkeys(OF_INPUTS, tuple(channel.name for channel in rig.inputs))
        | dict.fromkeys(OF_OUTPUTS, tuple(channel.name for channel in rig.outputs))
        | dict.fromkeys(OF_DEVICES, tuple(servers))
    )
    if kind not in targets:
        raise ValueError(f"unknown kind '{kind}'; {suggest(kind, targets)}")
    if target not in targets[kind]:
        raise ValueError(f"'{kind}' cannot befall '{target}'; {suggest(target, targets[kind])}")
    if kind == "overrun" and kind not in servers[target].own_faults:
        raise ValueError(f"'{target}' has no buffer to overrun; name a DAQmx device")
    if (kind == "drifting") != (rate is not None):
        raise ValueError("a drift, and nothing else, has a rate: 'drifting t_in by 0.5 K/min'")
    if lasting and kind in MOMENTARY:
        raise ValueError(f"'{kind}' happens once; remove 'for {lasting}'")
    return Request(
        kind,
        target,
        quantity(rate).difference(rig.channels[target].unit.times(unit("s"), -1)) if rate else 0.0,
        _seconds(after) if after else 0.0,
        _seconds(lasting) if lasting else None,
    )


def _seconds(text: str) -> float:
    if (seconds := quantity(text).to("s")) < 0:
        raise ValueError(f"'{text}' is negative; write a time such as 10 s")
    return seconds
