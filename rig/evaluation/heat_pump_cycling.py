"""How often a compressor starts, and how long it runs and pauses."""

import itertools
from collections.abc import Mapping

from rig.evaluation.findings import Findings
from rig.evaluation.readings import Readings
from rig.record.dataset import Array, Span
from rig.spec.stamps import DAY
from rig.spec.units import duration_text


def cycling(
    data: Readings, signal: Array, by_span: Mapping[Span, list[Span]], least_run: float
) -> Findings:
    """`by_span` holds the runs that were found in `signal`."""
    found, runs = Findings(), [run for each in by_span.values() for run in each]
    # Starts that nobody saw cannot be counted, but a whole run that was seen has its length.
    seen = all(data.covers(signal, span, "the count of starts") for span in by_span)
    total = float(sum(run.end - run.start for run in runs))
    days = sum(span.end - span.start for span in by_span) / DAY
    found.add("starts", len(runs) if seen else None, label="Starts", main=True)
    found.add("run_time", total if seen else None, "s", "Run time")
    found.add("starts_per_day", len(runs) / days if seen else None, "", "Starts a day")
    if not runs:
        if seen:
            found.warn("the compressor never ran; check 'running' and 'electric_power'")
        return found
    mean, rule = total / len(runs), duration_text(least_run)
    found.add("run_per_start", mean if seen else None, "s", "Run time per start", main=True)
    enough = mean >= least_run if seen else None
    found.add("long_enough", enough, label=f"At least {rule} per start")
    if whole := [run.end - run.start for run in runs if run.complete]:
        found.add("shortest_run", min(whole), "s", "Shortest run", main=True)
        short = sum(length < least_run for length in whole)
        found.add("short_runs", short, label=f"Runs under {rule}")
    pauses = [
        Span("pause", earlier.end, later.start)
        for each in by_span.values()
        for earlier, later in itertools.pairwise(each)
    ]
    if lengths := [p.end - p.start for p in pauses if not data.running(signal, p).left_out]:
        found.add("shortest_pause", min(lengths), "s", "Shortest pause")
    if seen and not enough and whole:
        found.warn(
            f"the compressor runs {duration_text(mean)} per start, not {rule}; "
            "use a larger tank or a wider thermostat band"
        )
    return found
