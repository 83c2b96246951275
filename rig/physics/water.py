"""Liquid water by temperature in degC, in SI units, for a number or an array.

From -2 degC (a sensor in ice water may read that) to 150 degC, and NaN outside. Above 100 degC the
water is taken to be under enough pressure to stay liquid.
"""

import math
from pathlib import Path
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def _read_table() -> dict[str, list[float]]:
    lines = Path(__file__).with_suffix(".csv").read_text(encoding="utf-8").splitlines()
    header, *rows = (line.split(",") for line in lines if not line.startswith("#"))
    return {name: [float(row[i]) for row in rows] for i, name in enumerate(header)}


_TABLE = _read_table()
_TEMPERATURES = np.array(_TABLE["temperature"])  # 1 K apart
LOWEST, HIGHEST = _TABLE["temperature"][0], _TABLE["temperature"][-1]


class _Property:
    def __init__(self, name: str) -> None:
        self._array = np.array(_TABLE[name])
        self._list = [*_TABLE[name], 0.0]  # the last row needs a neighbour, with a weight of zero

    @overload
    def __call__(self, temperature: float) -> float: ...
    @overload
    def __call__(self, temperature: Array) -> Array: ...
    def __call__(self, temperature: Any) -> Any:
        if not isinstance(temperature, float | int):
            return np.interp(temperature, _TEMPERATURES, self._array, math.nan, math.nan)
        if not LOWEST <= temperature <= HIGHEST:
            return math.nan
        position = temperature - LOWEST
        row = int(position)
        below = self._list[row]
        return below + (position - row) * (self._list[row + 1] - below)


density = _Property("density")  # kg/m3
heat_capacity = _Property("heat_capacity")  # J/(kg K)
enthalpy = _Property("enthalpy")  # J/kg, about zero at 0 degC
conductivity = _Property("conductivity")  # W/(m K)
viscosity = _Property("viscosity")  # Pa s
expansion = _Property("expansion")  # 1/K, by volume
