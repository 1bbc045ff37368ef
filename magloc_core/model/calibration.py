"""How a sensor is calibrated, and what a calibration leaves for later samples."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from magloc_core.model.basics import Array, InputError, Vector
from magloc_core.model.qubit import NITROGEN_LABELS, Qubit
from magloc_core.model.sample import LINE_SHAPES, PROTONS_PER_NM3, SPECIES_LABELS
from magloc_core.model.schema import Section, param, params_of, suggestion, tables

#: The surface's orientation, and the angle in degrees between its normal and the NV's axis.
CUTS = {
    "100": ("(100)", 54.735610317),
    "111": ("(111), axis upright", 0.0),
    "111-oblique": ("(111), axis oblique", 70.528779366),
    "110": ("(110), axis out of plane", 35.264389683),
    "110-in-plane": ("(110), axis in plane", 90.0),
}
#: The numbers whose joint errors a sensor can hold: a key of [uncertain], and a component of it.
#: An axis has two tilts in radians, along the vectors of `normal_pair`.
SENSOR_NUMBERS = {
    **{
        f"qubit.{number}.{name}.{letter}": (f"qubit.{number}.{name}", index)
        for number in (1, 2)
        for name, letters in (("position_nm", "xyz"), ("axis", "uv"))
        for index, letter in enumerate(letters)
    },
    "surface.z_nm": ("surface.z_nm", 0),
}


@dataclass(frozen=True)
class Oil(Section):
    """The protons that stand in for a sample while a sensor is calibrated."""

    density_per_nm3: float = param(
        "number",
        "Density",
        "Spins in each nm³. Immersion oils have 60 to 70 protons. A depth goes as its cube root.",
        PROTONS_PER_NM3,
        unit="nm⁻³",
        low=1e-6,
        high=1e6,
    )
    density_err_per_nm3: float = param(
        "number", "Density ±", "Its standard error.", 0.0, unit="nm⁻³", low=0, high=1e6
    )
    linewidth_kHz: float = param(
        "number",
        "Linewidth",
        "The oil's Lorentzian line in a rehearsal. The fit finds it, up to four times this.",
        30.0,
        unit="kHz",
        low=0.01,
        high=1e4,
    )
    depth_nm: float = param(
        "number",
        "Depth",
        "Of qubit 1, in a rehearsal. The fit never sees it.",
        5.0,
        unit="nm",
        low=1,
        high=1e4,
    )
    reach_nm: float = param(
        "number",
        "Reach",
        "Qubit 2 and the surface are sought within so far of qubit 1.",
        15.0,
        unit="nm",
        low=2,
        high=1e4,
    )


@dataclass(frozen=True)
class DepthSetup(Section):
    cut: str = param(
        "choice",
        "Surface",
        "The crystal face, which sets the angle between the NV's axis and the surface.",
        "100",
        choices={key: label for key, (label, _) in CUTS.items()},
    )
    field_angle_deg: float = param(
        "number",
        "Field angle",
        "From the NV's axis, towards the surface's normal. Negative is away from it.",
        0.0,
        unit="°",
        low=-80,
        high=80,
    )
    thickness_nm: float | None = param(
        "number",
        "Thickness",
        "Of a thin layer. Oil fills the half space.",
        None,
        unit="nm",
        positive=True,
        when_empty="a half space",
    )
    species: str = param(
        "choice",
        "Species",
        "The nuclei that make the dip.",
        "1H",
        choices={key: label for key, label in SPECIES_LABELS.items() if key[0].isdigit()},
    )
    line: str = param(
        "choice", "Line shape", "Its width is fitted.", "lorentzian", choices=LINE_SHAPES
    )
    harmonic: int = param(
        "integer", "Harmonic", "3 if the dip is at three times the first τ.", 1, low=1, high=99
    )
    pulse_length_ns: float = param(
        "number", "Pulse length", "Of a π pulse; 0 neglects it.", 0.0, unit="ns", low=0, high=1e6
    )

    field_mT: float | None = param(
        "number",
        "Known field",
        "With it MagLoc checks that the dip is that of the species, and of nothing else.",
        None,
        unit="mT",
        positive=True,
        high=1e5,
        when_empty="the file's",
    )
    odmr_MHz: tuple[float, ...] | None = param(
        "numbers",
        "ODMR lines",
        "This NV's two lines. They give the field's strength, and its tilt from the axis.",
        None,
        unit="MHz",
        low=0,
        high=1e6,
        when_empty="not measured",
    )
    nitrogen: str | None = param(
        "choice",
        "Nitrogen",
        "The NV's own nucleus, which makes dips of its own in a tilted field.",
        None,
        choices=NITROGEN_LABELS,
        when_empty="the file's or qubit 1's",
    )

    def check(self) -> None:
        if self.odmr_MHz is not None and len(self.odmr_MHz) != 2:
            raise InputError("needs two lines, the lower and the upper").at("odmr_MHz")
        if self.harmonic % 2 == 0:
            raise InputError(f"must be odd, not {self.harmonic}").at("harmonic")


@dataclass(frozen=True)
class CalibratedQubit(Section):
    position_nm: Vector = param("vector", "Position", "As calibrated.", unit="nm")
    axis: Vector = param("direction", "Axis", "As calibrated.")
    kind: str = param("choice", "Kind", "", "nv", choices=params_of(Qubit)["kind"].choices)


@dataclass(frozen=True)
class CalibratedSensor(Section):
    """The qubits and the surface's place, with their joint errors."""

    qubits: tuple[CalibratedQubit, ...] = tables(CalibratedQubit, "qubit")
    surface_z_nm: float | None = param("number", "Surface", "", None, when_empty="unknown")
    uncertain: tuple[str, ...] = param("names", "Uncertain", "The covariance's rows.", ())
    covariance: tuple[tuple[float, ...], ...] = param("matrix", "Covariance", "In nm and rad.", ())
    couplings_kHz: tuple[float, ...] = param(
        "numbers", "Couplings", "The pair's couplings that it rests on. They count only once.", ()
    )
    origin: str = param("name", "Origin", "The data that it came from.", "")
    is_unique: bool = param("flag", "Unique", "Whether the calibration had no rival.", True)
    simulated: bool = param("flag", "Simulated", "Whether it came from simulated data.", False)

    def check(self) -> None:
        if len(self.qubits) != 2:
            raise InputError(f"needs exactly two, not {len(self.qubits)}").at("qubit")
        for name in self.uncertain:
            if name not in SENSOR_NUMBERS:
                raise InputError(
                    f"uncertain: '{name}' is not known; {suggestion(name, SENSOR_NUMBERS)}"
                )
        size = len(set(self.uncertain))
        if list(map(len, self.covariance)) != [size] * len(self.uncertain):
            raise InputError(
                "covariance: needs one row and one column for each name in 'uncertain'"
            )
        matrix = np.array(self.covariance).reshape(size, size)
        if not np.allclose(matrix, matrix.T, rtol=1e-6, atol=0) or np.any(
            np.linalg.eigvalsh(matrix) <= 0
        ):
            raise InputError("must be symmetric and positive definite").at("covariance")

    @cached_property
    def errors(self) -> dict[str, Any]:
        """Each value's own standard error, as [uncertain] writes it."""
        found: dict[str, Any] = {}
        for row, name in enumerate(self.uncertain):
            (key, component), error = SENSOR_NUMBERS[name], math.sqrt(self.covariance[row][row])
            if key.endswith("position_nm"):
                found.setdefault(key, [0.0] * 3)[component] = error
            else:
                found[key] = max(found.get(key, 0), math.degrees(error) if "axis" in key else error)
        return found

    @cached_property
    def correlations(self) -> Array:
        matrix = np.array(self.covariance).reshape(len(self.uncertain), len(self.uncertain))
        return matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
