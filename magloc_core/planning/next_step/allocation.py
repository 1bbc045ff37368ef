"""The best use of the time that is still to come, over all rows of all fields.

The belief's samples are summed up by a few principal components z, which are independent and have
variance 1. Each row's value is regressed on them as a·z, and the position as B z. That weighs
rivals, bends and saturation alike. Measuring rows with the precisions w then leaves the position
the variance

    Tr[B (1 + Σ w a aᵀ)⁻¹ Bᵀ]

Making that least is an A-optimal design. It also values a row that only pins down T2.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.planning.bisection import least_sufficient
from magloc_core.planning.next_step.belief import Belief
from magloc_core.planning.next_step.forecasts import Forecast

_COMPONENTS = 48  # far more than the values in doubt, and far fewer than the samples
_POSITION_WEIGHT = 10  # each coordinate counts as so many rows, so that the components hold it
_TINY_LENGTH = 1e-12  # keeps a signal that is the same in all samples from dividing by zero
_TINY_RATE = 1e-300  # in nm²/s; it keeps the ratios of rates finite if no row tells anything
_STEP_POWER = 0.6  # ½ is known to converge and 1 can oscillate; this is a little quicker than ½
_LONGEST_FACTOR = 1e3  # beyond so many times a plan's length, an error counts as out of reach
_HALVINGS = 10  # of the range of ln t, which leave 1.4%


class _Stage(NamedTuple):
    rounds: int
    kept_rows: int


#: The weakest rows are dropped after each stage. Keeping more would be slower, and the best plan
#: gives time to only a few.
_STAGES = (
    _Stage(rounds=25, kept_rows=120),
    _Stage(rounds=25, kept_rows=36),
    _Stage(rounds=30, kept_rows=20),
)


@dataclass(frozen=True, eq=False)
class Options:
    """Rows, of any fields. Each array has an entry for each."""

    loadings: Array  # a, of the shape (rows, components)
    variance_s: Array  # t seconds of measuring leave the variance variance_s / t
    floor: Array  # the variance that no time beats
    spent_s: Array
    field: Array  # its index
    row: Array  # its index in that field's offer

    def __getitem__(self, rows: Array) -> "Options":
        return Options(*(values[rows] for values in vars(self).values()))

    def __len__(self) -> int:
        return len(self.row)

    @classmethod
    def joined(cls, parts: Sequence["Options"]) -> "Options":
        return cls(*map(np.concatenate, zip(*(vars(each).values() for each in parts), strict=True)))

    def added_precision(self, times_s: Array) -> Array:
        """The precision w that `times_s` add to each row, beyond that of the time already spent.

        After the time t in all, a row has the precision 1 / (variance_s/t + floor).
        """
        after, before = (
            time_s / (self.variance_s + self.floor * time_s)
            for time_s in (self.spent_s + times_s, self.spent_s)
        )
        return after - before


@dataclass(frozen=True, eq=False)
class Allocation:
    """A plan: so many more seconds on each of these rows."""

    options: Options
    times_s: Array
    variance_nm2: float  # of the position, afterwards
    rate: float  # what one more second would take from that, in nm²/s

    def in_field(self, field: int) -> "Allocation":
        own = self.options.field == field
        return replace(self, options=self.options[own], times_s=self.times_s[own])


class Design:
    """The regression for one belief, and the allocations that follow from it."""

    def __init__(self, regression: Array, places_nm: Array, variance_nm2: float) -> None:
        """Regresses the position on the components, which gives the module's B.

        `regression` (samples, components) turns a value's centred samples into its loadings.
        `places_nm` (samples, coordinates) holds the position's samples, and `variance_nm2` is their
        present variance, summed over the coordinates. The components explain Tr[B Bᵀ] of that. The
        rest, if positive, is taken to stay whatever is measured.
        """
        self._regression = regression
        self._of_position = regression.T @ (places_nm - places_nm.mean(axis=0))  # Bᵀ
        self._identity = np.eye(len(self._of_position))
        self.variance_nm2 = variance_nm2
        self._unexplained_nm2 = max(variance_nm2 - float(np.sum(self._of_position**2)), 0)

    @classmethod
    def linear(cls, belief: Belief, step: float) -> "Design":
        """For a belief whose sample k + 1 lies `step` errors from sample 0, along component k.

        Those samples are no random draws, so the regression is a forward difference. A value y gets
        the loadings a_k = (y_{k+1} − y_0) / step. The position gets B in the same way, and its
        variance is Tr[B Bᵀ].
        """
        size = len(belief.theta) - 1
        differences = np.vstack([-np.ones(size), np.eye(size)]) / step
        variance_nm2 = float(np.sum((differences.T @ belief.places_nm) ** 2))
        return cls(differences, belief.places_nm, variance_nm2)

    @classmethod
    def of(cls, belief: Belief, forecasts: Sequence[Forecast]) -> "Design":
        """By principal component analysis of the usable rows' values and the position.

        Each such signal is centred and scaled to length 1 over the N samples, and each coordinate
        is counted _POSITION_WEIGHT times. The leading _COMPONENTS eigenvectors V (samples,
        components) of their Gram matrix give the components z = √N V. The loadings of a centred
        value y are its covariances with them, yᵀ z / N, so the regression is V / √N.
        """
        places_nm = belief.places_nm - belief.places_nm.mean(axis=0)
        of_rows = [each.value[each.is_usable] for each in forecasts]
        signals = np.vstack(of_rows + [places_nm.T] * _POSITION_WEIGHT)  # (signals, samples)
        signals = signals - signals.mean(axis=1, keepdims=True)
        signals /= np.linalg.norm(signals, axis=1, keepdims=True) + _TINY_LENGTH
        _, eigenvectors = np.linalg.eigh(signals.T @ signals)  # by rising eigenvalue
        strongest = eigenvectors[:, -_COMPONENTS:]
        return cls(strongest / np.sqrt(len(places_nm)), belief.places_nm, belief.error_nm**2)

    def options(self, forecast: Forecast, first_field: int, spent_s: Array | float = 0) -> Options:
        """The forecast's usable rows, each with its loadings a = (its centred samples) ×
        regression.

        The components explain |a|² of the variance of a row's value. The rest, if positive, acts as
        noise that no time beats, and is added to the row's floor. The forecast's fields get the
        indices from `first_field` on. `spent_s` broadcasts to (fields, rows).
        """
        value = forecast.value[forecast.is_usable]
        loadings = (value - value.mean(axis=1, keepdims=True)) @ self._regression
        rest = np.maximum(value.var(axis=1) - np.sum(loadings**2, axis=1), 0)
        field, row = np.nonzero(forecast.is_usable)
        variance_s, floor, spent = (
            np.broadcast_to(each, forecast.is_usable.shape)[field, row]
            for each in (forecast.variance_s, forecast.floor, spent_s)
        )
        return Options(loadings, variance_s, floor + rest, spent, first_field + field, row)

    def _covariances(self, options: Options, times_s: Array) -> Array:
        """Of each component with the position after these times: (1 + Σ w a aᵀ)⁻¹ Bᵀ."""
        weighted = options.loadings.T * options.added_precision(times_s)
        return np.linalg.solve(self._identity + weighted @ options.loadings, self._of_position)

    def variance_after(self, options: Options, times_s: Array) -> float:
        """Tr[B (1 + Σ w a aᵀ)⁻¹ Bᵀ] in nm², plus the variance that the components leave out."""
        left_nm2 = np.sum(self._of_position * self._covariances(options, times_s))
        return float(left_nm2) + self._unexplained_nm2

    def _rates(self, options: Options, times_s: Array) -> Array:
        """What one more second on each row takes from the variance, in nm²/s. The shape is (rows,).

            rate = |aᵀ `_covariances`|² dw/dt        dw/dt = variance_s / (variance_s + floor × t)²

        Here t is the row's time so far plus its entry of `times_s`. Each rate is at least
        _TINY_RATE.
        """
        total_s = options.spent_s + times_s
        slopes = options.variance_s / (options.variance_s + options.floor * total_s) ** 2
        covariances = options.loadings @ self._covariances(options, times_s)
        return slopes * np.sum(covariances**2, axis=1) + _TINY_RATE

    def gains_after(self, options: Options, plan: Allocation, seconds: float) -> Array:
        """What so long on each of these rows alone would take from the variance after a plan, in
        nm².

        It is w |aᵀ covariances|², which holds to first order in w and is otherwise too high.
        """
        covariances = options.loadings @ self._covariances(plan.options, plan.times_s)
        precision = options.added_precision(np.full(len(options), seconds))
        return precision * np.sum(covariances**2, axis=1)

    def gains_alone(self, options: Options, seconds: float) -> Array:
        """What `seconds` on each row alone would take from the variance, in nm². Shape (rows,).

            gain = w |B a|² / (1 + w |a|²)

        Here w is the row's `added_precision`. This is the module's formula for a single row, by the
        Sherman–Morrison identity.
        """
        precision = options.added_precision(np.full(len(options), seconds))
        shared = np.sum((options.loadings @ self._of_position) ** 2, axis=1)
        return precision * shared / (1 + precision * np.sum(options.loadings**2, axis=1))

    def allocate(self, options: Options, seconds: float) -> Allocation:
        """The split of `seconds` over the rows that leaves the position the least variance.

        It uses the multiplicative algorithm, from an even split. With each row's rate d from
        `_rates`, a round sets t ← t (d / max d)^_STEP_POWER, and scales the total back to
        `seconds`. That tends to the same rate for all rows in use. After each of _STAGES, only the
        rows with the most time stay, and the total is restored again.

        The plan's `rate` is Σ t d / Σ t in the last round, before its rows are dropped.
        """
        times_s = np.full(len(options), seconds / len(options))
        for stage in _STAGES:
            for _ in range(stage.rounds):
                rates = self._rates(options, times_s)
                times_s = times_s * (rates / rates.max()) ** _STEP_POWER
                times_s *= seconds / times_s.sum()
            best = np.sort(np.argsort(-times_s)[: stage.kept_rows])
            rate = float(rates @ times_s / seconds)
            options = options[best]
            times_s = times_s[best] * seconds / times_s[best].sum()
        return Allocation(options, times_s, self.variance_after(options, times_s), rate)

    def seconds_to(self, plan: Allocation, variance_nm2: float) -> float:
        """The total time that reaches that variance with the plan's shares.

        All the plan's times are multiplied by one factor, whose logarithm is bisected between
        1/_LONGEST_FACTOR and _LONGEST_FACTOR. The time is infinite if the largest is not enough.
        """
        if self.variance_after(plan.options, _LONGEST_FACTOR * plan.times_s) > variance_nm2:
            return np.inf

        def is_enough(log_factor: float) -> bool:
            times_s = np.exp(log_factor) * plan.times_s
            return self.variance_after(plan.options, times_s) < variance_nm2

        longest = np.log(_LONGEST_FACTOR)
        log_factor = least_sufficient(is_enough, -longest, longest, _HALVINGS)
        return float(np.exp(log_factor) * plan.times_s.sum())
