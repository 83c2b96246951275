"""Uncertainty budgets as the report shows them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from rig.evaluation.findings import Row, Share, Value
from rig.report.numbers import display_for, significant, typeset, typeset_number, typeset_unit

Groups = Mapping[str, Sequence[str]]
_MOST_SHARES = 6


@dataclass(frozen=True)
class Budget:
    title: str
    text: str
    interval: str
    lines: list[tuple[str, str, str, float]]  # source, basis, contribution, share of the variance


def budgets(whole: Row, rows: Sequence[Row], groups: Groups) -> list[Budget]:
    """Of each main result, and of each main column at the row where it is least certain."""
    chosen = {value.label or name: value for name, value in whole.values.items() if value.main}
    for name in dict.fromkeys(n for row in rows for n, value in row.values.items() if value.main):
        known = [(n, row) for n, row in enumerate(rows, 1) if name in row and row[name].u]
        if known:
            number, row = max(known, key=lambda item: _relative(item[1][name]))
            chosen[f"{row[name].label or name}, {row.label or f'point {number}'}"] = row[name]
    return [_budget(title, v, groups) for title, v in chosen.items() if v.u and v.budget]


def _relative(value: Value) -> float:
    return (value.u or 0.0) / (abs(value.number) or 1.0)


def _grouped(budget: Sequence[Share], groups: Groups) -> list[Share]:
    """A group's sensors share a line, but for one that stands out by itself."""
    shares, total = list(budget), sum(share.u**2 for share in budget)
    for name, members in sorted(groups.items(), key=lambda group: -len(group[1])):
        minor = [share for share in shares if share.source in members and share.u**2 < total / 5]
        if len(minor) >= _MOST_SHARES:
            joined = Share(name, math.hypot(*(s.u for s in minor)), f"{len(minor)} sensors")
            shares = [joined, *(share for share in shares if share not in minor)]
    return sorted(shares, key=lambda share: -share.u)


def _budget(title: str, value: Value, groups: Groups) -> Budget:
    display = display_for([value])
    unit = "K" if display.unit == "degC" else typeset_unit(display.unit)
    total = sum(share.u**2 for share in value.budget)
    parts = [(share.source, share.basis, share.u) for share in _grouped(value.budget, groups)]
    if len(parts) > _MOST_SHARES:
        parts, rest = parts[: _MOST_SHARES - 1], parts[_MOST_SHARES - 1 :]
        parts.append((f"{len(rest)} others", "", sum(u**2 for *_, u in rest) ** 0.5))
    lines = [
        (
            source,
            basis,
            f"{typeset_number(significant(u * display.factor, 2))} {unit}",
            u**2 / total,
        )
        for source, basis, u in parts
    ]
    ends = (significant(end * display.factor + display.offset) for end in value.interval or ())
    return Budget(title, typeset(value), " to ".join(map(typeset_number, ends)), lines)
