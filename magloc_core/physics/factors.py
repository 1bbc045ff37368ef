"""The four attenuation factors: η11, η22, η_sym and η_anti, in nm⁻⁶."""

import numpy as np
from numpy.typing import ArrayLike

from magloc_core.model.basics import Array
from magloc_core.model.experiment import Experiment
from magloc_core.model.geometry import cross, dot
from magloc_core.physics.coupling import law_of


def couplings(experiment: Experiment, positions_nm: ArrayLike) -> Array:
    """Both qubits' g for sources at (..., 3). Shape (..., 2, 3)."""
    offsets = np.asarray(positions_nm, dtype=float)[..., None, :] - experiment.qubit_positions_nm
    return law_of(experiment.coupling).g(offsets, experiment.qubit_axes)


def factors_of(g: Array, direction: Array) -> Array:
    """|Pg1|², |Pg2|², Pg1·Pg2 and b·(g1×g2), for g (..., 2, 3) and unit fields b (..., 3)."""
    # b × g is Pg turned by a quarter, and loses no digits when g lies close to b.
    first, second = cross(direction, g[..., 0, :]), cross(direction, g[..., 1, :])
    anti = dot(first, g[..., 1, :])
    return np.stack([dot(first, first), dot(second, second), dot(first, second), anti], axis=-1)


def attenuation_factors(experiment: Experiment, positions_nm: ArrayLike) -> Array:
    """The factors, in nm⁻⁶, of sources at (..., 3) in every field. Shape (..., fields, 4)."""
    g = couplings(experiment, positions_nm)
    return factors_of(g[..., None, :, :], experiment.field_directions)


def factor_forms(directions: Array) -> Array:
    """Symmetric matrices M, shape (fields, 4, 6, 6), with η = Gᵀ M G for G = (g1, g2)."""
    projector = np.eye(3) - directions[:, :, None] * directions[:, None, :]
    turn = cross(directions[:, None, :], np.eye(3))
    forms = np.zeros((len(directions), 4, 6, 6))
    forms[:, 0, :3, :3] = forms[:, 1, 3:, 3:] = projector
    forms[:, 2, :3, 3:] = forms[:, 2, 3:, :3] = projector / 2
    forms[:, 3, :3, 3:], forms[:, 3, 3:, :3] = turn / 2, -turn / 2
    return forms


def factor_scales(eta: Array) -> Array:
    """The natural size of each factor in (..., fields, 4), above zero even where one vanishes."""
    local = np.abs(eta[..., :2])
    floor = 1e-12 * local.max(axis=(-1, -2), keepdims=True) + 1e-150
    local = local + 0.01 * local.max(axis=-2, keepdims=True) + floor
    shared = np.sqrt(local[..., :1]) * np.sqrt(local[..., 1:])
    return np.concatenate([local, shared, shared], axis=-1)
