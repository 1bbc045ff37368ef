"""The first link of the forward model: qubits and fields give a moment for each field and qubit."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.experiment import Experiment
from magloc_core.model.field import Field
from magloc_core.model.geometry import unit
from magloc_core.model.qubit import Qubit
from magloc_core.physics.nv import Levels, levels
from magloc_core.physics.values import Values, stacked


@dataclass(frozen=True, eq=False)
class Sensor:
    """The qubits in some fields."""

    axes: Array  # (2, 3, trials)
    is_spin_1: tuple[bool, ...]
    directions: Array  # (fields, 3, trials)
    strengths_mT: Array  # (fields, trials)

    @classmethod
    def of(cls, qubits: Sequence[Qubit], directions: Array, strengths_mT: Array) -> "Sensor":
        """With one trial, from unit directions (fields, 3)."""
        axes = unit([qubit.axis for qubit in qubits])
        kinds = tuple(qubit.is_spin_1 for qubit in qubits)
        return cls(axes[..., None], kinds, directions[..., None], strengths_mT[:, None])

    @cached_property
    def is_fixed(self) -> bool:
        """Whether it is the same in all trials."""
        return max(each.shape[-1] for each in (self.axes, self.directions, self.strengths_mT)) == 1

    @cached_property
    def levels(self) -> Levels:
        """As if both were NVs, for each field and qubit."""
        return levels(self.axes, (self.directions * self.strengths_mT[:, None])[:, None])

    @cached_property
    def moments(self) -> Array:
        """What each qubit couples through, (fields, 2 qubits, 3, trials).

        That is ⟨S⟩₀ − ⟨S⟩₋₁ for a real NV, and the axis for an ideal qubit. If both are ideal, all
        fields share one entry.
        """
        if not any(self.is_spin_1):
            return self.axes[None]
        return np.where(np.array(self.is_spin_1)[:, None, None], self.levels.moment, self.axes)

    @cached_property
    def frames(self) -> Array:
        """Two unit vectors with e1 × e2 = b for each field, (fields, 2, 3, trials).

        For b = (x, y, z), with s = −1 if z < 0 and else +1, and a = −1/(s + z),

            e1 = (1 + s x² a, s x y a, −s x)        e2 = (x y a, s + y² a, −y)

        They are x̂ and s ŷ after the shortest rotation from s ẑ to b. Since |s + z| ≥ 1, no
        direction is singular.
        """
        x, y, z = self.directions.swapaxes(0, 1)
        side = np.where(z < 0, -1.0, 1.0)
        shear = -1 / (side + z)
        first = (1 + side * x * x * shear, side * x * y * shear, -side * x)
        second = (x * y * shear, side + y * y * shear, -y)
        return np.ascontiguousarray(np.moveaxis(np.array([first, second]), 2, 0))

    @cached_property
    def moments_across(self) -> Array:
        """(fields, 2 qubits, 2, trials): the moments along each field's frame."""
        return np.einsum("fqi...,fci...->fqc...", self.moments, self.frames)


def sensor_of(values: Values, indices: Sequence[int]) -> Sensor:
    """In some of the experiment's fields, with any trial values."""
    experiment = values.experiment
    return Sensor(
        axes=stacked(values("qubits", qubit, "axis") for qubit in (0, 1)),
        is_spin_1=tuple(qubit.is_spin_1 for qubit in experiment.qubits),
        directions=stacked(values("fields", index, "direction") for index in indices),
        strengths_mT=stacked(values("fields", index, "strength_mT") for index in indices),
    )


def stated_sensor(experiment: Experiment, field_indices: Iterable[int] | None = None) -> Sensor:
    """With no trial values. It is cached, since most edits and every drag leave it as it is."""
    fields = experiment.fields
    chosen = fields if field_indices is None else tuple(fields[k] for k in field_indices)
    return _cached_sensor(experiment.qubits, chosen)


@lru_cache(maxsize=32)
def _cached_sensor(qubits: tuple[Qubit, ...], fields: tuple[Field, ...]) -> Sensor:
    directions = unit([field.direction for field in fields])
    return Sensor.of(qubits, directions, np.array([field.strength_mT for field in fields]))


def qubit_positions_nm(values: Values) -> Array:
    """(2, 3, trials)."""
    return stacked(values("qubits", qubit, "position_nm") for qubit in (0, 1))


def moments_of(experiment: Experiment) -> Array:
    """The stated setup's moments, shape (fields, 2, 3)."""
    moments = stated_sensor(experiment).moments[..., 0]
    return np.broadcast_to(moments, (len(experiment.fields), 2, 3))
