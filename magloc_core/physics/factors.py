"""The second link: spins at some places give η11, η22, η_sym and η_anti, in nm⁻⁶, in each field."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from magloc_core.model.basics import Array
from magloc_core.model.experiment import Experiment
from magloc_core.model.geometry import unit
from magloc_core.physics.coupling import Law, dipole_components, law_of
from magloc_core.physics.sensor import (
    Sensor,
    moments_of,
    qubit_positions_nm,
    stated_sensor,
)
from magloc_core.physics.values import Values

_BLOCK = 4096  # points at a time, which keeps the work in the cache
_NEAREST_NM2 = 1e-60  # keeps 1/r⁵ finite on the qubit itself
#: A factor's scale is at least this share of the largest over the fields, so that a field in which
#: it happens to vanish does not get all the weight.
_LEAST_SCALE_SHARE = 0.01
#: These keep a scale above zero if one qubit's factor vanishes in every field, or if all do.
_FLOOR_SHARE = 1e-12
_FLOOR_PER_NM6 = 1e-150


def point_factors(law: Law, sensor: Sensor, offsets_nm: Array) -> Array:
    """The four factors of single spins, in nm⁻⁶.

    Let (u_q, v_q) be the components of qubit q's g in the plane normal to the field. Then

        η11 = u1² + v1²    η22 = u2² + v2²    η_sym = u1 u2 + v1 v2    η_anti = u1 v2 − v1 u2

    `offsets_nm` (2 qubits, 3, ..., trials) lead from each qubit to the spins. The result has the
    shape (fields, 4, ..., trials).

    The three ways to (u, v) give the same numbers, and the first two are quicker where they apply.
    """
    if law.is_dipole and sensor.is_fixed:
        across = _dipole_by_forms(sensor, offsets_nm)
    elif law.is_dipole:
        across = _dipole_across(sensor, offsets_nm)
    else:
        across = _across(law, sensor, offsets_nm)
    # `across` has the axes (fields, qubits, u and v, ..., trials).
    first = across[:, 0]
    second = across[:, 1]
    eta = np.empty((len(across), 4, *across.shape[3:]))
    squares = across * across
    products = first * second
    crossed = first * second[:, ::-1]  # (u1 v2, v1 u2)
    np.add(squares[:, :, 0], squares[:, :, 1], out=eta[:, :2])  # η11 and η22
    np.add(products[:, 0], products[:, 1], out=eta[:, 2])  # η_sym
    np.subtract(crossed[:, 0], crossed[:, 1], out=eta[:, 3])  # η_anti
    return eta


def _dipole_by_forms(sensor: Sensor, offsets_nm: Array) -> Array:
    """Each qubit's g along each field's frame in nm⁻³, for a sensor that all trials share.

    Each component of r⁵ g is a quadratic form Σ_ij Q_ij r_i r_j in the offset, and so is r². One
    matrix product gives all of them, which is quicker than `_dipole_across`. `offsets_nm` has the
    shape (2 qubits, 3, ..., trials), and the result (fields, 2 qubits, 2, ..., trials).
    """
    flat = offsets_nm.reshape(2, 3, -1)
    monomials = (flat[:, :, None] * flat[:, None]).reshape(2, 9, -1)  # (qubits, ij, points)
    sums = _quadratic_forms(sensor) @ monomials  # (qubits, forms, points)
    r2 = sums[:, -1:] + _NEAREST_NM2
    across = sums[:, :-1] * (1 / (r2 * r2 * np.sqrt(r2)))
    return across.reshape(2, -1, 2, *offsets_nm.shape[2:]).swapaxes(0, 1)


@lru_cache(maxsize=64)
def _quadratic_forms(sensor: Sensor) -> Array:
    """The matrices Q, shape (2 qubits, forms, 9). Each field has two forms, and the last is r².

    A symmetric Q has six entries, so the law's values along six unit vectors fix it.
    """
    probes = unit([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0], [0, 1, 1], [1, 0, 1]]).T
    seen = _dipole_across(sensor, np.array([probes, probes])).swapaxes(0, 1).reshape(2, -1, 6)
    from_probes = np.linalg.pinv((probes[:, None] * probes).reshape(9, 6))
    return np.concatenate([seen @ from_probes, np.tile(np.eye(3).ravel(), (2, 1, 1))], axis=1)


def _dipole_across(sensor: Sensor, offsets_nm: Array) -> Array:
    """Each qubit's g along each field's frame, shape (fields, 2 qubits, 2, ..., trials)."""
    own = sensor.moments_across
    return dipole_components(
        of_axis=own.reshape(*own.shape[:3], *[1] * (offsets_nm.ndim - 3), -1),
        of_offset=np.einsum("fci...,qi...->fqc...", sensor.frames, offsets_nm),
        along=np.einsum("fqi...,qi...->fq...", sensor.moments, offsets_nm)[:, :, None],
        r2=np.einsum("qi...,qi...->q...", offsets_nm, offsets_nm)[:, None],
    )


def _across(law: Law, sensor: Sensor, offsets_nm: Array) -> Array:
    """As `_dipole_across`, for any law."""
    moments = sensor.moments.reshape(*sensor.moments.shape[:3], *[1] * (offsets_nm.ndim - 3), -1)
    g = law.g(np.moveaxis(offsets_nm, 1, -1), np.moveaxis(moments, 2, -1))
    return np.einsum("fq...i,fci...->fqc...", g, sensor.frames)


def attenuation_factors(experiment: Experiment, positions_nm: ArrayLike) -> Array:
    """The factors, in nm⁻⁶, of points at (..., 3) in every field. Shape (..., fields, 4).

    Args:
        experiment: The setup.
        positions_nm: Places of the shape (..., 3), in nm.

    Example:
        eta = ml.attenuation_factors(ideal, [[1, 2, 5], [0, 0, 6]])
    """
    return factors_in(experiment, stated_sensor(experiment), positions_nm)


def factors_in(experiment: Experiment, sensor: Sensor, positions_nm: ArrayLike) -> Array:
    """`point_factors` in nm⁻⁶ of a spin at each of (..., 3), in the fields of a sensor.

    The experiment gives the coupling law and the qubits' places. The result has the shape (...,
    fields, 4).
    """
    positions = np.asarray(positions_nm, dtype=float)
    points = np.ascontiguousarray(positions.reshape(-1, 3).T)
    law = law_of(experiment.coupling)
    qubits_nm = qubit_positions_nm(Values(experiment))
    eta = np.empty((points.shape[1], len(sensor.directions), 4))
    for start in range(0, len(eta), _BLOCK):
        block = slice(start, start + _BLOCK)
        eta[block] = point_factors(law, sensor, points[:, block] - qubits_nm).transpose(2, 0, 1)
    return eta.reshape(*positions.shape[:-1], *eta.shape[1:])


def couplings(experiment: Experiment, positions_nm: ArrayLike, field_index: int = 0) -> Array:
    """Both qubits' g in nm⁻³ in one field, for sources at (..., 3). Shape (..., 2, 3)."""
    offsets = np.asarray(positions_nm, dtype=float)[..., None, :] - experiment.qubit_positions_nm
    return law_of(experiment.coupling).g(offsets, moments_of(experiment)[field_index])


def factor_scales(eta: Array) -> Array:
    """The natural size of each factor in (..., fields, 4), above zero even where one vanishes.

    The scales s₁ and s₂ are |η11| and |η22|, each plus _LEAST_SCALE_SHARE of its own largest value
    over the fields, and plus a tiny floor. Both cross terms get √(s₁ s₂), since √(η11 η22) bounds
    them. The result has the shape and the unit of `eta`.
    """
    local = np.abs(eta[..., :2])
    floor = _FLOOR_SHARE * local.max(axis=(-1, -2), keepdims=True) + _FLOOR_PER_NM6
    local = local + _LEAST_SCALE_SHARE * local.max(axis=-2, keepdims=True) + floor
    shared = np.sqrt(local[..., :1]) * np.sqrt(local[..., 1:])
    return np.concatenate([local, shared, shared], axis=-1)
