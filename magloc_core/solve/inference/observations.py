"""Any dataset as one list of numbers that the forward model predicts."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from magloc_core.model.basics import Array, InputError, Notice, Progress, Vector
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import CoherenceTable, CountTable, FactorTable, Settings
from magloc_core.model.programs import Program
from magloc_core.model.schema import Path, all_replaced
from magloc_core.physics.factors import factor_scales
from magloc_core.physics.forward import ForwardModel, Rows, baselines
from magloc_core.physics.sample import SOURCE_POSITION
from magloc_core.physics.spectra import Spectra
from magloc_core.pulses.catalogue import row_floors
from magloc_core.pulses.counts import played_rows, shared_reference_errors
from magloc_core.solve.inference.factor_estimate import (
    FactorEstimate,
    LinearRows,
    estimate_factors,
)
from magloc_core.solve.inference.shared_errors import SharedErrors
from magloc_core.solve.inference.statistics import TINY, TINY_ROOT

_MOST_ROWS = 400  # beyond this many distinct rows, their summary is as good and far quicker
_MOST_ROWS_PER_FIELD = 8  # a summary has four rows a field, so it must at least halve the data
_MOST_UNMERGED_ROWS = 100  # with fewer rows, looking for repeats saves little
_MOST_CORRELATED_ROWS = 3000  # their decorrelation is a dense matrix, of 72 MB at this size
MOST_FITTED_ROWS = 20_000  # bounds the time of a fit where there can be no summary
#: No exact coherence has a scale below this share of the largest, or a row that the source hardly
#: touches would outweigh the rest.
_LEAST_RELATIVE_SCALE = 0.01
_LEAST_ABSOLUTE_SCALE = 1e-12  # keeps the scales above zero where the source touches no row


@dataclass(frozen=True, eq=False, kw_only=True)
class Observations:
    """Measured values and their standard errors, both of the shape (rows,).

    Coherences come first, and then sums of factors. Without error bars, `error` holds each row's
    natural scale, so residuals are relative misfits.
    """

    experiment: Experiment  # whose stated values turn coherences into factors
    rows: Rows
    value: Array
    error: Array
    has_errors: bool
    #: The first rows of τ sweeps, which stand together at the top, and the row after the last.
    #: Each sweep's baseline is fitted along with the rest.
    sweep_edges: tuple[int, ...] = ()
    #: By each field's index, the strength that dips or lines show.
    seen_strengths_mT: Mapping[int, float] = dataclasses.field(default_factory=dict)
    seen_splittings: Mapping[Path, float] = dataclasses.field(default_factory=dict)
    seen_directions: Mapping[int, Vector] = dataclasses.field(default_factory=dict)  # from lines
    strength_bounds_mT: Mapping[int, tuple[float, float]] = dataclasses.field(default_factory=dict)
    spectra: Spectra | None = None
    spare_chi2: float = 0.0  # the scatter of rows that were merged away
    spare_rows: int = 0  # the degrees of freedom of that scatter
    #: How one standard error of each reference that rows share moves them, (rows, references).
    reference_errors: Array | None = None
    programs: tuple[Program, ...] = ()  # of the rows that came from photon counts, in their order

    @classmethod
    def of_factors(
        cls, experiment: Experiment, field_index: Array, eta: Array, error: Array | None
    ) -> Self:
        """From a table of factors in nm⁻⁶, shape (rows, 4)."""
        return cls(
            experiment=experiment,
            rows=Rows.of_factors(field_index),
            value=eta.ravel(),
            error=(factor_scales(eta) if error is None else error).ravel(),
            has_errors=error is not None,
        )

    @classmethod
    def of_sums(
        cls,
        experiment: Experiment,
        field_index: Array,
        coefficients: Array,
        value: Array,
        error: Array,
    ) -> Self:
        """From weighted sums of factors, such as each dip's χ."""
        rows = Rows(Settings.none(), field_index, coefficients)
        return cls(experiment=experiment, rows=rows, value=value, error=error, has_errors=True)

    @classmethod
    def of_coherences(
        cls, experiment: Experiment, settings: Settings, value: Array, error: Array | None
    ) -> Self:
        """From coherences and their standard errors, which have the shape (rows,) and no unit.

        Without errors, a coherence is judged by how much of it the source took, not by what is
        left. With that loss d = |value with no source − value|, its scale stands in for the error:

            scale = d + _LEAST_RELATIVE_SCALE × max(d) + _LEAST_ABSOLUTE_SCALE
        """
        scale = error
        if scale is None:
            scale = np.abs(baselines(experiment, settings) - value)
            scale = scale + _LEAST_RELATIVE_SCALE * scale.max() + _LEAST_ABSOLUTE_SCALE
        rows = Rows.of_coherences(settings)
        return cls(
            experiment=experiment, rows=rows, value=value, error=scale, has_errors=error is not None
        )

    @classmethod
    def of_counts(cls, experiment: Experiment, table: CountTable, progress: Progress) -> Self:
        """From photon counts, whose programs are played to find what each row measures.

            own error² = stated error² − Σ_k shared_k² + floor²

        Here shared_k is how far one standard error of reference k moves the row; those parts are
        kept apart, as `reference_errors`. The floor is the model's own error, which no shots
        remove.
        """
        used = np.flatnonzero(table.used)
        assert table.error is not None
        programs = tuple(table.programs[row] for row in used)
        shared = shared_reference_errors(programs, table.value[used])
        settings = played_rows(experiment, table, progress)
        own = np.sqrt(
            table.error[used] ** 2 - np.sum(shared**2, axis=1) + row_floors(settings) ** 2
        )
        data = cls.of_coherences(experiment, settings, table.value[used], own)
        return dataclasses.replace(data, reference_errors=shared, programs=programs)

    @classmethod
    def of_table(cls, experiment: Experiment, table: FactorTable | CoherenceTable) -> Self:
        used = table.used
        value = table.value[used]
        error = None if table.error is None else table.error[used]
        field = (table.field if isinstance(table, FactorTable) else table.settings.field)[used]
        try:
            for number in (field.min(), field.max()):
                experiment.check_field_number(int(number))
        except InputError as problem:
            row = np.flatnonzero(used)[np.argmax(field == number)] + 1
            raise problem.at(f"data row {row}").at(table.origin or "the table") from None
        if isinstance(table, FactorTable):
            return cls.of_factors(experiment, field - 1, value, error)
        return cls.of_coherences(experiment, table.settings[used], value, error)

    def __len__(self) -> int:
        return len(self.value)

    def only(self, rows: Array) -> "Observations":
        """Some rows by their indices, in rising order. Sweeps keep the baselines that they have."""
        coherence_count = len(self.rows.settings)
        settings = self.rows.settings[rows[rows < coherence_count]]
        sums = rows[rows >= coherence_count] - coherence_count
        return dataclasses.replace(
            self,
            rows=Rows(settings, self.rows.sum_fields[sums], self.rows.sum_coefficients[sums]),
            value=self.value[rows],
            error=self.error[rows],
            sweep_edges=(),
            spectra=None,
            spare_chi2=0.0,
            spare_rows=0,
            reference_errors=None if self.reference_errors is None else self.reference_errors[rows],
            programs=(),
        )

    @property
    def is_deer(self) -> bool:
        """Whether the rows are those of one electron. Then all are."""
        return bool(self.rows.settings.is_deer.any())

    @property
    def field_index(self) -> Array:
        return self.rows.field_index

    @cached_property
    def fields_used(self) -> Array:
        return np.unique(self.field_index)

    @property
    def seen_fields(self) -> dict[Path, Any]:
        """Better values to start from than the stated ones."""
        seen: dict[str, Mapping[int, Any]] = {
            "strength_mT": self.seen_strengths_mT,
            "direction": self.seen_directions,
        }
        fields = {("fields", k, name): v for name, own in seen.items() for k, v in own.items()}
        return {**fields, **self.seen_splittings}  # type: ignore[dict-item]

    @cached_property
    def stated_model(self) -> ForwardModel:
        """For a source anywhere, with all else at its stated value."""
        experiment = all_replaced(self.experiment, self.seen_fields)
        return ForwardModel(experiment, self.rows, {SOURCE_POSITION: None})

    @cached_property
    def linear(self) -> LinearRows:
        """The rows as functions of the source's factors.

        Sums of factors with no surface have their own coefficients and a baseline of 0. In all
        other data the stated model gives both. A coherence's baseline is kept above zero, since
        fits divide by it. The coherences decay as exp(−y), unless they are an electron's echoes.
        """
        settings = self.rows.settings
        coefficients = self.rows.sum_coefficients
        baseline = np.zeros(len(self))
        if len(settings) or (len(self) and self.experiment.surface is not None):
            coefficients = self.stated_model.sensitivities()
            baseline = self.stated_model.baselines()
            baseline[: len(settings)] = np.maximum(baseline[: len(settings)], TINY_ROOT)
        decays = (np.arange(len(self)) < len(settings)) & (not self.is_deer)
        return LinearRows(coefficients, baseline, decays, self.value, self.error)

    @cached_property
    def factors(self) -> FactorEstimate:
        return estimate_factors(self.field_index, self.linear, self.has_errors)

    @cached_property
    def shared_errors(self) -> SharedErrors | None:
        """What moves several rows together: the bench's errors, and references. It is None unless
        the rows come from played programs.

        Their size depends on each coherence's χ = max(−ln(value) − decay exponent, 0). It is read
        from the data, so that the covariance stays fixed during a fit. A value below its own error
        is raised to that error, so that it has a logarithm.
        """
        settings = self.rows.settings
        if settings.played is None:
            return None
        value = np.clip(self.value[: len(settings)], self.error[: len(settings)], None)
        chi = np.maximum(-np.log(value) - self.stated_model.decay, 0)
        return SharedErrors.of(settings, value, chi, self.error, self.reference_errors)

    @property
    def profiled_count(self) -> int:
        """How many numbers `levelled` fits."""
        return 2 * len(self.sweep_edges[1:])

    @cached_property
    def _along_sweep(self) -> Array:
        """Each sweep's τ, from −½ to ½."""
        pieces = np.split(self.rows.settings.tau_ns, self.sweep_edges[1:])[:-1]
        return np.concatenate([(tau - tau.min()) / np.ptp(tau) - 0.5 for tau in pieces])

    def as_compared(self, predicted: Array) -> Array:
        """Predictions (trials, rows), transformed so that their residuals are independent, each
        with its row's error.
        """
        predicted = self.levelled(predicted)
        if (shared := self.shared_errors) is None:
            return predicted
        return self.value + (predicted - self.value) @ shared.decorrelation

    def levelled(self, predicted: Array) -> Array:
        """Predictions (trials, rows), with each sweep's times the straight line that suits it best.

        For predictions p at the places x along a sweep, the line minimises
        Σ (p (level + slope x) − value)² / error². With s_k = Σ p² xᵏ / error² and
        t_k = Σ p value xᵏ / error², the normal equations are

            s0 level + s1 slope = t0        s1 level + s2 slope = t1

        Cramer's rule solves them for all trials and sweeps at once. Here x is τ, scaled to run from
        −½ to ½. Rows that belong to no sweep are returned as they are.
        """
        if not self.sweep_edges:
            return predicted
        *firsts, end = self.sweep_edges
        x = self._along_sweep
        swept = predicted[:, :end]
        weighted = swept / self.error[:end] ** 2
        square = weighted * swept
        overlap = weighted * self.value[:end]
        s0, s1, s2, t0, t1 = (
            np.add.reduceat(term, firsts, axis=1)  # (trials, sweeps)
            for term in (square, square * x, square * x**2, overlap, overlap * x)
        )
        determinant = s0 * s2 - s1**2 + TINY
        lengths = np.diff(self.sweep_edges)
        level = np.repeat((s2 * t0 - s1 * t1) / determinant, lengths, axis=1)
        slope = np.repeat((s0 * t1 - s1 * t0) / determinant, lengths, axis=1)
        return np.hstack([swept * (level + slope * x), predicted[:, end:]])


