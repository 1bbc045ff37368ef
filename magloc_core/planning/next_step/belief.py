"""What the counts so far say, as samples that a design can try its rows on."""

import dataclasses
from collections.abc import Container
from dataclasses import dataclass

import numpy as np

from magloc_core.model.basics import Array, Progress, stream
from magloc_core.model.experiment import Experiment
from magloc_core.model.geometry import as_vector, length
from magloc_core.model.measurements import Measurements
from magloc_core.model.schema import replaced
from magloc_core.physics.forward import Ranges
from magloc_core.physics.odmr import with_measured_fields
from magloc_core.physics.sample import SOURCE_POSITION
from magloc_core.physics.values import Trials
from magloc_core.planning.protocol_design import POSITION
from magloc_core.solve.dataset import dataset_of
from magloc_core.solve.electron.search import as_the_data_ask
from magloc_core.solve.inference.fit import Fit, fit_of
from magloc_core.solve.inference.goodness import fits, has_signal
from magloc_core.solve.inference.parameters import ParameterTable, parameters_of
from magloc_core.solve.inference.polish import polish
from magloc_core.solve.inference.problem import Problem
from magloc_core.solve.inference.statistics import normalised, resample, tempered
from magloc_core.solve.pair_scale import with_scale_of_blanks
from magloc_core.solve.roots.search import find_minima

SAMPLES = 500  # they give a variance to 6%, and each step's work grows with them
_PRIOR_SAMPLES = 3000  # several times SAMPLES, since the first counts give most of them no weight
_FEWEST_ROUGH_SAMPLES = 50  # that first counts may leave of those; a fit then takes over
#: The guess is taken to be off by about this share of its distance from the qubits, in each plane.
_GUESS_ERROR = 0.5
_GUESS_SHARE = 0.8  # the rest is spread over the search box, in case the guess is wrong
#: An unknown ln(spins) is kept this near to the stated one. Over its whole range, most samples
#: would be either silent or saturated.
_LOG_SPINS_RANGE = (-2, 2)
_HOPELESS_CHI2 = 1000  # above the best; the cap keeps each weight above 0, for the tempering
_UNDEFINED_CHI2 = 1e9  # stands for NaN, and is worse than any draw that matters
_POLISH_TOLERANCE = 1e-3  # loose, since the result is only the centre of the samples
_PRIOR_SEED = 30
_GAUSSIAN_SEED = 31
_GAUSSIAN_WITHIN = 0.04  # of the distance to the qubits: a narrower posterior hardly bends
_MOST_RIVALS = 6  # of the fit's solutions; together they then stay a small part of the samples
_RIVAL_SAMPLES = 10  # a listed rival is worth ruling out, however slim its chance


@dataclass(frozen=True, eq=False)
class Belief:
    """The posterior of the position and the uncertain values, as samples."""

    experiment: Experiment  # with each field where its lines put it
    table: ParameterTable
    theta: Array  # (samples, size), equally weighted
    has_signal: bool = False  # whether the counts show a source at all
    is_consistent: bool = True  # whether the best fit agrees with them
    is_unique: bool = False  # whether it does, and has no rival

    @property
    def places_nm(self) -> Array:
        """Shape (samples, 3 for each source)."""
        return self.theta[:, self.table.indices(self.table.position_keys)]

    @property
    def error_nm(self) -> float:
        """√(σx² + σy² + σz²) of the samples, over all sources together."""
        return float(np.sqrt(self.places_nm.var(axis=0).sum()))

    @property
    def expected(self) -> Experiment:
        """With the source at the sample that lies nearest to their middle."""
        places_nm = self.places_nm[:, :3]
        place_nm = places_nm[length(places_nm - np.median(places_nm, axis=0)).argmin()]
        if self.experiment.surface is not None:
            place_nm = np.maximum(place_nm, (-np.inf, -np.inf, self.experiment.surface.z_nm))
        return replaced(self.experiment, SOURCE_POSITION, as_vector(place_nm))

    @property
    def trials(self) -> Trials:
        """Without the strengths, which their lines have settled and which are slow to vary."""
        every = self.table.trials(self.theta)
        return {path: values for path, values in every.items() if path[-1] != "strength_mT"}

    @property
    def ranges(self) -> Ranges:
        return {path: span for path, span in self.table.ranges.items() if path[-1] != "strength_mT"}


