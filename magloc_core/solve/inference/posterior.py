"""The posterior, by adaptive importance sampling.

The likely region is a thin, bent valley, often in pieces. Each round draws from bent Gaussians at
the minima and from needles laid along the samples so far, and gives more of the next round to
whichever served best. The weights are exact, so a poor proposal costs samples but adds no bias.
"""

import math
from dataclasses import dataclass

import numpy as np

from magloc_core.model.basics import Array, Progress, no_progress, stream
from magloc_core.solve.inference.minima import Minima
from magloc_core.solve.inference.problem import Problem
from magloc_core.solve.inference.proposals import BentGaussian, Needles, Prior, Proposal
from magloc_core.solve.inference.statistics import (
    effective_count,
    log_sum,
    normalised,
    resample,
    tempered,
)

ENOUGH_SAMPLES = 1000
_FEWEST_SAMPLES = 200  # with fewer, an interval's ends are not known to a tenth of its width
_NEEDLE_LENGTHS = np.array([0.03, 0.1, 0.3])  # as fractions of the step scales
_MOST_ANCHORS, _MOST_BENT = 16, 4
_TRIAL_ROUNDS, _MOST_ROUNDS = 3, 20
_SMALLEST_ROUND = 700
_EFFICIENT = 0.3  # effective samples for each draw, from which a trial round counts too
_NEEDLE_ENTRIES = 30_000  # of all their matrices; with many parameters a few needles must do
_PRIOR_SHARE, _LEAST_NEEDLE_SHARE = 0.03, 0.2
_NEGLIGIBLE_CHI2 = 60


@dataclass(frozen=True, eq=False)
class Posterior:
    theta: Array  # (samples, size)
    weights: Array  # they sum to 1
    log_evidence: float = 0.0  # ln of the likelihood's mean over the prior, but for a constant

    @property
    def effective_samples(self) -> float:
        return effective_count(self.weights)

    @property
    def has_converged(self) -> bool:
        return self.effective_samples >= _FEWEST_SAMPLES

    def draw(self, count: int) -> Array:
        """Equally weighted samples."""
        rng = stream(0)
        return np.asarray(rng.permutation(self.theta[resample(self.weights, count, rng)]))


@dataclass(frozen=True, eq=False)
class _Round:
    theta: Array
    residuals: Array
    log_weights: Array  # whose mean over all draws is the evidence
    credit: Array  # (samples, proposals): how much each proposal had to do with each sample

    @property
    def weights(self) -> Array:
        return normalised(self.log_weights)


