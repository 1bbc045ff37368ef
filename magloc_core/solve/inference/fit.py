"""A finished fit: the distinct solutions, how likely each is, and each parameter's error."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from magloc_core.model.basics import Array, Progress
from magloc_core.model.geometry import length
from magloc_core.solve.inference.minima import Minima
from magloc_core.solve.inference.posterior import (
    Posterior,
    laplace_probabilities,
    sample_posterior,
)
from magloc_core.solve.inference.problem import Problem
from magloc_core.solve.inference.statistics import (
    normalised,
    weighted_covariance,
    weighted_quantiles,
)

_CERTAIN = 0.99  # the probability that makes one solution the answer
_WORTH_LISTING = 1e-3  # a less probable solution is listed only if it fits about as well
_EQUALLY_GOOD_CHI2 = 4.0  # a rival that fits this nearly is never dismissed on its volume alone
#: Two minima are one solution if their sought values agree within so many standard errors. A poorly
#: known value has huge errors, so they must also lie within a fraction of the step scales.
_SAME_WITHIN_SIGMAS = 3.0
_SAME_AT_MOST_APART = 0.2
_SAME_ALWAYS_WITHIN = 1e-3  # of the step scales; this also serves data without errors
_FEWEST_OWN_SAMPLES = 20  # effective ones; with fewer, the Gaussian estimate of a solution is used
_STEP_SIGMAS = 1e-6  # of the difference quotient that carries a covariance into a value's own unit
_Z_95 = 1.959964  # a Gaussian holds 95% within so many standard deviations


@dataclass(frozen=True)
class Estimate:
    """One fitted value. A vector's or a direction's entries are tuples, one for each component."""

    value: Any
    error: Any  # None for data without errors, as is the interval
    interval95: Any  # over the whole posterior

    def to_dict(self) -> dict[str, Any]:
        return {name: np.array(value).tolist() for name, value in vars(self).items()}


@dataclass(frozen=True, eq=False)
class Solution:
    """One distinct answer: its best parameter vector, and its share of the posterior."""

    theta: Array
    chi2: float
    probability: float
    local_covariance: Array | None  # the Gaussian estimate; None for data without errors
    samples: Posterior | None  # its own part of the posterior

    @cached_property
    def covariance(self) -> Array | None:
        if self.samples is None:
            return self.local_covariance
        return weighted_covariance(self.samples.theta, self.samples.weights)


@dataclass(frozen=True, eq=False)
class Fit:
    problem: Problem
    solutions: list[Solution]  # likeliest first
    is_sure: bool  # whether the first has no rival
    posterior: Posterior | None

    @classmethod
    def of_misfit(cls, problem: Problem, minima: Minima) -> "Fit":
        """Only the best point, which has no meaningful error."""
        pairs = zip(minima.theta[:1], minima.chi2[:1].tolist(), strict=True)
        return cls(problem, [Solution(*pair, 1.0, None, None) for pair in pairs], False, None)

    def intervals(
        self, key: str, solution: Solution | None = None
    ) -> tuple[tuple[float, float], ...] | None:
        """The central 95% interval (low, high) of each of a parameter's components, in its unit.

        Its ends are the 2.5% and 97.5% quantiles of the whole posterior, or of one solution's part
        of it if there are several. Such a solution with too few samples of its own gets its best
        fit ± 1.96 `spread`. The result is None if the posterior was not sampled.
        """
        if self.posterior is None:
            return None
        table = self.problem.table
        samples = self.posterior
        if solution is not None and len(self.solutions) > 1:
            if solution.samples is None:  # too unlikely to have been sampled well
                value = table.values(key, solution.theta[None])[0]
                error = self.spread(key, solution)
                ends = value + _Z_95 * np.multiply.outer([-1, 1], error)  # type: ignore[arg-type]
                return tuple((low, high) for low, high in ends.reshape(2, -1).T.tolist())
            samples = solution.samples
        values = table.values(key, samples.theta)
        limits = weighted_quantiles(
            values.reshape(len(values), -1), samples.weights, [0.025, 0.975]
        )
        return tuple((low, high) for low, high in limits.tolist())

    def spread(self, key: str, solution: Solution) -> Array | None:
        """The standard deviation of each of a parameter's components, in its own unit.

        With samples it is √(Σ w (value − mean)²). Without them, the covariance L Lᵀ of the
        coordinates is propagated to first order: σ² = Σ_k (∇value · L_k)², over the columns L_k.
        Each ∇value · L_k is a forward difference with the step `_STEP_SIGMAS` × L_k. Data without
        errors give None.
        """
        table = self.problem.table
        if solution.samples is not None:
            values = table.values(key, solution.samples.theta)
            offsets = values - solution.samples.weights @ values
            return np.sqrt(solution.samples.weights @ offsets**2)
        if solution.local_covariance is None:
            return None
        columns = table.indices([key])
        root = np.linalg.cholesky(solution.local_covariance[np.ix_(columns, columns)])
        moved = np.tile(solution.theta, (len(columns) + 1, 1))  # the best fit, then each step
        moved[1:, columns] += _STEP_SIGMAS * root.T
        values = table.values(key, moved)
        return np.sqrt(np.sum((values[1:] - values[0]) ** 2, axis=0)) / _STEP_SIGMAS

    def estimate(self, key: str, solution_index: int = 0) -> Estimate:
        """One parameter's value, standard error and 95% interval, in its own unit.

        The value is the median of the solution's samples, or without those its best fit. The error
        is the solution's `spread`. The interval is that of the whole posterior, whichever solution
        is asked for. If none was sampled, it is the value ± 1.96 errors. Data without errors give
        neither an error nor an interval.
        """
        table = self.problem.table
        solution = self.solutions[solution_index]
        value = table.values(key, solution.theta[None])[0]
        error = self.spread(key, solution)
        if solution.samples is not None:
            values = table.values(key, solution.samples.theta)
            value = weighted_quantiles(
                values.reshape(len(values), -1), solution.samples.weights, [0.5]
            ).reshape(value.shape)
        intervals: Any = self.intervals(key)
        if intervals is None and error is not None:
            intervals = np.stack([value - _Z_95 * error, value + _Z_95 * error], axis=-1)
        if intervals is not None:
            intervals = np.reshape(intervals, (*value.shape, 2))
        return Estimate(*map(_plain, (value, error, intervals)))


def _plain(array: Array | None) -> Any:
    if array is None or not np.ndim(array):
        return None if array is None else float(array)
    return tuple(map(_plain, array))


def fit_of(problem: Problem, minima: Minima, sample: bool, progress: Progress) -> Fit:
    """The solutions among minima that fit the data, with the posterior if `sample`.

    A solution's probability is the weight of the samples that lie nearest to its minima. Without
    sampling it comes from Laplace's approximation, and for data without errors from exp(−Δχ²/2).

    Minima with one representative are one solution. Their probabilities add, but without errors
    only the representative counts. A solution keeps its samples if they are effectively more than
    `_FEWEST_OWN_SAMPLES`.

    A solution fits as well as the likeliest if its χ² is less than `_EQUALLY_GOOD_CHI2` above that
    one's. It is listed if it does, or if its probability reaches `_WORTH_LISTING`. The fit is sure
    if the likeliest reaches `_CERTAIN` and no other fits as well.
    """
    has_errors = problem.observations.has_errors
    sampled = None
    covariances = problem.covariances(minima.theta) if has_errors else None
    representatives = _representatives(problem, minima, covariances)
    own_samples: dict[int, Posterior] = {}
    if not has_errors:
        is_representative = representatives == np.arange(len(representatives))
        probabilities = normalised(np.where(is_representative, -minima.excess / 2, -np.inf))
    elif not sample:
        probabilities = np.bincount(
            representatives, laplace_probabilities(problem, minima), minlength=len(representatives)
        )
    else:
        sampled = sample_posterior(problem, minima, progress)
        owners = representatives[_nearest_minimum(problem, minima, sampled.theta)]
        probabilities = np.bincount(owners, sampled.weights, minlength=len(representatives))
        for index in np.flatnonzero(probabilities).tolist():
            own = owners == index
            part = Posterior(sampled.theta[own], sampled.weights[own] / probabilities[index])
            if part.effective_samples > _FEWEST_OWN_SAMPLES:
                own_samples[index] = part
    order = np.unique(representatives)
    order = order[np.argsort(-probabilities[order], kind="stable")]
    fits_as_well = minima.excess[order] < minima.excess[order[0]] + _EQUALLY_GOOD_CHI2
    solutions = [
        Solution(
            theta=minima.theta[index],
            chi2=float(minima.chi2[index]),
            probability=min(float(probabilities[index]), 1.0),
            local_covariance=None if covariances is None else covariances[index],
            samples=own_samples.get(index),
        )
        for index in order[fits_as_well | (probabilities[order] >= _WORTH_LISTING)].tolist()
    ]
    is_sure = solutions[0].probability >= _CERTAIN and fits_as_well.sum() == 1
    return Fit(problem, solutions, bool(is_sure), sampled)


def _representatives(problem: Problem, minima: Minima, covariances: Array | None) -> Array:
    """For each minimum, the index of the best one that differs from it only in what is not sought.

    If all is sought, each stands for itself. Otherwise, from the best on, each minimum that still
    stands for itself takes over the worse ones that are the same as it. Let d be their gap in the
    sought values, |d| its length in step scales, and C the better one's covariance of those values.
    Two minima are the same if either of these holds, of which the second needs `covariances`:

        |d| < _SAME_ALWAYS_WITHIN
        |d| < _SAME_AT_MOST_APART  and  dᵀ C⁻¹ d < _SAME_WITHIN_SIGMAS²
    """
    representatives = np.arange(len(minima.chi2))
    sought = problem.table.indices(problem.sought_keys)
    if len(sought) == problem.size:
        return representatives
    for index in range(len(representatives)):
        gaps = (minima.theta - minima.theta[index])[:, sought]
        scaled_gaps = length(gaps / problem.step_scales(minima.theta[[index]])[:, sought])
        is_same = scaled_gaps < _SAME_ALWAYS_WITHIN
        if covariances is not None:
            weighted = np.linalg.solve(covariances[index][np.ix_(sought, sought)], gaps.T).T
            is_within_errors = np.sum(gaps * weighted, axis=1) < _SAME_WITHIN_SIGMAS**2
            is_same |= is_within_errors & (scaled_gaps < _SAME_AT_MOST_APART)
        if representatives[index] == index:
            representatives[is_same & (representatives > index)] = index
    return representatives


def _nearest_minimum(problem: Problem, minima: Minima, theta: Array) -> Array:
    """For each sample, the index of the minimum that is nearest in the sought values."""
    sought = problem.table.indices(problem.sought_keys)
    scales = problem.step_scales(minima.theta).mean(axis=0)[sought]
    return np.argmin(
        [length((theta - centre)[:, sought] / scales) for centre in minima.theta], axis=0
    )
