"""The best use of the time that is still to come, over all rows of all fields.

Each row's predictions for the belief's samples are regressed on a few common modes. That weighs
rivals, bends and saturation alike. Planning to the end also values a row that only pins down T2.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from magloc_core.campaign.belief import Belief
from magloc_core.campaign.forecasts import Forecast
from magloc_core.model.basics import Array

_MODES = 48
_ROUNDS, _KEPT_ROWS = (25, 25, 30), (120, 36, 20)  # the weakest rows are dropped in stages


@dataclass(frozen=True, eq=False)
class Options:
    """Rows, of any fields. Each array has an entry for each."""

    loadings: Array  # on the modes
    variance_s: Array
    floor: Array
    spent_s: Array
    field: Array
    row: Array

    def __getitem__(self, rows: Array) -> "Options":
        return Options(*(values[rows] for values in vars(self).values()))

    def __len__(self) -> int:
        return len(self.row)

    @classmethod
    def joined(cls, parts: Sequence["Options"]) -> "Options":
        return cls(*map(np.concatenate, zip(*(vars(each).values() for each in parts), strict=True)))

    def added_precision(self, times_s: Array) -> Array:
        after, before = (
            time_s / (self.variance_s + self.floor * time_s)
            for time_s in (self.spent_s + times_s, self.spent_s)
        )
        return after - before


@dataclass(frozen=True, eq=False)
class Allocation:
    options: Options
    times_s: Array
    variance_nm2: float  # of the position, afterwards
    rate: float  # what one more second would take from that

    def in_field(self, field: int) -> "Allocation":
        own = self.options.field == field
        return replace(self, options=self.options[own], times_s=self.times_s[own])


class Modes:
    def __init__(self, belief: Belief, forecasts: Sequence[Forecast]) -> None:
        places = belief.places_nm - belief.places_nm.mean(axis=0)
        rows = np.vstack([each.value[each.is_usable] for each in forecasts] + [places.T] * 10)
        rows = rows - rows.mean(axis=1, keepdims=True)
        rows /= np.linalg.norm(rows, axis=1, keepdims=True) + 1e-12
        self._modes = np.linalg.eigh(rows.T @ rows)[1][:, -_MODES:] / np.sqrt(len(places))
        self._place = self._modes.T @ places
        self.variance_nm2 = belief.error_nm**2
        self._unexplained_nm2 = max(self.variance_nm2 - float(np.sum(self._place**2)), 0)

    def options(self, forecast: Forecast, first_field: int, spent_s: Array | float = 0) -> Options:
        value = forecast.value[forecast.is_usable]
        loadings = (value - value.mean(axis=1, keepdims=True)) @ self._modes
        rest = np.maximum(value.var(axis=1) - np.sum(loadings**2, axis=1), 0)
        field, row = np.nonzero(forecast.is_usable)
        variance_s, floor, spent = (
            np.broadcast_to(each, forecast.is_usable.shape)[field, row]
            for each in (forecast.variance_s, forecast.floor, spent_s)
        )
        return Options(loadings, variance_s, floor + rest, spent, first_field + field, row)

    def _pulls(self, options: Options, times_s: Array) -> Array:
        """The position's covariance with each mode, after these times."""
        weighted = options.loadings.T * options.added_precision(times_s)
        return np.linalg.solve(np.eye(len(weighted)) + weighted @ options.loadings, self._place)

    def variance_after(self, options: Options, times_s: Array) -> float:
        return float(np.sum(self._place * self._pulls(options, times_s))) + self._unexplained_nm2

    def rates(self, options: Options, times_s: Array, pulls: Array) -> Array:
        total_s = options.spent_s + times_s
        slopes = options.variance_s / (options.variance_s + options.floor * total_s) ** 2
        return slopes * np.sum((options.loadings @ pulls) ** 2, axis=1) + 1e-300

    def promise(self, options: Options, plan: Allocation, seconds: float) -> Array:
        """What so long on each of these rows alone would take from the variance after a plan."""
        pulls = self._pulls(plan.options, plan.times_s)
        precision = options.added_precision(np.full(len(options), seconds))
        return precision * np.sum((options.loadings @ pulls) ** 2, axis=1)

    def allocate(self, options: Options, seconds: float) -> Allocation:
        """By the multiplicative algorithm for an A-optimal design."""
        times_s = np.full(len(options), seconds / len(options))
        for rounds, kept in zip(_ROUNDS, _KEPT_ROWS, strict=True):
            for _ in range(rounds):
                rates = self.rates(options, times_s, self._pulls(options, times_s))
                times_s = times_s * (rates / rates.max()) ** 0.6
                times_s *= seconds / times_s.sum()
            best = np.sort(np.argsort(-times_s)[:kept])
            rate = float(rates @ times_s / seconds)
            options, times_s = options[best], times_s[best] * seconds / times_s[best].sum()
        return Allocation(options, times_s, self.variance_after(options, times_s), rate)

    def seconds_to(self, plan: Allocation, variance_nm2: float) -> float:
        """With the plan's shares; infinite if a thousand times as long would not do."""
        low, high = np.log([1e-3, 1e3])
        if self.variance_after(plan.options, 1e3 * plan.times_s) > variance_nm2:
            return np.inf
        for _ in range(10):
            middle = (low + high) / 2
            is_enough = (
                self.variance_after(plan.options, np.exp(middle) * plan.times_s) < variance_nm2
            )
            low, high = (low, middle) if is_enough else (middle, high)
        return float(np.exp(high) * plan.times_s.sum())
