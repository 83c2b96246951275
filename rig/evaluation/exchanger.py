"""A heat exchanger at steady points: duty, balance, size, and the laws that fit them."""

import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import model_validator

from rig.evaluation.base import Evaluation
from rig.evaluation.exchanger_core import CoreTest, add_core_laws
from rig.evaluation.exchanger_figures import exchanger_figures
from rig.evaluation.exchanger_wilson import Wilson
from rig.evaluation.figures import Figure
from rig.evaluation.findings import Findings, Row
from rig.evaluation.operating_points import Doubts, add_power_law, add_verdict, sound_column
from rig.evaluation.readings import PointReadings, Readings
from rig.evaluation.streams import Area, Signal, Stream, StreamState, signal_in
from rig.physics.exchangers import Arrangement, conductance_for, log_mean
from rig.spec.fields import In
from rig.spec.plate_bar import Core, FilmLaw

_CORE_KEYS = {"fins", "solve_for", "fin_law", "channel_law", "known_film"}


class Side(Stream):
    pressure_loss: Annotated[Signal, signal_in("Pa")] | None = None
    area: Area | None = None


class Exchanger(Evaluation):
    heading = "Heat exchanger"

    arrangement: Arrangement
    hot: Side
    cold: Side
    area: Area | None = None
    duty: Literal["mean", "hot", "cold"] = "mean"
    balance: Annotated[float, In("%", positive=True)] = 5.0
    wilson: Wilson | None = None
    core: Core | None = None
    fins: Literal["hot", "cold"] = "cold"
    solve_for: Literal["fins", "channels"] = "fins"
    fin_law: FilmLaw | None = None
    channel_law: FilmLaw | None = None
    known_film: Annotated[float, In("", positive=True)] = 1.0

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.core:
            if self.area or self.hot.area or self.cold.area:
                raise ValueError("the areas follow from 'core'; remove 'area'")
            for side in (self.hot, self.cold):
                side.fluid.require("density", "conductivity", "viscosity")
        elif lone := self.model_fields_set & _CORE_KEYS:
            raise ValueError(f"'{min(lone)}' is for a plate-and-bar core; add 'core', or remove it")
        return self

    def _core_test(self) -> CoreTest | None:
        if not self.core:
            return None
        sides = ("hot", "cold") if self.fins == "cold" else ("cold", "hot")
        fluids = {"hot": self.hot.fluid, "cold": self.cold.fluid}
        given = self.channel_law if self.solve_for == "fins" else self.fin_law
        known = (given.law if given else None, self.known_film)
        return CoreTest(self.core, self.arrangement, *sides, fluids, self.solve_for, *known)

    def evaluate(self, data: Readings) -> Findings:
        found, doubts, test = Findings(), Doubts(), self._core_test()
        for point in data.points:
            row = found.row(point.label)
            states = self._add_point(row, point, doubts)
            sound = not doubts.about(point) and not row["UA"].missing
            if test:
                test.add_point(row, point, states, doubts)
            add_verdict(row, data, point, self.evaluate, sound)
        doubts.tell(found)
        if not found.points:
            return found
        if test:
            add_core_laws(found, test)
        self._add_pressure_laws(found)
        if self.wilson:
            areas = test.areas if test else {"hot": self.hot.area, "cold": self.cold.area}
            self.wilson.add_to(found, areas)
        return found

    def _add_point(self, row: Row, point: PointReadings, doubts: Doubts) -> dict[str, StreamState]:
        sides = {"hot": self.hot, "cold": self.cold}
        states = {name: doubts.stream(point, s, f"{name} stream") for name, s in sides.items()}
        hot, cold = states.values()
        for name, side in sides.items():
            for end in (side.inlet, side.outlet):
                doubts.strays(point, end.channels, states[name].inlet - states[name].outlet)
            row.add(
                f"mass_flow_{name}", states[name].mass_flow, "kg/s", f"{name.capitalize()} flow"
            )
            row.add(
                f"capacity_rate_{name}", states[name].capacity_rate, "W/K", f"Capacity rate, {name}"
            )
        given, taken = hot.heat_rate, -cold.heat_rate
        duty = {"mean": (given + taken) / 2, "hot": given, "cold": taken}[self.duty]
        imbalance = 2 * (given - taken) / (given + taken)
        if given <= 0 or taken <= 0 or hot.inlet <= cold.inlet:
            doubts.add(point, "no heat passes from 'hot' to 'cold'; check which channel is which")
            duty = imbalance = np.float64(math.nan)
        elif abs(imbalance) > self.balance / 100:
            doubts.add(point, f"the two duties differ by over {self.balance:g} %; measure again")
        row.add("duty_hot", given, "W", "Hot duty")
        row.add("duty_cold", taken, "W", "Cold duty")
        row.add("duty", duty, "W", "Duty", main=True)
        row.add("imbalance", imbalance, "", "Imbalance", show="%")
        doubts.add(point, self._add_size(row, hot, cold, duty))
        for name, side in sides.items():
            if side.pressure_loss:
                loss = side.pressure_loss.read(point)
                row.add(f"pressure_loss_{name}", loss, "Pa", f"Pressure loss, {name}")
        return states

    def _add_size(self, row: Row, hot: StreamState, cold: StreamState, duty: float) -> str:
        """Returns what is wrong with the point, if anything."""
        ends = (hot.inlet - cold.outlet, hot.outlet - cold.inlet)
        if self.arrangement == "parallel":
            ends = (hot.inlet - cold.inlet, hot.outlet - cold.outlet)
        crossed = ends[0] <= 0 or ends[1] <= 0
        mean = math.nan if crossed else log_mean(*ends)
        smaller, larger = np.sort([hot.capacity_rate, cold.capacity_rate]) + 0 * duty
        share = duty / (smaller * (hot.inlet - cold.inlet)) + 0 * (mean + larger)
        conductance = duty / mean + 0 * share
        if self.arrangement.startswith("crossflow"):
            rates = (hot.capacity_rate, cold.capacity_rate)
            conductance = conductance_for(share, *rates, self.arrangement)
        beyond = share >= 1 or (math.isfinite(share) and math.isnan(conductance))
        if beyond:
            share = conductance = math.nan
        row.add("LMTD", mean, "K", "LMTD")
        row.add("F", duty / (conductance * mean), "", "F")
        row.add("capacity_ratio", smaller / larger, "", "Capacity ratio")
        row.add("effectiveness", share, "", "Effectiveness", main=True)
        row.add("NTU", conductance / smaller, "", "NTU")
        row.add("UA", conductance, "W/K", "UA", main=True)
        if area := self.core.outer_area if self.core else self.area:
            row.add("k", conductance / area, "W/(m2 K)", "k")
        if crossed or beyond:
            what = "the temperatures cross" if crossed else "the duty is more than any size gives"
            return f"{what}, which cannot be in '{self.arrangement}'; check it and the channels"
        return ""

    def _add_pressure_laws(self, found: Findings) -> None:
        by, unit = ("velocity", "m/s") if self.core else ("mass_flow", "kg/s")
        for name in ("hot", "cold"):
            key = f"pressure_loss_{name}"
            x, y = found.column(f"{by}_{name}"), sound_column(found, key)
            add_power_law(found, key, f"Pressure loss, {name}", x, y, (unit, "Pa"))

    def figures(self, data: Readings, found: Findings) -> list[Figure]:
        if not np.isfinite(found.column("duty")).any():
            return []
        figures = exchanger_figures(found, self.arrangement, self.balance, self._core_test())
        return figures + (self.wilson.figures(found) if self.wilson else [])
