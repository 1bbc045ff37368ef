"""What one pulse does to one NV: a matrix that acts at the pulse's centre.

It is the same for every phase and time, but for a diagonal turn on either side.
"""

import math

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.pulse_shapes import PULSE_SHAPES
from magloc_core.pulses.pair import Spectrum

_FEWEST_STEPS, _MOST_STEPS = 12, 400
FEWEST_SAMPLES = 8  # with fewer, an AWG does not play the envelope that the player does


def envelope(shape: str, part: Array) -> Array:
    """At fractions of a pulse's length. Its mean is 1."""
    return PULSE_SHAPES[shape].envelope(part)


def peak_rabi_MHz(shape: str, length_ns: float, angle_deg: float) -> float:
    return round(float(envelope(shape, np.array(0.5))) * angle_deg / 0.36 / length_ns, 9)


def detunings_MHz(spectrum: Spectrum, frequency_MHz: Array | float) -> Array:
    """Each state's energy in the frame of a tone, shape (fields, states)."""
    return spectrum.energies_MHz - spectrum.photons * np.reshape(frequency_MHz, (-1, 1))


def pulse_propagator(
    detunings: Array,
    turning: Array,
    length_ns: float,
    shape: str,
    window: tuple[float, float] = (0.0, 1.0),
) -> Array:
    """The propagator without the free evolution, for detunings (..., states) in MHz.

    It is the ordered product of exp(−i (2π detunings × length + envelope × turning) / steps).
    `turning` (..., states, states) is the drive's integral over the whole pulse, in radians: π/2
    between the two levels of a π pulse. `window` takes a part of the pulse.
    """
    free = 2e-3 * np.pi * length_ns * detunings
    first, last = window
    steps = 1
    if not PULSE_SHAPES[shape].is_flat:
        # A staircase drives whatever lies at the rate of its steps, so that must be beyond all.
        turns = (last - first) * np.abs(free).max() / (2 * np.pi)
        steps = 2 * math.ceil(np.clip(turns + 6, _FEWEST_STEPS, _MOST_STEPS) / 2)
    width = (last - first) / steps
    is_symmetric = steps > 1 and window == (0.0, 1.0)
    parts = first + width * (np.arange(steps // 2 if is_symmetric else steps) + 0.5)
    heights = envelope(shape, parts).reshape(-1, *[1] * turning.ndim)
    values, vectors = np.linalg.eigh(free[..., None] * np.eye(free.shape[-1]) + heights * turning)
    pieces = (vectors * np.exp(-1j * width * values)[..., None, :]) @ vectors.conj().swapaxes(
        -1, -2
    )
    whole = in_order(np.concatenate([pieces, pieces[::-1]]) if is_symmetric else pieces)
    back = np.exp(0.5j * (last - first) * free)
    return back[..., None] * whole * back[..., None, :]


def in_order(matrices: Array) -> Array:
    """The product along the first axis, with the first matrix acting first."""
    while len(matrices) > 1:
        paired = len(matrices) // 2 * 2
        products = matrices[1:paired:2] @ matrices[0:paired:2]
        matrices = np.concatenate([products, matrices[paired:]])
    return matrices[0]


def turns(angles: Array) -> Array:
    """exp(i angles) in single precision, which is several times quicker to play with."""
    within = (angles - 2 * np.pi * np.rint(angles / (2 * np.pi))).astype(np.float32)
    result = np.empty(within.shape, dtype=np.complex64)
    np.cos(within, out=result.real)
    np.sin(within, out=result.imag)
    return result
