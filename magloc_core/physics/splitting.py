"""What one NV's two lines say of the field, and what all the lines say of an uncertain D."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.experiment import Experiment
from magloc_core.model.geometry import unit
from magloc_core.model.setup import Qubit
from magloc_core.physics.nv import MHZ_PER_MT

SPLITTING_KEYS = ("qubit.1.splitting_MHz", "qubit.2.splitting_MHz")
_TINY = 1e-4  # the error of what is stated as exact


def strengths_and_cosines(lines_MHz: Array, splittings_MHz: Array | float) -> tuple[Array, Array]:
    """From each NV's two lines, (NVs, 2): the field in mT, and the cosine of its tilt."""
    lowest = (2 * splittings_MHz - lines_MHz.sum(axis=1)) / 3
    energies = np.column_stack([lowest, lowest[:, None] + lines_MHz])
    squares = np.maximum(np.sum(energies**2, axis=1) / 2 - splittings_MHz**2, 1e-6)
    cosines = np.sqrt(np.clip(1 + energies.prod(axis=1) / (splittings_MHz * squares), 0, 1))
    return np.sqrt(squares) / MHZ_PER_MT, cosines


def fitted_qubits(experiment: Experiment) -> tuple[tuple[Qubit, ...], Array]:
    """With each uncertain D where the lines put it; and its independent errors, (0 or 2, 2).

    A lower D looks like a weaker field, so it is told only by what is known of the fields.
    """
    is_uncertain = any(key in experiment.uncertainties for key in SPLITTING_KEYS)
    if not is_uncertain or not any(field.odmr_MHz for field in experiment.fields):
        return experiment.qubits, np.zeros((0, 2))
    return _fitted(experiment)


def _prior(experiment: Experiment, key: str, stated: float) -> tuple[float, float]:
    if (doubt := experiment.uncertainties.get(key)) is None:
        return stated, _TINY
    if doubt.bounds is not None:
        return float(np.mean(doubt.bounds)), float(np.ptp(doubt.bounds) / math.sqrt(12))
    return stated, float(np.max(doubt.error or _TINY))


@lru_cache(maxsize=32)
def _fitted(experiment: Experiment) -> tuple[tuple[Qubit, ...], Array]:
    from scipy.optimize import least_squares

    lined = {n: field for n, field in enumerate(experiment.fields, 1) if field.odmr_MHz}
    lines_MHz = np.reshape([field.odmr_MHz for field in lined.values()], (-1, 2))
    stated, doubts = np.transpose(
        [
            _prior(experiment, k, q.splitting_MHz)
            for k, q in zip(SPLITTING_KEYS, experiment.qubits, strict=True)
        ]
    )
    strengths_mT, strength_doubts = np.transpose(
        [_prior(experiment, f"field.{n}.strength_mT", f.strength_mT) for n, f in lined.items()]
    )
    turns = np.radians([_prior(experiment, f"field.{n}.direction", 0)[1] for n in lined])
    directions = unit([field.direction for field in lined.values()])
    cosines = np.abs(directions @ unit([qubit.axis for qubit in experiment.qubits]).T)
    # How far a line's own error moves the strength that it gives.
    noise_mT = np.array([f.odmr_err_MHz for f in lined.values()]) * stated[0] / 2
    noise_mT /= MHZ_PER_MT**2 * strengths_mT
    noise_mT = np.hypot(noise_mT, [f.odmr_err_MHz / MHZ_PER_MT for f in lined.values()])

    def misses(splittings_MHz: Array) -> Array:
        seen = strengths_and_cosines(lines_MHz, np.tile(splittings_MHz, len(lined)))
        seen_mT, seen_cosines = (each.reshape(-1, 2) for each in seen)
        parts = (
            (splittings_MHz - stated) / doubts,
            (seen_mT[:, 0] - seen_mT[:, 1]) / (math.sqrt(2) * noise_mT),
            (seen_mT.mean(axis=1) - strengths_mT) / np.hypot(strength_doubts, noise_mT),
            ((seen_cosines - cosines) / np.hypot(turns, noise_mT / strengths_mT)[:, None]).ravel(),
        )
        return np.concatenate(parts)

    best = least_squares(misses, stated, x_scale=doubts)
    errors = np.linalg.cholesky(np.linalg.inv(best.jac.T @ best.jac)).T
    found = np.clip(best.x, stated - 5 * doubts, stated + 5 * doubts).tolist()
    qubits = (
        replace(qubit, splitting_MHz=own) if key in experiment.uncertainties else qubit
        for qubit, own, key in zip(experiment.qubits, found, SPLITTING_KEYS, strict=True)
    )
    return tuple(qubits), errors
