"""A qubit, and the constants of an NV centre and its nitrogen."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from magloc_core.model.basics import InputError, Vector
from magloc_core.model.bench import LEAST_POLARISATION
from magloc_core.model.schema import Section, param

NV_AXES: dict[str, Vector] = {
    "[1 1 1]": (1, 1, 1),
    "[−1 −1 1]": (-1, -1, 1),
    "[1 −1 −1]": (1, -1, -1),
    "[−1 1 −1]": (-1, 1, -1),
}


SPLITTING_MHZ = 2870.0
NITROGEN_LABELS = {"14N": "¹⁴N", "15N": "¹⁵N"}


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
    """One of the two spin qubits.

    Example:
        nv = ml.Qubit((0, 0, 0), (1, 1, 1), kind="nv", nitrogen="15N", t2_us=100)
    """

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
