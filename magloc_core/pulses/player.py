"""Plays pulses on two spin-1 NVs with their nitrogen. It knows nothing of settings or fits.

Each NV is followed in its own eigenstates, in the interaction picture. A long pulse is cut into
slices, and each slice acts on both NVs at its centre. The pair's coupling and the sample are weak
and diagonal, so they act between those centres. With ψ as a matrix whose rows are NV 1's states
and whose columns are NV 2's, one slice does

    ψ ← U₁ [exp(−2πi J Δt) ∘ ψ] U₂ᵀ

where J holds the coupling's energy for each pair of levels, and ∘ multiplies entry by entry.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.programs import (
    ANGLE_DEG,
    LENGTH_NS,
    PHASE_DEG,
    QUBIT,
    RADIO,
    RADIO_TONE,
    START_NS,
    Program,
)
from magloc_core.pulses.pair import Pair, require_drive
from magloc_core.pulses.propagators import RAD_PER_MHZ_NS, detunings_MHz, pulse_propagator, turns

#: A trial's errors: each tone's relative drive, and each NV's line in MHz.
Errors = tuple[float, float, float, float]
NO_ERRORS: Errors = (0.0, 0.0, 0.0, 0.0)
_FIRST_LINE_ERROR = 2  # its place in Errors
_LONGEST_SLICE_NS = 100.0  # the sample may change during a longer pulse
# These two keep the working arrays within the processor's cache.
_TRIALS_AT_A_TIME = 64
_MATRICES_AT_A_TIME = 1024


class SliceKind(NamedTuple):
    """Slices of one kind share a propagator, whatever their time and phase."""

    qubit: float  # from 1
    length_ns: float  # of the whole pulse, as is the angle
    angle_deg: float
    place: int  # among the pulse's slices
    slices: int


@dataclass(frozen=True, eq=False)
class PhaseCycle:
    """Branches that differ only in their pulses' phases, and so can be played together."""

    frequency_MHz: tuple[float, ...]
    shape: str
    pulses: Array  # those of the first branch
    phases_deg: Array  # (branches, pulses)
    branch_indices: tuple[int, ...]

    @cached_property
    def _slices_a_pulse(self) -> Array:
        return np.ceil(self.pulses[:, LENGTH_NS] / _LONGEST_SLICE_NS).astype(int)

    @cached_property
    def owners(self) -> Array:
        """For each slice, the index of its pulse."""
        return np.repeat(np.arange(len(self.pulses)), self._slices_a_pulse)

    @cached_property
    def _places(self) -> Array:
        """For each slice, its place in its pulse."""
        firsts = np.cumsum(self._slices_a_pulse) - self._slices_a_pulse
        return np.arange(len(self.owners)) - firsts[self.owners]

    @cached_property
    def times_ns(self) -> Array:
        """Each slice's centre."""
        own = self.pulses[self.owners]
        counts = self._slices_a_pulse[self.owners]
        return own[:, START_NS] + own[:, LENGTH_NS] * (self._places + 0.5) / counts

    @cached_property
    def kinds(self) -> tuple[list[SliceKind], Array]:
        """The distinct kinds of slice, and for each slice the index of its kind."""
        of_pulses = self.pulses[self.owners][:, [QUBIT, LENGTH_NS, ANGLE_DEG]].T
        columns = [*of_pulses, self._places, self._slices_a_pulse[self.owners]]
        seen: dict[tuple[float, ...], int] = {}
        rows = zip(*(column.tolist() for column in columns), strict=True)
        which = [seen.setdefault(row, len(seen)) for row in rows]
        return list(map(SliceKind._make, seen)), np.array(which, dtype=int)


def phase_cycles_of(program: Program) -> list[PhaseCycle]:
    """The program's branches, grouped by all that their pulses have in common but the phases."""
    groups: dict[bytes, list[int]] = {}
    for index, branch in enumerate(program.branches):
        groups.setdefault(branch.pulses[:, :PHASE_DEG].tobytes(), []).append(index)
    return [
        PhaseCycle(
            program.frequency_MHz,
            program.shape,
            program.branches[indices[0]].pulses,
            np.array([program.branches[k].pulses[:, PHASE_DEG] for k in indices]),
            tuple(indices),
        )
        for indices in groups.values()
    ]


