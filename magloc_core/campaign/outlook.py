"""How long a whole run will take, without running it.

Three times follow from the model, each for the best rows in any field within the magnet's reach:

    measuring   the Cramér–Rao time to the target, with every uncertain value as a parameter
    noticing    the time in which the source's signal equals its shot noise
    visiting    one new field's turn, lines and calibrations

A real run is slower than the first, since it must find the source and quiet fields, and come back
to them. Its time is taken as a weighted sum of the three. The weights come from simulated runs.
"""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from magloc_core.campaign.coupling import estimated_settings
from magloc_core.campaign.drives import rabi_shots
from magloc_core.campaign.fields import DRIVE_ERROR
from magloc_core.campaign.upkeep import COUPLING_AIM, LONGEST_COUPLING_S, LONGEST_DRIVES_S
from magloc_core.model.basics import Array
from magloc_core.model.experiment import QUBIT_2_POSITION, Experiment
from magloc_core.model.field import Field
from magloc_core.model.geometry import as_vector, even_directions, normal_pair
from magloc_core.model.measurements import Q1, Settings
from magloc_core.model.pulse_shapes import PULSE_SHAPES
from magloc_core.physics.conditions import field_conditions, is_in_axes_plane, trial_conditions
from magloc_core.physics.light import Light
from magloc_core.planning.electron_fields import best_strengths_mT
from magloc_core.planning.field_search import strength_range_mT
from magloc_core.planning.next_step.allocation import Design, Options
from magloc_core.planning.next_step.belief import Belief
from magloc_core.planning.next_step.forecasts import Forecast, in_directions
from magloc_core.planning.protocol_design import prior_information
from magloc_core.pulses.catalogue import counts_up_to
from magloc_core.pulses.programmer import Programmer
from magloc_core.simulation.lines import with_simulated_lines
from magloc_core.solve.inference.parameters import parameters_of
from magloc_core.solve.pair_scale import with_free_scale

_DIRECTIONS = 40  # over the magnet's reach, which puts them some 15° apart
_FIELDS_IN_USE = 5  # by a usual run; each adds a pair coupling, which helps to place qubit 2
_WEAK_FIELD = 1.2  # times the weakest one allowed: runs favour those, since they keep the contrast
_STEP = 1e-5  # of a difference quotient, in errors of the prior
_POSITION_PRIOR_NM = 5.0  # wide beside any target, and it keeps the covariance finite
_FAR_NM = 1e4  # where a source is not heard
_GATE_NS, _GATE_PERIODS = 4000.0, 0.6  # a usual gate lasts the first, and so many times 1/J
_FAINT_S = 10.0  # a position takes some 10⁴ times the noticing time, which is then over a day
_LONGEST_S = 3e9  # a century, beyond which a time says nothing


class _Weights(NamedTuple):
    measuring: float
    noticing: float
    visiting: float


#: For one electron, and for nuclei by the NVs' nitrogen. ¹⁵N leaves fewer quiet settings.
_WEIGHTS = {
    "electron": _Weights(measuring=2.2, noticing=7000, visiting=5.5),
    "14N": _Weights(measuring=2.0, noticing=2000, visiting=8),
    "15N": _Weights(measuring=2.6, noticing=2000, visiting=11),
}
_SQUARE_PULSES_COST = 3.5  # for nuclei, since they leave far fewer quiet settings than Hann pulses


@dataclass(frozen=True)
class Outlook:
    """Each time is in seconds of the lab, and infinite if no time will do."""

    run_s: float  # to the target
    measuring_s: float
    noticing_s: float
    visiting_s: float
    best_nm: float  # the error after the plan's lab time
    floor_nm: float  # and after any time
    has_fields: bool = True  # whether any field within the magnet's limits is usable
    is_set_by_visits: bool = False  # whether they take most of the run

    @property
    def is_faint(self) -> bool:
        return self.noticing_s > _FAINT_S


_NO_FIELDS = Outlook(np.inf, np.inf, np.inf, np.inf, np.inf, np.inf, has_fields=False)


@np.errstate(all="ignore")
def outlook_of(experiment: Experiment, position_nm: Array) -> Outlook:
    """For a source at that place, on NVs that are as the experiment states them."""
    plan, experiment = experiment.plan, experiment.for_planning()
    directions, strengths_mT = _usable_fields(experiment)
    if not len(directions):
        return _NO_FIELDS
    spread = np.unique(np.linspace(0, len(directions) - 1, _FIELDS_IN_USE).astype(int))
    fields = [Field(as_vector(directions[k]), float(strengths_mT[k])) for k in spread]
    experiment, visiting_s, gate_ns = _as_calibrated(experiment.with_fields(fields))
    belief, counts = _prior_about(experiment, position_nm), counts_up_to(plan.max_pulses)

    def forecast_for(belief: Belief) -> Forecast:
        return in_directions(belief, directions, counts, Light.of(experiment), gate_ns)

    forecast, design = forecast_for(belief), Design.linear(belief, _STEP)
    if not len(options := design.options(forecast, 0)):
        return _NO_FIELDS
    far_away = belief.theta[:1].copy()
    far_away[0, 2] = _FAR_NM
    unheard = forecast_for(dataclasses.replace(belief, theta=far_away)).value[..., 0]
    rates = (forecast.value[..., 0] - unheard) ** 2 / forecast.variance_s
    noticing_s = float(1 / rates[forecast.is_usable].max())

    weights = _weights_of(experiment)
    fixed_s = weights.noticing * noticing_s + weights.visiting * visiting_s
    measuring_s = _seconds_to(design, options, plan.target_nm, 3600 * plan.hours)
    affordable_s = max(3600 * plan.hours - fixed_s, 1e-3) / weights.measuring
    best_nm, floor_nm = (
        float(np.sqrt(design.allocate(options, seconds).variance_nm2))
        for seconds in (affordable_s, _LONGEST_S)
    )
    run_s = fixed_s + weights.measuring * measuring_s
    floor_nm, is_set_by_visits = min(floor_nm, best_nm), weights.visiting * visiting_s > run_s / 2
    return Outlook(
        run_s, measuring_s, noticing_s, visiting_s, best_nm, floor_nm, True, is_set_by_visits
    )


