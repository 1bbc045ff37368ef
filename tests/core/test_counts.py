"""From a plan's programs, through a bench that MagLoc has never seen, to a position."""

import copy
import csv
import dataclasses
import io
import json
from functools import cache

import numpy as np
import pytest
from lab import holds
from plain_pulsers import SWITCHES, wired_as
from pulse_lab import InField, PulseLab, bench_pair
from run_lab import told
from support import CASE, DATA, codes, edited, miss_nm

import magloc_core as ml
from magloc_core.files import (
    Session,
    editing,
    part_text,
    plan_run_lengths_json,
    plan_timings_csv,
    programs_text,
    save_session,
)
from magloc_core.model import GHZ, Settings
from magloc_core.model.measurements import Q1
from magloc_core.physics import expected_coherences
from magloc_core.physics.readout import standard_errors
from magloc_core.pulses import played_rows
from magloc_core.pulses.compiler import Recipe, Train
from magloc_core.pulses.programmer import Programmer
from magloc_core.pulses.remainder import remainders
from magloc_core.solve import dataset_of
from magloc_core.solve.inference.shared_errors import drift_columns
from magloc_resources import EXAMPLES

TRUTH = np.array([-1.0, 1.5, 6.2])


@cache
def planned():
    """The opening example's tuned fields, with a sharp line, and its plan for TRUTH."""
    fields = ml.load_experiment(EXAMPLES / "nv-protein.toml").fields
    experiment = edited(bench_pair("15N"), fields=fields, source__position_nm=TRUTH)
    return experiment, ml.time_budget(experiment, TRUTH)


@cache
def _filled():
    experiment, budget = planned()
    return PulseLab("15N", [TRUTH]).filled(budget.programs(), np.random.default_rng(1), experiment)


def filled():
    return copy.deepcopy(_filled())


def test_counts_give_the_position_that_the_plan_promised(tmp_path):
    experiment, budget = planned()
    (tmp_path / "run.json").write_text(json.dumps(filled()), encoding="utf-16")
    result = ml.locate(experiment, ml.read_measurements(tmp_path / "run.json"))
    assert (
        budget.hours < 12
        and result.status == "unique"
        and codes(result) <= {"saturated", "exact_assumed"}
    )
    assert holds(result, TRUTH).all()
    assert np.linalg.norm(result.candidates[0].error_nm) == pytest.approx(0.05, rel=0.2)
    shares = {key: entry.share for key, entry in result.error_budget.items()}
    assert sum(shares.values()) == pytest.approx(1)
    assert min(shares["control.drive_err"], shares["control.detuning_err_MHz"]) > 0.002


def test_each_row_is_its_background_times_the_exponent_of_its_gains():
    experiment, budget = planned()
    experiment = edited(experiment, control__drive_err=0, control__detuning_err_MHz=0)
    content, lab = budget.programs(), PulseLab("15N", [TRUTH], drive_err=0, line_err_MHz=0)
    for branch in (b for program in content["programs"] for b in program["branches"]):
        branch["shots"] = 10**13
    (table,) = ml.measurements_of_programs(lab.filled(content, np.random.default_rng(0))).parts
    rows = played_rows(experiment, table, lambda _: None)
    misses = table.value - expected_coherences(experiment, rows)
    left = misses - remainders(experiment, experiment, table.programs, rows, lambda _: None)
    assert np.abs(left).max() < 0.003 and np.std(left) < 0.7 * np.std(misses) < 0.004
    assert abs(left[rows.coherence < 2].mean()) < 5e-4  # a common bias would move the height
    no_gains = rows.played.copy()
    no_gains["gains"] = (1, 1, 1, 0)
    for poorer in (no_gains, None):
        ideal = expected_coherences(experiment, dataclasses.replace(rows, played=poorer))
        assert np.abs(ideal - table.value).mean() > 4 * np.abs(left).mean()


