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

_PROBE_PHASE = 0.3  # after the longest train


@dataclass(frozen=True, eq=False)
class Survival:
    """Arrays have the shape (spacings, counts, lags)."""

    background: Array
    gain: Array  # χ over that of perfect pulses
    spread: Array  # the standard error of both together

    def __getitem__(self, part: Any) -> "Survival":
        return Survival(self.background[part], self.gain[part], self.spread[part])


class TrainEstimator:
    """One NV in some fields, driven on its own line.

    A train's propagator has a block Z for level 0 and a block M for level −1, each on the
    nitrogen's states. With J for the way in which a pulse joins the two, the coherence that the
    train leaves is Tr[M J Z† J†] / states.
    """

    def __init__(self, own: Spectrum, other: Spectrum, pulser: Pulser, doubts: Doubts) -> None:
        self._own, self._other, self._pulser, self._doubts = own, other, pulser, doubts
        self._detunings_MHz = detunings_MHz(own, own.line_MHz)
        self._n = own.nuclear_states
        self._shares_line = shares_line((own.line_MHz[0], other.line_MHz[0]))

    def _pi_pulse_on(self, addressed: Spectrum, drive: float = 1.0) -> Array:
        turning = self._own.drive * (drive * np.pi / 2 / addressed.drive_strength)[:, None, None]
        detunings = detunings_MHz(self._own, addressed.line_MHz)
        return pulse_propagator(detunings, turning, self._pulser.pi_ns, self._pulser.shape).astype(
            np.complex64
        )

    @cached_property
    def _pi_pulse(self) -> Array:
        return self._pi_pulse_on(self._own)

    @cached_property
    def _overheard(self) -> Array:
        """The diagonal of the other NV's π pulse, (fields, states)."""
        return np.einsum("fss->fs", self._pi_pulse_on(self._other))

    @property
    def crosstalk(self) -> Array:
        """(fields,): the chance that one of the other NV's π pulses moves this one."""
        return np.maximum(1 - np.mean(np.abs(self._overheard[:, : 2 * self._n]) ** 2, axis=1), 0)

    def backgrounds(self, spacings_ns: Array, counts: Array, lags_ns: Array) -> Array:
        """With no errors and no neighbour, shape (fields, spacings, counts, lags).

        `spacings_ns` is (fields, spacings), and `lags_ns` (fields, spacings, lags).
        """
        trains = self._trains(self._pi_pulse[None], self._waits(spacings_ns, 0.0), 0.0, counts)
        return self._coherences(trains, trains, lags_ns)[0].real

    def xy8_backgrounds(self, spacings_ns: Array, counts: Array) -> Array:
        """Of plain XY8 in the first field, shape (spacings, counts)."""
        waits = self._waits(spacings_ns[None], 0.0)
        trains = self._trains(self._pi_pulse[None], waits, 0.0, counts, second_deg=0)
        return self._coherences(trains, trains, np.zeros(1))[0, 0, ..., 0].real

    def survival(
        self, spacings_ns: Array, counts: Array, lags_ns: Array, coupling_MHz: float | None = None
    ) -> Survival:
        """In the first field. With the pair's coupling, the other NV's pulses fall midway between
        this one's."""
        trains = self._on_benches(spacings_ns, counts, coupling_MHz, 0.0)
        return self._survival(trains, trains, counts, lags_ns)

    def survival_in_step(
        self, spacings_ns: Array, counts: Array, lags_ns: Array, coupling_MHz: float
    ) -> tuple[Survival, Survival]:
        """Of GHZ and of the singlet, where both NVs flip together. Each then hears the other as a
        strong source, with opposite signs in the two halves of the state."""
        heard = 1e-3 * np.pi * coupling_MHz * spacings_ns[:, None]
        beside_0, beside_1 = (
            self._on_benches(spacings_ns, counts, coupling_MHz, each) for each in (heard, -heard)
        )
        return (
            self._survival(beside_0, beside_1, counts, lags_ns),
            self._survival(beside_1, beside_0, counts, lags_ns),
        )

    def _on_benches(
        self, spacings_ns: Array, counts: Array, coupling_MHz: float | None, heard: Array | float
    ) -> Array:
        """On five benches: the stated one, with the line too high and too low, and with the drive
        too strong and too weak. Then on the same five with a weak source."""
        line_MHz = SIGMAS * self._doubts.line_MHz * np.array([0, 1, -1, 0, 0] * 2)[:, None, None]
        waits = self._waits(spacings_ns[None], line_MHz + (coupling_MHz or 0) / 2)
        if coupling_MHz is not None and not self._shares_line:
            waits = waits - np.angle(self._overheard)[:, None]
        pi_pulses = np.array([*[self._pi_pulse] * 3, *self._misdriven] * 2)
        probe = np.repeat([0, _PROBE_PHASE / counts.max()], 5)[:, None, None, None]
        return self._trains(pi_pulses, waits, probe + heard, counts)

    def _survival(self, kets: Array, bras: Array, counts: Array, lags_ns: Array) -> Survival:
        plain, probed = np.split(self._coherences(kets, bras, lags_ns[None])[:, 0], 2)
        phases = _PROBE_PHASE * counts[:, None] / counts.max()
        gains = (np.angle(probed * plain.conj()) / phases) ** 2
        (background, of_background), (gain, of_gain) = map(_mean_and_spread, (plain.real, gains))
        return Survival(background, gain, np.hypot(of_background, of_gain))

    @cached_property
    def _misdriven(self) -> tuple[Array, Array]:
        stronger = self._pi_pulse_on(self._own, 1 + SIGMAS * self._doubts.drive)
        return stronger, self._pi_pulse @ stronger.conj().swapaxes(1, 2) @ self._pi_pulse

    def _waits(self, spacings_ns: Array, line_MHz: Array | float) -> Array:
        """Each state's phase from one pulse to the next, (benches, fields, spacings, states)."""
        energies_MHz = self._detunings_MHz[None] + line_MHz * self._own.photons
        return 2e-3 * np.pi * spacings_ns[..., None] * energies_MHz[:, :, None]

    def _trains(
        self,
        pi_pulses: Array,
        waits: Array,
        heard: Array | float,
        counts: Array,
        second_deg: float = 180,
    ) -> Array:
        """Propagators, shape (benches, fields, spacings, counts, states, states).

        A resonant source gives the phase `heard` in each wait. Every second XY8 is turned by
        `second_deg`.
        """
        photons, heard = self._own.photons[:, None], heard * self._own.hearing[:, None]
        outer, inner = turns(-(waits + heard) / 2), turns(heard - waits)

        def turned(matrices: Array, phase_deg: float) -> Array:
            turn = turns(np.radians(phase_deg) * photons)
            return matrices * (turn.conj()[..., None] * turn[..., None, :])

        x = pi_pulses[:, :, None]
        y, ends = turned(x, 90), outer[..., None] * outer[..., None, :]
        xy, yx = ((b * inner[..., None, :]) @ a * ends for a, b in ((x, y), (y, x)))
        eight = (yx @ yx) @ (xy @ xy)
        powers = {8: eight, 16: turned(eight, second_deg) @ eight}
        qubit = slice(0, 2 * self._n)
        return np.stack([_power(powers, n)[..., qubit, qubit] for n in counts.tolist()], axis=3)

    def _coherences(self, kets: Array, bras: Array, lags_ns: Array) -> Array:
        """Between level 0 under one train and level −1 under another. They are complex, with the
        shape (benches, fields, spacings, counts, lags)."""
        n = self._n
        lag = turns(-2e-3 * np.pi * lags_ns[..., None] * self._detunings_MHz[:, None, None])
        joined = (
            lag[..., n : 2 * n, None] * self._own.join[:, None, None] * lag[..., None, :n].conj()
        )
        # Tr[M J Z† J†] = Σ (M_ab Z*_dc) (J_bc J*_ad). The first bracket serves all lags.
        of_lags = np.einsum("...bc,...ad->...abdc", joined, joined.conj()) / n
        zero, minus = (
            block.reshape(*block.shape[:4], -1) for block in (kets[..., :n, :n], bras[..., n:, n:])
        )
        products = (minus[..., None] * zero.conj()[..., None, :]).reshape(*zero.shape[:4], -1)
        return products @ of_lags.reshape(*of_lags.shape[:3], -1).swapaxes(2, 3)


def estimators_of(pair: Pair, pulser: Pulser, doubts: Doubts) -> list[TrainEstimator]:
    """One for each NV."""
    first, second = pair.spectra
    return [TrainEstimator(a, b, pulser, doubts) for a, b in ((first, second), (second, first))]


def _mean_and_spread(benches: Array) -> tuple[Array, Array]:
    """Of a value that is a + b x + c x² in each of two standard normal errors x.

    Each error adds c to the mean, and b² + 2c² to the variance.
    """
    changes = (benches[1:] - benches[0]).reshape(2, 2, *benches.shape[1:])
    slopes, means = np.diff(changes, axis=1)[:, 0] / (2 * SIGMAS), changes.mean(axis=1) / SIGMAS**2
    return benches[0] + means.sum(axis=0), np.sqrt(np.sum(slopes**2 + 2 * means**2, axis=0))


def _power(known: dict[int, Array], count: int) -> Array:
    """A train of so many pulses, from shorter ones, which are kept."""
    if count not in known:
        longest = max(each for each in known if each < count and each % 16 == 0)
        first = max(longest, count // 32 * 16)
        known[count] = _power(known, count - first) @ _power(known, first)
    return known[count]
