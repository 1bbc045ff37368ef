"""Levenberg–Marquardt on many starting points at once, inside a box.

With the residuals r and their slopes J per step scale, a step δ solves

    (JᵀJ + λ χ²) δ = −Jᵀr

Damping in proportion to χ² fades near an exact root, which keeps convergence fast. SciPy's
least_squares takes one start at a time, and is slow to import.

In this file the axes are s for starts, p for parameters and m for rows.
"""

from typing import Any

import numpy as np

from magloc_core.model.basics import Array, Progress, no_progress
from magloc_core.solve.inference.problem import Problem
from magloc_core.solve.inference.statistics import TINY

_LONGEST_STEP = 0.4  # as a fraction of the problem's own step scales
_MANY = 200  # starts, from which einsum is the quicker
_PATIENCE = 3  # how many more steps like its last a start is trusted with
_SHORTEST_STEP = 1e-13  # of the step scales; a shorter one is lost in rounding
#: λ starts small, which is nearly Gauss–Newton. It falls after a step that gains at least a quarter
#: of the predicted fall in χ², and else it rises.
_FIRST_DAMPING = 2e-3
_GOOD_GAIN = 0.25
_DAMPING_FALL = 0.2
_DAMPING_RISE = 8
_LINEAR_GAIN = 0.9  # a step that gains this share of its prediction needs no correction
#: A start is near its minimum if the predicted fall is a small share of χ², and comes true within
#: a relative mismatch.
_NEAR_SHARE = 0.05
_NEAR_MISMATCH = 0.1
_CAUTION = 30  # the extrapolated gain is overstated by this factor, so that few fits stop early
#: Elimination across a stack pays for at least so many matrices, of at most this size.
_LEAST_STACK = 64
_MOST_STACKED_SIZE = 8
#: Stands for the predicted fall before the first step. It is so small that `_next_gain`
#: extrapolates nothing from it.
_NO_EARLIER_FALL = 1e-100
#: Added to the damping, which vanishes at an exact root. The share of the trace of JᵀJ outweighs
#: its rounding errors, and the absolute amount keeps it invertible where all slopes are zero.
_RIDGE_OF_TRACE = 1e-15
_LEAST_RIDGE = 1e-200
_LEAST_PIVOT = 1e-16  # of its diagonal entry, which is about one rounding error of that


