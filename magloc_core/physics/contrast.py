"""The readout contrast that a field across its axis costs an NV.

It is the seven-level rate model of Tetienne et al., New J. Phys. 14, 103033: the field mixes the
spin states of the ground and the excited triplet, and the mixed levels share their rates.
"""

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.qubit import SPLITTING_MHZ
from magloc_core.physics.nv import MHZ_PER_MT

_EXCITED_SPLITTING_MHZ = 1420.0
# Rates in 1/µs, typical of published values. Triples are for the spin states +1, 0 and −1.
_RADIATIVE = 65.0
_PUMPING = 20.0
_TO_SINGLET = np.array([90.0, 11.0, 90.0])
_FROM_SINGLET = np.array([2.0, 4.9, 2.0])
_READOUT_US = 0.3  # a usual window for counting photons
#: The readout is integrated in 2⁹ steps of 0.6 ns, a tenth of the shortest lifetime.
_DOUBLINGS = 9
_SZ = np.diag([1.0, 0.0, -1.0])
_SX = (np.eye(3, k=1) + np.eye(3, k=-1)) / np.sqrt(2)
# The seven levels. Within each triplet they are in the order of their energies.
_GROUND = slice(0, 3)
_EXCITED = slice(3, 6)
_SINGLET = 6
_LEVELS = 7
_REFERENCE_MT = 1e-3  # stands for zero field, but keeps the levels ±1 apart
_LEAST_CONTRAST = 1e-3  # keeps a variance finite that is divided by the contrast


def contrasts(along_mT: Array, across_mT: Array) -> Array:
    """The signal between levels 0 and −1 over its shot noise, relative to that in zero field.

    Let ground level k have the population p_k after the laser, and give c_k photons in a readout. A
    π pulse takes S = |(p₀ − p₋₁)(c₀ − c₋₁)| from the N = Σ p_k c_k photons. One readout with the
    pulse and one without count 2N − S photons together, so

        signal over noise = S / √(2N − S)

    The result is clipped to lie from _LEAST_CONTRAST to 1. The field's parts along and across the
    axis have one shape, as has the result.
    """
    # The reference is appended as one more field.
    along = np.append(along_mT, _REFERENCE_MT)
    across = np.append(across_mT, 0.0)
    rates = _transition_rates(along, across)
    populations = _pumped_populations(rates)
    counts = _readout_counts(rates)
    fields = np.arange(len(along))
    # `zero` and `minus` are the places of levels 0 and −1 in the order of energies. Level 0 is the
    # lowest until the field along the axis brings another below it, at 102 mT. Level −1 is the
    # other of the lower two, or the highest in a field against the axis.
    zero = (np.abs(along) * MHZ_PER_MT > SPLITTING_MHZ).astype(int)
    minus = np.where(along >= 0, 1 - zero, 2)
    swapped = populations[fields, zero] - populations[fields, minus]
    signal = np.abs(swapped * (counts[fields, zero] - counts[fields, minus]))
    signal_to_noise = signal / np.sqrt(2 * np.sum(populations * counts, axis=1) - signal)
    relative = signal_to_noise[:-1] / signal_to_noise[-1]
    return np.clip(relative, _LEAST_CONTRAST, 1).reshape(np.shape(along_mT))


def _transition_rates(along_mT: Array, across_mT: Array) -> Array:
    """The rate from each level to each other in 1/µs, with the laser on.

    The mixed levels have k′_ij = Σ_pq |⟨p|i⟩|² |⟨q|j⟩|² k_pq, from the rates k_pq between spin
    states. Optical transitions conserve the spin, and go up at _PUMPING and down at _RADIATIVE. The
    excited triplet also decays to the singlet at _TO_SINGLET, and that to the ground triplet at
    _FROM_SINGLET.

    The field's parts have the shape (fields,), and the result (fields, 7 final levels, 7 initial
    levels).
    """
    ground = _spin_shares(SPLITTING_MHZ, along_mT, across_mT)
    excited = _spin_shares(_EXCITED_SPLITTING_MHZ, along_mT, across_mT)
    emission = _RADIATIVE * ground.swapaxes(1, 2) @ excited
    rates = np.zeros((len(along_mT), _LEVELS, _LEVELS))
    rates[:, _GROUND, _EXCITED] = emission
    rates[:, _EXCITED, _GROUND] = emission.swapaxes(1, 2) * _PUMPING / _RADIATIVE
    rates[:, _SINGLET, _EXCITED] = _TO_SINGLET @ excited
    rates[:, _GROUND, _SINGLET] = _FROM_SINGLET @ ground
    return rates


def _spin_shares(splitting_MHz: float, along_mT: Array, across_mT: Array) -> Array:
    """|⟨spin state|level⟩|² under H = D Sz² + γe B·S. Shape (fields, states, levels)."""
    zeeman = along_mT[:, None, None] * _SZ + across_mT[:, None, None] * _SX
    return np.linalg.eigh(splitting_MHz * _SZ @ _SZ + MHZ_PER_MT * zeeman)[1] ** 2


def _generator(rates: Array) -> Array:
    """The matrix G of the rate equations dp/dt = G p."""
    return rates - rates.sum(axis=1)[:, None, :] * np.eye(_LEVELS)


def _pumped_populations(rates: Array) -> Array:
    """The ground levels' populations after a long laser pulse and a dark wait, (fields, 3).

    The laser leaves the steady state G p = 0, with Σ p = 1. In the dark, level j decays to level i
    with the chance B_ij = k_ij / Σ_i k_ij, and the ground levels stay as they are. Every level
    reaches the ground state in two decays at most, by way of the singlet, so the result is B² p.
    """
    balance = _generator(rates)
    balance[:, 0] = 1  # Σ p = 1 replaces one equation, which follows from the others
    right_side = np.eye(_LEVELS)[0]
    lit = np.linalg.solve(balance, right_side)[..., None]
    branching = rates / rates.sum(axis=1, keepdims=True)
    branching[:, :, _GROUND] = np.eye(_LEVELS)[:, _GROUND]
    return (branching @ branching @ lit)[:, _GROUND, 0]


def _readout_counts(rates: Array) -> Array:
    """The photons of one readout from each ground level, up to a common factor. Shape (fields, 3).

    It is the integral I(t) of the excited population of exp(G t), up to t = _READOUT_US. Over the
    first step δ = _READOUT_US / 2^_DOUBLINGS, exp(Gδ) is taken as 1 + Gδ + (Gδ)²/2, and I(δ)
    follows from the trapezoidal rule without its factor δ/2. Each doubling then uses I(2t) = I(t) +
    I(t) exp(G t), which needs no matrix exponential from SciPy (slow to import).
    """
    small = _generator(rates) * _READOUT_US / 2**_DOUBLINGS
    step = np.eye(_LEVELS) + small + small @ small / 2
    photons = (step + np.eye(_LEVELS))[:, _EXCITED].sum(axis=1, keepdims=True)
    for _ in range(_DOUBLINGS):
        photons, step = photons + photons @ step, step @ step
    return photons[:, 0, _GROUND]
