"""The paper's cross-check: solve each triplet of equations, and keep the roots that all share."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from magloc_core.model.basics import Array, Progress, no_progress
from magloc_core.model.geometry import length
from magloc_core.model.schema import replaced
from magloc_core.physics.factors import factor_scales
from magloc_core.solve.inference.observations import Observations
from magloc_core.solve.inference.parameters import POSITION
from magloc_core.solve.inference.polish import polish
from magloc_core.solve.inference.problem import Problem
from magloc_core.solve.inference.statistics import TINY, is_improbable
from magloc_core.solve.result import Localization
from magloc_core.solve.roots.starts import direction_starts, scattered_points

# These limits and counts trade time against the chance of missing a root.
_MOST_ROOTS = 40
_MOST_FIELDS = 6
_DIRECTION_STARTS = 1200
_DIRECTION_STRIDE = 3  # only every third of those is used
_SCATTERED_STARTS = 200

_ROOT_CHI2 = 1e-18  # a root meets its three equations to 1e-9 of the factors' scales
# The next three are lengths, as shares of the distance from the nearer qubit.
_SAME_ROOT = 1e-3
_SAME_MINIMUM = 0.01
_MOST_NOISY_TRAVEL = 0.3  # noise moves a root, but one that slides farther is another solution
_MOST_EXACT_CHI2 = 1e-4  # without errors, this allows relative misfits of about 1%
_IMPLAUSIBLE_LEVEL = 1e-3  # the chance that the χ² test rejects the true position
#: Without errors, a root may have this multiple of the best root's χ², plus an amount that allows
#: for rounding. Both were chosen by trial.
_NEAR_BEST_FACTOR = 10
_NEAR_BEST_CHI2 = 1e-14
_SURVIVAL_ITERATIONS = 30  # a root that survives starts near its minimum, so the fit can be short


@dataclass(frozen=True, eq=False)
class Triplet:
    """The positions r that solve η_k(r) = measured η_k, for three of one field's four factors.

    The Jacobian is ∂η_k/∂r. Where its rows are nearly dependent, noise moves a root far.
    """

    field: int  # numbered from 1
    factors: tuple[int, ...]  # indices into FACTORS
    roots_nm: Array  # (roots, 3)
    determinants: Array  # of the Jacobian at each root, in nm⁻²¹
    independence: Array  # that determinant with each row of unit length: 0 to 1
    survives_field: Array  # whether the root also fits this field's fourth equation
    survives_all: Array  # and every other field's equations


def cross_check(result: Localization, progress: Progress = no_progress) -> list[Triplet]:
    """All four triplets of each fully measured field, up to six fields.

    It is empty unless only one point's position is sought, with no surface: else three equations
    have no isolated roots. Whatever else was fitted is held at its best value.

    It is also empty if all factors are zero. For each field, the starts lie on the qubits' shells
    and all over the box. They are polished on each three of the measured factors, taken as exact. A
    root is then tested by `_survive`, against that field's own rows and against all rows.
    """
    data = result.observations
    problem = result.fit.problem
    is_lone_point = result.experiment.source.is_point and result.experiment.surface is None
    if problem.sought_keys != [POSITION] or not is_lone_point or not np.any(data.factors.solution):
        return []
    experiment = result.experiment
    if result.candidates:
        experiment = problem.experiment_at(result.fit.solutions[0].theta)
    # The factors are for each stated spin, so they are rescaled to the fitted count. The sums'
    # coefficients are scaled the other way, which leaves the sums as they are.
    stated_over_fitted = result.experiment.source.spins / experiment.source.spins

    def problem_of(observations: Observations) -> Problem:
        return Problem(experiment, observations, problem.sought.table)

    eta = data.factors.solution * stated_over_fitted
    coefficients = data.rows.sum_coefficients / stated_over_fitted
    data = replaced(data, ("rows", "sum_coefficients"), coefficients)
    complete_fields = np.flatnonzero(data.factors.complete)[:_MOST_FIELDS]
    of_all_rows = problem_of(data)
    triplets: list[Triplet] = []
    with np.errstate(all="ignore"):
        for entry in complete_fields:  # a place in the table of factors, which skips unused fields
            index = data.factors.field_index[entry]
            of_field = problem_of(data.only(np.flatnonzero(data.field_index == index)))
            exact = Observations.of_factors(experiment, np.array([index]), eta[[entry]], None)
            of_four_factors = problem_of(exact)
            starts = np.concatenate(
                [
                    direction_starts(of_four_factors, _DIRECTION_STARTS)[::_DIRECTION_STRIDE],
                    scattered_points(of_four_factors, _SCATTERED_STARTS),
                ]
            )
            for factors in combinations(range(4), 3):
                of_triplet = problem_of(exact.only(np.array(factors)))
                roots = _roots(
                    of_triplet,
                    starts,
                    factor_scales(eta)[entry, list(factors)],
                    lambda _: progress(len(triplets) / (4 * len(complete_fields))),
                )
                jacobians = _jacobians(of_triplet, roots)
                survives = _survive(of_field, roots)
                unit_rows = jacobians / (length(jacobians)[..., None] + TINY)
                triplets.append(
                    Triplet(
                        field=int(index) + 1,
                        factors=factors,
                        roots_nm=roots,
                        determinants=np.linalg.det(jacobians),
                        independence=np.abs(np.linalg.det(unit_rows)),
                        survives_field=survives,
                        survives_all=survives & _survive(of_all_rows, roots),
                    )
                )
    return triplets


def _jacobians(problem: Problem, roots: Array) -> Array:
    """∂η/∂r in nm⁻⁷, shape (roots, 3 factors, 3 coordinates)."""
    if not len(roots):
        return np.empty((0, 3, 3))
    _, slopes, scales = problem.linearise(roots, precise=True)
    return slopes.swapaxes(1, 2) / scales[:, None]


def _roots(problem: Problem, starts: Array, scales: Array, progress: Progress) -> Array:
    """The distinct exact solutions that the starts lead to, in nm, shape (roots, 3)."""
    theta, chi2 = polish(problem, starts, error=scales, iterations=50, progress=progress)
    left = theta[np.argsort(chi2)[: np.count_nonzero(chi2 < _ROOT_CHI2)]]
    roots: list[Array] = []
    while len(left) and len(roots) < _MOST_ROOTS:
        roots.append(left[0])
        left = left[length(left - left[0]) > _SAME_ROOT * problem.step_scales(left[:1])[0, 0]]
    return np.array(sorted(roots, key=tuple)).reshape(-1, 3)


def _survive(problem: Problem, roots: Array) -> Array:
    """Whether each root (roots, 3) fits the problem's data, after it is polished on them.

    Its travel is how far it moves, as a share of its distance from the nearer qubit.

    Without errors it must travel less than `_SAME_MINIMUM`, and reach a χ² that is below
    `_MOST_EXACT_CHI2` and near the best root's. With errors it must pass the χ² test, travel less
    than `_MOST_NOISY_TRAVEL`, and travel least of the roots that end within `_SAME_MINIMUM` of it.
    """
    if not len(roots):
        return np.zeros(0, dtype=bool)
    moved, chi2 = polish(problem, roots, iterations=_SURVIVAL_ITERATIONS)
    travel = length(moved - roots) / problem.step_scales(roots)[:, 0]
    if not problem.observations.has_errors:
        # Rounded data fit nowhere exactly, so each root is also held against the best one.
        is_near_best = chi2 <= _NEAR_BEST_FACTOR * chi2.min() + _NEAR_BEST_CHI2
        return np.asarray((travel < _SAME_MINIMUM) & is_near_best & (chi2 < _MOST_EXACT_CHI2))
    plausible = np.array(
        [not is_improbable(x, problem.degrees_of_freedom, _IMPLAUSIBLE_LEVEL) for x in chi2]
    )
    # A triplet's root is noisier than the joint fit, so of the roots that slide into one
    # minimum the nearest stands for it.
    same_minimum = (
        length(moved[:, None] - moved) < _SAME_MINIMUM * problem.step_scales(moved)[:, :1]
    )
    is_nearest = travel <= np.where(same_minimum, travel, np.inf).min(axis=1)
    return np.asarray(plausible & is_nearest & (travel < _MOST_NOISY_TRAVEL))
