"""What XY16 trains leave of one NV's coherence, for thousands of fields, spacings and lengths.

A train repeats one block, so it is a matrix power. The other NV enters only through the phase
that its pulses and its coupling give. That makes this a guide: what it picks is then played whole.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.pulses.compiler import Pulser
from magloc_core.pulses.pair import Pair, Spectrum
from magloc_core.pulses.propagators import detunings_MHz, pulse_propagator, turns
from magloc_core.pulses.response import SIGMAS, Doubts
from magloc_core.pulses.stretches import shares_line

#: What a probing source gives after the longest train, in radians. It is small, so that the
#: response is nearly linear, but far above the rounding of single precision.
_PROBE_PHASE = 0.3
#: The line's error in the five cases that are tried, in units of SIGMAS standard errors. The first
#: case has no error, and the last two have the drive too strong and too weak.
_LINE_ERRORS = (0, 1, -1, 0, 0)


@dataclass(frozen=True, eq=False)
class Survival:
    """What a train leaves of one NV's coherence. Arrays have the shape (spacings, counts, lags)."""

    background: Array
    gain: Array  # χ over that of perfect pulses
    spread: Array  # the standard error of both together

    def __getitem__(self, part: Any) -> "Survival":
        return Survival(self.background[part], self.gain[part], self.spread[part])


