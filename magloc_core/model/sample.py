"""What the qubits listen to: sources, the spins on the diamond's surface, and the coupling law."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from magloc_core.model.atoms import Atoms
from magloc_core.model.basics import Array, InputError, Vector
from magloc_core.model.geometry import rotation
from magloc_core.model.qubit import other_spelling
from magloc_core.model.schema import Section, param

#: Signed gyromagnetic ratios in rad s⁻¹ T⁻¹. All of these species but ²H have J = ½.
GAMMA_RAD_PER_S_T = {
    "1H": 2.6752218708e8,
    "2H": 4.1066279e7,
    "13C": 6.728284e7,
    "15N": -2.712618e7,
    "19F": 2.518148e8,
    "31P": 1.08394e8,
    "electron": -1.76085962784e11,
}
SPECIES_LABELS = {
    "1H": "¹H",
    "2H": "²H",
    "13C": "¹³C",
    "15N": "¹⁵N",
    "19F": "¹⁹F",
    "31P": "³¹P",
    "electron": "Electron",
    "custom": "Own γ and J",
}

LINE_SHAPES = {"gaussian": "Gaussian", "lorentzian": "Lorentzian"}
PROTONS_PER_NM3 = 60.0  # in a protein, in immersion oil and in the adsorbed layer alike
SHAPE_COMPONENTS = 5
FREE_ELECTRON_G = 2.00231930436


class OpenValue(NamedTuple):
    """One of an electron's values that is fitted unless it is stated."""

    simulated: float
    typical: float  # where a fit starts, and what a plan expects
    low: float
    high: float


#: Labels and surface spins have a T1 of 10 µs to some ms at room temperature. With a flip chance
#: below a third, or dark spins beyond 30 kHz, an echo no longer oscillates.
ELECTRON_VALUES = {
    "t1_us": OpenValue(100.0, 100.0, 5.0, 5000.0),
    "flip_chance": OpenValue(1.0, 0.95, 0.3, 1.0),
    "dark_spread_kHz": OpenValue(0.0, 1.0, 0.3, 30.0),
}


def _species() -> Any:
    return param(
        "choice", "Species", "Which spins precess. It sets γ and J.", "1H", choices=SPECIES_LABELS
    )


def _gamma() -> Any:
    return param(
        "number",
        "γ/2π",
        "The signed gyromagnetic ratio. Positive γ precesses clockwise.",
        None,
        unit="MHz/T",
        when_empty="of the species",
        physical=True,
    )


def _spin_j() -> Any:
    return param("number", "Spin J", "The length of each spin.", 0.5, low=0.5, high=1e9)


def _linewidth() -> Any:
    return param(
        "number",
        "Linewidth",
        "The full width of these spins' line at half its height.",
        0.0,
        unit="kHz",
        low=0,
        high=1e6,
        physical=True,
    )


def _line() -> Any:
    return param(
        "choice",
        "Line shape",
        "A spread of local fields gives a Gaussian line. Spins that relax or move give a "
        "Lorentzian one.",
        "gaussian",
        choices=LINE_SHAPES,
    )


class _Precessing(Section):
    """Spins of one species."""

    species: str
    gamma_MHz_per_T: float | None
    spin_j: float

    def check(self) -> None:
        if self.species == "custom" and self.gamma_MHz_per_T is None:
            raise InputError("a custom species needs it").at("gamma_MHz_per_T")
        if self.gamma_MHz_per_T is not None and abs(self.gamma_MHz_per_T) < 1e-9:
            raise InputError("is zero, so the source would not precess").at("gamma_MHz_per_T")
        if self.spin_j * 2 != round(self.spin_j * 2):
            raise InputError(f"must be a multiple of ½, not {self.spin_j:g}").at("spin_j")
        if self.species == "2H":
            object.__setattr__(self, "spin_j", 1.0)

    @property
    def gamma_rad_per_s_T(self) -> float:
        if self.gamma_MHz_per_T is None:
            return GAMMA_RAD_PER_S_T[self.species]
        return 2e6 * math.pi * self.gamma_MHz_per_T


