"""What one NV's two lines say of the field, and what all the lines say of an uncertain D."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.experiment import Experiment
from magloc_core.model.geometry import unit
from magloc_core.model.qubit import Qubit
from magloc_core.physics.nv import MHZ_PER_MT

SPLITTING_KEYS = ("qubit.1.splitting_MHz", "qubit.2.splitting_MHz")
_TINY = 1e-4  # the error of what is stated as exact, in its own unit
_LEAST_ZEEMAN_MHZ2 = 1e-6  # of β², which noise in the lines could make zero or negative
_MOST_SHIFT_SIGMAS = 5  # wrong lines must not drag D further from its prior


def strengths_and_cosines(lines_MHz: Array, splittings_MHz: Array | float) -> tuple[Array, Array]:
    """From each NV's two lines f, (NVs, 2): the field in mT, and |cos θ| of its angle to the axis.

    The energies are E₀, E₀ + f₁ and E₀ + f₂. With β = γe B, the cubic of `nv.levels` gives

        Σ E = 2D        Σ E² = 2 (D² + β²)        Π E = −D β² sin²θ

    The first gives E₀, the second β², and the third cos²θ, which is clipped to lie from 0 to 1.
    Both results have the shape (NVs,).
    """
    lowest = (2 * splittings_MHz - lines_MHz.sum(axis=1)) / 3
    energies = np.column_stack([lowest, lowest[:, None] + lines_MHz])
    squares = np.maximum(np.sum(energies**2, axis=1) / 2 - splittings_MHz**2, _LEAST_ZEEMAN_MHZ2)
    cosines = np.sqrt(np.clip(1 + energies.prod(axis=1) / (splittings_MHz * squares), 0, 1))
    return np.sqrt(squares) / MHZ_PER_MT, cosines


def fitted_qubits(experiment: Experiment) -> tuple[tuple[Qubit, ...], Array]:
    """The qubits with each uncertain D where the lines put it, and the errors of the two D.

    The errors are independent shifts of both D in MHz, one in each row, whose outer products add up
    to the covariance. There are two rows, or none if nothing was fitted.

    A lower D looks like a weaker field, so it is told only by what is known of the fields.
    """
    is_uncertain = any(key in experiment.uncertainties for key in SPLITTING_KEYS)
    if not is_uncertain or not any(field.odmr_MHz for field in experiment.fields):
        return experiment.qubits, np.zeros((0, 2))
    return _fitted(experiment)


def _prior(experiment: Experiment, key: str, stated: float) -> tuple[float, float]:
    """A value's mean and standard deviation. A uniform range has its width over √12."""
    if (doubt := experiment.uncertainties.get(key)) is None:
        return stated, _TINY
    if doubt.bounds is not None:
        return float(np.mean(doubt.bounds)), float(np.ptp(doubt.bounds) / math.sqrt(12))
    return stated, float(np.max(doubt.error or _TINY))


def _strength_noise_mT(line_errors_MHz: Array, splitting_MHz: float, strengths_mT: Array) -> Array:
    """The error of the strength B that one NV sees, from its lines' error δf.

    δf is taken to move B by δf D / (2 γe² B), the size of the effect across the axis, and by δf/γe,
    that along it. The two add in quadrature. The two NVs' D differ too little to matter here.
    """
    across_mT = line_errors_MHz * splitting_MHz / 2 / (MHZ_PER_MT**2 * strengths_mT)
    return np.hypot(across_mT, line_errors_MHz / MHZ_PER_MT)


@lru_cache(maxsize=32)
def _fitted(experiment: Experiment) -> tuple[tuple[Qubit, ...], Array]:
    """`fitted_qubits` by a least-squares fit of both D, with the `residuals` below.

    The covariance is (JᵀJ)⁻¹ at the best fit, and the errors are the rows of its upper Cholesky
    factor. Each D is then clipped to within _MOST_SHIFT_SIGMAS of its prior. Only a qubit whose D
    is uncertain is changed.
    """
    from scipy.optimize import least_squares

    lined = {n: field for n, field in enumerate(experiment.fields, 1) if field.odmr_MHz}
    lines_MHz = np.reshape([field.odmr_MHz for field in lined.values()], (-1, 2))
    stated, prior_errors = np.transpose(
        [
            _prior(experiment, k, q.splitting_MHz)
            for k, q in zip(SPLITTING_KEYS, experiment.qubits, strict=True)
        ]
    )
    strengths_mT, strength_errors_mT = np.transpose(
        [_prior(experiment, f"field.{n}.strength_mT", f.strength_mT) for n, f in lined.items()]
    )
    direction_errors_rad = np.radians(
        [_prior(experiment, f"field.{n}.direction", 0)[1] for n in lined]
    )
    directions = unit([field.direction for field in lined.values()])
    cosines = np.abs(directions @ unit([qubit.axis for qubit in experiment.qubits]).T)
    line_errors_MHz = np.array([field.odmr_err_MHz for field in lined.values()])
    noise_mT = _strength_noise_mT(line_errors_MHz, stated[0], strengths_mT)

    def residuals(splittings_MHz: Array) -> Array:
        """In standard errors, for trial values (2,) of D, at which NV q sees B_q and |cos θ_q|:

            (D − its prior's mean) / its prior's error           for each NV
            (B₁ − B₂) / (√2 σ)                                   for each field
            ((B₁ + B₂)/2 − B) / √(σ_B² + σ²)                     for each field
            (|cos θ_q| − |n_q·b|) / √(σ_b² + (σ/B)²)             for each field and NV

        B ± σ_B and b ± σ_b are the field's stated strength and direction, and σ is `noise_mT`. An
        angle's error in radians stands for its cosine's, which is never larger.
        """
        seen_mT, seen_cosines = (
            each.reshape(-1, 2)  # (fields, NVs)
            for each in strengths_and_cosines(lines_MHz, np.tile(splittings_MHz, len(lined)))
        )
        cosine_errors = np.hypot(direction_errors_rad, noise_mT / strengths_mT)
        parts = (
            (splittings_MHz - stated) / prior_errors,
            (seen_mT[:, 0] - seen_mT[:, 1]) / (math.sqrt(2) * noise_mT),
            (seen_mT.mean(axis=1) - strengths_mT) / np.hypot(strength_errors_mT, noise_mT),
            ((seen_cosines - cosines) / cosine_errors[:, None]).ravel(),
        )
        return np.concatenate(parts)

    best = least_squares(residuals, stated, x_scale=prior_errors)
    errors = np.linalg.cholesky(np.linalg.inv(best.jac.T @ best.jac)).T
    reach = _MOST_SHIFT_SIGMAS * prior_errors
    found = np.clip(best.x, stated - reach, stated + reach).tolist()
    qubits = (
        replace(qubit, splitting_MHz=own) if key in experiment.uncertainties else qubit
        for qubit, own, key in zip(experiment.qubits, found, SPLITTING_KEYS, strict=True)
    )
    return tuple(qubits), errors
