"""A molecule as an even ellipsoid: a ball stretched by exp(S), with S symmetric and traceless."""

from itertools import combinations, product

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.geometry import unit
from magloc_core.model.sample import PROTONS_PER_NM3, SHAPE_COMPONENTS

_GOLDEN = (1 + np.sqrt(5)) / 2
_SIGNS = list(product((1, -1), repeat=2))
_ICOSAHEDRON = unit([np.roll([0, a, b * _GOLDEN], k) for a, b in _SIGNS for k in range(3)])
_DODECAHEDRON = unit(
    [np.roll([0, a * _GOLDEN, b / _GOLDEN], k) for a, b in _SIGNS for k in range(3)]
    + list(product((1, -1), repeat=3))
)
#: Nodes and weights that integrate over the unit ball, by the degree up to which they are exact.
_RULES = {
    5: (np.vstack([np.zeros(3), np.sqrt(5 / 7) * _ICOSAHEDRON]), np.array([0.16, *[0.07] * 12])),
    7: (
        np.vstack([np.zeros(3), np.sqrt(5 / 9) * _ICOSAHEDRON, _DODECAHEDRON]),
        np.array([16 / 175, *[81 / 1400] * 12, *[3 / 280] * 20]),
    ),
}
#: exp(S) is the Taylor series of exp(S/2³) to the fifth power, squared three times. For |S| ≤ 1
#: that is good to 1e-7.
_SQUARINGS = 3
_TERMS = 5


def _shape_basis() -> Array:
    """Five symmetric, traceless matrices with Tr(A B) = δ_AB. Shape (5, 3, 3)."""
    basis = np.zeros((SHAPE_COMPONENTS, 3, 3))
    basis[0] = np.diag([1, -1, 0]) / np.sqrt(2)
    basis[1] = np.diag([-1, -1, 2]) / np.sqrt(6)
    for index, (row, column) in enumerate(combinations(range(3), 2), 2):
        basis[index, row, column] = basis[index, column, row] = np.sqrt(0.5)
    return basis


_BASIS = _shape_basis()


def stretches(shape: Array) -> Array:
    """exp(S), (trials, 3, 3), from S's orthonormal components (5, trials).

    With A = S / 2^_SQUARINGS, Horner's rule sums exp(A) ≈ 1 + A (1 + A/2 (1 + … A/_TERMS)), and
    squaring that _SQUARINGS times gives exp(S). SciPy's `expm` would cost its slow import.
    """
    small = np.tensordot(shape.T, _BASIS, 1) / 2**_SQUARINGS
    result = np.eye(3) + small / _TERMS
    for term in range(_TERMS - 1, 0, -1):
        result = np.eye(3) + small @ result / term
    for _ in range(_SQUARINGS):
        result = result @ result
    return result


def ellipsoid_rule(radius_nm: Array, shape: Array, degree: int) -> tuple[Array, Array]:
    """A cubature rule for the mean over an ellipsoid, exact for polynomials of degree 5 or 7.

    It gives the offsets R exp(S) x_k from the centre in nm, (3, nodes, trials), and their weights,
    which add up to 1. The x_k are the unit ball's nodes. An empty `shape` means a ball.
    """
    nodes, weights = _RULES[degree]
    if not len(shape):
        return nodes.T[..., None] * radius_nm, weights
    stretched = (stretches(shape).reshape(-1, 3) @ nodes.T).reshape(-1, 3, len(nodes))
    return np.ascontiguousarray(stretched.transpose(1, 2, 0)) * radius_nm, weights


def packed_radius_nm(spins: float) -> float:
    """The radius (3N / 4πρ)^⅓ of a ball of N nuclei, at the density ρ of protons in a protein."""
    return float(np.cbrt(3 * spins / (4 * np.pi * PROTONS_PER_NM3)))
