"""Whether a fit is as good as chance allows."""

import dataclasses

import numpy as np

from magloc_core.model.schema import link_at
from magloc_core.solve.inference.minima import Minima
from magloc_core.solve.inference.observations import Observations
from magloc_core.solve.inference.polish import polish
from magloc_core.solve.inference.problem import Problem
from magloc_core.solve.inference.statistics import TINY, is_improbable

#: Data without errors are taken to be good to this relative misfit, or to their last digit.
TOLERATED_MISFIT = 3e-3
#: The p-value below which data contradict a model. It is small, so that sound data seldom do.
INCONSISTENT_LEVEL = 1e-4
_MOST_ROUNDING_MISFIT = 0.05  # few digits do not excuse a larger relative misfit than this
_ROWS_FOR_DIGITS = 200  # enough to see how many digits a table has, and quick to format
_LEAST_DIGITS = 2  # values such as 1 and 0.5 are taken as round numbers, not as one-digit ones
_ROUNDING = 1e-13  # a relative change of exact data below this is floating-point noise
#: A source must lower χ² by this much to count as seen. Fitting a position to noise gains about 3,
#: and more where the search has many places to choose from.
_SIGNAL_CHI2 = 20
_PLACED_WITHIN = 0.01  # of the distance from the source to the nearer qubit


def _written_precision(data: Observations) -> float:
    """The root-mean-square relative misfit that rounding to the table's digits could leave.

    All values are taken to have n significant digits. That is the most that any of the first
    `_ROWS_FOR_DIGITS` shows, printed to 15 digits and without trailing zeros, and at least
    `_LEAST_DIGITS`. Rounding moves a value by up to half of its last place u, so the result is

        √(mean of (u / (2 scale))²)        with u = 10^(⌊log₁₀ |value|⌋ + 1 − n)

    It is for data without errors, whose `error` holds each row's scale.
    """
    first_values = data.value[:_ROWS_FOR_DIGITS]
    mantissas = (f"{abs(value):.14e}".partition("e")[0].rstrip("0") for value in first_values)
    # A mantissa such as "1.23" has one character, the point, that is no digit.
    digits = max(max(len(mantissa) - 1 for mantissa in mantissas), _LEAST_DIGITS)
    last_place = 10 ** (np.floor(np.log10(np.abs(data.value) + TINY)) + 1 - digits)
    return float(np.sqrt(np.mean((last_place / data.error) ** 2)) / 2)


def misfit(problem: Problem, chi2: float) -> float:
    """The root-mean-square relative misfit √(χ² / degrees of freedom) of data without errors.

    Rows that were merged away count in both.
    """
    data = problem.observations
    freedom = max(problem.degrees_of_freedom + data.spare_rows, 1)
    return float(np.sqrt((chi2 + data.spare_chi2) / freedom))


def fits(problem: Problem, minima: Minima, level: float = INCONSISTENT_LEVEL) -> bool:
    """Whether the best minimum passes a χ² test at the p-value `level`.

    Data without errors pass if their relative misfit is tolerable, or is explained by rounding.
    """
    data = problem.observations
    if not len(minima.chi2):
        return False
    if data.has_errors:
        # Judged apart, so that many well-behaved repeats cannot hide a source that does not fit.
        return not (
            is_improbable(minima.chi2[0], problem.degrees_of_freedom, level)
            or is_improbable(data.spare_chi2, data.spare_rows, level)
        )
    seen = misfit(problem, minima.chi2[0])
    return seen <= TOLERATED_MISFIT or seen <= min(_written_precision(data), _MOST_ROUNDING_MISFIT)


def has_signal(problem: Problem, minima: Minima, hasty: bool = False) -> bool:
    """Whether the data differ from those of no source at all.

    Data without errors do if any row differs from its value with no source by more than rounding.
    With errors, let χ₀² be the χ² of no source, and χ² that of the best minimum less the spectra's
    part. The data show a source if χ₀² − χ² > `_SIGNAL_CHI2`, or if χ₀² fails the χ² test at
    `INCONSISTENT_LEVEL` with one degree of freedom for each row.

    χ₀² is lowered by fitting an uncertain decay and surface. That fit is skipped if `hasty`, if
    there is no minimum, if only sought values are fitted, or if the source `_is_placed`.
    """
    data = problem.observations
    baselines, _ = data.linear.respond(np.zeros((1, len(data))))
    (without_source,) = data.as_compared(baselines)
    if not data.has_errors:
        return bool(np.any(np.abs(data.value - without_source) > _ROUNDING * without_source))
    chi2_of_none = float(np.sum(((data.value - without_source) / data.error) ** 2))
    best_chi2 = minima.chi2[0] if len(minima.chi2) else np.inf
    if data.spectra is not None and len(minima.chi2):  # they say nothing of a source
        lines = slice(len(data), len(data) + len(data.spectra.value))
        best_chi2 -= np.sum(problem.residuals(minima.theta[:1])[0, lines] ** 2)
    if (
        problem.sought is not problem
        and len(minima.chi2)
        and not (hasty or _is_placed(problem, minima))
    ):
        chi2_of_none = min(chi2_of_none, _chi2_without_source(problem))
    return chi2_of_none - best_chi2 > _SIGNAL_CHI2 or is_improbable(
        chi2_of_none, len(data), INCONSISTENT_LEVEL
    )


def _is_placed(problem: Problem, minima: Minima) -> bool:
    """No source could be put within a hundredth of its distance unless it were seen."""
    if not problem.sources:
        return False
    theta = minima.theta[:1]
    errors = np.sqrt(np.diag(problem.covariances(theta)[0])[:3])
    return bool(errors.max() < _PLACED_WITHIN * problem.step_scales(theta)[0, 0])


def _chi2_without_source(problem: Problem) -> float:
    """The least χ² that an uncertain decay and surface reach alone. It is infinite without them."""
    table = problem.table
    stated = problem.forward.stated.experiment
    has_decay = bool(len(problem.observations.rows.settings))
    keys = [
        key
        for key, each in table.parameters.items()
        if each.path[0] == "surface" or (has_decay and link_at(stated, each.path) == "decay")
    ]
    if not keys:
        return np.inf
    data = dataclasses.replace(problem.observations, spectra=None)
    empty = Problem(problem.experiment, data, table.only(keys))
    _, (chi2,) = polish(empty, empty.start[None], iterations=12, tolerance=1e-2)
    return float(chi2)
