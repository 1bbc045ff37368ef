"""The parts on the optical table: qubits, fields, sources, pulses and readout."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from magloc_core.model.basics import InputError, Vector
from magloc_core.model.schema import Section, param

MAX_PULSES = 100_000

#: Signed gyromagnetic ratios in rad s⁻¹ T⁻¹. All of these species have J = ½.
GAMMA_RAD_PER_S_T = {
    "1H": 2.6752218708e8,
    "13C": 6.728284e7,
    "15N": -2.712618e7,
    "19F": 2.518148e8,
    "31P": 1.08394e8,
    "electron": -1.76085962784e11,
}
SPECIES_LABELS = {
    "1H": "¹H",
    "13C": "¹³C",
    "15N": "¹⁵N",
    "19F": "¹⁹F",
    "31P": "³¹P",
    "electron": "Electron",
    "custom": "Own γ and J",
}

NV_AXES: dict[str, Vector] = {
    "[1 1 1]": (1, 1, 1),
    "[−1 −1 1]": (-1, -1, 1),
    "[1 −1 −1]": (1, -1, -1),
    "[−1 1 −1]": (-1, 1, -1),
}


LINE_SHAPES = {"gaussian": "Gaussian", "lorentzian": "Lorentzian"}


def _other_spelling(label: str, unit: str, high: float) -> Any:
    """A standard error as format 1 writes it. [uncertain] says the same."""
    return param("number", label, "A standard error.", 0.0, unit=unit, low=0, high=high)


@dataclass(frozen=True)
class Qubit(Section):
    position_nm: Vector = param(
        "vector",
        "Position",
        "Where the qubit sits. The sample lies towards +z.",
        unit="nm",
        physical=True,
    )
    axis: Vector = param(
        "direction",
        "Axis",
        "The quantization axis; its length does not matter. "
        "Using an NV's 0↔+1 transition in place of 0↔−1 reverses it.",
        physical=True,
    )
    t2_us: float | None = param(
        "number",
        "T₂",
        "The coherence time with no source. If it grows with the pulses, that of one echo.",
        None,
        unit="µs",
        positive=True,
        when_empty="no decay",
        physical=True,
    )
    t2_exponent: float = param(
        "number",
        "T₂ exponent",
        "The power p in exp(−(T/T₂)ᵖ).",
        1.0,
        positive=True,
        high=6,
        physical=True,
    )
    position_err_nm: float = _other_spelling("Position ±", "nm", 1e12)
    axis_err_deg: float = _other_spelling("Axis ±", "°", 30)
    is_nv: bool = param(
        "flag",
        "Stands for an NV",
        "Warn where a real NV would not behave like this ideal qubit.",
        True,
    )
    kind: str = param(
        "choice",
        "Kind",
        "A real NV is a spin 1: a field across its axis tips its moment, and its pulses take time. "
        "An ideal qubit keeps its axis, as in the paper.",
        "ideal",
        choices={"nv": "Real NV", "ideal": "Ideal qubit"},
    )
    t2_growth: float = param(
        "number",
        "T₂ growth",
        "With n pulses the coherence time is T₂ × nˢ. This is s, often about 0.5.",
        0.0,
        low=0,
        high=1,
        physical=True,
    )

    @property
    def is_spin_1(self) -> bool:
        return self.kind == "nv"


@dataclass(frozen=True)
class Field(Section):
    direction: Vector = param(
        "direction",
        "Direction",
        "The axis that the source precesses about. Any length will do.",
        physical=True,
    )
    strength_mT: float = param(
        "number",
        "Strength",
        "It sets the precession rate, and so the resonant τ.",
        unit="mT",
        positive=True,
        low=1e-9,
        high=1e6,
        physical=True,
    )
    direction_err_deg: float = _other_spelling("Direction ±", "°", 30)


@dataclass(frozen=True)
class Source(Section):
    species: str = param(
        "choice", "Species", "Which spins precess. It sets γ and J.", "1H", choices=SPECIES_LABELS
    )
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
    gamma_MHz_per_T: float | None = param(
        "number",
        "γ/2π",
        "The signed gyromagnetic ratio. Positive γ precesses clockwise.",
        None,
        unit="MHz/T",
        when_empty="of the species",
        physical=True,
    )
    spin_j: float = param("number", "Spin J", "The length of each spin.", 0.5, low=0.5, high=1e9)
    linewidth_kHz: float = param(
        "number",
        "Linewidth",
        "The full width of the source's line at half its height.",
        0.0,
        unit="kHz",
        low=0,
        high=1e6,
        physical=True,
    )
    spins_err: float = _other_spelling("Spins ±", "", 1e60)
    line: str = param(
        "choice",
        "Line shape",
        "A spread of local fields gives a Gaussian line. Spins that relax or move give a "
        "Lorentzian one.",
        "gaussian",
        choices=LINE_SHAPES,
    )

    def check(self) -> None:
        if self.species == "custom" and self.gamma_MHz_per_T is None:
            raise InputError("gamma_MHz_per_T: a custom species needs it")
        if self.gamma_MHz_per_T is not None and abs(self.gamma_MHz_per_T) < 1e-9:
            raise InputError("gamma_MHz_per_T: is zero, so the source would not precess")
        if self.spin_j * 2 != round(self.spin_j * 2):
            raise InputError(f"spin_j: must be a multiple of ½, not {self.spin_j:g}")

    @property
    def gamma_rad_per_s_T(self) -> float:
        if self.gamma_MHz_per_T is None:
            return GAMMA_RAD_PER_S_T[self.species]
        return 2e6 * math.pi * self.gamma_MHz_per_T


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


@dataclass(frozen=True)
class PulseSequence(Section):
    kind: str = param(
        "choice",
        "Sequence",
        "CP has pulses at τ/2, 3τ/2, …; XY8 has the same times; PDD has them at τ, 2τ, ….",
        "cp",
        choices={"cp": "Carr–Purcell", "pdd": "PDD", "xy8": "XY8", "free": "Free times"},
    )
    pulses: int = param(
        "integer",
        "Pulses n",
        "The sequence lasts nτ, and χ grows as n².",
        64,
        low=1,
        high=MAX_PULSES,
    )
    tau_ns: float | None = param(
        "number",
        "Spacing τ",
        "From one π pulse's centre to the next. Empty follows the resonance.",
        None,
        unit="ns",
        positive=True,
        when_empty="resonant",
    )
    shift_deg: float = param(
        "number", "Shift φ", "A cyclic delay of φ/180° × τ.", 0.0, unit="°", low=-720, high=720
    )
    times_ns: tuple[float, ...] = param(
        "numbers",
        "Pulse times",
        "The centres of the π pulses, in order, separated by spaces.",
        (),
        unit="ns",
        low=0,
    )
    duration_ns: float | None = param(
        "number",
        "Duration",
        "The length of a free sequence.",
        None,
        unit="ns",
        positive=True,
        when_empty="n τ",
    )

    def check(self) -> None:
        if self.kind == "xy8" and self.pulses % 8:
            raise InputError(f"pulses: XY8 needs a multiple of 8, not {self.pulses}")
        if len(self.times_ns) > MAX_PULSES:
            raise InputError(f"times_ns: the limit is {MAX_PULSES:,} pulses")
        if any(later <= earlier for earlier, later in pairwise(self.times_ns)):
            raise InputError("times_ns: each must be later than the one before")
        if self.kind == "free":
            if self.duration_ns is None:
                raise InputError("duration_ns: a free sequence needs it")
            if self.times_ns and self.times_ns[-1] > self.duration_ns:
                raise InputError("times_ns: the last pulse comes after the sequence has ended")


def _normalisation(label: str) -> Any:
    return param(
        "number",
        label,
        "What this coherence reads with no decay at all. It should be 1.",
        1.0,
        positive=True,
        high=10,
        physical=True,
    )


@dataclass(frozen=True)
class Readout(Section):
    initial_state: str = param(
        "choice",
        "Initial state",
        "A Bell state starts with twice the two-qubit coherence of |+x,+x⟩.",
        "bell",
        choices={"bell": "Bell", "separable": "Separable"},
    )
    shots: int = param(
        "integer", "Shots", "Repetitions behind each measured value.", 200_000, low=10, high=1e15
    )
    noise_factor: float = param(
        "number",
        "Readout noise",
        "As a multiple of projection noise: 1 is ideal, about 3 with spin-to-charge conversion, "
        "30 to 70 with plain fluorescence. A two-qubit correlation pays it twice. "
        "For a real NV, state it for a field along the axis.",
        3.0,
        unit="×",
        low=1,
        high=1e4,
    )
    overhead_us: float = param(
        "number",
        "Overhead",
        "The time each shot spends on preparation and readout.",
        100.0,
        unit="µs",
        low=0,
    )
    pulse_length_ns: float = param(
        "number",
        "Pulse length",
        "The length of a π pulse. A real NV's model allows for it; an ideal qubit's does not.",
        20.0,
        unit="ns",
        positive=True,
        physical=True,
    )
    clock_step_ns: float = param(
        "number",
        "Clock step",
        "The time resolution of the pulse generator.",
        1.0,
        unit="ns",
        positive=True,
        low=1e-6,
    )
    normalisation_q1: float = _normalisation("Qubit 1 scale")
    normalisation_q2: float = _normalisation("Qubit 2 scale")
    normalisation_ghz: float = _normalisation("GHZ scale")
    normalisation_singlet: float = _normalisation("Singlet scale")
