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
from magloc_core.model.pulse_shapes import PULSE_SHAPES
from magloc_core.physics.conditions import field_conditions, is_in_axes_plane, trial_conditions
from magloc_core.physics.light import Light
from magloc_core.planning.directions import allows_local_rows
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
_STATED = 0  # the sample of `_prior_about` that has the stated values, with no step
_POSITION_PRIOR_NM = 5.0  # wide beside any target, and it keeps the covariance finite
_FAR_NM = 1e4  # where a source is not heard
#: A usual gate lasts _GATE_NS + _GATE_PERIODS / J.
_GATE_NS = 4000.0
_GATE_PERIODS = 0.6
_LEAST_COUPLING_MHZ = 1e-4  # keeps that length finite
_LEAST_AFFORDABLE_S = 1e-3  # keeps the time to share out positive, if the fixed times take all
_TILT_MARGIN_DEG = 1  # by which the directions stay inside the magnet's reach
_LEAST_TILT_DEG = 0.1  # keeps the directions distinct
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
    """For a source at that place, on NVs that are as the experiment states them.

    Up to _FIELDS_IN_USE of the usable fields, at even steps through their list, count as
    calibrated. That gives the prior and the visiting time. Rows may be measured in all usable
    directions. With the weights of `_weights_of`, and the plan's lab time,

        fixed_s = weight × noticing_s + weight × visiting_s
        run_s = fixed_s + weight × measuring_s
        affordable_s = (lab time − fixed_s) / the weight of measuring

    `best_nm` is the position's error √(σx² + σy² + σz²) with affordable_s shared out over the rows
    in the best way. `floor_nm` is the same for _LONGEST_S, but at most `best_nm`. The visits set
    the time if their term is more than half of run_s. With no usable field or row, the result is
    _NO_FIELDS.
    """
    plan = experiment.plan
    lab_s = 3600 * plan.hours
    experiment = experiment.for_planning()
    directions, strengths_mT = _usable_fields(experiment)
    if not len(directions):
        return _NO_FIELDS
    in_use = np.unique(np.linspace(0, len(directions) - 1, _FIELDS_IN_USE).astype(int))
    fields = [Field(as_vector(directions[k]), float(strengths_mT[k])) for k in in_use]
    experiment, visiting_s, gate_ns = _as_calibrated(experiment.with_fields(fields))
    belief = _prior_about(experiment, position_nm)
    counts = counts_up_to(plan.max_pulses)

    def forecast_for(belief: Belief) -> Forecast:
        # It needs no strengths. For nuclei it takes the first field's, which all of them share,
        # and for an electron it finds each direction's best one itself.
        return in_directions(belief, directions, counts, Light.of(experiment), gate_ns)

    forecast = forecast_for(belief)
    design = Design.linear(belief, _STEP)
    if not len(options := design.options(forecast, first_field=0)):
        return _NO_FIELDS
    noticing_s = _noticing_s(forecast, forecast_for(_with_source_far_away(belief)))

    weights = _weights_of(experiment)
    fixed_s = weights.noticing * noticing_s + weights.visiting * visiting_s
    measuring_s = _seconds_to(design, options, plan.target_nm, lab_s)
    run_s = fixed_s + weights.measuring * measuring_s
    affordable_s = max(lab_s - fixed_s, _LEAST_AFFORDABLE_S) / weights.measuring
    best_nm, floor_nm = (
        float(np.sqrt(design.allocate(options, seconds).variance_nm2))
        for seconds in (affordable_s, _LONGEST_S)
    )
    return Outlook(
        run_s=run_s,
        measuring_s=measuring_s,
        noticing_s=noticing_s,
        visiting_s=visiting_s,
        best_nm=best_nm,
        floor_nm=min(floor_nm, best_nm),
        is_set_by_visits=weights.visiting * visiting_s > run_s / 2,
    )


def _with_source_far_away(belief: Belief) -> Belief:
    """One sample: the stated values, but with the source at z = _FAR_NM."""
    theta = belief.theta[_STATED].copy()
    first_source, *_ = belief.table.position_keys
    _, _, z = belief.table.indices([first_source])
    theta[z] = _FAR_NM
    return dataclasses.replace(belief, theta=theta[None])


def _noticing_s(heard: Forecast, unheard: Forecast) -> float:
    """The least of variance_s / (W − W₀)² over the usable rows of all fields.

    A row reads W with the source at its place, and W₀ with the source far away.
    """
    signal = heard.value[..., _STATED] - unheard.value[..., _STATED]
    rates_per_s = signal**2 / heard.variance_s
    return float(1 / rates_per_s[heard.is_usable].max())


def _weights_of(experiment: Experiment) -> _Weights:
    if experiment.seeks_electron:
        return _WEIGHTS["electron"]
    weights = _WEIGHTS["15N" if any(q.nitrogen == "15N" for q in experiment.qubits) else "14N"]
    cost = _SQUARE_PULSES_COST if PULSE_SHAPES[experiment.control.shape].is_flat else 1
    return _Weights(*(cost * each for each in weights))