@dataclass(frozen=True)
class Source(_Precessing):
    """The spins that are sought.

    Example:
        label = ml.Source(species="electron", spins=1, position_nm=(2, 1, 9))
    """

    species: str = _species()
    spins: float = param(
        "number",
        "Spins",
        "How many spins make up the source. The signal grows in proportion.",
        1000.0,
        positive=True,
        low=1e-6,
        high=1e60,
        physical=True,
    )
    position_nm: Vector | None = param(
        "vector",
        "Position",
        "Where the simulated source sits. The solver never sees it.",
        None,
        unit="nm",
        when_empty="none",
    )
    gamma_MHz_per_T: float | None = _gamma()
    spin_j: float = _spin_j()
    linewidth_kHz: float = _linewidth()
    spins_err: float = other_spelling("Spins ±", "", 1e60)
    line: str = _line()
    radius_nm: float | None = param(
        "number",
        "Radius",
        "Of the ball with the molecule's volume: about 1.6 nm for 1,000 protons. "
        "Write 0 for a source that really is a point.",
        None,
        unit="nm",
        low=0,
        high=1e6,
        when_empty="a point",
        physical=True,
    )
    shape_spread: float = param(
        "number",
        "Shape spread",
        "How far from a ball the molecule may be: the spread of its log-stretches. "
        "Globular proteins have 0.1 to 0.2, and 0 is a ball.",
        0.2,
        low=0,
        high=1,
    )
    shape: tuple[float, ...] = param(
        "numbers",
        "Shape",
        "The five log-stretches of a simulated ellipsoid. The solver never sees them.",
        (),
        low=-10,
        high=10,
    )
    structure: str | None = param(
        "name", "Structure", "Where the atoms came from.", None, when_empty="none"
    )
    atoms_nm: Atoms | None = param(
        "atoms",
        "Atoms",
        "Each simulated spin's offset from the position. The solver never sees them.",
        None,
        unit="nm",
        when_empty="none",
    )
    turn_deg: Vector = param(
        "vector",
        "Turned by",
        "The simulated atoms are turned about x, then y, then z.",
        (0.0, 0.0, 0.0),
        unit="°",
        low=-360,
        high=360,
    )

    g_factor: float = param(
        "number",
        "g factor",
        "Of one electron. It sets the radio tone, which is 28.03 MHz for each mT at 2.0026.",
        2.0026,
        low=0.5,
        high=10,
    )
    t1_us: float | None = param(
        "number",
        "T₁",
        "How long the electron keeps its state. If it is fitted, simulations take 100 µs.",
        None,
        unit="µs",
        positive=True,
        low=0.1,
        when_empty="fitted",
        physical=True,
    )
    flip_chance: float | None = param(
        "number",
        "Flip chance",
        "The share of the radio π pulses that flip the electron. If it is fitted, simulations "
        "take 1.",
        None,
        low=0,
        high=1,
        when_empty="fitted",
        physical=True,
    )
    dark_spread_kHz: float | None = param(
        "number",
        "Dark spins",
        "The couplings of all distant electron spins, added in quadrature. They give a smooth "
        "decay. If it is fitted, simulations have none.",
        None,
        unit="kHz",
        low=0,
        high=1e4,
        when_empty="fitted",
        physical=True,
        feeds="decay",
    )

    def check(self) -> None:
        super().check()
        if self.atoms_nm is None:
            object.__setattr__(self, "structure", None)
        if len(self.shape) not in (0, SHAPE_COMPONENTS):
            raise InputError(f"needs {SHAPE_COMPONENTS} numbers, not {len(self.shape)}").at("shape")

    @property
    def is_one_electron(self) -> bool:
        return self.species == "electron" and self.spins == 1

    @property
    def is_point(self) -> bool:
        return not self.radius_nm and self.atoms_nm is None

    @cached_property
    def turned_atoms_nm(self) -> Array:
        """Offsets from the position, shape (atoms, 3)."""
        assert self.atoms_nm is not None
        x, y, z = map(rotation, np.eye(3), self.turn_deg)
        return self.atoms_nm.offsets_nm @ (z @ y @ x).T

    def without_truth(self) -> "Source":
        """Without what only a simulation knows."""
        return dataclasses.replace(
            self, position_nm=None, shape=(), structure=None, atoms_nm=None, turn_deg=(0, 0, 0)
        )


@dataclass(frozen=True)
class Surface(_Precessing):
    """Spins spread evenly above a plane. They always couple by the dipole law.

    Example:
        layered = experiment.with_surface(ml.Surface(z_nm=4, thickness_nm=1))
    """

    z_nm: float = param(
        "number",
        "Height z",
        "Where the diamond ends. The qubits lie below, and sources are sought above.",
        unit="nm",
        physical=True,
    )
    species: str = _species()
    density_per_nm3: float = param(
        "number",
        "Density",
        "Spins in each nm³: about 60 protons in an adsorbed layer or in immersion oil.",
        PROTONS_PER_NM3,
        unit="nm⁻³",
        low=0,
        high=1e6,
        physical=True,
    )
    thickness_nm: float | None = param(
        "number",
        "Thickness",
        "An adsorbed layer has 1 to 2 nm. Oil fills the half space.",
        None,
        unit="nm",
        positive=True,
        when_empty="a half space",
        physical=True,
    )
    gamma_MHz_per_T: float | None = _gamma()
    spin_j: float = _spin_j()
    linewidth_kHz: float = _linewidth()
    line: str = _line()


@dataclass(frozen=True)
class Coupling(Section):
    law: str = param("name", "Coupling law", "How the coupling depends on position.", "dipole")
    range_nm: float = param(
        "number",
        "Range",
        "The decay length λ of the exchange and pseudodipolar laws.",
        5.0,
        unit="nm",
        positive=True,
        physical=True,
    )
