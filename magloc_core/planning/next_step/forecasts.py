"""What each row that could be measured would give, for each sample of the belief."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.measurements import GHZ, Settings
from magloc_core.physics.conditions import FieldConditions, field_conditions, trial_conditions
from magloc_core.physics.forward import ForwardModel, Rows
from magloc_core.physics.light import Light
from magloc_core.physics.readout import coherence_of, is_short_enough, shot_time_s, shot_variance
from magloc_core.physics.spins import resonant_tau_ns
from magloc_core.planning.electron_fields import best_strengths_mT
from magloc_core.planning.field_search import strength_range_mT
from magloc_core.planning.next_step.belief import Belief
from magloc_core.planning.perfect_rows import perfectly_played, rows_of_each_kind
from magloc_core.planning.protocol_design import LOCAL_FACTORS
from magloc_core.pulses.catalogue import is_quiet, row_floors, spreads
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
    """For typical rows in new fields along the directions (fields, 3), as strong as the first.

    The rows are each of the protocol's kinds at each of the pulse `counts`, at the first field's
    resonant τ. They have perfect gains, _USUAL_BACKGROUNDS and _USUAL_SPREADS, and two-qubit rows
    have gates of `gate_ns`. Beside what `_forecast` bars, with the margin _SAFETY, a row is barred
    if it is too long, or if its field's lines overlap.

    An electron gets `_echoes_in_directions` instead, which uses neither `counts` nor `gate_ns`.
    """
    if belief.experiment.seeks_electron:
        return _echoes_in_directions(belief, directions, light)
    rows = rows_of_each_kind(field=1, counts=counts, tau_ns=resonant_tau_ns(belief.experiment)[0])
    is_gated = (rows.coherence >= GHZ).astype(int)
    played = perfectly_played(rows)
    played["gate_ns"] = gate_ns * is_gated
    played["background"] = np.take(_USUAL_BACKGROUNDS, is_gated)
    of_background, _ = played["drifts"].swapaxes(0, 1)  # a view, of the shape (rows, causes)
    of_background[:, 0] = np.take(_USUAL_SPREADS, is_gated)  # the first cause stands for all
    conditions = trial_conditions(belief.experiment, directions, _SAFETY)
    rows = dataclasses.replace(rows, played=played)
    forecast = _forecast(belief, rows, light, conditions, np.arange(len(directions)), directions)
    return forecast.barring(
        conditions.lines_overlap[:, None] | ~is_short_enough(belief.experiment, rows)
    )


def _echoes_in_directions(belief: Belief, directions: Array, light: Light) -> Forecast:
    """For each NV's ideal echoes in new fields, each at its direction's best strength.

    Every second length of ECHO_LENGTHS_US is tried, with τ = length / ECHO_PULSES. An echo is
    barred if T2 leaves it too faint to be quiet. A direction with no usable strength is computed at
    the lowest one, only to keep the arrays' shape, and is barred.
    """
    experiment = belief.experiment
    range_mT = strength_range_mT(experiment, experiment.fields[0])
    strengths_mT = best_strengths_mT(experiment, directions, range_mT)
    lengths_ns = 1e3 * ECHO_LENGTHS_US[1::2]
    tau_ns = np.tile(lengths_ns / ECHO_PULSES, (2, 1))  # (2 NVs, lengths)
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
    """For the rows in their own field, or else in each of the new `directions` (fields, 3).

    `light` is that in zero field, and `fields` are indices into `conditions`. For each sample, a
    row for nuclei reads L = exp(−Σ_k terms_k factors_k), and an echo reads its DEER ratio. Then

        variance_s = one shot's variance at the mean L (an echo's rms L) × one shot's time
        floor = (`spreads` × mean L)² + (_FLOOR_MARGIN × `row_floors`)²

    A row is usable if its field allows it. A two-qubit row for nuclei must also have the fewest
    pulses, or else get less than _MOST_OWN_CHI from η11 and η22 alone.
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
        own_chi = factors[:, LOCAL_FACTORS].mean(axis=2) @ terms[:, LOCAL_FACTORS].mean(axis=2).T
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