def polish(
    problem: Problem,
    starts: Array,
    value: Array | None = None,
    error: Array | None = None,
    *,
    iterations: int = 60,
    tolerance: float = 1e-6,
    margin: float = np.inf,
    apart: float = 0.0,
    progress: Progress = no_progress,
) -> tuple[Array, Array]:
    """The local minimum of χ² reached from each of the starts (starts, size), and its χ².

    `value` and `error` replace the problem's own; with the shape (starts, rows), for each start.
    Every point is clipped to the box, and a χ² of NaN is returned as infinite. Each iteration does
    this for each start:

    1. It solves (JᵀJ + λ χ²) δ = −Jᵀr, without the coordinates that press against a wall, and
       shortens δ to at most `_LONGEST_STEP`. The expected fall in χ² is −δ·Jᵀr.
    2. If any start that goes on gains no more than `_LINEAR_GAIN` of that, all try the second step
       δ − (JᵀJ + λ χ²)⁻¹ Jᵀ bend, and keep the better of the two. Here δ is the step as clipped to
       the box, and bend = r(θ + δ) − r(θ) − J δ is the part of the residuals that is not linear.
    3. It moves if χ² falls. λ falls if the gain exceeds `_GOOD_GAIN` of the expected one, and else
       it rises.

    A start ends after `iterations`, or when one of these holds:

    - `_next_gain` is at most `tolerance` × χ², or δ is no longer than `_SHORTEST_STEP`.
    - From the second iteration on, its trial's χ² less `_PATIENCE` expected falls is still `margin`
      or more above the best of all starts.
    - It lies within `apart` step scales of a better start, which is checked in every second
      iteration. It is then left to that one, and gets an infinite χ².
    """
    lower = problem.lower
    upper = problem.upper
    theta = np.minimum(np.maximum(starts, lower), upper)
    result = theta.copy()
    result_chi2 = np.full(len(theta), np.inf)
    if not len(theta):
        return result, result_chi2
    value = np.atleast_2d(problem.value if value is None else value)
    weight = 1 / np.atleast_2d(problem.error if error is None else error)
    index = np.arange(len(theta))  # of the starts that are still going
    damping = np.full(len(theta), _FIRST_DAMPING)
    last_expected = np.full(len(theta), _NO_EARLIER_FALL)
    dot: Any = np.vecdot if len(theta) < _MANY else _dot_of_many

    def evaluated(step: Array) -> tuple[Array, Array, Array]:
        """The points after a step in step scales, their residuals, and their χ²."""
        moved = np.minimum(np.maximum(theta + step * scales, lower), upper)
        residual = (problem.predict(moved) - value) * weight
        return moved, residual, dot(residual, residual)

    for iteration in range(iterations):
        progress(iteration / iterations)
        predicted, slopes, scales = problem.linearise(theta)
        residual = (predicted - value) * weight
        chi2 = dot(residual, residual)
        slopes *= weight[:, None]
        downhill = -dot(slopes, residual[:, None])  # −Jᵀr
        # A coordinate that presses against a wall of the box is held there.
        pinned = theta == np.where(downhill < 0, lower, upper)
        if np.count_nonzero(pinned):
            slopes[pinned] = downhill[pinned] = 0
        inverse = _damped_inverses(slopes, damping * chi2)
        step = dot(inverse, downhill[:, None])
        step_length = np.sqrt(dot(step, step))
        step *= (_LONGEST_STEP / np.maximum(step_length, _LONGEST_STEP))[:, None]
        expected = dot(downhill, step)
        trial, trial_residual, trial_chi2 = evaluated(step)
        gain = chi2 - trial_chi2
        next_gain = _next_gain(chi2, gain, expected, last_expected)
        going = (next_gain > tolerance * chi2) & (step_length > _SHORTEST_STEP)
        last_expected = expected + TINY

        is_linear = gain > _LINEAR_GAIN * expected
        if np.count_nonzero(going & ~is_linear):
            # The valleys are narrow arcs. A second step with the same slopes follows their bend.
            step = (trial - theta) / scales
            bend = trial_residual - residual - np.einsum("spm,sp->sm", slopes, step)
            step -= dot(inverse, dot(slopes, bend[:, None])[:, None])
            bent, _, bent_chi2 = evaluated(step)
            np.copyto(trial, bent, where=(bent_chi2 < trial_chi2)[:, None])
            trial_chi2 = np.fmin(trial_chi2, bent_chi2)
            gain = chi2 - trial_chi2

        np.copyto(theta, trial, where=(gain > 0)[:, None])
        result[index] = theta
        result_chi2[index] = chi2 = np.fmin(trial_chi2, chi2)
        damping *= np.where(gain > _GOOD_GAIN * expected, _DAMPING_FALL, _DAMPING_RISE)

        if margin < np.inf and iteration:
            going &= trial_chi2 - _PATIENCE * expected < np.fmin.reduce(result_chi2) + margin
        if apart and iteration % 2:
            duplicates = _near_better_points(theta, chi2, scales, result, result_chi2, apart)
            result_chi2[index[duplicates]] = np.inf
            going[duplicates] = False
        if (left := np.count_nonzero(going)) < len(going):
            if not left:
                break
            theta = theta[going]
            index = index[going]
            damping = damping[going]
            last_expected = last_expected[going]
            # A single row of values or weights is shared by all starts.
            value, weight = (x if len(x) == 1 else x[going] for x in (value, weight))
    return result, np.where(np.isnan(result_chi2), np.inf, result_chi2)


