"""One setting of the magnetic field, with its measured lines."""

from dataclasses import dataclass

from magloc_core.model.basics import InputError, Vector
from magloc_core.model.geometry import as_vector, unit
from magloc_core.model.qubit import other_spelling
from magloc_core.model.schema import Section, param


@dataclass(frozen=True)
class Field(Section):
    """One setting of the magnetic field.

    Example:
        field = ml.Field((0.4, 0, 0.9), strength_mT=6)
    """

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
