"""Plays pulses on two spin-1 NVs with their nitrogen. It knows nothing of settings or fits.

Each NV is followed in its own eigenstates, with the free evolution taken out. Every pulse acts on
both. The pair's coupling and the sample are weak and diagonal, so they act between the pulses'
centres. Each nitrogen starts evenly mixed, as one column of the state for each of its states.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.programs import ANGLE_DEG, LENGTH_NS, PHASE_DEG, QUBIT, START_NS, Program
from magloc_core.pulses.kicks import detunings_MHz, kick, turns
from magloc_core.pulses.pair import Pair, require_drive

#: A trial's errors: each tone's relative drive, and each NV's line in MHz.
Errors = tuple[float, float, float, float]
NO_ERRORS: Errors = (0.0, 0.0, 0.0, 0.0)
_LONGEST_SLICE_NS = 100.0  # the sample may change during a longer pulse
_TRIALS_AT_A_TIME = 64
_MATRICES_AT_A_TIME = 1024


@dataclass(frozen=True, eq=False)
class Score:
    """Branches that differ in their phases alone, as a row of kicks."""

    frequency_MHz: tuple[float, ...]
    shape: str
    pulses: Array  # those of the first branch
    phases_deg: Array  # (branches, pulses)
    branch_indices: tuple[int, ...]

    @cached_property
    def _slices(self) -> tuple[Array, Array, Array]:
        """For each kick its pulse, its place in that pulse, and how many the pulse has."""
        counts = np.ceil(self.pulses[:, LENGTH_NS] / _LONGEST_SLICE_NS).astype(int)
        owners = np.repeat(np.arange(len(counts)), counts)
        return owners, np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners], counts[owners]

    @property
    def owners(self) -> Array:
        return self._slices[0]

    @cached_property
    def times_ns(self) -> Array:
        owners, places, counts = self._slices
        own = self.pulses[owners]
        return own[:, START_NS] + own[:, LENGTH_NS] * (places + 0.5) / counts

    @cached_property
    def kinds(self) -> tuple[list[tuple[float, ...]], Array]:
        """The distinct kicks, and which of them each is."""
        owners, places, counts = self._slices
        columns = [*self.pulses[owners][:, [QUBIT, LENGTH_NS, ANGLE_DEG]].T, places, counts]
        seen: dict[tuple[float, ...], int] = {}
        rows = zip(*(column.tolist() for column in columns), strict=True)
        which = [seen.setdefault(row, len(seen)) for row in rows]
        return list(seen), np.array(which, dtype=int)


def scores_of(program: Program) -> list[Score]:
    groups: dict[bytes, list[int]] = {}
    for index, branch in enumerate(program.branches):
        groups.setdefault(branch.pulses[:, :PHASE_DEG].tobytes(), []).append(index)
    return [
        Score(
            program.frequency_MHz,
            program.shape,
            program.branches[indices[0]].pulses,
            np.array([program.branches[k].pulses[:, PHASE_DEG] for k in indices]),
            tuple(indices),
        )
        for indices in groups.values()
    ]


def play(
    pair: Pair, score: Score, errors: Sequence[Errors] = (NO_ERRORS,), sample: Array | None = None
) -> Array:
    """Each NV's chance of level 0 at the end, shape (trials, branches, 2).

    `sample` (trials, 2, kicks) is the phase that the sample has put between each qubit's levels
    by the time of each kick. With it, one entry of `errors` serves all trials.
    """
    count = len(errors) if sample is None else len(sample)
    if not len(score.pulses):
        return np.ones((count, len(score.phases_deg), 2))
    require_drive(pair)
    sample = np.zeros((count, 2, len(score.times_ns))) if sample is None else sample
    errors = list(errors) * (count // len(errors))
    blocks = [slice(k, k + _TRIALS_AT_A_TIME) for k in range(0, count, _TRIALS_AT_A_TIME)]
    return np.concatenate([_Run(pair, score, errors[k], sample[k]).bright() for k in blocks])


class _Run:
    """The state has the shape (trials, states of NV 1, columns, states of NV 2)."""

    def __init__(self, pair: Pair, score: Score, errors: Sequence[Errors], sample: Array) -> None:
        self._score, self._spectra, self._sample = score, pair.spectra, sample
        self._sizes = [each.nuclear_states for each in self._spectra]
        self._line_errors_MHz = np.array(errors)[:, 2:]
        kinds, self._kind_of_kick = score.kinds
        distinct = {each: index for index, each in enumerate(dict.fromkeys(errors))}
        of_trial = [distinct[each] for each in errors]
        self._kicks = [
            np.array([[_kick(pair, nv, score, kind, e) for e in distinct] for kind in kinds])[
                :, of_trial
            ]
            for nv in (0, 1)
        ]
        tones = score.pulses[score.owners, QUBIT].astype(int) - 1
        self._frequencies_MHz = np.array(score.frequency_MHz)[tones]
        first, second = self._sizes
        levels = np.arange(9).reshape(3, 1, 1, 3, 1)
        self._levels = np.broadcast_to(levels, (3, first, first * second, 3, second)).ravel()
        waits_us = 1e-3 * np.diff(score.times_ns, prepend=score.times_ns[0])
        self._coupling = turns(-2 * np.pi * np.outer(waits_us, pair.couplings_MHz))

    def bright(self) -> Array:
        first, second = self._sizes
        state = np.zeros((len(self._sample), 3 * first, first * second, 3 * second), np.complex64)
        state[:, :first, :, :second] = (
            np.eye(first * second).reshape(first, second, -1).swapaxes(1, 2)
        )
        phases = np.radians(self._score.phases_deg[:, self._score.owners])
        shared = int(np.argmax(np.append(np.ptp(phases, axis=0) > 0, True)))
        state = self._advanced(state, phases[0], 0, shared)
        ends = np.stack([self._advanced(state, own, shared, len(own)) for own in phases], axis=1)
        chances = (ends.real**2 + ends.imag**2).sum(axis=3, dtype=float)
        zeros = [chances[:, :, :first].sum(axis=(2, 3)), chances[..., :second].sum(axis=(2, 3))]
        return np.stack(zeros, axis=-1) / chances.sum(axis=(2, 3))[..., None]

    def _advanced(self, state: Array, phases: Array, start: int, end: int) -> Array:
        if start == end:
            return state
        trials, rows, _, columns = state.shape
        state, half = state.copy(), np.empty_like(state)
        # For one trial, plain matrices spare half of NumPy's overhead.
        batch, times = ((trials,), np.matmul) if trials > 1 else ((), np.dot)
        flat, wide, tall = (state.reshape(*batch, *s) for s in ((-1,), (rows, -1), (-1, columns)))
        half_wide, half_tall = half.reshape(wide.shape), half.reshape(tall.shape)
        step = max(1, _MATRICES_AT_A_TIME // trials)
        for first in range(start, end, step):
            kicks = slice(first, min(first + step, end))
            lefts, rights = (
                self._matrices(nv, phases, kicks).reshape(-1, *batch, size, size)
                for nv, size in enumerate((rows, columns))
            )
            couplings = self._coupling[kicks].take(self._levels, axis=1)
            for coupling, left, right in zip(couplings, lefts, rights, strict=True):
                flat *= coupling
                times(left, wide, out=half_wide)
                times(half_tall, right, out=tall)
        return state

    def _matrices(self, nv: int, phases: Array, kicks: slice) -> Array:
        """Shape (kicks, trials, states, states). NV 2's act from the right, so are transposed."""
        spectrum, radians_per_MHz = self._spectra[nv], 2e-3 * np.pi * self._score.times_ns[kicks]
        of_tone = radians_per_MHz * self._frequencies_MHz[kicks] + phases[kicks]
        fixed = turns(
            np.outer(radians_per_MHz, spectrum.energies_MHz) - np.outer(of_tone, spectrum.photons)
        )
        n = self._sizes[nv]
        diagonal, line_errors_MHz = fixed[:, None], self._line_errors_MHz[:, nv]
        if len(self._sample) > 1 or line_errors_MHz.any() or self._sample.any():
            of_lines = np.outer(radians_per_MHz, line_errors_MHz)[..., None]
            of_sample = self._sample[:, nv, kicks].T[..., None] * spectrum.hearing[0, ::n]
            of_levels = turns(of_lines * spectrum.photons[0, ::n] + of_sample)
            diagonal = np.repeat(of_levels, n, axis=2) * diagonal
        if nv:
            diagonal = diagonal.conj()
        matrices = self._kicks[nv][self._kind_of_kick[kicks]]
        matrices *= diagonal[..., None] * diagonal.conj()[..., None, :]
        return matrices


def _kick(pair: Pair, nv: int, score: Score, kind: tuple[float, ...], errors: Errors) -> Array:
    tone = int(kind[0]) - 1
    frequency_MHz, drive, line_MHz = score.frequency_MHz[tone], errors[tone], errors[2 + nv]
    return remembered_kick(pair, nv, frequency_MHz, score.shape, kind, drive, line_MHz)


@lru_cache(maxsize=8192)
def remembered_kick(
    pair: Pair,
    nv: int,
    frequency_MHz: float,
    shape: str,
    kind: tuple[float, ...],
    drive_error: float,
    line_error_MHz: float,
) -> Array:
    qubit, length_ns, angle_deg, place, count = kind
    spectrum, addressed = pair.spectra[nv], pair.spectra[int(qubit) - 1]
    area = math.radians(angle_deg) * (1 + drive_error) / (2 * addressed.drive_strength[0])
    detunings = detunings_MHz(spectrum, frequency_MHz - line_error_MHz)[0]
    window = (place / count, (place + 1) / count)
    matrix = kick(detunings, area * spectrum.drive[0], length_ns, shape, window)
    return np.ascontiguousarray(matrix.T if nv else matrix, dtype=np.complex64)
