"""The paper's own solver, as a yardstick: 100 random starts of Levenberg–Marquardt per triplet.

It has what a careful reader would give it: plain-float arithmetic, which for one point is several
times quicker than NumPy's, SciPy's leanest route to MINPACK, residuals scaled to the data, and
tolerances that doubles can meet.
"""

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.experiment import Experiment
from magloc_core.model.geometry import length
from magloc_core.physics.factors import factor_scales

Triple = Sequence[float]


def _dipole(point: Triple, qubit: Triple, axis: Triple) -> Triple:
    x, y, z = point[0] - qubit[0], point[1] - qubit[1], point[2] - qubit[2]
    r2 = x * x + y * y + z * z
    along, size = 3 * (x * axis[0] + y * axis[1] + z * axis[2]) / r2, 1 / (r2 * math.sqrt(r2))
    return (axis[0] - along * x) * size, (axis[1] - along * y) * size, (axis[2] - along * z) * size


def _factors(point: Triple, qubits: Sequence[Triple], axes: Sequence[Triple], b: Triple) -> Triple:
    (x1, y1, z1), (x2, y2, z2) = (
        _dipole(point, qubits[0], axes[0]),
        _dipole(point, qubits[1], axes[1]),
    )
    along1, along2 = b[0] * x1 + b[1] * y1 + b[2] * z1, b[0] * x2 + b[1] * y2 + b[2] * z2
    return (
        x1 * x1 + y1 * y1 + z1 * z1 - along1 * along1,
        x2 * x2 + y2 * y2 + z2 * z2 - along2 * along2,
        x1 * x2 + y1 * y2 + z1 * z2 - along1 * along2,
        b[0] * (y1 * z2 - z1 * y2) + b[1] * (z1 * x2 - x1 * z2) + b[2] * (x1 * y2 - y1 * x2),
    )


def paper_method(
    experiment: Experiment, eta: Array, rng: np.random.Generator, starts: int = 100
) -> Array:
    """The roots, shape (roots, 3), that every triplet of every field shares. Dipole law only."""
    from scipy.optimize import root

    qubits, axes = experiment.qubit_positions_nm.tolist(), experiment.qubit_axes.tolist()
    low, high = experiment.box_nm
    same = 1e-5 * experiment.separation_nm

    def residuals(point: Array, b: Triple, terms: list[tuple[int, float, float]]) -> list[float]:
        factors = _factors(point.tolist(), qubits, axes, b)
        return [(factors[k] - measured) / scale for k, measured, scale in terms]

    shared: Array | None = None
    for b, measured, scales in zip(
        experiment.field_directions.tolist(), eta.tolist(), factor_scales(eta).tolist(), strict=True
    ):
        for triplet in combinations(range(4), 3):
            terms = [(k, measured[k], scales[k]) for k in triplet]
            fits = [
                root(residuals, start, (b, terms), method="lm")
                for start in rng.uniform(low, high, (starts, 3))
            ]
            roots = np.array([fit.x for fit in fits if fit.fun @ fit.fun < 1e-16]).reshape(-1, 3)
            roots = roots[((roots >= low) & (roots <= high)).all(axis=1)]
            shared = (
                roots
                if shared is None
                else shared[(length(shared[:, None] - roots) < same).any(axis=1)]
            )
    assert shared is not None
    is_first = ~np.tril(length(shared[:, None] - shared) < same, -1).any(axis=1)
    return np.asarray(shared[is_first])
