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
from magloc_core.solve.inference.statistics import TINY
from magloc_core.solve.roots.closed_form import offset_roots, widest_pair
from magloc_core.solve.roots.search import find_minima
from magloc_core.solve.roots.starts import shared_moments

_CHUNK = 16_384  # keeps the memory flat
_EXACT_MISFIT = 1e-9  # a root with a smaller relative misfit in every factor needs no fit
_LEAST_RELATIVE_ERROR = 1e-9  # an error of zero would give its factor an infinite weight
_FEW_SPARE = 5  # the degrees of freedom that two fields leave
_ROOTS_TRIED = 3  # of the closed form's eight
#: A fit ends the search if its χ² lies within so many standard deviations √(2ν) above its mean ν.
#: A lower limit sends more sound fits on to a slower search, and lets fewer wrong ones through.
_SIGMAS_WITH_FEW_SPARE = 1.5
_SIGMAS_WITH_MANY_SPARE = 3
#: A misfit is gross if χ² exceeds this multiple of that limit, plus a constant.
_GROSS_FACTOR = 2
_GROSS_CHI2 = 10
_SHELL_DIRECTIONS = 400  # about 10° apart
_SHELL_STARTS = 8  # the best of those directions that are polished
_WIDE_SHELL_STARTS = 64
_SHELL_BLOCK = 32  # sources at a time, which bounds the memory
_ETA_11 = 0  # its index among a field's four factors


def locate_many(experiment: Experiment, eta: ArrayLike, eta_err: ArrayLike | None = None) -> Array:
    """Best positions (sources, 3) in nm, from factors (sources, fields, 4) in nm⁻⁶.

    It gives no verdict: where several positions fit, one of them is returned. A source whose
    factors are all zero gets NaN. Only what has no value to start from is fitted: the position, and
    qubit 2 or the spin count if unknown.

    If only the position is sought, under the dipole law and in fields that are not all parallel,
    the sources are solved together from the closed form. Otherwise each gets a search of its own,
    and NaN if that finds nothing. No error counts as less than 1e-9 of its factor's natural size.

    Args:
        experiment: The setup.
        eta: The factors, of the shape (sources, fields, 4), in nm⁻⁶.
        eta_err: Their standard errors, likewise.

    Example:
        places_nm = ml.locate_many(ideal, ml.attenuation_factors(ideal, [[1, 2, 5], [3, 1, 6]]))
    """
    experiment = experiment.without_truth()
    eta = _checked(experiment, eta, "eta")
    error = None if eta_err is None else _checked(experiment, eta_err, "eta_err", eta.shape)
    if error is not None and np.any(error < 0):
        source, _, _ = np.argwhere(error < 0)[0]
        raise InputError(f"eta_err: source {source} has a negative error")
    fields = np.arange(len(experiment.fields))
    # This problem serves only for its model and its box. Each source brings its own values.
    placeholder = Observations.of_factors(experiment, fields, np.ones((len(fields), 4)), None)
    problem = Problem(experiment, placeholder).sought
    pair = widest_pair(experiment.field_directions)
    result = np.full((len(eta), 3), np.nan)
    with np.errstate(all="ignore"):
        for start in range(0, len(eta), _CHUNK):
            values = eta[start : start + _CHUNK]
            errors = None
            if error is not None:
                errors = np.maximum(
                    error[start : start + _CHUNK], _LEAST_RELATIVE_ERROR * factor_scales(values)
                )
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
    """`given` as finite floats of the shape (sources, fields, 4), broadcast to `shape` if there is
    one. Anything else raises an InputError that starts with `name`.
    """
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
        source, _, _ = np.argwhere(~np.isfinite(array))[0]
        raise InputError(f"{name}: source {source} has NaN or infinity")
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


