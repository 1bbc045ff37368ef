"""The parts on the optical table: qubits, fields, pulses and readout."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

from magloc_core.model.basics import InputError, Vector
from magloc_core.model.bench import LEAST_POLARISATION
from magloc_core.model.geometry import as_vector, unit
from magloc_core.model.pulse_shapes import PULSE_SHAPE_LABELS
from magloc_core.model.schema import Section, param

MAX_PULSES = 100_000

NV_AXES: dict[str, Vector] = {
    "[1 1 1]": (1, 1, 1),
    "[−1 −1 1]": (-1, -1, 1),
    "[1 −1 −1]": (1, -1, -1),
    "[−1 1 −1]": (-1, 1, -1),
}


SPLITTING_MHZ = 2870.0
NITROGEN_LABELS = {"14N": "¹⁴N", "15N": "¹⁵N"}
_USUAL_CONTRAST = 0.25


class Nitrogen(NamedTuple):
    """An NV's own nucleus."""

    spin: float
    along_MHz: float
    across_MHz: float
    quadrupole_MHz: float
    gamma_MHz_per_mT: float


NITROGEN = {
    "14N": Nitrogen(1.0, -2.165, -2.635, -4.946, 3.077e-3),
    "15N": Nitrogen(0.5, 3.033, 3.68, 0.0, -4.316e-3),
}


def other_spelling(label: str, unit: str, high: float) -> Any:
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
        feeds="sensor",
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
        feeds="decay",
        physical=True,
    )
    t2_exponent: float = param(
        "number",
        "T₂ exponent",
        "The power p in exp(−(T/T₂)ᵖ).",
        1.0,
        positive=True,
        high=6,
        feeds="decay",
        physical=True,
    )
    position_err_nm: float = other_spelling("Position ±", "nm", 1e12)
    axis_err_deg: float = other_spelling("Axis ±", "°", 30)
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
        feeds="decay",
        physical=True,
    )

    splitting_MHz: float = param(
        "number",
        "Splitting D",
        "The middle of the two ODMR lines in zero field. It falls by 74 kHz for each kelvin. "
        "Only the lines depend on it.",
        SPLITTING_MHZ,
        unit="MHz",
        low=2800,
        high=2900,
        physical=True,
    )
    nitrogen: str | None = param(
        "choice",
        "Nitrogen",
        "The NV's own nucleus. A field across the axis makes it take coherence, so pulse programs "
        "are planned at settings where it is quiet. An ODMR line has three dips with ¹⁴N, and "
        "two with ¹⁵N.",
        None,
        choices=NITROGEN_LABELS,
        when_empty="not stated",
    )
    hyperfine_MHz: tuple[float, ...] | None = param(
        "numbers",
        "Hyperfine",
        "The nitrogen's coupling along the axis, and across it.",
        None,
        unit="MHz",
        low=-20,
        high=20,
        when_empty="of the isotope",
    )
    quadrupole_MHz: float | None = param(
        "number",
        "Quadrupole",
        "The splitting Q of ¹⁴N.",
        None,
        unit="MHz",
        low=-20,
        high=20,
        when_empty="of the isotope",
    )
    negative_share: float = param(
        "number",
        "Negative",
        "The share of the shots in which this NV is negative, often 0.6 to 0.75. It lowers the "
        "two-qubit rows. A run measures that for itself.",
        1.0,
        low=0.01,
        high=1,
    )
    polarisation: float = param(
        "number",
        "Polarisation",
        "Its chance of level 0 after the laser, often 0.8 to 0.9. It lowers the two-qubit rows. "
        "A run measures that for itself.",
        1.0,
        low=LEAST_POLARISATION,
        high=1,
    )
    photons_per_shot: float | None = param(
        "number",
        "Photons",
        "Counted from this NV in one shot with no pulses, as your lab measures them.",
        None,
        low=1e-6,
        high=1e4,
        when_empty="of the readout",
    )
    contrast: float | None = param(
        "number",
        "Contrast",
        "The share of this NV's light that a π pulse takes away, as your lab measures it in a "
        "weak field.",
        None,
        low=1e-3,
        high=1,
        when_empty="of the readout",
    )

    def check(self) -> None:
        if self.hyperfine_MHz is not None and len(self.hyperfine_MHz) != 2:
            raise InputError("needs two numbers: along the axis, and across it").at("hyperfine_MHz")
        if self.nitrogen and not self.is_spin_1:
            raise InputError('nitrogen: an ideal qubit has none; give it kind = "nv"')
        for name in ("hyperfine_MHz", "quadrupole_MHz"):
            if getattr(self, name) is not None and not self.nitrogen:
                raise InputError(f'{name}: needs nitrogen = "14N" or "15N" beside it')

    @property
    def is_spin_1(self) -> bool:
        return self.kind == "nv"