def _next_gain(chi2: Array, gain: Array, expected: Array, last_expected: Array) -> Array:
    """A generous estimate of what one more step would take from χ².

    `gain` is the fall in χ² that this step gave, and `expected` the one that the linear model
    predicted. `last_expected` is the prediction for the step before. All have the shape (starts,).

    A start is near its minimum if `expected` is below `_NEAR_SHARE` of χ², and `gain` matches it
    within the share `_NEAR_MISMATCH`. There the gains fall geometrically, and the estimate is

        min(_CAUTION × expected² / last_expected, expected)

    Elsewhere it is `expected`.
    """
    is_small = expected < _NEAR_SHARE * chi2
    is_near = is_small & (np.abs(gain - expected) < _NEAR_MISMATCH * expected)
    return expected * np.where(is_near, np.minimum(_CAUTION * expected / last_expected, 1), 1)


def _near_better_points(
    theta: Array, chi2: Array, scales: Array, others: Array, others_chi2: Array, apart: float
) -> Array:
    """The indices of the points that lie within `apart` step scales of a better one of `others`.

    `theta` and its step `scales` have the shape (points, size), and `others` (others, size). Better
    means of a lower χ². An index appears once for each such neighbour.
    """
    # The first coordinate alone rules out most pairs. The axes are (others, points).
    may_be_near = np.abs(others[:, :1] - theta[:, 0]) < apart * scales[:, 0]
    better, own = np.nonzero(may_be_near & (others_chi2[:, None] < chi2))
    gaps = (others[better] - theta[own]) / scales[own]
    return own[np.vecdot(gaps, gaps) < apart**2]


def _dot_of_many(first: Array, second: Array) -> Array:
    return np.einsum("...m,...m->...", first, second)


def _damped_inverses(slopes: Array, ridge: Array) -> Array:
    """(JᵀJ + ridge × identity)⁻¹ for each start, shape (starts, size, size).

    `slopes` is Jᵀ (starts, size, rows), and `ridge` is the damping λ χ² (starts,). It is raised by
    `_RIDGE_OF_TRACE` × the trace of JᵀJ, and by `_LEAST_RIDGE`.
    """
    count, size, _ = slopes.shape
    normal = slopes @ np.ascontiguousarray(slopes.swapaxes(1, 2))
    diagonal = normal.reshape(count, -1)[:, :: size + 1]  # a view
    diagonal += (ridge + diagonal @ np.full(size, _RIDGE_OF_TRACE) + _LEAST_RIDGE)[:, None]
    return symmetric_inverses(normal)


def symmetric_inverses(matrices: Array) -> Array:
    """Inverses of symmetric positive definite matrices, shape (count, n, n).

    LAPACK inverts few or large ones. Many small ones, or a stack that LAPACK finds singular, go
    through Gauss–Jordan elimination in place, with no exchange of rows. For each pivot p = a_kk in
    turn, and i, j ≠ k:

        a_ij ← a_ij − a_ik a_kj / p     a_kj ← a_kj / p     a_ik ← −a_ik / p     a_kk ← 1 / p

    Rounding must not make p zero or negative, so it is at least `_LEAST_PIVOT` of the first a_kk.
    """
    count, size, _ = matrices.shape
    if count < _LEAST_STACK or size > _MOST_STACKED_SIZE:
        try:
            return np.asarray(np.linalg.inv(matrices))
        except np.linalg.LinAlgError:
            pass
    # Gauss–Jordan across the whole stack is several times quicker than LAPACK on each in turn.
    work = np.ascontiguousarray(matrices.transpose(1, 2, 0))  # (n, n, count)
    floors = _LEAST_PIVOT * np.einsum("pps->ps", work)
    for k in range(size):
        inverse_pivot = 1 / np.maximum(work[k, k], floors[k])
        row = work[k] * inverse_pivot
        column = work[:, k].copy()
        work -= column[:, None] * row
        work[k] = row
        work[:, k] = -column * inverse_pivot
        work[k, k] = inverse_pivot
    return np.ascontiguousarray(work.transpose(2, 0, 1))
