"""One electron spin, seen by DEER: a radio pulse flips it after each π pulse of the NVs.

Flipping the electron moves the line of qubit q by a_q = 52.04 MHz nm³ × g_q·b. A coherence with
the weights (c1, c2) then turns at ω = π (c1 a_1 + c2 a_2). With the NVs' filter f = ±1 and the
electron's flip rate Γ = 1/(2 T1), the coherence x and its correlation y with the electron obey

    x' = −ω f y        y' = ω f x − 2Γ y

from (1, 0). A radio pulse that flips the electron with the chance r multiplies y by 1 − 2r.
Times are in µs in this file.
"""

from typing import NamedTuple

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import WEIGHTS, Settings
from magloc_core.model.sample import ELECTRON_VALUES, FREE_ELECTRON_G, Source
from magloc_core.model.schema import Path
from magloc_core.physics.coupling import dipole_components
from magloc_core.physics.nv import MHZ_PER_MT
from magloc_core.physics.sample import law_with, source_paths
from magloc_core.physics.sensor import Sensor, qubit_positions_nm, stated_sensor
from magloc_core.physics.spectra import PAIR_COUPLING_KHZ_NM3
from magloc_core.physics.values import Values

_TINY_RAD_PER_US = 1e-12  # keeps (sin μt)/μ finite at critical damping


class Wait(NamedTuple):
    """The propagator of (x, f y) over a time t with no pulse.

    It is the matrix [[xx, −turn], [turn, yy]] times exp(−Γt), with ω in rad/µs and Γ in 1/µs.
    """

    xx: Array
    turn: Array
    yy: Array

    @classmethod
    def of(cls, omega: Array, gamma: Array, time_us: Array) -> "Wait":
        """With μ² = ω² − Γ²: xx and yy are cos μt ± (Γ/μ) sin μt, and turn is (ω/μ) sin μt.

        Where μ² < 0, cosh and sinh of |μ|t take the place of cos and sin, and |μ| that of μ. The
        three arguments broadcast. `omega` is ω in rad/µs, and `gamma` the flip rate Γ in 1/µs.
        """
        mu2 = omega * omega - gamma * gamma
        mu = np.sqrt(np.abs(mu2)) + _TINY_RAD_PER_US
        phase = mu * time_us
        cosine = np.cos(phase)
        sine = np.sin(phase)
        if (is_damped := np.broadcast_to(mu2 < 0, phase.shape)).any():
            cosine[is_damped] = np.cosh(phase[is_damped])
            sine[is_damped] = np.sinh(phase[is_damped])
        sine /= mu
        return cls(xx=cosine + gamma * sine, turn=omega * sine, yy=cosine - gamma * sine)

    def on(self, x: Array, y: Array) -> tuple[Array, Array]:
        """The matrix applied to (x, y), without the factor exp(−Γt)."""
        return self.xx * x - self.turn * y, self.turn * x + self.yy * y

    @property
    def undone(self) -> "Wait":
        """The inverse matrix. The determinant is 1."""
        return Wait(self.yy, -self.turn, self.xx)


def radio_MHz_per_mT(source: Source) -> float:
    """The electron's Larmor frequency over the field, g μB/h."""
    return MHZ_PER_MT * source.g_factor / FREE_ELECTRON_G


def electron_value(values: Values, name: str) -> Array:
    """One of ELECTRON_VALUES, which all electrons share. Shape (trials,)."""
    is_given = values.has("source", name)
    return values("source", name) if is_given else np.array([ELECTRON_VALUES[name].simulated])


def electron_paths(experiment: Experiment) -> list[Path]:
    pairs = zip(source_paths(experiment), experiment.sources, strict=True)
    return [path for path, source in pairs if source.is_one_electron]


def couplings_kHz(values: Values, sensor: Sensor, offsets_nm: Array) -> Array:
    """a_q = 52.04 MHz nm³ × g_q·b, scaled by the electron's g factor over a free one's.

    g_q is the coupling law's vector for qubit q's moment, in nm⁻³, and b is the field's direction.
    For the dipole law only its component along b is computed, which is quicker.

    `offsets_nm` (2 qubits, 3, trials) lead from each qubit to the electron. The result has the
    shape (fields, 2 qubits, trials).
    """
    law = law_with(values)
    moments = sensor.moments
    b = sensor.directions
    # The indices are f for the field, q for the qubit and i for x, y and z.
    if law.is_dipole:
        along_field = dipole_components(
            of_axis=np.einsum("fqi...,fi...->fq...", moments, b),
            of_offset=np.einsum("fi...,qi...->fq...", b, offsets_nm),
            along=np.einsum("fqi...,qi...->fq...", moments, offsets_nm),
            r2=np.einsum("qi...,qi...->q...", offsets_nm, offsets_nm),
        )
    else:
        g = law.g(np.moveaxis(offsets_nm, 1, -1), np.moveaxis(moments, 2, -1))
        along_field = np.einsum("fq...i,fi...->fq...", g, b)
    g_ratio = values.experiment.source.g_factor / FREE_ELECTRON_G
    return PAIR_COUPLING_KHZ_NM3 * g_ratio * along_field


