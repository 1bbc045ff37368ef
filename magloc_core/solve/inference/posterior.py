"""The posterior, by adaptive importance sampling.

The likely region is a thin, bent valley, often in pieces. Each round draws from several proposals:
a bent Gaussian at each likely minimum, a mixture of local Gaussians along the samples so far, and
the prior. If n_k samples are drawn from the density q_k, a sample θ has the weight

    w = exp(−χ²/2) × Jacobian / Σ_k n_k q_k(θ)

These are called deterministic mixture weights.
They are exact, so a poor proposal costs samples but adds no bias. Whichever proposal served best
gets more of the next round.
"""

import math
from dataclasses import dataclass

import numpy as np

from magloc_core.model.basics import Array, Progress, no_progress, stream
from magloc_core.solve.inference.minima import Minima
from magloc_core.solve.inference.problem import Problem
from magloc_core.solve.inference.proposals import BentGaussian, LocalGaussians, Prior, Proposal
from magloc_core.solve.inference.statistics import (
    effective_count,
    log_sum,
    normalised,
    resample,
    tempered,
)

ENOUGH_SAMPLES = 1000  # effective ones, which give a mean to 3% of its standard deviation
_FEWEST_SAMPLES = 200  # with fewer, an interval's ends are not known to a tenth of its width
_SEED = 0  # any number would do; it is fixed so that the same data give the same samples

# The constants from here on trade time against the number of effective samples.
#: The greatest widths of the local Gaussians, in step scales. Narrow ones follow a tight arc, and
#: wide ones cover a straight valley.
_LOCAL_WIDTHS = np.array([0.03, 0.1, 0.3])
_MOST_ANCHORS = 16  # minima that keep local Gaussians in every round
_MOST_BENT = 4  # minima that get a bent Gaussian
#: Further local Gaussians lie at samples. Their number grows with each round, up to a limit.
_FIRST_LOCALS = 24
_MORE_LOCALS = 12
_MOST_LOCALS = 150
_MOST_LOCAL_ENTRIES = 30_000  # of all their matrices; with many parameters a few must do
_TAIL_POWER = 0.4  # of the weights by which some of them are placed; 0 would ignore the weights

_FIRST_GOOD_ROUND = 2  # earlier rounds only train the proposals, unless they are efficient
_EFFICIENT = 0.3  # effective samples for each draw
_MOST_ROUNDS = 20
_RECENT_ROUNDS = 3  # the proposals learn from so many
_SMALLEST_ROUND = 700  # draws; fewer would hardly be quicker, and would teach the proposals less
_DRAWS_PER_PARAMETER = 60  # in the first rounds
_DRAWS_GROWTH = 1000  # by which the largest round allowed grows each time
_SURPLUS = 1.2  # a round aims at more samples than are missing, so that it is often the last

#: Shares of a round's draws. No proposal may die out, since it may be alone in covering a region.
_PRIOR_SHARE = 0.03
_LEAST_BENT_SHARE = 0.03
_LEAST_LOCAL_SHARE = 0.2
_SAMPLES_FOR_SHARES = 30  # effective ones, so that no single heavy sample decides the shares
_SAMPLES_PER_AXIS = 10  # that a bent Gaussian needs before its covariance is fitted again

#: Samples this far above the least χ² are dropped. Typical samples lie one unit above it for each
#: parameter, so two units for each are added.
_NEGLIGIBLE_CHI2 = 60
_WIDEST_VALLEY = 0.3  # in step scales; a flat direction gives a minimum no more volume than this
_FIRST_BENT_SHARE = 0.5  # of the first round's draws, for all bent Gaussians together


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
        rng = stream(_SEED)
        return np.asarray(rng.permutation(self.theta[resample(self.weights, count, rng)]))


@dataclass(frozen=True, eq=False)
class _Round:
    theta: Array
    residuals: Array
    log_weights: Array  # the sum of the weights is the evidence, but for a constant
    responsibilities: Array  # (samples, proposals): n_k q_k / Σ n q

    @property
    def weights(self) -> Array:
        return normalised(self.log_weights)


