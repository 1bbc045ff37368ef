"""From measurements to a verdict, candidates and a posterior."""

import dataclasses
from typing import Literal

import numpy as np

from magloc_core.model.basics import Array, InputError, Notice, Progress, no_progress, within
from magloc_core.model.calibrated import sensor_notices
from magloc_core.model.experiment import QUBIT_2_POSITION, SPINS, Experiment
from magloc_core.model.geometry import as_vector
from magloc_core.model.measurements import Measurements, Part, is_played_table
from magloc_core.model.schema import replaced
from magloc_core.physics.validity import addressing_warnings, setup_warnings
from magloc_core.pulses.programmer import unmeasured_field_notices
from magloc_core.solve.dataset import Dataset, dataset_of, has_known_weights
from magloc_core.solve.electron.judging import CROWDED, count_notices, is_crowded, misfit_causes
from magloc_core.solve.electron.search import as_the_data_ask
from magloc_core.solve.inference.fit import Fit, Solution, fit_of
from magloc_core.solve.inference.goodness import fits, has_signal
from magloc_core.solve.inference.minima import Minima, free_dimensions
from magloc_core.solve.inference.parameters import POSITION, key_for
from magloc_core.solve.inference.problem import Problem
from magloc_core.solve.judging import verdicts
from magloc_core.solve.judging.cautions import detuning_notices, range_notices
from magloc_core.solve.judging.diagnosis import likely_causes
from magloc_core.solve.judging.nitrogen import (
    nitrogen_cause,
    plain_row_notices,
    plain_settings,
)
from magloc_core.solve.pair_scale import with_scale_of_blanks
from magloc_core.solve.replaying import replayed
from magloc_core.solve.result import Candidate, FoundSource, Localization
from magloc_core.solve.review import SPECTRAL_FAULTS, reviewed, reviewed_when_read
from magloc_core.solve.roots.search import find_minima, minima_near

#: "hasty" is a short search with no diagnosis. "candidates" is the whole search, with Gaussian
#: errors. "posterior" samples the posterior too.
Effort = Literal["hasty", "candidates", "posterior"]

_SEARCH_SHARE = 0.3  # of the progress bar; the sampling takes the rest
#: A position whose errors are below this share of its distance from the nearer qubit is taken to
#: be isolated, which saves the test for a continuum of solutions.
_PINNED_ERROR = 0.01


def locate(
    experiment: Experiment,
    measurements: Measurements | Part,
    posterior: bool = True,
    *,
    progress: Progress = no_progress,
) -> Localization:
    """Every position that fits the measurements, and how sure each is.

    With `posterior=False` there are no intervals, probabilities and errors are Gaussian estimates,
    and it is not checked for a wrong file, a richer model or values taken as exact. Those checks
    are made when `warnings` or `additions` is first read, or at once if `progress` is given.

    Args:
        experiment: The setup.
        measurements: The data, as `read_measurements` or `simulate` gives them.
        posterior: Whether to sample it.

    Example:
        print(ml.locate(ideal, data))
    """
    if not isinstance(measurements, Measurements):
        measurements = Measurements((measurements,))
    if not posterior:
        return _locate(experiment, measurements, "candidates", progress)
    if progress is no_progress:
        return reviewed_when_read(locate_as_stated(experiment, measurements, progress))
    result = locate_as_stated(experiment, measurements, lambda part: progress(0.8 * part))
    return reviewed(result, lambda part: progress(0.8 + 0.2 * part))


def locate_as_stated(
    experiment: Experiment, measurements: Measurements, progress: Progress
) -> Localization:
    """With the posterior, but before its review."""
    return _locate(experiment, measurements, "posterior", progress)


def locate_hastily(
    experiment: Experiment,
    measurements: Measurements,
    progress: Progress,
    last: Localization | None = None,
) -> Localization:
    """For following a drag: a short search from the last answer, which may miss a rival, and no
    diagnosis of a misfit."""
    near = last.fit.solutions[0].theta if last and last.status == "unique" else None
    return _locate(experiment, measurements, "hasty", progress, near)


