"""Where the nitrogen leaves the NVs their coherence: over field and τ, and over directions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from magloc_core.model.basics import Array, Progress, Vector, no_progress
from magloc_core.model.experiment import Experiment
from magloc_core.model.geometry import unit
from magloc_core.physics.spins import resonant_tau_ns
from magloc_core.planning.field_search import strength_range_mT
from magloc_core.pulses.catalogue import LEAST_BACKGROUND
from magloc_core.pulses.compiler import Pulser
from magloc_core.pulses.pair import Centre, Spectrum, spectrum_of
from magloc_core.pulses.programmer import Programmer
from magloc_core.pulses.response import Doubts
from magloc_core.pulses.train_estimates import TrainEstimator

#: The map's pixels. More would show narrower resonances, and take longer.
_STRENGTHS = 120
_SPACINGS = 280
_MARGIN = 1.06  # the map reaches this factor beyond the allowed strengths
_HIGHEST_ORDER = 60  # of the nitrogen's resonances that are drawn
_LEAST_MHZ = 1e-6  # keeps τ finite for a transition between degenerate states
#: So many strengths, or directions, are computed between two reports of progress.
_STRENGTH_BLOCK = 12
_DIRECTION_BLOCK = 48
_LEAST_KEPT = LEAST_BACKGROUND[False]  # that of a row without gates
#: A direction counts as noisy if none of these counts is quiet at any of these spacings.
_TYPICAL_COUNTS = np.array([32, 48, 64, 80, 96, 128])
_STEPS_TRIED = np.arange(-4, 5, 2)  # of the clock, from the resonance


@dataclass(frozen=True, eq=False)
class SurvivalMap:
    """Along one field's direction, with no source; the mean over trains of some lengths."""

    strengths_mT: Array
    spacings_ns: Array
    kept: Array  # (2 qubits, strengths, spacings)
    dip_ns: Array  # the source's resonance at each strength
    resonances_ns: tuple[Array, ...]  # for each qubit, (lines, strengths)
    strength_mT: float  # the field's own, as measured if it has lines


def map_survival(
    experiment: Experiment,
    field_index: int,
    pulses: Sequence[int],
    progress: Progress = no_progress,
) -> SurvivalMap:
    """The coherence that each NV keeps alone after trains of so many `pulses`, against B and τ.

    It is the mean of `_kept_alone` over those counts, along the field's direction. The strengths
    take in the allowed range and the field's own, and the factor _MARGIN more at each end. The
    source's dip lies at a τ that goes as 1/B, and the spacings run between its two extremes.
    """
    programmer = Programmer.of(experiment, field_index)
    field = experiment.fields[field_index]
    low, high = strength_range_mT(experiment, field)
    ends_mT = min(low, field.strength_mT) / _MARGIN, max(high, field.strength_mT) * _MARGIN
    strengths_mT = np.linspace(*ends_mT, _STRENGTHS)
    dip_ns = resonant_tau_ns(experiment)[field_index] * field.strength_mT / strengths_mT
    spacings_ns = np.linspace(dip_ns.min(), dip_ns.max(), _SPACINGS)
    vectors_mT = strengths_mT[:, None] * unit(programmer.pair.field_mT)
    spectra = [
        spectrum_of(centre, vectors_mT, programmer.pair.antenna)
        for centre in programmer.pair.centres
    ]
    kept = np.empty((2, _STRENGTHS, _SPACINGS))
    for start in range(0, _STRENGTHS, _STRENGTH_BLOCK):
        progress(start / _STRENGTHS)
        rows = slice(start, start + _STRENGTH_BLOCK)
        for qubit, spectrum in enumerate(spectra):
            alone = _kept_alone(spectrum[rows], programmer.pulser, spacings_ns, np.array(pulses))
            kept[qubit, rows] = alone.mean(axis=2)
    resonances = tuple(_resonances_ns(spectrum, spacings_ns[-1]) for spectrum in spectra)
    return SurvivalMap(
        strengths_mT, spacings_ns, kept, dip_ns, resonances, math.hypot(*programmer.pair.field_mT)
    )


