"""Small statistical helpers."""

import numpy as np
from numpy.typing import ArrayLike

from magloc_core.model.basics import Array


def is_improbable(chi2: float, degrees_of_freedom: int, level: float) -> bool:
    """Whether chance gives so large a χ² less often than `level`, which is at most 0.05."""
    degrees_of_freedom = max(degrees_of_freedom, 1)
    if chi2 <= degrees_of_freedom + 2 * np.sqrt(degrees_of_freedom):
        return False  # the usual case, settled without the slow import
    from scipy.special import chdtrc

    return bool(chdtrc(degrees_of_freedom, chi2) < level)


def normalised(log_weights: Array) -> Array:
    weights = np.exp(log_weights - log_weights.max())
    return np.asarray(weights / weights.sum())


def effective_count(weights: Array) -> float:
    return float(1 / np.sum(weights**2))


def resample(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Indices drawn in proportion to weights that sum to 1, by systematic resampling."""
    marks = (np.arange(count) + rng.random()) / count
    return np.minimum(np.searchsorted(np.cumsum(weights), marks), len(weights) - 1)


def weighted_quantiles(samples: Array, weights: Array, levels: ArrayLike) -> Array:
    """Quantiles of each column of samples. Shape (columns, levels)."""
    rows = []
    for column in samples.T:
        order = np.argsort(column)
        cumulative = np.cumsum(weights[order]) - weights[order] / 2
        rows.append(np.interp(np.asarray(levels, dtype=float), cumulative, column[order]))
    return np.array(rows)


def weighted_covariance(samples: Array, weights: Array) -> Array:
    offsets = samples - np.average(samples, axis=0, weights=weights)
    return np.asarray((offsets.T * weights) @ offsets / weights.sum())


def log_sum(exponents: Array) -> Array:
    """ln Σ exp along the first axis. Single precision is enough for each term's share."""
    top = exponents.max(axis=0)
    shares = np.maximum(exponents - top, -80, dtype=np.float32)
    return np.asarray(top + np.log(np.exp(shares, out=shares).sum(axis=0)))


def tempered(weights: Array, least_count: float) -> Array:
    """Weights that sum to 1, flattened until they are worth so many samples."""
    for power in 0.8 ** np.arange(25):
        flatter = weights**power
        flatter /= flatter.sum()
        if effective_count(flatter) >= least_count:
            break
    return flatter
