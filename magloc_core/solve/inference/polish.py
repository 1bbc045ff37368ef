"""Levenberg–Marquardt on many starting points at once, inside a box."""

from typing import Any

import numpy as np

from magloc_core.model.basics import Array, Progress, no_progress
from magloc_core.solve.inference.problem import Problem

_LONGEST_STEP = 0.4  # as a fraction of the problem's own step scales
_MANY = 200  # starts, from which einsum is the quicker
_PATIENCE = 3  # how many more steps like its last a start is trusted with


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
    """The local minimum of χ² reached from each start, and its χ².

    `value` and `error` replace the problem's own; with the shape (starts, rows), for each start.
    A start is done when a step gains less than `tolerance` of its χ². It is given up when it no
    longer promises to come within `margin` of the best. One that comes nearer to a better one
    than `apart`, as a fraction of the step scales, is left to that one, and gets an infinite χ².
    """
    lower, upper = problem.lower, problem.upper
    theta = np.minimum(np.maximum(starts, lower), upper)
    result, result_chi2 = theta.copy(), np.full(len(theta), np.inf)
    if not len(theta):
        return result, result_chi2
    value = np.atleast_2d(problem.value if value is None else value)
    weight = 1 / np.atleast_2d(problem.error if error is None else error)
    index, damping = np.arange(len(theta)), np.full(len(theta), 2e-3)
    last_promise = np.full(len(theta), 1e-100)
    dot: Any = np.vecdot if len(theta) < _MANY else _dot_of_many

    def evaluated(step: Array) -> tuple[Array, Array, Array]:
        moved = np.minimum(np.maximum(theta + step * scales, lower), upper)
        residual = (problem.predict(moved) - value) * weight
        return moved, residual, dot(residual, residual)

    for iteration in range(iterations):
        progress(iteration / iterations)
        predicted, slopes, scales = problem.linearise(theta)
        residual = (predicted - value) * weight
        chi2 = dot(residual, residual)
        slopes *= weight[:, None]
        downhill = -dot(slopes, residual[:, None])
        pinned = theta == np.where(downhill < 0, lower, upper)
        if np.count_nonzero(pinned):
            slopes[pinned] = downhill[pinned] = 0
        # Damping in proportion to χ² fades near an exact root, which keeps convergence fast.
        inverse = _damped_inverses(slopes, damping * chi2)
        step = dot(inverse, downhill[:, None])
        reach = np.sqrt(dot(step, step))
        step *= (_LONGEST_STEP / np.maximum(reach, _LONGEST_STEP))[:, None]
        promised = dot(downhill, step)
        trial, trial_residual, trial_chi2 = evaluated(step)
        gain = chi2 - trial_chi2
        # Near a minimum each gain is a like fraction of the last, so the next can be foreseen.
        is_near = (promised < 0.05 * chi2) & (np.abs(gain - promised) < 0.1 * promised)
        foreseen = promised * np.where(is_near, np.minimum(30 * promised / last_promise, 1), 1)
        going, last_promise = (foreseen > tolerance * chi2) & (reach > 1e-13), promised + 1e-300
        if np.count_nonzero(going > (gain > 0.9 * promised)):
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
        damping *= np.where(gain > promised / 4, 0.2, 8)
        if margin < np.inf and iteration:
            going &= trial_chi2 - _PATIENCE * promised < np.fmin.reduce(result_chi2) + margin
        if apart and iteration % 2:
            is_near = np.abs(result[:, :1] - theta[:, 0]) < apart * scales[:, 0]
            ahead, own = np.nonzero(is_near & (result_chi2[:, None] < chi2))
            gaps = (result[ahead] - theta[own]) / scales[own]
            is_behind = own[np.vecdot(gaps, gaps) < apart**2]
            result_chi2[index[is_behind]] = np.inf
            going[is_behind] = False
        if (left := np.count_nonzero(going)) < len(going):
            if not left:
                break
            theta, index, damping = theta[going], index[going], damping[going]
            last_promise = last_promise[going]
            value, weight = (x if len(x) == 1 else x[going] for x in (value, weight))
    return result, np.where(np.isnan(result_chi2), np.inf, result_chi2)


def _dot_of_many(first: Array, second: Array) -> Array:
    return np.einsum("...m,...m->...", first, second)


def _damped_inverses(slopes: Array, ridge: Array) -> Array:
    count, size, _ = slopes.shape
    normal = slopes @ np.ascontiguousarray(slopes.swapaxes(1, 2))
    diagonal = normal.reshape(count, -1)[:, :: size + 1]
    diagonal += (ridge + diagonal @ np.full(size, 1e-15) + 1e-200)[:, None]
    return symmetric_inverses(normal)


def symmetric_inverses(matrices: Array) -> Array:
    """Inverses of symmetric positive definite matrices, shape (count, n, n)."""
    count, size, _ = matrices.shape
    if count < 64 or size > 8:
        try:
            return np.asarray(np.linalg.inv(matrices))
        except np.linalg.LinAlgError:
            pass
    # Gauss–Jordan across the whole stack is several times quicker than LAPACK on each in turn.
    work = np.ascontiguousarray(matrices.transpose(1, 2, 0))
    floors = 1e-16 * np.einsum("pps->ps", work)
    for k in range(size):
        pivot = 1 / np.maximum(work[k, k], floors[k])
        row, column = work[k] * pivot, work[:, k].copy()
        work -= column[:, None] * row
        work[k], work[:, k], work[k, k] = row, -column * pivot, pivot
    return np.ascontiguousarray(work.transpose(2, 0, 1))
