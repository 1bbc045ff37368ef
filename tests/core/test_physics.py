"""The forward model against things that do not go through it."""

import dataclasses
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import constants, integrate, linalg, optimize
from scipy.spatial.transform import Rotation
from support import CASE, case, edited, with_fields

import magloc_core as ml
from magloc_core.model.control import PulseSequence
from magloc_core.model.field import Field
from magloc_core.model.measurements import GHZ, SINGLET, WEIGHTS, Settings
from magloc_core.model.qubit import Qubit
from magloc_core.model.sample import GAMMA_RAD_PER_S_T, Source
from magloc_core.physics import spins
from magloc_core.physics.coupling import dipole
from magloc_core.physics.factors import couplings
from magloc_core.physics.filters import PulseTrain, shifted_cp, shifted_cp_filter, trains_of
from magloc_core.physics.forward import expected_coherences
from magloc_core.physics.quantum import quantum_coherences
from magloc_core.physics.readout import correlations, density_matrix
from magloc_core.physics.trains import TrainModel
from magloc_core.physics.validity import sequence_warnings, setup_warnings
from magloc_core.simulation.protocol import simulate_coherences

SEQUENCES = {
    "resonant": (PulseSequence(pulses=8), PulseSequence(pulses=8)),
    "quarter shift": (PulseSequence(pulses=8, shift_deg=90), PulseSequence(pulses=8)),
    "past a half turn": (PulseSequence(pulses=8, shift_deg=250), PulseSequence("xy8", 8)),
    "detuned": (PulseSequence(pulses=8, tau_ns=620, shift_deg=40), PulseSequence("pdd", 6, 560)),
    "unbalanced": (
        PulseSequence("free", times_ns=(300, 900, 1300), duration_ns=3000),
        PulseSequence(pulses=5),
    ),
}


def test_constants_are_codata():
    assert pytest.approx(constants.mu_0 / 4 / np.pi, rel=1e-8) == spins.MU_0_OVER_4PI
    assert pytest.approx(constants.hbar, rel=1e-12, abs=0) == spins.HBAR
    assert GAMMA_RAD_PER_S_T["1H"] == pytest.approx(constants.value("proton gyromag. ratio"))
    assert -GAMMA_RAD_PER_S_T["electron"] == pytest.approx(
        constants.value("electron gyromag. ratio")
    )


def test_coupling_strength_of_1000_protons():
    assert spins.coupling_strength(Source()) == pytest.approx(7.85472e6, rel=1e-5)


def test_factors_and_coherences_match_the_reference_case():
    experiment = case()
    eta = ml.read_measurements(CASE / "eta.csv").parts[0].value
    np.testing.assert_allclose(ml.attenuation_factors(experiment, (2, 3, 6)), eta, rtol=1e-12)
    table = ml.read_measurements(CASE / "coherences.csv").parts[0]
    found = expected_coherences(experiment, table.settings)
    np.testing.assert_allclose(np.log(found), np.log(table.value), rtol=1e-9)


def test_dipole_law_is_the_field_of_two_close_poles():
    offset, axis, gap = np.array([1.0, -2.0, 2.5]), np.array([2.0, 1.0, 2.0]) / 3, 1e-4
    north, south = offset - gap * axis / 2, offset + gap * axis / 2
    field = (north / np.linalg.norm(north) ** 3 - south / np.linalg.norm(south) ** 3) / gap
    np.testing.assert_allclose(dipole(offset, axis), -field, rtol=1e-6)


@pytest.mark.parametrize("species", ["1H", "15N"])
@pytest.mark.parametrize("name", SEQUENCES)
def test_coherences_match_time_integration_over_random_moments(name, species):
    gamma = GAMMA_RAD_PER_S_T[species]
    strength = 20 * GAMMA_RAD_PER_S_T["1H"] / abs(gamma)
    experiment = edited(
        case(),
        sequences=SEQUENCES[name],
        source__species=species,
        fields__1__strength_mT=strength,
        source__spins=6e4 * (GAMMA_RAD_PER_S_T["1H"] / gamma) ** 2,
    )
    trains = trains_of(experiment, 1)
    step = max(train.duration_s for train in trains) / 60_000
    time = (np.arange(60_000) + 0.5) * step
    # The Bloch equation dm/dt = γ m × B turns m about B at the rate −γB.
    turns = Rotation.from_rotvec(np.outer(-gamma * strength * 1e-3 * time, [1, 0, 1]) / np.sqrt(2))
    g = couplings(experiment, (2, 3, 6))
    phase_per_moment = np.array(
        [
            step
            * np.where(time < t.duration_s, (-1.0) ** (time[:, None] > t.times_s).sum(1), 0)
            @ turns.inv().apply(own)
            for t, own in zip(trains, g, strict=True)
        ]
    )
    moments = np.random.default_rng(0).standard_normal((400_000, 3))
    phases = spins.coupling_strength(experiment.source) * moments @ (WEIGHTS @ phase_per_moment).T
    found = TrainModel(experiment, 1).coherences(trains)
    assert found.min() < 0.85
    np.testing.assert_allclose(-np.log(found), -np.log(np.cos(phases).mean(axis=0)), rtol=0.015)


