"""An NV centre as a spin 1 in a field: H = D (n·S)² + γe B·S. Its qubit is levels 0 and −1."""

from dataclasses import dataclass

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.qubit import SPLITTING_MHZ
from magloc_core.model.sample import GAMMA_RAD_PER_S_T

MHZ_PER_MT = -GAMMA_RAD_PER_S_T["electron"] / (2e9 * np.pi)
_LEAST_GAP = 1e-30  # in units of D; it keeps degenerate levels from dividing by zero
_LEAST_SLOPE = 1e-6  # of P′, which vanishes where the lowest two levels cross


@dataclass(frozen=True, eq=False)
class Levels:
    """Vectors have the shape (..., 3, trials), and frequencies (..., trials)."""

    spin_0: Array  # ⟨S⟩ in level 0
    spin_minus: Array  # and in level −1
    line_MHz: Array  # 0↔−1, the qubit's own
    other_line_MHz: Array  # 0↔+1

    @property
    def moment(self) -> Array:
        """What takes the place of the axis in the coupling. It is no unit vector."""
        return self.spin_0 - self.spin_minus


def levels(axis: Array, field_mT: Array) -> Levels:
    """The lines and each level's ⟨S⟩, for unit axes and field vectors of shape (..., 3, trials).

    With β = γe B, and all in units of D, the energies are the roots of

        P(E) = E³ − 2E² + (1 − β²) E + β⊥²

    A level's spin is the gradient of its energy with respect to β (Hellmann–Feynman):

        ⟨S⟩ = 2 [E β∥ n + (E − 1) β⊥] / P′(E)

    From the lowest root E₀, the other two are 1 − E₀/2 ± √(β² + E₀ − ¾ E₀²). Level 0 is the lowest,
    or the middle one if |β∥| > 1. Level −1 is the other of those two if β∥ ≥ 0, and else the
    highest. A line is D times the distance of its two roots, with the usual D = SPLITTING_MHZ.
    """
    beta = field_mT * (MHZ_PER_MT / SPLITTING_MHZ)
    along = np.sum(beta * axis, axis=-2, keepdims=True)
    across = beta - along * axis
    across2 = np.sum(across * across, axis=-2, keepdims=True)
    size2 = along * along + across2
    lowest = _lowest_energy(size2, across2)
    half_gap = np.sqrt(np.maximum(size2 + lowest - 0.75 * lowest**2, _LEAST_GAP**2))
    middle = 1 - lowest / 2 - half_gap
    highest = 1 - lowest / 2 + half_gap
    first_gap = np.maximum(middle - lowest, _LEAST_GAP)
    span = first_gap + 2 * half_gap

    def spin(energy: Array, cubic_slope: Array) -> Array:
        return 2 * (along * energy * axis + across * (energy - 1)) / cubic_slope

    # At a root, P′ is the product of its distances from the other two.
    of_lowest = spin(lowest, first_gap * span)
    of_middle = spin(middle, -2 * half_gap * first_gap)
    has_crossed = np.abs(along) > 1  # beyond 102 mT level 0 is no longer the lowest
    zero = np.where(has_crossed, middle, lowest)
    near_line = first_gap
    far_line = highest - zero
    # The three ⟨S⟩ add up to Tr S = 0, which gives that of the highest level.
    is_near = along >= 0
    of_near = np.where(has_crossed, of_lowest, of_middle)
    return Levels(
        spin_0=np.where(has_crossed, of_middle, of_lowest),
        spin_minus=np.where(is_near, of_near, -of_lowest - of_middle),
        line_MHz=SPLITTING_MHZ * np.where(is_near, near_line, far_line)[..., 0, :],
        other_line_MHz=SPLITTING_MHZ * np.where(is_near, far_line, near_line)[..., 0, :],
    )


def _lowest_energy(size2: Array, across2: Array) -> Array:
    """The lowest root of P(E) = E³ − 2E² + (1 − β²) E + β⊥², with E and β in units of D.

    `size2` is β² and `across2` is β⊥². The trigonometric solution of the cubic is

        E = 2/3 + 2ρ cos[(arccos c + 2π)/3]
        ρ = √(1/9 + β²/3)        c = (β²/3 − β⊥²/2 − 1/27) / ρ³

    One Newton step, E − P/P′, follows it.
    """
    radius = np.sqrt(1 / 9 + size2 / 3)
    cosine = (size2 / 3 - across2 / 2 - 1 / 27) / radius**3
    lowest = 2 / 3 + 2 * radius * np.cos((np.arccos(np.clip(cosine, -1, 1)) + 2 * np.pi) / 3)
    # The Newton step gives the digits that a weak field's small splitting needs.
    slope = (3 * lowest - 4) * lowest + 1 - size2
    residual = ((lowest - 2) * lowest + 1 - size2) * lowest + across2
    return lowest - residual / np.maximum(slope, _LEAST_SLOPE)
