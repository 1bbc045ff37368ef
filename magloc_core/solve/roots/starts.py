"""Starting points for the polish: algebra, directions from a qubit, or the whole box.

All take a problem's `sought` part: the position, and qubit 2 or the spin count if unknown.
A qubit's shell is the surface around it on which its local factor, η11 or η22, has the measured
value when summed over the fields. The source lies on both shells.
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

_DIRECTIONS = 1200  # about 6° apart
_NEIGHBOURHOOD = 7  # a direction itself and the six around it
#: Where a shell is sought for laws other than the dipole's, in units of the distance to the box's
#: farthest corner. Each radius is 1.3 times the last.
_RADII = np.geomspace(1e-3, 1.1, 28)
_NOISE_WIDENING = 1.5  # redrawn noise is wider than the errors, so that few copies span them
_NOISE_OF_EXACT_DATA = 0.01  # relative; it moves the roots off a degenerate case
_WEAK_ROW = 0.1  # of the strongest; a weaker row counts for less in guessing the spin count
#: In `rough_misfit`: the least relative error of a factor, the most that this may add to the
#: relative error of a coherence, and the errors beyond which a residual counts as an outlier.
_GRID_ERROR = 0.05
_MOST_COHERENCE_ERROR = 0.03
_OUTLIER_SIGMAS = 3
_MOST_OVERSHOOT = 0.1  # of the step scales; noise may put a root so far outside the box
_CROWDING_DECADES = 1.5  # by up to so many, a scattered point's distance from a qubit is shrunk


def placed(problem: Problem, position_nm: Array, qubit2_nm: Array | None = None) -> Array:
    """Vectors for sources at (points, 3), each with the spin count that suits it best.

    χ is in proportion to the spin count. So the count is scaled until the weighted norm of the
    rows' χ equals that of the measured ones.
    """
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
        weight = 1 / (np.abs(measured) + _WEAK_ROW * np.abs(measured).max() + 1e-300)
        sizes = length(problem.forward.attenuations(table.trials(theta)) * weight) + 1e-150
        ratios = (length(measured * weight) + 1e-150) / sizes
        theta[:, table.columns[SPINS]] += np.log(ratios)[:, None]
    return theta


def shared_moments(experiment: Experiment, field_indices: Array) -> Array:
    """The closed form needs one moment for both fields, so a real NV's two are averaged."""
    return moments_of(experiment)[field_indices].mean(axis=0)


def algebraic_starts(problem: Problem, noisy_copies: int = 0) -> Array:
    """The closed form's roots, for the measured factors and for copies with their noise redrawn.

    Empty unless the law is the dipole's and two fields that are not parallel are complete.
    """
    experiment = problem.experiment
    estimate = problem.observations.factors
    complete = np.flatnonzero(estimate.complete)
    directions = experiment.field_directions[estimate.field_index[complete]]
    pair = widest_pair(directions) if experiment.coupling.law == "dipole" else None
    if pair is None:
        return np.empty((0, problem.size))
    rows = complete[list(pair)]
    eta = estimate.solution[rows][None]
    if noisy_copies:
        has_errors = problem.observations.has_errors
        spread = estimate.error[rows] if has_errors else _NOISE_OF_EXACT_DATA * factor_scales(eta)
        eta = np.concatenate([eta, eta + spread * _fixed_noise(noisy_copies)])
        eta[..., :2] = np.abs(eta[..., :2])
    moments = shared_moments(experiment, estimate.field_index[rows])
    roots = offset_roots(directions[list(pair)], moments, eta)
    first, second = (offsets.reshape(3, -1).T for offsets in roots)
    qubit_1, qubit_2 = experiment.qubit_positions_nm
    if problem.fits_qubit_2:
        # The source lies above both qubits, which settles the sign of each offset.
        first, second = (np.where(r[:, 2:] < 0, -r, r) for r in (first, second))
        return placed(problem, qubit_1 + first, qubit_1 + first - second)
    first = np.concatenate([first, first, -first, -first])
    second = np.concatenate([second, -second, second, -second])
    if problem.fits_spins:
        # An unknown strength scales both offsets alike, and their difference is the displacement.
        stretch = experiment.separation_nm / (length(first - second)[:, None] + 1e-150)
        first = first * stretch
        second = second * stretch
    # The nearer qubit's vector has the smaller error.
    nearer = (length(first) <= length(second))[:, None]
    return placed(problem, np.where(nearer, qubit_1 + first, qubit_2 + second))


@cache
def _fixed_noise(copies: int) -> Array:
    return _NOISE_WIDENING * stream(0).standard_normal((copies, 2, 4))


