"""What a field does to real NVs: their lines, their tilt, and the contrast that they keep."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from magloc_core.model.basics import Array
from magloc_core.model.experiment import Experiment
from magloc_core.model.field import Field
from magloc_core.model.geometry import cross, dot, length, unit
from magloc_core.model.measurements import GHZ, Q1, Settings
from magloc_core.model.qubit import SPLITTING_MHZ, Qubit
from magloc_core.physics.contrast import contrasts
from magloc_core.physics.electron import radio_MHz_per_mT
from magloc_core.physics.sensor import Sensor

#: A field is usable if it leaves each NV this much of its moment, and of its contrast. Higher
#: limits give more signal in each field, but leave fewer directions to choose from.
LEAST_MOMENT = 0.7
LEAST_CONTRAST = 0.5
_OFF_PLANE = np.sin(np.radians(9))  # a mirror image then lies far beyond a magnet's error
#: A square pulse that is 4 Rabi frequencies off a line excites it by 1/(1 + 4²), or 6%, at most.
_RABI_FREQUENCIES_APART = 4
_CONTRAST_TABLE_ANGLES = 361  # one for each half degree
#: For more fields of one strength, a table over the angles is quicker than two NVs in each field.
MOST_UNTABULATED_FIELDS = 200
#: A radio tone drives an NV between its two upper levels, or on its own lines, if it lies nearer.
LEAST_RADIO_GAP_MHZ = 30.0


@dataclass(frozen=True, eq=False)
class FieldConditions:
    """Arrays have the shape (fields, 2 qubits) unless they say otherwise.

    Lines and tilts are those of NVs, whatever the qubits' kind. Only real NVs lose anything.
    """

    qubits: tuple[Qubit, ...]
    directions: Array  # (fields, 3)
    strengths_mT: Array  # (fields,)
    pulse_length_ns: float
    safety: float = 1.0  # the factor by which a usable field must clear each limit
    radio_MHz_per_mT: float | None = None  # None if no radio tone is played

    @cached_property
    def _sensor(self) -> Sensor:
        return Sensor.of(self.qubits, self.directions, self.strengths_mT)

    @property
    def is_spin_1(self) -> Array:
        return np.array(self._sensor.is_spin_1)

    @property
    def line_MHz(self) -> Array:
        """The qubit's own transition 0↔−1, with each NV's own zero-field splitting."""
        return self._sensor.levels.line_MHz[..., 0] + self._shifts_MHz

    @property
    def other_line_MHz(self) -> Array:
        """The transition 0↔+1."""
        return self._sensor.levels.other_line_MHz[..., 0] + self._shifts_MHz

    @property
    def _shifts_MHz(self) -> Array:
        return np.array([qubit.splitting_MHz for qubit in self.qubits]) - SPLITTING_MHZ

    @cached_property
    def tilt_deg(self) -> Array:
        """The angle between each NV's moment m = ⟨S⟩₀ − ⟨S⟩₋₁ and its axis."""
        moments, axes = self._sensor.levels.moment[..., 0], self._sensor.axes[..., 0]
        return np.degrees(np.arctan2(length(cross(moments, axes)), dot(moments, axes)))

    @cached_property
    def moment_size(self) -> Array:
        return length(self._sensor.levels.moment[..., 0])

    @cached_property
    def across_mT(self) -> Array:
        sines = length(cross(self.directions[:, None], self._sensor.axes[..., 0]))
        return self.strengths_mT[:, None] * sines

    @cached_property
    def contrast(self) -> Array:
        """The share of its signal over shot noise that each NV keeps, relative to zero field.

        It is `contrasts` of the field's parts along and across the axis, and 1 for an ideal qubit.
        It is not the contrast C, but the noise model uses it as a factor on C. More than
        MOST_UNTABULATED_FIELDS fields of one strength are interpolated linearly in their angle to
        the axis.
        """
        if not self.is_spin_1.any():
            return np.ones((len(self.directions), 2))
        cosines = self.directions @ self._sensor.axes[..., 0].T
        if len(cosines) > MOST_UNTABULATED_FIELDS and np.ptp(self.strengths_mT) == 0:
            angles = np.linspace(0, np.pi, _CONTRAST_TABLE_ANGLES)
            strength_mT = self.strengths_mT[0]
            table = contrasts(strength_mT * np.cos(angles), strength_mT * np.sin(angles))
            kept = np.interp(np.arccos(np.clip(cosines, -1, 1)), angles, table)
        else:
            kept = contrasts(self.strengths_mT[:, None] * cosines, self.across_mT)
        return np.where(self.is_spin_1, kept, 1.0)

    @property
    def is_mixed(self) -> Array:
        return self.is_spin_1 & (self.moment_size < LEAST_MOMENT * self.safety)

    @property
    def is_dim(self) -> Array:
        return self.contrast < LEAST_CONTRAST * self.safety

    @cached_property
    def gap_MHz(self) -> Array:
        """(fields,): from a line in use to the nearest line of the other qubit."""
        others = np.stack([self.line_MHz, self.other_line_MHz])[..., ::-1]
        return np.abs(self.line_MHz - others).min(axis=(0, 2))

    @property
    def needed_gap_MHz(self) -> float:
        """A π pulse of length t has the Rabi frequency 1/(2t), which is 500 MHz ns / t."""
        return _RABI_FREQUENCIES_APART * 500 / self.pulse_length_ns

    @property
    def lines_overlap(self) -> Array:
        """(fields,): whether one qubit cannot be pulsed without the other."""
        return self.is_spin_1.all() & (self.gap_MHz < self.needed_gap_MHz * self.safety)

    @cached_property
    def radio_gap_MHz(self) -> Array:
        """(fields,): from the radio tone to the nearest transition of either NV."""
        if self.radio_MHz_per_mT is None:
            return np.full(len(self.directions), np.inf)
        between_MHz = np.abs(self.other_line_MHz - self.line_MHz)
        transitions_MHz = np.hstack([between_MHz, self.line_MHz, self.other_line_MHz])
        tones_MHz = self.radio_MHz_per_mT * self.strengths_mT[:, None]
        return np.abs(transitions_MHz - tones_MHz).min(axis=1)

    @property
    def radio_drives_nv(self) -> Array:
        """(fields,). A small turn moves that gap a lot, so the safety counts threefold."""
        return self.radio_gap_MHz < LEAST_RADIO_GAP_MHZ * self.safety**3

    def allow(self, field_index: Array, settings: Settings) -> Array:
        """Whether each setting can be measured well in the field with that index.

        No setting can if the field mixes either NV's levels, leaves either too dim, or lets the
        radio tone drive one. Where the NVs' lines overlap, only a setting that gives both the same
        pulses can. `field_index` counts from 0, and broadcasts with the settings' rows.
        """
        spoilt = np.any(self.is_mixed[field_index] | self.is_dim[field_index], axis=-1)
        spoilt = spoilt | self.radio_drives_nv[field_index]
        return ~spoilt & ~(self.lines_overlap[field_index] & needs_addressing(settings))


