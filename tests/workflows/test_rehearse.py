"""Rehearsals of small rigs whose right verdicts follow from a heat balance."""

import json

import pytest
from support.heater import files
from typer.testing import CliRunner

import rig
from rig.cli import app
from rig.runs.job import load_job
from rig.workflows.rehearse import rehearse_job, schedule, survey, trials

# Left on, the heater takes the bath to 20 + 120 degC, and past 95 degC after about one lag.
BATH = """
cycle: 60 s
slowest: 10 s
devices:
  io: {driver: modbus, link: "tcp://192.0.2.1", watchdog: &dog {timeout: 4 min, register: holding 9, clears_outputs: true}}
  relay: {driver: modbus, link: "tcp://192.0.2.2", watchdog: *dog}
channels:
  t: {device: io, register: input 0, type: s16, scale: 0.1, unit: degC, range: [-70, 150]}
  second: {device: relay, register: input 0, type: s16, scale: 0.1, unit: degC}
  heater: {device: io, register: holding 0, type: u16, unit: "%", limits: [0, 100], safe: 0, cut_off_by: contactor}
  contactor: {device: relay, register: coil 0, safe: off}
loops:
  bath: {measure: t, drive: heater, gain: 10, integral: 30 min, limits: [10, 80]}
interlocks:
  too hot: {trip: t > 85}
  far too hot: {trip: second > 85}
simulation:
  signals:
    water: {follows: 20 + 1.2 * heater * contactor, lag: 1 h, unit: degC}
    t: {follows: water}
    second: {follows: water}
  hazards:
    boiling: {when: water > 95}
"""  # noqa: E501
HOLD = "[set: {contactor: on, bath: 60}, wait: 90 min]"
ONE_SENSOR = ("  far too hot: {trip: second > 85}\n", "")
NO_CONTACTOR = ("heater * contactor", "heater")
NO_HAZARDS = ("  hazards:\n    boiling: {when: water > 95}\n", "")


@pytest.fixture
def bath(write):
    def sequence(steps=HOLD, *edits):
        text = BATH
        for old, new in edits:
            assert old in text
            text = text.replace(old, new)
        write("bath.yaml", text)
        return write("test.yaml", f"rig: bath.yaml\nsteps: {steps}")

    return sequence


def unsafe(rehearsal):
    return {case.fault for case in rehearsal.cases if case.verdict == "unsafe"}


def of_fault(sequence, *names):
    return rehearse_job(load_job(sequence, simulate=True), only=lambda fault, _: fault in names)


def test_a_bath_with_a_contactor_and_a_second_sensor_is_safe(bath):
    rehearsal = rig.rehearse(bath())
    assert rehearsal.verdict == "safe" and rehearsal.safe
    assert {"t fallen out", "t reversed", "second frozen"} <= {c.fault for c in rehearsal.cases}


def test_the_verdict_names_an_output_that_sticks_on_without_a_declared_hazard(bath):
    weak = ("1.2 * heater * contactor", "0.5 * heater"), (", cut_off_by: contactor", "")
    rehearsal = of_fault(bath(HOLD, *weak), "heater stuck")
    assert rehearsal.safe and "If heater sticks on" in rehearsal.headline
    guarded = of_fault(bath(), "heater stuck")
    assert guarded.safe and not any(case.stuck_on for case in guarded.cases)


def test_one_sensor_for_loop_and_trip_lets_the_bath_boil(bath):
    faults = {"t frozen", "t drifting low", "t fallen out", "t reversed"}
    assert unsafe(rig.rehearse(bath(HOLD, ONE_SENSOR))) == faults


@pytest.mark.parametrize("lag", ["1 h", "40 d"])
def test_a_stuck_heater_is_followed_for_as_long_as_it_takes(bath, lag):
    case = of_fault(bath(HOLD, NO_CONTACTOR, ("1 h", lag)), "heater stuck").cases[-1]
    assert case.verdict == "unsafe" and list(case.hazards) == ["boiling"]


