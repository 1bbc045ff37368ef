"""Starting points for the polish: algebra, directions from a qubit, or the whole box.

All take a problem's `sought` part: the position, and qubit 2 or the spin count if unknown.
"""

from functools import cache

import numpy as np

from magloc_core.model.basics import Array, stream
from magloc_core.model.experiment import QUBIT_2_POSITION, SPINS, Experiment
from magloc_core.model.geometry import even_directions, length
from magloc_core.physics.coupling import law_of
from magloc_core.physics.factors import factor_scales, point_factors
from magloc_core.physics.sensor import moments_of
from magloc_core.solve.inference.problem import Problem
from magloc_core.solve.roots.closed_form import offset_roots, widest_pair

_DIRECTIONS = 1200


def placed(problem: Problem, position_nm: Array, qubit2_nm: Array | None = None) -> Array:
    """Vectors for sources at (points, 3), each with the spin count that suits it best."""
    table = problem.table
    theta = np.tile(problem.start, (len(position_nm), 1))
    theta[:, :3] = position_nm
    if problem.fits_qubit_2 and qubit2_nm is not None:
        basis = table.parameters[QUBIT_2_POSITION].basis
        theta[:, table.columns[QUBIT_2_POSITION]] = (
            qubit2_nm if basis is None else qubit2_nm @ basis
        )
    if problem.fits_spins and len(theta):
        data = problem.observations
        measured = np.sum(data.linear.coefficients * data.factors.of_rows(data.field_index), axis=1)
        weight = 1 / (np.abs(measured) + 0.1 * np.abs(measured).max() + 1e-300)
        sizes = length(problem.forward.attenuations(table.trials(theta)) * weight) + 1e-150
        theta[:, table.columns[SPINS]] += np.log((length(measured * weight) + 1e-150) / sizes)[
            :, None
        ]
    return theta


def shared_moments(experiment: Experiment, field_indices: Array) -> Array:
    """The closed form needs one moment for both fields, so a real NV's two are averaged."""
    return moments_of(experiment)[field_indices].mean(axis=0)


def algebraic_starts(problem: Problem, noisy_copies: int = 0) -> Array:
    """The closed form's roots, for the measured factors and for copies with their noise redrawn.

    Empty unless the law is the dipole's and two fields that are not parallel are complete.
    """
    experiment, estimate = problem.experiment, problem.observations.factors
    complete = np.flatnonzero(estimate.complete)
    directions = experiment.field_directions[estimate.field_index[complete]]
    pair = widest_pair(directions) if experiment.coupling.law == "dipole" else None
    if pair is None:
        return np.empty((0, problem.size))
    rows = complete[list(pair)]
    eta = estimate.solution[rows][None]
    if noisy_copies:
        has_errors = problem.observations.has_errors
        spread = estimate.error[rows] if has_errors else 0.01 * factor_scales(eta)
        eta = np.concatenate([eta, eta + spread * _fixed_noise(noisy_copies)])
        eta[..., :2] = np.abs(eta[..., :2])
    moments = shared_moments(experiment, estimate.field_index[rows])
    roots = offset_roots(directions[list(pair)], moments, eta)
    first, second = (offsets.reshape(3, -1).T for offsets in roots)
    origin, other = experiment.qubit_positions_nm
    if problem.fits_qubit_2:
        first, second = (np.where(r[:, 2:] < 0, -r, r) for r in (first, second))
        return placed(problem, origin + first, origin + first - second)
    first = np.concatenate([first, first, -first, -first])
    second = np.concatenate([second, -second, second, -second])
    if problem.fits_spins:
        stretch = experiment.separation_nm / (length(first - second)[:, None] + 1e-150)
        first, second = first * stretch, second * stretch
    # The nearer qubit's vector has the smaller error.
    nearer = (length(first) <= length(second))[:, None]
    return placed(problem, np.where(nearer, origin + first, other + second))


@cache
def _fixed_noise(copies: int) -> Array:
    return 1.5 * stream(0).standard_normal((copies, 2, 4))


def _shell_offsets(problem: Problem, directions: Array) -> list[Array | None]:
    """For each qubit, offsets at which its local factors have their measured sum, or None."""
    experiment, measured = problem.experiment, problem.observations.factors.eta[:, :2]
    law, known = law_of(experiment.coupling), np.isfinite(measured)
    reach = length(np.abs(experiment.box_nm - experiment.qubit_positions_nm[0]).max(axis=0))
    radii = np.ones(1) if law.is_dipole else np.geomspace(1e-3, 1.1, 28) * reach
    offsets = np.multiply.outer(directions.T, radii).reshape(1, 3, -1).repeat(2, axis=0)
    local = point_factors(law, problem.forward.sensor(problem.forward.stated), offsets)[:, :2]
    shells: list[Array | None] = []
    for qubit in (0, 1):
        target = measured[known[:, qubit], qubit].sum()
        if not target > 0:
            shells.append(None)
            continue
        ratio = np.maximum(local[known[:, qubit], qubit].sum(axis=0), 1e-300) / target
        if law.is_dipole:
            shells.append(directions * np.cbrt(np.sqrt(ratio))[:, None])
            continue
        excess = np.log(ratio).reshape(len(directions), -1)
        ray, rung = np.nonzero(np.diff(excess > 0, axis=1))
        part = excess[ray, rung] / (excess[ray, rung] - excess[ray, rung + 1])
        radius = radii[rung] + part * (radii[rung + 1] - radii[rung])
        shells.append(directions[ray] * radius[:, None] if len(ray) else None)
    return shells


