"""A field near a given one in which the protocol's rows are quiet, and tell most.

A row is quiet if the nitrogen and real pulses leave it its coherence and its response. That changes
abruptly with the field, so the search is random, and has two stages. Many fields get a quick
estimate, with one NV at a time and no errors of the bench. The best few get their full catalogues.
"""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from magloc_core.model.basics import Array, InputError, Progress, no_progress, stream
from magloc_core.model.experiment import Experiment
from magloc_core.model.field import Field
from magloc_core.model.geometry import as_vector, normal_pair, unit
from magloc_core.model.measurements import GHZ, Settings
from magloc_core.physics.conditions import (
    MOST_UNTABULATED_FIELDS,
    FieldConditions,
    field_conditions,
)
from magloc_core.physics.spins import resonant_tau_ns
from magloc_core.planning.directions import (
    DIRECTION_DECIMALS,
    allows_local_rows,
    least_cosine_in_reach,
)
from magloc_core.planning.electron_fields import nearest_usable_field
from magloc_core.planning.perfect_rows import perfectly_played, rows_of_each_kind
from magloc_core.pulses.catalogue import CROSSTALK_MARGIN, KINDS, counts_up_to, on_resonance
from magloc_core.pulses.efficiency import efficiencies
from magloc_core.pulses.pair import (
    Pair,
    Spectrum,
    level_couplings_MHz,
    qubit_coupling_MHz,
    spectrum_of,
)
from magloc_core.pulses.programmer import Programmer
from magloc_core.pulses.train_estimates import TrainEstimator

_NO_USABLE_FIELD = "no field within the magnet's range and reach leaves both NVs usable"
_SEARCH_SEED = 8
_ASKING_SEED = 9
_NUDGE = 0.005  # in radians; it keeps a later attempt from asking for the same field again
_USUAL_RANGE = 0.2  # of a field's strength, either way, if the plan states no range
_NEAR_DEG = 1.5  # a run looks this near first, since it chose the direction for what it tells
_REACHES_DEG = (4.0, 12.0)  # the second only if the first holds no field with all rows quiet
_LAST_REACH_DEG = 90.0  # a run's last resort, if the nearer cones hold no usable field at all
_SAFETY = 1.02  # a field must clear each limit by this factor
_DRAWS_A_FIELD = 4  # so many are drawn for each one that is wanted, since some are unusable
_HASTE = 3  # a hasty search tries so many times fewer fields
_BLOCK = 50  # fields that are estimated between two reports of progress
_FIRST_STAGE_SHARE = 0.4  # of the progress that is reported
_GOLDEN_STEP = (np.sqrt(5) - 1) / 2  # its multiples modulo 1 are evenly spread, however many
_STRENGTH_DECIMALS = 5  # in mT; rounding to 10 nT hardly moves a resonance off the clock

#: The quick estimate tries these settings in each field. More would make it truer, and slower.
_MOST_ESTIMATED_PULSES = 256
_STEPS_TRIED = np.array([-4, -2, -1, 0, 1, 2, 4])  # of the clock, from the resonance
_LAG_SHARES = np.array([0, 0.25, -0.25])  # of τ: a train that is centred, late or early
_BACKGROUND_POWER = 4  # not 2, since only a background very near 1 promises a kept response too
_GATE_NS = 4000  # a usual gate lasts this long, and `_GATE_PERIODS` times 1/J more
_GATE_PERIODS = 0.6
_LEAST_COUPLING_MHZ = 1e-4  # keeps 1/J finite
_FLOOR = 0.01  # of the best row's worth, so that a row that the source leaves dark counts little

_MAGNET_SPREAD = 0.012  # the relative error of strength that is assumed of an inexact magnet
_GREED = 3  # a strength is drawn with a chance in proportion to this power of its worth


class _Effort(NamedTuple):
    """How many fields a search tries."""

    estimated: int  # in the first stage
    judged: int  # in the second
    for_a_run: int  # estimated for each field that a run asks for