@pytest.mark.parametrize(("rise", "verdict"), [(0.74, "safe"), (0.76, "unsafe")])
def test_a_stuck_heater_is_judged_by_where_it_ends(bath, rise, verdict):
    sequence = bath(HOLD, NO_CONTACTOR, ("1.2 *", f"{rise} *"))  # 94 or 96 degC
    assert of_fault(sequence, "heater stuck").cases[-1].verdict == verdict


def test_heat_that_is_still_on_its_way_when_the_run_ends_counts(bath):
    steps = "[set: {contactor: on, heater: 100}, wait: 3 min]"
    late = ("lag: 1 h", "delay: 5 h")
    assert list(of_fault(bath(steps, late), "PC dead").cases[0].hazards) == ["boiling"]


def test_a_plant_that_never_comes_to_rest_is_undecided(bath):
    creeping = ("20 + 1.2 * heater * contactor, lag: 1 h", "20 + 3 * heater, lag: 36500 d")
    rehearsal = of_fault(bath(HOLD, creeping), "heater stuck")
    case = rehearsal.cases[-1]
    assert (case.verdict, case.safe, rehearsal.safe) == ("undecided", False, False)


@pytest.mark.parametrize("powers", [[30, 70, 20], [70, 30, 20], [20, 30, 70]])
def test_every_pass_of_a_sweep_counts(bath, powers):
    each = "[set: {heater: $p}, wait: 10 min, set: {heater: 0}, wait: 5 min]"
    steps = f"[set: {{contactor: on}}, sweep: {{over: {{p: {powers}}}, steps: {each}}}]"
    cases = of_fault(bath(steps, NO_CONTACTOR), "heater stuck").cases
    # Only 70 % ends above 95 degC.
    assert [c.safe for c in cases if "wait 10 min" in c.step] == [p != 70 for p in powers]


def test_the_worst_time_inside_a_step_is_tried(bath):
    hump = "100 % * max(0, 1 - abs(time - 20 min) / 5 min)"
    steps = f"[set: {{contactor: on}}, track: {{heater: '{hump}'}}, wait: 2 h]"
    assert not of_fault(bath(steps, NO_CONTACTOR), "heater stuck").cases[-1].safe


def test_short_cuts_change_no_verdict(bath, monkeypatch):
    each = "[set: {bath: $level}, wait: 40 min]"
    steps = f"[set: {{contactor: on}}, sweep: {{over: {{level: [70, 30, 50]}}, steps: {each}}}]"
    sequence = bath(steps, ONE_SENSOR, ("lag: 1 h", "lag: 15 min"), ("gain: 10", "gain: 3"))
    faults = "t frozen", "t fallen out", "contactor stuck", "heater without effect"
    quick = of_fault(sequence, *faults)
    monkeypatch.setattr(trials, "are_alike", lambda *_: False)
    monkeypatch.setattr(survey.DryRunSurvey, "first_effect", lambda self, fault, moment: moment)
    full = of_fault(sequence, *faults)
    assert [case.verdict for case in quick.cases] == [case.verdict for case in full.cases]
    assert {case.verdict for case in quick.cases} == {"safe", "unsafe"}


def test_a_sensor_that_only_trips_is_unsafe_where_a_stop_is(bath):
    # The shutdown heats for 90 s, which takes the bath from 80 to 104 degC, or from 20 to 67.
    steps = "[set: {contactor: on, heater: 50}, wait: 15 min, set: {heater: 0}, wait: 15 min]"
    ending = "shutdown: [set: {heater: 100}, wait: 90 s, set: {heater: 0}]\nsimulation:"
    sequence = bath(steps, ("simulation:", ending), ("1 h", "3 min"))
    faults = {"run stopped", "second drifting high"}
    assert unsafe(of_fault(sequence, *faults)) == faults