def combined(blocks: list[Observations], can_summarise: bool) -> tuple[Observations, list[Notice]]:
    """All rows together, made few enough to search quickly. A block of sweeps comes first.

    Rows can be summarised as factors only if all that turns factors into coherences is known.
    """
    if len({block.has_errors for block in blocks}) > 1:
        raise InputError(
            "some of the data have error bars and some have none, so they cannot be weighed "
            "against each other; add the missing errors, or switch those rows off"
        )
    if len({block.is_deer for block in blocks}) > 1:
        raise InputError(
            "an electron's echoes cannot be fitted beside other kinds of data; switch those off"
        )
    data = blocks[0] if len(blocks) == 1 else _concatenated(blocks)
    if data.rows.settings.played is not None:  # rows that share errors cannot be merged
        if len(data) > _MOST_CORRELATED_ROWS:
            raise InputError(
                f"the data have {len(data):,} rows, but beside photon counts the limit is "
                f"{_MOST_CORRELATED_ROWS:,}"
            )
        return data, []
    if len(data) > _MOST_UNMERGED_ROWS:
        data = _repeats_merged(data)
    if len(data) <= max(_MOST_ROWS, _MOST_ROWS_PER_FIELD * len(data.fields_used)):
        return data, []
    if can_summarise or not len(data.rows.settings):
        message = (
            f"The {len(data):,} distinct rows were first fitted with four factors for each field."
        )
        return _summarised(data), [Notice("summarised", message)]
    if len(data) > MOST_FITTED_ROWS:
        raise InputError(
            f"the data have {len(data):,} distinct rows, but where the line or the decay is fitted "
            f"the limit is {MOST_FITTED_ROWS:,}"
        )
    return data, []