@pytest.mark.parametrize("shift_deg", [0, 90, 200])
def test_1000_protons_match_the_quantum_result(shift_deg):
    experiment = edited(case(), sequences__0__shift_deg=shift_deg)
    trains = trains_of(experiment, 1)
    classical = TrainModel(experiment, 1).coherences(trains)
    assert np.ptp(classical) > 0.2
    np.testing.assert_allclose(quantum_coherences(experiment, 1, trains), classical, atol=2e-4)


def test_quantum_result_matches_matrix_exponentials_for_a_few_close_spins():
    experiment = edited(
        case(),
        source__spins=3,
        source__position_nm=(0.3, 0.2, 0.6),
        qubits__1__position_nm=(1, 0, 0),
        sequences=SEQUENCES["quarter shift"],
    )
    trains = trains_of(experiment, 0)
    spin = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]) / 2
    g = spins.single_spin_coupling(experiment.source) * couplings(experiment, (0.3, 0.2, 0.6))
    edges = np.unique(np.concatenate([train.edges_s for train in trains]))

    def propagator(state):
        total = np.eye(2)
        for start, end in pairwise(edges):
            signs = np.array([train.sign_at((start + end) / 2) for train in trains])
            rates = (signs * state / 2) @ g - GAMMA_RAD_PER_S_T["1H"] * np.array([0, 0, 0.02])
            total = linalg.expm(-1j * (end - start) * np.tensordot(rates, spin, 1)) @ total
        return total

    expected = [
        (np.trace(propagator(a).conj().T @ propagator(b)).real / 2) ** 3
        for a, b in np.array([[[1, 1], [-1, -1]], [[1, -1], [-1, 1]]])
    ]
    found = quantum_coherences(experiment, 0, trains)
    np.testing.assert_allclose(found[[GHZ, SINGLET]], expected, rtol=1e-9)
    assert "back_action" in {notice.code for notice in sequence_warnings(experiment, 0)}
    assert "few_spins" in {notice.code for notice in setup_warnings(experiment)}


@given(st.integers(1, 40), st.floats(-400, 400), st.floats(0, 12))
def test_closed_form_filter_equals_the_sum_over_intervals(pulses, shift_deg, phase):
    pulses += pulses % 2 * (shift_deg != 0)
    closed = shifted_cp_filter(
        np.array(phase), np.array(pulses), np.array(1.0), np.array(shift_deg)
    )
    assert closed == pytest.approx(shifted_cp(pulses, 1.0, shift_deg).filter(phase), abs=1e-6)


def test_pulse_times():
    np.testing.assert_allclose(shifted_cp(4, 1.0, 0).times_s, [0.5, 1.5, 2.5, 3.5])
    np.testing.assert_allclose(shifted_cp(4, 1.0, 90).times_s, [1, 2, 3, 4])
    np.testing.assert_allclose(shifted_cp(4, 1.0, 180).times_s, [0, 0.5, 1.5, 2.5, 3.5, 4])
    assert abs(shifted_cp(16, 1.0, 0).filter(np.pi)) == pytest.approx(2 * 16 / np.pi)
    assert PulseTrain(np.array([]), 2.0).filter(0.0) == pytest.approx(2.0)


def test_linewidth_is_a_gaussian_average_over_the_rate():
    experiment = edited(case(), source__linewidth_kHz=30.0)
    settings = Settings.of(1, GHZ, 64, 590.0, 60)
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    sigma_mT = 2e6 * np.pi * 30 / 2.354820045 / GAMMA_RAD_PER_S_T["1H"]
    each = [
        np.log(
            expected_coherences(edited(case(), fields__0__strength_mT=20 + sigma_mT * x), settings)
        )
        for x in nodes
    ]
    expected = np.average(np.ravel(each), weights=weights)
    assert np.log(expected_coherences(experiment, settings))[0] == pytest.approx(expected, rel=1e-6)


def test_overlap_of_spectra_and_filters_gives_chi():
    experiment = edited(case(), source__linewidth_kHz=20.0, sequences=SEQUENCES["detuned"])
    omega = np.linspace(-7e6, 7e6, 20_001)
    s11, s22, s12 = TrainModel(experiment, 1).spectra(omega, 0.0)
    first, second = (train.filter(omega) for train in trains_of(experiment, 1))
    overlap = (
        abs(first) ** 2 * s11 + abs(second) ** 2 * s22 + 2 * (first * second.conj() * s12).real
    )
    chi = TrainModel(experiment, 1).attenuations(trains_of(experiment, 1))[GHZ]
    assert np.trapezoid(overlap, omega) / (4 * np.pi) == pytest.approx(chi, rel=1e-6)