@pytest.mark.slow
def test_the_stated_errors_move_the_rows_as_the_fit_expects():
    _, budget = planned()
    program, row = max(
        zip(budget.programs()["programs"], budget.settings.played, strict=True),
        key=lambda pair: np.linalg.norm(pair[1]["drifts"][0]),
    )
    lab, rng, values = PulseLab("15N", t2_us=(np.inf, np.inf)), np.random.default_rng(0), []
    weights = np.array([branch.get("weight", 0) for branch in program["branches"]])
    for drives, lines in rng.normal(size=(40, 2, 2)) * [[0.01], [0.05]]:
        light = InField(lab, program["field_mT"], drives, lines).bright(program).sum(axis=1)
        values.append(weights @ light / (light[-2] - light[-1]) * (1 + (row["gate_ns"] > 0)))
    assert np.mean(values) == pytest.approx(row["background"], abs=0.012)
    assert np.std(values) / np.mean(values) == pytest.approx(
        np.linalg.norm(row["drifts"][0]), rel=0.35
    )


def test_square_pulses_that_stir_the_idle_nv_get_the_error_that_its_line_causes():
    """NV 2's tone lies 55 MHz from NV 1's other line."""
    field_mT = (5.512, 2.072, 1.945)
    fields = [ml.Field(field_mT, float(np.linalg.norm(field_mT)))]
    experiment = wired_as(told("14N"), SWITCHES, control__detuning_err_MHz=0.1).with_fields(fields)
    programmer = Programmer.of(experiment, 0)
    programs = [programmer.program(Recipe(1, Train(pulses, 945))) for pulses in (16, 32)]
    rows = Settings.joined(map(programmer.played, programs))
    lab, rng = PulseLab("14N", t2_us=(np.inf, np.inf)), np.random.default_rng(0)
    for program, row in zip(programs, rows.played, strict=True):
        values = []
        for line_MHz in rng.uniform(-0.3, 0.3, 20):
            pair = InField(lab, field_mT, (0, 0), (line_MHz, 0))
            plus, minus, bright, dark = pair.bright(program.to_dict()).sum(axis=1)
            values.append((plus - minus) / (bright - dark))
        assert np.mean(values) == pytest.approx(row["background"], abs=0.04)
        assert 0.02 < np.std(values) < np.linalg.norm(row["drifts"][0]) < 4 * np.std(values)
    # It is each row's own, so the fit cannot learn it from the other row.
    columns, _ = drift_columns(rows, np.ones(2), np.zeros(2))
    (first, shared), (_, second) = columns @ columns.T
    assert abs(shared) < 0.2 * np.sqrt(first * second)


def with_shared_references(content):
    """Each field's references move into one program of their own."""
    own = {}
    for program in content["programs"]:
        key = (program["field"], program["about"][:7] if "Qubit" in program["about"] else "")
        own.setdefault(key, program | {"branches": program["branches"][-2:]})
        program["branches"] = program["branches"][:-2]
    return content | {"programs": content["programs"] + list(own.values())}


@pytest.mark.parametrize("is_shared", [False, True])
@pytest.mark.slow
def test_errors_and_their_correlations_are_those_of_repeated_counting(is_shared):
    content = filled()
    content["programs"] = content["programs"][2:5]
    content = with_shared_references(content) if is_shared else content
    branches = [b for program in content["programs"] for b in program["branches"]]
    for branch in branches:
        shots = 10**7 if branch.get("weight") else 10**6
        branch |= {"counts": branch["counts"] * shots / branch["shots"], "shots": shots}
    exact = edited(planned()[0], control__drive_err=0, control__detuning_err_MHz=0)
    data = dataset_of(exact, ml.measurements_of_programs(content), lambda _: None).observations
    expected = np.diag(data.error**2) + data.shared_errors.columns @ data.shared_errors.columns.T
    means, rng, values = [b["counts"] for b in branches], np.random.default_rng(0), []
    for _ in range(150):
        for branch, count in zip(branches, rng.poisson(means).tolist(), strict=True):
            branch["counts"] = count
        values.append(ml.measurements_of_programs(content).parts[0].value)
    np.testing.assert_allclose(np.std(values, axis=0), np.sqrt(np.diag(expected)), rtol=0.18)
    correlation = expected[0, 1] / np.sqrt(expected[0, 0] * expected[1, 1])
    assert np.corrcoef(np.transpose(values))[0, 1] == pytest.approx(correlation, abs=0.2)
    assert (correlation > 0.4) == is_shared
    whitened = (np.array(values) - data.value) @ data.shared_errors.decorrelation / data.error
    np.testing.assert_allclose(np.cov(whitened.T), np.eye(3), atol=0.33)