def sample_posterior(
    problem: Problem, minima: Minima, progress: Progress = no_progress
) -> Posterior:
    """Weighted samples, drawn in rounds until they are enough or the rounds run out.

    The likeliest minima each get a bent Gaussian, and local Gaussians of every width. Those local
    ones stay in all rounds, and are called anchors. In each round:

    1. `count` draws are shared among the bent and the local Gaussians, and `_PRIOR_SHARE` more come
       from the prior. A round in which no sample has any weight is skipped.
    2. The round is good if it is `_EFFICIENT`, or no earlier than `_FIRST_GOOD_ROUND`. Then the
       posterior is pooled from the first good round on, but without the first third of all rounds,
       whose proposals were the least trained. It is returned if it has `ENOUGH_SAMPLES` effective
       samples. If not, the next `count` is `_SURPLUS` × missing samples / efficiency, within
       limits. The efficiency is the round's effective samples over its `count`.
    3. The bent Gaussians are trained, the shares are renewed, and local Gaussians are placed at
       recent samples, beside the anchors.

    If no round is good, the likeliest minimum is the only sample. The same problem and minima
    always give the same samples.
    """
    rng = stream(_SEED)
    prior = Prior(problem)
    likeliest = minima.theta[np.argsort(-laplace_probabilities(problem, minima))]
    anchors = np.repeat(likeliest[:_MOST_ANCHORS], len(_LOCAL_WIDTHS), axis=0)
    bent = [BentGaussian(problem, minimum) for minimum in likeliest[:_MOST_BENT]]
    # The shares are those of each bent Gaussian, and then that of the local ones.
    shares = np.append(np.full(len(bent), _FIRST_BENT_SHARE / len(bent)), 1 - _FIRST_BENT_SHARE)
    centres = anchors
    count = max(_SMALLEST_ROUND, _DRAWS_PER_PARAMETER * problem.size)
    most_locals = min(_MOST_LOCALS, 1 + _MOST_LOCAL_ENTRIES // problem.size**2)
    rounds: list[_Round] = []
    first_good = _MOST_ROUNDS
    posterior = Posterior(likeliest[:1], np.ones(1))
    for number in range(_MOST_ROUNDS):
        progress(max(number / _MOST_ROUNDS, min(posterior.effective_samples / ENOUGH_SAMPLES, 1)))
        local = LocalGaussians(problem, centres, np.resize(_LOCAL_WIDTHS, len(centres)))
        counts = np.ceil(count * np.append(shares, _PRIOR_SHARE)).astype(int)
        if (latest := _draw(problem, minima, [*bent, local, prior], counts, rng)) is None:
            continue
        rounds.append(latest)
        efficiency = effective_count(latest.weights) / count
        if efficiency > _EFFICIENT or number >= _FIRST_GOOD_ROUND:
            first_good = min(first_good, len(rounds) - 1)
            posterior = _pooled(rounds[max(len(rounds) // 3, first_good) :])
            if posterior.effective_samples >= ENOUGH_SAMPLES:
                break
            wanted = _SURPLUS * (ENOUGH_SAMPLES - posterior.effective_samples)
            count = int(np.clip(wanted / efficiency, _SMALLEST_ROUND, _DRAWS_GROWTH * (1 + number)))
        recent = _pooled(rounds[-_RECENT_ROUNDS:])
        _train(bent, latest, recent)
        shares = _next_shares(latest, len(bent))
        wanted_locals = min(_FIRST_LOCALS + _MORE_LOCALS * number, most_locals)
        centres = np.concatenate([anchors, _local_centres(recent, wanted_locals, rng)])
    return posterior


def _draw(
    problem: Problem,
    minima: Minima,
    proposals: list[Proposal],
    counts: Array,
    rng: np.random.Generator,
) -> _Round | None:
    """One round, with n_k = counts[k] draws from each proposal q_k.

        ln w = ln Jacobian − χ²/2 − ln Σ_k n_k q_k(θ)

    A draw is dropped if the prior rules it out, if its sources are not labelled like the best
    minimum's, if its χ² is `_NEGLIGIBLE_CHI2` + 2 × size or more above the round's least, or if ln
    w is not finite. The result is None if no draw is left.
    """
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
    theta = theta[matters]
    residuals = residuals[matters]
    chi2 = chi2[matters]
    # This is ln(n_k q_k), with the axes (proposals, samples).
    log_terms = np.array([p.log_density(theta) for p in proposals]) + np.log(counts)[:, None]
    log_mixture = log_sum(log_terms)
    log_weights = problem.table.log_jacobian(theta) - chi2 / 2 - log_mixture
    if not (kept := np.isfinite(log_weights)).any():
        return None
    responsibilities = np.exp(log_terms - log_mixture).T
    return _Round(theta[kept], residuals[kept], log_weights[kept], responsibilities[kept])


def _pooled(rounds: list[_Round]) -> Posterior:
    """The samples of several rounds. Each round has a share s in proportion to its effective
    samples.

    A sample's weight is s times its normalised weight within its round. The evidence is Σ s Z over
    the rounds, where Z is the sum of a round's weights before they are normalised.
    """
    shares = np.array([effective_count(each.weights) for each in rounds])
    shares /= shares.sum()
    weights = [each.weights * share for each, share in zip(rounds, shares, strict=True)]
    log_evidences = np.array([log_sum(each.log_weights) for each in rounds])
    return Posterior(
        np.concatenate([each.theta for each in rounds]),
        np.concatenate(weights),
        float(log_sum(log_evidences + np.log(shares))),
    )


def _train(bent: list[BentGaussian], latest: _Round, recent: Posterior) -> None:
    """Fit each bent Gaussian to the samples at which it has the highest density."""
    owners = latest.responsibilities[:, : len(bent)].argmax(axis=1)
    recent_owners = np.zeros(len(recent.theta), dtype=int)
    if len(bent) > 1:
        recent_owners = np.argmax([each.log_density(recent.theta) for each in bent], axis=0)
    for index, each in enumerate(bent):
        each.learn_bends(latest.theta[owners == index], latest.residuals[owners == index])
        own = (recent_owners == index) & (recent.weights > 0)
        if own.sum() > _SAMPLES_PER_AXIS * recent.theta.shape[1]:
            each.learn_spread(recent.theta[own], recent.weights[own])


def _next_shares(latest: _Round, bent_count: int) -> Array:
    """The shares of the next round for each bent Gaussian, and then for the local ones.

    Each is the posterior mean of that proposal's responsibility, but no less than a floor.
    """
    earned = tempered(latest.weights, _SAMPLES_FOR_SHARES) @ latest.responsibilities
    floors = np.append(np.full(bent_count, _LEAST_BENT_SHARE), _LEAST_LOCAL_SHARE)
    shares = np.maximum(earned[:-1], floors)  # the last is the prior, whose share is fixed
    return shares / shares.sum()


def _local_centres(samples: Posterior, count: int, rng: np.random.Generator) -> Array:
    """Samples at which to place local Gaussians, in random order. Shape (count, size).

    A sample with the weight w is drawn with the chance ⅔ u + ⅓ v, where u and v each sum to 1:

    - u follows the posterior's mass. It is w, tempered towards count / 2 effective samples, so that
      a few heavy samples do not take all the places.
    - v is in proportion to w^`_TAIL_POWER`, which is flatter and so explores the tails.
    """
    flattened = samples.weights**_TAIL_POWER
    mixed = tempered(samples.weights, count / 2) * 2 / 3 + flattened / flattened.sum() / 3
    return np.asarray(rng.permutation(samples.theta[resample(mixed, count, rng)]))


def laplace_probabilities(problem: Problem, minima: Minima) -> Array:
    """Each minimum's share of the posterior, by Laplace's approximation. It is in proportion to

        exp(−Δχ²/2) × Jacobian × Π step scales / √det(I + 1/_WIDEST_VALLEY²)

    I is the information at the minimum, per step scale. The term that is added to its diagonal
    bounds the volume along a flat direction.
    """
    if len(minima.chi2) == 1:
        return np.ones(1)
    information, scales = problem.scaled_information(minima.theta)
    log_volume = np.log(scales).sum(axis=1)
    limited = information + np.eye(problem.size) / _WIDEST_VALLEY**2
    log_volume -= np.linalg.slogdet(limited).logabsdet / 2
    return normalised(log_volume + problem.table.log_jacobian(minima.theta) - minima.excess / 2)


def laplace_evidence(problem: Problem, minima: Minima) -> float:
    """ln of the likelihood's mean over the prior, but for a constant, by Laplace's approximation.

    With the information I at a minimum and the prior's information P, the evidence is

        Z = N! Σ exp(−χ²/2) √(det P / det I) Π c

    The sum is over the minima, and N! counts the ways to label N sources. A range counts as a
    Gaussian of the same variance. I is computed per step scale, so 1/√(det I) gains the product of
    those scales.

    There is a factor c for each value v that is uniform from a to b, but is fitted as ln v. It is
    the true density of ln v over the uniform one that P assumes: c = v ln(b/a) / (b − a).
    """
    table = problem.table
    information, scales = problem.scaled_information(minima.theta)
    prior = table.whitening @ table.whitening.T + np.diag(table.range_information)
    log_volume = np.log(scales).sum(axis=1) - np.linalg.slogdet(information).logabsdet / 2
    log_volume += np.linalg.slogdet(prior).logabsdet / 2 + math.lgamma(problem.sources + 1)
    for key, parameter in table.parameters.items():
        if parameter.form == "log" and not parameter.is_uniform_in_log:
            span = np.exp(parameter.upper) - np.exp(parameter.lower)
            log_volume += np.log(
                table.values(key, minima.theta) * (parameter.upper - parameter.lower) / span
            )
    return float(log_sum(log_volume - minima.chi2 / 2))
