"""Two other ways to read and log software channels, to measure the controller against."""

import asyncio
import csv
import logging
import math
import sys
import tempfile
import time
from pathlib import Path


def software_channels(width: int, moment: float) -> list[float]:
    return [20 + math.sin(moment / 600 + channel) for channel in range(width)]


def bare_loop(points: int, width: int, folder: Path) -> None:
    """An asyncio loop that writes and flushes one CSV row a point."""

    async def log(file) -> None:
        writer = csv.writer(file)
        for point in range(points):
            writer.writerow([point, *software_channels(width, point)])
            file.flush()
            await asyncio.sleep(0)

    with (folder / "bare.csv").open("w", encoding="utf-8", newline="") as file:
        asyncio.run(log(file))


def pymeasure_cpu(points: int, width: int, folder: Path) -> float:
    """CPU seconds of a PyMeasure procedure, under its own worker and recorder."""
    from pymeasure.experiment import Procedure, Results, Worker

    logging.disable(logging.WARNING)
    names = ["point", *(f"t{channel}" for channel in range(width))]

    class Log(Procedure):
        DATA_COLUMNS = names

        def execute(self) -> None:
            for point in range(points):
                row = [point, *software_channels(width, point)]
                self.emit("results", dict(zip(names, row, strict=True)))

    path = folder / f"pymeasure-{time.monotonic_ns()}.csv"
    worker = Worker(Results(Log(), str(path)))
    began = time.process_time()
    worker.start()
    worker.join(600)
    spent = time.process_time() - began
    assert path.read_text(encoding="utf-8").count("\n") > points
    return spent


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        bare_loop(int(sys.argv[1]), 64, Path(scratch))
