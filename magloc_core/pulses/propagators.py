"""What one pulse does to one NV: a matrix that acts at the pulse's centre.

It is the same for every phase and time, but for a diagonal turn on either side.
"""

import math

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.pulse_shapes import PULSE_SHAPES
from magloc_core.pulses.pair import Spectrum

#: The steps of the staircase that stands for a shaped pulse. More follow the envelope better, and
#: each costs one diagonalisation.
_FEWEST_STEPS = 12
_MOST_STEPS = 400
_SPARE_STEPS = 6  # beyond one for each turn of the most detuned state
_DEG_PER_MHZ_NS = 0.36
RAD_PER_MHZ_NS = 2e-3 * np.pi  # the phase that 1 MHz gives in 1 ns
FEWEST_SAMPLES = 8  # with fewer, an AWG does not play the envelope that the player does


def envelope(shape: str, part: Array) -> Array:
    """At fractions of a pulse's length. Its mean is 1."""
    return PULSE_SHAPES[shape].envelope(part)


def peak_rabi_MHz(shape: str, length_ns: float, angle_deg: float) -> float:
    """The Rabi frequency at the pulse's middle: envelope(½) × angle / (360° × length)."""
    return round(float(envelope(shape, np.array(0.5))) * angle_deg / _DEG_PER_MHZ_NS / length_ns, 9)


def detunings_MHz(spectrum: Spectrum, frequency_MHz: Array | float) -> Array:
    """Each state's energy E − photons × f in the frame of a tone f, shape (fields, states)."""
    return spectrum.energies_MHz - spectrum.photons * np.reshape(frequency_MHz, (-1, 1))


def pulse_propagator(
    detunings: Array,
    turning: Array,
    length_ns: float,
    shape: str,
    window: tuple[float, float] = (0.0, 1.0),
) -> Array:
    """A pulse's propagator without the free evolution, shape (..., states, states).

    `detunings` (..., states) is in MHz, and gives the diagonal Φ = 2π × detunings × length.
    `turning` (..., states, states) is the drive's integral A over the whole pulse, in radians: π/2
    between the two levels of a π pulse. `window` holds the fractions of the pulse between which it
    is played, and w is their difference. With N equal steps, whose middles are at the fractions x,

        U = exp(iwΦ/2) Π exp(−i (Φ + envelope(x) A) w/N) exp(iwΦ/2)

    The product is ordered in time. The outer factors undo the free evolution on either side of the
    centre.

    A flat pulse has N = 1. For a shaped one, N is the turns w max|Φ|/2π of the most detuned state
    plus _SPARE_STEPS, kept between _FEWEST_STEPS and _MOST_STEPS, and rounded up to an even number.
    """
    free = RAD_PER_MHZ_NS * length_ns * detunings
    first, last = window
    steps = 1
    if not PULSE_SHAPES[shape].is_flat:
        # A staircase drives any state that is detuned by its step rate, so that must exceed all.
        most_turns = (last - first) * np.abs(free).max() / (2 * np.pi)
        steps = 2 * math.ceil(np.clip(most_turns + _SPARE_STEPS, _FEWEST_STEPS, _MOST_STEPS) / 2)
    width = (last - first) / steps
    # The envelope is symmetric, so the second half of a whole pulse mirrors the first.
    is_symmetric = steps > 1 and window == (0.0, 1.0)
    middles = first + width * (np.arange(steps // 2 if is_symmetric else steps) + 0.5)
    heights = envelope(shape, middles).reshape(-1, *[1] * turning.ndim)
    values, vectors = np.linalg.eigh(free[..., None] * np.eye(free.shape[-1]) + heights * turning)
    # Each step's exponential is V exp(−i width λ) V†, shape (steps, ..., states, states).
    phases = np.exp(-1j * width * values)
    pieces = (vectors * phases[..., None, :]) @ vectors.conj().swapaxes(-1, -2)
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
    """The phase factors exp(i angles), from radians of any shape.

    They are in single precision, which is several times quicker to play with. Whole turns are first
    taken off in the angles' own precision, so that a large angle loses no digits.
    """
    within = (angles - 2 * np.pi * np.rint(angles / (2 * np.pi))).astype(np.float32)
    result = np.empty(within.shape, dtype=np.complex64)
    np.cos(within, out=result.real)
    np.sin(within, out=result.imag)
    return result