def guess_nm(experiment: Experiment) -> Array:
    """The plan's, or else a place above the middle of the pair."""
    low, high = experiment.box_nm
    qubits_nm = experiment.qubit_positions_nm
    above = qubits_nm.mean(axis=0)
    above[2] = max(qubits_nm[:, 2].max() + experiment.separation_nm, low[2] + 1)
    return np.clip(experiment.plan.guess_nm or above, low, high)


def _with_sources(experiment: Experiment) -> Experiment:
    """With measured fields, and with a stand-in for each further source that is sought."""
    measured = with_measured_fields(experiment)
    others = experiment.search.sources - 1
    return measured.with_copies([as_vector(experiment.box_nm[1])] * others) if others else measured


def _without_fields(experiment: Experiment, but: Container[object] = ()) -> ParameterTable:
    """The parameters, without those of the fields unless their index is in `but`."""
    table = parameters_of(experiment, is_limited=False)
    paths = ((key, each.path) for key, each in table.parameters.items())
    return table.only(key for key, path in paths if path[0] != "fields" or path[1] in but)


@np.errstate(all="ignore")
def rough_belief(experiment: Experiment, data: Measurements, progress: Progress) -> Belief:
    """Places around the guess, weighted by any first counts. It needs no search.

    This is importance resampling, with the fields held. Each draw of `_drawn_around_guess` gets the
    weight exp(−min(χ² − least χ², _HOPELESS_CHI2) / 2), or an equal one if there are no data. The
    weights are tempered, which means raised to a power below 1, until _FEWEST_ROUGH_SAMPLES draws
    count. SAMPLES are then drawn by these weights.
    """
    experiment = with_scale_of_blanks(experiment, data, progress)
    table = _without_fields(experiment)
    rng = stream(_PRIOR_SEED)
    theta = _drawn_around_guess(experiment, table, rng)
    weights = np.full(_PRIOR_SAMPLES, 1 / _PRIOR_SAMPLES)
    if any(part.used.any() for part in data.parts):
        problem = Problem(experiment, dataset_of(experiment, data, progress).observations, table)
        chi2 = np.nan_to_num(problem.chi2(theta), nan=_UNDEFINED_CHI2)
        weights = normalised(-np.minimum(chi2 - chi2.min(), _HOPELESS_CHI2) / 2)
        weights = tempered(weights, _FEWEST_ROUGH_SAMPLES)
    return Belief(_with_sources(experiment), table, theta[resample(weights, SAMPLES, rng)])


def _drawn_around_guess(
    experiment: Experiment, table: ParameterTable, rng: np.random.Generator
) -> Array:
    """Draws (_PRIOR_SAMPLES, size) from the prior, with three changes.

    - With the chance _GUESS_SHARE, the first source's position is drawn from a Gaussian about the
      guess instead, and kept if it is inside the search box. Each coordinate has the standard
      deviation _GUESS_ERROR × d / √2, where d is the guess's distance from the nearer qubit.
    - For an electron, all but the positions are set to their starting values, as typical ones.
    - An unknown ln(spins) is clipped to within _LOG_SPINS_RANGE of its starting value.
    """
    guess = guess_nm(experiment)
    theta = table.drawn(_PRIOR_SAMPLES, rng)
    reach_nm = _GUESS_ERROR * length(guess - experiment.qubit_positions_nm).min()
    near = rng.normal(guess, reach_nm / np.sqrt(2), (_PRIOR_SAMPLES, 3))
    is_inside = ((near > table.lower[POSITION]) & (near < table.upper[POSITION])).all(axis=1)
    is_near = is_inside & (rng.random(_PRIOR_SAMPLES) < _GUESS_SHARE)
    theta[is_near, POSITION] = near[is_near]
    if experiment.seeks_electron:
        columns = table.indices(key for key in table.parameters if key not in table.position_keys)
        theta[:, columns] = table.start[columns]
    if experiment.fits_strength:
        columns = table.indices(["source.spins"])
        least, most = table.start[columns] + _LOG_SPINS_RANGE
        theta[:, columns] = np.clip(theta[:, columns], least, most)
    return theta