def sample_posterior(
    problem: Problem, minima: Minima, progress: Progress = no_progress
) -> Posterior:
    rng, prior = stream(0), Prior(problem)
    likeliest = minima.theta[np.argsort(-laplace_probabilities(problem, minima))]
    anchors = np.repeat(likeliest[:_MOST_ANCHORS], len(_NEEDLE_LENGTHS), axis=0)
    bent = [BentGaussian(problem, minimum) for minimum in likeliest[:_MOST_BENT]]
    shares = np.append(np.full(len(bent), 0.5 / len(bent)), 0.5)
    rounds: list[_Round] = []
    points, posterior = anchors, Posterior(likeliest[:1], np.ones(1))
    count, first_good = max(_SMALLEST_ROUND, 60 * problem.size), _MOST_ROUNDS
    for number in range(_MOST_ROUNDS):
        progress(max(number / _MOST_ROUNDS, min(posterior.effective_samples / ENOUGH_SAMPLES, 1)))
        needles = Needles(problem, points, np.resize(_NEEDLE_LENGTHS, len(points)))
        counts = np.ceil(count * np.append(shares, _PRIOR_SHARE)).astype(int)
        if (latest := _draw(problem, minima, [*bent, needles, prior], counts, rng)) is None:
            continue
        rounds.append(latest)
        efficiency = effective_count(latest.weights) / count
        if efficiency > _EFFICIENT or number >= _TRIAL_ROUNDS - 1:
            first_good = min(first_good, len(rounds) - 1)
            posterior = _pooled(rounds[max(len(rounds) // 3, first_good) :])
            if posterior.effective_samples >= ENOUGH_SAMPLES:
                break
            wanted = 1.2 * (ENOUGH_SAMPLES - posterior.effective_samples)
            count = int(np.clip(wanted / efficiency, _SMALLEST_ROUND, 1000 * (1 + number)))
        recent = _pooled(rounds[-3:])
        shares = _adapted(bent, latest, recent)
        wanted_needles = min(24 + 12 * number, 150, 1 + _NEEDLE_ENTRIES // problem.size**2)
        points = np.concatenate([anchors, _needle_points(recent, wanted_needles, rng)])
    return posterior


def _draw(
    problem: Problem,
    minima: Minima,
    proposals: list[Proposal],
    counts: Array,
    rng: np.random.Generator,
) -> _Round | None:
    theta = np.concatenate([p.draw(count, rng) for p, count in zip(proposals, counts, strict=True)])
    theta = theta[problem.allowed(theta)]
    if problem.sources > 1:  # swapped labels repeat the same posterior, so one copy is sampled
        theta = theta[(problem.relabelled(theta, minima.theta[0]) == theta).all(axis=1)]
    if not len(theta):
        return None
    residuals = problem.residuals(theta)
    chi2 = np.einsum("sm,sm->s", residuals, residuals)
    matters = chi2 < np.nanmin(chi2, initial=np.inf) + _NEGLIGIBLE_CHI2 + 2 * problem.size
    if not matters.any():
        return None
    theta, residuals, chi2 = theta[matters], residuals[matters], chi2[matters]
    densities = np.array([p.log_density(theta) for p in proposals]) + np.log(counts)[:, None]
    total = log_sum(densities)
    log_weights = problem.table.log_jacobian(theta) - chi2 / 2 - total
    if not (kept := np.isfinite(log_weights)).any():
        return None
    return _Round(
        theta[kept], residuals[kept], log_weights[kept], np.exp(densities - total).T[kept]
    )


def _pooled(rounds: list[_Round]) -> Posterior:
    """Each round counts by its effective samples."""
    shares = np.array([effective_count(each.weights) for each in rounds])
    shares /= shares.sum()
    weights = [each.weights * share for each, share in zip(rounds, shares, strict=True)]
    evidences = np.array([log_sum(each.log_weights) for each in rounds])
    return Posterior(
        np.concatenate([each.theta for each in rounds]),
        np.concatenate(weights),
        float(log_sum(evidences + np.log(shares))),
    )


def _adapted(bent: list[BentGaussian], latest: _Round, recent: Posterior) -> Array:
    """Fit each bent Gaussian to its part of the samples. Returns the next round's shares."""
    credit = tempered(latest.weights, 30) @ latest.credit
    owners = latest.credit[:, : len(bent)].argmax(axis=1)
    recent_owners = np.zeros(len(recent.theta), dtype=int)
    if len(bent) > 1:
        recent_owners = np.argmax([each.log_density(recent.theta) for each in bent], axis=0)
    for index, each in enumerate(bent):
        each.learn_bends(latest.theta[owners == index], latest.residuals[owners == index])
        own = (recent_owners == index) & (recent.weights > 0)
        if own.sum() > 10 * recent.theta.shape[1]:
            each.learn_spread(recent.theta[own], recent.weights[own])
    shares = np.maximum(credit[:-1], np.append(np.full(len(bent), 0.03), _LEAST_NEEDLE_SHARE))
    return shares / shares.sum()


def _needle_points(samples: Posterior, count: int, rng: np.random.Generator) -> Array:
    """Mostly where the mass is; a third from flattened weights, to explore the tails."""
    flattened = samples.weights**0.4
    mixed = tempered(samples.weights, count / 2) * 2 / 3 + flattened / flattened.sum() / 3
    return np.asarray(rng.permutation(samples.theta[resample(mixed, count, rng)]))


def laplace_probabilities(problem: Problem, minima: Minima) -> Array:
    """Each minimum's share of the posterior, from its depth and its Gaussian volume."""
    if len(minima.chi2) == 1:
        return np.ones(1)
    information, scales = problem.scaled_information(minima.theta)
    log_volume = np.log(scales).sum(axis=1)
    log_volume -= np.linalg.slogdet(information + np.eye(problem.size) / 0.3**2)[1] / 2
    return normalised(log_volume + problem.table.log_jacobian(minima.theta) - minima.excess / 2)


def laplace_evidence(problem: Problem, minima: Minima) -> float:
    """ln of the likelihood's mean over the prior, but for a constant, from a Gaussian at each
    minimum."""
    table = problem.table
    information, scales = problem.scaled_information(minima.theta)
    prior = table.whitening @ table.whitening.T + np.diag(table.range_information)
    log_volume = np.log(scales).sum(axis=1) - np.linalg.slogdet(information)[1] / 2
    log_volume += np.linalg.slogdet(prior)[1] / 2 + math.lgamma(problem.sources + 1)
    # A range that is uniform in a value is not uniform in that value's logarithm.
    for key, parameter in table.parameters.items():
        if parameter.form == "log" and not parameter.is_uniform_in_log:
            span = np.exp(parameter.upper) - np.exp(parameter.lower)
            log_volume += np.log(
                table.values(key, minima.theta) * (parameter.upper - parameter.lower) / span
            )
    return float(log_sum(log_volume - minima.chi2 / 2))
