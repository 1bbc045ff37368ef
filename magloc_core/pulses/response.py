"""What a program's own pulses make of its row: a background, and a gain on each ideal weight.

The source's phase is random, so a row is background × exp(−weights · η). Both come from playing
the pulses, and neither depends on where the source is.
"""

from dataclasses import dataclass, replace

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.cache import BoundedCache
from magloc_core.model.measurements import PLAYED_DRIFTS, WEIGHTS, as_if_perfect
from magloc_core.model.programs import Program
from magloc_core.physics.light import Light
from magloc_core.physics.sequence import overlaps
from magloc_core.pulses.pair import Pair
from magloc_core.pulses.player import NO_ERRORS, Errors, PhaseCycle, phase_cycles_of, play
from magloc_core.pulses.reading import Layout, layout_of, reference_weights
from magloc_core.pulses.stretches import wave_integrals

#: The phase that a probing source gives. At this one the gains suit χ ≈ 1, where plans sit.
_PROBE_PHASE = 2.0
#: Three source phases average out all of first order. One lies where the row is blind.
_PROBE_TURNS = np.exp(1j * np.radians([90, 210, 330])) * _PROBE_PHASE / np.sqrt(0.75)
#: What each qubit adds to that phase: both alike, each alone, and a quarter turn apart.
_PROBE_SHARES = np.array([[0.5, 0.5], [1, 0], [0, 1], [0.5 + 0.5j, 0.5 - 0.5j]])
SIGMAS = np.sqrt(3)  # with points this far out, a parabola's mean and variance are right
_LEAST_BACKGROUND = 1e-3
remembered_responses = BoundedCache[Array](size=4096)


@dataclass(frozen=True)
class Doubts:
    """Standard errors: of each drive, relatively; of each line; and of the pair's coupling."""

    drive: float
    line_MHz: float
    coupling_MHz: float


def response_of(pair: Pair, program: Program, rate: float, doubts: Doubts, light: Light) -> Array:
    """One entry of the type PLAYED, for a source that precesses at the signed `rate` in rad/s.

    Both NVs are taken as negative and polarised, since the pair's scale is a factor of its own.
    """
    key = (pair, program.fingerprint, rate, doubts, *light.steps)
    return remembered_responses.get(
        key, lambda: _Probing(pair, program, rate, light).response(doubts)
    )