class TrainEstimator:
    """One NV in some fields, driven on its own line.

    A train's propagator has a block Z for level 0 and a block M for level −1, each on the
    nitrogen's states. With J for the overlap of those states in the two levels (`Spectrum.join`),
    the coherence that the train leaves is Tr[M J Z† J†] / states.
    """

    def __init__(self, own: Spectrum, other: Spectrum, pulser: Pulser, doubts: Doubts) -> None:
        self._own = own
        self._other = other
        self._pulser = pulser
        self._doubts = doubts
        self._detunings_MHz = detunings_MHz(own, own.line_MHz)
        self._nuclear_states = own.nuclear_states
        self._shares_line = shares_line((own.line_MHz[0], other.line_MHz[0]))

    def _pi_pulse_on(self, addressed: Spectrum, drive: float = 1.0) -> Array:
        """What a π pulse for the addressed NV does to this one, shape (fields, states, states).

        It is the `pulse_propagator` in the frame of a tone on the addressed NV's line. The pulse
        has the area π / (2 |⟨−1| a·S |0⟩|) that turns that NV by π, times `drive`, which is 1 for
        the right amplitude.
        """
        turning = self._own.drive * (drive * np.pi / 2 / addressed.drive_strength)[:, None, None]
        detunings = detunings_MHz(self._own, addressed.line_MHz)
        matrices = pulse_propagator(detunings, turning, self._pulser.pi_ns, self._pulser.shape)
        return matrices.astype(np.complex64)

    @cached_property
    def _pi_pulse(self) -> Array:
        return self._pi_pulse_on(self._own)

    @cached_property
    def _crosstalk_diagonal(self) -> Array:
        """The diagonal of the other NV's π pulse, (fields, states)."""
        return np.einsum("fss->fs", self._pi_pulse_on(self._other))

    @property
    def crosstalk(self) -> Array:
        """(fields,): the chance that one of the other NV's π pulses moves this one. It is 1 −
        |U_ss|², averaged over the states s of the levels 0 and −1."""
        return np.maximum(
            1
            - np.mean(np.abs(self._crosstalk_diagonal[:, : 2 * self._nuclear_states]) ** 2, axis=1),
            0,
        )

    def backgrounds(self, spacings_ns: Array, counts: Array, lags_ns: Array) -> Array:
        """With no errors and no neighbour, shape (fields, spacings, counts, lags).

        `spacings_ns` is (fields, spacings), and `lags_ns` (fields, spacings, lags).
        """
        trains = self._trains(
            self._pi_pulse[None], self._wait_phases(spacings_ns, 0.0), 0.0, counts
        )
        return self._coherences(trains, trains, lags_ns)[0].real

    def xy8_backgrounds(self, spacings_ns: Array, counts: Array) -> Array:
        """Of plain XY8 in the first field, shape (spacings, counts)."""
        wait_phases = self._wait_phases(spacings_ns[None], 0.0)
        trains = self._trains(self._pi_pulse[None], wait_phases, 0.0, counts, second_xy8_deg=0)
        return self._coherences(trains, trains, np.zeros(1))[0, 0, ..., 0].real

    def survival(
        self, spacings_ns: Array, counts: Array, lags_ns: Array, coupling_MHz: float | None = None
    ) -> Survival:
        """In the first field. With the pair's coupling, the other NV's pulses fall midway between
        this one's."""
        trains = self._trains_with_errors(spacings_ns, counts, coupling_MHz, 0.0)
        return self._survival(trains, trains, counts, lags_ns)

    def survival_in_step(
        self, spacings_ns: Array, counts: Array, lags_ns: Array, coupling_MHz: float
    ) -> tuple[Survival, Survival]:
        """The survivals of GHZ and of the singlet, where both NVs flip together.

        The other NV shifts this one's line by ±J/2, and so acts as a resonant source with the phase
        ±πJτ in each wait. The sign is opposite in the two halves of the entangled state.
        """
        phase = 1e-3 * np.pi * coupling_MHz * spacings_ns[:, None]
        beside_0, beside_1 = (
            self._trains_with_errors(spacings_ns, counts, coupling_MHz, each)
            for each in (phase, -phase)
        )
        return (
            self._survival(beside_0, beside_1, counts, lags_ns),
            self._survival(beside_1, beside_0, counts, lags_ns),
        )

    def _trains_with_errors(
        self,
        spacings_ns: Array,
        counts: Array,
        coupling_MHz: float | None,
        source_phase: Array | float,
    ) -> Array:
        """`_trains` in ten cases: five with no probe, and then the same five with the probe.

        The five have no error, the line too high and too low, and the drive too strong and too
        weak, each by SIGMAS standard errors. A line's error acts only between the pulses. The probe
        adds _PROBE_PHASE / (the largest count) to `source_phase`, which is in radians for each τ.

        With a coupling J, the other NV is pulsed too. It spends half its time in level −1, which
        moves this one's line by J/2. If it has a line of its own, each of its pulses also turns
        this one's states by the phases of `_crosstalk_diagonal`.
        """
        line_errors_MHz = SIGMAS * self._doubts.line_MHz * np.array(_LINE_ERRORS * 2)[:, None, None]
        wait_phases = self._wait_phases(
            spacings_ns[None], line_errors_MHz + (coupling_MHz or 0) / 2
        )
        if coupling_MHz is not None and not self._shares_line:
            # The other NV's pulse in each wait shifts this one's phases (the AC Zeeman shift).
            wait_phases = wait_phases - np.angle(self._crosstalk_diagonal)[:, None]
        right = self._pi_pulse
        stronger, weaker = self._misdriven
        pi_pulses = np.array([right, right, right, stronger, weaker] * 2)
        probe = np.repeat([0, _PROBE_PHASE / counts.max()], len(_LINE_ERRORS))[:, None, None, None]
        return self._trains(pi_pulses, wait_phases, probe + source_phase, counts)

    def _survival(self, kets: Array, bras: Array, counts: Array, lags_ns: Array) -> Survival:
        """The background, gain and spread in the first field, from two `_trains_with_errors`.

        `_coherences` gives W without the probe and W' with it, in each of the five cases of error.
        The background is Re W. The gain is (φ'/φ)², where the probe turns the coherence by φ' =
        arg(W' W*), and perfect pulses would give φ = _PROBE_PHASE × count / (the largest count).

        Both are averaged over the errors by `_mean_and_spread`, and their two standard deviations
        add in quadrature. `lags_ns` has the shape (spacings, lags).
        """
        plain, probed = np.split(self._coherences(kets, bras, lags_ns[None])[:, 0], 2)
        phases = _PROBE_PHASE * counts[:, None] / counts.max()
        gains = (np.angle(probed * plain.conj()) / phases) ** 2
        background, of_background = _mean_and_spread(plain.real)
        gain, of_gain = _mean_and_spread(gains)
        return Survival(background, gain, np.hypot(of_background, of_gain))

    @cached_property
    def _misdriven(self) -> tuple[Array, Array]:
        """π pulses that are too strong and too weak. To first order in the error, U₋ = U U₊† U."""
        stronger = self._pi_pulse_on(self._own, 1 + SIGMAS * self._doubts.drive)
        return stronger, self._pi_pulse @ stronger.conj().swapaxes(1, 2) @ self._pi_pulse

    def _wait_phases(self, spacings_ns: Array, shift_MHz: Array | float) -> Array:
        """Each state's phase 2πEτ in one wait, in radians: (cases, fields, spacings, states).

        E is the state's energy in the frame of the tone, after the NV's lines have moved up by
        `shift_MHz`. That is one number, or has the shape (cases, 1, 1). `spacings_ns` holds τ, with
        the shape (fields, spacings).
        """
        energies_MHz = self._detunings_MHz[None] + shift_MHz * self._own.photons
        return 2e-3 * np.pi * spacings_ns[..., None] * energies_MHz[:, :, None]

    def _trains(
        self,
        pi_pulses: Array,
        wait_phases: Array,
        source_phase: Array | float,
        counts: Array,
        second_xy8_deg: float = 180,
    ) -> Array:
        """The propagator of a train of each pulse count, on the states of the levels 0 and −1.

        Two pulses A and B make the block (τ/2, A, τ, B, τ/2). In one τ a state gains the phase θ
        from its own energy, and ±hφ from a resonant source, where h is its `sensitivity`. The
        source's sign changes at each pulse, so the block's propagator is

            exp(−i (θ + hφ)/2) B exp(−i (θ − hφ)) A exp(−i (θ + hφ)/2)

        Four blocks make the XY8 train XY XY YX YX, where Y is X with its phase shifted by 90°.
        Every second XY8 has all its phases shifted by `second_xy8_deg`: 180° gives XY16, and 0°
        plain XY8. The arguments are:

            pi_pulses       X, (cases, fields, states, states)
            wait_phases     θ in radians, (cases, fields, spacings, states)
            source_phase    φ in radians, which broadcasts to (cases, fields, spacings, 1)
            counts          multiples of 8, (counts,)

        The result has the shape (cases, fields, spacings, counts, states, states). Level +1 is
        followed through the train, and is dropped only at the end.
        """
        photons = self._own.photons[:, None]
        of_source = source_phase * self._own.sensitivity[:, None]
        # The diagonal propagators of a block's outer waits and of its inner one.
        outer = turns(-(wait_phases + of_source) / 2)
        inner = turns(of_source - wait_phases)

        def phase_shifted(matrices: Array, phase_deg: float) -> Array:
            """The same pulses with the tone's phase shifted by α: exp(−iαk) U exp(iαk).

            The diagonal k holds each state's `photons`.
            """
            turn = turns(np.radians(phase_deg) * photons)
            return matrices * (turn.conj()[..., None] * turn[..., None, :])

        x = pi_pulses[:, :, None]
        y = phase_shifted(x, 90)
        ends = outer[..., None] * outer[..., None, :]
        xy = (y * inner[..., None, :]) @ x * ends
        yx = (x * inner[..., None, :]) @ y * ends
        eight = (yx @ yx) @ (xy @ xy)
        powers = {8: eight, 16: phase_shifted(eight, second_xy8_deg) @ eight}
        qubit_states = slice(0, 2 * self._nuclear_states)
        return np.stack(
            [_power(powers, n)[..., qubit_states, qubit_states] for n in counts.tolist()], axis=3
        )

    def _coherences(self, kets: Array, bras: Array, lags_ns: Array) -> Array:
        """Tr[M J Z† J†] / states, with Z from the trains `kets` and M from the trains `bras`.

        A lag δ of the train multiplies J_bc by exp(−2πi δ (E_b − E_c)). The result is complex, with
        the shape (cases, fields, spacings, counts, lags).

        `kets` and `bras` are results of `_trains`. `lags_ns` broadcasts to (fields, spacings,
        lags).
        """
        n = self._nuclear_states
        lag = turns(-2e-3 * np.pi * lags_ns[..., None] * self._detunings_MHz[:, None, None])
        # J, with the axes (fields, spacings, lags, states of level −1, states of level 0).
        overlap = (
            lag[..., n : 2 * n, None] * self._own.join[:, None, None] * lag[..., None, :n].conj()
        )
        # Tr[M J Z† J†] = Σ (M_ab Z*_dc) (J_bc J*_ad). The first bracket serves all lags.
        of_lags = np.einsum("...bc,...ad->...abdc", overlap, overlap.conj()) / n
        zero, minus = (
            block.reshape(*block.shape[:4], -1) for block in (kets[..., :n, :n], bras[..., n:, n:])
        )
        products = (minus[..., None] * zero.conj()[..., None, :]).reshape(*zero.shape[:4], -1)
        # (cases, fields, spacings, counts, abdc) @ (fields, spacings, abdc, lags)
        return products @ of_lags.reshape(*of_lags.shape[:3], -1).swapaxes(2, 3)


