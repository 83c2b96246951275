"""The film coefficients of a plate-and-bar core: one solved from the duty, and both by theory."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from rig.evaluation.findings import Findings, Row
from rig.evaluation.operating_points import (
    Doubts,
    add_power_law,
    fitted_law,
    law_text,
    sound_column,
)
from rig.evaluation.readings import PointReadings
from rig.evaluation.streams import StreamState
from rig.physics.exchangers import Arrangement, effectiveness
from rig.physics.fluids import Fluid
from rig.physics.laws import PowerLaw
from rig.spec.plate_bar import Core, Film

ALPHA = "W/(m2 K)"


@dataclass(frozen=True)
class CoreTest:
    core: Core
    arrangement: Arrangement
    channels: str  # the side that flows in them: hot or cold
    fins: str
    fluids: Mapping[str, Fluid]
    solve_for: Literal["fins", "channels"]
    known_law: PowerLaw | None  # of the side that is not solved for; None for theory
    known_film: float

    @property
    def solved(self) -> str:
        return self.fins if self.solve_for == "fins" else self.channels

    @property
    def areas(self) -> dict[str, float | None]:
        return {self.channels: self.core.inner_area, self.fins: self.core.outer_area}

    def _film(self, side: str, state: StreamState, law: PowerLaw | None = None) -> Film:
        film = self.core.fin_film if side == self.fins else self.core.channel_film
        return film(state.mass_flow, self.fluids[side], state.mean, law)

    def add_point(
        self, row: Row, point: PointReadings, states: Mapping[str, StreamState], doubts: Doubts
    ) -> None:
        theory = {side: self._film(side, state) for side, state in states.items()}
        for side, film in theory.items():
            row.add(f"velocity_{side}", film.velocity, "m/s", f"Velocity, {side}")
            row.add(f"Re_{side}", film.reynolds, "", f"Re, {side}")
        other = self.channels if self.solve_for == "fins" else self.fins
        known = self._film(other, states[other], self.known_law)
        core, overall = self.core, row["k"].number
        solve = core.fin_alpha_for if self.solve_for == "fins" else core.channel_alpha_for
        given = math.nan if known.doubt else known.alpha * self.known_film
        alphas = {other: given, self.solved: solve(overall, given)}
        if math.isfinite(overall + given) and math.isnan(alphas[self.solved]):
            doubts.add(
                point,
                f"no solution for alpha_{self.solved}: the {other} side and the wall alone resist "
                "more than was measured in all",
            )
        for side in states:
            main = side == self.solved
            row.add(f"alpha_{side}", alphas[side], ALPHA, f"α, {side}", main=main)
        row.add("fin_efficiency", core.fin_efficiency(alphas[self.fins]), "", "Fin efficiency")
        self._add_theory(row, states, theory)
        if math.isfinite(overall):
            for film in (known, *theory.values()):
                doubts.add(point, film.doubt and f"{film.doubt}, so what rests on it is left out")

    def _add_theory(
        self, row: Row, states: Mapping[str, StreamState], theory: Mapping[str, Film]
    ) -> None:
        alphas = {side: math.nan if film.doubt else film.alpha for side, film in theory.items()}
        overall = self.core.overall(alphas[self.channels], alphas[self.fins])
        hot, cold = states["hot"], states["cold"]
        rates = (hot.capacity_rate, cold.capacity_rate)
        share = effectiveness(overall * self.core.outer_area, *rates, self.arrangement)
        duty = share * min(rates) * (hot.inlet - cold.inlet)
        for side, alpha in alphas.items():
            row.add(f"alpha_{side}_theory", alpha, ALPHA, f"α, {side}, theory")
        row.add("k_theory", overall, ALPHA, "k, theory")
        row.add("duty_theory", duty, "W", "Duty, theory")
        row.add("deviation", row["duty"].number / duty - 1, "", "Deviation from theory", show="%")


def add_core_laws(found: Findings, test: CoreTest) -> None:
    name, title = f"alpha_{test.solved}", f"Film coefficient of the {test.solve_for}"
    velocity = found.column(f"velocity_{test.solved}")
    add_power_law(found, name, title, velocity, sound_column(found, name), ("m/s", ALPHA))
    if law := fitted_law(found, name):
        found.add("law", law_text(law, "alpha", "u"), "", f"{title} (SI)", main=True)
    deviations = sound_column(found, "deviation")
    if np.isfinite(deviations).any():
        found.add(
            "deviation",
            float(np.nanmean(deviations)),
            "",
            "Mean deviation of the duty from theory",
            show="%",
        )
