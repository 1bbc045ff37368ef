"""Every solution of the dipole law in two fields, by algebra. docs/physics.md derives it.

Vectors here have their components on the first axis, which NumPy runs through fastest.
"""

from functools import lru_cache

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.geometry import cross, length, normal_pair, unit
from magloc_core.solve.inference.statistics import TINY_ROOT

PARALLEL_SINE = 1e-6  # fields at an angle with a smaller sine count as parallel
_CLEARLY_APART_COSINE = 0.999  # two fields more than 2.6° apart need no cross product to tell
#: The equations vanish where a coupling does, or both η_anti. These floors keep their limit.
_LEAST_RELATIVE_SIZE = 1e-9
_LEAST_SINE = 1e-7
_SIGNS = np.array([[-1.0], [1.0]])  # they turn a and c into −a and −c, for +g and then for −g
_LEAST_SQUARE = 1e-290  # of g, in nm⁻⁶; it keeps the offset finite where g is zero


def widest_pair(directions: Array) -> tuple[int, int] | None:
    """The two field directions nearest to a right angle, or None if all are parallel."""
    if len(directions) < 2:
        return None
    if len(directions) == 2 and abs(directions[0] @ directions[1]) < _CLEARLY_APART_COSINE:
        return 0, 1
    sines = length(cross(directions[:, None], directions[None]))
    first, second = np.unravel_index(sines.argmax(), sines.shape)
    return (int(first), int(second)) if sines.max() > PARALLEL_SINE else None


def _unit_pair(x: Array, y: Array) -> tuple[Array, Array]:
    """The cosine and the sine of the angle of each vector (x, y). A zero vector gives (0, 0)."""
    size = np.sqrt(x * x + y * y) + TINY_ROOT
    return x / size, y / size


def coupling_roots(directions: Array, eta: Array) -> Array:
    """The couplings g, in nm⁻³, that give factors (sources, 2, 4) in two fields (2, 3).

    Shape (3 components, 2 qubits, 2 roots, sources). The negative of each root is one too.

    In the plane normal to each field, write g⊥ as a complex number whose real axis is along
    b1 × b2. Its length is √η11 or √η22, and g2⊥ leads g1⊥ by the angle δ of η_sym + i η_anti.
    That leaves the phase of g1⊥ in each field, which `_phases` finds.

    With those phases u and v, and δ1 and δ2 in the two fields:

        field 1:  g1⊥ = √η11 exp(iu)      g2⊥ = √η22 exp(i (u + δ1))
        field 2:  g1⊥ = √η11 exp(iv)      g2⊥ = √η22 exp(i (v + δ2))

    `_to_lab` turns the real part and the two imaginary parts into x, y and z. A negative η11 or η22
    counts as 0. If |sin δ| is below `_LEAST_SINE` in both fields, it is set to that.
    """
    eta = np.ascontiguousarray(eta.transpose(2, 1, 0))  # (factor, field, source)
    sizes = np.sqrt(np.maximum(eta[:2], 0))  # |g⊥|, with the axes (qubit, field, source)
    eta_sym, eta_anti = eta[2:]
    cos, sin = _unit_pair(eta_sym, eta_anti)  # of δ, with the axes (field, source)
    sin = np.where(np.abs(sin).max(axis=0) < _LEAST_SINE, _LEAST_SINE, sin)
    (u_cos, u_sin), (v_cos, v_sin) = _phases(sizes, cos, sin)
    # The components are the real part, averaged over the fields, and each field's imaginary part.
    parts = np.empty((3, 2, *u_cos.shape))
    (a1, b1), (a2, b2) = sizes  # a_q and b_q are |g_q⊥| in the first and the second field
    (cos_1, cos_2), (sin_1, sin_2) = cos, sin
    parts[:, 0] = ((a1 * u_cos + b1 * v_cos) / 2, a1 * u_sin, b1 * v_sin)
    real_in_field_1 = a2 * (u_cos * cos_1 - u_sin * sin_1)
    real_in_field_2 = b2 * (v_cos * cos_2 - v_sin * sin_2)
    parts[:, 1] = (
        (real_in_field_1 + real_in_field_2) / 2,
        a2 * (u_sin * cos_1 + u_cos * sin_1),
        b2 * (v_sin * cos_2 + v_cos * sin_2),
    )
    return np.asarray((_to_lab(directions.tobytes()) @ parts.reshape(3, -1)).reshape(parts.shape))


