import dataclasses

import numpy as np
import pytest
from lab import (
    FIELDS,
    Lab,
    calibration_trial,
    holds,
    normalised,
    pham_sweep,
    real_pair,
    slab,
    source_above,
    tilted,
)
from support import DATA, codes, edited, miss_nm

import magloc_core as ml
from magloc_core.files.formats.experiment_file import experiment_text
from magloc_core.model.basics import stream
from magloc_core.model.field import Field
from magloc_core.model.measurements import Settings, Sweep
from magloc_core.physics.sensor import stated_sensor
from magloc_core.physics.spectra import Spectra, pair_couplings_kHz
from magloc_core.simulation.protocol import simulate_coherences
from magloc_core.solve.dataset import coupling_mismatch


@pytest.mark.parametrize(("depth_nm", "pulses"), [(5, 32), (8, 64), (12, 160)])
def test_a_depth_from_the_published_formula(depth_nm, pulses):
    sweep, rms_nT = pham_sweep(depth_nm, pulses, stream(1))
    fit = ml.fit_depth(sweep)
    assert fit.depth_nm == pytest.approx(depth_nm, rel=0.02)
    assert 0.002 < fit.depth_error_nm / depth_nm < 0.015
    assert fit.b_rms_nT == pytest.approx(rms_nT, rel=0.03)
    assert fit.linewidth_kHz == pytest.approx(1e3 / (np.pi * 10), rel=0.2)
    assert np.std(fit.curves[sweep](sweep.tau_ns) - sweep.value) < 0.012


def test_pulse_counts_fit_together_and_the_density_adds_its_error():
    sweeps = [pham_sweep(8, pulses, stream(pulses))[0] for pulses in (32, 64, 128)]
    one, together = ml.fit_depth(sweeps[0]), ml.fit_depth(sweeps)
    assert together.depth_error_nm < one.depth_error_nm / 2
    assert together.depth_nm == pytest.approx(8, rel=0.01)
    doubtful = ml.fit_depth(sweeps, None, 60, 6)
    assert doubtful.depth_error_nm == pytest.approx(8 * 0.1 / 3, rel=0.15)
    assert doubtful.b_rms_error_nT == pytest.approx(together.b_rms_error_nT, rel=0.25)


@pytest.mark.parametrize(
    ("axis", "field", "thickness_nm", "setup"),
    [
        ((0, 0, 1), (0, 0, 1), None, {"cut": "111"}),
        ((1, 1, 1), (1, 1, 1), 1.5, {"thickness_nm": 1.5}),
        ((1, 1, 1), (0, 0, 1), None, {"field_angle_deg": 54.7356}),
    ],
)
def test_other_cuts_fields_and_layers(axis, field, thickness_nm, setup):
    lab = Lab([slab(6, 60, thickness_nm)], [(0, 0, 0)] * 2, [axis] * 2, [field], t2_us=(80, 80))
    tau_ns = 1174.33 * np.linspace(0.75, 1.3, 45)
    value = 0.3 * lab.coherences(Settings.of(1, 0, 32, tau_ns)) + stream(2).normal(0, 5e-4, 45)
    fit = ml.fit_depth(Sweep(tau_ns=tau_ns, value=value), 32, pulse_length_ns=20, **setup)
    assert fit.depth_nm == pytest.approx(6, rel=0.015)


def test_noise_alone_has_no_depth():
    assert ml.fit_depth(pham_sweep(300, 32, stream(3))[0]).to_dict()["depth_nm"] is None


def lines_in(direction, stated, strength_mT=10.3, shift_MHz=0):
    lines = Lab([], directions=[direction], strengths_mT=[strength_mT]).odmr_MHz(0)
    field = Field(stated, 10, odmr_MHz=lines + np.array([[shift_MHz], [0]]))
    return ml.fields_from_lines(edited(real_pair(), fields=(field,)))[0]


