"""Times that are written as plain numbers: a duration, Unix time or a spreadsheet's days."""

import re
from dataclasses import dataclass

import numpy as np

from rig.record.dataset import Array
from rig.record.readers import RawColumn
from rig.spec.cells import TableError, plain_unit
from rig.spec.evaluation_file import TimeKeys
from rig.spec.stamps import DAY, Stamps

SECONDS_IN = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "hr": 3600.0, "d": DAY}
_UNIT_IN_NAME = re.compile(r"(?:^|[ _])(m?s|min|h|sec|seconds|minutes|hours)$")
_SPREADSHEET_1970 = 25569
_USUAL_STEPS = (1, 2, 3, 5, 10, 15, 20, 30, 60, 120, 300, 600, 900, 1800, 3600)


@dataclass(frozen=True)
class NumericTime:
    seconds: Array
    meaning: Stamps
    unit: str = ""  # of a duration
    warning: str = ""


def read_numeric_time(column: RawColumn, keys: TimeKeys) -> NumericTime:
    suffix = _UNIT_IN_NAME.search(column.name.lower())
    named = plain_unit(column.unit.lower() or (suffix[1] if suffix else ""))
    own = SECONDS_IN.get(named)
    factor = keys.unit.factor if keys.unit else own
    values = np.where(np.abs(column.values) < 1e19, column.values, np.nan)
    known = values[np.isfinite(values)]
    middle = float(np.median(known)) if len(known) else 0.0
    if keys.format == "spreadsheet" or (not keys.format and _are_serial_days(known, factor)):
        if middle < 1:  # times of day start again at midnight
            values[np.isfinite(values)] = np.unwrap(known, period=1)
        overruled = factor not in (None, DAY) and not keys.format
        return NumericTime(
            _whole_seconds((values - _SPREADSHEET_1970) * DAY, known),
            Stamps([], dated=1 < middle < 1e6),
            warning="the times are read as a spreadsheet's dates, not in their unit" * overruled,
        )
    if scale := _unix_scale(middle, factor, keys.format):
        return NumericTime(values * scale, Stamps([], dated=0 < middle * scale < 5e9, zoned=True))
    warning = ""
    if factor is None:
        warning = "the time has no unit and is taken as seconds; time: {unit: min} changes that"
    elif own and factor != own:
        warning = f"the time column says {named}, but is read as the evaluation file says"
    unit = keys.unit.name if keys.unit else named.removesuffix("r") if own else "s"
    return NumericTime(values * (factor or 1.0), Stamps([], elapsed=True), unit, warning)


def _unix_scale(middle: float, factor: float | None, form: str | None) -> float | None:
    """No test lasts twenty years, so such a count began in 1970."""
    if form == "number":
        return None
    scales = [factor] if factor and factor < 1 else [factor or 1.0, 1.0, 1e-3, 1e-6, 1e-9]
    fitting = (scale for scale in scales if 6e8 < middle * scale < 4.2e9)
    return next(fitting, scales[0] if form == "unix" else None)


def _are_serial_days(values: Array, factor: float | None) -> bool:
    """Whether these are a spreadsheet's days: dates from 1990 to 2060, or times of day."""
    steps = np.abs(np.diff(values))
    if not steps.any():
        return False
    dates = 32874 < values.min() < values.max() < 58440
    clock = 0 <= values.min() < values.max() < 1
    step = float(steps[steps <= 2.5 * np.median(steps[steps > 0])].mean())
    if dates and factor in (None, DAY):
        return step < 1
    # A fast logger's step is a round number of seconds; a serial's is a round fraction of a day.
    if abs(float(f"{step:.2g}") / step - 1) < 1e-4 or step * (factor or 1) > 0.05:
        return False
    usual = any(abs(step * DAY / seconds - 1) < 0.01 for seconds in _USUAL_STEPS)
    if usual and (dates or (clock and factor is None)):
        return True
    if dates or (clock and usual):
        raise TableError(
            f"times such as {values[1]:.5f} look like a spreadsheet's days, whatever the unit",
            key="time: {format: spreadsheet}, or time: {format: number}",
        )
    return False


def _whole_seconds(seconds: Array, days: Array) -> Array:
    """Undo the rounding of days that were written with few decimals."""
    decimals = next((n for n in range(5, 12) if np.abs(np.round(days, n) - days).max() < 1e-11), 12)
    whole = np.round(seconds)
    exact = np.nanmax(np.abs(seconds - whole)) <= 0.51 * DAY / 10**decimals + 1e-5
    return whole if exact else np.round(seconds, 3)
