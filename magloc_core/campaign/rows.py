"""A program's counts, added up over its repeats, and how those repeats scatter.

So a result costs the same however many came before.
"""

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.corrections import Corrections, labelled
from magloc_core.model.programs import Program
from magloc_core.solve.inference.statistics import is_improbable

_SCATTER_LEVEL = 0.05  # the errors grow if chance gives so much scatter less often
#: Of a coherence. More is no drift but a fault, and wider errors must not hide its misfit.
_MOST_EXCESS = 0.03


def summed(program: Program, earlier: Program | None) -> Program:
    """With the shots and the counts of both."""
    if earlier is None:
        return program
    branches = (
        dataclasses.replace(a, shots=a.shots + b.shots, counts=(a.counts or 0) + (b.counts or 0))
        for a, b in zip(program.branches, earlier.branches, strict=True)
    )
    return dataclasses.replace(earlier, branches=tuple(branches))


class RepeatSums(NamedTuple):
    """Sums over a row's repeats, with the weights w = 1/error².

    The repeats themselves are not kept, so `np.average` cannot take their place.
    """

    repeats: float  # those with w > 0
    weight: float  # Σ w
    weight_squares: float  # Σ w²
    first_moment: float  # Σ w × value
    second_moment: float  # Σ w × value²

    @classmethod
    def of(cls, value: float, error: float) -> "RepeatSums":
        w = error**-2
        return cls(float(w > 0), w, w**2, w * value, w * value**2)

    def plus(self, other: "RepeatSums") -> "RepeatSums":
        return RepeatSums(*(a + b for a, b in zip(self, other, strict=True)))


@dataclass(frozen=True, eq=False)
class Row:
    program: Program  # as the NVs got it, with all shots and counts so far
    angle_factors: tuple[float, ...]  # with which the lab was asked for it
    drive_err: float
    flip_err: float
    visit_shots: Array  # the shots that were played in each visit
    strength_sum: float  # Σ shots × strength ratio
    sums: RepeatSums
    is_used: bool = True

    @classmethod
    def of(cls, program: Program, corrections: Corrections, value: float, error: float) -> "Row":
        """From one repeat. An infinite error leaves it out of the scatter."""
        shots = sum(branch.shots for branch in program.branches)
        return cls(
            program=program,
            angle_factors=corrections.angle_factors,
            drive_err=corrections.drive_err,
            flip_err=corrections.flip_err,
            visit_shots=shots * corrections.all_visit_shares,
            strength_sum=shots * corrections.strength_ratio,
            sums=RepeatSums.of(value, error),
        )

    def after(self, earlier: "Row | None") -> "Row":
        if earlier is None:
            return self
        return dataclasses.replace(
            earlier,
            program=summed(self.program, earlier.program),
            visit_shots=self.visit_shots + earlier.visit_shots,
            strength_sum=self.strength_sum + earlier.strength_sum,
            sums=self.sums.plus(earlier.sums),
        )

    @property
    def mean_value(self) -> float:
        """Σ w value / Σ w, over the repeats that were long enough to give one; 1 if none was."""
        return float(self.sums.first_moment / self.sums.weight) if self.sums.weight else 1.0

    @property
    def root_weight(self) -> float:
        """One over that mean's error."""
        return float(np.sqrt(self.sums.weight)) + 1e-9

    def again(self, share: float) -> Program:
        """Without its counts, and with a share of its shots so far."""
        branches = (
            dataclasses.replace(each, shots=math.ceil(share * each.shots), counts=None)
            for each in self.program.branches
        )
        return dataclasses.replace(self.program, branches=tuple(branches))

    def for_fit(self, field_number: int, excess: float) -> Program:
        """The program with all its counts, labelled with its field and the `Corrections` for a fit.

        The field's strength ratio is the mean over the shots, and each visit has its share of the
        shots. A row that was set aside is labelled as unused.

        `excess` is the standard deviation by which each repeat's coherence wanders, from
        `excess_scatter`. With the repeats' weights w = 1/error², their mean wanders by

            excess_err = excess × √(Σw²) / Σw

        which is taken as `excess` itself if no repeat has a weight.
        """
        shots = self.visit_shots.sum()
        weight = self.sums.weight
        excess_share = np.sqrt(self.sums.weight_squares) / weight if weight else 1
        corrections = Corrections(
            drive_err=self.drive_err,
            flip_err=self.flip_err,
            strength_ratio=round(self.strength_sum / shots, 7),
            visit_shares=tuple(np.trim_zeros(self.visit_shots / shots, "b").round(4).tolist()),
            excess_err=round(excess * float(excess_share), 5),
        )
        labels = {**self.program.other_keys, "field": field_number}
        labels |= {} if self.is_used else {"use": False}
        return labelled(dataclasses.replace(self.program, other_keys=labels), corrections)


def excess_scatter(rows: Iterable[Row], level: float = _SCATTER_LEVEL) -> float:
    """The standard deviation by which each repeat's coherence wanders beyond its counts' error.

    It is DerSimonian and Laird's estimate, pooled over the rows in use that have two or more
    repeats. A repeat has the value y and the weight w = 1/error². Cochran's Q sums w (y − its row's
    mean)², and has Σ_rows (repeats − 1) degrees of freedom:

        Q = Σ_rows (Σwy² − (Σwy)²/Σw)
        excess² = (Q − degrees of freedom) / Σ_rows (Σw − Σw²/Σw)

    The result is at most _MOST_EXCESS. It is 0 if there is no such row, or unless chance gives so
    large a Q less often than `level`.
    """
    sums = [row.sums for row in rows if row.is_used and row.sums.repeats > 1]
    columns = np.reshape(sums, (-1, len(RepeatSums._fields))).T
    repeats, weight, squares, first_moment, second_moment = columns
    scatter = np.sum(second_moment - first_moment**2 / weight)
    freedom = np.sum(repeats - 1)
    if not freedom or not is_improbable(float(scatter), int(freedom), level):
        return 0.0
    excess = np.sqrt((scatter - freedom) / np.sum(weight - squares / weight))
    return min(float(excess), _MOST_EXCESS)
