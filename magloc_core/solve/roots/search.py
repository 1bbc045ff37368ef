"""Every minimum of χ² that matters, from as few starts as will do.

The search widens in stages, and ends at the first whose answer can be trusted:

1. For exact data, the closed form's roots may need no fit at all.
2. A few starts are enough if they lead to one minimum, and that fits well.
3. If only one position is sought, many starts are thinned out as they are polished.
4. The thorough search polishes all of those many starts.

The counts of starts and of iterations trade time against the chance of missing a minimum.
"""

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
#: Rivals are expected if most factors have a larger relative error than this, and the degrees of
#: freedom are too few to rule them out.
_BLURRED_ERROR = 0.08
_AMPLE_FREEDOM = 12
_SAME_START = 0.003  # of the step scales; nearer starts are taken to end in the same minimum
_HOPELESS_MISFIT = 3.0  # in `rough_misfit`: a factor off by some 65%
_GOOD_FIT_LEVEL = 0.002  # the p-value below which a wider search follows

#: Starts of the quick search.
_FEW_NOISY_COPIES = 6  # of the factors, for the closed form
_FEW_ROOTS = 12
_ROOTS_BESIDE_SHELLS = 4
_FEW_SHELL_STARTS = 16
_HASTY_SHELL_STARTS = 8
_FEW_DIRECTIONS = 600
_FEW_DIRECTIONS_OF_MANY_FIELDS = 500
_HASTY_TUPLES = 40  # of several sources
_LIKELY_TUPLES = 160

#: Starts of the thorough search. A wide one also seeks qubit 2 or the spin count.
_TUPLES_PER_SOURCE = 120
_MANY_NOISY_COPIES = 24
_MANY_ROOTS = 24
_WIDE_ROOTS = 100
_SHELL_STARTS_BESIDE_ROOTS = 48
_SHELL_STARTS_ALONE = 300
#: The best of so many scattered points join them: the more, the less else there is to go by.
_SCATTERED_POINTS = 6000
_SCATTERED_BESIDE_ROOTS = 40
_SCATTERED_BESIDE_ROUGH_ROOTS = 160  # for real NVs the closed form is only a guide
_SCATTERED_BESIDE_SHELLS = 60
_SCATTERED_FOR_LOST_ROOTS = 100  # where no root and no shell lies in the box
_SCATTERED_ALONE = 300
_DRAWN_SURFACES = 2000
_SURFACE_STARTS = 30

#: After a short fit, a start is dropped if its χ² exceeds a multiple of the best plus a constant.
#: Both are generous, since a start in a narrow valley may still be far from its minimum.
_HOPELESS_FACTOR = 30
_HOPELESS_CHI2 = 1000
_HOPELESS_EXACT_CHI2 = 1e-3  # for data without errors
_LEAST_LONG_FITS = 12

_DEGENERATE_SINE = 1e-4  # of the angle between g1⊥ and g2⊥; below it the roots are ill-conditioned
_NEAR_MISS_CHI2 = 1e-10  # a root of exact data that misses by less may be spoilt by rounding
_EXACT_ROOT_CHI2 = (EXACT_MISFIT / 100) ** 2  # a root that needs no fit is exact with room to spare


def find_minima(problem: Problem, progress: Progress = no_progress, hasty: bool = False) -> Minima:
    """The distinct minima, best first. A `hasty` search is quicker, but may miss a rival."""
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
    """Whether the factors are so uncertain that a few starts would be spent in vain."""
    factors = problem.observations.factors
    is_blurred = factors.error > _BLURRED_ERROR * factor_scales(factors.solution)
    return bool(problem.degrees_of_freedom < _AMPLE_FREEDOM and is_blurred.mean() > 0.5)


def _fits_well(problem: Problem, minima: Minima) -> bool:
    if not len(minima.chi2):
        return False
    return not is_improbable(minima.chi2[0], problem.degrees_of_freedom, _GOOD_FIT_LEVEL)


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
        few = several_starts(problem.sought, _LIKELY_TUPLES)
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
    """The quick search's starts (starts, size), which may be none. The first case that applies
    decides:

    1. Several sources get `several_starts` if `hasty`, and else none.
    2. If more than a position is sought, there are none unless `hasty`.
    3. One position, for real NVs with three or more complete fields, gets points on the shells.
    4. If the closed form does not apply, there are none.
    5. Its best roots in or near the box serve alone in a hasty search with ideal qubits, or if
       `_is_algebra_enough`.
    6. Otherwise fewer of those roots are joined by points on the shells.
    """
    data = sought.observations
    if sought.sources > 1:
        return several_starts(sought, _HASTY_TUPLES) if hasty else np.empty((0, sought.size))
    if sought.size > 3 and not hasty:
        return np.empty((0, sought.size))
    shell_count = _HASTY_SHELL_STARTS if hasty else _FEW_SHELL_STARTS
    if _has_real_nvs(sought) and sought.size == 3 and data.factors.complete.sum() > 2:
        return direction_starts(sought, shell_count, _FEW_DIRECTIONS_OF_MANY_FIELDS)
    algebraic = algebraic_starts(sought, _FEW_NOISY_COPIES)
    if not len(algebraic):
        return algebraic
    starts = algebraic[nearly_inside(sought, algebraic)]
    if (hasty and not _has_real_nvs(sought)) or _is_algebra_enough(sought):
        return best_of(sought, starts, _FEW_ROOTS, margin=_HOPELESS_MISFIT)
    shell = direction_starts(sought, shell_count, _FEW_DIRECTIONS)
    return np.concatenate([best_of(sought, starts, _ROOTS_BESIDE_SHELLS), shell])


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
    table = problem.table
    theta = np.tile(problem.start, (_DRAWN_SURFACES, 1))
    drawn = table.drawn(_DRAWN_SURFACES, stream(4))
    columns = table.indices([*problem.sought_keys, *keys])
    theta[:, columns] = drawn[:, columns]
    if problem.sources == 1:
        scattered = scattered_points(problem.sought, _DRAWN_SURFACES)
        theta[:, table.indices(problem.sought_keys)] = scattered
    theta = theta[problem.allowed(theta)]
    return theta[np.argsort(problem.chi2(theta))[:_SURFACE_STARTS]] if len(theta) else theta


