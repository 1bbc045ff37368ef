"""Every minimum of χ² that matters, from as few starts as will do."""

import dataclasses
from functools import partial

import numpy as np

from magloc_core.model.basics import Array, Progress, no_progress, stream
from magloc_core.model.schema import all_replaced
from magloc_core.physics.factors import factor_scales
from magloc_core.solve.electron.search import electron_minima
from magloc_core.solve.inference.minima import EXACT_MISFIT, KEPT_CHI2, Minima, distinct
from magloc_core.solve.inference.polish import polish
from magloc_core.solve.inference.problem import Problem
from magloc_core.solve.inference.statistics import is_improbable
from magloc_core.solve.roots.several import several_starts
from magloc_core.solve.roots.starts import (
    algebraic_starts,
    best_of,
    direction_starts,
    nearly_inside,
    scattered_points,
)

_SHARP_ERROR = 0.03  # of each factor: below it the closed form's roots lie by every minimum
_BLURRED_ERROR = 0.08
_SAME_START = 0.003  # of the step scales
_HOPELESS_MISFIT = 3.0  # in `rough_misfit`: a factor off by some 65%


def find_minima(problem: Problem, progress: Progress = no_progress, hasty: bool = False) -> Minima:
    """A `hasty` search may miss a rival."""
    if problem.observations.is_deer:
        return electron_minima(problem, progress, hasty)
    has_errors = problem.observations.has_errors
    if not has_errors and problem.sources == 1 and (exact := _exact_roots(problem)) is not None:
        return exact
    is_simple = has_errors and not _unknown_of_surface(problem)
    is_one_place = is_simple and problem.sources == 1 and problem.sought.size == 3
    if hasty or (is_simple and not (is_one_place and _is_blurred(problem))):
        theta, chi2 = polish(
            problem,
            problem.extended(_few_starts(problem.sought, hasty)),
            iterations=10 if hasty else 80,
            tolerance=1e-3 if hasty and has_errors else 2e-5,
            margin=2 * KEPT_CHI2,
            apart=_SAME_START if is_one_place else 0,
            progress=progress,
        )
        minima = distinct(problem, theta, chi2)
        if len(minima.chi2) and (hasty or _is_clear(problem, minima)):
            return minima
    if is_one_place and _fits_well(problem, minima := _with_rivals(problem, progress)):
        return minima
    return thorough_minima(problem, progress)


def _with_rivals(problem: Problem, progress: Progress) -> Minima:
    """From the thorough search's starts, thinned as they meet or fall behind."""
    starts = problem.extended(_many_starts(problem.sought))
    thinning = partial(polish, problem, apart=_SAME_START, progress=progress)
    theta, chi2 = thinning(starts, iterations=8, tolerance=1e-3, margin=4 * KEPT_CHI2)
    return distinct(problem, *thinning(theta[chi2 < chi2.min() + 2 * KEPT_CHI2], iterations=150))


def _is_blurred(problem: Problem) -> bool:
    """Then there are rivals, as a rule, and a few starts would be spent in vain."""
    factors = problem.observations.factors
    is_blurred = factors.error > _BLURRED_ERROR * factor_scales(factors.solution)
    return bool(problem.degrees_of_freedom < 12 and is_blurred.mean() > 0.5)


def _fits_well(problem: Problem, minima: Minima) -> bool:
    if not len(minima.chi2):
        return False
    return not is_improbable(minima.chi2[0], problem.degrees_of_freedom, 0.002)


def minima_near(problem: Problem, theta: Array) -> Minima | None:
    """From an earlier answer alone, if that leads to a good fit."""
    if problem.size != len(theta) or not problem.observations.has_errors:
        return None
    minima = distinct(problem, *polish(problem, theta[None], iterations=6, tolerance=1e-2))
    return minima if len(minima.chi2) and _is_clear(problem, minima) else None


def likely_minima(problem: Problem, guess: Array, progress: Progress) -> Minima:
    """For comparing models: the best few, from a guess and a moderate search."""
    if _unknown_of_surface(problem):
        return thorough_minima(problem, progress)
    few = _few_starts(problem.sought, hasty=True)
    if problem.sources > 1:
        few = several_starts(problem.sought, 160)
    starts = [guess, problem.extended(few)]
    theta, chi2 = polish(
        problem,
        np.concatenate(starts),
        iterations=50,
        tolerance=1e-3,
        margin=KEPT_CHI2,
        progress=progress,
    )
    return distinct(problem, theta, chi2)


def _unknown_of_surface(problem: Problem) -> list[str]:
    parameters = problem.table.parameters.values()
    return [each.key for each in parameters if each.path[0] == "surface" and each.is_unknown]


def _few_starts(sought: Problem, hasty: bool) -> Array:
    """Where two fields are complete and only the position is sought; else none."""
    data = sought.observations
    if sought.sources > 1:
        return several_starts(sought, 40) if hasty else np.empty((0, sought.size))
    if sought.size > 3 and not hasty:
        return np.empty((0, sought.size))
    if _has_real_nvs(sought) and sought.size == 3 and data.factors.complete.sum() > 2:
        return direction_starts(sought, 8 if hasty else 16, 500)
    algebraic = algebraic_starts(sought, noisy_copies=6)
    if not len(algebraic):
        return algebraic
    starts = algebraic[nearly_inside(sought, algebraic)]
    if (hasty and not _has_real_nvs(sought)) or _is_algebra_enough(sought):
        return best_of(sought, starts, 12, _HOPELESS_MISFIT)
    shell = direction_starts(sought, 8 if hasty else 16, 600)
    return np.concatenate([best_of(sought, starts, 4), shell])