#: By the number of the nitrogen's states. ¹⁵N has two. It is quiet less often, and quicker to play.
_EFFORT = {
    1: _Effort(estimated=90, judged=6, for_a_run=60),
    2: _Effort(estimated=360, judged=15, for_a_run=180),
    3: _Effort(estimated=90, judged=6, for_a_run=72),
}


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

    The experiment needs its expected source. For each cone of _REACHES_DEG in turn, many
    `_candidates` are estimated and the best few are judged, until some field has all its rows
    quiet. `hasty` divides both numbers by _HASTE. The field itself is judged too, if its strength
    is allowed. The result is the judged fields that have the most quiet rows, by falling worth.

    For an electron it is the `nearest_usable_field` alone, with a nominal worth of 1. If nothing is
    usable or no row is quiet, it is the field itself, with a worth of 0.
    """
    nothing_better = [Found(field, worth=0.0, quiet_rows=0)]
    if experiment.seeks_electron:
        usable = nearest_usable_field(
            experiment, field, first, strength_range_mT(experiment, field)
        )
        return [Found(usable, worth=1.0, quiet_rows=len(KINDS))] if usable else nothing_better
    effort = _effort(experiment, field)
    many = effort.estimated // _HASTE if hasty else effort.estimated
    few = effort.judged // _HASTE if hasty else effort.judged
    rng = stream(_SEARCH_SEED)
    low, high = strength_range_mT(experiment, field)
    found = [_judged(experiment, field)] if low <= field.strength_mT <= high else []
    for reach_deg in _REACHES_DEG:
        fields = _candidates(experiment, field, first, reach_deg, many, rng)
        worths = [np.zeros(0)]
        for start in range(0, len(fields), _BLOCK):
            progress(_FIRST_STAGE_SHARE * start / len(fields))
            worths.append(_estimated_worths(experiment, fields[start : start + _BLOCK]))
        for done, index in enumerate(np.argsort(-np.concatenate(worths))[:few].tolist()):
            progress(_FIRST_STAGE_SHARE + (1 - _FIRST_STAGE_SHARE) * done / few)
            found.append(_judged(experiment, fields[index]))
        if any(each.quiet_rows == len(KINDS) for each in found):
            break
    most = max((each.quiet_rows for each in found), default=0)
    found = [each for each in found if each.quiet_rows == most > 0]
    return sorted(found, key=lambda each: -each.worth) or nothing_better


def field_to_ask_for(
    experiment: Experiment,
    near: Field,
    first: Array,
    *,
    is_exact: bool,
    attempt: int,
    progress: Progress,
) -> Field:
    """The field near `near` that a run should set next, within the plan's strengths and reach.

    `first` is the unit direction (3,) from which the magnet's reach is counted. `attempt` seeds the
    random draws, so that a later attempt asks for another field.

    For an electron it is the `nearest_usable_field`. Every attempt but number 0 first adds a
    Gaussian of the width _NUDGE to each component of the unit direction.

    For nuclei, `_candidates` are drawn in ever wider cones until one holds a usable field, and each
    gets its `_estimated_worths`. If the magnet `is_exact`, the result is the one of the largest
    worth. Any other magnet lands beside the field that is asked for, so a good range of strengths
    matters more than the best single one. Then ln(worth) is `_smoothed_over_strength`, and a field
    is drawn with a chance in proportion to worth^_GREED.

    It raises an InputError if no usable field is found.
    """
    if experiment.seeks_electron:
        nudge = stream(_ASKING_SEED, attempt).normal(0, _NUDGE * bool(attempt), 3)
        near = dataclasses.replace(near, direction=as_vector(unit(near.direction) + nudge))
        usable = nearest_usable_field(experiment, near, first, strength_range_mT(experiment, near))
        if usable is None:
            raise InputError(_NO_USABLE_FIELD)
        return usable
    rng = stream(_ASKING_SEED, attempt)
    count = _effort(experiment, near).for_a_run
    fields = []
    for reach_deg in (_NEAR_DEG, *_REACHES_DEG, _LAST_REACH_DEG):
        if fields := _candidates(experiment, near, first, reach_deg, count, rng, is_strict=True):
            break
    if not fields:
        raise InputError(_NO_USABLE_FIELD)
    progress(0.7)
    log_worths = np.log(_estimated_worths(experiment, fields))
    if not is_exact:
        log_worths = _smoothed_over_strength(log_worths, fields)
        # The largest after adding Gumbel noise is a draw with the chance ∝ worth^_GREED (the
        # Gumbel-max trick). So several tries cover the good ranges.
        log_worths += rng.gumbel(size=len(fields)) / _GREED
    return fields[int(log_worths.argmax())]


def _smoothed_over_strength(values: Array, fields: list[Field]) -> Array:
    """Each field's mean of `values` over the fields that the magnet might give in its place.

    `values` and the result have the shape (fields,). Only the strengths B count, and not the
    directions:

        K_ij = exp(−(ln B_i − ln B_j)² / (2 _MAGNET_SPREAD²))
        mean_i = (Σ_j K_ij values_j + the median of all values) / (Σ_j K_ij + 1)

    The median joins so that one lucky field without neighbours counts for less.
    """
    log_strengths = np.log([field.strength_mT for field in fields])
    kernel = np.exp(-(((log_strengths[:, None] - log_strengths) / _MAGNET_SPREAD) ** 2) / 2)
    return (kernel @ values + np.median(values)) / (kernel.sum(axis=1) + 1)


def _effort(experiment: Experiment, field: Field) -> _Effort:
    spectra = _programmer(experiment, field).pair.spectra
    return _EFFORT[max(each.nuclear_states for each in spectra)]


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
    """Up to `count` usable fields, drawn at random within about `reach_deg` of `field`.

    They are the first among _DRAWS_A_FIELD × `count` draws that pass two checks:

    - They allow local rows, with the margin _SAFETY.
    - They lie within the magnet's reach of `first`, unless that is None. Without `is_strict`, they
      may also lie as far from `first` as `field` does.

    A coupling that was measured in `field` does not hold in another field. So they keep it only if
    the displacement is fitted, and there is no stated one to compute a coupling from.
    """
    centre = unit(field.direction)
    tries = _DRAWS_A_FIELD * count
    directions = _drawn_directions(centre, reach_deg, tries, rng)
    strengths_mT = _drawn_strengths_mT(experiment, field, tries, rng)
    is_usable = np.ones(tries, bool)
    if first is not None:
        least = least_cosine_in_reach(experiment.plan.max_tilt_deg)
        least = least if is_strict else min(least, float(centre @ first))
        is_usable = unit(directions) @ first >= least
    # The blocks are so small that no contrast is interpolated.
    for rows in np.array_split(np.arange(tries), 1 + tries // MOST_UNTABULATED_FIELDS):
        conditions = FieldConditions(
            experiment.qubits,
            unit(directions[rows]),
            strengths_mT[rows],
            experiment.readout.pulse_length_ns,
            safety=_SAFETY,
        )
        is_usable[rows] &= allows_local_rows(conditions)
    coupling_kHz = field.pair_coupling_kHz if experiment.fits_displacement else None
    return [
        dataclasses.replace(
            field,
            direction=as_vector(directions[k] + 0.0),  # the sum turns −0.0 into 0.0
            strength_mT=strengths_mT[k],
            pair_coupling_kHz=coupling_kHz,
        )
        for k in np.flatnonzero(is_usable)[:count]
    ]


def _drawn_directions(
    centre: Array, reach_deg: float, count: int, rng: np.random.Generator
) -> Array:
    """Random directions (count, 3) about the unit vector `centre`, rounded to DIRECTION_DECIMALS.

    Points are drawn uniformly over a disc in the plane that is tangent at `centre`, and then
    normalised. The disc's radius ρ is `reach_deg` in radians, so the largest angle from `centre` is
    arctan ρ. That is near `reach_deg` for a narrow cone, but only 58° for 90°.
    """
    radii = np.radians(reach_deg) * np.sqrt(rng.random(count))
    tilts = radii * np.exp(2j * np.pi * rng.random(count))
    offsets = np.column_stack([tilts.real, tilts.imag]) @ normal_pair(centre)
    return np.round(unit(centre + offsets), DIRECTION_DECIMALS)


def _drawn_strengths_mT(
    experiment: Experiment, field: Field, count: int, rng: np.random.Generator
) -> Array:
    """Shape (count,), spread evenly in ln B over the allowed range from a random start.

    The j-th is low × (high/low)^u, with u = (start + j × _GOLDEN_STEP) mod 1. The resonant τ goes
    as 1/B, so it is k steps of the clock at B₁/k, where B₁ = τ B / step. Each strength moves to
    B₁/k for the nearest whole k ≥ 1, and is then clipped to the range.
    """
    low, high = strength_range_mT(experiment, field)
    shares = (rng.random() + np.arange(count) * _GOLDEN_STEP) % 1
    one_step_mT = resonant_tau_ns(experiment.with_fields([field]))[0] * field.strength_mT
    one_step_mT /= experiment.readout.clock_step_ns
    steps = np.maximum(np.rint(one_step_mT / (low * (high / low) ** shares)), 1)
    return np.clip((one_step_mT / steps).round(_STRENGTH_DECIMALS), low, high)


def _worths(efficiency: Array) -> Array:
    """The geometric mean over the rows of each one's best efficiency, from the shape (..., rows).

    An efficiency is the information about ln χ in a second. A position needs every kind of row,
    and a geometric mean is high only if none is poor.
    """
    floor = _FLOOR * efficiency.max(axis=-1, keepdims=True) + 1e-300
    return np.exp(np.log(efficiency + floor).mean(axis=-1))


def _estimated_worths(experiment: Experiment, fields: list[Field]) -> Array:
    """The search's first stage: a quick estimate of each field's worth, shape (fields,).

        a row's efficiency = that of `_perfect_rows` × background^_BACKGROUND_POWER × share of χ

    The share is what the row's τ keeps, by `on_resonance`. The τ that are tried lie _STEPS_TRIED
    steps of the clock from the resonance. Each kind of row takes its best τ and pulse count, and
    `_worths` makes one number of the kinds.
    """
    placed = experiment.with_fields(fields)
    programmer = _programmer(experiment, fields[0])
    pair = programmer.pair
    vectors_mT = np.array([field.vector_mT for field in fields])
    spectra = [spectrum_of(centre, vectors_mT, pair.antenna) for centre in pair.centres]
    counts = counts_up_to(min(experiment.plan.max_pulses, _MOST_ESTIMATED_PULSES))
    resonant_ns = resonant_tau_ns(placed)[:, None]
    step_ns = programmer.pulser.step_ns
    spacings_ns = step_ns * np.maximum(np.rint(resonant_ns / step_ns) + _STEPS_TRIED, 1)

    backgrounds = _backgrounds(programmer, spectra, spacings_ns, counts)
    merit = backgrounds**_BACKGROUND_POWER * on_resonance(spacings_ns, counts, resonant_ns)[:, None]
    rows = _perfect_rows(counts, resonant_ns, _couplings_MHz(pair, spectra, len(fields)))
    ideal = efficiencies(placed, rows).reshape(len(fields), len(KINDS), len(counts))
    at_best_spacing = ideal * merit.max(axis=2)  # (fields, kinds, counts)
    return _worths(at_best_spacing.max(axis=2))


def _backgrounds(
    programmer: Programmer, spectra: list[Spectrum], spacings_ns: Array, counts: Array
) -> Array:
    """What each row keeps with no source, shape (fields, kinds, spacings, counts).

    One NV keeps its estimated background, or 0 if that is negative. A two-qubit row keeps the
    product of what each NV keeps alone. In a shifted row, the first NV's train is τ/4 late and the
    second's τ/4 early. The kinds are in the order of KINDS: q1, q2, GHZ and singlet in step, and
    both shifted.

    A row of n pulses is then multiplied by exp(−CROSSTALK_MARGIN × p n). Here p is the chance that
    one pulse moves the idle NV, or for a two-qubit row the sum of both NVs' chances.
    """
    lags_ns = spacings_ns[..., None] * _LAG_SHARES
    first, second = (
        TrainEstimator(own, other, programmer.pulser, programmer.doubts)
        for own, other in (spectra, spectra[::-1])
    )

    def kept_by(estimator: TrainEstimator) -> Array:
        """Shape (lags, fields, spacings, counts)."""
        alone = np.maximum(estimator.backgrounds(spacings_ns, counts, lags_ns), 0)
        return np.moveaxis(alone, -1, 0)

    def left_by(crosstalk: Array, has_gates: bool) -> Array:
        """Shape (fields, 1, counts)."""
        return np.exp(-CROSSTALK_MARGIN[has_gates] * crosstalk[:, None, None] * counts)

    first_centred, first_late, _ = kept_by(first)
    second_centred, _, second_early = kept_by(second)
    first_alone = first_centred * left_by(second.crosstalk, has_gates=False)
    second_alone = second_centred * left_by(first.crosstalk, has_gates=False)
    undisturbed = left_by(first.crosstalk + second.crosstalk, has_gates=True)
    in_step = first_centred * second_centred * undisturbed
    shifted = first_late * second_early * undisturbed
    return np.stack([first_alone, second_alone, in_step, in_step, shifted, shifted], axis=1)


def _couplings_MHz(pair: Pair, spectra: list[Spectrum], fields: int) -> Array:
    """The size of the pair's coupling J in each field."""
    if pair.offset_nm is None:
        return np.full(fields, abs(pair.coupling_MHz))
    first, second = spectra
    return np.abs(qubit_coupling_MHz(level_couplings_MHz(first, second, pair.offset_nm)))