@pytest.mark.parametrize("direction", [*FIELDS, (-0.4, 0.05, -1), (-0.05, 0.4, 1)])
def test_lines_give_the_field_nearest_to_the_stated_one(direction):
    fit = lines_in(direction, tilted(direction, 2, stream(4)))
    np.testing.assert_allclose(fit.direction, normalised(direction), atol=1e-4)
    assert (fit.strength_mT, fit.warnings) == (pytest.approx(10.3, rel=1e-5), ())


def test_a_near_mirror_and_lines_of_no_field_are_named():
    assert codes(lines_in((0.35, 0.25, 1), (0.33, 0.28, 1))) == {"mirror_field"}
    assert codes(lines_in(FIELDS[0], FIELDS[0], shift_MHz=3)) == {"no_field"}


def test_the_pair_coupling_has_its_known_size():
    experiment = real_pair()
    found = pair_couplings_kHz(stated_sensor(experiment), experiment.qubit_positions_nm[..., None])
    assert found[0, 0] == pytest.approx(139.5, abs=0.06)
    np.testing.assert_allclose(
        found[:, 0], [Lab([]).pair_coupling_kHz(k) for k in range(3)], rtol=0.01
    )


@pytest.fixture(scope="module")
def calibrated():
    lab, told, oil = calibration_trial(np.random.default_rng(5))
    return lab, told, ml.calibrate(told, oil)


def test_oil_lines_and_couplings_give_the_pair(calibrated):
    lab, _, result = calibrated
    second, surface = (result.parameters[key] for key in ("qubit.2.position_nm", "surface.z_nm"))
    assert result.status == "unique" and codes(result) == {"nitrogen_unstated"}
    assert np.all(
        np.abs(np.subtract(second.value, lab.qubits_nm[1])) < 3.5 * np.array(second.error)
    )
    assert np.linalg.norm(second.error) < 0.2
    assert surface.value == pytest.approx(lab.sample[0].places_nm[:, 2].min(), abs=0.06)
    found = result.parameters["field.1.direction"].value
    np.testing.assert_allclose(found, normalised(lab.directions[0]), atol=0.003)


@pytest.mark.slow
def test_a_saved_sensor_carries_its_joint_errors_into_the_position(calibrated, tmp_path):
    lab, told, result = calibrated
    ml.save_sensor(result.sensor(), tmp_path / "sensor.toml")
    sensor = ml.load_sensor(tmp_path / "sensor.toml")
    experiment = ml.with_sensor(told.with_surface(None), sensor)
    assert (
        sensor == result.sensor() and ml.parse_experiment(experiment_text(experiment)) == experiment
    )
    truth, data = source_above(lab, stream(6))
    found = ml.locate(experiment, data)
    assert miss_nm(found, truth) < 0.3 and "qubit.2.position_nm" in found.error_budget
    problem = found.fit.problem
    columns = problem.table.indices(["qubit.2.position_nm"])
    prior = np.linalg.inv(
        (problem.table.whitening @ problem.table.whitening.T)[np.ix_(columns, columns)]
    )
    np.testing.assert_allclose(prior, np.array(sensor.covariance)[:3, :3], rtol=1e-6)
    assert problem.observations.spectra.coupling_fields == []  # the sensor has counted them
    moved = edited(experiment, qubits__1__position_nm=(5, 0, 0))
    assert "sensor_edited" in codes(ml.locate(moved, data, False)) - codes(found)


@pytest.mark.parametrize(
    ("axes", "reason"),
    [
        ([(-1, -1, 1), (1, 1, 1)], "the other way round"),
        ([(1, 1, 1), (1, 1, -1)], "other transition"),
        ([(1, 1, 1), (1, -1, -1)], "another pair"),
    ],
)
def test_a_sensor_with_other_axes_is_refused(calibrated, axes, reason):
    other = edited(real_pair(), qubits__0__axis=axes[0], qubits__1__axis=axes[1])
    with pytest.raises(ml.InputError, match=reason):
        ml.with_sensor(other, calibrated[2].sensor())


