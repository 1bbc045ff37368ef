"""What a lab reads: the two-qubit state, its correlations, their noise and their cost in time."""

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.measurements import GHZ, Q1, Q2, SINGLET, Settings
from magloc_core.model.setup import Readout

#: Amplitudes on ↑↑, ↑↓, ↓↑, ↓↓.
INITIAL_STATES = {
    "ghz": np.array([1, 0, 0, 1]) / np.sqrt(2),
    "singlet": np.array([0, 1, -1, 0]) / np.sqrt(2),
    "separable": np.full(4, 0.5),
}
_SX = np.array([[0, 1], [1, 0]]) / 2
_SY = np.array([[0, -1j], [1j, 0]]) / 2


def density_matrix(coherences: Array, state: str) -> Array:
    """The 4×4 state after the sequences, with the pulses' own flips undone."""
    q1, q2, ghz, singlet = coherences[[Q1, Q2, GHZ, SINGLET]]
    kept = [[1, q2, q1, ghz], [q2, 1, singlet, q1], [q1, singlet, 1, q2], [ghz, q1, q2, 1]]
    return np.outer(INITIAL_STATES[state], INITIAL_STATES[state]) * np.array(kept)


def correlations(density: Array) -> tuple[float, float]:
    """⟨SxSx⟩ and ⟨SySy⟩. Their difference is the GHZ coherence and their sum the singlet's."""
    xx, yy = (float(np.trace(density @ np.kron(s, s)).real) for s in (_SX, _SY))
    return xx, yy


def shot_variance(readout: Readout, coherence: Array, value: Array) -> Array:
    """The variance that one shot gives a normalised coherence: projection and readout noise."""
    two_qubit = readout.noise_factor**4 * (1 if readout.initial_state == "bell" else 4)
    second_moment = np.where(coherence >= GHZ, two_qubit, readout.noise_factor**2)
    # The floor keeps an ideal readout of a fully coherent state from claiming no error at all.
    return np.asarray(np.maximum(second_moment - np.minimum(value**2, 1), 1e-3))


def shots_of(readout: Readout, settings: Settings) -> Array:
    return np.where(settings.shots > 0, settings.shots, readout.shots)


def standard_errors(readout: Readout, settings: Settings, value: Array) -> Array:
    variance = shot_variance(readout, settings.coherence, value)
    return np.asarray(np.sqrt(variance / shots_of(readout, settings)))


def shot_time_s(readout: Readout, duration_ns: Array) -> Array:
    return 1e-9 * duration_ns + 1e-6 * readout.overhead_us


def lab_times_s(readout: Readout, settings: Settings) -> Array:
    return np.asarray(shots_of(readout, settings) * shot_time_s(readout, settings.duration_ns))
