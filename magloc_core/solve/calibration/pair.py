"""The pair's calibration: the fit of whatever is uncertain, with no source."""

import dataclasses

import numpy as np

from magloc_core.model.basics import Array, InputError, Notice, Progress, no_progress, stream
from magloc_core.model.calibrated import NoSurface, for_calibration
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import FactorTable, Measurements, Part, Settings
from magloc_core.physics.validity import addressing_warnings, setup_warnings
from magloc_core.solve.calibration.outcome import Calibration
from magloc_core.solve.calibration.parting import parting_advice
from magloc_core.solve.dataset import dataset_of, with_spectra
from magloc_core.solve.inference.fit import Fit, fit_of
from magloc_core.solve.inference.goodness import fits
from magloc_core.solve.inference.minima import Minima, free_dimensions
from magloc_core.solve.inference.observations import Observations
from magloc_core.solve.inference.parameters import POSITION, parameters_of
from magloc_core.solve.inference.polish import polish
from magloc_core.solve.inference.problem import Problem
from magloc_core.solve.judging.describing import parameter_name
from magloc_core.solve.judging.nitrogen import plain_row_notices, plain_settings
from magloc_core.solve.judging.verdicts import Verdict, fit_cautions, misfit_text
from magloc_core.solve.pair_scale import with_scale_of_blanks
from magloc_core.solve.replaying import replayed
from magloc_core.solve.roots.search import polished_minima

#: So many points are drawn from the prior, and so many of them are polished. More would miss
#: fewer rival solutions, and take longer.
_SCATTERED = 4000
_STARTS = 120
_SAME_START = 0.05  # points in one cell of this size, in step scales, count as one start
#: The coherences are said to fit on their own only if they pass the χ² test at this level. It is
#: stricter than the verdict's, so that the lines are not blamed lightly.
_FITS_ALONE_LEVEL = 0.01
_UNPOLISHED_STARTS = _STARTS // 4  # in case the rough fit has led all others astray
#: The rough fit only sorts the starts into valleys, so it is short and loose.
_ROUGH_ITERATIONS = 12
_ROUGH_TOLERANCE = 1e-2


def calibration_problem(experiment: Experiment, data: Observations) -> Problem:
    """The least-squares problem for all uncertain values, with no source's position among them."""
    table = parameters_of(experiment, data.has_errors)
    keys = [key for key in table.parameters if key != POSITION]
    if not keys:
        cause = "nothing is uncertain, so there is nothing to calibrate. Give qubit 2's position"
        raise InputError(
            f"{cause} and the surface's z_nm a range under [uncertain], or use --oil",
            in_window=f"{cause} and the surface's height a range, with their ± buttons",
        )
    return Problem(experiment, data, table.only(keys))


@np.errstate(all="ignore")
def calibrate(
    experiment: Experiment,
    measurements: Measurements | Part | None = None,
    *,
    progress: Progress = no_progress,
) -> Calibration:
    """Fit all that is uncertain to coherences of the surface's spins, ODMR lines and couplings.

    Args:
        experiment: The setup.
        measurements: The data, as `read_measurements` or `simulate` gives them.

    Example:
        bench = ml.load_experiment("tutorial/bench.toml")
        print(ml.calibrate(ml.under_oil(bench), ml.read_measurements("tutorial/oil.json")))
    """
    if not isinstance(measurements, Measurements):
        measurements = Measurements(() if measurements is None else (measurements,))
    experiment = for_calibration(experiment).without_truth()
    experiment = with_scale_of_blanks(experiment, measurements, progress)
    data, notices = _data_of(experiment, measurements, progress)
    problem = calibration_problem(experiment, data)
    minima = _minima(problem, lambda part: progress(0.5 * part))
    problem, minima = replayed(problem, minima, lambda _: progress(0.5))
    if fits(problem, minima):
        fit = fit_of(problem, minima, True, lambda part: progress(0.5 + 0.5 * part))
        verdict = _of_good_fit(fit, minima)
    else:
        fit = Fit.of_misfit(problem, minima)
        verdict = _inconsistent(fit, progress)
    if len(data):
        notices += setup_warnings(experiment, data.fields_used)
        notices += addressing_warnings(experiment, plain_settings(measurements))
        notices += plain_row_notices(experiment, measurements)
    return Calibration(
        status=verdict.status,
        summary=verdict.summary,
        warnings=(*verdict.notices, *notices),
        advice=parting_advice(fit, measurements) if verdict.status == "ambiguous" else "",
        experiment=experiment,
        measurements=measurements,
        fit=fit,
    )


