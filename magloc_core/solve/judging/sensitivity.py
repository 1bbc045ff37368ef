"""How far a typical error in each value that was taken as exact would move the answer."""

import dataclasses
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from magloc_core.model.basics import Array, InputError, Notice, no_progress
from magloc_core.model.experiment import Experiment
from magloc_core.model.geometry import length
from magloc_core.model.measurements import FactorTable, Measurements
from magloc_core.model.typical import typical_errors
from magloc_core.model.wording import listed, short
from magloc_core.solve.dataset import dataset_of
from magloc_core.solve.inference.fit import Fit
from magloc_core.solve.inference.observations import Observations
from magloc_core.solve.inference.parameters import POSITION, ParameterTable, parameters_of
from magloc_core.solve.inference.problem import Problem
from magloc_core.solve.judging.describing import parameter_name, spec_of

_WHOLE_STEP = 0.99  # a step that the bounds leave this share of counts as whole, despite rounding
#: Directions with less than this share of the largest information are rounding, and are left out.
_RANK_TOLERANCE = 1e-14


@dataclass(frozen=True)
class Sensitivity:
    typical_error: float  # in the value's own unit; of a position or a direction, each way
    shift_nm: float  # for a position or a direction, the shifts of its components in quadrature


_known: WeakKeyDictionary[Fit, dict[str, Sensitivity]] = WeakKeyDictionary()


def sensitivities_of(fit: Fit, measurements: Measurements) -> dict[str, Sensitivity]:
    """Largest first. They are kept for as long as the fit is."""
    if fit not in _known:
        _known[fit] = _sensitivities(fit, measurements)
    return _known[fit]


@np.errstate(all="ignore")
def _sensitivities(fit: Fit, measurements: Measurements) -> dict[str, Sensitivity]:
    """Each value is moved by its whole typical error, and the fit follows linearly.

        shift = |G Δr|

    Δr is the change of the weighted residuals, and G is the position's `_response` to them. The
    squares of the shifts are averaged over both signs of the error, and summed over a vector's
    components.

    A sign whose step is cut short by a bound is left out of the average. The values become further
    coordinates after the fitted ones, so that they can be moved. The result is in nm, largest
    first, without shifts that are not finite. It is empty if there is no solution or no such value.
    """
    stated = fit.problem
    experiment = stated.experiment
    errors = typical_errors(experiment)
    if not errors or not fit.solutions:
        return {}
    with_errors = experiment.with_uncertainties(errors)
    assumed = parameters_of(with_errors, is_limited=False).parameters  # these are never sampled
    table = ParameterTable(
        [*stated.table.parameters.values(), *(assumed[key] for key in errors)], experiment.sensor
    )
    problem = Problem(experiment, _unsummarised(stated, with_errors, measurements), table)
    theta = np.concatenate([fit.solutions[0].theta, problem.start[stated.size :]])
    sizes = np.concatenate([np.ravel(assumed[key].error) for key in errors])  # type: ignore[arg-type]
    steps = np.eye(table.size)[stated.size :] * sizes[:, None]
    moved = np.clip(theta + np.concatenate([steps, -steps]), problem.lower, problem.upper)
    # The first axis of `moved` and `changes` runs over each step up, and then each step down.
    changes = problem.residuals(moved) - problem.residuals(theta[None])
    shifts_nm = length(changes @ _response(problem, theta, stated.size)).reshape(2, -1)
    # A value at the end of its range, such as a linewidth of 0, can be off only one way.
    is_whole = np.abs(moved - theta).sum(axis=1).reshape(2, -1) > _WHOLE_STEP * steps.sum(axis=1)
    squares = np.sum(shifts_nm**2 * is_whole, axis=0) / np.maximum(is_whole.sum(axis=0), 1)
    found = {
        key: Sensitivity(error, float(np.sqrt(squares[table.indices([key]) - stated.size].sum())))
        for key, error in errors.items()
    }
    finite = [(key, each) for key, each in found.items() if np.isfinite(each.shift_nm)]
    return dict(sorted(finite, key=lambda item: -item[1].shift_nm))


def _unsummarised(stated: Problem, with_errors: Experiment, data: Measurements) -> Observations:
    """The measured points, where the fit used only their summary.

    A dip's χ, or a summary of many rows, has the stated line and decay built in, and so cannot show
    what an error in those would do.
    """
    rows = stated.observations
    has_sums = len(rows.rows.settings) < len(rows)
    if has_sums and not all(isinstance(part, FactorTable) for part in data.parts):
        with suppress(InputError):  # too many rows
            points = dataset_of(with_errors, data, no_progress, keep_points=True).observations
            return dataclasses.replace(points, experiment=stated.experiment)
    return rows


def _response(problem: Problem, theta: Array, fitted_count: int) -> Array:
    """How the position follows each residual, in nm, shape (rows, 3), up to a common sign.

    It is the position's part of the Gauss–Newton step (JᵀJ + P)⁻¹ Jᵀ. J is the Jacobian of the
    weighted residuals in the first `fitted_count` coordinates. P is the
    information of their ranges.

    P is left out for data without errors, whose residuals have no absolute scale. The inverse is a
    pseudo-inverse. J is per step scale, so the step is multiplied by those scales to give nm.
    """
    _, (slopes,), (scales,) = problem.linearise(theta[None])
    slopes = np.nan_to_num(slopes[:fitted_count] / problem.error)  # Jᵀ, (fitted, rows)
    scales = scales[:fitted_count]
    information = slopes @ slopes.T
    if problem.observations.has_errors:
        information += np.diag(problem.table.range_information[:fitted_count] * scales**2)
    moves = (
        np.linalg.pinv(information, rcond=_RANK_TOLERANCE, hermitian=True)
        @ slopes
        * scales[:, None]
    )
    return moves[problem.table.columns[POSITION]].T


def error_text(key: str, error: float) -> str:
    """Such as "± 0.2 nm"."""
    spec = spec_of(key)
    unit = "°" if spec.kind == "direction" else f"\u00a0{spec.unit}".rstrip()
    return f"±\u00a0{short(error, 3)}{unit}"


def exact_assumed(experiment: Experiment, weighty: Mapping[str, Sensitivity]) -> Notice:
    shifts = [
        f"{parameter_name(experiment, key)} {error_text(key, each.typical_error)} would move it by "
        f"{short(each.shift_nm, 2)} nm"
        for key, each in weighty.items()
    ]
    fact = f"The answer's error leaves out values that were taken as exact. {listed(shifts, 4)}."
    lines = ", ".join(f'"{key}" = {each.typical_error:g}' for key, each in weighty.items())
    return Notice(
        "exact_assumed",
        f"{fact} Under [uncertain], write {lines}; or 0 for one that really is exact.",
        fact,
    )
