"""Every measurement that could be taken next, and the variance of position that it would leave."""

import dataclasses
from collections.abc import Callable

import numpy as np

from magloc_core.model.basics import Array, Progress, no_progress
from magloc_core.model.measurements import (
    GHZ,
    Q1,
    Q2,
    SINGLET,
    CoherenceTable,
    FactorTable,
    Settings,
)
from magloc_core.physics.conditions import FieldConditions, field_conditions, trial_conditions
from magloc_core.physics.factors import factor_scales
from magloc_core.physics.forward import baselines
from magloc_core.physics.readout import lab_times_s, shot_time_s, shot_variance, standard_errors
from magloc_core.physics.sensor import Sensor
from magloc_core.physics.spins import resonant_tau_ns
from magloc_core.physics.validity import LEAST_BASELINE, SATURATED_CHI
from magloc_core.planning.forecast import VarianceForecast
from magloc_core.simulation.protocol import pulse_ladder, relative_errors
from magloc_core.solve.result import Localization

_SHIFTS_DEG = np.arange(0.0, 180.0, 15.0)
_SAFETY = 1.05  # keeps an advised direction usable when it is rounded to a degree
_BLOCK = 64  # directions at a time


class Prospects:
    """Variances have the shape (fields, choices). What MagLoc would warn of is infinite."""

    def __init__(
        self,
        result: Localization,
        lab_time_s: float | None = None,
        progress: Progress = no_progress,
    ) -> None:
        """A coherence gets `lab_time_s`, or the typical time so far."""
        self.experiment, self._progress = result.experiment, progress
        self.forecast = VarianceForecast(result)
        #: None for a table of factors, which gains all four at once.
        self.choices: Settings | None = None
        if all(isinstance(part, FactorTable) for part in result.measurements.parts):
            self._errors_of = _error_bars_like(result)
        else:
            self.choices, self._excess_noise = _coherence_choices(result, lab_time_s)
            self._after_coherence = self.forecast.after_coherence(self.choices)

    def in_fields(self, field_indices: Array) -> Array:
        sensor = self.forecast.in_fields(field_indices)
        return self._variances(sensor, field_conditions(self.experiment), field_indices, True)

    def in_directions(self, directions: Array, only_usable: bool = True) -> Array:
        conditions, blocks = trial_conditions(self.experiment, directions, _SAFETY), []
        for rows in np.array_split(np.arange(len(directions)), 1 + len(directions) // _BLOCK):
            self._progress(rows[0] / len(directions))
            sensor = self.forecast.in_new_fields(directions[rows])
            blocks.append(self._variances(sensor, conditions, rows, only_usable))
        return np.concatenate(blocks)

    def _variances(
        self, sensor: Sensor, conditions: FieldConditions, rows: Array, only_usable: bool
    ) -> Array:
        if (choices := self.choices) is None:
            variances = self.forecast.after_factors(sensor, self._errors_of)[:, None]
            is_usable = conditions.allow(rows[:, None], Settings.of(1, Q1, 2, 1.0))
            return np.where(is_usable | (not only_usable), variances, np.inf)
        contrast = conditions.contrast_of(rows[:, None], choices.coherence)

        def variance_of(value: Array) -> Array:
            one_shot = shot_variance(self.experiment.readout, choices.coherence, value, contrast)
            return one_shot * (self._excess_noise / choices.shots)

        variances, chi, value = self._after_coherence(sensor, variance_of)
        is_usable = (chi < 0.9 * SATURATED_CHI) & (value**2 > 16 * variance_of(value))
        is_usable |= (choices.pulses == choices.pulses.min()) & ~is_usable.any()
        if only_usable:
            is_usable &= conditions.allow(rows[:, None], choices)
        return np.where(is_usable, variances, np.inf)


def _error_bars_like(result: Localization) -> Callable[[Array], Array]:
    """Errors for new factors (directions, 4), by whichever rule the errors so far follow best."""
    tables = [
        part
        for part in result.measurements.parts
        if isinstance(part, FactorTable) and part.error is not None
    ]

    def one_by_one(eta: Array) -> Array:
        return np.asarray(factor_scales(eta[:, None])[:, 0])

    if not tables:
        return lambda eta: VarianceForecast.ASSUMED_ERROR * one_by_one(eta)
    eta = np.vstack([table.value[table.used] for table in tables])
    error = np.vstack([table.error[table.used] for table in tables if table.error is not None])
    rules: list[Callable[[Array], Array]] = [
        np.ones_like,
        one_by_one,
        lambda eta: np.repeat(one_by_one(eta)[:, 2:3], 4, axis=1),
        lambda eta: np.repeat(one_by_one(eta)[:, :2].max(axis=1, keepdims=True), 4, axis=1),
        lambda eta: relative_errors(eta[:, None], 1.0)[:, 0],
    ]
    ratios = [np.log(error / rule(eta)) for rule in rules]
    best = int(np.argmin([ratio.std() for ratio in ratios]))
    if (
        len(eta) > 1 and np.log(error).std(axis=0).max() < 1e-9
    ):  # each column has its own fixed error
        return lambda eta: np.broadcast_to(error[0], eta.shape)
    return lambda eta: np.exp(ratios[best].mean()) * rules[best](eta)


def _coherence_choices(result: Localization, lab_time_s: float | None) -> tuple[Settings, float]:
    """Every coherence, shift and pulse count, with the shots that fit into the same lab time;
    and the variance of the data so far, over that which the readout should give."""
    experiment = result.experiment
    readout = experiment.readout
    tables = [part for part in result.measurements.parts if isinstance(part, CoherenceTable)]
    times = [lab_times_s(readout, table.settings[table.used]) for table in tables]
    # The lab's own error bars say how noisy its readout really is.
    excess = [
        (t.error / standard_errors(experiment, t.settings, t.value))[t.used] ** 2
        for t in tables
        if t.error is not None
    ]
    noise = float(np.median(np.concatenate(excess))) if excess else 1.0
    codes = np.array([Q1, Q2, *[GHZ] * len(_SHIFTS_DEG), *[SINGLET] * len(_SHIFTS_DEG)])
    shifts = np.concatenate([[0, 0], _SHIFTS_DEG, _SHIFTS_DEG])
    ladder = pulse_ladder(experiment, 24)
    choices = Settings.of(
        1, codes[:, None], ladder, resonant_tau_ns(experiment)[0], shifts[:, None]
    )
    is_alive = baselines(experiment.with_surface(None), choices) >= LEAST_BASELINE
    choices = choices[is_alive | (choices.pulses == ladder[0])]
    if lab_time_s is None:
        lab_time_s = float(
            np.median(np.concatenate(times) if times else lab_times_s(readout, choices))
        )
    shots = np.clip(lab_time_s / shot_time_s(readout, choices.duration_ns), 10, 1e17).astype(
        np.int64
    )
    return dataclasses.replace(choices, shots=shots), noise
