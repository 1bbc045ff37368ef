"""The variance of position to expect after one more measurement.

The posterior is taken as a few Gaussians. A measurement narrows each by its Fisher information,
and thins the variance between two of them by the overlap of what they predict.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from magloc_core.model.basics import Array, Notice
from magloc_core.physics.factors import factor_forms
from magloc_core.solve.result import Localization
from magloc_core.solve.source_model import SourceModel

_MOST_CANDIDATES = 6
_LEAST_WEIGHT = 0.02  # a listed rival is worth ruling out, however slim its chance


class VarianceForecast:
    ASSUMED_ERROR = 0.01  # relative, for data that have no errors

    def __init__(self, result: Localization) -> None:
        model = SourceModel(result.experiment, result.observations)
        count = 1 if result.status == "unique" else _MOST_CANDIDATES
        theta = result.parameters[:count]
        weights = np.maximum([c.probability for c in result.candidates[:count]], _LEAST_WEIGHT)
        self._weights = weights / weights.sum()
        self.notices = []
        if result.status == "inconsistent":
            self.notices.append(
                Notice(
                    "inconsistent", "The data so far fit no single source. Find the cause first."
                )
            )
        information = model.information(theta)
        if not result.observations.has_errors:
            information = information / self.ASSUMED_ERROR**2
            self.notices.append(Notice("no_errors", "The data have no errors, so 1% is assumed."))
        scales = model.step_scales(theta)
        scaled = information * scales[:, :, None] * scales[:, None, :]
        strengths, axes = np.linalg.eigh(scaled)
        # Columns of each root span one standard deviation; no wider than the distance to the
        # sensor.
        self._roots = scales[:, :, None] * axes / np.sqrt(np.maximum(strengths, 0) + 1)[:, None, :]
        self._spreads = np.einsum("kip,kiq->kpq", self._roots[:, :3], self._roots[:, :3])
        offsets, qubit_axes = model.offsets_nm(theta), result.experiment.qubit_axes
        root_strength = (
            np.exp(theta[:, -1:] / 2) if model.fits_strength else np.ones((len(theta), 1))
        )
        self._g = model.law.g(offsets, qubit_axes).reshape(-1, 6) * root_strength
        gradient = model.law.gradient(offsets, qubit_axes)
        slopes = np.zeros((len(theta), 6, model.size))
        slopes[:, :3, :3] = gradient[:, 0]
        second = slice(3, 6) if model.fits_displacement else slice(0, 3)
        slopes[:, 3:, second] = gradient[:, 1]
        slopes *= root_strength[:, :, None]
        if model.fits_strength:
            slopes[:, :, -1] = self._g / 2
        self._g_slopes = slopes @ self._roots
        self._pairs = [
            (
                i,
                j,
                self._weights[i]
                * self._weights[j]
                * float(np.sum((theta[i, :3] - theta[j, :3]) ** 2)),
            )
            for i, j in combinations(range(len(theta)), 2)
        ]
        within = self._weights @ np.einsum("kpp->k", self._spreads)
        self.variance = float(within + sum(gap for _, _, gap in self._pairs))

    def _factors(self, directions: Array) -> tuple[Array, Array]:
        """η (candidates, directions, 4), and its change per standard deviation (...,
        parameters)."""
        half = np.einsum("dfij,kj->kdfi", factor_forms(directions), self._g)
        return np.einsum("kdfi,ki->kdf", half, self._g), 2 * half @ self._g_slopes[:, None]

    def _between(self, separation2: Callable[[int, int], Array]) -> Array | float:
        # The overlap falls like a Gaussian, then slowly, so that a wider margin is always
        # preferred.
        total: Array | float = 0.0
        for i, j, gap in self._pairs:
            distance2 = separation2(i, j)
            total = total + gap * (
                0.98 * np.exp(-np.minimum(distance2, 800) / 4) + 0.02 / (1 + distance2)
            )
        return total

    def variance_after_factors(
        self, directions: Array, errors_of: Callable[[Array], Array]
    ) -> Array:
        """For each direction, if all four factors are measured there."""
        eta, slopes = self._factors(directions)
        errors = np.array([errors_of(own) for own in eta])
        scores = slopes / errors[..., None]
        shrink = np.linalg.inv(np.eye(scores.shape[-1]) + scores.swapaxes(-1, -2) @ scores)
        within = np.einsum("k,kdpq,kpq->d", self._weights, shrink, self._spreads)
        predicted = slopes @ slopes.swapaxes(-1, -2) + errors[..., None] ** 2 * np.eye(4)

        def separation2(i: int, j: int) -> Array:
            gap = eta[i] - eta[j]
            return np.asarray(
                np.sum(
                    gap * np.linalg.solve(predicted[i] + predicted[j], gap[..., None])[..., 0],
                    axis=1,
                )
            )

        return np.asarray(within + self._between(separation2))

    def variance_after_coherence(
        self,
        directions: Array,
        coefficients: Array,
        baselines: Array,
        variance_of: Callable[[Array], Array],
    ) -> Array:
        """For each direction and each choice of one coherence. Shape (directions, choices)."""
        eta, slopes = self._factors(directions)
        value = baselines * np.exp(-np.clip(eta @ coefficients.T, 0, 200))
        pairs = (coefficients[:, :, None] * coefficients[:, None, :]).reshape(-1, 16).T

        def quadratic(matrices: Array) -> Array:
            return np.asarray(value**2 * (matrices.reshape(*eta.shape[:2], 16) @ pairs))

        predicted = variance_of(value) + quadratic(slopes @ slopes.swapaxes(-1, -2))
        explained = quadratic(slopes @ self._spreads[:, None] @ slopes.swapaxes(-1, -2)) / predicted
        within = np.einsum(
            "k,kdc->dc",
            self._weights,
            np.einsum("kpp->k", self._spreads)[:, None, None] - explained,
        )
        return np.asarray(
            within
            + self._between(lambda i, j: (value[i] - value[j]) ** 2 / (predicted[i] + predicted[j]))
        )