def _usable_fields(experiment: Experiment) -> tuple[Array, Array]:
    """The unit directions (fields, 3) and the strengths in mT of the fields that a run could use.

    _DIRECTIONS are spread evenly over a cap about the first field, whose half angle is the plan's
    largest tilt less _TILT_MARGIN_DEG. For an electron each takes its `best_strengths_mT`, and is
    usable if it has one. For nuclei all take _WEAK_FIELD times the weakest strength allowed, or the
    strongest if that is less. A field is then usable if it allows rows on one qubit, and is not
    near the plane of the NVs' axes.
    """
    first = experiment.field_directions[0]
    reach_deg = max(experiment.plan.max_tilt_deg - _TILT_MARGIN_DEG, _LEAST_TILT_DEG)
    about_z = even_directions(_DIRECTIONS, reach_deg)
    directions = about_z @ np.vstack([normal_pair(first), first])
    low_mT, high_mT = strength_range_mT(experiment, experiment.fields[0])
    if experiment.seeks_electron:
        strengths_mT = best_strengths_mT(experiment, directions, (low_mT, high_mT))
        is_usable = np.isfinite(strengths_mT)
    else:
        strengths_mT = np.full(len(directions), min(_WEAK_FIELD * low_mT, high_mT))
        conditions = trial_conditions(experiment, directions, strengths_mT=strengths_mT)
        is_usable = allows_local_rows(conditions) & ~is_in_axes_plane(experiment, directions)
    return directions[is_usable], strengths_mT[is_usable]


def _as_calibrated(experiment: Experiment) -> tuple[Experiment, float, float]:
    """The experiment as a run would calibrate it, the mean seconds a field costs, and a gate's ns.

    Every field gets its lines, with no noise. It costs the plan's times for a turn and for the
    lines, and

        for the drives     the shots that reach DRIVE_ERROR × the readout's overhead
        for the coupling   t = variance_s / COUPLING_AIM², with the quickest `estimated_settings`

    Those two are at most LONGEST_DRIVES_S and LONGEST_COUPLING_S. The coupling J then has the error
    J √(variance_s / t), where a J of 0 counts as 1 kHz. It is measured only for nuclei, if qubit
    2's position is uncertain and some train can do it. Otherwise the field has no measured
    coupling.

    For nuclei the pair's scale becomes uncertain too. The gate lasts _GATE_NS + _GATE_PERIODS / J,
    with the median |J| of the fields.
    """
    plan = experiment.plan
    overhead_s = 1e-6 * experiment.readout.overhead_us
    fields, times_s, couplings_MHz = [], [], []
    lined = with_simulated_lines(experiment, range(len(experiment.fields)), rng=None)
    for index, field in enumerate(lined.fields):
        light = Light.of(experiment, field_conditions(experiment).contrast[index])
        programmer = Programmer.of(experiment, index)
        shots = sum(rabi_shots(light, qubit, DRIVE_ERROR) for qubit in (0, 1))
        seconds = min(shots * overhead_s, LONGEST_DRIVES_S)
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
    median_MHz = max(float(np.median(couplings_MHz)), _LEAST_COUPLING_MHZ)
    gate_ns = _GATE_NS + 1e3 * _GATE_PERIODS / median_MHz
    return calibrated, float(np.mean(times_s)), gate_ns


def _prior_about(experiment: Experiment, position_nm: Array) -> Belief:
    """The stated values, and one small step along each principal axis of their prior.

    The prior's information is `prior_information`, plus 1/_POSITION_PRIOR_NM² on each coordinate of
    a source. A parameter that still has none gets 1/scale², with its step scale. The inverse is the
    covariance. The fields' parameters are dropped from that, which marginalises them, so their
    lines and couplings have still told what they can about the pair.

    Sample 0 has the stated values, with the first source at `position_nm`. Sample k + 1 lies _STEP
    standard deviations from it along the kth eigenvector of the covariance, as `Design.linear`
    expects.
    """
    whole = parameters_of(experiment, is_limited=False)
    information = prior_information(experiment, whole)
    places = whole.indices(whole.position_keys)
    information[places, places] += _POSITION_PRIOR_NM**-2
    information += np.diag(np.where(np.diag(information) > 0, 0, whole.scale**-2.0))
    keys = [key for key, each in whole.parameters.items() if each.path[0] != "fields"]
    kept = whole.indices(keys)
    table = whole.only(keys)
    variances, axes = np.linalg.eigh(np.linalg.inv(information)[np.ix_(kept, kept)])
    expected = table.stated(experiment)
    first_source, *_ = table.position_keys
    expected[table.indices([first_source])] = position_nm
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
