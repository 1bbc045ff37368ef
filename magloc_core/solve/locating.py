"""From measurements to a verdict, candidates and a posterior."""

from typing import Literal

import numpy as np

from magloc_core.model.basics import Array, InputError, Notice, Progress, no_progress
from magloc_core.model.experiment import Experiment
from magloc_core.model.geometry import as_vector, length
from magloc_core.model.measurements import Measurements, Part, Sweep
from magloc_core.model.wording import counted, short
from magloc_core.physics.validity import setup_warnings
from magloc_core.solve import diagnosis
from magloc_core.solve.inference.minima import Minima, find_minima, free_dimensions
from magloc_core.solve.inference.observations import Observations, combined, of_table
from magloc_core.solve.inference.posterior import Posterior, laplace_probabilities, sample_posterior
from magloc_core.solve.inference.statistics import (
    normalised,
    weighted_covariance,
    weighted_quantiles,
)
from magloc_core.solve.result import Candidate, Localization, Status
from magloc_core.solve.source_model import SourceModel
from magloc_core.solve.sweeps.dataset import fit_sweeps
from magloc_core.solve.sweeps.dip import DipFit
from magloc_core.solve.uncertain_setup import (
    UncertainModel,
    refit_minima,
    sample_by_refitting,
    setup_errors,
)

Effort = Literal["hasty", "candidates", "posterior"]

_CERTAIN = 0.99  # the probability that makes one candidate the answer
_WORTH_LISTING = 1e-3
_EQUALLY_GOOD_CHI2 = 4.0  # a rival that fits this nearly is never dismissed on its volume alone


def locate(
    experiment: Experiment,
    measurements: Measurements | Part,
    posterior: bool = True,
    *,
    progress: Progress = no_progress,
) -> Localization:
    """Every position that fits the measurements, and how sure each is.

    With `posterior=False` there are no intervals, and probabilities and errors are Gaussian
    estimates.
    """
    if not isinstance(measurements, Measurements):
        measurements = Measurements((measurements,))
    return _locate(experiment, measurements, "posterior" if posterior else "candidates", progress)


def locate_hastily(
    experiment: Experiment, measurements: Measurements, progress: Progress
) -> Localization:
    """For following a drag: a shorter search that may miss a rival, and no diagnosis of a
    misfit."""
    return _locate(experiment, measurements, "hasty", progress)


def _locate(
    experiment: Experiment, measurements: Measurements, effort: Effort, progress: Progress
) -> Localization:
    experiment = experiment.without_truth()
    with np.errstate(all="ignore"):
        rows, notices, fits = _observe(experiment, measurements, progress)
        result = _solve(SourceModel(experiment, rows), measurements, notices, effort, progress)
    result.sweep_fits.update(fits)
    return result


def _observe(
    experiment: Experiment, measurements: Measurements, progress: Progress
) -> tuple[Observations, list[Notice], dict[Sweep, DipFit]]:
    parts = [part for part in measurements.parts if part.used.any()]
    sweeps = [part for part in parts if isinstance(part, Sweep) and part.enabled]
    blocks = [of_table(experiment, part) for part in parts if not isinstance(part, Sweep)]
    notices = [notice for part in parts if not isinstance(part, Sweep) for notice in part.notices]
    fits: list[DipFit] = []
    if sweeps:
        fits, block, from_fits = fit_sweeps(experiment, sweeps, progress)
        blocks.append(block)
        notices += from_fits
    if not blocks:
        raise InputError("there are no measurements, or all are switched off")
    rows, from_merging = combined(blocks)
    return rows, notices + from_merging, dict(zip(sweeps, fits, strict=True))


