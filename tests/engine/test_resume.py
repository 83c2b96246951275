import sqlite3

import numpy as np
import pytest
from heater import TWO_POINTS, dry_run, resume, switches, texts
from nights import run_schedule

from rig.engine.plant import Fault
from rig.spec.problems import InputError


def stop(session):
    session.stop("stopped by a test")


def test_a_half_measured_point_is_settled_and_taken_again(tmp_path):
    whole = dry_run(tmp_path / "whole", TWO_POINTS)
    assert len(dry_run(tmp_path, TWO_POINTS, {whole.points[1].start + 5: stop}).points) == 1
    data = resume(tmp_path)
    assert data.status == "completed"
    assert [p.values["t"].mean for p in data.points] == pytest.approx([30, 40], abs=0.1)
    assert [p.values["t"].count for p in data.points] == [10, 10]
    [gap] = data.gaps
    assert not ((data.time > gap.start) & (data.time < gap.end)).any()
    after = data.time >= gap.end
    first_on = {
        n: data.time[after][np.argmax(data.values[n][after] > 0)] for n in ("pump", "heater")
    }
    assert first_on["pump"] + 5 <= first_on["heater"]


def test_a_long_wait_goes_on_where_it_was(tmp_path):
    steps = "- set: {valve: on}\n- phase: {name: rest, steps: [wait: 100 s]}"
    assert not dry_run(tmp_path, steps, {61: stop}).phases[0].complete
    data = resume(tmp_path)
    (on_again, _), (off, _) = switches(data, "valve")[-2:]
    assert 40 <= off - on_again <= 55  # with the waits of restoring and shutting down
    assert data.phases[0].complete


def test_a_call_does_not_repeat_what_it_has_finished(tmp_path, write):
    write("own.py", """
        async def go(rig):
            async with rig.phase("all"):
                for label in "abc":
                    await rig.measure("10 s", label=label)
    """)  # fmt: skip
    dry_run(tmp_path, "- call: own.py:go", {18: stop})
    data = resume(tmp_path)
    assert [point.label for point in data.points] == ["a", "b", "c"]
    assert [span.complete for span in data.phases] == [True]


def test_changed_files_are_refused_unless_accepted(tmp_path):
    dry_run(tmp_path, TWO_POINTS, {10: stop})
    sequence = tmp_path / "sequence.yaml"
    text = sequence.read_text(encoding="utf-8")
    sequence.write_text(text + "  - wait: 1 s\n", encoding="utf-8")
    with pytest.raises(InputError, match="changed since the run began"):
        resume(tmp_path)
    with pytest.raises(InputError, match="checkpoint no longer fits"):
        resume(tmp_path, accept_changes=True)
    sequence.write_text(text.replace("40 degC", "35 degC"), encoding="utf-8")
    data = resume(tmp_path, accept_changes=True)
    assert round(data.points[1].values["t"].mean) == 35
    assert "resumed with changes" in texts(data, "warning")[0]
    db = sqlite3.connect(tmp_path / "run" / "run.db")
    assert db.execute("SELECT count(*) FROM files WHERE path LIKE '%sequence.yaml'").fetchone() == (
        2,
    )
    db.close()


def test_a_run_that_lacked_only_its_shutdown_does_not_heat_again(tmp_path):
    steps = "- set: {pump: on, heater: 30}\n- wait: 20 s"
    silence = {20: lambda session: session.plant.inject(Fault("silent", "power"))}
    assert dry_run(tmp_path, steps, silence).status == "unsafe"
    data = resume(tmp_path, {0: lambda session: session.plant.clear(Fault("silent", "power"))})
    assert data.status == "completed"
    assert [value for _, value in switches(data, "heater")] == [30, 0]


def test_a_finished_run_is_not_resumed(tmp_path):
    dry_run(tmp_path, "- wait: 1 s")
    with pytest.raises(InputError, match="nothing to resume"):
        resume(tmp_path)


@pytest.mark.parametrize("seed", range(12))
def test_random_kills_and_faults_lose_no_point_and_never_pass_the_gate(tmp_path, seed):
    assert run_schedule(seed, tmp_path).breaches == []
