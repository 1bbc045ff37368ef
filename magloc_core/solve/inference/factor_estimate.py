"""The four factors of each field, fitted with no source in mind."""

from dataclasses import dataclass

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.physics.readout import coherence_of


@dataclass(frozen=True, eq=False)
class LinearRows:
    """With y = coefficients[i]·η, row i measures baseline·exp(−y) if it decays, and else
    baseline + y."""

    coefficients: Array
    baseline: Array
    decays: Array
    value: Array
    error: Array

    def __getitem__(self, rows: Array) -> "LinearRows":
        return LinearRows(*(column[rows] for column in vars(self).values()))

    def respond(self, y: Array) -> tuple[Array, Array]:
        """The predicted values, and their slopes."""
        decayed = self.baseline * coherence_of(y)
        return np.where(self.decays, decayed, self.baseline + y), np.where(
            self.decays, -decayed, 1.0
        )


@dataclass(frozen=True, eq=False)
class FactorEstimate:
    """In nm⁻⁶, for each of the source's stated spins."""

    field_index: Array
    solution: Array  # (fields, 4); what the data leave open is zero here
    error: Array  # (fields, 4); infinite where the data leave a factor open
    information_roots: list[Array]  # for each field R, with RᵀR the inverse covariance

    @property
    def eta(self) -> Array:
        return np.where(np.isfinite(self.error), self.solution, np.nan)

    @property
    def complete(self) -> Array:
        return np.asarray(np.isfinite(self.error).all(axis=1))

    def of_rows(self, field_index: Array) -> Array:
        return self.solution[np.searchsorted(self.field_index, field_index)]


def estimate_factors(field_index: Array, rows: LinearRows, has_errors: bool) -> FactorEstimate:
    fields = np.unique(field_index)
    eta, roots, errors = zip(
        *(_fit_one_field(rows[field_index == index], has_errors) for index in fields), strict=True
    )
    return FactorEstimate(fields, np.array(eta), np.array(errors), list(roots))


def _fit_one_field(rows: LinearRows, has_errors: bool) -> tuple[Array, Array, Array]:
    """The factors, the root of their information, and their errors."""
    if len(rows.value) == 4 and np.array_equal(rows.coefficients, np.eye(4)):
        return rows.value - rows.baseline, np.diag(1 / rows.error), rows.error
    # Logarithms give the start; Gauss–Newton on the values themselves removes their bias.
    least = np.minimum(rows.error / 2, rows.baseline / 2) if has_errors else 1e-12
    seen = np.where(rows.decays, np.maximum(rows.value, least), 1.0)
    y = rows.value - rows.baseline
    y[rows.decays] = -np.log(seen[rows.decays] / rows.baseline[rows.decays])
    weight = seen / rows.error
    scale = np.abs(rows.coefficients * weight[:, None]).max(axis=0)
    # A column that is zero but for rounding must not be scaled up into a measurement.
    scale = np.maximum(scale, 1e-6 * scale.max() + 1e-300)
    design = rows.coefficients / scale
    eta = np.linalg.lstsq(design * weight[:, None], y * weight, rcond=1e-8)[0]

    def linearised(eta: Array) -> tuple[Array, Array]:
        predicted, slope = rows.respond(design @ eta)
        return (rows.value - predicted) / rows.error, design * (slope / rows.error)[:, None]

    residual, jacobian = linearised(eta)
    for _ in range(12 if rows.decays.any() else 0):
        trial = eta + np.linalg.lstsq(jacobian, residual, rcond=1e-8)[0]
        new_residual, new_jacobian = linearised(trial)
        gain = 1 - new_residual @ new_residual / (residual @ residual + 1e-300)
        if gain > 0:
            eta, residual, jacobian = trial, new_residual, new_jacobian
        if not gain > 0.01:
            break
    _, singular, right = np.linalg.svd(jacobian, full_matrices=False)
    seen_directions = singular > 1e-8 * singular[0]
    singular, right = singular[seen_directions], right[seen_directions]
    variance = np.sum((right / singular[:, None]) ** 2, axis=0)
    is_open = np.sum(right**2, axis=0) < 1 - 1e-6
    error = np.where(is_open, np.inf, np.sqrt(variance) / scale)
    return eta / scale, singular[:, None] * right * scale, error
