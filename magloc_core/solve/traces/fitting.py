"""Curve fits that a lab's files and a run's own calibrations share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.solve.inference.statistics import NORMAL_MAD, TINY

_MOST_POINTS = 3000
_SCANNED_PARAMETERS = 3  # p, the offset and the amplitude
_INSIDE_BOUNDS = 1e-6  # of each range; SciPy's search must start strictly within its bounds
_MOST_EVALUATIONS = 60  # bounds the time of a fit whose model does not suit the trace
_LEAST_VARIANCE = 1e-12  # keeps the errors of a noiseless trace above zero


@dataclass(frozen=True, eq=False)
class Curve:
    """A trace's points, and its fit as a line."""

    title: str
    x_label: str
    y_label: str
    x: Array
    y: Array
    error: Array
    fit_x: Array
    fit_y: Array


class ScanFit(NamedTuple):
    value: float
    error: float
    offset: float
    amplitude: float
    amplitude_error: float


def scanned_fit(
    trials: Array, shapes: Array, y: Array, error: Array, amplitudes: tuple[float, float]
) -> ScanFit:
    """Fit y = offset + amplitude × shape(p), for one parameter p on an even grid of `trials`.

    `shapes` is (trials, points). For each p, let m and d be the shape and y less their means, which
    have the weights 1/σ². Then I = Σ (m/σ)², and the amplitude is Σ (m d / σ²) / I, kept within
    `amplitudes`. The offset makes the means agree. The p with the least χ² is returned.

    With s² = max(its χ² per degree of freedom, 1), the amplitude's error is √(s²/I). The variance
    of p is the mean of (p − best)² with the weights exp(−Δχ²/(2s²)), plus step²/12 for the grid. So
    a rival alias widens the error, and so does a poor fit.
    """
    weights = error**-2 / np.sum(error**-2)
    centred, y_centred = shapes - (shapes @ weights)[:, None], y - y @ weights
    information = np.sum((centred / error) ** 2, axis=1) + TINY
    amplitude = np.clip(centred @ (y_centred / error**2) / information, *amplitudes)
    chi2 = np.sum(((y_centred - amplitude[:, None] * centred) / error) ** 2, axis=1)
    best = int(chi2.argmin())
    s2 = max(chi2[best] / max(len(y) - _SCANNED_PARAMETERS, 1), 1)
    chances = np.exp(-(chi2 - chi2[best]) / (2 * s2))
    variance = chances @ (trials - trials[best]) ** 2 / chances.sum()
    return ScanFit(
        value=float(trials[best]),
        error=float(np.sqrt(variance + (trials[1] - trials[0]) ** 2 / 12)),
        offset=float(y @ weights - amplitude[best] * (shapes[best] @ weights)),
        amplitude=float(amplitude[best]),
        amplitude_error=float(np.sqrt(s2 / information[best])),
    )


@dataclass(frozen=True, eq=False)
class Points:
    """A trace in order of x. If it has no errors, they are estimated from its scatter."""

    x: Array
    y: Array
    error: Array
    has_errors: bool

    @classmethod
    def of(cls, x: Array, y: Array, error: Array | None) -> "Points":
        """The points in order of x. Without `error`, each gets the trace's `_scatter`.

        More than `_MOST_POINTS` are averaged, in x and in y, in that many bins of neighbours. The
        weights are 1/σ², and a bin's error is (Σ 1/σ²)^−½.
        """
        order = np.argsort(x, kind="stable")
        x, y = x[order], y[order]
        errors = np.full(len(x), _scatter(y)) if error is None else error[order]
        if len(x) > _MOST_POINTS:
            bins, weight = np.arange(len(x)) * _MOST_POINTS // len(x), errors**-2.0
            total = np.bincount(bins, weight)
            x, y = (np.bincount(bins, weight * column) / total for column in (x, y))
            errors = total**-0.5
        return cls(x, y, errors, error is not None)

    @property
    def span(self) -> float:
        return float(self.x[-1] - self.x[0])

    @property
    def step(self) -> float:
        return float(np.median(np.diff(np.unique(self.x))))


def _scatter(y: Array) -> float:
    """Of one point. A third difference has 20 times its variance, and hardly any of the curve."""
    estimate = np.median(np.abs(np.diff(y, 3))) / (NORMAL_MAD * np.sqrt(20))
    return float(max(estimate, 1e-6 * np.ptp(y), 1e-100))


@dataclass(frozen=True, eq=False)
class ShapeFit:
    values: Array  # of the parameters
    errors: Array
    amplitudes: Array  # of the basis functions
    chi2: float
    freedom: int
    model: Callable[[Array], Array]

    @property
    def reduced_chi2(self) -> float:
        return self.chi2 / self.freedom


def shape_fit(
    points: Points, basis: Callable[[Array, Array], Array], start: Array, low: Array, high: Array
) -> ShapeFit:
    """Fit y = Σ amplitude_k × basis_k(x, p), with p between `low` and `high`.

    `basis(x, p)` has the shape (points, functions). For each p the amplitudes follow by linear
    least squares, so only p is searched, which is called variable projection. With J the slopes of
    the weighted residuals per whole range of each p,

        errors = (high − low) × √(s² diag (JᵀJ + 1)⁻¹)

    The identity is a weak prior as wide as the range, which keeps the error finite where the data
    do not fix p. The degrees of freedom ν are the points less the parameters and amplitudes, and at
    least 1. For points with errors of their own, s² = max(χ²/ν, 1). For others, s² = χ²/ν × ν/max(ν
    − 2, 1). The last factor is the variance of Student's t, since their scatter is itself
    uncertain.
    """
    from scipy.optimize import least_squares

    scaled_y = points.y / points.error

    def solved(p: Array) -> tuple[Array, Array]:
        design = basis(points.x, p) / points.error[:, None]
        amplitudes = np.linalg.lstsq(design, scaled_y, rcond=None)[0]
        return amplitudes, design @ amplitudes - scaled_y

    def in_range(shares: Array) -> Array:
        return low + (shares - 1) * (high - low)

    def residuals_at(shares: Array) -> Array:
        _, residuals = solved(in_range(shares))
        return residuals

    # From 1 to 2 over each range, so that the search's relative steps suit every parameter.
    first = 1 + np.clip((start - low) / (high - low), _INSIDE_BOUNDS, 1 - _INSIDE_BOUNDS)
    found = least_squares(residuals_at, first, bounds=(1, 2), max_nfev=_MOST_EVALUATIONS)
    values = in_range(found.x)
    amplitudes, residuals = solved(values)
    chi2 = float(residuals @ residuals)
    freedom = max(len(scaled_y) - len(values) - len(amplitudes), 1)
    variance = max(chi2 / freedom, 1.0 if points.has_errors else _LEAST_VARIANCE)
    if not points.has_errors:
        variance *= freedom / max(freedom - 2, 1)
    information = found.jac.T @ found.jac + np.eye(len(values))
    errors = np.sqrt(variance * np.diag(np.linalg.pinv(information, hermitian=True))) * (high - low)
    return ShapeFit(
        values, errors, amplitudes, chi2, freedom, lambda x: basis(x, values) @ amplitudes
    )


def polynomial_chi2(points: Points, degree: int) -> float:
    """χ² = Σ ((P(x) − y) / σ)² for the best polynomial P of that degree.

    It stands for a trace with no feature, which a line, a wave or a decay must beat.
    """
    fitted = np.polynomial.Polynomial.fit(points.x, points.y, degree, w=1 / points.error)
    return float(np.sum(((fitted(points.x) - points.y) / points.error) ** 2))
