"""The paper's cross-check: solve each triplet of equations, and keep the roots that all share."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from magloc_core.model.basics import Array, Progress, no_progress
from magloc_core.model.geometry import length
from magloc_core.physics.factors import factor_scales
from magloc_core.solve.inference.observations import of_factors
from magloc_core.solve.inference.polish import polish
from magloc_core.solve.inference.statistics import is_improbable
from magloc_core.solve.result import Localization
from magloc_core.solve.roots.starts import direction_starts, scattered_points
from magloc_core.solve.source_model import SourceModel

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

    It is empty if more than the position is fitted, since three equations then have no isolated
    roots.
    """
    experiment, estimate = result.experiment, result.observations.factors
    if experiment.search.unknown or not np.any(estimate.solution):
        return []
    rows = np.flatnonzero(estimate.complete)[:_MOST_FIELDS]
    whole = SourceModel(experiment, result.observations)
    triplets: list[Triplet] = []
    with np.errstate(all="ignore"):
        for row in rows:
            index = estimate.field_index[row]
            own = SourceModel(
                experiment, result.observations.rows(result.observations.field_index == index)
            )
            exact = of_factors(np.array([index]), estimate.solution[[row]], None)
            scales = factor_scales(estimate.solution)[row]
            seeds = SourceModel(experiment, exact)
            starts = np.concatenate(
                [direction_starts(seeds, 1200)[::3], scattered_points(seeds, 200)]
            )
            for factors in combinations(range(4), 3):
                model = SourceModel(experiment, exact.rows(np.array(factors)))
                roots = _roots(
                    model,
                    starts,
                    scales[list(factors)],
                    lambda _: progress(len(triplets) / (4 * len(rows))),
                )
                jacobians = model.linearise(roots)[1] if len(roots) else np.empty((0, 3, 3))
                unit_rows = jacobians / (length(jacobians)[..., None] + 1e-300)
                survives = _survive(own, roots)
                triplet = Triplet(
                    int(index) + 1,
                    factors,
                    roots,
                    np.linalg.det(jacobians),
                    np.abs(np.linalg.det(unit_rows)),
                    survives,
                    survives & _survive(whole, roots),
                )
                triplets.append(triplet)
    return triplets


def _roots(model: SourceModel, starts: Array, scales: Array, progress: Progress) -> Array:
    theta, chi2 = polish(
        model, starts, model.observations.value, scales, iterations=50, progress=progress
    )
    left = theta[np.argsort(chi2)[: np.count_nonzero(chi2 < 1e-18)]]
    roots: list[Array] = []
    while len(left) and len(roots) < _MOST_ROOTS:
        roots.append(left[0])
        left = left[length(left - left[0]) > 1e-3 * model.step_scales(left[:1])[0, 0]]
    return np.array(sorted(roots, key=tuple)).reshape(-1, 3)


def _survive(model: SourceModel, roots: Array) -> Array:
    """Whether each root fits the model's data: exactly, or with errors after a short move."""
    rows = model.observations
    if not len(roots):
        return np.zeros(0, dtype=bool)
    moved, chi2 = polish(model, roots, rows.value, rows.error, iterations=30)
    travel = length(moved - roots) / model.step_scales(roots)[:, 0]
    if not rows.has_errors:
        return np.asarray((travel < 0.01) & (chi2 <= 10 * chi2.min() + 1e-14) & (chi2 < 1e-4))
    plausible = np.array([not is_improbable(value, len(rows) - 3, 1e-3) for value in chi2])
    # A triplet's root is noisier than the joint fit, so of the roots that slide into one
    # minimum the nearest stands for it.
    same_minimum = length(moved[:, None] - moved) < 0.01 * model.step_scales(moved)[:, :1]
    is_nearest = travel <= np.where(same_minimum, travel, np.inf).min(axis=1)
    return np.asarray(plausible & is_nearest & (travel < 0.3))