def _weights_of(experiment: Experiment) -> _Weights:
    if experiment.seeks_electron:
        return _WEIGHTS["electron"]
    weights = _WEIGHTS["15N" if any(q.nitrogen == "15N" for q in experiment.qubits) else "14N"]
    cost = _SQUARE_PULSES_COST if PULSE_SHAPES[experiment.control.shape].is_flat else 1
    return _Weights(*(cost * each for each in weights))


def _usable_fields(experiment: Experiment) -> tuple[Array, Array]:
    """Their directions (fields, 3), and their strengths in mT."""
    first = experiment.field_directions[0]
    directions = even_directions(_DIRECTIONS, max(experiment.plan.max_tilt_deg - 1, 0.1))
    directions = directions @ np.vstack([normal_pair(first), first])
    low_mT, high_mT = strength_range_mT(experiment, experiment.fields[0])
    if experiment.seeks_electron:
        strengths_mT = best_strengths_mT(experiment, directions, (low_mT, high_mT))
        is_usable = np.isfinite(strengths_mT)
    else:
        strengths_mT = np.full(len(directions), min(_WEAK_FIELD * low_mT, high_mT))
        conditions = trial_conditions(experiment, directions, strengths_mT=strengths_mT)
        is_usable = conditions.allow(np.arange(len(directions)), Settings.of(1, Q1, 2, 1.0))
        is_usable &= ~is_in_axes_plane(experiment, directions)
    return directions[is_usable], strengths_mT[is_usable]


def _as_calibrated(experiment: Experiment) -> tuple[Experiment, float, float]:
    """With the lines and couplings that a run would measure in its fields. Also the seconds that
    one such field costs, and a gate's length in ns."""
    plan, readout = experiment.plan, experiment.readout
    fields, times_s, couplings_MHz = [], [], []
    lined = with_simulated_lines(experiment, range(len(experiment.fields)), None)
    for index, field in enumerate(lined.fields):
        light = Light.of(experiment, field_conditions(experiment).contrast[index])
        programmer = Programmer.of(experiment, index)
        shots = sum(rabi_shots(light, qubit, DRIVE_ERROR) for qubit in (0, 1))
        seconds = min(shots * 1e-6 * readout.overhead_us, LONGEST_DRIVES_S)
        setting = None
        if QUBIT_2_POSITION in experiment.uncertainties and not experiment.seeks_electron:
            setting = next(iter(estimated_settings(programmer, light)), None)
        if setting is None:
            field = dataclasses.replace(field, pair_coupling_kHz=None)
        else:
            coupling_s = min(setting.variance_s / COUPLING_AIM**2, LONGEST_COUPLING_S)
            error_kHz = np.sqrt(setting.variance_s / coupling_s) * (field.pair_coupling_kHz or 1)
            field = dataclasses.replace(field, pair_coupling_err_kHz=float(error_kHz))
            seconds += coupling_s
        fields.append(field)
        times_s.append(plan.turn_s + plan.lines_s + seconds)
        couplings_MHz.append(abs(programmer.pair.coupling_MHz))
    calibrated = dataclasses.replace(lined, fields=tuple(fields))
    if not experiment.seeks_electron:
        calibrated = with_free_scale(calibrated)
    gate_ns = _GATE_NS + 1e3 * _GATE_PERIODS / max(float(np.median(couplings_MHz)), 1e-4)
    return calibrated, float(np.mean(times_s)), gate_ns


def _prior_about(experiment: Experiment, position_nm: Array) -> Belief:
    """The stated values, and one small step along each principal axis of their prior. The fields
    are left out, once their lines and couplings have told what they can about the pair."""
    whole = parameters_of(experiment, is_limited=False)
    information = prior_information(experiment, whole)
    places = whole.indices(whole.position_keys)
    information[places, places] += _POSITION_PRIOR_NM**-2
    information += np.diag(np.where(np.diag(information) > 0, 0, whole.scale**-2.0))
    keys = [key for key, each in whole.parameters.items() if each.path[0] != "fields"]
    own, table = whole.indices(keys), whole.only(keys)
    variances, axes = np.linalg.eigh(np.linalg.inv(information)[np.ix_(own, own)])
    expected = table.stated(experiment)
    expected[:3] = position_nm
    steps = _STEP * (axes * np.sqrt(variances.clip(0))).T
    return Belief(experiment, table, np.vstack([expected, expected + steps]))


def _seconds_to(design: Design, options: Options, target_nm: float, about_s: float) -> float:
    """The best split depends on the time, so the two are found in turns."""
    for _ in range(4):
        seconds = design.seconds_to(design.allocate(options, about_s), target_nm**2)
        if 0.5 < seconds / about_s < 2 or about_s >= _LONGEST_S:
            break
        about_s = min(seconds, 1e3 * about_s, _LONGEST_S)
    return seconds if seconds < _LONGEST_S else np.inf
