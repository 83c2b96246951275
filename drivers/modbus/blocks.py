"""Which registers are read together."""

from collections.abc import Iterable
from typing import NamedTuple

from .addresses import Register
from .keys import Point, Settings

MOST_BITS = 2000


class Span(NamedTuple):
    """Registers that must come from one request, as the words of one value must."""

    first: Register
    size: int = 1

    @property
    def end(self) -> int:
        return self.first.address + self.size

    def __str__(self) -> str:
        return f"{self.first}:{self.end - 1}" if self.size > 1 else str(self.first)


class Block(NamedTuple):
    whole: Span
    parts: tuple[Span, ...]

    def halves(self) -> list["Block"]:
        middle = len(self.parts) // 2
        return [_covering(self.parts[:middle]), _covering(self.parts[middle:])]


def spans_of(point: Point) -> list[Span]:
    """The value, if it can be read, then whatever says whether to believe it."""
    if point.write_only:
        return []
    checks = (*point.flags, *point.needs)
    return [Span(point.register_, point.width), *(Span(check.register_) for check in checks)]


def plan_blocks(points: Iterable[Point], settings: Settings) -> list[Block]:
    blocks: list[Block] = []
    for span in sorted({span for point in points for span in spans_of(point)}):
        if blocks and _joins(blocks[-1].whole, span, settings):
            blocks[-1] = _covering((*blocks[-1].parts, span))
        else:
            blocks.append(Block(span, (span,)))
    return blocks


def _joins(whole: Span, span: Span, settings: Settings) -> bool:
    most = MOST_BITS if span.first.is_bit else settings.max_registers
    return (
        whole.first.table == span.first.table
        and span.first.address - whole.end <= settings.max_gap
        and span.end - whole.first.address <= most
    )


def _covering(parts: tuple[Span, ...]) -> Block:
    first = parts[0].first
    return Block(Span(first, max(part.end for part in parts) - first.address), parts)