def _shell_offsets(problem: Problem, directions: Array) -> list[Array | None]:
    """For each qubit, the offsets (points, 3) in nm at which the directions meet its shell.

    A qubit with no measured shell has None. For the dipole law η falls as r⁻⁶, so
    r = (η at 1 nm / measured η)^(1/6) nm. Other laws may meet a shell several times in one
    direction, and each crossing is interpolated in ln η between two radii.
    """
    experiment = problem.experiment
    measured = problem.observations.factors.eta[:, :2]  # (fields, qubits)
    known = np.isfinite(measured)
    law = law_of(experiment.coupling)
    reach = length(np.abs(experiment.box_nm - experiment.qubit_positions_nm[0]).max(axis=0))
    radii = np.ones(1) if law.is_dipole else _RADII * reach
    offsets = np.multiply.outer(directions.T, radii).reshape(1, 3, -1).repeat(2, axis=0)
    # The axes are (fields, qubits, each direction's radii in turn).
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
        ray, inner = np.nonzero(np.diff(excess > 0, axis=1))
        part = excess[ray, inner] / (excess[ray, inner] - excess[ray, inner + 1])
        radius = radii[inner] + part * (radii[inner + 1] - radii[inner])
        shells.append(directions[ray] * radius[:, None] if len(ray) else None)
    return shells


@cache
def _neighbours(count: int) -> Array:
    """The indices of the even directions nearest to each, shape (neighbourhood, count)."""
    directions = even_directions(count)
    nearest_first = np.argpartition(-directions @ directions.T, _NEIGHBOURHOOD, axis=1)
    return nearest_first[:, :_NEIGHBOURHOOD].T.copy()


def rough_misfit(problem: Problem, theta: Array) -> Array:
    """The Cauchy loss Σ ln(1 + (residual / 3σ)²) of each point, by which starts are ranked.

    Each σ includes an error of 5% in the factors, so that a coarse grid cannot step over a valley.
    The logarithm keeps one bad row from ruling a point out.
    """
    data = problem.observations
    rows = data.linear
    estimate = data.factors
    field_of_row = np.searchsorted(estimate.field_index, data.field_index)
    scales = factor_scales(estimate.solution)[field_of_row]
    floor = _GRID_ERROR * np.sum(np.abs(rows.coefficients) * scales, axis=1)
    floor = np.where(rows.decays, np.minimum(floor, _MOST_COHERENCE_ERROR) * rows.baseline, floor)
    error = np.hypot(floor, data.error) if data.has_errors else floor + 1e-300
    inside = np.clip(theta, problem.lower, problem.upper)
    residuals = problem.predict(inside)[:, : len(data)] - data.value
    residuals *= 1 / (_OUTLIER_SIGMAS * error)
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
    return np.asarray((overshoot <= _MOST_OVERSHOOT * problem.step_scales(theta)).all(axis=1))


def direction_starts(problem: Problem, count: int, resolution: int = _DIRECTIONS) -> Array:
    """Up to `count` of the best points on the shells, half for each qubit.

    Local minima among the `resolution` directions come first, so that each valley gets a start.
    There are none if more than a position is sought.
    """
    found = [np.empty((0, problem.size))]
    if problem.size > 3:
        return found[0]
    is_dipole = problem.experiment.coupling.law == "dipole"
    shells = _shell_offsets(problem, even_directions(resolution if is_dipole else resolution // 2))
    for origin, offsets in zip(problem.experiment.qubit_positions_nm, shells, strict=True):
        if offsets is None or not (inside := nearly_inside(problem, origin + offsets)).any():
            continue
        points = origin + offsets
        misfit = np.full(len(offsets), np.inf)
        misfit[inside] = rough_misfit(problem, points[inside])
        order = np.argsort(misfit)[: inside.sum()]
        if is_dipole:
            is_minimum = misfit <= misfit[_neighbours(resolution)].min(axis=0)
            minima = order[is_minimum[order]][: count // 3]
            order = np.concatenate([minima, order[~is_minimum[order]]])
        found.append(points[order[: count // 2]])
    return np.concatenate(found)


def scattered_points(problem: Problem, count: int) -> Array:
    """Fixed random points: half even through the box, half crowded towards the qubits."""
    rng = stream(1)
    qubits_nm = problem.experiment.qubit_positions_nm
    low = problem.lower[:3]
    high = problem.upper[:3]
    points = rng.uniform(low, high, (count, 3))
    qubits = qubits_nm[rng.integers(1 if problem.fits_qubit_2 else 2, size=count)]
    crowded = 10 ** rng.uniform(-_CROWDING_DECADES, 0, count)
    shrink = np.where(np.arange(count) % 2, crowded, 1.0)[:, None]
    points = np.clip(qubits + (points - qubits) * shrink, low, high)
    if not problem.fits_qubit_2:
        return placed(problem, points)
    # Qubit 2 is placed by the source's offset from it. That points upwards, and reaches its shell
    # if the shell is known, or else is as long as the offset from qubit 1.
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
