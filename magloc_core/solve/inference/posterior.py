"""The posterior under a uniform prior in the search box, by adaptive importance sampling.

The likely region is a thin arc, often in pieces. The proposal is a mixture of needles, each the
local Gaussian at a point drawn from the samples so far, so it creeps along the arcs and fills them.
"""

from dataclasses import dataclass

import numpy as np

from magloc_core.model.basics import Array, Progress, stream
from magloc_core.solve.inference.minima import Minima
from magloc_core.solve.inference.statistics import effective_count, normalised, resample
from magloc_core.solve.source_model import SourceModel

_NEEDLE_LENGTHS = np.array([0.03, 0.1, 0.3])  # as fractions of the distance to the sensor
_UNIFORM_SHARE = 0.05
_ENOUGH_SAMPLES = 1000
_MOST_ROUNDS = 6


@dataclass(frozen=True, eq=False)
class Posterior:
    theta: Array  # (samples, parameters); the first three are the position in nm
    weights: Array  # they sum to 1

    @property
    def effective_samples(self) -> float:
        return effective_count(self.weights)

    def draw(self, count: int) -> Array:
        """Equally weighted samples."""
        rng = stream(0)
        return np.asarray(rng.permutation(self.theta[resample(self.weights, count, rng)]))


def sample_posterior(model: SourceModel, minima: Minima, progress: Progress) -> Posterior:
    rng = stream(0)
    anchors = np.repeat(minima.theta[:16], 3, axis=0)
    centres = anchors
    batches: list[Posterior] = []
    for _ in range(3):
        progress(0.1 * len(batches))
        batches.append(_draw(model, centres, 1500, rng))
        centres = np.concatenate([anchors, _next_centres(batches, 36, rng)])
    final = []
    for round_number in range(_MOST_ROUNDS):
        progress(0.3 + 0.7 * round_number / _MOST_ROUNDS)
        centres = np.concatenate([anchors, _next_centres(batches, 72 + 36 * round_number, rng)])
        final.append(_draw(model, centres, 5000, rng))
        batches.append(final[-1])
        posterior = _pooled(final)
        if posterior.effective_samples >= _ENOUGH_SAMPLES:
            break
    return posterior


def _pooled(batches: list[Posterior]) -> Posterior:
    shares = np.array([batch.effective_samples for batch in batches])
    weights = np.concatenate([b.weights * share for b, share in zip(batches, shares, strict=True)])
    return Posterior(np.concatenate([batch.theta for batch in batches]), weights / shares.sum())


def _next_centres(batches: list[Posterior], count: int, rng: np.random.Generator) -> Array:
    """Mostly where the mass is; a third from flattened weights, to explore the tails."""
    theta = np.concatenate([batch.theta for batch in batches])
    weights = np.concatenate([batch.weights for batch in batches])
    flattened = weights**0.4
    mixed = weights / weights.sum() * 2 / 3 + flattened / flattened.sum() / 3
    return np.asarray(rng.permutation(theta[resample(mixed, count, rng)]))


def _draw(model: SourceModel, centres: Array, count: int, rng: np.random.Generator) -> Posterior:
    needles, size = centres.shape
    scales = model.step_scales(centres)
    information = model.information(centres) * scales[:, :, None] * scales[:, None, :]
    strengths, axes = np.linalg.eigh(np.nan_to_num(information))
    caps = np.resize(_NEEDLE_LENGTHS, needles)[:, None]
    widths = (np.maximum(strengths, 0) + caps**-2) ** -0.5
    each = int(count * (1 - _UNIFORM_SHARE)) // needles
    steps = (rng.standard_normal((needles, each, size)) * widths[:, None]) @ axes.swapaxes(1, 2)
    local = (centres[:, None] + steps * scales[:, None]).reshape(-1, size)
    anywhere = rng.uniform(model.lower, model.upper, (count - len(local), size))
    theta = np.concatenate([local, anywhere])
    theta = theta[model.allowed(theta)]
    chi2 = np.nan_to_num(model.chi2(theta), nan=np.inf, posinf=np.inf)
    if not np.isfinite(chi2).any():
        return Posterior(centres[:1], np.ones(1))
    matters = chi2 < chi2.min() + 60
    theta, chi2 = theta[matters], chi2[matters]

    whiten = axes / widths[:, None, :] / scales[:, :, None]  # (needles, parameter, own axis)
    origin = centres[0]
    distance2 = np.zeros((len(theta), needles))
    for axis in range(size):
        along = (theta - origin) @ whiten[:, :, axis].T
        along -= np.einsum("kp,kp->k", centres - origin, whiten[:, :, axis])
        distance2 += along * along
    volume = np.prod(np.maximum(model.upper - model.lower, 1e-300) / scales[0])
    heights = each / (np.prod(widths * scales / scales[0], axis=1) * (2 * np.pi) ** (size / 2))
    density = np.exp(-np.minimum(distance2, 200) / 2) @ heights + len(anywhere) / volume
    return Posterior(theta, normalised(-chi2 / 2 - np.log(density)))


def laplace_probabilities(model: SourceModel, minima: Minima, information: Array) -> Array:
    """Each minimum's share of the posterior, from its depth and its Gaussian volume."""
    scales = model.step_scales(minima.theta[:, : model.size])
    floor = np.ones_like(minima.theta) * 1e-12
    floor[:, : model.size] = (0.3 * scales) ** -2
    log_volume = -np.linalg.slogdet(information + floor[:, :, None] * np.eye(floor.shape[1]))[1] / 2
    return normalised(log_volume - minima.excess / 2)
