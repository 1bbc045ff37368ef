"""The readout contrast that a field across its axis costs an NV.

It is the seven-level rate model of Tetienne et al., New J. Phys. 14, 103033: the field mixes the
spin states of the ground and the excited triplet, and the mixed levels share their rates.
"""

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.setup import SPLITTING_MHZ
from magloc_core.physics.nv import MHZ_PER_MT

_EXCITED_SPLITTING_MHZ = 1420.0
# Rates in 1/µs, typical of published values. Triples are for the spin states +1, 0 and −1.
_RADIATIVE, _PUMPING = 65.0, 20.0
_TO_SINGLET, _FROM_SINGLET = np.array([90.0, 11.0, 90.0]), np.array([2.0, 4.9, 2.0])
_READOUT_US = 0.3
_DOUBLINGS = 9
_SZ = np.diag([1.0, 0.0, -1.0])
_SX = (np.eye(3, k=1) + np.eye(3, k=-1)) / np.sqrt(2)
_GROUND, _EXCITED, _SINGLET = slice(0, 3), slice(3, 6), 6


def contrasts(along_mT: Array, across_mT: Array) -> Array:
    """The signal between levels 0 and −1 over its shot noise, relative to that in zero field."""
    along, across = np.append(along_mT, 1e-3), np.append(across_mT, 0.0)
    ground, excited = (
        _spin_shares(splitting, along, across)
        for splitting in (SPLITTING_MHZ, _EXCITED_SPLITTING_MHZ)
    )
    emission = _RADIATIVE * ground.swapaxes(1, 2) @ excited  # [to, from]
    rates = np.zeros((len(along), 7, 7))
    rates[:, _GROUND, _EXCITED] = emission
    rates[:, _EXCITED, _GROUND] = emission.swapaxes(1, 2) * _PUMPING / _RADIATIVE
    rates[:, _SINGLET, _EXCITED] = _TO_SINGLET @ excited
    rates[:, _GROUND, _SINGLET] = _FROM_SINGLET @ ground
    populations, counts = _pumped(rates), _counts(rates)
    rows = np.arange(len(along))
    zero = (np.abs(along) * MHZ_PER_MT > SPLITTING_MHZ).astype(int)
    minus = np.where(along >= 0, 1 - zero, 2)
    swapped = populations[rows, zero] - populations[rows, minus]
    signal = np.abs(swapped * (counts[rows, zero] - counts[rows, minus]))
    quality = signal / np.sqrt(2 * np.sum(populations * counts, axis=1) - signal)
    return np.clip(quality[:-1] / quality[-1], 1e-3, 1).reshape(np.shape(along_mT))


def _spin_shares(splitting_MHz: float, along_mT: Array, across_mT: Array) -> Array:
    """[field, spin state, level from the lowest]."""
    zeeman = along_mT[:, None, None] * _SZ + across_mT[:, None, None] * _SX
    return np.linalg.eigh(splitting_MHz * _SZ @ _SZ + MHZ_PER_MT * zeeman)[1] ** 2


def _generator(rates: Array) -> Array:
    return rates - rates.sum(axis=1)[:, None, :] * np.eye(7)


def _pumped(rates: Array) -> Array:
    """The ground levels' populations after a long laser pulse and a dark wait."""
    balance = _generator(rates)
    balance[:, 0] = 1
    lit = np.linalg.solve(balance, np.eye(7)[0])[..., None]
    branching = rates / rates.sum(axis=1, keepdims=True)
    branching[:, :, _GROUND] = np.eye(7)[:, _GROUND]
    return (branching @ branching @ lit)[:, _GROUND, 0]


def _counts(rates: Array) -> Array:
    """The photons of one readout from each ground level, up to a common factor."""
    small = _generator(rates) * _READOUT_US / 2**_DOUBLINGS
    step = np.eye(7) + small + small @ small / 2
    photons = (step + np.eye(7))[:, _EXCITED].sum(axis=1, keepdims=True)
    for _ in range(_DOUBLINGS):
        photons, step = photons + photons @ step, step @ step
    return photons[:, 0, _GROUND]
