"""Wilson's way of splitting an exchanger's resistance, by how it falls as a flow rises."""

import math
from collections.abc import Mapping
from typing import Annotated, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import model_validator

from rig.evaluation.figures import Figure, Trace
from rig.evaluation.findings import Findings
from rig.evaluation.operating_points import NARROWEST, sound_column
from rig.physics.laws import least_squares
from rig.spec.fields import In, Model

_SAME_FLOW = 0.03
_MOST_CORRELATED = 0.98  # of the two flows' terms

_Exponent = Annotated[float, In("", positive=True)]


class Wilson(Model):
    """1/UA = rest + hot m_hot^-n + cold m_cold^-n. The keys are the exponents."""

    hot: _Exponent | None = None
    cold: _Exponent | None = None

    @model_validator(mode="after")
    def _has_a_side(self) -> Self:
        if not self.exponents:
            raise ValueError("no exponent is given; write it like {hot: 0.8, cold: 0.8}")
        return self

    @property
    def exponents(self) -> dict[str, float]:
        return {side: n for side, n in (("hot", self.hot), ("cold", self.cold)) if n}

    def _chosen(self, found: Findings) -> NDArray[np.bool_]:
        """A side without an exponent must stay the same: take the most points at one flow."""
        usable = np.isfinite(sound_column(found, "UA"))
        for side in {"hot", "cold"} - set(self.exponents):
            flow = found.column(f"mass_flow_{side}")
            alike = (np.abs(flow / flow[:, None] - 1) < _SAME_FLOW) & usable
            usable = alike[alike.sum(axis=1).argmax()]
        return usable

    def add_to(self, found: Findings, areas: Mapping[str, float | None]) -> None:
        chosen = self._chosen(found)
        flows = np.column_stack([found.column(f"mass_flow_{side}") for side in self.exponents])
        terms = flows ** -np.array(list(self.exponents.values()))
        factors, errors = least_squares(terms[chosen], 1 / found.column("UA")[chosen])
        if obstacle := _obstacle(flows[chosen], terms[chosen]):
            found.warn(f"there is no Wilson plot: {obstacle}")
            factors = errors = factors * math.nan
        elif (factors + 2 * errors < 0).any() or (factors[1:] <= 0).any():
            found.warn("the Wilson plot gives a negative resistance; its exponents do not fit")
            factors = errors = factors * math.nan
        found.add("wilson_rest", factors[0], "K/W", "Wilson: remaining resistance", u_a=errors[0])
        for column, side in enumerate(self.exponents):
            factor, error = factors[column + 1], errors[column + 1]
            found.add(f"wilson_{side}", factor, "K/W", f"Wilson: {side} film at 1 kg/s", u_a=error)
            if area := areas[side]:
                alphas = 1 / (factor * terms[:, column] * area)
                for row, alpha in zip(found.points, alphas, strict=True):
                    name, label = f"alpha_{side}_wilson", f"α, {side}, Wilson"
                    row.add(name, alpha, "W/(m2 K)", label, u_a=alpha * error / factor)

    def figures(self, found: Findings) -> list[Figure]:
        if found["wilson_rest"].missing:
            return []
        chosen, rest = self._chosen(found), found["wilson_rest"].number
        total = 1 / found.column("UA")[chosen]
        bars = found.error_bars("UA")[chosen] * total**2
        terms = {s: found.column(f"mass_flow_{s}")[chosen] ** -n for s, n in self.exponents.items()}
        films = {side: found[f"wilson_{side}"].number * x for side, x in terms.items()}
        figures = []
        for side, x in terms.items():
            y = total - sum(films.values()) + films[side]
            ends = np.array([0, 1.05 * x.max()])
            line = rest + found[f"wilson_{side}"].number * ends
            traces = [
                Trace("measured", x, 1e3 * y, "points", 1e3 * bars, colour=0),
                Trace("least squares", ends, 1e3 * line, colour=0),
            ]
            other = "cold" if side == "hot" else "hot"
            less = f" less the {other} film" if len(terms) > 1 else ""
            x_title = f"({side.capitalize()} flow in kg/s)^−{self.exponents[side]:g}"
            caption = "The line meets the axis at the resistance that does not depend on the " + (
                "flows." if less else f"{side} flow. The points share one {other} flow."
            )
            title = f"Wilson plot, {side} side"
            figures.append(Figure(title, x_title, f"1/UA{less} [K/kW]", traces, caption))
        return figures


def _obstacle(flows: NDArray[np.float64], terms: NDArray[np.float64]) -> str:
    sides = flows.shape[1]
    if len(flows) < sides + 2:
        steady = ", with the other flow the same" if sides == 1 else ""
        return f"it needs {sides + 2} sound points{steady}"
    if (flows.max(axis=0) < NARROWEST * flows.min(axis=0)).any():
        return "a flow that has an exponent hardly varies; vary it, or remove its exponent"
    if sides == 2 and abs(np.asarray(np.corrcoef(terms.T))[0, 1]) > _MOST_CORRELATED:
        return "the two flows move together; vary one at a time"
    return ""