def estimators_of(pair: Pair, pulser: Pulser, doubts: Doubts) -> list[TrainEstimator]:
    """One for each NV."""
    first, second = pair.spectra
    return [TrainEstimator(a, b, pulser, doubts) for a, b in ((first, second), (second, first))]


def _mean_and_spread(cases: Array) -> tuple[Array, Array]:
    """The mean and standard deviation of a value that depends on the line's and the drive's error.

    The first axis of `cases` has the value with no error, and then at x = +h and −h for each of the
    two, where h is SIGMAS. Each standard normal error x changes the value by b x + c x²:

        b = (up − down) / 2h        c = (up + down) / 2h²

    Here up and down are the changes at ±h. Each error adds c to the mean, and b² + 2c² to the
    variance.
    """
    up = cases[1::2] - cases[0]
    down = cases[2::2] - cases[0]
    slopes = (up - down) / (2 * SIGMAS)
    parabolas = (up + down) / (2 * SIGMAS**2)
    return cases[0] + parabolas.sum(axis=0), np.sqrt(np.sum(slopes**2 + 2 * parabolas**2, axis=0))


def _power(known: dict[int, Array], count: int) -> Array:
    """The propagator of `count` pulses, as a product of shorter trains. `known` gains them all.

    The earlier factor has whole XY16 blocks, so that the later one starts with the right phases.
    """
    if count not in known:
        longest = max(each for each in known if each < count and each % 16 == 0)
        first = max(longest, count // 32 * 16)
        known[count] = _power(known, count - first) @ _power(known, first)
    return known[count]
