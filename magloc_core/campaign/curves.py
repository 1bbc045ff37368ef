"""What a run has measured of its bench: values with errors, and the curves that they came from."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from magloc_core.model.basics import Array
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
        owners = [f"field {self.field}"] * bool(self.field) + [f"NV {self.qubit}"] * bool(
            self.qubit
        )
        name = ": ".join(filter(None, [", ".join(owners), QUANTITIES[self.quantity][0]]))
        return name[0].upper() + name[1:]

    @property
    def text(self) -> str:
        return f"{with_error(self.value, self.error)} {QUANTITIES[self.quantity][1]}".strip()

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


@dataclass(frozen=True, eq=False)
class Curve:
    """A calibration's points, and its fit as a line."""

    title: str
    x_label: str
    y_label: str
    x: Array
    y: Array
    error: Array
    fit_x: Array
    fit_y: Array


class ScanFit(NamedTuple):
    value: float
    error: float
    offset: float
    amplitude: float
    amplitude_error: float


def scanned_fit(
    trials: Array, shapes: Array, y: Array, error: Array, amplitudes: tuple[float, float]
) -> ScanFit:
    """Fit y = offset + amplitude × shape(p), for one parameter p on an even grid of `trials`.

    `shapes` is (trials, points). For each p the offset and the amplitude follow by linear least
    squares, with the amplitude kept within `amplitudes`. The error of p is the spread of
    exp(−χ²/2) about its best value, so a rival alias widens it. A poor fit widens it too.
    """
    weights = error**-2 / np.sum(error**-2)
    centred, y_centred = shapes - (shapes @ weights)[:, None], y - y @ weights
    information = np.sum((centred / error) ** 2, axis=1) + 1e-300
    amplitude = np.clip(centred @ (y_centred / error**2) / information, *amplitudes)
    chi2 = np.sum(((y_centred - amplitude[:, None] * centred) / error) ** 2, axis=1)
    best = int(chi2.argmin())
    excess = max(chi2[best] / max(len(y) - 3, 1), 1)
    chances = np.exp(-(chi2 - chi2[best]) / (2 * excess))
    variance = chances @ (trials - trials[best]) ** 2 / chances.sum()
    return ScanFit(
        value=float(trials[best]),
        error=float(np.sqrt(variance + (trials[1] - trials[0]) ** 2 / 12)),
        offset=float(y @ weights - amplitude[best] * (shapes[best] @ weights)),
        amplitude=float(amplitude[best]),
        amplitude_error=float(np.sqrt(excess / information[best])),
    )
