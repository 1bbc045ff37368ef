"""The distinct minima of χ², and whether they are points or a continuum."""

from dataclasses import dataclass

import numpy as np

from magloc_core.model.basics import Array, Progress, no_progress
from magloc_core.model.geometry import length
from magloc_core.solve.inference.polish import polish
from magloc_core.solve.roots.starts import algebraic_starts, best_of, search_starts
from magloc_core.solve.source_model import SourceModel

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


def find_minima(
    model: SourceModel, progress: Progress = no_progress, hasty: bool = False
) -> Minima:
    rows = model.observations
    if not rows.has_errors and (exact := _exact_roots(model)) is not None:
        return exact
    if hasty and len(starts := best_of(model, algebraic_starts(model, noisy_copies=6), 12)):
        return distinct(model, *polish(model, starts, rows.value, rows.error, iterations=7))
    starts = search_starts(model)
    theta, chi2 = polish(model, starts, rows.value, rows.error, iterations=25, progress=progress)
    # Only the starts that may yet matter get the long run.
    hopeful = np.argsort(chi2)[: max(12, np.count_nonzero(chi2 < _hopeless(model, chi2.min())))]
    theta, chi2 = polish(
        model, theta[hopeful], rows.value, rows.error, iterations=150, progress=progress
    )
    return distinct(model, theta, chi2)


def _hopeless(model: SourceModel, best_chi2: float) -> float:
    return 30 * best_chi2 + (1000 if model.observations.has_errors else 1e-3)


def _exact_roots(model: SourceModel) -> Minima | None:
    """The closed form's answer, if the data are exact and far from its degenerate cases."""
    rows = model.observations
    eta = rows.factors.solution
    if np.any(np.abs(eta[:, 3]) <= 1e-4 * np.sqrt(np.abs(eta[:, 0] * eta[:, 1]))):
        return None
    theta = algebraic_starts(model)
    theta = theta[model.allowed(theta)]
    if not len(theta):
        return None
    chi2 = model.chi2(theta)
    if not chi2.min() < (EXACT_MISFIT / 100) ** 2:
        return None
    if np.any((chi2 > KEPT_CHI2 * EXACT_MISFIT**2) & (chi2 < 1e-10)):
        return None  # a near miss may be a root that rounding has spoilt
    return distinct(model, theta, chi2)


def distinct(model: SourceModel, theta: Array, chi2: Array) -> Minima:
    """One point for each valley that fits nearly as well as the best."""
    rows = model.observations
    allowed = model.allowed(theta)
    if not allowed.all():
        chi2 = np.where(allowed, chi2, np.inf)
    order = np.argsort(chi2)
    theta, chi2 = theta[order], chi2[order]
    if not np.isfinite(chi2[0]):
        return Minima(theta[:0], chi2[:0], 1.0)
    noise = 1.0
    if not rows.has_errors:
        # With few spare rows the best misfit can be small by luck, hence the margin.
        noise = max(EXACT_MISFIT**2, 2 * chi2[0] / max(len(rows) - model.size, 1))
    close = chi2 <= chi2[0] + KEPT_CHI2 * noise
    theta, chi2 = theta[close], chi2[close]
    kept: list[int] = []
    left = np.arange(len(theta))
    while len(left) and len(kept) < _MOST_MINIMA:
        leader, left = left[0], left[1:]
        kept.append(leader)
        if len(left):
            left = left[~_same_valley(model, theta[leader], theta[left], chi2[left] + noise / 2)]
    return Minima(theta[kept], chi2[kept], noise)


def _same_valley(model: SourceModel, leader: Array, others: Array, ceiling: Array) -> Array:
    gaps = length((others - leader) / model.step_scales(leader[None]))
    between = [model.chi2(leader + part * (others - leader)) for part in (0.29, 0.5, 0.77)]
    return np.asarray((gaps < 1e-4) | (np.max(between, axis=0) <= ceiling))


def weakest_directions(model: SourceModel, theta: Array) -> tuple[Array, Array]:
    """The Jacobian's singular values over its largest, with their directions, weakest first."""
    scales = model.step_scales(theta[None])[0]
    jacobian = model.linearise(theta[None])[1][0] * scales / model.observations.error[:, None]
    sizes = length(jacobian)[:, None]
    # Even out the rows, so that very unequal error bars do not pass for a missing direction.
    jacobian = jacobian / (sizes + 1e-6 * sizes.max() + 1e-300)
    padded = np.vstack([jacobian, np.zeros((model.size, model.size))])
    _, singular, right = np.linalg.svd(np.nan_to_num(padded), full_matrices=False)
    return singular[::-1] / (singular[0] + 1e-300), right[::-1] * scales


def free_dimensions(model: SourceModel, minima: Minima) -> int:
    """The dimension of the set that fits as well as the best point: 0 if it is isolated."""
    best = minima.theta[0]
    strengths, directions = weakest_directions(model, best)
    flat = directions[strengths < 1e-6]
    if not len(flat):
        return 0
    # A double root is flat to first order too, but a step along it slides back.
    rows, step = model.observations, 0.05
    starts = best + step * np.concatenate([flat, -flat])
    theta, chi2 = polish(model, starts, rows.value, rows.error)
    moved = length((theta - best) / model.step_scales(best[None])) > step / 4
    stays = moved & (chi2 <= minima.chi2[0] * (1 + 1e-4) + 1e-2 * minima.noise)
    return int(stays.reshape(2, -1).any(axis=0).sum())
