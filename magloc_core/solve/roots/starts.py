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
from magloc_core.solve.inference.statistics import TINY, TINY_ROOT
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
    """Vectors (points, size) with the source at `position_nm` (points, 3), and an unknown qubit 2
    at `qubit2_nm`. All else is at the problem's start, but for an unknown spin count.

    χ is in proportion to the spin count. So that count is multiplied by |w χ_measured| / |w χ|,
    with norms over the rows. χ_measured comes from the fitted factors, and the weights are w = 1 /
    (|χ_measured| + `_WEAK_ROW` × the largest |χ_measured|). The count's coordinate is its
    logarithm.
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
        weight = 1 / (np.abs(measured) + _WEAK_ROW * np.abs(measured).max() + TINY)
        sizes = length(problem.forward.attenuations(table.trials(theta)) * weight) + TINY_ROOT
        ratios = (length(measured * weight) + TINY_ROOT) / sizes
        theta[:, table.columns[SPINS]] += np.log(ratios)[:, None]
    return theta


def shared_moments(experiment: Experiment, field_indices: Array) -> Array:
    """The closed form needs one moment for both fields, so a real NV's two are averaged."""
    return moments_of(experiment)[field_indices].mean(axis=0)


def algebraic_starts(problem: Problem, noisy_copies: int = 0) -> Array:
    """The closed form's roots, for the measured factors and for copies with their noise redrawn.

    Empty unless the law is the dipole's and two fields that are not parallel are complete.

    It uses the two complete fields nearest to a right angle. The copies' η11 and η22 are made
    positive. Each root gives the offsets r1 and r2 from the qubits q1 and q2, each up to its sign.

    - If qubit 2 is unknown, both offsets point upwards. The source is at q1 + r1, and qubit 2 at q1
      + r1 − r2.
    - Otherwise all four pairs of signs are tried, and the shorter offset places the source. With an
      unknown spin count, both are first scaled so that |r1 − r2| is the qubits' separation.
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
        eta_error = (
            estimate.error[rows] if has_errors else _NOISE_OF_EXACT_DATA * factor_scales(eta)
        )
        eta = np.concatenate([eta, eta + eta_error * _fixed_noise(noisy_copies)])
        eta[..., :2] = np.abs(eta[..., :2])
    moments = shared_moments(experiment, estimate.field_index[rows])
    roots = offset_roots(directions[list(pair)], moments, eta)
    r1, r2 = (offsets.reshape(3, -1).T for offsets in roots)
    qubit_1, qubit_2 = experiment.qubit_positions_nm
    if problem.fits_qubit_2:
        # The source lies above both qubits, which settles the sign of each offset.
        r1, r2 = (np.where(r[:, 2:] < 0, -r, r) for r in (r1, r2))
        return placed(problem, qubit_1 + r1, qubit_1 + r1 - r2)
    r1 = np.concatenate([r1, r1, -r1, -r1])
    r2 = np.concatenate([r2, -r2, r2, -r2])
    if problem.fits_spins:
        # An unknown strength scales both offsets alike, and their difference is the displacement.
        stretch = experiment.separation_nm / (length(r1 - r2)[:, None] + TINY_ROOT)
        r1 = r1 * stretch
        r2 = r2 * stretch
    # The nearer qubit's vector has the smaller error.
    nearer = (length(r1) <= length(r2))[:, None]
    return placed(problem, np.where(nearer, qubit_1 + r1, qubit_2 + r2))


@cache
def _fixed_noise(copies: int) -> Array:
    return _NOISE_WIDENING * stream(0).standard_normal((copies, 2, 4))


def _shell_offsets(problem: Problem, directions: Array) -> list[Array | None]:
    """For each qubit, the offsets (points, 3) in nm at which the directions meet its shell.

    A qubit with no measured shell has None. For the dipole law η falls as r⁻⁶, so
    r = (η at 1 nm / measured η)^(1/6) nm. Other laws may meet a shell several times in one
    direction, and each crossing is interpolated in ln η between two radii.

    Here η is the qubit's local factor, summed over the fields in which the data fix it. There is no
    shell if that sum is not positive, or if no direction crosses it. `directions` are unit vectors
    (directions, 3).
    """
    experiment = problem.experiment
    measured = problem.observations.factors.eta[:, :2]  # η11 and η22, (fields, qubits)
    known = np.isfinite(measured)
    law = law_of(experiment.coupling)
    farthest_corner_nm = length(
        np.abs(experiment.box_nm - experiment.qubit_positions_nm[0]).max(axis=0)
    )
    radii = np.ones(1) if law.is_dipole else _RADII * farthest_corner_nm
    # Both qubits get the same offsets, with the axes (qubits, 3, points).
    offsets = np.multiply.outer(directions.T, radii).reshape(1, 3, -1).repeat(2, axis=0)
    # The axes are (fields, qubits, each direction's radii in turn).
    local = point_factors(law, problem.forward.sensor(problem.forward.stated), offsets)[:, :2]
    shells: list[Array | None] = []
    for qubit in (0, 1):
        target = measured[known[:, qubit], qubit].sum()
        if not target > 0:
            shells.append(None)
            continue
        ratio = np.maximum(local[known[:, qubit], qubit].sum(axis=0), TINY) / target
        if law.is_dipole:
            shells.append(directions * np.cbrt(np.sqrt(ratio))[:, None])
            continue
        log_ratio = np.log(ratio).reshape(len(directions), -1)
        ray, inner = np.nonzero(np.diff(log_ratio > 0, axis=1))  # the sign changes after `inner`
        part = log_ratio[ray, inner] / (log_ratio[ray, inner] - log_ratio[ray, inner + 1])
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
    """The Cauchy loss Σ ln(1 + (residual / (_OUTLIER_SIGMAS σ))²) over the data's rows, by which
    starts are ranked. The logarithm keeps one bad row from ruling a point out.

    σ² = error² + floor², or floor² alone for data without errors. The floor keeps a coarse grid
    from stepping over a valley. For a sum it is `_GRID_ERROR` × Σ |coefficient| × the factor's
    natural size. For a coherence it is that, but at most `_MOST_COHERENCE_ERROR`, times the
    baseline.

    Points (points, size) are clipped to the box first, and a loss of NaN is returned as infinite.
    """
    data = problem.observations
    rows = data.linear
    estimate = data.factors
    field_of_row = np.searchsorted(estimate.field_index, data.field_index)
    scales = factor_scales(estimate.solution)[field_of_row]
    floor = _GRID_ERROR * np.sum(np.abs(rows.coefficients) * scales, axis=1)
    floor = np.where(rows.decays, np.minimum(floor, _MOST_COHERENCE_ERROR) * rows.baseline, floor)
    error = np.hypot(floor, data.error) if data.has_errors else floor + TINY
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
    """Up to `count` points on the shells, half for each qubit, shape (starts, 3). There are none if
    more than a position is sought.

    Each shell is met along `resolution` even directions. Its points in or near the box are ranked
    by `rough_misfit`. For the dipole law, points that no neighbour beats come first, so that each
    valley gets a start. Up to `count` / 3 of those are taken, which leaves room for the best other
    points. Other laws need many radii in each direction, and use half as many directions.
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
    """Fixed random vectors (count, size): half even through the box, half crowded towards the
    qubits.

    Every second point has its offset from a random known qubit shrunk by a factor that is uniform
    in its logarithm, over `_CROWDING_DECADES`. It is then clipped to the box.

    An unknown qubit 2 is put at q1 + r1 − r2, for the source's offsets r1 and r2 from the qubits.
    r2 has a random upward direction, and the length of r1. If the spin count is known, each offset
    is instead a random point on the upper half of its qubit's shell, where there is one.
    """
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
    r1 = points - qubits_nm[0]
    r2 = rng.standard_normal((count, 3))
    r2 *= (length(r1) / length(r2))[:, None]
    if not problem.fits_spins:
        shells = _shell_offsets(problem, even_directions(_DIRECTIONS, max_polar_deg=90.0))
        r1, r2 = (
            offsets if shell is None else shell[rng.integers(len(shell), size=count)]
            for offsets, shell in zip((r1, r2), shells, strict=True)
        )
    r2[:, 2] = np.abs(r2[:, 2])
    return placed(problem, qubits_nm[0] + r1, qubits_nm[0] + r1 - r2)