def test_t2_and_other_sources_multiply_the_coherence():
    settings = Settings.of(1, [0, 1, 2], 64, 587.0)
    plain = expected_coherences(case(), settings)
    decayed = expected_coherences(edited(case(), qubits__0__t2_us=100.0), settings)
    np.testing.assert_allclose(decayed / plain, np.exp(-0.37568 * np.array([1, 0, 1])))
    doubled = edited(case(), other_sources=(case().source,))
    np.testing.assert_allclose(expected_coherences(doubled, settings), plain**2)


def test_correlations_carry_the_two_qubit_coherences():
    coherences = np.array([0.9, 0.8, 0.5, 0.7])
    assert correlations(density_matrix(coherences, "ghz")) == pytest.approx((0.125, -0.125))
    assert correlations(density_matrix(coherences, "singlet")) == pytest.approx((-0.175, -0.175))
    assert correlations(density_matrix(coherences, "separable")) == pytest.approx((0.15, 0.025))
    real = TrainModel(case(), 0).coherences(trains_of(case(), 0))
    assert np.linalg.eigvalsh(density_matrix(real, "separable")).min() > -1e-12


def test_noise_is_seeded_and_as_large_as_its_error_bars():
    settings = Settings.of(1, np.repeat([0, 2], 4000), 64, 587.0)
    table = simulate_coherences(case(), settings)
    assert np.array_equal(table.value, simulate_coherences(case(), settings).value)
    other = simulate_coherences(edited(case(), simulation__seed=1), settings)
    assert not np.array_equal(table.value, other.value)
    np.testing.assert_allclose(
        table.value.reshape(2, -1).std(axis=1), table.error[[0, -1]], rtol=0.04
    )
    assert table.error[-1] == pytest.approx(9 / np.sqrt(200_000), rel=0.01)


@pytest.mark.parametrize(
    ("axis", "radius", "height"), [(0, 5.045, 2.9025e-6), (1, 5.006, 2.9198e-6)]
)
def test_the_papers_volcano(axis, radius, height):
    qubits = (Qubit((-0.5, 0, 0), (0, 0, 1)), Qubit((0.5, 0, 0), (0, 0, 1)))
    experiment = ml.Experiment(qubits, (Field((0, 0, 1), 20),))

    def ghz(distance):
        return ml.attenuation_factors(experiment, distance * np.eye(3)[axis] + [0, 0, 10])[0] @ [
            1,
            1,
            2,
            0,
        ]

    rim = optimize.minimize_scalar(lambda r: -1e6 * ghz(r), bounds=(1, 9))
    assert (rim.x, ghz(rim.x)) == pytest.approx((radius, height), rel=2e-4)
    assert abs(ghz(0)) < 1e-12 * height


def test_the_published_nv_depth_factor():
    """Pham et al., Phys. Rev. B 93, 045425: 5π/(96 D³) under a (100) surface."""
    experiment = with_fields(case(), (1, 1, 1))

    def along_ray(azimuth, cosine):  # ∫ r⁻⁶ r² dr from the surface at D = 1 is cos³θ / 3
        ray = [*(np.sqrt(1 - cosine**2) * np.array([np.cos(azimuth), np.sin(azimuth)])), cosine]
        return ml.attenuation_factors(experiment, ray)[0, 0] / 4 * cosine**3 / 3

    total = integrate.dblquad(along_ray, 0, 1, 0, 2 * np.pi)[0]
    assert total == pytest.approx(5 * np.pi / 96, rel=1e-6)


@pytest.mark.parametrize("law", ["dipole", "exchange", "pseudodipolar"])
def test_one_source_gives_three_independent_factors(law):
    points = np.random.default_rng(0).uniform(1, 9, (50, 3))
    eta = ml.attenuation_factors(edited(case(), coupling__law=law), points).T
    np.testing.assert_allclose(eta[2] ** 2 + eta[3] ** 2, eta[0] * eta[1], rtol=1e-9)


def test_warnings_appear_only_where_assumptions_fail():
    gentle = dataclasses.replace(case(), fields=(Field((0, 0, 1), 0.3),))
    gentle = edited(gentle, source__spins=30.0, sequences=(PulseSequence(pulses=4),) * 2)
    assert setup_warnings(gentle) == sequence_warnings(gentle, 0) == []
    harsh = edited(
        gentle,
        fields__0__strength_mT=200.0,
        sequences=SEQUENCES["unbalanced"],
        source__spins=1e8,
        qubits__0__t2_us=1.0,
    )
    found = {notice.code for notice in setup_warnings(harsh) + sequence_warnings(harsh, 0)}
    assert found >= {
        "nv_tilt",
        "transverse_field",
        "long_pulses",
        "unbalanced",
        "saturated",
        "beyond_t2",
    }
