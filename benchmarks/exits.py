"""Seconds from each way of ending a controller until the outside bench's heater is off.

The bench is in the folder that RIG_REFERENCE names. It shares no code with the product, and is
watched from inside, so the time includes the signal, the cycle, the link and the write.
"""

import asyncio
import os
import re
import runpy
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from figure import Figure, show

TARGETS = {"SIGINT": 1.0, "SIGTERM": 1.0, "SIGHUP": 1.0, "SIGKILL": 3.0, "SIGSTOP": 10.0}


async def until(condition: Callable[[], object]) -> float:
    """Seconds that it took."""
    began = time.monotonic()
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.002)
    return time.monotonic() - began


async def end_by(name: str, source: Path, folder: Path) -> tuple[float, bool]:
    """The seconds, and whether the pump ran on after the heater."""
    bench = runpy.run_path(str(source / "bench.py"))["Bench"]()
    ports = dict(zip(("15020", "15025"), map(str, await bench.serve(0, 0)), strict=True))
    for path in source.glob("*.yaml"):
        text = re.sub("1502[05]", lambda port: ports[port[0]], path.read_text(encoding="utf-8"))
        (folder / path.name).write_text(text, encoding="utf-8")
    command = [sys.executable, "-m", "rig", "run", "hold.yaml", "--out", "run"]
    process = await asyncio.create_subprocess_exec(*command, cwd=folder, stdout=subprocess.DEVNULL)
    try:
        await until(lambda: bench.heater)
        await asyncio.sleep(1)
        process.send_signal(getattr(signal, name))
        seconds = await until(lambda: not bench.heater)
        run_on = await until(lambda: not bench.pump)
        await until((folder / "run" / "result.json").exists)
    finally:
        if process.returncode is None:
            process.kill()
        await process.wait()
        for server in bench.servers:
            server.close()
    return seconds, run_on > 1.5 and not bench.dry_seconds


def measure(quick: bool = False) -> list[Figure]:
    source = Path(os.environ.get("RIG_REFERENCE", "")).resolve() / "bench"
    if sys.platform == "win32" or not (source / "bench.py").is_file():
        return [Figure("Heater off after a signal", "needs POSIX, and the bench in RIG_REFERENCE")]
    if signal.getsignal(signal.SIGHUP) is signal.SIG_IGN:  # or each run would inherit our nohup
        signal.signal(signal.SIGHUP, lambda *_: None)
    figures = []
    for name, target in TARGETS.items():
        tries = []
        for _ in range(1 if quick else 3):
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
                tries.append(asyncio.run(end_by(name, source, Path(folder))))
        worst, in_order = max(seconds for seconds, _ in tries), all(ran for _, ran in tries)
        figures.append(
            Figure(
                f"{name} to heater off, worst of {len(tries)}",
                f"{worst:.3f} s" + ("" if in_order else ", but the pump did not run on"),
                target=f"{target:g} s, then the pump",
                met=worst <= target and in_order,
            )
        )
    return figures


if __name__ == "__main__":
    show(measure("--quick" in sys.argv))
