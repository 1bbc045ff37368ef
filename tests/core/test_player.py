"""The player, against values and benches that were made apart from it."""

import json
from dataclasses import replace

import numpy as np
import pytest
from pulse_lab import InField, PulseLab, bench_pair, lab_frame_bright
from support import CASE, edited, one_nv, xy8_program

import magloc_core as ml
from magloc_core.model import Settings, Surface
from magloc_core.model.programs import programs_of
from magloc_core.physics import expected_coherences
from magloc_core.pulses.pair import pair_in
from magloc_core.pulses.player import phase_cycles_of, play
from magloc_core.pulses.programmer import Programmer

GIVEN = json.loads((CASE / "programs.json").read_text())


def populations(content, key="bright"):
    return np.array([b[key] for program in content["programs"] for b in program["branches"]])


def exact(experiment, *programs):
    return populations(ml.play_programs(experiment, {"programs": list(programs)}, exact=True))


def test_the_reference_programs_with_and_without_their_source():
    experiment = ml.load_experiment(CASE / "programs.toml")
    played = ml.play_programs(experiment, GIVEN, exact=True)
    np.testing.assert_allclose(populations(played), populations(GIVEN), atol=0.002)
    empty = edited(experiment, source__position_nm=None)
    np.testing.assert_allclose(
        exact(empty, *GIVEN["programs"]), populations(GIVEN, "bright_without_source"), atol=0.003
    )
    assert played["programs"][1]["about"] == GIVEN["programs"][1]["about"]


@pytest.mark.parametrize(
    ("nitrogen", "pulses", "tau_ns", "level_0"),
    [
        ("15N", 16, 1174, 0.477),
        ("15N", 16, 1100, 0.738),
        ("15N", 48, 1174, 0.218),
        ("14N", 16, 1174, 0.021),
        ("14N", 16, 1210, 0.101),
        (None, 16, 1174, 0.0),
    ],
)
def test_quaccatoos_laboratory_frame_values(nitrogen, pulses, tau_ns, level_0):
    experiment = one_nv(nitrogen)
    found = exact(experiment, xy8_program(experiment, pulses, tau_ns))
    assert found[0, 0] == pytest.approx(level_0, abs=0.003)


@pytest.mark.parametrize(
    ("nitrogen", "shape", "tolerance"),
    [("15N", "hann", 0.005), ("14N", "hann", 0.005), ("14N", "square", 0.007)],
)
def test_any_pulses_against_the_laboratory_frame(nitrogen, shape, tolerance):
    """Uneven pulses on both NVs, one of them long, with lines only 62 MHz apart and with errors.

    The edges of a square pulse cut the carrier anywhere, which the rotating wave leaves out.
    """
    experiment = edited(bench_pair(nitrogen), fields__0__strength_mT=5.2)
    pair, rng, pulses, now_ns = pair_in(experiment, 0), np.random.default_rng(3), [], 0.0
    for qubit, length_ns in zip(
        [1, 2, 2, 1, 2, 1, 1, 2], [40, 46, 36, 130, 44, 38, 42, 36], strict=True
    ):
        pulses.append([qubit, now_ns, length_ns, rng.uniform(60, 200), rng.uniform(0, 360)])
        now_ns += length_ns + rng.uniform(0, 900)
    program = {
        "field_mT": pair.field_mT,
        "frequency_MHz": np.add(pair.lines_MHz, (0.7, -0.4)).tolist(),
        "shape": shape,
        "branches": [{"shots": 1, "pulses": pulses}],
    }
    (cycle,) = phase_cycles_of(programs_of({"programs": [program]})[0])
    errors = (0.04, -0.03, 0.1, -0.15)
    expected = lab_frame_bright(
        PulseLab(nitrogen), program, program["branches"][0], errors[:2], errors[2:]
    )
    with_errors, without = play(pair, cycle, [errors, (0, 0, 0, 0)])[:, 0]
    np.testing.assert_allclose(with_errors, expected, atol=tolerance)
    assert np.abs(without - expected).max() > 0.015


def test_t2_and_a_source_through_the_gates():
    experiment = edited(
        ml.load_experiment(CASE / "programs.toml"),
        qubits__0__t2_us=250,
        qubits__1__t2_us=600,
        source__position_nm=(-2, 2, 6.5),
    )
    lab = PulseLab("14N", [(-2, 2, 6.5)], t2_us=(250, 600))
    for program in GIVEN["programs"][::2]:
        expected = InField(lab, program["field_mT"]).bright(program)
        found = exact(experiment, program)
        np.testing.assert_allclose(found.sum(axis=1), expected.sum(axis=1), atol=0.003)


