"""One electron spin, against `electron_lab`'s density matrices and against closed forms."""

import copy
import functools
import json

import numpy as np
import pytest
from electron_lab import ElectronLab, PairWithElectrons, told_of_electron
from lab import holds
from real_lab import NO_FAULTS, Faults
from support import codes, edited

import magloc_core as ml
from magloc_core.files import plan_run_lengths_json
from magloc_core.physics import electron_couplings_kHz, field_conditions
from magloc_core.pulses import expected_echoes
from magloc_resources import EXAMPLES

PLACE_NM, OTHER_NM = (1.5, -1, 8.6), (-3.5, 2.5, 9.2)
BRIGHTER = 5


def example(**changes):
    return edited(ml.load_experiment(EXAMPLES / "electron.toml"), **changes)


def bright(electrons_nm, nitrogen="15N", **more):
    told = edited(told_of_electron(nitrogen), readout__photons_per_shot=0.03 * BRIGHTER)
    return told, ElectronLab(nitrogen, electrons_nm, 1, Faults().brighter(BRIGHTER), **more)


@functools.cache
def fixed_plan():
    return ml.time_budget(example(plan__target_nm=0.06), PLACE_NM).programs()


def counted(content, electrons_of, faults=None):
    """On a pair with its faults, whose fields and drives are as asked for."""
    content, lab = copy.deepcopy(content), ElectronLab("15N", [], 0, faults)
    for number, program in enumerate(content["programs"]):
        lab.electrons_nm = electrons_of(number)
        pair = PairWithElectrons(lab.bench, program["field_mT"], (0.02, -0.02), (0.1, -0.1))
        light = lab.light(pair.with_electrons(lab, 1), program)
        for branch, own in zip(program["branches"], light, strict=True):
            branch["shots"] *= 4
            branch["counts"] = int(lab.rng.poisson(branch["shots"] * own))
    return ml.measurements_of_programs(content)


def test_the_couplings_and_the_curves_follow_their_closed_forms():
    experiment = example(fields=(ml.model.Field((3.269, 1.355, 7.175), 8.0002),))
    a_kHz = electron_couplings_kHz(experiment, np.array(PLACE_NM), 0)
    assert a_kHz == pytest.approx([-49.9, -94.0], abs=0.1)
    lasting = edited(
        experiment.with_uncertainty("source.t1_us", None),
        source__t1_us=1e9,
        readout__pulse_length_ns=1,
        control__radio_pulse_length_ns=1,
    )
    times_us = np.linspace(1, 40, 30)
    phases = 1e-3 * np.pi * np.outer([*a_kHz, a_kHz.sum(), a_kHz[0] - a_kHz[1]], times_us)
    assert expected_echoes(lasting, 0, times_us) == pytest.approx(np.cos(phases), abs=0.003)


@pytest.mark.parametrize("nitrogen", ["14N", "15N"])
def test_player_and_fit_agree_with_density_matrices(nitrogen):
    """With a T1 that matters, a radio that fails a fifth of the time, and two electrons."""
    experiment = example(
        qubits__0__nitrogen=nitrogen, qubits__1__nitrogen=nitrogen, source__flip_chance=0.8
    )
    experiment = edited(experiment.with_copies([OTHER_NM]), bench=ml.model.Bench())
    programmer = ml.pulses.programmer.Programmer.of(experiment, 0)
    lab = ElectronLab(nitrogen, [PLACE_NM, OTHER_NM], 0, NO_FAULTS)
    lab.flip_share = 0.8
    pair = PairWithElectrons(lab.bench, programmer.asked_mT).with_electrons(lab, 1)
    for row, tolerance in ((4, 0.015), (24, 0.015), (32, 0.06), (49, 0.06))[
        : 2 if nitrogen == "14N" else 4
    ]:
        program = programmer.program(programmer.catalogue.recipes[row])
        content, weights = program.to_dict(), [each.weight for each in program.branches]
        theirs = pair.level_zero(content, NO_FAULTS, {})
        played = ml.play_programs(experiment, {"programs": [content]}, exact=True)["programs"][0]
        assert [each["bright"] for each in played["branches"]] == pytest.approx(theirs, abs=0.03)
        with_radio, without = np.reshape(theirs[:16].sum(axis=1), (2, 8)) @ weights[:8]
        (fitted,) = ml.physics.expected_coherences(experiment, programmer.played(program))
        assert fitted == pytest.approx(with_radio / without, abs=tolerance)
        assert abs(fitted - 1) > 0.3


def test_the_radio_drives_an_nv_whose_upper_levels_it_meets():
    clashing = example(fields=(ml.model.Field((0.9, -0.45, 0.54), 8),), bench=ml.model.Bench())
    assert field_conditions(clashing).radio_gap_MHz[0] < 7
    programmer = ml.pulses.programmer.Programmer.of(clashing, 0)
    pulses = [[1, 0, 40, 180, 0], [3, 100, 100, 540, 0], [1, 240, 40, 180, 0]]
    content = {"field_mT": programmer.asked_mT, "frequency_MHz": programmer.tones_MHz}
    content |= {
        "shape": "hann",
        "branches": [{"shots": 1, "pulses": p} for p in (pulses, pulses[::2])],
    }
    played = ml.play_programs(clashing, {"programs": [content]}, exact=True)["programs"][0]
    lab = ElectronLab("15N", [], 0, NO_FAULTS)
    pair = PairWithElectrons(lab.bench, programmer.asked_mT).with_electrons(lab, 1)
    theirs = pair.level_zero(content, NO_FAULTS, {})[:, 0]
    assert [each["bright"][0] for each in played["branches"]] == pytest.approx(theirs, abs=0.03)
    assert theirs[1] - theirs[0] > 0.1
    with pytest.raises(ml.InputError, match="Run magloc plan --tune"):
        ml.time_budget(clashing, PLACE_NM)
    three = edited(clashing, fields=(*clashing.fields, *example().fields[1:3]))
    assert "radio_drives_nv" in codes(ml.time_budget(three, PLACE_NM))
    assert field_conditions(ml.tune_fields(three).experiment).radio_gap_MHz.min() > 30


