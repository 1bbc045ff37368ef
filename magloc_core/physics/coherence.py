"""How a source attenuates each coherence: W = exp(−χ) times the qubits' own decay."""

from collections.abc import Sequence

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import WEIGHTS, Settings
from magloc_core.model.setup import Source
from magloc_core.physics.factors import attenuation_factors, couplings, factors_of
from magloc_core.physics.filters import PulseTrain, qubit_timing, shifted_cp_filter
from magloc_core.physics.spins import (
    coupling_strength,
    line_nodes,
    line_sigma_rad_per_s,
    precession_rates,
)


def _overlaps(first: Array, second: Array, line_weights: Array) -> Array:
    """What multiplies each factor in 2χ/κ², from weighted filters c·F of shape (..., line
    nodes)."""
    mixed = 2 * (first * second.conj()) @ line_weights
    powers = [np.abs(f) ** 2 @ line_weights for f in (first, second)]
    return np.stack([*powers, mixed.real, -mixed.imag], axis=-1)


def sensitivities(
    experiment: Experiment, settings: Settings, source: Source | None = None
) -> Array:
    """Coefficients a, shape (rows, 4) in nm⁶, with χ = a·η for each row's field."""
    source = source or experiment.source
    longest_s = 1e-9 * settings.duration_ns.max(initial=0)
    offsets, line_weights = line_nodes(source.linewidth_kHz, longest_s)
    rates = precession_rates(experiment, source)
    result = np.empty((len(settings), 4))
    block = max(1, 50_000 // len(offsets))
    for start in range(0, len(settings), block):
        rows = settings[start : start + block]
        omega = rates[rows.field - 1, None] + offsets
        first, second = (
            WEIGHTS[rows.coherence, qubit - 1, None]
            * shifted_cp_filter(omega, *(column[:, None] for column in qubit_timing(rows, qubit)))
            for qubit in (1, 2)
        )
        result[start : start + block] = _overlaps(first, second, line_weights)
    return result * coupling_strength(source) ** 2 / 2


def _own_decay(
    experiment: Experiment, weights: Array, durations_s: Sequence[Array | float]
) -> Array:
    exponent = np.zeros(len(weights))
    for qubit, weight, duration_s in zip(experiment.qubits, weights.T, durations_s, strict=True):
        if qubit.t2_us is not None:
            exponent += np.abs(weight) * (1e6 * duration_s / qubit.t2_us) ** qubit.t2_exponent
    return np.asarray(np.exp(-exponent))


def baselines(experiment: Experiment, settings: Settings) -> Array:
    """The coherence that T2 alone leaves in each row."""
    return _own_decay(experiment, WEIGHTS[settings.coherence], [1e-9 * settings.duration_ns] * 2)


def expected_coherences(experiment: Experiment, settings: Settings) -> Array:
    """The noiseless coherence of each row, from all the experiment's sources."""
    chi = np.zeros(len(settings))
    for source in experiment.sources:
        eta = attenuation_factors(experiment, source.position_nm or experiment.true_position_nm)
        chi += np.sum(sensitivities(experiment, settings, source) * eta[settings.field - 1], axis=1)
    return np.asarray(baselines(experiment, settings) * np.exp(-chi))


def train_attenuations(
    experiment: Experiment, field_index: int, trains: Sequence[PulseTrain]
) -> Array:
    """χ of the four coherences under any two trains, with the static part of the moment."""
    direction = experiment.field_directions[field_index]
    longest_s = max(train.duration_s for train in trains)
    areas = np.array([train.filter(0.0).real for train in trains])
    chi = np.zeros(4)
    for source in experiment.sources:
        g = couplings(experiment, source.position_nm or experiment.true_position_nm)
        offsets, line_weights = line_nodes(source.linewidth_kHz, longest_s)
        omega = precession_rates(experiment, source)[field_index] + offsets
        first, second = (WEIGHTS[:, [q]] * trains[q].filter(omega) for q in (0, 1))
        turning = _overlaps(first, second, line_weights) @ factors_of(g, direction)
        static = (WEIGHTS @ (areas * (g @ direction))) ** 2
        chi += coupling_strength(source) ** 2 / 2 * (turning + static)
    return chi


def train_baselines(experiment: Experiment, trains: Sequence[PulseTrain]) -> Array:
    return _own_decay(experiment, WEIGHTS, [train.duration_s for train in trains])


def train_coherences(
    experiment: Experiment, field_index: int, trains: Sequence[PulseTrain]
) -> Array:
    """The q1, q2, GHZ and singlet coherences under any two trains."""
    chi = train_attenuations(experiment, field_index, trains)
    return np.asarray(train_baselines(experiment, trains) * np.exp(-chi))


def spectra(
    experiment: Experiment, field_index: int, omega: Array, resolution_kHz: float
) -> tuple[Array, Array, Array]:
    """S11, S22 and the complex S12, in rad²/s, without the static part at ω = 0.

    S_pq(ω) = ∫ ⟨ξ_p(t) ξ_q(0)⟩ exp(−iωt) dt. A line narrower than the resolution is drawn that
    wide.
    """
    total = np.zeros((3, len(omega)), dtype=complex)
    for source in experiment.sources:
        position = source.position_nm or experiment.true_position_nm
        eta_11, eta_22, eta_sym, eta_anti = attenuation_factors(experiment, position)[field_index]
        sigma = line_sigma_rad_per_s(max(source.linewidth_kHz, resolution_kHz))
        rate = precession_rates(experiment, source)[field_index]
        for side in (1, -1):
            line = np.exp(-(((omega - side * rate) / sigma) ** 2) / 2) / (
                np.sqrt(2 * np.pi) * sigma
            )
            heights = np.array([eta_11, eta_22, eta_sym + 1j * side * eta_anti])
            total += np.pi * coupling_strength(source) ** 2 * heights[:, None] * line
    return total[0].real, total[1].real, total[2]
