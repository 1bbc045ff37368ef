"""Levenberg–Marquardt on many starting points at once, inside a box."""

import numpy as np

from magloc_core.model.basics import Array, Progress, no_progress
from magloc_core.solve.source_model import Model

_LONGEST_STEP = 0.4  # as a fraction of the model's own step scales


def polish(
    model: Model,
    starts: Array,
    value: Array,
    error: Array,
    *,
    iterations: int = 60,
    tolerance: float = 1e-6,
    progress: Progress = no_progress,
) -> tuple[Array, Array]:
    """The local minimum of χ² reached from each start, and its χ².

    `value` and `error` have the shape (rows,), or (starts, rows) if each start has its own data.
    A start is done when a step gains less than `tolerance` of its χ².
    """
    theta = np.clip(starts, model.lower, model.upper)
    shape = (len(theta), value.shape[-1])
    result, result_chi2 = theta.copy(), np.full(len(theta), np.inf)
    if not len(theta):
        return result, result_chi2
    value, weight = np.broadcast_to(value, shape), np.broadcast_to(1 / error, shape)
    index = np.arange(len(theta))
    damping = np.full(len(theta), 1e-5)
    identity = np.eye(theta.shape[1])
    for iteration in range(iterations):
        progress(iteration / iterations)
        predicted, jacobian = model.linearise(theta)
        scales = model.step_scales(theta)
        residual = (predicted - value) * weight
        chi2 = np.einsum("sm,sm->s", residual, residual)
        jacobian = jacobian * (weight[:, :, None] * scales[:, None, :])
        gradient = np.einsum("smp,sm->sp", jacobian, residual)
        pinned = np.where(gradient > 0, theta <= model.lower, theta >= model.upper)
        if pinned.any():
            jacobian, gradient = jacobian * ~pinned[:, None, :], gradient * ~pinned
        normal = np.ascontiguousarray(jacobian.swapaxes(1, 2)) @ jacobian
        size = np.einsum("spp->s", normal)
        # Damping in proportion to χ² fades near an exact root, which keeps convergence fast.
        ridge = 1e3 * damping * chi2 + 1e-15 * size + 1e-200
        inverse = symmetric_inverses(np.nan_to_num(normal) + ridge[:, None, None] * identity)
        step = -np.einsum("spq,sq->sp", inverse, gradient)
        reach = np.sqrt(np.einsum("sp,sp->s", step, step))
        step *= (_LONGEST_STEP / np.maximum(reach, _LONGEST_STEP))[:, None]
        trial = np.clip(theta + step * scales, model.lower, model.upper)
        trial_residual = (model.predict(trial) - value) * weight
        # The valleys are narrow arcs. A second step with the same Jacobian follows their bend.
        bend = (
            trial_residual - residual - np.einsum("smp,sp->sm", jacobian, (trial - theta) / scales)
        )
        correction = -np.einsum("spq,sq->sp", inverse, np.einsum("smp,sm->sp", jacobian, bend))
        bent = np.clip(trial + correction * scales, model.lower, model.upper)
        bent_residual = (model.predict(bent) - value) * weight
        trial_chi2 = np.einsum("sm,sm->s", trial_residual, trial_residual)
        bent_chi2 = np.einsum("sm,sm->s", bent_residual, bent_residual)
        trial = np.where((bent_chi2 < trial_chi2)[:, None], bent, trial)
        trial_chi2 = np.fmin(trial_chi2, bent_chi2)
        better = trial_chi2 < chi2
        theta = np.where(better[:, None], trial, theta)
        result[index], result_chi2[index] = theta, np.fmin(trial_chi2, chi2)
        promised = -np.einsum("sp,sp->s", gradient, step)
        going = (promised > tolerance * chi2) & (reach > 1e-13)
        damping = np.where(better & (chi2 - trial_chi2 > promised / 4), damping / 4, damping * 8)
        if not going.any():
            break
        if not going.all():
            theta, index, damping = theta[going], index[going], damping[going]
            value, weight = value[going], weight[going]
    return result, np.nan_to_num(result_chi2, nan=np.inf, posinf=np.inf)


def symmetric_inverses(matrices: Array) -> Array:
    """Inverses of symmetric positive definite matrices, shape (count, n, n)."""
    count, size, _ = matrices.shape
    if count < 64:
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