def test_rivals_are_listed_with_the_measurement_that_parts_them():
    lab, told, oil = calibration_trial(np.random.default_rng(5))
    local = dataclasses.replace(oil, rows_off=frozenset(np.flatnonzero(oil.settings.coherence > 1)))
    result = ml.calibrate(told, local)
    places = [
        each["parameters"]["qubit.2.position_nm"]["value"]
        for each in result.to_dict()["candidates"]
    ]
    assert result.status == "ambiguous" and result.advice.startswith("Measure the")
    assert np.linalg.norm(np.subtract(places, lab.qubits_nm[1]), axis=1).min() < 0.4
    assert not result.sensor().is_unique


def test_lines_count_in_a_localization():
    lab, told, _ = calibration_trial(np.random.default_rng(7))
    known = edited(
        told.with_surface(None).with_uncertainty("qubit.2.position_nm", None),
        qubits__1__position_nm=lab.qubits_nm[1],
    )
    truth, data = source_above(lab, stream(8))
    unlined = edited(known, fields=tuple(Field(f.direction, 10, 2) for f in known.fields))
    sharp, blunt = (ml.locate(each, data) for each in (known, unlined))
    assert holds(sharp, truth).sum() >= 2
    assert np.linalg.norm(sharp.candidates[0].error_nm) < 0.8 * np.linalg.norm(
        blunt.candidates[0].error_nm
    )
    exact = known.with_fields(known.fields)  # which leaves their errors behind
    assert "field_mismatch" in codes(ml.locate(exact, data, False))


def test_lines_alone_calibrate_the_fields_and_no_more():
    lab, told, _ = calibration_trial(np.random.default_rng(9))
    assert ml.calibrate(told).status == "underdetermined"
    fields = tuple(dataclasses.replace(field, pair_coupling_kHz=None) for field in told.fields)
    result = ml.calibrate(
        edited(told.with_surface(None).with_uncertainty("qubit.2.position_nm", None), fields=fields)
    )
    found = result.parameters["field.2.direction"].value
    np.testing.assert_allclose(found, normalised(lab.directions[1]), atol=0.003)


def test_a_rehearsal_is_blind_and_plans_its_time():
    experiment = ml.under_oil(
        edited(real_pair(), qubits__1__position_nm=(2, 3, -1), plan__target_nm=0.04)
    )
    result = ml.calibrate(*ml.simulate_calibration(experiment))
    assert result.experiment.qubits[1].position_nm == (-3, 0, 0)
    np.testing.assert_allclose(result.parameters["qubit.2.position_nm"].value, (2, 3, -1), atol=0.3)
    shots = experiment.readout.shots * result.time_to_target_s / result.lab_time_s
    longer = ml.calibrate(*ml.simulate_calibration(edited(experiment, readout__shots=round(shots))))
    assert np.linalg.norm(longer.parameters["qubit.2.position_nm"].error) == pytest.approx(
        0.04, rel=0.25
    )


def test_simulations_and_plans_take_the_fields_from_their_lines():
    folder = DATA / "perfect-tutorial"
    bench = ml.load_experiment(folder / "bench.toml")
    assert "coupling_mismatch" in codes(ml.locate(bench, ml.simulate(bench)))
    sought = edited(bench, search__unknown=("displacement",))
    assert not coupling_mismatch(sought, Spectra.of(sought))  # its stated place is no claim
    sensor = ml.calibrate(ml.under_oil(bench), ml.read_measurements(folder / "oil.csv")).sensor()
    experiment = ml.with_sensor(bench, sensor)
    budget = ml.time_budget(experiment, experiment.true_position_nm)
    found = ml.locate(experiment, simulate_coherences(experiment, budget.settings))
    assert np.linalg.norm(found.candidates[0].error_nm) == pytest.approx(budget.target_nm, rel=0.25)