def _roots_and_gaps(problem: Problem, pair: list[int], eta: Array) -> tuple[Array, Array]:
    """The closed form's positions (3, 8, sources), moved into the box, and their gaps in nm².

    Qubit 1 gives each position. Its gap is the squared distance to where qubit 2 puts the source,
    plus the squared distance to the box. The true root of exact data has none.

    For the offsets r1 and r2 from the qubits at q1 and q2, the positions are p = q1 ± r1. The first
    distance is the lesser |p − q2 ∓ r2|. The gaps have the shape (8, sources).
    """
    experiment = problem.experiment
    qubit_1, qubit_2 = experiment.qubit_positions_nm[:, :, None, None]
    from_qubit_1, from_qubit_2 = offset_roots(
        experiment.field_directions[pair], shared_moments(experiment, np.array(pair)), eta[:, pair]
    )
    # Each offset is known up to its sign. Qubit 1 tries both, and qubit 2 takes the one that suits.
    positions = qubit_1 + np.concatenate([from_qubit_1, -from_qubit_1], axis=1)
    from_qubit_2 = np.concatenate([from_qubit_2, from_qubit_2], axis=1)
    mismatch = positions - qubit_2
    from_qubit_2 *= np.sign(_dot(mismatch, from_qubit_2))
    mismatch -= from_qubit_2
    inside = np.clip(positions, problem.lower[:, None, None], problem.upper[:, None, None])
    overshoot = np.subtract(positions, inside, out=positions)
    return inside, _dot(mismatch, mismatch) + _dot(overshoot, overshoot)


def _dot(first: Array, second: Array) -> Array:
    """Of vectors with the axes (components, roots, sources)."""
    return np.einsum("irs,irs->rs", first, second)


def _locate_dipoles(problem: Problem, pair: list[int], eta: Array, error: Array | None) -> Array:
    """Positions (sources, 3) in nm by ever slower means, each only for the sources that do not yet
    fit.

    1. The root with the least gap is taken if it meets every factor to `_EXACT_MISFIT`.
    2. With errors and more than `_FEW_SPARE` degrees of freedom ν, one start is fitted.
    3. The `_ROOTS_TRIED` roots with the least gaps are fitted, and the best is taken.
    4. Points on qubit 1's shell are fitted, and taken if they lower χ².
    5. For real NVs whose misfit is still gross, step 4 is repeated with more points.

    From step 2 on, a source fits if χ² < ν + k √(2ν). Here k is `_SIGMAS_WITH_MANY_SPARE` where
    step 2 applies, and else `_SIGMAS_WITH_FEW_SPARE`. Without errors the misfits are relative, and
    the limit is `_EXACT_MISFIT`², also for a gross misfit. `left` holds the indices of the sources
    that do not yet fit.

    `eta` and `error` have the shape (sources, fields, 4), in nm⁻⁶. `pair` holds the indices of the
    two fields that the closed form uses. ν is the number of factors less the three coordinates.
    """
    count = len(eta)
    roots, gaps = _roots_and_gaps(problem, pair, eta)
    best = roots[:, gaps.argmin(axis=0), np.arange(count)].T
    value = eta.reshape(count, -1)
    scales = factor_scales(eta).reshape(count, -1)
    misfit = np.abs((problem.predict(best) - value) / scales).max(axis=1)
    left = np.flatnonzero(~(misfit < _EXACT_MISFIT))  # written so that NaN counts as a misfit
    if not len(left):
        return np.asarray(best)

    errors = scales if error is None else error.reshape(count, -1)
    order = np.argsort(gaps[:, left], axis=0)[:_ROOTS_TRIED]
    starts = roots[:, order, left].transpose(2, 1, 0)  # (sources, starts, 3)
    spare = value.shape[1] - problem.size
    chi2_sigma = np.sqrt(2 * spare)
    limit = _EXACT_MISFIT**2 if error is None else spare + _SIGMAS_WITH_FEW_SPARE * chi2_sigma
    if error is not None and spare > _FEW_SPARE:
        # So many values leave no rival that fits, and one start is enough if it fits.
        first = _likeliest_start(problem, starts, value[left], scales[left])
        best[left], chi2 = polish(problem, first, value[left], errors[left])
        limit = spare + _SIGMAS_WITH_MANY_SPARE * chi2_sigma
        is_poor = ~(chi2 < limit)
        left = left[is_poor]
        starts = starts[is_poor]
    if not len(left):
        return np.asarray(best)
    best[left], chi2 = _best_polished(problem, starts, value[left], errors[left])

    # Near a degenerate geometry the roots can all lie in the wrong valley.
    shell_searches = [(limit, _SHELL_STARTS)]
    if any(qubit.is_spin_1 for qubit in problem.experiment.qubits):
        # A real pair's roots are rough, so a gross misfit gets a wider search.
        gross = limit if error is None else _GROSS_FACTOR * limit + _GROSS_CHI2
        shell_searches.append((gross, _WIDE_SHELL_STARTS))
    for highest_chi2, start_count in shell_searches:
        is_poor = ~(chi2 < highest_chi2)
        left = left[is_poor]
        chi2 = chi2[is_poor]
        if not len(left):
            break
        starts = _shell_starts(problem, eta[left], scales[left], start_count)
        found, found_chi2 = _best_polished(problem, starts, value[left], errors[left])
        is_better = found_chi2 < chi2
        best[left[is_better]] = found[is_better]
        chi2 = np.fmin(chi2, found_chi2)
    return np.asarray(best)


