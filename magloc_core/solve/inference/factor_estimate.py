"""The four factors of each field, fitted with no source in mind."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.physics.readout import coherence_of
from magloc_core.solve.inference.statistics import TINY

#: A singular value below this share of the largest is rounding, and not a measurement.
_RANK_TOLERANCE = 1e-8
#: Gauss–Newton ends after so many steps, or when a step gains less than this share of χ².
_MOST_STEPS = 12
_LEAST_GAIN = 0.01
_LEAST_EXACT_COHERENCE = 1e-12  # gives a coherence of 0 without an error a logarithm
#: No column's scale is below this share of the largest. A column that is zero but for rounding must
#: not be scaled up into a measurement.
_LEAST_COLUMN_SCALE = 1e-6
#: A factor is open if more than this of its squared length lies outside the measured directions.
#: Less is put down to rounding.
_MOST_UNMEASURED_SHARE = 1e-6


@dataclass(frozen=True, eq=False)
class LinearRows:
    """With y = coefficients[i]·η, row i measures baseline·exp(−y) if it decays, and else
    baseline + y."""

    coefficients: Array  # (rows, 4), for η in nm⁻⁶
    baseline: Array  # (rows,), as are the others: the value with no source
    decays: Array  # true for a coherence, false for a sum of factors
    value: Array
    error: Array

    def __getitem__(self, rows: Array) -> "LinearRows":
        return LinearRows(*(column[rows] for column in vars(self).values()))

    def respond(self, y: Array) -> tuple[Array, Array]:
        """The predicted values at y (..., rows), and their derivatives with respect to y."""
        decayed = self.baseline * coherence_of(y)
        values = np.where(self.decays, decayed, self.baseline + y)
        return values, np.where(self.decays, -decayed, 1.0)


@dataclass(frozen=True, eq=False)
class FactorEstimate:
    """Each field's η11, η22, η_sym and η_anti, in nm⁻⁶, for each of the source's stated spins."""

    field_index: Array
    solution: Array  # (fields, 4); what the data leave open is zero here
    error: Array  # (fields, 4); infinite where the data leave a factor open
    information_roots: list[Array]  # for each field R, with RᵀR the inverse covariance

    @property
    def eta(self) -> Array:
        """The factors (fields, 4), with NaN where the data leave one open."""
        return np.where(np.isfinite(self.error), self.solution, np.nan)

    @property
    def complete(self) -> Array:
        """For each field, whether the data determine all four factors."""
        return np.asarray(np.isfinite(self.error).all(axis=1))

    def of_rows(self, field_index: Array) -> Array:
        """The factors of each row's field, shape (rows, 4)."""
        return self.solution[np.searchsorted(self.field_index, field_index)]


class _FieldFit(NamedTuple):
    eta: Array  # (4,)
    information_root: Array  # (rank, 4)
    error: Array  # (4,)


def estimate_factors(field_index: Array, rows: LinearRows, has_errors: bool) -> FactorEstimate:
    """The least-squares factors of each field. `field_index` gives each row's field."""
    fields = np.unique(field_index)
    fits = [_fit_one_field(rows[field_index == index], has_errors) for index in fields]
    return FactorEstimate(
        field_index=fields,
        solution=np.array([fit.eta for fit in fits]),
        error=np.array([fit.error for fit in fits]),
        information_roots=[fit.information_root for fit in fits],
    )


def _fit_one_field(rows: LinearRows, has_errors: bool) -> _FieldFit:
    """The η that minimises χ² = Σ ((value − predicted) / error)² over one field's rows.

    If the rows are the four factors themselves, η = value − baseline. Otherwise:

    1. Each row gives y = coefficients·η. A sum has y = value − baseline ± error. A coherence has
       y = −ln(value / baseline) ± error / value. Noise can take its value to zero or below, so that
       is first raised to at least half the lesser of its error and its baseline. Without errors it
       is raised to at least `_LEAST_EXACT_COHERENCE`.
    2. A weighted linear fit to y gives the start. Each column is scaled to a largest weighted entry
       of 1, so that the test of rank treats all factors alike. The result undoes that scaling.
    3. The logarithm of a noisy value is biased. So if there are coherences, Gauss–Newton fits the
       values themselves. A step is kept if it lowers χ², and is the last unless it does so by more
       than the share `_LEAST_GAIN`.
    """
    if len(rows.value) == 4 and np.array_equal(rows.coefficients, np.eye(4)):
        return _FieldFit(rows.value - rows.baseline, np.diag(1 / rows.error), rows.error)
    least = np.minimum(rows.error / 2, rows.baseline / 2) if has_errors else _LEAST_EXACT_COHERENCE
    slope_size = np.where(rows.decays, np.maximum(rows.value, least), 1.0)
    y = rows.value - rows.baseline
    y[rows.decays] = -np.log(slope_size[rows.decays] / rows.baseline[rows.decays])
    weight = slope_size / rows.error  # |d value / dy| / error, which is one over the error of y
    scale = np.abs(rows.coefficients * weight[:, None]).max(axis=0)
    scale = np.maximum(scale, _LEAST_COLUMN_SCALE * scale.max() + TINY)
    design = rows.coefficients / scale
    scaled_eta = np.linalg.lstsq(design * weight[:, None], y * weight, rcond=_RANK_TOLERANCE)[0]

    def linearised(scaled_eta: Array) -> tuple[Array, Array]:
        """(value − predicted) / error, and the slopes (rows, 4) of predicted / error."""
        predicted, slope = rows.respond(design @ scaled_eta)
        return (rows.value - predicted) / rows.error, design * (slope / rows.error)[:, None]

    residual, jacobian = linearised(scaled_eta)
    for _ in range(_MOST_STEPS if rows.decays.any() else 0):
        trial = scaled_eta + np.linalg.lstsq(jacobian, residual, rcond=_RANK_TOLERANCE)[0]
        new_residual, new_jacobian = linearised(trial)
        gain = 1 - new_residual @ new_residual / (residual @ residual + TINY)
        if gain > 0:
            scaled_eta = trial
            residual = new_residual
            jacobian = new_jacobian
        if not gain > _LEAST_GAIN:
            break
    root, error = _information_and_errors(jacobian)
    return _FieldFit(scaled_eta / scale, root * scale, error / scale)


def _information_and_errors(jacobian: Array) -> tuple[Array, Array]:
    """From the weighted Jacobian J = U S Vᵀ (rows, 4): the root S Vᵀ (rank, 4) of the information
    JᵀJ, and each factor's standard error √(Σ_k V_ik² / S_k²), shape (4,).

    Only the measured directions k count, whose S_k exceeds `_RANK_TOLERANCE` of the largest. A
    factor i with Σ_k V_ik² < 1 lies partly outside them, and has an infinite error.
    """
    _, singular, directions = np.linalg.svd(jacobian, full_matrices=False)
    is_measured = singular > _RANK_TOLERANCE * singular[0]
    singular = singular[is_measured]
    directions = directions[is_measured]
    variance = np.sum((directions / singular[:, None]) ** 2, axis=0)
    is_open = np.sum(directions**2, axis=0) < 1 - _MOST_UNMEASURED_SHARE
    return singular[:, None] * directions, np.where(is_open, np.inf, np.sqrt(variance))