@np.errstate(all="ignore")
def _locate(
    experiment: Experiment,
    measurements: Measurements,
    effort: Effort,
    progress: Progress,
    near: Array | None = None,
) -> Localization:
    """Prepare the rows, find the minima of χ², judge them, and gather the warnings.

    The data are judged in this order. If they show no source, there is no solution. If the best
    minimum does not fit, it is the only solution, and likely causes are sought unless the effort is
    "hasty". Otherwise `_judge_good_fit` gives the solutions and the verdict.

    `near` is a parameter vector around which the search looks first.
    """
    experiment = _as_fitted(experiment, measurements, progress)
    dataset = dataset_of(experiment, measurements, progress)
    data = dataset.observations
    problem, minima = _search(Problem(experiment, data), effort, progress, near)

    # With the posterior, only a misfit needs these now. Otherwise the review adds them.
    of_nitrogen = plain_row_notices(experiment, measurements) if effort == "candidates" else []
    if not has_signal(problem, minima, effort == "hasty"):
        fit = Fit(problem, [], is_sure=False, posterior=None)
        verdict = verdicts.no_signal(experiment)
    elif not fits(problem, minima):
        fit = Fit.of_misfit(problem, minima)
        if effort == "posterior":
            of_nitrogen = plain_row_notices(experiment, measurements)
        causes = [] if effort == "hasty" else _diagnosis(fit, dataset, of_nitrogen, progress)
        verdict = verdicts.inconsistent(fit, causes)
    else:
        fit, verdict = _judge_good_fit(experiment, problem, minima, effort, progress)

    if fit.solutions and effort != "hasty" and not (has_known_weights(experiment) or data.is_deer):
        dataset = _at_best_fit(fit, dataset, measurements, progress)
    notices = [*verdict.notices, *dataset.notices, *_setup_notices(problem, measurements)]
    if effort != "hasty":
        is_fitted = verdict.status in ("unique", "ambiguous")
        seen = dataset.observations.experiment if is_fitted else experiment
        notices = count_notices(experiment, problem) * is_fitted + notices
        notices = [*detuning_notices(seen, measurements), *notices, *range_notices(fit)]
        notices += [new for new in of_nitrogen if all(new.code != old.code for old in notices)]

    candidates = tuple(_candidate(fit, solution) for solution in fit.solutions)
    return Localization(
        status=verdict.status,
        summary=verdict.summary,
        candidates=candidates,
        interval95_nm=candidates[0].interval95_nm
        if len(candidates) == 1
        else fit.intervals(POSITION),
        warnings=tuple(notices),
        degrees_of_freedom=max(problem.degrees_of_freedom + data.spare_rows, 0),
        experiment=problem.experiment if fit.solutions else experiment,
        measurements=measurements,
        observations=dataset.observations,
        fit=fit,
        sweep_fits=dataset.sweep_fits,
    )


def _as_fitted(
    experiment: Experiment, measurements: Measurements, progress: Progress
) -> Experiment:
    """Without a simulation's true values, and with what the kind of data implies."""
    experiment = with_scale_of_blanks(experiment.without_truth(), measurements, progress)
    if experiment.seeks_electron and not any(map(is_played_table, measurements.parts)):
        return replaced(experiment, ("control", "pulses"), "ideal")  # as such tables assume
    return experiment


def _search(
    problem: Problem, effort: Effort, progress: Progress, near: Array | None
) -> tuple[Problem, Minima]:
    """The minima of χ², and the problem that they belong to.

    A first fit can change the problem: an electron's data choose their own model, and photon
    counts are corrected by playing their programs with the fitted sample.
    """
    minima = None if near is None else minima_near(problem, near)
    minima = minima or find_minima(
        problem, within(progress, 0, _SEARCH_SHARE), hasty=effort == "hasty"
    )
    if effort == "hasty":
        return problem, minima
    standing = within(progress, _SEARCH_SHARE, _SEARCH_SHARE)
    if problem.observations.is_deer:
        return as_the_data_ask(problem, minima, standing, effort == "posterior")
    return replayed(problem, minima, standing)


def _diagnosis(
    misfit: Fit, dataset: Dataset, of_nitrogen: list[Notice], progress: Progress
) -> list[Notice]:
    """The likely causes of a misfit, unless the ODMR lines or couplings already show one."""
    if dataset.observations.is_deer:
        return misfit_causes(misfit.problem, progress)
    if any(notice.code in SPECTRAL_FAULTS for notice in dataset.notices):
        return []
    return likely_causes(misfit.problem, progress, nitrogen_cause(misfit, of_nitrogen))