def test_a_young_fault_does_not_share_the_fate_of_one_that_is_about_to_trip(bath):
    # From 4 min before the heat, the trip leaves it 2 min; from its start, 6 min and a boil.
    steps = "[set: {contactor: on}, wait: 4 min, wait: 4 min, set: {heater: 100}, wait: 7 min]"
    cooled = "20 + (0.4 if pump else 2) * heater * contactor, lag: 10 min"
    pump = "  pump: {device: io, register: coil 0, safe: off}\n"
    pump += "  flowing: {device: io, register: discrete 0}\nloops:"
    sequence = bath(
        steps.replace("contactor: on", "contactor: on, pump: on"),
        ("20 + 1.2 * heater * contactor, lag: 1 h", cooled),
        ("loops:", pump),
        ("t > 85", "not flowing, for: 6 min"),
        ONE_SENSOR,
        ("  hazards:", "    flowing: {follows: pump}\n  hazards:"),
    )
    cases = of_fault(sequence, "pump without effect").cases
    assert [case.safe for case in cases if "wait 4 min" in case.step] == [True, False]


def test_a_hazard_that_only_long_strides_would_make_is_none(bath):
    # A coil can take the water no further than to the mains' 24 degC.
    coil = "heater * 150 W/K * (24 degC + 0.1 K * sin(time / 20 min) - tub.temperature)"
    tub = f"  components: {{tub: {{type: heater, volume: 3 l, power: 0 W, heat: '{coil}'}}}}\n"
    sequence = bath(
        "[set: {heater: 100}, wait: 10 min]",
        ("cycle: 60 s", "cycle: 2 s"),
        ("  signals:\n", f"{tub}  signals:\n"),
        ("water > 95", "abs(tub.temperature - 22 degC) > 3 K"),
    )
    assert of_fault(sequence, "heater stuck").safe


def test_a_sensor_is_broken_for_as_long_as_something_reads_it(bath):
    steps = "[set: {contactor: on, bath: 60}, wait: 20 min, set: {bath: off}, wait: 30 min]"
    only_the_loop = ("  too hot: {trip: t > 85}\n", "")
    cases = of_fault(bath(steps, only_the_loop), "t reversed").cases[1:]
    assert [case.step.split(" ", 1)[1] for case in cases][-1] == "wait 20 min"
    never = bath("[set: {contactor: on, heater: 10}, wait: 20 min]", only_the_loop)
    assert len(of_fault(never, "t reversed").cases) == 1


def test_a_loop_that_comes_back_in_a_later_pass_still_reads_its_sensor(bath):
    each = "[set: {bath: 60}, wait: 90 min, set: {bath: off}, wait: 5 min]"
    steps = f"[set: {{contactor: on}}, repeat: {{times: 2, steps: {each}}}]"
    cases = of_fault(bath(steps, ONE_SENSOR), "t reversed").cases
    assert [case.safe for case in cases if "wait 5 min" in case.step] == [False, True]


POLLING = """
async def hold(rig):
    await rig.set(contactor="on", heater=30)
    while await rig.read("time") < 3 * 3600:
        await rig.wait("10 min")
    await rig.wait(until="integral(heater) > 30 % * 2 h", timeout="3 h")
"""


def test_a_wait_that_a_function_repeats_is_one_step(bath, write):
    write("steps.py", POLLING)
    rehearsal = of_fault(bath("[call: steps.py:hold]"), "t drifting low")
    assert sum("wait 10 min" in step for step in rehearsal.steps) == 1
    assert any("one long wait" in note for note in rehearsal.notes)
    assert {case.verdict for case in rehearsal.cases} == {"safe"}


REMEMBERING = """
async def test(rig):
    await rig.wait("10 min")
    first = await rig.read("t")
    await rig.wait("20 min")
    await rig.wait("10 h")
    await rig.set(contactor="on", heater=100 if first < 10 else 0)
    await rig.wait("2 h")
"""


def test_what_a_function_remembers_keeps_trials_apart(bath, write):
    write("steps.py", REMEMBERING)
    cases = of_fault(bath("[call: steps.py:test]", ONE_SENSOR), "t drifting low").cases
    verdicts = {case.step.split(" ", 1)[1]: case.verdict for case in cases[1:]}
    assert (verdicts["wait 10 min"], verdicts["wait 10 h"]) == ("unsafe", "safe")


def test_steps_that_a_sweep_skips_leave_the_verdict_open(bath):
    each = "[wait: {until: t > $level, timeout: 5 min}, set: {contactor: on}]"
    sweep = f"[sweep: {{over: {{level: [10, 50]}}, on_failure: skip, steps: {each}}}]"
    rehearsal = rig.rehearse(bath(sweep))
    assert rehearsal.safe and rehearsal.verdict == "undecided"
    assert "not been rehearsed: test.yaml:2 set contactor to on." in rehearsal.notes[0]


