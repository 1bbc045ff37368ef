"""The last link: what a lab reads, with its decay, its noise and its cost in time."""

from collections.abc import Sequence

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import (
    COHERENCES,
    GHZ,
    Q1,
    Q2,
    SINGLET,
    WEIGHTS,
    FactorTable,
    Measurements,
    Settings,
    Sweep,
)
from magloc_core.model.setup import Readout
from magloc_core.physics.conditions import field_conditions
from magloc_core.physics.filters import qubit_timing
from magloc_core.physics.values import Values, stacked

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


def own_decay(
    values: Values, coherence: Array, durations_s: Sequence[Array], pulses: Sequence[Array]
) -> Array:
    """−ln of each coherence with no sample, (rows, trials), from each qubit's time and pulses."""
    scales = stacked(values("readout", f"normalisation_{name}") for name in COHERENCES)
    exponent = -np.log(scales)[coherence]
    for qubit in (0, 1):
        if values.has("qubits", qubit, "t2_us"):
            t2_us, power, growth = (
                values("qubits", qubit, name) for name in ("t2_us", "t2_exponent", "t2_growth")
            )
            time_us = (
                1e6 * durations_s[qubit][:, None] / np.maximum(pulses[qubit], 1)[:, None] ** growth
            )
            # Two powers, since rows and trials are each far fewer than their pairs.
            own = np.abs(WEIGHTS[coherence, qubit, None]) * time_us**power
            exponent = exponent + own * t2_us**-power
    return exponent


def decay_exponents(values: Values, settings: Settings) -> Array:
    pulses = [qubit_timing(settings, qubit)[0] for qubit in (1, 2)]
    return own_decay(values, settings.coherence, [1e-9 * settings.duration_ns] * 2, pulses)


def coherence_of(exponent: Array) -> Array:
    """From the sum of the decay's exponent and every line's χ."""
    return np.exp(-np.clip(exponent, -30, 300))


def shot_variance(readout: Readout, coherence: Array, value: Array, contrast: Array) -> Array:
    """The variance that one shot gives a normalised coherence: projection and readout noise."""
    two_qubit = readout.noise_factor**4 * (1 if readout.initial_state == "bell" else 4)
    second_moment = np.where(coherence >= GHZ, two_qubit, readout.noise_factor**2) / contrast**2
    # The floor keeps an ideal readout of a fully coherent state from claiming no error at all.
    return np.asarray(np.maximum(second_moment - np.minimum(value**2, 1), 1e-3))


def row_variance(experiment: Experiment, settings: Settings, value: Array) -> Array:
    """`shot_variance` with the contrast that each row's field leaves."""
    contrast = field_conditions(experiment).contrast_of(settings.field - 1, settings.coherence)
    return shot_variance(experiment.readout, settings.coherence, value, contrast)


def shots_of(readout: Readout, settings: Settings) -> Array:
    return np.where(settings.shots > 0, settings.shots, readout.shots)


def standard_errors(experiment: Experiment, settings: Settings, value: Array) -> Array:
    shots = shots_of(experiment.readout, settings)
    return np.sqrt(row_variance(experiment, settings, value) / shots)


def shot_time_s(readout: Readout, duration_ns: Array) -> Array:
    return 1e-9 * duration_ns + 1e-6 * readout.overhead_us


def lab_times_s(readout: Readout, settings: Settings) -> Array:
    return np.asarray(shots_of(readout, settings) * shot_time_s(readout, settings.duration_ns))


def total_lab_time_s(experiment: Experiment, measurements: Measurements) -> float:
    """The time that the coherences and sweeps took. Factors alone do not say."""
    total = 0.0
    for part in measurements.parts:
        if not isinstance(part, FactorTable):
            settings = part.settings(part.tau_ns) if isinstance(part, Sweep) else part.settings
            total += float(lab_times_s(experiment.readout, settings).sum())
    return total
