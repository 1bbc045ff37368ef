"""The exact quantum result for N independent spins-½."""

from collections.abc import Sequence

import numpy as np

from magloc_core.model.basics import Array, InputError
from magloc_core.model.experiment import Experiment
from magloc_core.model.geometry import cross, dot, length
from magloc_core.physics.coherence import train_baselines
from magloc_core.physics.factors import couplings
from magloc_core.physics.filters import PulseTrain
from magloc_core.physics.spins import line_nodes, precession_rates, single_spin_coupling

_QUBIT_STATES = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) / 2
#: The two states of each coherence. A qubit that takes no part stays ↑.
_STATE_PAIRS = np.array([[0, 2], [0, 1], [0, 3], [1, 2]])


def quantum_coherences(
    experiment: Experiment, field_index: int, trains: Sequence[PulseTrain]
) -> Array:
    """[½ Tr(U_a† U_b)]^N for q1, q2, GHZ and singlet, times the qubits' own decay."""
    edges = np.unique(np.concatenate([train.edges_s for train in trains]))
    widths, middles = np.diff(edges), (edges[1:] + edges[:-1]) / 2
    signs = np.column_stack([train.sign_at(middles) for train in trains])
    result = train_baselines(experiment, trains)
    for source in experiment.sources:
        if source.spin_j != 0.5:
            raise InputError("the exact quantum result is for spins with J = ½")
        g = couplings(experiment, source.position_nm or experiment.true_position_nm)
        from_qubits = single_spin_coupling(source) * (signs[:, None, :] * _QUBIT_STATES) @ g
        overlap = np.zeros(4)
        for offset, weight in zip(*line_nodes(source.linewidth_kHz, edges[-1]), strict=True):
            rate = precession_rates(experiment, source)[field_index] + offset
            rates = from_qubits + rate * experiment.field_directions[field_index]
            turns = _composed(rates * widths[:, None, None])
            overlap += weight * dot(turns[_STATE_PAIRS[:, 0]], turns[_STATE_PAIRS[:, 1]])
        result = result * np.clip(overlap, -1, 1) ** float(max(1, round(source.spins)))
    return result


def _composed(rotation_vectors: Array) -> Array:
    """The unit quaternions of rotations (steps, ..., 3) applied in order.

    ½ Tr(U_a† U_b) is the scalar product of two of them.
    """
    angle = length(rotation_vectors)[..., None]
    scalar, vector = np.cos(angle / 2), rotation_vectors * np.sinc(angle / (2 * np.pi)) / 2
    while len(scalar) > 1:
        paired = len(scalar) // 2 * 2
        early, late = slice(0, paired, 2), slice(1, paired, 2)
        s = scalar[late] * scalar[early] - dot(vector[late], vector[early])[..., None]
        v = scalar[late] * vector[early] + scalar[early] * vector[late]
        v += cross(vector[late], vector[early])
        scalar, vector = np.concatenate([s, scalar[paired:]]), np.concatenate([v, vector[paired:]])
    return np.concatenate([scalar[0], vector[0]], axis=-1)
