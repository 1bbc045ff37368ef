"""Spin-1 NVs, pulses of finite length and Lorentzian lines, against things computed apart."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lab import (
    DIPOLAR,
    GAMMA_H,
    SPIN_1,
    Lab,
    dipole_field,
    normalised,
    nv_hamiltonian,
    nv_levels,
    nv_moment,
    point,
    real_pair,
)
from scipy import linalg
from support import case, codes, edited, factor_table, miss_nm, scan_experiment

import magloc_core as ml
from magloc_core.model.field import Field
from magloc_core.model.measurements import Q1, Settings
from magloc_core.model.qubit import Qubit
from magloc_core.model.sample import Source
from magloc_core.physics.conditions import field_conditions
from magloc_core.physics.filters import qubit_timing, shifted_cp
from magloc_core.physics.forward import expected_coherences
from magloc_core.physics.nv import levels
from magloc_core.physics.quantum import quantum_coherences
from magloc_core.physics.sensor import moments_of
from magloc_core.physics.sequence import overlaps
from magloc_core.physics.tabulation import OverlapTable
from magloc_core.physics.trains import TrainModel
from magloc_core.physics.validity import setup_warnings
from magloc_core.solve.triplets import cross_check

SPIN_HALF = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]) / 2


def in_field(direction, strength_mT=10):
    return dataclasses.replace(real_pair(), fields=(Field(direction, strength_mT),))


@pytest.mark.parametrize(
    ("direction", "qubit", "lines_MHz", "moment"),
    [
        ((0.4, -0.05, 1), 0, (2687.37, 3091.84), (0.5889, 0.7122, 0.4245)),
        ((0.4, -0.05, 1), 1, (2807.95, 3003.69), (-0.7303, -0.6135, 0.3668)),
    ],
)
def test_reference_lines_and_moments(direction, qubit, lines_MHz, moment):
    conditions = field_conditions(in_field(direction))
    found = conditions.line_MHz[0, qubit], conditions.other_line_MHz[0, qubit]
    np.testing.assert_allclose(found, lines_MHz, atol=0.006)
    np.testing.assert_allclose(moments_of(in_field(direction))[0, qubit], moment, atol=1e-4)


@given(st.integers(0, 10**6), st.floats(-3, 2))
def test_levels_match_diagonalisation(seed, log_mT):
    axis, direction = normalised(np.random.default_rng(seed).normal(size=(2, 3)))
    field_mT = 10**log_mT * direction
    found, energies = levels(axis[:, None], field_mT[:, None]), nv_levels(axis, field_mT)[0]
    np.testing.assert_allclose(found.moment[:, 0], nv_moment(axis, field_mT), atol=1e-7)
    lines_MHz = (energies[1:] - energies[0]) / (2e6 * np.pi)
    np.testing.assert_allclose([found.line_MHz[0], found.other_line_MHz[0]], lines_MHz, rtol=1e-7)


def test_beyond_the_level_crossing_the_moment_still_follows_the_axis():
    found = levels(np.array([[0.0], [0], [1]]), np.array([[1.0], [0], [300]]))
    np.testing.assert_allclose(found.moment[:, 0], (0, 0, 1), atol=0.02)
    assert found.line_MHz[0] == pytest.approx(300 * 28.025 - 2870, abs=1)


def one_proton(position_nm, kind="nv", pulse_ns=25.0):
    """An NV along z in 30 mT, tilted by 18°. The second qubit is too far away to matter."""
    qubits = (Qubit((0, 0, 0), (0, 0, 1), kind=kind), Qubit((1e4, 0, 0), (0, 0, 1)))
    field = Field((np.sin(np.radians(18)), 0, np.cos(np.radians(18))), 30)
    experiment = ml.Experiment(qubits, (field,), Source(spins=1, position_nm=position_nm))
    return edited(experiment, readout__pulse_length_ns=pulse_ns)


def chi_of(experiment, tau_ns, pulses=48):
    return -np.log(expected_coherences(experiment, Settings.of(1, Q1, pulses, tau_ns)))[0]


def exact_coherence(experiment, tau_ns, pulses=48):
    """A spin 1 and a proton under the whole Hamiltonian, with instant π pulses between 0 and −1."""
    field_mT, place = 30 * experiment.field_directions[0], experiment.true_position_nm
    tensor = np.array([dipole_field(place, axis) for axis in np.eye(3)])
    hamiltonian = np.kron(nv_hamiltonian((0, 0, 1), field_mT), np.eye(2))
    hamiltonian -= 1e-3 * GAMMA_H * np.kron(np.eye(3), np.tensordot(field_mT, SPIN_HALF, 1))
    # The electron's moment points against its spin, and the proton's along its own.
    hamiltonian -= DIPOLAR * np.einsum("ij,iab,jcd->acbd", tensor, SPIN_1, SPIN_HALF).reshape(6, 6)
    basis = np.kron(nv_levels((0, 0, 1), field_mT)[1], np.eye(2))
    half = basis.conj().T @ linalg.expm(-0.5e-9j * tau_ns * hamiltonian) @ basis
    flip = np.kron(np.eye(3)[[1, 0, 2]], np.eye(2))
    whole = np.linalg.matrix_power(half @ flip @ half, pulses)
    return np.trace(whole[:2, :2].conj().T @ whole[2:4, 2:4]).real / 2


PROTONS = [(0.6, 0.3, 1.7), (-0.7, 0, 1.7), (0.15, 0, 1.8)]
RESONANCE_NS = 1e12 * np.pi / (GAMMA_H * 30)


@pytest.mark.parametrize("position_nm", PROTONS)
def test_the_exact_evolution_of_a_spin_1_and_a_proton(position_nm):
    far = one_proton(6 * np.array(position_nm), pulse_ns=1e-3)
    exact = 1 - exact_coherence(far, RESONANCE_NS)
    assert chi_of(far, RESONANCE_NS) == pytest.approx(exact, rel=0.006)
    # Near by, the NV's mean moment moves the dip, which only the quantum result knows.
    experiment = one_proton(position_nm, pulse_ns=1e-3)
    taus_ns = RESONANCE_NS * np.linspace(0.99, 1.01, 9)
    exact = np.array([exact_coherence(experiment, tau) for tau in taus_ns])
    found = [
        quantum_coherences(experiment, 0, [shifted_cp(48, 1e-9 * tau, 0)] * 2)[Q1]
        for tau in taus_ns
    ]
    np.testing.assert_allclose(1 - np.array(found), 1 - exact, rtol=0.01)


@pytest.mark.parametrize(
    ("position_nm", "played", "fixed_axis"),
    list(zip(PROTONS, (0.069, 0.215, 0.0004), (0.041, 0.249, 0.0176), strict=True)),
)
def test_the_values_of_quaccatoo(position_nm, played, fixed_axis):
    """QuaCCAToo 1.3 plays the 25 ns pulses in the laboratory frame."""
    assert chi_of(one_proton(position_nm), RESONANCE_NS) == pytest.approx(
        played, rel=0.05, abs=5e-5
    )
    ideal = chi_of(one_proton(position_nm, "ideal"), RESONANCE_NS)
    assert ideal == pytest.approx(fixed_axis, rel=0.025)
    lowest = min(
        quantum_coherences(one_proton(position_nm), 0, [shifted_cp(48, 1e-9 * tau, 0)] * 2)[Q1]
        for tau in RESONANCE_NS * np.linspace(0.99, 1.01, 41)
    )
    assert np.arccos(lowest) ** 2 / 2 == pytest.approx(played, rel=0.02, abs=1e-4)


@pytest.mark.parametrize(
    ("line", "width_kHz"), [("lorentzian", 0), ("lorentzian", 4), ("gaussian", 9)]
)
def test_coherences_match_long_pulses_played_in_time(line, width_kHz):
    experiment = edited(
        real_pair(),
        source=Source(position_nm=(1, -2, 5), line=line, linewidth_kHz=width_kHz),
        readout__pulse_length_ns=200.0,
        readout__normalisation_ghz=0.9,
        qubits__0__t2_us=40.0,
        qubits__0__t2_growth=0.5,
        qubits__1__t2_growth=0.5,
    )
    lab = Lab(
        [point((1, -2, 5), 1000, width_kHz, line)],
        t2_us=(40, 400),
        t2_growth=0.5,
        scales=(1, 1, 0.9, 1),
        pulse_ns=200,
    )
    settings = Settings.of([[[1]], [[3]]], [[0], [1], [2], [3]], 64, [1174.3, 1180], [60, 250])
    expected = np.log(lab.coherences(settings))
    assert expected.max() < -0.2
    np.testing.assert_allclose(
        np.log(expected_coherences(experiment, settings)), expected, rtol=2e-3
    )


@given(
    st.integers(1, 13),
    st.floats(-400, 400),
    st.floats(0.3, 7),
    st.floats(0.01, 2),
    st.integers(0, 2),
)
def test_a_lorentzian_line_is_the_double_time_integral(pulses, shift_deg, phase, decay, detuned):
    settings = Settings.of(1, 3, pulses, 1e9, shift_deg, detuned)
    time = (np.arange(size := 200 * pulses) + 0.5) / 200
    first, second = (
        shifted_cp(*(x[0] for x in qubit_timing(settings, q))).sign_at(time) / 200 for q in (1, 2)
    )
    lags = np.arange(1 - size, size) / 200
    kernel = np.exp(1j * phase * lags - decay * np.abs(lags))
    local, other, mixed = (
        np.correlate(a, b, "full") @ kernel
        for a, b in [(first,) * 2, (second,) * 2, (first, second)]
    )
    found = overlaps(settings, np.array([[phase]]), np.array([decay / 1e3 / np.pi]), "lorentzian")
    expected = [local.real, other.real, -2 * mixed.real, 2 * mixed.imag]
    np.testing.assert_allclose(found.ravel(), expected, atol=0.04 * max(*expected[:2]) + 1e-3)


@pytest.mark.parametrize("line", ["gaussian", "lorentzian"])
@pytest.mark.parametrize(("spread", "widths_kHz"), [(0, (0, 3)), (0.01, (0, 5)), (0, (0, 300))])
def test_tabulated_weights_are_the_summed_ones(line, spread, widths_kHz):
    settings = Settings.of(1, [0, 2, 3], [300, 150, 31], 1174.3, [0, 90, 45])
    bounds = np.tile(-2.675e6 * (1 + spread * np.array([1, -1])), (3, 1))
    rng = np.random.default_rng(0)
    rate = rng.uniform(bounds[:, :1], bounds[:, 1:], (3, 40))
    widths = np.ptp(widths_kHz) * rng.random(40) ** 3
    expected = overlaps(settings, rate, widths, line)
    found = OverlapTable(settings, bounds, np.array(widths_kHz), line)(rate, widths)
    assert np.abs((found - expected) / expected[:, :2].sum(axis=1, keepdims=True)).max() < 1e-4


def test_any_trains_agree_with_rows_and_with_the_quantum_result():
    experiment = edited(real_pair(), source__position_nm=(1, -2, 5), source__linewidth_kHz=6.0)
    trains = [shifted_cp(64, 1176e-9, 70), shifted_cp(64, 1176e-9, 0)]
    rows = expected_coherences(experiment, Settings.of(2, range(4), 64, 1176, 70))
    assert np.ptp(rows) > 0.1
    np.testing.assert_allclose(TrainModel(experiment, 1).coherences(trains), rows, rtol=1e-9)
    np.testing.assert_allclose(quantum_coherences(experiment, 1, trains), rows, atol=4e-3)


def test_contrast_falls_with_the_field_across_the_axis():
    along, slanted, strong = (
        field_conditions(in_field(*field)).contrast[0, 0]
        for field in [((1, 1, 1), 10), ((0, 0, 1), 10), ((0, 0, 1), 50)]
    )
    assert along == pytest.approx(1, abs=1e-3)
    assert 0.5 < slanted < 0.9
    assert strong < 0.3
    experiment = edited(in_field((0, 0, 1)), source__position_nm=(1, 2, 6))
    errors = ml.simulate(experiment).parts[0].error
    np.testing.assert_allclose(
        errors[[0, 2]] * 200_000**0.5, (3 / slanted, 9 / slanted**2), rtol=0.02
    )


def test_fields_that_cannot_work_are_named():
    def warned(experiment):
        experiment = edited(experiment, source__position_nm=(1, 2, 6))
        return codes(ml.locate(experiment, ml.simulate(experiment), False))

    assert warned(real_pair()) == {"nitrogen_unstated"}
    assert "lines_overlap" in warned(in_field((0, 0, 1)))
    assert "nv_mixed" in warned(in_field((1, 0, 1)))
    assert "transverse_field" in warned(in_field((0.4, -0.05, 1), 40))
    assert "lines_overlap" not in warned(
        edited(in_field((0.2, 0, 1)), readout__pulse_length_ns=60.0)
    )


def test_format_1_is_ideal_and_warns_where_the_tilt_matters():
    assert {qubit.kind for qubit in case().qubits} == {"ideal"}
    assert "nv_tilt" in {notice.code for notice in setup_warnings(case())}
    unmarked = edited(case(), qubits__0__is_nv=False, qubits__1__is_nv=False)
    assert setup_warnings(unmarked) == []
    ideal = edited(real_pair(), qubits__0__kind="ideal", qubits__1__kind="ideal")
    result = ml.locate(ideal, Lab([point((1, 2, 6))]).measure(np.random.default_rng(0)))
    assert result.status == "inconsistent"
    assert any("if the qubits are real NVs" in notice.message for notice in result.warnings)


def test_exact_factors_cross_check_and_batch():
    experiment, rng = real_pair(), np.random.default_rng(0)
    truths = rng.uniform((-8, -8, 1), (8, 8, 11), (2000, 3))
    found = ml.locate_many(experiment, ml.attenuation_factors(experiment, truths))
    assert np.abs(found - truths).max() < 1e-6
    for truth in truths[:60]:
        result = ml.locate(experiment, factor_table(experiment, truth))
        assert (result.status, miss_nm(result, truth) < 1e-6) == ("unique", True)
    for triplet in cross_check(result):
        np.testing.assert_allclose(triplet.roots_nm[triplet.survives_all], [truth], atol=1e-5)


def test_a_null_setup_survives_the_tilt():
    experiment = edited(
        scan_experiment(1, nv_axes=True), qubits__0__kind="nv", qubits__1__kind="nv"
    )
    result = ml.scan(experiment)
    assert np.linalg.norm(result.position_nm - experiment.true_position_nm) < 0.1
    assert codes(result) == set()
    assert "lines_overlap" in codes(ml.scan(edited(experiment, scan__coherence="singlet")))
