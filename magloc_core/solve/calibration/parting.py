"""The one measurement that best tells rival sensors apart."""

from typing import NamedTuple

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.experiment import Experiment
from magloc_core.model.geometry import even_directions, to_angles
from magloc_core.model.measurements import (
    COHERENCE_LABELS,
    COHERENCES,
    GHZ,
    Q1,
    SINGLET,
    Measurements,
    Settings,
    settings_in,
)
from magloc_core.model.wording import rounded_to, short
from magloc_core.physics.conditions import trial_conditions
from magloc_core.physics.forward import ForwardModel, Rows
from magloc_core.physics.light import Light
from magloc_core.physics.readout import shot_variance
from magloc_core.physics.sensor import qubit_positions_nm, sensor_of
from magloc_core.physics.spectra import pair_couplings_kHz
from magloc_core.physics.spins import resonant_tau_ns
from magloc_core.physics.values import Trials, Values
from magloc_core.solve.inference.fit import Fit

_RIVALS = 4  # only the likeliest solutions are compared, for speed
_DIRECTIONS = 400  # over the whole sphere, about 10° apart
_SHIFTS_DEG = (0, 45, 90, 135)  # a further 180° would only swap GHZ and singlet
_SAFETY = 1.05  # the factor by which an advised field must clear each limit; chosen by trial
_DIRECTION_STEP_DEG = 10  # between the directions; the advised angles are rounded as for this error


class _Option(NamedTuple):
    sigmas: float  # how far apart the solutions' predictions lie, in errors
    direction: int  # an index into the usable directions
    what: str
    expected: str


def parting_advice(fit: Fit, measurements: Measurements) -> str:
    """Which measurement to make: the pair's coupling or a coherence under oil, and in which field.

    The fields have the first field's strength, and lie within the plan's greatest tilt from it. Of
    the usable ones, and of all measurements, it takes that with the largest

        min_k |y_k − y_0| / σ

    Here y_0 is the best solution's prediction, and y_k is a rival's. For the coupling, σ is the
    first field's stated error of it. For a coherence it is √(one shot's variance at y_0 / the
    readout's shots). The coherences are those of `_choices`, and are tried only if there is a
    surface. If no field is usable, the advice is to widen the magnet's reach.
    """
    problem = fit.problem
    experiment = problem.experiment
    directions = even_directions(_DIRECTIONS)
    conditions = trial_conditions(experiment, directions, safety=_SAFETY)
    # A field must allow a row on one qubit alone. The row's other settings do not enter that test.
    local_row = Settings.of(field=1, coherence=Q1, pulses=2, tau_ns=1.0)
    is_usable = conditions.allow(np.arange(_DIRECTIONS), local_row)
    is_usable &= directions @ experiment.field_directions[0] >= np.cos(
        np.radians(experiment.plan.max_tilt_deg)
    )
    if not is_usable.any():
        return "Allow the magnet a wider reach: no usable field is left to measure in."
    directions = directions[is_usable]
    usable_indices = np.flatnonzero(is_usable)
    rivals = [problem.experiment_at(solution.theta) for solution in fit.solutions[:_RIVALS]]
    # Each direction is tried in place of the first field's, whose index is 0.
    trials: Trials = {("fields", 0, "direction"): directions.T}
    tried = [Values(rival).trying(trials) for rival in rivals]
    # The axes are (rivals, directions), and the unit is kHz.
    couplings = np.array(
        [pair_couplings_kHz(sensor_of(v, [0]), qubit_positions_nm(v))[0] for v in tried]
    )
    gaps = _least_gaps(couplings) / experiment.fields[0].pair_coupling_err_kHz
    best = int(gaps.argmax())
    expected = " or ".join(f"{value:.0f}" for value in couplings[:, best])
    options = [_Option(gaps[best], best, "the pair's coupling", f"{expected} kHz")]
    if experiment.surface is not None:
        choices = _choices(experiment, measurements)
        models = (
            ForwardModel(r, Rows.of_coherences(choices), dict.fromkeys(trials)) for r in rivals
        )
        values = np.array([model.predict(trials) for model in models])  # (rivals, fields, rows)
        light = Light.of(experiment, conditions.contrast[usable_indices[:, None]])
        variance = shot_variance(experiment.readout, choices, values[0], light)
        gaps = _least_gaps(values) / np.sqrt(variance / experiment.readout.shots)
        best, row = map(int, np.unravel_index(gaps.argmax(), gaps.shape))
        what = (
            f"the {COHERENCE_LABELS[COHERENCES[choices.coherence[row]]]} coherence "
            f"({choices.pulses[row]} pulses, φ = {choices.shift_deg[row]:g}°)"
        )
        expected = " or ".join(f"{value:.2f}" for value in values[:, best, row])
        options.append(_Option(gaps[best, row], best, what, expected))
    chosen = max(options)
    polar, azimuth = (
        rounded_to(angle, _DIRECTION_STEP_DEG) for angle in to_angles(directions[chosen.direction])
    )
    return (
        f"Measure {chosen.what} in a field at θ = {polar}°, azimuth {azimuth}°. "
        f"The solutions predict {chosen.expected}, {short(chosen.sigmas, 2)} errors apart."
    )


def _least_gaps(predictions: Array) -> Array:
    """Between the first rival and the nearest other."""
    return np.abs(predictions[1:] - predictions[0]).min(axis=0)


def _choices(experiment: Experiment, measurements: Measurements) -> Settings:
    """GHZ and singlet on resonance, at each shift, with up to eight of the data's pulse counts."""
    used = np.unique(settings_in(measurements).pulses)
    pulses = used[:: 1 + len(used) // 8] if len(used) else np.array([8, 16, 32, 64])
    codes = np.repeat([GHZ, SINGLET], len(_SHIFTS_DEG))[:, None]
    shifts_deg = np.tile(_SHIFTS_DEG, 2)[:, None]
    return Settings.of(1, codes, pulses, resonant_tau_ns(experiment)[0], shifts_deg)
