"""Curve fits that a lab's files and a run's own calibrations share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from magloc_core.model.basics import Array

_MOST_POINTS = 3000
_MEDIAN_OF_NORMAL = 0.6745  # of |z|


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

    `shapes` is (trials, points). For each p the offset and the amplitude follow by linear least
    squares, with the amplitude kept within `amplitudes`. The error of p is the spread of
    exp(−χ²/2) about its best value, so a rival alias widens it. A poor fit widens it too.
    """
    weights = error**-2 / np.sum(error**-2)
    centred, y_centred = shapes - (shapes @ weights)[:, None], y - y @ weights
    information = np.sum((centred / error) ** 2, axis=1) + 1e-300
    amplitude = np.clip(centred @ (y_centred / error**2) / information, *amplitudes)
    chi2 = np.sum(((y_centred - amplitude[:, None] * centred) / error) ** 2, axis=1)
    best = int(chi2.argmin())
    excess = max(chi2[best] / max(len(y) - 3, 1), 1)
    chances = np.exp(-(chi2 - chi2[best]) / (2 * excess))
    variance = chances @ (trials - trials[best]) ** 2 / chances.sum()
    return ScanFit(
        value=float(trials[best]),
        error=float(np.sqrt(variance + (trials[1] - trials[0]) ** 2 / 12)),
        offset=float(y @ weights - amplitude[best] * (shapes[best] @ weights)),
        amplitude=float(amplitude[best]),
        amplitude_error=float(np.sqrt(excess / information[best])),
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
        """More than _MOST_POINTS are averaged in bins."""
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
    estimate = np.median(np.abs(np.diff(y, 3))) / (_MEDIAN_OF_NORMAL * np.sqrt(20))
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
    least squares, so only p is searched, which is called variable projection. The
    errors come from (JᵀJ)⁻¹, times χ² per degree of freedom if that is over 1 or the points have
    no errors of their own.
    """
    from scipy.optimize import least_squares

    scaled_y = points.y / points.error

    def solved(p: Array) -> tuple[Array, Array]:
        design = basis(points.x, p) / points.error[:, None]
        amplitudes = np.linalg.lstsq(design, scaled_y, rcond=None)[0]
        return amplitudes, design @ amplitudes - scaled_y

    def in_range(shares: Array) -> Array:
        return low + (shares - 1) * (high - low)

    # From 1 to 2 over each range, so that the search's relative steps suit every parameter.
    first = 1 + np.clip((start - low) / (high - low), 1e-6, 1 - 1e-6)
    found = least_squares(lambda s: solved(in_range(s))[1], first, bounds=(1, 2), max_nfev=60)
    values = in_range(found.x)
    amplitudes, residuals = solved(values)
    chi2, freedom = (
        float(residuals @ residuals),
        max(len(scaled_y) - len(values) - len(amplitudes), 1),
    )
    variance = max(chi2 / freedom, 1.0 if points.has_errors else 1e-12)
    if not points.has_errors:  # the scatter is itself uncertain, as in Student's t
        variance *= freedom / max(freedom - 2, 1)
    information = found.jac.T @ found.jac + np.eye(len(values))  # the range itself is a weak prior
    errors = np.sqrt(variance * np.diag(np.linalg.pinv(information, hermitian=True))) * (high - low)
    return ShapeFit(
        values, errors, amplitudes, chi2, freedom, lambda x: basis(x, values) @ amplitudes
    )


def polynomial_chi2(points: Points, degree: int) -> float:
    """What a trace with no feature would leave."""
    fitted = np.polynomial.Polynomial.fit(points.x, points.y, degree, w=1 / points.error)
    return float(np.sum(((fitted(points.x) - points.y) / points.error) ** 2))