def is_in_axes_plane(experiment: Experiment, directions: Array) -> Array:
    """So near to the plane of the two axes that a field's lines fit its mirror image too."""
    normal = cross(*experiment.qubit_axes)
    return np.abs(directions @ normal) < _OFF_PLANE * length(normal)


def needs_addressing(settings: Settings) -> Array:
    """Whether the two qubits get different pulses, for each row."""
    is_shifted = settings.shift_deg % 360 != 0
    return (settings.coherence < GHZ) | is_shifted | (settings.detuned_qubit > 0)


def any_local_row(field: int = 1) -> Settings:
    """Stands for every row on one qubit, in a check that reads neither its pulses nor its τ."""
    return Settings.of(field=field, coherence=Q1, pulses=2, tau_ns=1.0)


def field_conditions(experiment: Experiment) -> FieldConditions:
    return _cached_conditions(
        experiment.qubits,
        experiment.fields,
        experiment.readout.pulse_length_ns,
        _radio_MHz_per_mT(experiment),
    )


def _radio_MHz_per_mT(experiment: Experiment) -> float | None:
    return radio_MHz_per_mT(experiment.source) if experiment.seeks_electron else None


@lru_cache(maxsize=32)
def _cached_conditions(
    qubits: tuple[Qubit, ...],
    fields: tuple[Field, ...],
    pulse_length_ns: float,
    radio: float | None,
) -> FieldConditions:
    directions = unit([field.direction for field in fields])
    strengths_mT = np.array([field.strength_mT for field in fields])
    return FieldConditions(
        qubits, directions, strengths_mT, pulse_length_ns, radio_MHz_per_mT=radio
    )


def trial_conditions(
    experiment: Experiment,
    directions: Array,
    safety: float = 1.0,
    strengths_mT: Array | None = None,
) -> FieldConditions:
    """The conditions in unit directions (fields, 3), by default at the first field's strength."""
    if strengths_mT is None:
        strengths_mT = np.full(len(directions), experiment.fields[0].strength_mT)
    return FieldConditions(
        experiment.qubits,
        directions,
        strengths_mT,
        experiment.readout.pulse_length_ns,
        safety,
        _radio_MHz_per_mT(experiment),
    )
