"""The best position of each of very many sources."""

import numpy as np
from numpy.typing import ArrayLike

from magloc_core.model.basics import Array, InputError
from magloc_core.model.experiment import Experiment
from magloc_core.model.geometry import even_directions
from magloc_core.physics.factors import factor_scales
from magloc_core.solve.inference.observations import Observations
from magloc_core.solve.inference.polish import polish
from magloc_core.solve.inference.problem import Problem
from magloc_core.solve.roots.closed_form import offset_roots, widest_pair
from magloc_core.solve.roots.search import find_minima
from magloc_core.solve.roots.starts import shared_moments

_CHUNK = 16_384  # keeps the memory flat
_EXACT_MISFIT = 1e-9
_FEW_SPARE = 5


def locate_many(experiment: Experiment, eta: ArrayLike, eta_err: ArrayLike | None = None) -> Array:
    """Best positions (sources, 3) in nm, from factors (sources, fields, 4) in nm⁻⁶.

    It gives no verdict: where several positions fit, one of them is returned. A source whose
    factors are all zero gets NaN. Only what has no value to start from is fitted: the position, and
    qubit 2 or the spin count if unknown.
    """
    experiment = experiment.without_truth()
    eta = _checked(experiment, eta, "eta")
    error = None if eta_err is None else _checked(experiment, eta_err, "eta_err", eta.shape)
    if error is not None and np.any(error < 0):
        raise InputError(f"eta_err: source {np.argwhere(error < 0)[0, 0]} has a negative error")
    fields = np.arange(len(experiment.fields))
    blank = Observations.of_factors(experiment, fields, np.ones((len(fields), 4)), None)
    problem = Problem(experiment, blank).sought
    pair = widest_pair(experiment.field_directions)
    result = np.full((len(eta), 3), np.nan)
    with np.errstate(all="ignore"):
        for start in range(0, len(eta), _CHUNK):
            values = eta[start : start + _CHUNK]
            errors = None
            if error is not None:
                errors = np.maximum(error[start : start + _CHUNK], 1e-9 * factor_scales(values))
            if pair and experiment.coupling.law == "dipole" and problem.size == 3:
                positions = _locate_dipoles(problem, list(pair), values, errors)
            else:
                positions = _locate_each(experiment, values, errors)
            positions[~values.reshape(len(values), -1).any(axis=1)] = np.nan
            result[start : start + _CHUNK] = positions
    return result


def _checked(
    experiment: Experiment, given: ArrayLike, name: str, shape: tuple[int, ...] = ()
) -> Array:
    try:
        array = np.asarray(given, dtype=float)
        array = np.broadcast_to(array, shape) if shape else array
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: is not an array of the right shape ({error})") from None
    if array.ndim != 3 or array.shape[1:] != (len(experiment.fields), 4):
        raise InputError(
            f"{name}: needs the shape (sources, {len(experiment.fields)}, 4), not {array.shape}"
        )
    if not np.isfinite(array).all():
        raise InputError(
            f"{name}: source {np.argwhere(~np.isfinite(array))[0, 0]} has NaN or infinity"
        )
    return array


def _locate_each(experiment: Experiment, eta: Array, error: Array | None) -> Array:
    positions = np.full((len(eta), 3), np.nan)
    fields = np.arange(eta.shape[1])
    for index, factors in enumerate(eta):
        own = None if error is None else error[index]
        problem = Problem(experiment, Observations.of_factors(experiment, fields, factors, own))
        if len((minima := find_minima(problem.sought)).chi2):
            positions[index] = minima.theta[0, :3]
    return positions


def _ranked_roots(problem: Problem, pair: list[int], eta: Array) -> tuple[Array, Array]:
    """The closed form's positions (3, 8, sources), and how far the qubits disagree on each."""
    experiment = problem.experiment
    origin, other = experiment.qubit_positions_nm[:, :, None, None]
    first, second = offset_roots(
        experiment.field_directions[pair], shared_moments(experiment, np.array(pair)), eta[:, pair]
    )
    first, second = (
        np.concatenate([first, -first], axis=1),
        np.concatenate([second, second], axis=1),
    )
    positions = origin + first
    wanted = positions - other
    second *= np.sign(np.einsum("irs,irs->rs", wanted, second))
    inside = np.clip(positions, problem.lower[:, None, None], problem.upper[:, None, None])
    wanted -= second
    positions -= inside
    gaps = np.einsum("irs,irs->rs", wanted, wanted) + np.einsum("irs,irs->rs", positions, positions)
    return inside, gaps


