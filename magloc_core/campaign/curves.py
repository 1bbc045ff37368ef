"""What a run has measured of its bench: values with their errors."""

from dataclasses import dataclass
from typing import Any

from magloc_core.model.wording import with_error

#: Each quantity's name for people, and its unit.
QUANTITIES = {
    "drive": ("drive", "× asked"),
    "light_step": ("step in light", "photons a shot"),
    "pair_coupling_kHz": ("pair's coupling", "kHz"),
    "line_drift_MHz": ("largest drift of a line", "MHz"),
    "g_factor": ("electron's g factor", ""),
    "radio_drive": ("radio drive", "× asked"),
    "pair_scale": ("pair's scale", ""),
    "t2_us": ("T₂", "µs"),
}


@dataclass(frozen=True)
class Measured:
    quantity: str  # a key of QUANTITIES
    value: float
    error: float
    field: int | None = None  # its number, if the value is that field's own
    qubit: int | None = None  # likewise

    @property
    def name(self) -> str:
        """Such as "Field 2, NV 1: drive"."""
        name, _ = QUANTITIES[self.quantity]
        owners = []
        if self.field:
            owners.append(f"field {self.field}")
        if self.qubit:
            owners.append(f"NV {self.qubit}")
        if owners:
            name = f"{', '.join(owners)}: {name}"
        return name[0].upper() + name[1:]

    @property
    def text(self) -> str:
        _, unit = QUANTITIES[self.quantity]
        return f"{with_error(self.value, self.error)} {unit}".strip()

    def to_dict(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def from_dict(cls, content: dict[str, Any]) -> "Measured":
        if content["quantity"] not in QUANTITIES:
            raise ValueError("a calibrated quantity is not known")
        field, qubit = (content.get(name) and int(content[name]) for name in ("field", "qubit"))
        return cls(
            content["quantity"], float(content["value"]), float(content["error"]), field, qubit
        )