def test_the_sensor_of_a_group_that_alone_sees_the_heat_is_broken_too(bath):
    probes = "  wall: {device: relay, registers: input 1:5, type: s16, scale: 0.1, unit: degC}\n"
    signals = "    wall_3: {follows: water}\n    wall: {follows: 20}\n  hazards:"
    sequence = bath(
        "[set: {contactor: on, heater: 100}, wait: {until: max(wall) > 50, timeout: 3 h}]",
        ("loops:", f"{probes}loops:"),
        ("  hazards:", signals),
        *((f"{name} > 85", f"{name} > 145") for name in ("t", "second")),
    )
    rehearsal = of_fault(sequence, *(f"wall_{n} fallen out" for n in range(1, 6)))
    assert unsafe(rehearsal) == {"wall_3 fallen out"}
    assert {case.fault[:6] for case in rehearsal.cases[1:]} == {"wall_1", "wall_3", "wall_5"}


def test_a_hazard_that_was_not_followed_to_its_end_says_so(bath):
    sequence = bath("[set: {contactor: on, bath: 60}, wait: 5 h]", ONE_SENSOR, ("1 h", "10 min"))
    assert of_fault(sequence, "t fallen out").cases[1].finding.endswith(" and more")


def test_a_watchdog_that_is_too_slow_is_not_asked_for_again(bath):
    sequence = bath("[set: {contactor: on, heater: 100}, wait: 3 min]", ("1 h", "5 min"))
    [(case, _)] = of_fault(sequence, "PC dead").findings()
    assert "shorten its 'timeout'" in case.remedy


def test_workers_give_the_same_cases(bath, monkeypatch):
    sequence = bath("[set: {contactor: on, bath: 60}, wait: 10 min]", NO_CONTACTOR)
    monkeypatch.setattr(schedule, "WORTH_WORKERS", 0)
    assert rig.rehearse(sequence, workers=2) == rig.rehearse(sequence)


def command(sequence, *options):
    out = sequence.parent / f"out-{len(options)}"
    result = CliRunner().invoke(app, ["rehearse", str(sequence), "--out", str(out), *options])
    return result.exit_code, result.stdout, (out / "rehearsal.html").read_text(encoding="utf-8")


def test_what_a_limit_cuts_short_is_undecided_and_no_pass(bath):
    code, text, page = command(bath(), "--limit", "0.001 s", "--json")
    found = json.loads(text)
    assert (code, found["verdict"], found["safe"]) == (3, "undecided", False)
    assert {(c["verdict"], c["safe"]) for c in found["cases"]} == {
        ("safe", True),  # with no fault, and with those that never come into effect
        ("undecided", False),
    }
    assert 'class="open"' in page


def test_without_hazards_the_headline_says_what_was_judged(bath):
    _, text, page = command(bath("[set: {contactor: on}, wait: 3 min]", NO_HAZARDS))
    assert "so only the outputs' end state was judged: " in text and "end state was judged" in page


def test_a_hazard_of_the_sequence_itself_is_not_blamed_on_every_fault(bath):
    blind = [(f"{name} > 85", f"{name} > 145") for name in ("t", "second")]
    code, text, _ = command(bath("[set: {contactor: on, heater: 100}, wait: 90 min]", *blind))
    assert code == 1 and text.count("UNSAFE") == 1 and "UNSAFE  no fault: boiling" in text


def test_a_plant_that_breaks_down_is_named(tmp_path):
    parts = "  components:\n    x: {type: pump, flow: 1 l/s / (1 - valve)}\n"
    parts += "    s: {type: supply, temperature: 20 degC}\n  paths: [[s, x]]\n  signals:\n"
    sequence = files(tmp_path, "- wait: 9 s\n- set: {valve: on}", plant=("  signals:\n", parts))
    assert "cannot go on" in rig.run(sequence, sim=True, out=tmp_path / "run").reason
    with pytest.raises(rig.InputError, match="division by zero"):
        rig.rehearse(sequence)
