"""Pulse trains and their exact filter functions F(ω) = ∫ f(t) exp(+iωt) dt."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from magloc_core.model.basics import Array
from magloc_core.model.experiment import Experiment
from magloc_core.model.measurements import Settings
from magloc_core.model.setup import PulseSequence
from magloc_core.physics.spins import resonant_tau_ns

_LINEAR_PHASE = 1e-6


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
        """F in seconds at angular frequencies in rad/s, summed over the intervals."""
        omega = np.asarray(omega, dtype=float)
        edges = self.edges_s
        widths, middles = np.diff(edges), (edges[1:] + edges[:-1]) / 2
        areas = widths * (-1.0) ** np.arange(len(widths))
        blocks = np.array_split(omega.reshape(-1, 1), 1 + omega.size * len(widths) // 200_000)
        sums = [
            (np.sinc(w * widths / (2 * np.pi)) * np.exp(1j * w * middles)) @ areas for w in blocks
        ]
        return np.concatenate(sums).reshape(omega.shape)


def shifted_cp(pulses: int, tau_s: float, shift_deg: float) -> PulseTrain:
    """Carr–Purcell delayed cyclically. A train that starts at f = −1 has pulses at 0 and T."""
    delay = (shift_deg / 180) % pulses  # in units of τ, as are all times here
    flips = np.arange(pulses) + 0.5
    if pulses % 2:
        flips = np.append(flips, 0.0)  # an odd train jumps back to +1 where it wraps
    times = np.sort((flips + delay) % pulses)
    times = times[(times > 1e-12) & (times < pulses - 1e-12)]
    first_middle = (times[0] if len(times) else pulses) / 2
    if np.floor((first_middle - delay) % pulses + 0.5) % 2:
        times = np.concatenate([[0.0], times])
    if len(times) % 2 and (pulses % 2 == 0 or times[0] == 0):
        times = np.append(times, pulses)  # leave the qubit as it was found
    return PulseTrain(times * tau_s, pulses * tau_s)


def train_of(sequence: PulseSequence, resonant_ns: float) -> PulseTrain:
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
    """Pulses, τ in seconds and shift in degrees that qubit 1 or 2 gets in each row."""
    speed = np.where(settings.detuned_qubit == qubit, 2, 1)
    return (
        settings.pulses * speed,
        1e-9 * settings.tau_ns / speed,
        settings.shift_deg * (qubit == 1),
    )


def shifted_cp_filter(omega: Array, pulses: Array, tau_s: Array, shift_deg: Array) -> Array:
    """`shifted_cp(...).filter(omega)` in closed form, broadcast over all four arguments."""
    phase = omega * tau_s
    if (is_slow := np.abs(phase) < _LINEAR_PHASE).any():
        # These trains are balanced, so F grows from 0 in a line, which rounding would spoil.
        tau_s = np.where(is_slow, phase / _LINEAR_PHASE, 1) * tau_s
        phase = np.where(is_slow, _LINEAR_PHASE, phase)
    whole = _cp_integral(phase, pulses, pulses)
    if not np.any(shift_deg):
        return np.asarray(whole * tau_s)
    delay = (shift_deg / 180) % pulses
    head = _cp_integral(phase, pulses, pulses - delay)
    wrapped = (whole - head) * np.exp(-1j * phase * pulses)
    return np.asarray(np.exp(1j * phase * delay) * (head + wrapped) * tau_s)


def _cp_integral(phase: Array, pulses: Array, until: Array) -> Array:
    """∫ f exp(iωt) dt of Carr–Purcell from 0 to `until`, in units of τ; phase = ωτ."""
    passed = np.minimum(np.floor(until + 0.5), pulses)
    turn = phase % (2 * np.pi) - np.pi  # the ratio of the geometric series is exp(i·turn)
    series = passed * np.sinc(passed * turn / (2 * np.pi)) / np.sinc(turn / (2 * np.pi))
    from_pulses = 2 * series * np.exp(0.5j * (phase + (passed - 1) * turn))
    from_ends = (1 - 2 * (passed % 2)) * np.exp(1j * phase * until) - 1
    return np.asarray((from_pulses + from_ends) / (1j * phase))
