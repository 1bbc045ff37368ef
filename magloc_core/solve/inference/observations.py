"""Any dataset as one list of numbers, each a known function of the attenuation factors."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from magloc_core.model.basics import Array, InputError, Notice
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import CoherenceTable, FactorTable, Settings
from magloc_core.physics.coherence import baselines, sensitivities
from magloc_core.physics.factors import factor_scales

_MOST_ROWS = 400  # beyond this many distinct rows, their summary is as good and far quicker


@dataclass(frozen=True, eq=False)
class Observations:
    """Row i measures y = coefficients[i]·η[field_index[i]], or baseline·exp(−y) if it decays.

    Without error bars, `error` holds each row's natural scale, so residuals are relative misfits.
    """

    field_index: Array
    coefficients: Array
    value: Array
    error: Array
    decays: Array
    baseline: Array
    has_errors: bool
    spare_chi2: float = 0.0  # the scatter of rows that were merged away
    spare_rows: int = 0

    def __len__(self) -> int:
        return len(self.value)

    def columns(self) -> list[Array]:
        return [
            self.field_index,
            self.coefficients,
            self.value,
            self.error,
            self.decays,
            self.baseline,
        ]

    def rows(self, selection: Array) -> "Observations":
        return _from_columns([column[selection] for column in self.columns()], self.has_errors)

    def respond(self, y: Array) -> tuple[Array, Array | None]:
        """The predicted values for y of shape (..., rows), and their slopes unless those are 1."""
        if not self.decays.any():
            return y, None
        decayed = self.baseline * np.exp(-np.clip(y, -30, 200))
        return np.where(self.decays, decayed, y), np.where(self.decays, -decayed, 1.0)

    @cached_property
    def fields_used(self) -> Array:
        return np.unique(self.field_index)

    @cached_property
    def factors(self) -> "FactorEstimate":
        fits = [_fit_factors(self.rows(self.field_index == index)) for index in self.fields_used]
        eta, roots = np.array([fit[0] for fit in fits]), [fit[1] for fit in fits]
        return FactorEstimate(self.fields_used, eta, np.array([fit[2] for fit in fits]), roots)


@dataclass(frozen=True, eq=False)
class FactorEstimate:
    """The factors of each measured field, in nm⁻⁶, fitted with no source in mind."""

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


def _from_columns(columns: list[Array], has_errors: bool) -> Observations:
    field_index, coefficients, value, error, decays, baseline = columns
    return Observations(field_index, coefficients, value, error, decays, baseline, has_errors)


def _fit_factors(rows: Observations) -> tuple[Array, Array, Array]:
    if len(rows) == 4 and np.array_equal(rows.coefficients, np.eye(4)):
        return rows.value, np.diag(1 / rows.error), rows.error
    # Logarithms give the start; Gauss–Newton on the values themselves removes their bias.
    least = np.minimum(rows.error / 2, rows.baseline / 2) if rows.has_errors else 1e-12
    seen = np.where(rows.decays, np.maximum(rows.value, least), 1.0)
    y = np.where(rows.decays, -np.log(seen / rows.baseline), rows.value)
    weight = seen / rows.error
    scale = np.abs(rows.coefficients * weight[:, None]).max(axis=0)
    # A column that is zero but for rounding must not be scaled up into a measurement.
    scale = np.maximum(scale, 1e-6 * scale.max() + 1e-300)
    design = rows.coefficients / scale
    eta = np.linalg.lstsq(design * weight[:, None], y * weight, rcond=1e-8)[0]

    def linearised(eta: Array) -> tuple[Array, Array]:
        predicted, slope = rows.respond(design @ eta)
        gain = (1 if slope is None else slope) / rows.error
        return (rows.value - predicted) / rows.error, design * gain[:, None]

    residual, jacobian = linearised(eta)
    for _ in range(12 if rows.decays.any() else 0):
        trial = eta + np.linalg.lstsq(jacobian, residual, rcond=1e-8)[0]
        new_residual, new_jacobian = linearised(trial)
        if new_residual @ new_residual >= (1 - 1e-6) * (residual @ residual):
            break
        eta, residual, jacobian = trial, new_residual, new_jacobian
    _, singular, right = np.linalg.svd(jacobian, full_matrices=False)
    seen_directions = singular > 1e-8 * singular[0]
    singular, right = singular[seen_directions], right[seen_directions]
    variance = np.sum((right / singular[:, None]) ** 2, axis=0)
    is_open = np.sum(right**2, axis=0) < 1 - 1e-6
    error = np.where(is_open, np.inf, np.sqrt(variance) / scale)
    return eta / scale, singular[:, None] * right * scale, error


def of_factors(field_index: Array, eta: Array, error: Array | None) -> Observations:
    """Rows for a table of factors, shape (rows, 4)."""
    ones = np.ones(eta.size)
    return Observations(
        np.repeat(field_index, 4),
        np.tile(np.eye(4), (len(eta), 1)),
        eta.ravel(),
        (factor_scales(eta) if error is None else error).ravel(),
        np.zeros(eta.size, dtype=bool),
        ones,
        error is not None,
    )


def of_coherences(
    experiment: Experiment, settings: Settings, value: Array, error: Array | None
) -> Observations:
    baseline = np.maximum(baselines(experiment, settings), 1e-150)
    # An exact coherence is judged by how much of it the source took, not by what is left.
    scale = np.abs(baseline - value)
    scale = scale + 0.01 * scale.max() + 1e-12
    return Observations(
        settings.field - 1,
        sensitivities(experiment, settings),
        value,
        scale if error is None else error,
        np.ones(len(value), dtype=bool),
        baseline,
        error is not None,
    )


def of_table(experiment: Experiment, table: FactorTable | CoherenceTable) -> Observations:
    used = table.used
    value, error = table.value[used], None if table.error is None else table.error[used]
    field = (table.field if isinstance(table, FactorTable) else table.settings.field)[used]
    try:
        for number in (field.min(), field.max()):
            experiment.check_field_number(int(number))
    except InputError as problem:
        row = np.flatnonzero(used)[np.argmax(field == number)] + 1
        raise problem.at(f"data row {row}").at(table.origin or "the table") from None
    if isinstance(table, FactorTable):
        return of_factors(field - 1, value, error)
    return of_coherences(experiment, table.settings[used], value, error)


def combined(blocks: list[Observations]) -> tuple[Observations, list[Notice]]:
    """All rows together, made few enough to search quickly."""
    if len({block.has_errors for block in blocks}) > 1:
        raise InputError(
            "some of the data have error bars and some have none, so they cannot be weighed "
            "against each other; add the missing errors, or switch those rows off"
        )
    rows = blocks[0] if len(blocks) == 1 else _concatenated(blocks)
    if len(rows) > _MOST_ROWS // 4:
        rows = _repeats_merged(rows)
    if len(rows) <= max(_MOST_ROWS, 8 * len(rows.fields_used)):
        return rows, []
    message = f"The {len(rows):,} distinct rows were first fitted with four factors for each field."
    return _summarised(rows), [Notice("summarised", message)]


def _concatenated(blocks: list[Observations]) -> Observations:
    columns = zip(*(block.columns() for block in blocks), strict=True)
    return _from_columns([np.concatenate(column) for column in columns], blocks[0].has_errors)


def _repeats_merged(rows: Observations) -> Observations:
    keys = np.column_stack([rows.field_index, rows.coefficients, rows.decays, rows.baseline]) + 0.0
    as_bytes = np.ascontiguousarray(keys).view(f"V{keys.shape[1] * 8}").ravel()
    _, first, group = np.unique(as_bytes, return_index=True, return_inverse=True)
    weight = rows.error**-2
    total = np.bincount(group, weight)
    mean = np.bincount(group, weight * rows.value) / total
    return dataclasses.replace(
        rows.rows(first),
        value=mean,
        error=total**-0.5,
        spare_rows=len(rows) - len(first),
        spare_chi2=float(weight @ (rows.value - mean[group]) ** 2),
    )


def _summarised(rows: Observations) -> Observations:
    estimate = rows.factors
    eta = estimate.solution[np.searchsorted(estimate.field_index, rows.field_index)]
    predicted, _ = rows.respond(np.sum(rows.coefficients * eta, axis=1))
    blocks = []
    for index, solution, root in zip(
        estimate.field_index, estimate.solution, estimate.information_roots, strict=True
    ):
        ones = np.ones(len(root))
        columns = [np.full(len(root), index), root, root @ solution, ones, ones == 0, ones]
        blocks.append(_from_columns(columns, rows.has_errors))
    summary = _concatenated(blocks)
    return dataclasses.replace(
        summary,
        spare_rows=rows.spare_rows + len(rows) - len(summary),
        spare_chi2=rows.spare_chi2 + float(np.sum(((rows.value - predicted) / rows.error) ** 2)),
    )