def _solve(
    model: SourceModel,
    measurements: Measurements,
    notices: list[Notice],
    effort: Effort,
    progress: Progress,
) -> Localization:
    rows, experiment = model.observations, model.experiment
    minima = find_minima(model, lambda part: progress(0.3 * part), hasty=effort == "hasty")
    free = free_dimensions(model, minima) if len(minima.chi2) else 0
    full: SourceModel | UncertainModel = model
    if setup_errors(experiment).any():
        if rows.has_errors:
            full = UncertainModel(model)
            minima = refit_minima(full, minima, lambda part: progress(0.3))
        else:
            message = "The setup's errors count only when the measurements have errors too."
            notices.append(Notice("setup_errors_unused", message))
    consistent = diagnosis.fits(model, minima)
    if not consistent:
        minima = Minima(minima.theta[:1], minima.chi2[:1], minima.noise)
    theta = minima.theta[:, : model.size]

    sampled, errors, probabilities = None, None, np.ones(len(theta))
    if consistent and rows.has_errors:
        information = full.information(minima.theta)
        probabilities = laplace_probabilities(model, minima, information)
        errors = _gaussian_errors(model, theta, information)
        if effort == "posterior":
            later: Progress = lambda part: progress(0.3 + 0.7 * part)  # noqa: E731
            if isinstance(full, UncertainModel):
                sampled = sample_by_refitting(full, minima, probabilities, later)
            else:
                sampled = sample_posterior(model, minima, later)
            probabilities, errors = _shares(model, theta, sampled, errors)
    elif consistent:
        probabilities = normalised(-minima.excess / 2)

    order = np.argsort(-probabilities, kind="stable")
    if len(order):
        rival = minima.excess < minima.excess[order[0]] + _EQUALLY_GOOD_CHI2
        order = order[((probabilities >= _WORTH_LISTING) | rival)[order]]
        is_sure = probabilities[order[0]] >= _CERTAIN and rival.sum() == 1
    candidates = tuple(
        _candidate(
            model, theta[i], probabilities[i], minima.chi2[i], None if errors is None else errors[i]
        )
        for i in order
    )
    if not diagnosis.has_signal(rows, minima.chi2[0] if len(order) else np.inf):
        status, summary, found = _no_signal()
        candidates, order = (), order[:0]
    elif not consistent:
        status, summary, found = _inconsistent(model, minima)
        if effort != "hasty":
            found = diagnosis.likely_causes(model, progress) + found
    else:
        status, summary, found = _verdict(model, len(candidates), is_sure, free)
        found += _cautions(model, minima, theta[order[0]], sampled)
    intervals = None
    if sampled is not None:
        limits = weighted_quantiles(sampled.theta[:, :3], sampled.weights, [0.025, 0.975])
        intervals = tuple((low, high) for low, high in limits.tolist())
    return Localization(
        status,
        summary,
        candidates,
        intervals,
        (*found, *notices, *setup_warnings(experiment)),
        diagnosis.degrees_of_freedom(model),
        experiment,
        measurements,
        rows,
        theta[order],
        sampled,
    )


def _gaussian_errors(model: SourceModel, theta: Array, information: Array) -> Array:
    scales = np.ones(information.shape[:2])
    scales[:, : model.size] = model.step_scales(theta)
    strengths, axes = np.linalg.eigh(information * scales[:, :, None] * scales[:, None, :])
    variances = np.sum(axes**2 / (np.maximum(strengths, 0) + 1)[:, None, :], axis=2)
    return np.asarray((np.sqrt(variances) * scales)[:, : model.size])


def _shares(
    model: SourceModel, theta: Array, sampled: Posterior, errors: Array
) -> tuple[Array, Array]:
    """Each minimum's probability and spread, from the samples nearest to it."""
    scales = model.step_scales(theta).mean(axis=0)
    nearest = np.argmin([length((sampled.theta - centre) / scales) for centre in theta], axis=0)
    errors = errors.copy()
    for index in range(len(theta)):
        weights = sampled.weights[nearest == index]
        if weights.sum() ** 2 > 20 * np.sum(weights**2) > 0:
            covariance = weighted_covariance(sampled.theta[nearest == index], weights)
            errors[index] = np.sqrt(np.diag(covariance))
    return np.minimum(np.bincount(nearest, sampled.weights, len(theta)), 1), errors


def _candidate(
    model: SourceModel, theta: Array, probability: float, chi2: float, error: Array | None
) -> Candidate:
    spins = (
        model.experiment.source.spins * float(np.exp(theta[-1])) if model.fits_strength else None
    )
    return Candidate(
        position_nm=as_vector(theta[:3]),
        probability=float(probability),
        chi2=float(chi2 + model.observations.spare_chi2),
        error_nm=None if error is None else as_vector(error[:3]),
        qubit2_position_nm=as_vector(theta[:3] - theta[3:6]) if model.fits_displacement else None,
        spins=spins,
        spins_error=None if spins is None or error is None else spins * float(error[-1]),
    )


