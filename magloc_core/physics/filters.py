"""Pulse trains and their exact filter functions F(ω) = ∫ f(t) exp(+iωt) dt."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from magloc_core.model.basics import Array
from magloc_core.model.control import PulseSequence
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import Settings
from magloc_core.physics.spins import resonant_tau_ns

_LINEAR_PHASE = 1e-6  # below this ωτ the closed form loses its digits to cancellation
_AT_AN_END = 1e-12  # of τ; a flip this near to 0 or T lies on it, but for rounding
_BLOCK = 200_000  # pairs of a frequency and an interval at a time, which bounds the memory


@dataclass(frozen=True, eq=False)
class PulseTrain:
    """π pulses on one qubit. f(t) is +1 before the first, and zero once the train has ended."""

    times_s: Array
    duration_s: float

    @property
    def edges_s(self) -> Array:
        return np.concatenate([[0.0], self.times_s, [self.duration_s]])

    @property
    def pulse_count(self) -> int:
        """Without the two that only put a shifted train's sign right, at 0 and T."""
        has_both_ends = len(self.times_s) > 2 and self.times_s[0] == 0
        return len(self.times_s) - 2 * has_both_ends

    def sign_at(self, time_s: Array) -> Array:
        flips = np.searchsorted(self.times_s, time_s, side="right")
        return np.where(time_s < self.duration_s, 1.0 - 2 * (flips % 2), 0.0)

    def filter(self, omega: ArrayLike) -> Array:
        """F in seconds, at angular frequencies of any shape in rad/s.

        Over the intervals k between pulses, with the widths w_k and the middles t_k,

            F(ω) = Σ (−1)^k w_k exp(iω t_k) sin(ω w_k/2) / (ω w_k/2)
        """
        omega = np.asarray(omega, dtype=float)
        edges = self.edges_s
        widths = np.diff(edges)
        middles = (edges[1:] + edges[:-1]) / 2
        areas = widths * (-1.0) ** np.arange(len(widths))
        blocks = np.array_split(omega.reshape(-1, 1), 1 + omega.size * len(widths) // _BLOCK)
        # np.sinc(x) is sin(πx) / (πx).
        sums = [
            (np.sinc(w * widths / (2 * np.pi)) * np.exp(1j * w * middles)) @ areas for w in blocks
        ]
        return np.concatenate(sums).reshape(omega.shape)


def shifted_cp(pulses: int, tau_s: float, shift_deg: float) -> PulseTrain:
    """A Carr–Purcell train, with pulses at (k − ½)τ, that is delayed cyclically within T = nτ.

    The undelayed train has f₀(t) = (−1)^⌊t/τ + ½⌋. The delay is d = τ × shift/180°, and the result
    has f(t) = f₀((t − d) mod T). Its pulses are:

    1. Every flip of f strictly between 0 and T.
    2. One at 0 if f starts at −1, since a `PulseTrain` starts at +1.
    3. One at T if the count is odd so far. A train of odd n that starts at +1 gets none.
    """
    delay = (shift_deg / 180) % pulses  # in units of τ, as are all times here
    flips = np.arange(pulses) + 0.5
    if pulses % 2:
        flips = np.append(flips, 0.0)  # an odd train jumps back to +1 where it wraps
    times = np.sort((flips + delay) % pulses)
    times = times[(times > _AT_AN_END) & (times < pulses - _AT_AN_END)]
    first_middle = (times[0] if len(times) else pulses) / 2
    starts_negative = np.floor((first_middle - delay) % pulses + 0.5) % 2 == 1
    if starts_negative:
        times = np.concatenate([[0.0], times])
    if len(times) % 2 and (pulses % 2 == 0 or times[0] == 0):
        times = np.append(times, pulses)  # leave the qubit as it was found
    return PulseTrain(times * tau_s, pulses * tau_s)


def train_of(sequence: PulseSequence, resonant_ns: float) -> PulseTrain:
    """The train that a sequence describes. One that states no τ gets the resonant one.

    The kind "free" lists its own pulse times and duration. The kind "pdd" flips at τ, 2τ and so on.
    For an even count n that is a `shifted_cp` with 90° more than the stated shift. For an odd n it
    is n − 1 pulses in the time nτ, and the stated shift is not used. Any other kind is a
    `shifted_cp` with the stated shift.
    """
    if sequence.kind == "free":
        return PulseTrain(1e-9 * np.array(sequence.times_ns), 1e-9 * (sequence.duration_ns or 0))
    tau_s = 1e-9 * (sequence.tau_ns or resonant_ns)
    if sequence.kind == "pdd" and sequence.pulses % 2:  # not periodic, so no shifted CP
        return PulseTrain(tau_s * np.arange(1, sequence.pulses), tau_s * sequence.pulses)
    shift_deg = sequence.shift_deg + (90 if sequence.kind == "pdd" else 0)
    return shifted_cp(sequence.pulses, tau_s, shift_deg)


def trains_of(experiment: Experiment, field_index: int) -> list[PulseTrain]:
    """The experiment's own two sequences, in one of its fields."""
    resonant_ns = float(resonant_tau_ns(experiment)[field_index])
    return [train_of(sequence, resonant_ns) for sequence in experiment.sequences]


def qubit_timing(settings: Settings, qubit: int) -> tuple[Array, Array, Array]:
    """The pulse count, τ in seconds and shift in degrees that qubit 1 or 2 gets in each row.

    A detuned qubit gets twice the pulses at half the spacing. Only qubit 1 is shifted.
    """
    speed = np.where(settings.detuned_qubit == qubit, 2, 1)
    return (
        settings.pulses * speed,
        1e-9 * settings.tau_ns / speed,
        settings.shift_deg * (qubit == 1),
    )


def shifted_cp_filter(omega: Array, pulses: Array, tau_s: Array, shift_deg: Array) -> Array:
    """`shifted_cp(...).filter(omega)` in closed form, broadcast over all four arguments.

    Let I(t) be the undelayed train's integral up to t. A cyclic delay d moves the last part of the
    train to its start, so that

        F = exp(iωd) [I(T − d) + exp(−iωT) (I(T) − I(T − d))]

    The delay is d = τ × shift/180°, modulo T = nτ. F is in seconds, and ω in rad/s. Where |ωτ| is
    below θ₀ = _LINEAR_PHASE, F is its value at ωτ = θ₀ times ωτ/θ₀.
    """
    phase = omega * tau_s
    unit_s = tau_s  # turns an integral in units of τ into F
    if (is_slow := np.abs(phase) < _LINEAR_PHASE).any():
        # These trains are balanced, so F grows from 0 in a line, which rounding would spoil.
        unit_s = np.where(is_slow, phase / _LINEAR_PHASE, 1) * tau_s
        phase = np.where(is_slow, _LINEAR_PHASE, phase)
    whole = _cp_integral(phase, pulses, pulses)
    if not np.any(shift_deg):
        return np.asarray(whole * unit_s)
    delay = (shift_deg / 180) % pulses
    head = _cp_integral(phase, pulses, pulses - delay)
    wrapped = (whole - head) * np.exp(-1j * phase * pulses)
    return np.asarray(np.exp(1j * phase * delay) * (head + wrapped) * unit_s)


def _cp_integral(phase: Array, pulses: Array, until: Array) -> Array:
    """∫ f exp(iωt) dt of Carr–Purcell from 0 to u = `until`, with all times in units of τ.

    With the phase θ = ωτ, and the m pulses that have passed, it is

        [(−1)^m exp(iθu) − 1 + 2 Σ_{k<m} (−1)^k exp(iθ (k + ½))] / iθ

    Here m = min(⌊u + ½⌋, n). With the detuning δ = (θ mod 2π) − π, the sum over k is

        exp(i (θ + (m − 1) δ)/2) sin(mδ/2) / sin(δ/2)

    That ratio is written with np.sinc(x) = sin(πx)/(πx), so that it holds on resonance too.
    """
    passed = np.minimum(np.floor(until + 0.5), pulses)
    detuning = phase % (2 * np.pi) - np.pi
    series = passed * np.sinc(passed * detuning / (2 * np.pi)) / np.sinc(detuning / (2 * np.pi))
    from_pulses = 2 * series * np.exp(0.5j * (phase + (passed - 1) * detuning))
    from_ends = (1 - 2 * (passed % 2)) * np.exp(1j * phase * until) - 1
    return np.asarray((from_pulses + from_ends) / (1j * phase))