def test_a_two_qubit_coherence_pays_the_readout_noise_once():
    experiment = edited(bench_pair("14N"), fields__0__strength_mT=1e-3, readout__shots=10**6)
    errors = standard_errors(experiment, Settings.of(1, [Q1, GHZ], 48, 1000), np.zeros(2))
    np.testing.assert_allclose(1e3 * errors, [61, 30], rtol=0.06)


def test_programs_are_on_the_clock_and_their_hours_count_every_branch():
    experiment = edited(planned()[0], readout__clock_step_ns=2, readout__overhead_us=7)
    budget, seconds = ml.time_budget(experiment, TRUTH), 0
    for program in json.loads(programs_text(budget.programs()))["programs"]:
        assert [len(b["pulses"]) for b in program["branches"][-2:]] in ([0, 1], [0, 2])
        for branch in program["branches"]:
            _, starts, lengths, _, _ = np.reshape(branch["pulses"], (-1, 5)).T
            assert not np.any(starts % 2) and np.all(np.diff(starts) >= lengths[:-1])
            seconds += branch["shots"] * (7e-6 + 1e-9 * (starts + lengths).max(initial=0))
    assert budget.hours == pytest.approx(seconds / 3600)


def test_the_exports_carry_the_whole_programs():
    experiment, budget = planned()
    programs = budget.programs()["programs"]
    rows = list(csv.DictReader(io.StringIO(plan_timings_csv(experiment, budget))))
    names = ("qubit", "start_ns", "length_ns", "angle_deg", "phase_deg")
    own = [[float(r[n]) for n in names] for r in rows if (r["setting"], r["branch"]) == ("3", "2")]
    assert own == programs[2]["branches"][1]["pulses"]
    assert len({(r["setting"], r["branch"]) for r in rows}) == sum(
        len(p["branches"]) for p in programs
    )
    for entry in json.loads(plan_run_lengths_json(experiment, budget))[:40]:
        pulses = programs[entry["setting"] - 1]["branches"][entry["branch"] - 1]["pulses"]
        pulses = [pulse for pulse in pulses if pulse[0] == entry["qubit"]]
        edges = np.cumsum([0, *(ns for ns, _ in entry["pattern"])])
        rises = [edge for edge, (_, level) in zip(edges, entry["pattern"], strict=False) if level]
        assert rises == [pulse[1] for pulse in pulses] and entry["pattern"][-1][1] == 0
        assert sum(ns * level for c in entry["channels"].values() for ns, level in c) == 40 * len(
            pulses
        )
        angles_deg = [0.36 * sum(entry["envelopes_MHz"][k]) for k in entry["envelope_of_pulse"]]
        assert angles_deg == pytest.approx([pulse[3] for pulse in pulses], rel=1e-4)
        assert entry["phases_deg"] == [pulse[4] for pulse in pulses]


def test_a_labs_own_programs_are_recognised_by_their_pulses():
    experiment = ml.load_experiment(CASE / "programs.toml")
    content = json.loads((CASE / "programs.json").read_text())
    flips = ([], [[1, 0, 40, 180, 0]], [[2, 0, 40, 180, 0]])
    references = [{"shots": 10**6, "pulses": pulses} for pulses in flips]
    content["programs"].append(content["programs"][0] | {"branches": references})
    for program in content["programs"][1:3]:  # these weights give minus the coherence
        for branch in program["branches"]:
            branch["weight"] *= -1
    played = ml.play_programs(experiment, content, exact=True)
    (table,) = ml.measurements_of_programs(played).parts
    assert table.settings.coherence.tolist() == [0, 2, 3] and set(table.settings.pulses) == {48}
    np.testing.assert_allclose(np.abs(table.settings.shift_deg), [0, 5.1, 90], atol=0.1)
    rows = played_rows(experiment, table, lambda _: None)
    np.testing.assert_allclose(expected_coherences(experiment, rows), table.value, atol=0.008)


def changed(program, branch, **changes):
    content = filled()
    entry = content["programs"][program - 1]
    entry = entry if branch is None else entry["branches"][branch - 1]
    for key, change in changes.items():
        entry.pop(key) if change is None else entry.update({key: change(entry[key])})
    return content