def _concatenated(blocks: list[Observations]) -> Observations:
    """All blocks' coherences, and then all their sums.

    No reference is shared between blocks. So each block's `reference_errors` get columns of their
    own, which are zero in the other blocks' rows. The programs are joined in order. All else, such
    as the sweeps' edges, is the first block's.
    """

    def joined(arrays: list[Array]) -> Array:
        """One array of rows for each block, as one array in the new order of the rows."""
        pairs = zip(arrays, blocks, strict=True)
        coherences, sums = zip(
            *(np.split(array, [len(block.rows.settings)]) for array, block in pairs), strict=True
        )
        return np.concatenate([*coherences, *sums])

    references = [
        np.zeros((len(b), 0)) if b.reference_errors is None else b.reference_errors for b in blocks
    ]
    column_edges = np.cumsum([0, *(each.shape[1] for each in references)])
    block_diagonal = [
        np.pad(each, [(0, 0), (column_edges[k], column_edges[-1] - column_edges[k + 1])])
        for k, each in enumerate(references)
    ]
    rows = Rows(
        Settings.joined(block.rows.settings for block in blocks),
        np.concatenate([block.rows.sum_fields for block in blocks]),
        np.concatenate([block.rows.sum_coefficients for block in blocks]),
    )
    return dataclasses.replace(
        blocks[0],
        rows=rows,
        value=joined([b.value for b in blocks]),
        error=joined([b.error for b in blocks]),
        reference_errors=joined(block_diagonal),
        programs=tuple(program for block in blocks for program in block.programs),
    )


