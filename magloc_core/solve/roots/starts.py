"""Starting points for the polish: algebra, directions from a qubit, or the whole box."""

from functools import cache

import numpy as np

from magloc_core.model.basics import Array, stream
from magloc_core.model.geometry import even_directions, length
from magloc_core.physics.factors import factor_scales
from magloc_core.solve.roots.closed_form import offset_roots, widest_pair
from magloc_core.solve.source_model import SourceModel

_DIRECTIONS = 1200


def algebraic_starts(model: SourceModel, noisy_copies: int = 0) -> Array:
    """The closed form's roots, for the measured factors and for copies with their noise redrawn.

    Empty unless the law is the dipole's and two fields that are not parallel are complete.
    """
    experiment, estimate = model.experiment, model.observations.factors
    complete = np.flatnonzero(estimate.complete)
    directions = experiment.field_directions[estimate.field_index[complete]]
    pair = widest_pair(directions) if model.law.is_dipole else None
    if pair is None:
        return np.empty((0, model.size))
    rows = complete[list(pair)]
    eta = estimate.solution[rows][None]
    if noisy_copies:
        spread = (
            estimate.error[rows] if model.observations.has_errors else 0.01 * factor_scales(eta)
        )
        noise = 1.5 * stream(0).standard_normal((noisy_copies, 2, 4))
        eta = np.concatenate([eta, eta + spread * noise])
        eta[..., :2] = np.abs(eta[..., :2])
    roots = offset_roots(directions[list(pair)], experiment.qubit_axes, eta)
    first, second = (offsets.reshape(3, -1).T for offsets in roots)
    origin, other = experiment.qubit_positions_nm
    if model.fits_displacement:
        first, second = (np.where(r[:, 2:] < 0, -r, r) for r in (first, second))
        return model.parameters(origin + first, second)
    first = np.concatenate([first, first, -first, -first])
    second = np.concatenate([second, -second, second, -second])
    if model.fits_strength:
        stretch = experiment.separation_nm / (length(first - second)[:, None] + 1e-150)
        first, second = first * stretch, second * stretch
    # The nearer qubit's vector has the smaller error.
    nearer = (length(first) <= length(second))[:, None]
    return model.parameters(np.where(nearer, origin + first, other + second))


def _shell_offsets(model: SourceModel, qubit: int, directions: Array) -> Array | None:
    """Offsets from a qubit at which its local factors have their measured sum, or None."""
    experiment, estimate = model.experiment, model.observations.factors
    measured = estimate.eta[:, qubit]
    known = np.isfinite(measured)
    target = measured[known].sum()
    if not target > 0:
        return None
    fields = experiment.field_directions[estimate.field_index[known]]

    def local_sum(offsets: Array) -> Array:
        g = model.law.g(offsets, experiment.qubit_axes[qubit])
        total = len(fields) * np.sum(g * g, axis=-1) - np.sum((g @ fields.T) ** 2, axis=-1)
        return np.maximum(total, 1e-300)

    if model.law.is_dipole:
        return np.asarray(directions * ((local_sum(directions) / target) ** (1 / 6))[:, None])
    reach = length(np.abs(experiment.box_nm - experiment.qubit_positions_nm[0]).max(axis=0))
    radii = np.geomspace(1e-3, 1.1, 28) * reach
    excess = np.log(local_sum(directions[:, None] * radii[:, None]) / target)
    ray, rung = np.nonzero(np.diff(excess > 0, axis=1))
    part = excess[ray, rung] / (excess[ray, rung] - excess[ray, rung + 1])
    radius = radii[rung] + part * (radii[rung + 1] - radii[rung])
    return np.asarray(directions[ray] * radius[:, None]) if len(ray) else None


@cache
def _neighbours() -> Array:
    directions = even_directions(_DIRECTIONS)
    return np.argpartition(-directions @ directions.T, 7, axis=1)[:, :7]


