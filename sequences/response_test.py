"""Ends a response test when the fitted conductivity settles, as the temperature never does.

It decides only on what the verbs return, so that a resumed run has the same samples.
"""

import math
from typing import Any

import numpy as np

from rig.design import LineSource

INTERVAL = "30 min"
FEWEST_SAMPLES = 8


async def until_settled(rig: Any) -> None:
    """Reads the channels t_fluid and power, and the sequence's parameters."""
    source = LineSource(
        await rig.read("$depth / (1 m)"),
        await rig.read("$radius / (1 m)"),
        await rig.read("$ground_capacity / (1 J/(m3 K))"),
    )
    shortest, longest = await rig.read("$shortest / (1 s)"), await rig.read("$longest / (1 s)")
    tolerance = await rig.read("$tolerance / (100 %)")
    began, age = await rig.read("time"), 0.0
    samples: list[tuple[float, float, float]] = []
    while age < longest:
        await rig.wait(INTERVAL)
        age = await rig.read("time") - began
        sample = (age, await rig.read("t_fluid"), await rig.read("power / (1 W)"))
        if math.isfinite(sum(sample)):
            samples.append(sample)
        fitted = last_quarter(source, samples) if age >= shortest else []
        if fitted and np.ptp(fitted) <= tolerance * fitted[-1]:
            await rig.check(True, name=f"the conductivity settles, near {fitted[-1]:.2f} W/(m K)")
            return
    await rig.check(False, name="the conductivity settles in the time allowed")


def last_quarter(source: LineSource, samples: list[tuple[float, float, float]]) -> list[float]:
    """The conductivity as fitted up to each late sample; none while the window is too short."""
    if len(samples) < FEWEST_SAMPLES:
        return []
    time, temperature, power = np.array(samples).T
    first = source.first_row(time, temperature, power)
    late = int(np.searchsorted(time, 0.75 * time[-1]))
    if late - first < FEWEST_SAMPLES or time[-1] < 2 * time[first]:
        return []
    windows = (slice(first, last + 1) for last in range(late, len(time)))
    return [source.fit(time[w], temperature[w], power[w].mean()).conductivity for w in windows]