@pytest.mark.parametrize("line", ["gaussian", "lorentzian"])
def test_a_broad_molecule_above_a_layer_takes_what_the_filters_say(line):
    """With short pulses and no nitrogen, nothing but the sample and T2 is left."""
    experiment = edited(
        one_nv(None),
        qubits__0__t2_us=30,
        qubits__0__t2_growth=0.5,
        qubits__0__t2_exponent=1.5,
        source__position_nm=(1, 2, 6),
        source__radius_nm=1.5,
        source__line=line,
        source__linewidth_kHz=12,
    ).with_surface(Surface(4, "19F", 20, 1, linewidth_kHz=40, line=line))
    (found,) = exact(experiment, xy8_program(experiment, 48, 1180, length_ns=40))
    (expected,) = expected_coherences(experiment, Settings.of(1, 0, 48, 1180))
    assert 0.1 < expected < 0.6 and 1 - 2 * found[0] == pytest.approx(expected, abs=0.006)


def test_a_ramsey_fringe_decays_by_the_static_moment():
    experiment = edited(one_nv(None), source__position_nm=(0, 0, 5))
    program = xy8_program(experiment, 0, 0)
    time_ns = 1e9 / 425.77e3 * 8  # whole turns of the protons, which leaves the static part alone
    program["branches"][0]["pulses"] = [[1, 0, 20, 90, 0], [1, time_ns, 20, 90, 0]]
    moment, b = ml.physics.moments_of(experiment)[0, 0], experiment.field_directions[0]
    g = (moment - 3 * moment[2] * np.array([0, 0, 1])) / 125
    expected = np.exp(-((7.85472e6 * (g @ b) * 1e-9 * time_ns) ** 2) / 2)
    assert 0.1 < expected < 0.7
    assert 1 - 2 * exact(experiment, program)[0, 0] == pytest.approx(expected, abs=0.006)


def test_counts_have_the_stated_light_and_its_noise():
    experiment = edited(bench_pair("15N"), control__drive_err=0)
    program = xy8_program(experiment, 0, 0)
    program["branches"] = [{"shots": 1_000_000, "pulses": []}] * 200
    filled = ml.play_programs(experiment, {"programs": [program]})
    counts = populations(filled, "counts")
    assert counts.mean() == pytest.approx(60_000, abs=60) and filled["simulated"]
    assert counts.std() == pytest.approx(np.sqrt(60_000), rel=0.15)
    assert "bright" not in filled["programs"][0]["branches"][0]


@pytest.mark.parametrize(
    ("pulses", "words"),
    [
        ([[1, 0, 40, 90, 0], [2, 39, 40, 90, 0]], "pulse 2: it starts before the pulse ahead"),
        ([[4, 0, 40, 90, 0]], "pulse 1: its qubit"),
        ([[1, 0, 40, 90]], "pulse 1: must be five numbers"),
        ([[1, 0, 40, float("nan"), 0]], "pulse 1: must be five numbers"),
        ([[1, 0, 0, 90, 0]], "pulse 1: its length"),
        ([[1, 2e9, 40, 90, 0]], "limit of 1 s"),
    ],
)
def test_bad_pulses_are_refused_with_their_place(pulses, words):
    program = GIVEN["programs"][0] | {"branches": [{"shots": 1, "pulses": p} for p in ([], pulses)]}
    with pytest.raises(ml.InputError, match=f"program 1: branch 2: pulses: .*{words}"):
        ml.play_programs(bench_pair("14N"), {"programs": [program]})


def test_a_remembered_response_heeds_the_shots_of_unlike_references():
    programmer = Programmer.of(bench_pair("14N"), 0)
    program = programmer.program(programmer.catalogue.recipes[0])
    dark = program.branches[-1]
    slow = replace(dark, pulses=dark.pulses * (1, 1, 10, 1, 1))  # it misses the outer lines

    def background(shots):
        branches = (*program.branches, replace(slow, shots=shots))
        return programmer.played(replace(program, branches=branches)).played["background"][0]

    assert background(100 * dark.shots) > 1.3 * background(1)
