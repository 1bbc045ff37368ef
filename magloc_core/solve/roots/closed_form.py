"""Every solution of the dipole law in two fields, by algebra. docs/physics.md derives it.

Vectors here have their components on the first axis, which NumPy runs through fastest.
"""

from functools import lru_cache

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.geometry import cross, length, normal_pair, unit

PARALLEL_SINE = 1e-6
_SIGNS = np.array([[-1.0], [1.0]])


def widest_pair(directions: Array) -> tuple[int, int] | None:
    """The two field directions nearest to a right angle, or None if all are parallel."""
    if len(directions) < 2:
        return None
    if len(directions) == 2 and abs(directions[0] @ directions[1]) < 0.999:
        return 0, 1
    sines = length(cross(directions[:, None], directions[None]))
    first, second = np.unravel_index(sines.argmax(), sines.shape)
    return (int(first), int(second)) if sines.max() > PARALLEL_SINE else None


def _unit_pair(x: Array, y: Array) -> tuple[Array, Array]:
    size = np.sqrt(x * x + y * y) + 1e-150
    return x / size, y / size


def coupling_roots(directions: Array, eta: Array) -> Array:
    """The couplings that give factors (sources, 2, 4) in two fields (2, 3).

    Shape (3 components, 2 qubits, 2 roots, sources). The negative of each root is one too.
    """
    eta = np.ascontiguousarray(eta.transpose(2, 1, 0))
    sizes = np.sqrt(np.maximum(eta[:2], 0))  # (qubit, field, source)
    per_qubit = np.maximum(sizes / (np.maximum(sizes[:, :1], sizes[:, 1:]) + 1e-150), 1e-9)
    (a1, b1), (a2, b2) = per_qubit
    cos, sin = _unit_pair(eta[2], eta[3])
    # With both η_anti zero the equations below vanish; a nudge keeps their limit.
    sin = np.where(np.abs(sin).max(axis=0) < 1e-7, 1e-7, sin)
    # g_q·normal agrees between the fields: A u = B v, for the unit vectors u and v of their phases.
    det_b = -b1 * b2 * sin[1]
    m11, m21 = -b2 * sin[1] * a1, a2 * b1 * cos[0] - a1 * b2 * cos[1]
    m22 = -a2 * b1 * sin[0]  # M = adj(B) A is lower triangular
    q11, q12, q22 = m11**2 + m21**2 - det_b**2, m21 * m22, m22**2 - det_b**2
    # uᵀQu = 0. Of each root's two equivalent forms, take the one without cancellation.
    spread = np.sqrt(np.maximum(q12**2 - q11 * q22, 0))
    big = -q12 - np.copysign(spread, q12)
    u_cos, u_sin = _unit_pair(np.stack([big, q22]), np.stack([q11, big]))
    flip = np.where(det_b < 0, -1.0, 1.0)
    v_cos, v_sin = _unit_pair(flip * m11 * u_cos, flip * (m21 * u_cos + m22 * u_sin))
    parts = np.empty((3, 2, *u_cos.shape))
    parts[:, 0] = (
        (sizes[0, 0] * u_cos + sizes[0, 1] * v_cos) / 2,
        sizes[0, 0] * u_sin,
        sizes[0, 1] * v_sin,
    )
    parts[:, 1] = (
        (
            sizes[1, 0] * (u_cos * cos[0] - u_sin * sin[0])
            + sizes[1, 1] * (v_cos * cos[1] - v_sin * sin[1])
        )
        / 2,
        sizes[1, 0] * (u_sin * cos[0] + u_cos * sin[0]),
        sizes[1, 1] * (v_sin * cos[1] + v_cos * sin[1]),
    )
    return np.asarray((_to_lab(directions.tobytes()) @ parts.reshape(3, -1)).reshape(parts.shape))


def dipole_offsets(g: Array, moments: Array) -> Array:
    """The offsets r with dipole(r) = +g and −g, each up to its sign.

    For g (3, 2 qubits, n) and the qubits' moments (2, 3). Shape (2 qubits, 3, 2 signs, n).
    """
    frames, sizes = _frames_of(moments.tobytes())
    x, y, along = (frames / sizes @ g.swapaxes(0, 1)).swapaxes(0, 1)[:, :, None]
    across = np.sqrt(x * x + y * y)
    size2 = across**2 + along**2 + 1e-290
    against = _SIGNS * along
    r3 = (np.sqrt(along**2 + 8 * size2) + against) / (2 * size2)
    # ψ is twice the angle between r and the axis; its half comes from the better conditioned form.
    cos_psi, sin_psi = _unit_pair(against * r3 - 0.5, _SIGNS * across * r3)
    near_axis = cos_psi > 0
    cos, sin = _unit_pair(
        np.where(near_axis, 1 + cos_psi, sin_psi), np.where(near_axis, sin_psi, 1 - cos_psi)
    )
    x, y = _unit_pair(np.where(across > 0, x, 1.0), y)
    local = np.stack([sin * x, sin * y, cos], axis=1) * np.cbrt(r3)[:, None]
    return (frames.swapaxes(1, 2) @ local.reshape(2, 3, -1)).reshape(local.shape)


@lru_cache(maxsize=16)
def _frames_of(moments: bytes) -> tuple[Array, Array]:
    """For each qubit a frame whose last axis is its moment, and that moment's size."""
    vectors = np.frombuffer(moments).reshape(2, 3) + 1e-30
    frames = np.array([np.vstack([normal_pair(axis), axis]) for axis in unit(vectors)])
    return frames, length(vectors)[:, None, None]


@lru_cache(maxsize=16)
def _to_lab(directions: bytes) -> Array:
    """From components along b1 × b2, and across it in each field's plane."""
    fields = np.frombuffer(directions).reshape(2, 3)
    normal = unit(cross(fields[0], fields[1]))
    return np.linalg.inv(np.vstack([normal, cross(fields, normal)]))


def offset_roots(directions: Array, moments: Array, eta: Array) -> tuple[Array, Array]:
    """The four pairs of vectors from each qubit to the source, each vector up to its sign.

    Both have the shape (3, 4, sources).
    """
    g = coupling_roots(directions, eta).reshape(3, 2, -1)
    first, second = dipole_offsets(g, moments).reshape(2, 3, 4, -1)
    return first, second