def _likeliest_start(problem: Problem, starts: Array, value: Array, scales: Array) -> Array:
    """Of each source's starts (sources, starts, 3), the one with the least sum of absolute relative
    misfits, after a few steps that weigh all factors alike."""
    count, each, _ = starts.shape
    misses = problem.predict(starts.reshape(-1, 3)).reshape(count, each, -1) - value[:, None]
    nearest = np.abs(misses / scales[:, None]).sum(axis=2).argmin(axis=1)
    chosen = starts[np.arange(count), nearest]
    theta, _ = polish(problem, chosen, value, scales, iterations=3, tolerance=1e-2)
    return theta


def _best_polished(
    problem: Problem, starts: Array, value: Array, error: Array
) -> tuple[Array, Array]:
    """Each source's best position and its χ², from its starts (sources, starts, 3).

    All starts get a short fit, and the best of them a long one.
    """
    count, each, _ = starts.shape
    repeated = [np.repeat(array, each, axis=0) for array in (value, error)]
    theta, chi2 = polish(problem, starts.reshape(-1, 3), *repeated, iterations=8, tolerance=1e-2)
    winners = np.arange(count) * each + chi2.reshape(count, each).argmin(axis=1)
    return polish(problem, theta[winners], value, error, iterations=80, tolerance=1e-7)


def _shell_starts(problem: Problem, eta: Array, scales: Array, count: int) -> Array:
    """For each source, the best points (sources, count, 3) on the shell that its η11 allows.

    η11 falls as r⁻⁶. So along each direction from qubit 1, r = (Σ η11 at 1 nm / Σ η11)^(1/6) nm,
    with sums over the fields.

    The points are clipped to the box. The best have the least Σ ((predicted − η) / scales)² over
    all factors, where `scales` has the shape (sources, 4 × fields).
    """
    origin = problem.experiment.qubit_positions_nm[0]
    directions = even_directions(_SHELL_DIRECTIONS)
    eta_at_1_nm = problem.predict(origin + directions).reshape(len(directions), -1, 4)
    at_unit_distance = eta_at_1_nm[:, :, _ETA_11].sum(axis=1)
    starts = []
    for block in np.array_split(np.arange(len(eta)), 1 + len(eta) // _SHELL_BLOCK):
        measured = np.abs(eta[block, :, _ETA_11]).sum(axis=1) + TINY
        radii = (at_unit_distance / measured[:, None]) ** (1 / 6)
        points = np.clip(origin + radii[..., None] * directions, problem.lower, problem.upper)
        predicted = problem.predict(points.reshape(-1, 3)).reshape(*radii.shape, -1)
        residuals = (predicted - eta[block].reshape(len(block), 1, -1)) / scales[block, None]
        misfits = np.einsum("sdm,sdm->sd", residuals, residuals)  # (sources, directions)
        chosen = np.argpartition(misfits, count, axis=1)[:, :count]
        starts.append(np.take_along_axis(points, chosen[..., None], axis=1))
    return np.concatenate(starts)