def test_a_fixed_plan_finds_the_electron_and_advice_narrows_it():
    data = counted(fixed_plan(), lambda _: [PLACE_NM])
    result = ml.locate(example(), data)
    assert result.status == "unique" and set(codes(result)) <= {"faint_echo"}
    best = result.candidates[0]
    assert np.all(np.abs(np.subtract(best.position_nm, PLACE_NM)) < 3 * np.array(best.error_nm))
    assert max(best.error_nm) < 0.06
    low_us, high_us = result.parameters["source.t1_us"].interval95
    assert 25 < low_us < 60 < high_us
    assert len(json.loads(json.dumps(result.to_dict()))["couplings"]) == 4
    advice = ml.advise(example(), data)
    assert advice.gain > 1 and len(advice.programs["programs"][0]["frequency_MHz"]) == 3
    lengths = json.loads(plan_run_lengths_json(example(), ml.time_budget(example(), PLACE_NM)))
    assert sum(ns for ns, level in lengths[2]["pattern"] if level) == 200


@pytest.mark.slow
def test_two_electrons_are_both_found_and_more_give_no_position():
    result = ml.locate(example(), counted(fixed_plan(), lambda _: [PLACE_NM, OTHER_NM]))
    assert "several_sources" in codes(result) and result.status == "unique"
    found_nm = [each.position_nm for each in result.candidates[0].sources]
    assert np.array(found_nm) == pytest.approx(np.array([OTHER_NM, PLACE_NM]), abs=0.5)
    crowd = [PLACE_NM, OTHER_NM, (5, 4, 8), (-2, -5, 8.2)]
    result = ml.locate(example(), counted(fixed_plan(), lambda _: crowd))
    assert result.status != "unique" and "several_sources" in codes(result)


def test_no_electron_and_one_that_bleaches_are_named():
    assert "no_signal" in codes(ml.locate(example(), counted(fixed_plan(), lambda _: [])))
    result = ml.locate(example(), counted(fixed_plan(), lambda number: [PLACE_NM] * (number < 38)))
    assert (result.status, result.warnings[0].code) == ("inconsistent", "bleached")


def test_programs_that_cannot_be_fitted_say_why():
    content = ml.play_programs(example(), {"programs": fixed_plan()["programs"][:1]})
    with pytest.raises(ml.InputError, match='species = "electron" and spins = 1'):
        ml.locate(example(source__spins=2), ml.measurements_of_programs(content))
    program = content["programs"][0]
    with pytest.raises(ml.InputError, match="program 1: frequency_MHz: pulses of qubit 3"):
        ml.measurements_of_programs({"programs": [program | {"frequency_MHz": [2700, 2800]}]})
    with pytest.raises(ml.InputError, match="twin with no weight"):
        ml.measurements_of_programs({"programs": [program | {"branches": program["branches"][:8]}]})


def test_factors_of_an_electron_keep_their_meaning():
    stated = example(simulation__data="factors", simulation__noisy=False).with_uncertainty(
        "source.t1_us", None
    )
    result = ml.locate(stated, ml.simulate(stated))
    assert result.candidates[0].position_nm == pytest.approx(PLACE_NM, abs=1e-4)
    assert not result.parameters


@pytest.mark.slow
def test_a_run_finds_the_line_calibrates_the_radio_and_places_the_electron():
    told, lab = bright([PLACE_NM], "14N", g_factor=2.06)
    campaign = ml.run(told, lab)
    result, found = campaign.result(), {each.quantity: each for each in campaign.status.calibration}
    assert campaign.status.ending == "target_reached" and holds(result, PLACE_NM).sum() >= 2
    assert result.experiment.source.g_factor == pytest.approx(2.06, abs=3 * found["g_factor"].error)
    assert found["g_factor"].error < 0.015 and 0.5 < found["radio_drive"].value < 1.3
    assert result.parameters["source.flip_chance"].value > 0.88
    assert field_conditions(result.experiment).radio_gap_MHz.min() > 30
    assert campaign.status.lab_time_s == pytest.approx(lab.clock_s, rel=1e-6)
    steps = [(json.loads(asked), json.loads(answer)) for asked, answer in campaign.texts]
    assert ml.Campaign(told, steps[:-1]).ask() == steps[-1][0]


@pytest.mark.slow
def test_a_run_says_when_there_is_no_electron_or_it_has_bleached():
    told, lab = bright([])
    campaign = ml.run(edited(told, plan__hours=3), lab)
    assert campaign.status.ending == "no_signal" and "no_signal" in codes(campaign.result())
    told, lab = bright([PLACE_NM])
    lab.bleaches_at_s = 1500
    result = ml.run(told, lab).result()
    assert result.status == "inconsistent" and "bleached" in codes(result)


@pytest.mark.slow
def test_an_electron_label_is_compared_with_the_nuclear_ones():
    *nuclei, electron = ml.compare_labels(example(), PLACE_NM)
    assert electron.species == "electron" and electron.hours < 3
    assert all((each.hours or np.inf) > 100 * electron.hours for each in nuclei)