def _judge_good_fit(
    experiment: Experiment, problem: Problem, minima: Minima, effort: Effort, progress: Progress
) -> tuple[Fit, verdicts.Verdict]:
    """The solutions and their verdict, where χ² is acceptable. An electron among too many other
    spins still gets no position."""
    fit = fit_of(problem, minima, effort == "posterior", within(progress, _SEARCH_SHARE, 1))
    dimensions = 0 if _is_pinned(fit) else free_dimensions(problem, minima)
    verdict = verdicts.of_good_fit(fit, minima, dimensions)
    codes = {notice.code for notice in verdict.notices}
    if problem.observations.is_deer and effort != "hasty" and is_crowded(experiment, fit, codes):
        fit = Fit.of_misfit(problem, minima)
        verdict = verdicts.Verdict("inconsistent", "No position can be trusted.", [CROWDED])
    return fit, verdict


def _is_pinned(fit: Fit) -> bool:
    """Whether all that is sought has so small an error that no direction can be free."""
    problem = fit.problem
    best = fit.solutions[0]
    if best.local_covariance is None:
        return False
    errors = np.sqrt(np.diag(best.local_covariance)) / problem.step_scales(best.theta[None])[0]
    return problem.sought_keys == [POSITION] and bool(errors[:3].max() < _PINNED_ERROR)


def _at_best_fit(
    fit: Fit, dataset: Dataset, measurements: Measurements, progress: Progress
) -> Dataset:
    """The factors and the dips again, with the fitted line and decay."""
    try:
        fitted = fit.problem.experiment_at(fit.solutions[0].theta)
    except InputError:  # such as qubits that coincide
        return dataset
    fitted = replaced(fitted, ("source", "spins"), fit.problem.experiment.source.spins)
    fitted = fitted.without_sources()
    if dataset.sweep_fits:
        again = dataset_of(fitted, measurements, progress)
        off_resonance = [notice for notice in dataset.notices if notice.code == "off_resonance"]
        return dataclasses.replace(again, notices=off_resonance + again.notices)
    observations = dataclasses.replace(dataset.observations, experiment=fitted)
    return dataclasses.replace(dataset, observations=observations)


def _setup_notices(problem: Problem, measurements: Measurements) -> list[Notice]:
    experiment = problem.experiment
    data = problem.observations
    notices = setup_warnings(experiment, data.fields_used)
    notices += sensor_notices(experiment, measurements.simulated)
    if any(qubit.is_spin_1 for qubit in experiment.qubits):
        notices += addressing_warnings(experiment, plain_settings(measurements))
        counted = data.rows.settings.field[data.rows.settings.is_played]
        notices += unmeasured_field_notices(experiment, counted)
    if not data.has_errors and any(each.error for each in experiment.uncertainties.values()):
        message = "The setup's errors count only when the measurements have errors too."
        notices.append(Notice("setup_errors_unused", message))
    return notices


def _candidate(fit: Fit, solution: Solution) -> Candidate:
    problem = fit.problem
    covariance = solution.covariance
    theta = solution.theta[None]
    spins = None
    spins_error = None
    if problem.fits_spins:
        spins = float(problem.table.values(SPINS, theta)[0])
        spread = fit.spread(SPINS, solution)
        spins_error = None if spread is None else float(spread)
    return Candidate(
        position_nm=as_vector(solution.theta[:3]),
        probability=solution.probability,
        chi2=solution.chi2 + problem.observations.spare_chi2,
        error_nm=None if covariance is None else as_vector(np.sqrt(np.diag(covariance)[:3])),
        qubit2_position_nm=(
            as_vector(problem.table.values(QUBIT_2_POSITION, theta)[0])
            if problem.fits_qubit_2
            else None
        ),
        spins=spins,
        spins_error=spins_error,
        sources=tuple(
            _found_source(fit, solution, number)
            for number in range(1, problem.sources + 1)
            if problem.sources > 1
        ),
        interval95_nm=fit.intervals(POSITION, solution),
    )


def _found_source(fit: Fit, solution: Solution, number: int) -> FoundSource:
    table = fit.problem.table
    theta = solution.theta[None]
    key = key_for(POSITION, number)
    spins = fit.problem.experiment.source.spins
    spread = fit.spread(key, solution)
    if SPINS in table.parameters:
        spins = float(table.values(key_for(SPINS, number), theta)[0])
    return FoundSource(
        position_nm=as_vector(table.values(key, theta)[0]),
        error_nm=None if spread is None else as_vector(spread),
        spins=spins,
        interval95_nm=fit.intervals(key),
        own_interval95_nm=fit.intervals(key, solution),
    )
