"""A field near a given one in which the protocol's rows are quiet, and tell most.

The landscape is rugged, so the search is by sieve: many fields with one NV at a time and no
errors, and then the catalogues of the best few.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from magloc_core.model.basics import Array, InputError, Progress, no_progress, stream
from magloc_core.model.experiment import MAX_FIELDS, Experiment
from magloc_core.model.geometry import as_vector, normal_pair, unit
from magloc_core.model.measurements import GHZ, Q1, Settings, as_if_perfect
from magloc_core.model.setup import Field
from magloc_core.physics.conditions import FieldConditions, field_conditions
from magloc_core.physics.spins import resonant_tau_ns
from magloc_core.planning.electron_fields import nearest_usable_field
from magloc_core.pulses.catalogue import KINDS, counts_up_to, on_resonance
from magloc_core.pulses.efficiency import efficiencies
from magloc_core.pulses.pair import level_couplings_MHz, qubit_coupling_MHz, spectrum_of
from magloc_core.pulses.programmer import Programmer
from magloc_core.pulses.train_estimates import TrainEstimator

_NO_USABLE_FIELD = "no field within the magnet's range and reach leaves both NVs usable"
_NUDGE = 0.005  # in radians
_USUAL_RANGE = 0.2
_REACHES_DEG = (4.0, 12.0)  # the second only if the first holds no field with all rows quiet
_SAFETY = 1.02
_MOST_SIEVED_PULSES = 256
_STEPS_TRIED = np.array([-4, -2, -1, 0, 1, 2, 4])  # of the clock, from the resonance
_LAG_SHARES = np.array([0, 0.25, -0.25])
_FLOOR = 0.01  # of the best row's worth, so that a row that the source leaves dark counts little
_BLOCK = 50
_NEAR_DEG, _MAGNET_SPREAD = 1.5, 0.025
_ASKED = {1: 20, 2: 60, 3: 24}  # fields that are sieved for a run, as in _EFFORT
#: Fields in each of the two sieves, by the number of the nitrogen's states. ¹⁵N is quiet less
#: often, and quicker to play.
_EFFORT = {1: (90, 6), 2: (360, 15), 3: (90, 6)}


@dataclass(frozen=True)
class Found:
    field: Field
    worth: float  # the rows' geometric mean of information a second
    quiet_rows: int  # of the protocol's six


def strength_range_mT(experiment: Experiment, field: Field) -> tuple[float, float]:
    own = field.strength_mT * (1 - _USUAL_RANGE), field.strength_mT * (1 + _USUAL_RANGE)
    low, high = experiment.plan.field_range_mT or own
    return low, high


def quiet_fields_near(
    experiment: Experiment,
    field: Field,
    first: Array | None,
    progress: Progress = no_progress,
    hasty: bool = False,
) -> list[Found]:
    """The best few, best first, within the plan's strengths and its reach of the direction `first`.

    The experiment needs its expected source. The field itself is among them if its strength is
    allowed, and is the only one if none is usable.
    """
    if experiment.seeks_electron:
        usable = nearest_usable_field(
            experiment, field, first, strength_range_mT(experiment, field)
        )
        return [Found(usable, 1.0, len(KINDS)) if usable else Found(field, 0.0, 0)]
    states = max(each.nuclear_states for each in _programmer(experiment, field).pair.spectra)
    (many, few), rng = _EFFORT[states], stream(8)
    many, few = (many // 3, few // 3) if hasty else (many, few)
    low, high = strength_range_mT(experiment, field)
    found = [_judged(experiment, field)] if low <= field.strength_mT <= high else []
    for reach_deg in _REACHES_DEG:
        fields = _candidates(experiment, field, first, reach_deg, many, rng)
        worths = [np.zeros(0)]
        for start in range(0, len(fields), _BLOCK):
            progress(0.4 * start / len(fields))
            worths.append(_sieved(experiment, fields[start : start + _BLOCK]))
        for done, index in enumerate(np.argsort(-np.concatenate(worths))[:few].tolist()):
            progress(0.4 + 0.6 * done / few)
            found.append(_judged(experiment, fields[index]))
        if any(each.quiet_rows == len(KINDS) for each in found):
            break
    most = max((each.quiet_rows for each in found), default=0)
    found = [each for each in found if each.quiet_rows == most > 0]
    return sorted(found, key=lambda each: -each.worth) or [Found(field, 0.0, 0)]


def field_to_ask_for(
    experiment: Experiment,
    near: Field,
    first: Array,
    *,
    is_exact: bool,
    attempt: int,
    progress: Progress,
) -> Field:
    """Within the plan's limits. A magnet that is not exact lands beside the field that is asked
    for, so then it is drawn from the good ranges of strength, and not the best single one."""
    if experiment.seeks_electron:
        nudge = stream(9, attempt).normal(0, _NUDGE * bool(attempt), 3)  # so that no field repeats
        near = dataclasses.replace(near, direction=as_vector(unit(near.direction) + nudge))
        usable = nearest_usable_field(experiment, near, first, strength_range_mT(experiment, near))
        if usable is None:
            raise InputError(_NO_USABLE_FIELD)
        return usable
    rng, states = (
        stream(9, attempt),
        max(s.nuclear_states for s in _programmer(experiment, near).pair.spectra),
    )
    fields = []
    for reach_deg in (_NEAR_DEG, *_REACHES_DEG, 90.0):
        if fields := _candidates(experiment, near, first, reach_deg, _ASKED[states], rng, True):
            break
    if not fields:
        raise InputError(_NO_USABLE_FIELD)
    progress(0.7)
    worths = np.log(_sieved(experiment, fields))
    if not is_exact:
        sizes = np.log([field.strength_mT for field in fields])
        kernel = np.exp(-(((sizes[:, None] - sizes) / _MAGNET_SPREAD) ** 2) / 2)
        # A lone field's luck counts for little, as if it had a typical neighbour.
        worths = (kernel @ worths + np.median(worths)) / (kernel.sum(axis=1) + 1)
        worths += rng.gumbel(size=len(worths)) / 3  # so that several tries cover the good ranges
    return fields[int(worths.argmax())]


def _programmer(experiment: Experiment, field: Field) -> Programmer:
    return Programmer.of(experiment.with_fields([field]), 0)


def _candidates(
    experiment: Experiment,
    field: Field,
    first: Array | None,
    reach_deg: float,
    count: int,
    rng: np.random.Generator,
    is_strict: bool = False,
) -> list[Field]:
    """Usable ones. Each has its resonance on a step of the clock, if the range allows.
    Unless `is_strict`, a field that is out of reach may stay as far out."""
    (low, high), centre, tries = (
        strength_range_mT(experiment, field),
        unit(field.direction),
        4 * count,
    )
    tilts = (
        np.radians(reach_deg) * np.sqrt(rng.random(tries)) * np.exp(2j * np.pi * rng.random(tries))
    )
    directions = np.round(
        unit(centre + np.column_stack([tilts.real, tilts.imag]) @ normal_pair(centre)), 4
    )
    spread = (rng.random() + np.arange(tries) * (np.sqrt(5) - 1) / 2) % 1
    steps_mT = resonant_tau_ns(experiment.with_fields([field]))[0] * field.strength_mT
    steps_mT /= experiment.readout.clock_step_ns
    strengths_mT = steps_mT / np.maximum(np.rint(steps_mT / (low * (high / low) ** spread)), 1)
    strengths_mT = np.clip(strengths_mT.round(5), low, high)
    is_usable = np.ones(tries, bool)
    if first is not None:
        least = np.cos(np.radians(max(experiment.plan.max_tilt_deg, 0.01)))
        least = least if is_strict else min(least, centre @ first)
        is_usable = unit(directions) @ first >= least
    for rows in np.array_split(np.arange(tries), 1 + tries // MAX_FIELDS):
        conditions = FieldConditions(
            experiment.qubits,
            unit(directions[rows]),
            strengths_mT[rows],
            experiment.readout.pulse_length_ns,
            _SAFETY,
        )
        is_usable[rows] &= conditions.allow(np.arange(len(rows)), Settings.of(1, Q1, 2, 1.0))
    # A coupling that was measured in one field does not hold in another.
    coupling_kHz = field.pair_coupling_kHz if experiment.fits_displacement else None
    return [
        dataclasses.replace(
            field,
            direction=as_vector(directions[k] + 0.0),
            strength_mT=strengths_mT[k],
            pair_coupling_kHz=coupling_kHz,
        )
        for k in np.flatnonzero(is_usable)[:count]
    ]


def _worths(efficiency: Array) -> Array:
    """From each row's best efficiency, (..., rows)."""
    floor = _FLOOR * efficiency.max(axis=-1, keepdims=True) + 1e-300
    return np.exp(np.log(efficiency + floor).mean(axis=-1))