def _row_keys(data: Observations) -> Array:
    """For each row, bytes that are equal where two rows measure the same thing. They are those of
    seven floats:

        coherence:  field number, coherence, pulses, τ, shift, detuned qubit, sweep point
        sum:        −(field number), its four coefficients, 0, 0

    The sign tells a sum from a coherence. The shots are left out, since they change only the error.
    The points of sweeps are numbered from 1, so that none is merged and each sweep keeps its rows.
    Other rows have 0 there.
    """
    settings = data.rows.settings
    *without_shots, _ = settings.columns()
    keys = np.zeros((len(data), len(without_shots) + 1))
    keys[: len(settings), :-1] = np.column_stack(without_shots)
    keys[len(settings) :, 0] = -1 - data.rows.sum_fields
    keys[len(settings) :, 1:5] = data.rows.sum_coefficients
    swept = max(data.sweep_edges, default=0)
    keys[:swept, -1] = 1 + np.arange(swept)
    keys += 0.0  # turns −0.0 into 0.0, whose bytes differ
    return keys.view(f"V{keys.shape[1] * keys.itemsize}").ravel()


def _repeats_merged(data: Observations) -> Observations:
    """With repeated rows replaced by their mean Σ w value / Σ w ± 1/√(Σ w), where w = 1/error².

    Their χ² about that mean depends on no parameter, and is kept as `spare_chi2`.

    Each row that is merged away adds one to `spare_rows`. The rows stay in the order in which they
    first appear.
    """
    _, first, group = np.unique(_row_keys(data), return_index=True, return_inverse=True)
    order = np.argsort(first)
    weight = data.error**-2
    total = np.bincount(group, weight)
    mean = np.bincount(group, weight * data.value) / total
    return dataclasses.replace(
        data.only(first[order]),
        value=mean[order],
        error=total[order] ** -0.5,
        sweep_edges=data.sweep_edges,
        spare_rows=len(data) - len(first),
        spare_chi2=float(weight @ (data.value - mean[group]) ** 2),
    )


def _summarised(data: Observations) -> Observations:
    """With each field's rows replaced by at most four that say the same of its factors.

    For the fitted factors η̂ with the information RᵀR, the new rows are R η = R η̂ ± 1. Their χ²,
    plus the scatter about η̂, is that of the old rows to second order in η − η̂.

    That scatter, Σ ((value − predicted at η̂) / error)², is added to `spare_chi2`. The number of
    rows that are saved is added to `spare_rows`.
    """
    estimate = data.factors
    linear = data.linear
    y = np.sum(linear.coefficients * estimate.of_rows(data.field_index), axis=1)
    scatter = float(np.sum(((data.value - linear.respond(y)[0]) / data.error) ** 2))
    roots = estimate.information_roots
    field_index = np.repeat(estimate.field_index, [len(root) for root in roots])
    coefficients = np.vstack(roots)
    value = np.sum(coefficients * estimate.of_rows(field_index), axis=1)
    return dataclasses.replace(
        Observations.of_sums(
            data.experiment, field_index, coefficients, value, np.ones(len(value))
        ),
        has_errors=data.has_errors,
        spare_rows=data.spare_rows + len(data) - len(value),
        spare_chi2=data.spare_chi2 + scatter,
    )
