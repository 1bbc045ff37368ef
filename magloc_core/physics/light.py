"""Populations become photons. The simulated bench, the planner and the fit all go through here.

A real NV is negative in a share c of the shots, and the laser then leaves it in level 0 with the
chance p. So it has the polarisation v = (3p − 1)/2, and is in the qubit's two levels with the
chance s = (1 + p)/2. What one NV does alone shrinks by its own c v, which is already in the
contrast that a lab measures. What needs both NVs shrinks by c₁c₂ (v₁s₂ + v₂s₁)/2 instead.
"""

from dataclasses import dataclass

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.experiment import Experiment


@dataclass(frozen=True, eq=False)
class Light:
    """The last axis of each array counts the two NVs. Any others broadcast."""

    bright: Array  # photons a shot after the laser, with no pulses
    full_steps: Array  # photons a shot that a π pulse takes away, in zero field
    paired: Array  # what needs both NVs, over what this one does alone: c₁c₂ (v₁s₂ + v₂s₁)/2cv
    kept: Array  # the share of each step that the field leaves

    @classmethod
    def of(cls, experiment: Experiment, kept: Array | None = None) -> "Light":
        """As the experiment states it, with the module's formulas for v, s and what needs both NVs.

        An NV that states no photons or no contrast takes the readout's. Its step is its photons
        times its contrast. `kept` (..., 2) is the share of each step that a field leaves. Without
        it the field is zero, and the share is 1.
        """
        photons, contrast = experiment.readout.light
        qubits = experiment.qubits
        bright = np.array([qubit.photons_per_shot or photons for qubit in qubits])
        contrasts = np.array([qubit.contrast or contrast for qubit in qubits])
        c = np.array([qubit.negative_share for qubit in qubits])
        p = np.array([qubit.polarisation for qubit in qubits])
        v = (3 * p - 1) / 2
        s = (1 + p) / 2
        both = c.prod() * (v @ s[::-1]) / 2
        return cls(
            bright=bright,
            full_steps=bright * contrasts,
            paired=both / (c * v),
            kept=np.ones(2) if kept is None else kept,
        )

    @property
    def steps(self) -> Array:
        """The photons a shot that a π pulse on each NV takes away, in the field."""
        return self.full_steps * self.kept

    @property
    def pair_scale(self) -> float:
        """What a two-qubit row reads with perfect pulses and no decay."""
        return float(np.sum(self.paired * self.steps) / np.sum(self.steps))

    def photons(self, level_zero: Array, alone: Array | None = None) -> Array:
        """The photons of both NVs together in one shot: Σ_NVs [bright − step × (1 − P)].

        `level_zero` (..., 2) is each NV's chance of level 0, played from two negative NVs in level
        0. `alone` is the same without their coupling, and stands for the shots in which the partner
        takes no part. Then

            P = paired × level_zero + (1 − paired) × alone

        Without `alone`, P is `level_zero`: the partner always takes part, and `pair_scale` is left
        out. The result has the shape (...).
        """
        if alone is not None:
            level_zero = self.paired * level_zero + (1 - self.paired) * alone
        return np.sum(self.bright - self.steps * (1 - level_zero), axis=-1)
