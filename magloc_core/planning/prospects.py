"""Every measurement that could be taken next, and the variance of position that it would leave."""

import dataclasses
from collections.abc import Callable

import numpy as np

from magloc_core.model.basics import Array, Progress, no_progress
from magloc_core.model.experiment import MAX_FIELDS, Experiment
from magloc_core.model.field import Field
from magloc_core.model.measurements import (
    GHZ,
    Q1,
    Q2,
    SINGLET,
    CoherenceTable,
    FactorTable,
    Settings,
)
from magloc_core.model.readout import Readout
from magloc_core.model.schema import all_replaced
from magloc_core.physics.conditions import (
    FieldConditions,
    any_local_row,
    field_conditions,
    trial_conditions,
)
from magloc_core.physics.factors import factor_scales
from magloc_core.physics.forward import baselines
from magloc_core.physics.light import Light
from magloc_core.physics.odmr import with_measured_fields
from magloc_core.physics.readout import lab_times_s, shot_time_s, shot_variance, standard_errors
from magloc_core.physics.sensor import Sensor
from magloc_core.physics.spins import resonant_tau_ns
from magloc_core.physics.validity import LEAST_BASELINE
from magloc_core.planning.forecast import CoherenceForecast, VarianceForecast
from magloc_core.planning.perfect_rows import perfectly_played
from magloc_core.planning.precision import whole_shots
from magloc_core.planning.protocol_design import MOST_PLANNED_CHI
from magloc_core.pulses.catalogue import spreads
from magloc_core.simulation.protocol import pulse_counts_on_offer, relative_errors
from magloc_core.solve.result import Localization

_SHIFTS_DEG = np.arange(0.0, 180.0, 15.0)  # a further 180° only swaps GHZ and singlet
_PLAYED_SHIFTS_DEG = np.array([0.0, 90.0])  # those that a real pair's catalogue has
_PULSE_COUNTS = 24  # at most; more would refine the advice, and each is tried in every direction
_SAFETY = 1.05  # keeps an advised direction usable when it is rounded to a degree
_USUAL_BACKGROUND = 0.85  # of a quiet two-qubit row
_LEAST_SIGNAL_TO_NOISE = 4  # or a coherence could not be told from a saturated one
_SAME_LOG_ERROR = 1e-9  # errors whose logarithms scatter less are equal but for rounding
_BLOCK = 64  # directions at a time, which bounds the memory and lets progress be reported