def _sieved(experiment: Experiment, fields: list[Field]) -> Array:
    placed, programmer = experiment.with_fields(fields), _programmer(experiment, fields[0])
    pair, pulser = programmer.pair, programmer.pulser
    vectors_mT = np.array([field.vector_mT for field in fields])
    first, second = (spectrum_of(centre, vectors_mT, pair.antenna) for centre in pair.centres)
    counts = counts_up_to(min(experiment.plan.max_pulses, _MOST_SIEVED_PULSES))
    resonant_ns = resonant_tau_ns(placed)[:, None]
    spacings_ns = pulser.step_ns * np.maximum(
        np.rint(resonant_ns / pulser.step_ns) + _STEPS_TRIED, 1
    )
    estimators = [
        TrainEstimator(a, b, pulser, programmer.doubts)
        for a, b in ((first, second), (second, first))
    ]
    lags_ns = spacings_ns[..., None] * _LAG_SHARES
    a, b = (
        np.maximum(estimator.backgrounds(spacings_ns, counts, lags_ns), 0)
        * np.exp(-4 * estimator.crosstalk[:, None] * counts)[:, None, :, None]
        for estimator in estimators
    )
    kinds = [a[..., 0], b[..., 0], *[a[..., 0] * b[..., 0]] * 2, *[a[..., 1] * b[..., 2]] * 2]
    # Only a background very near 1 promises that the response is kept too.
    merit = np.stack(kinds, axis=1) ** 4 * on_resonance(spacings_ns, counts, resonant_ns)[:, None]
    codes, is_shifted = np.array(KINDS).T[..., None]
    numbers = 1 + np.arange(len(fields))[:, None, None]
    settings = Settings.of(numbers, codes, counts, resonant_ns[..., None], 90 * is_shifted)
    played, is_gated = as_if_perfect(len(settings)), settings.coherence >= GHZ
    coupling_MHz = np.full(len(fields), abs(pair.coupling_MHz))
    if pair.offset_nm is not None:
        coupling_MHz = np.abs(
            qubit_coupling_MHz(level_couplings_MHz(first, second, pair.offset_nm))
        )
    played["branches"] = np.where(is_gated, 8, 2)
    played["gate_ns"] = is_gated * (4000 + 600 / np.maximum(coupling_MHz, 1e-4))[settings.field - 1]
    ideal = efficiencies(placed, dataclasses.replace(settings, played=played))
    return _worths((ideal.reshape(len(fields), len(KINDS), -1) * merit.max(axis=2)).max(axis=2))


def _judged(experiment: Experiment, field: Field) -> Found:
    placed, catalogue = experiment.with_fields([field]), _programmer(experiment, field).catalogue
    allowed = field_conditions(placed).allow(catalogue.settings.field - 1, catalogue.settings)
    is_usable = (catalogue.is_quiet & allowed).reshape(len(KINDS), -1)
    best = (efficiencies(placed, catalogue.settings).reshape(is_usable.shape) * is_usable).max(
        axis=1
    )
    return Found(field, float(_worths(best)), int(np.count_nonzero(is_usable.any(axis=1))))