@pytest.mark.parametrize(
    ("where", "changes", "words"),
    [
        ((4, 3), {"counts": None}, "program 4: branch 3: 'counts' is missing"),
        ((4, 3), {"counts": lambda n: -n}, "program 4: branch 3: counts: must be at least 0"),
        ((4, 3), {"counts": str}, "program 4: branch 3: counts: must be a number"),
        ((4, 3), {"counts": lambda n: 2 * n}, "program 4: branch 3: .* is impossible"),
        ((4, 3), {"counts": lambda _: 0}, "program 4: branch 3: .* is impossible"),
        ((4, 3), {"shots": lambda _: 0}, "program 4: branch 3: shots: is 0"),
        ((1, 4), {"counts": lambda n: 2 * n}, "program 1: branch 4: the dark reference"),
        ((4, 3), {"weight": None}, "program 4: its branches' weights must add up to 0"),
        ((4, None), {"field_mT": lambda b: [2 * x for x in b]}, "program 4: field_mT: .* none of"),
        ((4, None), {"frequency_MHz": lambda f: f[::-1]}, "program 4: branch 1: it drives NV 1"),
    ],
)
def test_bad_counts_and_foreign_programs_name_their_place(where, changes, words):
    with pytest.raises(ml.InputError, match=words):
        ml.locate(planned()[0], ml.measurements_of_programs(changed(*where, **changes)))


def test_a_half_written_file_and_the_wrong_isotope_are_not_taken_for_an_answer():
    with pytest.raises(ml.InputError, match="half written"):
        ml.parse_measurements(programs_text(filled())[:5000])
    other = edited(planned()[0], qubits__0__nitrogen="14N", qubits__1__nitrogen="14N")
    try:
        assert (
            ml.locate(other, ml.measurements_of_programs(filled()), False).status == "inconsistent"
        )
    except ml.InputError as error:
        assert "Check the nitrogen" in str(error)


def test_counts_are_saved_whole_with_the_rows_that_are_off(tmp_path):
    experiment = planned()[0]
    (table,) = ml.measurements_of_programs(with_shared_references(filled())).parts
    table = editing.with_rows(dataclasses.replace(table, rows_off=frozenset({5})), np.arange(1, 18))
    save_session(Session(experiment, ml.Measurements((table,))), tmp_path / "work.magloc")
    session = ml.load_session(tmp_path / "work.magloc")
    (again,) = session.measurements.parts
    assert session.experiment == experiment and again.rows_off == {4}
    assert part_text(again) == part_text(table)
    before, after = (ml.locate(experiment, each, False) for each in (table, again))
    assert after.candidates == before.candidates and miss_nm(after, TRUTH) < 0.2
    with pytest.raises(ml.InputError, match="follow from photon counts"):
        editing.with_cells(table, 0, ["value"], [["0.5"]])


def test_the_stored_fixture_of_counts_opens():
    session = ml.load_session(DATA / "format-2-counts.magloc")
    assert session.experiment.qubits[0].nitrogen == "15N"
    assert miss_nm(ml.locate(session.experiment, session.measurements, False), TRUTH) < 0.15


def test_counts_find_two_sources_and_mix_with_a_table():
    experiment = ml.load_experiment(EXAMPLES / "two-sources.toml")
    data = ml.simulate(experiment)
    found = ml.locate(experiment, data, False).candidates[0].sources
    truths = [source.position_nm for source in experiment.sources]
    np.testing.assert_allclose([each.position_nm for each in found], truths, atol=0.12)
    factors = ml.simulate(edited(experiment, simulation__data="factors"))
    both = ml.locate(experiment, ml.Measurements(factors.parts + data.parts), False)
    assert both.status == "unique" and both.degrees_of_freedom == 27
    assert not codes(both) & {"nitrogen", "lines_overlap", "off_resonance"}


def test_dark_counts_add_to_every_branch_and_leave_each_coherence():
    programs = ml.time_budget(bench_pair("15N"), (1.5, -1, 6)).programs()
    programs["programs"] = programs["programs"][:2]
    experiment = bench_pair("15N")
    plain, dark = (
        ml.play_programs(edited(experiment, bench__dark_counts=counts), programs, exact=True)
        for counts in (0, 0.01)
    )
    before, after = (each["programs"][0]["branches"][0] for each in (plain, dark))
    assert after["counts"] - before["counts"] == pytest.approx(0.01 * after["shots"], abs=1)
    (first,), (second,) = (ml.measurements_of_programs(each).parts for each in (plain, dark))
    assert second.value == pytest.approx(first.value, abs=0.002) and all(second.error > first.error)
