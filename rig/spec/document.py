"""YAML files as trees of nodes that know their file and line."""

from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, nodes
from ruamel.yaml.error import MarkedYAMLError, YAMLError

from rig.spec.nodes import Node, Reading
from rig.spec.problems import InputError, Problem

MOST_NODES = 200_000  # counted with aliases written out
DEEPEST = 50


def load(path: Path, reading: Reading) -> Node:
    """Raises InputError, with all problems so far, if the file cannot be read as YAML at all."""
    try:
        return parse(reading.text(path), str(path), reading)
    except ValueError as error:
        raise InputError([*reading.problems, Problem(str(path), None, str(error))]) from None


def parse(text: str, file: str, reading: Reading) -> Node:
    try:
        tree = YAML(typ="safe", pure=True).compose(text)
    except MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        message = f"not valid YAML ({error.problem}); check the indentation, brackets and quotes"
        raise InputError([*reading.problems, Problem(file, mark.line + 1, message)]) from None
    except (YAMLError, RecursionError) as error:
        raise ValueError(f"not valid YAML ({type(error).__name__}); check the file") from None
    if not isinstance(tree, nodes.MappingNode):
        raise ValueError("the file holds no keys; write lines of the form 'key: value'")
    return _Builder(file, reading).node(tree, tree.start_mark.line + 1, 0)


class _Builder:
    def __init__(self, file: str, reading: Reading) -> None:
        self.file, self.reading, self.count = file, reading, 0

    def node(self, tree: Any, line: int, depth: int) -> Node:
        self.count += 1
        if self.count > MOST_NODES or depth > DEEPEST:
            raise ValueError("the file is too large or too deeply nested; check its aliases")
        value: Any
        if isinstance(tree, nodes.MappingNode):
            value = self.mapping(tree, depth)
        elif isinstance(tree, nodes.SequenceNode):
            value = [self.node(item, item.start_mark.line + 1, depth + 1) for item in tree.value]
        else:
            value = _scalar(tree)
        return Node(value, self.file, line, self.reading)

    def mapping(self, tree: Any, depth: int) -> dict[str, Node]:
        inherited: dict[str, Node] = {}
        own: dict[str, Node] = {}
        for key, value in tree.value:
            child = self.node(value, key.start_mark.line + 1, depth + 1)
            if not isinstance(key, nodes.ScalarNode):
                child.problem("a key must be a plain name; check the brackets")
            elif key.value == "<<" and isinstance(child.value, dict):
                inherited |= child.value
            elif key.value in own:
                first = own[key.value].line
                child.problem(f"'{key.value}' is already given on line {first}; remove one")
            else:
                own[key.value] = child
        return inherited | own


def _scalar(tree: Any) -> Any:
    kind, text = str(tree.tag).rpartition(":")[2], tree.value
    try:
        if kind == "int":
            return int(text, 0 if text.lstrip("+-")[:2] in ("0x", "0o", "0b") else 10)
        if kind == "float":
            return float(text)
    except ValueError:
        return text
    if kind == "bool":
        return text.lower() in ("true", "yes", "on", "y")
    return None if kind == "null" else text
