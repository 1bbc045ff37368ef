"""A branch's pulses as stretches: one qubit's π pulses between two pulses of any other angle."""

from dataclasses import dataclass

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.programs import ANGLE_DEG, QUBIT, RADIO
from magloc_core.pulses.player import PhaseCycle

#: Lines as near as this are driven by the same pulses.
SAME_LINE_MHZ = 1.0
_PI_WITHIN_DEG = 20.0  # allows for an angle that a lab has corrected for its drive


@dataclass(frozen=True, eq=False)
class Stretch:
    qubit: int  # from 0
    start_ns: float
    end_ns: float
    flips_ns: Array  # the centres of its π pulses
    #: f = ±1 in the wait before each slice of the cycle, and 0 outside the stretch.
    signs: Array

    @property
    def duration_ns(self) -> float:
        return self.end_ns - self.start_ns


def shares_line(frequency_MHz: tuple[float, ...]) -> bool:
    return abs(frequency_MHz[0] - frequency_MHz[1]) < SAME_LINE_MHZ


def is_pi(angle_deg: Array) -> Array:
    return np.abs(np.abs(angle_deg) - 180) < _PI_WITHIN_DEG


def stretches_of(cycle: PhaseCycle, qubit: int) -> list[Stretch]:
    """The stretches of one qubit, counted from 0, in order of time.

    A qubit's own pulses are those of its tone, or all but the radio's if the NVs share a line. A
    stretch runs from one slice of an own pulse that is not a π pulse to the next such slice. Its
    sign f starts at +1, and changes after each own π pulse. `signs[k]` is f in the wait that ends
    at slice k. Before its first stretch, and after its last, a qubit has no phase.
    """
    pulses = cycle.pulses[cycle.owners]  # one for each slice
    times_ns = cycle.times_ns
    is_own = (pulses[:, QUBIT] == qubit + 1) | shares_line(cycle.frequency_MHz)
    is_own &= pulses[:, QUBIT] != RADIO
    is_flip = is_own & is_pi(pulses[:, ANGLE_DEG])
    # A π pulse in several slices flips at its middle one.
    slices_a_pulse = np.bincount(cycle.owners)[cycle.owners]
    firsts = np.searchsorted(cycle.owners, cycle.owners)  # the first slice of each slice's pulse
    middles = firsts + slices_a_pulse // 2
    flips = is_flip & (np.arange(len(pulses)) == middles)
    bounds = np.flatnonzero(is_own & ~is_flip)
    passed = np.cumsum(flips)  # the flips up to and with each slice
    found = []
    for first, last in zip(bounds[:-1].tolist(), bounds[1:].tolist(), strict=True):
        signs = np.zeros(len(times_ns))
        signs[first + 1 : last + 1] = 1 - 2 * ((passed[first:last] - passed[first]) % 2)
        flips_ns = times_ns[first:last][flips[first:last]]
        found.append(Stretch(qubit, times_ns[first], times_ns[last], flips_ns, signs))
    return found


def wave_integrals(times_ns: Array, omega: Array) -> Array:
    """∫ exp(iωt) dt in seconds over the wait before each slice, shape (omegas, slices).

    For a wait of the length Δ about the time t it is exp(iωt) sin(ωΔ/2) / (ω/2), with ω in rad/s.
    """
    waits_s = 1e-9 * np.diff(times_ns, prepend=times_ns[0])
    omega = np.reshape(omega, (-1, 1))
    middles_s = 1e-9 * times_ns - waits_s / 2
    return waits_s * np.sinc(omega * waits_s / (2 * np.pi)) * np.exp(1j * omega * middles_s)