def _perfect_rows(counts: Array, resonant_ns: Array, couplings_MHz: Array) -> Settings:
    """A resonant row for each field, kind and count, with perfect pulses and usual gates.

    A two-qubit row's gate lasts _GATE_NS + _GATE_PERIODS / J. `resonant_ns` is (fields, 1), and
    `couplings_MHz` (fields,) holds J.
    """
    numbers = 1 + np.arange(len(resonant_ns))[:, None, None]
    settings = rows_of_each_kind(numbers, counts, resonant_ns[..., None])
    is_gated = settings.coherence >= GHZ
    period_ns = 1e3 / np.maximum(couplings_MHz, _LEAST_COUPLING_MHZ)
    gate_ns = _GATE_NS + _GATE_PERIODS * period_ns
    played = perfectly_played(settings)
    played["gate_ns"] = is_gated * gate_ns[settings.field - 1]
    return dataclasses.replace(settings, played=played)


def _judged(experiment: Experiment, field: Field) -> Found:
    """The search's second stage: the field's worth, from the quiet settings of its catalogue."""
    placed = experiment.with_fields([field])
    catalogue = _programmer(experiment, field).catalogue
    allowed = field_conditions(placed).allow(catalogue.settings.field - 1, catalogue.settings)
    is_usable = (catalogue.is_quiet & allowed).reshape(len(KINDS), -1)
    efficiency = efficiencies(placed, catalogue.settings).reshape(is_usable.shape)
    best = (efficiency * is_usable).max(axis=1)
    return Found(field, float(_worths(best)), int(np.count_nonzero(is_usable.any(axis=1))))