Verdict = tuple[Status, str, list[Notice]]


def _no_signal() -> Verdict:
    message = (
        "The data are those of no source at all. Use more pulses or shots, check that τ is "
        "resonant, or turn the field away from the qubits' axes."
    )
    return "underdetermined", "The data show no source.", [Notice("no_signal", message)]


def _inconsistent(model: SourceModel, minima: Minima) -> Verdict:
    rows, notices = model.observations, list[Notice]()
    if not len(minima.chi2):
        return (
            "inconsistent",
            "No single source within the search's bounds explains the data.",
            notices,
        )
    if rows.has_errors:
        freedom = counted(diagnosis.degrees_of_freedom(model), "degree")
        miss = f"χ² = {short(minima.chi2[0] + rows.spare_chi2, 3)} for {freedom} of freedom"
    else:
        miss = f"a misfit of {short(100 * diagnosis.misfit(model, minima.chi2[0]), 2)}%"
        message = (
            "Data without errors are taken as exact. If they are this noisy, add their errors."
        )
        notices.append(Notice("no_errors", message))
    return "inconsistent", f"No single source explains the data: the best has {miss}.", notices


def _verdict(model: SourceModel, count: int, is_sure: bool, free: int) -> Verdict:
    rows = model.observations
    if diagnosis.saturated_rows(rows).all() and rows.has_errors:
        return "underdetermined", "Every coherence is gone, so the data only say “near”.", []
    if free:
        shape = {1: "curve", 2: "surface"}.get(free, "region")
        return (
            "underdetermined",
            f"A whole {shape} of positions fits.",
            [diagnosis.what_is_missing(model)],
        )
    if is_sure:
        return "unique", "One position fits.", []
    summary = f"{count} positions fit."
    if model.fits_displacement:
        return "ambiguous", summary, [diagnosis.twin_notice(model)]
    if diagnosis.fields_are_parallel(model):
        status: Status = "underdetermined" if len(rows.fields_used) > 1 else "ambiguous"
        return status, summary, [diagnosis.parallel_fields(model)]
    return "ambiguous", summary, []


def _cautions(
    model: SourceModel, minima: Minima, best: Array, sampled: Posterior | None
) -> list[Notice]:
    rows, notices = model.observations, []
    if rows.has_errors and not diagnosis.fits(model, minima, 0.01):
        message = (
            "Chance gives so poor a fit less than once in 100 times. "
            "Check the setup and the errors."
        )
        notices.append(Notice("poor_fit", message))
    if not rows.has_errors and (misfit := diagnosis.misfit(model, minima.chi2[0])) > 1e-4:
        message = (
            f"The fit misses by {short(100 * misfit, 2)}%. "
            "Add errors to learn what that does to the position."
        )
        notices.append(Notice("no_errors", message))
    if count := int(diagnosis.saturated_rows(rows).sum()):
        message = (
            f"Saturated, and so only a lower bound on χ: {counted(count, 'coherence')}. "
            "Use fewer pulses."
        )
        notices.append(Notice("saturated", message))
    if rows.has_errors and np.any(rows.decays & (rows.value < -4 * rows.error)):
        notices.append(
            Notice(
                "negative_coherence",
                "A coherence is clearly negative, which no Gaussian source can cause.",
            )
        )
    if np.any((best[:3] <= model.lower[:3]) | (best[:3] >= model.upper[:3])):
        notices.append(Notice("on_boundary", "The best position lies on a wall of the search box."))
    if sampled is not None:
        spread = np.sqrt(np.trace(weighted_covariance(sampled.theta[:, :3], sampled.weights)))
        if len(minima.chi2) == 1 and spread > 0.3 * model.step_scales(best[None])[0, 0]:
            message = (
                "The likely region is about as wide as it is far away. Trust the intervals, "
                "not the best point."
            )
            notices.append(Notice("broad", message))
        if sampled.effective_samples < 200:
            message = (
                f"The posterior rests on only {sampled.effective_samples:.0f} effective samples, "
                "so its intervals are rough."
            )
            notices.append(Notice("rough_posterior", message))
    return notices + diagnosis.mirror_notice(model)
