"""The factors of spins spread evenly above a plane.

A dipole field above its qubit is a sum of evanescent waves. With u = (i cos φ, i sin φ, −1), the
products of two qubits' g, summed over a half space of unit density above z, are

    Re ∮ dφ (m_p·u)(m_q·u*) u u*ᵀ / (h − i d cos(φ − φ_d))³

where h is the sum of the depths and d the sideways gap. The numerator has harmonics up to the
fourth. The kernel's first four have a closed form, and then ten steps in φ are exact.
"""

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.physics.sensor import Sensor
from magloc_core.physics.values import stacked

_ANGLES = np.pi * np.arange(5) / 5  # the other half of the circle gives the complex conjugate
_COS = np.cos(_ANGLES)[:, None]
_SIN = np.sin(_ANGLES)[:, None]
_STEP = 2 * np.pi / len(_ANGLES)  # twice the spacing, since each angle stands for its opposite too
_SHALLOWEST_NM = 1e-6  # keeps a trial finite that puts a qubit above the surface


def slab_factors(
    sensor: Sensor, qubits_nm: Array, z_nm: Array, thickness_nm: Array | None
) -> Array:
    """The factors over the spins' density, in nm⁻³. Shape (fields, 4, trials).

    With the module's kernel K_pq = 1/(h − i d cos(φ − φ_d))³ and P_pq = (m_p·u)(m_q·u*) K_pq,

        η11, η22 and η_sym = ∮ dφ Re P_pq (2 − |b·u|²)        for pq = 11, 22 and 12
        η_anti = −2 ∮ dφ Im P_12 (b_y cos φ − b_x sin φ)

    The slab starts at the height `z_nm` (trials,). It is the half space above that, less the one
    above its top. With no thickness it is the whole half space. `qubits_nm` is (2, 3, trials).
    """
    sideways_nm, heights_nm = qubits_nm[:, :2], qubits_nm[:, 2]
    depths_nm = np.maximum(z_nm - heights_nm, _SHALLOWEST_NM)
    gap_nm = sideways_nm[1] - sideways_nm[0]
    local = (2 * depths_nm) ** -3  # the kernel of a qubit with itself, for which d = 0
    shared = _kernel(depths_nm.sum(axis=0), gap_nm)
    if thickness_nm is not None:
        depths_nm = depths_nm + thickness_nm
        local = local - (2 * depths_nm) ** -3
        shared = shared - _kernel(depths_nm.sum(axis=0), gap_nm)
    waves = _along_waves(sensor.moments)  # m·u, (fields, qubits, angles, trials)
    field = _along_waves(sensor.directions)  # b·u, (fields, angles, trials)
    # The tensor u u*ᵀ enters the symmetric factors by its trace across the field, 2 − |b·u|². It
    # enters η_anti by b·(u × u*), whose size is twice the `twist`.
    across = 2 - np.abs(field) ** 2
    twist = sensor.directions[:, 1, None] * _COS - sensor.directions[:, 0, None] * _SIN
    own = np.sum(np.abs(waves) ** 2 * across[:, None], axis=2) * local
    mixed = waves[:, 0] * waves[:, 1].conj() * shared
    symmetric = np.sum(mixed.real * across, axis=1)
    antisymmetric = -2 * np.sum(mixed.imag * twist, axis=1)
    return _STEP * stacked([own[:, 0], own[:, 1], symmetric, antisymmetric]).swapaxes(0, 1)


def _along_waves(vectors: Array) -> Array:
    """v·u, from (..., 3, trials) to (..., angles, trials)."""
    x, y, z = (vectors[..., axis, None, :] for axis in range(3))
    return 1j * (x * _COS + y * _SIN) - z


def _kernel(depth_sum_nm: Array, gap_nm: Array) -> Array:
    """1/(h − i d cos ψ)³ up to its fourth harmonic in ψ = φ − φ_d, shape (angles, trials).

    With R² = h² + d², c = h/R and t = d/(R + h), the whole series is

        [(3c² − 1)/2 + Σ_{n≥1} iⁿ (n² − 1 + 3c (n + c)) tⁿ cos nψ] / R³

    h is the sum of the two qubits' depths, (trials,). `gap_nm` (2, trials) is their sideways
    offset, which has the length d and the azimuth φ_d. The result is in nm⁻³, at each φ of _ANGLES.
    """
    distance = np.sqrt(depth_sum_nm**2 + gap_nm[0] ** 2 + gap_nm[1] ** 2)
    cosine = depth_sum_nm / distance
    phasor = (gap_nm[0] + 1j * gap_nm[1]) / (distance + depth_sum_nm) * (_COS - 1j * _SIN)
    total = (3 * cosine**2 - 1) / 2 + 0j * phasor
    for n in range(1, 5):
        total += 1j**n * (n * n - 1 + 3 * cosine * (n + cosine)) * (phasor**n).real
    return total / distance**3