def play(
    pair: Pair,
    cycle: PhaseCycle,
    errors: Sequence[Errors] = (NO_ERRORS,),
    sample: Array | None = None,
) -> Array:
    """Each NV's chance of level 0 at the end, shape (trials, branches, 2). Both start in level 0.

    `sample` (trials, 2, slices) is the phase in radians that the sample has put between each
    qubit's levels by the time of each slice. With it, one entry of `errors` may serve all trials.

    Without `sample` there is no such phase, and each entry of `errors` is one trial. A cycle with
    no pulses gives 1 throughout. Any other is played by `_Evolution`, in blocks of trials, and is
    refused if the antenna hardly drives an NV.
    """
    count = len(errors) if sample is None else len(sample)
    if not len(cycle.pulses):
        return np.ones((count, len(cycle.phases_deg), 2))
    require_drive(pair)
    sample = np.zeros((count, 2, len(cycle.times_ns))) if sample is None else sample
    errors = list(errors) * (count // len(errors))
    blocks = [slice(k, k + _TRIALS_AT_A_TIME) for k in range(0, count, _TRIALS_AT_A_TIME)]
    return np.concatenate(
        [_Evolution(pair, cycle, errors[k], sample[k]).level_zero() for k in blocks]
    )


class _Evolution:
    """The state has the shape (trials, states of NV 1, starts, states of NV 2).

    The two nitrogens are evenly mixed, so each pair of their states is one start.
    """

    def __init__(
        self, pair: Pair, cycle: PhaseCycle, errors: Sequence[Errors], sample: Array
    ) -> None:
        """Prepares what no branch's phases change: the propagators P, and the coupling's factors.

        `errors` has one entry for each trial, and `sample` is as in `play`. P is computed once for
        each NV, kind of slice and distinct entry of `errors`.
        """
        self._cycle = cycle
        self._spectra = pair.spectra
        self._sample = sample
        self._nuclear_states = [each.nuclear_states for each in self._spectra]
        self._line_errors_MHz = np.array(errors)[:, _FIRST_LINE_ERROR:]
        kinds, self._kind_of_slice = cycle.kinds
        distinct = {each: index for index, each in enumerate(dict.fromkeys(errors))}
        of_trial = [distinct[each] for each in errors]
        self._propagators: list[Array] = []  # for each NV: (kinds, trials, states, states)
        for nv in (0, 1):
            found = [[_propagator(pair, nv, cycle, kind, e) for e in distinct] for kind in kinds]
            self._propagators.append(np.array(found)[:, of_trial])
        tones = cycle.pulses[cycle.owners, QUBIT].astype(int) - 1  # of each slice, from 0
        self._frequencies_MHz = np.array(cycle.frequency_MHz)[tones]
        self._is_radio = tones == RADIO_TONE
        first, second = self._nuclear_states
        # The axes are (level of NV 1, its nitrogen, starts, level of NV 2, its nitrogen).
        levels = np.arange(3 * 3).reshape(3, 1, 1, 3, 1)
        #: For each entry of one trial's state, which of the nine pairs of levels it belongs to.
        self._levels = np.broadcast_to(levels, (3, first, first * second, 3, second)).ravel()
        waits_us = 1e-3 * np.diff(cycle.times_ns, prepend=cycle.times_ns[0])
        #: exp(−2πi J Δt) for the wait before each slice, shape (slices, 9 pairs of levels).
        self._coupling = turns(-2 * np.pi * np.outer(waits_us, pair.couplings_MHz))

    def level_zero(self) -> Array:
        """Each NV's chance of level 0 after all slices, shape (trials, branches, 2).

        It is Σ|ψ|² over the starts and over the states with that NV in level 0, divided by Σ|ψ|²
        over the starts and all states. That division averages over the starts, and removes the
        drift of the norm in single precision.
        """
        first, second = self._nuclear_states
        state = np.zeros((len(self._sample), 3 * first, first * second, 3 * second), np.complex64)
        # Each start has both NVs in level 0, and the nitrogens in one pair of their states.
        state[:, :first, :, :second] = (
            np.eye(first * second).reshape(first, second, -1).swapaxes(1, 2)
        )
        phases = np.radians(self._cycle.phases_deg[:, self._cycle.owners])
        # The slices before the branches' phases first differ are played only once.
        differing = np.flatnonzero(np.ptp(phases, axis=0) > 0)
        shared = int(differing[0]) if len(differing) else phases.shape[1]
        state = self._advanced(state, phases[0], 0, shared)
        ends = np.stack([self._advanced(state, own, shared, len(own)) for own in phases], axis=1)
        # The sum over the starts leaves (trials, branches, states of NV 1, states of NV 2).
        chances = (ends.real**2 + ends.imag**2).sum(axis=3, dtype=float)
        zeros = [chances[:, :, :first].sum(axis=(2, 3)), chances[..., :second].sum(axis=(2, 3))]
        return np.stack(zeros, axis=-1) / chances.sum(axis=(2, 3))[..., None]

    def _advanced(self, state: Array, phases: Array, start: int, end: int) -> Array:
        """A new state, after the slices in range(start, end).

        Each slice does ψ ← U₁ [exp(−2πi J Δt) ∘ ψ] U₂ᵀ, with U₁ and U₂ᵀ from `_matrices`, and the
        wait Δt before it. `phases` (slices,) is one branch's pulse phase at every slice, in
        radians.
        """
        if start == end:
            return state
        trials, rows, _, columns = state.shape
        state = state.copy()
        half = np.empty_like(state)  # after U₁, and before U₂ᵀ
        # For one trial, plain matrices spare half of NumPy's overhead.
        batch, multiply = ((trials,), np.matmul) if trials > 1 else ((), np.dot)
        # Views of the same numbers: for the coupling, for U₁ from the left, for U₂ᵀ from the right.
        flat = state.reshape(*batch, -1)
        wide = state.reshape(*batch, rows, -1)
        tall = state.reshape(*batch, -1, columns)
        half_wide = half.reshape(wide.shape)
        half_tall = half.reshape(tall.shape)
        step = max(1, _MATRICES_AT_A_TIME // trials)
        for first in range(start, end, step):
            slices = slice(first, min(first + step, end))
            lefts, rights = (
                self._matrices(nv, phases, slices).reshape(-1, *batch, size, size)
                for nv, size in enumerate((rows, columns))
            )
            couplings = self._coupling[slices].take(self._levels, axis=1)
            for coupling, left, right in zip(couplings, lefts, rights, strict=True):
                flat *= coupling
                multiply(left, wide, out=half_wide)
                multiply(half_tall, right, out=tall)
        return state

    def _matrices(self, nv: int, phases: Array, slices: slice) -> Array:
        """U = D P D† for each slice, shape (slices, trials, states, states); NV 2's transposed.

        P is the propagator of the slice's kind. The diagonal D = exp(iθ) holds each state's phase
        against the tone at the slice's time t:

            θ = 2π E t − k (2π f t + pulse's phase) + 2π k δ t + h φ

        The state has the energy E, k `photons` and the `sensitivity` h. The tone has the frequency
        f, δ is the line's error, and φ is the sample's phase.

        In a slice of a radio pulse, the k of the tone's term is `radio_photons`. The terms in δ and
        φ are skipped if there is one trial and both are 0.
        """
        spectrum = self._spectra[nv]
        radians_per_MHz = RAD_PER_MHZ_NS * self._cycle.times_ns[slices]
        of_tone = radians_per_MHz * self._frequencies_MHz[slices] + phases[slices]
        of_energies = np.outer(radians_per_MHz, spectrum.energies_MHz)
        photons = np.where(self._is_radio[slices, None], spectrum.radio_photons, spectrum.photons)
        diagonal = turns(of_energies - of_tone[:, None] * photons)[:, None]
        n = self._nuclear_states[nv]
        line_errors_MHz = self._line_errors_MHz[:, nv]
        if len(self._sample) > 1 or line_errors_MHz.any() or self._sample.any():
            # k and h are the same for all n states of a level, so every nth state of the pair's one
            # field stands for its level. The phases have the shape (slices, trials, 3 levels).
            of_lines = np.outer(radians_per_MHz, line_errors_MHz)[..., None]
            of_sample = self._sample[:, nv, slices].T[..., None] * spectrum.sensitivity[0, ::n]
            of_levels = turns(of_lines * spectrum.photons[0, ::n] + of_sample)
            diagonal = np.repeat(of_levels, n, axis=2) * diagonal
        if nv:  # Uᵀ = D* Pᵀ D, and P is stored transposed
            diagonal = diagonal.conj()
        matrices = self._propagators[nv][self._kind_of_slice[slices]]
        matrices *= diagonal[..., None] * diagonal.conj()[..., None, :]
        return matrices


def crosstalk(pair: Pair, cycle: PhaseCycle, nv: int) -> float:
    """The largest chance that one of the cycle's slices moves NV `nv` out of level 0."""
    n = pair.spectra[nv].nuclear_states
    kinds, _ = cycle.kinds
    stays = (np.abs(_propagator(pair, nv, cycle, kind, NO_ERRORS)[:n, :n]) ** 2 for kind in kinds)
    return max(1 - float(each.sum()) / n for each in stays)


def _propagator(pair: Pair, nv: int, cycle: PhaseCycle, kind: SliceKind, errors: Errors) -> Array:
    if kind.qubit == RADIO:
        return _radio_propagator(pair, nv, cycle.frequency_MHz[RADIO_TONE], cycle.shape, kind)
    tone = int(kind.qubit) - 1
    frequency_MHz = cycle.frequency_MHz[tone]
    drive_error = errors[tone]
    line_error_MHz = errors[_FIRST_LINE_ERROR + nv]
    return slice_propagator(pair, nv, frequency_MHz, cycle.shape, kind, drive_error, line_error_MHz)


@lru_cache(maxsize=256)
def _radio_propagator(
    pair: Pair, nv: int, frequency_MHz: float, shape: str, kind: SliceKind
) -> Array:
    """What a slice of a radio pulse does to an NV.

    A pulse that turns an electron by θ has the area θ/a⊥, with the antenna's part a⊥ across the
    field. It drives an NV between its levels −1 and +1, which a tilted field weakly allows.
    """
    spectrum = pair.spectra[nv]
    detunings = (spectrum.energies_MHz - frequency_MHz * spectrum.radio_photons)[0]
    upper = slice(spectrum.nuclear_states, None)
    detunings[upper] -= detunings[upper].mean()  # level 0 takes no part, so fewer steps will do
    turning = math.radians(kind.angle_deg) / pair.antenna_across_field * spectrum.radio_drive[0]
    return _windowed(nv, detunings, turning, shape, kind)


def _windowed(nv: int, detunings: Array, turning: Array, shape: str, kind: SliceKind) -> Array:
    """The propagator of a slice's own part of its pulse. It is transposed for NV 2."""
    window = (kind.place / kind.slices, (kind.place + 1) / kind.slices)
    matrix = pulse_propagator(detunings, turning, kind.length_ns, shape, window)
    return np.ascontiguousarray(matrix.T if nv else matrix, dtype=np.complex64)


@lru_cache(maxsize=8192)
def slice_propagator(
    pair: Pair,
    nv: int,
    frequency_MHz: float,
    shape: str,
    kind: SliceKind,
    drive_error: float,
    line_error_MHz: float,
) -> Array:
    """What a slice of a microwave pulse does to NV `nv`, shape (states, states).

    The pulse may be meant for either NV. Its area θ (1 + drive_error) / (2 |⟨−1| a·S |0⟩|) is the
    one that turns the addressed NV by the angle θ, if the drive has no error.
    """
    spectrum = pair.spectra[nv]
    addressed = pair.spectra[int(kind.qubit) - 1]
    area = math.radians(kind.angle_deg) * (1 + drive_error) / (2 * addressed.drive_strength[0])
    detunings = detunings_MHz(spectrum, frequency_MHz - line_error_MHz)[0]
    return _windowed(nv, detunings, area * spectrum.drive[0], shape, kind)
