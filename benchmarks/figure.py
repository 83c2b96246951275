"""One measured figure beside its baseline and its target."""

from dataclasses import dataclass

from rich.console import Console
from rich.table import Table


@dataclass(frozen=True)
class Figure:
    name: str
    measured: str
    baseline: str = ""
    target: str = ""
    met: bool | None = None


def show(figures: list[Figure]) -> None:
    table = Table("Measure", "Measured", "Baseline", "Target", "Met")
    for figure in figures:
        verdict = {True: "yes", False: "NO", None: ""}[figure.met]
        table.add_row(figure.name, figure.measured, figure.baseline, figure.target, verdict)
    Console(markup=False, width=150).print(table)
