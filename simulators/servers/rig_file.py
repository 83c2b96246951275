"""A copy of a rig file that points at the simulated devices."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML

from rig.spec import document
from rig.spec.bundled import bundled
from rig.spec.nodes import Node, Reading
from rig.spec.problems import InputError
from rig.spec.rigs import Rig

MARK = "# Written by 'rig sim', which replaces it and removes it: edit the original instead."


def pointed_at(rig: Rig, files: Mapping[str, str], keys: Mapping[str, Mapping[str, Any]]) -> str:
    """`files` holds every file that the rig was read from; `keys` are laid over its devices."""
    ours = {str(path.resolve()) for path in bundled("profile").values()}
    root = document.load(rig.path, Reading(files))
    data = _portable(root, "", set(files) - ours - {str(rig.path)})
    data |= {"name": f"{rig.name} (simulated)", "simulated": True}
    for name, overrides in keys.items():
        data["devices"][name] |= overrides
    yaml, text = YAML(), io.StringIO()
    yaml.default_flow_style, yaml.width = None, 10_000
    yaml.dump(data, text)
    return f"{MARK}\n{text.getvalue()}"


def save(text: str, path: Path) -> None:
    """Only a file that this function wrote is ever replaced."""
    try:
        if path.exists() and not path.read_bytes().startswith(MARK.encode()):
            raise InputError(f"'{path}' exists and is not from 'rig sim'; name another with --out")
        path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(
            f"cannot write '{path}' ({error.strerror}); name another with --out"
        ) from None


def _portable(node: Node, key: str, read: set[str]) -> Any:
    """Plain data in which the user's profiles and tables have absolute paths."""
    if isinstance(node.value, dict):
        return {name: _portable(child, name, read) for name, child in node.value.items()}
    if isinstance(node.value, list):
        return [_portable(child, key, read) for child in node.value]
    if isinstance(name := node.value, str) and key not in ("name", "description"):
        names = (name, f"{name}.yaml", f"profiles/{name}.yaml") if key == "profile" else (name,)
        for path in map(node.beside, names):
            if any(path.name == Path(file).name for file in read) and str(path.resolve()) in read:
                return path.resolve().as_posix()
    return node.value
