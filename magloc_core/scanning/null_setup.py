"""Whether a sensor has the symmetry that the method needs, and how to give it that."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from magloc_core.model.basics import Array, InputError
from magloc_core.model.experiment import Experiment
from magloc_core.model.geometry import (
    angle_between_deg,
    as_vector,
    length,
    normal_pair,
    rotation,
    unit,
)
from magloc_core.model.measurements import COHERENCE_LABELS
from magloc_core.model.procedure import View
from magloc_core.model.schema import replaced
from magloc_core.physics.sensor import moments_of

EXACT_DEG = 0.01
USABLE_DEG = 2.0


@dataclass(frozen=True)
class NullSetup:
    upper_sign: bool
    field_error_deg: float  # how far the field is from normal to the displacement
    axis_error_deg: (
        float  # how far qubit 2's moment is from ± qubit 1's, turned half about the field
    )
    coherence: str  # the one to read
    shift_deg: float

    @property
    def error_deg(self) -> float:
        return max(self.field_error_deg, self.axis_error_deg)

    @property
    def summary(self) -> str:
        sign = "upper" if self.upper_sign else "lower"
        if self.error_deg <= EXACT_DEG:
            shift = "π" if self.shift_deg else "0"
            return (
                f"A Null setup with the {sign} sign. Read: "
                f"{COHERENCE_LABELS[self.coherence]} at φ = {shift}."
            )
        faults = []
        if self.field_error_deg > EXACT_DEG:
            faults.append(
                f"field 1 is {self.field_error_deg:.3g}° from normal to the qubits' displacement"
            )
        if self.axis_error_deg > EXACT_DEG:
            faults.append(
                f"the axes are {self.axis_error_deg:.3g}° from a half turn about it ({sign} sign)"
            )
        return f"Not a Null setup: {', and '.join(faults)}."


def _displacement(experiment: Experiment) -> Array:
    if experiment.separation_nm == 0:
        raise InputError(
            "qubit 2: position_nm: a scan needs the displacement, but the qubits coincide"
        )
    return unit(experiment.qubit_positions_nm[1] - experiment.qubit_positions_nm[0])


def check_null_setup(experiment: Experiment) -> NullSetup:
    field, (first, second) = experiment.field_directions[0], moments_of(experiment)[0]
    miss_deg = angle_between_deg(rotation(field, 180) @ first, second)
    upper = miss_deg <= 90
    # Real NVs' moments can differ in size too, which spoils the Null as an angle does.
    unequal_deg = np.degrees(abs(length(first) - length(second)) / (length(first) + 1e-30))
    natural = "ghz" if upper else "singlet"
    coherence = natural if experiment.scan.coherence == "auto" else experiment.scan.coherence
    return NullSetup(
        upper,
        abs(90 - angle_between_deg(field, _displacement(experiment))),
        float(np.hypot(min(miss_deg, 180 - miss_deg), unequal_deg)),
        coherence,
        0.0 if coherence == natural else 180.0,
    )


def made_null(experiment: Experiment) -> Experiment:
    """The nearest Null setup. The field is turned if that is enough; else qubit 2's axis is too,
    unless the sensor is calibrated."""
    if experiment.qubits[0].kind != experiment.qubits[1].kind:
        raise InputError("a real NV and an ideal qubit make no Null setup; give both the same kind")
    along, field = _displacement(experiment), experiment.field_directions[0]
    first, second = experiment.qubit_axes
    flattened = field - along * (field @ along)
    nearest = unit(flattened) if length(flattened) > 1e-9 else normal_pair(along)[0]
    options = [nearest]
    for bisector in (first + second, first - second):
        if length(bisector) > 1e-9:
            options.append(unit(bisector) * (1 if bisector @ field >= 0 else -1))
    setups = [
        replaced(experiment, ("fields", 0, "direction"), np.round(direction, 12) + 0.0)
        for direction in sorted(options, key=lambda option: -option @ field)
        if direction is nearest or direction @ field > 0.1
    ]
    errors_deg = [check_null_setup(each).error_deg for each in setups]
    for turned, error_deg in zip(setups, errors_deg, strict=True):
        if error_deg <= EXACT_DEG:
            return turned
    if experiment.sensor is not None:
        if min(errors_deg) <= USABLE_DEG:
            return setups[int(np.argmin(errors_deg))]
        raise InputError(
            "the calibrated sensor's axes are in the way: the best turn of the field leaves it "
            f"{min(errors_deg):.3g}° from a Null setup, and a scan allows {USABLE_DEG:g}°. Locate "
            "with the known law, or use another pair"
        )
    turned = replaced(experiment, ("fields", 0, "direction"), np.round(nearest, 12) + 0.0)
    # An NV's two transitions tip differently, so only the upper sign is exact for it.
    axis = rotation(nearest, 180) @ np.array(experiment.qubits[0].axis)
    axis = (
        np.round(axis if axis @ second >= 0 or experiment.qubits[1].is_spin_1 else -axis, 12) + 0.0
    )
    return replaced(turned, ("qubits", 1), dataclasses.replace(experiment.qubits[1], axis=axis))


@dataclass(frozen=True, eq=False)
class ViewFrame:
    """A view's plane: u runs along the turned displacement, v across it, and the normal is the
    field."""

    turn: Array
    centre_nm: Array
    u: Array
    v: Array
    normal: Array
    half_width_nm: float  # cut down, if need be, to the stage's travel
    most_back_nm: float

    def midpoint_nm(self, u_nm: float, v_nm: float, back_nm: float = 0.0) -> Array:
        return np.asarray(self.centre_nm + u_nm * self.u + v_nm * self.v - back_nm * self.normal)


def view_frames(experiment: Experiment) -> list[ViewFrame]:
    field, along = experiment.field_directions[0], _displacement(experiment)
    across = np.cross(field, along)
    across = unit(across) if length(across) > 1e-9 else normal_pair(field)[1]
    frames = []
    for number, view in enumerate(experiment.scan.views, 1):
        turn = rotation(view.tilt_axis, view.tilt_deg)
        u, v, normal = np.array([np.cross(across, field), across, field]) @ turn.T
        room = experiment.stage.travel_nm - np.abs(view.centre_nm)
        if room.min() <= 0:
            raise InputError(f"[scan]: view {number}: centre_nm: is beyond the stage's travel")
        # Room is kept for the corners of the window, and for stepping back by a third of it.
        reach = np.abs(u) + np.abs(v) + np.abs(normal) / 3
        half_width = min(view.half_width_nm, float(np.min(room / reach)))
        frames.append(
            ViewFrame(turn, np.array(view.centre_nm), u, v, normal, half_width, half_width / 3)
        )
    return frames


def next_view(experiment: Experiment) -> View:
    """A second view that tilts the field, or a third that takes the qubits out of that plane."""
    views, first = experiment.scan.views, view_frames(experiment)[0]
    axis, tilt_deg = (first.v, 35.0) if len(views) == 1 else (first.normal, 50.0 * (len(views) - 1))
    tilt_axis = as_vector(np.round(axis, 4) + 0.0)
    return dataclasses.replace(views[0], tilt_deg=tilt_deg % 360, tilt_axis=tilt_axis)