def rough_misfit(model: SourceModel, theta: Array) -> Array:
    """χ² with error bars of at least 5%, so that a coarse grid cannot step over a valley."""
    rows, estimate = model.observations, model.observations.factors
    which = np.searchsorted(estimate.field_index, rows.field_index)
    floor = 0.05 * np.sum(
        np.abs(rows.coefficients) * factor_scales(estimate.solution)[which], axis=1
    )
    floor = np.where(rows.decays, np.minimum(floor, 0.03) * rows.baseline, floor)
    error = np.hypot(floor, rows.error) if rows.has_errors else floor + 1e-300
    residuals = (model.predict(np.clip(theta, model.lower, model.upper)) - rows.value) / error
    return np.nan_to_num(np.sum(np.log1p(residuals**2 / 9), axis=1), nan=np.inf)


def best_of(model: SourceModel, theta: Array, count: int) -> Array:
    if len(theta) <= count:
        return theta
    return theta[np.argsort(rough_misfit(model, theta))[:count]]


def _nearly_inside(model: SourceModel, theta: Array) -> Array:
    overshoot = np.abs(theta - np.clip(theta, model.lower, model.upper))
    return np.asarray((overshoot <= 0.1 * model.step_scales(theta)).all(axis=1))


def direction_starts(model: SourceModel, count: int) -> Array:
    """The best points on each qubit's shell: valley floors first, then the lowest of the rest."""
    if model.fits_displacement or model.fits_strength:
        return np.empty((0, model.size))
    found = [np.empty((0, 3))]
    directions = even_directions(_DIRECTIONS if model.law.is_dipole else _DIRECTIONS // 2)
    for qubit, origin in enumerate(model.experiment.qubit_positions_nm):
        offsets = _shell_offsets(model, qubit, directions)
        if offsets is None:
            continue
        points = origin + offsets
        inside = _nearly_inside(model, points)
        misfit = np.full(len(points), np.inf)
        misfit[inside] = rough_misfit(model, points[inside])
        order = np.argsort(misfit)[: inside.sum()]
        if model.law.is_dipole:
            is_floor = misfit <= misfit[_neighbours()].min(axis=1)
            order = np.concatenate([order[is_floor[order]][: count // 3], order[~is_floor[order]]])
        found.append(points[order[: count // 2]])
    return np.concatenate(found)


def scattered_points(model: SourceModel, count: int) -> Array:
    """Fixed random points: half even through the box, half crowded towards the qubits."""
    rng, experiment = stream(1), model.experiment
    low, high = model.lower[:3], model.upper[:3]
    points = rng.uniform(low, high, (count, 3))
    qubits = experiment.qubit_positions_nm[rng.integers(2 - model.fits_displacement, size=count)]
    shrink = np.where(np.arange(count) % 2, 10 ** rng.uniform(-1.5, 0, count), 1.0)[:, None]
    points = np.clip(qubits + (points - qubits) * shrink, low, high)
    if not model.fits_displacement:
        return model.parameters(points)
    first = points - experiment.qubit_positions_nm[0]
    second = rng.standard_normal((count, 3))
    second *= (length(first) / length(second))[:, None]
    if not model.fits_strength:
        directions = even_directions(_DIRECTIONS, 90.0)
        shells = [_shell_offsets(model, qubit, directions) for qubit in (0, 1)]
        first, second = (
            offsets if shell is None else shell[rng.integers(len(shell), size=count)]
            for offsets, shell in zip((first, second), shells, strict=True)
        )
    second[:, 2] = np.abs(second[:, 2])
    return model.parameters(experiment.qubit_positions_nm[0] + first, second)


def search_starts(model: SourceModel) -> Array:
    """Enough starts to reach every minimum that matters."""
    algebraic = algebraic_starts(model, noisy_copies=24)
    if len(algebraic):
        algebraic = algebraic[_nearly_inside(model, algebraic)]
        starts = [best_of(model, algebraic, 24 if model.size == 3 else 100)]
        starts.append(direction_starts(model, 48))
        wanted = 0 if model.size == 3 else 40
    else:
        starts = [direction_starts(model, 300)]
        wanted = 60 if len(starts[0]) else 300
    if wanted or not sum(map(len, starts)):
        starts.append(best_of(model, scattered_points(model, 6000), wanted or 100))
    return np.concatenate(starts)