def _data_of(
    experiment: Experiment, measurements: Measurements, progress: Progress
) -> tuple[Observations, list[Notice]]:
    if not measurements.parts:
        none = np.zeros(0)
        data, notices = with_spectra(
            experiment, Observations.of_coherences(experiment, Settings.none(), none, none)
        )
        if data.spectra is None:
            raise InputError("there are no data: no table, no odmr_MHz and no pair_coupling_kHz")
        return data, notices
    if experiment.surface is None:
        raise NoSurface
    if any(isinstance(part, FactorTable) for part in measurements.parts):
        raise InputError("a calibration needs coherences or τ sweeps, not a table of factors")
    dataset = dataset_of(experiment, measurements, progress)
    if not dataset.observations.has_errors:
        raise InputError(
            "a calibration needs data with errors, since its own errors are carried on"
        )
    return dataset.observations, dataset.notices


def _minima(problem: Problem, progress: Progress) -> Minima:
    """The minima of χ² over all data. If no value has a range, the stated values are the only
    start.

    Couplings alone have many roots. So the values with ranges are drawn `_SCATTERED` times from
    their prior, and the draws that it rules out are dropped.

    If there are coherences, the `_STARTS` draws that suit them best are roughly polished on those
    alone. They are sorted by χ² and thinned, and the best unpolished draws are put after them.
    Either way, the first `_STARTS` points start the whole fit.
    """
    table = problem.table
    data = problem.observations
    keys = [key for key, parameter in table.parameters.items() if parameter.is_unknown]
    theta = np.tile(problem.start, (_SCATTERED, 1))
    columns = table.indices(keys)
    if not keys:
        return polished_minima(problem, theta[:1], progress)
    theta[:, columns] = table.drawn(_SCATTERED, stream(5))[:, columns]
    theta = theta[problem.allowed(theta)]
    if len(data) and len(theta):
        rough = Problem(
            problem.experiment, dataclasses.replace(data, spectra=None), table.only(keys)
        )
        starts = theta[np.argsort(rough.chi2(theta[:, columns]))[:_STARTS]]
        found, chi2 = polish(
            rough,
            starts[:, columns],
            iterations=_ROUGH_ITERATIONS,
            tolerance=_ROUGH_TOLERANCE,
            progress=progress,
        )
        theta = np.tile(problem.start, (len(found), 1))
        theta[:, columns] = found[np.argsort(chi2)]
        theta = np.concatenate([_thinned(problem, theta), starts[:_UNPOLISHED_STARTS]])
    return polished_minima(problem, theta[:_STARTS], progress)


def _thinned(problem: Problem, theta: Array) -> Array:
    """The first of each group of points that lie together."""
    cells = np.round(theta / problem.step_scales(theta).mean(axis=0) / _SAME_START)
    return theta[np.sort(np.unique(cells, axis=0, return_index=True)[1])]


def _of_good_fit(fit: Fit, minima: Minima) -> Verdict:
    problem = fit.problem
    best = fit.solutions[0].theta
    cautions = fit_cautions(fit, minima)
    for key in problem.sought_keys:
        if np.any(((best <= problem.lower) | (best >= problem.upper))[problem.table.columns[key]]):
            name = parameter_name(problem.experiment, key)
            cautions.append(Notice("on_boundary", f"{name} is at the end of its range. Widen it."))
    if free_dimensions(problem, minima):
        message = (
            "Under oil, measure both local coherences and a two-qubit one at φ = 0 and 90°, "
            "in two or "
            "three fields, with the pair's coupling in each."
        )
        cautions.insert(0, Notice("too_few_measurements", message))
        return Verdict("underdetermined", "The data do not fix the sensor.", cautions)
    if fit.is_sure:
        return Verdict("unique", "One sensor fits.", cautions)
    return Verdict("ambiguous", f"{len(fit.solutions)} sensors fit.", cautions)


def _inconsistent(fit: Fit, progress: Progress) -> Verdict:
    """Says which kind of data is at odds with the rest."""
    problem = fit.problem
    data = fit.problem.observations
    message = (
        "Check the oil's density and linewidth, T₂, the fields, the sign of φ, and the ranges."
    )
    if len(data) and data.spectra is not None:
        alone = Problem(problem.experiment, dataclasses.replace(data, spectra=None), problem.table)
        if fits(alone, _minima(alone, progress), _FITS_ALONE_LEVEL):
            message = (
                "The coherences fit on their own, but not with the lines and couplings. "
                "Check those, "
                "the sign of φ, and whether each field has an error."
            )
    summary = "No sensor explains the data" + (
        f": the best has {misfit_text(fit)}." if fit.solutions else "."
    )
    return Verdict("inconsistent", summary, [Notice("unexplained", message)])
