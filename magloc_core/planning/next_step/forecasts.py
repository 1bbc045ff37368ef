"""What each row that could be measured would give, for each sample of the belief."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.measurements import GHZ, Settings, as_if_perfect
from magloc_core.physics.conditions import FieldConditions, field_conditions, trial_conditions
from magloc_core.physics.forward import ForwardModel, Rows
from magloc_core.physics.light import Light
from magloc_core.physics.readout import coherence_of, is_short_enough, shot_time_s, shot_variance
from magloc_core.physics.spins import resonant_tau_ns
from magloc_core.planning.electron_fields import best_strengths_mT
from magloc_core.planning.field_search import strength_range_mT
from magloc_core.planning.next_step.belief import Belief
from magloc_core.pulses.catalogue import KINDS, is_quiet, row_floors, spreads
from magloc_core.pulses.compiler import Pulser
from magloc_core.pulses.echoes import ECHO_LENGTHS_US, ECHO_PULSES, ideal_echoes, with_decay

#: A row's floor counts for more here than it is, so that the time goes to other rows a bit sooner.
_FLOOR_MARGIN = 1.5
_MOST_OWN_CHI = 6.0  # beyond it, real pulses fail where the qubits' phases cancel
_SAFETY = 1.1  # for a field that will be a little off
#: What rows in a field that is yet to be set are expected to be like: local, and with gates.
#: Better values would make a run try more new fields.
_USUAL_BACKGROUNDS = (0.92, 0.75)
_USUAL_SPREADS = (0.01, 0.025)  # the relative errors that the bench's errors cause
_USUAL_GATE_NS = 12_000.0


@dataclass(frozen=True, eq=False)
class Forecast:
    """For rows in one or more fields. Each array broadcasts to (fields, rows), except `value`.

    After t seconds, a row is known with the variance variance_s / t + floor.
    """

    value: Array  # (fields, rows, samples)
    variance_s: Array  # one shot's variance times its duration
    floor: Array  # the variance that no time beats
    is_usable: Array

    def barring(self, is_barred: Array) -> "Forecast":
        return dataclasses.replace(self, is_usable=self.is_usable & ~is_barred)


def in_field(belief: Belief, rows: Settings, light: Light) -> Forecast:
    """For rows of one field whose lines are known."""
    conditions = field_conditions(belief.experiment)
    return _forecast(belief, rows, light, conditions, rows.field[:1] - 1, None)


def in_directions(
    belief: Belief, directions: Array, counts: Array, light: Light, gate_ns: float = _USUAL_GATE_NS
) -> Forecast:
    """For typical rows in new fields, as strong as the first."""
    if belief.experiment.seeks_electron:
        return _echoes_in_directions(belief, directions, light)
    codes, is_shifted = np.array(KINDS).T[..., None]
    rows = Settings.of(1, codes, counts, resonant_tau_ns(belief.experiment)[0], 90 * is_shifted)
    is_gated = (rows.coherence >= GHZ).astype(int)
    played = as_if_perfect(len(rows))
    played["branches"] = np.where(is_gated, 8, 2)  # the steps of the phase cycle
    played["gate_ns"] = gate_ns * is_gated
    played["background"] = np.take(_USUAL_BACKGROUNDS, is_gated)
    played["drifts"][:, 0, 0] = np.take(_USUAL_SPREADS, is_gated)  # one cause, in the background
    conditions = trial_conditions(belief.experiment, directions, _SAFETY)
    rows = dataclasses.replace(rows, played=played)
    forecast = _forecast(belief, rows, light, conditions, np.arange(len(directions)), directions)
    return forecast.barring(
        conditions.lines_overlap[:, None] | ~is_short_enough(belief.experiment, rows)
    )


def _echoes_in_directions(belief: Belief, directions: Array, light: Light) -> Forecast:
    """Each NV's echoes of every other length, at each direction's best strength."""
    experiment = belief.experiment
    range_mT = strength_range_mT(experiment, experiment.fields[0])
    strengths_mT = best_strengths_mT(experiment, directions, range_mT)
    tau_ns = np.tile(1e3 * ECHO_LENGTHS_US[1::2] / ECHO_PULSES, (2, 1))
    rows = with_decay(experiment, ideal_echoes(Pulser.of(experiment), tau_ns))
    usable_mT = np.nan_to_num(strengths_mT, nan=range_mT[0])
    conditions = trial_conditions(experiment, directions, strengths_mT=usable_mT)
    forecast = _forecast(belief, rows, light, conditions, np.arange(len(directions)), directions)
    return forecast.barring(np.isnan(strengths_mT)[:, None] | ~is_quiet(rows))


def _forecast(
    belief: Belief,
    rows: Settings,
    light: Light,
    conditions: FieldConditions,
    fields: Array,
    directions: Array | None,
) -> Forecast:
    """`light` is that in zero field, and `fields` are indices into `conditions`.

    A row for nuclei reads L = exp(−Σ_k terms_k factors_k). Its floor is (spread × mean L)² from the
    bench's errors, plus the square of the row's own error that no shots remove.
    """
    model = ForwardModel(belief.experiment, Rows.of_coherences(rows), belief.ranges)
    values = model.stated.trying(belief.trials)
    sensor = model.sensor(values)
    if directions is not None:
        strengths_mT = conditions.strengths_mT[:, None]
        sensor = dataclasses.replace(
            sensor, directions=directions[..., None], strengths_mT=strengths_mT
        )
    if model.is_deer:
        value = model.echoes_in_each_field(values, sensor)
        own_chi = np.zeros(1)
    else:
        terms = model.terms(values)  # (rows, terms, samples)
        factors = model.factors(values, sensor)  # (fields, terms, samples)
        value = coherence_of(np.einsum("rk...,fk...->fr...", terms, factors))
        # The part of χ from η11 and η22 alone, shape (fields, rows), from the means of the samples.
        own_chi = factors[:, :2].mean(axis=2) @ terms[:, :2].mean(axis=2).T
    readout = belief.experiment.readout
    mean = value.mean(axis=2)
    # An echo can have either sign, so its noise is taken at its root-mean-square value.
    size = np.sqrt(np.mean(value**2, axis=2)) if model.is_deer else mean
    light = dataclasses.replace(light, kept=conditions.contrast[fields[:, None]])
    is_local = rows.coherence < GHZ
    is_shortest = rows.pulses == rows.pulses.min()
    return Forecast(
        value=value,
        variance_s=shot_variance(readout, rows, size, light) * shot_time_s(readout, rows),
        floor=(spreads(rows) * mean) ** 2 + (_FLOOR_MARGIN * row_floors(rows)) ** 2,
        is_usable=conditions.allow(fields[:, None], rows)
        & (is_local | is_shortest | (own_chi < _MOST_OWN_CHI)),
    )
