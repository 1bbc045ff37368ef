"""The distinct minima of χ², and whether they are points or a continuum."""

from dataclasses import dataclass

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.geometry import length
from magloc_core.solve.inference.polish import polish
from magloc_core.solve.inference.problem import Problem

#: The relative misfit below which data without errors count as matched exactly.
EXACT_MISFIT = 1e-8
#: Minima this far above the best, in χ², still count.
KEPT_CHI2 = 25.0
_MOST_MINIMA = 48


@dataclass(frozen=True, eq=False)
class Minima:
    theta: Array  # (minima, parameters), best first
    chi2: Array
    noise: float  # the size of one unit of χ²: 1 with error bars, else taken from the best misfit

    @property
    def excess(self) -> Array:
        return np.asarray((self.chi2 - self.chi2[0]) / self.noise)


def distinct(problem: Problem, theta: Array, chi2: Array) -> Minima:
    """One point for each valley that fits nearly as well as the best."""
    if len(theta):  # data with no signal may offer no start at all
        chi2 = np.where(problem.allowed(theta), chi2, np.inf)
    order = np.argsort(chi2)
    theta, chi2 = theta[order], chi2[order]
    if not len(chi2) or not np.isfinite(chi2[0]):
        return Minima(theta[:0], chi2[:0], 1.0)
    noise = 1.0
    if not problem.observations.has_errors:
        # With few spare rows the best misfit can be small by luck, hence the margin.
        noise = max(EXACT_MISFIT**2, 2 * chi2[0] / max(problem.degrees_of_freedom, 1))
    close = chi2 <= chi2[0] + KEPT_CHI2 * noise
    theta, chi2 = problem.relabelled(theta[close], problem.in_order(theta[0])), chi2[close]
    kept: list[int] = []
    left = np.arange(len(theta))
    while len(left) and len(kept) < _MOST_MINIMA:
        leader, left = left[0], left[1:]
        kept.append(leader)
        left = left[
            length((theta[left] - theta[leader]) / problem.step_scales(theta[[leader]])) > 1e-4
        ]
        if len(left):
            left = left[
                _ridge_between(problem, theta[leader], theta[left]) > chi2[left] + noise / 2
            ]
    return Minima(theta[kept], chi2[kept], noise)


def _ridge_between(problem: Problem, leader: Array, others: Array) -> Array:
    between = leader + np.multiply.outer([0.29, 0.5, 0.77], others - leader)
    return problem.chi2(between.reshape(-1, problem.size)).reshape(3, -1).max(axis=0)


def free_dimensions(problem: Problem, minima: Minima) -> int:
    """The dimension of the set of sought values that fit as well as the best: 0 if it is
    isolated."""
    sought = problem.table.indices(problem.sought_keys)
    if (
        not problem.observations.has_errors
    ):  # then nothing else says what a range does to the answer
        sought = np.arange(problem.size)
    if not len(sought):
        return 0
    best = minima.theta[:1]
    _, slopes, scales = problem.linearise(best, precise=True)
    jacobian = (slopes[0, sought] / problem.error).T
    sizes = length(jacobian)[:, None]
    # Even out the rows, so that very unequal error bars do not pass for a missing direction.
    jacobian = jacobian / (sizes + 1e-6 * sizes.max() + 1e-300)
    padded = np.vstack([jacobian, np.zeros((len(sought), len(sought)))])
    _, singular, right = np.linalg.svd(np.nan_to_num(padded), full_matrices=False)
    is_flat = singular <= 1e-6 * singular[0]
    if not is_flat.any():
        return 0
    # A double root is flat to first order too, but a step along it slides back.
    step, flat = 0.05, right[is_flat] @ np.eye(problem.size)[sought] * scales
    theta, chi2 = polish(problem, best + step * np.concatenate([flat, -flat]))
    travel = ((theta - best) / scales)[:, problem.table.indices(problem.sought_keys)]
    stays = (length(travel) > step / 8) & (
        chi2 <= minima.chi2[0] * (1 + 1e-4) + 1e-2 * minima.noise
    )
    return int(stays.reshape(2, -1).any(axis=0).sum())
