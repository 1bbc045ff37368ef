"""The distinct minima of χ², and whether they are points or a continuum."""

from dataclasses import dataclass

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.geometry import length
from magloc_core.solve.inference.polish import polish
from magloc_core.solve.inference.problem import Problem
from magloc_core.solve.inference.statistics import TINY

#: The relative misfit below which data without errors count as matched exactly.
EXACT_MISFIT = 1e-8
#: Minima this far above the best, in χ², still count. Their likelihood is 4e-6 of the best one's.
KEPT_CHI2 = 25.0
_MOST_MINIMA = 48  # bounds the work where a continuum of points fits
_SAME_POINT = 1e-4  # of the step scales; nearer points are merged without looking for a ridge
#: Where χ² is probed on the line between two minima. The uneven spacing makes it unlikely that all
#: the probes fall into other minima of a regular pattern.
_RIDGE_PROBES = (0.29, 0.5, 0.77)
_FLAT = 1e-6  # a singular value below this share of the largest marks a flat direction
#: A flat direction is tested by a step along it, in step scales, and a new fit. It is free if the
#: point keeps a part of that step, and χ² rises by no more than a relative plus an absolute amount.
_FLAT_STEP = 0.05
_LEAST_TRAVEL = _FLAT_STEP / 8
_RELATIVE_RISE = 1e-4
_ABSOLUTE_RISE = 1e-2
#: Without errors, a unit of χ² is this multiple of the best χ² per degree of freedom. With few
#: spare rows that can be small by luck, hence the margin.
_NOISE_MARGIN = 2
#: Of the longest row of a Jacobian. A row that is zero but for rounding is not scaled up beyond it.
_LEAST_ROW_LENGTH = 1e-6


@dataclass(frozen=True, eq=False)
class Minima:
    theta: Array  # (minima, parameters), best first
    chi2: Array
    noise: float  # the size of one unit of χ²: 1 with error bars, else taken from the best misfit

    @property
    def excess(self) -> Array:
        """Each minimum's Δχ² above the best, in units of `noise`."""
        return np.asarray((self.chi2 - self.chi2[0]) / self.noise)


def distinct(problem: Problem, theta: Array, chi2: Array) -> Minima:
    """One point for each valley that fits nearly as well as the best, from polished points (starts,
    size) and their χ². There is none if the prior allows no point with a finite χ².

    The unit of χ², `noise`, is 1 for data with errors. Otherwise it is `_NOISE_MARGIN` times the
    best χ² per degree of freedom, and at least `EXACT_MISFIT`².

    Allowed points within `KEPT_CHI2` units of the best count, with their sources labelled like the
    best one's. The best that is left is kept, up to `_MOST_MINIMA` times, and removes the points of
    its valley. Those lie within `_SAME_POINT` step scales of it, or χ² on the line to it rises no
    more than half a unit above their own.
    """
    if len(theta):  # data with no signal may offer no start at all
        chi2 = np.where(problem.allowed(theta), chi2, np.inf)
    order = np.argsort(chi2)
    theta = theta[order]
    chi2 = chi2[order]
    if not len(chi2) or not np.isfinite(chi2[0]):
        return Minima(theta[:0], chi2[:0], 1.0)
    noise = 1.0
    if not problem.observations.has_errors:
        noise = max(EXACT_MISFIT**2, _NOISE_MARGIN * chi2[0] / max(problem.degrees_of_freedom, 1))
    close = chi2 <= chi2[0] + KEPT_CHI2 * noise
    theta = problem.relabelled(theta[close], problem.in_order(theta[0]))
    chi2 = chi2[close]
    kept: list[int] = []
    left = np.arange(len(theta))
    while len(left) and len(kept) < _MOST_MINIMA:
        best = left[0]
        kept.append(best)
        left = left[1:]
        gaps = length((theta[left] - theta[best]) / problem.step_scales(theta[[best]]))
        left = left[gaps > _SAME_POINT]
        if len(left):
            ridges = _ridge_between(problem, theta[best], theta[left])
            left = left[ridges > chi2[left] + noise / 2]
    return Minima(theta[kept], chi2[kept], noise)


def _ridge_between(problem: Problem, point: Array, others: Array) -> Array:
    """The highest χ² that is seen on the line from one point to each of the others."""
    between = point + np.multiply.outer(_RIDGE_PROBES, others - point)  # (probes, others, size)
    chi2 = problem.chi2(between.reshape(-1, problem.size))
    return chi2.reshape(len(_RIDGE_PROBES), -1).max(axis=0)


def free_dimensions(problem: Problem, minima: Minima) -> int:
    """The dimension of the set of sought values that fit as well as the best: 0 for a point.

    1. Take the Jacobian of the residuals in the sought values, or in all values for data without
       errors, and scale its rows to unit length.
    2. A right singular vector is flat if its singular value is at most `_FLAT` of the largest.
    3. A double root is flat to first order too, but a step along it slides back. So the best point
       is moved by ±`_FLAT_STEP` along each flat direction, and fitted again.
    4. The direction counts if, for either sign, the sought values end more than `_LEAST_TRAVEL`
       step scales from the best point, and χ² is at most `highest_chi2`.
    """
    sought = problem.table.indices(problem.sought_keys)
    if not problem.observations.has_errors:
        # Without errors, nothing else says what a range does to the answer.
        sought = np.arange(problem.size)
    if not len(sought):
        return 0
    best = minima.theta[:1]
    _, slopes, scales = problem.linearise(best, precise=True)
    jacobian = (slopes[0, sought] / problem.error).T
    sizes = length(jacobian)[:, None]
    # Even out the rows, so that very unequal error bars do not pass for a missing direction.
    jacobian = jacobian / (sizes + _LEAST_ROW_LENGTH * sizes.max() + TINY)
    # Rows of zeros give each value a singular vector, even where the rows are fewer.
    padded = np.vstack([jacobian, np.zeros((len(sought), len(sought)))])
    _, singular, right = np.linalg.svd(np.nan_to_num(padded), full_matrices=False)
    is_flat = singular <= _FLAT * singular[0]
    if not is_flat.any():
        return 0
    flat = right[is_flat] @ np.eye(problem.size)[sought] * scales  # (directions, size)
    theta, chi2 = polish(problem, best + _FLAT_STEP * np.concatenate([flat, -flat]))
    travel = ((theta - best) / scales)[:, problem.table.indices(problem.sought_keys)]
    highest_chi2 = minima.chi2[0] * (1 + _RELATIVE_RISE) + _ABSOLUTE_RISE * minima.noise
    stays = (length(travel) > _LEAST_TRAVEL) & (chi2 <= highest_chi2)
    return int(stays.reshape(2, -1).any(axis=0).sum())  # either sense of a direction will do