def electron_couplings_kHz(experiment: Experiment, points_nm: Array, field_index: int) -> Array:
    """Both a_q in one field, for an electron at each of (..., 3). Shape (..., 2)."""
    values = Values(experiment)
    sensor = stated_sensor(experiment, [field_index])
    offsets_nm = points_nm.reshape(-1, 3).T - qubit_positions_nm(values)
    return couplings_kHz(values, sensor, offsets_nm)[0].T.reshape(*points_nm.shape[:-1], 2)


def row_couplings_kHz(rows: Settings, first_kHz: Array, second_kHz: Array) -> Array:
    """c1 a_1 + c2 a_2, with each term times the gain that the row's real pulses give it.

    The couplings end in the axes (rows or 1, trials).
    """
    assert rows.played is not None
    weights = WEIGHTS[rows.coherence] * rows.played["gains"][:, :2]
    return weights[:, :1] * first_kHz + weights[:, 1:] * second_kHz


def deer_ratio(rows: Settings, coupling_kHz: Array, t1_us: Array, flip_chance: Array) -> Array:
    """x with the radio pulses over x without them. It ends in the axes (rows, trials).

    Each of a row's n cycles is a wait of τ/2, the π pulse, and a wait of τ/2. The radio pulse comes
    a delay into the second wait. The factor exp(−ΓT) over the time T = nτ is common to both, and
    left out.

    `coupling_kHz` is c1 a_1 + c2 a_2, and ends in the axes (rows, trials). The chance r is
    `flip_chance` (trials,) times the chance that the row's own radio pulse flips a perfect
    electron.
    """
    assert rows.played is not None
    omega = 1e-3 * np.pi * coupling_kHz  # rad/µs
    gamma = 1 / (2 * t1_us)
    tau_us = 1e-3 * rows.tau_ns[:, None]
    delay_us = 1e-3 * rows.played["radio_delay_ns"][:, None]
    half = Wait.of(omega, gamma, tau_us / 2)
    delay = Wait.of(omega, gamma, delay_us)
    flipped = 1 - 2 * flip_chance * rows.played["radio_flip"][:, None]

    def coherence(has_radio: bool) -> Array:
        """x exp(ΓT) after each row's n cycles, from (x, y) = (1, 0). Here `y` stands for f y.

        With H and D for the waits of τ/2 and of the delay, one cycle is

            H diag(1, −1) H                          without the radio
            H D⁻¹ diag(1, 1 − 2r) D diag(1, −1) H    with it
        """
        x = np.ones(1)
        y = np.zeros(1)
        for cycle in range(rows.pulses.max()):
            new_x, new_y = half.on(x, y)
            new_y = -new_y  # f changes its sign
            if has_radio:  # go on to the radio pulse, apply it, and go back to the π pulse
                new_x, new_y = delay.on(new_x, new_y)
                new_x, new_y = delay.undone.on(new_x, flipped * new_y)
            new_x, y = half.on(new_x, new_y)
            # A row keeps its x once its own cycles are over.
            x = (
                new_x
                if cycle < rows.pulses.min()
                else np.where(cycle < rows.pulses[:, None], new_x, x)
            )
        return x

    return coherence(True) / coherence(False)


def dark_exponent(spread_kHz: Array, acting_us: Array) -> Array:
    """Many weak spins leave Π cos(π a T) ≈ exp(−(π s T)²/2) of one qubit, with s² = Σ a²."""
    return (1e-3 * np.pi * spread_kHz * acting_us) ** 2 / 2


def dark_exponents(rows: Settings, spread_kHz: Array) -> Array:
    """−ln of what distant dark spins leave of each row, (rows, trials). The qubits' parts add."""
    qubits = np.abs(WEIGHTS[rows.coherence]).sum(axis=1, keepdims=True)
    return qubits * dark_exponent(spread_kHz, 1e-3 * rows.duration_ns[:, None])