def _locate_dipoles(problem: Problem, pair: list[int], eta: Array, error: Array | None) -> Array:
    count = len(eta)
    roots, gaps = _ranked_roots(problem, pair, eta)
    best = roots[:, gaps.argmin(axis=0), np.arange(count)].T
    value, scales = eta.reshape(count, -1), factor_scales(eta).reshape(count, -1)
    left = np.flatnonzero(
        ~(np.abs((problem.predict(best) - value) / scales).max(axis=1) < _EXACT_MISFIT)
    )
    if not len(left):
        return np.asarray(best)
    weights = scales if error is None else error.reshape(count, -1)
    order = np.argsort(gaps[:, left], axis=0)[:3]
    starts = roots[:, order, left].transpose(2, 1, 0)
    spare = value.shape[1] - 3
    limit = _EXACT_MISFIT**2 if error is None else spare + 1.5 * np.sqrt(2 * spare)
    if error is not None and spare > _FEW_SPARE:
        # So many values leave no rival that fits, and one start is enough if it fits.
        misses = (
            problem.predict(starts.reshape(-1, 3)).reshape(len(left), 3, -1) - value[left, None]
        )
        nearest = np.abs(misses / scales[left, None]).sum(axis=2).argmin(axis=1)
        first = starts[np.arange(len(left)), nearest]
        first, _ = polish(problem, first, value[left], scales[left], iterations=3, tolerance=1e-2)
        best[left], chi2 = polish(problem, first, value[left], weights[left])
        limit = spare + 3 * np.sqrt(2 * spare)
        left, starts = left[~(chi2 < limit)], starts[~(chi2 < limit)]
    if not len(left):
        return np.asarray(best)
    best[left], chi2 = _best_polished(problem, starts, value[left], weights[left])
    # Near a degenerate geometry the roots can all lie in the wrong valley.
    left, chi2 = left[~(chi2 < limit)], chi2[~(chi2 < limit)]
    if len(left):
        starts = _shell_starts(problem, eta[left], scales[left])
        found, found_chi2 = _best_polished(problem, starts, value[left], weights[left])
        best[left[found_chi2 < chi2]] = found[found_chi2 < chi2]
        # A real pair's roots are rough, so a gross misfit gets a wider search.
        chi2 = np.fmin(chi2, found_chi2)
        is_gross = ~(chi2 < (limit if error is None else 2 * limit + 10))
        left, chi2 = left[is_gross], chi2[is_gross]
    if len(left) and any(qubit.is_spin_1 for qubit in problem.experiment.qubits):
        starts = _shell_starts(problem, eta[left], scales[left], 64)
        found, found_chi2 = _best_polished(problem, starts, value[left], weights[left])
        best[left[found_chi2 < chi2]] = found[found_chi2 < chi2]
    return np.asarray(best)


def _best_polished(
    problem: Problem, starts: Array, value: Array, error: Array
) -> tuple[Array, Array]:
    """The best of each source's starts (sources, starts, 3): all get a short run, it a long one."""
    count, each, _ = starts.shape
    repeated = [np.repeat(array, each, axis=0) for array in (value, error)]
    theta, chi2 = polish(problem, starts.reshape(-1, 3), *repeated, iterations=8, tolerance=1e-2)
    winners = np.arange(count) * each + chi2.reshape(count, each).argmin(axis=1)
    return polish(problem, theta[winners], value, error, iterations=80, tolerance=1e-7)


def _shell_starts(problem: Problem, eta: Array, scales: Array, count: int = 8) -> Array:
    """For each source, the best few points on the shell that its η11 allows."""
    origin = problem.experiment.qubit_positions_nm[0]
    directions = even_directions(400)
    at_unit_distance = problem.predict(origin + directions)[:, ::4].sum(axis=1)
    starts = []
    for block in np.array_split(np.arange(len(eta)), 1 + len(eta) // 32):
        measured = np.abs(eta[block, :, 0]).sum(axis=1) + 1e-300
        radii = (at_unit_distance / measured[:, None]) ** (1 / 6)
        points = np.clip(origin + radii[..., None] * directions, problem.lower, problem.upper)
        predicted = problem.predict(points.reshape(-1, 3)).reshape(*radii.shape, -1)
        residuals = (predicted - eta[block].reshape(len(block), 1, -1)) / scales[block, None]
        chosen = np.argpartition(np.einsum("sdm,sdm->sd", residuals, residuals), count, axis=1)[
            :, :count
        ]
        starts.append(np.take_along_axis(points, chosen[..., None], axis=1))
    return np.concatenate(starts)
