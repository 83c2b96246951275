"""Prints every figure beside its baseline: `run.py [--quick] [NAME ...]`. Use an idle machine."""

import compileall
import os
import platform
import runpy
import subprocess
import sys
from pathlib import Path

from figure import show

HERE = Path(__file__).parent


def main(words: list[str]) -> None:
    quick = ["--quick"] if "--quick" in words else []
    known = [
        path.stem
        for path in sorted(HERE.glob("*.py"))
        if "\ndef measure(" in path.read_text(encoding="utf-8")
    ]
    names = [word for word in words if word != "--quick"] or known
    if unknown := set(names) - set(known):
        sys.exit(f"unknown benchmark {', '.join(unknown)}; choose from {', '.join(known)}")
    if len(names) == 1:
        print(f"\n{names[0]} ({platform.machine()}, {os.cpu_count()} cores)", flush=True)
        show(runpy.run_path(str(HERE / f"{names[0]}.py"))["measure"](bool(quick)))
        return
    # A process each, so that one's imports and memory do not count against the next.
    codes = [subprocess.call([sys.executable, __file__, name, *quick]) for name in names]
    sys.exit(max(codes))


if __name__ == "__main__":
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for package in ("rig", "drivers", "simulators"):  # as an installed copy is
        compileall.compile_dir(HERE.parent / package, quiet=1)
    main(sys.argv[1:])