@dataclass(frozen=True)
class Field(Section):
    direction: Vector = param(
        "direction",
        "Direction",
        "The axis that the source precesses about. Any length will do.",
        feeds="sensor",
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
        feeds="sensor",
        physical=True,
    )
    direction_err_deg: float = other_spelling("Direction ±", "°", 30)
    odmr_MHz: tuple[tuple[float, ...], ...] | None = param(
        "matrix",
        "ODMR lines",
        "NV 1's lower and upper line, then NV 2's. They count as data in every fit.",
        None,
        unit="MHz",
        positive=True,
        high=1e6,
        when_empty="not measured",
    )
    odmr_err_MHz: float = param(
        "number", "Lines ±", "The standard error of each line.", 0.1, unit="MHz", low=1e-6
    )
    pair_coupling_kHz: float | None = param(
        "number",
        "Pair coupling",
        "By how much flipping one qubit moves the other's line in use. Its sign does not matter.",
        None,
        unit="kHz",
        when_empty="not measured",
    )
    pair_coupling_err_kHz: float = param(
        "number", "Coupling ±", "Its standard error.", 1.0, unit="kHz", low=1e-6
    )

    @property
    def vector_mT(self) -> Vector:
        return as_vector((self.strength_mT * unit(self.direction)).round(9) + 0.0)

    def check(self) -> None:
        if self.odmr_MHz is None:
            return
        if list(map(len, self.odmr_MHz)) != [2, 2]:
            raise InputError(
                "odmr_MHz: needs two lines for each qubit: [[lower, upper], [lower, upper]]"
            )
        if max(map(max, self.odmr_MHz)) < 100:
            raise InputError("these look like GHz; write them in MHz").at("odmr_MHz")
        object.__setattr__(self, "odmr_MHz", tuple(tuple(sorted(pair)) for pair in self.odmr_MHz))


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
            raise InputError(f"XY8 needs a multiple of 8, not {self.pulses}").at("pulses")
        if len(self.times_ns) > MAX_PULSES:
            raise InputError(f"the limit is {MAX_PULSES:,} pulses").at("times_ns")
        if any(later <= earlier for earlier, later in pairwise(self.times_ns)):
            raise InputError("each must be later than the one before").at("times_ns")
        if self.kind == "free":
            if self.duration_ns is None:
                raise InputError("a free sequence needs it").at("duration_ns")
            if self.times_ns and self.times_ns[-1] > self.duration_ns:
                raise InputError("the last pulse comes after the sequence has ended").at("times_ns")


def _normalisation(label: str) -> Any:
    return param(
        "number",
        label,
        "What this coherence reads with no decay at all. It should be 1.",
        1.0,
        positive=True,
        high=10,
        feeds="decay",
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
        "30 to 70 with plain fluorescence. For a real NV, state it for a field along the axis. "
        "A two-qubit coherence pays it twice, unless MagLoc plans the gate that reads it out.",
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
        feeds="pulses",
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
    photons_per_shot: float | None = param(
        "number",
        "Photons",
        "Counted in one shot from one NV in level 0: about 0.03 with plain fluorescence. "
        "The readout noise follows from it.",
        None,
        positive=True,
        low=1e-6,
        high=1e4,
        when_empty="by the noise",
    )
    contrast: float | None = param(
        "number",
        "Contrast",
        "The share of that light which the other levels lack, in zero field.",
        None,
        positive=True,
        low=1e-3,
        high=1,
        when_empty=f"{_USUAL_CONTRAST}",
    )
    pair_scale: float | None = param(
        "number",
        "Pair's scale",
        "What a program's two-qubit row reads with perfect pulses and no decay. NVs that are "
        "neutral in some shots, or not fully polarised, lower it to about 0.65. It is fitted if "
        "the counts hold a two-qubit blank.",
        None,
        positive=True,
        high=2,
        when_empty="from the NVs",
        feeds="decay",
        physical=True,
    )

    @property
    def light(self) -> tuple[float, float]:
        """Photons and contrast. Without photons, those that give the stated readout noise."""
        contrast = self.contrast or _USUAL_CONTRAST
        implied = (8 - 2 * contrast) / (contrast * self.noise_factor) ** 2
        return self.photons_per_shot or implied, contrast


@dataclass(frozen=True)
class Control(Section):
    """The microwaves and the magnet."""

    shape: str = param(
        "choice",
        "Pulse shape",
        "A Hann pulse rises and falls smoothly, which spares the third level and the other NV. "
        "It needs an AWG, and twice the peak amplitude.",
        "hann",
        choices=PULSE_SHAPE_LABELS,
    )
    antenna: Vector | None = param(
        "direction",
        "Antenna",
        "The direction of the microwave field.",
        None,
        when_empty="normal to both axes",
    )
    drive_err: float = param(
        "number",
        "Drive ±",
        "The relative error of each qubit's pulse angles, anew in each field. 0.01 is 1%.",
        0.01,
        low=0,
        high=0.2,
    )
    detuning_err_MHz: float = param(
        "number",
        "Line ±",
        "How far each qubit's line may lie from its pulses' frequency, anew in each field.",
        0.05,
        unit="MHz",
        low=0,
        high=5,
    )
    magnet_err_deg: float = param(
        "number",
        "Magnet ±",
        "How far a field may point from the one asked for, until its lines are measured.",
        0.0,
        unit="°",
        low=0,
        high=30,
    )
    magnet_err: float = param(
        "number",
        "Strength ±",
        "Likewise, the relative error of its strength. 0.01 is 1%.",
        0.0,
        low=0,
        high=0.1,
    )
    least_gap_ns: float = param(
        "number",
        "Least gap",
        "From the end of any pulse to the start of the next, for switches and mixers to settle.",
        0.0,
        unit="ns",
        low=0,
        high=200,
    )
    radio_pulse_length_ns: float = param(
        "number",
        "Radio π pulse",
        "The length of the pulse that flips one electron.",
        100.0,
        unit="ns",
        low=1,
        high=2000,
    )
    pulses: str | None = param(
        "choice",
        "Pulses",
        "Programs are whole pulse sequences for two real NVs, with gates and photon counts. A run "
        "needs them. Ideal pulses are the paper's, which are perfect and take no planning.",
        None,
        choices={"programs": "Programs", "ideal": "Ideal, as in the paper"},
        when_empty="as the bench suggests",
    )