def _phases(
    sizes: Array, cos: Array, sin: Array
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The unit vectors u and v of the phase of g1⊥ in the two fields, each as (cosine, sine).

    Let a_q and b_q be |g_q⊥| in the first and the second field. Each qubit's real part is the same
    component of g in both fields, so A u = B v, with

        A = [[a1, 0], [a2 cos δ1, −a2 sin δ1]]        B = [[b1, 0], [b2 cos δ2, −b2 sin δ2]]

    Then v = M u / det B, with M = adj(B) A. Its unit length gives the quadratic uᵀQu = 0, with
    Q = MᵀM − (det B)². The arrays that are returned have the shape (2 roots, sources).

    With w = −q12 − sign(q12) √(q12² − q11 q22), the roots are u ∝ (w, q11) and u ∝ (q22, w). This
    form has no cancellation. Noise can make the discriminant negative, and then it is taken as
    zero. `sizes` has the axes (qubit, field, source), and the cosine and sine of δ have the last
    two.
    """
    # Each qubit's equation may be scaled freely, so its larger coupling is made 1.
    larger = np.maximum(sizes[:, :1], sizes[:, 1:]) + TINY_ROOT
    (a1, b1), (a2, b2) = np.maximum(sizes / larger, _LEAST_RELATIVE_SIZE)
    (cos_1, cos_2), (sin_1, sin_2) = cos, sin
    det_b = -b1 * b2 * sin_2
    m11 = -b2 * sin_2 * a1
    m21 = a2 * b1 * cos_1 - a1 * b2 * cos_2
    m22 = -a2 * b1 * sin_1  # and m12 is zero
    q11 = m11**2 + m21**2 - det_b**2
    q12 = m21 * m22
    q22 = m22**2 - det_b**2
    root_of_discriminant = np.sqrt(np.maximum(q12**2 - q11 * q22, 0))
    w = -q12 - np.copysign(root_of_discriminant, q12)
    u_cos, u_sin = _unit_pair(np.stack([w, q22]), np.stack([q11, w]))
    sign = np.where(det_b < 0, -1.0, 1.0)
    return (u_cos, u_sin), _unit_pair(sign * m11 * u_cos, sign * (m21 * u_cos + m22 * u_sin))


def dipole_offsets(g: Array, moments: Array) -> Array:
    """The offsets r, in nm, with dipole(r) = +g and −g, each up to its sign.

    For g (3, 2 qubits, n) and the qubits' moments (2, 3). Shape (2 qubits, 3, 2 signs, n).

    It inverts g = (n − 3 (n·r̂) r̂) / r³. Let a = g·n, let c be the length of g across n, and let ψ
    be twice the angle from n to r, towards that part of g. Then

        r³ = (√(a² + 8g²) − a) / 2g²        (3/2) cos ψ = −a r³ − 1/2        (3/2) sin ψ = −c r³

    Here n has unit length, and g is divided by the moment's size. For −g, both a and c change sign.
    With ĉ the direction of g across n, the offset is r (sin(ψ/2) ĉ + cos(ψ/2) n). If g lies along
    n, the frame's first axis serves as ĉ.
    """
    frames, sizes = _frames_of(moments.tobytes())
    # These are g's components in each qubit's frame, per unit moment: (qubit, 1 for the signs, n).
    x, y, along = (frames / sizes @ g.swapaxes(0, 1)).swapaxes(0, 1)[:, :, None]
    across = np.sqrt(x * x + y * y)
    g_squared = across**2 + along**2 + _LEAST_SQUARE
    minus_a = _SIGNS * along
    r3 = (np.sqrt(along**2 + 8 * g_squared) + minus_a) / (2 * g_squared)
    cos_psi, sin_psi = _unit_pair(minus_a * r3 - 0.5, _SIGNS * across * r3)
    # tan(ψ/2) is sin ψ / (1 + cos ψ) or (1 − cos ψ) / sin ψ. Take the one without cancellation.
    near_axis = cos_psi > 0
    cos_half, sin_half = _unit_pair(
        np.where(near_axis, 1 + cos_psi, sin_psi), np.where(near_axis, sin_psi, 1 - cos_psi)
    )
    x, y = _unit_pair(np.where(across > 0, x, 1.0), y)
    local = np.stack([sin_half * x, sin_half * y, cos_half], axis=1) * np.cbrt(r3)[:, None]
    return (frames.swapaxes(1, 2) @ local.reshape(2, 3, -1)).reshape(local.shape)


@lru_cache(maxsize=16)
def _frames_of(moments: bytes) -> tuple[Array, Array]:
    """For each qubit a frame whose last axis is its moment, and that moment's size."""
    vectors = np.frombuffer(moments).reshape(2, 3) + 1e-30
    frames = np.array([np.vstack([normal_pair(axis), axis]) for axis in unit(vectors)])
    return frames, length(vectors)[:, None, None]


@lru_cache(maxsize=16)
def _to_lab(directions: bytes) -> Array:
    """The matrix that gives g from its components along e = b1 × b2 (normalised), b1 × e and
    b2 × e.
    """
    fields = np.frombuffer(directions).reshape(2, 3)
    normal = unit(cross(fields[0], fields[1]))
    return np.linalg.inv(np.vstack([normal, cross(fields, normal)]))


def offset_roots(directions: Array, moments: Array, eta: Array) -> tuple[Array, Array]:
    """The four pairs of vectors from each qubit to the source, in nm, each vector up to its sign.

    For two fields (2, 3), the qubits' moments (2, 3) and factors (sources, 2, 4) in nm⁻⁶. Both
    results have the shape (3, 4, sources).
    """
    g = coupling_roots(directions, eta).reshape(3, 2, -1)
    first, second = dipole_offsets(g, moments).reshape(2, 3, 4, -1)
    return first, second