class _Probing:
    """Plays a program with no source, and with sources that would give a known phase φ.

    Three such sources, 120° apart, leave (1 + 2 cos φ')/3 of the coherence. The phase φ' that
    follows from the played coherence gives the gain on χ, which is (φ'/φ)².
    """

    def __init__(self, pair: Pair, program: Program, rate: float, light: Light) -> None:
        self._pair, self._light = pair, light
        self._layout = layout_of(program)
        self._cycles = phase_cycles_of(program)
        self._weights = np.array([branch.weight for branch in program.branches])
        self._references = reference_weights(program)
        self._rate = rate
        if is_blank(self._layout, rate):  # then the gains are those at the train's own resonance
            self._rate = float(np.copysign(1e9 * np.pi / self._layout.tau_ns, rate))
        self._signs = WEIGHTS[self._layout.coherence]
        waves = wave_integrals(self._layout.cycle.times_ns, np.array([self._rate]))[0]
        self._filters = np.zeros(2, dtype=complex)
        for stretch in self._layout.sensing:
            self._filters[stretch.qubit] = self._signs[stretch.qubit] * stretch.signs @ waves

    def response(self, doubts: Doubts) -> Array:
        layout, is_local = self._layout, not self._signs.all()
        shares = np.abs(self._signs)[None] if is_local else _PROBE_SHARES
        plain, powers = self._played(self._pair, [NO_ERRORS], shares)
        (row,) = entry = as_if_perfect(1)
        row["branches"] = np.count_nonzero(self._weights)
        row["gate_ns"], row["gate_pulses"] = layout.gate_ns, layout.gate_pulses
        row["background"] = max(plain[0], _LEAST_BACKGROUND)
        if plain[0] > _LEAST_BACKGROUND:
            mean, drifts = self._drifts(doubts, shares[:1], plain[0], powers[0, 0])
            row["drifts"][:, PLAYED_DRIFTS] = drifts
            row["mean_drifts"] = mean
            row["background"] *= np.exp(mean[0])
            row["gains"] = self._gains(powers[0]) * np.exp(mean[1])
        return entry

    def _gains(self, powers: Array) -> Array:
        """Relative to the ideal trains that the row's setting names."""
        rate, first, second = np.array([[self._rate]]), *self._filters
        ideal = overlaps(self._layout.settings(1), rate, np.zeros(1), "gaussian")[0, :, 0]
        if len(powers) == 1:
            gain = powers[0] * (abs(first) ** 2 + abs(second) ** 2) / ideal[:2].sum()
            return np.array([gain, gain, gain, 0])
        both, of_first, of_second, crossed = powers
        cross = (4 * both - of_first - of_second) / 2 - 1j * (crossed - (of_first + of_second) / 2)
        cross *= 2 * first * np.conj(second) / (ideal[2] - 1j * ideal[3])
        own = np.array([of_first, of_second]) * np.abs(self._filters) ** 2 / ideal[:2]
        return np.array([*own, cross.real, cross.imag])

    def _drifts(
        self, doubts: Doubts, shares: Array, background: float, power: float
    ) -> tuple[Array, Array]:
        """The mean change of ln(background) and ln χ under the errors, and its parts (2, causes).

        Each error gives a slope and a parabola, and each qubit's drive and line a product.
        """

        def changes(pair: Pair, errors: list[Errors]) -> Array:
            plain, powers = self._played(pair, errors, shares)
            return np.array([plain / background - 1, powers[:, 0] / max(power, 0.05) - 1])

        steps = SIGMAS * np.diag([doubts.drive] * 2 + [doubts.line_MHz] * 2)
        steps *= np.tile(np.abs(self._signs), 2)[:, None]
        points = np.vstack([steps, -steps, steps[:2] + steps[2:]]) + 0.0
        is_moved, seen = points.any(axis=1), np.zeros((2, len(points)))
        if is_moved.any():
            seen[:, is_moved] = changes(self._pair, list(map(tuple, points[is_moved].tolist())))
        up, down, both = np.split(seen, [4, 8], axis=1)
        products = (both - up[:, :2] - up[:, 2:]) / SIGMAS**2
        coupled = np.zeros((2, 2))
        if doubts.coupling_MHz and self._layout.gate_ns:
            sizes_MHz = abs(self._pair.coupling_MHz) + SIGMAS * doubts.coupling_MHz * np.array(
                [1, -1]
            )
            if self._pair.offset_nm is None:  # a lab measures the size only
                sizes_MHz = -sizes_MHz
            pairs = (replace(self._pair, measured_coupling_kHz=1e3 * x) for x in sizes_MHz.tolist())
            coupled = np.hstack([changes(pair, [NO_ERRORS]) for pair in pairs])
        up, down = np.hstack([up, coupled[:, :1]]), np.hstack([down, coupled[:, 1:]])
        slopes, means = (up - down) / (2 * SIGMAS), (up + down) / (2 * SIGMAS**2)
        parts = np.stack([slopes, np.sqrt(2) * means], axis=2).reshape(2, -1)
        drifts = np.hstack([parts[:, :8], products, parts[:, 8:]])
        return np.log(np.maximum(1 + means.sum(axis=1), 0.05)), drifts

    def _played(self, pair: Pair, errors: list[Errors], shares: Array) -> tuple[Array, Array]:
        """The coherence with no source (errors,), and χ over its ideal value (errors, shares)."""
        amplitudes = np.divide(
            shares, self._filters, where=self._signs != 0, out=np.zeros(shares.shape, complex)
        )
        probes = np.vstack(
            [np.zeros(2), (amplitudes[:, None] * _PROBE_TURNS[:, None]).reshape(-1, 2)]
        )
        signal, full = np.zeros((2, len(errors), len(probes)))
        for cycle in self._cycles:
            weights = self._weights[list(cycle.branch_indices)]
            references = self._references[list(cycle.branch_indices)]
            if weights.any():
                signal += self._photons(pair, cycle, errors, probes) @ weights
            if references.any():
                full += (self._light.photons(play(pair, cycle, errors)) @ references)[:, None]
        values = signal / np.maximum(full, 1e-3 * self._light.steps.min())
        plain = values[:, 0]
        kept = values[:, 1:].reshape(len(errors), -1, 3).mean(axis=2)
        kept /= np.maximum(plain, _LEAST_BACKGROUND)[:, None]
        return plain, (np.arccos(np.clip((3 * kept - 1) / 2, -1, 1)) / _PROBE_PHASE) ** 2

    def _photons(self, pair: Pair, cycle: PhaseCycle, errors: list[Errors], probes: Array) -> Array:
        waves = np.cumsum(wave_integrals(cycle.times_ns, np.array([self._rate]))[0])
        sample = np.tile((probes[..., None] * waves).real, (len(errors), 1, 1))
        bright = play(pair, cycle, [each for each in errors for _ in probes], sample)
        return self._light.photons(bright).reshape(len(errors), len(probes), -1)


def is_blank(layout: Layout, rate: float) -> bool:
    """Whether the train lies more than 1/n off each odd harmonic of a source at `rate` in rad/s."""
    turns = abs(rate) * 1e-9 * layout.tau_ns / np.pi
    off_by = abs(turns - (2 * max(round((turns - 1) / 2), 0) + 1))
    return bool(off_by * layout.pulses >= 1)