@cache
def _neighbours(count: int) -> Array:
    directions = even_directions(count)
    return np.argpartition(-directions @ directions.T, 7, axis=1)[:, :7].T.copy()


def rough_misfit(problem: Problem, theta: Array) -> Array:
    """χ² with error bars of at least 5%, so that a coarse grid cannot step over a valley."""
    data = problem.observations
    rows, estimate = data.linear, data.factors
    scales = factor_scales(estimate.solution)[
        np.searchsorted(estimate.field_index, data.field_index)
    ]
    floor = 0.05 * np.sum(np.abs(rows.coefficients) * scales, axis=1)
    floor = np.where(rows.decays, np.minimum(floor, 0.03) * rows.baseline, floor)
    error = np.hypot(floor, data.error) if data.has_errors else floor + 1e-300
    residuals = (
        problem.predict(np.clip(theta, problem.lower, problem.upper))[:, : len(data)] - data.value
    )
    residuals *= 1 / (3 * error)
    misfit = np.log1p(np.square(residuals, out=residuals), out=residuals) @ np.ones(len(data))
    return np.where(np.isnan(misfit), np.inf, misfit)


def best_of(problem: Problem, theta: Array, count: int, margin: float = np.inf) -> Array:
    """At most `count`, and only those whose rough misfit is within `margin` of the best."""
    if len(theta) <= (count if margin == np.inf else 1):
        return theta
    misfit = rough_misfit(problem, theta)
    best = np.argsort(misfit)[:count]
    return theta[best[misfit[best] <= misfit[best[0]] + margin]]


def nearly_inside(problem: Problem, theta: Array) -> Array:
    overshoot = np.maximum(problem.lower - theta, theta - problem.upper)
    return np.asarray((overshoot <= 0.1 * problem.step_scales(theta)).all(axis=1))


def direction_starts(problem: Problem, count: int, resolution: int = _DIRECTIONS) -> Array:
    """The best points on each qubit's shell: valley floors first, then the lowest of the rest."""
    found = [np.empty((0, problem.size))]
    if problem.size > 3:
        return found[0]
    is_dipole = problem.experiment.coupling.law == "dipole"
    shells = _shell_offsets(problem, even_directions(resolution if is_dipole else resolution // 2))
    for origin, offsets in zip(problem.experiment.qubit_positions_nm, shells, strict=True):
        if offsets is None or not (inside := nearly_inside(problem, origin + offsets)).any():
            continue
        points, misfit = origin + offsets, np.full(len(offsets), np.inf)
        misfit[inside] = rough_misfit(problem, points[inside])
        order = np.argsort(misfit)[: inside.sum()]
        if is_dipole:
            is_floor = misfit <= misfit[_neighbours(resolution)].min(axis=0)
            order = np.concatenate([order[is_floor[order]][: count // 3], order[~is_floor[order]]])
        found.append(points[order[: count // 2]])
    return np.concatenate(found)


def scattered_points(problem: Problem, count: int) -> Array:
    """Fixed random points: half even through the box, half crowded towards the qubits."""
    rng, qubits_nm = stream(1), problem.experiment.qubit_positions_nm
    low, high = problem.lower[:3], problem.upper[:3]
    points = rng.uniform(low, high, (count, 3))
    qubits = qubits_nm[rng.integers(2 - problem.fits_qubit_2, size=count)]
    shrink = np.where(np.arange(count) % 2, 10 ** rng.uniform(-1.5, 0, count), 1.0)[:, None]
    points = np.clip(qubits + (points - qubits) * shrink, low, high)
    if not problem.fits_qubit_2:
        return placed(problem, points)
    first = points - qubits_nm[0]
    second = rng.standard_normal((count, 3))
    second *= (length(first) / length(second))[:, None]
    if not problem.fits_spins:
        shells = _shell_offsets(problem, even_directions(_DIRECTIONS, 90.0))
        first, second = (
            offsets if shell is None else shell[rng.integers(len(shell), size=count)]
            for offsets, shell in zip((first, second), shells, strict=True)
        )
    second[:, 2] = np.abs(second[:, 2])
    return placed(problem, qubits_nm[0] + first, qubits_nm[0] + first - second)
