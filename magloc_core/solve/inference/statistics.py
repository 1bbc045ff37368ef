"""Small statistical helpers."""

import numpy as np
from numpy.typing import ArrayLike

from magloc_core.model.basics import Array

#: Added to a divisor, or to a logarithm's argument, so that it is never zero. It is far below any
#: real value, and still a normal number in double precision.
TINY = 1e-300
TINY_ROOT = 1e-150  # the same for a value that is then squared
NORMAL_MAD = 0.6745  # the median of |x| for a standard normal x
_LEAST_EXPONENT = -80  # exp of it is still a normal number in single precision
#: The powers that tempering tries, from 1 down to 0.005, where weights are nearly equal.
_TEMPERING_POWERS = 0.8 ** np.arange(25)


def is_improbable(chi2: float, degrees_of_freedom: int, level: float) -> bool:
    """Whether chance gives so large a χ² less often than `level`, which is at most 0.05."""
    degrees_of_freedom = max(degrees_of_freedom, 1)
    if chi2 <= degrees_of_freedom + 2 * np.sqrt(degrees_of_freedom):
        # Chance exceeds this bound more than 5% of the time, so the usual case is settled without
        # SciPy, which takes 0.7 s to import.
        return False
    from scipy.special import chdtrc

    return bool(chdtrc(degrees_of_freedom, chi2) < level)


def normalised(log_weights: Array) -> Array:
    """Weights in proportion to exp(log_weights) that sum to 1."""
    weights = np.exp(log_weights - log_weights.max())
    return np.asarray(weights / weights.sum())


def effective_count(weights: Array) -> float:
    """Kish's effective sample size 1 / Σ w², for weights that sum to 1."""
    return float(1 / np.sum(weights**2))


def resample(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Indices drawn in proportion to weights that sum to 1, by systematic resampling."""
    marks = (np.arange(count) + rng.random()) / count
    return np.minimum(np.searchsorted(np.cumsum(weights), marks), len(weights) - 1)


def weighted_quantiles(samples: Array, weights: Array, levels: ArrayLike) -> Array:
    """Quantiles of each column of samples (count, columns), for weights w (count,) that sum to 1.
    Shape (columns, levels).

    In rising order, sample i has the level w_1 + … + w_i − w_i/2. Between those levels the quantile
    is linear, and beyond them it is the first or the last sample. np.quantile takes weights only
    for a method that does not interpolate.
    """
    rows = []
    for column in samples.T:
        order = np.argsort(column)
        cumulative = np.cumsum(weights[order]) - weights[order] / 2
        rows.append(np.interp(np.asarray(levels, dtype=float), cumulative, column[order]))
    return np.array(rows)


def weighted_covariance(samples: Array, weights: Array) -> Array:
    """Σ w (x − mean)(x − mean)ᵀ / Σ w, for samples (count, size). Shape (size, size).

    np.cov with `aweights` and no correction agrees up to rounding, but drops the axes of size 1.
    """
    offsets = samples - np.average(samples, axis=0, weights=weights)
    return np.asarray((offsets.T * weights) @ offsets / weights.sum())


def log_sum(exponents: Array) -> Array:
    """ln Σ exp along the first axis. Single precision is enough for each term's share.

    It stands in for SciPy's logsumexp, whose import would slow the first fit.
    """
    top = exponents.max(axis=0)
    shares = np.maximum(exponents - top, _LEAST_EXPONENT, dtype=np.float32)
    return np.asarray(top + np.log(np.exp(shares, out=shares).sum(axis=0)))


def tempered(weights: Array, least_count: float) -> Array:
    """Weights in proportion to wᵝ that sum to 1, with β lowered from 1 until their effective
    sample size reaches `least_count`.
    """
    for power in _TEMPERING_POWERS:
        flatter = weights**power
        flatter /= flatter.sum()
        if effective_count(flatter) >= least_count:
            break
    return flatter