def _with_surface_of(problem: Problem, best: Array, keys: list[str]) -> Array:
    """New starts, from the factors that are left once the surface of the vector `best` is known."""
    table = problem.table
    fitted = {table.parameters[key].path: float(table.values(key, best[None])[0]) for key in keys}
    experiment = all_replaced(problem.experiment, fitted)
    data = dataclasses.replace(problem.observations, experiment=experiment)
    starts = problem.extended(_many_starts(Problem(experiment, data, problem.sought.table)))
    starts[:, table.indices(keys)] = best[table.indices(keys)]
    return starts


def polished_minima(problem: Problem, starts: Array, progress: Progress) -> Minima:
    """The distinct minima from these starts. Only those that may yet matter get a long fit."""
    theta, chi2 = polish(problem, starts, iterations=25, progress=progress)
    allowance = _HOPELESS_CHI2 if problem.observations.has_errors else _HOPELESS_EXACT_CHI2
    hopeless = _HOPELESS_FACTOR * chi2.min() + allowance
    hopeful = np.argsort(chi2)[: max(_LEAST_LONG_FITS, np.count_nonzero(chi2 < hopeless))]
    return distinct(problem, *polish(problem, theta[hopeful], iterations=150, progress=progress))


def _many_starts(sought: Problem) -> Array:
    """The thorough search's starts: roots, points on the shells, and points all over the box."""
    if sought.sources > 1:
        return several_starts(sought, _TUPLES_PER_SOURCE * sought.sources)
    algebraic = algebraic_starts(sought, _MANY_NOISY_COPIES)
    if len(algebraic):
        is_wide = sought.size != 3
        algebraic = algebraic[nearly_inside(sought, algebraic)]
        starts = [best_of(sought, algebraic, _WIDE_ROOTS if is_wide else _MANY_ROOTS)]
        starts.append(direction_starts(sought, _SHELL_STARTS_BESIDE_ROOTS))
        if not is_wide:
            scattered = 0 if any(map(len, starts)) else _SCATTERED_FOR_LOST_ROOTS
        elif _has_real_nvs(sought):
            scattered = _SCATTERED_BESIDE_ROUGH_ROOTS
        else:
            scattered = _SCATTERED_BESIDE_ROOTS
    else:
        starts = [direction_starts(sought, _SHELL_STARTS_ALONE)]
        scattered = _SCATTERED_BESIDE_SHELLS if len(starts[0]) else _SCATTERED_ALONE
    if scattered:
        starts.append(best_of(sought, scattered_points(sought, _SCATTERED_POINTS), scattered))
    return np.concatenate(starts)


def _exact_roots(problem: Problem) -> Minima | None:
    """The closed form's answer for data without errors. It is None, and a search must follow, if:

    - some field is degenerate, with |η_anti| ≤ `_DEGENERATE_SINE` × √|η11 η22|;
    - more than the sought values is fitted, or a qubit is a real NV;
    - no root that the prior allows has a χ² below `_EXACT_ROOT_CHI2`;
    - or a root misses by too much for `distinct` to keep it, but by less than `_NEAR_MISS_CHI2`. It
      may be a true solution that rounding has spoilt.
    """
    eta_11, eta_22, _, eta_anti = problem.observations.factors.solution.T
    is_degenerate = np.abs(eta_anti) <= _DEGENERATE_SINE * np.sqrt(np.abs(eta_11 * eta_22))
    if is_degenerate.any() or problem.sought is not problem or _has_real_nvs(problem):
        return None
    theta = algebraic_starts(problem)
    theta = theta[problem.allowed(theta)]
    if not len(theta):
        return None
    chi2 = problem.chi2(theta)
    if not chi2.min() < _EXACT_ROOT_CHI2:
        return None
    if np.any((chi2 > KEPT_CHI2 * EXACT_MISFIT**2) & (chi2 < _NEAR_MISS_CHI2)):
        return None
    return distinct(problem, theta, chi2)
