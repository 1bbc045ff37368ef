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
_WORTH_LISTING = 1e-3
_EQUALLY_GOOD_CHI2 = 4.0  # a rival that fits this nearly is never dismissed on its volume alone
_SAME_WITHIN_SIGMAS = 3.0
_Z_95 = 1.959964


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
        """Over the whole posterior, or over one solution's part of it."""
        if self.posterior is None:
            return None
        table, samples = self.problem.table, self.posterior
        if solution is not None and len(self.solutions) > 1:
            if solution.samples is None:  # too unlikely to have been sampled well
                value, error = (
                    table.values(key, solution.theta[None])[0],
                    self.spread(key, solution),
                )
                ends = value + _Z_95 * np.multiply.outer([-1, 1], error)  # type: ignore[arg-type]
                return tuple((low, high) for low, high in ends.reshape(2, -1).T.tolist())
            samples = solution.samples
        values = table.values(key, samples.theta)
        limits = weighted_quantiles(
            values.reshape(len(values), -1), samples.weights, [0.025, 0.975]
        )
        return tuple((low, high) for low, high in limits.tolist())

    def spread(self, key: str, solution: Solution) -> Array | None:
        """The standard deviation of one parameter, in its own unit."""
        table = self.problem.table
        if solution.samples is not None:
            values = table.values(key, solution.samples.theta)
            offsets = values - solution.samples.weights @ values
            return np.sqrt(solution.samples.weights @ offsets**2)
        if solution.local_covariance is None:
            return None
        columns, step = table.indices([key]), 1e-6
        root = np.linalg.cholesky(solution.local_covariance[np.ix_(columns, columns)])
        moved = np.tile(solution.theta, (len(columns) + 1, 1))
        moved[1:, columns] += step * root.T
        values = table.values(key, moved)
        return np.sqrt(np.sum((values[1:] - values[0]) ** 2, axis=0)) / step

    def estimate(self, key: str, solution_index: int = 0) -> Estimate:
        """The value is the median of the solution's samples, or without those its best fit."""
        table, solution = self.problem.table, self.solutions[solution_index]
        value, error = table.values(key, solution.theta[None])[0], self.spread(key, solution)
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
    """The solutions among minima that fit the data, with the posterior if `sample`."""
    has_errors, sampled = problem.observations.has_errors, None
    covariances = problem.covariances(minima.theta) if has_errors else None
    leaders = _leaders(problem, minima, covariances)
    parts: dict[int, Posterior] = {}
    if not has_errors:
        probabilities = normalised(
            np.where(leaders == np.arange(len(leaders)), -minima.excess / 2, -np.inf)
        )
    elif not sample:
        probabilities = np.bincount(leaders, laplace_probabilities(problem, minima), len(leaders))
    else:
        sampled = sample_posterior(problem, minima, progress)
        owners = leaders[_nearest(problem, minima, sampled.theta)]
        probabilities = np.bincount(owners, sampled.weights, len(leaders))
        for index in np.flatnonzero(probabilities).tolist():
            own = owners == index
            part = Posterior(sampled.theta[own], sampled.weights[own] / probabilities[index])
            if part.effective_samples > 20:
                parts[index] = part
    order = np.unique(leaders)
    order = order[np.argsort(-probabilities[order], kind="stable")]
    is_rival = minima.excess[order] < minima.excess[order[0]] + _EQUALLY_GOOD_CHI2
    solutions = [
        Solution(
            theta=minima.theta[index],
            chi2=float(minima.chi2[index]),
            probability=min(float(probabilities[index]), 1.0),
            local_covariance=None if covariances is None else covariances[index],
            samples=parts.get(index),
        )
        for index in order[is_rival | (probabilities[order] >= _WORTH_LISTING)].tolist()
    ]
    is_sure = solutions[0].probability >= _CERTAIN and is_rival.sum() == 1
    return Fit(problem, solutions, bool(is_sure), sampled)


def _leaders(problem: Problem, minima: Minima, covariances: Array | None) -> Array:
    """For each minimum, the best one that differs from it only in what is not sought."""
    leaders, sought = np.arange(len(minima.chi2)), problem.table.indices(problem.sought_keys)
    if len(sought) == problem.size:
        return leaders
    for index in range(len(leaders)):
        gaps = (minima.theta - minima.theta[index])[:, sought]
        sizes = length(gaps / problem.step_scales(minima.theta[[index]])[:, sought])
        is_same = sizes < 1e-3
        if covariances is not None:
            steps = np.linalg.solve(covariances[index][np.ix_(sought, sought)], gaps.T).T
            is_same |= (np.sum(gaps * steps, axis=1) < _SAME_WITHIN_SIGMAS**2) & (sizes < 0.2)
        if leaders[index] == index:
            leaders[is_same & (leaders > index)] = index
    return leaders


def _nearest(problem: Problem, minima: Minima, theta: Array) -> Array:
    sought = problem.table.indices(problem.sought_keys)
    scales = problem.step_scales(minima.theta).mean(axis=0)[sought]
    return np.argmin(
        [length((theta - centre)[:, sought] / scales) for centre in minima.theta], axis=0
    )
