"""The exact quantum result for N independent spins-½."""

from collections.abc import Sequence

import numpy as np

from magloc_core.model.basics import Array, InputError
from magloc_core.model.experiment import Experiment
from magloc_core.model.geometry import cross, dot, length
from magloc_core.physics.coupling import law_of
from magloc_core.physics.filters import PulseTrain
from magloc_core.physics.sensor import sensor_of
from magloc_core.physics.sequence import pulse_responses
from magloc_core.physics.spins import precession_rates, single_spin_coupling, windowed_line_nodes
from magloc_core.physics.trains import TrainModel
from magloc_core.physics.values import Values

_LORENTZIAN_LOBES = 12  # of the filter on either side; more follow the tails further, at a cost
_BLOCK = 20_000  # pairs of a frequency and an interval at a time, which bounds the memory
#: Each qubit's Sz in ↑↑, ↑↓, ↓↑ and ↓↓.
_QUBIT_STATES = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) / 2
#: The two states of each coherence. A qubit that takes no part stays ↑.
_STATE_PAIRS = np.array([[0, 2], [0, 1], [0, 3], [1, 2]])


def has_quantum_result(experiment: Experiment) -> bool:
    return all(source.spin_j == 0.5 and source.is_point for source in experiment.sources)


def quantum_coherences(
    experiment: Experiment, field_index: int, trains: Sequence[PulseTrain]
) -> Array:
    """[½ Tr(U_a† U_b)]^N for q1, q2, GHZ and singlet, times what decay and surface leave.

    a and b are the two qubit states of a coherence. While qubit q is in the state s_q = ±½, one
    spin turns about the vector

        Ω b + A Σ_q [s_q f_q(t) g_q + ḡ_q]        A = ±(μ0/4π) ħ |γe γ|, with the sign of Ω

    in rad/s, and U is the product of those rotations. ḡ is the coupling to the mean of an NV's two
    levels, and 0 for an ideal qubit. g_q includes what pulses of finite length leave of it.

    The trace is averaged over the line shape as 1 − Σ weight × (1 − ½ Tr), so that the tails that
    the nodes leave out take nothing. It is clipped to ±1, and raised to the power N, which is
    rounded to a whole number of at least 1. Sources multiply. The result has the shape (4,).
    """
    if not has_quantum_result(experiment):
        raise InputError("the exact quantum result is for point sources of spins with J = ½")
    edges = np.unique(np.concatenate([train.edges_s for train in trains]))
    widths = np.diff(edges)
    middles = (edges[1:] + edges[:-1]) / 2
    signs = np.column_stack([train.sign_at(middles) for train in trains])
    result = TrainModel(experiment, field_index).without_sources(trains)
    values = Values(experiment)
    law = law_of(experiment.coupling)
    sensor = sensor_of(values, [field_index])
    # An NV's two levels are not opposite, and their mean shifts the nucleus's precession.
    is_spin_1 = np.array(sensor.is_spin_1)[:, None]
    levels = sensor.levels
    only = np.s_[0, ..., 0]  # the sensor's one field and one trial, which leaves (2 qubits, 3)
    means = is_spin_1 * (levels.spin_0 + levels.spin_minus)[only] / 2
    for source in experiment.sources:
        offsets_nm = source.position_nm - experiment.qubit_positions_nm
        rate = precession_rates(experiment, source)[field_index]
        coupling = np.sign(rate) * single_spin_coupling(source)
        moments = sensor.moments[only] * pulse_responses(values, np.array([rate]))
        # (intervals, 4 qubit states, 2 qubits) @ (2 qubits, 3)
        from_qubits = coupling * (signs[:, None, :] * _QUBIT_STATES) @ law.g(offsets_nm, moments)
        from_qubits += coupling * law.g(offsets_nm, means).sum(axis=0)
        detunings, weights = windowed_line_nodes(
            source.linewidth_kHz, source.line, duration_s=edges[-1], lobes=_LORENTZIAN_LOBES
        )
        lost = np.zeros(len(_STATE_PAIRS))
        block_count = 1 + len(detunings) * len(widths) // _BLOCK
        for block in np.array_split(np.arange(len(detunings)), block_count):
            precession = np.outer(rate + detunings[block], experiment.field_directions[field_index])
            # The axes are (intervals, 4 qubit states, frequencies, 3).
            rotations = (from_qubits[:, :, None] + precession) * widths[:, None, None, None]
            quaternions = _composed(rotations)
            half_traces = dot(quaternions[_STATE_PAIRS[:, 0]], quaternions[_STATE_PAIRS[:, 1]])
            lost += (1 - half_traces) @ weights[block]
        result = result * np.clip(1 - lost, -1, 1) ** float(max(1, round(source.spins)))
    return result


def _composed(rotation_vectors: Array) -> Array:
    """The unit quaternion (..., 4) of rotations (steps, ..., 3) that are applied in order.

    A rotation vector θ n, in radians, has (s, v) = (cos θ/2, n sin θ/2). A later rotation 2 after
    an earlier one 1 gives

        s = s₂ s₁ − v₂·v₁        v = s₂ v₁ + s₁ v₂ + v₂ × v₁

    ½ Tr(U_a† U_b) is the scalar product of two quaternions.
    """
    angle = length(rotation_vectors)[..., None]
    scalar = np.cos(angle / 2)
    vector = rotation_vectors * np.sinc(angle / (2 * np.pi)) / 2  # np.sinc(x) is sin(πx)/(πx)
    # Neighbours are multiplied in pairs, which halves their number in each pass.
    while len(scalar) > 1:
        paired = len(scalar) // 2 * 2
        early = slice(0, paired, 2)
        late = slice(1, paired, 2)
        s = scalar[late] * scalar[early] - dot(vector[late], vector[early])[..., None]
        v = scalar[late] * vector[early] + scalar[early] * vector[late]
        v += cross(vector[late], vector[early])
        scalar = np.concatenate([s, scalar[paired:]])
        vector = np.concatenate([v, vector[paired:]])
    return np.concatenate([scalar[0], vector[0]], axis=-1)