class Prospects:
    """The variance of position in nm² that each possible measurement would leave.

    Variances have the shape (fields, choices). A choice that MagLoc would warn of gets infinity.
    """

    def __init__(
        self,
        result: Localization,
        lab_time_s: float | None = None,
        progress: Progress = no_progress,
    ) -> None:
        """A coherence gets `lab_time_s`, or the typical time so far."""
        self.experiment = result.experiment
        self.progress = progress
        self.forecast = VarianceForecast(result)
        #: None for a table of factors, which gains all four at once.
        self.choices: Settings | None = None
        if all(isinstance(part, FactorTable) for part in result.measurements.parts):
            self._errors_of = _error_bars_like(result)
        else:
            self._resonances_ns = _resonances_ns(result)
            self.excess_noise = excess_noise(result)
            stated = _coherence_choices(self.experiment, 1, resonant_tau_ns(self.experiment)[0])
            self.lab_time_s = lab_time_s or typical_time_s(result)
            self.choices = with_shots_for(self.experiment.readout, stated, self.lab_time_s)
            first = self.experiment.fields[0]
            new_field: Field | None = Field(first.direction, first.strength_mT)
            in_new = dataclasses.replace(
                self.choices, field=stated.field + len(self.experiment.fields)
            )
            if len(self.experiment.fields) == MAX_FIELDS:
                in_new = self.choices
                new_field = None
            self._after_coherence = self.forecast.after_coherence(in_new, new_field)

    def in_field(self, index: int) -> tuple[Settings | None, Array]:
        """The choices in a field that the experiment has, and the variance in nm² after each.

        They are at the τ where the field's dip has been seen, with the shots that fill the lab
        time. A choice gets infinity if the field does not allow it, or if `_after` finds that its
        value would not stand clear of its noise. If the data are factors, the choices are None, and
        the one variance is that after all four factors.
        """
        indices = np.array([index])
        sensor = self.forecast.in_fields(indices)
        conditions = field_conditions(with_measured_fields(self.experiment))
        if self.choices is None:
            return None, self._after_factors(sensor, conditions, indices, only_usable=True)[0]
        choices = _coherence_choices(self.experiment, index + 1, self._resonances_ns[index])
        choices = with_shots_for(self.experiment.readout, choices, self.lab_time_s)
        variances = self._in_known_field(index, choices)
        return choices, np.where(conditions.allow(choices.field - 1, choices), variances, np.inf)

    def in_directions(self, directions: Array, only_usable: bool = True) -> Array:
        """The variances in new fields along the directions (fields, 3), as strong as the first."""
        conditions = trial_conditions(self.experiment, directions, _SAFETY)
        blocks = []
        for rows in np.array_split(np.arange(len(directions)), 1 + len(directions) // _BLOCK):
            self.progress(rows[0] / len(directions))
            sensor = self.forecast.in_new_fields(directions[rows])
            blocks.append(self._variances(sensor, conditions, rows, only_usable))
        return np.concatenate(blocks)

    def _after_factors(
        self, sensor: Sensor, conditions: FieldConditions, rows: Array, only_usable: bool
    ) -> Array:
        variances = self.forecast.after_factors(sensor, self._errors_of)[:, None]
        is_usable = conditions.allow(rows[:, None], any_local_row())
        return np.where(is_usable | (not only_usable), variances, np.inf)

    def _variances(
        self, sensor: Sensor, conditions: FieldConditions, rows: Array, only_usable: bool
    ) -> Array:
        if (choices := self.choices) is None:
            return self._after_factors(sensor, conditions, rows, only_usable)
        light = Light.of(self.experiment, conditions.contrast[rows[:, None]])
        variances, is_usable = self._after(self._after_coherence, sensor, choices, light)
        if only_usable:
            is_usable &= conditions.allow(rows[:, None], choices)
        return np.where(is_usable, variances, np.inf)

    def _in_known_field(self, index: int, choices: Settings) -> Array:
        sensor = self.forecast.in_fields(np.array([index]))
        contrast = field_conditions(self.experiment).contrast[choices.field - 1]
        light = Light.of(self.experiment, contrast)
        forecast = self.forecast.after_coherence(choices)
        variances, is_clear = self._after(forecast, sensor, choices, light)
        return np.where(is_clear, variances, np.inf)[0]

    def _after(
        self, forecast: CoherenceForecast, sensor: Sensor, choices: Settings, light: Light
    ) -> tuple[Array, Array]:
        """The variances, and whether each value would stand clear of its noise. If none would, the
        shortest sequences count as clear.

        A coherence L is measured with the variance v × excess noise / shots + (L × spread)², where
        v is that of one shot, and the spread is the relative error that the bench's errors cause.
        """
        of_bench = spreads(choices) ** 2

        def variance_of(value: Array) -> Array:
            one_shot = shot_variance(self.experiment.readout, choices, value, light)
            variance = one_shot * (self.excess_noise / choices.shots)
            return variance if choices.played is None else variance + value**2 * of_bench

        after = forecast(sensor, variance_of)
        is_clear = after.value**2 > _LEAST_SIGNAL_TO_NOISE**2 * variance_of(after.value)
        is_clear &= after.chi < MOST_PLANNED_CHI
        is_shortest = choices.pulses == choices.pulses.min()
        return after.variance_nm2, is_clear | (is_shortest & ~is_clear.any())


def _error_bars_like(result: Localization) -> Callable[[Array], Array]:
    """A function from new factors (fields, 4) to their errors, modelled on the errors so far.

    - With no errors so far, each is ASSUMED_ERROR times its factor's scale.
    - If there are several rows, and each factor has the same error in all, those errors are kept.
    - Otherwise one of the `rules` gives the errors up to a common factor. It is the one with the
      least scatter in ln(error / rule), and the geometric mean of that ratio sets the factor.
    """
    tables = [
        part
        for part in result.measurements.parts
        if isinstance(part, FactorTable) and part.error is not None
    ]

    if not tables:
        return lambda eta: VarianceForecast.ASSUMED_ERROR * _own_scales(eta)
    eta = np.vstack([table.value[table.used] for table in tables])
    error = np.vstack([table.error[table.used] for table in tables if table.error is not None])
    rules: list[Callable[[Array], Array]] = [
        np.ones_like,  # all errors are equal
        _own_scales,
        _cross_scales,
        _larger_local_scales,
        _own_sizes,
    ]
    ratios = [np.log(error / rule(eta)) for rule in rules]
    best = int(np.argmin([ratio.std() for ratio in ratios]))
    is_fixed_by_column = len(eta) > 1 and np.log(error).std(axis=0).max() < _SAME_LOG_ERROR
    if is_fixed_by_column:
        return lambda eta: np.broadcast_to(error[0], eta.shape)
    return lambda eta: np.exp(ratios[best].mean()) * rules[best](eta)


def _own_scales(eta: Array) -> Array:
    """The `factor_scales` of (fields, 4), with each field taken by itself."""
    return np.asarray(factor_scales(eta[:, None])[:, 0])


def _cross_scales(eta: Array) -> Array:
    """The scale of η_sym, for all four factors."""
    _, _, symmetric, _ = _own_scales(eta).T
    return np.column_stack([symmetric] * 4)


def _larger_local_scales(eta: Array) -> Array:
    """The larger of the scales of η11 and η22, for all four factors."""
    first, second, _, _ = _own_scales(eta).T
    return np.column_stack([np.maximum(first, second)] * 4)


def _own_sizes(eta: Array) -> Array:
    """|η|, kept above zero where a factor vanishes."""
    return relative_errors(eta[:, None], fraction=1.0)[:, 0]


def _resonances_ns(result: Localization) -> Array:
    """In each field at the strength that its lines, its dips or the fit have given."""
    problem = result.fit.problem
    seen = all_replaced(with_measured_fields(result.experiment), problem.observations.seen_fields)
    best = problem.table.trials(result.fit.solutions[0].theta[None])
    fitted = {path: value[0] for path, value in best.items() if path[-1] == "strength_mT"}
    return resonant_tau_ns(all_replaced(seen, fitted))


def _coherence_choices(experiment: Experiment, field: int, tau_ns: float) -> Settings:
    """q1 and q2, and GHZ and singlet at each shift, each at every pulse count on offer.

    A choice is left out if it keeps less than LEAST_BASELINE with no source and no surface, unless
    it has the fewest pulses.

    On a real pair the choices only rank directions, so they stand for the quiet settings that
    tuning would find. They have _PLAYED_SHIFTS_DEG and perfect pulses, except that two-qubit rows
    get _USUAL_BACKGROUND.
    """
    shifts_deg = _PLAYED_SHIFTS_DEG if experiment.plays_programs else _SHIFTS_DEG
    codes = np.array([Q1, Q2, *[GHZ] * len(shifts_deg), *[SINGLET] * len(shifts_deg)])
    shifts = np.concatenate([[0, 0], shifts_deg, shifts_deg])
    counts = pulse_counts_on_offer(experiment, _PULSE_COUNTS)
    choices = Settings.of(field, codes[:, None], counts, tau_ns, shifts[:, None])
    if experiment.plays_programs:
        played = perfectly_played(choices)
        played["background"] = np.where(choices.coherence < GHZ, 1, _USUAL_BACKGROUND)
        choices = dataclasses.replace(choices, played=played)
    is_alive = baselines(experiment.with_surface(None), choices) >= LEAST_BASELINE
    return choices[is_alive | (choices.pulses == counts[0])]


def _tables(result: Localization) -> list[CoherenceTable]:
    return [part for part in result.measurements.parts if isinstance(part, CoherenceTable)]


def excess_noise(result: Localization) -> float:
    """The median of (a row's error / the error that the stated readout should give it)².

    So the lab's own error bars say how noisy its readout really is. The median is over the played
    rows if there are any, and else over the used rows of the coherence tables that have errors.
    With none of those it is 1.
    """
    data = result.observations
    if data.rows.settings.played is not None:
        rows = data.rows.settings.is_played.nonzero()[0]
        expected = standard_errors(result.experiment, data.rows.settings[rows], data.value[rows])
        return float(np.median((data.error[rows] / expected) ** 2))
    excess = [
        (t.error / standard_errors(result.experiment, t.settings, t.value))[t.used] ** 2
        for t in _tables(result)
        if t.error is not None
    ]
    return float(np.median(np.concatenate(excess))) if excess else 1.0


def typical_time_s(result: Localization) -> float:
    """The median lab time of a row so far.

    It is over the played rows if there are any, and else over the used rows of the coherence
    tables. With no such table, it is over the first field's `_coherence_choices` at the readout's
    own shots.
    """
    readout = result.experiment.readout
    rows = result.observations.rows.settings
    if rows.played is not None:
        return float(np.median(lab_times_s(readout, rows[rows.is_played])))
    times = [lab_times_s(readout, table.settings[table.used]) for table in _tables(result)]
    if not times:
        first_tau_ns = resonant_tau_ns(result.experiment)[0]
        stated = _coherence_choices(result.experiment, field=1, tau_ns=first_tau_ns)
        times = [lab_times_s(readout, stated)]
    return float(np.median(np.concatenate(times)))


def with_shots_for(readout: Readout, choices: Settings, lab_time_s: float) -> Settings:
    """With the shots that fit into the same lab time."""
    shots = whole_shots(lab_time_s / shot_time_s(readout, choices))
    return dataclasses.replace(choices, shots=shots)
