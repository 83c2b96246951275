"""The `min_off` and `starts_per_hour` of real outputs, carried from one command to the next."""

import contextlib
import json
import time
from collections.abc import Callable, Iterator

from rig.engine.gate import Gate
from rig.engine.locks import lock_of_file
from rig.spec.rigs import Rig

# By output: when it last switched, or None if it may still be on, and its starts. All in UTC.
type History = dict[str, tuple[float | None, list[float]]]


@contextlib.contextmanager
def keeping_timers(rig: Rig, gate: Gate, now: Callable[[], float]) -> Iterator[None]:
    """Tell the gate what earlier commands did, and leave the same for later ones.

    `now` is the gate's clock. Whatever a killed command may have left on counts as just stopped.
    """
    timed = [c.name for c in rig.outputs if c.output and c.output.is_timed]
    if timed:
        earlier = _read(rig)
        _recall(gate, {name: earlier[name] for name in timed if name in earlier}, now())
        _write(rig, {name: (None, own[1]) for name, own in _history(gate, timed, now()).items()})
    yield
    if timed:
        _write(rig, _history(gate, timed, now()))


def _recall(gate: Gate, history: History, now: float) -> None:
    def on_gates_clock(utc: float | None) -> float:
        return now if utc is None else now - max(time.time() - utc, 0.0)

    for name, (switched, starts) in history.items():
        gate.recall(name, on_gates_clock(switched), list(map(on_gates_clock, starts)))


def _history(gate: Gate, names: list[str], now: float) -> History:
    state, shift = gate.snapshot(), time.time() - now
    return {
        name: (
            None
            if abs(state["current"][name] - gate.safe[name]) > 0 or name in state["unsure"]
            else max(state["switched_at"][name] + shift, 0.0),
            [start + shift for start in state["starts"][name]],
        )
        for name in names
    }


def _read(rig: Rig) -> History:
    try:
        stored = json.loads(lock_of_file(rig.path).with_suffix(".timers").read_text("utf-8"))
        return {
            name: (None if switched is None else float(switched), list(map(float, starts)))
            for name, (switched, starts) in stored.items()
        }
    except OSError, ValueError, TypeError, AttributeError:
        return {}


def _write(rig: Rig, history: History) -> None:
    with contextlib.suppress(OSError):  # another user's file
        lock_of_file(rig.path).with_suffix(".timers").write_text(json.dumps(history), "utf-8")