def _kept_alone(spectrum: Spectrum, pulser: Pulser, spacings_ns: Array, counts: Array) -> Array:
    """The background of one NV after a centred train, shape (fields, spacings, counts).

    It depends on neither the neighbour nor the bench's errors, so those are stand-ins.
    """
    no_errors = Doubts(drive=0, line_MHz=0, coupling_MHz=0)
    estimator = TrainEstimator(spectrum, spectrum, pulser, no_errors)
    return estimator.backgrounds(spacings_ns[None], counts, lags_ns=np.zeros(1))[..., 0]


def _resonances_ns(spectrum: Spectrum, longest_ns: float) -> Array:
    """The spacings at which the nitrogen takes the NV's coherence, shape (lines, strengths).

    In 2τ the nitrogen spends τ with the NV in each level. A transition resonates if it makes an odd
    number k of turns in that time:

        τ = k / |f₋₁ + f₀|

    Here f₋₁ is its frequency in level −1. Of its energy in level 0, only the part along its axis in
    level −1 counts, and that gives f₀. So f₋₁ + f₀ is a difference between two of the sums

        E_i(−1) + Σ_j |⟨i in level −1 | j in level 0⟩|² E_j(0)

    There is a line for each pair of states and each odd k, up to _HIGHEST_ORDER and for as long as
    some line still lies within `longest_ns`.
    """
    states = spectrum.nuclear_states
    in_zero_MHz = spectrum.energies_MHz[:, :states]
    in_minus_MHz = spectrum.energies_MHz[:, states : 2 * states]
    overlaps = np.abs(spectrum.join) ** 2  # (strengths, states in level −1, states in level 0)
    sums_MHz = in_minus_MHz + (overlaps @ in_zero_MHz[..., None])[..., 0]
    one, other = np.triu_indices(states, 1)
    transitions_MHz = np.abs(sums_MHz[:, one] - sums_MHz[:, other]).T  # (pairs, strengths)
    first_ns = 1e3 / np.maximum(transitions_MHz, _LEAST_MHZ)  # 1/MHz is 1000 ns
    orders = np.arange(1, min(longest_ns / first_ns.min(initial=np.inf), _HIGHEST_ORDER) + 1, 2)
    return np.multiply.outer(orders, first_ns).reshape(-1, len(sums_MHz))


def is_noisy_along(experiment: Experiment, directions: Array, progress: Progress) -> Array:
    """For each of (directions, 3), whether the nitrogen spoils the source's dip there.

    It is `_is_noisy` at the first field's strength. The spacings are the resonant τ, rounded to the
    clock, plus each of _STEPS_TRIED steps of the clock.
    """
    programmer = Programmer.of(experiment, 0)
    pair = programmer.pair
    pulser = programmer.pulser
    strength_mT = experiment.fields[0].strength_mT
    resonant_steps = np.rint(resonant_tau_ns(experiment)[0] / pulser.step_ns)
    spacings_ns = tuple(pulser.step_ns * (resonant_steps + _STEPS_TRIED))
    found = [np.zeros(0, bool)]
    for start in range(0, len(directions), _DIRECTION_BLOCK):
        progress(start / len(directions))
        vectors_mT = tuple(map(tuple, strength_mT * directions[start : start + _DIRECTION_BLOCK]))
        found.append(_is_noisy(pair.centres, pair.antenna, pulser, vectors_mT, spacings_ns))
    return np.concatenate(found)


@lru_cache(maxsize=64)
def _is_noisy(
    centres: tuple[Centre, ...],
    antenna: Vector,
    pulser: Pulser,
    vectors_mT: tuple[Vector, ...],
    spacings_ns: tuple[float, ...],
) -> Array:
    """For each field, whether the two NVs keep too little at every spacing and typical count.

    What they keep is the product of each one's `_kept_alone`, where a negative one counts as 0. The
    limit is the least background of a quiet row without gates.
    """
    both = np.ones(1)
    for centre in centres:
        spectrum = spectrum_of(centre, np.array(vectors_mT), antenna)
        kept = _kept_alone(spectrum, pulser, np.array(spacings_ns), _TYPICAL_COUNTS)
        both = both * np.maximum(kept, 0)
    return both.max(axis=(1, 2)) < _LEAST_KEPT
