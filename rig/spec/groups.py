"""One declaration that stands for many channels, such as the thermocouples on a lance."""

import re
from dataclasses import replace
from typing import Annotated

from rig.spec.fields import In, Model
from rig.spec.nodes import Node

MOST_MEMBERS = 2000
# Each plural key gives every member its own value of the singular one.
PLURALS = ("inputs", "outputs", "registers", "points", "columns", "heights", "calibrations")


class EvenHeights(Model):
    first: Annotated[float, In("m")]
    step: Annotated[float, In("m")]


def expand_group(name: str, node: Node) -> dict[str, Node] | None:
    """The members `name_1`, `name_2`, ... of a declaration with plural keys; else None."""
    plurals = [key for key in PLURALS if key in node]
    if not plurals:
        return None
    spaced = isinstance(node["heights"].value, dict)
    lists = {key: _each(node[key]) for key in plurals if not (spaced and key == "heights")}
    count = len(next(iter(lists.values()), ()))
    if spaced and (even := node["heights"].parse(EvenHeights)):
        heights = [f"{even.first + index * even.step:.6f} m" for index in range(count)]
        lists["heights"] = node["heights"].holding(heights).elements()
    if not count:
        node.problem(f"the group '{name}' is empty; list its members, like inputs: 101:119")
    for key, values in lists.items():
        if len(values) != count:
            node[key].problem(f"{len(values)} {key} for {count} channels; give one for each")
    shared = node.without(plurals).value
    return {
        f"{name}_{index + 1}": replace(
            node, value=shared | {k[:-1]: v[index] for k, v in lists.items() if index < len(v)}
        )
        for index in range(count)
    }


def _each(node: Node) -> list[Node]:
    """A list in which `101:119` or `Mod1/ai0:15` stands for a run of items."""
    found = []
    for item in node.value if isinstance(node.value, list) else [node]:
        span = isinstance(item.value, str) and re.fullmatch(r"(.*?)(\d+):(\d+)", item.value)
        if not span:
            found.append(item)
            continue
        prefix, first, last = span[1], int(span[2]), int(span[3])
        if abs(last - first) >= MOST_MEMBERS:
            item.problem(f"'{item.value}' is over {MOST_MEMBERS} channels; check the numbers")
            continue
        step = 1 if last >= first else -1
        numbers = range(first, last + step, step)
        found += [item.holding(f"{prefix}{number}" if prefix else number) for number in numbers]
    return found