@np.errstate(all="ignore")
def fitted_belief(experiment: Experiment, data: Measurements, progress: Progress) -> Belief:
    """From a search and a fit, or the rough belief if the counts show no source yet.

    The search holds the fields where their lines put them, which is far quicker. The best minimum
    is then polished with the fields free. If it is sharp and has no rival, or if it fits poorly,
    the samples are Gaussian. Otherwise they come from the posterior with the fields held.
    """
    experiment = with_scale_of_blanks(experiment, data, progress)
    observations = dataset_of(experiment, data, progress).observations
    held = Problem(experiment, observations, _without_fields(experiment))
    minima = find_minima(held, progress)
    if not has_signal(held, minima, hasty=not observations.is_deer) or not len(minima.chi2):
        return rough_belief(experiment, data, progress)
    if observations.is_deer:
        held, minima = as_the_data_ask(held, minima, progress, is_final=False)
        experiment = held.experiment
        observations = held.observations
    table = _without_fields(experiment, but=observations.fields_used.tolist())
    whole = Problem(experiment, observations, table)
    theta, chi2 = polish(
        whole, whole.carried_over(held, minima.theta[0]), tolerance=_POLISH_TOLERANCE
    )
    if not fits(whole, dataclasses.replace(minima, chi2=chi2)):
        return _gaussian_belief(whole, theta, is_consistent=False)
    if _is_sharp(whole, theta) and fit_of(held, minima, False, progress).is_sure:
        return _gaussian_belief(whole, theta, is_consistent=True)
    return _sampled_belief(fit_of(held, minima, True, progress))


@np.errstate(all="ignore")
def belief_of(fit: Fit) -> Belief:
    """From a finished fit that has a solution."""
    theta = fit.solutions[0].theta[None]
    if fit.posterior is None or (fit.is_sure and _is_sharp(fit.problem, theta)):
        belief = _gaussian_belief(fit.problem, theta, is_consistent=True)
        return _with_rivals(belief, fit)
    return _sampled_belief(fit)


def _is_sharp(problem: Problem, theta: Array) -> bool:
    (covariance,) = problem.covariances(theta)
    distance_nm = problem.step_scales(theta)[0, 0]  # from the source to the nearer qubit
    return bool(np.sqrt(np.trace(covariance[:3, :3])) < _GAUSSIAN_WITHIN * distance_nm)


def _gaussian_belief(problem: Problem, theta: Array, is_consistent: bool) -> Belief:
    """The Laplace approximation about the best fit θ, which has the shape (1, size).

    The samples are θ + R z, clipped to the parameters' bounds. R Rᵀ is the fit's covariance, with
    any negative eigenvalue taken as 0, and z is from `_even_normals`. The belief knows of no rival,
    so it is unique if it is consistent.
    """
    variances, axes = np.linalg.eigh(problem.covariances(theta)[0])
    root = axes * np.sqrt(np.maximum(variances, 0))
    samples = theta + _even_normals(problem.size, stream(_GAUSSIAN_SEED)) @ root.T
    samples = np.clip(samples, problem.lower, problem.upper)
    seen = _with_sources(problem.experiment)
    return Belief(
        seen,
        problem.table,
        samples,
        has_signal=True,
        is_consistent=is_consistent,
        is_unique=is_consistent,
    )


def _sampled_belief(fit: Fit) -> Belief:
    assert fit.posterior is not None
    seen = _with_sources(fit.problem.experiment)
    samples = fit.posterior.draw(SAMPLES)
    belief = Belief(seen, fit.problem.table, samples, has_signal=True, is_unique=True)
    return _with_rivals(belief, fit)


def _with_rivals(belief: Belief, fit: Fit) -> Belief:
    if fit.is_sure:
        return belief
    rivals = np.repeat([each.theta for each in fit.solutions[:_MOST_RIVALS]], _RIVAL_SAMPLES, 0)
    return dataclasses.replace(belief, theta=np.vstack([belief.theta, rivals]), is_unique=False)


def _even_normals(size: int, rng: np.random.Generator) -> Array:
    """Samples (samples, size) with exactly the mean and the covariance of standard normals.

    Orthonormal columns give the covariance, and a mirror image of each sample gives the mean.
    """
    half = np.linalg.qr(rng.standard_normal((max(SAMPLES // 2, size), size)))[0]
    return np.vstack([half, -half]) * np.sqrt(len(half))
