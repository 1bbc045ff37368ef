"""The error to promise for more rows: that of the posterior with their expected values added.

The linear forecast ranks the choices well. But it misses a valley's bend, and what a new field's
lines leave open.
"""

import dataclasses

import numpy as np

from magloc_core.model.basics import Array, InputError, Progress
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import Settings
from magloc_core.physics.readout import standard_errors
from magloc_core.solve.dataset import with_spectra
from magloc_core.solve.inference.fit import fit_of
from magloc_core.solve.inference.minima import distinct
from magloc_core.solve.inference.observations import Observations, combined
from magloc_core.solve.inference.polish import polish
from magloc_core.solve.inference.problem import Problem
from magloc_core.solve.result import Localization

_ANY_COHERENCE = 0.5  # stands for the rows' values until the model can predict them
#: The new rows agree with the best fit, so a short and loose polish is enough.
_POLISH_ITERATIONS = 10
_POLISH_TOLERANCE = 1e-3


@np.errstate(all="ignore")
def promised_error_nm(
    result: Localization,
    experiment: Experiment,
    rows: Settings,
    excess_noise: float,
    progress: Progress,
) -> float | None:
    """The posterior's √(σx² + σy² + σz²) in nm, if the rows read just what the best fit predicts.

    `experiment` has the rows' field, and `excess_noise` multiplies their variance. The rows join
    the data, as do the lines and couplings that `experiment` states. The best fit is polished on
    all of them, and the posterior is sampled anew. Rivals are not sought, so `result` must be
    unique. The sum is over the coordinates of all sources.

    If the sampling leaves too few effective samples, their covariance would be mostly noise. The
    error is then the linear one at the best fit, as in any `Solution`.

    The result is None if joining raises an InputError, if it merges rows so that the new ones
    cannot be told apart, or if the polish leaves no minimum.
    """
    fit = result.fit

    def with_rows(values: Array) -> Problem:
        error = standard_errors(experiment, rows, values) * np.sqrt(excess_noise)
        blocks = [
            dataclasses.replace(fit.problem.observations, experiment=experiment),
            Observations.of_coherences(experiment, rows, values, error),
        ]
        joined, _ = combined(blocks, can_summarise=False)
        with_lines, _ = with_spectra(experiment, joined)
        return Problem(experiment, with_lines)

    try:
        problem = with_rows(np.full(len(rows), _ANY_COHERENCE))
        some_were_merged = len(problem.observations) != len(fit.problem.observations) + len(rows)
        if some_were_merged:
            return None
        start = problem.carried_over(fit.problem, fit.solutions[0].theta)
        new_rows = len(fit.problem.observations.rows.settings) + np.arange(len(rows))
        (predicted,) = problem.forward.predict(problem.table.trials(start))
        problem = with_rows(predicted[new_rows])
    except InputError:
        return None
    theta, chi2 = polish(problem, start, iterations=_POLISH_ITERATIONS, tolerance=_POLISH_TOLERANCE)
    minima = distinct(problem, theta, chi2)
    if not len(minima.chi2):
        return None
    covariance = fit_of(problem, minima, True, progress).solutions[0].covariance
    assert covariance is not None
    places = problem.table.indices(problem.table.position_keys)
    return float(np.sqrt(np.diag(covariance)[places].sum()))
