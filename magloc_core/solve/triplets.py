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
from magloc_core.solve.inference.statistics import is_improbable
from magloc_core.solve.result import Localization
from magloc_core.solve.roots.starts import direction_starts, scattered_points

_MOST_ROOTS = 40
_MOST_FIELDS = 6


@dataclass(frozen=True, eq=False)
class Triplet:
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
    """
    data, problem = result.observations, result.fit.problem
    is_lone_point = result.experiment.source.is_point and result.experiment.surface is None
    if problem.sought_keys != [POSITION] or not is_lone_point or not np.any(data.factors.solution):
        return []
    experiment = result.experiment
    if result.candidates:
        experiment = problem.experiment_at(result.fit.solutions[0].theta)
    per_spin = result.experiment.source.spins / experiment.source.spins

    def posed(observations: Observations) -> Problem:
        return Problem(experiment, observations, problem.sought.table)

    eta = data.factors.solution * per_spin
    sums = data.rows.sum_coefficients / per_spin
    data = replaced(data, ("rows", "sum_coefficients"), sums)
    rows = np.flatnonzero(data.factors.complete)[:_MOST_FIELDS]
    whole = posed(data)
    triplets: list[Triplet] = []
    with np.errstate(all="ignore"):
        for row in rows:
            index = data.factors.field_index[row]
            own = posed(data.only(np.flatnonzero(data.field_index == index)))
            exact = Observations.of_factors(experiment, np.array([index]), eta[[row]], None)
            seeds = posed(exact)
            starts = np.concatenate(
                [direction_starts(seeds, 1200)[::3], scattered_points(seeds, 200)]
            )
            for factors in combinations(range(4), 3):
                three = posed(exact.only(np.array(factors)))
                roots = _roots(
                    three,
                    starts,
                    factor_scales(eta)[row, list(factors)],
                    lambda _: progress(len(triplets) / (4 * len(rows))),
                )
                jacobians, survives = _jacobians(three, roots), _survive(own, roots)
                unit_rows = jacobians / (length(jacobians)[..., None] + 1e-300)
                triplets.append(
                    Triplet(
                        field=int(index) + 1,
                        factors=factors,
                        roots_nm=roots,
                        determinants=np.linalg.det(jacobians),
                        independence=np.abs(np.linalg.det(unit_rows)),
                        survives_field=survives,
                        survives_all=survives & _survive(whole, roots),
                    )
                )
    return triplets


def _jacobians(problem: Problem, roots: Array) -> Array:
    if not len(roots):
        return np.empty((0, 3, 3))
    _, slopes, scales = problem.linearise(roots, precise=True)
    return slopes.swapaxes(1, 2) / scales[:, None]


def _roots(problem: Problem, starts: Array, scales: Array, progress: Progress) -> Array:
    theta, chi2 = polish(problem, starts, error=scales, iterations=50, progress=progress)
    left = theta[np.argsort(chi2)[: np.count_nonzero(chi2 < 1e-18)]]
    roots: list[Array] = []
    while len(left) and len(roots) < _MOST_ROOTS:
        roots.append(left[0])
        left = left[length(left - left[0]) > 1e-3 * problem.step_scales(left[:1])[0, 0]]
    return np.array(sorted(roots, key=tuple)).reshape(-1, 3)


def _survive(problem: Problem, roots: Array) -> Array:
    """Whether each root fits the problem's data: exactly, or with errors after a short move."""
    if not len(roots):
        return np.zeros(0, dtype=bool)
    moved, chi2 = polish(problem, roots, iterations=30)
    travel = length(moved - roots) / problem.step_scales(roots)[:, 0]
    if not problem.observations.has_errors:
        return np.asarray((travel < 0.01) & (chi2 <= 10 * chi2.min() + 1e-14) & (chi2 < 1e-4))
    plausible = np.array([not is_improbable(x, problem.degrees_of_freedom, 1e-3) for x in chi2])
    # A triplet's root is noisier than the joint fit, so of the roots that slide into one
    # minimum the nearest stands for it.
    same_minimum = length(moved[:, None] - moved) < 0.01 * problem.step_scales(moved)[:, :1]
    is_nearest = travel <= np.where(same_minimum, travel, np.inf).min(axis=1)
    return np.asarray(plausible & is_nearest & (travel < 0.3))