def _has_real_nvs(problem: Problem) -> bool:
    return any(qubit.is_spin_1 for qubit in problem.experiment.qubits)


def _is_clear(problem: Problem, minima: Minima) -> bool:
    """Whether the best fits well, and no rivals hint at a rugged χ² that may hide more."""
    return len(minima.chi2) == 1 and _fits_well(problem, minima)


def _is_algebra_enough(problem: Problem) -> bool:
    factors = problem.observations.factors
    errors = factors.error / factor_scales(factors.solution)
    is_ideal = problem.experiment.source.is_point and problem.experiment.surface is None
    return is_ideal and not _has_real_nvs(problem) and bool(errors.max() < _SHARP_ERROR)


def thorough_minima(problem: Problem, progress: Progress = no_progress) -> Minima:
    starts = problem.extended(_many_starts(problem.sought))
    if not (keys := _unknown_of_surface(problem)):
        return polished_minima(problem, starts, progress)
    # Starts come from what the surface leaves of the data, which is known only after a first fit.
    first = polished_minima(
        problem, np.concatenate([starts, _drawn_surfaces(problem, keys)]), progress
    )
    if not len(first.chi2):
        return first
    again = _with_surface_of(problem, first.theta[0], keys)
    return polished_minima(problem, np.concatenate([first.theta, again]), progress)


def _drawn_surfaces(problem: Problem, keys: list[str]) -> Array:
    """The best of many random sources, each above a surface of its own."""
    table, count = problem.table, 2000
    theta, drawn = np.tile(problem.start, (count, 1)), table.drawn(count, stream(4))
    columns = table.indices([*problem.sought_keys, *keys])
    theta[:, columns] = drawn[:, columns]
    if problem.sources == 1:
        theta[:, table.indices(problem.sought_keys)] = scattered_points(problem.sought, count)
    theta = theta[problem.allowed(theta)]
    return theta[np.argsort(problem.chi2(theta))[:30]] if len(theta) else theta


def _with_surface_of(problem: Problem, best: Array, keys: list[str]) -> Array:
    table = problem.table
    fitted = {table.parameters[key].path: float(table.values(key, best[None])[0]) for key in keys}
    experiment = all_replaced(problem.experiment, fitted)
    data = dataclasses.replace(problem.observations, experiment=experiment)
    starts = problem.extended(_many_starts(Problem(experiment, data, problem.sought.table)))
    starts[:, table.indices(keys)] = best[table.indices(keys)]
    return starts


def polished_minima(problem: Problem, starts: Array, progress: Progress) -> Minima:
    theta, chi2 = polish(problem, starts, iterations=25, progress=progress)
    # Only the starts that may yet matter get the long run.
    hopeless = 30 * chi2.min() + (1000 if problem.observations.has_errors else 1e-3)
    hopeful = np.argsort(chi2)[: max(12, np.count_nonzero(chi2 < hopeless))]
    return distinct(problem, *polish(problem, theta[hopeful], iterations=150, progress=progress))


def _many_starts(sought: Problem) -> Array:
    if sought.sources > 1:
        return several_starts(sought, 120 * sought.sources)
    algebraic = algebraic_starts(sought, noisy_copies=24)
    if len(algebraic):
        algebraic = algebraic[nearly_inside(sought, algebraic)]
        starts = [best_of(sought, algebraic, 24 if sought.size == 3 else 100)]
        starts.append(direction_starts(sought, 48))
        wanted = 0 if sought.size == 3 else 40
        if _has_real_nvs(sought):
            wanted *= 4  # the closed form is only a guide
    else:
        starts = [direction_starts(sought, 300)]
        wanted = 60 if len(starts[0]) else 300
    if wanted or not sum(map(len, starts)):
        starts.append(best_of(sought, scattered_points(sought, 6000), wanted or 100))
    return np.concatenate(starts)


def _exact_roots(problem: Problem) -> Minima | None:
    """The closed form's answer, if the data are exact and far from its degenerate cases."""
    eta = problem.observations.factors.solution
    is_flat = np.abs(eta[:, 3]) <= 1e-4 * np.sqrt(np.abs(eta[:, 0] * eta[:, 1]))
    if is_flat.any() or problem.sought is not problem or _has_real_nvs(problem):
        return None
    theta = algebraic_starts(problem)
    theta = theta[problem.allowed(theta)]
    if not len(theta):
        return None
    chi2 = problem.chi2(theta)
    if not chi2.min() < (EXACT_MISFIT / 100) ** 2:
        return None
    if np.any((chi2 > KEPT_CHI2 * EXACT_MISFIT**2) & (chi2 < 1e-10)):
        return None  # a near miss may be a root that rounding has spoilt
    return distinct(problem, theta, chi2)
